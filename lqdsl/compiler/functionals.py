"""Path constraints as finitely many rows: at knots, as moments, and as Bernstein coefficients."""

import attrs
import numpy as np

from lqdsl.arrays import Floats, Indices, Mask
from lqdsl.compiler.rows import Layout, Rows
from lqdsl.kernel.cells import moment_weights
from lqdsl.kernel.mesh import Mesh
from lqdsl.kernel.outputs import Outputs
from lqdsl.numerics import chebyshev
from lqdsl.numerics.piecewise import Piecewise

_BATCH_NUMBERS = 2_000_000
_JUMP = 1e-12  # of a row's size: less is the seam between two pieces of a smooth function


@attrs.frozen(eq=False)
class PathGroup:
    """Rows of path constraints, and where each comes from.

    Attributes:
        rows: The functionals.
        sites: Each row's knot or cell.
        sources: Each row's row in the problem's ``Outputs``.
        orders: Which of its cell's moments, or of its piece's coefficients, each row is.
    """

    rows: Rows
    sites: Indices
    sources: Indices
    orders: Indices


def _scales(layout: Layout, outputs: Outputs, sources: Indices) -> Floats:
    return np.asarray((outputs.magnitudes @ layout.scales.spread)[sources])


def knot_rows(layout: Layout, outputs: Outputs, knots: Indices, limits: Indices, data: Floats) -> PathGroup:
    """Each listed limit at its knot. ``data`` holds the rows [c, offset] there, in the order of ``expand``."""
    sources, entry = outputs.expand(limits)
    rows = Rows(
        layout.local[knots[entry], : layout.n + 1],
        data,
        _scales(layout, outputs, sources),
        outputs.sizes[limits],
    )
    return PathGroup(rows, knots[entry], sources, np.zeros(len(sources), np.intp))


def end_rows(layout: Layout, outputs: Outputs, chosen: Mask, skipped: Mask) -> PathGroup:
    """The hard state limits at both ends of their chosen cells, but not at the skipped (knot, limit) pairs."""
    knots, n = layout.mesh.knots, layout.n
    chosen = chosen & (outputs.on_state & outputs.hard)
    closing = chosen.copy()  # a cell's right end needs a row unless the next cell's left end is the same row
    closing[:-1] &= ~chosen[1:]
    ends, lengths = np.array([0.0, 1.0]), knots[1:] - knots[:-1]
    matrices, offsets = (
        part.on(knots[:-1], lengths, ends) for part in (outputs.coefficients, outputs.offsets)
    )
    if not (outputs.coefficients.is_constant and outputs.offsets.is_constant):
        spread = layout.scales.spread
        jumps = np.abs(matrices[1:, 0] - matrices[:-1, 1]) @ spread + np.abs(offsets[1:, 0] - offsets[:-1, 1])
        sizes = np.abs(offsets).max(axis=(0, 1)) + outputs.magnitudes @ spread
        closing[:-1] |= chosen[:-1] & (outputs.by_limit(jumps - _JUMP * sizes) > 0)
    cells, sides, limits = np.nonzero(np.stack([chosen & ~skipped[:-1], closing & ~skipped[1:]], axis=1))
    sources, entry = outputs.expand(limits)
    where = (cells[entry], sides[entry], sources)
    return knot_rows(
        layout, outputs, cells + sides, limits, np.column_stack([matrices[where][:, :n], offsets[where]])
    )


