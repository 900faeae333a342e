"""The control at the instants where a window ends or a bound jumps.

Its value at one instant changes neither the states nor the cost, but must keep the limits that hold then. The
limit from one side usually does. Where neither need, the control at that instant is a variable of its own,
unless a hold fixes it.
"""

import numpy as np

from lqdsl.arrays import Floats, Indices, Mask
from lqdsl.check.instants import Instants
from lqdsl.check.judge import Judge
from lqdsl.form.constraints import ConstraintRows
from lqdsl.form.discrete import with_tank
from lqdsl.form.trajectory import Trajectory
from lqdsl.numerics.intervals import nearest
from lqdsl.numerics.piecewise import Piecewise


class InstantControls:
    """Which instants need rows, and which need a control.

    Attributes:
        imposed: The entries of the ``Instants`` that no limit over an interval implies.
        variables: For each of those, which of the instants' controls it involves, or -1.
        held: For each of those, whether it involves the held inputs instead.
        count: The number of those controls.
    """

    def __init__(self, instants: Instants | None, constraints: ConstraintRows) -> None:
        self.imposed: Indices = np.zeros(0, np.intp)
        self.variables, self.count, self._times = self.imposed, 0, np.zeros(0)
        self.held: Mask = np.zeros(0, bool)
        self._instants, self._constraints = instants, constraints
        if instants is None:
            return
        on_inputs = ~constraints.on_state[instants.limits]
        steered = on_inputs & ~instants.held
        times, which = np.unique(instants.times, return_inverse=True)
        serves = np.ones((len(times), 2), bool)
        np.logical_and.at(serves, which[steered], instants.continued[steered])
        own = ~(serves[:, 0] | serves[:, 1])
        (self.imposed,) = np.nonzero(np.where(steered, own[which], ~instants.continued.any(axis=1)))
        self.variables = np.where(steered, (np.cumsum(own) - 1)[which], -1)[self.imposed]
        self.held, self.count = (on_inputs & instants.held)[self.imposed], int(own.sum())
        # The curve itself is continuous from the right, but for its end.
        breaks = constraints.breaks[cluster := nearest(constraints.breaks, times)]
        usual = ((times >= breaks) & (breaks < constraints.breaks[-1])).astype(np.intp)
        unusual = ~serves[np.arange(len(times)), usual]
        # An instant's control lasts until the next that is a rounding error later, so list those in between too.
        before, so_far = np.cumsum(unusual) - unusual, np.cumsum(unusual)
        first, last = cluster.searchsorted(cluster), cluster.searchsorted(cluster, "right") - 1
        listed = (so_far > before[first]) & (before < so_far[last])
        self._times, self._own, self._sides = times[listed], own[listed], (usual ^ unusual)[listed]

    def trajectory(self, curve: Piecewise, n: int, values: Floats) -> Trajectory:
        """The curve, with its control at those instants. ``values`` has the variables, (count, m)."""
        if self._instants is None or not len(self._times):
            return Trajectory(curve, n)
        times, instants = self._times, self._instants

        def limit_from(sides: Indices) -> Floats:
            pieces = (nearest(curve.breaks, times) + sides - 1).clip(0, len(curve.breaks) - 2)
            ends = np.where(sides[:, None] == 1, -1.0, 1.0) ** np.arange(curve.degree + 1)
            return np.asarray(np.einsum("tk,tki->ti", ends, curve.coefficients[pieces, :, n:]))

        controls = limit_from(self._sides)
        controls[self._own] = values
        # A limit from either side is the more natural value, where it happens to keep the constraints.
        which = times.searchsorted(instants.times).clip(max=len(times) - 1)
        steered = ~self._constraints.on_state[instants.limits]
        for side in (0, 1) if self.count else ():
            trial, keeps = limit_from(np.full(len(times), side)), self._own.copy()
            excess = instants.excess(
                self._constraints, np.hstack([curve(instants.times)[:, :n], trial[which]])
            )
            keeps[which[(excess > 0) & steered & (times[which] == instants.times)]] = False
            controls[keeps] = trial[keeps]
        return Trajectory(curve, n, None, times, controls)


def trajectory_of(judge: Judge, declared: Piecewise) -> Trajectory:
    """A trajectory of the lifted form, from a curve of the declared [x; u] that no program of it has given."""
    form, tables, series = judge.form, judge.tables, declared.coefficients
    lifted = np.zeros((*series.shape[:2], form.n + form.m))
    lifted[..., judge.columns] = series
    for column in np.setdiff1d(np.arange(form.n, form.n + form.m), judge.columns).tolist():  # an added rate
        driven = lifted[..., form.dynamics.coefficients[0, 0, :, column].argmax()]
        lifted[:, :-1, column] = (
            np.polynomial.chebyshev.chebder(driven, axis=1) * 2 / np.diff(declared.breaks)[:, None]
        )
    curve, controls = Piecewise(declared.breaks, lifted), InstantControls(tables.instants, tables.constraints)
    if judge.declared.jumps is not None:
        curve = with_tank(judge.declared, form, judge.columns, curve)
    values, own = np.zeros((controls.count, form.m)), controls.variables >= 0
    if tables.instants is not None:
        values[controls.variables[own]] = curve(tables.instants.times[controls.imposed[own]])[:, form.n :]
    return controls.trajectory(curve, form.n, values)
