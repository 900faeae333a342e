"""Adding states and inputs to a standard form, and taking them out of an outcome again."""

from collections.abc import Collection, Sequence

import attrs
import numpy as np

from lqdsl.arrays import Floats, Indices
from lqdsl.form.standard import (
    TIME_RESOLUTION,
    Integral,
    PathRows,
    Peak,
    PointCost,
    PointRows,
    SmoothCost,
    StandardForm,
    breaks_of,
)
from lqdsl.form.trajectory import Trajectory
from lqdsl.numerics.intervals import add_times
from lqdsl.numerics.piecewise import Piecewise
from lqdsl.reductions.base import Outcome
from lqdsl.results.findings import Duals

_KINDS = ("PathConstraint", "Waypoint", "IntegralConstraint")


class Widening:
    """New states follow the old ones, and new inputs likewise. Some old inputs may become the first new states.

    Attributes:
        places: The new column of each entry of the old [x; u].
        n: The new number of states.
        width: The new length of [x; u; 1].
    """

    def __init__(
        self,
        form: StandardForm,
        states: Sequence[str] = (),
        inputs: Sequence[str] = (),
        promoted: Sequence[int] = (),
    ) -> None:
        staying = [index for index in range(form.m) if index not in promoted]
        self._form, self._promoted = form, list(promoted)
        self._states = (*form.states, *(form.inputs[index] for index in promoted), *states)
        self._inputs = (*(form.inputs[index] for index in staying), *inputs)
        self.n, self.width = len(self._states), len(self._states) + len(self._inputs) + 1
        self.places: Indices = np.arange(form.n + form.m)
        self.places[form.n :][self._promoted] = form.n + np.arange(len(promoted))
        self.places[form.n :][staying] = self.n + np.arange(len(staying))

    def unit(self, column: int) -> Floats:
        """The row on the new [x; u; 1] that picks one entry."""
        return np.eye(1, self.width, column).ravel()

    def rows(self, rows: Floats) -> Floats:
        """Rows on the old [x; u; 1] as rows on the new."""
        wide = np.zeros((*rows.shape[:-1], self.width))
        wide[..., self.places], wide[..., -1] = rows[..., :-1], rows[..., -1]
        return wide

    def series(self, rows: Piecewise) -> Piecewise:
        """Likewise over time."""
        return Piecewise(rows.breaks, self.rows(rows.coefficients))

    def path(self, path: PathRows) -> PathRows:
        """Likewise for a path constraint."""
        return attrs.evolve(
            path, rows=self.series(path.rows), exact=lambda times: self.rows(path.exact(times))
        )

    def point(self, point: PointRows) -> PointRows:
        """Likewise for a waypoint. The inputs that it names must be among those promoted, if any are."""
        n, controls = self._form.n, point.controls
        matrices = np.zeros((*point.matrices.shape[:2], self.n))
        matrices[..., :n] = point.matrices
        if controls is not None and self._promoted:
            matrices[0, :, n : n + len(self._promoted)], controls = controls[:, self._promoted], None
        return attrs.evolve(point, matrices=matrices, controls=controls)

    def _point_cost(self, cost: PointCost) -> PointCost:
        gap = [self._form.n] * (self.n - self._form.n)
        return attrs.evolve(cost, rows=np.insert(cost.rows, gap, 0, 1), linear=np.insert(cost.linear, gap, 0))

    def _smooth_cost(self, cost: SmoothCost) -> SmoothCost:
        n = self._form.n
        return attrs.evolve(
            cost,
            function=lambda x: cost.function(x[:n]),
            gradient=lambda x: np.append(cost.gradient(x[:n]), np.zeros(len(x) - n)),
        )

    def _peak(self, peak: Peak) -> Peak:
        excess = peak.excess
        return attrs.evolve(
            peak, excess=self.path(excess) if isinstance(excess, PathRows) else self.point(excess)
        )

    def _integral(self, integral: Integral) -> Integral:
        convex = tuple(attrs.evolve(term, rows=self.series(term.rows)) for term in integral.convex)
        return Integral(self.series(integral.linear), convex, self.point(integral.limit), integral.budget)

    def form(self, slopes: Sequence[Piecewise]) -> StandardForm:
        """The wider form, given the derivative of each new state as a row on the new [x; u; 1].

        It has no tail, which concerns the old states alone and whose cost is among those at instants.
        """
        form = self._form
        return attrs.evolve(
            form,
            states=self._states,
            inputs=self._inputs,
            dynamics=stacked([self.series(form.dynamics), *slopes], form.horizon),
            squares=tuple(attrs.evolve(term, rows=self.series(term.rows)) for term in form.squares),
            linear=self.series(form.linear),
            point_costs=tuple(map(self._point_cost, form.point_costs)),
            smooth_costs=tuple(map(self._smooth_cost, form.smooth_costs)),
            points=tuple(map(self.point, form.points)),
            paths=tuple(map(self.path, form.paths)),
            peaks=tuple(map(self._peak, form.peaks)),
            integrals=tuple(map(self._integral, form.integrals)),
            tail=None,
        )

    def invert(self, outcome: Outcome) -> Outcome:
        """The outcome in the old states and inputs."""
        outcome = narrowed(outcome, self._form.n, self.places)
        return outcome if self._form.tail is None else attrs.evolve(outcome, distance_bound=lambda: None)


