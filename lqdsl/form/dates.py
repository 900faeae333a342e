"""Dates and durations, and the calendar that makes times of them. No claim depends on any of it."""

import contextlib
import contextvars
import datetime
import re
import reprlib
import zoneinfo
from collections.abc import Iterator
from typing import Any, TypeAlias

import attrs
import numpy as np

from lqdsl.arrays import assign
from lqdsl.errors import ModelError

Stamp: TypeAlias = datetime.datetime | float  # a date, or a duration in seconds

UNITS = {"s": 1, "min": 60, "h": 3600, "d": 86_400}  # in seconds
MICROSECOND = datetime.timedelta(microseconds=1)

_SPELLINGS = {
    spelling: seconds
    for spellings, seconds in [
        ("us µs microsecond microseconds", 1e-6),
        ("ms millisecond milliseconds", 1e-3),
        ("s sec second seconds", 1),
        ("m min mins minute minutes", 60),
        ("h H hr hrs hour hours", 3600),
        ("d D day days", 86_400),
        ("w W week weeks", 604_800),
    ]
    for spelling in spellings.split()
}
_TERM = re.compile(r"(\d+\.?\d*|\.\d+)\s*([^\W\d]+)\s*")


def is_stamp(value: object) -> bool:
    """Whether it is meant as a date or a duration: text, or an object of Python, NumPy or pandas."""
    kinds = (str, datetime.date, datetime.timedelta, np.datetime64, np.timedelta64)
    return isinstance(value, kinds) or hasattr(type(value), "start_time") or hasattr(type(value), "rule_code")


def read_stamp(value: Any, what: str) -> Stamp:
    """What ``is_stamp`` recognises, as a plain ``datetime`` or as seconds."""
    if isinstance(value, str):
        return _parsed(value.strip(), what)
    if hasattr(type(value), "start_time"):  # a period of pandas
        value = value.start_time
    if not is_stamp(value):
        raise ModelError(f"{what} must be a date or a duration, but is {reprlib.repr(value)}")
    if value != value:
        raise ModelError(f"{what} is missing (NaT)")
    if isinstance(value, np.datetime64):
        value = value.astype("datetime64[us]").item()
    if isinstance(value, datetime.datetime):
        fields = (value.year, value.month, value.day, value.hour, value.minute, value.second)
        return datetime.datetime(*fields, value.microsecond, value.tzinfo, fold=value.fold)
    if isinstance(value, datetime.date):
        return datetime.datetime.combine(value, datetime.time())
    with contextlib.suppress(ValueError, TypeError, AttributeError):
        if hasattr(type(value), "rule_code"):  # the freq of an index of pandas
            return float(value.nanos / 1e9)
        length = value.to_numpy() if hasattr(value, "to_numpy") else np.timedelta64(value)
        if np.datetime_data(length.dtype)[0] != "generic":
            return float(length / np.timedelta64(1, "s"))
    raise ModelError(f"{what} is {value}, which has no fixed length")


def _parsed(text: str, what: str) -> Stamp:
    terms = _TERM.findall(text)
    if terms and not _TERM.sub("", text) and all(unit in _SPELLINGS for _, unit in terms):
        return float(sum(float(count) * _SPELLINGS[unit] for count, unit in terms))
    try:
        return datetime.datetime.fromisoformat(text)
    except ValueError:
        raise ModelError(
            f"{what} is the text {reprlib.repr(text)}, which is no date such as '2026-03-29 14:00+02:00' and no "
            "duration such as '15min'; convert it, as with float or pandas.to_datetime"
        ) from None


def date_text(date: datetime.datetime) -> str:
    """In ISO 8601, without seconds that are zero."""
    return date.isoformat(" ", "auto" if date.second or date.microsecond else "minutes")


def microseconds(date: datetime.datetime) -> int:
    """Since 1970, in UTC if it has a zone. Python itself subtracts what the clocks show."""
    shown = date.replace(tzinfo=None) - datetime.datetime(1970, 1, 1)
    return (shown - (date.utcoffset() or datetime.timedelta())) // MICROSECOND


def in_zone(date: datetime.datetime, zone: datetime.tzinfo) -> datetime.datetime:
    """The one moment at which the clocks of that zone show this date."""
    first, second = (date.replace(tzinfo=zone, fold=fold) for fold in (0, 1))
    if first.utcoffset() == second.utcoffset():
        return first
    if microseconds(first) > microseconds(second):
        raise ModelError(f"{date_text(date)} does not exist in {zone}, as the clocks go forward then")
    raise ModelError(
        f"{date_text(date)} is ambiguous in {zone}, as the clocks go back then; "
        f"write '{date_text(first)}' or '{date_text(second)}'"
    )


def checked_zone(zone: Any) -> datetime.tzinfo:
    """A time zone, from its name or from any library's object."""
    name = zone if isinstance(zone, str) else getattr(zone, "zone", None)  # pytz knows one season at a time
    if name is None and isinstance(zone, datetime.tzinfo):
        return zone
    try:
        return zoneinfo.ZoneInfo(name or "")
    except (KeyError, ValueError, OSError):
        raise ModelError(f"there is no time zone {zone!r}; write a name such as 'Europe/Berlin'") from None


