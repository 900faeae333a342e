"""Inputs that a computer holds between its samples."""

import math
from typing import Any

import attrs
import numpy as np

from lqdsl.arrays import Floats, Sealed, assign, frozen
from lqdsl.errors import ModelError
from lqdsl.form.dates import is_stamp
from lqdsl.form.standard import HeldInputs
from lqdsl.limits import MAX_PERIODS
from lqdsl.model.data.checks import brief, naming, positive_number, real_array, real_number, show
from lqdsl.model.data.horizon import has_stamps, length, listed_times
from lqdsl.model.data.settling import is_waiting

_WHOLE = 1e-9  # a remainder below this share of a period is a rounding error, and no period of its own


@attrs.frozen(eq=False, repr=False)
class Hold(Sealed):
    """The inputs are fixed by their samples. ``Problem(..., hold=0.1)`` is short for ``hold=Hold(0.1)``.

    Attributes:
        period_or_times: The period, of which the last may be cut short by the horizon. Or the increasing
            times of the samples, to which 0 and the horizon are added if they are missing.
        order: 0 keeps each sample until the next one. 1 joins the samples with straight lines.
        delay: Each control acts this long after its sample. The inputs are 0 until the first one arrives.

    Examples:
        >>> held = lq.Problem(cart, horizon=2, cost=lq.Cost(R=1), waypoints=ends, hold=lq.Hold(1))
        >>> times, values = held.solve().samples
        >>> times, values.round(6).ravel()
        (array([0., 1., 2.]), array([ 1., -1.]))
    """

    period_or_times: Any
    order: int = attrs.field(default=0, kw_only=True)
    delay: Any = attrs.field(default=0.0, kw_only=True)

    def __attrs_post_init__(self) -> None:
        with naming("Hold"):
            order: object = self.order
            if isinstance(order, bool) or not isinstance(order, int | np.integer) or order not in (0, 1):
                raise ModelError(f"the order must be 0 or 1, but is {brief(order)}")
            checked, what = self.period_or_times, "the period or the times"
            if has_stamps(checked):
                single = is_stamp(checked) or is_waiting(checked)
                checked = length(checked, "the period") if single else tuple(listed_times(checked, what))
            else:
                given = real_array(checked, what)
                checked = _increasing(given) if given.ndim else positive_number(checked, "the period")
            delay: Any = self.delay
            delay = length(delay, "the delay") if has_stamps(delay) else real_number(delay, "the delay")
            if delay < 0:
                raise ModelError(f"the delay must not be negative, but is {delay:g}")
            if delay and order:
                raise ModelError(
                    "a delay needs the order 0, since the inputs jump when the first control arrives"
                )
        assign(self, period_or_times=checked, order=int(order), delay=delay)

    def _on(self, horizon: float) -> HeldInputs:
        """The samples from 0 to the horizon."""
        with naming(repr(self)):
            if math.isinf(horizon):
                raise ModelError("a hold needs a finite horizon; stand for the rest with a final cost Qf")
            if self.delay >= horizon * (1 - _WHOLE):
                raise ModelError(f"no control would arrive before the horizon {horizon:g}")
            given = self.period_or_times
            times = _regular(given, horizon) if isinstance(given, float) else _listed(given, horizon)
        return HeldInputs(frozen(times), self.order, self.delay)

    def __repr__(self) -> str:
        options = (", order=1" if self.order else "") + (f", delay={self.delay:g}" if self.delay else "")
        given = self.period_or_times
        return f"Hold({brief(given) if has_stamps(given) else show(np.asarray(given))}{options})"


def _increasing(times: Floats) -> Floats:
    if times.size != max(times.shape):
        raise ModelError(f"the times must have shape (k,), but have shape {times.shape}")
    times = times.ravel()
    if times[0] < 0:
        raise ModelError(f"the times must not be negative, but start at {times[0]:g}")
    if (wrong := np.flatnonzero(np.diff(times) <= 0)).size:
        raise ModelError(f"the times must increase, but {times[wrong[0] + 1]:g} follows {times[wrong[0]]:g}")
    return times


def _require_few(periods: float, horizon: float) -> None:
    if periods > MAX_PERIODS:
        raise ModelError(
            f"it has {periods:.6g} periods on the horizon {horizon:g}, above the limit of {MAX_PERIODS}"
        )


def _regular(period: float, horizon: float) -> Floats:
    periods = max(1.0, float(np.ceil(horizon / period - _WHOLE)))
    _require_few(periods, horizon)
    return np.append(period * np.arange(int(periods)), horizon)


def _listed(times: Floats, horizon: float) -> Floats:
    close = _WHOLE * horizon
    if times[-1] > horizon + close:
        raise ModelError(f"the time {times[-1]:g} is after the horizon {horizon:g}")
    times = np.concatenate([[0.0], times[(times > close) & (times < horizon - close)], [horizon]])
    _require_few(len(times) - 1, horizon)
    if (lengths := np.diff(times)).min() <= close:
        raise ModelError(f"the period from {times[lengths.argmin()]:g} is too short: {lengths.min():g}")
    return times
