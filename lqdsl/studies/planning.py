"""The plans of a closed loop, from a controller or from a compiled problem."""

import warnings
from typing import Any

import attrs
import numpy as np

from lqdsl.arrays import Floats
from lqdsl.conic import Backend
from lqdsl.control.controller import Controller
from lqdsl.control.family import continued, remembers
from lqdsl.control.start import advice
from lqdsl.errors import ModelError
from lqdsl.formulations import Formulation
from lqdsl.model.checks import show, warn
from lqdsl.problem import CompiledProblem, Problem
from lqdsl.results.solution import Solution
from lqdsl.studies.clock import seen_from

_SAME_STATE = 1e-6  # of a plan's size, between its start and the state that it was given


@attrs.define(eq=False, kw_only=True)
class Planning:
    """Makes each plan of one run.

    Attributes:
        moving: Whether the problem is in the run's time, so that each step has one of its own.
    """

    problem: Problem
    start: str
    formulation: Formulation | None
    backend: str | Backend | None
    recover: bool
    moving: bool
    _solver: Controller | CompiledProblem = attrs.field(init=False)
    _warned: bool = attrs.field(init=False, default=False)

    def __attrs_post_init__(self) -> None:
        self._solver = self._set_up(self.problem)

    def _set_up(self, problem: Problem) -> Controller | CompiledProblem:
        if problem.hold is not None and self.formulation is None:
            return Controller(problem, start=self.start, recover=self.recover, backend=self.backend)
        if self.recover is not False:
            raise ModelError("receding_horizon: recover needs a problem with a hold, and no formulation")
        return problem.compile(self.formulation, backend=self.backend)

    def _seen_from(self, now: float) -> Problem:
        """Each step would repeat a warning about the data, so only the first is passed on."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            problem = seen_from(self.problem, now)
        if caught and not self._warned:
            self._warned = True
            warn(str(caught[0].message))
        return problem

    def plan(self, now: float, state: Floats, applied: Floats | None, values: dict[str, Any]) -> Solution:
        """The plan from this state, which goes on from the control last applied."""
        problem, solver = self.problem, self._solver
        if self.moving and now:
            problem = self._seen_from(now)
            passed = self.problem.parameters.keys() - problem.parameters.keys()
            solver, values = self._set_up(problem), {k: v for k, v in values.items() if k not in passed}
        if isinstance(solver, Controller):
            solver.applied = applied
            solver.step(state, **values)
            return solver.plan()
        form = problem.standard_form(**values, **{self.start: state})
        if applied is not None and remembers(form):
            form = continued(form, applied)
        plan = solver._solve_form(form, thorough=True)
        size = max(np.abs(plan.x(plan.knots)).max(), np.abs(state).max())
        if np.abs(plan.x(0.0) - state).max() > _SAME_STATE * size:
            raise ModelError(
                f"the plan starts at {show(plan.x(0.0))}, so Parameter {self.start!r} is not its initial state. "
                f"{advice(self.start)}"
            )
        return plan
