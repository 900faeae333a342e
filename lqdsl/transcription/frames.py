"""Frames that turn with the vectors under norm limits.

The averages of a vector that turns lie inside the sphere that it rides, and its Bernstein coefficients outside,
both by the square of the cell's length. A rotation leaves its norm alone. So each cone's rows are taken in a frame
in which the last trajectory's vector keeps its direction, and then they converge as those of a linear limit do.
"""

import numpy as np

from lqdsl.arrays import Floats, Indices
from lqdsl.kernel.constraints import ConstraintRows
from lqdsl.numerics import chebyshev
from lqdsl.numerics.piecewise import Piecewise

DEGREE = 6
_WIDEST_TURN = 0.6  # the cosine of the angle from the middle of a piece, beyond which its frame stays put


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
    """The series of rotations that take vectors at the Gauss points, (pieces, points, k), to the middle one."""
    a = vectors / (np.linalg.norm(vectors, axis=2, keepdims=True) + 1e-300)
    b, identity = a[:, DEGREE // 2, None], np.eye(vectors.shape[2])
    cosines, both = (a * b).sum(axis=2), a + b
    rotations = (
        2 * b[..., None] * a[..., None, :]
        - both[..., None] * both[..., None, :] / (1 + cosines.clip(0))[..., None, None]
    )
    series = chebyshev.from_gauss(DEGREE + 1) @ rotations.reshape(len(a), DEGREE + 1, -1)
    series = series.reshape(rotations.shape)
    series[:, 0] += identity
    # The Chebyshev coefficients of F'F - I bound how far the norm of F can exceed 1.
    values = np.einsum("jk,pkab->pjab", chebyshev.at_lobatto(2 * DEGREE, DEGREE), series)
    errors = chebyshev.lobatto(2 * DEGREE)[1] @ (values.mT @ values - identity).reshape(
        len(a), 2 * DEGREE + 1, -1
    )
    excess = np.linalg.norm(errors, axis=2).sum(axis=1)
    series /= np.sqrt(1 + excess)[:, None, None, None]
    series[~((cosines.min(axis=1) > _WIDEST_TURN) & (excess < 1e-3 * (1 - cosines.min(axis=1))))] = 0.0
    series[~series.any(axis=(1, 2, 3)), 0] = identity
    return np.asarray(series)
