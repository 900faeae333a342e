"""One step of a closed loop: the motion of a plant under the start of a plan."""

import itertools
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np
from scipy import integrate

from lqdsl.arrays import Floats
from lqdsl.errors import ModelError, SolverError
from lqdsl.model.data.checks import real_array, show
from lqdsl.numerics.intervals import add_times
from lqdsl.results.solution import Solution
from lqdsl.studies.plants import DiscretePlant, Plant

_ACCURACY = 1e-10  # of the integration: below the allowance of a guarantee, so that it adds no excess
_LEAST_SIZE = 1e-6  # of the largest state, for the absolute tolerance of one that stays near zero
_MOST_CALLS = 100_000  # between two knots; a plant that needs more is stiff, or chatters
_SAME_TIME = 1e-12  # of a step


@attrs.frozen(eq=False)
class _Samples:
    """The motion of a discrete plant, which reads as that of ``solve_ivp`` does."""

    ts: Floats
    states: Floats

    def __call__(self, times: Floats) -> Floats:
        return self.states[self.ts[1:].searchsorted(times * (1 + _SAME_TIME), "right")].T


@attrs.frozen(eq=False)
class Leg:
    """What happened during one step. Its times are on the plan's clock, from 0 to ``length``.

    Attributes:
        motion: The plant's state; ``None`` if it followed the plan exactly.
        feedback: The K of a plan without a hold that is followed with u = plan - K (x - plan).
    """

    plan: Solution
    length: float
    motion: "integrate.OdeSolution | _Samples | None" = None
    feedback: Floats | None = None

    @property
    def knots(self) -> Floats:
        """The ends of the step, and the plan's knots between them."""
        inner = self.plan.knots[self.plan.knots < self.length]
        return add_times(np.array([0.0, self.length]), inner, _SAME_TIME * self.length)

    @property
    def is_discrete(self) -> bool:
        """Whether the state exists at the knots only."""
        planned = self.motion is None and self.plan._internals.trajectory.final is not None
        return planned or isinstance(self.motion, _Samples)

    def __call__(self, times: Floats) -> Floats:
        """[x; u], of shape (len(times), n + m)."""
        values = self.plan._internals.trajectory(times)
        if self.motion is not None:
            n, states = len(self.plan.states), self.motion(times).T
            if self.feedback is not None:
                values[:, n:] -= (states - values[:, :n]) @ self.feedback.T
            values[:, :n] = states
        return values


def follow(
    plant: Plant | DiscretePlant,
    leg: Leg,
    began: float,
    state: Floats,
    options: Mapping[str, Any],
    push: Callable[[float, Floats], Callable[[float], Floats]] | None = None,
    parts: int = 1,
) -> Leg:
    """The leg with the plant's own motion from this state. The plant's clock reads ``began`` at its start.

    At each of the step's ``parts``, ``push`` takes the time and the state to the disturbance's term for that part.
    """
    knots = leg.knots
    if isinstance(plant, DiscretePlant):
        states = [state]
        for span in itertools.pairwise(knots):
            field = _Field(plant.next_state, leg, began, *span)
            field.added = None if push is None else push(span[0], states[-1])
            states.append(field(span[0], states[-1]))
        return attrs.evolve(leg, motion=_Samples(knots, np.array(states)))
    if push is not None:
        knots = add_times(knots, np.linspace(0.0, leg.length, parts + 1), 1e3 * _SAME_TIME * leg.length)
    fields = [_Field(plant, leg, began, *span) for span in itertools.pairwise(knots)]
    # Each state is judged against its size, or against how far the plant may move it in this step.
    times = np.linspace(0.0, leg.length, 5)
    planned = leg.plan._internals.trajectory(times)[:, : len(state)]
    whole = _Field(plant, leg, began, 0.0, leg.length)
    rates = np.array([whole(time, state) for time in times])
    sizes = np.maximum(np.abs(planned), leg.length * np.abs(rates)).max(axis=0)
    sizes = np.maximum(sizes, _LEAST_SIZE * (sizes.max() or 1.0))
    settings = {"method": "DOP853", "rtol": _ACCURACY, **options, "dense_output": True}
    settings.setdefault("atol", settings["rtol"] * sizes)

    steps, interpolants = [0.0], []
    for field in fields:  # knot to knot, since u may jump at each
        field.added = None if push is None else push(field.span[0], state)
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                result = integrate.solve_ivp(field, field.span, state, **settings)
        except ModelError:
            raise
        except (TypeError, ValueError) as error:
            raise ModelError(f"solve_ivp refused ivp_options = {dict(options)}: {error}") from error
        if result.status != 0:
            raise SolverError(
                f"the plant could not be integrated past t = {began + result.t[-1]:.6g}, where "
                f"x = {show(result.y[:, -1])}: {result.message}"
            )
        state = result.y[:, -1]
        steps += result.sol.ts[1:].tolist()
        interpolants += result.sol.interpolants
    return attrs.evolve(leg, motion=integrate.OdeSolution(steps, interpolants))


class _Field:
    """The plant's checked dx/dt over a span of the plan's clock. At its ends, the limits from inside hold."""

    def __init__(self, plant: Plant, leg: Leg, began: float, start: float, end: float) -> None:
        self._plant, self._trajectory, self._began = plant, leg.plan._internals.trajectory, began
        self._feedback = leg.feedback
        self.added: Callable[[float], Floats] | None = None
        self.span, self._calls = (start, end), 0
        self._first, self._last = np.nextafter(start, end), np.nextafter(end, start)
        self._latest = float(np.nextafter(began + end, began))

    def __call__(self, time: float, state: Floats) -> Floats:
        now = min(self._began + float(time), self._latest)
        self._calls += 1
        if self._calls > _MOST_CALLS:
            raise SolverError(
                f"the integration of the plant stalls at t = {now:.6g}. If it is stiff, pass "
                "ivp_options={'method': 'Radau'}; if it switches back and forth, smooth the switch"
            )
        inside = min(max(time, self._first), self._last)
        planned = self._trajectory(np.array(inside))
        control = planned[len(state) :]
        if self._feedback is not None:
            control = control - self._feedback @ (state - planned[: len(state)])
        try:
            given = self._plant(now, state.copy(), control)
        except Exception as error:
            raise ModelError(f"plant(t, x, u) raised {error!r} at t = {now:.6g}") from error
        try:
            rate = real_array(given, "dx/dt")
        except ModelError as error:
            raise ModelError(f"plant(t, x, u) at t = {now:.6g}, x = {show(state)}: {error}") from None
        if rate.size != len(state):
            raise ModelError(f"plant(t, x, u) must return dx/dt of shape {state.shape}, not {rate.shape}")
        return rate.flatten() if self.added is None else rate.ravel() + self.added(inside)
