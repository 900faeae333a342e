"""The controller that users call once in each period."""

import copy
import functools
from collections.abc import Sequence
from time import perf_counter
from typing import Any

import numpy as np

from lqdsl.arrays import Floats, frozen
from lqdsl.conic import Backend, get_backend
from lqdsl.control.avoiding import AvoidingStepper
from lqdsl.control.block import Block
from lqdsl.control.build import build
from lqdsl.control.export.files import CExport, export
from lqdsl.control.factors import StepFactors
from lqdsl.control.family import certain, parametric, places_of, remembers, require_first_rates
from lqdsl.control.history import History
from lqdsl.control.start import require_problem, state_places
from lqdsl.control.steps import StepOptions, Stepper
from lqdsl.control.values import LARGEST, StepValues
from lqdsl.errors import LqdslError, ModelError, fall_back
from lqdsl.form.record import ControllerRecord, UnsuitedError
from lqdsl.form.standard import StandardForm
from lqdsl.formulations import Certified
from lqdsl.model.data.checks import brief, naming, real_array, show
from lqdsl.model.expressions.expression import parameter_value
from lqdsl.model.lowering.binding import Template
from lqdsl.problem import CompiledProblem, Problem
from lqdsl.results.files import FilePath
from lqdsl.results.solution import Solution

_ROUNDS = 12  # of the full solve that a step falls back on


