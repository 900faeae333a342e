"""The Lagrangian, expanded at a curve: its value there, and the slopes that the multipliers leave.

Every feasible trajectory y = curve + δ has J(y) >= value + ∫δ'Wδ dt - (what δ can gain along the slopes).
"""

from collections import defaultdict

from flint import arb

from . import balls
from .balls import ONE, ZERO, Row, Vector, add_rows, admissible, apply, constants, inner, mean, require
from .reading import Record
from .safety import along, breaks_of, defects, inside, rows_at


class DualExpansion:
    """With these costs at instants; or for a Farkas ray, with ``None``, without any cost.

    ``slopes`` has those in x(0), then the sum of each state's others, then the L2 norm of each input's.
    ``defects`` are the curve's, and ``priced`` has each integrand that takes part with its factor.
    """

    def __init__(self, problem: Record, given: Record, costs: list[Record] | None) -> None:
        self.problem, self.curve = problem, given.curve
        self.n, self.m = n, m = len(problem.states), len(problem.inputs)
        self.value, self.defects, self._norms = arb(0), [arb(0)] * n, [arb(0)] * (n + m)
        self.priced = [] if costs is None else [(problem.running_cost, arb(1))]
        self._loads: dict[float, list[arb]] = defaultdict(lambda: [arb(0)] * n)  # the slopes in x(t)
        self._samples: dict[int, list[arb]] = defaultdict(lambda: [arb(0)] * m)
        self._instants(given, costs or [])
        self._integrate(given.costate, given.densities)
        start, states, inputs = self._loads.pop(0.0), self._norms[:n], self._norms[n:]
        for load in self._loads.values():
            states = [slope + abs(entry) for slope, entry in zip(states, load, strict=True)]
        # A held input has ∫u² >= Σ sample² times its period, or for order 1 a sixth of the two beside it.
        for k, load in self._samples.items():
            times, order = problem.hold.times, int(problem.hold.order)
            length = (arb(times[min(k + 1, len(times) - 1)]) - times[max(k - order, 0)]) / (1 + 5 * order)
            inputs = [slope + entry * entry / length for slope, entry in zip(inputs, load, strict=True)]
        self.slopes = [*start, *states, *map(balls.root, inputs)]

    def _load(self, t: float, slope: list[arb], y: Vector) -> None:
        balls.spend(8 * len(y))
        self.value += balls.total(entry * p[0] for entry, p in zip(slope, y, strict=False))
        self._loads[t] = [load + entry for load, entry in zip(self._loads[t], slope, strict=False)]

    def _at(self, t: float, rows: list[Row], factors: Vector, left: bool = False, held: bool = True) -> None:
        """Add ``factors @ rows @ y(t)``. Only a hold ties u(t) to the times beside it."""
        n, slope = self.n, add_rows([ZERO] * (self.n + self.m + 1), rows, factors)
        y = [*self.curve.states.dense(t, t)[0], *self.curve.inputs.dense(t, t, left)[0], ONE]
        self._load(t, [p[0] for p in slope], y)
        if any(map(len, slope[n:-1])):
            require(self.problem.hold and held, f"a multiplier acts on an input at t = {t:g} alone")
            self._on_samples(t, t, slope[n:-1], left)

    def _on_samples(self, a: float, b: float, slope: Vector, left: bool = False) -> None:
        k = balls.locate(times := self.problem.hold.times, a, left)
        later = balls.share(a, b, times[k], times[k + 1])
        for j, shape in [(k, ONE - later), (k + 1, later)] if self.problem.hold.order else [(k, ONE)]:
            self._samples[j] = [s + mean(p * shape) for s, p in zip(self._samples[j], slope, strict=True)]

    def _instants(self, given: Record, costs: list[Record]) -> None:
        """The costs at instants, each square by its tangent at an anchor; the conditions; the point masses."""
        require(len(costs) == len(given.anchors), "the anchors do not fit the costs at instants")
        for cost, anchor in zip(costs, given.anchors, strict=True):
            t, rows = cost.time, cost.rows.rows(cost.time, cost.time)
            pulls = apply(cost.weight.rows(t, t), e := apply(rows, constants([*anchor, *[0] * self.m, 1])))
            self.value -= inner(pulls, e)[0]
            self._at(t, rows + cost.linear.rows(t, t), [*(2 * p for p in pulls), ONE])
        for each in (each for each in self.problem.conditions if each.name in given.conditions):
            factors = constants(given.conditions[each.name])
            factors = factors if each.sense == "equal" else admissible(factors, each.sense == "cone")
            for term in each.terms:
                self._at(term.time, term.rows.rows(term.time, term.time), factors)
            if each.integral and not (price := inner(constants(each.signs), factors)[0]).is_zero():
                convex = each.integral.squares or each.integral.penalties
                require(price > 0 or not convex, f"the convex integral in {each.name!r} has a negative price")
                self.priced.append((each.integral, price))
        for limit in self.problem.limits:
            for mass in given.masses.get(limit.name, ()):
                t, left, (start, end), hold = mass.time, mass.side < 0, limit.window, self.problem.hold
                within = start <= t <= end and (t, mass.side) not in ((start, -1), (end, 1))
                require(within, f"a multiplier of {limit.name!r} lies outside its window")
                rows = limit.rows.rows(t, t, left) if mass.side else rows_at(limit, t)
                held = hold and (mass.side or hold.order or t not in hold.jumps)
                self._at(t, rows, admissible(constants(mass.value), limit.cone), left, held)

    def _integrate(self, costate: Record, densities: Record) -> None:
        """By parts, -∫costate'x' dt is ∫(costate')'x dt, and a slope wherever the costate starts, jumps or ends."""
        problem, curve, n, before, last = self.problem, self.curve, self.n, None, [arb(0)] * self.n
        soft = [(p, each, price * p.penalty) for each, price in self.priced for p in each.penalties]
        limits = [each for each in [(p, p, None) for p in problem.limits] + soft if each[0].name in densities]
        times = [t for p, *_ in limits for t in (*p.window, *p.rows.breaks, *densities[p.name].breaks)]
        times += [t for each, _ in self.priced for t in breaks_of(each)] + problem.dynamics.breaks
        for a, b in balls.intervals(problem.window, times, costate.breaks, curve.breaks):
            y, (p,), F, h = along(curve, a, b), costate.dense(a, b), problem.dynamics.rows(a, b), arb(b) - a
            slope = add_rows([each.derivative() * (1 / h) for each in p] + [ZERO] * (self.m + 1), F, p)
            for integrand, price in (each for each in self.priced if inside(each[0], a)):
                add_rows(slope, integrand.linear.rows(a, b), [ONE * price])
                for square in integrand.squares:
                    pulls = apply(square.weight.rows(a, b), e := apply(rows := square.rows.rows(a, b), y))
                    add_rows(slope, rows, [each * (2 * price) for each in pulls])
                    self.value -= h * price * mean(inner(pulls, e))
            for limit, _, most in (each for each in limits if inside(each[0], a) and inside(each[1], a)):
                density = admissible(densities[limit.name].dense(a, b)[0], limit.cone, most)
                add_rows(slope, limit.rows.rows(a, b), density)
            self.value += h * mean(inner(slope, y))
            self._load(a, [each[0] - end for each, end in zip(p, last, strict=True)], y)
            self.defects = [s + d for s, d in zip(self.defects, defects(F, y, before, h), strict=True)]
            for j, each in enumerate(slope[: n if problem.hold else -1]):
                self._norms[j] += h * (balls.root(mean(each * each)) if j < n else mean(each * each))
            if problem.hold:
                self._on_samples(a, b, [each * h for each in slope[n:-1]])
            before, last = y, [each(1) for each in p]
        self._load(b, [-end for end in last], along(curve, b, b))
