"""The plans of a closed loop, from a controller or from a compiled problem."""

import warnings
from typing import Any

import attrs
import numpy as np

from lqdsl.arrays import ROUNDING, Floats
from lqdsl.conic import Backend
from lqdsl.control.controller import Controller
from lqdsl.control.family import certain, continued, remembers
from lqdsl.control.start import advice
from lqdsl.errors import InfeasibleError, ModelError
from lqdsl.form.standard import StandardForm
from lqdsl.formulations import Formulation
from lqdsl.model.data.checks import brief, real_array, show, warn
from lqdsl.problem import CompiledProblem, Problem
from lqdsl.results.solution import Solution
from lqdsl.studies.clock import seen_from

_SAME_STATE = 1e-6  # of a plan's size, between its start and the state that it was given
_SLIGHT = 1e-8  # of a limit's terms: as much as a solver or an integrator leaves


def _moved_inside(form: StandardForm, state: Floats, sizes: Floats) -> Floats | None:
    """The state on the bounds that it is slightly outside of; ``None`` if there are none."""
    n, moved = len(state), state.copy()
    for path in form.paths:
        if path.penalty is not None or path.window[0] > 0:
            continue
        rows = path.exact(np.zeros(1))[0]
        for limit in [rows] if path.cone else rows[:, None]:
            g = limit[:, :n] @ moved + limit[:, -1]
            length = np.linalg.norm(g[1:])
            normal = np.append(1.0, g[1:] / (length or 1.0)) @ limit[:, :n]
            terms, step = np.abs(normal) @ sizes, normal * sizes**2
            if not limit[:, n:-1].any() and 0 < g[0] + length <= _SLIGHT * terms:
                moved -= (g[0] + length + ROUNDING * terms) * step / (normal @ step)
    return moved if (moved != state).any() else None


@attrs.define(eq=False, kw_only=True)
class Planning:
    """Makes each plan of one run.

    Attributes:
        moving: Whether the problem is in the run's time, so that each step has one of its own.
        options: For a ``Controller``, as far as the user has given them.
        controller: The user's own, or ``None``. One that is no ``Controller`` has only a ``step``.
        current: The problem of the last plan.
    """

    problem: Problem
    start: str
    formulation: Formulation | None
    backend: str | Backend | None
    moving: bool
    options: dict[str, Any]
    controller: Any
    current: Problem = attrs.field(init=False)
    _solver: Controller | CompiledProblem = attrs.field(init=False)
    _sizes: Floats | float = attrs.field(init=False, default=0.0)  # the largest of each state so far
    _warned: bool = attrs.field(init=False, default=False)

    def __attrs_post_init__(self) -> None:
        self.current, hold = self.problem, self.problem.hold
        if self.moving and (self.controller is not None or self.problem.sensor or (hold and hold.delay)):
            raise ModelError(
                "receding_horizon: clock='absolute' sets up anew at each step, which would lose a given controller, "
                "an observer or the controls in flight. Pass what lies ahead as a forecast"
            )
        if self.controller is None:
            self._solver = self._set_up(self.problem)
            return
        if not callable(getattr(self.controller, "step", None)):
            raise ModelError(
                f"receding_horizon: controller must have a step, but is {brief(self.controller)}"
            )
        if hold is None or self.options or self.formulation is not None or self.backend is not None:
            raise ModelError(
                "receding_horizon: a given controller needs a problem with a hold, and has its own options"
            )
        own = isinstance(self.controller, Controller)
        self._solver = self.controller if own else Controller(certain(self.problem), start=self.start)

    def _set_up(self, problem: Problem) -> Controller | CompiledProblem:
        if problem.hold is not None and self.formulation is None:
            return Controller(problem, start=self.start, backend=self.backend, **self.options)
        if self.options or (problem.hold is not None and problem.hold.delay):
            need = min(self.options, default="a delay")
            raise ModelError(f"receding_horizon: {need} needs a problem with a hold, and no formulation")
        return problem.compile(self.formulation, backend=self.backend)

    def expect(self, state: Floats) -> None:
        """Tell an observer of a first state that is not within the sensor's error of the declared one."""
        sensor, declared = self.problem.standard_form().sensor, self.problem.parameters[self.start].value
        if sensor is not None and self.controller is None and isinstance(self._solver, Controller):
            allowed = sensor.start_error * (1 + ROUNDING) + ROUNDING * np.abs(state)
            self._solver.reset(None if (np.abs(state - np.ravel(declared)) <= allowed).all() else state)

    def _seen_from(self, now: float) -> Problem:
        """Each step would repeat a warning about the data, so only the first is passed on."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            problem = seen_from(self.problem, now)
        if caught and not self._warned:
            self._warned = True
            warn(str(caught[0].message))
        return problem

    def plan(
        self, now: float, state: Floats, y: Floats, applied: Floats | None, values: dict[str, Any]
    ) -> Solution:
        """The plan from this state, or from its measurement y, which goes on from the control last applied.

        From a state that is a rounding error outside a limit, there is a plan too, but with no guarantee.
        """
        problem, solver = self.problem, self._solver
        if self.moving and now:
            problem = self.current = self._seen_from(now)
            passed = self.problem.parameters.keys() - problem.parameters.keys()
            solver, values = self._set_up(problem), {k: v for k, v in values.items() if k not in passed}
        if isinstance(solver, Controller) and self.controller not in (None, solver):
            u = real_array(self.controller.step(y, **values), "the controller's step").ravel()
            if len(u) != len(problem.system.u):
                raise ModelError(
                    f"the controller's step must return shape ({len(problem.system.u)},), not {u.shape}"
                )
            return solver._plan_under(state, u, values)
        if isinstance(solver, Controller):
            if applied is not None and problem.hold is not None and not problem.hold.delay:
                solver.applied = applied
            solver.step(y, **values)
            return solver.plan()

        def form_from(state: Floats) -> StandardForm:
            form = problem.standard_form(**values, **{self.start: state})
            return continued(form, applied) if applied is not None and remembers(form) else form

        self._sizes = np.maximum(self._sizes, np.abs(state))
        try:
            plan = solver._solve_form(form := form_from(state), thorough=True)
        except InfeasibleError:
            if (inside := _moved_inside(form, state, self._sizes)) is None:
                raise
            plan = solver._solve_form(form_from(inside), thorough=True)
            fault = f"it starts {np.abs(inside - state).max():.3g} from the state, which is outside a limit"
            return attrs.evolve(plan, faults=(*plan.faults, fault), gap=None)
        size = max(np.abs(plan.x(plan.knots)).max(), np.abs(state).max())
        if np.abs(plan.x(0.0) - state).max() > _SAME_STATE * size:
            raise ModelError(
                f"the plan starts at {show(plan.x(0.0))}, so Parameter {self.start!r} is not its initial state. "
                f"{advice(self.start)}"
            )
        return plan
