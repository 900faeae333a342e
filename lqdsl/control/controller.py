"""The controller that users call once in each period."""

import functools
import logging
import math
from time import perf_counter
from typing import Any, TypeAlias

import numpy as np
from scipy.linalg.blas import dasum

from lqdsl.arrays import ROUNDING, Floats, frozen
from lqdsl.conic import Backend, get_backend
from lqdsl.control.family import Family, UnsuitedError, remembers, require_first_rates
from lqdsl.control.planner import Planner
from lqdsl.control.plans import solution_of
from lqdsl.control.start import require_problem, state_places
from lqdsl.errors import InfeasibleError, LqdslError, ModelError, SolverError
from lqdsl.formulations import Certified
from lqdsl.model.data.checks import brief, naming, real_array, show
from lqdsl.model.expressions.expression import parameter_value, slot_columns
from lqdsl.problem import Problem
from lqdsl.results.solution import Solution

log = logging.getLogger("lqdsl")

_SLIGHT = 1e-7  # of a limit's range: a state this little outside is a matter of rounding, and gets a control
_HOPELESS = 1e-2  # of the same: if the nearest plan is further out at a knot, no finer solve is tried
_LARGEST = 1e100  # of a state or a parameter, so that no square overflows
_ROUNDS = 12  # of the full solve that a step falls back on

# The planner, its y and the seconds that it took: a plan that has not been made a ``Solution`` yet.
_Pending: TypeAlias = tuple[Planner, Floats, float]


