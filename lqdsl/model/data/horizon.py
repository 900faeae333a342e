"""A final time that the solver chooses, and the name of that time."""

import math
from typing import Any, NoReturn

import attrs

from lqdsl.arrays import assign
from lqdsl.errors import ModelError
from lqdsl.model.data.checks import naming, positive_number, real_number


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


def instant(value: object, what: str) -> float:
    """A finite time, or ``END``."""
    return END if value is END else real_number(value, what)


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

    least: float
    most: float

    def __attrs_post_init__(self) -> None:
        with naming("Free"):
            least = positive_number(self.least, "the least horizon")
            most = positive_number(self.most, "the longest horizon")
            if least >= most:
                advice = f"; for that one horizon, write horizon={least:g}" if least == most else ""
                raise ModelError(f"the range of horizons from {least:g} to {most:g} is empty{advice}")
        assign(self, least=least, most=most)

    def __repr__(self) -> str:
        return f"Free({self.least:g}, {self.most:g})"
