"""What a reduction is, and what it maps back."""

import abc
from collections.abc import Callable, Mapping, Sequence
from typing import Protocol

import attrs

from lqdsl.arrays import Floats
from lqdsl.certified.history import Round
from lqdsl.check.safety import Report
from lqdsl.errors import Conflict, InfeasibleError
from lqdsl.form.standard import StandardForm
from lqdsl.results.findings import Duals, Representer, Statistics


@attrs.frozen(eq=False)
class Outcome:
    """What was found for one standard form. The callables compute what few users read.

    Attributes:
        report: The trajectory, with its verification.
        gap: Relative; only for a guaranteed trajectory.
        assumptions: What the bounds rest on beyond the checks, in words.
        terms: The terms of the cost that a reduction has measured, by name.
        shortfall: Why the result is not what was asked for, if it is not.
    """

    report: Report
    knots: Floats
    backend: str
    statistics: Statistics
    lower_bound: float | None = None
    gap: float | None = None
    assumptions: tuple[str, ...] = ()
    history: Sequence[Round] = ()
    duals: Callable[[], Duals | None] = lambda: None
    distance_bound: Callable[[], float | None] = lambda: None
    representer: Callable[[], Representer | None] = lambda: None
    terms: Mapping[str, float] = attrs.field(factory=dict)
    shortfall: str | None = None


class Solver(Protocol):
    """Solves a declared form to a gap, within some seconds and rounds. ``thorough`` is as for a formulation's plan."""

    def __call__(
        self, form: StandardForm, tol: float, seconds: float, *, thorough: bool, rounds: int | None = None
    ) -> Outcome: ...


def without_remedies(error: InfeasibleError) -> InfeasibleError:
    """The proof for a relaxation holds for the problem too. What would make the relaxation feasible does not."""
    conflicts = [Conflict(conflict.name, conflict.kind, conflict.times) for conflict in error.conflicts]
    return InfeasibleError(str(error).partition("\nFor how far")[0], conflicts)


class Reduction(abc.ABC):
    """One use of one transformation. ``apply`` may keep what ``invert`` needs."""

    @abc.abstractmethod
    def apply(self, form: StandardForm) -> StandardForm:
        """The simpler form; the same object if there is nothing to do, and then ``invert`` is not called."""

    @abc.abstractmethod
    def invert(self, outcome: Outcome) -> Outcome:
        """The outcome for the form that was given, from that for the simpler one."""


class Chain(Reduction):
    """Several reductions, one after the other."""

    def __init__(self, *reductions: Reduction) -> None:
        self._reductions = reductions
        self._applied: list[Reduction] = []

    def apply(self, form: StandardForm) -> StandardForm:
        """Apply each in turn."""
        for reduction in self._reductions:
            if (simpler := reduction.apply(form)) is not form:
                self._applied.append(reduction)
            form = simpler
        return form

    def invert(self, outcome: Outcome) -> Outcome:
        """Invert those that applied, from the last to the first."""
        for reduction in reversed(self._applied):
            outcome = reduction.invert(outcome)
        return outcome
