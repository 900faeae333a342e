"""Affine forms: rows of coefficients on the states, the inputs, 1, and any parameters or pinned states."""

import functools
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from lqdsl.arrays import Floats, Indices, Sealed, assign
from lqdsl.errors import ModelError
from lqdsl.model.data.arithmetic import reordered
from lqdsl.model.data.axes import UNNAMED, Axis, split_labels
from lqdsl.model.data.checks import TABLE_ADVICE, brief, real_array, shorten
from lqdsl.model.data.labelled import Labelled, as_labelled
from lqdsl.model.data.signals import Data, Derived, Signal, combine, degree_of, describe, holds
from lqdsl.model.data.symbolic import Symbolic, grouped
from lqdsl.model.expressions.factors import as_factor, is_given
from lqdsl.model.expressions.layout import CONSTANT, ColumnOrder, Rate


@attrs.frozen(eq=False)
class Affine(Sealed):
    """A scalar, with data of shape (width,), or a vector, with data of shape (k, width).

    Attributes:
        axis: The names of its entries, by which labelled data are matched with it.
    """

    layout: ColumnOrder
    data: Data
    text: str = attrs.field(converter=shorten)
    axis: Axis = UNNAMED

    @property
    def is_known(self) -> bool:
        """Whether it involves no variable and no parameter."""
        return self.layout.space is None and not self.layout.extras

    def within(self, layout: ColumnOrder) -> Data:
        """The data with the columns of a wider layout."""
        if layout is self.layout or layout == self.layout:
            return self.data
        places = layout.one if self.is_known else self.layout.places(layout)
        if not isinstance(self.data, Signal):
            return _widen(places, layout.width, self.data)
        return combine(functools.partial(_widen, places, layout.width), self.data)

    def pruned(self) -> "Affine":
        """The same without the rates that it does not use, since using one makes an input continuous."""
        layout, data = self.layout, self.data
        if not layout.extras or isinstance(data, Signal):
            return self
        rates = {extra: layout.columns(extra)[0] for extra in layout.extras if isinstance(extra, Rate)}
        idle = {extra: column for extra, column in rates.items() if not data[..., column].any()}
        kept = ColumnOrder(layout.space, tuple(extra for extra in layout.extras if extra not in idle))
        return Affine(kept, np.delete(data, list(idle.values()), -1), self.text, self.axis) if idle else self

    def arranged(self, axis: Axis, what: str = "") -> "Affine":
        """The same with its entries, if they are labelled, in the order of another axis."""
        order = self.axis.order(axis.names, what or self.text)
        data = self.data if order is None else combine(functools.partial(reordered, [order]), self.data)
        return Affine(self.layout, data, self.text, axis if self.axis.movable else self.axis)

    def plus(self, other: "Affine") -> "Affine":
        """The sum; a scalar is added to every entry of a vector."""
        return self._merge(np.add, other, f"{self.text} + {other.text}")

    def minus(self, other: "Affine") -> "Affine":
        """The difference."""
        return self._merge(np.subtract, other, f"{self.text} - {grouped(other.text)}")

    def _merge(self, function: np.ufunc, other: "Affine", text: str) -> "Affine":
        layout = self.layout.joined(other.layout)
        operation = functools.partial(_entrywise, function, self.text, other.text)
        left, right, axis = matched(self, other)
        return Affine(layout, combine(operation, left.within(layout), right.within(layout)), text, axis)

    def negated(self) -> "Affine":
        """Minus this."""
        return Affine(self.layout, -self.data, f"-{grouped(self.text)}", self.axis)

    def times(self, factor: "Data | Labelled") -> "Affine":
        """The product with a number, or entry by entry with a vector."""
        form, multiple, axis = matched(self, known(factor))
        operation = functools.partial(_entrywise, np.multiply, multiple.text, self.text)
        data = combine(operation, multiple.data, form.data, product=True)
        return Affine(self.layout, data, f"{grouped(multiple.text)}*{grouped(self.text)}", axis)

    def over(self, divisor: Labelled) -> "Affine":
        """The quotient by a number, or entry by entry by a vector."""
        text = f"{grouped(self.text)}/{grouped(describe(divisor.data))}"
        return attrs.evolve(
            self.times(Labelled(reciprocal(divisor.data, self.text), divisor.axes)), text=text
        )

    def mapped(self, matrix: Labelled, *, on_right: bool = False) -> "Affine":
        """``matrix @ self``, or ``self @ matrix``."""
        factors = (grouped(describe(matrix.data)), grouped(self.text))
        text = " @ ".join(factors[::-1] if on_right else factors)
        if sorted(self.axis.names) in [sorted(axis.names) for axis in matrix.axes if axis]:
            matrix = matrix.mirrored()
        inner = 0 if on_right else len(matrix.axes) - 1
        names = [self.axis.names if place == inner else None for place in range(len(matrix.axes))]
        axis = Axis(matrix.axes[1 - inner].names, "headings") if len(matrix.axes) == 2 else UNNAMED
        values = matrix.arranged(f"the matrix in {text}", *names)
        data = combine(functools.partial(_map, on_right, text), values, self.data, product=True)
        return Affine(self.layout, data, text, axis).pruned()

    def entries(self, key: int | slice | Sequence[int], text: str) -> "Affine":
        """One entry of a vector, or several."""
        if isinstance(self.data, Signal):
            data = combine(functools.partial(_select, key, self.text), self.data)
        else:
            data = _select(key, self.text, self.data[None])[0]
        try:
            names = tuple(np.atleast_1d(np.array(self.axis.names, dtype=object)[key]).tolist())
        except (IndexError, TypeError, ValueError):
            names = ()
        return Affine(self.layout, data, text, Axis(names, self.axis.kind)).pruned()

    def scalar(self, advice: str = "") -> "Affine":
        """The same as a scalar; it must have one entry."""
        if not isinstance(self.data, Signal) and self.data.ndim == 1:
            return self
        return Affine(
            self.layout, combine(functools.partial(_scalar, self.text, advice), self.data), self.text
        )


