"""How far from the curve a feasible trajectory can be, if it costs no more than the Lagrangian's value there.

The radii bound |δx_i(0)|, then sup |δx_i|, then the L2 norm of δu_j. Each rule bounds some by the others, so the
true distances d obey d <= F(d). F is increasing and F(θs) <= θF(s) for θ >= 1, so F(s) < s proves d <= s.
"""

import functools
import itertools
import math
from collections.abc import Iterable

from flint import arb, arb_mat

from . import balls
from .balls import ZERO, Vector, add_rows, admissible, constants, intervals, require, root, semidefinite, up
from .lagrangian import DualExpansion
from .reading import Record
from .safety import along, breaks_of, inside

_ROUNDS = 60  # of the search for s, after which a radius that still grows is given up


def _weighted(weights: list[arb], radii: list[float]) -> arb:
    """Σ |weight| radius, where a weight of exactly zero cancels an infinite radius."""
    balls.spend(4 * len(radii))
    return balls.total(abs(w) * r for w, r in zip(weights, radii, strict=True) if not w.is_zero())


def _supply(problem: Record, priced: Record, P: list[Vector], a: float, b: float) -> list[Vector]:
    """The matrix of δ'Wδ - d/dt(δx'Pδx) on [δx; δu]."""
    width, dynamics = problem.dynamics.width, problem.dynamics.rows(a, b)
    balls.spend(8 * width**2)
    W, flows = [[ZERO] * width for _ in range(width)], [add_rows([ZERO] * width, dynamics, row) for row in P]
    for square, price in ((s, price) for each, price in priced if inside(each, a) for s in each.squares):
        for row, weights in zip(rows := square.rows.rows(a, b), square.weight.rows(a, b), strict=True):
            for column, p in row:
                add_rows(W[column], [rows[k] for k, _ in weights], [p * w * price for _, w in weights])
    flows += [[ZERO] * width] * width
    return [[W[i][j] - flows[i][j] - flows[j][i] for j in range(width - 1)] for i in range(width - 1)]


def check_regulator(problem: Record, given: Record) -> None:
    """That x'(upper)x falls by more than the cost under the gain, and x'(lower)x by less under any input."""
    cost, n, one = problem.running_cost, len(problem.states), problem.dynamics.width - 1
    data = [problem.dynamics, *(square.rows for square in cost.squares)]
    other = any(part.breaks for part in (*data, cost.linear, *(square.weight for square in cost.squares)))
    other = other or any(j == one for part in data for row in part.rows(0, 0) for j, _ in row)
    other = other or problem.hold or cost.penalties or cost.window[0] or any(cost.linear.rows(0, 0))
    require(given and not other, "the tail needs a regulator, constant data, and a cost of squares alone")
    upper, lower, gain = (each.dense(0, 0) for each in (given.upper, given.lower, given.gain))
    above, below = (_supply(problem, [(cost, 1)], [[-p for p in r] for r in P], 0, 0) for P in (upper, lower))
    loop = [constants(int(i == j) for j in range(n)) + [-row[i] for row in gain] for i in range(n)]
    halves = [[balls.inner(row, column) for row in above] for column in loop]
    closed = [[-balls.inner(half, column) for half in halves] for column in loop]
    require(all(map(semidefinite, (upper, closed, below))), "the bounds on the tail are not shown to hold")


