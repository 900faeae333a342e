"""The Lagrangian, expanded at a curve: its value there, and the slopes that the multipliers leave.

Every feasible trajectory y = curve + δ has J(y) >= value + ∫δ'Wδ dt - (what δ can gain along the slopes).
"""

import bisect
from collections import defaultdict

from flint import arb, arb_poly

from . import balls
from .balls import ONE, ZERO, Row, UnprovedError, Vector, add_rows, apply, constants, inner, intervals, mean
from .reading import Record
from .safety import along, breaks_of, defects, inside, rows_at


def admissible(multiplier: Vector, cone: bool, most: arb | None = None) -> Vector:
    """Raised into the dual cone, and scaled down to ``most``. What that changes shows among the slopes."""
    result = []
    for head, *tail in balls.groups(multiplier, cone):
        accuracy, factor = 1e-15 * abs(float(mean(head))), arb(1)
        if len(head) or tail:
            head += max(0.0, balls.highest([-head, *tail], accuracy, 0.0)[0])
        if most is not None:
            factor = most / (most + max(0.0, balls.highest([head - most], accuracy, 0.0)[0]))
        result += [p * factor for p in (head, *tail)]
    return result


def weighted(weights: list[arb], radii: list[float]) -> arb:
    """Σ weight × radius, where a weight of exactly zero cancels an infinite radius."""
    balls.Work.spend(4 * len(radii))
    return balls.total(abs(w) * r for w, r in zip(weights, radii, strict=True) if not w.is_zero())


