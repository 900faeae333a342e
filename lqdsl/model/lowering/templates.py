"""From declarations in which parameters may multiply to a template, and to another for each of their values."""

import contextlib
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import attrs

from lqdsl.arrays import Floats
from lqdsl.form.dates import Calendar, speaking
from lqdsl.model.data.checks import naming
from lqdsl.model.data.settling import Moment, Settler
from lqdsl.model.data.signals import Signal, parameters_of, parameters_text
from lqdsl.model.data.tabulated import Tabulated
from lqdsl.model.declarations.constraints import Link, Waypoint
from lqdsl.model.declarations.cost import Cost
from lqdsl.model.declarations.system import System
from lqdsl.model.expressions.affine import Affine
from lqdsl.model.expressions.expression import Parameter
from lqdsl.model.expressions.layout import ColumnOrder, Slot
from lqdsl.model.lowering.binding import Template
from lqdsl.model.lowering.columns import leaves_in
from lqdsl.model.lowering.discrete import AtSamples
from lqdsl.model.lowering.prices import prices_of
from lqdsl.model.lowering.problem import lowered
from lqdsl.model.lowering.unweighted import require_bounded


def reduce(
    system: System, horizon: float, *declared: Any, cut: bool = False, calendar: Calendar | None = None
) -> tuple[Template, tuple[str, ...]]:
    """What ``lowered`` gives for the same arguments, with every parameter ready to be set."""
    if system.dt is not None:
        system, declared = AtSamples(declared[3].times)((system, declared))
    seen, (cost, waypoints, *others) = Settler(None), declared
    if any(map(_may_wait, leaves_in((system.A, system.B, system.drift, *declared), []))):
        with naming("Problem"):
            seen((system, declared))
    lowering = _Lowering((system, horizon, *declared), seen.steady, tuple(seen.factors), cut, calendar)
    template, names = lowering({})
    if not (template.slots or seen.factors):
        return template, names
    if seen.factors:  # this refuses two parameters of one name
        functools.reduce(
            ColumnOrder.joined, (ColumnOrder(None, (s,)) for s in (*template.slots, *seen.factors))
        )
    meanings, tables = _meanings(system, cost, waypoints), {min(t.parameters): t for t in seen.forecasts}
    slots, factors = (
        tuple(_named(slot, meanings, tables.get(slot.name), system) for slot in found)
        for found in (template.slots, seen.factors)
    )
    template = attrs.evolve(template, slots=slots, factors=factors)
    if factors:
        prices = prices_of(system, horizon, cost, (waypoints, *others), {slot.name for slot in slots})
        template = attrs.evolve(template, lower=lowering.again, prices=prices)
    return template, names


def _may_wait(leaf: Any) -> bool:
    """Whether a leaf of the declarations may hold a date or a parameter that multiplies. Most problems have none."""
    return (
        type(leaf) is not Affine or isinstance(leaf.data, Signal) or Moment in map(type, leaf.layout.extras)
    )


@attrs.frozen(eq=False)
class _Lowering:
    """Lowers the declarations for values of the parameters that multiply. ``steady`` says if any data await them."""

    declared: tuple[Any, ...]
    steady: bool
    factors: tuple[Slot, ...]
    cut: bool
    calendar: Calendar | None

    def __call__(self, values: Mapping[str, Floats]) -> tuple[Template, tuple[str, ...]]:
        if not (self.steady or self.calendar):
            return lowered(*self.declared, cut=self.cut, quiet=False)
        settled = Settler(None, values)(self.declared) if self.steady else self.declared
        known = {slot.name: values.get(slot.name, slot.value.ravel()) for slot in self.factors}
        changed = [slot.name for slot in self.factors if (known[slot.name] != slot.value.ravel()).any()]
        blame = naming(f"with the new {parameters_text(changed)}") if changed else contextlib.nullcontext()
        with speaking(self.calendar), blame:
            template, names = lowered(*settled, cut=self.cut, quiet=bool(values))
            if changed:
                require_bounded(template.with_values([slot.value.ravel() for slot in template.slots]))
        if known or self.calendar:
            system = self.declared[0]
            scheduled = tuple(sorted(parameters_of([system.A, system.B, system.drift])))
            form = attrs.evolve(template.form, calendar=self.calendar, parameters=known, scheduled=scheduled)
            template = attrs.evolve(template, form=form)
        return template, names

    def again(self, values: Mapping[str, Floats]) -> Template:
        """The template alone."""
        return self(values)[0]


def _meanings(system: System, cost: Cost, waypoints: Sequence[Waypoint | Link]) -> dict[str, tuple[str, ...]]:
    """The names of the entries of each parameter that stands for a whole state or a whole input."""
    space = system._space
    uses = [(item.target, space.states) for item in waypoints if isinstance(item, Waypoint)]
    for term in cost._terms():
        if isinstance(term, Cost):
            uses += [(term.x_ref, space.states), (term.xf_ref, space.states), (term.u_ref, space.inputs)]
    return {value.name: names for value, names in uses if isinstance(value, Parameter)}


def _named(slot: Slot, meanings: dict[str, tuple[str, ...]], table: Tabulated | None, system: System) -> Slot:
    """The slot, ready to take values by name, and plain vectors in the system's order."""
    variables, meant = system._space.states + system._space.inputs, meanings.get(slot.name, ())
    labels = slot.labels or (meant if slot.value.shape == (len(meant),) else ())
    order = tuple(sorted(labels, key=variables.index)) if set(labels) <= set(variables) else labels
    return attrs.evolve(
        slot, labels=labels, order=order, forecast=None if table is None else (table, variables)
    )
