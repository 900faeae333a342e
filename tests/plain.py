"""A problem as plain matrices, which the independent checks read, and its declaration in the DSL."""

import attrs
import numpy as np

import lqdsl as lq


def at(data, t):
    """The value of data that may be a function of time."""
    return np.asarray(data(t) if callable(data) else data, dtype=float)


@attrs.frozen
class Band:
    """lower <= C x + D u <= upper, during a window."""

    C: object = None
    D: object = None
    lower: object = None
    upper: object = None
    during: object = None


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

    @property
    def sizes(self):
        return at(self.B, 0.0).shape

    def declare(self):
        return lq.Problem(
            lq.System(self.A, self.B, drift=self.drift),
            horizon=self.T,
            cost=lq.Cost(Q=self.Q, R=self.R, N=self.N, x_ref=self.x_ref, Qf=self.Qf, qf=self.qf),
            waypoints=[lq.Waypoint(t, state) for t, state in self.stops.items()],
            constraints=[
                lq.PathConstraint.from_matrices(
                    band.C,
                    band.D,
                    lower=band.lower,
                    upper=band.upper,
                    during=band.during,
                    name=f"band{index}",
                )
                for index, band in enumerate(self.bands)
            ],
        )

    def starting_at(self, start):
        return attrs.evolve(self, stops={**self.stops, 0.0: start})

    def in_units(self, time=1.0, states=1.0, cost=1.0):
        """The same problem, with times, each state and the cost multiplied by these."""
        S = np.ones(self.sizes[0]) * states

        def changed(data, factor=1.0):
            if callable(data):
                return lambda t: at(data, t / time) * factor
            return None if data is None else at(data, 0.0) * factor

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
            bands=tuple(
                Band(
                    changed(band.C, S[0] / S),
                    changed(band.D, S[0]),
                    changed(band.lower, S[0]),
                    changed(band.upper, S[0]),
                    band.during and (band.during[0] * time, band.during[1] * time),
                )
                for band in self.bands
            ),
        )
