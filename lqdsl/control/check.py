"""The check behind ``Controller.guaranteed``. It sees the conditions and the plan, and nothing of the solver."""

import math

import numpy as np
from scipy.linalg.blas import dasum

from lqdsl.arrays import Floats
from lqdsl.control.conditions import Conditions
from lqdsl.control.feedback import quickest

_UNDERFLOW = 1e-300  # a loop at rest decays to numbers that have no digits left


class Check:
    """Whether a plan y = [z; θ] meets some conditions."""

    def __init__(self, conditions: Conditions) -> None:
        self.conditions = conditions
        self._rows, self._doubts = quickest(conditions.rows), quickest(conditions.doubts)
        self._plain = len(conditions.sizes) == conditions.rows.shape[0] > 0 and not conditions.equal.any()
        self._largest_doubt = float(conditions.doubts.data.max(initial=0.0))

    def excess(self, y: Floats) -> Floats:
        """By how much the plan may miss each condition, beyond its allowance."""
        doubts: Floats = self._doubts.dot(np.abs(y)).take(self.conditions.groups)
        return self.conditions.excess(self._rows.dot(y)) + doubts - _UNDERFLOW

    def passes(self, y: Floats) -> bool:
        """Whether it misses none."""
        if not math.isfinite(size := dasum(y)):
            return False
        if self._plain:  # one product is enough for a plan that has room for the largest doubt
            g = self._rows.dot(y)
            if g.item(g.argmax()) + self._largest_doubt * size <= 0:
                return True
        return bool((self.excess(y) <= 0).all())
