"""The time derivatives of a solution's states and inputs."""

from collections.abc import Mapping

import attrs
import numpy as np
from numpy.polynomial import chebyshev

from lqdsl.arrays import Floats
from lqdsl.errors import ModelError
from lqdsl.form.standard import HeldInputs
from lqdsl.form.trajectory import Trajectory
from lqdsl.model.expressions.layout import Rate
from lqdsl.model.lowering.columns import rate_name
from lqdsl.numerics.piecewise import Piecewise


@attrs.frozen(eq=False)
class Rates:
    """Evaluates ``lq.rate`` along a trajectory.

    Attributes:
        first: Under a hold of order 0, the rates on the first period by name. Any other is 0 there.
    """

    trajectory: Trajectory
    inputs: tuple[str, ...]
    hold: HeldInputs | None
    first: Mapping[str, float]

    def named(self, text: str) -> Rate | None:
        """The rate of an input, of any order, that is written so."""
        order = text.count("rate(")
        names = [rate_name(name, order) for name in self.inputs]
        return Rate(self.trajectory.n + names.index(text), order) if order and text in names else None

    def __call__(self, rate: Rate, times: Floats) -> Floats:
        curve, n, hold = self.trajectory.curve, self.trajectory.n, self.hold
        if rate.index < n and self.trajectory.final is not None:
            raise ModelError("the state of a discrete system has no rate")
        if rate.index >= n and hold is not None and not hold.order:
            values = hold.samples(curve)[:, rate.index]
            for order in range(1, rate.order + 1):
                first = self.first.get(rate_name(self.inputs[rate.index - n], order), 0.0)
                values = np.append(first, np.diff(values) / np.diff(hold.times[:-1]))
            return np.asarray(values[np.searchsorted(hold.times[1:-1], times, "right")])
        series = chebyshev.chebder(curve.coefficients[..., rate.index], rate.order, axis=1)
        values = np.array(
            Piecewise(curve.breaks, series * (2 / np.diff(curve.breaks)[:, None]) ** rate.order)(times)
        )
        if (tail := self.trajectory.tail) is not None and (later := times > self.trajectory.end).any():
            row = np.vstack([np.eye(n), -tail.gain])[rate.index] @ np.linalg.matrix_power(
                tail.closed_loop, rate.order
            )
            values[later] = self.trajectory(times[later])[:, :n] @ row
        return values