class Expansion:
    """The Lagrangian of a problem with these costs at instants; for a Farkas ray, ``None``, without any cost.

    Attributes:
        slopes: Those in the initial states; for each state, the sum of its others' magnitudes; and for each
            input, their L2 norm.
        defects: For each state, those of the curve.
        priced: The integrands that take part, each with its factor.
    """

    def __init__(self, problem: Record, lagrangian: Record, costs: list[Record] | None) -> None:
        self.problem, self.lagrangian, self.curve = problem, lagrangian, lagrangian.curve
        self.n, self.m = n, m = len(problem.states), len(problem.inputs)
        self.value, self.defects, self._norms = arb(0), [arb(0)] * n, [arb(0)] * (n + m)
        self.priced = [] if costs is None else [(problem.running_cost, arb(1))]
        self._loads: dict[float, list[arb]] = defaultdict(lambda: [arb(0)] * n)  # the slopes in x(t)
        self._samples: dict[int, list[arb]] = defaultdict(lambda: [arb(0)] * m)
        self._instants(costs or [])
        self._integrate()
        start, states, inputs = self._loads.pop(0.0), self._norms[:n], self._norms[n:]
        for load in self._loads.values():
            states = [slope + abs(entry) for slope, entry in zip(states, load, strict=True)]
        # A held input has ∫u² >= Σ sample² times its period, or for order 1 a sixth of the two beside it.
        for k, load in self._samples.items():
            times, order = problem.hold.times, int(problem.hold.order)
            length = (arb(times[min(k + 1, len(times) - 1)]) - times[max(k - order, 0)]) / (1 + 5 * order)
            inputs = [slope + entry * entry / length for slope, entry in zip(inputs, load, strict=True)]
        self.slopes = [*start, *states, *map(balls.root, inputs)]

    def _at(self, t: float, rows: list[Row], factors: Vector, left: bool = False, held: bool = True) -> None:
        """Add ``factors @ rows @ y(t)``. Only a hold ties u(t) to its neighbourhood."""
        n, slope = self.n, [ZERO] * (self.n + self.m + 1)
        add_rows(slope, rows, factors)
        self.value += inner(
            slope, [*self.curve.states.vector(t, t), *self.curve.inputs.vector(t, t, left), ONE]
        )[0]
        self._loads[t] = [load + p[0] for load, p in zip(self._loads[t], slope, strict=False)]
        if any(map(len, slope[n:-1])):
            if not (self.problem.hold and held):
                raise UnprovedError(f"a multiplier acts on an input at the instant t = {t:g} alone")
            self._on_samples(t, t, slope[n:-1], left)

    def _on_samples(self, a: float, b: float, slope: Vector, left: bool = False) -> None:
        times, find = self.problem.hold.times, bisect.bisect_left if left else bisect.bisect_right
        k = find(times, a, 1, len(times) - 1) - 1
        share = arb_poly([arb(a) - times[k], arb(b) - a]) * (1 / (arb(times[k + 1]) - times[k]))
        for j, shape in [(k, ONE - share), (k + 1, share)] if self.problem.hold.order else [(k, ONE)]:
            self._samples[j] = [s + mean(p * shape) for s, p in zip(self._samples[j], slope, strict=True)]

    def _instants(self, costs: list[Record]) -> None:
        """The costs at instants, each square by its tangent at an anchor; the conditions; the point masses."""
        given, hold = self.lagrangian, self.problem.hold
        if len(costs) != len(given.anchors):
            raise UnprovedError("the evidence does not fit the problem's costs at instants")
        for cost, anchor in zip(costs, given.anchors, strict=True):
            t, rows = cost.time, cost.rows.rows(cost.time, cost.time)
            pulls = apply(cost.weight.rows(t, t), e := apply(rows, constants([*anchor, *[0] * self.m, 1])))
            self.value -= inner(pulls, e)[0]
            self._at(t, rows + cost.linear.rows(t, t), [*(2 * p for p in pulls), ONE])
        for condition in (each for each in self.problem.conditions if each.name in given.conditions):
            factors = constants(given.conditions[condition.name])
            factors = (
                factors if condition.sense == "equal" else admissible(factors, condition.sense == "cone")
            )
            for term in condition.terms:
                self._at(term.time, term.rows.rows(term.time, term.time), factors)
            price, integral = inner(constants(condition.signs), factors)[0], condition.integral
            if integral and not price.is_zero():
                if (integral.squares or integral.penalties) and not price > 0:
                    raise UnprovedError(f"the convex integral in {condition.name!r} has a negative price")
                self.priced.append((integral, price))
        for limit in self.problem.limits:
            for mass in given.masses.get(limit.name, ()):
                t, left, (start, end) = mass.time, mass.side < 0, limit.window
                if not start <= t <= end or (t, mass.side) in ((start, -1), (end, 1)):
                    raise UnprovedError(f"a multiplier of {limit.name!r} lies outside its window")
                rows = limit.rows.rows(t, t, left) if mass.side else rows_at(limit, t)
                held = bool(hold and (mass.side or hold.order or t not in hold.times))
                self._at(t, rows, admissible(constants(mass.value), limit.cone), left, held)

    def _integrate(self) -> None:
        """By parts, -∫costate'x' dt is ∫(costate')'x dt, and a slope wherever the costate starts, jumps or ends."""
        problem, costate, densities, n = (
            self.problem,
            self.lagrangian.costate,
            self.lagrangian.densities,
            self.n,
        )
        limits = [(limit, limit, None) for limit in problem.limits]
        limits += [
            (soft, each, price * soft.penalty) for each, price in self.priced for soft in each.penalties
        ]
        limits, before = [each for each in limits if each[0].name in densities], None
        times = (
            [t for each, _ in self.priced for t in breaks_of(each)] + problem.dynamics.breaks + costate.breaks
        )
        times += [
            t for each, *_ in limits for t in (*each.window, *each.rows.breaks, *densities[each.name].breaks)
        ]
        for a, b in intervals(0, problem.horizon, times, self.curve.states.breaks, self.curve.inputs.breaks):
            y, p, dynamics, h = (
                along(self.curve, a, b),
                costate.vector(a, b),
                problem.dynamics.rows(a, b),
                arb(b) - a,
            )
            slope = [each.derivative() * (1 / h) for each in p] + [ZERO] * (self.m + 1)
            add_rows(slope, dynamics, p)
            for integrand, price in (each for each in self.priced if inside(each[0], a)):
                add_rows(slope, integrand.linear.rows(a, b), [ONE * price])
                for square in integrand.squares:
                    pulls = apply(square.weight.rows(a, b), e := apply(rows := square.rows.rows(a, b), y))
                    add_rows(slope, rows, [each * (2 * price) for each in pulls])
                    self.value -= h * price * mean(inner(pulls, e))
            for limit, owner, most in limits:
                if inside(limit, a) and inside(owner, a):
                    density = admissible(densities[limit.name].vector(a, b), limit.cone, most)
                    add_rows(slope, limit.rows.rows(a, b), density)
            self.value += h * mean(inner(slope, y))
            self._at(a, [list(enumerate(constants(each[0] for each in p)))], [ONE])
            self._at(b, [list(enumerate(constants(each(1) for each in p)))], [-ONE])
            self.defects = [s + d for s, d in zip(self.defects, defects(dynamics, y, before, h), strict=True)]
            for j, each in enumerate(slope[: n if problem.hold else -1]):
                self._norms[j] += h * (balls.rms(each) if j < n else mean(each * each))
            if problem.hold:
                self._on_samples(a, b, [each * h for each in slope[n:-1]])
            before = y
