"""Everything that lqdsl raises, and the log of what it tries instead of raising."""

import contextlib
import importlib
import logging
import os
import unicodedata
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import attrs

log = logging.getLogger("lqdsl")

if TYPE_CHECKING:
    from lqdsl.proof import Proof

# Controls, lone surrogates, unassigned code points, and line and paragraph separators.
_UNPRINTABLE = frozenset({"Cc", "Cs", "Cn", "Zl", "Zp"})
_DIRECTION_OVERRIDES = frozenset("\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069")


def printable(text: str) -> str:
    """One line that a terminal shows as it is: control characters become escapes such as ``\\x1b``."""
    if text.isprintable():
        return text
    return "".join(
        ascii(character)[1:-1]
        if unicodedata.category(character) in _UNPRINTABLE or character in _DIRECTION_OVERRIDES
        else character
        for character in text
    )


class LqdslError(Exception):
    """The base of every error of lqdsl.

    Attributes:
        closed_loop: If a step of ``receding_horizon`` raised it: the run until then. Otherwise ``None``.
    """

    closed_loop: Any = None

    def __str__(self) -> str:
        return "\n".join(map(printable, super().__str__().split("\n")))


class ModelError(LqdslError, ValueError):
    """A declaration or an argument is wrong."""


class StorageError(LqdslError, OSError):
    """A file cannot be written, or cannot be read as a solution."""


def _known(relaxation: float | Callable[[], float | None] | None) -> float | None:
    return relaxation() if callable(relaxation) else relaxation


@attrs.frozen(repr=False)
class Conflict:
    """One of the constraints or waypoints that cannot hold together.

    Attributes:
        name: Its name.
        kind: ``"PathConstraint"``, ``"IntegralConstraint"``, ``"KeepOut"``, ``"Waypoint"`` or ``"Link"``.
        times: The intervals ``(start, end)`` where it takes part in the conflict.
    """

    name: str
    kind: str
    times: tuple[tuple[float, float], ...]
    _relaxation: float | Callable[[], float | None] | None = attrs.field(default=None, eq=_known)

    @property
    def relaxation(self) -> float | None:
        """Moving its bound by this much, in its own units, gave a safe trajectory for the whole problem.

        ``None`` if no such amount was found. Unless the error's message has it, the first reading searches for it.
        """
        return _known(self._relaxation)

    def __reduce__(self) -> tuple[Any, ...]:
        return Conflict, (self.name, self.kind, self.times, self.relaxation)

    def __repr__(self) -> str:
        return f"Conflict(name={self.name!r}, kind={self.kind!r}, times={self.times}, relaxation={self.relaxation})"


class InfeasibleError(LqdslError):
    """No trajectory meets the constraints, or none meets a formulation's tightening of them.

    Attributes:
        conflicts: A small set of constraints and waypoints that cannot hold together. It is empty when
            the fault is the formulation's and not the problem's.
    """

    _grounds: Any = None  # the form and the evidence, if it is the problem that was shown to be infeasible

    def __init__(self, message: str, conflicts: Sequence[Conflict] = ()) -> None:
        super().__init__(message)
        self.conflicts = tuple(conflicts)

    def prove(self, path: str | os.PathLike[str] | None = None) -> "Proof":
        """Check the infeasibility again in ball arithmetic, as ``Solution.prove`` does a solution's claims."""
        writer = importlib.import_module("lqdsl.proving.certificate")  # it is a higher layer
        proof: Proof = writer.prove(self._grounds, None, path)
        return proof


class UnboundedError(LqdslError):
    """The cost falls without limit.

    Attributes:
        direction: The change of the initial state along which it falls, by state name.
    """

    def __init__(self, message: str, direction: Mapping[str, float] | None = None) -> None:
        super().__init__(message)
        self.direction = dict(direction or {})


class SolverError(LqdslError):
    """The solve failed, or stopped short of its tolerance.

    Attributes:
        solution: The best safe ``Solution`` found on the way, or ``None``.
        gap: That solution's gap, or ``None``.
    """

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self._reason, self.solution = message, solution
        self.gap: float | None = None if solution is None else solution.gap

    @classmethod
    def _short(cls, reason: str, solution: Any) -> "SolverError":
        """With advice for programs, which the command leaves out."""
        error = cls(f"{reason} The best safe solution is this error's .solution", solution)
        error._reason = reason
        return error


class BackendUnavailableError(LqdslError):
    """A backend is unknown, not installed or not licensed."""


def fall_back(name: str, cause: object) -> None:
    """Record that a step did not do, and what is tried instead."""
    log.info("%s; trying: %s", cause, name, extra={"attempt": name})


@contextlib.contextmanager
def or_else(name: str, *kinds: type[Exception]) -> Iterator[None]:
    """If the block raises one of these, go on after it, with the fallback of this name."""
    try:
        yield
    except kinds as error:
        fall_back(name, error)


@contextlib.contextmanager
def within_memory(work: Callable[[], str]) -> Iterator[None]:
    """A lack of memory becomes an error of lqdsl's own, which says what ``work`` was in hand."""
    try:
        yield
    except MemoryError:
        raise SolverError(f"the memory ran out on {work()}") from None
