"""Sums of products that cancel, rounded once."""

import numpy as np

from lqdsl.arrays import Floats

_SPLIT = 2.0**27 + 1.0


def _halves(values: Floats) -> tuple[Floats, Floats]:
    """Two numbers of 26 bits each, whose products are exact (Veltkamp's splitting)."""
    spread = _SPLIT * values
    high = spread - (spread - values)
    return high, values - high


def exact_dot(rows: Floats, vector: Floats, constants: Floats) -> Floats:
    """``rows @ vector + constants``, as if computed in twice the precision."""
    (used,) = np.nonzero(vector)
    total, lost = np.array(constants, dtype=float), np.zeros(np.shape(constants))
    for left in _halves(rows[..., used]):
        for right in _halves(vector[used]):
            for term in np.moveaxis(left * right, -1, 0):
                before, total = total, total + term  # Knuth's two-sum keeps what this rounds away
                taken = total - before
                lost += (before - (total - taken)) + (term - taken)
    return np.asarray(total + lost)
