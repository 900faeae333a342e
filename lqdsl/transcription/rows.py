"""Blocks of linear functionals, and those that every program has."""

import functools

import attrs
import numpy as np

from lqdsl.arrays import Floats, Indices, Mask
from lqdsl.form.points import PointTable
from lqdsl.numerics import chebyshev
from lqdsl.numerics.intervals import nearest, ragged
from lqdsl.transcription.layout import Layout


@attrs.frozen(eq=False)
class Sources:
    """Where the conditions of a block of path rows come from.

    Attributes:
        cells: The cell of each.
        limits: Its limit.
        orders: Which end of the cell, which moment or which coefficient it is.
        pieces: For the coefficients of a piece, that piece.
    """

    cells: Indices
    limits: Indices
    orders: Indices
    pieces: Indices


@attrs.frozen(eq=False)
class Rows:
    """Functionals ``g = sum(values * z[columns])``, and the conditions that they form.

    Attributes:
        columns: Shape (rows, width).
        values: Shape (rows, width), in the user's units.
        sizes: The number of consecutive rows in each condition ``g[0] + norm(g[1:]) <= 0``.
        equal: For each condition, or for all, whether it is ``g == 0`` instead.
        penalties: The cost of a unit of its excess; infinite if it is hard.
        margins: How far inside it the solver is to aim, at most. No claim rests on this or on the next.
        leeway: How far outside it the solver may go.
        payers: The integral that pays its penalty; -1 if the cost does.
        times: For the user's own rows at single instants, those; NaN for a limit from one side.
    """

    columns: Indices
    values: Floats
    sizes: Indices
    equal: Mask | bool = False
    penalties: Floats | float = np.inf
    margins: Floats | float = 0.0
    leeway: Floats | float = 0.0
    payers: Indices | int = -1
    times: Floats | float = np.nan
    sources: Sources | None = None

    def __call__(self, z: Floats) -> Floats:
        """The value of each row."""
        return np.asarray(np.einsum("rw,rw->r", self.values, z[self.columns]))

    @property
    def origin(self) -> Sources:
        """``sources``, for a block that is known to be of path rows."""
        assert self.sources is not None
        return self.sources

    @functools.cached_property
    def heads(self) -> Indices:
        """The first row of each condition."""
        return np.cumsum(self.sizes) - self.sizes

    @functools.cached_property
    def conditions(self) -> tuple[Indices, Indices]:
        """Each row's condition, and its place there."""
        return ragged(self.sizes)

    def variation(self, layout: Layout) -> Floats:
        """How far one unit of one variable can move each row."""
        return np.asarray(np.abs(self.values * layout.unit[self.columns]).max(axis=1))

    def extended(self, columns: Indices | int, values: Floats) -> "Rows":
        """The same rows with one more term each."""
        places = np.broadcast_to(columns, values.shape)
        return attrs.evolve(
            self,
            columns=np.column_stack([self.columns, places]),
            values=np.column_stack([self.values, values]),
        )

    def only(self, kept: Mask) -> "Rows":
        """These conditions, without the others."""
        rows, sources = kept[self.conditions[0]], self.sources
        if sources is not None:
            sources = Sources(*(part[kept] for part in attrs.astuple(sources, recurse=False)))
        parts = (self.sizes, self.equal, self.penalties, self.margins, self.leeway, self.payers, self.times)
        own: list = [part[kept] if isinstance(part, np.ndarray) else part for part in parts]  # type: ignore[type-arg]
        return Rows(self.columns[rows], self.values[rows], *own, sources=sources)  # type: ignore[misc]


def equalities(columns: Indices, values: Floats) -> Rows:
    """The rows ``g == 0``."""
    return Rows(columns, values, np.ones(len(values), np.intp), equal=True)


def dynamics_rows(layout: Layout) -> Rows:
    """step @ [x_k; 1; w_k] - x_k+1 = 0, cell after cell."""
    mesh, n, width = layout.mesh, layout.n, layout.local.shape[1]
    columns, values = np.empty((mesh.cells, n, width + 1), np.intp), np.empty((mesh.cells, n, width + 1))
    columns[..., :-1], columns[..., -1] = layout.local[:-1, None], layout.states[1:]
    values[..., :-1], values[..., -1] = mesh.models.step[mesh.kinds], -1.0
    return equalities(columns.reshape(-1, width + 1), values.reshape(-1, width + 1))


