"""What there is to plot: states, inputs and constrained expressions, each with its bounds and waypoints."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Literal, TypeAlias

import attrs
import numpy as np

from lqdsl.arrays import Floats
from lqdsl.errors import ModelError
from lqdsl.model.standard import PathRows, PointRows
from lqdsl.numerics.piecewise import Piecewise

Signals: TypeAlias = str | Sequence[str | Sequence[str]]

_MOST_PANELS = 12  # beyond these, quantities share panels
_MOST_APART = 4  # of one kind that then still get a panel each


@attrs.frozen(eq=False)
class Bound:
    """A limit on a quantity: ``side * (quantity - level(t)) <= 0`` within the window of ``path``.

    Attributes:
        unit: The excess of the constraint when the quantity is beyond its level by 1.
    """

    path: PathRows
    side: float
    level: Piecewise
    unit: float = 1.0


@attrs.frozen
class Mark:
    """A waypoint on a quantity. Without a level it ties the quantity to others, and only its time shows."""

    time: float
    level: float | None = None
    sense: Literal["equal", "below", "above"] = "equal"


@attrs.frozen(eq=False)
class Quantity:
    """A scalar over time.

    Attributes:
        evaluate: From times (k,) and values of [x; u] (k, n + m) to the quantity (k,), with NaN where it is
            not defined.
    """

    label: str
    evaluate: Callable[[Floats, Floats], Floats]
    bounds: list[Bound] = attrs.field(factory=list)
    marks: list[Mark] = attrs.field(factory=list)


@attrs.frozen(eq=False)
class Panel:
    """The quantities that share one axes."""

    label: str
    quantities: Sequence[Quantity]


def _variable(index: int, times: Floats, values: Floats) -> Floats:
    return values[:, index]


def _within(path: PathRows, times: Floats, values: Floats) -> Floats:
    return np.where((times >= path.window[0]) & (times <= path.window[1]), values, np.nan)


def _apply(rows: Piecewise, times: Floats, values: Floats) -> Floats:
    """``rows(t) @ [x; u; 1]``, shape (times, k)."""
    weights, offsets = rows.columns(slice(-1)), rows.columns(slice(-1, None))
    return np.asarray(np.einsum("tkv,tv->tk", weights(times), values) + offsets(times)[..., 0])


def _combination(path: PathRows, weights: Piecewise, times: Floats, values: Floats) -> Floats:
    total: Floats = np.einsum("tv,tv->t", weights(times), values)
    return total if weights.is_constant else _within(path, times, total)


def _cone(path: PathRows, times: Floats, values: Floats) -> Floats:
    """The left side of a cone: its first row, without the bound, plus the norm of the others."""
    g = _apply(path.rows, times, values)
    total = g[:, 0] - _row(path, 0, -1)(times) + np.linalg.norm(g[:, 1:], axis=1)
    return total if path.rows.is_constant else _within(path, times, total)


def slack(path: PathRows, times: Floats, values: Floats) -> Floats:
    """The distance to the constraint's nearest bound, (k,), given [x; u], (k, n + m); NaN off its window."""
    g = _apply(path.rows, times, values)
    return _within(path, times, -(g[:, 0] + np.linalg.norm(g[:, 1:], axis=1) if path.cone else g.max(axis=1)))


def _row(path: PathRows, row: int, columns: int | slice, factor: float = 1.0) -> Piecewise:
    return Piecewise(path.rows.breaks, factor * path.rows.coefficients[:, :, row, columns] + 0.0)


