"""A trajectory's cost, its sizes, and how well it obeys the dynamics, all by quadrature."""

import functools

import numpy as np

from lqdsl.arrays import Floats
from lqdsl.form.standard import PointCost, StandardForm
from lqdsl.numerics import chebyshev
from lqdsl.numerics.piecewise import Piecewise, sample


@functools.cache
def _rule(count: int, degree: int) -> tuple[Floats, Floats]:
    """From a series to its values at 0, the Gauss points and 1; from slopes there to their integrals."""
    points = np.concatenate([[0.0], chebyshev.gauss(count)[0], [1.0]])
    integral = (
        chebyshev.basis(points, count) @ chebyshev.antiderivative(count - 1) @ chebyshev.from_gauss(count)
    )
    return np.polynomial.chebyshev.chebvander(2 * points - 1, degree).astype(float), integral


def point_terms(cost: PointCost, state: Floats) -> list[float]:
    """The quadratic, the linear and the constant term of a cost at one time."""
    residual = cost.rows[:, :-1] @ state + cost.rows[:, -1]
    return [float(residual @ cost.weight @ residual), float(cost.linear[:-1] @ state), cost.linear[-1]]


class Metrics:
    """Measures a curve [x; u] whose pieces straddle no break of the data. It knows nothing of the solve.

    Attributes:
        values: [x; u] at the ends and the Gauss points of each piece, (pieces, points, n + m).
        lowest: The least of each state and input on each piece, among those; (pieces, n + m).
        highest: Likewise.
        weights: Of the Gauss points, (pieces, points - 2).
        cost: The declared cost, without the penalties of soft constraints.
        terms: The sum of the magnitudes of the cost's terms, which cancel if it is larger than ``|cost|``.
    """

    def __init__(self, form: StandardForm, curve: Piecewise) -> None:
        self.form, self.curve = form, curve
        self.starts, self.lengths = curve.breaks[:-1], curve.breaks[1:] - curve.breaks[:-1]
        degrees = [form.dynamics.degree, form.linear.degree]
        degrees += [term.rows.degree + (term.weight.degree + 1) // 2 for term in form.squares]
        count = curve.degree + 1 + max(degrees)  # so that every integral below is exact
        self._nodes, quadrature = chebyshev.gauss(count)
        to_values, self._integral = _rule(count, curve.degree)
        self.values: Floats = to_values @ curve.coefficients
        by_point = np.ascontiguousarray(self.values.swapaxes(0, 1))
        self.lowest: Floats = by_point.min(axis=0)
        self.highest: Floats = by_point.max(axis=0)
        self.weights: Floats = self.lengths[:, None] * quadrature

        self._y = np.ones((len(self.starts), count, form.n + form.m + 1))
        self._y[..., :-1] = self.values[:, 1:-1]
        weights = self.weights.ravel()
        linear = sample(form.linear, self.starts, self.lengths, self._nodes)
        running = [np.einsum("pji,pji->pj", linear, self._y).ravel()] if linear.any() else []
        for term in form.squares:
            residual = self._apply(term.rows, self._y)
            running.append(np.einsum("pji,pji->pj", self._apply(term.weight, residual), residual).ravel())
        instant, values = self._instant_costs(), np.reshape(running, (-1, len(weights)))
        self.cost = float((values @ weights).sum() + sum(instant))
        self.terms = float((np.abs(values) @ weights).sum() + sum(map(abs, instant)))

    def _apply(self, matrix: Piecewise, vectors: Floats) -> Floats:
        if matrix.is_constant:
            flat = vectors.reshape(-1, vectors.shape[2]) @ matrix.coefficients[0, 0].T
            return np.asarray(flat.reshape(*vectors.shape[:2], -1))
        return (matrix.on(self.starts, self.lengths, self._nodes) @ vectors[..., None])[..., 0]

    @property
    def times(self) -> Floats:
        """Those of ``values``, (pieces, points)."""
        return np.asarray(
            self.starts[:, None] + self.lengths[:, None] * np.concatenate([[0.0], self._nodes, [1.0]])
        )

    def states_at(self, times: Floats) -> Floats:
        """The state at these times; shape (len(times), n)."""
        return self.curve(times)[:, : self.form.n]

    def _instant_costs(self) -> list[float]:
        form, costs = self.form, []
        if form.point_costs:
            states = self.states_at(np.array([cost.time for cost in form.point_costs]))
            costs = [
                term for pair in zip(form.point_costs, states, strict=True) for term in point_terms(*pair)
            ]
        return costs + [cost.function(self.states_at(np.array([cost.time]))[0]) for cost in form.smooth_costs]

    @functools.cached_property
    def sensitivity(self) -> tuple[float, float]:
        """(a, b), such that the cost changes by at most e a + e² b if each number in it changes by a share e."""
        form, first, second, sizes = self.form, self.terms, 0.0, np.abs(self._y)
        for term in form.squares:
            slopes = np.abs(self._apply(term.weight, self._apply(term.rows, self._y)))
            rows, weight = (
                np.abs(sample(part, self.starts, self.lengths, self._nodes))
                for part in (term.rows, term.weight)
            )
            terms = rows @ sizes[..., None]
            first += 2 * float(np.einsum("pj,pji,pji", self.weights, slopes, terms[..., 0]))
            second += float((self.weights * (terms.mT @ weight @ terms)[..., 0, 0]).sum())
        for cost in form.point_costs:
            state = np.append(self.states_at(np.array([cost.time]))[0], 1.0)
            terms = np.abs(cost.rows) @ np.abs(state)
            first += 2 * np.abs(cost.weight @ cost.rows @ state) @ terms + np.abs(cost.linear) @ np.abs(state)
            second += terms @ np.abs(cost.weight) @ terms
        return float(first), float(second)

    @functools.cached_property
    def sizes(self) -> Floats:
        """The largest magnitude of [x; u] on each piece, from the user's origin; (pieces, n + m)."""
        return np.asarray(np.maximum(self.highest, -self.lowest) + self.origin)

    @functools.cached_property
    def origin(self) -> Floats:
        """How far the user's origin of [x; u] is from the form's, (n + m,)."""
        return np.append(np.abs(self.form.origin) + np.zeros(self.form.n), np.zeros(self.form.m))

    @functools.cached_property
    def couplings(self) -> Floats:
        """The magnitudes of [A, B, drift] on each piece; (pieces or 1, n, n + m + 1)."""
        dynamics = sample(self.form.dynamics, self.starts, self.lengths, chebyshev.lobatto(2)[0])
        return np.asarray(np.abs(dynamics).max(axis=1))

    def defects(self, fastest: float, *, jumps: bool = True) -> Floats:
        """How far each state gets from the solution of its dynamics on each piece; (pieces, n).

        The residual x - x(start) - ∫(Ax + Bu + drift) is that distance on a piece that is short against the
        ``fastest`` mode. On a longer one it counts an error along a fast mode once for each time constant, so an
        implicit step takes that factor out again. It leaves the slow modes' part whole.
        """
        n, states, degree = self.form.n, self.values[..., : self.form.n], self.curve.degree
        slopes = self._apply(self.form.dynamics, self._y)
        residuals = states - states[:, :1] - self.lengths[:, None, None] * (self._integral @ slopes)
        (long,) = np.nonzero(fastest * self.lengths > degree)
        defects = np.abs(residuals).max(axis=1)
        if len(long):
            A = sample(self.form.dynamics, self.starts[long], self.lengths[long], np.array([0.5]))[
                :, 0, :, :n
            ]
            try:
                errors = np.linalg.solve(
                    np.eye(n) - self.lengths[long, None, None] / degree * A, residuals[long].mT
                )
                defects[long] = np.minimum(defects[long], np.abs(errors).max(axis=2))
            except np.linalg.LinAlgError:
                pass
        if jumps:
            defects[1:] += np.abs(states[1:, 0] - states[:-1, -1])
        return np.asarray(defects)