class AffineLike(Symbolic):
    """Something of the user's that stands for an affine form."""

    __slots__ = ()
    _affine: Affine

    def _as_data(self) -> Any:
        form = self._affine
        if not is_given(form.layout):
            return None
        data = as_factor(form.layout, form.data, form.text)
        if isinstance(data, Signal) and form.axis:
            assign(data, axes=(form.axis,))
        return data


def matched(left: Affine, right: Affine) -> tuple[Affine, Affine, Axis]:
    """Two forms that meet entry by entry, with labelled entries put in place; and the names of the result."""
    if not right.axis and right.layout.space is None:
        return left, right, left.axis
    if not left.axis and left.layout.space is None:
        return left, right, right.axis
    if right.axis.movable and (right.axis.kind == "labels" or left.axis.kind != "labels"):
        return left, right.arranged(left.axis), left.axis
    if left.axis.movable:
        return left.arranged(right.axis), right, right.axis
    return left, right, left.axis if left.axis == right.axis else UNNAMED


def known(given: "Data | Labelled") -> Affine:
    """A number or a vector of numbers as an affine form."""
    data, axis = (given.data, given.along) if isinstance(given, Labelled) else (given, UNNAMED)
    if not isinstance(data, Signal) and data.ndim < 2:
        return Affine(CONSTANT, data[..., None], describe(data), axis)
    return Affine(CONSTANT, combine(functools.partial(_column, describe(data)), data), describe(data), axis)


def as_affine(value: Any, what: str, *, infinite: bool = False) -> Affine:
    """An expression, data, or a list or a dict of scalar expressions, as an affine form."""
    if isinstance(value, AffineLike):
        return value._affine
    if type(value) is float or type(value) is int:
        return known(real_array(value, what, infinite=infinite))
    entries, axes = split_labels(value, what)
    if not holds(entries, lambda entry: isinstance(entry, AffineLike)):
        return known(as_labelled(value, what, infinite=infinite))
    if any(isinstance(entry, list | tuple) for entry in entries):
        raise ModelError(f"{what} must be a flat list of expressions, but is {brief(value)}")
    parts = [as_affine(entry, what, infinite=infinite) for entry in entries]
    if axes:
        return attrs.evolve(stacked([part.scalar() for part in parts]), axis=axes[0])
    for part in parts:
        if part.is_known:
            part.arranged(UNNAMED)  # refuses labels, which a list has no use for
    return stacked(parts)


