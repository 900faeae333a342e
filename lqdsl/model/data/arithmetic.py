"""Operations on values over time: arrays whose first axis is time."""

from collections.abc import Sequence

import numpy as np

from lqdsl.arrays import Floats
from lqdsl.errors import ModelError
from lqdsl.model.data.checks import brief

ARITHMETIC: dict[str, np.ufunc] = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide}


def entrywise(function: np.ufunc, *operands: Floats) -> Floats:
    """A function of each entry, with NumPy's broadcasting among the values."""
    rank = max(operand.ndim for operand in operands)
    aligned = [o.reshape(len(o), *(1,) * (rank - o.ndim), *o.shape[1:]) for o in operands]
    try:
        return np.asarray(function(*aligned), dtype=float)
    except (ValueError, TypeError):
        shapes = " and ".join(str(operand.shape[1:]) for operand in operands)
        raise ModelError(f"cannot {function.__name__} real values of shape {shapes}") from None


def matrix_product(left: Floats, right: Floats) -> Floats:
    """``left @ right`` for vectors and matrices."""
    if not {left.ndim, right.ndim} <= {2, 3} or left.shape[-1] != right.shape[1]:
        raise ModelError(f"cannot multiply the shapes {left.shape[1:]} and {right.shape[1:]}")
    product = left.reshape(len(left), -1, left.shape[-1]) @ right.reshape(*right.shape[:2], -1)
    return product.reshape(left.shape[:-1] + right.shape[2:])


def stack(what: str, *entries: Floats) -> Floats:
    """Values of one shape as the entries of a new first axis."""
    shapes = sorted({entry.shape[1:] for entry in entries})
    if len(shapes) > 1:
        raise ModelError(f"{what} is ragged: its entries have the shapes {shapes[0]} and {shapes[-1]}")
    return np.stack(entries, axis=1)


def matrix_star(left: Floats, right: Floats) -> Floats:
    """``*`` as ``numpy.matrix`` means it: a scaling by a number, and else the matrix product."""
    scaling = 1 in (left[0].size, right[0].size)
    return entrywise(np.multiply, left, right) if scaling else matrix_product(left, right)


def entry(key: int | slice, text: str, values: Floats) -> Floats:
    """One entry or row of each value, or several."""
    try:
        return values[:, key]
    except (IndexError, TypeError, ValueError):
        raise ModelError(f"{text} has shape {values.shape[1:]}, so it has no entry {brief(key)}") from None


def reordered(orders: Sequence[list[int] | None], values: Floats) -> Floats:
    """The entries along each axis in a new order; ``None`` leaves an axis as it is."""
    for axis, order in enumerate(orders, start=1):
        if order is not None:
            values = values.take(order, axis)
    return values
