"""Data together with the labels that the user gave their entries."""

import functools
from collections.abc import Sequence
from typing import Any

import attrs

from lqdsl.arrays import Sealed, assign
from lqdsl.model.data.arithmetic import reordered
from lqdsl.model.data.axes import UNNAMED, Axis, split_labels
from lqdsl.model.data.signals import (
    Data,
    Signal,
    Varying,
    as_data,
    combine,
    describe,
    given_data,
    sealed,
    shape_of,
)


@attrs.frozen(eq=False, repr=False)
class Labelled(Sealed):
    """Data whose order is settled once it is known what they meet.

    Attributes:
        axes: One for each axis of a value, or none at all.
    """

    data: Data
    axes: tuple[Axis, ...] = ()

    def __repr__(self) -> str:
        labels = " by ".join(str(list(axis.names)) for axis in self.axes if axis)
        return f"{describe(self.data)} for {labels}" if labels else describe(self.data)

    def axis(self, position: int) -> Axis:
        """The first axis for 0, the last for -1."""
        return self.axes[position] if self.axes else UNNAMED

    @property
    def along(self) -> Axis:
        """The labels of the entries of a vector, a row or a column."""
        if len(self.axes) == 2 and not isinstance(self.data, Signal):
            return self.axes[0 if self.data.shape[1] == 1 else 1]
        return max(self.axes, key=lambda axis: len(axis.names), default=UNNAMED)

    def arranged(self, what: str, *names: Sequence[str] | None) -> Data:
        """The bare data, with each axis in the order of its names. ``None`` leaves an axis as it is."""
        if not self.axes:
            return self.data
        orders = [
            None if wanted is None else axis.order(wanted, what)
            for axis, wanted in zip(self.axes, names, strict=False)
        ]
        return sealed(combine(functools.partial(reordered, orders), self.data, text=describe(self.data)))

    def vector(self, what: str, names: Sequence[str]) -> Data:
        """The same for a vector, a row or a column."""
        return self.arranged(what, *(names if axis is self.along else None for axis in self.axes))

    def mirrored(self) -> "Labelled":
        """A square frame with labels on one axis only has the other in the same order."""
        if len(self.axes) != 2 or all(self.axes) or len(set(shape_of(self.data))) > 1:
            return self
        return Labelled(self.data, (self.axes[0] or self.axes[1],) * 2)

    def square(self, what: str) -> "Labelled":
        """A matrix whose rows and columns stand for the same things, with both in one order."""
        if len(self.axes) != 2:
            return self
        shared = self.axes[0] or self.axes[1]
        return Labelled(
            self.arranged(f"the other axis of {what}", shared.names, shared.names), (shared, shared)
        )


def as_labelled(value: Any, what: str, *, infinite: bool = False) -> Labelled:
    """Whatever ``as_data`` takes, a dict by name, a Series or a DataFrame."""
    if isinstance(value, Labelled):
        return value
    if isinstance(value := given_data(value), Signal):
        return Labelled(value, value.axes)
    entries, axes = split_labels(value, what)
    return Labelled(as_data(entries, what, infinite=infinite), axes)


def named_data(value: Any, name: str) -> Labelled:
    """The same for an argument such as A, whose function is then called A(t) in messages."""
    given = as_labelled(value, name)
    if isinstance(given.data, Varying) and not isinstance(value, Signal | Labelled):
        assign(given.data, text=f"{name}(t)")
    return given
