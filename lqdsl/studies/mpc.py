"""Receding-horizon control: plan, apply the start of the plan, and plan again."""

import math
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np

from lqdsl.arrays import Floats
from lqdsl.conic import Backend
from lqdsl.errors import LqdslError, ModelError
from lqdsl.formulations import Formulation
from lqdsl.model.checks import brief, checked_name, naming, positive_number, real_array, show
from lqdsl.problem import Problem
from lqdsl.results.solution import Solution
from lqdsl.studies.closed_loop import ClosedLoop
from lqdsl.studies.legs import Leg, Plant, follow
from lqdsl.studies.running import progress_bar, require_problem

Schedule: TypeAlias = Callable[[float, Floats], Mapping[str, Any]]

_MOST_STEPS = 1_000_000
_WHOLE = 1e-9  # a remainder below this share of a step is a rounding error, not one more step
_SAME_STATE = 1e-6  # of a plan's size, between its start and the state that it was given


def receding_horizon(
    problem: Problem,
    plant: Plant | None = None,
    *,
    step: float,
    duration: float,
    start: str = "start",
    initial_state: Any = None,
    parameters: Schedule | None = None,
    formulation: Formulation | None = None,
    backend: str | Backend | None = None,
    ivp_options: Mapping[str, Any] | None = None,
    progress: bool = True,
) -> ClosedLoop:
    """Run a closed loop: solve from the current state, apply that plan's u(t) for one step, and repeat.

    Each plan's clock starts at 0. Whatever in the problem depends on time, such as a function of t, a window
    or a waypoint, is read as time from now, and so moves along with the horizon. Only ``plant`` and
    ``parameters`` see the time since the start of the run.

    Args:
        problem: Its initial state must be a parameter: ``Waypoint(0, Parameter("start", x0))``.
        plant: The true dynamics ``plant(t, x, u)``, from x of shape (n,) and u of shape (m,) to dx/dt of
            shape (n,). By default each plan is followed exactly.
        step: The time between plans, at most the horizon.
        duration: The length of the run. The last step is shorter if ``step`` does not divide it.
        start: The name of the parameter that is the initial state.
        initial_state: Shape (n,); by default that parameter's declared value.
        parameters: A function of (t, x), called before each plan, that gives a dict with values of other
            parameters. Those that it leaves out have their declared values.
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
        times = _step_times(problem.horizon, step, duration)
        state = _first_state(problem, start, initial_state)
        for what, given, call in (("plant", plant, "(t, x, u)"), ("parameters", parameters, "(t, x)")):
            if given is not None and not callable(given):
                raise ModelError(f"{what} must be a function of {call}, but is {brief(given)}")
        if not isinstance(ivp_options, Mapping | None):
            raise ModelError(f"ivp_options must be a dict, but is {brief(ivp_options)}")
    compiled = problem.compile(formulation, backend=backend)
    lengths = np.minimum(np.diff(times), problem.horizon)
    legs: list[Leg] = []
    with progress_bar("closed loop", len(lengths), wanted=progress) as advance:
        for now, length in zip(times.tolist(), lengths.tolist(), strict=False):
            try:
                plan = compiled.solve(**_values(parameters, start, now, state))
                _require_start(plan, start, state)
                leg = Leg(plan, length)
                if plant is not None:
                    leg = follow(plant, leg, now, state, ivp_options or {})
            except LqdslError as error:
                where = f"step {len(legs) + 1} of {len(lengths)}, at t = {now:.6g} from x = {show(state)}"
                clock = (
                    "" if isinstance(error, ModelError) or not now else f" (a plan's t = 0 is t = {now:.6g})"
                )
                error.args = (f"receding_horizon: {where}{clock}: {error}",)
                vars(error)["closed_loop"] = ClosedLoop(times[: len(legs) + 1], legs) if legs else None
                raise
            legs.append(leg)
            state = leg(np.array([length]))[0, : len(state)]
            advance()
    return ClosedLoop(times, legs)


def _step_times(horizon: float, step: float, duration: float) -> Floats:
    step, duration = positive_number(step, "step"), positive_number(duration, "duration")
    if step > horizon * (1 + _WHOLE):
        raise ModelError(f"step = {step:g} is longer than the horizon {horizon:g}, where each plan ends")
    if duration / step > _MOST_STEPS:
        raise ModelError(f"duration / step = {duration / step:.3g} is above the limit of {_MOST_STEPS} steps")
    count = max(1, math.ceil(duration / step - _WHOLE))
    return np.append(step * np.arange(count), duration)


def _first_state(problem: Problem, start: str, given: Any) -> Floats:
    known, n = problem.parameters, len(problem.system.x)
    if checked_name(start, "start") not in known:
        listed = f"its parameters are {', '.join(map(repr, known))}" if known else "it has none"
        raise ModelError(f"the problem has no parameter {start!r} ({listed}). {_advice(start)}")
    if (size := np.size(known[start].value)) != n:
        raise ModelError(f"Parameter {start!r} has size {size}, but the state has size {n}. {_advice(start)}")
    state = real_array(known[start].value if given is None else given, "initial_state")
    if state.size != n:
        raise ModelError(f"initial_state must have shape ({n},), but has shape {state.shape}")
    return state.flatten()


def _advice(start: str) -> str:
    return f"Declare the initial state as lq.Waypoint(0, lq.Parameter({start!r}, x0))"


def _require_start(plan: Solution, start: str, state: Floats) -> None:
    size = max(np.abs(plan.x(plan.knots)).max(), np.abs(state).max())
    if np.abs(plan.x(0.0) - state).max() > _SAME_STATE * size:
        raise ModelError(
            f"the plan starts at {show(plan.x(0.0))}, so Parameter {start!r} is not its initial state. "
            f"{_advice(start)}"
        )


def _values(parameters: Schedule | None, start: str, now: float, state: Floats) -> dict[str, Any]:
    if parameters is None:
        return {start: state}
    try:
        values = parameters(now, state.copy())
    except Exception as error:
        raise ModelError(f"parameters(t, x) raised {error!r}") from error
    if not isinstance(values, Mapping) or not all(isinstance(name, str) for name in values):
        raise ModelError(f"parameters(t, x) must return a dict by parameter name, not {brief(values)}")
    if start in values:
        raise ModelError(f"parameters(t, x) must not set {start!r}, which is the plant's state")
    return {**values, start: state}
