"""Integral constraints as rows. Each has entries in its own window only."""

import attrs
import numpy as np
from scipy import sparse

from lqdsl.arrays import Floats, Indices, Mask
from lqdsl.form.standard import Integral
from lqdsl.kernel.mesh import Mesh
from lqdsl.numerics import chebyshev
from lqdsl.numerics.intervals import nearest
from lqdsl.numerics.piecewise import Piecewise, sample

_FLAT = 1e-15  # of a cell's largest curvature: a smaller one is rounding


@attrs.frozen(eq=False)
class IntegralRows:
    """The conditions ``linear @ z + Σ (roots @ z)² <= 0``, or ``== 0``, without what they pay for soft limits.

    Attributes:
        linear: A row for each row of each integral's limit.
        equal: Whether each is an equality.
        integrals: The integral of each.
        signs: Of the integral in each.
        roots: Rows whose squares add up to the convex terms.
        owners: The row of ``linear`` to which each belongs, in increasing order.
    """

    linear: sparse.csr_array
    equal: Mask
    integrals: Indices
    signs: Floats
    roots: sparse.csr_array
    owners: Indices

    def tangents(self, z: Floats) -> sparse.csr_array:
        """``linear``, with the squares replaced by their tangents at z."""
        values, (count, width) = self.roots @ z, self.linear.shape
        slopes = sparse.csr_array((2 * values, (self.owners, np.arange(len(values)))), (count, len(values)))
        heights = sparse.csr_array(
            (values**2, (self.owners, np.full(len(values), width - 1))), (count, width)
        )
        return (self.linear + slopes @ self.roots - heights).tocsr()


def integral_rows(
    integrals: tuple[Integral, ...], mesh: Mesh, local: Indices, centre: Floats, unit: Floats
) -> IntegralRows:
    """``local``, ``centre`` and ``unit`` are those of the layout."""
    linear: list[tuple[Indices, Floats]] = []
    roots: list[tuple[Indices, Floats]] = []
    owners, n = [], mesh.models.step.shape[1]
    for integral in integrals:
        limit, (first, last) = integral.limit, nearest(mesh.knots, integral.limit.times)
        cells, pieces = local[first:last], slice(*mesh.piece_cells.searchsorted([first, last]))
        groups = mesh.first_pieces[first:last] - pieces.start
        row = Piecewise(integral.linear.breaks, integral.linear.coefficients[:, :, None])
        values, weights = _at_gauss(mesh, pieces, row, (mesh.basis.degree + row.degree) // 2 + 1)
        total = np.add.reduceat(np.einsum("pj,pjkc->pc", weights, values), groups).ravel()
        if integral.convex and last > first:
            squares = np.add.reduceat(_squares(integral, mesh, pieces, local, centre, unit), groups)
            roots.append(_roots(squares, cells, centre, unit, n))
            owners += [len(linear)] * len(roots[-1][0])
        columns = np.append(cells, local[last, : n + 1])
        for sign, matrix, offset in zip(limit.signs, limit.matrices[1], limit.offset, strict=True):
            linear.append((columns[None], np.concatenate([sign * total, matrix, [offset]])[None]))
    counts = [len(integral.limit.offset) for integral in integrals]
    return IntegralRows(
        _stacked(linear, len(centre)),
        np.repeat([integral.limit.sense == "equal" for integral in integrals], counts),
        np.repeat(np.arange(len(integrals)), counts),
        np.concatenate([integral.limit.signs for integral in integrals]),
        _stacked(roots, len(centre)),
        np.array(owners, np.intp),
    )


def _at_gauss(mesh: Mesh, pieces: slice, rows: Piecewise, count: int) -> tuple[Floats, Floats]:
    """The rows on their cell's [x; 1; w] at the Gauss points, (pieces, count, k, columns), and their weights."""
    starts, lengths = mesh.breaks[:-1][pieces], np.diff(mesh.breaks)[pieces]
    (nodes, quadrature), n = chebyshev.gauss(count), mesh.models.step.shape[1]
    panels, which = np.unique(mesh.piece_panels[pieces], return_inverse=True)
    shapes = np.einsum(
        "jt,ptvc->pjvc", chebyshev.at_gauss(count, mesh.basis.degree), mesh.models.shapes[panels]
    )
    gains = sample(rows.columns(slice(-1)), starts, lengths, nodes)
    values = (gains @ shapes)[which] if gains.shape[:2] == (1, 1) else gains @ shapes[which]
    values[..., n] += sample(rows.columns(slice(-1, None)), starts, lengths, nodes)[..., 0]
    return values, lengths[:, None] * quadrature


def _squares(
    integral: Integral, mesh: Mesh, pieces: slice, local: Indices, centre: Floats, unit: Floats
) -> Floats:
    """The convex terms on each piece, as a form in the cell's scaled variables, in which little cancels."""
    places, n, total = local[mesh.piece_cells[pieces]], mesh.models.step.shape[1], np.zeros(())
    for term in integral.convex:
        count = mesh.basis.degree + term.rows.degree + term.weight.degree // 2 + 1
        values, weights = _at_gauss(mesh, pieces, term.rows, count)
        where = (mesh.breaks[:-1][pieces], np.diff(mesh.breaks)[pieces], chebyshev.gauss(count)[0])
        scaled = values * unit[places][:, None, None]
        scaled[..., n] = np.einsum("pjkc,pc->pjk", values, centre[places])
        flat = (scaled * (weights * sample(term.weight, *where))[..., None, None]).reshape(
            len(places), -1, places.shape[1]
        )
        total = total + flat.mT @ scaled.reshape(flat.shape)
    return total


def _roots(squares: Floats, cells: Indices, centre: Floats, unit: Floats, n: int) -> tuple[Indices, Floats]:
    """As few rows on z as have those squares."""
    (used,) = np.nonzero(squares.diagonal(axis1=1, axis2=2).any(axis=0) | (np.arange(cells.shape[1]) == n))
    sizes = np.sqrt(squares.diagonal(axis1=1, axis2=2)[:, used].clip(0.0))
    sizes[sizes == 0] = 1.0
    curvatures, axes = np.linalg.eigh(squares[:, used[:, None], used] / sizes[:, None] / sizes[..., None])
    cell, which = np.nonzero(curvatures > _FLAT * curvatures[:, -1:].clip(0.0))
    scaled, columns = (
        np.sqrt(curvatures[cell, which])[:, None] * axes[cell, :, which] * sizes[cell],
        cells[cell][:, used],
    )
    values = np.divide(scaled, unit[columns], out=np.zeros(scaled.shape), where=unit[columns] > 0)
    values[:, used == n] = scaled[:, used == n] - (values * centre[columns]).sum(axis=1, keepdims=True)
    return columns, values


def _stacked(parts: list[tuple[Indices, Floats]], width: int) -> sparse.csr_array:
    counts = np.concatenate([[0], *(np.full(len(columns), columns.shape[1]) for columns, _ in parts)])
    columns = np.concatenate([counts[:0], *(columns.ravel() for columns, _ in parts)])
    values = np.concatenate([[], *(values.ravel() for _, values in parts)])
    matrix = sparse.csr_array((values, columns, counts.cumsum()), (len(counts) - 1, width))
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix
