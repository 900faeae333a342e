"""Receding-horizon control: plan, apply the start of the plan, and plan again."""

import math
from collections.abc import Callable, Mapping
from typing import Any, Literal, TypeAlias

import attrs
import numpy as np

from lqdsl.arrays import Floats
from lqdsl.conic import Backend
from lqdsl.control.family import require_first_rates
from lqdsl.control.start import require_problem, start_parameter
from lqdsl.errors import LqdslError, ModelError
from lqdsl.form.dates import Calendar, speaking, when
from lqdsl.form.standard import StandardForm
from lqdsl.formulations import Formulation
from lqdsl.model.data.checks import brief, naming, positive_number, real_array, show, warn
from lqdsl.model.data.times import checked_length
from lqdsl.problem import Problem
from lqdsl.results.solution import Solution
from lqdsl.studies.clock import require_shiftable, timed_part
from lqdsl.studies.closed_loop import ClosedLoop
from lqdsl.studies.legs import Leg, follow
from lqdsl.studies.planning import Planning
from lqdsl.studies.plants import as_plant, model_plant
from lqdsl.studies.running import progress_bar
from lqdsl.studies.upsets import Upsets

Schedule: TypeAlias = Callable[[float, Floats], Mapping[str, Any]]

_MOST_STEPS = 1_000_000
_WHOLE = 1e-9  # a remainder below this share of a step is a rounding error, not one more step


