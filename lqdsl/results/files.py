"""Writing files so that a failure leaves the old one whole."""

import contextlib
import csv
import io
import json
import math
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, BinaryIO, TypeAlias

import numpy as np

from lqdsl.errors import ModelError, StorageError
from lqdsl.results.text import for_spreadsheet

FilePath: TypeAlias = str | os.PathLike[str]


def checked_path(path: FilePath) -> str:
    """The path as a string, once it is known to be one."""
    try:
        name = os.fsdecode(path)
        valid = bool(name) and b"\0" not in os.fsencode(name)
    except (TypeError, UnicodeError):
        valid = False
    if not valid:
        raise ModelError(f"path must be the name of a file, not {path!r}")
    return name


@contextlib.contextmanager
def replacing(path: FilePath) -> Iterator[BinaryIO]:
    """A stream whose content becomes the file at ``path`` if the block ends well, and is dropped if not."""
    name = checked_path(path)
    try:
        if name.endswith(("/", os.sep)) or (os.path.exists(name) and not os.path.isfile(name)):
            # A pipe or a device must not be replaced, and opening a folder gives the right error.
            with open(name, "wb") as stream:
                yield stream
        else:
            with _beside(os.path.realpath(name)) as stream:
                yield stream
    except OSError as error:
        raise StorageError(f"cannot write {name!r}: {error.strerror or error}") from error


@contextlib.contextmanager
def _beside(target: str) -> Iterator[BinaryIO]:
    exists = os.path.exists(target)
    if exists and not os.access(target, os.W_OK):
        raise PermissionError("the file is read-only")
    draft = os.path.join(os.path.dirname(target), f".lqdsl-{secrets.token_hex(8)}.tmp")
    try:
        with open(draft, "xb") as stream:
            if exists:
                shutil.copymode(target, draft)
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(draft, target)
    finally:
        with contextlib.suppress(OSError):
            os.unlink(draft)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, Mapping):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    return value


def strict_json(value: Any) -> str:
    """JSON in ASCII, with arrays as lists and ``null`` for each number that is not finite."""
    return json.dumps(_plain(value), allow_nan=False, indent=2)


def write_json(path: FilePath, value: Any) -> None:
    """Write strict JSON."""
    with replacing(path) as stream:
        stream.write(strict_json(value).encode() + b"\n")


def _csv_cell(value: Any) -> Any:
    value = _plain(value)
    if isinstance(value, list):
        return json.dumps(value)
    return for_spreadsheet(value) if isinstance(value, str) else value


def write_csv(path: FilePath, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write CSV in UTF-8. Numbers keep every digit; ``None`` and those that are not finite are empty."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_csv_cell, header))
    writer.writerows(map(_csv_cell, row) for row in rows)
    with replacing(path) as stream:
        stream.write(text.getvalue().encode())
