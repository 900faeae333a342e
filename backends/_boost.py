"""Rewriting second-order cones so that an interior-point method can finish them.

Near the boundary of a cone, its scaling matrix has a condition of about (head · dual head / μ)², so the
method stalls at μ near 1e-8. A hyperbolic rotation maps the cone onto itself. Turned towards a rough
solution, it shrinks both heads, and magnifies the distance to the boundary, by the same factor.
"""

import numpy as np
from scipy import sparse

from lqdsl.conic import ConicProgram, Floats

_FACTOR = 100.0  # at most; a larger one gains no more than it costs in the conditioning of the rows
LARGEST_CONE = 64  # rows; the rotation is dense, so larger cones stay as they are


def boost(program: ConicProgram, x: Floats) -> sparse.csr_array:
    """The symmetric matrix that turns the rows towards x. It also takes the new rows' duals to the old."""
    cones, slack = program.cones, program.b - program.A @ x
    sizes, linear = np.array(cones.second_order), cones.zero + cones.nonnegative
    starts, owners = np.cumsum(sizes) - sizes, np.repeat(np.arange(len(sizes)), sizes)
    tails = slack[linear:].copy()
    heads, tails[starts] = tails[starts], 0.0
    norms = np.sqrt(np.add.reduceat(tails**2, starts))
    depths = np.maximum(heads - norms, 2 * norms / _FACTOR**2)
    factors = np.sqrt(1 + 2 * norms / (depths + 1e-300))

    # With e the head's axis and d the tail's direction, e - d is stretched and e + d is shrunk.
    rotation = sparse.eye_array(program.rows, format="csr")
    small = np.flatnonzero(sizes[owners] <= LARGEST_CONE)
    for sign, scale in ((-1.0, factors), (1.0, 1 / factors)):
        entries = sign * tails / (norms[owners] + 1e-300)
        entries[starts] = 1.0
        axes = sparse.csr_array((entries[small], (linear + small, owners[small])), (program.rows, len(sizes)))
        rotation = rotation + axes @ sparse.diags_array((scale - 1) / 2) @ axes.T
    return rotation