class Controller:
    """Model predictive control with held inputs, whose plans keep their limits at every instant.

    It sets up once. A step then updates vectors, solves from the last active set, and checks the plan. With a
    ``Disturbance`` or a ``Sensor`` in the problem it is tube MPC: the limits hold on any plant within those bounds.
    One object serves one thread at a time.

    Args:
        problem: It has a hold, and a ``Parameter`` for its initial state.
        start: The name of that parameter.
        recover: If the state limits cannot be kept, follow the plan that violates them least, and keep the
            inputs' limits, instead of raising. Every step then returns a control, and none turns into a full solve.
        backend: As for ``Problem.solve``. By default DAQP if the program is small and has no cone or slack.
        terminal_set: Whether plans end where they can go on for ever. By default they do if the problem has a
            disturbance or a sensor.
        offset_free: Whether to estimate a constant disturbance, so that it leaves no steady error.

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
        terminal_set: bool | None = None,
        offset_free: bool = False,
    ) -> None:
        with naming("Controller"):
            require_problem(problem)
            if problem.hold is None:
                raise ModelError("the problem has no hold; declare its period, as in Problem(..., hold=0.1)")
            form, template = problem.standard_form(), problem._template
            uncertain = bool(form.disturbances) or form.sensor is not None
            flags = {"recover": recover, "offset_free": offset_free}
            flags["terminal_set"] = uncertain if terminal_set is None else terminal_set
            for name, flag in flags.items():
                if not isinstance(flag, bool | np.bool_):
                    raise ModelError(f"{name} must be True or False, but is {brief(flag)}")
            if offset_free and not form.disturbances:
                raise ModelError("offset_free=True needs a Disturbance, which says where the offset acts")
            if problem._horizons is not None:
                raise ModelError(f"it needs a fixed horizon, but the problem has {problem.horizon!r}")
            require_first_rates(form)
            places = places_of(template, state_places(problem, start), nudged=bool(offset_free))
            self._problem, self._start, self._flags = problem, start, {k: bool(v) for k, v in flags.items()}
            self._options = StepOptions(
                places=places,
                backend=None if backend is None else get_backend(backend),
                recover=bool(recover),
                robust=uncertain or bool(terminal_set),
                solve=self._solve,
            )
            self._set_up(template)
        self._values, self._inputs = StepValues(template, places, start), len(problem.system.u)
        self._factors = StepFactors(template, self._options)
        self._hold = problem.hold._on(form.horizon)
        in_order = (np.diff(places.start) == 1).all()
        self._state = slice(places.start[0], places.start[-1] + 1) if in_order else places.start
        self._history = History(self._record, places, self._inputs, places.declared[places.start])
        self._last: Solution | tuple[Stepper, Floats, float] | None = None

    def _set_up(self, template: Template) -> None:
        """The record and the solvers, for a step with no control before it and for those with one."""
        options, form = self._options, template.form
        record: ControllerRecord | None = None
        try:
            record = build(
                parametric(template),
                options.places,
                terminal_set=self._flags["terminal_set"],
                prices=template.prices,
            )
        except UnsuitedError as reason:
            needs = {"a delay": form.hold and form.hold.delay, "recover=True": options.recover}
            needs = {"a tube or a terminal set": options.robust, **needs}
            if need := next((name for name, wanted in needs.items() if wanted), None):
                raise ModelError(f"{need} cannot serve this problem: {reason}") from None
            fall_back("a full solve at each step", reason)
        kind = AvoidingStepper if form.regions else Stepper
        first = later = kind(template, record, options, continuing=True)
        if remembers(form) and (record is None or record.first_policy is not record.policy):
            first = kind(template, record, options, continuing=False)
        self._template, self._record, self._first, self._later = template, record, first, later

    @functools.cached_property
    def _compiled(self) -> CompiledProblem:
        backend = (
            self._options.backend
        )  # the full solve builds large sparse programs, which a dense solver is not for
        general = None if backend is None or backend.capabilities.dense else backend
        return certain(self._problem).compile(Certified(max_rounds=_ROUNDS), backend=general)

    def _solve(self, form: StandardForm, thorough: bool) -> Solution:
        return self._compiled._solve_form(form, thorough=thorough)

    def reset(self, x: Any = None) -> None:
        """Start again, as a new controller would: no control is remembered, and ``consistent`` is true.

        Args:
            x: For an observer, the state that the next step starts from, within the sensor's ``start_error``. By
                default the declared start.
        """
        places, record = self._options.places, self._record
        start = places.declared[places.start]
        if x is not None:
            with naming("Controller.reset"), naming("the state x"):
                start = np.ravel(parameter_value(self._template.parameters[self._start], x))
        self._history.become(History(record, places, self._inputs, start))
        self._last = None

    @property
    def guaranteed(self) -> bool:
        """Whether the last step's plan passed its check. It is false before any step, and after a failed one.

        With a sensor it is also false once ``consistent`` is, since the state is then no longer known.
        """
        return self._history.guaranteed

    @property
    def recursively_feasible(self) -> bool:
        """Whether the next step is sure to have a plan, while the plant keeps the declared bounds.

        That takes a terminal set, and hard limits that are the same in every period and have no parameter. A
        keep-out voids it. Before the first step it says whether the problem is of that kind. After one, its plan
        must be guaranteed too.
        """
        kind = self._record is not None and self._record.recursively_feasible and self.consistent
        kind = kind and not self._template.form.regions
        past = self._history
        return kind and (past.theta is None or (past.guaranteed and past.applied == past.returned))

    @property
    def consistent(self) -> bool:
        """False once a measurement has contradicted the declared bounds, until ``reset``."""
        return (estimator := self._history.estimator) is None or estimator.consistent

    @property
    def estimate(self) -> Floats | None:
        """The state that the last plan started from, shape (n,); ``None`` before the first step."""
        return None if (theta := self._history.theta) is None else frozen(theta[self._state].copy())

    @property
    def estimate_error(self) -> Floats | None:
        """A bound on each entry's error in ``estimate``. It is infinite where nothing is known."""
        if (estimate := self.estimate) is None:
            return None
        return frozen(
            0 * abs(estimate) if (estimator := self._history.estimator) is None else estimator.error()
        )

    @property
    def applied(self) -> Floats | None:
        """The control last applied, shape (m,): what the last step returned, or ``None`` before the first.

        Rates are taken against it, a hold of order 1 goes on from it, and an observer counts on it. Set it if the
        actuator starts from a known value or was overridden, or to ``None`` to leave the next step's rate free.
        """
        return None if (applied := self._history.applied) is None else frozen(np.array(applied))

    @applied.setter
    def applied(self, u: Any) -> None:
        given = None if u is None else real_array(u, "Controller.applied")
        if given is not None and (given.size != self._inputs or np.abs(given).max() >= LARGEST):
            raise ModelError(f"Controller.applied must have shape ({self._inputs},), but is {show(given)}")
        past = self._history
        past.applied = None if given is None else given.ravel().tolist()
        if past.applied is not None:
            past.sent = past.applied
            if len(past.memory):  # before any step, the actuator has stood at that value for a while
                count = len(past.memory) if past.theta is None else self._inputs
                past.memory[:count] = past.applied * (count // self._inputs)

    def step(self, x: Any, /, **parameter_values: Any) -> Floats:
        """The control to hold for the next period, shape (m,). For order 1, the value to ramp to by its end.

        Args:
            x: The state, shape (n,). With a ``Sensor``, its measurement.
            parameter_values: For this step only. The others have the values that they were declared with.

        Raises:
            ModelError: If the state or a value is not finite, or has the wrong shape.
            InfeasibleError: If it is proven that no held control keeps the limits from this state or, with a tube
                or a terminal set, that no plan meets those.
            SolverError: If no safe plan was found. After any error, the next step works as usual.
        """
        began, past, places = perf_counter(), self._history, self._options.places
        estimator, offsets, memory = past.estimator, past.offsets, past.memory
        try:
            y, theta = self._values.measurement(x), self._values.vector(parameter_values)
            ready = self._multiply(y, theta, parameter_values) if self._factors.names else None
        except ModelError:
            if estimator is None:  # an observer's loop goes on from where it was
                past.guaranteed, self._last = False, None
            raise
        past.guaranteed, self._last = False, None
        if len(memory):
            theta[places.memory] = memory
        x = y
        if estimator is not None:
            x, theta[places.fade] = estimator.estimate(y, memory, past.sent), estimator.fade
            if offsets is not None:
                theta[places.nudge] = offsets.nudge(y, x, memory, past.sent)
        theta[self._state], stepper = x, self._first if past.applied is None else self._later
        try:
            found, passed = stepper(theta, past.fallback) if ready is None else (ready, True)
        except LqdslError as error:
            if not isinstance(error, ModelError):
                error.args = (f"Controller.step from x = {show(x)}: {error}",)
            raise
        if isinstance(found, Solution):
            assert found.samples is not None
            self._last, past.fallback, hold = found, None, self._hold
            u: Floats = found.samples[1][hold.order].copy()
            if hold.delay:  # well inside the period for which it acts
                u = found.u(hold.delay + min(hold.times[1], hold.times[-1] - hold.delay) / 2)
        else:
            assert stepper.planner is not None
            u, past.fallback = found[stepper.planner.control].copy(), found
            self._last = (stepper, found, perf_counter() - began)
            if stepper is not self._later:  # the plan has chosen the control before it
                memory = found[stepper.planner.record.stages.remembered]
        if estimator is not None:
            estimator.advance(x, memory)
            passed = passed and estimator.trusted
            if offsets is not None:
                offsets.advance()
        if len(memory):
            past.memory = np.concatenate((u, memory[: -len(u)]))
        past.guaranteed, past.theta = passed, theta
        past.applied = past.sent = past.returned = u.tolist()
        return u

    def _multiply(self, x: Floats, theta: Floats, values: dict[str, Any]) -> Solution | None:
        """For other values of the parameters that multiply, either a plan or a new record."""
        with naming("Controller.step"):
            if (template := self._factors.template(self._template, values)) is self._template:
                return None
            theta[self._state] = x
            if (plan := self._factors.plan(theta)) is None:
                self._set_up(template)
            return plan

    def plan(self) -> Solution:
        """The last step's plan on the model, verified in full. Its time 0 is that step.

        Raises:
            ModelError: If there has been no step, or the last one failed.
        """
        if self._last is None:
            raise ModelError(
                "Controller.plan: there is no plan before the first step, or after one that failed"
            )
        if isinstance(self._last, tuple):
            stepper, y, seconds = self._last
            with np.errstate(all="ignore"):
                self._last = stepper.solution(y, seconds)
        return self._last

    def export_c(self, folder: FilePath, name: str = "mpc", dtype: Any = "float32") -> CExport:
        """Write this controller as two files of C99, which need no heap and check each plan in their own precision.

        Args:
            folder: It is made if need be, and gets ``name.h`` and ``name.c``.
            name: It starts each identifier, so that several controllers link together.
            dtype: "float32" or "float64".

        Returns:
            The paths, the memory and the operations that a step needs, and ``load()``, which runs the C from Python.

        Raises:
            ModelError: If the C does not cover the problem, or not in this precision. Nothing is written then.
            StorageError: If the files cannot be written.

        Examples:
            >>> start, limits = lq.Waypoint(0, lq.Parameter("start", [0, 0])), [abs(speed) <= 1, abs(force) <= 2]
            >>> cost = lq.Cost.integral(position**2 + 0.1 * force**2)
            >>> held = lq.Problem(cart, horizon=2, cost=cost, waypoints=[start], constraints=limits, hold=0.1)
            >>> lq.Controller(held).export_c("firmware").header.name
            'mpc.h'
        """
        with naming("Controller.export_c"):
            parts = (self._template, self._record, self._start)
            return export(*parts, recover=self._options.recover, folder=folder, name=name, dtype=dtype)

    def to_iosystem(self, parameters: Sequence[str] = (), *, name: str | None = None) -> Any:
        """The controller as a discrete ``NonlinearIOSystem`` of python-control, with the hold's period.

        Its inputs are the measurement and then these parameters, and its outputs the control, all under their own
        names. Its state is what the controller has learnt; zeros, the default, stand for the controller as it is
        now. After each sample of a simulation, this controller's properties are those of that step.
        """
        names, known = (
            [parameters] if isinstance(parameters, str) else list(parameters),
            self._template.parameters,
        )
        if unknown := [each for each in names if each not in known or each == self._start]:
            raise ModelError(f"Controller.to_iosystem: {unknown[0]!r} is no parameter besides the state")
        form, shapes = self._template.form, {each: known[each].value.shape for each in names}
        measured = form.states[: len(self._problem.system.x)] if form.sensor is None else form.sensor.labels
        block = Block(self.step, self._history, len(measured), shapes)
        return block.system(measured, form.inputs[: self._inputs], float(self._hold.times[1]), name)

    def _plan_under(self, x: Floats, u: Floats, values: dict[str, Any]) -> Solution:
        """Take a step with another controller's control. The plan goes on from it without regard to the limits."""
        past, theta, planner = self._history, self._values.vector(values), self._later.planner
        if planner is None:
            raise ModelError("another controller can only be tried on a problem that fits one program")
        theta[self._state], theta[self._options.places.memory] = x, past.memory
        y, pushes = planner.feedback.plan(theta, None), planner.pushes()
        y[: len(pushes)] += pushes @ (u - y[planner.control])
        past.memory = np.concatenate((u, past.memory))[: len(past.memory)]
        with np.errstate(all="ignore"):
            return self._later.solution(y, 0.0)

    def __reduce__(self) -> tuple[Any, ...]:
        """A solver's workspace cannot be copied, so a copy sets up anew. It keeps what the steps have learnt."""
        options: dict[str, Any] = {"start": self._start, "backend": self._options.backend, **self._flags}
        again = functools.partial(Controller, **options)
        return again, (self._problem,), {"_history": copy.deepcopy(self._history)}

    def __repr__(self) -> str:
        planner, how = self._later.planner, "a full solve at each step"
        if planner is not None and not self._later.in_full:
            how = f"{planner.program.conic!r} by {planner.program.backend.name}"
        flags = "".join(f", {name}=True" for name, flag in self._flags.items() if flag)
        return f"Controller({self._problem.hold!r}, {how}{flags})"
