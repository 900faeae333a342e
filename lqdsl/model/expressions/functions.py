"""The convex functions of an expression that have names."""

from typing import Any

import numpy as np

from lqdsl.errors import ModelError
from lqdsl.model.data.signals import Signal, given_data
from lqdsl.model.expressions.affine import as_affine
from lqdsl.model.expressions.norms import Magnitude, euclidean, positive_part
from lqdsl.model.expressions.quadratic import Quadratic, squared


def norm(expression: Any) -> Magnitude:
    """The Euclidean norm of a vector expression, or of a list of scalar ones.

    ``norm(e) <= b``, with b a constant, a function of t or a scalar expression, is a second-order cone.

    Examples:
        >>> lq.norm([position, speed]) <= 2
        norm([position, speed]) <= 2
    """
    return euclidean(as_affine(expression, "the argument of norm"))


def sum_squares(expression: Any) -> Quadratic:
    """The sum of the squared entries of a vector expression, or of a list of scalar ones.

    Examples:
        >>> lq.Cost.integral(lq.sum_squares(cart.x - [1, 0]))
        Cost.integral(sum_squares(x - [1, 0]))
        >>> lq.sum_squares(cart.x) <= 4
        sum_squares(x) <= 4
    """
    form = as_affine(expression, "the argument of sum_squares")
    return squared(form, f"sum_squares({form.text})", entrywise=False)


def pos(expression: Any) -> Any:
    """The positive part max(e, 0) of each entry of an affine expression. It may stand where ``abs(e)`` may.

    Examples:
        Power that is bought at 0.3 and sold at 0.1:

        >>> lq.Cost.integral(0.1 * force + 0.2 * lq.pos(force))
        Cost.integral(0.2*pos(force) + 0.1*force)
    """
    if isinstance(expression, Magnitude | Quadratic):
        raise ModelError(
            f"pos takes an affine expression, not {expression!r}. To pay for its excess over a level, write "
            "PathConstraint(e <= level, penalty=price)"
        )
    if isinstance(data := given_data(expression), Signal):
        return np.maximum(data, 0.0)
    form = as_affine(expression, "the argument of pos")
    return (
        np.maximum(form.data[..., 0], 0.0)
        if form.is_known and not callable(form.data)
        else positive_part(form)
    )