class Controller:
    """Model predictive control with held inputs, whose plans keep their limits at every instant.

    It sets up once. A step then updates vectors, solves from the last active set, and checks the plan.
    One object serves one thread at a time.

    Args:
        problem: It has a hold, and a ``Parameter`` for its initial state.
        start: The name of that parameter.
        recover: If the state limits cannot be kept, follow the plan that violates them least, and keep the
            inputs' limits, instead of raising.
        backend: As for ``Problem.solve``. By default DAQP if the program is small and has no cone or slack.

    Examples:
        >>> start, limits = lq.Waypoint(0, lq.Parameter("start", [0, 0])), [abs(speed) <= 1, abs(force) <= 2]
        >>> cost = lq.Cost.integral(position**2 + 0.1 * force**2)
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
            if problem.hold is None:
                raise ModelError("the problem has no hold; declare its period, as in Problem(..., hold=0.1)")
            if not isinstance(recover, bool | np.bool_):
                raise ModelError(f"recover must be True or False, but is {brief(recover)}")
            form = problem.standard_form()
            first = Family(problem, continuing=False)
            require_first_rates(form)
            self._places = state_places(problem, first, start)
        self._problem, self._start, self._recover = problem, start, bool(recover)
        self._slots = {slot.name: slot for slot in problem._template.slots}
        self._shape, self._inputs = (len(problem.system.x),), len(first.inputs)
        self._smooth = bool(form.smooth_costs)  # the prepared program has no such term
        self._soft = any(path.penalty is not None for path in form.paths)
        self._backend = chosen = None if backend is None else get_backend(backend)
        # The full solve builds large sparse programs, which a dense solver is not for.
        general = None if chosen is None or chosen.capabilities.dense else chosen
        self._compiled = problem.compile(Certified(max_rounds=_ROUNDS), backend=general)
        # For a step with no control before it, and for those with one.
        self._first = self._later = (first, self._prepared(first, chosen))
        if remembers(form):
            later = Family(problem, continuing=True)
            self._later = (later, self._prepared(later, chosen))
        self._last: Solution | _Pending | None = None
        self._applied: list[float] | None = None
        self._guaranteed = False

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

    @property
    def applied(self) -> Floats | None:
        """The control last applied, shape (m,): what the last step returned, or ``None`` before the first.

        Rates are taken against it, and a hold of order 1 goes on from it. Set it if the actuator starts from a
        known value or was overridden, or to ``None`` to leave the next step free.
        """
        return None if self._applied is None else frozen(np.array(self._applied))

    @applied.setter
    def applied(self, u: Any) -> None:
        given = None if u is None else real_array(u, "Controller.applied")
        if given is not None and (given.size != self._inputs or np.abs(given).max() >= _LARGEST):
            raise ModelError(f"Controller.applied must have shape ({self._inputs},), but is {show(given)}")
        self._applied = None if given is None else given.ravel().tolist()

    def step(self, x: Any, /, **parameter_values: Any) -> Floats:
        """The control to hold for the next period, shape (m,). For order 1, the value to ramp to by its end.

        Args:
            x: The state, shape (n,).
            parameter_values: For this step only. The others have the values that they were declared with.

        Raises:
            ModelError: If the state or a value is not finite, or has the wrong shape.
            InfeasibleError: If it is proven that no held control keeps the limits from this state.
            SolverError: If no safe plan was found. After any error, the next step works as usual.
        """
        began, self._guaranteed, self._last = perf_counter(), False, None
        family, planner = self._first if self._applied is None else self._later
        theta = self._vector(family, x, parameter_values)
        y, passed = (None, False) if planner is None or self._smooth else planner.cheapest(theta)
        if not passed or self._soft:  # no plan keeps hard bounds that cross
            with naming("Controller.step"):
                family.refuse_crossed_bounds(theta)
        found: Any = y if passed else self._without_check(family, planner, theta, y, began)
        if passed or not isinstance(found, Solution):
            assert planner is not None
            u: Floats = found.take(planner.control)
            self._last = (planner, found, perf_counter() - began)
        else:
            assert found.samples is not None
            self._last, passed, u = found, found.guaranteed, found.samples[1][family.hold.order].copy()
        self._guaranteed, self._applied = passed, u.tolist()
        return u

    def _without_check(
        self, family: Family, planner: Planner | None, theta: Floats, y: Floats | None, began: float
    ) -> Solution | Floats:
        try:
            with np.errstate(all="ignore"):
                return self._with_care(family, planner, theta, y, began)
        except LqdslError as error:
            error.args = (f"Controller.step from x = {show(theta[self._places])}: {error}",)
            raise

    def _vector(self, family: Family, x: Any, values: dict[str, Any]) -> Floats:
        """θ, from checked values."""
        theta = family.declared.copy()
        if family is not self._first[0]:
            theta[-self._inputs :] = self._applied
        # Arrays of floats, as a loop has them, need no more than a look at their sum.
        plain = type(x) is np.ndarray and x.shape == self._shape and x.dtype == theta.dtype
        if plain:
            theta[self._places] = x
            for name, value in values.items():
                slot = self._slots.get(name) if name != self._start else None
                given = isinstance(value, float) or (type(value) is np.ndarray and value.dtype == theta.dtype)
                if not (given and slot and np.shape(value) == slot.value.shape and slot.labels == slot.order):
                    break
                theta[family.places[name]] = np.ravel(value)
            else:
                if dasum(theta) < _LARGEST:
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
                theta[family.places[name]] = slot_columns(self._slots[name], value)
            if (size := np.abs(theta).max()) >= _LARGEST:
                raise ModelError(f"the state or a parameter is {size:g}, above the limit of {_LARGEST:g}")
        return theta

    def _with_care(
        self, family: Family, planner: Planner | None, theta: Floats, y: Floats | None, began: float
    ) -> Solution | Floats:
        """For a step whose check has not passed: a plan that is verified in full, or a y that is not guaranteed."""
        if planner is None:
            return self._solved(family, theta, thorough=True)

        @functools.cache
        def nearest() -> tuple[Floats | None, float, float]:
            found = planner.least_violation(theta, y)
            return found, *((math.inf, math.inf) if found is None else planner.miss(found))

        # The conditions ask for more than the limits do, so a plan or a finer solve may be safe all the same.
        outside = planner.starts_outside(theta)
        if y is not None and (not outside or planner.miss(y)[0] <= ROUNDING):
            plan = solution_of(planner, y, perf_counter() - began)
            if plan.guaranteed:
                return plan
        if outside or self._recover:
            found, miss, at_knots = nearest()
            hopeless = outside or at_knots > _HOPELESS
            if found is not None and hopeless and (self._recover or miss <= _SLIGHT):
                return found
        log.info(
            "the prepared program gave no safe plan; trying: a full solve", extra={"attempt": "a full solve"}
        )
        try:
            return self._solved(family, theta)
        except (InfeasibleError, SolverError) as error:
            found, miss, _ = nearest()
            if found is not None and (self._recover or miss <= _SLIGHT):
                return found
            if outside or isinstance(error, SolverError):
                raise
        return self._solved(family, theta, thorough=True)  # the step is lost, so there is time to say why

    def _solved(self, family: Family, theta: Floats, *, thorough: bool = False) -> Solution:
        try:
            return self._compiled._solve_form(family.form(theta), thorough=thorough)
        except SolverError as error:
            if not isinstance(error.solution, Solution):
                raise
            return error.solution  # safe, though short of the tolerance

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
                self._last = solution_of(*self._last)
        return self._last

    def __reduce__(self) -> tuple[Any, ...]:
        """A solver's workspace cannot be copied, so a copy sets up anew. It keeps the control last applied."""
        build = functools.partial(Controller, start=self._start, recover=self._recover, backend=self._backend)
        return build, (self._problem,), {"_applied": self._applied}

    def __repr__(self) -> str:
        planner, how = self._later[1], "a full solve at each step"
        if planner is not None and not self._smooth:
            how = f"{planner.program.conic!r} by {planner.program.backend.name}"
        return f"Controller({self._problem.hold!r}, {how}{', recover=True' if self._recover else ''})"
