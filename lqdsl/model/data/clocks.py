"""Dates and durations as times of a problem."""

import datetime
from typing import Any

import attrs
import numpy as np

from lqdsl.arrays import Floats
from lqdsl.errors import ModelError
from lqdsl.model.data.checks import brief, real_array, real_number

_UNITS = {"s": 1, "min": 60, "h": 3600, "d": 86_400}
_CLOCK_TYPES = (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64, str)


@attrs.frozen
class Calendar:
    """How the dates of a table became times.

    Attributes:
        zero: The date that is t = 0, as the time since 1970.
        text: That date as the user knows it.
        chosen: Whether the user gave it, and it is not merely the earliest.
    """

    zero: np.timedelta64
    unit: str
    text: str
    chosen: bool


def elapsed(times: Any, unit: object, origin: Any) -> tuple[Floats, Calendar | None]:
    """Numbers, durations or dates as the time since the origin, in the unit; and for dates, their calendar.

    The origin is by default 0, or the earliest date. Dates with a time zone are told apart by the time that
    passes between them, whatever the clocks show.
    """
    if unit is not None and (not isinstance(unit, str) or unit not in _UNITS):
        raise ModelError(f"unit must be 's', 'min', 'h' or 'd', but is {brief(unit)}")
    stamps = _stamps(times)
    if stamps is None:
        numbers = real_array(times.to_numpy() if hasattr(type(times), "to_numpy") else times, "times")
        return numbers if origin is None else numbers - real_number(origin, "origin"), None
    if unit is None:
        raise ModelError(
            "the times are dates or durations, so give the problem's unit of time: unit='s', 'min', 'h' or 'd'"
        )
    moments = [_moment(stamp, f"times[{place}]") for place, stamp in enumerate(stamps)]
    if len({_kind(moment) for moment in moments}) > 1:
        raise ModelError(f"the times mix {' and '.join(sorted({_kind(moment) for moment in moments}))}")
    counts = [_count(moment) for moment in moments]
    dated = not isinstance(moments[0], np.timedelta64)
    if origin is not None:
        start = _like(_moment(origin, "origin"), moments[0])
    else:
        start = moments[counts.index(min(counts))] if dated else np.timedelta64(0, "s")
    zero = _count(start)
    since = np.asarray((np.array(counts) - zero) / np.timedelta64(_UNITS[unit], "s"), dtype=float)
    return since, Calendar(zero, unit, str(start), origin is not None) if dated else None


def _stamps(times: Any) -> list[Any] | None:
    """The entries, if they are dates or durations."""
    if getattr(getattr(times, "dtype", None), "kind", "O") in "fiub" or np.ma.is_masked(times):
        return None
    try:
        plain = isinstance(times, np.ndarray)
        stamps = list(np.ravel(times if plain else np.array(list(times), dtype=object)))
    except (TypeError, ValueError):
        return None
    dated = any(isinstance(stamp, _CLOCK_TYPES) or hasattr(type(stamp), "start_time") for stamp in stamps)
    return stamps if dated and not isinstance(times, str) else None


def _moment(stamp: Any, what: str) -> Any:
    """A ``datetime``, or a duration as a ``timedelta64``."""
    if isinstance(stamp, str):
        try:
            return datetime.datetime.fromisoformat(stamp.strip())
        except ValueError:
            raise ModelError(
                f"{what} is the text {brief(stamp)}, which is no date such as '2026-03-29 14:00+02:00'; "
                "convert it, as with pandas.to_datetime"
            ) from None
    if hasattr(type(stamp), "start_time"):  # a period of pandas
        stamp = stamp.start_time
    if not isinstance(stamp, _CLOCK_TYPES):
        raise ModelError(f"{what} must be a date or a duration, but is {brief(stamp)}")
    if stamp != stamp:
        raise ModelError(f"{what} is missing (NaT)")
    if isinstance(stamp, np.datetime64):
        return stamp.astype("datetime64[us]").item()
    if isinstance(stamp, datetime.timedelta):
        return stamp.to_numpy() if hasattr(stamp, "to_numpy") else np.timedelta64(stamp)
    if isinstance(stamp, np.timedelta64):
        if np.datetime_data(stamp.dtype)[0] in ("Y", "M", "generic"):
            raise ModelError(f"{what} is {stamp}, which has no fixed length")
        return stamp
    if isinstance(stamp, datetime.date) and not isinstance(stamp, datetime.datetime):
        return datetime.datetime.combine(stamp, datetime.time())
    return stamp


def _kind(moment: Any) -> str:
    if isinstance(moment, np.timedelta64):
        return "durations"
    return f"dates {'without' if moment.utcoffset() is None else 'with'} a time zone"


def _like(origin: Any, first: Any) -> Any:
    """The origin on the clock of the times. Without a zone of its own, it is in theirs."""
    if _kind(origin) == _kind(first):
        return origin
    if isinstance(origin, np.timedelta64) or isinstance(first, np.timedelta64) or first.utcoffset() is None:
        raise ModelError(f"the times are {_kind(first)}, but the origin {origin} is not")
    if hasattr(first.tzinfo, "localize"):  # a zone of pytz holds the offset of one season only
        return first.tzinfo.localize(origin)
    return origin.replace(tzinfo=first.tzinfo)


def _count(moment: Any) -> Any:
    """A duration as it is, and a date as the time since 1970. Python itself subtracts what clocks show."""
    if isinstance(moment, np.timedelta64):
        return moment
    shown = np.datetime64(moment.replace(tzinfo=None), "us") - np.datetime64(0, "us")
    return shown - np.timedelta64(moment.utcoffset() or datetime.timedelta())
