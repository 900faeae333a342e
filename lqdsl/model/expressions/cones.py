"""A bound on a convex quadratic, as a second-order cone.

With q = ‖r‖² and any s > 0, q <= a is ``‖[2√s r, a - s]‖ <= a + s``. Where a is a number, s = a leaves
``‖2√a r‖ <= 2a``. The excess g of that cone is q - a to first order, so multipliers are in the user's units, and
exactly q - a = g + g² / 4a.
"""

import functools
from collections.abc import Sequence

import attrs
import numpy as np

from lqdsl.arrays import Floats
from lqdsl.errors import ModelError
from lqdsl.model.data.signals import BadValue, Data, Derived, Sampler, Signal, combine, degree_of, shape_of
from lqdsl.model.data.weights import as_matrix
from lqdsl.model.expressions.affine import Affine, as_rows, known, stacked
from lqdsl.model.expressions.factors import as_factor, is_given
from lqdsl.model.expressions.relations import Conjunction, Relation, SquareBound, conjunction


def bounded_squares(
    squares: Sequence[tuple[Affine, Data, bool]], bound: Affine, left: str, text: str
) -> Relation | Conjunction:
    """The relation that a sum of squares, each a form, its weight and whether it is entrywise, is at most the bound."""
    sizes = {_size(form) for form, _, entrywise in squares if entrywise} | {_size(bound)}
    if len(sizes - {1}) > 1:
        raise ModelError(f"the terms of {text} have {min(sizes - {1})} and {max(sizes)} entries")
    relations = []
    for index in range(count := max(sizes)):
        own = functools.partial(_entry, index)
        roots = stacked([_rooted(own(form) if entrywise else form, w) for form, w, entrywise in squares])
        names = (left, text) if count == 1 else (f"({left})[{index}]", f"({text})[{index}]")
        relations.append(cone_of(SquareBound(roots, own(bound).scalar(), *names)))
    return conjunction(relations) if count == 1 else Conjunction(tuple(relations))


def _size(form: Affine) -> int:
    return (*shape_of(form.data)[:-1], 1)[0]


def _entry(index: int, form: Affine) -> Affine:
    return form if _size(form) == 1 else form.entries(index, f"{form.text}[{index}]")


def _nonlinear(operation: functools.partial[Floats], data: Data, text: str) -> Data:
    if isinstance(data, Signal):
        return Derived(operation, (data,), 0 if data.degree == 0 else None, text)
    return combine(operation, data)


def _rooted(form: Affine, weight: Data) -> Affine:
    """Rows r with r'r = form' weight form."""
    root = _nonlinear(functools.partial(_root, _size(form)), weight, f"the root of the weight of {form.text}")
    if not isinstance(root, Signal):
        root = root[root.any(axis=1)] if root.any() else root[:1]
    return Affine(form.layout, combine(np.matmul, root, combine(as_rows, form.data), product=True), form.text)


def _root(size: int, weight: Floats) -> Floats:
    """L with L'L = weight. It is found on a unit diagonal, and is continuous in the weight."""
    matrix = as_matrix("the weight", size, weight)
    units = np.sqrt(matrix.diagonal(axis1=1, axis2=2))
    safe = np.where(units > 0, units, 1.0)
    values, vectors = np.linalg.eigh(matrix / safe[:, :, None] / safe[:, None, :])
    return np.asarray(vectors * np.sqrt(values.clip(0))[:, None] @ vectors.mT * units[:, None, :])


def cone_of(square: SquareBound) -> Relation:
    """The relation of ``‖roots‖² <= bound``."""
    roots, bound = square.roots, square.bound
    if is_given(bound.layout) and degree_of(bound.data) == 0:
        level = as_factor(bound.layout, bound.data, bound.text)
        head = known(combine(np.multiply, np.array(-2.0), level, text=bound.text))
        tail = roots.times(_nonlinear(functools.partial(_twice_root, square.text), level, bound.text))
        square = attrs.evolve(square, level=level)
    else:
        scale = _scale(roots, bound)
        head = bound.plus(known(np.array(scale))).negated()
        tail = stacked([roots.times(np.array(2 * scale**0.5)), bound.minus(known(np.array(scale)))])
    if not isinstance(roots.data, Signal) and _size(tail) == 1:
        return Relation(stacked([head.plus(tail), head.minus(tail)]), "below", square.text, square=square)
    return Relation(stacked([head, tail]), "cone", square.text, norm_text=f"norm({tail.text})", square=square)


def _twice_root(text: str, level: Floats) -> Floats:
    if (level < 0).any():
        raise BadValue(
            f"{text} bounds a square by {level.min():g}, which nothing can meet", int(level.argmin())
        )
    return np.asarray(2 * np.sqrt(np.where((level > 0) & (level < np.inf), level, 1.0)))


def _scale(roots: Affine, bound: Affine) -> float:
    """A typical value of the bound: its constant, or the square of its gradient over that of the roots."""
    values = [np.atleast_2d(Sampler().at(form.data, 0.0)) for form in (roots, bound)]
    if 0 < (constant := abs(float(values[1][0, bound.layout.one]))) < np.inf:
        return constant
    r, a = (
        np.abs(np.delete(v, f.layout.one, 1)).max(initial=0)
        for v, f in zip(values, (roots, bound), strict=True)
    )
    return float((a / r) ** 2) if a and r else 1.0


def tightened(relation: Relation, margin: float) -> Relation:
    """A bound on a square, lowered by a margin in the user's terms."""
    assert relation.square is not None
    bound = relation.square.bound.minus(known(np.array(margin)))
    return cone_of(attrs.evolve(relation.square, bound=bound))