def checked_unit(unit: object) -> str:
    """A key of ``UNITS``."""
    if not isinstance(unit, str) or unit not in UNITS:
        raise ModelError(f"unit must be 's', 'min', 'h' or 'd', but is {reprlib.repr(unit)}")
    return unit


@attrs.frozen(repr=False)
class Calendar:
    """The date of t = 0 and the unit of time, by which a problem reads dates and durations.

    Time is what passes, whatever the clocks show: a day with a change of the clocks has 23 or 25 hours.

    Attributes:
        start: A date, as an object or as text in ISO 8601.
        unit: ``"s"``, ``"min"``, ``"h"`` or ``"d"``.
        zone: Such as ``"Europe/Berlin"``; by default that of the start, if it has one. Dates without a zone are
            read in it, and results are shown in it.

    Examples:
        >>> calendar = lq.Calendar("2026-03-29", unit="h", zone="Europe/Berlin")
        >>> calendar.time("2026-03-29 06:00"), calendar.time("15min")
        (5.0, 0.25)
        >>> print(calendar.date(24))
        2026-03-30 01:00:00+02:00
    """

    start: Any = attrs.field(eq=False)
    unit: str = "h"
    zone: Any = attrs.field(default=None, kw_only=True, hash=False)
    _zero: int = attrs.field(init=False)  # the start, as ``microseconds`` counts it

    def __attrs_post_init__(self) -> None:
        try:
            checked_unit(self.unit)
            start = read_stamp(self.start, "the start")
            if not isinstance(start, datetime.datetime):
                raise ModelError(f"the start must be a date, but is the duration {self.start!r}")
            zone = start.tzinfo if self.zone is None else self.zone
            if zone is not None:
                zone = checked_zone(zone)
                start = in_zone(start, zone) if start.tzinfo is None else start.astimezone(zone)
        except ModelError as error:
            raise ModelError(f"Calendar: {error}") from None
        assign(self, start=start, zone=zone, _zero=microseconds(start))

    def time(self, when: Any) -> float:
        """The time of a date, or the length of a duration, in the problem's unit."""
        return self._time(read_stamp(when, "the time"))

    def _time(self, stamp: Stamp) -> float:
        if not isinstance(stamp, datetime.datetime):
            return stamp / UNITS[self.unit]
        if self.zone is None and stamp.tzinfo is not None:
            raise ModelError(
                f"the date {date_text(stamp)} has a time zone, but {self!r} has none; "
                f"give the calendar one, as in zone='{getattr(stamp.tzinfo, 'key', 'Europe/Berlin')}'"
            )
        if self.zone is not None and stamp.tzinfo is None:
            stamp = in_zone(stamp, self.zone)
        return (microseconds(stamp) - self._zero) / (10**6 * UNITS[self.unit])

    def date(self, t: float) -> datetime.datetime:
        """The date of a time, to the microsecond."""
        try:
            since = datetime.timedelta(seconds=float(t) * UNITS[self.unit])
            start = self.start if self.zone is None else self.start.astimezone(datetime.UTC)
            date: datetime.datetime = start + since
            return date if self.zone is None else date.astimezone(self.zone)
        except (OverflowError, ValueError, TypeError):
            raise ModelError(f"t = {t!r} has no date in {self!r}") from None

    def _text(self, t: float) -> str:
        """The date of a time for a message: to the second, unless the unit is that."""
        try:
            seconds = UNITS[self.unit]
            return date_text(self.date(t if seconds == 1 else round(t * seconds) / seconds))
        except (ModelError, OverflowError, ValueError):
            return f"{t:g}"

    def __repr__(self) -> str:
        zone = f", zone={self.zone.key!r}" if hasattr(self.zone, "key") else ""
        return f"Calendar({date_text(self.start)!r}, unit={self.unit!r}{zone})"


_SPOKEN = contextvars.ContextVar[Calendar | None]("calendar", default=None)


@contextlib.contextmanager
def speaking(calendar: Calendar | None) -> Iterator[None]:
    """Within the block, ``when`` and ``during`` give the dates of this calendar."""
    token = _SPOKEN.set(calendar)
    try:
        yield
    finally:
        _SPOKEN.reset(token)


def when(t: float, specification: str = ".6g") -> str:
    """A time as a message gives it: ``t = 1.5``, or with a calendar its date and then that."""
    text, calendar = f"t = {float(t):{specification}}", _SPOKEN.get()
    return text if calendar is None else f"{calendar._text(t)} ({text})"


def during(start: float, end: float, specification: str = ".6g") -> str:
    """Likewise for an interval: ``[1.5, 2]``, or its dates."""
    if (calendar := _SPOKEN.get()) is None:
        return f"[{start:{specification}}, {end:{specification}}]"
    return f"[{calendar._text(start)}, {calendar._text(end)}]"
