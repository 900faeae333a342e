"""What a trajectory does: its defects, how near it comes to each constraint, and its cost."""

import bisect
import math
from typing import NamedTuple

from flint import arb

from . import balls
from .balls import ONE, Row, UnprovedError, Vector, apply, constants, dot, groups, inner, intervals, mean, up
from .reading import Record

# No polynomial in floats meets an equation. Each state and input is good to these shares of its size and of
# its motion so far, which count as at least FLOOR of their values at the end. A certificate cannot change them.
ROUNDING, TRUNCATION, FLOOR = 1e-12, 1e-10, 1e-4


class Figure(NamedTuple):
    """A bound on a defect, a miss or an excess; its tolerance; and about where it applies."""

    bound: float
    allowed: float
    time: float

    @property
    def holds(self) -> bool:
        return self.bound <= self.allowed < math.inf


def along(curve: Record, a: float, b: float) -> Vector:
    """y on an interval, or at an instant."""
    return [*curve.states.vector(a, b), *curve.inputs.vector(a, b), ONE]


def rows_at(limit: Record, t: float) -> list[Row]:
    """The rows that hold at this very instant."""
    balls.Work.spend(len(limit.instants))
    rows: balls.Series = next((each.rows for each in limit.instants if each.time == t), limit.rows)
    return rows.rows(t, t, left=t == limit.window[1])


def inside(part: Record, t: float) -> bool:
    """Whether the interval that starts at t is in its window."""
    balls.Work.spend(2)
    return bool(part.window[0] <= t < part.window[1])


def breaks_of(integrand: Record) -> list[float]:
    data = [
        integrand.linear,
        *(part for square in integrand.squares for part in (square.rows, square.weight)),
    ]
    times = [t for soft in integrand.penalties for t in (*soft.window, *soft.rows.breaks)]
    return [*integrand.window, *times, *(t for part in data for t in part.breaks)]


def defects(dynamics: list[Row], y: Vector, before: Vector | None, length: arb) -> list[arb]:
    """For each state, a bound on ∫|x' - Ax - Bu - drift| dt over a piece, and its jump from the piece before."""
    jumps = [abs(p[0] - q(1)) for p, q in zip(y, before, strict=True)] if before else [0] * len(y)
    return [balls.rms(y[i].derivative() - dot(row, y) * length) + jumps[i] for i, row in enumerate(dynamics)]


def _square(square: Record, y: Vector, a: float, b: float) -> arb:
    e = apply(square.rows.rows(a, b), y)
    return mean(inner(apply(square.weight.rows(a, b), e), e))


def _magnitude(rows: list[Row], sizes: list[float]) -> float:
    return sum(
        max(abs(float(p(s))) for s in (0, 0.5, 1)) * sizes[column] for row in rows for column, p in row
    )


