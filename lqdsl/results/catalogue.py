"""From what the user asks to see to panels of quantities."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import attrs
import numpy as np

from lqdsl.arrays import Floats
from lqdsl.errors import ModelError
from lqdsl.form.dates import Calendar
from lqdsl.form.standard import PathRows, PointRows, Region
from lqdsl.model.data.checks import brief
from lqdsl.model.data.symbolic import grouped
from lqdsl.model.expressions.affine import Affine
from lqdsl.model.expressions.norms import Magnitude
from lqdsl.model.expressions.quadratic import Quadratic
from lqdsl.numerics.piecewise import Piecewise
from lqdsl.results.quantities import Bound, Curve, Mark, Panel, Quantities, Quantity, clearance
from lqdsl.results.rates import Rates
from lqdsl.results.values import Evaluator, Scope, is_steady

Signals: TypeAlias = Any  # a name, an expression or a table; a list of those or of lists of them; or a dict

_MOST_PANELS = 18  # beyond these, quantities share panels
_SHARING = 4  # quantities then share a panel,
_MOST_SHARED = 24  # unless there are more than these of their kind, which then all share one
_PROBES = 32  # points at which an expression is compared with the problem's own quantities
_SAME = 1e-9


class Catalogue:
    """The quantities of one problem, and the ways to arrange them in panels."""

    def __init__(
        self,
        states: Sequence[str],
        inputs: Sequence[str],
        paths: Sequence[PathRows],
        points: Sequence[PointRows],
        *,
        outputs: Mapping[str, Floats] | None = None,
        parameters: Mapping[str, Floats] | None = None,
        rates: Rates | None = None,
        calendar: Calendar | None = None,
        regions: Sequence[Region] = (),
    ) -> None:
        self._scope = Scope(tuple(states), tuple(inputs), outputs, parameters, rates, calendar)
        self._known = Quantities(states, inputs, paths, points, rates)
        for region in regions:
            zero = Bound(region.parts[0], -1.0, Piecewise.constant(np.zeros(())))
            slack = Quantity(f"slack of {region.name}", functools.partial(clearance, region), [zero])
            self._known.aliases[region.name] = slack

    def panels(self, signals: Signals | None, *, without: Quantity | None = None) -> list[Panel]:
        """A panel for each entry of ``signals``, or by default for as much as stays readable."""
        if signals is None:
            label = None if without is None else without.label
            return [panel for panel in self._overview() if panel.label != label]
        named = signals.items() if isinstance(signals, Mapping) else [(None, e) for e in _entries(signals)]
        panels = []
        for label, entry in named:
            quantities = [quantity for signal in _entries(entry) for quantity in self._find(signal)]
            own = quantities[0].label if len(quantities) == 1 else ""
            panels.append(Panel(own if label is None else str(label), quantities))
        return panels or self.panels([])

    def scalar(self, signal: object) -> Quantity:
        """The one quantity that a signal stands for."""
        found = self._find(signal)
        if len(found) != 1:
            raise ModelError(f"against must be a scalar, but {brief(signal)} has {len(found)} entries")
        return found[0]

    def _overview(self) -> list[Panel]:
        known, n = self._known, len(self._scope.states)
        expressions = list(known.expressions.values())
        for rest in (_apart(expressions), _sharing(self._slacks_of(expressions), "slacks")):
            if len(known.variables) + len(rest) <= _MOST_PANELS:
                return _apart(known.variables) + rest
        states, inputs = known.variables[:n], known.variables[n:]
        crowded = [quantity for kind in (states, inputs) if len(kind) > _MOST_SHARED for quantity in kind]
        slacks = self._slacks_of(crowded + expressions)
        return _sharing(states, "states") + _sharing(inputs, "inputs") + _sharing(slacks, "slacks")

    def _slacks_of(self, quantities: Sequence[Quantity]) -> list[Quantity]:
        names = {bound.path.name for quantity in quantities for bound in quantity.bounds}
        return [quantity for name, quantity in self._known.slacks.items() if name in names]

    def _find(self, signal: object) -> list[Quantity]:
        if not isinstance(signal, str):
            return self._entries_of(self._scope.symbolic(signal))
        known, outputs = self._known, self._scope.outputs or {}
        labelled = {quantity.label: quantity for quantity in [*known.expressions.values(), *known.variables]}
        named = {
            **known.slacks,
            **{each.label: each for each in known.slacks.values()},
            **known.aliases,
            **labelled,
        }
        if signal in named:
            return [named[signal]]
        if signal in outputs:
            row = outputs[signal]
            return [self._recognised(signal, lambda times, values: values @ row[:-1] + row[-1], steady=True)]
        choices = dict.fromkeys([*self._scope.names, *labelled, *known.slacks])
        raise ModelError(f"there is no signal {signal!r}; choose from {list(choices)}, or give an expression")

    def _entries_of(self, item: Affine | Magnitude | Quadratic) -> list[Quantity]:
        def evaluate(index: int, times: Floats, values: Floats) -> Floats:
            return Evaluator(self._scope, times, values)(item).reshape(len(times), -1)[:, index]

        size = len(self._known.variables)
        count = Evaluator(self._scope, np.zeros(1), np.zeros((1, size)))(item).size
        labels = [item.text] if count == 1 else [f"{grouped(item.text)}[{index}]" for index in range(count)]
        quantities = [
            self._recognised(text, functools.partial(evaluate, i), steady=is_steady(item))
            for i, text in enumerate(labels)
        ]
        if isinstance(item, Affine) and len(item.axis.names) == count and (item.is_known or item.text == "y"):
            return [
                attrs.evolve(each, label=name) for each, name in zip(quantities, item.axis.names, strict=True)
            ]
        return quantities

    def _recognised(self, label: str, evaluate: Curve, *, steady: bool) -> Quantity:
        """A quantity, with the bounds and waypoints of whichever of the problem's it is a multiple of.

        One that is not ``steady``, but has data that vary, is compared with constrained expressions only.
        """
        known = [*(self._known.variables if steady else ()), *self._known.expressions.values()]
        # Fixed values of no pattern, on which two different expressions do not agree.
        values = np.random.default_rng(0).normal(size=(_PROBES, len(self._known.variables)))
        bounds: list[Bound] = []
        marks: list[Mark] = []
        seen: dict[tuple[float, float], Floats] = {}
        for quantity in known:
            window = quantity.bounds[0].path.window if quantity.bounds else (0.0, 0.0)
            times = np.linspace(window[0], window[1], _PROBES)
            if window not in seen:
                seen[window] = evaluate(times, values)
            own, theirs = seen[window], quantity.evaluate(times, values)
            if (factor := _ratio(own, theirs)) is not None:
                if quantity.variable is not None and factor == 1:
                    return quantity
                bounds += [_scaled(bound, factor) for bound in quantity.bounds]
                marks += [_moved(mark, factor) for mark in quantity.marks]
            elif (factor := _ratio(own, np.abs(theirs))) is not None:
                bounds += [_scaled(bound, factor) for bound in _symmetric(quantity.bounds)]
        return Quantity(label, evaluate, bounds, marks)


def _ratio(own: Floats, theirs: Floats) -> float | None:
    """The factor, other than 0, by which some values are a multiple of others."""
    if not (np.isfinite(own).all() and np.isfinite(theirs).all() and own.any() and theirs.any()):
        return None
    place = np.abs(theirs).argmax()
    factor = float(own[place] / theirs[place])
    return factor if np.abs(own - factor * theirs).max() <= _SAME * np.abs(own).max() else None


def _scaled(bound: Bound, factor: float) -> Bound:
    level, moving = Piecewise(bound.level.breaks, factor * bound.level.coefficients), bound.moving
    moved = None if moving is None else lambda times, values: factor * moving(times, values)
    return Bound(
        bound.path, bound.side if factor > 0 else -bound.side, level, bound.unit / abs(factor), moved
    )


def _moved(mark: Mark, factor: float) -> Mark:
    senses: dict[str, Any] = {"below": "above", "above": "below"} if factor < 0 else {}
    return Mark(
        mark.time, None if mark.level is None else factor * mark.level, senses.get(mark.sense, mark.sense)
    )


def _symmetric(bounds: Sequence[Bound]) -> list[Bound]:
    """The upper bounds that are mirrored below, and so bound the absolute value."""
    return [
        upper
        for upper in bounds
        for lower in bounds
        if upper.side > 0 > lower.side
        and upper.path.window == lower.path.window
        and np.array_equal(upper.level.coefficients, -lower.level.coefficients)
    ]


def _apart(quantities: Sequence[Quantity]) -> list[Panel]:
    return [Panel(quantity.label, [quantity]) for quantity in quantities]


def _sharing(quantities: Sequence[Quantity], noun: str) -> list[Panel]:
    if len(quantities) <= _SHARING:
        return _apart(quantities)
    if len(quantities) > _MOST_SHARED:
        return [Panel(f"{len(quantities)} {noun}", quantities)]
    size = -(-len(quantities) // -(-len(quantities) // _SHARING))
    groups = [quantities[first : first + size] for first in range(0, len(quantities), size)]
    return [Panel(noun if len(group) > 1 else group[0].label, group) for group in groups]


def _entries(signals: object) -> list[object]:
    entries = list(signals) if isinstance(signals, list | tuple | np.ndarray) else [signals]
    if not entries:
        raise ModelError("signals is empty; give at least one, or None for all")
    return entries
