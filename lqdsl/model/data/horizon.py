"""Times as users give them: numbers, dates, durations, and a final time that the solver chooses."""

import math
from collections.abc import Iterable
from typing import Any, NoReturn

import attrs
import numpy as np

from lqdsl.arrays import assign
from lqdsl.errors import ModelError
from lqdsl.form.dates import is_stamp
from lqdsl.model.data.checks import naming, positive_number, real_array, real_number, to_floats
from lqdsl.model.data.settling import Moment, is_waiting
from lqdsl.model.data.symbolic import Symbolic


class _End(float):
    """The end of the horizon, wherever a time may stand. As a number it is later than any other time."""

    __slots__ = ()

    def __repr__(self) -> str:
        return "END"

    def __format__(self, specification: str) -> str:
        return "END"

    def __reduce__(self) -> str:
        return "END"

    def __add__(self, other: Any) -> NoReturn:
        raise ModelError("END has no arithmetic: every other time is a number, counted from the start")

    __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __truediv__ = __add__


END: float = _End(math.inf)


def instant(value: object, what: str, *, infinite: bool = False) -> float:
    """A time, ``END``, or a date or a duration as a ``Moment``."""
    if value is END or isinstance(value, Moment):
        return value
    if type(value) not in (float, int) and is_stamp(value):
        return Moment.read(value, what)
    return real_number(value, what, infinite=infinite)


def length(value: object, what: str, *, dates: bool = False, infinite: bool = False) -> float:
    """A positive number; or a duration, or perhaps a date, as a ``Moment`` that waits for its calendar."""
    if type(value) in (float, int) or not (is_stamp(value) or is_waiting(value)):
        if isinstance(value, Moment) and value <= 0:
            raise ModelError(
                f"{what} must be positive, but {value!r} is {float(value):g} in {value.calendar!r}"
            )
        return positive_number(value, what, infinite=infinite)
    moment: Any = instant(value, what)
    if moment.is_date and not dates:
        raise ModelError(f"{what} must be a duration, but is the date {moment!r}")
    return moment  # type: ignore[no-any-return]


def has_stamps(values: Any) -> bool:
    """Whether a time, or some among a list of times, is a date or a duration."""
    if is_stamp(values) or is_waiting(values):
        return True
    if (kind := getattr(getattr(values, "dtype", None), "kind", "")) in ("m", "M", "U"):
        return True
    listed = isinstance(values, list | tuple) or (kind == "O" and values.ndim > 0)
    return listed and any(type(value) is not float and has_stamps(value) for value in values)


def listed_times(values: Any, what: str) -> list[float]:
    """One time or many, each as ``instant`` gives it."""
    if isinstance(values, Iterable) and not isinstance(values, np.ndarray | str | Symbolic):
        values = list(values)
    if has_stamps(values) or (isinstance(values, list) and any(isinstance(v, Moment) for v in values)):
        entries = values if isinstance(values, list) else values.flat if np.ndim(values) else [values]
        return [instant(value, what) for value in entries]
    times = to_floats(values, what).ravel()
    return list(real_array(times, what).tolist()) if times.size else []


@attrs.frozen(repr=False)
class Free:
    """A horizon that the solver chooses. ``lq.END`` stands for it in waypoints, windows and costs at instants.

    Attributes:
        least: The shortest horizon to consider. Waypoints and costs at later times raise it.
        most: The longest.

    Examples:
        >>> rest = [lq.Waypoint(0, [0, 0]), lq.Waypoint(lq.END, [1, 0])]
        >>> dash = lq.Problem(
        ...     cart, horizon=lq.Free(0.1, 10), cost=lq.Cost.time(), waypoints=rest, constraints=abs(cart.u) <= 1
        ... )
        >>> round(dash.solve().horizon, 4)
        2.0
    """

    least: Any
    most: Any

    def __attrs_post_init__(self) -> None:
        with naming("Free"):
            least = length(self.least, "the least horizon", dates=True)
            most = length(self.most, "the longest horizon", dates=True)
            if least >= most and not (is_waiting(least) or is_waiting(most)):
                advice = f"; for that one horizon, write horizon={least:g}" if least == most else ""
                raise ModelError(f"the range of horizons from {least:g} to {most:g} is empty{advice}")
        assign(self, least=least, most=most)

    def __repr__(self) -> str:
        return f"Free({self.least:g}, {self.most:g})"
