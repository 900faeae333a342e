"""Data tabulated over time, from arrays or from pandas."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import attrs
import numpy as np

from lqdsl.arrays import Floats, Sealed, assign
from lqdsl.errors import ModelError
from lqdsl.form.standard import TIME_RESOLUTION
from lqdsl.model.data.axes import UNNAMED, Axis, axis_of, refuse_missing
from lqdsl.model.data.checks import brief, naming, real_array, shorten, warn
from lqdsl.model.data.clocks import Calendar, elapsed
from lqdsl.model.data.foreign import as_pandas, counts_positions, is_pandas
from lqdsl.model.data.signals import Sampler, Signal, holds
from lqdsl.model.expressions.affine import Affine, AffineLike, as_affine
from lqdsl.model.expressions.expression import Expression, Parameter
from lqdsl.model.expressions.layout import ColumnOrder, Slot


@attrs.frozen(eq=False, repr=False)
class _Table(Signal, Sealed):
    times: Floats
    values: Floats
    linear: bool
    calendar: Calendar | None = None

    def __attrs_post_init__(self) -> None:
        text = f"table({len(self.times)} times)"
        assign(self, text=text, degree=int(self.linear), breaks=frozenset(self.times.tolist()))

    def _evaluate(self, times: Floats, operands: Sequence[Floats], sampler: Sampler) -> Floats:
        if self.calendar is not None:
            sampler.dated[self] = max(sampler.dated.get(self, 0.0), times.max(initial=0.0))
        row = np.searchsorted(self.times[1:], times, side="right")
        if not self.linear:
            return self.values[row]
        following = np.minimum(row + 1, len(self.times) - 1)
        length = np.where(following > row, self.times[following] - self.times[row], np.inf)
        share = np.maximum((times - self.times[row]) / length, 0.0).reshape(
            -1, *(1,) * (self.values.ndim - 1)
        )
        return np.asarray(self.values[row] + share * (self.values[following] - self.values[row]))


class _Forecast(_Table):
    """The coefficients of the parameters in a table of them."""

    __slots__ = ()


def is_forecast(data: Signal) -> bool:
    """Whether all of its dependence on time comes from tables of parameters."""
    pending = [data]
    while pending:
        item = pending.pop()
        if not item._operands() and not isinstance(item, _Forecast):
            return False
        pending += [operand for operand in item._operands() if isinstance(operand, Signal)]
    return True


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
            expression, and may stand wherever a ``Parameter`` may.
        interpolation: ``"linear"`` joins the values with straight lines; ``"hold"`` keeps each one until
            the next time.
        unit: The problem's unit of time. Dates and durations need it.
        origin: The date, duration or number that is t = 0; by default the earliest date, or 0.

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
            return _forecast(*elapsed(times, unit, origin), values, linear=interpolation == "linear")
        indexed = values is None
        times, values = _split(times) if indexed else (times, _paired(times, values))
        columns, name = UNNAMED, values.name if indexed and is_pandas(values) and values.ndim == 1 else None
        if is_pandas(values):
            refuse_missing(values, "values")
            columns = _columns(values, indexed=indexed)
            values = values.to_numpy()
        moments, calendar = elapsed(times, unit, origin)
        entries = real_array(values, "values", infinite=interpolation == "hold")
        result = _Table(*_sorted(moments, entries), interpolation == "linear", calendar)
    assign(
        result,
        axes=(columns,) if columns else (),
        text=shorten(name) if isinstance(name, str) else result.text,
    )
    return result


def _forecast(times: Floats, calendar: Calendar | None, values: Any, *, linear: bool) -> Expression:
    """A table whose values are affine in parameters: one vector, or a list with a number or a vector for each time."""
    if isinstance(values, Parameter) and values.value.ndim == 2:
        rows_of = np.arange(values.value.size).reshape(values.value.shape).tolist()
        values = [
            Expression(values._flat.entries(row, f"{values.name}[{k}]")) for k, row in enumerate(rows_of)
        ]
    whole = isinstance(values, AffineLike)
    parts = [as_affine(part, "each of the values") for part in ([values] if whole else values)]
    layout = functools.reduce(ColumnOrder.joined, (part.layout for part in parts))
    text = parts[0].text if whole else f"[{', '.join(part.text for part in parts)}]"
    rows = [part.arranged(parts[0].axis).within(layout) for part in parts]
    arrays = [row for row in rows if isinstance(row, np.ndarray)]
    if layout.space or len(arrays) < len(rows) or not all(isinstance(extra, Slot) for extra in layout.extras):
        raise ModelError(f"the values must be numbers or Parameters, but are {text}")
    if len({row.shape for row in arrays}) > 1:
        raise ModelError(f"the values {text} must all have one shape")
    entries = np.atleast_2d(arrays[0]) if whole else np.array(arrays)
    if len(entries) != times.size:
        raise ModelError(f"there are {times.size} times, but {text} has {len(entries)} values")
    data = _Forecast(*_sorted(times, entries), linear, calendar)
    assign(data, text=f"table({shorten(text)})")
    return Expression(Affine(layout, data, data.text, UNNAMED if whole else parts[0].axis))


def doubt_calendars(sampler: Sampler) -> None:
    """Warn if the tables of dates that one problem has read disagree about t = 0, or end too early."""
    first: dict[tuple[object, str], Any] = {}
    for each, latest in sampler.dated.items():
        first.setdefault((each.calendar.zero, each.calendar.unit), each)
        end = each.times[-1] + np.diff(each.times).max(initial=0.0)  # the last value lasts for a step
        if len(each.times) > 1 and latest > end * (1 + TIME_RESOLUTION):
            warn(
                f"the dates of {each.text} end at t = {each.times[-1]:g} {each.calendar.unit}, "
                f"so its last value is held until t = {latest:g}; check its unit, or extend it"
            )
    units = {unit for _, unit in first}
    if len(first) > 1 and (len(units) > 1 or not all(each.calendar.chosen for each in sampler.dated)):
        clocks = "; ".join(
            f"{each.text} counts {each.calendar.unit!r} from {each.calendar.text}" for each in first.values()
        )
        warn(f"the problem's tables keep different times: {clocks}. Give them one unit and one origin=")


def _split(data: Any) -> tuple[Any, Any]:
    """The times and the values of something that holds both."""
    if isinstance(data, Mapping):
        return list(data), list(data.values())
    if not is_pandas(data):
        raise ModelError(f"give times and values, or a Series or a DataFrame, not only {brief(data)}")
    if data.ndim == 2 and counts_positions(data.index):
        for name, kind in data.dtypes.items():
            if kind.kind in "mM" or str(name).strip().lower() in ("t", "time", "times", "date", "timestamp"):
                raise ModelError(
                    f"the frame's index only counts its rows; make {name!r} the index with .set_index({name!r})"
                )
    return data.index, data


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


def _sorted(times: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Increasing times, (k,), and their values. MATLAB's rows and columns are vectors."""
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
    order = np.argsort(times)
    times, values = times[order], values[order]
    repeated = times[1:][times[1:] == times[:-1]]
    if repeated.size:
        raise ModelError(
            f"the time {repeated[0]:g} is given twice; for a jump, use lq.phases, and if the clocks were "
            "put back, give the dates their time zone"
        )
    return times, values
