"""Frames that turn with the vectors under norm limits.

The averages of a vector that turns lie inside the sphere that it rides, and its Bernstein coefficients outside,
both by the square of the cell's length. A rotation leaves its norm alone. So each cone's rows are taken in a frame
in which the last trajectory's vector keeps its direction, and then they converge as those of a linear limit do.
"""

import numpy as np

from lqdsl.arrays import Floats, Indices
from lqdsl.form.constraints import ConstraintRows
from lqdsl.numerics import chebyshev
from lqdsl.numerics.piecewise import Piecewise

DEGREE = 8
_WIDEST_TURN = 1.6  # radians on one piece, beyond which its frame stays put


class Frames:
    """For each cone and piece, a matrix polynomial of norm at most 1 that is a rotation to many digits."""

    def __init__(self, constraints: ConstraintRows, reference: Piecewise, breaks: Floats) -> None:
        self._constraints, self._series = constraints, {}
        times = breaks[:-1, None] + np.diff(breaks)[:, None] * chebyshev.gauss(DEGREE + 1)[0]
        g = constraints.at(times, reference(times))
        for limit in np.flatnonzero(constraints.sizes > 2).tolist():
            self._series[limit] = _following(g[..., self._tail(limit)])

    def _tail(self, limit: int) -> slice:
        head = self._constraints.heads[limit]
        return slice(head + 1, head + self._constraints.sizes[limit])

    def _at(self, limit: int, pieces: Indices | slice, points: Floats) -> Floats:
        series = self._series[limit][pieces]
        values = chebyshev.basis(points, DEGREE) @ series.reshape(
            len(series), DEGREE + 1, series[:1, 0].size or 1
        )
        return values.reshape(len(series), len(points), *series.shape[2:])

    def turn_values(self, values: Floats, points: Floats, *, back: bool = False) -> Floats:
        """All rows at these points of every piece, (pieces, points, rows), into the frames or ``back``."""
        values = values.copy()
        for limit in self._series:
            matrices, tail = self._at(limit, slice(None), points), self._tail(limit)
            values[..., tail] = ((matrices.mT if back else matrices) @ values[..., tail, None])[..., 0]
        return values

    def turn_series(self, series: Floats, pieces: Indices, limits: Indices) -> None:
        """Turn the series, (rows, terms, columns), of the rows of these (piece, limit) pairs, in place."""
        degree, sizes = series.shape[1] - 1, self._constraints.sizes[limits]
        points, to_series = chebyshev.lobatto(degree)
        for limit in self._series.keys() & set(limits.tolist()):
            (own,) = np.nonzero(limits == limit)
            rows = (np.cumsum(sizes) - sizes)[own, None] + np.arange(1, sizes[own[0]])
            values = (chebyshev.at_lobatto(degree, degree) @ series[rows]).swapaxes(1, 2)
            series[rows] = to_series @ (self._at(limit, pieces[own], points) @ values).swapaxes(1, 2)


def _following(vectors: Floats) -> Floats:
    """The series of steady rotations that undo the turn of vectors at the Gauss points, (pieces, points, k).

    Only their mean and their trend count, since a frame that followed their ripple would be no polynomial.
    """
    (nodes, quadrature), identity = chebyshev.gauss(DEGREE + 1), np.eye(vectors.shape[2])
    # A vector that is negligible, or that passes near zero, has no direction to follow.
    lengths = np.linalg.norm(vectors, axis=2)
    longest = lengths.max(axis=1)
    vectors = (
        vectors * ((longest > 1e-3 * longest.max()) & (lengths.min(axis=1) > longest / 2))[:, None, None]
    )
    mean, trend = quadrature @ vectors, (12 * quadrature * (nodes - 0.5)) @ vectors
    size = np.linalg.norm(mean, axis=1, keepdims=True) + 1e-300
    a = mean / size
    across = trend - (trend * a).sum(axis=1, keepdims=True) * a
    speed = np.linalg.norm(across, axis=1, keepdims=True)
    b, turn = across / (speed + 1e-300), speed / size
    angles = np.where((turn > 1e-9) & (turn < _WIDEST_TURN), turn, 0.0) * (nodes - 0.5)
    plane, spin = a[..., None] * a[:, None] + b[..., None] * b[:, None], a[..., None] * b[:, None]
    cosine, sine = (
        (part @ chebyshev.from_gauss(DEGREE + 1).T)[..., None, None]
        for part in (np.cos(angles) - 1, np.sin(angles))
    )
    series = cosine * plane[:, None] + sine * (spin - spin.mT)[:, None]
    series[:, 0] += identity
    # The Chebyshev coefficients of F'F - I bound how far the norm of F can exceed 1.
    values = np.einsum("jk,pkab->pjab", chebyshev.at_lobatto(2 * DEGREE, DEGREE), series)
    errors = chebyshev.lobatto(2 * DEGREE)[1] @ (values.mT @ values - identity).reshape(
        len(a), 2 * DEGREE + 1, -1
    )
    return np.asarray(series / np.sqrt(1 + np.linalg.norm(errors, axis=2).sum(axis=1))[:, None, None, None])
