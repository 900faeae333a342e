"""Where a problem's variables and rates go among the columns of its standard form.

A ``Variable`` becomes a state after the system's, and the rate of an input an input after the system's.
"""

import functools
import operator
from collections.abc import Callable, Iterator
from typing import Any

import attrs
import numpy as np

from lqdsl.arrays import Floats, Indices
from lqdsl.errors import ModelError
from lqdsl.model.data.settling import Moment
from lqdsl.model.data.signals import Data, Signal, combine
from lqdsl.model.declarations.system import System
from lqdsl.model.expressions.affine import Affine
from lqdsl.model.expressions.layout import ColumnOrder, Rate, Slot, Unknown
from lqdsl.model.expressions.unknowns import derivative


@functools.cache
def _opener(kind: type) -> Callable[[Any], Any] | bool:
    """What gives the parts of a declaration of this type; or whether it is a leaf that counts."""
    if issubclass(kind, Affine | Signal | Moment):
        return True
    if kind in (tuple, list):
        return kind
    names = [field.name for field in attrs.fields(kind)] if attrs.has(kind) else []
    return len(names) > 0 and operator.attrgetter(*names, "__class__")  # which makes a tuple of one name too


def leaves_in(declared: Any, found: list[Any]) -> list[Any]:
    """``found``, with every affine form, every other signal and every date in a tuple of declarations."""
    for item in declared:
        if item is not None and (opener := _opener(type(item))):  # type: ignore[arg-type]
            found.append(item) if opener is True else leaves_in(opener(item), found)
    return found


def forms_in(declared: object) -> Iterator[Affine]:
    """Every affine form in some declarations."""
    return (leaf for leaf in leaves_in((declared,), []) if type(leaf) is Affine)


def rate_name(name: str, order: int) -> str:
    """As the user would write it."""
    return "rate(" * order + name + ")" * order


class Columns:
    """The states and the inputs of one problem.

    Attributes:
        states: The names of the system's states, then those of the variables.
        inputs: The names of the system's inputs, then those of the rates.
        rates: For each of those rates, the input that it is the rate of.
        plain: Whether there are neither variables nor rates of inputs.
    """

    def __init__(self, system: System, declared: object) -> None:
        self._system, space = system, system._space
        self._n, self._m = len(space.states), len(space.inputs)
        found = [
            extra
            for form in forms_in(declared)
            if form.layout.extras and form.layout.space in (None, space)
            for extra in self.by_dynamics(form).layout.extras
        ]
        self._unknowns = list(dict.fromkeys(extra for extra in found if isinstance(extra, Unknown)))
        used = {(order, r.index) for r in found if isinstance(r, Rate) for order in range(1, r.order + 1)}
        self._rates = [Rate(index, order) for order, index in sorted(used)]
        self.states = space.states + tuple(unknown.name for unknown in self._unknowns)
        self.inputs = space.inputs + tuple(
            rate_name(space.inputs[r.index - self._n], r.order) for r in self._rates
        )
        self.rates = tuple(self._input(Rate(r.index, r.order - 1)) for r in self._rates)
        self.plain = not (self._unknowns or self._rates)
        names = [*self.states, *space.inputs, *{extra.name for extra in found if isinstance(extra, Slot)}]
        for unknown in self._unknowns:
            if names.count(unknown.name) > 1:
                raise ModelError(
                    f"Variable {unknown.name!r}: another Variable, a Parameter, a state or an input has that name"
                )

    def _input(self, rate: Rate) -> int:
        return self._m + self._rates.index(rate) if rate.order else rate.index - self._n

    def by_dynamics(self, form: Affine) -> Affine:
        """The form with the dynamics in place of each rate of a state."""
        for extra in form.layout.extras:
            if isinstance(extra, Rate) and extra.index < self._n:
                slope = self._slope(extra, form.text)
                layout = form.layout.joined(slope.layout)
                operation = functools.partial(_substituted, layout.columns(extra)[0])
                data = combine(operation, form.within(layout), slope.within(layout), product=True)
                rest = tuple(other for other in layout.extras if other != extra)
                form = Affine(ColumnOrder(layout.space, rest), data, form.text, form.axis)
        return form

    def _slope(self, rate: Rate, text: str) -> Affine:
        if self._system.dt is not None:
            raise ModelError(
                f"{text}: the state of a discrete system has no rate; write (A @ x + B @ u - x) / dt"
            )
        slope = Affine(self._system.x._affine.layout, self._system._dynamics(), text).entries(
            rate.index, text
        )
        if rate.order > 1 and isinstance(slope.data, Signal):
            raise ModelError(f"{text} takes a second derivative of a state, which needs a constant System")
        for _ in range(rate.order - 1):
            slope = self.by_dynamics(derivative(slope))
        return slope

    def placed(self, form: Affine, slots: ColumnOrder) -> Data:
        """The data on ``[states; inputs; 1; parameters; pinned states]``, with the parameters of ``slots``."""
        n, one, layout = len(self.states), len(self.states) + len(self.inputs), form.layout
        places = [*(self.own if layout.space else ()), one]
        width = one + (slots.width if any(isinstance(extra, Slot) for extra in layout.extras) else 1)
        pinned = {time: width + n * place for place, time in enumerate(dict.fromkeys(layout.pins))}
        for extra in layout.extras:
            if isinstance(extra, Slot):
                places += [one + column for column in slots.columns(extra)]
            elif isinstance(extra, Unknown):
                places.append(self._n + self._unknowns.index(extra))
            elif isinstance(extra, Rate):
                places.append(n + self._input(extra))
            else:
                places += range(pinned[extra], pinned[extra] + self._n)
        return combine(functools.partial(_spread, np.array(places), width + n * len(pinned)), form.data)

    @property
    def own(self) -> list[int]:
        """The columns of the system's states and inputs."""
        return [*range(self._n), *range(len(self.states), len(self.states) + self._m)]

    def dynamics(self) -> Data:
        """``[A, B, drift]``, under which the variables stay as they are."""
        data = self._system._dynamics()
        if self.plain:
            return data
        rows = Affine(self._system.x._affine.layout, data, "the dynamics")
        kept = np.eye(len(self._unknowns), len(self.states) + len(self.inputs) + 1, self._n)
        return combine(
            functools.partial(_padded, kept * (self._system.dt is not None)), self.placed(rows, ColumnOrder())
        )


def _substituted(column: int, data: Floats, slope: Floats) -> Floats:
    slope = slope[:, None] if data.ndim == 3 else slope
    return np.delete(data + data[..., column, None] * slope, column, axis=-1)


def _spread(places: Indices, width: int, data: Floats) -> Floats:
    wide = np.zeros((*data.shape[:-1], width))
    if len(set(places.tolist())) == len(places):
        wide[..., places] = data
    else:  # a date and a number have pinned the state to one time
        np.add.at(wide.T, places, data.T)
    return wide


def _padded(more: Floats, rows: Floats) -> Floats:
    return np.concatenate([rows, np.broadcast_to(more, (len(rows), *more.shape))], axis=1)
