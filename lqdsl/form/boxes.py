"""The bounds that the hard limits put on single inputs."""

import numpy as np

from lqdsl.arrays import Floats, Indices, Mask
from lqdsl.form.constraints import ConstraintRows


class InputBox:
    """The inequalities ``±u[input] + offset <= 0`` that the hard limits imply.

    A cone implies that its head, and its head plus or minus any other row, is at most 0.

    Attributes:
        combinations: Each inequality as a combination of the constraints' rows, (rows, inequalities).
        limits: The limit behind each.
        sides: Its input for a lower bound, and m more than that for an upper bound.
        exact: For each limit, whether it is nothing but such a bound.
        extent: The farthest that each input can go down and up, about; (2, m). Infinite where a side is open.
    """

    def __init__(self, constraints: ConstraintRows) -> None:
        rows, n = constraints.coefficients.coefficients[0, 0], constraints.n
        m, limit_of = rows.shape[1] - n, constraints.limit_of
        heads = constraints.heads[limit_of]
        (tails,) = np.nonzero(heads != np.arange(len(heads)))
        others = np.concatenate([constraints.heads, tails, tails])
        signs = np.repeat([0.0, 1.0, -1.0], [constraints.count, len(tails), len(tails)])
        implied = rows[heads[others]] + signs[:, None] * rows[others]
        usable = (
            constraints.steady[others]
            & constraints.steady[heads[others]]
            & constraints.hard[limit_of[others]]
        )
        (kept,) = np.nonzero(usable & ((implied != 0).sum(axis=1) == 1) & implied[:, n:].any(axis=1))
        inputs, gains = np.abs(implied[kept, n:]).argmax(axis=1), implied[kept].sum(axis=1)

        self.limits: Indices = limit_of[others[kept]]
        self.sides: Indices = inputs + m * (gains > 0)
        self.combinations: Floats = np.zeros((constraints.rows, len(kept)))
        self.combinations[others[kept], np.arange(len(kept))] = signs[kept] / np.abs(gains)
        self.combinations[heads[others[kept]], np.arange(len(kept))] = 1.0 / np.abs(gains)
        self.exact: Mask = np.zeros(constraints.count, bool)
        self.exact[self.limits] = constraints.sizes[self.limits] == 1
        self._width = 2 * m

        offsets = constraints.offsets.coefficients @ self.combinations
        farthest = np.abs(offsets[:, 1:]).sum(axis=1) - offsets[:, 0]
        self.extent = self.tightest(farthest, constraints.owners >= 0).max(axis=0).reshape(2, m)

    def tightest(self, values: Floats, inside: Mask) -> Floats:
        """The least of ``values``, (..., intervals, inequalities), on each side; (..., intervals, 2 m).

        ``inside`` says which limits apply on each interval.
        """
        values = np.where(inside[:, self.limits], values, np.inf)
        least = np.full((*values.shape[:-1], self._width), np.inf)
        if len(self.sides):
            order = np.argsort(self.sides)
            sides, first = np.unique(self.sides[order], return_index=True)
            unique = len(sides) == len(order)
            least[..., sides] = (
                values[..., order] if unique else np.minimum.reduceat(values[..., order], first, -1)
            )
        return least
