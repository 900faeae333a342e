"""What ``guaranteed`` allows. It depends on the data and on the trajectory near each time, and on nothing else.

A limit or a waypoint may be missed by the rounding of its terms. No polynomial meets the dynamics or an equality
path constraint exactly, so those may also be missed by ``TRUNCATION`` of how far their terms move in the cell.
"""

import numpy as np

from lqdsl.arrays import ROUNDING, Floats, Indices
from lqdsl.check.instants import Instants
from lqdsl.check.metrics import Metrics
from lqdsl.form.constraints import ConstraintRows
from lqdsl.form.standard import TIME_RESOLUTION, PointRows

TRUNCATION = 1e-10
# A state that has come to rest at zero is nothing but rounding. It counts as this share of its largest size so far:
# for the dynamics, which then allow four roundings of that size, and for the limits and the waypoints.
_LEFT_IN_DYNAMICS, _LEFT_OVER = 1 / 64, 1e-6
_UNDERFLOW = 1e-280
_COUPLINGS = 3  # through which the rounding of one state reaches another
_FIT = 16.0  # the fit of a Python function errs by this many roundings of its curved part


class Allowances:
    """The allowances of one trajectory.

    Attributes:
        cell_of: The cell of each piece.
        first_pieces: The first piece of each cell.
        dynamics: For each cell and state, on the sum of its defects there.
        inputs: For each piece and input, on its distance from what a hold makes of its samples.
        limits: For each piece and limit.
    """

    def __init__(self, metrics: Metrics, knots: Floats, constraints: ConstraintRows, rate: float) -> None:
        """``rate`` is a bound on that of the fastest mode."""
        n, self._metrics = metrics.form.n, metrics
        self.cell_of = np.searchsorted(knots[1:-1], metrics.starts + metrics.lengths / 2)
        self.first_pieces = first = np.flatnonzero(np.diff(self.cell_of, prepend=-1))
        A, rest = metrics.couplings[..., :n], metrics.couplings[..., n:]
        lengths, sizes = metrics.lengths[:, None], np.maximum(metrics.sizes, _UNDERFLOW)
        so_far, lasting = np.maximum.accumulate(sizes, axis=0), lengths / np.maximum(1.0, lengths * rate)

        def times(matrices: Floats, vectors: Floats) -> Floats:
            return vectors @ matrices[0].T if len(matrices) == 1 else (matrices @ vectors[..., None])[..., 0]

        # The terms of a state are its value and what drives it, over the piece or for as long as that lasts.
        drive = times(A, sizes[:, :n]) + times(rest[..., :-1], sizes[:, n:]) + rest[..., -1]
        self._sizes, passed = np.maximum(sizes, _LEFT_OVER * so_far), lasting * drive
        for order in range(2, _COUPLINGS + 2):
            self._sizes[:, :n] += passed
            passed = lasting / order * times(A, passed)
        moves = metrics.highest - metrics.lowest
        late = ROUNDING / 16 * knots[-1] * moves / lengths  # a rounded time moves the state along its way
        # Far down a chain, a state leaves zero like a higher power of t than any piece has. So every link counts.
        passed = lasting * (times(A, moves[:, :n]) + times(rest[..., :-1], moves[:, n:]))
        far = np.zeros_like(passed)
        for link in range(n):
            moves[:, :n] += passed
            far += passed * (link >= _COUPLINGS)
            if ((passed := lasting / 2 * times(A, passed)) <= moves[:, :n]).all():
                break
        errors = ROUNDING * np.maximum(self._sizes, _LEFT_IN_DYNAMICS * so_far) + TRUNCATION * moves + late
        errors[:, :n] += ROUNDING * (lengths - lasting) * drive  # the rounding of A acts for the whole piece

        self._cell_sizes, self._errors = (
            np.maximum.reduceat(self._sizes[:, :n], first),
            np.add.reduceat(errors, first),
        )
        self.dynamics: Floats = self._errors[:, :n].copy()
        self.dynamics[1:] += ROUNDING * self._cell_sizes[:-1]  # a cell starts from the end of the one before
        self.inputs: Floats = (ROUNDING * np.maximum(sizes, _LEFT_IN_DYNAMICS * so_far) + late)[:, n:]
        # No polynomial leaves zero as flatly as such a state, so it dips below a limit at zero. It may dip by the
        # truncation of what reaches it, but never by more than it could once it has come to rest again.
        unreached = np.minimum(TRUNCATION / ROUNDING * far, _LEFT_OVER * so_far[-1, :n])
        self._sizes[:, :n] = np.maximum(self._sizes[:, :n], unreached)
        self.limits = self._of_limits(constraints)

    def _of_limits(self, constraints: ConstraintRows) -> Floats:
        metrics, offsets = self._metrics, np.abs(constraints.offsets.coefficients)
        intervals = constraints.intervals(metrics.curve.breaks)
        bounds = offsets[:, :2].sum(axis=1) + _FIT * offsets[:, 2:].sum(axis=1)
        magnitudes = np.abs(constraints.coefficients.coefficients).sum(axis=1)

        def through_rows(sizes: Floats) -> Floats:
            if len(magnitudes) == 1:
                return np.asarray(sizes @ magnitudes[0].T)
            return np.asarray((magnitudes[intervals] @ sizes[..., None])[..., 0])

        allowed = constraints.by_limit(
            ROUNDING * (through_rows(self._sizes + metrics.origin) + bounds[intervals % len(bounds)])
        )
        if constraints.equalities.any():
            truncation = through_rows(self._errors[self.cell_of])[:, constraints.heads]
            allowed += np.where(constraints.equalities[intervals] != 0, truncation, 0.0)
        return allowed

    def _pieces_beside(self, times: Floats) -> Indices:
        curve = self._metrics.curve
        return curve.locate(times[:, None] + np.array([-TIME_RESOLUTION, TIME_RESOLUTION]) * curve.breaks[-1])

    def states_at(self, times: Floats) -> Floats:
        """The rounding of the state at these knots, from the cells on both sides; (len(times), n)."""
        return np.asarray(ROUNDING * self._cell_sizes[self.cell_of[self._pieces_beside(times)]].max(axis=1))

    def instants(self, constraints: ConstraintRows, instants: Instants, values: Floats) -> Floats:
        """For each entry, given [x; u] at its time: its own rounding, or the allowance of what it continues."""
        pieces, entry = self._pieces_beside(instants.times), constraints.expand(instants.limits)[1]
        sizes, rows = np.maximum(self._sizes[pieces].max(axis=1), np.abs(values)), np.abs(instants.rows)
        allowed = (self.limits[pieces, instants.limits[:, None]] * instants.continued).max(axis=1)
        # A bound that falls to this instant from far above what it bounds excuses nothing by its earlier size.
        most = np.bincount(entry, rows[:, :-1] @ self._sizes.max(axis=0)) * TRUNCATION * 10
        allowed = np.where(most > 0, np.minimum(allowed, most), allowed)
        np.maximum.at(
            allowed, entry, ROUNDING * (np.einsum("rv,rv->r", rows[:, :-1], sizes[entry]) + rows[:, -1])
        )
        return np.asarray(allowed)


def point_allowance(point: PointRows, rounding: Floats) -> Floats:
    """For each row of a waypoint or link, or for its cone, given the rounding of the states at its times."""
    allowed = ROUNDING * np.abs(point.offset) + np.einsum("jkn,jn->k", np.abs(point.matrices), rounding)
    return np.asarray(allowed.max(keepdims=True) if point.sense == "cone" else allowed)
