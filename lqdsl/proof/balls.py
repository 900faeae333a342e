"""Polynomials and matrices of balls. A polynomial is in s, which runs from 0 to 1 over an interval of time.

A comparison of balls is true only if it holds for all their points, so every test is written to fail safe.
"""

import bisect
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeAlias

from flint import arb, arb_mat, arb_poly, ctx

Vector: TypeAlias = list[arb_poly]
Row: TypeAlias = list[tuple[int, arb_poly]]  # the entries that are not zero, by column

PRECISION = 128  # bits
ZERO, ONE = arb_poly([]), arb_poly([1])
_DEPTH = 48  # halvings of an interval, after which a bound stays as it is
_NODES = 17  # at which a norm is interpolated


class UnprovedError(Exception):
    """Why a statement is not proved."""


class Work:
    """What is left of the limit on arithmetic. A unit is about one coefficient of one product of polynomials."""

    left = 0.0

    @classmethod
    def spend(cls, units: float) -> None:
        cls.left -= units
        if cls.left < 0:
            raise UnprovedError("it takes more work than the checker's limit")


def up(x: arb) -> float:
    """A float that is at least every point of the ball."""
    if not x.is_finite():
        return math.inf
    value = float(x.upper())
    return value if x <= value else math.nextafter(value, math.inf)


def down(x: arb) -> float:
    """A float that is at most every point of the ball."""
    return 0.0 - up(-x)


def total(terms: Iterable[arb]) -> arb:
    return sum(terms, arb(0))


def root(x: arb) -> arb:
    """The square root of a number that is known not to be negative."""
    return x.nonnegative_part().sqrt()


