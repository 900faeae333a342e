"""Constraints at the instants where a window ends or a bound jumps."""

import attrs
import numpy as np

from lqdsl.arrays import Floats, Mask
from lqdsl.kernel.outputs import Outputs
from lqdsl.kernel.trajectory import Trajectory
from lqdsl.model.standard import TIME_RESOLUTION, StandardForm


@attrs.frozen(eq=False)
class Instants:
    """The user's own rows at each such time.

    Attributes:
        times: Sorted.
        rows: Shape (times, rows, n + m + 1); zero outside a constraint's window.
        applies: Whether each limit holds at each time, (times, limits).
    """

    times: Floats
    rows: Floats
    applies: Mask

    def excess(self, outputs: Outputs, values: Floats) -> Floats:
        """Each limit's excess at each time, given [x; u] there; -inf where it does not apply."""
        g = (self.rows[..., :-1] @ values[..., None])[..., 0] + self.rows[..., -1]
        return np.where(self.applies, outputs.excess(g), -np.inf)


def find_instants(form: StandardForm, outputs: Outputs) -> Instants | None:
    """The ends of the windows and the breaks of the rows, if there are any but the ends of the horizon."""
    varying = [path.rows.breaks for path in form.paths if not path.rows.is_constant]
    if not varying and len(outputs.breaks) == 2:
        return None
    times = np.concatenate([outputs.windows.ravel(), *varying])
    # A jump lies between two adjacent floats, and the user may ask for either.
    times = np.concatenate([times, np.nextafter(times, -np.inf), np.nextafter(times, np.inf)])
    times = np.unique(times[(times >= 0) & (times <= form.horizon) & ((times == 0) | (times > 1e-300))])
    applies = (times[:, None] >= outputs.windows[:, 0]) & (times[:, None] <= outputs.windows[:, 1])
    rows = np.zeros((len(times), outputs.rows, form.n + form.m + 1))
    for index, path in enumerate(form.paths):
        own = np.flatnonzero(outputs.owners[outputs.limit_of] == index)
        during = applies[:, outputs.limit_of[own[0]]]
        rows[during, own[0] : own[-1] + 1] = path.exact(times[during])
    return Instants(times, rows, applies)


def settle_controls(
    trajectory: Trajectory, outputs: Outputs, instants: Instants, allowed: Floats
) -> Trajectory:
    """Give u a value that keeps the constraints at each instant where its limit from the right does not.

    The value at an instant changes neither the states nor the cost.
    """
    n, curve, times = trajectory.n, trajectory.curve, instants.times
    values = curve(times)
    watched = outputs.hard & ~outputs.on_state

    def faults(candidate: Floats) -> Mask:
        return np.asarray((instants.excess(outputs, candidate) > allowed)[:, watched].any(axis=1))

    broken = faults(values)
    if not broken.any():
        return trajectory
    # First the control's limits from either side of the nearest knot, then the nearest control that fits.
    reach = 2 * TIME_RESOLUTION * trajectory.end
    before = curve.coefficients[curve.locate(times - reach)].sum(axis=1)
    after = curve(curve.breaks[curve.locate(times + reach)])
    for side in (before, after):
        values[:, n:] = np.where(faults(values)[:, None], side[:, n:], values[:, n:])
    for index in np.flatnonzero(faults(values)):
        applies = instants.applies[index] & watched
        values[index, n:] = _nearest_control(
            instants.rows[index], values[index], n, outputs, applies, allowed
        )
    return attrs.evolve(trajectory, instants=times[broken], instant_controls=values[broken, n:])


def _nearest_control(
    rows: Floats, y: Floats, n: int, outputs: Outputs, applies: Mask, allowed: Floats
) -> Floats:
    from scipy import optimize

    unit = np.abs(y[n:]).max() or 1.0
    scale = (allowed / allowed.max())[applies] * np.abs(rows[:, n:-1]).max() * unit

    def slack(change: Floats) -> Floats:
        g = rows @ np.concatenate([y[:n], y[n:] + unit * change, [1.0]])
        return np.asarray(-outputs.excess(g)[applies] / scale)

    found = optimize.minimize(
        lambda change: change @ change,
        np.zeros(len(y) - n),
        constraints={"type": "ineq", "fun": slack},
        method="SLSQP",
        tol=1e-15,
    )
    return np.asarray(y[n:] + unit * found.x)
