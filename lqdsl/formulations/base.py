"""What all formulations share: a plan that can be solved again, and the packing of its result."""

import abc
import math
import numbers
import time
from collections.abc import Callable, Sequence
from typing import Any, cast

import attrs
import numpy as np

from lqdsl.certified.bracket import Lower
from lqdsl.certified.history import Round
from lqdsl.compiler.solving import Iterate
from lqdsl.compiler.workspace import Workspace
from lqdsl.conic import ConicProgram
from lqdsl.errors import ModelError
from lqdsl.formulations.duals import distance_bound, find_duals
from lqdsl.results.costs import cost_terms, smooth_terms
from lqdsl.results.findings import Representer, Statistics, assumed
from lqdsl.results.solution import Deferred, Internals, Solution
from lqdsl.verification.verdict import Verdict


@attrs.frozen(eq=False)
class Outcome:
    """What a plan found.

    Attributes:
        gap: Relative; only for a guaranteed trajectory.
        shortfall: Why the result is not what was asked for, if it is not.
    """

    iterate: Iterate
    verdict: Verdict
    lower: Lower | None = None
    lower_bound: float | None = None
    gap: float | None = None
    history: Sequence[Round] = ()
    representer: Callable[[], Representer | None] = lambda: None
    shortfall: str | None = None


class Plan(abc.ABC):
    """A formulation applied to one problem. It keeps what a solve with other parameter values can reuse."""

    @abc.abstractmethod
    def program(self, workspace: Workspace) -> ConicProgram:
        """The conic program."""

    @abc.abstractmethod
    def solve(self, workspace: Workspace, *, thorough: bool) -> Outcome:
        """Solve and verify. ``thorough`` says whether to show progress and to explain an infeasibility."""


class Formulation(abc.ABC):
    """A way to make a problem finite: ``Certified``, ``SOC``, ``Discretized`` or ``EpsilonTightened``."""

    __slots__ = ()

    @abc.abstractmethod
    def _plan(self, workspace: Workspace) -> Plan:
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


def pack(workspace: Workspace, formulation: Formulation, outcome: Outcome, began: float) -> Solution:
    """The solution that the user gets. ``began`` is the clock's reading when the work started."""
    form, verdict, program = workspace.form, outcome.verdict, outcome.iterate.program
    lower, bound, gap = outcome.lower, outcome.lower_bound, outcome.gap
    known = smooth_terms(form, verdict.trajectory)
    internals = Internals(
        verdict.trajectory,
        tuple(attrs.evolve(path, exact=path.rows) for path in form.paths),
        form.points,
        Deferred(lambda: None if lower is None else find_duals(lower, outcome.iterate)),
        Deferred(
            lambda: None if gap is None or bound is None else distance_bound(workspace, verdict.cost - bound)
        ),
        Deferred(outcome.representer),
        Deferred(lambda: cost_terms(form, verdict.trajectory, verdict.cost, known)),
        form.outputs,
        form.parameters,
    )
    knots = program.layout.mesh.knots.copy()
    knots.flags.writeable = False
    smooth = tuple(f"Cost.smooth at t = {cost.time:g}" for cost in form.smooth_costs)
    seconds = time.perf_counter() - began
    return Solution(
        cost=verdict.cost,
        lower_bound=bound,
        gap=gap,
        faults=verdict.faults,
        margins=verdict.margins,
        sampled=form.sampled + smooth,
        assumptions=assumed(form.sampled + smooth),
        knots=knots,
        states=form.states,
        inputs=form.inputs,
        formulation=repr(formulation),
        backend=outcome.iterate.backend,
        statistics=Statistics(
            program.conic.variables, program.conic.rows, seconds - workspace.seconds, workspace.seconds
        ),
        history=tuple(outcome.history),
        internals=internals,
    )
