"""A final time that the solver chooses, and the name of that time."""

import math
from typing import Any, NoReturn

from lqdsl.errors import ModelError
from lqdsl.model.checks import real_number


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
