"""A problem on a real plant, built round a trajectory that meets its limits with room."""

import attrs
import numpy as np
from audit import band_values, total_cost
from campaigns.flow import STEPS, Flow, grid
from campaigns.plants import between
from plain import Ball, Band, Plain, Table, Tie
from scipy import linalg

# What a problem may have, and how often the campaign draws it.
FEATURES = {
    "tracking": 0.6,  # a weight on the states, and a reference that the trajectory does not follow
    "table": 0.35,  # a bound that is held or linear between breaks
    "last jump": 0.15,  # a held bound that tightens at the horizon's end
    "forecast": 0.25,  # a table in the drift, or in the reference
    "norm": 0.3,
    "soft": 0.2,
    "link": 0.15,
    "free start": 0.15,
    "short window": 0.25,
    "resting": 0.3,  # inputs that lie on their bound for part of the time
}


@attrs.frozen(eq=False)
class Planted:
    """A problem, the cost of a feasible ``path``, and how far each state and input moves along that."""

    kind: str
    plain: Plain
    cost: float
    features: tuple = ()
    motion: object = None
    path: object = None

    @property
    def description(self):
        n, m = self.plain.sizes
        return ", ".join([f"n={n}", f"m={m}", f"{len(self.plain.breaks) - 2} breaks", *self.features])


def some_features(rng):
    return tuple(name for name, share in FEATURES.items() if rng.random() < share)


def planted_on(plant, rng, features, most_breaks=500):
    """A problem with these features, in which limits lie close to the trajectory and the cost pulls away from it.

    With the further feature "steps", the control is constant between its breaks.
    """
    breaks = _breaks(plant, rng, int(between(rng, 3, most_breaks + 1)))
    forecast = Table([0, plant.T], [0, 0])
    if "forecast" in features:
        forecast = Table(breaks, _wave(rng, breaks / plant.T), rng.choice(["hold", "linear"]))
    path = _trajectory(plant, rng, features, forecast)
    survey = _Survey(plant, path, rng)
    bands, balls = _limits(survey, features, breaks)
    stops, ties = _conditions(survey, features)
    drift = np.outer(forecast.values, plant.load) - plant.A @ np.broadcast_to(plant.origin, len(plant.A))
    plain = Plain(
        T=plant.T,
        A=plant.A,
        B=plant.B,
        drift=attrs.evolve(forecast, values=drift) if "forecast" in features else drift[0],
        **_weights(survey, features, breaks),
        stops=stops,
        ties=ties,
        bands=bands,
        balls=balls,
    )
    if "soft" in features:
        plain = attrs.evolve(plain, bands=(*bands, _soft_band(survey, total_cost(plain, path))))
    return Planted(plant.kind, plain, total_cost(plain, path), features, survey.motion, path)


def _breaks(plant, rng, count):
    """So many times of the grid, with both its ends: evenly spread or not."""
    if rng.random() < 0.5:
        return grid(plant)[np.linspace(0, STEPS, count).round().astype(int)]
    return grid(plant)[np.r_[0, np.sort(rng.choice(np.arange(1, STEPS), count - 2, replace=False)), STEPS]]


def _wave(rng, shares):
    """A signal of order 1 at these shares of the horizon: a slow swing, and some noise."""
    return np.sin(rng.uniform(2, 12) * shares + rng.uniform(0, 6)) + 0.1 * rng.normal(size=len(shares))


