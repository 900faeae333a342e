"""Bounds on the supremum of polynomials that hold between the samples too.

With s = (1 - cos a) / 2, a Chebyshev series is a cosine series in a, whose second derivative is at most
the sum of k²|c_k|. On a step of width w it therefore exceeds its chord by at most that sum times w²/8.
Steps whose bound could beat the best value seen are subdivided, and the others dropped. The largest
Bernstein coefficient is a second bound, which settles at once a polynomial that runs along its limit.
"""

import functools

import attrs
import numpy as np

from lqdsl.arrays import Floats, Indices
from lqdsl.numerics import chebyshev

_FIRST_STEPS = 32
_SUBDIVISION = 16
_MAX_LEVELS = 8  # each gains a factor 256, so these reach rounding
_BATCH = 20_000  # steps subdivided at once
_ROUNDING = 8 * np.finfo(float).eps  # of an evaluation, against the sum of the |c_k|
_PEAK_ACCURACY = 1e-10  # of a peak's own height: one far from zero needs no more digits
_SUPREMUM_ACCURACY = 1e-10  # of `suprema`, against the range of each function


@attrs.frozen(eq=False)
class Suprema:
    """For each group of polynomials: the largest value seen, where, and a bound on the true supremum."""

    value: Floats
    bound: Floats
    member: Indices
    position: Floats  # in [0, 1]


def excess(g: Floats) -> Floats:
    """``g[0] + norm(g[1:])`` over the last axis, which is convex in g."""
    if g.shape[-1] == 1:
        return g[..., 0]
    return np.asarray(g[..., 0] + np.sqrt(np.einsum("...i,...i", g[..., 1:], g[..., 1:])))


def _cosines(angles: Floats, terms: int) -> Floats:
    return np.cos((np.pi - angles)[..., None] * np.arange(terms))


@functools.cache
def _first_grid(terms: int) -> Floats:
    return _cosines(np.linspace(0.0, np.pi, _FIRST_STEPS + 1), terms)


def curvature(coefficients: Floats) -> Floats:
    """A bound on the second derivative in the angle, for coefficients of shape (members, terms, k)."""
    return excess(np.arange(coefficients.shape[1]) ** 2.0 @ np.abs(coefficients))


def peaks(coefficients: Floats, groups: Indices, tolerance: Floats) -> Suprema:
    """The supremum of ``excess`` over [0, 1], by group.

    Args:
        coefficients: Shape (members, terms, k).
        groups: Each member's group. A group with no member has the supremum -inf.
        tolerance: For each group, how far its bound may lie above its value.
    """
    count, terms = len(tolerance), coefficients.shape[1]
    found = Suprema(
        np.full(count, -np.inf), np.full(count, -np.inf), np.zeros(count, np.intp), np.zeros(count)
    )
    bend = curvature(coefficients)
    rounding = _ROUNDING * np.abs(coefficients).sum(axis=(1, 2))
    to_bernstein = chebyshev.to_bernstein(terms - 1)
    hull = excess(to_bernstein @ coefficients).max(axis=1)
    hull += terms * _ROUNDING * (np.abs(to_bernstein).max(axis=0) @ np.abs(coefficients)).sum(axis=1)

    def visit(members: Indices, starts: Floats, step: float, values: Floats, level: int) -> None:
        group, highest = groups[members], values.max(axis=1)
        np.maximum.at(found.value, group, highest)
        (best,) = np.nonzero(highest == found.value[group])
        best = best[::-1]  # among equals, the earliest is written last
        found.member[group[best]] = members[best]
        found.position[group[best]] = np.sin((starts[best] + step * values[best].argmax(axis=1)) / 2) ** 2

        bounds = np.maximum(values[:, :-1], values[:, 1:]) + (bend[members] * step**2 / 8)[:, None]
        enough = found.value[group] + np.maximum(
            tolerance[group], _PEAK_ACCURACY * np.abs(found.value[group])
        )
        live = (bounds > enough[:, None]) & (level < _MAX_LEVELS)
        live &= (bend[members] * step**2 > rounding[members])[:, None]
        live &= (hull[members] > enough)[:, None]
        bounds = np.minimum(bounds, np.maximum(hull[members], highest)[:, None])
        np.maximum.at(found.bound, group, np.where(live, -np.inf, bounds).max(axis=1) + rounding[members])
        rows, columns = np.nonzero(live)
        for first in range(0, len(rows), _BATCH):
            row, column = rows[first : first + _BATCH], columns[first : first + _BATCH]
            inner = starts[row] + step * column
            angles = inner[:, None] + np.arange(_SUBDIVISION + 1) * (step / _SUBDIVISION)
            finer = excess(_cosines(angles, terms) @ coefficients[members[row]])
            visit(members[row], inner, step / _SUBDIVISION, finer, level + 1)

    for first in range(0, len(groups), _BATCH):
        members = np.arange(first, min(first + _BATCH, len(groups)))
        values = excess(_first_grid(terms) @ coefficients[first : first + _BATCH])
        visit(members, np.zeros(len(members)), np.pi / _FIRST_STEPS, values, 0)
    return found


