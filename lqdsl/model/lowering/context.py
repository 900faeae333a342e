"""What the parts of one problem share while they are reduced to numbers."""

import functools
from collections.abc import Callable

import numpy as np

from lqdsl.arrays import Floats, frozen
from lqdsl.errors import ModelError
from lqdsl.form.dates import during, when
from lqdsl.form.standard import TIME_RESOLUTION
from lqdsl.model.data.checks import all_finite
from lqdsl.model.data.horizon import END
from lqdsl.model.data.signals import Data, Sampler, Signal
from lqdsl.model.data.times import on_sample
from lqdsl.model.declarations.system import System
from lqdsl.model.expressions.affine import Affine
from lqdsl.model.expressions.layout import ColumnOrder, Slot
from lqdsl.model.lowering.columns import Columns
from lqdsl.numerics.approximation import approximate
from lqdsl.numerics.piecewise import Piecewise

_GLANCES, _CHECKS = 24, 1024
_GOLDEN = (5**0.5 - 1) / 2


class Context:
    """The system and the horizon, and the parameters and samples met so far.

    Rows with parameters have the columns ``[x; u; 1; p]``, where p lists the parameters met up to then.

    Attributes:
        names: The states and the inputs, which include the variables and the rates in what is ``declared``.
        horizon: Finite: for an infinite horizon, the last event.
        samples: The times of a discrete system.
    """

    def __init__(
        self, system: System, horizon: float, declared: object = (), samples: Floats | None = None
    ) -> None:
        self.system, self.samples = system, samples
        self.space = system._space
        self.names = Columns(system, declared)
        self.n, self.m = len(self.names.states), len(self.names.inputs)
        self.horizon = horizon
        self.sampler = Sampler()
        self._sampled: dict[str, float] = {}
        self.plain = self.layout = system.x._affine.layout

    def columns(self, form: Affine) -> Data:
        """The data of a form in the problem's columns. Any pinned states come last."""
        layout = form.layout
        if layout.space is not None and layout.space is not self.space and layout.space != self.space:
            raise ModelError("it uses the variables of a different System than the problem's")
        if not layout.extras and self.names.plain:
            return form.within(self.plain)
        slots = tuple(extra for extra in layout.extras if isinstance(extra, Slot))
        self.layout = self.layout.joined(ColumnOrder(None, slots))
        return self.names.placed(self.names.by_dynamics(form), ColumnOrder(None, self.layout.extras))

    def time(self, time: float, what: str = "the time") -> float:
        """A time inside the horizon; one that is a rounding error outside is moved onto its end."""
        if time is END:
            return self.horizon
        slack = TIME_RESOLUTION * self.horizon
        if not -slack <= time <= self.horizon + slack:
            raise ModelError(f"{what} {time:.15g} is outside the horizon {during(0.0, self.horizon, '.15g')}")
        return (
            min(max(0.0, float(time)), self.horizon)
            if self.samples is None
            else float(on_sample(np.array(time), self.samples, what))
        )

    def window(self, given: tuple[float, float] | None) -> tuple[float, float]:
        """A window inside the horizon; by default all of it."""
        if given is None:
            return 0.0, self.horizon
        start, end = self.time(given[0], "the window's start"), self.time(given[1], "the window's end")
        if end < start:
            raise ModelError(f"the window during={given} is reversed: it ends before it starts")
        if end - start <= TIME_RESOLUTION * self.horizon:
            raise ModelError(
                f"the window ({given[0]:.15g}, {given[1]:.15g}) is empty to rounding; use a Waypoint"
            )
        return start, end

    def closed_window(self, given: tuple[float, float] | None) -> tuple[float, float]:
        """That of a limit. To hold at a discrete system's sample, it must reach into that sample's period."""
        start, end = self.window(given)
        return start, end if self.samples is None else min(end + float(self.samples[1]) / 2, self.horizon)

    def value(self, data: Data, time: float) -> Floats:
        """The finite value at one time."""
        return frozen(finite(self.sampler.at(data, time)))

    def values(self, data: Data, times: Floats) -> Floats:
        """The finite values at some times; shape (times, *shape)."""
        values = self.sampler(data, times)
        if not all_finite(values):
            time = times[np.argwhere(~np.isfinite(values))[0, 0]]
            raise ModelError(f"its data are infinite or NaN at {when(time, '.9g')}")
        return values

    def fit(
        self, data: Data, owner: str, window: tuple[float, float] | None = None, *, keep_sign: bool = False
    ) -> Piecewise:
        """Data as a piecewise polynomial: pointwise on a window, or for integrals over the horizon."""
        if not isinstance(data, Signal):
            return Piecewise.constant(frozen(finite(data)))
        function, span = functools.partial(self.values, data), window or (0.0, self.horizon)
        fit = functools.partial(
            approximate,
            function,
            span,
            breaks=data.breaks,
            degree=data.degree,
            pointwise=window is not None,
            keep_sign=keep_sign,
        )
        with np.errstate(all="ignore"):
            if data.degree is not None:
                return fit()
            self._sampled.setdefault(owner, 0.0)
            # A glance spares the attempt to follow every rounding step, unless the function is mostly flat.
            if not _is_single_precision(data, span, _GLANCES):
                try:
                    return fit()
                except ModelError:
                    if not _is_single_precision(data, span, _CHECKS):
                        raise
            fitted = fit(single=True)
            self._sampled[owner] = max(self._sampled[owner], _deviation(fitted, function, span))
        return fitted

    @property
    def sampled(self) -> tuple[str, ...]:
        """The owners of the data known only through samples, each with how far it had to be smoothed."""
        return tuple(
            f"{owner} (float32, smoothed by about {share:.0e} of its size)" if share else owner
            for owner, share in self._sampled.items()
        )


def _check_times(span: tuple[float, float], count: int) -> Floats:
    """Increasing times all over an interval, none of them a round number."""
    return span[0] + (span[1] - span[0]) * np.sort(np.arange(1, count + 1) * _GOLDEN % 1.0)


def _is_single_precision(data: Signal, span: tuple[float, float], count: int) -> bool:
    sampler = Sampler()
    sampler(data, _check_times(span, count))
    return sampler.saw_single_precision()


def _deviation(fitted: Piecewise, function: Callable[[Floats], Floats], span: tuple[float, float]) -> float:
    """The largest distance seen between a fit and its function, as a share of that entry's size."""
    times = _check_times(span, _CHECKS)
    values, smooth = function(times), fitted(times)
    errors, sizes = np.abs(smooth - values).max(axis=0), np.abs(smooth).max(axis=0)
    return float(np.max(errors / sizes, where=sizes > 0, initial=0.0))


def finite(values: Floats) -> Floats:
    """The same values, if none has overflowed."""
    if not all_finite(values):
        raise ModelError("its data are infinite or NaN, or too large for floating point")
    return values
