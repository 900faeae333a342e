"""A lifted form with the tables that the checks read. The solve borrows them, and never the other way round."""

import functools

import numpy as np
from scipy.linalg import lapack

from lqdsl.arrays import Floats
from lqdsl.check.curvature import curvature
from lqdsl.check.instants import find_instants
from lqdsl.check.presolve import Presolve
from lqdsl.form.boxes import InputBox
from lqdsl.form.constraints import ConstraintRows
from lqdsl.form.points import FixedState, point_table
from lqdsl.form.standard import TIME_RESOLUTION, StandardForm
from lqdsl.numerics.intervals import add_times, nearest


class Tables:
    """With ``shared`` off, each path constraint has limits of its own.

    Attributes:
        events: The breaks of all data, and the times of all waypoints, costs and samples.
    """

    def __init__(self, form: StandardForm, *, shared: bool = True) -> None:
        self.form, self.constraints = form, ConstraintRows(form, shared=shared)
        self.instants = find_instants(form, self.constraints)
        self.equalities, self.inequalities = point_table(form, equal=True), point_table(form, equal=False)
        self.resolution = TIME_RESOLUTION * form.horizon
        times = [[cost.time for cost in form.point_costs], [cost.time for cost in form.smooth_costs]]
        times += [[] if form.hold is None else form.hold.times.tolist()]
        others = [point.times for point in form.points] + [part.breaks for part in form.running_data]
        for integral in form.integrals:
            data = [integral.linear, *(part for t in integral.convex for part in (t.rows, t.weight))]
            others += [part.breaks.clip(*integral.window) for part in data] + [integral.limit.times]
        events = np.concatenate([*times, *others]).clip(0.0, form.horizon)
        self.events = add_times(self.constraints.breaks, events, self.resolution)

    def missing(self, breaks: Floats) -> Floats:
        """The events that are not among these breaks. Rounding may have moved them twice."""
        return self.events[np.abs(breaks[nearest(breaks, self.events)] - self.events) > 2 * self.resolution]

    @functools.cached_property
    def couplings(self) -> Floats:
        """How large each entry of A gets, (n, n)."""
        return np.asarray(np.abs(self.form.dynamics.coefficients[..., : self.form.n]).sum(axis=1).max(axis=0))

    @functools.cached_property
    def fastest(self) -> float:
        """A bound on the rate of the fastest mode."""
        return float(np.abs(np.linalg.eigvals(self.couplings)).max())

    @functools.cached_property
    def balance(self) -> Floats:
        """Scale factors of the states in which A is balanced, (n,). Linear solves pivot well in them."""
        return np.asarray(lapack.dgebal(self.couplings + np.eye(self.form.n) / self.form.horizon, scale=1)[3])

    @functools.cached_property
    def fixed(self) -> dict[float, FixedState]:
        """What the equality waypoints settle, at time 0 and at each other time that has any."""
        table = self.equalities
        times = add_times(np.zeros(1), table.times[table.alone, 0], self.resolution)
        rows = np.flatnonzero(table.alone)
        owners = nearest(times, table.times[rows, 0])
        return {
            time: FixedState(table, rows[owners == index], self.balance)
            for index, time in enumerate(times.tolist())
        }

    @functools.cached_property
    def presolve(self) -> Presolve:
        """The limits that the waypoints fix."""
        return Presolve(self.form, self.constraints, self.fixed)

    def curvature(self, breaks: Floats) -> Floats:
        """That of the running cost in each input, on each interval or on all."""
        form = self.form
        return curvature(form.squares, form.n, form.m, breaks) if self._steady is None else self._steady

    @functools.cached_property
    def _steady(self) -> Floats | None:
        form = self.form
        steady = all(t.weight.is_constant and t.rows.columns(slice(-1)).is_constant for t in form.squares)
        return curvature(form.squares, form.n, form.m, self.events) if steady else None

    @functools.cached_property
    def box(self) -> InputBox:
        """The bounds on single inputs."""
        return InputBox(self.constraints)
