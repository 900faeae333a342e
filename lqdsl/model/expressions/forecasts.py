"""New values for a table of parameters, from a Series or a DataFrame over time."""

from typing import Any

import numpy as np

from lqdsl.errors import ModelError
from lqdsl.form.dates import UNITS
from lqdsl.model.data.axes import axis_of, refuse_missing
from lqdsl.model.data.foreign import is_pandas
from lqdsl.model.expressions.layout import Slot


def forecast_values(slot: Slot, given: Any, what: str) -> Any:
    """The bare values of a Series or a DataFrame whose rows are spaced as the table's times; else what was given.

    A forecast counts from the start of each plan, so only the spacing of the index is read.
    """
    if slot.forecast is None or not is_pandas(given):
        return given
    (table, variables), index = slot.forecast, given.index
    refuse_missing(given, what)
    index = index.to_timestamp() if hasattr(index, "to_timestamp") else index
    if index.dtype.kind not in "mMfiu":
        return given
    if len(index) == len(table.times) > 1:
        plain = index.tz_convert(None) if getattr(index, "tz", None) else index
        steps, wanted = np.diff(plain.to_numpy()), np.diff(table.times[np.argsort(table.rows)])
        unit = table.calendar.unit if table.calendar else table.clock.unit
        dated = steps.dtype.kind == "m"
        steps = steps / np.timedelta64(UNITS[unit or "s"], "s") if dated else steps.astype(float)
        # Without a unit of time, only the proportions can be compared. Row numbers say nothing of the spacing.
        scale = 1.0 if dated and unit else abs(steps[0] / wanted[0])
        wrong = ~(np.abs(steps - scale * wanted) < 1e-6 * scale * np.abs(wanted))
        if wrong.any() and not (index.dtype.kind in "iu" and (steps == 1).all()):
            row = int(wrong.argmax())
            raise ModelError(
                f"{what} steps from {index[row]} to {index[row + 1]}, where {table.text} steps by "
                f"{wanted[row]:g}{f' {unit}' if unit else ''}; resample it, or pass .to_numpy()"
            )
    if given.ndim == 1 or given.shape[1] == 1:
        return given.to_numpy()
    axis = axis_of(given.columns, what)
    order = axis.order([name for name in variables if name in axis.names], what)
    return given.to_numpy()[:, slice(None) if order is None else order]
