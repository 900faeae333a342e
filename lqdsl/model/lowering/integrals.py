"""An integral constraint as rows of numbers."""

import functools

import attrs
import numpy as np

from lqdsl.arrays import Floats, frozen
from lqdsl.errors import ModelError
from lqdsl.form.standard import ConvexTerm, Integral, PointRows
from lqdsl.model.data.checks import naming
from lqdsl.model.data.signals import Data, Signal, combine
from lqdsl.model.data.weights import as_matrix
from lqdsl.model.declarations.constraints import title
from lqdsl.model.declarations.integrals import IntegralConstraint
from lqdsl.model.expressions.affine import Affine, as_rows, known, stacked
from lqdsl.model.expressions.layout import Slot
from lqdsl.model.expressions.quadratic import Quadratic, Square
from lqdsl.model.lowering.context import Context


def integral_rows(constraint: IntegralConstraint, name: str, context: Context) -> Integral:
    """Its integrand on its window, and its bounds."""
    owner, integrand = title("IntegralConstraint", name), _two_sided(constraint._integrand)
    with naming(owner):
        window = context.window(constraint.during)
        fit = functools.partial(context.fit, owner=owner, window=window)
        terms = [(*_whitened(square, context, window[0]), True) for square in integrand.squares]
        terms += [(combine(as_rows, context.columns(f.form)), f.weight, False) for f in integrand.fuels]
        convex = tuple(ConvexTerm(fit(rows), fit(weight), squared) for rows, weight, squared in terms)
        linear = fit(context.columns(integrand.rest or known(np.array(0.0))))
        limit = _limit(constraint, name, window, context)
    slots = [extra.value.ravel() for extra in context.layout.extras if isinstance(extra, Slot)]
    offset = np.atleast_1d(limit.offset[0])
    budget = abs(float(offset @ np.concatenate([[1.0], *slots])[: len(offset)]))
    return Integral(linear, convex, limit, budget)


def _two_sided(integrand: Quadratic) -> Quadratic:
    """The same with each pos(e) as abs(e / 2) + e / 2."""
    terms, rest = [], integrand.rest
    for term in integrand.fuels:
        if term.one_sided:
            term = attrs.evolve(term, form=term.form.times(np.array(0.5)), one_sided=False)
            rest = term.form.times(term.weight).plus(rest or known(np.array(0.0)))
        terms.append(term)
    return attrs.evolve(integrand, rest=rest, fuels=tuple(terms))


def _whitened(square: Square, context: Context, start: float) -> tuple[Data, Data]:
    """Rows r and a number w such that the square is w r'r."""
    rows, weight = combine(as_rows, context.columns(square.form)), square.weight
    if not context.sampler.at(weight, start).ndim:
        return rows, weight
    if isinstance(weight, Signal):
        raise ModelError(
            f"the weight in {square.text} is a matrix that varies with time; write it as lq.sum_squares(L @ e)"
        )
    matrix = as_matrix("the weight", len(context.sampler.at(rows, start)), weight[None])[0]
    units = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1.0))
    values, vectors = np.linalg.eigh(matrix / units / units[:, None])
    return combine(
        functools.partial(_rooted, np.sqrt(values.clip(0))[:, None] * vectors.T * units), rows
    ), np.array(1.0)


def _rooted(root: Floats, rows: Floats) -> Floats:
    return root @ rows


def _limit(
    constraint: IntegralConstraint, name: str, window: tuple[float, float], context: Context
) -> PointRows:
    n, one = context.n, context.n + context.m
    bounds: list[Affine] = [bound for _, bound in constraint._sides]
    signs = np.array([sign for sign, _ in constraint._sides])
    rows = 0.0 - signs[:, None] * np.asarray(context.columns(stacked(bounds)))
    equal = len(rows) == 2 and not (rows[0] + rows[1]).any()
    rows, signs = (rows[:1], signs[:1]) if equal else (rows, signs)
    return PointRows(
        name=name,
        kind="IntegralConstraint",
        times=frozen(np.array(window)),
        matrices=np.stack([0 * rows[:, :n], rows[:, :n]]),
        offset=rows[:, one] if rows.shape[1] == one + 1 else rows[:, one:],
        sense="equal" if equal else "below",
        labels=(f"integral({constraint._integrand.text})",) * len(rows),
        signs=frozen(signs),
    )
