"""The check behind ``Controller.guaranteed``. It sees the conditions and the plan, and nothing of the solver."""

import math

import numpy as np

from lqdsl.arrays import Floats
from lqdsl.control.conditions import Conditions
from lqdsl.control.feedback import quickest


class Check:
    """Whether a plan meets some conditions, in two products."""

    def __init__(self, conditions: Conditions) -> None:
        self.conditions, self._groups = conditions, conditions.groups
        self._rows, self._doubts = quickest(conditions.rows), quickest(conditions.doubts)
        self._plain = not conditions.equal.any() and bool((conditions.sizes == 1).all())

    def excess(self, y: Floats) -> Floats:
        """By how much y = [z; θ] may miss each condition, beyond its allowance."""
        g = self._rows.dot(y)
        excess: Floats = g if self._plain else self.conditions.excess(g)
        excess += self._doubts.dot(np.abs(y)).take(self._groups)
        return excess

    def __call__(self, y: Floats) -> bool:
        # argmax finds a NaN first, and is several times faster than max on short vectors.
        if not math.isfinite(y[y.argmax()] - y[y.argmin()]):
            return False
        excess = self.excess(y)
        return not len(excess) or bool(excess[excess.argmax()] <= 0)
