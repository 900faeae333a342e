"""Constants that the solver chooses, and time derivatives."""

from typing import Any

import attrs
import numpy as np

from lqdsl.arrays import Sealed, assign, frozen
from lqdsl.errors import ModelError
from lqdsl.model.data.checks import checked_name
from lqdsl.model.data.signals import Signal
from lqdsl.model.expressions.affine import Affine, as_affine
from lqdsl.model.expressions.expression import Expression, _Operators
from lqdsl.model.expressions.layout import ColumnOrder, Rate, Unknown


@attrs.frozen(eq=False, repr=False)
class Variable(_Operators, Sealed):
    """A number that is constant in time, and that the solver chooses along with the control.

    It is added to states and inputs, or stands for a bound or a target. It cannot multiply them.

    Attributes:
        name: For messages and the summary.

    Examples:
        >>> top = lq.Variable("top")
        >>> sized = lq.Problem(cart, horizon=2, cost=lq.Cost.at(0, top), waypoints=ends, constraints=abs(cart.u) <= top)
        >>> round(float(sized.solve().value(top)), 4)
        1.0
    """

    name: str
    _affine: Affine = attrs.field(init=False)

    def __attrs_post_init__(self) -> None:
        name = checked_name(self.name, "Variable: the name")
        form = Affine(ColumnOrder(None, (Unknown(name),)), frozen(np.array([0.0, 1.0])), name)
        assign(self, name=name, _affine=form)

    def __repr__(self) -> str:
        return f"Variable({self.name!r})"


def rate(expression: Any) -> Expression:
    """The time derivative of an affine expression with constant coefficients.

    The rate of a state comes from the dynamics. An input whose rate is used is continuous, and waypoints may
    name it. Under a hold of order 0, its rate is the step from the sample before, over the time between the two.

    Examples:
        >>> abs(lq.rate(cart.u["force"])) <= 5
        abs(rate(force)) <= 5
    """
    return Expression(derivative(as_affine(expression, "the argument of rate")))


def derivative(form: Affine) -> Affine:
    """The same on an affine form."""
    layout, text = form.layout, f"rate({form.text})"
    if isinstance(form.data, Signal) and form.data.steady:
        raise ModelError(
            f"{text}: take the rate first and multiply by the parameter then, as in k * lq.rate(e)"
        )
    if isinstance(form.data, Signal):
        raise ModelError(
            f"{text}: its coefficients vary with time, and functions of t cannot be differentiated. "
            "Take the rate of each state and input, and write the derivatives of the data yourself"
        )
    if layout.pins or layout.space is None:
        raise ModelError(f"{text}: {form.text} does not change with time, so it has no rate")
    earlier = [extra for extra in layout.extras if isinstance(extra, Rate)]
    rates = [Rate(index, 1) for index in range(layout.one)] + [Rate(r.index, r.order + 1) for r in earlier]
    columns = [*range(layout.one), *(layout.columns(extra)[0] for extra in earlier)]
    data = np.concatenate(
        [np.zeros((*form.data.shape[:-1], layout.one + 1)), form.data[..., columns]], axis=-1
    )
    return Affine(ColumnOrder(layout.space, tuple(rates)), data, text, form.axis).pruned()
