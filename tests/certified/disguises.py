"""Ways to pose a plain problem differently without changing its optimal cost.

Each takes a problem with constant matrices and no terminal cost, and the motion of its states and inputs.
It returns both in disguise.
"""

import attrs
import numpy as np
from campaigns.plants import between
from plain import Ball, Tie, at, mapped
from scipy import linalg


def _rewritten(plain, S, origin):
    """In the states S x + origin."""
    back = np.linalg.inv(S)
    A, n = S @ at(plain.A, 0) @ back, len(S)

    def limit(old):
        if old.C is None:
            return old
        C = at(old.C, 0) @ back
        shift = C @ origin
        if isinstance(old, Ball):
            return attrs.evolve(old, C=C, centre=old.centre + shift)
        lower, upper = (mapped(bound, lambda level: level + shift) for bound in (old.lower, old.upper))
        return attrs.evolve(old, C=C, lower=lower, upper=upper)

    stops, ties = {}, list(plain.ties)
    for t, state in plain.stops.items():
        given = [index for index, value in enumerate(state) if value is not None]
        if len(given) == n:
            stops[t] = S @ state + origin
        else:
            ties.append(Tie({t: np.eye(n)[given]}, np.array([state[index] for index in given])))
    return attrs.evolve(
        plain,
        A=A,
        B=S @ at(plain.B, 0),
        drift=mapped(
            np.zeros(n) if plain.drift is None else plain.drift, lambda drift: S @ drift - A @ origin
        ),
        Q=mapped(plain.Q, lambda Q: back.T @ Q @ back),
        x_ref=None if plain.Q is None else mapped(plain.x_ref, lambda target: S @ target + origin),
        stops=stops,
        ties=tuple(
            Tie(
                {t: C @ back for t, C in tie.terms.items()},
                tie.value + sum(tie.terms.values()) @ back @ origin,
            )
            for tie in ties
        ),
        bands=tuple(map(limit, plain.bands)),
        balls=tuple(map(limit, plain.balls)),
    )


def _each_limit(plain, change):
    """``change`` gives the limits that take the place of one."""
    bands, balls = (tuple(new for old in olds for new in change(old)) for olds in (plain.bands, plain.balls))
    return attrs.evolve(plain, bands=bands, balls=balls)


def moved_origin(plain, motion, rng):
    n = plain.sizes[0]
    return _rewritten(
        plain, np.eye(n), motion[:n] * rng.choice([-1, 1], n) * between(rng, 1e3, 1e5, n)
    ), motion


def other_units(plain, motion, rng):
    n, m = plain.sizes
    units = between(rng, 1e-6, 1e6, n)
    return plain.in_units(time=between(rng, 1e-4, 1e4), states=units), motion * np.append(units, np.ones(m))


def rotated_states(plain, motion, rng):
    n = plain.sizes[0]
    S = np.linalg.qr(rng.normal(size=(n, n)))[0]
    return _rewritten(plain, S, np.zeros(n)), np.append(np.abs(S) @ motion[:n], motion[n:])


def longer_horizon(plain, motion, rng):
    """For a cost on the inputs alone, which are then zero after the last window."""
    assert plain.Q is None
    windowed = _each_limit(plain, lambda limit: [attrs.evolve(limit, during=limit.during or (0.0, plain.T))])
    return attrs.evolve(windowed, T=plain.T * between(rng, 2, 200)), motion


def split_windows(plain, motion, rng):
    def halves(limit):
        start, end = limit.during or (0.0, plain.T)
        middle = start + rng.uniform(0.2, 0.8) * (end - start)
        return [attrs.evolve(limit, during=window) for window in ((start, middle), (middle, end))]

    return _each_limit(plain, halves), motion


def huge_bystander(plain, motion, rng):
    """With one more state, of 1e9 to 1e15, which nothing moves, weighs or limits."""
    n, size = plain.sizes[0], between(rng, 1e9, 1e15)

    def padded(data):
        return mapped(data, lambda value: np.pad(value, [(0, 0)] * (value.ndim - 1) + [(0, 1)]))

    wider = attrs.evolve(
        _each_limit(plain, lambda limit: [attrs.evolve(limit, C=padded(limit.C))]),
        A=linalg.block_diag(plain.A, rng.uniform(-1, 1) / plain.T),
        B=np.pad(plain.B, ((0, 1), (0, 0))),
        drift=padded(plain.drift),
        Q=mapped(plain.Q, lambda Q: np.pad(Q, (0, 1))),
        x_ref=padded(plain.x_ref),
        stops={t: [*state, size if t == 0 else None] for t, state in plain.stops.items()},
        ties=tuple(Tie({t: padded(C) for t, C in tie.terms.items()}, tie.value) for tie in plain.ties),
    )
    return wider, np.insert(motion, n, size)


DISGUISES = (moved_origin, other_units, rotated_states, longer_horizon, split_windows, huge_bystander)
