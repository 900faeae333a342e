"""How far the disturbances can move a row of y from the plan: r(t) = ∫₀ᵗ Σ ‖h(t, s)‖ ds.

h is the response at t to a pulse at s, and the sum is over the balls and the entries of the boxes. The error z
obeys z' = Fz + Ew. Under a hold, z also has the correction of the inputs, which each sample sets anew.
"""

import functools
import itertools
import math

from flint import arb, arb_mat, arb_poly

from . import balls
from .balls import ONE, ZERO, Row, S, Series, Vector, apply, area, constants, inner, size, total, up
from .reading import Record

_TERMS = 24  # of a flow's series, on a panel over which it grows by about e at most


def _units(count: int) -> list[Vector]:
    return [constants(int(i == j) for i in range(count)) for j in range(count)]


def _values(matrix: list[Vector], s: int = 0) -> arb_mat:
    return arb_mat([[p(s) for p in row] for row in matrix])


def _flow(F: list[Vector]) -> list[Vector]:
    """The columns of X, with X' = FX and X(0) = I. For M >= |F|, the rest of its series is below M^k e^M / k!."""
    M, columns = arb_mat([list(map(size, row)) for row in F]), []
    rows = [[(j, p) for j, p in enumerate(row) if len(p)] for row in F]
    rest = M**_TERMS * M.exp() / math.factorial(_TERMS)
    for j, term in enumerate(_units(len(F))):
        columns.append([p + arb(0, rest[i, j].upper()) for i, p in enumerate(term)])
        for _ in range(1, _TERMS):
            term = [p.integral() for p in apply(rows, term)]
            term = [p.truncate(_TERMS) + arb(0, total(map(abs, p.coeffs()[_TERMS:])).upper()) for p in term]
            columns[j] = [p + q for p, q in zip(columns[j], term, strict=True)]
    return columns


class Moved:
    """Rows with their retreats added to the constant."""

    def __init__(self, rows: Series, retreats: list[Series]) -> None:
        self._rows, self._retreats = rows, retreats
        self.breaks = sorted({t for each in (rows, *retreats) for t in each.breaks})

    def rows(self, a: float, b: float, left: bool = False) -> list[Row]:
        pairs = zip(self._rows.rows(a, b, left), self._retreats, strict=True)
        return [[*row, (self._rows.width - 1, r.dense(a, b, left)[0][0])] for row, r in pairs]