class Catalogue:
    """The quantities of one problem, and the ways to arrange them in panels."""

    def __init__(
        self,
        states: Sequence[str],
        inputs: Sequence[str],
        paths: Sequence[PathRows],
        points: Sequence[PointRows],
    ) -> None:
        self._n = len(states)
        self._variables = [
            Quantity(name, functools.partial(_variable, index))
            for index, name in enumerate([*states, *inputs])
        ]
        self._expressions: dict[Hashable, Quantity] = {}
        self._slacks: dict[str, Quantity] = {}
        for path in paths:
            self._add_path(path)
        for point in points:
            self._add_point(point)

    def _add_path(self, path: PathRows) -> None:
        zero = Bound(path, -1.0, Piecewise.constant(np.zeros(())))
        self._slacks[path.name] = Quantity(f"slack of {path.name}", functools.partial(slack, path), [zero])
        if path.cone:
            bound = Bound(path, 1.0, _row(path, 0, -1, -1.0))
            self._expressions[path.name] = Quantity(path.labels[0], functools.partial(_cone, path), [bound])
            return
        for row, (label, sign) in enumerate(zip(path.labels, path.signs.tolist(), strict=True)):
            weights = _row(path, row, slice(-1), sign).columns(slice(None))
            (used,) = np.nonzero(weights.coefficients[0, 0])
            if weights.is_constant and len(used) == 1:
                quantity, factor = self._variables[used[0]], sign * float(weights.coefficients[0, 0, used[0]])
            else:
                key = (weights.coefficients.tobytes(), None if weights.is_constant else path.name)
                label = label if weights.is_constant else f"{path.name}: {label}"
                fresh = Quantity(label, functools.partial(_combination, path, weights))
                quantity, factor = self._expressions.setdefault(key, fresh), sign
            quantity.bounds.append(
                Bound(path, float(np.sign(factor)), _row(path, row, -1, -1.0 / factor), abs(factor))
            )

    def _add_point(self, point: PointRows) -> None:
        padding = np.zeros(len(self._variables) - self._n)
        for time, matrix in zip(point.times.tolist(), point.matrices, strict=True):
            for weights, offset in zip(matrix, point.offset.tolist(), strict=True):
                (used,) = np.nonzero(weights)
                found: list[tuple[Quantity, float]] = []
                if point.sense != "cone" and len(point.times) == 1:
                    keys = {
                        sign: (np.append(sign * weights + 0.0, padding).tobytes(), None) for sign in (1, -1)
                    }
                    found = [
                        (self._expressions[key], sign)
                        for sign, key in keys.items()
                        if key in self._expressions
                    ]
                    if len(used) == 1:
                        found = [(self._variables[used[0]], float(weights[used[0]]))]
                for quantity, factor in found:
                    side: Literal["below", "above"] = "below" if factor > 0 else "above"
                    quantity.marks.append(
                        Mark(time, -offset / factor, "equal" if point.sense == "equal" else side)
                    )
                for state in () if found else used:
                    self._variables[state].marks.append(Mark(time))

    def panels(self, signals: Signals | None) -> list[Panel]:
        """A panel for each entry of ``signals``, or by default for as much as stays readable."""
        if signals is None:
            return self._overview()
        panels = []
        for entry in _entries(signals):
            quantities = [self._find(name) for name in _entries(entry)]
            panels.append(Panel(quantities[0].label if len(quantities) == 1 else "", quantities))
        return panels

    def _overview(self) -> list[Panel]:
        def apart(quantities: Sequence[Quantity]) -> list[Panel]:
            return [Panel(quantity.label, [quantity]) for quantity in quantities]

        def grouped(quantities: Sequence[Quantity], noun: str) -> list[Panel]:
            few = len(quantities) <= _MOST_APART
            return apart(quantities) if few else [Panel(f"{len(quantities)} {noun}", quantities)]

        expressions = list(self._expressions.values())
        for rest in (apart(expressions), grouped(self._slacks_of(expressions), "slacks")):
            if len(self._variables) + len(rest) <= _MOST_PANELS:
                return apart(self._variables) + rest
        states, inputs = self._variables[: self._n], self._variables[self._n :]
        crowded = [quantity for kind in (states, inputs) if len(kind) > _MOST_APART for quantity in kind]
        slacks = self._slacks_of(crowded + expressions)
        return grouped(states, "states") + grouped(inputs, "inputs") + grouped(slacks, "slacks")

    def _slacks_of(self, quantities: Sequence[Quantity]) -> list[Quantity]:
        names = {bound.path.name for quantity in quantities for bound in quantity.bounds}
        return [quantity for name, quantity in self._slacks.items() if name in names]

    def _find(self, name: object) -> Quantity:
        labelled = {quantity.label: quantity for quantity in [*self._expressions.values(), *self._variables]}
        known = {**self._slacks, **{each.label: each for each in self._slacks.values()}, **labelled}
        if not isinstance(name, str) or name not in known:
            choices = dict.fromkeys(
                [*(variable.label for variable in self._variables), *labelled, *self._slacks]
            )
            raise ModelError(f"plot: there is no signal {name!r}; choose from {list(choices)}")
        return known[name]


def _entries(signals: object) -> list[object]:
    entries = list(signals) if isinstance(signals, list | tuple | np.ndarray) else [signals]
    if not entries:
        raise ModelError("plot: signals is empty; give at least one name, or None for all")
    return entries