class Radii:
    """The rules for one argument."""

    def __init__(self, problem: Record, argument: Record, costs: list[Record] | None) -> None:
        self.problem, self.storage = problem, argument.storage
        self.main = main = DualExpansion(problem, argument.lagrangian, costs)
        self.n, self.count, self.root_T = main.n, main.n + main.m, arb(problem.horizon).sqrt()
        self.first, self.fences, width = along(main.curve, 0, 0), [], self.count + 1
        self.range = self._range(main.curve) if argument.fences or costs is None else []
        for each in argument.fences:
            apart = list(map(arb.__sub__, self._range(each.curve), self.range))
            fence = DualExpansion(problem, each, costs)
            self.fences.append((each.state, fence, apart[each.state], self._norms(apart)))
        terms = [term for piece in problem.dynamics.pieces for term in piece]
        moving = {k // width for t in terms for k, entry in enumerate(t) if entry and (k + 1) % width}
        self.still = set(range(self.n)) - moving
        self.pinned, self.caps = self._pinned(), self._caps(argument.caps)
        self.reaches = self._check_storage(self.storage) if self.storage else []

    def _range(self, curve: Record) -> list[arb]:
        """Balls around the curve's initial states, and around all that each state and input comes to."""
        start = [p[0] for p in along(curve, 0, 0)[:-1]]
        values = start
        for a, b in intervals(self.problem.window, curve.breaks):
            pairs = zip(values, along(curve, a, b), strict=False)
            values = [functools.reduce(arb.union, balls.hull(p), old) for old, p in pairs]
        return start[: self.n] + values

    def _norms(self, distances: Iterable[arb]) -> list[arb]:
        return [abs(each) * (1 if j < 2 * self.n else self.root_T) for j, each in enumerate(distances)]

    def _pinned(self) -> list[float]:
        """The initial states that the equalities at t = 0 fix: one by one, or all together."""
        n, radii = self.n, [math.inf] * self.n
        terms = [c.terms for c in self.problem.conditions if c.sense == "equal" and not c.integral]
        rows = [row for t in terms if len(t) == 1 and not t[0].time for row in t[0].rows.dense(0, 0)]
        rows = [row for row in rows if not any(map(len, row[n:-1]))]
        gains, misses = [[p[0] for p in r[:n]] for r in rows], [balls.inner(r, self.first)[0] for r in rows]
        for row, miss in zip(gains, misses, strict=True):
            if len(used := [j for j, gain in enumerate(row) if not gain.is_zero()]) == 1:
                radii[used[0]] = up(abs(miss / row[used[0]]))
        if len(rows) >= n and math.inf in radii:
            balls.spend(len(rows) * n**2)
            C = arb_mat(gains).transpose()
            shifts = (C * C.transpose()).solve(C * arb_mat([misses]).transpose(), nonstop=True).entries()
            radii = list(map(min, radii, map(up, map(abs, shifts))))
        return radii

    def _caps(self, caps: list[Record]) -> dict[tuple[int, float], list[arb]]:
        """By column j and sign, k with ``sign δ_j <= k @ [|δ|; 1]``, where some cap gives that at every time."""
        found = {(cap.column, cap.sign): [arb(0)] * (self.count + 1) for cap in caps}
        limits, curve = {limit.name: limit for limit in self.problem.limits}, self.main.curve
        times = [t for limit in limits.values() for t in (*limit.window, *limit.rows.breaks)]
        for a, b in intervals(self.problem.window, times, curve.breaks) if caps else ():
            y, met = along(curve, a, b), dict[tuple[int, float], list[arb]]()
            for cap, side in ((cap, (cap.column, cap.sign)) for cap in caps):
                row, wanted = [ZERO] * len(y), side in found and side not in met
                balls.spend(len(y) + len(cap.multipliers))
                for name, values in cap.multipliers.items() if wanted else ():
                    if (limit := limits.get(name)) and inside(limit, a):
                        add_rows(row, limit.rows.rows(a, b), admissible(constants(values), limit.cone))
                if wanted and (least := -balls.top(-cap.sign * row[cap.column])) > 0:
                    own = {i: balls.size(p) for i, p in enumerate(row[:-1]) if len(p) and i != cap.column}
                    met[side] = known = found[side]
                    for i, gain in (own | {-1: balls.top(-balls.inner(row, y))}).items():
                        known[i] = known[i].max(gain / least).upper()
            found = met
        return found

    def _check_storage(self, storage: Record) -> list[arb]:
        """That d/dt(δx'Pδx) <= 2 growth δx'Pδx + δ'Wδ + Σ shift_j δu_j². Gives each radius for a unit of it."""
        problem, priced, n = self.problem, self.main.priced, self.n
        P, exponent = storage.matrix.dense(0, 0), arb(0)
        require(semidefinite(P), "the storage function is not shown to be positive")
        times = [t for each, _ in priced for t in breaks_of(each)] + storage.growth.breaks
        for a, b in intervals(problem.window, times, problem.dynamics.breaks):
            matrix, rate = _supply(problem, priced, P, a, b), balls.size(storage.growth.dense(a, b)[0][0])
            for i in range(n):
                matrix[i][:n] = [entry + p * (2 * rate) for entry, p in zip(matrix[i], P[i], strict=False)]
            for j, shift in enumerate(storage.shifts, n):
                matrix[j][j] += shift
            require(semidefinite(matrix), f"the storage function is not shown to hold near t = {a:g}")
            exponent += rate * (arb(b) - a)
        balls.spend(n**3)
        padded = [[p[0] + int(i == j and not len(p)) for j, p in enumerate(row)] for i, row in enumerate(P)]
        self.roots, inverse = [root(P[i][i][0]) for i in range(n)], arb_mat(padded).inv(nonstop=True)
        squares = [inverse[i, i] if len(P[i][i]) else arb.nan() for i in range(n)]
        squares += [-1 / arb(shift) if shift < 0 else arb.nan() for shift in storage.shifts]
        return [exponent.exp() * each.sqrt() for each in squares]

    def _rules(self, s: list[float]) -> list[float]:
        """F(s): by the fences, the caps, the equalities, the storage function, and for constant states."""
        main, n, radii, starts = self.main, self.n, [], list[float]()
        fenced = [[math.inf, math.inf] for _ in range(n)]
        for i, fence, shift, offsets in self.fences:
            wider = [0.0 if j == i else up(offset + s[j]) for j, offset in enumerate(offsets)]
            slope, upper = abs(fence.slopes[i]), fence.slopes[i] > 0
            reach = ((main.value - fence.value) / slope + (shift if upper else -shift)).max(arb(0))
            fenced[i][upper] = min(fenced[i][upper], up(reach + _weighted(fence.slopes, wider) / slope))
        largest = [*s[n : 2 * n], *[math.inf] * main.m, 1.0]
        in_mean = [*(up(self.root_T * r) for r in s[n : 2 * n]), *s[2 * n :], up(self.root_T)]
        for j in range(self.count):
            both, norms = (self.caps.get((j, sign)) for sign in (-1, 1)), largest if j < n else in_mean
            sides = [up(_weighted(each, norms)) if each else math.inf for each in both]
            radii.append(max(sides))
            starts += [min(self.pinned[j], max(map(min, sides, fenced[j])))] if j < n else []
        if self.storage:
            forced = _weighted([root(arb(max(shift, 0.0))) for shift in self.storage.shifts], s[2 * n :])
            pushed = _weighted(self.roots, s[:n]) + _weighted(self.roots, list(map(up, main.defects)))
            level = pushed + root(pushed * pushed + forced * forced + _weighted(main.slopes, s))
            radii = list(map(min, radii, (up(level * reach) for reach in self.reaches)))
        for i in self.still:
            radii[i] = min(radii[i], up(main.defects[i] + s[i]))
        return starts + radii

    def bound(self, assumed: dict[int, float]) -> tuple[float, dict[int, str]]:
        """The bound on the cost if some radii are assumed; and the initial states and inputs that have none."""
        s = [0.0] * (self.n + self.count)
        for rounds in itertools.count():
            found = [min(radius, assumed.get(j, math.inf)) for j, radius in enumerate(self._rules(s))]
            if not (failing := [j for j, old in enumerate(s) if found[j] >= old != math.inf]):
                break
            for j in failing:
                s[j] = 1.5 * found[j] + 1e-300 if rounds < _ROUNDS else math.inf
        for _ in range(3):
            found = list(map(min, found, self._rules(found)))
        names = [*(f"{name}(0)" for name in self.problem.states), *[None] * self.n, *self.problem.inputs]
        loose = {j: name for j, name in enumerate(names) if name is not None and found[j] == math.inf}
        return -up(_weighted(self.main.slopes, found) - self.main.value), loose

    def largest_refuted(self, loose: dict[int, str]) -> float:
        """The largest power of ten M for which the bound is positive if those are at most M in magnitude; or 0."""
        low, high, sizes = -301, 301, self._norms(self.range)
        while high - low > 1:
            M = arb(10.0 ** (middle := (low + high) // 2))
            assumed = {j: up(sizes[j] + M * (1 if j < self.n else self.root_T)) for j in loose}
            low, high = (middle, high) if self.bound(assumed)[0] > 0 else (low, middle)
        return 10.0**low if low > -301 else 0.0
