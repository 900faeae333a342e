"""The linear system of a quadratic program with equalities."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from lqdsl.arrays import Floats, Indices

_MOST_FILL = 40  # of the band, against the entries
_LONG_ROW = 100  # variables from its first entry to its last


def projection(A: sparse.csr_array, firmness: Floats) -> Callable[[Floats], Floats]:
    """The map from residuals of the first rows of A to the shortest step that removes them.

    Where the rows contradict each other, those of less ``firmness``, which is 1 or more, give way.
    Long rows make the saddle system large, so they go by the normal equations, which lose more digits.
    """
    variables, equalities = A.shape[1], len(firmness)
    if A.indices[A.indptr[1] - 1] - A.indices[0] > _LONG_ROW:
        E = A[:equalities]
        normal = SaddleSystem(E @ E.T, 1e-15 / firmness, E, 0)
        return lambda residuals: np.asarray(-normal.solve(residuals, residuals[:0])[0] @ E)
    # The weight is small so that nearly dependent equalities outweigh the regularisation.
    system = SaddleSystem(None, np.full(variables, 1e-4), A, equalities, 1e-13 / firmness)
    return lambda residuals: system.solve(np.zeros(variables), -residuals)[0]


class SaddleSystem:
    """Factors [[P + diag(extra), E'], [E, -give I]], where E is the first ``equalities`` rows of A.

    ``give`` keeps the matrix regular when equalities are redundant. It changes their residuals, never
    stationarity. Without P, the system projects onto the equalities.

    With each equality placed among its variables, the matrix of a staged program is banded.
    """

    def __init__(
        self,
        P: sparse.csr_array | None,
        extra: Floats,
        A: sparse.csr_array,
        equalities: int,
        give: Floats | float = 1e-13,
    ) -> None:
        variables, entries, pointers = len(extra), A.indptr[equalities], A.indptr[: equalities + 1]
        diagonal, used = np.arange(variables + equalities), A.indices[:entries]
        below = np.repeat(diagonal[variables:], pointers[1:] - pointers[:-1])
        parts = [(below, used, A.data[:entries]), (used, below, A.data[:entries])]
        parts.append((diagonal, diagonal, np.append(extra, np.full(equalities, -give))))
        if P is not None:
            parts.append((np.repeat(diagonal[:variables], P.indptr[1:] - P.indptr[:-1]), P.indices, P.data))
        rows, columns, values = map(np.concatenate, zip(*parts, strict=True))

        middles = (used[np.minimum(pointers[:-1], entries - 1)] + used[pointers[1:] - 1]) / 2
        self._variables, self._sparse = variables, None
        if not self._factor_band(np.argsort(np.append(diagonal[:variables], middles)), rows, columns, values):
            from scipy.sparse import csgraph, linalg

            # A link ties distant stages together. Folding the horizon brings them close again.
            matrix = sparse.csc_array((values, (rows, columns)), shape=(len(diagonal),) * 2)
            if not self._factor_band(csgraph.reverse_cuthill_mckee(matrix, True), rows, columns, values):
                try:
                    self._sparse = linalg.splu(matrix)
                except RuntimeError as error:
                    raise np.linalg.LinAlgError(str(error)) from None

    def _factor_band(self, order: Indices, rows: Indices, columns: Indices, values: Floats) -> bool:
        """Factor the matrix in this order, unless its band is too wide."""
        self._order, self._places = order, np.empty(len(order), np.intp)
        self._places[order] = np.arange(len(order))
        rows, columns = self._places[rows], self._places[columns]
        self._width = width = int((rows - columns).max())
        if width * len(order) > _MOST_FILL * len(values):
            return False
        band = np.bincount(columns * 3 * width + 2 * width + rows, values, (3 * width + 1) * len(order))
        self._band, self._pivots, failed = lapack.dgbtrf(
            band.reshape(len(order), -1).T, width, width, overwrite_ab=1
        )
        if failed:
            raise np.linalg.LinAlgError("the matrix is singular")
        return True

    def solve(self, top: Floats, bottom: Floats) -> tuple[Floats, Floats]:
        """The two parts of the solution, for one right-hand side or for each column of several."""
        right = np.concatenate([top, bottom])
        if self._sparse is None:
            ordered = lapack.dgbtrs(self._band, self._width, self._width, right[self._order], self._pivots)[0]
            solution = ordered[self._places]
        else:
            solution = self._sparse.solve(right)
        return solution[: self._variables], solution[self._variables :]
