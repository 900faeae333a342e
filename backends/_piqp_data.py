"""A program in PIQP's terms, and the way back for its duals."""

from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from lqdsl.conic import ConicProgram, Floats

# A bound is its row divided by the entry, and so is the tolerance on it. Entries beyond these stay in rows.
_LEAST_ENTRY, _LARGEST_ENTRY = 1e-3, 1e3
# Picking out fewer rows than this costs more in Python than it saves in PIQP.
_FEWEST_BOUNDS = 150


@attrs.frozen(eq=False)
class _Bounds:
    """The inequalities ``entry * x[column] <= b`` that become bounds on the variables.

    Attributes:
        single: Which of the program's rows they are, as a mask.
        limits: The tightest b / abs(entry) on each of x and -x, shape (2 variables,); infinite where there is none.
        places: The entries of ``limits`` that are finite.
        rows: The row that sets each of those, and so gets its dual.
        sizes: The magnitude of that row's entry.
    """

    single: NDArray[np.bool_]
    limits: Floats
    places: NDArray[np.intp]
    rows: NDArray[np.intp]
    sizes: Floats


def _bounds(A: sparse.csr_array, b: Floats, zero: int, counts: NDArray[np.intp]) -> _Bounds | None:
    rows = zero + (counts[zero:] == 1).nonzero()[0]
    if rows.size < _FEWEST_BOUNDS:
        return None
    sizes = np.abs(A.data[A.indptr[rows]])
    usual = (sizes >= _LEAST_ENTRY) & (sizes <= _LARGEST_ENTRY)
    rows, sizes = rows[usual], sizes[usual]
    first, levels = A.indptr[rows], b[rows] / sizes
    sides = A.indices[first] + A.shape[1] * (A.data[first] < 0)
    limits, setter = np.full(2 * A.shape[1], np.inf), np.full(2 * A.shape[1], -1)
    np.minimum.at(limits, sides, levels)
    tightest = (levels == limits[sides]).nonzero()[0]
    setter[sides[tightest]] = tightest  # of rows that tie, any one will do
    places = (setter >= 0).nonzero()[0]
    single = np.zeros(b.size, bool)
    single[rows] = True
    return _Bounds(single, limits, places, rows[setter[places]], sizes[setter[places]])


@attrs.frozen(eq=False)
class PiqpData:
    """The ``arguments`` of PIQP's ``setup``: P, c, A, b, G, h_l, h_u, and x_l and x_u if there are bounds."""

    arguments: tuple[Any, ...]
    _bounds: _Bounds | None

    @classmethod
    def of(cls, program: ConicProgram, *, bounds: bool = True) -> "PiqpData":
        """Split the rows into equalities, inequalities and, if they are wanted, bounds."""
        P, A, b = _canonical(program.P), _canonical(program.A), program.b
        n, zero, cut = program.variables, program.cones.zero, A.indptr[program.cones.zero]
        hessian = sparse.csc_matrix((P.data, P.indices, P.indptr), P.shape)  # it is symmetric
        equalities = _by_columns(A.data[:cut], A.indices[:cut], A.indptr[: zero + 1], n)
        shared = (hessian, program.q, equalities, b[:zero])
        counts = A.indptr[1:] - A.indptr[:-1]
        if not bounds or (found := _bounds(A, b, zero, counts)) is None:
            inequalities = _by_columns(A.data[cut:], A.indices[cut:], A.indptr[zero:] - cut, n)
            return cls((*shared, inequalities, None, b[zero:]), None)
        general = ~found.single[zero:]
        entries = general.repeat(counts[zero:])
        pointers = np.zeros(np.count_nonzero(general) + 1, A.indptr.dtype)
        counts[zero:][general].cumsum(out=pointers[1:])
        inequalities = _by_columns(A.data[cut:][entries], A.indices[cut:][entries], pointers, n)
        lower, upper = -found.limits[n:], found.limits[:n]
        return cls((*shared, inequalities, None, b[zero:][general], lower, upper), found)

    def duals(self, found: Any) -> Floats:
        """The dual of each of the program's rows, from PIQP's result."""
        general, bounds = np.concatenate([found.y, found.z_u]), self._bounds
        if bounds is None:
            return general
        z = np.zeros(bounds.single.size)
        z[~bounds.single] = general
        z[bounds.rows] = np.concatenate([found.z_bu, found.z_bl])[bounds.places] / bounds.sizes
        return z


def _canonical(matrix: sparse.csr_array) -> sparse.csr_array:
    """With sorted indices and no entry twice, which PIQP assumes."""
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix


def _by_columns(data: Floats, indices: Any, pointers: Any, columns: int) -> sparse.csc_matrix | None:
    """Rows in CSR form as the class that PIQP takes. Slicing a sparse array would cost more than a small solve."""
    if len(pointers) == 1:
        return None
    return sparse.csr_matrix((data, indices, pointers), (len(pointers) - 1, columns)).tocsc()
