"""Calling the user's functions of time."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np

from lqdsl.arrays import Floats
from lqdsl.errors import ModelError
from lqdsl.form.dates import when
from lqdsl.model.data.checks import to_floats

ROUNDED_TIME = 5e-13  # of a time: what adding up the periods of the longest hold can leave
_MAX_REMEMBERED = 10_000_000  # floats kept of one function; beyond that, calling it again is the lesser cost
# An entry with fewer values than this is a constant or a few steps, whatever its precision.
_FEW_VALUES = 4


def _plain(value: Any) -> Floats | float:
    """``to_floats``, by a shorter way for the plain numbers that a function returns thousands of times."""
    if type(value) is int and abs(value) < 2**53:
        return float(value)
    if type(value) in (list, np.ndarray):
        with contextlib.suppress(ValueError):
            if (array := np.array(value)).dtype.kind in "fi":
                return array.astype(float, copy=False)
    return to_floats(value, "its value")


class Calls:
    """Remembers the values of the user's functions, so that their uses share calls."""

    def __init__(self, *, rounded: bool = False) -> None:
        # The share of itself by which a time may fall short of a break, and count as that break.
        self.reach = ROUNDED_TIME if rounded else 0.0
        # The function is held so that its id stays its own.
        self._calls: dict[int, tuple[object, dict[float, Floats | float]]] = {}
        # The tables that were read, each with the earliest and the latest time asked of it.
        self.tables: dict[Any, tuple[float, float]] = {}

    def saw_single_precision(self) -> bool:
        """Whether some function has an entry that varies, and whose every value so far is a float32."""
        for _, known in self._calls.values():
            values = np.array(list(known.values())).reshape(len(known), -1)
            with np.errstate(over="ignore"):
                rounded = values.astype(np.float32)
            # Whole numbers are float32 too, but leave its last bit unused.
            single = (rounded == values).all(axis=0) & (rounded.view(np.int32) & 1).any(axis=0)
            ranked = np.sort(values[:, single], axis=0)
            if ((ranked[1:] != ranked[:-1]).sum(axis=0) >= _FEW_VALUES).any():
                return True
        return False

    def call(self, function: Callable[[float], Any], text: str, times: Floats) -> Floats:
        """The values of a function of the user's, checked."""
        known = self._calls.setdefault(id(function), (function, {}))[1]
        shape = np.shape(next(iter(known.values()))) if known else None
        moments: list[float] = times.tolist()
        for time in moments:
            if time in known:
                continue
            try:
                value = function(time)
            except Exception as error:
                raise ModelError(
                    f"the function {text} raised {type(error).__name__} at {when(time, '.9g')}: {error}"
                ) from error
            found: tuple[int, ...] = ()
            if not isinstance(value, float):
                try:
                    value = _plain(value) if known else to_floats(value, "its value")
                except ModelError as error:
                    raise ModelError(f"the function {text} at {when(time, '.9g')}: {error}") from None
                found = getattr(value, "shape", ())
            if found != shape:
                if shape is not None:
                    raise ModelError(
                        f"the function {text} changes shape: {found} at {when(time, '.9g')}, "
                        f"but {shape} at {when(next(iter(known)), '.9g')}"
                    )
                if 0 in found:
                    raise ModelError(f"the function {text} returns an empty array at {when(time, '.9g')}")
                shape = found
            known[time] = value
        values = np.array([known[time] for time in moments])
        if len(known) * values[0].size > _MAX_REMEMBERED:
            known.clear()
            known[moments[0]] = values[0].copy()
        if np.isnan(values).any():
            time = times[np.argwhere(np.isnan(values))[0, 0]]
            raise ModelError(f"the function {text} returns NaN at {when(time, '.9g')}")
        return values