class Series:
    """A matrix or a vector that is a polynomial of time between its breaks, and continuous from the right.

    ``pieces[i][k]`` has the entries, row by row, of the Chebyshev coefficient k on piece i. A constant has one
    piece and no breaks.
    """

    def __init__(self, breaks: list[float], pieces: list[list[list[Any]]], width: int) -> None:
        self.breaks, self.pieces, self.width, self.size = breaks, pieces, width, len(pieces[0][0])
        self._last: tuple[int, list[tuple[int, arb_poly]]] = (-1, [])

    def _entries(self, a: float, b: float, left: bool) -> list[tuple[int, arb_poly]]:
        Work.spend(20 + self.size / 8)
        find = bisect.bisect_left if left else bisect.bisect_right
        index = find(self.breaks, a, 1, len(self.breaks) - 1) - 1 if self.breaks else 0
        if self._last[0] != index:
            piece = self.pieces[index]
            used = [(place, series) for place, series in enumerate(zip(*piece, strict=True)) if any(series)]
            Work.spend(len(piece) * (self.size / 4 + 8 * len(used)))
            powers = (arb_mat([list(s) for _, s in used]) * _powers(len(piece))).tolist() if used else []
            self._last = index, [(place, arb_poly(p)) for (place, _), p in zip(used, powers, strict=True)]
        if not self.breaks:
            return self._last[1]
        start, end = self.breaks[index : index + 2]
        if not start <= a <= b <= end:
            raise UnprovedError(f"the certificate's data do not cover the times from {a:g} to {b:g}")
        if (a, b) == (start, end):
            return self._last[1]
        part = arb_poly([(arb(a) - start) / (arb(end) - start), (arb(b) - a) / (arb(end) - start)])
        Work.spend(4 * len(self.pieces[index]) * len(self._last[1]))
        return [(place, p(part)) for place, p in self._last[1]]

    def vector(self, a: float, b: float, left: bool = False) -> Vector:
        """The entries on [a, b], which has no break inside. At an instant, ``left`` takes the piece before."""
        values = [ZERO] * self.size
        for place, p in self._entries(a, b, left):
            values[place] = p
        return values

    def rows(self, a: float, b: float, left: bool = False) -> list[Row]:
        """Likewise, by rows."""
        rows: list[Row] = [[] for _ in range(self.size // self.width)]
        for place, p in self._entries(a, b, left):
            rows[place // self.width].append((place % self.width, p))
        return rows


@functools.cache
def _powers(count: int) -> arb_mat:
    """Row k has the coefficients of T_k(2s - 1)."""
    series, x = [ONE, arb_poly([-1, 2])], arb_poly([-2, 4])
    while len(series) < count:
        series.append(x * series[-1] - series[-2])
    return arb_mat([[p[k] for k in range(count)] for p in series[:count]])


def intervals(start: float, end: float, *breaks: list[float]) -> list[tuple[float, float]]:
    """[start, end], cut at every one of these times."""
    Work.spend(sum(map(len, breaks)))
    times = sorted({start, end, *(t for each in breaks for t in each if start < t < end)})
    return list(itertools.pairwise(times))


def constants(values: Iterable[arb | float]) -> Vector:
    return [arb_poly([value]) for value in values]


def groups(g: list[Any], cone: bool) -> list[list[Any]]:
    """The entries by inequality: all in one for a cone, and else one by one."""
    return [g] if cone else [[entry] for entry in g]


def dot(row: Iterable[tuple[int, arb_poly]], y: Vector) -> arb_poly:
    value, count = ZERO, 1
    for column, p in row:
        value, count = value + p * y[column], count + 1
    Work.spend(count * (4 + len(value)))
    return value


def inner(first: Vector, second: Vector) -> arb_poly:
    return dot(enumerate(first), second)


def apply(rows: list[Row], y: Vector) -> Vector:
    return [dot(row, y) for row in rows]


def add_rows(target: Vector, rows: list[Row], factors: Vector) -> None:
    """Add each row times its factor."""
    for row, factor in zip(rows, factors, strict=True):
        Work.spend(len(row) * (8 + len(factor)))
        for column, p in row if len(factor) else ():
            target[column] = target[column] + p * factor


def mean(p: arb_poly) -> arb:
    return p.integral()(1)


def rms(p: arb_poly) -> arb:
    """The root of the mean square, which is at least the mean magnitude."""
    return root(mean(p * p))


def hull(p: arb_poly, degree: int = 0) -> list[arb]:
    """The Bernstein coefficients, of at least this degree. The polynomial is a weighted mean of them."""
    degree = max(degree, p.degree())
    Work.spend(8 * degree + 8)
    shifted = arb_poly([p[degree - k] for k in range(degree + 1)])(arb_poly([1, 1]))
    return [shifted[degree - k] / math.comb(degree, k) for k in range(degree + 1)]


def top(p: arb_poly) -> arb:
    """An upper bound."""
    return functools.reduce(arb.max, hull(p)).upper()


def size(p: arb_poly) -> arb:
    """An upper bound on the magnitude."""
    return functools.reduce(arb.max, map(abs, hull(p))).upper()


def halves(g: Vector) -> tuple[Vector, Vector]:
    Work.spend(sum(8 * len(p) + 8 for p in g))
    first, second = arb_poly([0, 0.5]), arb_poly([0.5, 0.5])
    return [p(first) for p in g], [p(second) for p in g]


def bisection(g: Vector, attempt: Callable[[Vector, float], tuple[Any, bool]]) -> Iterator[tuple[float, Any]]:
    """Halve until ``attempt(part, width)`` is content. Gives each part's width and result, from left to right."""
    stack, tries = [(g, 1.0)], 0
    while stack:
        part, width = stack.pop()
        (result, content), tries = attempt(part, width), tries + 1
        if content or width <= 2.0**-_DEPTH or tries > 40 * _DEPTH:
            yield width, result
        else:
            stack += [(half, width / 2) for half in reversed(halves(part))]


@functools.cache
def _interpolation() -> tuple[list[arb], arb_mat]:
    nodes = [arb(math.sin(math.pi * (k + 0.5) / _NODES / 2) ** 2) for k in range(_NODES)]
    return nodes, arb_mat([[node**k for node in nodes] for k in range(_NODES)]).inv().mid()


def excess(g: Vector) -> tuple[arb_poly, arb]:
    """A polynomial, and how far ``g[0] + norm(g[1:])`` can be from it.

    For any a > 0, the distance from a to the root of p is at most |p - a²| / a.
    """
    if len(g) == 1:
        return g[0], arb(0)
    p, (nodes, inverse) = inner(g[1:], g[1:]), _interpolation()
    Work.spend(8 * _NODES**2)
    a = arb_poly((arb_mat([[root(p(node)).mid() for node in nodes]]) * inverse).mid().entries())
    least, middle = -top(-a), (root(top(p)) / 2).upper()
    if least > 0 and (error := size(p - a * a) / least) < middle:
        return g[0] + a, error
    return g[0] + middle, middle


def _value(g: Vector, s: float) -> float:
    return float(g[0](s) + root(total(p(s) * p(s) for p in g[1:])))


def highest(g: Vector, accuracy: float, known: float = -math.inf) -> tuple[float, float]:
    """An upper bound on ``g[0] + norm(g[1:])``, and the highest value that was seen, or else ``known``.

    It aims to bring the first within 1% of the second, or within ``accuracy``.
    """

    def attempt(part: Vector, width: float) -> tuple[float, bool]:
        nonlocal known
        known = max(known, _value(part, 0), _value(part, 0.5), _value(part, 1))
        goal, tail = known + max(abs(known) / 100, accuracy), part[1:]
        bound = up(top(part[0]) + root(top(inner(tail, tail))) if tail else top(part[0]))
        if tail and bound > goal:
            near, error = excess(part)
            bound = min(bound, up(top(near) + error))
        return bound, bound <= goal

    return max(bound for _, bound in bisection(g, attempt)), known


def area(g: Vector, accuracy: float) -> arb:
    """The mean of the positive part of ``g[0] + norm(g[1:])``. Each part of the interval aims at ``accuracy``."""

    def attempt(part: Vector, width: float) -> tuple[arb, bool]:
        near, error = excess(part)
        coefficients = hull(near + error)
        upper = total(c.max(arb(0)) for c in coefficients) / len(coefficients)
        value = upper.union((mean(near) - error).max(arb(0)))
        return value, value.rad() * width <= accuracy

    return total(width * value for width, value in bisection(g, attempt))


def is_semidefinite(matrix: list[list[arb]]) -> bool:
    """Whether a symmetric matrix is definite, apart from rows that are exactly zero. It reads the lower half.

    Elimination magnifies radii, so it runs on the midpoints, with a diagonal that is lower by Gershgorin's sums.
    """
    rest = [[entry.mid() for entry in row[:i]] + [row[i].lower()] for i, row in enumerate(matrix)]
    for i, j in itertools.combinations(range(len(rest)), 2):
        if not matrix[j][i].is_exact():
            radius, ratio = matrix[j][i].rad(), (matrix[i][i] / matrix[j][j]).sqrt().mid()
            rest[i][i], rest[j][j] = (
                (rest[i][i] - radius * ratio).lower(),
                (rest[j][j] - radius / ratio).lower(),
            )
    with ctx.workprec(PRECISION + 8 * len(rest)):
        while rest:
            *others, pivot = rest.pop()
            used = [(index, entry) for index, entry in enumerate(others) if not entry.is_zero()]
            if not (pivot > 0 or (pivot.is_zero() and not used)):
                return False
            Work.spend(len(others) + len(used) ** 2 * (1 + len(matrix) / 50))
            for (j, other), (i, entry) in itertools.combinations_with_replacement(used, 2):
                rest[i][j] -= entry * other / pivot
    return True


def stays_semidefinite(matrix: list[Vector]) -> bool:
    """Whether a symmetric matrix of polynomials is so throughout, since its Bernstein coefficients are."""
    count = len(matrix)

    def attempt(part: Vector, width: float) -> tuple[bool, bool]:
        degree = max([0, *(p.degree() for p in part)])
        hulls = [hull(p, degree) if p.degree() > 0 else [p[0]] * (degree + 1) for p in part]
        rows = [hulls[i * (i + 1) // 2 :][: i + 1] for i in range(count)]
        for k in sorted(range(degree + 1), key=lambda k: 0 < k < degree):
            if not is_semidefinite([[entry[k] for entry in row] for row in rows]):
                return False, k in (0, degree)  # at an end it is a value, which halving cannot mend
        return True, True

    return all(good for _, good in bisection([p for i in range(count) for p in matrix[i][: i + 1]], attempt))
