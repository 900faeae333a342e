"""The trajectory that a solve returns."""

from typing import Any

import attrs
import numpy as np
from scipy import linalg

from lqdsl.arrays import Floats
from lqdsl.errors import ModelError
from lqdsl.model.horizon import END
from lqdsl.model.standard import TIME_RESOLUTION, Tail
from lqdsl.numerics.intervals import nearest
from lqdsl.numerics.piecewise import Piecewise


def checked_times(times: Any, horizon: float, what: str) -> Floats:
    """The user's time or times as an array, once they are known to lie in [0, horizon]."""
    try:
        given = np.asarray(horizon if times is END else times)
        if given.dtype.kind not in "iufO":
            raise TypeError
        array = given.astype(float)
    except (TypeError, ValueError, OverflowError):
        raise ModelError(f"{what}: a time must be a real number or an array of them, not {times!r}") from None
    relative = float(np.finfo(given.dtype).eps) if given.dtype.kind == "f" else 0.0
    slack = max(TIME_RESOLUTION, relative) * (horizon if np.isfinite(horizon) else 1.0)
    outside = ~(np.isfinite(array) & (array >= -slack) & (array <= horizon + slack))
    if outside.any():
        raise ModelError(
            f"{what}: t = {array[outside].flat[0]:.12g} is outside the horizon [0, {horizon:.12g}]"
        )
    return np.asarray(np.clip(array, 0.0, horizon))


@attrs.frozen(eq=False)
class Trajectory:
    """States and controls at every time.

    Attributes:
        curve: [x; u] up to the last knot. The control may jump at a break, and is continuous from the right.
        n: The number of states.
        tail: The regulator that takes over after the last knot of an infinite horizon.
        instants: Sorted times at which the control has a value of its own. Where a window ends or a bound
            jumps, the limit from the right may break a constraint that still holds at that instant.
        instant_controls: Those values, (instants, m).
    """

    curve: Piecewise
    n: int
    tail: Tail | None = None
    instants: Floats = attrs.field(factory=lambda: np.zeros(0))
    instant_controls: Floats = attrs.field(factory=lambda: np.zeros((0, 0)))

    @property
    def end(self) -> float:
        """The last knot."""
        return float(self.curve.breaks[-1])

    @property
    def horizon(self) -> float:
        """The last time at which it is defined."""
        return self.end if self.tail is None else np.inf

    def __call__(self, times: Floats) -> Floats:
        """[x; u], of shape (*times.shape, n + m)."""
        flat = times.ravel()
        values = self.curve(flat)
        if len(self.instants):
            index = nearest(self.instants, flat)
            hit = self.instants[index] == flat
            values[hit, self.n :] = self.instant_controls[index[hit]]
        if self.tail is not None and (later := flat > self.end).any():
            flows = linalg.expm((flat[later] - self.end)[:, None, None] * self.tail.closed_loop)
            states = flows @ self.curve(np.array(self.end))[: self.n]
            values[later] = np.hstack([states, -states @ self.tail.gain.T])
        return values.reshape(times.shape + self.curve.shape)
