"""Trajectories as samples, taken where their pieces need them."""

import attrs
import numpy as np

from lqdsl.arrays import Floats
from lqdsl.kernel.trajectory import Trajectory
from lqdsl.model.standard import TIME_RESOLUTION

_MOST_SAMPLES = 40_000  # that follow the pieces; no screen or page resolves more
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
    """

    times: Floats
    values: Floats
    label: str | None = None
    holds: frozenset[str] = frozenset()
    allowances: dict[str, float] = attrs.field(factory=dict)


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


def trace_times(trajectory: Trajectory) -> Floats:
    """Times for a drawing: they resolve each piece, and both sides of each jump."""
    times = sample_times(trajectory, uniform=1001, per_piece=3 * trajectory.curve.degree + 1)
    breaks = trajectory.curve.breaks[1:]
    jumps = breaks if len(breaks) <= _MOST_SAMPLES else breaks[-1:]
    jumps = np.append(jumps, trajectory.instants)
    sides = [np.nextafter(jumps, 0.0), jumps, np.nextafter(trajectory.instants, times[-1])]
    return np.union1d(times, np.concatenate(sides))