class Loop:
    """The error's dynamics. If r is a convolution, the linear limits of the problem are moved in by it."""

    def __init__(self, problem: Record) -> None:
        self.problem, hold, K, self.knots = problem, problem.hold, problem.feedback, [0.0]
        balls.require(K and not (K.breaks or problem.infinite), "a tube needs a constant gain and an end")
        n, gain = K.width, [[-p for p in row] for row in K.dense(0, 0)]
        self.samples = set(hold.times[:-1]) if hold and any(K.rows(0, 0)) else set()
        balls.require(not (self.samples and hold.order), "the feedback of a tube needs a hold of order 0")
        self.size, closed = n + len(gain) * bool(self.samples), _units(n) + gain
        self.jump = _values([row + [ZERO] * len(gain) for row in closed])
        self.outputs = [list(enumerate(row)) for row in (_units(self.size) if self.samples else closed)]
        times = problem.dynamics.breaks + [t for d in problem.disturbances for t in d.rows.breaks]
        for a, b in balls.intervals(problem.window, times, list(self.samples)):
            balls.spend(20 * self.size**3)
            power = arb_mat([list(map(size, row)) for row in self._data(a, b)[0]]) ** 120
            count = int(min(2.0**20, up((power.trace() + 1).root(120)) + 0.5))  # about its fastest rate
            balls.spend(count * 1e3)
            self.knots += sorted({b, *(a + (b - a) * k / count for k in range(1, count))} - {a})
        self._panel, self._radii = functools.cache(self._new_panel), functools.cache(self._new_radii)
        self.steady = not times
        for limit in problem.limits if self.steady and not self.samples else ():
            parts = () if limit.cone or limit.nominal else (limit, *limit.instants)
            if all(moved := [self._moved(each.rows) for each in parts]):
                for each, rows in zip(parts, moved, strict=True):
                    each.rows = rows

    def _on_z(self, row: Row) -> Vector:
        used = [(j, p) for j, p in row if j < len(self.outputs)]
        return balls.add_rows([ZERO] * self.size, [self.outputs[j] for j, _ in used], [p for _, p in used])

    def _data(self, a: float, b: float) -> tuple[list[Vector], list[list[Row]]]:
        """F, and the columns of E by set, each times the interval's length."""
        h, rows = arb(b) - a, (self.problem.dynamics.rows(a, b) + [[]] * self.size)[: self.size]
        sets = (own for d in self.problem.disturbances for own in balls.groups(d.rows.rows(a, b), d.ball))
        F = [[p * h for p in self._on_z(row)] for row in rows]
        return F, [[[(j, p * h) for j, p in column] for column in own] for own in sets]

    def _new_panel(self, a: float, b: float) -> tuple[list[Vector], arb_mat, list[list[Vector]]]:
        """The columns of X; its last value; and by set, the columns of X⁻¹E."""
        F, sets = self._data(a, b)
        X, inverse = _flow(F), _flow([[-p for p in column] for column in zip(*F, strict=True)])
        end = _values(F).exp() if self.steady else _values(X, 1).transpose()
        return X, end, [[[balls.dot(column, row) for row in inverse] for column in own] for own in sets]

    def _moved(self, rows: Series) -> Moved | None:
        """``None`` if their coefficients vary."""
        places, first = [k for k in range(rows.size) if (k + 1) % rows.width], rows.pieces[0][0]
        if any(t[k] != first[k] * (not i) for p in rows.pieces for i, t in enumerate(p) for k in places):
            return None
        steady = Series([], [[first]], rows.width).rows(0, 0)
        return Moved(rows, [self._retreat(self._on_z(row)) for row in steady])

    def _retreat(self, d: Vector) -> Series:
        """On panels whose length is a power of two, so that each part ends at a float."""
        h, breaks, pieces, r = 2.0 ** math.floor(math.log2(self.knots[1])), [0.0], [], arb(0)
        (X, end, _), sets = self._panel(0.0, h), self._data(0.0, h)[1]
        spans = list(itertools.pairwise([0, *itertools.accumulate(map(len, sets))]))

        def attempt(part: Vector, width: float) -> tuple[tuple[float, arb_poly], bool]:
            rate = sum((balls.excess([ZERO, *part[first:last]]) for first, last in spans), ZERO) * width
            return (width, rate), rate[0].rad() <= 1e-14 * scale or width < 2.0**-28

        while breaks[-1] < self.problem.horizon:
            responses = apply([column for own in sets for column in own], [inner(d, column) for column in X])
            scale, d = r + total(map(size, responses)), constants((_values([d]) * end).entries())
            for width, rate in balls.bisection(responses, attempt):
                pieces.append([[r], *([c] for c in rate.integral().coeffs()[1:])])
                breaks.append(breaks[-1] + width * h)
                r += balls.mean(rate)
        return Series(breaks, pieces, 1, chebyshev=False)

    def _support(self, k: int, d: Vector, share: arb, accuracy: float) -> arb:
        """The largest d'X⁻¹z at this share of panel k."""
        value, row = arb(0), _values([d])
        for j in range(k, -1, -1):
            _, end, sets = self._panel(*self.knots[j : j + 2])
            d = constants((row := row * end if j < k else row).entries())
            for own in sets:
                h = [inner(d, G)(S * share) * share if j == k else inner(d, G) for G in own]
                value += area([ZERO, *h], accuracy) if h[1:] else 2 * area(h, accuracy) - balls.mean(h[0])
            row = row * self.jump if self.knots[j] in self.samples else row
        return value

    def _new_radii(self, k: int) -> list[arb]:
        return [self._support(k, unit, arb(1), math.inf).upper() for unit in _units(self.size)]

    def _coarse(self, k: int, d: Vector) -> arb:
        return total(size(p) * radius for p, radius in zip(d, self._radii(k), strict=True))

    def _chord(self, k: int, s: arb_poly, d: Vector, accuracy: float) -> list[arb]:
        """The ends of a line above r. The support is convex in d, and grows by between the least and the most h."""
        ends = [constants(p(end) for p in d) for end in (0, 1)]
        error = self._coarse(k, [p - a - (b - a) * S for p, a, b in zip(d, *ends, strict=True)])
        for G in (G for own in self._panel(*self.knots[k : k + 2])[2] for G in own):
            first, last = (inner(each, G)(s) for each in ends)
            error += s[1] / 4 * (2 * size(first - first[0].mid()) + size(last - first))
        return [self._support(k, ends[end], s(end), accuracy) + arb(0, error.upper()) for end in (0, 1)]

    def highest(self, rows: list[Row], g: Vector, a: float, b: float, allowed: float) -> float:
        """A bound on an excess under all disturbances, on an interval within a panel. A norm retreats by ‖r‖."""
        k = balls.locate(self.knots, a)
        s, count = balls.share(a, b, *self.knots[k : k + 2]), len(g)
        X = [[p(s) for p in column] for column in self._panel(*self.knots[k : k + 2])[0]]

        def attempt(part: Vector, width: float) -> tuple[float, bool]:
            g, ds = part[1 : count + 1], [part[count + 1 + i :: count] for i in range(count)]
            coarse = total(self._coarse(k, d) for d in ds)
            if (bound := balls.highest([g[0] + coarse, *g[1:]], allowed)) <= 0:
                return bound, True
            accuracy = float(coarse) * 1e-4 * max(width * (a < b), 1e-5) ** 2
            chords = [self._chord(k, part[0], d, accuracy) for d in ds]
            ends = [r[0] + balls.root(total(e * e for e in r[1:])) for r in zip(*chords, strict=True)]
            line = (ONE - S) * ends[0].upper() + S * ends[1].upper()
            bound = balls.highest([g[0] + line, *g[1:]], allowed / 1000)
            hopeless = a == b or max(balls.value(g, end) - up(-ends[end]) for end in (0, 1)) > allowed
            return bound, bound <= 0 or (bound <= allowed and width < 1e-3) or hopeless

        directions = [inner(self._on_z(row), column) for column in X for row in rows]
        return float(max(balls.bisection([s, *g, *directions], attempt)))
