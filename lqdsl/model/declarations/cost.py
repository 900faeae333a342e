"""Costs, which add and scale."""

import copy
from collections.abc import Callable
from typing import Any, Self, TypeAlias

import attrs
import numpy as np

from lqdsl.arrays import Floats, Sealed, assign
from lqdsl.errors import ModelError
from lqdsl.model.data.checks import brief, naming, positive_number, real_array, warn
from lqdsl.model.data.horizon import instant
from lqdsl.model.data.labelled import Labelled, named_data
from lqdsl.model.data.signals import Signal, as_data, combine, describe, given_data, sealed
from lqdsl.model.data.symbolic import Symbolic
from lqdsl.model.data.weights import checked_multiple, checked_weight
from lqdsl.model.declarations.constraints import refuse_inputs, refuse_negative
from lqdsl.model.declarations.terms import Elapsed, Largest, Smooth, Written
from lqdsl.model.expressions.affine import as_affine
from lqdsl.model.expressions.expression import Expression
from lqdsl.model.expressions.layout import Symbols
from lqdsl.model.expressions.quadratic import parts_in, scalar_cost, scaled

# What each axis of a weight stands for.
_WEIGHTS = {
    "Q": ("states", "states"),
    "R": ("inputs", "inputs"),
    "N": ("states", "inputs"),
    "Qf": ("states", "states"),
    "qf": ("states",),
}
_REFERENCES = {"x_ref": ("Q", "N"), "u_ref": ("R", "N"), "xf_ref": ("Qf",)}
_ARGUMENTS = ("Q", "R", "N", "x_ref", "u_ref", "Qf", "qf", "xf_ref")
_FINAL_TARGET = (
    "Cost: Qf pulls the final state towards 0, not towards x_ref. Give its target as xf_ref, "
    "or xf_ref=0 if that is meant"
)


Term: TypeAlias = "Cost | Written | Smooth | Largest"