def shifted(path: PathRows, column: int, amount: float) -> PathRows:
    """The limit with a multiple of one entry of [x; u; 1] added to its excess."""
    shift, coefficients, exact = np.zeros(path.rows.shape), path.rows.coefficients.copy(), path.exact
    shift[: 1 if path.cone else None, column] = amount
    coefficients[:, 0] += shift
    rows = Piecewise(path.rows.breaks, coefficients)
    return attrs.evolve(path, rows=rows, exact=lambda times: exact(times) + shift)


def stacked(parts: Sequence[Piecewise], horizon: float) -> Piecewise:
    """Rows over time, each of shape (width,) or (k, width), one below the other."""
    if all(part.is_constant for part in parts):
        return Piecewise.constant(np.vstack([part.coefficients[0, 0] for part in parts]))
    breaks = breaks_of([part for part in parts if not part.is_constant], horizon)
    degree, width = max(part.degree for part in parts), parts[0].shape[-1]
    series = [part.series(breaks[:-1], np.diff(breaks), degree) for part in parts]
    return Piecewise(
        breaks, np.concatenate([s.reshape(len(s), degree + 1, -1, width) for s in series], axis=2)
    )


def within(data: Piecewise, window: tuple[float, float], horizon: float) -> Piecewise:
    """The data inside a window, and zero outside."""
    if window == (0.0, horizon):
        return data
    breaks = add_times(breaks_of([data], horizon), np.array(window), TIME_RESOLUTION * horizon)
    middles, series = (breaks[:-1] + breaks[1:]) / 2, data.series(breaks[:-1], np.diff(breaks), data.degree)
    series[(middles < window[0]) | (window[1] < middles)] = 0.0
    return Piecewise(breaks, series)


def narrowed(outcome: Outcome, n: int, columns: Indices) -> Outcome:
    """The outcome for these entries of [x; u] alone, of which the first n are the first states."""
    wide = outcome.report.trajectory
    curve = Piecewise(wide.curve.breaks, wide.curve.coefficients[..., columns])
    trajectory = Trajectory(curve, n, None, wide.instants, wide(wide.instants)[:, columns[n:]])

    def duals() -> Duals | None:
        found = outcome.duals()
        if found is None:
            return None
        return Duals(Piecewise(found.costate.breaks, found.costate.coefficients[..., :n]), found.multipliers)

    report = attrs.evolve(outcome.report, trajectory=trajectory)
    return attrs.evolve(outcome, report=report, duals=duals, representer=lambda: None)


def without(outcome: Outcome, names: Collection[str]) -> Outcome:
    """The outcome without the margins, the multipliers and the faults of some limits and waypoints."""
    report = outcome.report
    margins = {name: margin for name, margin in report.margins.items() if name not in names}
    own = tuple(f"{kind} {name!r} " for name in names for kind in _KINDS)
    faults = tuple(fault for fault in report.faults if not fault.startswith(own))

    def duals() -> Duals | None:
        found = outcome.duals()
        return found and Duals(found.costate, {k: v for k, v in found.multipliers.items() if k not in names})

    return attrs.evolve(outcome, report=attrs.evolve(report, margins=margins, faults=faults), duals=duals)


def with_faults(outcome: Outcome, faults: Sequence[str]) -> Outcome:
    """The outcome without its guarantee, if there are any faults."""
    if not faults:
        return outcome
    report = attrs.evolve(outcome.report, faults=(*outcome.report.faults, *faults))
    promised = faults[0] if outcome.history else None  # only Certified promises a safe trajectory
    return attrs.evolve(outcome, report=report, gap=None, shortfall=outcome.shortfall or promised)


def at_zero(name: str, states: Sequence[int], n: int) -> PointRows:
    """A waypoint that starts some added states at 0."""
    count = len(states)
    rows, labels = np.eye(n)[None, list(states)], (name,) * count
    return PointRows(
        name, "Waypoint", np.zeros(1), rows, np.zeros(count), "equal", labels, np.ones(count), added=True
    )
