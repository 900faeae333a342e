"""Following a QP's solution through a small change of its right-hand side, by the rows that bind it.

The result is a guess. It is of use only to a caller that checks it.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from lqdsl.arrays import Floats, Indices
from lqdsl.compiler.program import Recipe
from lqdsl.compiler.solving import Iterate
from lqdsl.compiler.workspace import Workspace
from lqdsl.conic import ConicProgram

_SMALL_CHANGE = 6e-3  # of the scaled rows; a larger one moves the junctions, and the attempt is mostly wasted
_BINDING = 1e3  # a dual this many times its slack; the rows in doubt come in only if they are broken
_BROKEN = 1e-10
_NEGLIGIBLE = 1e-5  # a broken row or a negative dual costs the dual function about its square
_STIFFNESS = 1e10  # of an active row; its rounding leaves the cost's curvature five digits
_PROXIMITY = 1e-5  # keeps directions of zero cost where they were
_MOST_STEPS, _REFINEMENTS, _MOST_FILL = 3, 3, 20


def follow(known: Iterate, workspace: Workspace, recipe: Recipe, *, for_duals: bool) -> Iterate | None:
    """A near-optimal point for a recipe that differs from the known one in its constants only.

    With ``for_duals`` it is the duals that must be good. Otherwise the point must meet every row; then no
    row is ever released, because the Bernstein rows along an arc are redundant and would cycle.
    """
    old = known.program.core
    if known.duals is None or old.cones.second_order or known.program.conic is not old:
        return None
    program = known.program.with_constants(workspace, recipe)
    new = program.core
    x, duals, free = known.x, known.duals.copy(), np.arange(new.rows) >= new.cones.zero
    active, transposed = ~free | (duals > _BINDING * np.abs(old.b - old.A @ x)), new.A.T.tocsr()
    if (active & free).any() and np.abs(new.b - old.b).max() > _SMALL_CHANGE:
        return None
    for _ in range(_MOST_STEPS):
        duals *= active
        weights = _STIFFNESS * active
        if (factor := _factor(new, transposed, weights)) is None:
            return None
        misses = new.A @ x - new.b
        for _ in range(_REFINEMENTS):  # the method of multipliers, on the active rows as equalities
            step = lapack.dpbtrs(
                factor, new.P @ x + new.q + transposed @ (duals + weights * misses), lower=1
            )[0]
            # The duals follow the step and not the new misses, whose rounding the weights would magnify.
            duals += weights * (misses - new.A @ step)
            x = x - step
            misses = new.A @ x - new.b
        broken = ~active & (misses > (_NEGLIGIBLE if for_duals else _BROKEN))
        pulling = free & (duals < -_NEGLIGIBLE) & for_duals
        if settled := not (broken.any() or pulling.any()):
            break
        active = (active | broken) & ~pulling
    usable = (settled or for_duals) and np.isfinite(x.sum() + duals.sum())
    return Iterate(program, known.backend, x, duals) if usable else None


def _upper(matrix: sparse.csr_array) -> tuple[Indices, Indices, Floats]:
    """The row of each entry of the upper triangle, its distance from the diagonal, and its value."""
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    offsets = matrix.indices - rows
    (kept,) = np.nonzero(offsets >= 0)
    return rows[kept], offsets[kept], matrix.data[kept]


def _factor(program: ConicProgram, transposed: sparse.csr_array, weights: Floats) -> Floats | None:
    """The Cholesky factor of P + A' diag(weights) A in band storage, unless a link makes the band too wide."""
    A, size = program.A, program.variables
    weighted = sparse.csr_array(
        (A.data * np.repeat(weights, np.diff(A.indptr)), A.indices, A.indptr), A.shape
    )
    parts = [_upper(transposed @ weighted), _upper(program.P)]
    width = max(int(offsets.max(initial=0)) for _, offsets, _ in parts) + 1
    if width * size > _MOST_FILL * len(parts[0][0]):
        return None
    band = np.zeros((size, width))
    for rows, offsets, values in parts:
        band[rows, offsets] += values
    band[:, 0] += _PROXIMITY
    factor, failed = lapack.dpbtrf(band.T, lower=1, overwrite_ab=1)
    return None if failed else np.asarray(factor)
