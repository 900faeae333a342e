"""A table as data over time, and the doubts about one that a problem has read."""

import datetime
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from lqdsl.arrays import Floats, Indices, Sealed, assign
from lqdsl.errors import ModelError
from lqdsl.form.dates import Calendar, date_text, when
from lqdsl.form.standard import TIME_RESOLUTION
from lqdsl.model.data.checks import naming, warn
from lqdsl.model.data.clocks import Clock, unix_error
from lqdsl.model.data.settling import Settler
from lqdsl.model.data.signals import Sampler, Signal, parameters_of

_RECORD = 8  # rows from which evenly spaced numbers are a record, and no longer a few corners
_MOSTLY = 0.7  # a table has a step if this share of its rows are that far apart
_SWAPPED = 20  # days and months look swapped if swapping them back cuts the longest gap by this factor


@attrs.frozen(eq=False, repr=False)
class Tabulated(Signal, Sealed):
    """Values at increasing times.

    Attributes:
        rows: The place of each time among the stamps of the clock.
        calendar: By which its dates became these times.
        placed: Whether that is a problem's calendar.
        source: Steady data that give the values in the order of the stamps, if they are a parameter's.
    """

    times: Floats
    values: Floats
    linear: bool
    clock: Clock
    rows: Indices
    calendar: Calendar | None = None
    placed: bool = False
    source: Signal | None = None

    def __attrs_post_init__(self) -> None:
        text = f"table({len(self.times)} times)"
        assign(self, text=text, degree=int(self.linear), breaks=frozenset(self.times.tolist()))
        assign(self, parameters=parameters_of(self._parts()), order=1)

    def _evaluate(self, times: Floats, operands: Sequence[Floats], sampler: Sampler) -> Floats:
        first, last = sampler.tables.get(self, (np.inf, -np.inf))
        sampler.tables[self] = times.min(initial=first), times.max(initial=last)
        row = np.searchsorted(self.times[1:], times * (1 + sampler.reach), side="right")
        if not self.linear:
            return self.values[row]
        following = np.minimum(row + 1, len(self.times) - 1)
        length = np.where(following > row, self.times[following] - self.times[row], np.inf)
        share = np.maximum((times - self.times[row]) / length, 0.0).reshape(
            -1, *(1,) * (self.values.ndim - 1)
        )
        return np.asarray(self.values[row] + share * (self.values[following] - self.values[row]))

    def _parts(self) -> Sequence[Any]:
        return () if self.source is None else (self.source,)

    def _settled(self, parts: Sequence[Any], settler: Settler) -> Any:
        table, calendar = self, settler.calendar
        if calendar is not None and not (self.placed and calendar == self.calendar):
            with naming(self.text):
                table = self._changed(times=self._times_on(calendar), calendar=calendar, placed=True)
        if table.source is not None:
            settler.forecasts.append(table)
        if parts and not isinstance(parts[0], Signal):
            table = table._changed(values=parts[0].reshape(self.values.shape)[self.rows], source=None)
        return table

    def _changed(self, **changes: Any) -> "Tabulated":
        assign(self._alike(table := attrs.evolve(self, **changes)), text=self.text)
        return table

    def _times_on(self, calendar: Calendar) -> Floats:
        clock = self.clock
        if clock.is_unix and clock.origin is None:
            raise unix_error(clock)
        if clock.kind not in ("dates", "durations"):
            if clock.unit not in (None, calendar.unit):
                raise ModelError(
                    f"it has unit={clock.unit!r}, but its numbers are taken in the calendar's unit, "
                    f"{calendar.unit!r}; make durations of them, as with pandas.to_timedelta"
                )
            return self.times
        if clock.kind == "dates" and clock.origin is not None and calendar._time(clock.origin):
            raise ModelError(
                f"its origin {date_text(clock.origin)} is not the start of {calendar!r}, which places it by its "
                "dates; leave out origin=, or shift the dates"
            )
        return np.asarray(clock.times(calendar)[self.rows])

    def stamp(self, index: int) -> str:
        """One of its times as it was given."""
        return self.clock.text(int(self.rows[index]))


def doubt_tables(sampler: Sampler, horizon: float) -> None:
    """Warn of the tables that one problem has read, if they are likely to mean something else than they do."""
    for table, (first, last) in sampler.tables.items():
        if len(table.times) > 1:
            doubt = _counted(table, last, horizon) or _swapped(table) or _short(table, first, last)
            if doubt:
                warn(doubt)
    if doubt := _disagreeing([table for table in sampler.tables if table.clock.kind == "dates"]):
        warn(doubt)


