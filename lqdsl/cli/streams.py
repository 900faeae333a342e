"""Keeping standard output for the command's own report."""

import contextlib
import logging
import os
import sys
from collections.abc import Iterator
from typing import TextIO

_STDOUT, _STDERR = 1, 2


def say(stream: TextIO | None, text: str) -> None:
    """Write a line, with escapes for what the stream cannot encode. A reader that has left is no error."""
    if stream is None or stream.closed:
        return
    encoding = stream.encoding or "utf-8"
    with contextlib.suppress(BrokenPipeError):
        stream.write(text.encode(encoding, "backslashreplace").decode(encoding) + "\n")
        stream.flush()


def flush_stdout() -> None:
    """Send on what the script has printed, whatever it has done to ``sys.stdout``."""
    for stream in (sys.stdout, sys.__stdout__):
        with contextlib.suppress(AttributeError, OSError, ValueError):
            stream.flush()  # type: ignore[union-attr]


@contextlib.contextmanager
def logged() -> Iterator[None]:
    """Show all of the ``lqdsl`` logger's records on standard error, and there only."""
    logger, handler = logging.getLogger("lqdsl"), logging.StreamHandler(sys.stderr)
    level, propagate = logger.level, logger.propagate
    logger.addHandler(handler)
    logger.setLevel(logging.DEBUG)
    logger.propagate = False
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
        logger.propagate = propagate


def _is_descriptor(stream: TextIO | None) -> bool:
    try:
        return stream is not None and stream.fileno() == _STDOUT
    except (OSError, ValueError):
        return False


@contextlib.contextmanager
def reserved_stdout(*, exclusive: bool, restore: bool) -> Iterator[TextIO | None]:
    """A stream to standard output that nothing else can close or replace.

    Args:
        exclusive: Send all other output to standard error, that of C libraries and child processes too.
        restore: Undo that afterwards. A process that is about to end does not, because exit handlers,
            threads and C buffers may still write.
    """
    original = sys.stdout
    if original is None:
        yield None
        return
    flush_stdout()
    with (
        contextlib.suppress(BrokenPipeError),
        open(os.dup(_STDOUT), "w", encoding=original.encoding) as private,
    ):
        direct = _is_descriptor(original)
        if exclusive:
            with open(os.devnull, "wb") as nowhere:
                os.dup2(nowhere.fileno() if sys.__stderr__ is None else _STDERR, _STDOUT)
            sys.stdout = original if direct else sys.stderr
        try:
            yield private if direct else original
        finally:
            flush_stdout()
            if restore:
                os.dup2(private.fileno(), _STDOUT)
                sys.stdout = original
