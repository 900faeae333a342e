"""What a problem has to plot: states, inputs and constrained expressions, each with its bounds and waypoints."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Literal, TypeAlias

import attrs
import numpy as np

from lqdsl.arrays import Floats
from lqdsl.form.standard import PathRows, PointRows, Region
from lqdsl.model.data.checks import shorten
from lqdsl.model.expressions.layout import Rate
from lqdsl.numerics.piecewise import Piecewise
from lqdsl.results.rates import Rates

Curve: TypeAlias = Callable[[Floats, Floats], Floats]  # from times (k,) and [x; u] (k, n + m) to (k,)


@attrs.frozen(eq=False)
class Bound:
    """A limit on a quantity: ``side * (quantity - level(t)) <= 0`` within the window of ``path``.

    Attributes:
        unit: The excess of the constraint when the quantity is beyond its level by 1.
        moving: The part of the limit that depends on the trajectory, as the right side of a cone may.
    """

    path: PathRows
    side: float
    level: Piecewise
    unit: float = 1.0
    moving: Curve | None = None

    def at(self, times: Floats, values: Floats) -> Floats:
        """The limit along a trajectory."""
        return self.level(times) + (0.0 if self.moving is None else self.moving(times, values))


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
        variable: Its place in [x; u], if it is a state or an input.
    """

    label: str
    evaluate: Curve
    bounds: list[Bound] = attrs.field(factory=list)
    marks: list[Mark] = attrs.field(factory=list)
    variable: int | None = None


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


def _rate(rates: Rates, rate: Rate, times: Floats, values: Floats) -> Floats:
    return rates(rate, times)


def _cone(path: PathRows, times: Floats, values: Floats) -> Floats:
    """The left side of a cone: its first row, without the bound, plus the norm of the others."""
    g = _apply(path.rows, times, values)
    total = g[:, 0] - _row(path, 0, -1)(times) + np.linalg.norm(g[:, 1:], axis=1)
    return total if path.rows.is_constant else _within(path, times, total)


def _norm(path: PathRows, times: Floats, values: Floats) -> Floats:
    total: Floats = np.linalg.norm(_apply(path.rows, times, values)[:, 1:], axis=1)
    return total if path.rows.is_constant else _within(path, times, total)


def _square(path: PathRows, times: Floats, values: Floats) -> Floats:
    return _norm(path, times, values) ** 2 / (4 * (path.squared or 1.0))


def slack(path: PathRows, times: Floats, values: Floats) -> Floats:
    """The distance to the constraint's nearest bound, (k,), given [x; u], (k, n + m); NaN off its window."""
    g = _apply(path.rows, times, values)
    excess = g[:, 0] + np.linalg.norm(g[:, 1:], axis=1) if path.cone else g.max(axis=1)
    return _within(path, times, -path.declared(excess))


def clearance(region: Region, times: Floats, values: Floats) -> Floats:
    """By how much the state exceeds a keep-out's relations at most: negative inside it, and NaN off its window."""
    excesses = []
    for part in region.parts:
        rows = part.rows(times)
        g = np.einsum("...kv,...v->...k", rows[..., :-1], values) + rows[..., -1]
        excesses.append(g[:, 0] + np.linalg.norm(g[:, 1:], axis=1) if part.cone else g.max(axis=1))
    return _within(region.parts[0], times, np.max(excesses, axis=0))


def _row(path: PathRows, row: int, columns: int | slice, factor: float = 1.0) -> Piecewise:
    return Piecewise(path.rows.breaks, factor * path.rows.coefficients[:, :, row, columns] + 0.0)


