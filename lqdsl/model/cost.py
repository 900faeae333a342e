"""Costs, which add and scale."""

from collections.abc import Callable
from typing import Any, Self, TypeAlias

import attrs
import numpy as np

from lqdsl.arrays import Floats
from lqdsl.errors import ModelError
from lqdsl.model.affine import as_affine
from lqdsl.model.checks import Sealed, assign, brief, naming, positive_number, real_number
from lqdsl.model.constraints import refuse_inputs, refuse_negative
from lqdsl.model.expressions import Expression
from lqdsl.model.quadratic import Quadratic, Square, as_quadratic, scaled
from lqdsl.model.relations import refuse_pins
from lqdsl.model.signals import Signal, combine, describe, named_data, sealed
from lqdsl.model.symbolic import Symbolic
from lqdsl.model.weights import checked_weight

_WEIGHTS = ("Q", "R", "N", "Qf", "qf")
_REFERENCES = {"x_ref": "Q", "u_ref": "R"}
_ARGUMENTS = ("Q", "R", "N", "x_ref", "u_ref", "Qf", "qf")


@attrs.frozen(eq=False, repr=False)
class Written:
    """An expression, integrated over the horizon if ``time`` is ``None``, and else taken at that time."""

    time: float | None
    expression: Quadratic

    def __mul__(self, factor: float) -> "Written":
        return Written(self.time, self.expression * factor)

    def __repr__(self) -> str:
        if self.time is None:
            return f"Cost.integral({self.expression.text})"
        return f"Cost.at({self.time:g}, {self.expression.text})"


@attrs.frozen(eq=False, repr=False)
class Smooth:
    """A multiple of a convex function of the state at one time."""

    time: float
    function: Callable[[Floats], Any]
    gradient: Callable[[Floats], Any]
    factor: float = 1.0

    def __mul__(self, factor: float) -> "Smooth":
        return attrs.evolve(self, factor=self.factor * factor)

    def __repr__(self) -> str:
        factor = "" if self.factor == 1 else f"{self.factor:g}*"
        return f"{factor}Cost.smooth({self.time:g}, {getattr(self.function, '__name__', 'function')})"


Term: TypeAlias = "Cost | Written | Smooth"


