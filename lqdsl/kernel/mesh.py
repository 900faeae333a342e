"""Meshes of cells, and the library that builds each distinct cell once."""

import attrs
import numpy as np

from lqdsl import limits
from lqdsl.arrays import Floats, Indices
from lqdsl.errors import SolverError
from lqdsl.kernel.cells import CellBuilder, Cells, join
from lqdsl.kernel.outputs import Outputs
from lqdsl.kernel.space import Space
from lqdsl.numerics.intervals import ragged, subdivide
from lqdsl.numerics.piecewise import Piecewise

# A cell whose free response grows more than this would cancel that many digits in x_next = E x + L w.
_MAX_GROWTH = 30.0
_RINGING_PANELS = 16  # panels in a cell whose modes do not die out
_SMOOTH_PARTS = 256  # of a piece of the data
_SAME_LENGTH = 2.0**-50  # lengths this close, against the horizon, differ by the rounding of their knots
_BATCH_NUMBERS = 4_000_000  # floats in one batched step
_UNRESOLVED = -1


@attrs.frozen(eq=False)
class Mesh:
    """Knots, and a model for each cell between them. A *piece* is a panel in its place in time.

    Attributes:
        knots: Shape (cells + 1,).
        models: The distinct cell models.
        kinds: Each cell's entry in ``models``.
        breaks: The ends of the pieces, (pieces + 1,).
        piece_cells: Each piece's cell.
        piece_panels: Each piece's panel in ``models``.
        first_pieces: Each cell's first piece.
    """

    knots: Floats
    models: Cells
    kinds: Indices
    breaks: Floats
    piece_cells: Indices
    piece_panels: Indices
    first_pieces: Indices

    @property
    def cells(self) -> int:
        """The number of cells."""
        return len(self.kinds)

    def curve(self, coordinates: Floats) -> Piecewise:
        """[x(t); u(t)], from each cell's [x; 1; w]; ``coordinates`` has shape (cells, columns)."""
        shapes = self.models.shapes
        flat = shapes.reshape(len(shapes), -1, shapes.shape[-1])
        local = coordinates[self.piece_cells]
        if len(local) * flat[0].size <= _BATCH_NUMBERS // 16:
            series = (flat[self.piece_panels] @ local[..., None])[..., 0]
        else:  # one product for each distinct panel, instead of a copy of it for each piece
            series = np.empty((len(local), flat.shape[1]))
            order = np.argsort(self.piece_panels, kind="stable")
            for pieces in np.split(order, np.flatnonzero(np.diff(self.piece_panels[order])) + 1):
                series[pieces] = local[pieces] @ flat[self.piece_panels[pieces[0]]].T
        return Piecewise(self.breaks, series.reshape(len(local), *shapes.shape[1:3]))

    def worst_by_cell(self, values: Floats) -> Floats:
        """The largest of ``values`` over each cell's pieces, along the first axis."""
        return values if len(values) == self.cells else np.maximum.reduceat(values, self.first_pieces, axis=0)


