"""Finishing a rough answer to a degenerate QP, by the proximal method of multipliers.

Among many nearly parallel rows, Newton steps cannot tell which are active. Here the rows are soft, with a
penalty that stiffens round by round, so that every step is a descent of one convex function.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from lqdsl.conic import ConicProgram, Floats

# The inverse of the penalty in each round. Below the last, rounding in Ax − b swamps the multipliers.
_SOFTNESS = (1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9, 1e-9, 1e-9)
# Keeps flat directions where they are.
_PROXIMITY = 1e-9
# Newton steps in a round. One that has not settled by then hands its progress to the next.
_STEPS = 25
_BISECTIONS = 40  # to a step length of 1e-12


def rescued(qp: ConicProgram, x: Floats, z: Floats) -> Iterator[tuple[Floats, Floats]]:
    """The point (x, z) after each round."""
    for softness in _SOFTNESS:
        try:
            x, z = _round(qp, x, z, softness)
        except RuntimeError:  # singular to working precision
            return
        yield x, z


def _round(qp: ConicProgram, x: Floats, z: Floats, softness: float) -> tuple[Floats, Floats]:
    """Minimise the augmented Lagrangian at z, by Newton's method with an exact line search."""
    from scipy.sparse.linalg import splu

    n, clip = qp.variables, qp.cones.clip_dual
    hessian, linear = qp.P + _PROXIMITY * sparse.eye_array(n), qp.q - _PROXIMITY * x
    equality = np.arange(qp.rows) < qp.cones.zero
    for _ in range(_STEPS):
        force = z + (qp.A @ x - qp.b) / softness
        active = equality | (force > 0)
        rows, gradient = qp.A[np.flatnonzero(active)], hessian @ x + linear
        soft = -softness * sparse.eye_array(rows.shape[0])
        factors = splu(
            sparse.block_array([[hessian, rows.T], [rows, soft]], format="csc"), relax=1, panel_size=1
        )
        solution = factors.solve(np.concatenate([-gradient, -softness * force[active]]))
        step = solution[:n]
        change = qp.A @ step
        if np.array_equal(active, equality | (force + change / softness > 0)):
            z = np.zeros(qp.rows)
            z[active] = solution[n:]
            return x + step, clip(z)
        slope, curvature, low, high = gradient @ step, step @ (hessian @ step), 0.0, 1.0
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            rising = slope + middle * curvature + change @ clip(force + middle * change / softness) > 0
            low, high = (low, middle) if rising else (middle, high)
        x = x + high * step
    return x, clip(z + (qp.A @ x - qp.b) / softness)
