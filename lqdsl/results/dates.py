"""Times as the dates of a calendar, in frames, files and plots."""

import contextlib
import datetime
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from lqdsl.arrays import Floats
from lqdsl.form.dates import UNITS, Calendar
from lqdsl.results.files import FilePath, write_csv
from lqdsl.results.tables import data_frame, distinct


def date_texts(calendar: Calendar, times: Floats) -> list[str]:
    """In ISO 8601, all of one width, so that a reader finds one format."""
    dates = [calendar.date(time) for time in times.tolist()]
    digits = "microseconds" if any(date.microsecond for date in dates) else "seconds"
    return [date.isoformat(" ", digits) for date in dates]


def plain_calendar(calendar: Calendar | None) -> dict[str, Any] | None:
    """The arguments that make it again."""
    if calendar is None:
        return None
    return {
        "start": calendar.start.isoformat(" "),
        "unit": calendar.unit,
        "zone": getattr(calendar.zone, "key", None),
    }


def dated_frame(rows: Floats, columns: Sequence[str], calendar: Calendar | None) -> Any:
    """A DataFrame of rows that start with their time. With a calendar, its index has their dates."""
    frame = data_frame(rows, columns)
    if calendar is not None:
        import pandas

        dates = [calendar.date(time) for time in rows[:, 0].tolist()]
        frame.index = pandas.DatetimeIndex(dates, name=distinct([*columns, "time"])[-1], tz=calendar.zone)
    return frame


def write_dated_csv(path: FilePath, rows: Floats, columns: Sequence[str], calendar: Calendar | None) -> None:
    """The same as CSV, with the dates in a first column."""
    if calendar is None:
        return write_csv(path, columns, rows.tolist())
    dated = ([date, *row] for date, row in zip(date_texts(calendar, rows[:, 0]), rows.tolist(), strict=True))
    return write_csv(path, [distinct([*columns, "time"])[-1], *columns], dated)


@contextlib.contextmanager
def dated_axis(ax: Any, calendar: Calendar | None, span: Floats) -> Iterator[None]:
    """Move what the block draws over this span of time to its dates, so that dated series can be drawn beside it."""
    if calendar is None:
        yield
        return
    from matplotlib import dates

    earlier, shown = {*ax.lines, *ax.collections}, ax.dataLim.intervalx.copy()
    yield
    zero, days = dates.date2num(calendar.start), UNITS[calendar.unit] / UNITS["d"]  # type: ignore[no-untyped-call]
    for line in set(ax.lines) - earlier:
        line.set_xdata(zero + days * np.asarray(line.get_xdata(), float))
    for path in (path for each in set(ax.collections) - earlier for path in each.get_paths()):
        path.vertices = path.vertices * [days, 1.0] + [zero, 0.0]
    ends = np.append(zero + days * span, shown[np.isfinite(shown)])
    ax.dataLim.intervalx = ends.min(), ends.max()
    zone = calendar.zone or datetime.UTC
    ax.xaxis_date(zone)
    ax.xaxis.set_major_locator(locator := dates.AutoDateLocator(zone))  # type: ignore[no-untyped-call]
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, zone))  # type: ignore[no-untyped-call]
    ax.autoscale_view()
