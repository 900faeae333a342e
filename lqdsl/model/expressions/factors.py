"""Parameters as data: where they multiply, or stand for a matrix."""

import functools
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from lqdsl.arrays import Floats, assign, frozen
from lqdsl.model.data.settling import Settler
from lqdsl.model.data.signals import Data, Sampler, Signal, combine
from lqdsl.model.data.tabulated import Tabulated
from lqdsl.model.expressions.layout import ColumnOrder, Slot


@attrs.frozen(eq=False, repr=False)
class Factor(Signal):
    """The value of a parameter, which is its default until a ``Settler`` gives another."""

    slot: Slot

    def __attrs_post_init__(self) -> None:
        assign(
            self, text=self.slot.name, degree=0, steady=True, order=1, parameters=frozenset([self.slot.name])
        )

    def _evaluate(self, times: Floats, operands: Sequence[Floats], sampler: Sampler) -> Floats:
        return np.broadcast_to(self.slot.value, (len(times), *self.slot.value.shape))

    def _settled(self, parts: Sequence[Any], settler: Settler) -> Any:
        slot, settler.steady = self.slot, True
        settler.factors[slot] = None
        if settler.values is None:
            return self
        return frozen(np.array(settler.values.get(slot.name, slot.value)).reshape(slot.value.shape))


@attrs.frozen(eq=False, repr=False)
class Forecast(Tabulated):
    """The coefficients of the parameters in a table of them.

    Attributes:
        factor: The same table as data, if its values are one whole parameter.
    """

    factor: Tabulated | None = None

    def _settled(self, parts: Sequence[Any], settler: Settler) -> Any:
        if self.factor is not None:
            settler.forecasts.append(Settler(settler.calendar)(self.factor))
        return Tabulated._settled(self, parts, settler)


def is_forecast(data: Signal) -> bool:
    """Whether all of its dependence on time comes from tables of parameters."""
    pending = [data]
    while pending:
        item = pending.pop()
        if not (item._operands() or item.steady or isinstance(item, Forecast) or item.parameters):
            return False
        pending += [operand for operand in item._operands() if isinstance(operand, Signal)]
    return True


def is_given(layout: ColumnOrder) -> bool:
    """Whether a form involves nothing that the solver chooses."""
    return layout.space is None and all(isinstance(extra, Slot) for extra in layout.extras)


def as_factor(layout: ColumnOrder, data: Data, text: str) -> Data:
    """The value of a form that ``is_given``."""
    if isinstance(data, Forecast) and data.factor is not None:
        return data.factor
    values = [Factor(extra) for extra in layout.extras if isinstance(extra, Slot)]
    columns = combine(_joined, np.ones(1), *values)
    return combine(functools.partial(np.einsum, "t...v,tv->t..."), data, columns, product=True, text=text)


def _joined(*values: Floats) -> Floats:
    return np.concatenate([value.reshape(len(value), -1) for value in values], axis=1)
