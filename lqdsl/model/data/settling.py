"""The one rewrite that puts a calendar's times, and the values of parameters that multiply, into declarations.

What it leaves is what the user would have declared with plain numbers, so the lowering knows neither.
"""

import copy
import datetime
import functools
from collections.abc import Mapping, Sequence
from typing import Any, Self, TypeVar, cast

import attrs

from lqdsl.arrays import Floats, assign
from lqdsl.errors import ModelError
from lqdsl.form.dates import Calendar, Stamp, date_text, microseconds, read_stamp

Item = TypeVar("Item")


class Moment(float):
    """A date or a duration where a time stands. It prints as the user wrote it.

    As a number it is the time that ``calendar`` gives it. Until it has one, it counts seconds.
    """

    __slots__ = ("calendar", "stamp", "text")
    stamp: Stamp
    text: str
    calendar: Calendar | None

    def __new__(cls, stamp: Stamp, text: str, calendar: Calendar | None = None) -> Self:
        """The stamp on a calendar, or on none as yet."""
        seconds = microseconds(stamp) / 1e6 if isinstance(stamp, datetime.datetime) else stamp
        moment = super().__new__(cls, seconds if calendar is None else calendar._time(stamp))
        moment.stamp, moment.text, moment.calendar = stamp, text, calendar
        return moment

    @classmethod
    def read(cls, value: Any, what: str) -> Self:
        """From text or an object."""
        stamp = read_stamp(value, what)
        if isinstance(stamp, datetime.datetime):
            return cls(stamp, date_text(stamp))
        return cls(stamp, " ".join(value.split()) if isinstance(value, str) else _duration_text(stamp))

    @property
    def is_date(self) -> bool:
        """Whether it is a date, and no duration."""
        return isinstance(self.stamp, datetime.datetime)

    def without_calendar(self) -> ModelError:
        """The error for a problem that cannot read it."""
        start = self.text if self.is_date else "2026-01-05 00:00"
        return ModelError(
            f"{self!r} is a {'date' if self.is_date else 'duration'}, and dates or durations need a calendar. "
            f"Give the Problem the date of t = 0 and its unit of time: calendar=lq.Calendar({start!r}, unit='h')"
        )

    def __repr__(self) -> str:
        return repr(self.text)

    def __format__(self, specification: str) -> str:
        return self.text

    def __reduce__(self) -> tuple[Any, ...]:
        return Moment, (self.stamp, self.text, self.calendar)


def _duration_text(seconds: float) -> str:
    unit, length = next(((u, n) for u, n in (("h", 3600), ("min", 60)) if not seconds % n), ("s", 1))
    return f"{seconds / length:.12g}{unit}"


def is_waiting(time: object) -> bool:
    """Whether it is a date or a duration that no calendar has read yet, and so cannot be compared."""
    return isinstance(time, Moment) and time.calendar is None


class Settles:
    """Data that are made of other data, and know how to take a calendar and values."""

    __slots__ = ()

    def _parts(self) -> Sequence[Any]:
        return ()

    def _settled(self, parts: Sequence[Any], settler: "Settler") -> Any:
        """The same, given its parts once they are settled; itself if nothing changes."""
        return self


@functools.cache
def _fields(kind: type) -> tuple[str, ...]:
    return tuple(field.name for field in attrs.fields(kind)) if attrs.has(kind) else ()


class Settler:
    """Rewrites declarations. What does not change is shared with the original.

    Attributes:
        calendar: Without one, what an earlier calendar has placed stays there, and other dates are refused.
        values: Of the parameters, by name and flat; those left out have their defaults. With values, all that is
            constant in time becomes an array. ``None`` leaves that as it is.
        factors: The slots of the parameters that were met as data.
        forecasts: The tables of parameters that were met.
        steady: Whether anything was met that values would make an array of.
    """

    def __init__(self, calendar: Calendar | None, values: Mapping[str, Floats] | None = None) -> None:
        self.calendar, self.values = calendar, values
        self.factors: dict[Any, None] = {}
        self.forecasts: list[Any] = []
        self.steady = False
        self._done: dict[int, tuple[Any, Any]] = {}  # the original is held so that its id stays its own

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_done": {}}  # ids do not survive

    def __call__(self, item: Item) -> Item:
        """Any declaration, expression or datum, or a tuple of them."""
        return cast(Item, self._any(item))

    def _any(self, item: Any) -> Any:
        kind: Any = type(item)
        if kind is tuple:
            parts = [self._any(part) for part in item]
            return item if all(a is b for a, b in zip(parts, item, strict=True)) else kind(parts)
        if kind is Moment:
            return self._placed(item)
        if not (names := _fields(kind)):
            return item
        if id(item) not in self._done:
            self._done[id(item)] = (
                item,
                self._data(item) if isinstance(item, Settles) else self._record(item, names),
            )
        return self._done[id(item)][1]

    def _placed(self, moment: Any) -> Any:
        if self.calendar is None and moment.calendar is None:
            raise moment.without_calendar()
        return (
            moment
            if self.calendar in (None, moment.calendar)
            else Moment(moment.stamp, moment.text, self.calendar)
        )

    def _record(self, item: Any, names: Sequence[str]) -> Any:
        changed = {
            name: new
            for name in names
            if (old := getattr(item, name)) is not None and (new := self._any(old)) is not old
        }
        if changed:
            assign(item := copy.copy(item), **changed)
        return item

    def _data(self, root: Settles) -> Any:
        pending, done = [root], self._done
        # A loop, not recursion: a long sum is as deep as it is long.
        while pending:
            parts = pending[-1]._parts()
            if missing := [part for part in parts if isinstance(part, Settles) and id(part) not in done]:
                pending += missing
            elif id(node := pending.pop()) not in done:
                settled = [done[id(part)][1] if isinstance(part, Settles) else part for part in parts]
                done[id(node)] = node, node._settled(settled, self)
        return done[id(root)][1]


def settled(item: Item, calendar: Calendar | None, values: Mapping[str, Floats] | None = None) -> Item:
    """One expression or datum, ready to be evaluated."""
    return Settler(calendar, values or {})(item)