def sampled_maxima(coefficients: Floats) -> Floats:
    """The largest ``excess`` of each member on a grid, which is at most its supremum."""
    return np.asarray(excess(_first_grid(coefficients.shape[1]) @ coefficients).max(axis=1))


def _flattened(coefficients: Floats) -> Floats:
    """The members, with each cone that rides its radius r replaced by (‖tail‖² - r²) / 2r.

    That has the sign of its excess and nearly its value, and it does not curve when the tail merely turns.
    """
    degree = 2 * (coefficients.shape[1] - 1)
    values = chebyshev.at_lobatto(degree, degree // 2) @ coefficients
    radius, swing = -coefficients[:, 0, 0], np.abs(coefficients[:, 1:, 0]).sum(axis=1)
    riding = (swing < 0.1 * radius) & (np.abs(excess(values)).max(axis=1) < 1e-3 * radius)
    if not riding.any():
        return coefficients
    squares, radius = values[riding] ** 2, radius[riding, None]
    flat = np.zeros((len(values), degree + 1, values.shape[2]))
    flat[~riding, : degree // 2 + 1] = coefficients[~riding]
    surplus = (squares[..., 1:].sum(axis=2) - squares[..., 0]) / (2 * radius) + 4 * _ROUNDING * radius
    flat[riding, :, 0] = surplus @ chebyshev.lobatto(degree)[1].T
    return flat


def signed_peaks(
    coefficients: Floats, groups: Indices, count: int, accuracy: float
) -> tuple[Suprema, Floats]:
    """The peaks of ``count`` groups, and about how far each group ranges.

    They are found to this share of that range, and to rounding where that leaves their sign in doubt.
    """
    coefficients = _flattened(coefficients) if coefficients.shape[2] > 1 else coefficients
    values = excess(chebyshev.at_lobatto(4, coefficients.shape[1] - 1) @ coefficients)
    lowest, highest = np.full(count, np.inf), np.full(count, -np.inf)
    np.minimum.at(lowest, groups, values.min(axis=1))
    np.maximum.at(highest, groups, values.max(axis=1))
    tolerance = accuracy * (highest - lowest)
    found = peaks(coefficients, groups, tolerance)
    while (doubtful := (found.value <= 0) & (found.bound > 0) & (tolerance > -found.value / 2)).any():
        tolerance = np.where(doubtful, -found.value / 4, tolerance)
        found = peaks(coefficients, groups, tolerance)
    return found, np.maximum(highest, found.value) - lowest


def positive_areas(coefficients: Floats) -> Floats:
    """For each member, the integral over [0, 1] of ``max(excess, 0)``."""
    nodes, quadrature = np.polynomial.legendre.leggauss(6)
    (count, terms, _), bend = coefficients.shape, curvature(coefficients)
    members, starts, width, total = np.arange(count), np.zeros(count), np.pi, np.zeros(count)
    grid = np.arange(_SUBDIVISION + 1)
    # A sign change left inside a step of width w costs about w², so five levels leave 1e-11 of the area.
    for last in (False, False, False, False, True):
        width /= _SUBDIVISION
        angles = starts[:, None] + width * grid
        values = excess(_cosines(angles, terms) @ coefficients[members])
        slack = (bend[members] * width**2 / 8)[:, None]
        above = np.maximum(values[:, :-1], values[:, 1:]) + slack > 0
        crossing = above & (np.minimum(values[:, :-1], values[:, 1:]) < slack)
        if last or crossing.sum() > _BATCH:
            crossing[:] = False
        row, column = np.nonzero(above & ~crossing)
        inner = angles[row, column, None] + width * (nodes + 1) / 2
        heights = np.maximum(excess(_cosines(inner, terms) @ coefficients[members[row]]), 0.0)
        total += np.bincount(members[row], heights * np.sin(inner) @ quadrature, count) * (width / 4)
        row, column = np.nonzero(crossing)
        members, starts = members[row], angles[row, column]
    return total


def suprema(values: Floats) -> Floats:
    """Upper bounds on smooth functions, from their values at the Lobatto points on the last axis.

    The last two coefficients of each interpolant stand for what it misses.
    """
    degree = values.shape[-1] - 1
    flat = values.reshape(-1, degree + 1)
    seen = flat.max(axis=1)
    series = (flat - seen[:, None]) @ chebyshev.lobatto(degree)[1].T
    tolerance = _SUPREMUM_ACCURACY * (seen - flat.min(axis=1))
    # The Bernstein coefficients settle the monotone functions, which are nearly all.
    rise = (series @ chebyshev.to_bernstein(degree).T).max(axis=1)
    (hard,) = np.nonzero(rise > tolerance)
    rise[hard] = peaks(series[hard, :, None], np.arange(len(hard)), tolerance[hard]).bound
    return np.asarray(seen + np.maximum(rise, 0.0) + np.abs(series[:, -2:]).sum(axis=1)).reshape(
        values.shape[:-1]
    )
