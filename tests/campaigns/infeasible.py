"""Random problems whose target lies 5 to 50% beyond what their limits allow.

``python tests/campaigns/infeasible.py COUNT [FIRST_SEED] [PROCESSES]`` counts how many are proved infeasible.
"""

import sys
from pathlib import Path

if __name__ == "__main__":
    sys.path[0] = str(Path(__file__).parents[1])

import attrs
import numpy as np
from campaigns import plants, runner
from plain import Ball, Band, Plain
from scipy import integrate, linalg

import lqdsl as lq

KINDS = ("boxed", "one-sided", "norm", "unlimited", "unlimited norm")


def _reach(plant, state, support):
    """The row of e^(AT) for this state, and the most that the inputs add to it: ∫ support(B' e^(A't) row) dt."""
    step = linalg.expm(plant.A * plant.T / 4000)
    rows = [np.eye(len(step))[state]]
    for _ in range(4000):
        rows.append(rows[-1] @ step)
    return rows[-1], integrate.simpson(support(np.array(rows) @ plant.B), dx=plant.T / 4000)


def _behind_lags(plain, rate):
    """The same, with each input made a state that follows a new input, which has no limit."""
    n, m = plain.sizes

    def moved(limit):
        C = np.pad(limit.C, ((0, 0), (0, m))) if limit.D is None else np.pad(limit.D, ((0, 0), (n, 0)))
        return attrs.evolve(limit, C=C, D=None)

    return attrs.evolve(
        plain,
        A=np.block([[plain.A, plain.B], [np.zeros((m, n)), -rate * np.eye(m)]]),
        B=rate * np.eye(n + m, m, k=-n),
        drift=np.pad(plain.drift, (0, m)),
        stops={t: [*state, *[0.0 if t == 0 else None] * m] for t, state in plain.stops.items()},
        bands=tuple(map(moved, plain.bands)),
        balls=tuple(map(moved, plain.balls)),
    )


def out_of_reach(seed, share=None, window=None):
    """A kind, a description and a problem. Its target needs ``share`` times the most that the inputs can do.

    The target is a waypoint, or with ``window`` a floor from that time on. Both are drawn unless they are given.
    """
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    # Heat only ever warms, so a limit on the heaters from above is a limit on every temperature.
    names = (
        ["thermal"]
        if kind == "one-sided"
        else ["lagged", "orbit", "chain"]
        if "norm" in kind
        else list(plants.PLANTS)
    )
    plant = plants.PLANTS[rng.choice(names)](rng)
    (n, m), state, push = plant.B.shape, plant.steered[0], plant.push
    bands, balls = (Band(D=np.eye(m), lower=None if kind == "one-sided" else -push, upper=push),), ()
    if "norm" in kind:
        bands, balls = (), (Ball(D=np.eye(m), upper=push[0]),)
    row, most = _reach(
        plant, state, lambda g: push[0] * np.linalg.norm(g, axis=1) if balls else np.abs(g) @ push
    )

    origin, start = np.broadcast_to(plant.origin, n), plant.stray * rng.normal(size=n)
    drawn = rng.uniform(1.05, 1.5), rng.random() < 0.5
    share, window = share or drawn[0], drawn[1] if window is None else window
    target, stops = origin[state] + row @ start + share * most, {0.0: list(origin + start)}
    if window:
        bands += (Band(C=np.eye(n)[[state]], lower=target, during=(plant.T, 1.2 * plant.T)),)
    else:
        stops[plant.T] = [target if index == state else None for index in range(n)]
    plain = Plain(
        T=plant.T * (1.2 if window else 1),
        A=plant.A,
        B=plant.B,
        drift=-plant.A @ origin,
        R=np.diag(1 / push**2),
        stops=stops,
        bands=bands,
        balls=balls,
    )
    if "unlimited" in kind:
        plain = _behind_lags(plain, plants.between(rng, 5, 100) / plant.T)
    return (
        kind,
        f"{plant.kind}, n={n}, m={m}, {share - 1:.0%} beyond, {'window' if window else 'waypoint'}",
        plain,
    )


def trial(seed, watch):
    kind, description, plain = out_of_reach(seed)
    try:
        with watch(kind, description):
            plain.declare().solve(lq.Certified(time_limit=runner.TIME_LIMIT))
    except lq.InfeasibleError:
        return runner.PASSED, ""
    except lq.SolverError as error:
        if error.solution is None:
            return "no proof", str(error)
    return runner.FALSE_CLAIM, "it gave a safe trajectory"


if __name__ == "__main__":
    runner.main(trial, __doc__)
