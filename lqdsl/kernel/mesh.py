"""Meshes of cells, and the library that builds each distinct cell once."""

from collections.abc import Callable

import attrs
import numpy as np

from lqdsl import limits
from lqdsl.arrays import BATCH, Floats, Indices
from lqdsl.errors import SolverError
from lqdsl.kernel.cells import Basis, Cells, join
from lqdsl.numerics.intervals import ragged, subdivide
from lqdsl.numerics.piecewise import Piecewise

_SMOOTH_PARTS = 256  # of a piece of the data
_SAME_LENGTH = 2.0**-50  # lengths this close, against the horizon, differ by the rounding of their knots
_UNRESOLVED = -1
_HALVES, _CHEAP = 3, 18


def apply_each(matrices: Floats, kinds: Indices, vectors: Floats) -> Floats:
    """``matrices[kinds[i]] @ vectors[i]`` for each i."""
    if len(kinds) * matrices[0].size <= BATCH // 8:
        return np.asarray((matrices[kinds] @ vectors[..., None])[..., 0])
    if len(matrices) > len(kinds) // 8:  # few are used twice
        step = max(1, BATCH // 8 // matrices[0].size)
        batches = (slice(first, first + step) for first in range(0, len(kinds), step))
        return np.concatenate([(matrices[kinds[own]] @ vectors[own, :, None])[..., 0] for own in batches])
    # One product for each distinct matrix, instead of a copy of it for each vector.
    products, order = np.empty((len(kinds), matrices.shape[1])), np.argsort(kinds, kind="stable")
    for alike in np.split(order, np.flatnonzero(np.diff(kinds[order])) + 1):
        products[alike] = vectors[alike] @ matrices[kinds[alike[0]]].T
    return products


@attrs.frozen(eq=False)
class Mesh:
    """Knots, and a model for each cell between them. A *piece* is a panel in its place in time.

    Attributes:
        basis: That of the cells.
        knots: Shape (cells + 1,).
        models: The distinct cell models.
        kinds: Each cell's entry in ``models``.
        breaks: The ends of the pieces, (pieces + 1,).
        piece_cells: Each piece's cell.
        piece_panels: Each piece's panel in ``models``.
        first_pieces: Each cell's first piece.
    """

    basis: Basis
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
        series = apply_each(flat, self.piece_panels, coordinates[self.piece_cells])
        return Piecewise(self.breaks, series.reshape(len(series), *shapes.shape[1:3]))

    def places(self) -> tuple[Floats, Floats]:
        """Where each piece starts and how long it is, as shares of its cell."""
        starts = self.models.fractions[self.piece_panels]
        return starts, np.append(np.where(starts[1:] > 0, starts[1:], 1.0), 1.0) - starts

    def sum_by_cell(self, values: Floats) -> Floats:
        """The sum of ``values`` over each cell's pieces, along the first axis."""
        return values if len(values) == self.cells else np.add.reduceat(values, self.first_pieces, axis=0)

    def worst_by_cell(self, values: Floats) -> Floats:
        """The largest of ``values`` over each cell's pieces, along the first axis."""
        return values if len(values) == self.cells else np.maximum.reduceat(values, self.first_pieces, axis=0)


class CellLibrary:
    """Keeps the cells built so far: by length if the data are constant, else by their ends."""

    def __init__(self, basis: Basis) -> None:
        self.basis, self.space = basis, basis.space
        self._kinds: dict[complex, int] = {}
        self._batches: list[Cells] = []
        self._count = 0

    def mesh(
        self, knots: Floats, max_cells: int = 2 * limits.MAX_POINTS, pause: Callable[[], None] = lambda: None
    ) -> Mesh:
        """A mesh that holds these knots. Cells that cannot be modelled whole are halved.

        ``pause`` is called between the steps of the work, and may raise to end it.
        """
        parts = np.exp2(np.ceil(np.log2(np.maximum(np.diff(knots) / self.basis.longest, 1.0))))
        while True:
            if parts.sum() > max_cells:
                stiff = f", as the modes that last allow cells of {self.basis.longest:.3g} at most"
                raise SolverError(
                    f"the mesh takes {parts.sum():.0f} cells, above the limit of {max_cells}"
                    f"{stiff if self.space.horizon > self.basis.longest * max_cells / 4 else ''}"
                )
            if parts.max() > 1:
                knots = subdivide(knots, parts.astype(np.intp))
            kinds = self._look_up(knots, pause)
            unresolved = kinds == _UNRESOLVED
            if not unresolved.any():
                return self._lay_out(knots, kinds)
            stuck = unresolved & (np.diff(knots) < self.space.resolution / 64)
            if stuck.any():
                raise SolverError(
                    f"the system or the cost varies too fast to follow at t = {knots[:-1][stuck][0]:.9g}"
                )
            parts = np.where(unresolved, 2.0, 1.0)

    def _look_up(self, knots: Floats, pause: Callable[[], None]) -> Indices:
        starts, lengths = knots[:-1], knots[1:] - knots[:-1]
        if self.basis.by_length:
            keys = np.rint(lengths / (_SAME_LENGTH * self.space.horizon)).tolist()
        else:
            keys = (starts + 1j * knots[1:]).tolist()
        missing = {key: cell for cell, key in enumerate(keys) if key not in self._kinds}
        if missing:
            names, cells = list(missing), np.array(list(missing.values()))
            starts, lengths = starts[cells], lengths[cells]
            if not self._kinds and self.basis.by_length and self.basis.terms and self._is_cheap(lengths):
                lengths = (lengths * 0.5 ** np.arange(_HALVES + 1)[:, None]).ravel()
                starts, names = 0 * lengths, np.rint(lengths / (_SAME_LENGTH * self.space.horizon)).tolist()
            self._kinds.update(zip(names, self._build(starts, lengths, pause).tolist(), strict=True))
        return np.array([self._kinds[key] for key in keys])

    def _is_cheap(self, lengths: Floats) -> bool:
        """Whether a call costs more than its arithmetic, so that the halves of these cells may as well come along."""
        return len(lengths) * self.space.n**2 <= _CHEAP and bool(lengths.max() <= self.basis.reach)

    def _build(self, starts: Floats, lengths: Floats, pause: Callable[[], None]) -> Indices:
        basis, n, m = self.basis, self.space.n, self.space.m
        numbers = (self._count + len(starts)) * (basis.degree + 1) * (n + m) * (2 * n + 1)
        if numbers > limits.MAX_CELL_NUMBERS:
            raise SolverError(
                f"{self._count + len(starts)} distinct cells of {n} states take {numbers} numbers, above the "
                f"limit of {limits.MAX_CELL_NUMBERS}; use fewer points"
            )
        kinds = np.full(len(starts), _UNRESOLVED)
        (short,) = np.nonzero(lengths <= basis.reach)
        step = max(1, BATCH // (basis.degree * (n + m)) ** 2)
        for first in range(0, len(short), step):
            pause()
            batch = short[first : first + step]
            cells, resolved = basis.short(starts[batch], lengths[batch])
            if not resolved.all():
                resolved |= lengths[batch] <= self._always_resolved(starts[batch] + lengths[batch] / 2)
            kinds[batch] = np.where(resolved, self._keep(cells), _UNRESOLVED)
        for cell in np.flatnonzero(lengths > basis.reach):
            pause()
            with np.errstate(over="ignore", invalid="ignore"):  # a cell that overflows is refused, and halved
                model = basis.long(float(starts[cell]), float(lengths[cell]))
            if model is not None:
                kinds[cell] = self._keep(model)[0]
        return kinds

    def _always_resolved(self, times: Floats) -> Floats:
        """The length below which a tail can only be rounding. Verification has the last word on it."""
        breaks = self.space.breaks
        smooth = np.diff(breaks)[np.searchsorted(breaks[1:-1], times)]
        return np.minimum(smooth / _SMOOTH_PARTS, self.basis.reach / 8)

    def _keep(self, cells: Cells) -> Indices:
        self._batches.append(cells)
        self._count += len(cells.rank)
        return np.arange(self._count - len(cells.rank), self._count)

    def _lay_out(self, knots: Floats, kinds: Indices) -> Mesh:
        models = join(self._batches)
        self._batches = [models]
        if len(models.fractions) == len(models.rank):
            cells = np.arange(len(kinds))
            return Mesh(self.basis, knots, models, kinds, knots, cells, kinds, cells)
        counts = models.panels[kinds]
        cells, place = ragged(counts)
        panels = (np.cumsum(models.panels) - models.panels)[kinds][cells] + place
        breaks = np.append(knots[cells] + np.diff(knots)[cells] * models.fractions[panels], knots[-1])
        return Mesh(self.basis, knots, models, kinds, breaks, cells, panels, np.cumsum(counts) - counts)
