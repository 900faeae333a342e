"""What all formulations share: a plan that can be solved again, and what a solve hands back."""

import abc
import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, cast

import attrs
import numpy as np

from lqdsl.certified.history import Round
from lqdsl.check.judge import Judge
from lqdsl.conic import Backend, ConicProgram
from lqdsl.conic.discovery import candidates
from lqdsl.errors import InfeasibleError, ModelError
from lqdsl.form.evidence import Evidence
from lqdsl.form.standard import StandardForm
from lqdsl.results.findings import Duals, Representer, Statistics
from lqdsl.solve.session import Session
from lqdsl.transcription.iterate import Iterate
from lqdsl.transcription.program import Program


@attrs.frozen(eq=False)
class Answer:
    """What a solve hands back: evidence, and things that are no claims. The callables compute what few users read.

    Attributes:
        bounded: Whether the formulation promises a lower bound.
        duals: Of the path constraints of the form that was solved.
        shortfall: Why the solve stopped short of its goal, if it did.
        explain: If the solve takes the problem for infeasible, the error to raise once the judge agrees.
    """

    evidence: Evidence
    backend: str = ""
    statistics: Statistics = attrs.field(factory=lambda: Statistics(0, 0, 0.0, 0.0))
    history: Sequence[Round] = ()
    bounded: bool = False
    duals: Callable[[], Duals | None] = lambda: None
    representer: Callable[[], Representer | None] = lambda: None
    shortfall: str | None = None
    explain: Callable[..., InfeasibleError] | None = None


class Plan(abc.ABC):
    """A formulation applied to one problem. It keeps what a solve with other parameter values can reuse."""

    @abc.abstractmethod
    def session(self, backend: Backend | None) -> Session:
        """The session of one solve, with its clock started."""

    @abc.abstractmethod
    def program(self, judge: Judge, session: Session) -> ConicProgram:
        """The conic program."""

    @abc.abstractmethod
    def solve(self, judge: Judge, session: Session, *, thorough: bool) -> Answer:
        """Solve the judge's form. ``thorough`` says whether to show progress and to explain an infeasibility."""


class Formulation(abc.ABC):
    """A way to make a problem finite: ``Certified``, ``SOC``, ``Discretized`` or ``EpsilonTightened``."""

    __slots__ = ()
    _shares_rows: ClassVar[bool] = (
        False  # whether constraints with separate windows may take turns in one row
    )

    def _judge(self, form: StandardForm) -> Judge:
        """For a declared form, with the tables that this formulation's plans can borrow."""
        return Judge(form, shared=self._shares_rows)

    @abc.abstractmethod
    def _plan(self, judge: Judge) -> Plan:
        """Check the formulation against the problem, and plan its solve."""

    def __repr__(self) -> str:
        shown = []
        for field in attrs.fields(cast(Any, type(self))):
            value = getattr(self, field.name)
            if not field.kw_only:
                shown.append(_brief(value))
            elif np.ndim(value) or value != field.default:
                shown.append(f"{field.name}={_brief(value)}")
        return f"{type(self).__name__}({', '.join(shown)})"


def _brief(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{name!r}: {_brief(entry)}" for name, entry in value.items()) + "}"
    if isinstance(value, np.ndarray):
        return f"<{value.size} values>"
    return f"{value:.10g}" if isinstance(value, float) else repr(value)


def checked_number(value: Any, what: str, *, zero: bool = False) -> float:
    """A finite positive number, or zero if that is allowed."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    try:
        number = float(value) if isinstance(value, numbers.Real) and not isinstance(value, bool) else math.nan
    except OverflowError:
        number = math.inf
    if not (0 < number < math.inf or (zero and number == 0)):
        raise ModelError(f"{what} must be a finite number {'>=' if zero else '>'} 0, not {value!r}")
    return number


def checked_count(value: Any, what: str) -> int:
    """A whole number, 1 or more."""
    real = isinstance(cast(object, value), numbers.Real) and not isinstance(cast(object, value), bool)
    if not real or not 1 <= value < math.inf or value % 1:
        raise ModelError(f"{what} must be a whole number >= 1, not {value!r}")
    return int(value)


def posed(program: Program) -> ConicProgram:
    """What the backend got for a solution's program, with the cones of its budgets."""
    return (program if program.expansion is None else Program(program.recipe, program.extra_costs)).conic()


def answer_of(iterate: Iterate, evidence: Evidence, session: Session) -> Answer:
    """With the backend and the statistics of a solution."""
    program = posed(iterate.program)
    statistics = Statistics(program.variables, program.rows, 0.0, session.backend_seconds)
    # After a linear solve, it is the backend that would have been called.
    return Answer(
        evidence, iterate.backend or (session.backend or next(candidates(program, None))).name, statistics
    )
