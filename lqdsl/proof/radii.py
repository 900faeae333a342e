"""How far from the curve a feasible trajectory can be, if it costs no more than the Lagrangian's value there.

The radii bound |δx_i(0)|, then sup |δx_i|, then the L2 norm of δu_j. Each rule bounds some by the others, so the
true distances d obey d <= F(d). F is increasing and F(θs) <= θF(s) for θ >= 1, so F(s) < s proves d <= s.
"""

import math

from flint import arb, arb_mat

from . import balls
from .balls import ZERO, UnprovedError, Vector, add_rows, constants, intervals, root, up
from .lagrangian import Expansion, admissible, weighted
from .reading import Record
from .safety import along, breaks_of, inside

_ROUNDS = 60  # of the search for s, after which a radius that still grows is given up


def dissipation(
    problem: Record, priced: list[tuple[Record, arb]], P: Record, a: float, b: float
) -> list[Vector]:
    """The matrix of δ'Wδ - d/dt(δx'Pδx) on [δx; δu]."""
    n, count = len(problem.states), len(problem.states + problem.inputs)
    matrix, flows = ([[ZERO] * (count + 1) for _ in range(count + 1)] for _ in range(2))
    for integrand, price in priced:
        for square in integrand.squares if inside(integrand, a) else ():
            rows = square.rows.rows(a, b)
            for row, weights in zip(rows, square.weight.rows(a, b), strict=True):
                for column, p in row:
                    add_rows(
                        matrix[column], [rows[k] for k, _ in weights], [p * w * price for _, w in weights]
                    )
    dynamics = problem.dynamics.rows(a, b)
    for i in range(n):
        add_rows(flows[i], dynamics, P[i])
    return [[matrix[i][j] - flows[i][j] - flows[j][i] for j in range(count)] for i in range(count)]


def square_matrix(series: balls.Series, a: float = 0.0, b: float = 0.0) -> list[Vector]:
    entries = series.vector(a, b)
    return [entries[i : i + series.width] for i in range(0, series.size, series.width)]