def hold_rows(layout: Layout) -> Rows | None:
    """Under a hold, the cells of one period share their polynomial, and a first-order hold is continuous."""
    hold, knots, m = layout.instance.form.hold, layout.mesh.knots, layout.instance.form.m
    if hold is None:
        return None
    inputs, lengths = layout.local[:-1, layout.n + 1 :].reshape(-1, hold.order + 1, m).mT, np.diff(knots)
    pairs = np.concatenate(
        [inputs[:-1], inputs[1:]], axis=2
    )  # the coefficients on both sides of each inner knot
    within = np.ones(len(knots), bool)
    within[nearest(knots, hold.times)] = False
    if hold.order == 0:
        columns = pairs[within[1:-1]]
        values = np.broadcast_to([1.0, -1.0], columns.shape)
    else:
        share = (lengths[:-1] / (lengths[:-1] + lengths[1:]))[within[1:-1], None, None]
        straight = (
            (1 - share) * np.array([1.0, -1, 0, 0]) + share * np.array([0.0, 0, -1, 1]) + np.zeros((m, 1))
        )
        columns = np.concatenate([pairs, pairs[within[1:-1]]])
        values = np.concatenate([np.broadcast_to([0.0, 1, -1, 0], pairs.shape), straight])
    return equalities(columns.reshape(-1, pairs.shape[2]), values.reshape(-1, pairs.shape[2]))


def step_rows(layout: Layout) -> Rows | None:
    """Under a hold of order 0, (t[k] - t[k-1]) w[k] - u[k] + u[k-1] = 0 for each input u with a rate w."""
    form = layout.instance.form
    if form.hold is None or not form.rates:
        return None
    lengths, (own, rate) = np.diff(form.hold.times), form.rate_pairs.T
    places = layout.samples(np.arange(len(lengths)))
    columns = np.stack([places[1:, rate], places[1:, own], places[:-1, own]], axis=2)
    values = np.tile([1.0, -1.0, 1.0], (*columns.shape[:2], 1))
    values[..., 0] = lengths[:-1, None]
    return equalities(columns.reshape(-1, 3), values.reshape(-1, 3))


def degree_rows(layout: Layout, pairs: Mask) -> Rows | None:
    """Lower the degree of each input without weight that drives a state of these equalities, and is in none.

    Nothing else keeps its highest terms small, and their integral has a degree that no input can balance.
    """
    instance, n, terms = layout.instance, layout.n, layout.mesh.basis.terms
    couplings, top = instance.space.largest_dynamics[:, :-1] > 0, chebyshev.from_bernstein(terms - 1)[::-1]
    reached = instance.constraints.magnitudes[instance.constraints.heads[pairs.any(axis=0)]].sum(axis=0) > 0
    free, depths = ~reached[n:] & (instance.space.input_weights == 0), np.zeros(instance.form.m, np.intp)
    for depth in (1, 2):
        reached = reached[:n] @ couplings
        depths[free & reached[n:]] = depth
    if not depths.any():
        return None
    inputs, orders = ragged(depths)
    columns = layout.local[:-1, n + 1 :].reshape(-1, terms, len(depths)).mT[:, inputs]
    return equalities(columns.reshape(-1, terms), np.tile(top[orders], (len(columns), 1)))


def point_rows(layout: Layout, table: PointTable, *, equal: bool) -> Rows:
    """The rows of waypoints and links."""
    count, times, n = table.matrices.shape
    columns, values = np.empty((count, times * n + 1), np.intp), np.empty((count, times * n + 1))
    columns[:, :-1] = layout.states[nearest(layout.mesh.knots, table.times)].reshape(count, times * n)
    values[:, :-1] = table.matrices.reshape(count, times * n)
    columns[:, -1], values[:, -1] = layout.one, table.offsets
    if table.controls is not None and (hold := layout.instance.form.hold) is not None:
        columns = np.hstack([columns, layout.samples(hold.periods(table.times[:, 0]))])
        values = np.hstack([values, table.controls])
    return Rows(columns, values, table.sizes, equal)


def instant_rows(layout: Layout) -> Rows | None:
    """The limits at the single instants where those over the intervals do not imply them."""
    instance = layout.instance
    instants, plan, constraints = instance.instants, instance.controls, instance.constraints
    if instants is None or not len(plan.imposed):
        return None
    limits, knots = instants.limits[plan.imposed], nearest(layout.mesh.knots, instants.times[plan.imposed])
    entry = constraints.expand(limits)[1]
    controls = np.vstack([layout.controls, np.full(instance.form.m, layout.one)])[plan.variables]
    cells = np.minimum(knots, layout.mesh.cells - 1)
    if (hold := instance.form.hold) is not None:  # the first coefficient of a cell, or the last of the last
        first = layout.local[cells, layout.n + 1] + (knots - cells) * hold.order * instance.form.m
        controls = np.where(plan.held[:, None], first[:, None] + np.arange(instance.form.m), controls)
    columns = np.column_stack([layout.states[knots], controls, np.full(len(limits), layout.one)])[entry]
    values = instants.rows[np.isin(constraints.expand(instants.limits)[1], plan.imposed)]
    sources = Sources(cells, limits, knots - cells, cells)
    return Rows(
        columns, values, constraints.sizes[limits], times=instants.times[plan.imposed], sources=sources
    )
