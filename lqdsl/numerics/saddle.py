"""The linear system of a quadratic program with equalities."""

import numpy as np
from scipy import sparse

from lqdsl.arrays import Floats

# Keeps the matrix regular when equalities are redundant. It changes their residuals, never stationarity.
_REGULARISATION = 1e-13


class SaddleSystem:
    """Factors [[P + diag(extra), E'], [E, -δI]], where E is the first ``equalities`` rows of A."""

    def __init__(self, P: sparse.csr_array, extra: Floats, A: sparse.csr_array, equalities: int) -> None:
        from scipy.sparse.linalg import splu

        variables, entries = len(extra), A.indptr[equalities]
        diagonal = np.arange(variables + equalities)
        below = np.repeat(diagonal[variables:], np.diff(A.indptr[: equalities + 1]))
        rows = np.concatenate(
            [np.repeat(diagonal[:variables], np.diff(P.indptr)), below, A.indices[:entries], diagonal]
        )
        columns = np.concatenate([P.indices, A.indices[:entries], below, diagonal])
        values = np.concatenate(
            [P.data, A.data[:entries], A.data[:entries], extra, np.full(equalities, -_REGULARISATION)]
        )
        try:
            self._factors = splu(
                sparse.csc_array((values, (rows, columns)), shape=(len(diagonal), len(diagonal)))
            )
        except RuntimeError as error:
            raise np.linalg.LinAlgError(str(error)) from None

    def solve(self, right: Floats) -> Floats:
        """The solution for one right-hand side, or for each column of several."""
        return np.asarray(self._factors.solve(right))
