"""Polynomials and matrices of balls. A polynomial is in s, which runs from 0 to 1 over an interval of time.

A comparison of balls is true only if it holds for all their points, so every test is written to fail safe.
"""

import bisect
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from types import SimpleNamespace
from typing import Any, TypeAlias

from flint import arb, arb_mat, arb_poly, ctx, fmpz_poly

Vector: TypeAlias = list[arb_poly]
Row: TypeAlias = list[tuple[int, arb_poly]]  # the entries that are not zero, by column

ZERO, ONE, S = arb_poly([]), arb_poly([1]), arb_poly([0, 1])
WORK = SimpleNamespace(left=0.0)  # a unit is about one coefficient of one product of polynomials
_DEPTH, _TRIES = 48, 2_000  # halvings of an interval, and its parts, after which a bound stays as it is
_NODES = 17  # at which a norm is interpolated


class UnprovedError(Exception):
    """Why a statement is not proved."""


def require(holds: object, otherwise: str) -> None:
    if not holds:
        raise UnprovedError(otherwise)


def spend(units: float) -> None:
    WORK.left -= units
    require(WORK.left >= 0, "it takes more work than the checker's limit")


def up(x: arb) -> float:
    """A float that is at least every point of the ball."""
    value = float(x.upper()) if x.is_finite() else math.inf
    return value if x <= value else math.nextafter(value, math.inf)


def total(terms: Iterable[arb]) -> arb:
    return sum(terms, arb(0))


def root(x: arb) -> arb:
    """The square root of a number that is known not to be negative."""
    return x.nonnegative_part().sqrt()


@functools.cache
def _chebyshev(count: int) -> arb_mat:
    """Row k has the coefficients of T_k(2s - 1)."""
    series = (fmpz_poly.chebyshev_t(k)(fmpz_poly([-1, 2])) for k in range(count))
    return arb_mat([[p[k] for k in range(count)] for p in series])


