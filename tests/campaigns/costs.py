"""Planted problems on real plants, with one or several of: price, fuel, peak, size, budget, rate, free time.

``python tests/campaigns/costs.py COUNT [FIRST_SEED] [PROCESSES]`` solves these alone; ``planted.py`` mixes them in.
"""

import sys
import types
from pathlib import Path

if __name__ == "__main__":
    sys.path[0] = str(Path(__file__).parents[1])

import attrs
import numpy as np
from audit import excess_integral, false_bounds, gauss, steps, total_cost, unsound, worst_excess
from campaigns import planting, plants, runner
from campaigns.plants import between
from plain import Ball, Band, Table, declared

import lqdsl as lq


@attrs.frozen(eq=False)
class Addition:
    """What a kind adds to a plain problem, and the same measured from x(t) and u(t) alone.

    Attributes:
        declare: From the system to a list of costs and a list of constraints.
        cost: Of a trajectory.
        excess: Of a trajectory over the constraints, against their size.
    """

    declare: object
    cost: object = lambda path: 0.0
    excess: object = lambda path: -1.0


@attrs.frozen(eq=False)
class Extended:
    """A planted problem with additions of these kinds. Unless it is ``weighted``, its R is left out.

    ``order`` is that of its hold, if it has one.
    """

    kinds: tuple
    base: planting.Planted
    additions: tuple
    weighted: bool
    order: int | None

    @property
    def kind(self):
        return "mixed" if len(self.kinds) > 1 else self.kinds[0]

    @property
    def description(self):
        notes = [self.base.kind, self.base.description, *["R = 0"] * (not self.weighted)]
        notes += [f"hold of order {self.order}"] * (self.order is not None)
        return ", ".join([*notes, *self.kinds * (len(self.kinds) > 1)])

    def declare(self):
        plain = self.base.plain
        problem = attrs.evolve(plain, R=plain.R * self.weighted).declare()
        changes = {"cost": problem.cost, "constraints": list(problem.constraints)}
        for addition in self.additions:
            costs, constraints = addition.declare(problem.system)
            changes = {
                "cost": sum(costs, changes["cost"]),
                "constraints": changes["constraints"] + constraints,
            }
        if self.order is not None:
            changes["hold"] = lq.Hold(_sample_times(self.base), order=self.order)
        if "time" in self.kinds:
            ends = [attrs.evolve(w, t=lq.END) if w.t == plain.T else w for w in problem.waypoints]
            changes |= {"horizon": lq.Free(plain.T / 10, plain.T), "waypoints": ends}
        return attrs.evolve(problem, **changes)

    def plain_until(self, horizon):
        """The plain problem, with its end moved forward."""
        plain = self.base.plain
        stops = {horizon if t == plain.T else t: state for t, state in plain.stops.items()}
        bands = [
            attrs.evolve(band, during=band.during and (band.during[0], min(band.during[1], horizon)))
            for band in plain.bands
            if band.during is None or band.during[0] < horizon
        ]
        return attrs.evolve(plain, T=horizon, stops=stops, bands=tuple(bands))

    def added_cost(self, path):
        """What a trajectory costs here, less what it costs in the plain problem."""
        R, plain = self.base.plain.R, self.plain_until(path.knots[-1])
        effort = _integral(plain, path, lambda t, x, u: np.sum(u @ R * u, axis=1))
        return sum(addition.cost(path) for addition in self.additions) - (not self.weighted) * effort

    @property
    def cost(self):
        """Of the planted trajectory."""
        return self.base.cost + self.added_cost(self.base.path)

    def complaints(self, solution):
        """What the independent checks hold against a solution."""
        added = self.added_cost(solution)
        seen = types.SimpleNamespace(
            **{name: getattr(solution, name) for name in ("x", "u", "knots", "guaranteed")},
            cost=solution.cost - added,
        )
        negligible = 1e-7 * (abs(added) + abs(solution.cost)) + 1e-12 * self.base.cost
        found = unsound(self.plain_until(solution.horizon), seen, negligible, motion=self.base.motion)
        if (excess := max(addition.excess(solution) for addition in self.additions)) > 1e-7:
            found.append(f"it exceeds an added constraint by {excess:.1e}")
        return found + false_bounds(solution, self.cost)


def _sample_times(case):
    """Four to each piece of the planted control."""
    times = case.path.u.times
    return np.linspace(times[:-1], times[1:], 4, endpoint=False).T.ravel()


def _until(plain, path):
    """For what an addition measures: the problem on the path's own horizon."""
    return attrs.evolve(plain, T=path.knots[-1])


def _integral(plain, path, integrand, breaks=()):
    edges = np.union1d(steps(_until(plain, path), path.knots), np.minimum(breaks, path.knots[-1]))
    times, weights = (part.ravel() for part in gauss(edges[:-1], np.diff(edges)))
    return float(weights @ integrand(times, path.x(times), path.u(times)))