class Quantities:
    """The quantities of one problem.

    Attributes:
        variables: The states, then the inputs.
        expressions: The other constrained expressions. Of a cone, that is its norm.
        slacks: By constraint name.
        aliases: Further quantities that can be asked for by name.
    """

    def __init__(
        self,
        states: Sequence[str],
        inputs: Sequence[str],
        paths: Sequence[PathRows],
        points: Sequence[PointRows],
        rates: Rates | None = None,
    ) -> None:
        self._n, self._rates = len(states), rates
        self.variables = [
            Quantity(name, functools.partial(_variable, index), variable=index)
            for index, name in enumerate([*states, *inputs])
        ]
        self.expressions: dict[Hashable, Quantity] = {}
        self.slacks: dict[str, Quantity] = {}
        self.aliases: dict[str, Quantity] = {}
        for path in paths:
            self._add_path(path)
        for point in points:
            self._add_point(point)

    def _add_path(self, path: PathRows) -> None:
        zero = Bound(path, -1.0, Piecewise.constant(np.zeros(())))
        self.slacks[path.name] = Quantity(f"slack of {path.name}", functools.partial(slack, path), [zero])
        if path.cone:
            self._add_cone(path)
            return
        for row, (label, sign) in enumerate(zip(path.labels, path.signs.tolist(), strict=True)):
            weights = _row(path, row, slice(-1), sign).columns(slice(None))
            (used,) = np.nonzero(weights.coefficients[0, 0])
            if not weights.coefficients.any():  # it limits only rates, or only variables, which are no curves
                if not self._add_rate(path, row, label, sign) and not path.rows.is_constant:
                    self.expressions[path.name] = self.slacks[path.name]
                continue
            if weights.is_constant and len(used) == 1:
                quantity, factor = self.variables[used[0]], sign * float(weights.coefficients[0, 0, used[0]])
            else:
                key = (weights.coefficients.tobytes(), None if weights.is_constant else path.name)
                label = label if weights.is_constant else f"{path.name}: {label}"
                fresh = Quantity(label, functools.partial(_combination, path, weights))
                quantity, factor = self.expressions.setdefault(key, fresh), sign
            quantity.bounds.append(
                Bound(path, float(np.sign(factor)), _row(path, row, -1, -1.0 / factor), abs(factor))
            )

    def _add_rate(self, path: PathRows, row: int, label: str, sign: float) -> bool:
        """A row on one rate has that rate in its constant, as sign * (rate - limit). Take the two apart again."""
        if self._rates is None or (rate := self._rates.named(label)) is None:
            return False
        curve, excess = functools.partial(_rate, self._rates, rate), _row(path, row, -1, -sign)
        bound = Bound(path, sign, excess, moving=curve)
        ends = np.union1d(path.window, excess.breaks.clip(*path.window))
        inside = np.concatenate([ends[:-1] + share * np.diff(ends) for share in (0.3, 0.6)])
        levels, weights = bound.at(inside, inside), np.tile(np.diff(ends), 2)
        level = np.average(levels, weights=weights)  # on short pieces, a derivative has lost digits
        if np.average(np.abs(levels - level), weights=weights) <= 1e-6 * np.abs(curve(inside, inside)).max():
            bound = Bound(path, sign, Piecewise.constant(np.array(level)))
        self.expressions.setdefault(label, Quantity(label, curve)).bounds.append(bound)
        return True

    def _add_cone(self, path: PathRows) -> None:
        if path.squared not in (None, np.inf):
            level = Bound(path, 1.0, Piecewise.constant(np.array(path.squared)))
            self.expressions[path.name] = Quantity(path.labels[0], functools.partial(_square, path), [level])
            return
        bound, text = Bound(path, 1.0, _row(path, 0, -1, -1.0)), path.labels[0]
        self.aliases[text] = Quantity(text, functools.partial(_cone, path), [bound])
        if (weights := _row(path, 0, slice(-1), -1.0)).coefficients.any():
            bound = attrs.evolve(bound, moving=functools.partial(_combination, path, weights))
            text = shorten(f"norm([{', '.join(path.labels[1:])}])")
        label = text if "norm(" in path.name else f"{path.name}: {text}"
        self.expressions[path.name] = Quantity(label, functools.partial(_norm, path), [bound])

    def _add_point(self, point: PointRows) -> None:
        padding = np.zeros(len(self.variables) - self._n)
        for time, matrix in zip(point.times.tolist(), point.matrices, strict=True):
            for weights, offset in zip(matrix, point.offset.tolist(), strict=True):
                (used,) = np.nonzero(weights)
                found: list[tuple[Quantity, float]] = []
                if point.sense != "cone" and len(point.times) == 1:
                    keys = {
                        sign: (np.append(sign * weights + 0.0, padding).tobytes(), None) for sign in (1, -1)
                    }
                    found = [
                        (self.expressions[key], sign) for sign, key in keys.items() if key in self.expressions
                    ]
                    if len(used) == 1:
                        found = [(self.variables[used[0]], float(weights[used[0]]))]
                for quantity, factor in found:
                    side: Literal["below", "above"] = "below" if factor > 0 else "above"
                    quantity.marks.append(
                        Mark(time, -offset / factor, "equal" if point.sense == "equal" else side)
                    )
                for state in () if found else used:
                    self.variables[state].marks.append(Mark(time))