def receding_horizon(
    problem: Problem,
    plant: Any = None,
    *,
    step: Any = None,
    duration: Any,
    start: str = "start",
    initial_state: Any = None,
    parameters: Schedule | None = None,
    clock: Literal["relative", "absolute"] | None = None,
    recover: bool = False,
    terminal_set: bool | None = None,
    offset_free: bool = False,
    controller: Any = None,
    disturbance: Literal["random", "worst"] | Callable[[float], Any] | None = None,
    seed: int | None = 0,
    formulation: Formulation | None = None,
    backend: str | Backend | None = None,
    ivp_options: Mapping[str, Any] | None = None,
    progress: bool = True,
) -> ClosedLoop:
    """Run a closed loop: solve from the current state, apply that plan's u(t) for one step, and repeat.

    With a hold and no ``formulation``, the plans come from a ``Controller``. Rates of inputs are taken against
    the control last applied.

    Args:
        problem: Its initial state must be a parameter: ``Waypoint(0, Parameter("start", x0))``.
        plant: The true dynamics ``plant(t, x, u)``, from x of shape (n,) and u of shape (m,) to dx/dt of
            shape (n,). Or a ``System``, or a model of python-control or ``scipy.signal``,
            with the problem's states and inputs, which may be discrete if the problem's is.
            By default it is the model.
        step: The time between plans, at most the horizon. With a hold it is the time of a sample, by default
            the end of the first period.
        duration: The length of the run. The last step is shorter if ``step`` does not divide it. With a calendar,
            both may be durations, and this may be the date of the end.
        start: The name of the parameter that is the initial state.
        initial_state: Shape (n,); by default that parameter's declared value.
        parameters: A function of (t, x), called before each plan, that gives a dict with values of other
            parameters. Those that it leaves out have their declared values.
        clock: With ``"relative"``, data, windows and waypoints are read as time from now, so they start again
            at each step. With ``"absolute"`` they are read in the run's time; only time 0, ``lq.END`` and
            ``Qf`` move along. By default it is absolute for a problem with a calendar and no forecast, and
            else relative, with a warning if that makes a difference.
        recover: As for ``Controller``.
        terminal_set: Likewise.
        offset_free: Likewise.
        controller: One to use as it is: a ``Controller`` of this problem, or any object with its ``step``. The
            plans of such an object are not known, so ``solutions`` shows only its control, in the first period.
        disturbance: What the plant meets, at the edge of the problem's bounds on disturbances, noise and the
            start. ``"random"`` switches at random. ``"worst"`` pushes towards the nearest limit, and hides that
            in the noise. Both switch within a step. Or a function w(t), with the entries of each ``Disturbance``
            in turn, and no noise.
        seed: Of those draws.
        formulation: By default ``Certified()``.
        backend: As for ``Problem.solve``.
        ivp_options: Keywords of ``scipy.integrate.solve_ivp`` for the plant, such as ``{"method": "Radau"}``
            for a stiff one. By default DOP853 at a relative tolerance of 1e-10.
        progress: Whether to show a progress bar, if standard error is a terminal.

    Raises:
        LqdslError: The error of the step that failed, such as an ``InfeasibleError``, with its time and
            state in the message. Its ``closed_loop`` is the run until then, or ``None`` at the first step.

    Examples:
        >>> start = lq.Waypoint(0, lq.Parameter("start", [1, 0]))
        >>> regulator = lq.Problem(cart, horizon=3, cost=lq.Cost(Q=1, R=1), waypoints=[start])
        >>> loop = lq.receding_horizon(regulator, step=0.5, duration=10)
        >>> bool(abs(loop.x(10)).max() < 0.01)
        True
    """
    with naming("receding_horizon"):
        require_problem(problem)
        form = problem.standard_form()
        require_first_rates(form)
        step = None if step is None else checked_length(step, "step", problem.calendar)
        duration = checked_length(duration, "duration", problem.calendar, dates=True)
        step = _checked_step(problem.horizon, form, step)
        if (
            form.jumps is not None
            and abs(duration / problem.system.dt - round(duration / problem.system.dt)) > _WHOLE
        ):
            raise ModelError(
                f"duration = {duration:g} is no whole number of samples, dt = {problem.system.dt:g}"
            )
        times, state = _step_times(step, duration), _first_state(problem, start, initial_state)
        plant = None if plant is None else as_plant(plant, problem.system)
        if parameters is not None and not callable(parameters):
            raise ModelError(f"parameters must be a function of (t, x), but is {brief(parameters)}")
        if not isinstance(ivp_options, Mapping | None):
            raise ModelError(f"ivp_options must be a dict, but is {brief(ivp_options)}")
        upsets = Upsets(form, disturbance, seed)
        state = upsets.start(state) if initial_state is None else state
        stateful = form.disturbances or form.sensor or terminal_set or controller is not None
        if form.hold is not None and (stateful or form.hold.delay) and step != form.hold.times[1]:
            raise ModelError(f"this loop must plan at every sample, so step must be {form.hold.times[1]:g}")
        moving = _moves(problem, clock, forecasts=parameters is None)
    flags = {"recover": recover, "offset_free": offset_free}
    options = {name: flag for name, flag in flags.items() if flag is not False}
    planning = Planning(
        problem=problem,
        start=start,
        formulation=formulation,
        backend=backend,
        moving=moving,
        options=options if terminal_set is None else options | {"terminal_set": terminal_set},
        controller=controller,
    )
    planning.expect(state)
    simulated = plant is not None or disturbance is not None or form.sensor is not None
    lengths = np.append(np.full(len(times) - 2, step), min(times[-1] - times[-2], step))
    legs: list[Leg] = []
    applied = None
    with progress_bar("closed loop", len(lengths), wanted=progress) as advance:
        for now, length in zip(times.tolist(), lengths.tolist(), strict=False):
            try:
                values = _values(parameters, start, now, state)
                plan = planning.plan(now, state, upsets.measured(state, applied, length), applied, values)
                leg = Leg(plan if problem.calendar is None else _dated(plan, problem.calendar, now), length)
                if simulated and (plant is None or disturbance is not None):
                    known = planning.current.parameters
                    upsets.form = planning.current.standard_form(
                        **{k: v for k, v in values.items() if k in known}
                    )
                if simulated:
                    leg = attrs.evolve(
                        leg, feedback=plan.feedback if form.hold is None and form.disturbances else None
                    )
                    true = plant or model_plant(upsets.form, now)
                    leg = follow(
                        true, leg, now, state, ivp_options or {}, upsets.push(now, length), upsets.parts
                    )
            except LqdslError as error:
                with speaking(problem.calendar):
                    where = f"step {len(legs) + 1} of {len(lengths)}, at {when(now)} from x = {show(state)}"
                zero = (
                    "" if isinstance(error, ModelError) or not now else f" (a plan's t = 0 is t = {now:.6g})"
                )
                error.args = (f"receding_horizon: {where}{zero}: {error}",)
                vars(error)["closed_loop"] = ClosedLoop(times[: len(legs) + 1], legs) if legs else None
                raise
            legs.append(leg)
            state = leg(np.array([length]))[0, : len(state)]
            applied = plan._internals.trajectory(np.array(np.nextafter(length, 0.0)))[len(state) :]
            advance()
    return ClosedLoop(times, legs)


