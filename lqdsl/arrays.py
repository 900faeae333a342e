"""Names for the array types, and what every user of them must agree on."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]

BATCH = 2_000_000  # floats that one vectorised step may gather
# A number is zero to rounding if it is at most this share of the terms that were summed to get it.
ROUNDING = 256 * float(np.finfo(float).eps)


def assign(instance: object, **fields: object) -> None:
    """Store the checked values in a frozen object that is being built."""
    for name, value in fields.items():
        object.__setattr__(instance, name, value)


def frozen(values: Floats) -> Floats:
    """The same array, made read-only."""
    values.setflags(write=False)
    return values


class Sealed:
    """A base for frozen attrs classes, whose read-only arrays stay so in a pickle or a deep copy."""

    __slots__ = ()

    def __reduce__(self) -> tuple[Any, ...]:
        state: Any = self.__getstate__()
        sealed = [k for k, v in state.items() if isinstance(v, np.ndarray) and not v.flags.writeable]
        return _restored, (type(self), state, sealed)


def _restored(kind: type, state: dict[str, Any], sealed: list[str]) -> object:
    instance: object = object.__new__(kind)
    assign(instance, **state)
    for name in sealed:
        frozen(state[name])
    return instance
