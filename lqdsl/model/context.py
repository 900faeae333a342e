"""What the parts of one problem share while they are reduced to numbers."""

import functools

import numpy as np

from lqdsl.arrays import Floats
from lqdsl.errors import ModelError
from lqdsl.model.affine import Affine, Layout, Slot
from lqdsl.model.checks import all_finite, frozen
from lqdsl.model.signals import Data, Sampler, Signal
from lqdsl.model.standard import TIME_RESOLUTION
from lqdsl.model.system import System
from lqdsl.numerics.approximation import approximate
from lqdsl.numerics.piecewise import Piecewise


class Context:
    """The system and the horizon, and the parameters and samples met so far.

    Rows with parameters have the columns ``[x; u; 1; p]``, where p lists the parameters met up to then.

    Attributes:
        horizon: Finite: for an infinite horizon, the last event.
        sampled: The owners of the data known only through samples.
    """

    def __init__(self, system: System, horizon: float) -> None:
        self.system = system
        self.space = system._space
        self.n, self.m = len(self.space.states), len(self.space.inputs)
        self.horizon = horizon
        self.sampler = Sampler()
        self.sampled: dict[str, None] = {}
        self.plain = self.layout = system.x._affine.layout

    def columns(self, form: Affine) -> Data:
        """The data of a form in the problem's columns. Any pinned states come last."""
        layout = form.layout
        if layout.space is not None and layout.space is not self.space and layout.space != self.space:
            raise ModelError("it uses the variables of a different System than the problem's")
        if not layout.extras:
            return form.within(self.plain)
        slots = tuple(extra for extra in layout.extras if isinstance(extra, Slot))
        self.layout = self.layout.joined(Layout(None, slots))
        return form.within(Layout(self.space, (*(self.layout.extras if slots else ()), *layout.pins)))

    def time(self, time: float, what: str = "the time") -> float:
        """A time inside the horizon; one that is a rounding error outside is moved onto its end."""
        slack = TIME_RESOLUTION * self.horizon
        if not -slack <= time <= self.horizon + slack:
            raise ModelError(f"{what} {time:.15g} is outside the horizon [0, {self.horizon:.15g}]")
        return min(max(0.0, time), self.horizon)

    def value(self, data: Data, time: float) -> Floats:
        """The finite value at one time."""
        return frozen(finite(self.sampler.at(data, time)))

    def values(self, data: Data, times: Floats) -> Floats:
        """The finite values at some times; shape (times, *shape)."""
        values = self.sampler(data, times)
        if not all_finite(values):
            time = times[np.argwhere(~np.isfinite(values))[0, 0]]
            raise ModelError(f"its data are infinite or NaN at t = {time:.9g}")
        return values

    def fit(
        self, data: Data, owner: str, window: tuple[float, float] | None = None, *, keep_sign: bool = False
    ) -> Piecewise:
        """Data as a piecewise polynomial: pointwise on a window, or for integrals over the horizon."""
        if not isinstance(data, Signal):
            return Piecewise.constant(frozen(finite(data)))
        if data.degree is None:
            self.sampled[owner] = None
        with np.errstate(all="ignore"):
            return approximate(
                functools.partial(self.values, data),
                window or (0.0, self.horizon),
                breaks=data.breaks,
                degree=data.degree,
                pointwise=window is not None,
                keep_sign=keep_sign,
            )


def finite(values: Floats) -> Floats:
    """The same values, if none has overflowed."""
    if not all_finite(values):
        raise ModelError("its data are infinite or NaN, or too large for floating point")
    return values
