"""What a trajectory does: its defects, how near it comes to each constraint, and its cost."""

import functools
import math
from types import SimpleNamespace
from typing import TypeAlias

from flint import arb

from . import balls
from .balls import ONE, Row, Vector, apply, constants, dot, groups, inner, intervals, mean, up
from .reading import Record
from .tubes import Loop, Moved

# A bound on a defect, a miss or an excess; its tolerance; and about where it applies.
Figure: TypeAlias = tuple[float, float, float]
# No polynomial in floats meets an equation. Each state and input is good to these shares of its size and of
# its motion so far, and to FLOOR of what that comes to at the end. A certificate cannot change them.
ROUNDING, TRUNCATION, FLOOR = 1e-12, 1e-10, 1e-4


def along(curve: Record, a: float, b: float) -> Vector:
    """y on an interval, or at an instant."""
    return [*curve.states.dense(a, b)[0], *curve.inputs.dense(a, b)[0], ONE]


def rows_at(limit: Record, t: float) -> list[Row]:
    """The rows that hold at this very instant."""
    balls.spend(len(limit.instants))
    rows: balls.Series = next((each.rows for each in limit.instants if each.time == t), limit.rows)
    return rows.rows(t, t, t == limit.window[1])


def inside(part: Record, t: float) -> bool:
    """Whether the interval that starts at t is in its window."""
    balls.spend(2)
    return bool(part.window[0] <= t < part.window[1])


def breaks_of(integrand: Record) -> list[float]:
    data = [integrand.linear, *(part for each in integrand.squares for part in (each.rows, each.weight))]
    times = [t for soft in integrand.penalties for t in (*soft.window, *soft.rows.breaks)]
    return [*integrand.window, *times, *(t for part in data for t in part.breaks)]


def defects(dynamics: list[Row], y: Vector, before: Vector | None, length: arb) -> list[arb]:
    """For each state, a bound on ∫|x' - Ax - Bu - drift| dt over a piece, and its jump from the piece before."""
    misses = (y[i].derivative() - dot(row, y) * length for i, row in enumerate(dynamics))
    jumps = [abs(p[0] - q(1)) for p, q in zip(y, before, strict=True)] if before else [arb(0)] * len(y)
    return [balls.root(mean(p * p)) + jump for p, jump in zip(misses, jumps, strict=False)]


def _square(square: Record, y: Vector, a: float, b: float) -> arb:
    return mean(inner(apply(square.weight.rows(a, b), e := apply(square.rows.rows(a, b), y)), e))


def _magnitude(rows: list[Row], sizes: list[float]) -> float:
    return sum(max(abs(float(p(s))) for s in (0, 0.5, 1)) * sizes[j] for row in rows for j, p in row)


