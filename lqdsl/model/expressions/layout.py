"""The columns of an affine form: the states, the inputs, 1, and whatever else it names."""

import os
from typing import Any, TypeAlias

import attrs
import numpy as np

from lqdsl.arrays import Floats, Indices, Sealed
from lqdsl.errors import ModelError
from lqdsl.model.data.checks import brief


def _identity() -> bytes:
    """A mark that tells one declaration from an equal one, and survives pickling."""
    return os.urandom(12)


@attrs.frozen(unsafe_hash=True)
class Symbols:
    """The variables of one system."""

    states: tuple[str, ...] = attrs.field(eq=False)
    inputs: tuple[str, ...] = attrs.field(eq=False)
    identity: bytes = attrs.field(factory=_identity)


@attrs.frozen(unsafe_hash=True)
class Slot(Sealed):
    """The columns of one parameter.

    Attributes:
        labels: Those of its entries, if it has any, in the order of ``value`` and of the columns.
        order: The same labels in the order that a plain vector is read in: that of the system, once known.
        forecast: If it holds the values of a table: that table, and the names of the system's variables.
    """

    name: str
    value: Floats = attrs.field(eq=False)
    identity: bytes = attrs.field(factory=_identity)
    labels: tuple[str, ...] = attrs.field(default=(), eq=False)
    order: tuple[str, ...] = attrs.field(default=(), eq=False)
    forecast: tuple[Any, tuple[str, ...]] | None = attrs.field(default=None, eq=False)


@attrs.frozen
class Unknown:
    """The column of one ``Variable``."""

    name: str
    identity: bytes = attrs.field(factory=_identity)


@attrs.frozen
class Rate:
    """The column of a time derivative of one entry of [x; u]."""

    index: int
    order: int


# A float stands for the state at that time.
Extra: TypeAlias = Slot | Unknown | Rate | float


@attrs.frozen
class ColumnOrder:
    """The order of the columns: states, inputs, the constant 1, then the extras."""

    space: Symbols | None = None
    extras: tuple[Extra, ...] = ()

    @property
    def one(self) -> int:
        """The column of the constant."""
        return 0 if self.space is None else len(self.space.states) + len(self.space.inputs)

    @property
    def width(self) -> int:
        """The number of columns."""
        return self.one + 1 + sum(map(self._size, self.extras)) if self.extras else self.one + 1

    @property
    def pins(self) -> list[float]:
        """The times at which the state is pinned."""
        return [extra for extra in self.extras if isinstance(extra, float)]

    def _size(self, extra: Extra) -> int:
        if isinstance(extra, Slot):
            return extra.value.size
        if not isinstance(extra, float):
            return 1
        return 0 if self.space is None else len(self.space.states)

    def columns(self, extra: Extra) -> range:
        """The columns of one extra."""
        first = self.one + 1 + sum(map(self._size, self.extras[: self.extras.index(extra)]))
        return range(first, first + self._size(extra))

    def places(self, wider: "ColumnOrder") -> Indices:
        """Where each column goes in a layout that includes this one."""
        extras = [column for extra in self.extras for column in wider.columns(extra)]
        return np.array([*range(self.one), wider.one, *extras])

    def joined(self, other: "ColumnOrder") -> "ColumnOrder":
        """The layout that includes both."""
        if other is self or other is CONSTANT:
            return self
        if self is CONSTANT:
            return other
        if self.space is not None and other.space is not None and self.space != other.space:
            raise ModelError(
                f"the variables of two different systems are mixed: one has the states "
                f"{brief(list(self.space.states))}, the other {brief(list(other.space.states))}"
            )
        new = tuple(extra for extra in other.extras if extra not in self.extras)
        names = {extra.name for extra in self.extras if isinstance(extra, Slot)}
        for extra in new:
            if isinstance(extra, Slot) and extra.name in names:
                raise ModelError(f"two different Parameters are named {extra.name!r}; use one, or rename one")
        return ColumnOrder(self.space or other.space, self.extras + new) if new or not self.space else self


CONSTANT = ColumnOrder()
