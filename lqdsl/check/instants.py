"""Hard limits at the instants where a window ends or a bound jumps."""

import attrs
import numpy as np

from lqdsl.arrays import ROUNDING, Floats, Indices, Mask
from lqdsl.form.constraints import ConstraintRows
from lqdsl.form.standard import TIME_RESOLUTION, StandardForm
from lqdsl.form.trajectory import Trajectory
from lqdsl.numerics.intervals import nearest

# Of a row's change over an interval: a smaller step is the error of its fit, or of a rounded time.
_SEAM = 1e-11


@attrs.frozen(eq=False)
class Instants:
    """The user's own rows at such times, with an entry for each limit that applies at each.

    Attributes:
        times: Of each entry.
        paths: Its path constraint.
        limits: Its limit.
        rows: On [x; u; 1], in the order of ``ConstraintRows.expand(limits)``.
        continued: Whether the entry is what the limit tends to from the left, and from the right; (entries, 2).
        held: Whether a hold leaves the inputs no jump at its time, and so no value of their own.
    """

    times: Floats
    paths: Indices
    limits: Indices
    rows: Floats
    continued: Mask
    held: Mask

    def excess(self, constraints: ConstraintRows, values: Floats) -> Floats:
        """Each entry's excess, given [x; u] at its time; ``values`` has shape (entries, n + m)."""
        sources, entry = constraints.expand(self.limits)
        g = np.einsum("rv,rv->r", self.rows[:, :-1], values[entry]) + self.rows[:, -1]
        head = constraints.heads[self.limits[entry]] == sources
        return np.asarray(g[head] + np.sqrt(np.bincount(entry, g * g * ~head)))

    def worst_values(self, constraints: ConstraintRows, trajectory: Trajectory) -> Floats:
        """[x; u] at each entry's time. Where the hold fixes u, a value of its own counts only if it is worse."""
        values = trajectory(self.times)
        if not (self.held.any() and len(trajectory.instants)):
            return values
        held = trajectory.curve(self.times)
        worse = self.held & (self.excess(constraints, held) > self.excess(constraints, values))
        return np.where(worse[:, None], held, values)


def find_instants(form: StandardForm, constraints: ConstraintRows) -> Instants | None:
    """The instants that the limits over the intervals between the breaks may not settle, if there are any."""
    breaks, found = constraints.breaks, []
    if len(breaks) == 2 and all(
        path.rows.is_constant and _is_steady(path.exact(breaks)) for path in form.paths
    ):
        return None
    # A jump lies between two adjacent floats, and the user may ask for either.
    times = np.concatenate([[], *(np.append(path.window, path.rows.breaks) for path in form.paths)])
    times = np.concatenate([times, np.nextafter(times, -np.inf), np.nextafter(times, np.inf)])
    times = np.unique(times[(times <= form.horizon) & ((times == 0) | (times > 1e-300))])
    ends = constraints.ends(breaks)
    for index, path in enumerate(form.paths):
        if path.penalty is not None:
            continue
        first, count = constraints.first_limits[index], 1 if path.cone else path.rows.shape[0]
        own = times[np.searchsorted(times, path.window[0]) : np.searchsorted(times, path.window[1], "right")]
        rows, block = path.exact(own), slice(constraints.heads[first], None)
        sides = nearest(breaks, own)[:, None] - np.array([1, 0])  # the intervals to the left and the right
        exists = (sides >= 0) & (sides < len(ends))
        sides = sides.clip(0, len(ends) - 1)
        near, far = (ends[:, :, block][:, :, : rows.shape[1]][sides, end] for end in ([1, 0], [0, 1]))
        change, size = np.abs(far - near), np.abs(near)
        # A series that falls from a huge value has lost the last digits of its small end, unless that is zero.
        change = np.where(size > ROUNDING / 16 * change, np.minimum(change, 1e2 * size), change)
        same = np.abs(rows[:, None] - near) <= ROUNDING * size + _SEAM * change
        same = same.all(axis=3) & (exists & (constraints.owners[sides, first] == index))[..., None]
        same = same.all(axis=2, keepdims=True) if path.cone else same
        found.append(
            (
                np.repeat(own, count),
                np.full(len(own) * count, index),
                np.tile(first + np.arange(count), len(own)),
                rows.reshape(-1, rows.shape[2]),
                same.mT.reshape(-1, 2),
                np.repeat(_is_held(form, own), count),
            )
        )
    return Instants(*map(np.concatenate, zip(*found, strict=True))) if found else None


def _is_held(form: StandardForm, times: Floats) -> Mask:
    if form.hold is None or form.hold.order:
        return np.full(len(times), form.hold is not None)
    samples = form.hold.times
    return np.asarray(np.abs(samples[nearest(samples, times)] - times) > TIME_RESOLUTION * form.horizon)


def _is_steady(rows: Floats) -> bool:
    return bool((rows[0] == rows[1]).all())
