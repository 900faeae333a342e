"""How the command ends: exit codes, and errors as short messages and as JSON."""

import enum
import traceback
from collections.abc import Callable, Iterator
from typing import Any

import attrs

from lqdsl import errors
from lqdsl.errors import printable


class Exit(enum.IntEnum):
    """The exit codes. In lower case, their names are the ``kind`` of an error in JSON."""

    OK = 0
    INTERNAL = 1
    USAGE = 2
    SCRIPT = 3
    MODEL = 4
    INFEASIBLE = 5
    UNBOUNDED = 6
    SOLVER = 7
    BACKEND = 8
    STORAGE = 9
    UNPROVED = 10
    INTERRUPTED = 130


_CODES: dict[type[BaseException], Exit] = {
    errors.ModelError: Exit.MODEL,
    errors.InfeasibleError: Exit.INFEASIBLE,
    errors.UnboundedError: Exit.UNBOUNDED,
    errors.SolverError: Exit.SOLVER,
    errors.BackendUnavailableError: Exit.BACKEND,
    errors.StorageError: Exit.STORAGE,
}


@attrs.define(eq=False)
class Failure(Exception):
    """Why the command stops.

    Attributes:
        file: The script or module at fault, if there is one.
        line: The line in it.
        details: Gives further entries for JSON. Some take seconds to find.
    """

    code: Exit
    message: str
    file: str | None = None
    line: int | None = None
    details: Callable[[], dict[str, Any]] = dict

    def __str__(self) -> str:
        place = "" if self.file is None else f"{self.file}{f', line {self.line}' if self.line else ''}: "
        return "\n".join(map(printable, f"lqdsl: {place}{self.message}".split("\n")))

    def plain(self) -> dict[str, Any]:
        """The error as data."""
        kind = {"kind": self.code.name.lower(), "exit_code": int(self.code)}
        return {**kind, "message": self.message, "file": self.file, "line": self.line, **self.details()}


def _chain(error: BaseException | None) -> Iterator[BaseException]:
    """The error, and those that it was raised from."""
    seen = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        yield error
        error = error.__cause__


def script_line(error: BaseException, filename: str) -> int | None:
    """The last line of that file that ran before the error, or before the one that first caused it."""
    lines = [
        line
        for link in _chain(error)
        for frame, line in traceback.walk_tb(link.__traceback__)
        if frame.f_code.co_filename == filename
    ]
    return lines[-1] if lines else None


def explain(error: BaseException, otherwise: Exit) -> Failure:
    """The failure that an exception stands for; ``otherwise`` is the code for one that is not lqdsl's."""
    if isinstance(error, Failure):
        return error
    # Compiled solvers and users' functions may hand an interrupt back wrapped in another error.
    if any(isinstance(link, KeyboardInterrupt) for link in _chain(error)):
        return Failure(Exit.INTERRUPTED, "interrupted")
    code = next((code for kind, code in _CODES.items() if isinstance(error, kind)), None)
    if code is None:
        return Failure(otherwise, f"{type(error).__name__}: {error}".removesuffix(": "))
    return Failure(code, str(error), details=lambda: _details(error))


def _details(error: BaseException) -> dict[str, Any]:
    if isinstance(error, errors.InfeasibleError):
        fields = ("name", "kind", "times", "relaxation")
        return {"conflicts": [{key: getattr(each, key) for key in fields} for each in error.conflicts]}
    if isinstance(error, errors.UnboundedError):
        return {"direction": error.direction}
    return {"gap": error.gap} if isinstance(error, errors.SolverError) else {}