def stacked(parts: Sequence[Affine]) -> Affine:
    """The vector of all the entries of the parts."""
    layout = functools.reduce(ColumnOrder.joined, (part.layout for part in parts))
    data = combine(_concatenate, *(part.within(layout) for part in parts))
    named = all(part.axis and not part.axis.movable for part in parts)
    axis = Axis(tuple(name for part in parts for name in part.axis.names)) if named else UNNAMED
    return Affine(layout, data, f"[{', '.join(part.text for part in parts)}]", axis)


def reciprocal(divisor: Data, dividend: str) -> Data:
    """One over some data."""
    if isinstance(divisor, Signal):
        return Derived(
            np.reciprocal, (divisor,), 0 if degree_of(divisor) == 0 else None, f"1/({divisor.text})"
        )
    if not divisor.all():
        raise ModelError(f"{dividend} is divided by zero")
    return combine(np.reciprocal, divisor)


def as_rows(data: Floats) -> Floats:
    """The values of a form over time, with a scalar as one row; shape (times, k, width)."""
    return data[:, None] if data.ndim == 2 else data


def _column(text: str, values: Floats) -> Floats:
    if values.ndim == 3 and 1 in values.shape[1:]:
        values = values.reshape(len(values), -1)
    if values.ndim > 2:
        raise ModelError(
            f"expected a number or a vector, but {text} has shape {values.shape[1:]}; "
            f"a matrix multiplies an expression with @, and {TABLE_ADVICE}"
        )
    return values[..., None]


def _widen(places: Indices | int, width: int, data: Floats) -> Floats:
    wide = np.zeros((*data.shape[:-1], width))
    wide[..., places] = data[..., 0] if isinstance(places, int) else data
    return wide


def _entrywise(function: np.ufunc, first: str, second: str, left: Floats, right: Floats) -> Floats:
    if left.ndim != right.ndim:
        left, right = as_rows(left), as_rows(right)
    elif left.ndim == 3 and left.shape[1] != right.shape[1] and 1 not in (left.shape[1], right.shape[1]):
        raise ModelError(f"{first} has shape ({left.shape[1]},), but {second} has shape ({right.shape[1]},)")
    return np.asarray(function(left, right))


def _map(on_right: bool, text: str, matrix: Floats, data: Floats) -> Floats:
    rows, given = as_rows(data), matrix.shape[1:]
    if on_right and matrix.ndim == 3:
        matrix = matrix.swapaxes(1, 2)
    if matrix.ndim not in (2, 3) or matrix.shape[-1] != rows.shape[1]:
        size = rows.shape[1]
        expected = f"({size}, k)" if on_right else f"(k, {size})"
        raise ModelError(
            f"in {text}, the matrix must have shape {expected} or ({size},), but has shape {given}"
        )
    return (matrix[:, None] @ rows)[:, 0] if matrix.ndim == 2 else matrix @ rows


class NoSuchEntry(ModelError, IndexError):
    """An index beyond a vector expression."""


def _select(key: int | slice | Sequence[int], text: str, data: Floats) -> Floats:
    if data.ndim == 2:
        raise ModelError(f"{text} is a scalar, so it has no entries")
    try:
        chosen = data[:, key]
    except (IndexError, TypeError, ValueError, OverflowError):
        raise NoSuchEntry(f"{text} has {data.shape[1]} entries, so it has no entry {brief(key)}") from None
    if not chosen.size:
        raise ModelError(f"{text} has {data.shape[1]} entries, and {brief(key)} selects none of them")
    return chosen


def _scalar(text: str, advice: str, data: Floats) -> Floats:
    if data.ndim == 3 and data.shape[1] != 1:
        raise ModelError(f"expected a scalar, but {text} has {data.shape[1]} entries{advice}")
    return data.reshape(len(data), -1)


def _concatenate(*parts: Floats) -> Floats:
    return np.concatenate([as_rows(part) for part in parts], axis=1)
