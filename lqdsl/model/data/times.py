"""The times at which users read a result."""

from typing import Any

import numpy as np

from lqdsl.arrays import Floats
from lqdsl.errors import ModelError
from lqdsl.form.dates import Calendar, during, speaking, when
from lqdsl.form.standard import TIME_RESOLUTION
from lqdsl.model.data.calls import ROUNDED_TIME
from lqdsl.model.data.checks import naming
from lqdsl.model.data.horizon import END, has_stamps, instant, length
from lqdsl.model.data.settling import Settler
from lqdsl.numerics.intervals import nearest


def checked_times(
    times: Any, horizon: float, what: str, calendar: Calendar | None = None, breaks: Floats | None = None
) -> Floats:
    """The user's time or times as an array, once they are known to lie in [0, horizon].

    With a calendar they may be dates or durations. One that is within rounding of a break becomes that break.
    """
    if has_stamps(times):
        with naming(what):
            times = _numbers(times, Settler(calendar))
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
        with speaking(calendar):
            asked, span = when(array[outside].flat[0], ".12g"), during(0.0, horizon, ".12g")
        raise ModelError(f"{what}: {asked} is outside the horizon {span}")
    array = np.asarray(np.clip(array, 0.0, horizon))
    return array if breaks is None else snapped(array, breaks, relative)


def _numbers(times: Any, place: Settler) -> Any:
    if isinstance(times, str) or not (isinstance(times, list | tuple) or np.ndim(times)):
        times = times[()] if isinstance(times, np.ndarray) else times
        try:
            moment = instant(times, "the time")
        except ModelError as error:
            raise ModelError(f"a time must be a real number, a date or a duration: {error}") from None
        return float(place(moment))
    return [_numbers(time, place) for time in times]


def snapped(times: Floats, breaks: Floats, relative: float = 0.0) -> Floats:
    """The times, with each that is within rounding of one of the increasing breaks moved onto it."""
    if not len(breaks):
        return times
    near = breaks[nearest(breaks, times)]
    return np.where(np.abs(near - times) <= max(ROUNDED_TIME, relative) * np.abs(times), near, times)


def checked_length(value: Any, what: str, calendar: Calendar | None, *, dates: bool = False) -> float:
    """A positive length of time, which with a calendar may be a duration, or perhaps the date at its end."""
    moment = length(value, what, dates=dates)
    with naming(what):
        moment = Settler(calendar)(moment)
    return length(moment, what)


def on_sample(times: Floats, samples: Floats, what: str) -> Floats:
    """The times as those of a discrete system's samples, which they must be."""
    near = samples[nearest(samples, times)]
    if (between := np.abs(near - times) > 1e-9 * samples[1] + TIME_RESOLUTION * samples[-1]).any():
        raise ModelError(
            f"{what}: {when(times[between].flat[0], '.12g')} lies between the samples of a discrete system, which "
            f"are dt = {samples[1]:g} apart"
        )
    return np.asarray(near)