def _trajectory(plant, rng, features, forecast):
    n, m = plant.B.shape
    times = grid(plant)[np.linspace(0, STEPS, rng.integers(4, 12)).round().astype(int)]
    levels = rng.uniform(-1, 1, (len(times), m))
    if "resting" in features:
        levels[rng.integers(len(times) - 1) + np.arange(2)] = -1
        levels[levels.argmax(axis=0), np.arange(m)] = 1
        levels = np.maximum(levels, 0)
    elif plant.one_way:
        levels = 0.55 + 0.45 * levels
    control = Table(times, levels * plant.push)
    if "steps" in features:  # the last level has no step of its own, and may be the only one off zero
        levels[-2] += levels[-1] * ~levels[:-1].any(axis=0)
        control = Table(times, np.vstack([levels[:-1], levels[-2]]) * plant.push, "hold")
    start = plant.stray * rng.normal(size=n) * (rng.random() < 0.75)
    if "link" in features:
        # The start that the trajectory returns to, unless an integrator or a resonance rules that out.
        transition = linalg.expm(plant.A * plant.stray / plant.stray[:, None] * plant.T)
        if np.abs(1 - np.linalg.eigvals(transition)).min() > 0.05:
            forced = Flow(plant, control, forecast, 0.0).x(plant.T) - plant.origin
            start = plant.stray * np.linalg.solve(np.eye(n) - transition, forced / plant.stray)
    return Flow(plant, control, forecast, start)


class _Survey:
    """The trajectory's samples, from which limits are drawn."""

    def __init__(self, plant, path, rng):
        self.plant, self.path, self.rng, self.times = plant, path, rng, grid(plant)
        self.x, self.u = path.x(self.times), path.u(self.times)
        self.motion = np.maximum(
            np.ptp(np.hstack([self.x, self.u]), axis=0), np.append(plant.stray, plant.push)
        )

    def output(self):
        return Band(C=self.plant.outputs[[self.rng.integers(len(self.plant.outputs))]])

    def values(self, limit, extra=()):
        """Times on the grid and ``extra`` ones, what the limit bounds at each, and some room to leave above that."""
        extra = np.asarray(extra, dtype=float)
        times = np.append(self.times, extra)
        x, u = np.vstack([self.x, self.path.x(extra)]), np.vstack([self.u, self.path.u(extra)])
        values = band_values(limit, times, x, u)
        values = np.linalg.norm(values, axis=1) if isinstance(limit, Ball) else values[:, 0]
        rows = self.plant.stray if limit.D is None else self.plant.push
        spread = max(np.ptp(values), 0.1 * (np.abs(limit.C if limit.D is None else limit.D) @ rows).max())
        between_samples = np.abs(np.diff(values[: STEPS + 1], 2)).max()
        return times, values, spread * between(self.rng, 3e-3, 0.3) + between_samples

    def hugged(self, limit, during=None):
        """The limit, with constant bounds just clear of the trajectory."""
        times, values, room = self.values(limit, during or ())
        if during:
            values = values[(times >= during[0]) & (times <= during[1])]
        limit = attrs.evolve(limit, upper=values.max() + room, during=during)
        if isinstance(limit, Band) and (during or self.rng.random() < 0.6):
            return attrs.evolve(limit, lower=values.min() - room)
        return limit

    def tabled(self, limit, breaks, interpolation, sign=1):
        """The limit, with a table just above the trajectory, or below it if ``sign`` is -1."""
        times, values, room = self.values(limit)
        values, first = sign * values, np.searchsorted(times, breaks)
        levels = values[first]
        if interpolation == "hold":
            levels[:-1] = np.maximum(np.maximum.reduceat(values, first[:-1]), levels[1:])
        else:
            short = np.pad(np.maximum.reduceat(values - np.interp(times, breaks, levels), first[:-1]), 1)
            levels += np.maximum(short[:-1], short[1:])
        levels += room * self.rng.uniform(1, 2, len(levels))
        return attrs.evolve(
            limit, **{"upper" if sign > 0 else "lower": Table(breaks, sign * levels, interpolation)}
        )