class Flight:
    """A trajectory of a problem, with the tolerances that go with it."""

    def __init__(self, problem: Record, curve: Record, instants: list[Record]) -> None:
        self.problem, self.curve, self.instants = (
            problem,
            curve,
            {each.time: each.inputs for each in instants},
        )
        if (
            (hold := problem.hold)
            and instants
            and (hold.order or not self.instants.keys() <= set(hold.times))
        ):
            raise UnprovedError("a held input has a value of its own where the hold leaves it no jump")
        self.grid = intervals(
            0, problem.horizon, curve.states.breaks, curve.inputs.breaks, problem.dynamics.breaks
        )
        self.starts, n = [a for a, _ in self.grid], len(problem.states)
        self.pieces, history = [along(curve, a, b) for a, b in self.grid], []
        low, high, sizes = ([first] * len(self.pieces[0]) for first in (math.inf, -math.inf, 0.0))
        for (a, b), y in zip(self.grid, self.pieces, strict=True):
            values = [[float(p(s)) for s in (0, 0.3, 0.7, 1)] for p in y]
            low, high = list(map(min, low, map(min, values))), list(map(max, high, map(max, values)))
            own = [max(map(abs, each)) for each in values]
            drives = [(b - a) * _magnitude([row], own) for row in problem.dynamics.rows(a, b)]
            sizes = list(map(max, sizes, own, drives + own[n:]))
            history.append(
                [ROUNDING * s + TRUNCATION * (h - k) for s, h, k in zip(sizes, high, low, strict=True)]
            )
        self.errors = [list(map(max, each, (FLOOR * last for last in history[-1]))) for each in history]

    def tolerance(self, rows: list[Row], t: float) -> float:
        """How well the sum of these rows' values is defined at a time."""
        return _magnitude(rows, self.errors[bisect.bisect_right(self.starts, t) - 1])

    def on(self, a: float, b: float) -> Vector:
        index = bisect.bisect_right(self.starts, a) - 1
        return self.pieces[index] if self.grid[index] == (a, b) else along(self.curve, a, b)

    def dynamics(self) -> list[list[Figure]]:
        """For each state, the sum of its defects up to each time."""
        n, before = len(self.problem.states), None
        sums, allowed, figures = [arb(0)] * n, [0.0] * n, [list[Figure]() for _ in range(n)]
        for (a, b), y, errors in zip(self.grid, self.pieces, self.errors, strict=True):
            rows = self.problem.dynamics.rows(a, b)
            for i, defect in enumerate(defects(rows, y, before, arb(b) - a)):
                sums[i], allowed[i] = sums[i] + defect, allowed[i] + (b - a) * _magnitude([rows[i]], errors)
                figures[i].append(Figure(up(sums[i]), allowed[i] + errors[i], b))
            before = y
        return figures

    def limit(self, limit: Record) -> list[Figure]:
        """The excess on each closed piece of the window, and at the instants that those leave open."""
        (start, end), figures, known = limit.window, [], -math.inf
        instants = {end, *(each.time for each in limit.instants), *self.instants}
        points = [(t, t) for t in sorted(instants) if start <= t <= end]
        for a, b in intervals(start, end, self.starts, limit.rows.breaks) + points:
            y, rows = self.on(a, b), limit.rows.rows(a, b) if a < b else rows_at(limit, a)
            if a == b and a in self.instants:
                y[len(self.problem.states) : -1] = constants(self.instants[a])
            for own in filter(any, groups(rows, limit.cone)):
                allowed = self.tolerance(own, a)
                bound, seen = balls.highest(apply(own, y), allowed / 1000, min(known, allowed / 2))
                figures.append(Figure(bound, allowed, a))
                known = max(known, seen)
        return figures

    def integral(self, integrand: Record) -> tuple[arb, float]:
        """Its value, and the tolerance of that."""
        value, allowed, (start, end) = arb(0), 0.0, integrand.window
        for a, b in intervals(start, end, self.starts, breaks_of(integrand)):
            y, linear = self.on(a, b), integrand.linear.rows(a, b)
            squares = balls.total(_square(square, y, a, b) for square in integrand.squares)
            value += (arb(b) - a) * (mean(dot(linear[0], y)) + squares)
            allowed += (b - a) * (self.tolerance(linear, a) + ROUNDING * abs(float(squares)))
            for soft in integrand.penalties:
                for rows in groups(soft.rows.rows(a, b), soft.cone) if inside(soft, a) else ():
                    own = self.tolerance(rows, a)
                    area = balls.area(apply(rows, y), 1e-5 * own * (end - start) / (b - a))
                    value, allowed = (
                        value + (arb(b) - a) * soft.penalty * area,
                        allowed + (b - a) * soft.penalty * own,
                    )
        return value, allowed

    def condition(self, condition: Record) -> list[Figure]:
        """The miss of an equality, or the excess of an inequality."""
        value, doubt = self.integral(condition.integral) if condition.integral else (arb(0), 0.0)
        g, t = [ONE * value * sign for sign in condition.signs], 0.0
        allowed = [abs(sign) * doubt for sign in condition.signs]
        for term in condition.terms:
            y, t = along(self.curve, term.time, term.time), term.time
            for i, row in enumerate(term.rows.rows(t, t)):
                g[i], allowed[i] = g[i] + dot(row, y), allowed[i] + self.tolerance([row], t)
        g, cone = (
            constants(abs(p[0]) for p in g) if condition.sense == "equal" else g,
            condition.sense == "cone",
        )
        pairs = zip(groups(g, cone), groups(allowed, cone), strict=True)
        return [Figure(balls.highest(each, math.inf)[0], sum(own), t) for each, own in pairs]

    def cost(self, instant_costs: list[Record]) -> arb:
        value = self.integral(self.problem.running_cost)[0]
        for cost in instant_costs:
            y, t = along(self.curve, cost.time, cost.time), cost.time
            value += _square(cost, y, t, t) + inner(cost.linear.vector(t, t), y)[0]
        return value

    def keep_out(self, region: Record) -> list[Figure]:
        """How deep it gets into the region: on each part of a piece, the least over the faces of minus their excess."""
        figures, data = [], (face.rows.breaks for face in region.faces)
        for a, b in intervals(region.window[0], region.window[1], self.starts, *data):
            faces = [rows for face in region.faces for rows in groups(face.rows.rows(a, b), face.cone)]
            y, allowed = self.on(a, b), min((self.tolerance(rows, a) for rows in faces), default=0.0)

            def depth(
                y: Vector, _: float, faces: Record = faces, allowed: float = allowed
            ) -> tuple[float, bool]:
                found = (balls.excess(apply(rows, y)) for rows in faces)
                bound = min((up(balls.top(-near) + error) for near, error in found), default=math.inf)
                return bound, bound <= 0 or (bound <= allowed and _ < 0.01)

            figures += [Figure(bound, allowed, a) for _, bound in balls.bisection(y, depth)]
        return figures