def _counted(table: Tabulated, last: float, horizon: float) -> str | None:
    """Row numbers are believed if there is a row for each unit of time, and no more."""
    start, end = table.times[[0, -1]]
    if table.clock.kind != "rows" or (
        not start and any(end - 1 < time <= end + 1 for time in (last, horizon))
    ):
        return None
    return (
        f"the times of {table.text} are its row numbers, {start:g} to {end:g}, so each row lasts one unit of time. "
        "Make the column of times its index, as with read_csv(index_col=), or give them: lq.table(times, values)"
    )


def _swapped(table: Tabulated) -> str | None:
    if table.clock.kind != "dates":
        return None
    stamps = table.clock.stamps[table.rows]
    gaps = np.diff(stamps)
    if gaps.max() < np.timedelta64(27, "D") or (stamps == stamps.astype("datetime64[M]")).all():
        return None
    other = [day.replace(month=day.day, day=day.month) if day.day <= 12 else day for day in stamps.tolist()]
    if _SWAPPED * np.diff(np.sort(np.array(other, "datetime64[us]"))).max() > gaps.max():
        return None
    index = int(gaps.argmax())
    return (
        f"{table.text} has no row between {table.stamp(index)} and {table.stamp(index + 1)}, a gap that closes if "
        "its days and months are swapped. Read its dates with the right dayfirst= or date_format="
    )


def _short(table: Tabulated, first: float, last: float) -> str | None:
    """The last value may hold for one step after its time. So may the first before it, but not on a calendar."""
    clock, times, steps = table.clock, table.times, np.diff(table.times)
    usual = float(np.median(steps))
    even = np.isclose(steps, usual, rtol=0.15, atol=0).mean() >= _MOSTLY  # months differ by a tenth
    step, slack = steps[steps <= 1.15 * usual].max() if even else steps.max(), TIME_RESOLUTION * abs(last)
    record = clock.kind in ("dates", "durations") or (
        clock.kind != "numbers" and even and len(times) >= _RECORD
    )
    if first + slack + (0.0 if table.placed else step) < times[0] and (record or first < last <= times[0]):
        unix = ", which looks like Unix time" if clock.is_unix else ""
        return (
            f"{table.text} starts at {table.stamp(0)}{unix}, so its first value is held from {when(first, 'g')} "
            f"until {when(times[0], 'g')}; check its times and its origin, or extend it"
        )
    if last - slack > times[-1] + step and (record or times[-1] < 0):
        return (
            f"{table.text} ends at {table.stamp(-1)}, so its last value is held until {when(last, 'g')}; "
            "check its times and their unit, or extend it"
        )
    return None


def _disagreeing(tables: Sequence[Tabulated]) -> str | None:
    """Dated tables that would not keep in step, as one calendar with a zone would keep them."""
    calendars = [(table, table.calendar) for table in tables if table.calendar is not None]
    for table, calendar in calendars:
        fixed = (
            table.placed and isinstance(calendar.zone, datetime.timezone) and calendar.zone != datetime.UTC
        )
        offsets = () if table.clock.offsets is None else table.clock.offsets[table.rows][table.times >= 0]
        if fixed and len(np.unique(offsets)) > 1:
            return (
                f"the clocks change in {table.text}, but {calendar!r} has a fixed offset, in which it reads and "
                "shows dates. Give it the zone, as in zone='Europe/Berlin'"
            )
    kinds = {(calendar._zero, calendar.unit, calendar.zone is None): table for table, calendar in calendars}
    # Origins that read differently were chosen to differ. The same words in two zones were not.
    origins = {table.clock.origin and table.clock.origin.replace(tzinfo=None) for table in kinds.values()}
    if len(kinds) < 2 or (
        None not in origins and len(origins) == len(kinds) and len({k[1] for k in kinds}) == 1
    ):
        return None
    clocks = "; ".join(
        f"{t.text} counts {c.unit!r} from {c.start}" for t, c in calendars if t in set(kinds.values())
    )
    return (
        f"the problem's tables keep different times: {clocks}. To place them by their dates, give the Problem "
        f"calendar=lq.{calendars[0][1]!r}"
    )
