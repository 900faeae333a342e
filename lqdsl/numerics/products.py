"""Products of one matrix with many vectors, one at a time."""

from scipy import sparse

from lqdsl.arrays import Floats

_DENSE = 60_000  # entries up to which a dense product beats a sparse one


def quickest(matrix: sparse.csr_array) -> Floats:
    """The matrix in the form that multiplies a vector fastest. Use only its ``dot``."""
    small = matrix.shape[0] * matrix.shape[1] <= max(_DENSE, 3 * matrix.nnz)
    return matrix.toarray(order="F") if small else matrix  # type: ignore[no-any-return]
