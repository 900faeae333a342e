"""The Bernstein coefficients of linear limits along polynomial curves."""

import numpy as np

from lqdsl.arrays import Floats
from lqdsl.numerics import chebyshev


def series_along(rows: Floats, shapes: Floats) -> Floats:
    """The Chebyshev series of ``rows(t) @ shapes(t)`` on each piece, exactly.

    Args:
        rows: Series of shape (pieces or 1, terms, k, width).
        shapes: Series of shape (pieces, terms, width, columns).
    """
    (used,) = np.nonzero(rows.any(axis=(0, 2, 3)))
    own = shapes.shape[1]
    if not used.any():
        return rows[:, :1] @ shapes
    series = np.zeros((len(shapes), own + used[-1], rows.shape[2], shapes.shape[3]))
    for j in used.tolist():  # T_j T_k = (T_(j+k) + T_|j-k|) / 2
        half = rows[:, j, None] @ shapes / 2
        for k in range(own):
            series[:, j + k] += half[:, k]
            series[:, abs(j - k)] += half[:, k]
    return series


def coefficients(series: Floats, degree: int) -> Floats:
    """The Bernstein coefficients of each piece's series up to this degree; (pieces, degree + 1, ...)."""
    kept = series[:, : degree + 1]
    flat = kept.reshape(*kept.shape[:2], int(np.prod(kept.shape[2:])))
    found = chebyshev.to_bernstein(degree)[:, : kept.shape[1]] @ flat
    return found.reshape(len(series), degree + 1, *kept.shape[2:])