def _limits(survey, features, breaks):
    plant, rng, T = survey.plant, survey.rng, survey.plant.T
    inputs = np.eye(len(plant.push))
    bands, balls = [], []
    for _ in range(rng.integers(1, 3)):
        start = rng.uniform(0, 0.7)
        window = (start * T, rng.uniform(start + 0.1, 1) * T) if rng.random() < 0.25 else None
        bands.append(survey.hugged(survey.output(), window))
    most = np.abs(survey.u).max(axis=0) * (1 + between(rng, 3e-3, 0.3))
    if "resting" in features or plant.one_way:
        bands.append(Band(D=inputs, lower=0.0, upper=most if rng.random() < 0.7 else None))
    elif rng.random() < 0.6:
        bands.append(Band(D=inputs, lower=-most, upper=most))
    if "table" in features:
        # An input that rests on its lower bound gets tables above it only, so that it keeps an interval to move in.
        on_input = rng.random() < 0.3
        limit, sign = (Band(D=inputs[:1]), 1) if on_input else (survey.output(), rng.choice([-1, 1]))
        bands.append(survey.tabled(limit, breaks, rng.choice(["hold", "linear"]), sign))
    if "last jump" in features:
        limit, few = survey.output(), _breaks(plant, rng, rng.integers(3, 6))
        values = survey.values(limit)[1]
        bands.append(
            survey.tabled(limit, few, "hold", 1 if values[-1] < values[-STEPS // 10 :].mean() else -1)
        )
    if "short window" in features:
        start = rng.uniform(0.05, 0.95) * T
        bands.append(survey.hugged(survey.output(), (start, start + T * between(rng, 1e-6, 1e-2))))
    if "norm" in features:
        choices = [Ball(C=C) for C in plant.vectors] + [Ball(D=inputs)] * (
            len(inputs) > 1 or not plant.vectors
        )
        ball = choices[rng.integers(len(choices))]
        zoned = "table" in features and rng.random() < 0.3
        balls.append(survey.tabled(ball, breaks, "hold") if zoned else survey.hugged(ball))
    return tuple(bands), tuple(balls)


def _soft_band(survey, cost):
    """A limit that the trajectory exceeds, with a penalty between slight and nearly exact."""
    limit = survey.output()
    _, values, room = survey.values(limit)
    level = np.quantile(values, survey.rng.uniform(0.5, 0.95))
    penalty = between(survey.rng, 0.3, 100) * cost / (survey.plant.T * (np.ptp(values) + room))
    return attrs.evolve(limit, upper=level, penalty=penalty)


def _conditions(survey, features):
    plant, rng = survey.plant, survey.rng
    first, last, n = survey.x[0], survey.x[-1], len(plant.A)

    def only(state, indices):
        return [value if index in indices else None for index, value in enumerate(state)]

    if "link" in features:
        # Where the trajectory cannot be periodic, it advances by a given amount in each period.
        advance = np.where(np.abs(last - first) < 1e-11 * survey.motion[:n], 0.0, last - first)
        linked = np.eye(n)[plant.steered] if advance.any() else np.eye(n)
        stops = {0.0: only(first, plant.steered[:1])} if rng.random() < 0.5 else {}
        return stops, (Tie({plant.T: linked, 0.0: -linked}, linked @ advance),)
    given = np.flatnonzero(rng.random(n) < 0.5) if "free start" in features else range(n)
    stops = {0.0: only(first, given)} if len(given) else {}
    if "tracking" not in features or rng.random() < 0.4:
        stops[plant.T] = only(last, plant.steered)
    if rng.random() < 0.25:
        index = rng.integers(STEPS // 4, 3 * STEPS // 4)
        stops[float(survey.times[index])] = only(survey.x[index], plant.steered[:1])
    return stops, ()


def _weights(survey, features, breaks):
    """Each signal is weighed by its motion. A start that is not given needs a weight on every state to settle it."""
    plant, rng, n = survey.plant, survey.rng, len(survey.plant.A)
    motion, loose = survey.motion[:n], "link" in features or "free start" in features
    unit = between(rng, 1e-2, 1e2) / (plant.T if rng.random() < 0.5 else 1)
    weights = {"R": np.diag(unit * between(rng, 1e-3, 1) / plant.push**2)}
    if "tracking" in features or loose:
        row = survey.output().C
        Q = row.T @ row / (np.abs(row) @ motion) ** 2
        if loose or rng.random() < 0.5:
            Q += np.diag(between(rng, 0.01, 1) / motion**2)
        offset = motion * rng.uniform(-1, 1, n)
        reference = plant.origin + offset
        if "forecast" in features and rng.random() < 0.5:
            reference = Table(breaks, plant.origin + np.outer(_wave(rng, breaks / plant.T), offset))
        weights |= {"Q": unit * Q, "x_ref": reference}
    return weights