def _size(case, rng, *, outputs=False):
    """A random abs or norm of the inputs, or abs of a state: as a limit at 0, and as a function of the system."""
    n, m = case.plain.sizes
    if outputs and rng.random() < 0.5:
        row, centre = np.eye(n)[[index := rng.integers(n)]], case.path.x(0.0)[index]
        return Band(C=row, lower=centre, upper=centre), lambda system: abs(system.x[index] - centre)
    if m > 1 and rng.random() < 0.5:
        return Ball(D=np.eye(m), upper=0.0), lambda system: lq.norm(system.u)
    return Band(D=np.eye(m)[:1], lower=0.0, upper=0.0), lambda system: abs(system.u[0])


def _area(plain, limit):
    return lambda path: excess_integral(own := _until(plain, path), limit, path, steps(own, path.knots))


def _largest(plain, limit):
    def measure(path):
        edges = steps(own := _until(plain, path), path.knots)
        inner = edges[:-1, None] + np.diff(edges)[:, None] * np.linspace(1e-9, 1 - 1e-9, 9)
        return worst_excess(own, limit, path, inner.ravel(), lambda values, bounds: 1.0)

    return measure


def _weight(case, rng, amount):
    """A factor that makes this amount about as dear as the plain cost."""
    return between(rng, 0.1, 10) * case.cost / amount


def price(case, rng):
    plain, times = case.plain, np.linspace(0, case.plain.T, rng.integers(4, 30))
    unit = _weight(case, rng, plain.T * case.motion[-1])
    tariff = Table(times, unit * rng.uniform(0.2, 2, len(times)), rng.choice(["hold", "linear"]))
    return Addition(
        lambda system: ([lq.Cost.integral(declared(tariff) * system.u[-1])], []),
        lambda path: _integral(plain, path, lambda t, x, u: tariff(t) * u[:, -1], times),
    )


def fuel(case, rng):
    limit, size = _size(case, rng, outputs=True)
    area = _area(case.plain, limit)
    weight = _weight(case, rng, area(case.path))
    return Addition(
        lambda system: ([lq.Cost.integral(weight * size(system))], []), lambda path: weight * area(path)
    )


def peak(case, rng):
    limit, size = _size(case, rng, outputs=True)
    largest = _largest(case.plain, limit)
    weight = _weight(case, rng, largest(case.path))
    return Addition(
        lambda system: ([weight * lq.Cost.peak(size(system))], []), lambda path: weight * largest(path)
    )


def variable(case, rng):
    limit, size = _size(case, rng)
    largest, top = _largest(case.plain, limit), lq.Variable("top")
    planted = largest(case.path)
    weight = _weight(case, rng, planted)

    def chosen(path):
        return planted if path is case.path else float(path.value(top))

    return Addition(
        lambda system: ([lq.Cost.at(0, weight * top)], [size(system) <= top]),
        lambda path: weight * chosen(path),
        lambda path: (largest(path) - chosen(path)) / planted,
    )


def volume(case, rng):
    plain, size = case.plain, case.plain.T * case.motion[-1]
    window = (0.0, plain.T) if rng.random() < 0.6 else tuple(np.sort(rng.uniform(0, plain.T, 2)))

    def amount(path):
        return _integral(plain, path, lambda t, x, u: u[:, -1] * (window[0] < t) * (t < window[1]), window)

    middle, room = amount(case.path), size * between(rng, 1e-3, 3e-2)
    bounds = {"lower": middle - room, "upper": middle + room, "during": window if window[0] else None}
    return Addition(
        lambda system: ([], [lq.IntegralConstraint(system.u[-1], **bounds)]),
        excess=lambda path: (abs(amount(path) - middle) - room) / size,
    )


def budget(case, rng):
    """Of fuel or of energy. A reward for moving one state spends it."""
    plain, (limit, size), squared = case.plain, _size(case, rng), rng.random() < 0.6

    def used(path):
        if squared:
            return _integral(plain, path, lambda t, x, u: np.sum((u @ limit.D.T) ** 2, axis=1))
        return _area(plain, limit)(path)

    most, state = used(case.path) * (1 + between(rng, 3e-3, 0.3)), rng.integers(plain.sizes[0])
    reward, start = 10 * _weight(case, rng, plain.T * case.motion[state]), case.path.x(0.0)[state]

    def declare(system):
        spent = size(system) ** 2 if squared else size(system)
        return [lq.Cost.integral(reward * (start - system.x[state]))], [
            lq.IntegralConstraint(spent, upper=most)
        ]

    return Addition(
        declare,
        lambda path: reward * _integral(plain, path, lambda t, x, u: start - x[:, state]),
        lambda path: used(path) / most - 1,
    )


