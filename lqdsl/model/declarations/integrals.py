"""Bounds on an integral over time."""

from typing import Any

import attrs
import numpy as np

from lqdsl.arrays import assign
from lqdsl.errors import ModelError
from lqdsl.model.data.checks import checked_name, naming
from lqdsl.model.data.signals import Signal, is_steady
from lqdsl.model.declarations.constraints import checked_window, keywords, title
from lqdsl.model.expressions.affine import Affine, as_affine
from lqdsl.model.expressions.quadratic import Quadratic, scalar_cost


@attrs.frozen(eq=False, repr=False)
class IntegralConstraint:
    """Bounds on the integral of an expression: a volume, a fuel budget, an energy budget.

    Attributes:
        expression: A scalar. It is affine or, under an upper bound alone, convex: a sum of squares, absolute
            values and norms.
        lower: A number, a ``Parameter`` or a ``Variable``.
        upper: Likewise.
        during: The window ``(start, end)`` of the integral; by default the whole horizon.
        name: For messages, margins and multipliers; by default the text of the constraint.

    Examples:
        >>> lq.IntegralConstraint(cart.u["force"] ** 2, upper=12, name="energy")
        IntegralConstraint(force**2, upper=12, name='energy')
    """

    expression: Any
    lower: Any = attrs.field(default=None, kw_only=True)
    upper: Any = attrs.field(default=None, kw_only=True)
    during: tuple[Any, Any] | None = attrs.field(default=None, kw_only=True)
    name: str | None = attrs.field(default=None, kw_only=True)
    _integrand: Quadratic = attrs.field(init=False)
    _sides: tuple[tuple[float, Affine], ...] = attrs.field(init=False)  # each bound, after 1 if upper or -1

    def __attrs_post_init__(self) -> None:
        if self.name is not None:
            assign(self, name=checked_name(self.name, "IntegralConstraint: the name"))
        with naming(title("IntegralConstraint", self.name)):
            integrand = scalar_cost(self.expression, "the integrand")
            given = [(1.0, _bound(self.upper, "upper", np.inf)), (-1.0, _bound(self.lower, "lower", -np.inf))]
            sides = tuple((sign, bound) for sign, bound in given if bound is not None)
            if not sides:
                raise ModelError(f"the integral of {integrand.text} needs a bound: give lower, upper or both")
            if sides[-1][0] < 0 and (integrand.squares or integrand.fuels):
                raise ModelError(
                    f"a lower bound on the integral of {integrand.text} is not convex: "
                    "a square, an absolute value or a norm can only be bounded from above"
                )
            numbers = [
                np.asarray(bound.data)[0] for _, bound in sides if bound.is_known and not callable(bound.data)
            ]
            if len(numbers) == 2 and numbers[1] > numbers[0]:
                raise ModelError(f"the lower bound {numbers[1]:g} is above the upper bound {numbers[0]:g}")
            assign(self, _integrand=integrand, _sides=sides)
            if self.during is not None:
                assign(self, during=checked_window(self.during))

    @property
    def _text(self) -> str:
        bounds = {sign: bound.text for sign, bound in self._sides}
        text = f"integral({self._integrand.text})"
        if 1 not in bounds:
            return f"{text} >= {bounds[-1]}"
        return (f"{bounds[-1]} <= " if -1 in bounds else "") + f"{text} <= {bounds[1]}"

    def __repr__(self) -> str:
        sides = "".join(
            f", {'upper' if sign > 0 else 'lower'}={bound.text}" for sign, bound in self._sides[::-1]
        )
        return (
            f"IntegralConstraint({self._integrand.text}{sides}{keywords(during=self.during, name=self.name)})"
        )


def _bound(value: Any, what: str, open_side: float) -> Affine | None:
    if value is None:
        return None
    form = as_affine(value, what, infinite=True).scalar()
    if not is_steady(form.data) or form.layout.space is not None:
        raise ModelError(f"{what} must be a number, a Parameter or a Variable, but is {form.text}")
    if isinstance(form.data, Signal):
        return form
    if form.data[0] == -open_side:
        raise ModelError(f"{what} is {-open_side}, which nothing can meet")
    return None if form.data[0] == open_side else form
