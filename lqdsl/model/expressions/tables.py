"""Data tabulated over time, from arrays or from pandas."""

import functools
import re
from collections.abc import Mapping
from typing import Any, Literal

import attrs
import numpy as np

from lqdsl.arrays import Floats, assign
from lqdsl.errors import ModelError
from lqdsl.form.dates import is_stamp
from lqdsl.limits import MAX_FORECAST
from lqdsl.model.data.axes import UNNAMED, Axis, axis_of, refuse_missing
from lqdsl.model.data.checks import brief, naming, real_array, shorten, warn
from lqdsl.model.data.clocks import Clock, read_clock
from lqdsl.model.data.foreign import as_pandas, counts_positions, is_pandas
from lqdsl.model.data.signals import holds
from lqdsl.model.data.tabulated import Tabulated
from lqdsl.model.expressions.affine import Affine, AffineLike, as_affine
from lqdsl.model.expressions.expression import Expression, Parameter
from lqdsl.model.expressions.factors import Factor, Forecast, is_given
from lqdsl.model.expressions.layout import ColumnOrder

_TIME_NAMES = re.compile(r"(?i)(?<![a-z])(t|time|timestamp|date|epoch|day|hour|minute|second)s?(?![a-z])")


def table(
    times: Any,
    values: Any = None,
    interpolation: Literal["linear", "hold"] = "linear",
    *,
    unit: Literal["s", "min", "h", "d"] | None = None,
    origin: Any = None,
) -> Any:
    """Data tabulated over time. Before the first time and after the last, the nearest value holds.

    Args:
        times: Shape (k,), all different, in any order: numbers, durations or dates. Or, in place of both
            times and values, a Series or a DataFrame with such an index, or a dict by time.
        values: Shape (k, *shape): a number, a vector or a matrix for each time. The columns of a DataFrame
            are matched by name with the states or inputs that the table meets. Or a forecast: a ``Parameter``
            of shape (k,) or (k, d), or a list with a ``Parameter`` for each time. The table is then an
            expression, and may stand wherever a ``Parameter`` may. One of shape (k, a, b) gives a matrix for each time.
        interpolation: ``"linear"`` joins the values with straight lines; ``"hold"`` keeps each one until
            the next time.
        unit: The problem's unit of time. Dates and durations need it.
        origin: The date, duration or number that is t = 0; by default the earliest date, or 0. In a problem
            with a ``Calendar``, dates count from its start.

    Examples:
        >>> price = lq.table([0, 6, 22], [0.2, 0.3, 0.2], "hold")
        >>> float(price(12))
        0.3
        >>> outside = lq.table(["2026-01-05 00:00", "2026-01-05 06:00"], [-2, 4], unit="h")
        >>> float(outside(3))
        1.0
        >>> speed <= lq.table([0, 1, 2], lq.Parameter("limit", [1, 1, 0.5]))
        speed <= table(limit)
    """
    with naming("table"):
        times, values = as_pandas(times), as_pandas(values)
        if isinstance(values, str) and (is_pandas(times) or isinstance(times, Mapping)):
            values, interpolation = None, values
        if not isinstance(interpolation, str) or interpolation not in ("linear", "hold"):
            raise ModelError(f"interpolation must be 'linear' or 'hold', but is {brief(interpolation)}")
        if isinstance(values, AffineLike) or holds(values, lambda entry: isinstance(entry, AffineLike)):
            return _forecast(read_clock(times, unit, origin), values, linear=interpolation == "linear")
        indexed = values is None
        times, values = _split(times) if indexed else (times, _paired(times, values))
        columns, name = UNNAMED, values.name if indexed and is_pandas(values) and values.ndim == 1 else None
        if is_pandas(values):
            refuse_missing(values, "values")
            columns = _columns(values, indexed=indexed)
            values = values.to_numpy()
        clock = read_clock(times, unit, origin)
        entries = real_array(values, "values", infinite=interpolation == "hold")
        result = Tabulated(**_sorted(clock, entries), linear=interpolation == "linear")
    assign(
        result,
        axes=(columns,) if columns else (),
        text=shorten(name) if isinstance(name, str) else result.text,
    )
    return result