@attrs.frozen(eq=False, repr=False, kw_only=True)
class Cost(Sealed):
    """``∫ e'Qe + v'Rv + 2 e'Nv dt + f'Qf f + qf'x(T)``.

    Here ``e = x - x_ref``, ``v = u - u_ref`` and ``f = x(T) - xf_ref``.

    There is no factor ½. Each part is array-like or a function of one float t, and a scalar weight is that
    multiple of the identity. Costs add, and scale by a positive number or a ``Parameter``.

    A reference belongs to the weights of its own ``Cost``. If that has none for it, as in
    ``Cost(Q=1) + Cost(x_ref=goal)``, it goes to those in the sum that have no reference.

    Attributes:
        Q: Symmetric and semidefinite, shape (n, n).
        R: Symmetric and semidefinite, shape (m, m). An input without weight needs limits.
        N: Shape (n, m). The total ``[[Q, N], [N', R]]`` must be semidefinite.
        x_ref: Shape (n,), or a ``Parameter``.
        u_ref: Shape (m,), or a ``Parameter``.
        Qf: Symmetric and semidefinite, shape (n, n). Its target is xf_ref, never x_ref.
        qf: Shape (n,).
        xf_ref: Shape (n,), or a ``Parameter``.

    Examples:
        >>> lq.Cost(R=1, Qf=100, xf_ref=[1, 0]) + lq.Cost.integral(speed**2)
        Cost(R=1, Qf=100, xf_ref=[1, 0]) + Cost.integral(speed**2)
    """

    Q: Any = None
    R: Any = None
    N: Any = None
    x_ref: Any = None
    u_ref: Any = None
    Qf: Any = None
    qf: Any = None
    xf_ref: Any = None
    _added: tuple[Term, ...] = attrs.field(default=(), alias="_added")

    __array_ufunc__ = None

    def __attrs_post_init__(self) -> None:
        with naming("Cost"):
            for name in _WEIGHTS:
                if (value := getattr(self, name)) is not None:
                    assign(self, **{name: _weight(value, name)})
            for name in _REFERENCES:
                if (value := getattr(self, name)) is not None:
                    assign(self, **{name: _reference(value, name)})
        if self._misses_target() and _moves(self.x_ref):
            warn(_FINAL_TARGET)

    def _misses_target(self) -> bool:
        return _moves(self.Qf) and self.xf_ref is None

    def _with(self, **changes: Any) -> "Cost":
        """A copy with other values, which have been checked."""
        changed = copy.copy(self)
        assign(changed, **changes)
        return changed

    def _on(self, space: Symbols) -> "Cost":
        """The same with every labelled weight in the order of the system's variables."""
        weights = {}
        with naming("Cost"):
            for name, kinds in _WEIGHTS.items():
                if isinstance(value := getattr(self, name), Labelled):
                    names = [getattr(space, kind) for kind in kinds]
                    if name == "N" and len(value.axes) == 1:
                        names = [max(names, key=len)]
                    weights[name] = (
                        value.vector(name, *names) if len(names) == 1 else value.arranged(name, *names)
                    )
        added = tuple(term._on(space) if isinstance(term, Cost) else term for term in self._added)
        return self._with(**weights, _added=added)

    @classmethod
    def integral(cls, expression: Any) -> Self:
        """The integral over the horizon of a scalar: a sum of affine terms, squares, ``abs`` and ``norm``."""
        with naming("Cost.integral"):
            return cls(_added=(Written(None, scalar_cost(expression)),))

    @classmethod
    def at(cls, t: Any, expression: Any) -> Self:
        """A scalar expression of the state at the time t, which may be ``lq.END``; as for ``integral``."""
        with naming("Cost.at"):
            time, cost = _time(t), scalar_cost(expression)
            for form in parts_in(cost):
                refuse_inputs(form, cost.text)
        return cls(_added=(Written(time, cost),))

    @classmethod
    def peak(cls, expression: Any) -> Self:
        """The largest value over the horizon of an affine expression, an ``abs`` or a ``norm``.

        Of a vector, it is the largest among all entries.
        """
        with naming("Cost.peak"):
            return cls(_added=(Largest.of(expression),))

    @classmethod
    def time(cls, weight: Any = 1) -> Self:
        """The horizon times a positive weight, for a problem with ``horizon=lq.Free(least, most)``."""
        return cls(_added=(Elapsed.of(_factor(weight, "Cost.time: the weight")),))

    @classmethod
    def smooth(cls, t: Any, function: Callable[[Floats], float], gradient: Callable[[Floats], Any]) -> Self:
        """A smooth convex function of the state at the time t.

        Args:
            t: The time.
            function: From a state of shape (n,) to a number.
            gradient: From a state to the gradient there, of shape (n,).
        """
        with naming("Cost.smooth"):
            for what, given in (("function", function), ("gradient", gradient)):
                if not callable(given):
                    raise ModelError(f"the {what} must be callable, but is {brief(given)}")
            return cls(_added=(Smooth(_time(t), function, gradient),))

    def _terms(self) -> tuple[Term, ...]:
        """The parts of the sum. Of a ``Cost`` among them, only the matrices count."""
        if all(getattr(self, name) is None for name in _ARGUMENTS):
            return self._added
        return (self._with(_added=()) if self._added else self, *self._added)

    def _matched_terms(self) -> list[Term]:
        """The same, once each reference without a weight has gone to the weights without a reference."""
        terms = list(self._terms())
        for name, weights in _REFERENCES.items():
            costs = {place: term for place, term in enumerate(terms) if isinstance(term, Cost)}
            weighted = {p for p, cost in costs.items() if any(getattr(cost, w) is not None for w in weights)}
            referring = {p for p, cost in costs.items() if getattr(cost, name) is not None}
            spare, wanting = referring - weighted, weighted - referring
            if not spare:
                continue
            if len(spare) > 1 or not wanting:
                fault = "is ambiguous, as it is given more than once" if wanting else "has no effect"
                advice = "; the target of Qf is xf_ref" if name == "x_ref" and not wanting else ""
                raise ModelError(f"Cost: {name} {fault} without {weights[0]} in the same Cost{advice}")
            reference = getattr(costs[spare.pop()], name)
            for place in wanting:
                terms[place] = costs[place]._with(**{name: reference})
        # A Cost that has both Qf and x_ref has warned already.
        pairs: list[Any] = [
            pair for pair in zip(self._terms(), terms, strict=True) if isinstance(pair[0], Cost)
        ]
        if any(_moves(own.x_ref) for own, _ in pairs) and any(
            matched._misses_target() and own.x_ref is None for own, matched in pairs
        ):
            warn(_FINAL_TARGET)
        return terms

    def __add__(self, other: "Cost | int") -> "Cost":
        if isinstance(other, int) and other == 0:
            return self
        if not isinstance(other, Cost):
            raise ModelError(
                f"only a Cost can be added to a Cost, not {brief(other)}; "
                "wrap an expression in Cost.integral or Cost.at"
            )
        return Cost(_added=self._terms() + other._terms())

    __radd__ = __add__

    def __mul__(self, factor: Any) -> "Cost":
        number = _factor(factor, "the factor of a Cost")
        weights = {
            name: _multiple(number, value) for name in _WEIGHTS if (value := getattr(self, name)) is not None
        }
        return self._with(**weights, _added=tuple(term * number for term in self._added))

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> "Cost":
        return self.__mul__(1 / _factor(divisor, "the divisor of a Cost"))

    def __neg__(self) -> "Cost":
        raise ModelError(
            "a Cost cannot be negated or subtracted, as that is not convex; negate a linear term"
        )

    def __sub__(self, other: object) -> "Cost":
        return -self

    __rsub__ = __sub__

    def __repr__(self) -> str:
        given = {name: value for name in _ARGUMENTS if (value := getattr(self, name)) is not None}
        shown = (
            f"{k}={repr(v) if isinstance(v, Symbolic | Labelled) else describe(v)}" for k, v in given.items()
        )
        own = [f"Cost({', '.join(shown)})"] if given or not self._added else []
        return " + ".join([*own, *map(repr, self._added)])


