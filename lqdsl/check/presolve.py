"""Limits whose value the waypoints fix.

A start or an end on the boundary makes such a limit hold with equality, or miss by a rounding error. Its rows
would leave a program no interior, so they are checked here and left out.
"""

import math

import attrs
import numpy as np

from lqdsl.arrays import ROUNDING, Floats, Indices, Mask
from lqdsl.form.constraints import ConstraintRows
from lqdsl.form.points import FixedState
from lqdsl.form.standard import TIME_RESOLUTION, StandardForm
from lqdsl.numerics.intervals import nearest


@attrs.frozen(eq=False)
class Contradiction:
    """A limit that the waypoints at one time break, whatever the control does.

    Attributes:
        path: The index of its constraint.
        rows: Its rows there, on [x; u; 1].
        place: Its place among the constraint's limits.
        state: A state that meets those waypoints.
        outward: Whether that is on the boundary and bound to cross it, as opposed to outside already.
    """

    path: int
    place: int
    time: float
    rows: Floats
    state: Floats
    outward: bool = False


class Presolve:
    """The hard state limits at each time that has equality waypoints, where those settle their value.

    Attributes:
        times: Those times.
        fixed: What the waypoints settle at each.
        excess: Of each limit just before and just after each time, (times, 2, limits); -inf where it is free.
        rounding: Of those numbers.
        paths: The constraint that has each limit there, or -1.
    """

    def __init__(
        self, form: StandardForm, constraints: ConstraintRows, fixed: dict[float, FixedState]
    ) -> None:
        self._form, self._constraints = form, constraints
        watched, n = constraints.on_state & constraints.hard, form.n
        self.times, self.fixed = np.array(list(fixed)), list(fixed.values())
        breaks, slack = constraints.breaks, TIME_RESOLUTION * form.horizon
        sides = np.searchsorted(breaks, self.times[:, None] + np.array([-slack, slack])) - 1
        exists = (sides >= 0) & (sides < len(breaks) - 1)
        sides = sides.clip(0, len(breaks) - 2)
        self.paths: Indices = np.where(exists[..., None], constraints.owners[sides], -1)
        self.excess, self.rounding = np.full(self.paths.shape, -np.inf), np.zeros(self.paths.shape)
        if not watched.any():
            return
        when = np.clip(self.times[:, None], breaks[sides], np.nextafter(breaks[sides + 1], 0.0))
        rows, offsets = constraints.coefficients(when)[..., :n], constraints.offsets(when)
        states = np.array([known.state for known in self.fixed]).reshape(-1, 1, n, 1)
        loose = np.array([~known.settles(own) for known, own in zip(self.fixed, rows, strict=True)], float)
        settled = watched & (self.paths >= 0) & (constraints.by_limit(loose.reshape(offsets.shape)) == 0)
        self.excess = np.where(settled, constraints.excess((rows @ states)[..., 0] + offsets), -np.inf)
        sizes = np.abs(states) + 2 * np.abs(np.zeros(n) + form.origin)[:, None]  # once more for the bound
        self.rounding = ROUNDING * constraints.by_limit((np.abs(rows) @ sizes)[..., 0] + np.abs(offsets))

    def at_knots(self, knots: Floats) -> Mask:
        """Whether each limit is fixed at the start and at the end of each cell; (cells, 2, limits)."""
        fixed = np.zeros((len(knots), 2, self._constraints.count), bool)
        fixed[nearest(knots, self.times)] = np.isfinite(self.excess)
        return np.stack([fixed[:-1, 1], fixed[1:, 0]], axis=1)

    def contradiction(self) -> Contradiction | None:
        """The earliest limit that the waypoints break by more than rounding."""
        for index, side, limit in np.argwhere(self.excess > self.rounding):
            found, terms = self.describe(index, side, limit), self.rounding[index, side, limit]
            g = found.rows[:, : len(found.state)] @ found.state + found.rows[:, -1]
            if g[0] + np.linalg.norm(g[1:]) > terms:
                return found
        return None

    def forced_crossing(self, visible: Floats | None = None) -> Contradiction | None:
        """A limit on whose bound the state is fixed, and whose first derivative that is not zero points out.

        Only derivatives that no input enters count, and only if they cross the bound by ``visible`` within a
        sixteenth of the horizon. A slighter crossing may stay within the allowance.
        """
        form, constraints, n = self._form, self._constraints, self._form.n
        if not (form.dynamics.is_constant and (self.excess >= -self.rounding / 64).any()):
            return None
        dynamics, plain = (
            form.dynamics.coefficients[0, 0],
            (constraints.sizes == 1) & constraints.steady[constraints.heads],
        )
        for index, side, limit in np.argwhere((self.excess >= -self.rounding / 64) & plain):
            known, step = self.fixed[index], (2 * side - 1) * form.horizon / 16
            row = np.append(constraints.coefficients.coefficients[0, 0, constraints.heads[limit]], 0.0)
            sizes, point = np.abs(row), np.concatenate([known.state, np.zeros(form.m), [1.0]])
            for order in range(1, n + 1):  # the terms of Taylor's series over the step
                row, sizes = row[:n] @ dynamics * step / order, sizes[:n] @ np.abs(dynamics * step) / order
                if (np.abs(row) > ROUNDING * sizes)[n:-1].any() or not known.settles(row[:n]):
                    break
                term = row @ point + self._offset_term(index, limit, order, step)
                least = 0.0 if visible is None else visible[limit]
                if term > max(least, 1e3 * self.rounding[index, side, limit]) + ROUNDING * sizes @ np.abs(
                    point
                ):
                    return attrs.evolve(self.describe(index, side, limit), outward=True)
                if term < 0:
                    break
        return None

    def _offset_term(self, index: int, limit: int, order: int, step: float) -> float:
        offsets, time = self._constraints.offsets, self.times[index]
        if order > offsets.degree:
            return 0.0
        piece = int(offsets.locate(time + np.sign(step) * TIME_RESOLUTION * self._form.horizon))
        series = offsets.coefficients[piece, :, self._constraints.heads[limit]]
        derivative = np.polynomial.Chebyshev(series, offsets.breaks[piece : piece + 2]).deriv(order)
        return float(derivative(time) * step**order / math.factorial(order))

    def describe(self, index: int, side: int, limit: int) -> Contradiction:
        """The record of one fixed limit, from the user's own rows on that side of the time."""
        owner, time = int(self.paths[index, side, limit]), float(self.times[index])
        path, place = self._form.paths[owner], int(limit - self._constraints.first_limits[owner])
        beside = np.clip(np.nextafter(time, (-np.inf, np.inf)[side]) if time else time, *path.window)
        rows = path.exact(np.array([beside]))[0]
        return Contradiction(
            owner, place, time, rows if path.cone else rows[[place]], self.fixed[index].state
        )
