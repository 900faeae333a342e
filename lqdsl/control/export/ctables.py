"""The sizes and constant tables of one export, in the types that ``c/layout.h`` gives them."""

from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

from lqdsl.control.export.rounding import OPEN
from lqdsl.errors import ModelError

LARGEST = 1e15  # of a state or a parameter in C, so that no square overflows


@attrs.frozen(eq=False)
class CTables:
    """All that is generated.

    Attributes:
        real: The precision.
        public: The header's sizes.
        counts: The integers that only the source needs.
        numbers: Its real constants.
        arrays: Its tables, each with its type in C and with its fields in that type's order.
    """

    real: type[np.floating]
    public: dict[str, int] = attrs.field(factory=dict)
    counts: dict[str, int] = attrs.field(factory=dict)
    numbers: dict[str, float] = attrs.field(factory=dict)
    arrays: dict[str, tuple[str, NDArray[Any]]] = attrs.field(factory=dict)

    def cast(self, values: Any) -> NDArray[Any]:
        """In this precision."""
        values = np.asarray(values, float)
        if not (np.abs(values) <= OPEN).all():
            raise ModelError(f"its tables have a number above {OPEN:g}; state the problem in other units")
        return np.where(np.abs(values) < np.finfo(self.real).tiny, 0.0, values).astype(self.real)

    def array(self, name: str, values: Any, *, used: bool = True) -> None:
        """Add a table of reals. One that is not used is cut short, and C has no empty ones."""
        values = self.cast(values)
        values = np.pad(values, [(0, int(not size)) for size in values.shape])
        self.arrays[name] = ("real", values if used else values[:1])

    def structs(self, name: str, kind: str, /, **fields: Any) -> None:
        """Add a table of structs, from an array for each of their fields."""
        columns = {key: np.asarray(values) for key, values in fields.items()}
        columns = {key: self.cast(own) if own.dtype.kind == "f" else own for key, own in columns.items()}
        types = [
            (key, np.int32 if own.dtype.kind == "i" else own.dtype, own.shape[1:])
            for key, own in columns.items()
        ]
        count = len(next(iter(columns.values())))
        table = np.zeros(max(count, 1), np.dtype(types, align=True))
        for key, values in columns.items():
            table[key][:count] = values
        self.arrays[name] = (kind, table)
