"""A budget h = ∫(linear + convex terms) - bound <= 0, as a term of the cost and as a linear constraint below it."""

import attrs
import numpy as np

from lqdsl.arrays import Floats
from lqdsl.form.standard import ConvexTerm, Integral, PathRows, PointCost, Squares, StandardForm, breaks_of
from lqdsl.model.data.weights import is_singular
from lqdsl.numerics import chebyshev
from lqdsl.numerics.intervals import subdivide
from lqdsl.numerics.piecewise import Piecewise
from lqdsl.reductions.widening import stacked, within

_DEGREE = 3


def with_price(form: StandardForm, budget: Integral, price: float) -> StandardForm:
    """The form with ``price * h`` added to its cost. That is never positive where the budget is kept."""
    limit, squares, fuels = budget.limit, list(form.squares), dict(form.fuels)
    for index, term in enumerate(budget.convex):
        if term.squared:
            weight = within(term.weight, budget.window, form.horizon)
            matrices = price * weight.coefficients[..., None, None] * np.eye(term.rows.shape[0])
            squares.append(Squares(term.rows, Piecewise(weight.breaks, matrices)))
        else:
            name = f"the price of term {index + 1} of {limit.name}"
            fuels[name] = _fuel(term, budget.window, name, price)
    own = within(budget.linear, budget.window, form.horizon)
    both = stacked([form.linear, own], form.horizon)
    rest = price * np.append(limit.matrices[1, 0], limit.offset)
    return attrs.evolve(
        form,
        squares=tuple(squares),
        fuels=fuels,
        linear=Piecewise(both.breaks, np.array([1.0, price]) @ both.coefficients),
        point_costs=(*form.point_costs, PointCost(0.0, np.zeros((0, form.n + 1)), np.zeros((0, 0)), rest)),
        singular_times=() if _is_definite(form, squares) else form.singular_times,
    )


def _is_definite(form: StandardForm, squares: list[Squares]) -> bool:
    """Whether the constant squares alone make R definite."""
    R, inputs = np.zeros((1, form.m, form.m)), slice(form.n, -1)
    for term in squares:
        if (rows := term.rows.columns(inputs)).is_constant and term.weight.is_constant:
            R += rows.coefficients[0].mT @ term.weight.coefficients[0] @ rows.coefficients[0]
    return not is_singular(R).any()


def _pieces(window: tuple[float, float], *data: Piecewise) -> tuple[Floats, tuple[Floats, Floats]]:
    """The breaks of some data inside a window, and the starts and the lengths between them."""
    breaks = breaks_of([*data, Piecewise(np.array(window), np.zeros((1, 1)))], window[1])
    breaks = breaks[np.abs(breaks - window[0]).argmin() :]
    return breaks, (breaks[:-1], np.diff(breaks))


def _fuel(term: ConvexTerm, window: tuple[float, float], name: str, price: float) -> PathRows:
    """The soft limit whose penalty is the price times the term's integral."""
    if term.rows.is_constant and term.weight.is_constant:
        breaks, r = term.rows.breaks, term.weight.coefficients.item() * term.rows.coefficients
    else:
        breaks, where = _pieces(window, term.rows, term.weight)
        nodes, to_series = chebyshev.lobatto(max(term.rows.degree + term.weight.degree, 1))
        values = term.weight.on(*where, nodes)[..., None, None] * term.rows.on(*where, nodes)
        r = np.einsum("cj,pj...->pc...", to_series, values)
    cone = r.shape[2] > 1
    rows = Piecewise(breaks, np.insert(r, 0, 0.0, axis=2) if cone else np.concatenate([r, -r], axis=2))
    count = rows.shape[0]
    return PathRows(name, window, rows, rows, cone, price, (name,) * count, np.ones(count), added=True)


def tangent(budget: Integral, curve: Piecewise, scale: float, parts: int) -> Integral:
    """The linear constraint ``l <= 0``, where l <= h everywhere, and l = h near ``scale`` times a curve.

    It rests on ‖r‖² >= 2 a'r - ‖a‖² for any a, and on ‖r‖ >= a'r for ‖a‖ <= 1. Here a is a cubic on each of
    some ``parts`` of the curve's pieces.
    """
    data = [part for term in budget.convex for part in (term.rows, term.weight)]
    breaks = _pieces(budget.window, curve, budget.linear, *data)[0]
    breaks = subdivide(breaks, np.full(len(breaks) - 1, parts))
    degree = _DEGREE + max(t.weight.degree + max(t.squared * _DEGREE, t.rows.degree) for t in budget.convex)
    count = max(degree, budget.linear.degree) + 1
    where = (breaks[:-1], np.diff(breaks), chebyshev.gauss(count)[0])
    y = np.concatenate([curve.on(*where), np.ones((len(breaks) - 1, count, 1))], axis=2)
    total = budget.linear.on(*where).copy()
    for term in budget.convex:
        rows, weight = term.rows.on(*where), term.weight.on(*where)[..., None]
        r = (rows @ y[..., None])[..., 0]
        if term.squared:
            a = scale * chebyshev.at_gauss(count, _DEGREE) @ _cubic(r)
            total += 2 * weight * (a[:, :, None] @ rows)[:, :, 0]
            total[..., -1] -= weight[..., 0] * (a**2).sum(axis=2)
        else:
            total += weight * (_directions(r)[:, :, None] @ rows)[:, :, 0]
    return attrs.evolve(budget, linear=Piecewise(breaks, chebyshev.from_gauss(count) @ total), convex=())


def _cubic(values: Floats) -> Floats:
    """The first coefficients of what has these values at the Gauss points; (pieces, points, k)."""
    return np.asarray(chebyshev.from_gauss(values.shape[1])[: _DEGREE + 1] @ values)


def _directions(r: Floats) -> Floats:
    """On each piece a cubic near r / ‖r‖, or the mean of that where it jumps. Neither is longer than 1 anywhere."""
    count, lengths = r.shape[1], np.linalg.norm(r, axis=2, keepdims=True) + 1e-300
    quadrature, series = chebyshev.gauss(count)[1], _cubic(r / lengths)
    squares = ((chebyshev.at_lobatto(2 * _DEGREE, _DEGREE) @ series) ** 2).sum(axis=2)
    hull = squares @ (chebyshev.to_bernstein(2 * _DEGREE) @ chebyshev.lobatto(2 * _DEGREE)[1]).T
    smooth = chebyshev.at_gauss(count, _DEGREE) @ series / np.sqrt(hull.max(axis=1).clip(1.0))[:, None, None]
    mean = (quadrature @ r / (quadrature @ lengths))[:, None]
    better = ((smooth - mean) * r).sum(axis=2) @ quadrature > 0
    return np.asarray(np.where(better[:, None, None], smooth, mean))
