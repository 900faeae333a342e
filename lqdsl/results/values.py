"""The user's expressions, evaluated along a trajectory."""

from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np

from lqdsl.arrays import Floats
from lqdsl.errors import ModelError
from lqdsl.form.dates import Calendar
from lqdsl.model.data.checks import brief
from lqdsl.model.data.horizon import END
from lqdsl.model.data.settling import Settler
from lqdsl.model.data.signals import Data, Sampler, Signal, holds
from lqdsl.model.data.symbolic import Symbolic
from lqdsl.model.expressions.affine import Affine, as_affine
from lqdsl.model.expressions.layout import Extra, Rate, Slot, Unknown
from lqdsl.model.expressions.norms import Magnitude
from lqdsl.model.expressions.quadratic import NormTerm, Quadratic, Square, parts_in
from lqdsl.results.rates import Rates


@attrs.frozen(eq=False)
class Scope:
    """What the names in an expression stand for.

    Attributes:
        outputs: As on the standard form; ``None`` if they are not known, as in a file of version 1.
        parameters: Likewise, with the values of the variables among them.
        rates: ``None`` where there is no one trajectory to differentiate.
        calendar: The problem's.
    """

    states: tuple[str, ...]
    inputs: tuple[str, ...]
    outputs: Mapping[str, Floats] | None = None
    parameters: Mapping[str, Floats] | None = None
    rates: Rates | None = None
    calendar: Calendar | None = None

    def symbolic(self, value: Any) -> Affine | Magnitude | Quadratic:
        """``as_symbolic``, with its dates placed and the parameters that multiply in it set."""
        seen = Settler(self.calendar)
        item, known = seen(as_symbolic(value)), self.parameters
        for slot in seen.factors:
            if known is None or known.get(slot.name, slot.value).size != slot.value.size:
                raise ModelError(f"the value of Parameter {slot.name!r} is not known here; write the number")
        return Settler(None, known or {})(item) if seen.steady else item

    @property
    def names(self) -> list[str]:
        """Of the states, the inputs and the outputs."""
        return list(dict.fromkeys([*self.states, *self.inputs, *(self.outputs or ())]))

    def row(self, name: str) -> Floats:
        """The coefficients on ``[x; u; 1]`` of what has this name."""
        variables = self.states + self.inputs
        if name in variables:
            return np.eye(1, len(variables) + 1, variables.index(name)).ravel()
        if self.outputs is None or name not in self.outputs:
            raise ModelError(f"there is no state, input or output {name!r}; choose from {brief(self.names)}")
        return self.outputs[name]


def as_symbolic(value: Any) -> Affine | Magnitude | Quadratic:
    """Anything that has a value along a trajectory, but for a name."""
    if isinstance(value, Magnitude | Quadratic):
        return value
    if not (
        isinstance(value, Symbolic) or callable(value) or holds(value, lambda e: isinstance(e, Symbolic))
    ):
        raise ModelError(f"expected an expression, a table or a name, but got {brief(value)}")
    return as_affine(value, "the expression", infinite=True)


def _forms(item: Affine | Magnitude | Quadratic) -> list[Affine]:
    if isinstance(item, Magnitude):
        return [form for form in (*item.branches, item.cone) if form is not None]
    if isinstance(item, Quadratic):
        return parts_in(item)
    return [item]


def is_steady(item: Affine | Magnitude | Quadratic) -> bool:
    """Whether none of its data vary with time."""
    weights = (
        [square.weight for square in item.squares] + [fuel.weight for fuel in item.fuels]
        if isinstance(item, Quadratic)
        else []
    )
    return not any(isinstance(data, Signal) for data in (*weights, *(form.data for form in _forms(item))))


def is_constant(item: Affine | Magnitude | Quadratic) -> bool:
    """Whether it has one value for a whole trajectory, as a parameter or ``x.at(1)`` has."""
    return is_steady(item) and not any(
        np.asarray(form.data)[..., : form.layout.one].any()
        or any(isinstance(e, Rate) for e in form.layout.extras)
        for form in _forms(item)
    )


