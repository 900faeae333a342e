"""The one walk over a standard form, and the changes of coordinates that use it."""

import abc
from collections.abc import Sequence

import attrs
import numpy as np

from lqdsl.arrays import Floats, Indices
from lqdsl.form.standard import (
    Integral,
    PathRows,
    Peak,
    PointCost,
    PointRows,
    SmoothCost,
    StandardForm,
    breaks_of,
)
from lqdsl.numerics.exact import exact_dot
from lqdsl.numerics.piecewise import Piecewise


class Rewriting(abc.ABC):
    """An affine change of coordinates. A subclass says what becomes of a row, and ``walk`` visits them all."""

    @abc.abstractmethod
    def rows(self, rows: Floats) -> Floats:
        """Rows on the old [x; u; 1] as rows on the new."""

    @abc.abstractmethod
    def point(self, point: PointRows) -> PointRows:
        """Likewise for a waypoint or a link."""

    def state_rows(self, rows: Floats) -> Floats:
        """Likewise on [x; 1], if the form has costs at instants."""
        raise NotImplementedError

    def old_state(self, state: Floats) -> Floats:
        """The old x from the new, if the form has smooth costs."""
        raise NotImplementedError

    def series(self, rows: Piecewise) -> Piecewise:
        """``rows`` over time."""
        return Piecewise(rows.breaks, self.rows(rows.coefficients))

    def path(self, path: PathRows) -> PathRows:
        """``rows`` for a path constraint."""
        return attrs.evolve(
            path, rows=self.series(path.rows), exact=lambda times: self.rows(path.exact(times))
        )

    def walk(self, form: StandardForm) -> StandardForm:
        """The form with every row rewritten. Its names, and the left side of its dynamics, are still the old."""
        return attrs.evolve(
            form,
            dynamics=self.series(form.dynamics),
            squares=tuple(attrs.evolve(term, rows=self.series(term.rows)) for term in form.squares),
            linear=self.series(form.linear),
            point_costs=tuple(map(self._point_cost, form.point_costs)),
            smooth_costs=tuple(map(self._smooth_cost, form.smooth_costs)),
            points=tuple(map(self.point, form.points)),
            paths=tuple(map(self.path, form.paths)),
            regions=tuple(attrs.evolve(r, parts=tuple(map(self.path, r.parts))) for r in form.regions),
            fuels={term: self.path(path) for term, path in form.fuels.items()},
            peaks=tuple(map(self._peak, form.peaks)),
            integrals=tuple(map(self._integral, form.integrals)),
        )

    def _point_cost(self, cost: PointCost) -> PointCost:
        return attrs.evolve(cost, rows=self.state_rows(cost.rows), linear=self.state_rows(cost.linear))

    def _smooth_cost(self, cost: SmoothCost) -> SmoothCost:
        return attrs.evolve(
            cost,
            function=lambda x: cost.function(self.old_state(x)),
            gradient=lambda x: self.state_rows(np.append(cost.gradient(self.old_state(x)), 0.0))[:-1],
        )

    def _peak(self, peak: Peak) -> Peak:
        excess = peak.excess
        return attrs.evolve(
            peak, excess=self.path(excess) if isinstance(excess, PathRows) else self.point(excess)
        )

    def _integral(self, integral: Integral) -> Integral:
        convex = tuple(attrs.evolve(term, rows=self.series(term.rows)) for term in integral.convex)
        return Integral(self.series(integral.linear), convex, self.point(integral.limit), integral.budget)


