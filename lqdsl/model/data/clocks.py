"""The times of a table: how its numbers, durations or dates become times of a problem."""

import datetime
from typing import Any, Literal

import attrs
import numpy as np

from lqdsl.arrays import Floats
from lqdsl.errors import ModelError
from lqdsl.form import dates
from lqdsl.form.dates import MICROSECOND, UNITS, Calendar, Stamp, date_text
from lqdsl.model.data.checks import real_array, real_number

_UNIX = 3e8  # as seconds since 1970 this is in 1979, and no problem counts so many hours


@attrs.frozen(eq=False)
class Clock:
    """What the times of a table were given as.

    Attributes:
        stamps: Shape (k,), in the order given: the numbers; durations in seconds; or what the clocks showed,
            as ``datetime64``.
        kind: ``"rows"`` are the numbers of an index that only counts. ``"series"`` are numbers from another index
            or with a unit, which like dates and durations are taken as a record that should span the horizon.
        unit: The problem's, as the table was told it.
        origin: The stamp that the user made t = 0, if any.
        offsets: Of each date from UTC, as ``timedelta64``; ``None`` for dates without a zone.
        zone: Of the dates, unless they only have offsets.
    """

    stamps: Any
    kind: Literal["numbers", "rows", "series", "durations", "dates"]
    unit: str | None = None
    origin: Any = None
    offsets: Any = None
    zone: datetime.tzinfo | None = None

    @property
    def is_unix(self) -> bool:
        """Whether its numbers look like seconds since 1970."""
        return self.kind in ("numbers", "series") and bool(self.stamps.min() > _UNIX)

    @property
    def instants(self) -> Any:
        """The dates in UTC, if they have a zone."""
        return self.stamps if self.offsets is None else self.stamps - self.offsets

    def date(self, row: int) -> datetime.datetime:
        """That of one row."""
        date: datetime.datetime = self.stamps[row].item()
        return (
            date if self.offsets is None else date.replace(tzinfo=datetime.timezone(self.offsets[row].item()))
        )

    def text(self, row: int) -> str:
        """One row's stamp, for a message."""
        if self.kind == "durations":
            return f"{self.stamps[row] / UNITS[self.unit or 's']:g} {self.unit}"
        return date_text(self.date(row)) if self.kind == "dates" else f"{self.stamps.flat[row]:.12g}"

    def own_calendar(self) -> Calendar | None:
        """By which its dates count in a problem that has none."""
        if self.kind != "dates":
            return None
        start = self.date(int(self.instants.argmin())) if self.origin is None else self.origin
        return Calendar(start, self.unit or "s", zone=self.zone)

    def times(self, calendar: Calendar | None) -> Floats:
        """Shape (k,). Dates need a calendar, and durations take its unit."""
        if self.kind != "dates":
            unit = UNITS[calendar.unit if calendar else self.unit or "s"] if self.kind == "durations" else 1
            return np.asarray((self.stamps - (self.origin or 0.0)) / unit)
        assert calendar is not None
        calendar._time(self.date(0))  # refuses a zone that the calendar lacks
        instants = self.instants
        if self.offsets is None and (zone := calendar.zone) is not None:
            local = [dates.in_zone(date, zone).utcoffset() for date in instants.tolist()]
            instants = instants - np.array(local, "timedelta64[us]")
        return np.asarray((instants.astype(np.int64) - calendar._zero) / (10**6 * UNITS[calendar.unit]))