class Series:
    """A matrix that is a polynomial of time between its breaks, and continuous from the right.

    ``pieces[i][k]`` has the entries, row by row, of coefficient k on piece i. A constant has no breaks.
    """

    def __init__(self, breaks: list[float], pieces: list[Any], width: int, chebyshev: bool = True) -> None:
        self.breaks, self.pieces, self.width, self.size = breaks, pieces, width, len(pieces[0][0])
        self._chebyshev, self._piece = chebyshev, functools.lru_cache(2)(self._in_powers)

    def _in_powers(self, index: int) -> Row:
        piece = self.pieces[index]
        used = {place: list(series) for place, series in enumerate(zip(*piece, strict=True)) if any(series)}
        spend(len(piece) * (self.size / 4 + 8 * len(used)))
        rows = list(used.values())
        rows = (arb_mat(rows) * _chebyshev(len(piece))).tolist() if rows and self._chebyshev else rows
        return list(zip(used, map(arb_poly, rows), strict=True))

    def rows(self, a: float, b: float, left: bool = False) -> list[Row]:
        """On [a, b], which has no break inside. At an instant, ``left`` takes the piece before."""
        index = locate(self.breaks, a, left)
        entries, ends = self._piece(index), self.breaks[index : index + 2]
        if ends and ends != [a, b]:
            require(ends[0] <= a <= b <= ends[1], f"the data do not cover the times from {a:g} to {b:g}")
            part = share(a, b, *ends)
            entries = [(place, p(part)) for place, p in entries]
        spend(20 + self.size / 8 + len(self.pieces[index]) * len(entries))
        rows: list[Row] = [[] for _ in range(self.size // self.width)]
        for place, p in entries:
            rows[place // self.width].append((place % self.width, p))
        return rows

    def dense(self, a: float, b: float, left: bool = False) -> list[Vector]:
        return [[row.get(j, ZERO) for j in range(self.width)] for row in map(dict, self.rows(a, b, left))]


def locate(breaks: list[float], t: float, left: bool = False) -> int:
    """The piece that holds a time."""
    return (bisect.bisect_left if left else bisect.bisect_right)(breaks, t, 1, max(len(breaks) - 1, 1)) - 1


def share(a: float, b: float, start: float, end: float) -> arb_poly:
    """The s of [start, end], as a polynomial on [a, b]."""
    return arb_poly([(arb(a) - start) / (arb(end) - start), (arb(b) - a) / (arb(end) - start)])


def intervals(window: list[float], *breaks: list[float]) -> list[tuple[float, float]]:
    """The window, cut at every one of these times."""
    spend(sum(map(len, breaks)))
    times = {*window, *(t for each in breaks for t in each if window[0] < t < window[1])}
    return list(itertools.pairwise(sorted(times)))


def constants(values: Iterable[arb | float]) -> Vector:
    return [arb_poly([value]) for value in values]


def groups(g: list[Any], cone: bool) -> list[list[Any]]:
    """The entries by inequality: all in one for a cone, and else one by one."""
    return [g] if cone else [[entry] for entry in g]


def dot(row: Row, y: Vector) -> arb_poly:
    value = sum((p * y[column] for column, p in row), ZERO)
    spend((1 + len(row)) * (4 + len(value)))
    return value


def inner(first: Vector, second: Vector) -> arb_poly:
    return dot(list(enumerate(first)), second)


def apply(rows: list[Row], y: Vector) -> Vector:
    return [dot(row, y) for row in rows]


def add_rows(target: Vector, rows: list[Row], factors: Vector) -> Vector:
    """Add each row times its factor, in place."""
    for row, factor in zip(rows, factors, strict=True):
        spend(1 + len(row) * (8 + len(factor)))
        for column, p in row if len(factor) else ():
            target[column] = target[column] + p * factor
    return target


def mean(p: arb_poly) -> arb:
    return p.integral()(1)


def hull(p: arb_poly, degree: int = 0) -> list[arb]:
    """The Bernstein coefficients, of at least this degree. The polynomial is a weighted mean of them."""
    spend(8 * (degree := max(degree, p.degree())) + 8)
    shifted = arb_poly([p[degree - k] for k in range(degree + 1)])(ONE + S)
    return [shifted[degree - k] / math.comb(degree, k) for k in range(degree + 1)]


def top(p: arb_poly) -> arb:
    """An upper bound."""
    return functools.reduce(arb.max, hull(p)).upper()


def size(p: arb_poly) -> arb:
    """An upper bound on the magnitude."""
    return functools.reduce(arb.max, map(abs, hull(p))).upper()


def bisection(g: Vector, attempt: Callable[[Vector, float], tuple[Any, bool]]) -> Iterator[Any]:
    """Halve until ``attempt(part, width)`` is content. Gives its results from left to right."""
    stack, tries = [(g, 1.0)], itertools.count()
    while stack:
        part, width = stack.pop()
        result, content = attempt(part, width)
        if next(tries) > _TRIES or content or width <= 2.0**-_DEPTH:
            yield result
        else:
            spend(sum(8 * len(p) + 8 for p in part))
            stack += [([p(half) for p in part], width / 2) for half in ((ONE + S) * 0.5, S * 0.5)]


@functools.cache
def _interpolation() -> tuple[list[arb], arb_mat]:
    nodes = [arb(math.sin(math.pi * (k + 0.5) / _NODES / 2) ** 2) for k in range(_NODES)]
    return nodes, arb_mat([[node**k for node in nodes] for k in range(_NODES)]).inv().mid()


def excess(g: Vector) -> arb_poly:
    """A polynomial that encloses ``g[0] + norm(g[1:])``. Any a > 0 is within |p - a²| / a of the root of p."""
    if len(g) == 1:
        return g[0]
    p, (nodes, inverse) = inner(g[1:], g[1:]), _interpolation()
    spend(8 * _NODES**2)
    a = arb_poly((arb_mat([[root(p(node)).mid() for node in nodes]]) * inverse).mid().entries())
    least, middle = -top(-a), (root(top(p)) / 2).upper()
    if least > 0 and (error := size(p - a * a) / least) < middle:
        return g[0] + a + arb(0, error.upper())
    return g[0] + arb(middle, middle)


def value(g: Vector, s: float) -> float:
    """About ``g[0] + norm(g[1:])`` at one place."""
    return float(g[0](s) + root(total(p(s) * p(s) for p in g[1:])))


def highest(g: Vector, accuracy: float, known: float = -math.inf) -> float:
    """A bound on ``g[0] + norm(g[1:])``. It aims at 1% or ``accuracy`` above a value, or above ``known``."""

    def attempt(part: Vector, width: float) -> tuple[float, bool]:
        nonlocal known
        known = max(known, value(part, 0), value(part, 0.5), value(part, 1))
        goal, tail = known + max(abs(known) / 100, accuracy), part[1:]
        bound = up(top(part[0]) + root(top(inner(tail, tail))) if tail else top(part[0]))
        bound = min(bound, up(top(excess(part)))) if tail and bound > goal else bound
        return bound, bound <= goal

    return float(max(bisection(g, attempt)))


def admissible(multiplier: Vector, cone: bool, most: arb | None = None) -> Vector:
    """Raised into the dual cone, and scaled down to ``most``. What that changes shows among the slopes."""
    result = []
    for head, *tail in groups(multiplier, cone):
        accuracy = 1e-15 * abs(float(mean(head)))
        head += max(0.0, highest([-head, *tail], accuracy, 0.0)) if len(head) or tail else 0
        factor = 1 if most is None else most / (most + max(0.0, highest([head - most], accuracy, 0.0)))
        result += [p * factor for p in (head, *tail)]
    return result


def area(g: Vector, accuracy: float) -> arb:
    """The mean of the positive part of ``g[0] + norm(g[1:])``. Each part of the interval aims at ``accuracy``."""

    def attempt(part: Vector, width: float) -> tuple[arb, bool]:
        near = excess(part)
        upper = [c.max(arb(0)) for c in hull(near)]
        found = (total(upper) / len(upper)).union(mean(near).max(arb(0))) * width
        return found, found.rad() <= accuracy

    return total(bisection(g, attempt))


def _is_semidefinite(half: list[list[arb]]) -> bool:
    """Elimination magnifies radii, so it runs on the midpoints, with the diagonal lowered by Gershgorin's sums."""
    rest, lost = [[entry.mid() for entry in row] for row in half], [row[-1].rad() for row in half]
    for i, j in itertools.combinations(range(len(half)), 2):
        if not half[j][i].is_exact():
            radius, ratio = half[j][i].rad(), (half[i][i] / half[j][j]).sqrt().mid()
            lost[i], lost[j] = lost[i] + radius * ratio, lost[j] + radius / ratio
    rest = [[*row[:-1], (row[-1] - amount).lower()] for row, amount in zip(rest, lost, strict=True)]
    with ctx.workprec(ctx.prec + 8 * len(half)):
        while rest:
            *others, pivot = rest.pop()
            used = [(index, entry) for index, entry in enumerate(others) if not entry.is_zero()]
            if not (pivot > 0 or (pivot.is_zero() and not used)):
                return False
            spend(8 * len(others) + len(used) ** 2 * (1 + len(half) / 50))
            for (j, other), (i, entry) in itertools.combinations_with_replacement(used, 2):
                rest[i][j] -= entry * other / pivot
    return True


def semidefinite(matrix: list[Vector]) -> bool:
    """Whether each Bernstein coefficient of a symmetric matrix is definite, but for rows of exact zeros."""

    def attempt(part: Vector, width: float) -> tuple[bool, bool]:
        degree = max([0, *(p.degree() for p in part)])
        hulls = [hull(p, degree) if p.degree() > 0 else [p[0]] * (degree + 1) for p in part]
        rows = [hulls[i * (i + 1) // 2 : (i + 1) * (i + 2) // 2] for i in range(len(matrix))]
        for k in sorted(range(degree + 1), key=lambda k: 0 < k < degree):
            if not _is_semidefinite([[entry[k] for entry in row] for row in rows]):
                return False, k in (0, degree)  # at an end it is a value, which halving cannot mend
        return True, True

    return all(bisection([p for i, row in enumerate(matrix) for p in row[: i + 1]], attempt))
