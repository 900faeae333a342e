"""A problem as plain matrices, which the independent checks read, and its declaration in the DSL."""

import attrs
import numpy as np

import lqdsl as lq


def at(data, t):
    """The value of data that may be a function of time."""
    return np.asarray(data(t) if callable(data) else data, dtype=float)


def _floats(values):
    return np.asarray(values, dtype=float)


@attrs.frozen(eq=False)
class Table:
    """Values at times: held from each time on, or joined by lines. It takes one time, or an array of them."""

    times: np.ndarray = attrs.field(converter=_floats)
    values: np.ndarray = attrs.field(converter=_floats)
    interpolation: str = "linear"

    def __call__(self, t):
        last = len(self.times) - 1
        before = np.clip(np.searchsorted(self.times, t, side="right") - 1, 0, last)
        if self.interpolation == "hold":
            return self.values[before]
        before = np.minimum(before, last - 1)
        share = np.clip((t - self.times[before]) / (self.times[before + 1] - self.times[before]), 0, 1)
        return self.values[before] + (share * (self.values[before + 1] - self.values[before]).T).T


def mapped(data, change, time=1.0):
    """Data with an affine ``change`` made to each value, and with its times multiplied by ``time``."""
    if isinstance(data, Table):
        return Table(data.times * time, [change(value) for value in data.values], data.interpolation)
    if callable(data):
        return lambda t: change(at(data, t / time))
    return None if data is None else change(at(data, 0.0))


def declared(data):
    return (
        lq.table(data.times, data.values, interpolation=data.interpolation)
        if isinstance(data, Table)
        else data
    )


@attrs.frozen
class Band:
    """lower <= C x + D u <= upper, during a window. With a penalty, it is soft."""

    C: object = None
    D: object = None
    lower: object = None
    upper: object = None
    during: object = None
    penalty: float | None = None

    def declare(self, system, name):
        C, D, lower, upper = map(declared, (self.C, self.D, self.lower, self.upper))
        options = {"during": self.during, "name": name, "penalty": self.penalty}
        return lq.PathConstraint.from_matrices(C, D, lower=lower, upper=upper, **options)


@attrs.frozen
class Ball:
    """norm(C x + D u - centre) <= upper, during a window. With a penalty, it is soft."""

    C: object = None
    D: object = None
    upper: object = None
    centre: object = 0.0
    during: object = None
    penalty: float | None = None

    def declare(self, system, name):
        terms = [at(M, 0.0) @ part for M, part in ((self.C, system.x), (self.D, system.u)) if M is not None]
        relation = lq.norm(sum(terms[1:], terms[0]) - self.centre) <= declared(self.upper)
        return lq.PathConstraint(relation, during=self.during, name=name, penalty=self.penalty)


@attrs.frozen
class Tie:
    """The sum of C x(t) over ``terms``, which maps t to C, equals ``value``: a link, or at one time a waypoint."""

    terms: dict
    value: object

    def declare(self, system, name):
        if len(self.terms) == 1:
            ((t, C),) = self.terms.items()
            return lq.Waypoint(t, C @ system.x == self.value, name=name)
        first, *others = (C @ system.x.at(t) for t, C in self.terms.items())
        return lq.Link(sum(others, first) == self.value, name=name)


@attrs.frozen(kw_only=True)
class Plain:
    """The arguments of System and Cost. ``stops`` maps times to states, with None for a free entry."""

    T: float
    A: object
    B: object
    R: object
    stops: dict
    drift: object = None
    Q: object = None
    N: object = None
    x_ref: object = None
    Qf: object = None
    qf: object = None
    bands: tuple = ()
    balls: tuple = ()
    ties: tuple = ()

    @property
    def sizes(self):
        return at(self.B, 0.0).shape

    @property
    def limits(self):
        return (*self.bands, *self.balls)

    @property
    def breaks(self):
        """Where a table breaks or a window ends, and both ends of the horizon."""
        data = [self.A, self.B, self.drift, self.Q, self.R, self.N, self.x_ref]
        data += [value for limit in self.limits for value in attrs.astuple(limit, recurse=False)]
        times = [entry.times for entry in data if isinstance(entry, Table)]
        times += [limit.during for limit in self.limits if limit.during]
        return np.unique(np.clip(np.concatenate([[0.0, self.T], *times]), 0.0, self.T))

    def declare(self):
        system = lq.System(declared(self.A), declared(self.B), drift=declared(self.drift))
        weights = {name: declared(getattr(self, name)) for name in ("Q", "R", "N", "x_ref", "Qf", "qf")}

        def named(kind, entries):
            return [entry.declare(system, f"{kind}{index}") for index, entry in enumerate(entries)]

        return lq.Problem(
            system,
            horizon=self.T,
            cost=lq.Cost(**weights, xf_ref=None if self.Qf is None else 0),
            waypoints=[lq.Waypoint(t, state) for t, state in self.stops.items()] + named("tie", self.ties),
            constraints=named("band", self.bands) + named("ball", self.balls),
        )

    def starting_at(self, start):
        return attrs.evolve(self, stops={**self.stops, 0.0: start})

    def in_units(self, time=1.0, states=1.0, cost=1.0):
        """The same problem, with times, each state and the cost multiplied by these."""
        S = np.ones(self.sizes[0]) * states

        def changed(data, factor=1.0):
            return mapped(data, lambda value: value * factor, time)

        def limit(old, *levels):
            return attrs.evolve(
                old,
                C=changed(old.C, S[0] / S),
                D=changed(old.D, S[0]),
                during=old.during and (old.during[0] * time, old.during[1] * time),
                penalty=old.penalty and old.penalty * running / S[0],
                **{name: changed(getattr(old, name), S[0]) for name in levels},
            )

        running = cost / time
        return Plain(
            T=self.T * time,
            A=changed(self.A, S[:, None] / S / time),
            B=changed(self.B, S[:, None] / time),
            drift=changed(self.drift, S / time),
            Q=changed(self.Q, running / np.outer(S, S)),
            R=changed(self.R, running),
            N=changed(self.N, running / S[:, None]),
            x_ref=changed(self.x_ref, S),
            Qf=changed(self.Qf, cost / np.outer(S, S)),
            qf=changed(self.qf, cost / S),
            stops={
                t * time: [
                    None if value is None else value * unit for value, unit in zip(state, S, strict=True)
                ]
                for t, state in self.stops.items()
            },
            bands=tuple(limit(band, "lower", "upper") for band in self.bands),
            balls=tuple(limit(ball, "centre", "upper") for ball in self.balls),
            ties=tuple(Tie({t * time: C / S for t, C in tie.terms.items()}, tie.value) for tie in self.ties),
        )
