"""A trajectory's cost, its sizes, and how well it obeys the dynamics, all by quadrature."""

import functools

import numpy as np

from lqdsl.arrays import Floats
from lqdsl.kernel.space import Space, sample
from lqdsl.model.standard import StandardForm
from lqdsl.numerics import chebyshev
from lqdsl.numerics.piecewise import Piecewise

_ROUNDING = np.finfo(float).eps
_LEAK = 1e-9  # a state below this share of its drive is little but rounding
_DATA_DEGREE = 12  # of the polynomials that stand for functions of t


@functools.cache
def _rule(count: int, degree: int) -> tuple[Floats, Floats]:
    """From a series to its values at 0, the Gauss points and 1; from slopes there to their integrals."""
    points = np.concatenate([[0.0], chebyshev.gauss(count)[0], [1.0]])
    integral = (
        chebyshev.basis(points, count) @ chebyshev.antiderivative(count - 1) @ chebyshev.from_gauss(count)
    )
    return np.polynomial.chebyshev.chebvander(2 * points - 1, degree).astype(float), integral


class Survey:
    """Measures a curve [x; u] whose pieces straddle no break of the data.

    Attributes:
        values: [x; u] at the ends and the Gauss points of each piece, (pieces, points, n + m).
        lowest: The least of each state and input among those.
        highest: Likewise.
        sizes: The largest magnitude of each.
        effort: The root of the control's energy.
        push: The effort of a smooth control that moves the states as far; less, if this one is impulsive.
        cost: The declared cost, without the penalties of soft constraints.
        terms: The sum of the magnitudes of the cost's terms, which cancel if it is larger than ``|cost|``.
    """

    def __init__(self, form: StandardForm, space: Space, curve: Piecewise) -> None:
        self.form, self.space, self.curve = form, space, curve
        self.starts, self.lengths = curve.breaks[:-1], curve.breaks[1:] - curve.breaks[:-1]
        count = curve.degree + 1 + (0 if space.constant else _DATA_DEGREE)
        self._nodes, quadrature = chebyshev.gauss(count)
        to_values, self._integral = _rule(count, curve.degree)
        self.values: Floats = to_values @ curve.coefficients
        flat = np.ascontiguousarray(self.values.reshape(-1, form.n + form.m).T)
        self.lowest: Floats = flat.min(axis=1)
        self.highest: Floats = flat.max(axis=1)
        self.sizes: Floats = np.maximum(self.highest, -self.lowest)

        self._y = np.ones((len(self.starts), count, form.n + form.m + 1))
        self._y[..., :-1] = self.values[:, 1:-1]
        weights = (self.lengths[:, None] * quadrature).ravel()
        power = (self._y[..., form.n : -1] ** 2 @ space.input_weights).ravel()
        self.effort = float(np.sqrt(weights @ power))
        self.push = min(self.effort, float(weights @ np.sqrt(power / space.memory)))
        linear = self._apply(Piecewise(form.linear.breaks, form.linear.coefficients[:, :, None]), self._y)
        running = [linear.ravel()]
        for term in form.squares:
            residual = self._apply(term.rows, self._y)
            running.append(np.einsum("pji,pji->pj", self._apply(term.weight, residual), residual).ravel())
        instant = self._instant_costs()
        self.cost = float((np.array(running) @ weights).sum() + sum(instant))
        self.terms = float((np.abs(running) @ weights).sum() + sum(map(abs, instant)))

    def _apply(self, matrix: Piecewise, vectors: Floats) -> Floats:
        if matrix.is_constant:
            return np.asarray(vectors @ matrix.coefficients[0, 0].T)
        return (sample(matrix, self.starts, self.lengths, self._nodes) @ vectors[..., None])[..., 0]

    def states_at(self, times: Floats) -> Floats:
        """The state at these times; shape (len(times), n)."""
        return self.curve(times)[:, : self.form.n]

    def _instant_costs(self) -> list[float]:
        form, costs = self.form, []
        if form.point_costs:
            states = self.states_at(np.array([cost.time for cost in form.point_costs]))
            for cost, state in zip(form.point_costs, states, strict=True):
                residual = cost.rows[:, :-1] @ state + cost.rows[:, -1]
                costs += [residual @ cost.weight @ residual, cost.linear[:-1] @ state, cost.linear[-1]]
        costs += [cost.function(self.states_at(np.array([cost.time]))[0]) for cost in form.smooth_costs]
        if form.tail is not None:
            last = self.values[-1, -1, : form.n]
            costs.append(last @ form.tail.value @ last)
        return costs

    @functools.cached_property
    def exposure(self) -> float:
        """What it would cost if every state were wrong by its own size.

        Only the states that the cost weighs, or that a later waypoint holds, play a part. Any other may be
        huge, or barely steerable, and that must not make the rest of the problem look like rounding.
        """
        form, space, n = self.form, self.space, self.form.n
        if space.constant:
            rates = space.largest_weights * np.append(self.sizes, 1.0) ** 2
        else:  # a state may be at its largest where it has no weight
            weights = np.einsum("ptii->pi", space.weights(self.starts, self.lengths, np.array([0.5])))
            rates = (np.abs(weights) * (self._y**2).max(axis=1)).max(axis=0)
        total = form.horizon * rates.sum()
        equalities = [point for point in form.points if point.sense == "equal"]
        held = np.zeros(n)  # each state's size where a waypoint holds it; in between it may be far larger
        if equalities:
            involved = np.vstack([point.matrices.any(axis=1) for point in equalities])
            times = np.concatenate([point.times for point in equalities])
            held = np.abs(self.states_at(times) * involved).max(axis=0)
        for cost in form.point_costs:
            sizes = np.maximum(held, np.abs(self.states_at(np.array([cost.time]))[0]))
            residuals = np.abs(cost.rows) @ np.append(sizes, 1.0)
            total += residuals @ np.abs(cost.weight) @ residuals
        if later := [np.abs(point.matrices).sum(axis=0) for point in equalities if point.times.max() > 0]:
            rows = np.vstack(later)
            reach = rows @ (space.units[:n] * space.steerable)
            total += ((rows @ held)[reach > 0] / reach[reach > 0]).max(initial=0.0) ** 2
        return float(total)

    @functools.cached_property
    def _excursion(self) -> float:
        """The effort that moves a state by its own size, for the state where that is largest."""
        n = self.form.n
        return float((self.sizes[:n] / self.space.units[:n])[self.space.steerable].max(initial=0.0))

    @property
    def displacement(self) -> float:
        """The effort with which the optimal control would answer errors of the states' own sizes."""
        return min(self._excursion, float(np.sqrt(self.exposure)))

    @functools.cached_property
    def drive(self) -> Floats:
        """How far each state and input would move if the terms that drive it did not cancel.

        Their rounding leaks into it. That comes through the control, or through the dynamics.
        """
        space, n = self.space, self.form.n
        drive = self.displacement * space.units
        sizes = np.append(self.sizes, 1.0)
        while True:
            drive[:n] = np.maximum(drive[:n], space.influence @ sizes)
            (noise,) = np.nonzero(sizes[:n] < _LEAK * drive[:n])  # these pass their drive on
            if not len(noise) or (sizes[noise] > self.sizes[noise]).all():
                return np.minimum(drive, self._excursion * space.units)
            sizes[noise] = drive[noise]

    @functools.cached_property
    def defect_parts(self) -> tuple[Floats, Floats]:
        """For each piece and state: the defect that it passes on, and the largest one within it.

        A defect is the distance from the integral of the dynamics; a jump at the piece's start adds to both.
        A fast mode forgets a defect instead of summing it. So on a piece that is long against the fastest rate,
        the defects of the states that move that fast count for less, and only their slow part is passed on.
        """
        n, states = self.form.n, self.values[..., : self.form.n]
        slopes = self._apply(self.form.dynamics, self._y)
        gaps = states - states[:, :1] - self.lengths[:, None, None] * (self._integral @ slopes)
        lasting, inner = np.abs(gaps[:, -1]), np.abs(gaps).max(axis=1)
        if self.space.rate * self.lengths.max() > self.curve.degree:
            pull = self.space.largest_dynamics[:, :n] @ self.sizes[:n]
            rates = np.minimum(
                self.space.rate, pull / np.maximum(self.sizes[:n], pull / self.space.rate + 1e-300)
            )
            discounts = np.maximum(1.0, self.lengths[:, None] * rates / self.curve.degree)
            rounding = _ROUNDING * self.lengths[:, None] * pull
            lasting = np.clip(self._lasting(gaps[:, -1]) - rounding, lasting / discounts, lasting)
            inner /= discounts
        jumps = np.abs(states[1:, 0] - states[:-1, -1])
        lasting[1:] += jumps
        inner[1:] += jumps
        return lasting, inner

    @functools.cached_property
    def defects(self) -> Floats:
        """The larger of those two parts."""
        return np.maximum(*self.defect_parts)

    def _lasting(self, gaps: Floats) -> Floats:
        """What is left of each piece's defect after an implicit step, which damps the fast modes only."""
        n = self.form.n
        A = sample(self.form.dynamics, self.starts, self.lengths, np.array([0.5]))[:, 0, :, :n]
        steps = np.eye(n) - self.lengths[:, None, None] / self.curve.degree * A
        try:
            return np.asarray(np.abs(np.linalg.solve(steps, gaps[..., None])[..., 0]))
        except np.linalg.LinAlgError:
            return np.asarray(np.abs(gaps))