class CellLibrary:
    """Keeps the cells built so far: by length if the data are constant, else by their ends."""

    def __init__(self, space: Space, outputs: Outputs, weights: int = 0, degree: int | None = None) -> None:
        self.space, self.outputs, self.weights = space, outputs, weights
        # Stiff systems need the higher degree for their graded panels, and large ones for their richer basis.
        self.degree = degree or (12 if space.n <= 6 and space.rate * space.horizon <= 100 else 16)
        self._builder = CellBuilder(space, outputs, weights, self.degree)
        self.reach = self._builder.reach
        self._by_length = space.constant and (not weights or outputs.coefficients.is_constant)
        self._kinds: dict[complex, int] = {}
        self._batches: list[Cells] = []
        self._count = 0
        self._longest = _RINGING_PANELS * self.reach * space.rate / space.ringing if space.ringing else np.inf
        if space.growth and not space.costs_states:
            self._longest = min(self._longest, np.log(_MAX_GROWTH) / space.growth)

    def mesh(self, knots: Floats, max_cells: int = 2 * limits.MAX_POINTS) -> Mesh:
        """A mesh that holds these knots. Cells that cannot be modelled whole are halved."""
        parts = np.exp2(np.ceil(np.log2(np.maximum(np.diff(knots) / self._longest, 1.0))))
        while True:
            if parts.sum() > max_cells:
                raise SolverError(
                    f"the mesh takes {parts.sum():.0f} cells, above the limit of {max_cells}; the system's fastest "
                    f"mode goes through {self.space.rate * self.space.horizon:.3g} time constants over the horizon"
                )
            if parts.max() > 1:
                knots = subdivide(knots, parts.astype(np.intp))
            kinds = self._look_up(knots)
            unresolved = kinds == _UNRESOLVED
            if not unresolved.any():
                return self._lay_out(knots, kinds)
            stuck = unresolved & (np.diff(knots) < self.space.resolution / 64)
            if stuck.any():
                raise SolverError(
                    f"the system or the cost varies too fast to follow at t = {knots[:-1][stuck][0]:.9g}"
                )
            parts = np.where(unresolved, 2.0, 1.0)

    def _look_up(self, knots: Floats) -> Indices:
        starts, lengths = knots[:-1], knots[1:] - knots[:-1]
        if self._by_length:
            keys = np.rint(lengths / (_SAME_LENGTH * self.space.horizon)).tolist()
        else:
            keys = (starts + 1j * knots[1:]).tolist()
        missing = {key: cell for cell, key in enumerate(keys) if key not in self._kinds}
        if missing:
            cells = np.array(list(missing.values()))
            self._kinds.update(zip(missing, self._build(starts[cells], lengths[cells]).tolist(), strict=True))
        return np.array([self._kinds[key] for key in keys])

    def _build(self, starts: Floats, lengths: Floats) -> Indices:
        n, m, p = self.space.n, self.space.m, self.degree
        numbers = (self._count + len(starts)) * (p + 1) * (n + m) * (2 * n + 1)
        if numbers > limits.MAX_CELL_NUMBERS:
            raise SolverError(
                f"{self._count + len(starts)} distinct cells of {n} states take {numbers} numbers, above the "
                f"limit of {limits.MAX_CELL_NUMBERS}; use fewer points"
            )
        kinds = np.full(len(starts), _UNRESOLVED)
        (short,) = np.nonzero(lengths <= self.reach)
        step = max(1, _BATCH_NUMBERS // (p * (n + m)) ** 2)
        for first in range(0, len(short), step):
            batch = short[first : first + step]
            cells, resolved = self._builder.short(starts[batch], lengths[batch])
            resolved |= lengths[batch] <= self._always_resolved(starts[batch] + lengths[batch] / 2)
            kinds[batch] = np.where(resolved, self._keep(cells), _UNRESOLVED)
        for cell in np.flatnonzero(lengths > self.reach):
            with np.errstate(over="ignore", invalid="ignore"):  # a cell that overflows is refused, and halved
                model = self._builder.long(float(starts[cell]), float(lengths[cell]))
            if model is not None and not self._grows(model, float(lengths[cell])):
                kinds[cell] = self._keep(model)[0]
        return kinds

    def _always_resolved(self, times: Floats) -> Floats:
        """The length below which a tail can only be rounding. Verification has the last word on it."""
        breaks = self.space.breaks
        smooth = np.diff(breaks)[np.searchsorted(breaks[1:-1], times)]
        return np.minimum(smooth / _SMOOTH_PARTS, self.reach / 8)

    def _grows(self, model: Cells, length: float) -> bool:
        if self.space.growth * length <= np.log(_MAX_GROWTH):
            return False
        return bool(np.abs(np.linalg.eigvals(model.step[0, :, : self.space.n])).max() > _MAX_GROWTH)

    def _keep(self, cells: Cells) -> Indices:
        self._batches.append(cells)
        self._count += len(cells.rank)
        return np.arange(self._count - len(cells.rank), self._count)

    def _lay_out(self, knots: Floats, kinds: Indices) -> Mesh:
        models = join(self._batches)
        self._batches = [models]
        if len(models.fractions) == len(models.rank):
            cells = np.arange(len(kinds))
            return Mesh(knots, models, kinds, knots, cells, kinds, cells)
        counts = models.panels[kinds]
        cells, place = ragged(counts)
        panels = (np.cumsum(models.panels) - models.panels)[kinds][cells] + place
        breaks = np.append(knots[cells] + np.diff(knots)[cells] * models.fractions[panels], knots[-1])
        return Mesh(knots, models, kinds, breaks, cells, panels, np.cumsum(counts) - counts)