def _dated(plan: Solution, calendar: Calendar, now: float) -> Solution:
    """The plan, whose time 0 is that time of the run."""
    own = attrs.evolve(calendar, start=calendar.date(now))
    return attrs.evolve(plan, internals=attrs.evolve(plan._internals, calendar=own))


def _moves(problem: Problem, clock: object, *, forecasts: bool) -> bool:
    """Whether each step has a problem of its own. A forecast that is renewed at each step is meant to be relative."""
    if (
        clock is None
        and problem.calendar
        and not any(s.forecast for s in problem._template.parameters.values())
    ):
        clock = "absolute"
    if clock is None and (part := timed_part(problem, relative=True, forecasts=forecasts)):
        warn(
            f"receding_horizon: each plan counts time from 0, so {part} will start again at every step. "
            "Pass clock='absolute' to read times as those of the run, or clock='relative' if this is meant"
        )
    if not isinstance(clock, str | None) or clock not in (None, "relative", "absolute"):
        raise ModelError(f"clock must be 'relative' or 'absolute', but is {brief(clock)}")
    if clock != "absolute":
        return False
    require_shiftable(problem)
    return timed_part(problem, relative=False) is not None


def _checked_step(horizon: float, form: StandardForm, given: float | None) -> float:
    """Under a hold, the very time of a sample."""
    if given is None:
        if form.hold is None:
            raise ModelError("give step, the time between plans; only a problem with a hold has a default")
        return float(form.hold.times[1])
    if (step := positive_number(given, "step")) > horizon * (1 + _WHOLE):
        raise ModelError(f"step = {step:g} is longer than the horizon {horizon:g}, where each plan ends")
    if form.hold is None:
        return min(step, horizon)
    times = form.hold.times
    count = 1 + int(np.abs(times[1:] - step).argmin())
    if abs(times[count] - step) > _WHOLE * step:
        raise ModelError(
            f"step = {step:g} is no time of a sample; the nearest is {times[count]:g}. To plan more often than "
            "the hold's period, give the hold its times, with the step as the first"
        )
    if form.rates and not form.hold.order and abs(times[count] - times[count - 1] - times[1]) > _WHOLE * step:
        raise ModelError(
            f"with a rate, step = {step:g} must end with a period as long as the first, {times[1]:g}"
        )
    return float(times[count])


def _step_times(step: float, duration: float) -> Floats:
    duration = positive_number(duration, "duration")
    if duration / step > _MOST_STEPS:
        raise ModelError(f"duration / step = {duration / step:.3g} is above the limit of {_MOST_STEPS} steps")
    count = max(1, math.ceil(duration / step - _WHOLE))
    return np.append(step * np.arange(count), duration)


def _first_state(problem: Problem, start: str, given: Any) -> Floats:
    declared, n = start_parameter(problem, start).value, len(problem.system.x)
    state = real_array(declared if given is None else given, "initial_state")
    if state.size != n:
        raise ModelError(f"initial_state must have shape ({n},), but has shape {state.shape}")
    return state.flatten()


def _values(parameters: Schedule | None, start: str, now: float, state: Floats) -> dict[str, Any]:
    if parameters is None:
        return {}
    try:
        values = parameters(now, state.copy())
    except Exception as error:
        raise ModelError(f"parameters(t, x) raised {error!r}") from error
    if not isinstance(values, Mapping) or not all(isinstance(name, str) for name in values):
        raise ModelError(f"parameters(t, x) must return a dict by parameter name, not {brief(values)}")
    if start in values:
        raise ModelError(f"parameters(t, x) must not set {start!r}, which is the plant's state")
    return dict(values)
