"""The Bernstein coefficients of linear limits along polynomial curves."""

import numpy as np

from lqdsl.arrays import Floats
from lqdsl.numerics import chebyshev


def series_along(rows: Floats, shapes: Floats, degree: int | None = None) -> Floats:
    """The Chebyshev series of ``rows(t) @ shapes(t)`` on each piece.

    Args:
        rows: Series of shape (pieces or 1, terms, k, width).
        shapes: Series of shape (pieces, terms, width, columns).
        degree: At which to interpolate it if the rows vary. By default it is exact.
    """
    if not (own := int(np.flatnonzero(rows.any(axis=(0, 2, 3))).max(initial=0))):
        return rows[:, :1] @ shapes
    degree = degree or own + shapes.shape[1] - 1

    def mapped(matrix: Floats, series: Floats) -> Floats:
        return (matrix @ series.reshape(*series.shape[:2], -1)).reshape(len(series), -1, *series.shape[2:])

    left, right = (mapped(chebyshev.at_lobatto(degree, part.shape[1] - 1), part) for part in (rows, shapes))
    return mapped(chebyshev.lobatto(degree)[1], left @ right)


def coefficients(series: Floats, degree: int) -> Floats:
    """The Bernstein coefficients of each piece's series up to this degree; (pieces, degree + 1, ...)."""
    kept = series[:, : degree + 1]
    flat = kept.reshape(*kept.shape[:2], int(np.prod(kept.shape[2:])))
    found = chebyshev.to_bernstein(degree)[:, : kept.shape[1]] @ flat
    return found.reshape(len(series), degree + 1, *kept.shape[2:])
