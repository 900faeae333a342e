"""The declared cost on a controller's stages. Soft limits and fuel are among its conditions instead."""

import functools
from collections.abc import Mapping

import numpy as np
from scipy import sparse

from lqdsl.arrays import Floats, Indices
from lqdsl.form.parametric import at_ends, on_pieces
from lqdsl.form.record import Places, Stages
from lqdsl.form.standard import PointCost, Squares, StandardForm
from lqdsl.model.lowering.prices import Prices
from lqdsl.numerics import chebyshev
from lqdsl.numerics.intervals import nearest
from lqdsl.numerics.piecewise import Piecewise


class StageCosts:
    """Σ z_k' hessians[k] z_k / 2 + z' slopes θ, up to a constant, for a θ of size ``count``.

    Attributes:
        hessians: Shape (N + 1, n + m, n + m).
        slopes: Shape (z, θ).
    """

    def __init__(self, form: StandardForm, stages: Stages, count: int) -> None:
        self._stages, self._count, width = stages, count, stages.width
        self._starts, self._lengths = stages.breaks[:-1], np.diff(stages.breaks)
        degrees = [term.rows.degree + (term.weight.degree + 1) // 2 for term in form.squares]
        self._nodes, quadrature = chebyshev.gauss(
            stages.shapes.shape[1] + max([form.linear.degree, *degrees])
        )
        self._weights = self._lengths[:, None] * quadrature
        self.hessians: Floats = np.zeros((len(stages.times), width, width))
        peaks = np.zeros((1, width, 1))
        peaks[0, stages.remembered.stop : stages.n, 0] = [peak.weight for peak in form.peaks]
        self.slopes = self._placed(peaks, np.zeros(1, np.intp), np.zeros((1, 1), np.intp))
        if form.linear.coefficients.any():
            rows, entries = self._sampled(form.linear)
            slopes = np.einsum("pq,pqc->pc", self._weights, rows[:, :, 0, :width])
            self.slopes += self._placed(slopes[..., None], stages.periods, entries[:, :1])
        for term in form.squares:
            self._add_square(term)
        for cost in form.point_costs:
            self._add_instant(cost)

    def add_prices(self, prices: Prices, values: Mapping[str, Floats], places: Places) -> None:
        """Let θ change the prices from the form's ``values``. They are affine, so a difference is their slope."""
        stages, variables = self._stages, self._motion.shape[2]
        times = (self._starts[:, None] + self._lengths[:, None] * self._nodes).ravel()
        base, blocks, at, entries = prices.rows(values, times)[:, :variables], [], [], []
        for name in sorted(prices.data.parameters):
            step = np.abs(values[name]).max() or 1.0
            for index, value in enumerate(values[name]):
                moved = values[name] + step * np.eye(1, len(values[name]), index)[0]
                rows = (prices.rows({**values, name: moved}, times)[:, :variables] - base) / step
                rows = rows.reshape(*self._weights.shape, variables)
                (own,) = np.nonzero(rows.any(axis=(1, 2)))
                slopes = np.einsum(
                    "pq,pqv,pqvc->pc", self._weights[own], rows[own], self._motion[own, ..., :-1]
                )
                blocks.append(slopes[..., None] * [-value, 1.0])
                at.append(stages.periods[own])
                entries.append(np.tile([0, places.parameters[name].start + index], (len(own), 1)))
        if sum(map(len, at)):
            self.slopes += self._placed(*map(np.concatenate, (blocks, at, entries)))

    def _at_nodes(self, series: Floats) -> Floats:
        values = chebyshev.basis(self._nodes, series.shape[1] - 1) @ series.reshape(*series.shape[:2], -1)
        return values.reshape(len(series), -1, *series.shape[2:])

    @functools.cached_property
    def _motion(self) -> Floats:
        return self._at_nodes(self._stages.shapes)

    def _sampled(self, data: Piecewise) -> tuple[Floats, Indices]:
        """Rows at the nodes, on [s; u; the piece's entries of θ], and those entries."""
        variables, width = self._motion.shape[2], self._stages.width
        series, entries = on_pieces(data, variables, self._starts, self._lengths)
        values = self._at_nodes(series)
        rows = np.concatenate([values[..., :variables] @ self._motion, values[..., variables + 1 :]], axis=3)
        rows[..., width] += values[..., variables]
        return rows, entries

    def _placed(self, slopes: Floats, at: Indices, entries: Indices) -> sparse.csr_array:
        """The sum of blocks (·, n + m, entries), each in the rows of its stage."""
        block, row, column = np.nonzero(slopes)
        places = (self._stages.width * at[block] + row, entries[block, column])
        return sparse.csr_array((slopes[block, row, column], places), shape=(self._stages.size, self._count))

    def _add(self, gradients: Floats, at: Indices, entries: Indices) -> None:
        np.add.at(self.hessians, at, gradients[..., : self._stages.width])
        self.slopes += self._placed(gradients[..., self._stages.width :], at, entries)

    def _add_square(self, term: Squares) -> None:
        rows, entries = self._sampled(term.rows)
        weighted = self._weights[..., None, None] * (
            term.weight.on(self._starts, self._lengths, self._nodes) @ rows
        )
        left, right = (part.reshape(len(rows), -1, rows.shape[-1]) for part in (rows, weighted))
        self._add(2 * left[..., : self._stages.width].mT @ right, self._stages.periods, entries)

    def _add_instant(self, cost: PointCost) -> None:
        stages, n, width = self._stages, self._stages.states, self._stages.width
        piece = int(nearest(stages.breaks, np.array(cost.time)))
        stage, state = len(stages.flows), np.eye(n, width + 1)
        if piece < len(stages.periods):
            stage, state = stages.periods[piece], at_ends(stages.shapes[piece, None])[0, 0, :n]
        rows = np.hstack([cost.rows[:, :n] @ state, cost.rows[:, n + 1 :]])
        rows[:, width] += cost.rows[:, n]
        gradient = 2 * rows[:, :width].T @ cost.weight @ rows
        gradient[:, width] += cost.linear[:n] @ state[:, :width]
        self._add(gradient[None], np.array([stage]), np.arange(gradient.shape[1] - width)[None])