def read_clock(times: Any, unit: Any, origin: Any) -> Clock:
    """The ``times``, ``unit`` and ``origin`` of ``lq.table``."""
    unit = None if unit is None else dates.checked_unit(unit)
    if hasattr(times, "__len__") and getattr(times, "ndim", None) != 0 and not len(times):
        raise ModelError("it has no rows")
    if (stamps := _stamps(times)) is None:
        return _numbers(times, unit, origin)
    if unit is None:
        raise ModelError(
            "the times are dates or durations, so give the problem's unit of time: unit='s', 'min', 'h' or 'd'"
        )
    read = [dates.read_stamp(stamp, f"times[{place}]") for place, stamp in enumerate(stamps)]
    if len(kinds := sorted(set(map(_kind, read)))) > 1:
        raise ModelError(f"the times mix {' and '.join(kinds)}")
    origin = None if origin is None else dates.read_stamp(origin, "origin")
    if origin is not None and _kind(origin) != kinds[0] and (_kind(origin), kinds[0]) != (_NAIVE, _ZONED):
        raise ModelError(f"the times are {kinds[0]}, but the origin {origin} is not")
    days = [stamp for stamp in read if isinstance(stamp, datetime.datetime)]
    if not days:
        return Clock(np.array(read), "durations", unit, origin)
    instants = np.array([dates.microseconds(day) for day in days]).astype("datetime64[us]")
    if kinds[0] == _NAIVE:
        return Clock(instants, "dates", unit, origin)
    offsets = np.array(
        [(day.utcoffset() or 0 * MICROSECOND) // MICROSECOND for day in days], "timedelta64[us]"
    )
    zone = None if isinstance(days[0].tzinfo, datetime.timezone) else dates.checked_zone(days[0].tzinfo)
    clock = Clock(instants + offsets, "dates", unit, origin, offsets, zone)
    return clock if origin is None or origin.tzinfo else attrs.evolve(clock, origin=_localised(origin, clock))


def _numbers(times: Any, unit: str | None, origin: Any) -> Clock:
    foreign = hasattr(type(times), "to_numpy")
    numbers = real_array(times.to_numpy() if foreign else times, "times")
    clock = Clock(numbers, "series" if foreign or unit else "numbers", unit)
    if unit not in (None, "s") and clock.is_unix:
        raise unix_error(clock)
    counted = foreign and getattr(times, "name", "") is None and times.dtype.kind in "iu" and numbers.size > 2
    if counted and origin is None and np.median(np.diff(np.sort(numbers.ravel()))) == 1:
        return attrs.evolve(clock, kind="rows")
    return clock if origin is None else attrs.evolve(clock, origin=real_number(origin, "origin"))


def unix_error(clock: Clock) -> ModelError:
    """For numbers that are dates."""
    return ModelError(
        f"the times start at {clock.stamps.min():.12g}, which looks like Unix time, but numbers are taken as they "
        "are. Make dates of them, as with pandas.to_datetime(times, unit='s', utc=True)"
    )


def _stamps(times: Any) -> list[Any] | None:
    """The entries, if they are dates or durations."""
    if getattr(getattr(times, "dtype", None), "kind", "O") in "fiub" or np.ma.is_masked(times):
        return None
    try:
        plain = isinstance(times, np.ndarray)
        stamps = list(np.ravel(times if plain else np.array(list(times), dtype=object)))
    except (TypeError, ValueError):
        return None
    return stamps if any(map(dates.is_stamp, stamps)) and not isinstance(times, str) else None


_NAIVE, _ZONED = "dates without a time zone", "dates with a time zone"


def _kind(stamp: Stamp) -> str:
    if not isinstance(stamp, datetime.datetime):
        return "durations"
    return _NAIVE if stamp.utcoffset() is None else _ZONED


def _localised(origin: datetime.datetime, clock: Clock) -> datetime.datetime:
    """An origin without a zone, in that of the dates. Where they have only offsets, the rows beside it tell."""
    if clock.zone is not None:
        return dates.in_zone(origin, clock.zone)
    shown, stamps = np.datetime64(origin, "us"), clock.stamps
    before, after = stamps[stamps <= shown], stamps[stamps >= shown]
    beside = np.isin(stamps, np.concatenate([np.sort(before)[-1:], np.sort(after)[:1]]))
    choices = [origin.replace(tzinfo=datetime.timezone(o)) for o in np.unique(clock.offsets[beside]).tolist()]
    if len(choices) > 1:
        listed = " or ".join(repr(date_text(choice)) for choice in choices)
        raise ModelError(
            f"the origin {date_text(origin)} is ambiguous, as the clocks change near it; write {listed}"
        )
    return choices[0]