class Widening(Rewriting):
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
        """With zeros in the new columns."""
        wide = np.zeros((*rows.shape[:-1], self.width))
        wide[..., self.places], wide[..., -1] = rows[..., :-1], rows[..., -1]
        return wide

    def point(self, point: PointRows) -> PointRows:
        """The inputs that it names must be among those promoted, if any are."""
        n, controls = self._form.n, point.controls
        matrices = np.zeros((*point.matrices.shape[:2], self.n))
        matrices[..., :n] = point.matrices
        if controls is not None and self._promoted:
            matrices[0, :, n : n + len(self._promoted)], controls = controls[:, self._promoted], None
        elif controls is not None:
            controls = np.pad(controls, ((0, 0), (0, len(self._inputs) - self._form.m)))
        return attrs.evolve(point, matrices=matrices, controls=controls)

    def state_rows(self, rows: Floats) -> Floats:
        """With zeros in the new columns."""
        return np.insert(rows, [self._form.n] * (self.n - self._form.n), 0.0, axis=-1)

    def old_state(self, state: Floats) -> Floats:
        """The first entries."""
        return state[: self._form.n]

    def form(self, slopes: Sequence[Piecewise] | None = None) -> StandardForm:
        """The wider form, given the derivative of each new state as a row on the new [x; u; 1]; by default 0.

        A tail concerns the old states alone, so only its cost is kept.
        """
        form = self.walk(with_tail_cost(self._form))
        if slopes is None:
            slopes = [Piecewise.constant(np.zeros((self.n - form.n, self.width)))]
        dynamics = stacked([form.dynamics, *slopes], form.horizon)
        if form.disturbances and not self._promoted:  # what is added is neither disturbed nor fed back
            pad, K = np.eye(self.n, form.n), form.feedback
            wider = (
                attrs.evolve(d, matrix=Piecewise(d.matrix.breaks, pad @ d.matrix.coefficients))
                for d in form.disturbances
            )
            K = None if K is None else np.eye(len(self._inputs), form.m) @ K @ pad.T
            form = attrs.evolve(form, disturbances=tuple(wider), feedback=K)
        return attrs.evolve(form, states=self._states, inputs=self._inputs, dynamics=dynamics, tail=None)


class Shift(Rewriting):
    """Measures the states from another origin. Each constant is rounded once, however much cancels in it."""

    def __init__(self, origin: Floats) -> None:
        self._origin = origin

    def rows(self, rows: Floats) -> Floats:
        """For any rows that start with x and end with the constant."""
        constants = exact_dot(rows[..., : len(self._origin)], self._origin, rows[..., -1])
        return np.concatenate([rows[..., :-1], constants[..., None]], axis=-1)

    state_rows = rows

    def point(self, point: PointRows) -> PointRows:
        """With the origin's part in its offset."""
        origins = np.tile(self._origin, len(point.times))
        return attrs.evolve(point, offset=exact_dot(np.hstack(list(point.matrices)), origins, point.offset))

    def old_state(self, state: Floats) -> Floats:
        """From the user's zero."""
        return state + self._origin

    def form(self, form: StandardForm) -> StandardForm:
        """The same problem in x - origin. A drift that cancels A @ origin to its last bit was meant to."""
        moved = self.walk(with_tail_cost(form))
        terms = np.abs(form.dynamics.coefficients[..., : form.n]) @ np.abs(self._origin)
        drift = moved.dynamics.coefficients[..., -1]
        drift *= np.abs(drift) > np.finfo(float).eps * terms
        return attrs.evolve(moved, origin=form.origin + self._origin)


def with_tail_cost(form: StandardForm) -> StandardForm:
    """An infinite horizon as a finite one, with the regulator's cost to go x'Px as the last cost at an instant."""
    if form.tail is None or form.tail_in_cost:
        return form
    to_go = PointCost(form.horizon, np.eye(form.n, form.n + 1), form.tail.value, np.zeros(form.n + 1))
    return attrs.evolve(form, point_costs=(*form.point_costs, to_go), tail_in_cost=True)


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


def at_zero(name: str, states: Sequence[int], n: int) -> PointRows:
    """A waypoint that starts some added states at 0."""
    count = len(states)
    rows, labels = np.eye(n)[None, list(states)], (name,) * count
    return PointRows(
        name, "Waypoint", np.zeros(1), rows, np.zeros(count), "equal", labels, np.ones(count), added=True
    )
