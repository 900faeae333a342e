"""Trajectories as samples, taken where their pieces need them."""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from lqdsl.arrays import Floats
from lqdsl.errors import ModelError
from lqdsl.form.dates import Calendar
from lqdsl.form.standard import TIME_RESOLUTION, Region
from lqdsl.form.trajectory import Trajectory
from lqdsl.model.data.checks import naming, warn
from lqdsl.model.data.horizon import instant
from lqdsl.model.data.times import checked_length, checked_times

_MOST_SAMPLES = 40_000  # that follow the pieces; no screen or page resolves more
_MOST_ROWS = 10_000_000  # that a step may ask of an export
_WHOLE = 1e-9  # a remainder below this share of a step is a rounding error
_SETTLING = 5.0  # time constants of a regulator's slowest mode, after which under 1% of it is left


@attrs.frozen(eq=False)
class Trace:
    """A trajectory as samples.

    Attributes:
        times: Shape (k,), never decreasing. A time given twice draws a jump.
        values: The states and then the inputs, shape (k, n + m).
        label: For the legend.
        holds: The constraints known to hold, on which no violation is looked for.
        allowances: By constraint, the excess that is not yet a violation.
        calendar: By which to draw against dates.
        samples: Those of held inputs, as ``Solution.samples`` gives them.
        spread: Under a disturbance, how far some rows (k, n + m) can be from the plan at some times; (times, k).
        regions: The keep-outs, each with the time at which it is nearest.
    """

    times: Floats
    values: Floats
    label: str | None = None
    holds: frozenset[str] = frozenset()
    allowances: dict[str, float] = attrs.field(factory=dict)
    samples: tuple[Floats, Floats] | None = None
    spread: Callable[[Floats, Floats], Floats] | None = None
    regions: tuple[tuple[Region, float], ...] = ()
    calendar: Calendar | None = None


def last_time(trajectory: Trajectory) -> float:
    """The horizon or, if that is infinite, the time by which the regulator has settled."""
    if trajectory.tail is None:
        return trajectory.end
    decay = -float(np.linalg.eigvals(trajectory.tail.closed_loop).real.max())
    settling = _SETTLING / decay if decay > 0 else trajectory.end
    return trajectory.end + settling


def sample_times(trajectory: Trajectory, *, uniform: int, per_piece: int) -> Floats:
    """Increasing times up to ``last_time``: a uniform grid, and up to ``per_piece`` more on every piece."""
    breaks, last = trajectory.curve.breaks, last_time(trajectory)
    pieces = len(breaks) - 1
    count = max(1, min(per_piece, _MOST_SAMPLES // pieces))
    own = (breaks[:-1, None] + np.diff(breaks)[:, None] * np.arange(count) / count).ravel()
    own = np.append(own[:: -(-len(own) // _MOST_SAMPLES)], trajectory.end)
    grid = np.linspace(0.0, last, uniform)
    if trajectory.tail is not None:  # its fast modes die out first
        grid = np.append(
            grid, trajectory.end + (last - trajectory.end) * np.geomspace(1e-4, 0.1, uniform // 10)
        )
    times = np.union1d(own, grid)
    return np.asarray(
        times[np.append(np.diff(times) > TIME_RESOLUTION * trajectory.end, True) | (times == 0)]
    )


def export_times(
    what: str,
    t: Any,
    step: Any,
    *,
    horizon: float,
    last: float,
    default: Callable[[], Floats],
    calendar: Calendar | None = None,
) -> Floats:
    """The times of an export, (k,): those given, or every ``step`` and then ``last``, or else the default."""
    if step is not None:
        with naming(what):
            if t is not None:
                raise ModelError("give the times t or a step, not both")
            length = checked_length(step, "step", calendar)
            if last / length > _MOST_ROWS:
                raise ModelError(
                    f"step = {length:g} gives {last / length:.3g} rows, above the limit of {_MOST_ROWS}"
                )
        return np.append(length * np.arange(max(1, int(np.ceil(last / length - _WHOLE)))), last)
    if t is None:
        return default()
    times = checked_times(t, horizon, what, calendar)
    if times.ndim == 0 and not getattr(instant(t, what), "is_date", False) and 0 < times < last:
        warn(
            f"{what}: t={times:g} is one time, and gives one row; for a row every {times:g}, write step={times:g}"
        )
    if sum(length > 1 for length in times.shape) > 1:
        raise ModelError(f"{what}: t must be a time or a list of times, but has shape {times.shape}")
    return times.ravel()


def trace_times(trajectory: Trajectory) -> Floats:
    """Times for a drawing: they resolve each piece, and both sides of each jump."""
    times = sample_times(trajectory, uniform=1001, per_piece=3 * trajectory.curve.degree + 1)
    breaks = trajectory.curve.breaks[1:]
    jumps = breaks if len(breaks) <= _MOST_SAMPLES else breaks[-1:]
    jumps = np.append(jumps, trajectory.instants)
    sides = [np.nextafter(jumps, 0.0), jumps, np.nextafter(trajectory.instants, times[-1])]
    return np.union1d(times, np.concatenate(sides))
