"""The Lagrangian of a certificate, expanded at its curve: its value there, and its gradient.

With the costate p, the densities μ and the prices λ, integration by parts splits it by time:

    L = ∫ H(t, x, u) + p'(t) x dt + Σ (the terms at single times + the jump of p there) x

where H = weight * running cost + μ g + λ integrands + p (Ax + Bu + drift). All of it is polynomial on each piece,
so the quadrature and the series below are exact.
"""

import functools

import attrs
import numpy as np

from lqdsl.arrays import ROUNDING, Floats, Indices
from lqdsl.check.multipliers import Multipliers
from lqdsl.check.tables import Tables
from lqdsl.form.evidence import Certificate
from lqdsl.form.points import PointTable
from lqdsl.form.standard import ConvexTerm, HeldInputs, Squares
from lqdsl.numerics import chebyshev
from lqdsl.numerics.intervals import nearest
from lqdsl.numerics.piecewise import Piecewise, product, sample

_ALL = slice(None)


@attrs.define(eq=False)
class Gradient:
    """A sum, with the magnitudes of its terms, and of what cancelled within those."""

    total: Floats
    terms: Floats
    cancelled: Floats

    @classmethod
    def zero(cls, *shape: int) -> "Gradient":
        """For a sum of this shape. If it has a middle axis, the magnitudes are the largest along that."""
        return cls(np.zeros(shape), np.zeros((shape[0], shape[-1])), np.zeros((shape[0], shape[-1])))


def _degree(rows: Piecewise, curve: int) -> tuple[int, int]:
    """The degrees of the coefficients of some rows, and of their values along a curve."""
    own = rows.degree and rows.columns(slice(-1)).degree
    return own, max(curve + own, rows.degree)


