"""The controller that users call once in each period."""

import logging
import time
from typing import Any

import numpy as np

from lqdsl.arrays import ROUNDING, Floats
from lqdsl.conic import Backend, get_backend
from lqdsl.control.family import Family, UnsuitedError
from lqdsl.control.planner import Planner
from lqdsl.control.plans import solution_of
from lqdsl.control.start import advice, require_problem, start_parameter
from lqdsl.errors import InfeasibleError, LqdslError, ModelError, SolverError
from lqdsl.formulations import Certified
from lqdsl.model.checks import brief, naming, show
from lqdsl.model.expressions import parameter_value, slot_columns
from lqdsl.problem import Problem
from lqdsl.results.solution import Solution

log = logging.getLogger("lqdsl")

SLIGHT = 1e-7  # of a limit's terms: a state this little outside is a matter of rounding, and gets a control
_HOPELESS = 1e-2  # of the same: where the conditions are missed by more, finer ones would be missed too
_LARGEST = 1e100  # of a state or a parameter, so that no square overflows
_ROUNDS = 12  # of the full solve that a step falls back on


class Controller:
    """Model predictive control with held inputs, whose plans keep their limits at every instant.

    It sets up once. A step then updates vectors, solves from the last active set, and checks the plan.
    One object serves one thread at a time.

    Args:
        problem: It has a hold of order 0, and a ``Parameter`` for its initial state.
        start: The name of that parameter.
        recover: If the state limits cannot be kept, follow the plan that violates them least, and keep the
            inputs' limits, instead of raising.
        backend: As for ``Problem.solve``. By default DAQP if the program is small and has no cone or slack.

    Examples:
        >>> start, limits = lq.Waypoint(0, lq.Parameter("start", [0, 0])), [abs(speed) <= 1, abs(force) <= 2]
        >>> cost = lq.Cost(Q=[1, 0], R=0.1)
        >>> held = lq.Problem(cart, horizon=2, cost=cost, waypoints=[start], constraints=limits, hold=0.1)
        >>> controller = lq.Controller(held)
        >>> controller.step([-5, 0.9]).round(6), controller.guaranteed
        (array([1.]), True)
    """

    def __init__(
        self,
        problem: Problem,
        *,
        start: str = "start",
        recover: bool = False,
        backend: str | Backend | None = None,
    ) -> None:
        with naming("Controller"):
            require_problem(problem)
            _require_hold(problem)
            start_parameter(problem, start)
            if not isinstance(recover, bool | np.bool_):
                raise ModelError(f"recover must be True or False, but is {brief(recover)}")
            self._family = family = Family(problem)
            self._slots = {slot.name: slot for slot in problem._template.slots}
            self._problem, self._start, self._recover = problem, start, bool(recover)
            self._shape, self._inputs = (len(problem.system.x),), len(problem.system.u)
            self._places = self._state_places()
        chosen = None if backend is None else get_backend(backend)
        # The full solve builds large sparse programs, which a dense solver is not for.
        general = None if chosen is None or chosen.capabilities.dense else chosen
        self._compiled = problem.compile(Certified(max_rounds=_ROUNDS), backend=general)
        self._planner = self._prepared(family, chosen)
        self._direct = not problem.standard_form().smooth_costs  # the program has no such term
        self._last: Solution | tuple[Planner, Floats, float] | None = None
        self._guaranteed = False

    def _state_places(self) -> slice | list[int]:
        """Where the state goes in θ, once the waypoints at 0 are known to make it the initial state."""
        family, slot, (n,) = self._family, self._slots[self._start], self._shape
        first = family.places[self._start].start
        places = [first + slot.labels.index(name) for name in slot.order] or list(range(first, first + n))
        form, state = family.form(family.generic), family.generic[places]
        points = [point for point in form.points if point.sense == "equal" and not point.times.any()]
        rows = np.vstack([np.zeros((0, n)), *(point.matrices.sum(axis=0)[:, :n] for point in points)])
        offsets = np.concatenate([[], *(point.offset for point in points)])
        met = np.abs(rows @ state + offsets) <= ROUNDING * (np.abs(rows) @ np.abs(state))
        if not met.any() or np.linalg.matrix_rank(rows[met]) < n:
            raise ModelError(f"Parameter {self._start!r} is not the initial state. {advice(self._start)}")
        return slice(first, first + n) if places == sorted(places) else places

    def _prepared(self, family: Family, backend: Backend | None) -> Planner | None:
        try:
            planner = Planner(family, backend)
        except UnsuitedError as reason:
            if self._recover:
                raise ModelError(f"Controller: recover=True cannot serve this problem: {reason}") from None
            log.info("%s; trying: a full solve at each step", reason, extra={"attempt": "a full solve"})
            return None
        if self._recover:
            planner.elastic  # noqa: B018 (set up now, and not in the step that needs it)
        return planner

    @property
    def guaranteed(self) -> bool:
        """Whether the last step's plan passed its check. It is false before any step, and after a failed one."""
        return self._guaranteed

    def step(self, x: Any, /, **parameter_values: Any) -> Floats:
        """The control to hold for the next period, shape (m,).

        Args:
            x: The state, shape (n,).
            parameter_values: For this step only. The others have the values that they were declared with.

        Raises:
            ModelError: If the state or a value is not finite, or has the wrong shape.
            InfeasibleError: If it is proven that no held control keeps the limits from this state.
            SolverError: If no safe plan was found. After any error, the next step works as usual.
        """
        began, self._guaranteed, self._last = time.perf_counter(), False, None
        theta, planner, y = self._vector(x, parameter_values), self._planner, None
        if planner is not None and self._direct:
            y, self._guaranteed = planner.cheapest(theta)
        if planner is not None and y is not None and self._guaranteed:
            self._last = (planner, y, time.perf_counter() - began)
            return y[planner.stages.n : planner.stages.n + self._inputs].copy()
        try:
            with np.errstate(all="ignore"):
                plan = self._with_care(theta, y, began)
        except LqdslError as error:
            error.args = (f"Controller.step from x = {show(theta[self._places])}: {error}",)
            raise
        assert plan.samples is not None
        self._last, self._guaranteed = plan, plan.guaranteed
        return np.array(plan.samples[1][0])

    def _vector(self, x: Any, values: dict[str, Any]) -> Floats:
        """θ, from checked values."""
        theta = self._family.declared.copy()
        plain = type(x) is np.ndarray and x.shape == self._shape and x.dtype.kind == "f"
        if plain and not values:
            theta[self._places] = x
            if x[x.argmin()].item() > -_LARGEST and x[x.argmax()].item() < _LARGEST:
                return theta
        with naming("Controller.step"):
            with naming("the state x"):
                theta[self._places] = parameter_value(self._slots[self._start], x)
            for name, value in values.items():
                if name == self._start:
                    raise ModelError(f"{name!r} is the state, which is the first argument")
                if name not in self._slots:
                    others = ", ".join(repr(other) for other in self._slots if other != self._start)
                    raise ModelError(
                        f"unknown parameter {name!r}; besides the state it has {others or 'none'}"
                    )
                theta[self._family.places[name]] = slot_columns(self._slots[name], value)
            if (size := np.abs(theta).max()) >= _LARGEST:
                raise ModelError(f"the state or a parameter is {size:g}, above the limit of {_LARGEST:g}")
            self._family.refuse_crossed_bounds(theta)
        return theta

    def _with_care(self, theta: Floats, y: Floats | None, began: float) -> Solution:
        """The plan of a step whose quick check has not passed. Each candidate is verified in full."""
        planner = self._planner

        def verified(y: Floats) -> Solution:
            assert planner is not None
            return solution_of(self._family, planner, y, time.perf_counter() - began)

        if y is not None and (plan := verified(y)).guaranteed:
            return plan
        nearest = planner.least_violation(theta) if planner is not None and self._recover else None
        if planner is not None and nearest is not None and planner.miss(nearest) > _HOPELESS:
            return verified(nearest)
        log.info(
            "the prepared program gave no safe plan; trying: a full solve", extra={"attempt": "a full solve"}
        )
        try:
            return self._compiled._solve_form(self._family.form(theta), thorough=False)
        except (InfeasibleError, SolverError) as error:
            if isinstance(error, SolverError) and error.solution is not None:
                return error.solution  # type: ignore[no-any-return]  # safe, though short of the tolerance
            if planner is None:
                raise
            if y is not None and planner.keeps_inputs(y) and planner.miss(y) <= SLIGHT:
                return verified(y)
            nearest = nearest if self._recover else planner.least_violation(theta)
            if nearest is None or not (self._recover or planner.miss(nearest) <= SLIGHT):
                raise
            return verified(nearest)

    def plan(self) -> Solution:
        """The last step's plan, verified in full. Its time 0 is that step.

        Raises:
            ModelError: If there has been no step, or the last one failed.
        """
        if self._last is None:
            raise ModelError(
                "Controller.plan: there is no plan before the first step, or after one that failed"
            )
        if isinstance(self._last, tuple):
            with np.errstate(all="ignore"):
                self._last = solution_of(self._family, *self._last)
        return self._last

    def __repr__(self) -> str:
        planner = self._planner if self._direct else None
        how = "a full solve at each step" if planner is None else f"{planner.program.conic!r}"
        backend = "" if planner is None else f" by {planner.program.backend.name}"
        return (
            f"Controller({self._problem.hold!r}, {how}{backend}{', recover=True' if self._recover else ''})"
        )


def _require_hold(problem: Problem) -> None:
    if problem.hold is None:
        raise ModelError(
            "the problem has no hold; declare the period of the samples, as in Problem(..., hold=0.1)"
        )
    if problem.hold.order:
        raise ModelError(
            "a step gives one value to hold, so it needs a hold of order 0. For order 1, solve "
            "problem.compile() from each state and follow its samples, or use lq.receding_horizon"
        )
