"""The container of a stored solution: arrays in a zip file, read with every size checked first."""

import contextlib
import math
import os
import warnings
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, BinaryIO

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from lqdsl.arrays import Floats

MAX_BYTES = 2**32  # of all arrays together
# lqdsl does not compress. A file that was compressed afterwards may unpack to this multiple of its size, or
# to the fixed amount if that is more, so that a small file never claims much memory.
_MAX_EXPANSION = 20
_ALWAYS_ALLOWED = 2**25

_HEADER_READERS = {(1, 0): npy.read_array_header_1_0, (2, 0): npy.read_array_header_2_0}


class Unreadable(Exception):
    """Why a file is not a solution that can be loaded."""


def write_arrays(stream: BinaryIO, arrays: Mapping[str, NDArray[Any]]) -> None:
    """Write an uncompressed .npz. Its members bear no date, so equal arrays give equal files."""
    with zipfile.ZipFile(stream, "w") as archive:
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                npy.write_array(member, array, allow_pickle=False)


@contextlib.contextmanager
def _parsing(failure: str) -> Iterator[None]:
    """On bad bytes, zipfile, zlib and NumPy's header parser raise a dozen unrelated types, and warn."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except Unreadable:
        raise
    except Exception as error:
        raise Unreadable(f"{failure} ({str(error)[:120] or type(error).__name__})") from error


class Archive:
    """An open .npz file. Every method raises ``Unreadable`` for what it does not expect."""

    def __init__(self, stream: BinaryIO) -> None:
        size = os.fstat(stream.fileno()).st_size
        if stream.read(2) != b"PK":
            raise Unreadable("it is not an lqdsl solution, nor any .npz file" if size else "it is empty")
        with _parsing("it is truncated or damaged"):
            self._zip = zipfile.ZipFile(stream)
        members = self._zip.infolist()
        self._members = {member.filename: member for member in members}
        if len(self._members) < len(members):
            raise Unreadable("it is damaged: two of its arrays have the same name")
        declared = sum(member.file_size for member in members)
        limit = min(MAX_BYTES, max(_ALWAYS_ALLOWED, _MAX_EXPANSION * size))
        if declared > limit:
            raise Unreadable(
                f"it is too large: it unpacks to {declared} bytes, above the limit of {limit} "
                f"for a file of {size} bytes"
            )

    def __contains__(self, name: str) -> bool:
        return f"{name}.npy" in self._members

    def _read(self, name: str, kinds: str, shape: Sequence[int | None]) -> NDArray[Any]:
        if name not in self:
            raise Unreadable(f"it is damaged: the array {name!r} is missing")
        member = self._members[f"{name}.npy"]
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise Unreadable(f"the array {name!r} is compressed in a way that .npz files are not")
        with _parsing(f"it is damaged: the array {name!r} does not read"), self._zip.open(member) as stream:
            found, fortran, dtype = _HEADER_READERS[npy.read_magic(stream)](stream)
            if dtype.kind not in kinds or (dtype.kind == "f" and dtype.itemsize != 8):
                raise Unreadable(f"it is damaged: the array {name!r} has the wrong type, {dtype}")
            needed, present = math.prod(found) * dtype.itemsize, member.file_size - stream.tell()
            if needed != present:
                raise Unreadable(
                    f"it is damaged: {name!r} declares a size of {needed} bytes, but holds {present}"
                )
            if len(found) != len(shape) or any(a not in (b, None) for a, b in zip(shape, found, strict=True)):
                expected = ", ".join("any" if length is None else str(length) for length in shape)
                raise Unreadable(
                    f"it is inconsistent: the array {name!r} has shape {found}, not ({expected})"
                )
            return np.frombuffer(stream.read(needed), dtype).reshape(found, order="F" if fortran else "C")

    def floats(self, name: str, *shape: int | None) -> Floats:
        """A read-only array of finite numbers. ``None`` in the shape stands for any length."""
        array = self._read(name, "f", shape).astype(float, copy=False)
        if not np.isfinite(array).all():
            raise Unreadable(f"it is damaged: the array {name!r} has an entry that is not finite")
        return array

    def integer(self, name: str) -> int:
        """An array that holds one whole number."""
        return int(self._read(name, "iu", ()))

    def text(self, name: str) -> str:
        """An array that holds one string of ASCII bytes."""
        with _parsing(f"it is damaged: the array {name!r} is not ASCII text"):
            return bytes(self._read(name, "S", ()).item()).decode("ascii")