class Lagrangian:
    """Raises ``ValueError`` or ``IndexError`` if the certificate does not fit the form.

    Attributes:
        curve: The certificate's, with held inputs if there is a hold.
        y: Its [x; u; 1] at the Gauss points ``nodes`` of each piece; (pieces, points, n + m + 1).
        squares: The quadratic terms of H, each with its factor and its pieces.
        running: The gradient of H + p'x in y, at those points.
        at_breaks: The gradient in the state at each break; (pieces + 1, n).
        at_samples: Under a hold, the gradient of the terms at single times in each sample; (samples, m).
        value: Of L.
        size: The sum of the magnitudes of its terms.
        slackness: -∫ μ g of the hard limits, on each piece.
    """

    def __init__(self, tables: Tables, certificate: Certificate, weight: float) -> None:
        form, curve, n = tables.form, certificate.curve, tables.form.n
        self.tables, self.certificate, self.weight = tables, certificate, weight
        self.starts, self.lengths, pieces = (
            curve.breaks[:-1],
            curve.breaks[1:] - curve.breaks[:-1],
            len(curve.breaks) - 1,
        )
        shapes = (curve.shape, certificate.states.shape, certificate.costate.coefficients.shape[::2])
        if shapes != ((n + form.m,), (pieces + 1, n), (pieces, n)) or not (self.lengths > 0).all():
            raise ValueError("the certificate has the wrong shape")
        if len(tables.missing(curve.breaks)) or curve.breaks[0] != 0 or curve.breaks[-1] != form.horizon:
            raise ValueError("the certificate lacks a break of the data")
        self.multipliers = Multipliers(tables, certificate, weight)
        self.curve = curve if form.hold is None else self._held(curve, form.hold)

        self.squares: list[tuple[Squares | ConvexTerm, float, slice]] = []
        linear = [(form.linear, weight, _ALL)] if weight and form.linear.coefficients.any() else []
        self.squares += [(term, weight, _ALL) for term in form.squares if weight]
        for integral, price in zip(form.integrals, self.multipliers.prices.tolist(), strict=True):
            own = slice(*nearest(curve.breaks, integral.limit.times))
            linear += [(integral.linear, price, own)] * bool(price)
            self.squares += [(term, price, own) for term in integral.convex if price]
        count = self._points(linear)
        self.nodes, quadrature = chebyshev.gauss(count)
        self.weights: Floats = self.lengths[:, None] * quadrature
        self.y = np.ones((pieces, count, n + form.m + 1))
        self.y[..., :-1] = chebyshev.at_gauss(count, curve.degree) @ self.curve.coefficients
        # Data that contradict each other only by the user's own rounding prove nothing.
        self._origin = np.zeros(n) if weight else np.abs(form.origin) + np.zeros(n)
        self._magnitudes = np.abs(self.y)
        self._sizes = self._magnitudes.max(axis=1)
        self._sizes[:, :n] += self._origin

        self.value, self.size, self.slackness = 0.0, 0.0, np.zeros(pieces)
        self.running, self.at_breaks = Gradient.zero(*self.y.shape), Gradient.zero(pieces + 1, n)
        self.at_samples = Gradient.zero(0 if form.hold is None else len(self._samples), form.m)
        for rows, factor, own in linear:
            row = Piecewise(rows.breaks, rows.coefficients[:, :, None])
            self._add_linear(np.full((len(self.y[own]), count, 1), factor), row, own)
        for term, factor, own in self.squares:
            self._add_square(term, factor, own)
        self._add_densities()
        self._add_costate()
        self._add_points()
        self._add_masses()
        self.size += float(self.lengths @ (self.running.terms * self._sizes).sum(axis=1))
        self.size += float((self.at_breaks.terms * (np.abs(certificate.states) + self._origin)).sum())

    def _points(self, linear: list[tuple[Piecewise, float, slice]]) -> int:
        """Enough to interpolate the gradient, and to integrate the value."""
        p, density, table = self.curve.degree, self.multipliers.density, self.tables.constraints
        pairs = [(self.certificate.costate.degree, *_degree(self.tables.form.dynamics, p))]
        pairs += [(0, *_degree(rows, p)) for rows, _, _ in linear]
        for term, _, _ in self.squares:
            own, values = _degree(term.rows, p)
            pairs.append((values + term.weight.degree, own, values))
        if density is not None:
            own = table.coefficients.degree
            pairs.append((density.shape[1] - 1, own, max(p + own, table.offsets.degree)))
        return 1 + max(p, *(max(factor + own, (factor + values) // 2) for factor, own, values in pairs))

    def _held(self, curve: Piecewise, hold: HeldInputs) -> Piecewise:
        """Only then does every feasible trajectory differ from it by a change of the samples."""
        n, series = self.tables.form.n, curve.coefficients.copy()
        self._samples, self.periods = hold.samples(curve)[:, n:], hold.periods(self.starts + self.lengths / 2)
        edges = curve.breaks[nearest(curve.breaks, hold.times)]
        ends = np.column_stack([self.starts, curve.breaks[1:]]) - edges[self.periods, None]
        self.shares: Floats = hold.order * ends / np.diff(edges)[self.periods, None]  # of the next sample
        first, last = self._samples[self.periods], self._samples[self.periods + hold.order]
        series[:, :, n:] = 0.0
        series[:, 0, n:] = first + self.shares.mean(axis=1)[:, None] * (last - first)
        series[:, 1, n:] = np.diff(self.shares) / 2 * (last - first)
        return Piecewise(curve.breaks, series)

    def _at(self, data: Piecewise, own: slice = _ALL) -> Floats:
        return sample(data, self.starts[own], self.lengths[own], self.nodes)

    def _add_linear(self, factors: Floats, rows: Piecewise, own: slice = _ALL) -> None:
        """Adds ∫ factors' rows y."""
        matrices = self._at(rows, own)
        gradient = product(factors, matrices)
        self.running.total[own] += gradient
        self.running.terms[own] += product(np.abs(factors), np.abs(matrices)).max(axis=1)
        self.value += float(np.vdot(self.weights[own, :, None] * gradient, self.y[own]))

    def _add_square(self, term: Squares | ConvexTerm, factor: float, own: slice) -> None:
        rows, weight = self._at(term.rows, own), factor * self._at(term.weight, own)
        weight = weight if isinstance(term, Squares) else weight[..., None, None] * np.eye(rows.shape[2])
        residual, magnitudes = product(self.y[own], rows.mT), np.abs(rows)
        half = product(residual, weight)
        self.running.total[own] += product(2 * half, rows)
        self.running.terms[own] += product(2 * np.abs(half), magnitudes).max(axis=1)
        inner = product(product(self._magnitudes[own], magnitudes.mT), np.abs(weight))
        self.running.cancelled[own] += product(2 * inner, magnitudes).max(axis=1)
        self.value += float(np.vdot(self.weights[own, :, None] * half, residual))

    def _add_densities(self) -> None:
        if (series := self.multipliers.density) is None:
            return
        table = self.tables.constraints
        density = chebyshev.at_gauss(len(self.nodes), series.shape[1] - 1) @ series
        rows, offsets, sizes = self._at(table.coefficients), self._at(table.offsets), np.abs(density)
        self.running.total[..., :-1] += product(density, rows)
        self.running.terms[:, :-1] += product(sizes, np.abs(rows)).max(axis=1)
        self.running.terms[:, -1] += (sizes * np.abs(offsets)).sum(axis=2).max(axis=1)
        g = product(self.y[..., :-1], rows.mT) + offsets
        parts = (self.weights[:, None] @ (density * g))[:, 0]
        self.value, self.slackness = self.value + float(parts.sum()), -parts @ table.hard[table.limit_of]

    def _add_costate(self) -> None:
        """The value has ∫ p (f - x') and the curve's distance from the states at the breaks, which cancel less."""
        n, count, states = self.tables.form.n, len(self.nodes), self.certificate.states
        p, x = self.certificate.costate.coefficients, self.curve.coefficients[..., :n]
        if not p.any():
            return
        values = chebyshev.at_gauss(count, p.shape[1] - 1) @ p
        self._add_linear(values, self.tables.form.dynamics)
        change = chebyshev.slopes_at_gauss(count, p.shape[1] - 1) @ p / self.lengths[:, None, None]
        self.running.total[..., :n] += change
        motion = chebyshev.slopes_at_gauss(count, x.shape[1] - 1) @ x
        self.value -= float(np.vdot(chebyshev.gauss(count)[1][:, None] * values, motion))
        p, x = chebyshev.at_lobatto(1, p.shape[1] - 1) @ p, chebyshev.at_lobatto(1, x.shape[1] - 1) @ x
        self.value += float((p[:, 1] * (x[:, 1] - states[1:]) - p[:, 0] * (x[:, 0] - states[:-1])).sum())
        self.at_breaks.total[:-1] += p[:, 0]
        self.at_breaks.total[1:] -= p[:, 1]
        self.at_breaks.terms[:-1] += np.abs(p[:, 0])
        self.at_breaks.terms[1:] += np.abs(p[:, 1])

    def _add_points(self) -> None:
        form, states, loads = self.tables.form, self.certificate.states, self.at_breaks
        where = functools.partial(nearest, self.curve.breaks)
        for cost in form.point_costs if self.weight else ():
            x, rows = np.append(states[knot := where(np.array(cost.time))], 1.0), np.abs(cost.rows)
            half = cost.weight @ (residual := cost.rows @ x)
            terms = 2 * np.abs(half) @ rows + np.abs(cost.linear)
            self.value, self.size = self.value + half @ residual + cost.linear @ x, self.size + terms[-1]
            loads.total[knot] += (2 * half @ cost.rows + cost.linear)[:-1]
            loads.terms[knot] += terms[:-1]
            loads.cancelled[knot] += (2 * rows @ np.abs(x) @ np.abs(cost.weight) @ rows)[:-1]
        for index, smooth in enumerate(form.smooth_costs if self.weight else ()):  # each is above its tangent
            touch, knot = np.asarray(self.certificate.tangents)[index], where(np.array(smooth.time))
            height, gradient = smooth.function(touch), smooth.gradient(touch)
            self.value, self.size = (
                self.value + height + gradient @ (states[knot] - touch),
                self.size + abs(height),
            )
            loads.total[knot] += gradient
            loads.terms[knot] += np.abs(gradient)
        self._add_table(self.tables.equalities, self.multipliers.equalities)
        self._add_table(self.tables.inequalities, self.multipliers.inequalities)
        for integral, y in zip(form.integrals, self.multipliers.limits, strict=True):
            limit, knot = integral.limit, where(integral.limit.times[1])
            self.value += float(y @ (limit.offset + limit.matrices[1] @ states[knot]))
            self.size += float(np.abs(y) @ np.abs(limit.offset))
            loads.total[knot] += y @ limit.matrices[1]
            loads.terms[knot] += np.abs(y) @ np.abs(limit.matrices[1])
        if form.hold is not None and form.rates and self.certificate.steps is not None:
            lengths = np.diff(form.hold.times)[:-1]
            for (own, rate), y in zip(form.rate_pairs.tolist(), self.certificate.steps.T, strict=True):
                steps, (of_input, of_rate) = np.arange(len(y)), np.eye(form.m)[[own, rate]]
                self._add_samples(steps, y[:, None] * of_input)
                self._add_samples(steps + 1, y[:, None] * -of_input)
                self._add_samples(steps + 1, (y * lengths)[:, None] * of_rate)

    def _add_table(self, table: PointTable, y: Floats) -> None:
        if not len(y):
            return
        knots, loads = nearest(self.curve.breaks, table.times), y[:, None, None] * table.matrices
        g = table.offsets + np.einsum("rjn,rjn->r", table.matrices, self.certificate.states[knots])
        self.value, self.size = self.value + y @ g, self.size + np.abs(y) @ np.abs(table.offsets)
        np.add.at(self.at_breaks.total, knots, loads)
        np.add.at(self.at_breaks.terms, knots, np.abs(loads))
        if table.controls is not None and (hold := self.tables.form.hold) is not None:
            self._add_samples(hold.periods(table.times[:, 0]), y[:, None] * table.controls)

    def _add_samples(self, samples: Indices, loads: Floats, terms: Floats | None = None) -> None:
        """Adds the sum of ``loads[i] @ u[samples[i]]``."""
        terms, values = np.abs(loads) if terms is None else terms, self._samples[samples]
        self.value += float((loads * values).sum())
        self.size += float((terms * np.abs(values)).sum())
        np.add.at(self.at_samples.total, samples, loads)
        np.add.at(self.at_samples.terms, samples, terms)

    def _add_masses(self) -> None:
        """Unless a hold ties it to the samples, the input at one instant is free: its loads cancel, or they go."""
        if (masses := self.multipliers.masses) is None:
            return
        form, n, knots = self.tables.form, self.tables.form.n, masses.pieces + masses.ends
        loads, terms = masses.loads.copy(), masses.terms.copy()
        free, sided = terms[:, n:-1].sum(axis=1) > 0, np.isnan(masses.times)
        if form.hold is not None:
            at_sample = np.isin(knots, nearest(self.curve.breaks, form.hold.times))
            held = free & (sided | ~at_sample | bool(form.hold.order))
            free, periods = free & ~held, self.periods[masses.pieces[held]]
            share = self.shares[masses.pieces, masses.ends][held, None]
            for later, part in ((0, 1 - share), (form.hold.order, share)):
                self._add_samples(periods + later, part * loads[held, n:-1], part * terms[held, n:-1])
        if free.any():
            # Each side of a break has an input of its own, and so has each instant.
            keys = np.where(sided, -1.0 - knots - masses.pieces, masses.times)[free]
            group = np.unique(keys, return_inverse=True)[1]
            sums = np.zeros((2, group.max() + 1, form.m))
            np.add.at(sums[0], group, loads[free, n:-1])
            np.add.at(sums[1], group, terms[free, n:-1])
            gone = np.flatnonzero(free)[~(np.abs(sums[0]) <= 2 * ROUNDING * sums[1]).all(axis=1)[group]]
            loads[gone] = terms[gone] = 0.0
        self.value += float((loads[:, :n] * self.certificate.states[knots]).sum() + loads[:, -1].sum())
        self.size += float(terms[:, -1].sum())
        np.add.at(self.at_breaks.total, knots, loads[:, :n])
        np.add.at(self.at_breaks.terms, knots, terms[:, :n])
