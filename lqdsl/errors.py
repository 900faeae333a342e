"""Everything that lqdsl raises."""

from collections.abc import Mapping, Sequence
from typing import Any

import attrs


class LqdslError(Exception):
    """The base of every error of lqdsl.

    Attributes:
        closed_loop: If a step of ``receding_horizon`` raised it: the run until then. Otherwise ``None``.
    """

    closed_loop: Any = None


class ModelError(LqdslError, ValueError):
    """A declaration or an argument is wrong."""


class StorageError(LqdslError, OSError):
    """A file cannot be written, or cannot be read as a solution."""


@attrs.frozen
class Conflict:
    """One of the constraints or waypoints that cannot hold together.

    Attributes:
        name: Its name.
        kind: ``"PathConstraint"``, ``"IntegralConstraint"``, ``"Waypoint"`` or ``"Link"``.
        times: The intervals ``(start, end)`` where it takes part in the conflict.
        relaxation: Moving its bound by this much, in its own units, makes the whole problem feasible:
            a safe trajectory was found. ``None`` if no such amount was found.
    """

    name: str
    kind: str
    times: tuple[tuple[float, float], ...]
    relaxation: float | None = None


class InfeasibleError(LqdslError):
    """No trajectory meets the constraints, or none meets a formulation's tightening of them.

    Attributes:
        conflicts: A small set of constraints and waypoints that cannot hold together. It is empty when
            the fault is the formulation's and not the problem's.
    """

    def __init__(self, message: str, conflicts: Sequence[Conflict] = ()) -> None:
        super().__init__(message)
        self.conflicts = tuple(conflicts)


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
        self.solution = solution
        self.gap: float | None = None if solution is None else solution.gap


class BackendUnavailableError(LqdslError):
    """A backend is unknown, not installed or not licensed."""