def _forecast(clock: Clock, values: Any, *, linear: bool) -> Any:
    """A table whose values are affine in parameters: one vector, or a list with a number or a vector for each time."""
    factor, count = None, clock.stamps.size
    if isinstance(values, Parameter) and values.value.ndim < 3:
        count = max(count, values.value.size)
    if count > MAX_FORECAST:
        raise ModelError(
            f"the forecast has {count} values, above the limit of {MAX_FORECAST}; use fewer times"
        )
    if isinstance(values, Parameter) and values.value.ndim and not values._slot.labels:
        if len(values.value) != clock.stamps.size:
            raise ModelError(
                f"there are {clock.stamps.size} times, but {values.name} has {len(values.value)} values"
            )
        factor = Tabulated(**_sorted(clock, values.value), linear=linear, source=Factor(values._slot))
        assign(factor, text=f"table({shorten(values.name)})")
        if values.value.ndim > 2:
            return factor
        if values.value.ndim == 2:
            rows_of = np.arange(values.value.size).reshape(values.value.shape).tolist()
            flat = values._flat
            values = [Expression(flat.entries(row, f"{values.name}[{k}]")) for k, row in enumerate(rows_of)]
    whole = isinstance(values, AffineLike)
    parts = [as_affine(part, "each of the values") for part in ([values] if whole else values)]
    layout = functools.reduce(ColumnOrder.joined, (part.layout for part in parts))
    text = parts[0].text if whole else f"[{', '.join(part.text for part in parts)}]"
    rows = [part.arranged(parts[0].axis).within(layout) for part in parts]
    arrays = [row for row in rows if isinstance(row, np.ndarray)]
    if not is_given(layout) or len(arrays) < len(rows):
        raise ModelError(f"the values must be numbers or Parameters, or sums of those, but are {text}")
    if len({row.shape for row in arrays}) > 1:
        raise ModelError(f"the values {text} must all have one shape")
    entries = np.atleast_2d(arrays[0]) if whole else np.array(arrays)
    if len(entries) != clock.stamps.size:
        raise ModelError(f"there are {clock.stamps.size} times, but {text} has {len(entries)} values")
    data = Forecast(**_sorted(clock, entries), linear=linear, factor=factor)
    assign(data, text=f"table({shorten(text)})" if factor is None else factor.text)
    return Expression(Affine(layout, data, data.text, UNNAMED if whole else parts[0].axis))


def _split(data: Any) -> tuple[Any, Any]:
    """The times and the values of something that holds both."""
    if isinstance(data, Mapping):
        return list(data), list(data.values())
    if not is_pandas(data):
        raise ModelError(f"give times and values, or a Series or a DataFrame, not only {brief(data)}")
    if data.ndim == 2 and data.index.name is None and data.index.dtype.kind in "iu":
        _doubt_columns(data)
    return data.index, data


def _doubt_columns(frame: Any) -> None:
    """Refuse a column of times among the values, under an index that may only count. Warn of a likely one."""
    for place, (name, column) in enumerate(frame.items()):
        advice = f"the frame's index only counts its rows; make {name!r} the index with .set_index({name!r})"
        dated = column.dtype.kind in "mM" or (len(column) and all(map(is_stamp, column[:3])) and not place)
        named = str(name).strip().lower() in ("t", "time", "times", "date", "timestamp")
        if dated or (named and counts_positions(frame.index)):
            raise ModelError(advice)
        rising = column.dtype.kind in "fiu" and len(column) > 1 and (np.diff(column) > 0).all()
        suspect = _TIME_NAMES.search(str(name)) or (not place and frame.shape[1] > 1 and len(column) > 2)
        if rising and suspect and np.median(np.diff(frame.index)) == 1 and (column != frame.index).any():
            warn(
                f"table: the column {name!r} rises as times do, but is taken as values. If it has the times, {advice}"
            )


def _paired(times: Any, values: Any) -> Any:
    """The values in the order of the times, if both are columns with the same rows in different orders."""
    if is_pandas(values) and values.index.is_unique and hasattr(type(times), "to_numpy"):
        rows = times.index if is_pandas(times) else times
        if len(rows) == len(values) and values.index.isin(rows).all():
            return values.loc[rows]
    return values


def _columns(values: Any, *, indexed: bool) -> Axis:
    """Beside times of their own, columns that name nothing in the problem are taken by position."""
    if values.ndim == 1 or not (indexed or all(isinstance(name, str) for name in values.columns)):
        return UNNAMED
    return attrs.evolve(axis_of(values.columns, "the frame"), kind="labels" if indexed else "headings")


def _sorted(clock: Clock, values: Floats) -> dict[str, Any]:
    """The fields of a table, with its times increasing. MATLAB's rows and columns are vectors."""
    times = clock.times(calendar := clock.own_calendar())
    if times.ndim == 2 and 1 in times.shape:
        times = times.ravel()
    if times.ndim != 1:
        raise ModelError(f"times must have shape (k,), but has shape {times.shape}")
    if len(times) > 1 and values.shape == (1, len(times)):
        values = values.ravel()
    if values.shape[:1] != times.shape:
        advice = "; transpose it" if values.shape[-1:] == times.shape else ""
        raise ModelError(
            f"values must have a row for each of {len(times)} times, but has shape {values.shape}{advice}"
        )
    rows = np.argsort(times)
    if (repeated := rows[1:][np.diff(times[rows]) == 0]).size:
        naive = clock.kind == "dates" and clock.offsets is None
        advice = "; if the clocks were put back, give the dates their time zone" if naive else ""
        raise ModelError(
            f"the time {clock.text(repeated[0])} is given twice. Drop one row or, for a jump, use lq.phases{advice}"
        )
    return {"times": times[rows], "values": values[rows], "clock": clock, "rows": rows, "calendar": calendar}