@attrs.frozen(eq=False)
class Evaluator:
    """Gives values of shape (times,) for a scalar and (times, k) for a vector.

    Attributes:
        times: Shape (times,).
        values: ``[x; u]`` at those times.
        state_at: The state at any one time, for expressions that are pinned with ``at``.
    """

    scope: Scope
    times: Floats
    values: Floats
    state_at: Callable[[float], Floats] | None = None
    sampler: Sampler = attrs.field(factory=Sampler)

    def _data(self, data: Data) -> Floats:
        return self.sampler(data, self.times)

    def __call__(self, item: Affine | Magnitude | Quadratic) -> Floats:
        if isinstance(item, Affine):
            return self._affine(item)
        if isinstance(item, Quadratic):
            parts = [*map(self._square, item.squares), *map(self._fuel, item.fuels)]
            parts += [self._affine(item.rest)] if item.rest else []
            return np.asarray(np.sum(np.broadcast_arrays(*(part.T for part in parts)), axis=0).T)
        total = np.max([self._affine(branch) for branch in item.branches], axis=0)
        if item.cone is not None:
            total = (total.T + np.linalg.norm(self._vector(item.cone), axis=1)).T
        return np.asarray(-total if item.concave else total)

    def _vector(self, form: Affine) -> Floats:
        return self._affine(form).reshape(len(self.times), -1)

    def _square(self, square: Square) -> Floats:
        weight = self._data(square.weight)
        if square.entrywise:
            return np.asarray((weight.ravel() * self._affine(square.form).T ** 2).T)
        r = self._vector(square.form)
        return np.asarray(
            weight * (r**2).sum(axis=1) if weight.ndim == 1 else np.einsum("ti,tij,tj->t", r, weight, r)
        )

    def _fuel(self, fuel: NormTerm) -> Floats:
        size = (
            np.abs(self._affine(fuel.form))
            if fuel.entrywise
            else np.linalg.norm(self._vector(fuel.form), axis=1)
        )
        if fuel.one_sided:
            size = np.maximum(self._affine(fuel.form), 0.0)
        return np.asarray((self._data(fuel.weight) * size.T).T)

    def _affine(self, form: Affine) -> Floats:
        space, scope = form.layout.space, self.scope
        if space is not None and (space.states, space.inputs) != (scope.states, scope.inputs):
            raise ModelError(
                f"{form.text} belongs to another system, with the states {brief(list(space.states))}"
            )
        parts = [np.atleast_2d(self._extra(extra, form)) for extra in form.layout.extras]
        parts = [np.broadcast_to(part, (len(self.times), part.shape[1])) for part in parts]
        columns = np.hstack([self.values[:, : form.layout.one], np.ones((len(self.times), 1)), *parts])
        return np.asarray(np.einsum("t...v,tv->t...", self._data(form.data), columns))

    def _extra(self, extra: Extra, form: Affine) -> Floats:
        """The values of its columns: (k,) if they are constant, and else (times, k)."""
        if isinstance(extra, Rate):
            if self.scope.rates is None:
                raise ModelError(f"{form.text} is a rate, which only a single Solution can give")
            return self.scope.rates(extra, self.times)[:, None]
        if isinstance(extra, Unknown):
            if extra.name not in (known := self.scope.parameters or {}):
                raise ModelError(f"the Variable {extra.name!r} is not part of this solution")
            return known[extra.name]
        if not isinstance(extra, Slot):
            if self.state_at is None:
                raise ModelError(f"{form.text} is pinned to a time with .at(), so it is no curve")
            return self.state_at(extra if extra is END else float(extra))
        if self.scope.parameters is None:
            raise ModelError(f"the value of Parameter {extra.name!r} is not known here; write the number")
        value = self.scope.parameters.get(extra.name, extra.value).ravel()
        if value.size != extra.value.size:
            raise ModelError(
                f"the problem's Parameter {extra.name!r} has {value.size} entries, not {extra.value.size}"
            )
        return value
