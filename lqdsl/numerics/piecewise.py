"""Array-valued piecewise polynomials of time."""

from typing import Self

import attrs
import numpy as np

from lqdsl.arrays import BATCH, Floats, Indices
from lqdsl.numerics import chebyshev

_ALWAYS = np.array([-np.inf, np.inf])


@attrs.frozen(eq=False)
class Piecewise:
    """A piecewise polynomial, continuous from the right, and held at its end values outside its breaks.

    Attributes:
        breaks: Increasing, shape (pieces + 1,). A constant has the breaks -inf and inf.
        coefficients: Chebyshev coefficients on each piece, shape (pieces, degree + 1, *shape).
    """

    breaks: Floats
    coefficients: Floats

    @classmethod
    def constant(cls, value: Floats) -> Self:
        """The same value at all times."""
        return cls(_ALWAYS, value[None, None])

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one value."""
        return self.coefficients.shape[2:]

    @property
    def degree(self) -> int:
        """The degree of the pieces."""
        return int(self.coefficients.shape[1]) - 1

    @property
    def is_constant(self) -> bool:
        """Whether it is one piece of degree 0."""
        return self.coefficients.shape[:2] == (1, 1)

    def columns(self, which: slice) -> "Piecewise":
        """A slice of the last axis, as a constant if that part does not vary."""
        part = self.coefficients[..., which]
        if self.is_constant or (not part[:, 1:].any() and (part[:, 0] == part[0, 0]).all()):
            return Piecewise.constant(part[0, 0])
        return Piecewise(self.breaks, part)

    def locate(self, times: Floats) -> Indices:
        """The piece that holds each time."""
        return np.searchsorted(self.breaks[1:-1], times, side="right")

    def __call__(self, times: Floats) -> Floats:
        """The values, of shape (*times.shape, *shape). A constant gives a read-only view."""
        flat = times.reshape(-1, 1)
        return self._evaluate(self.locate(flat[:, 0]), flat).reshape(times.shape + self.shape)

    def on(self, starts: Floats, lengths: Floats, s: Floats) -> Floats:
        """The values at ``starts + s * lengths``, of shape (intervals, len(s), *shape).

        No interval may straddle a break. Its ends take the limits from inside it.
        """
        if self.is_constant:
            return np.broadcast_to(self.coefficients, (len(starts), len(s), *self.shape))
        return self._evaluate(self.locate(starts + 0.5 * lengths), starts[:, None] + lengths[:, None] * s)

    def series(self, starts: Floats, lengths: Floats, degree: int) -> Floats:
        """Its series on intervals that straddle no break, interpolated if ``degree`` is below its own."""
        series = np.zeros((len(starts), degree + 1, *self.shape))
        if not self.degree or not degree:
            series[:, :1] = self.on(starts, lengths, np.array([0.5]))
            return series
        nodes, to_series = chebyshev.lobatto(min(degree, self.degree))
        values = self.on(starts, lengths, nodes)
        change = (values - values[:, :1]).reshape(len(starts), len(nodes), -1)  # so constants stay exact
        series[:, : len(nodes)] = (to_series @ change).reshape(values.shape)
        series[:, 0] += values[:, 0]
        return series

    def _evaluate(self, pieces: Indices, times: Floats) -> Floats:
        """Row i of ``times`` on the polynomial ``pieces[i]``."""
        if self.is_constant:
            return np.broadcast_to(self.coefficients, times.shape + self.shape)
        left, right = self.breaks[pieces, None], self.breaks[pieces + 1, None]
        local = (times - left) / (right - left)
        flat = self.coefficients.reshape(*self.coefficients.shape[:2], -1)
        values = np.empty((*times.shape, flat.shape[2]))
        step = max(1, BATCH // max(1, flat[0].size))
        for first in range(0, len(pieces), step):
            batch = slice(first, first + step)
            values[batch] = chebyshev.basis(local[batch], self.degree) @ flat[pieces[batch]]
        return values.reshape(times.shape + self.shape)


def sample(data: Piecewise, starts: Floats, lengths: Floats, s: Floats) -> Floats:
    """``data.on(...)``, except that a constant keeps the leading shape (1, 1), which broadcasts."""
    return data.coefficients if data.is_constant else data.on(starts, lengths, s)


def product(vectors: Floats, matrices: Floats) -> Floats:
    """``vectors @ matrices`` at each point of each interval, for matrices as ``sample`` gives them."""
    if matrices.shape[:2] == (1, 1):
        flat: Floats = vectors.reshape(-1, vectors.shape[2]) @ matrices[0, 0]
        return flat.reshape(*vectors.shape[:2], -1)
    return np.asarray((vectors[:, :, None] @ matrices)[:, :, 0])