def moment_rows(layout: Layout, outputs: Outputs, chosen: Mask) -> PathGroup:
    """The average of each chosen (cell, limit) under each Bernstein weight.

    Every feasible trajectory meets these rows, and pays for a soft limit at least what they charge.
    """
    mesh, models = layout.mesh, layout.mesh.models
    count, lengths = models.moments.shape[1], mesh.knots[1:] - mesh.knots[:-1]
    cells, orders, limits = np.nonzero(np.repeat(chosen[:, None], count, axis=1))
    sources, entry = outputs.expand(limits)
    values = models.moments[mesh.kinds[cells[entry]], orders[entry], sources]
    if outputs.offsets.is_constant:
        values[:, layout.n] += outputs.offsets.coefficients[0, 0, sources]
    else:
        points = (outputs.offsets.degree + count) // 2 + 1
        samples = outputs.offsets.on(mesh.knots[:-1], lengths, chebyshev.gauss(points)[0])
        averages = moment_weights(np.zeros(1), np.ones(1), points, count) @ samples
        values[:, layout.n] += averages[cells[entry], orders[entry], sources]
    penalties = outputs.penalties[limits] * lengths[cells] / count
    rows = Rows(
        layout.local[cells[entry]],
        values,
        _scales(layout, outputs, sources),
        outputs.sizes[limits],
        penalties,
    )
    return PathGroup(rows, cells[entry], sources, orders[entry])


def bernstein_values(outputs: Outputs, curve: Piecewise) -> Floats:
    """The Bernstein coefficients of every row along a trajectory; (pieces, degree + 1, rows)."""
    starts, lengths = curve.breaks[:-1], curve.breaks[1:] - curve.breaks[:-1]
    series = outputs.apply(curve.coefficients[..., None], starts, lengths, curve.degree)[..., 0]
    return chebyshev.to_bernstein(curve.degree) @ (
        series + outputs.offset_series(starts, lengths, curve.degree)
    )


def _bernstein_shapes(mesh: Mesh, outputs: Outputs, pieces: Indices, sources: Indices) -> Floats:
    """The Bernstein coefficients of row ``sources[i]``, less its offset, on piece ``pieces[i]``."""
    shapes = mesh.models.shapes
    degree = shapes.shape[1] - 1
    keys = mesh.piece_panels[pieces] if outputs.coefficients.is_constant else pieces
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    series = np.empty((len(pieces), degree + 1, shapes.shape[-1]))
    step = max(1, _BATCH_NUMBERS // (series[:1].size * (outputs.rows + shapes.shape[2]) + 1))
    for start in range(0, len(first), step):
        distinct = pieces[first[start : start + step]]
        starts = mesh.breaks[distinct]
        found = outputs.apply(
            shapes[mesh.piece_panels[distinct]], starts, mesh.breaks[distinct + 1] - starts, degree
        )
        (own,) = np.nonzero((which >= start) & (which < start + step))
        series[own] = found[which[own] - start, :, sources[own]]
    return chebyshev.to_bernstein(degree) @ series


def bernstein_rows(layout: Layout, outputs: Outputs, chosen: Mask, leeway: Floats) -> PathGroup:
    """The chosen Bernstein coefficients, (pieces, degree + 1, limits), each allowed its limit's ``leeway``.

    A polynomial lies in the convex hull of its coefficients, so these rows imply the limit on the piece.
    """
    mesh, degree = layout.mesh, chosen.shape[1] - 1
    lengths = mesh.breaks[1:] - mesh.breaks[:-1]
    pieces, orders, limits = np.nonzero(chosen)
    sources, entry = outputs.expand(limits)
    needed = np.asarray(chosen.any(axis=1))[:, outputs.limit_of]
    place = (np.cumsum(needed) - 1).reshape(needed.shape)[pieces[entry], sources]
    values = _bernstein_shapes(mesh, outputs, *np.nonzero(needed))[place, orders[entry]]
    offsets = chebyshev.to_bernstein(degree) @ outputs.offset_series(mesh.breaks[:-1], lengths, degree)
    offsets[..., outputs.heads] -= leeway
    values[:, layout.n] += offsets[pieces[entry], orders[entry], sources]
    cells = mesh.piece_cells[pieces[entry]]
    penalties = outputs.penalties[limits] * lengths[pieces] / (degree + 1)
    rows = Rows(
        layout.local[cells], values, _scales(layout, outputs, sources), outputs.sizes[limits], penalties
    )
    return PathGroup(rows, cells, sources, orders[entry])
