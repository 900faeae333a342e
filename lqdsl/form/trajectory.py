"""The trajectory that a solve returns."""

import attrs
import numpy as np
from scipy import linalg

from lqdsl.arrays import Floats, Indices
from lqdsl.form.standard import TIME_RESOLUTION, Tail
from lqdsl.numerics.piecewise import Piecewise


@attrs.frozen(eq=False)
class Trajectory:
    """States and controls at every time.

    Attributes:
        curve: [x; u] up to the last knot. The control may jump at a break, and is continuous from the right.
        n: The number of states.
        tail: The regulator that takes over after the last knot of an infinite horizon.
        instants: Sorted times at which the control has a value of its own. Where a window ends or a bound
            jumps, the limit from the right may break a constraint that still holds at that instant.
            Between two that are a rounding error apart, the control keeps its value at the first.
        instant_controls: Those values, (instants, m).
        final: For a discrete system, the state that it jumps to at the end.
    """

    curve: Piecewise
    n: int
    tail: Tail | None = None
    instants: Floats = attrs.field(factory=lambda: np.zeros(0))
    instant_controls: Floats = attrs.field(factory=lambda: np.zeros((0, 0)))
    final: Floats | None = None

    @property
    def end(self) -> float:
        """The last knot."""
        return float(self.curve.breaks[-1])

    @property
    def horizon(self) -> float:
        """The last time at which it is defined."""
        return self.end if self.tail is None else np.inf

    def narrowed(self, n: int, columns: Indices) -> "Trajectory":
        """These entries of [x; u] alone, of which the first n are the states; without a tail."""
        curve = Piecewise(self.curve.breaks, self.curve.coefficients[..., columns])
        final = None if self.final is None else self.final[:n]
        return Trajectory(curve, n, None, self.instants, self(self.instants)[:, columns[n:]], final)

    def __call__(self, times: Floats) -> Floats:
        """[x; u], of shape (*times.shape, n + m)."""
        flat = times.ravel()
        values = self.curve(flat)
        if self.final is not None:
            values = np.array(values)
            values[flat >= self.end, : self.n] = self.final
        if len(self.instants):
            index = np.maximum(np.searchsorted(self.instants, flat, "right") - 1, 0)
            bridged = np.diff(self.instants, append=np.inf) <= 2 * TIME_RESOLUTION * self.end
            hit = (self.instants[index] == flat) | (bridged[index] & (self.instants[index] < flat))
            values[hit, self.n :] = self.instant_controls[index[hit]]
        if self.tail is not None and (later := flat > self.end).any():
            flows = linalg.expm((flat[later] - self.end)[:, None, None] * self.tail.closed_loop)
            states = flows @ self.curve(np.array(self.end))[: self.n]
            values[later] = np.hstack([states, -states @ self.tail.gain.T])
        return values.reshape(times.shape + self.curve.shape)