def rate(case, rng):
    """A slew limit on every input. It is checked on differences, so a jump would show too."""
    control = case.path.u
    stepped = control.interpolation == "hold"  # then a step takes the last of its piece's four periods
    most = np.abs(np.diff(control.values, axis=0).T / np.diff(control.times)).max(axis=1) * (1 + 3 * stepped)
    most = most * (1 + between(rng, 3e-3, 0.3))

    def excess(path):
        times = _sample_times(case) if stepped else np.linspace(0, path.knots[-1], 4001)
        times = times[times < path.knots[-1] * (1 - 1e-9)]
        changes = np.diff(path.u(times + 1e-10 * stepped * path.knots[-1]), axis=0)
        return (np.abs(changes) / np.diff(times)[:, None] / most).max(initial=0.0) - 1

    return Addition(lambda system: ([], [abs(lq.rate(system.u)) <= most]), excess=excess)


def time(case, rng):
    weight = _weight(case, rng, case.plain.T)
    return Addition(lambda system: ([lq.Cost.time(weight)], []), lambda path: weight * path.knots[-1])


KINDS = {kind.__name__: kind for kind in (price, fuel, peak, variable, volume, budget, rate, time)}


def _boxed(plant, rng, features, scale=1.0):
    """A planted problem whose inputs have a box, so that they need no weight, with its cost times ``scale``."""
    case = planting.planted_on(plant, rng, features, most_breaks=40)
    most = np.abs(case.path.u.values).max(axis=0) * (1 + between(rng, 3e-3, 1))
    box, plain = Band(D=np.eye(len(most)), lower=-most, upper=most), case.plain
    Q = None if plain.Q is None else scale * plain.Q
    plain = attrs.evolve(plain, bands=(*plain.bands, box), Q=Q, R=scale * plain.R)
    return attrs.evolve(case, plain=plain, cost=total_cost(plain, case.path))


def _is_weighted(kinds, case, rng):
    """Without tracking, some kinds would leave no cost at all."""
    return rng.random() < 0.5 or ({*kinds} <= {"volume", "rate"} and case.plain.Q is None)


def extended(kind, plant, rng):
    """A problem of one kind on a plant."""
    features = () if kind == "time" else tuple(f for f in planting.some_features(rng) if f != "soft")
    case = _boxed(plant, rng, features)
    weighted, addition = _is_weighted([kind], case, rng), KINDS[kind](case, rng)
    return Extended((kind,), case, (addition,), weighted, 1 if rng.random() < 0.25 else None)


def mixed(plant, rng):
    """Two to four additions at once, budgets more than once, under any hold and with the cost in any unit."""
    kinds = tuple(rng.choice([*KINDS, "volume", "budget"], rng.integers(2, 5), replace=False).tolist())
    order, scale = (None, 0, 1)[rng.integers(3)], rng.choice([1e-6, 1, 1e6])
    unsuited = {"soft", *["link", "last jump"] * ("time" in kinds)}  # these name the end by its number
    features = tuple(f for f in planting.some_features(rng) if f not in unsuited) + ("steps",) * (order == 0)
    case = _boxed(plant, rng, features, scale)
    case = attrs.evolve(case, features=(*features, f"cost times {scale:g}"))
    additions = tuple(KINDS[kind](case, rng) for kind in kinds)
    return Extended(kinds, case, additions, _is_weighted(kinds, case, rng), order)


def drawn(seed):
    """Every other problem is mixed; among the rest the kinds take turns. The plant is drawn."""
    rng = np.random.default_rng(seed)
    plant = plants.PLANTS[rng.choice(list(plants.PLANTS))](rng)
    return mixed(plant, rng) if seed % 2 else extended(list(KINDS)[seed // 2 % len(KINDS)], plant, rng)


def judged(case, watch):
    """Solve a problem, and say how that ended and why."""
    try:
        with watch(case.kind, case.description):
            solution, shortfall = case.declare().solve(lq.Certified(time_limit=runner.TIME_LIMIT)), None
    except lq.SolverError as error:
        solution, shortfall = error.solution, str(error)
    except (lq.InfeasibleError, lq.UnboundedError) as error:
        return runner.FALSE_CLAIM, f"{type(error).__name__}: {error}"
    if solution is None:
        return "no solution", shortfall
    complaints = case.complaints(solution)
    closed = solution.gap is not None and solution.gap <= 1e-6
    reasons = [text for text in solution.assumptions if "rounding keeps" in text or "local best" in text]
    if not (shortfall or closed or reasons):
        complaints.append(f"it returned with a gap of {solution.gap}, and gave no reason")
    if complaints:
        return runner.FALSE_CLAIM, "; ".join(complaints)
    if shortfall:
        return "gap left", shortfall
    return (runner.PASSED, "") if closed or solution.gap is None else ("rounding", reasons[0])


def trial(seed, watch):
    return judged(drawn(seed), watch)


if __name__ == "__main__":
    runner.main(trial, __doc__)