def _time(t: object) -> float:
    time = instant(t, "the time")
    refuse_negative(time, "it is at")
    return time


def _weight(value: Any, name: str) -> Any:
    """Checked data, which keep their labels if they have any."""
    given = named_data(value, name)
    if name not in ("N", "qf"):
        given = given.square(name)
        given = Labelled(sealed(checked_weight(given.data, name)), given.axes)
    return given if given.axes else given.data


def _factor(value: Any, what: str) -> Any:
    """A positive number, or a ``Parameter`` that is one number and not negative."""
    if isinstance(data := given_data(value), Signal) and data.steady:
        return checked_multiple(data, "a Cost")
    return positive_number(value, what)


def _multiple(number: Any, weight: Any) -> Any:
    if isinstance(weight, Labelled):
        return Labelled(_multiple(number, weight.data), weight.axes)
    factor = as_data(number, "the factor")
    product = sealed(
        combine(scaled, factor, weight, product=True, text=f"{describe(factor)}*{describe(weight)}")
    )
    if not isinstance(product, Signal):
        real_array(product, "the multiple of a Cost")
    return product


def _moves(value: Any) -> bool:
    """Whether a weight or a reference is given, and may be other than zero."""
    return value is not None and (not isinstance(value, np.ndarray) or bool(value.any()))


def _reference(value: Any, name: str) -> Any:
    if callable(value):
        return named_data(value, name).data
    form = as_affine(value, name)
    if form.layout.space is not None:
        raise ModelError(f"{name} must not involve states or inputs, but is {form.text}; use Cost.integral")
    if form.is_known and not form.axis:
        return named_data(value, name).data if isinstance(form.data, Signal) else form.data[..., 0]
    return value if isinstance(value, Symbolic) else Expression(form)