@attrs.frozen(eq=False, repr=False, kw_only=True)
class Cost(Sealed):
    """``∫ e'Qe + v'Rv + 2 e'Nv dt + x(T)'Qf x(T) + qf'x(T)``, with ``e = x - x_ref`` and ``v = u - u_ref``.

    There is no factor ½. Each part is array-like or a function of one float t, and a scalar weight is that
    multiple of the identity. Costs add, and scale by a positive number.

    A reference belongs to the weights of its own ``Cost``. If that has none for it, as in
    ``Cost(Q=1) + Cost(x_ref=goal)``, it goes to those in the sum that have no reference.

    Attributes:
        Q: Symmetric and semidefinite, shape (n, n).
        R: Symmetric and semidefinite, shape (m, m). The total over a problem's cost must be definite.
        N: Shape (n, m). The total ``[[Q, N], [N', R]]`` must be semidefinite.
        x_ref: Shape (n,), or a ``Parameter``.
        u_ref: Shape (m,), or a ``Parameter``.
        Qf: Symmetric and semidefinite, shape (n, n). It weighs x(T) itself, not its distance from x_ref.
        qf: Shape (n,).
    """

    Q: Any = None
    R: Any = None
    N: Any = None
    x_ref: Any = None
    u_ref: Any = None
    Qf: Any = None
    qf: Any = None
    _added: tuple[Term, ...] = attrs.field(default=(), alias="_added")

    __array_ufunc__ = None

    def __attrs_post_init__(self) -> None:
        with naming("Cost"):
            for name in _WEIGHTS:
                if (value := getattr(self, name)) is not None:
                    data = named_data(value, name)
                    assign(
                        self, **{name: data if name in ("N", "qf") else sealed(checked_weight(data, name))}
                    )
            for name in _REFERENCES:
                if (value := getattr(self, name)) is not None:
                    assign(self, **{name: _reference(value, name)})

    @classmethod
    def integral(cls, expression: Any) -> Self:
        """The integral over the horizon of a scalar expression that is linear or convex quadratic."""
        with naming("Cost.integral"):
            return cls(_added=(Written(None, _scalar_cost(expression)),))

    @classmethod
    def at(cls, t: float, expression: Any) -> Self:
        """A scalar expression of the state at the time t, linear or convex quadratic."""
        with naming("Cost.at"):
            time, cost = _time(t), _scalar_cost(expression)
            for form in (*(square.form for square in cost.squares), cost.rest):
                if form is not None:
                    refuse_inputs(form, cost.text)
        return cls(_added=(Written(time, cost),))

    @classmethod
    def smooth(cls, t: float, function: Callable[[Floats], float], gradient: Callable[[Floats], Any]) -> Self:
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
        return (attrs.evolve(self, _added=()) if self._added else self, *self._added)

    def _matched_terms(self) -> list[Term]:
        """The same, once each reference without a weight has gone to the weights without a reference."""
        terms = list(self._terms())
        for name, weight in _REFERENCES.items():
            costs = {place: term for place, term in enumerate(terms) if isinstance(term, Cost)}
            weighted = {
                p for p, cost in costs.items() if getattr(cost, weight) is not None or cost.N is not None
            }
            referring = {p for p, cost in costs.items() if getattr(cost, name) is not None}
            spare, wanting = referring - weighted, weighted - referring
            if not spare:
                continue
            if len(spare) > 1 or not wanting:
                fault = "is ambiguous, as it is given more than once" if wanting else "has no effect"
                raise ModelError(f"Cost: {name} {fault} without {weight} in the same Cost")
            reference = getattr(costs[spare.pop()], name)
            for place in wanting:
                terms[place] = attrs.evolve(costs[place], **{name: reference})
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

    def __mul__(self, factor: float) -> "Cost":
        number = positive_number(factor, "the factor of a Cost")
        weights = {
            name: combine(scaled, np.array(number), value, text=f"{number:g}*{describe(value)}")
            for name in _WEIGHTS
            if (value := getattr(self, name)) is not None
        }
        return attrs.evolve(self, **weights, _added=tuple(term * number for term in self._added))

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "Cost":
        return self * (1 / positive_number(divisor, "the divisor of a Cost"))

    def __neg__(self) -> "Cost":
        raise ModelError(
            "a Cost cannot be negated or subtracted, as that is not convex; negate a linear term"
        )

    def __sub__(self, other: object) -> "Cost":
        return -self

    __rsub__ = __sub__

    def __repr__(self) -> str:
        given = {name: value for name in _ARGUMENTS if (value := getattr(self, name)) is not None}
        shown = (f"{k}={repr(v) if isinstance(v, Symbolic) else describe(v)}" for k, v in given.items())
        own = [f"Cost({', '.join(shown)})"] if given or not self._added else []
        return " + ".join([*own, *map(repr, self._added)])


def _time(t: object) -> float:
    time = real_number(t, "the time")
    refuse_negative(time, "it is at")
    return time


def _reference(value: Any, name: str) -> Any:
    if callable(value):
        return named_data(value, name)
    form = as_affine(value, name)
    if form.layout.space is not None:
        raise ModelError(f"{name} must not involve states or inputs, but is {form.text}; use Cost.integral")
    if form.is_known:
        return named_data(value, name) if isinstance(form.data, Signal) else form.data[..., 0]
    return value if isinstance(value, Symbolic) else Expression(form)


def _scalar_cost(expression: Any) -> Quadratic:
    cost = as_quadratic(expression, "the cost")
    advice = "; add them up with sum(...) or lq.sum_squares(...)"
    squares = tuple(Square(s.form.scalar(advice), s.weight) if s.entrywise else s for s in cost.squares)
    rest = cost.rest.scalar(advice) if cost.rest else None
    for form in (*(square.form for square in squares), rest):
        if form is not None:
            refuse_pins(form.layout, cost.text)
    return Quadratic(squares, rest, cost.text)
