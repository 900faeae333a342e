"""The exact flow and cost of held inputs, in z = [x_0; u_0; x_1; u_1; ...; x_N; 0] at the knots of a mesh."""

import functools
from collections.abc import Callable, Sequence

import attrs
import numpy as np

from lqdsl.arrays import Floats, Indices, Mask
from lqdsl.check.allowance import TRUNCATION
from lqdsl.check.metrics import Metrics
from lqdsl.control.family import Probes, UnsuitedError
from lqdsl.form.standard import PointCost, Squares, StandardForm
from lqdsl.numerics import chebyshev
from lqdsl.numerics.intervals import nearest
from lqdsl.numerics.piecewise import Piecewise
from lqdsl.transcription.instance import Instance


class Stages:
    """A mesh with a knot at each sample and at each event. A stage is one cell, with its [x; u].

    Attributes:
        instance: Of the generic form.
        size: The length of z.
        sampled: Whether each cell starts a period.
        steps: The next state, on [x; u; 1]; (cells, n, n + m + 1).
        shapes: The series of [x(t); u] on each piece, on its cell's [x; u; 1].
        columns: The places in z of that [x; u], (pieces, n + m).
    """

    def __init__(self, probes: Probes) -> None:
        self.probes, self.instance = probes, Instance(probes.generic)
        form = probes.generic
        assert form.hold is not None
        n, m = self.n, self.m = form.n, form.m
        self.mesh = mesh = self.instance.polynomials(1, 0).mesh(self.instance.events)
        self.starts, self.lengths = mesh.breaks[:-1], np.diff(mesh.breaks)
        probes.fixed(lambda form: form.dynamics, self.at(chebyshev.gauss(form.dynamics.degree + 1)[0]))
        order = [*range(n), *range(n + 1, n + 1 + m), n]
        self.steps: Floats = mesh.models.step[..., order][mesh.kinds]
        self.shapes: Floats = mesh.models.shapes[..., order][mesh.piece_panels]
        self.sampled: Mask = np.zeros(mesh.cells, bool)
        self.sampled[nearest(mesh.knots, form.hold.times[:-1])] = True
        self.size = (mesh.cells + 1) * (n + m)
        self.columns: Indices = (n + m) * mesh.piece_cells[:, None] + np.arange(n + m)
        self._require_exact()

    def at(self, places: Floats) -> Callable[[Piecewise], Floats]:
        """The function that takes data to their values at these places of each piece."""
        return lambda data: data.on(self.starts, self.lengths, places)

    def places(self, names: Sequence[str], time: float) -> Indices:
        """Where z has these states or inputs at a knot."""
        form = self.probes.generic
        own = np.array([(form.states + form.inputs).index(name) for name in names])
        return np.asarray((self.n + self.m) * nearest(self.mesh.knots, np.array(time)) + own)

    def curve(self, z: Floats) -> Piecewise:
        """[x(t); u(t)]."""
        return self.mesh.curve(np.insert(z.reshape(-1, self.n + self.m)[:-1], self.n, 1.0, axis=1))

    def _require_exact(self) -> None:
        """Check that each column of the shapes solves the dynamics. Every plan is a sum of those columns."""
        form, space = self.probes.generic, self.instance.space
        unforced = form.dynamics.coefficients * (np.arange(self.n + self.m + 1) < self.n + self.m)
        bare = attrs.evolve(form, squares=(), point_costs=(), smooth_costs=())
        free = attrs.evolve(bare, dynamics=Piecewise(form.dynamics.breaks, unforced))
        for column, series in enumerate(np.moveaxis(self.shapes, -1, 0)):
            metrics = Metrics(
                bare if column == self.n + self.m else free, Piecewise(self.mesh.breaks, series)
            )
            defects = (metrics.defects(space.fastest, jumps=False) / space.balance).max(axis=1)
            sizes = self.mesh.worst_by_cell((metrics.sizes[:, : self.n] / space.balance).max(axis=1))
            if not (self.mesh.sum_by_cell(defects) <= TRUNCATION / 8 * sizes).all():
                raise UnsuitedError("its flow over one period is not found to rounding")

    @functools.cached_property
    def cost(self) -> tuple[Floats, Floats]:
        """H and C of the cost Σ z_k'H_k z_k / 2 + z_k'C_k θ, up to a constant; each has an entry for each knot."""
        probes, form, width = self.probes, self.probes.generic, self.n + self.m
        degrees = [term.rows.degree + (term.weight.degree + 1) // 2 for term in form.squares]
        degree = self.shapes.shape[1] - 1
        nodes, quadrature = chebyshev.gauss(degree + 1 + max([form.linear.degree, *degrees]))
        values = np.einsum("qk,pkic->pqic", chebyshev.basis(nodes, degree), self.shapes, optimize=True)
        weights = self.lengths[:, None] * quadrature

        slopes = probes.rows(lambda form: form.linear, self.at(nodes))[..., :width]
        running = np.zeros((len(values), width, width + len(probes.theta)))
        running[..., width] = np.einsum("pq,pqi,pqic->pc", weights, slopes, values[..., :width])
        for index in range(len(form.squares)):

            def term(form: StandardForm, index: int = index) -> Squares:
                return form.squares[index]

            rows = on_stage(probes.rows(lambda form: term(form).rows, self.at(nodes)), values)
            weighted = probes.fixed(lambda form: term(form).weight, self.at(nodes)) @ rows
            running += 2 * (weights[..., None, None] * (rows[..., :width].mT @ weighted)).sum(axis=1)
        total = np.concatenate([self.mesh.sum_by_cell(running), np.zeros_like(running[:1])])
        for index, cost in enumerate(form.point_costs):
            total[nearest(self.mesh.knots, np.array(cost.time)), : self.n] += self._point_cost(index)
        return total[..., :width], total[..., width:]

    def _point_cost(self, index: int) -> Floats:
        """The gradient in x of one cost at an instant, on [x; u; θ]."""

        def gradient(cost: PointCost) -> Floats:
            rows = 2 * cost.rows[:, :-1].T @ cost.weight @ cost.rows
            rows[:, -1] += cost.linear[:-1]
            return np.insert(rows, [self.n] * self.m, 0.0, axis=1)

        return self.probes.rows(lambda form: form.point_costs[index], gradient)


def on_stage(rows: Floats, values: Floats) -> Floats:
    """Rows on [x(t); u; θ] as rows on a stage's [x; u; θ], given [x(t); u] on its [x; u; 1]."""
    width = values.shape[-2]
    result = np.concatenate([rows[..., :width] @ values, rows[..., width + 1 :]], axis=-1)
    result[..., width] += rows[..., width]
    return result