class Flight:
    """A trajectory of a problem, with the tolerances that go with it."""

    def __init__(self, problem: Record, evidence: Record, loop: Loop | None) -> None:
        self.problem, self.loop, self.n, curve = problem, loop, len(problem.states), evidence.trajectory
        self.instants = {each.time: constants(each.inputs) for each in evidence.instants}
        self.planes: list[list[balls.Series]] = evidence.planes
        balls.require(curve, "the certificate has no trajectory")
        balls.require(not problem.hold or self.instants.keys() <= problem.hold.jumps, "a held input jumps")
        self.grid = intervals(problem.window, curve.breaks, problem.dynamics.breaks)
        self.knots, history = [*(a for a, _ in self.grid), problem.horizon], []
        self.on = functools.lru_cache(2 * len(self.grid))(functools.partial(along, curve))
        low, high, sizes = ([first] * problem.dynamics.width for first in (math.inf, -math.inf, 0.0))
        for a, b in self.grid:
            values = [[float(p(s)) for s in (0, 0.3, 0.7, 1)] for p in self.on(a, b)]
            low, high = list(map(min, low, map(min, values))), list(map(max, high, map(max, values)))
            own = [max(map(abs, each)) for each in values]
            drives = [(b - a) * _magnitude([row], own) for row in problem.dynamics.rows(a, b)]
            sizes = list(map(max, sizes, own, drives + own[self.n :]))
            history.append([ROUNDING * s + TRUNCATION * (high[j] - low[j]) for j, s in enumerate(sizes)])
        self.errors = [list(map(max, each, (FLOOR * last for last in history[-1]))) for each in history]

    def tolerance(self, rows: list[Row], t: float) -> float:
        """How well the sum of these rows' values is defined at a time."""
        return _magnitude(rows, self.errors[balls.locate(self.knots, t)])

    def dynamics(self) -> list[list[Figure]]:
        """For each state, the sum of its defects up to each time."""
        sums, allowed, before = [arb(0)] * self.n, [0.0] * self.n, None
        figures: list[list[Figure]] = [[] for _ in sums]
        for (a, b), errors in zip(self.grid, self.errors, strict=True):
            rows = self.problem.dynamics.rows(a, b)
            for i, defect in enumerate(defects(rows, self.on(a, b), before, arb(b) - a)):
                sums[i], allowed[i] = sums[i] + defect, allowed[i] + (b - a) * _magnitude([rows[i]], errors)
                figures[i].append((up(sums[i]), allowed[i] + errors[i], b))
            before = self.on(a, b)
        return figures

    def limit(self, limit: Record) -> list[Figure]:
        """The excess on each closed piece of the window, and at the instants that those leave open."""
        figures, known = [], -math.inf
        loop = None if limit.nominal or isinstance(limit.rows, Moved) else self.loop
        instants = {limit.window[1], *(each.time for each in limit.instants), *self.instants}
        points = [(t, t) for t in sorted(instants) if limit.window[0] <= t <= limit.window[1]]
        spans = intervals(limit.window, self.knots, limit.rows.breaks, loop.knots if loop else [])
        for a, b in spans + points:
            y, rows = self.on(a, b), limit.rows.rows(a, b) if a < b else rows_at(limit, a)
            y = [*y[: self.n], *self.instants[a], ONE] if a == b and a in self.instants else y
            for own in filter(any, groups(rows, limit.cone)):
                g, allowed = apply(own, y), self.tolerance(own, a)
                known, goal = max(known, balls.value(g, 0.5)), (allowed / 1000, min(known, allowed / 2))
                bound = loop.highest(own, g, a, b, allowed) if loop else balls.highest(g, *goal)
                figures.append((bound, allowed, a))
        return figures

    def integral(self, integrand: Record) -> tuple[arb, float]:
        """Its value, and the tolerance of that."""
        value, allowed, span = arb(0), 0.0, integrand.window[1] - integrand.window[0]
        for a, b in intervals(integrand.window, self.knots, breaks_of(integrand)):
            y, linear, h = self.on(a, b), integrand.linear.rows(a, b), arb(b) - a
            squares = balls.total(_square(square, y, a, b) for square in integrand.squares)
            value += h * (mean(dot(linear[0], y)) + squares)
            allowed += (b - a) * (self.tolerance(linear, a) + ROUNDING * abs(float(squares)))
            for soft in (each for each in integrand.penalties if inside(each, a)):
                for rows in groups(soft.rows.rows(a, b), soft.cone):
                    allowed += (b - a) * soft.penalty * (own := self.tolerance(rows, a))
                    value += h * soft.penalty * balls.area(apply(rows, y), 1e-5 * own * span / (b - a))
        return value, allowed

    def condition(self, each: Record) -> list[Figure]:
        """The miss of an equality, which concerns the plan, or the excess of an inequality."""
        t, cone = each.terms[-1].time if each.terms else 0.0, each.sense == "cone"
        if self.loop and each.sense != "equal" and not each.nominal:
            balls.require(len(each.terms) == 1 and not each.integral, f"no tube is found for {each.name!r}")
            own = {"rows": each.terms[0].rows, "cone": cone, "nominal": False}
            return self.limit(SimpleNamespace(window=[t, t], instants=[], **own))
        value, doubt = self.integral(each.integral) if each.integral else (arb(0), 0.0)
        g, allowed = [ONE * value * sign for sign in each.signs], [abs(sign) * doubt for sign in each.signs]
        for term in each.terms:
            for i, row in enumerate(term.rows.rows(term.time, term.time)):
                g[i] += dot(row, self.on(term.time, term.time))
                allowed[i] += self.tolerance([row], term.time)
        g = constants(abs(p[0]) for p in g) if each.sense == "equal" else g
        pairs = zip(groups(g, cone), groups(allowed, cone), strict=True)
        return [(balls.highest(part, math.inf), sum(own), t) for part, own in pairs]

    def cost(self, instant_costs: list[Record]) -> arb:
        value = self.integral(self.problem.running_cost)[0]
        for cost, t in ((cost, cost.time) for cost in instant_costs):
            value += _square(cost, self.on(t, t), t, t) + dot(cost.linear.rows(t, t)[0], self.on(t, t))[0]
        return value

    def _behind_plane(self, region: Record, planes: Record, loop: Loop, a: float, b: float) -> Figure:
        """For multipliers μ in the faces' dual cones, the depth is at most -μ'g over the sum of their heads."""
        fits = [each.size for each in planes] == [face.rows.size // face.rows.width for face in region.faces]
        balls.require(fits, f"a tube needs planes that fit {region.name!r}")
        plane, heads = [balls.ZERO] * self.problem.dynamics.width, balls.ZERO
        for face, given in zip(region.faces, planes, strict=True):
            weights = balls.admissible(given.dense(a, b)[0], face.cone)
            balls.add_rows(plane, face.rows.rows(a, b), [-p for p in weights])
            heads = sum((each[0] for each in groups(weights, face.cone)), heads)
        rows, scale = [list(enumerate(plane))], functools.reduce(arb.union, balls.hull(heads))
        bound = loop.highest(rows, apply(rows, self.on(a, b)), a, b, allowed := self.tolerance(rows, a))
        return (up(bound / scale), allowed / up(scale), a) if scale > 0 else (math.inf, 0.0, a)

    def keep_out(self, region: Record, planes: Record) -> list[Figure]:
        """How deep it gets into the region. Without a tube, each part of a piece has to be outside one face."""
        times = [t for each in (*planes, *(face.rows for face in region.faces)) for t in each.breaks]
        spans = intervals(region.window, self.knots, times, self.loop.knots if self.loop else [])
        if self.loop:
            return [self._behind_plane(region, planes, self.loop, a, b) for a, b in spans]
        figures, faces = list[Figure](), list[list[Row]]()

        def attempt(y: Vector, width: float) -> tuple[Figure, bool]:
            depths = ((up(balls.top(-balls.excess(apply(f, y)))), self.tolerance(f, a)) for f in faces)
            bound, allowed = min(depths, default=(math.inf, 0.0))
            entered = all(balls.value(apply(f, y), 0.5) < -self.tolerance(f, a) for f in faces)
            return (bound, allowed, a), bound <= 0 or (width < 0.01 and (bound <= allowed or entered))

        for a, b in spans:
            faces = [rows for face in region.faces for rows in groups(face.rows.rows(a, b), face.cone)]
            figures += balls.bisection(self.on(a, b), attempt)
        return figures
