"""A function that is known to lie between two piecewise polynomials."""

import attrs
import numpy as np

from lqdsl.arrays import Floats, Mask
from lqdsl.numerics import chebyshev
from lqdsl.numerics.piecewise import Piecewise


@attrs.frozen(eq=False)
class Band:
    """A scalar function between ``lower`` and ``lower + width``, with a width for each piece."""

    lower: Piecewise
    width: Floats

    @property
    def upper(self) -> Piecewise:
        """The bound from above."""
        series = self.lower.coefficients.copy()
        series[:, 0] += self.width
        return Piecewise(self.lower.breaks, series)

    def coarsened(self, kept: Mask, allowed: Floats) -> "Band":
        """A band around this one, with fewer pieces.

        Args:
            kept: The breaks that must stay, of which the first and the last always do.
            allowed: For each piece, the width of a longer piece that may take its place.
        """
        breaks, terms = self.lower.breaks, self.lower.degree + 1
        starts, lengths, kept = breaks[:-1], np.diff(breaks), kept.copy()
        kept[[0, -1]] = True
        while True:
            (edges,) = np.nonzero(kept)
            run, first, ends = np.cumsum(kept[:-1]) - 1, edges[:-1], breaks[edges]
            values = self.lower(ends[:-1, None] + np.diff(ends)[:, None] * chebyshev.gauss(terms)[0])
            fit = values @ chebyshev.from_gauss(terms).T
            miss = self.lower.coefficients - Piecewise(ends, fit).series(starts, lengths, terms - 1)
            swing = np.abs(miss[:, 1:]).sum(axis=1)
            least = np.minimum.reduceat(miss[:, 0] - swing, first)
            width = np.maximum.reduceat(miss[:, 0] + swing + self.width, first) - least
            alone = np.diff(edges) == 1
            wide = ~alone & ~(width <= np.minimum.reduceat(np.maximum(allowed, 2 * self.width), first))
            if not wide.any():
                fit[:, 0] += least
                fit[alone], width[alone] = self.lower.coefficients[first[alone]], self.width[first[alone]]
                return Band(Piecewise(ends, fit), width)
            # The shortest pieces surround a kink. Among equals, the break nearest the middle is taken.
            (inner,) = np.nonzero(wide[run] & ~kept[:-1])
            size = np.rint(np.log2(lengths[inner - 1] + lengths[inner]))
            off_centre = np.abs(2 * breaks[inner] - ends[run[inner]] - ends[run[inner] + 1])
            inner = inner[np.lexsort((off_centre, size, run[inner]))]
            kept[inner[np.diff(run[inner], prepend=-1) > 0]] = True
