"""The curvature in the inputs that a cost has for certain."""

from collections.abc import Sequence

import numpy as np

from lqdsl.arrays import Floats
from lqdsl.form.standard import ConvexTerm, Squares
from lqdsl.numerics import chebyshev
from lqdsl.numerics.piecewise import sample


def curvature(squares: Sequence[Squares | ConvexTerm], n: int, m: int, breaks: Floats) -> Floats:
    """D on each interval, (intervals or 1, m): whatever δx is, the terms' quadratic part is at least δu' diag(D) δu."""
    parts = [(term.rows.columns(slice(-1)), term.weight) for term in squares]
    constant = all(rows.is_constant and weight.is_constant for rows, weight in parts)
    degree = 0 if constant else max(1, *(2 * rows.degree + weight.degree for rows, weight in parts))
    where = (breaks[:-1], np.diff(breaks), chebyshev.lobatto(max(degree, 1))[0])
    M = np.zeros((1 if constant else len(breaks) - 1, degree + 1, n + m, n + m if constant else m))
    for rows, weight in parts:
        C, W = sample(rows, *where), sample(weight, *where)
        right = C[..., -M.shape[3] :]
        M += C.mT @ (W @ right if weight.shape else W[..., None, None] * right)
    if constant:
        R = M[0, :, n:, n:]
        if (N := M[0, 0, :n, n:]).any():  # the states may take their part of the curvature away
            root = np.sqrt(M[0, 0].diagonal()[:n]) + 1e-300
            Q, N = M[0, 0, :n, :n] / root / root[:, None], N / root[:, None]
            R = R - (1 + 1e-6) * N.T @ np.linalg.solve(Q + 1e-14 * np.eye(n), N)
        return _diagonal_below(R)
    # R(t) is a polynomial, so it lies in the convex hull of its Bernstein coefficients.
    R = M[:, :, n:].reshape(len(M), degree + 1, -1)
    hull = chebyshev.to_bernstein(degree) @ (chebyshev.lobatto(degree)[1] @ (R - R[:, :1])) + R[:, :1]
    least = _diagonal_below(hull.reshape(-1, m, m)).reshape(len(M), degree + 1, m).min(axis=1)
    return np.asarray(least * (np.abs(M[:, :, :n]).sum(axis=(1, 2, 3)) == 0)[:, None])


def _diagonal_below(R: Floats) -> Floats:
    """A diagonal that each of these matrices exceeds, or zeros; (matrices, m)."""
    diagonal = np.maximum(R.diagonal(axis1=1, axis2=2), 0.0)
    if np.count_nonzero(R) == np.count_nonzero(R.diagonal(axis1=1, axis2=2)):
        return np.asarray(diagonal)
    root = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    scaled = R / root[:, None] / root[..., None] + ~R.any(axis=1, keepdims=True) * np.eye(R.shape[1])
    return np.asarray(diagonal * np.maximum(np.linalg.eigvalsh(scaled)[:, :1] - 1e-13, 0.0))
