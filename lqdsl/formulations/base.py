"""What all formulations share: a plan that can be solved again, and the packing of its result."""

import abc
import functools
import math
import numbers
from typing import Any, cast

import attrs
import numpy as np

from lqdsl.check.safety import Report
from lqdsl.conic import Backend, ConicProgram
from lqdsl.conic.discovery import candidates
from lqdsl.errors import ModelError, SolverError
from lqdsl.form.standard import StandardForm
from lqdsl.reductions.base import Outcome
from lqdsl.reductions.declared import Declared
from lqdsl.results.costs import cost_terms, smooth_terms
from lqdsl.results.findings import Statistics, assumed
from lqdsl.results.record import Deferred, Internals
from lqdsl.results.solution import Solution
from lqdsl.solve.session import Session
from lqdsl.transcription.iterate import Iterate


class Plan(abc.ABC):
    """A formulation applied to one problem. It keeps what a solve with other parameter values can reuse."""

    @abc.abstractmethod
    def session(self, backend: Backend | None) -> Session:
        """The session of one solve, with its clock started."""

    @abc.abstractmethod
    def program(self, form: StandardForm, session: Session) -> ConicProgram:
        """The conic program."""

    @abc.abstractmethod
    def solve(self, form: StandardForm, session: Session, *, thorough: bool) -> Outcome:
        """Solve and verify. ``thorough`` says whether to show progress and to explain an infeasibility."""


class Formulation(abc.ABC):
    """A way to make a problem finite: ``Certified``, ``SOC``, ``Discretized`` or ``EpsilonTightened``."""

    __slots__ = ()

    @abc.abstractmethod
    def _plan(self, form: StandardForm) -> Plan:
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


def solve_reduced(plan: Plan, form: StandardForm, session: Session, *, thorough: bool) -> Outcome:
    """``plan.solve``, with a lack of memory as an error of lqdsl's own."""
    try:
        return plan.solve(form, session, thorough=thorough)
    except MemoryError:
        sizes = f"{form.n} states and {form.m} inputs"
        raise SolverError(f"the memory ran out on {session.size}, for {sizes}") from None


def outcome_of(iterate: Iterate, report: Report, session: Session) -> Outcome:
    """The outcome of a verified solution, without bounds."""
    program = iterate.program.conic()
    statistics = Statistics(program.variables, program.rows, 0.0, session.backend_seconds)
    # After a linear solve, it is the backend that would have been called.
    backend = iterate.backend or (session.backend or next(candidates(program, None))).name
    return Outcome(report, iterate.program.layout.mesh.knots, backend, statistics)


def pack(form: StandardForm, formulation: Formulation, outcome: Outcome, seconds: float) -> Solution:
    """The solution that the user gets, for the form that they declared, after this time in all."""
    whole, declared = outcome.report.trajectory, Declared(form, outcome)
    known = {**smooth_terms(form, whole), **outcome.terms}
    costs = functools.partial(cost_terms, form, whole, outcome.report.cost, known)
    form, outcome = declared.form, declared.outcome
    report, quiet = outcome.report, np.errstate(all="ignore")
    internals = Internals(
        report.trajectory,
        tuple(attrs.evolve(path, exact=path.rows) for path in form.paths),
        form.points,
        Deferred(quiet(outcome.duals)),
        Deferred(quiet(outcome.distance_bound)),
        Deferred(quiet(outcome.representer)),
        Deferred(costs),
        form.outputs,
        form.parameters,
        form.hold,
        variables=declared.chosen,
        first_rates=declared.first_rates,
        free=form.free,
        calendar=form.calendar,
    )
    knots = outcome.knots.copy()
    knots.flags.writeable = False
    sampled = form.sampled + tuple(f"Cost.smooth at t = {cost.time:g}" for cost in form.smooth_costs)
    return Solution(
        cost=report.cost,
        lower_bound=outcome.lower_bound,
        gap=outcome.gap,
        faults=report.faults,
        margins=report.margins,
        sampled=sampled,
        assumptions=assumed(sampled) + outcome.assumptions,
        knots=knots,
        states=form.states,
        inputs=form.inputs,
        formulation=repr(formulation),
        backend=outcome.backend,
        statistics=attrs.evolve(
            outcome.statistics, compile_seconds=seconds - outcome.statistics.solve_seconds
        ),
        history=tuple(outcome.history),
        internals=internals,
    )