class Radii:
    """The rules for one argument."""

    def __init__(self, problem: Record, argument: Record, costs: list[Record] | None) -> None:
        self.problem, self.storage = problem, argument.storage
        self.main = main = Expansion(problem, argument.lagrangian, costs)
        self.n, self.count, self.root_T = main.n, main.n + main.m, arb(problem.horizon).sqrt()
        self.first, self.fences = along(main.curve, 0, 0), []
        for each in argument.fences:
            shift = (along(each.curve, 0, 0)[each.state] - self.first[each.state])[0]
            self.fences.append(
                (each.state, Expansion(problem, each, costs), shift, self._distances(each.curve))
            )
        terms, width = [term for piece in problem.dynamics.pieces for term in piece], self.count + 1
        self.moving = [any(any(t[i * width : i * width + self.count]) for t in terms) for i in range(self.n)]
        self.pinned, self.caps = self._pinned(), self._caps(argument.caps)
        if self.storage:
            self._check_storage()

    def _distances(self, other: Record | None) -> list[arb]:
        """From the main curve to another, or to zero, in the norms of the radii."""
        curves, n = [self.main.curve, other or self.main.curve], self.n
        times, sizes = [t for c in curves for t in c.states.breaks + c.inputs.breaks], [arb(0)] * self.count
        for a, b in [*intervals(0, self.problem.horizon, times), (0, 0)]:
            y, z = along(self.main.curve, a, b), along(other, a, b) if other else [ZERO] * self.count
            gaps = [balls.size(p - q) for p, q in zip(y, z[: self.count], strict=False)]
            sizes = list(map(arb.max, sizes, gaps))
        return [*gaps[:n], *sizes[:n], *(size * self.root_T for size in sizes[n:])]

    def _pinned(self) -> list[float]:
        """The initial states that the equalities at t = 0 fix: one by one, or all together."""
        radii, rows, n = [math.inf] * self.n, [], self.n
        for each in self.problem.conditions:
            if each.sense == "equal" and not each.integral and [term.time for term in each.terms] == [0]:
                rows += [
                    r for r in each.terms[0].rows.rows(0, 0) if all(j < n or j == self.count for j, _ in r)
                ]
        misses = [balls.dot(row, self.first)[0] for row in rows]
        gains = [[row.get(j, ZERO)[0] for j in range(n)] for row in map(dict, rows)]
        for row, miss in zip(gains, misses, strict=True):
            if len(used := [j for j, gain in enumerate(row) if not gain.is_zero()]) == 1:
                radii[used[0]] = up(abs(miss / row[used[0]]))
        if len(rows) >= n and math.inf in radii:
            balls.Work.spend(len(rows) * n**2)
            C = arb_mat(gains).transpose()
            shift = (C * C.transpose()).solve(C * arb_mat([misses]).transpose(), nonstop=True)
            radii = [
                min(radius, up(abs(entry))) for radius, entry in zip(radii, shift.entries(), strict=True)
            ]
        return radii

    def _caps(self, caps: list[Record]) -> dict[tuple[int, float], list[arb]]:
        """By column j and sign, k with ``sign δ_j <= k @ [|δ|; 1]``, where some cap gives that at every time."""
        curve, found = self.main.curve, {(cap.column, cap.sign): [arb(0)] * (self.count + 1) for cap in caps}
        limits = {limit.name: limit for limit in self.problem.limits}
        times = [t for limit in limits.values() for t in (*limit.window, *limit.rows.breaks)] if caps else []
        for a, b in intervals(0, self.problem.horizon, times, curve.states.breaks, curve.inputs.breaks):
            y, met = along(curve, a, b), dict[tuple[int, float], list[arb]]()
            for cap in (cap for cap in caps if (cap.column, cap.sign) in found.keys() - met.keys()):
                j, row = cap.column, [ZERO] * (self.count + 1)
                for name, values in cap.multipliers.items():
                    if (limit := limits.get(name)) and inside(limit, a):
                        add_rows(row, limit.rows.rows(a, b), admissible(constants(values), limit.cone))
                if (least := -balls.top(-cap.sign * row[j])) > 0:
                    own = {i: balls.size(p) for i, p in enumerate(row[:-1]) if len(p) and i != j}
                    met[j, cap.sign] = known = found[j, cap.sign]
                    for i, gain in (own | {-1: balls.top(-balls.inner(row, y))}).items():
                        known[i] = known[i].max(gain / least).upper()
            found = met
        return found

    def _check_storage(self) -> None:
        """That d/dt(δx'Pδx) <= 2 growth δx'Pδx + δ'Wδ + Σ shift_j δu_j², with P definite where it is not zero."""
        problem, storage, n = self.problem, self.storage, self.n
        P, exponent = square_matrix(storage.matrix), arb(0)
        times = [t for each, _ in self.main.priced for t in breaks_of(each)] + storage.growth.breaks
        for a, b in intervals(0, problem.horizon, times, problem.dynamics.breaks):
            matrix = dissipation(problem, self.main.priced, P, a, b)
            rate = balls.size(storage.growth.vector(a, b)[0])
            for i in range(n):
                matrix[i][:n] = [entry + p * (2 * rate) for entry, p in zip(matrix[i], P[i], strict=False)]
            for j, shift in enumerate(storage.shifts, n):
                matrix[j][j] += shift
            if not (balls.stays_semidefinite(matrix) and (a or balls.stays_semidefinite(P))):
                raise UnprovedError(f"the storage function is not shown to bound the states near t = {a:g}")
            exponent += rate * (arb(b) - a)
        self.growth, self.roots = exponent.exp(), [root(P[i][i][0]) for i in range(n)]
        balls.Work.spend(n**3)
        padded = [[p[0] + (i == j and not len(p)) for j, p in enumerate(row)] for i, row in enumerate(P)]
        inverse = arb_mat(padded).inv(nonstop=True)
        self.reaches = [root(inverse[i, i]) if len(P[i][i]) else arb.nan() for i in range(n)]
        self.reaches += [1 / root(arb(-shift)) if shift < 0 else arb.nan() for shift in storage.shifts]

    def _rules(self, s: list[float]) -> list[float]:
        """F(s)."""
        main, n, fenced = self.main, self.n, dict[tuple[int, bool], float]()
        for i, fence, shift, offsets in self.fences:
            wider = [0.0 if j == i else up(offset + s[j]) for j, offset in enumerate(offsets)]
            slope, side = abs(fence.slopes[i]), (i, fence.slopes[i] > 0)
            reach = ((main.value - fence.value) / slope + (shift if side[1] else -shift)).max(arb(0))
            fenced[side] = min(fenced.get(side, math.inf), up(reach + weighted(fence.slopes, wider) / slope))
        radii, largest = [], [*s[n : 2 * n], *[math.inf] * main.m, 1.0]
        mean_square = [*(up(self.root_T * r) for r in s[n : 2 * n]), *s[2 * n :], up(self.root_T)]
        for j in range(self.count):
            both, norms = (self.caps.get((j, sign)) for sign in (-1, 1)), largest if j < n else mean_square
            radii.append(max(up(weighted(each, norms)) if each else math.inf for each in both))
        starts = [max(fenced.get((i, side), math.inf) for side in (False, True)) for i in range(n)]
        starts = list(map(min, starts, self.pinned, radii))
        if self.storage:
            forced = weighted([root(arb(max(shift, 0.0))) for shift in self.storage.shifts], s[2 * n :])
            pushed = weighted(self.roots, s[:n]) + weighted(self.roots, list(map(up, main.defects)))
            S = self.growth * (pushed + root(pushed * pushed + forced * forced + weighted(main.slopes, s)))
            radii = [min(radius, up(S * reach)) for radius, reach in zip(radii, self.reaches, strict=True)]
        for i in (i for i in range(n) if not self.moving[i]):
            radii[i] = min(radii[i], up(main.defects[i] + s[i]))
        return starts + radii

    def bound(self, assumed: dict[int, float]) -> tuple[float, list[float]]:
        """The bound on the cost, and the radii, if some of those are assumed."""
        s, rounds = [0.0] * (self.n + self.count), 0
        while True:
            found = [min(radius, assumed.get(j, math.inf)) for j, radius in enumerate(self._rules(s))]
            good, rounds = (
                [new < old or old == math.inf for new, old in zip(found, s, strict=True)],
                rounds + 1,
            )
            if all(good):
                break
            wider = [1.5 * new + 1e-300 if rounds < _ROUNDS else math.inf for new in found]
            s = [old if ok else new for old, ok, new in zip(s, good, wider, strict=True)]
        for _ in range(3):
            found = list(map(min, found, self._rules(found)))
        return balls.down(self.main.value - weighted(self.main.slopes, found)), found

    def loose(self, radii: list[float]) -> dict[int, str]:
        """The initial states and the inputs without a radius."""
        names = [*(f"{name}(0)" for name in self.problem.states), *[""] * self.n, *self.problem.inputs]
        return {j: name for j, name in enumerate(names) if name and radii[j] == math.inf}

    def largest_refuted(self, loose: dict[int, str]) -> float:
        """The largest power of ten M for which the bound is positive if those are at most M in magnitude; or 0."""
        low, high, sizes = -301, 301, self._distances(None)
        while high - low > 1:
            M = arb(10.0 ** (middle := (low + high) // 2))
            assumed = {j: up(sizes[j] + M * (1 if j < self.n else self.root_T)) for j in loose}
            low, high = (middle, high) if self.bound(assumed)[0] > 0 else (low, middle)
        return 10.0**low if low > -301 else 0.0


def check_regulator(problem: Record, regulator: Record) -> None:
    """That x'(upper)x falls by more than the cost under the gain, and x'(lower)x by less under any input."""
    running, n, end = problem.running_cost, len(problem.states), problem.horizon
    data, last = [problem.dynamics, *(square.rows for square in running.squares)], n + len(problem.inputs)
    if (
        regulator is None
        or problem.hold
        or running.penalties
        or running.linear.rows(0, 0) != [[]]
        or any(
            part.breaks for part in (*data, running.linear, *(square.weight for square in running.squares))
        )
        or any(j == last for part in data for row in part.rows(0, 0) for j, _ in row)
    ):
        raise UnprovedError(
            "after the last event there must be a regulator, constant data, and squares alone"
        )
    upper, lower, gain = map(square_matrix, (regulator.upper, regulator.lower, regulator.gain))
    above, below = (
        arb_mat([[p[0] for p in row] for row in dissipation(problem, [(running, arb(1))], P, 0, end)])
        for P in ([[-p for p in row] for row in each] for each in (upper, lower))
    )
    loop = arb_mat(
        [[int(i == j) for j in range(n)] for i in range(n)] + [[-p[0] for p in row] for row in gain]
    )
    closed = -(loop.transpose() * above * loop)
    if not (
        balls.stays_semidefinite(upper) and all(map(balls.is_semidefinite, (closed.tolist(), below.tolist())))
    ):
        raise UnprovedError("the cost after the last event is not shown to lie between its two matrices")
