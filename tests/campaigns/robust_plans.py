"""Random plans under disturbance and among keep-outs, each flown against its own worst cases.

python tests/campaigns/robust_plans.py [tubes|regions] [FIRST] [COUNT]
"""

import collections
import sys
import time
from pathlib import Path

import attrs
import numpy as np

import lqdsl as lq

sys.path.append(str(Path(__file__).parents[1]))
from following import flown


def tube_problem(rng):
    """A random plant whose limits cut into its free optimum, with a disturbance that takes a little of them."""
    n, m, k = rng.integers(2, 6), rng.integers(1, 3), rng.integers(1, 4)
    A, B, skew = rng.normal(size=(n, n)) * 0.6, rng.normal(size=(n, m)), rng.normal(size=(n, n))
    A, wobble = A + rng.choice([0, 3]) * (skew - skew.T) / 2, rng.normal(size=(n, n)) * 0.3
    system = lq.System((lambda t: A + np.sin(2 * t) * wobble) if rng.random() < 0.25 else A, B)
    hold = [None, None, lq.Hold(0.1), lq.Hold(0.25), lq.Hold(0.1, delay=0.04)][rng.integers(5)]
    cost, start = lq.Cost(Q=1, R=0.1, x_ref=rng.normal(size=n)), [lq.Waypoint(0, np.zeros(n))]
    problem = lq.Problem(system, horizon=2, cost=cost, waypoints=start, hold=hold)
    free, times = problem.solve(lq.Certified(tol=1e-2)), np.linspace(0, 2, 50)
    sizes, forces = 0.7 * abs(free.x(times)).max(axis=0), 0.8 * abs(free.u(times)).max(axis=0)
    limits = [
        lq.PathConstraint(abs(system.x) <= sizes, name="x"),
        lq.PathConstraint(abs(system.u) <= forces, name="u"),
    ]
    gusts = lq.Disturbance(rng.normal(size=(n, k)), 0.02 * sizes.min(), ball=bool(rng.random() < 0.4))
    return attrs.evolve(
        problem, constraints=limits, disturbances=[gusts]
    ), lambda run: (abs(run) / np.r_[sizes, forces]).max() - 1


def region_problem(rng):
    """A point in two or three dimensions, through a field of balls and boxes of which some move."""
    d, count = rng.integers(2, 4), rng.integers(1, 8)
    system, goal = lq.System(np.eye(2 * d, k=d), np.eye(2 * d, d, k=-d)), 10 * np.eye(2 * d)[0]
    centres = np.column_stack([rng.uniform(2.5, 7.5, count), rng.uniform(-1, 1, (count, d - 1))])
    drifts = rng.normal(size=(count, d)) * 0.2 * (rng.random((count, 1)) < 0.3)
    radii, orders = rng.uniform(0.2, 1, count), rng.choice([2, np.inf], count)
    limits = [abs(system.u) <= 8] * int(rng.integers(2))
    for index, (centre, drift, radius, order) in enumerate(zip(centres, drifts, radii, orders, strict=True)):
        away = system.x[:d] - (
            lq.table([0, 4], [centre - 2 * drift, centre + 2 * drift]) if drift.any() else centre
        )
        limits.append(
            lq.KeepOut((lq.norm(away) if order == 2 else abs(away)) <= radius, name=f"region {index}")
        )
    ends = [lq.Waypoint(0, np.zeros(2 * d)), lq.Waypoint(4, goal)]
    options = {
        "disturbances": [lq.Disturbance(system.B, rng.choice([1e-9, 0.3]))],
        "feedback": np.kron([4, 4], np.eye(d)),
    }
    hold = [None, lq.Hold(0.2)][rng.integers(2)]

    def depth(run):
        times = (np.arange(len(run)) + 0.5) * 4 / len(run)
        away = run[:, None, :d] - centres - (times[:, None, None] - 2) * drifts
        return max(
            radius - np.linalg.norm(away[:, i], orders[i], axis=1).min() for i, radius in enumerate(radii)
        )

    return lq.Problem(
        system, horizon=4, cost=lq.Cost(R=1), waypoints=ends, constraints=limits, hold=hold, **options
    ), depth


def outcome(problem, excess):
    try:
        solution = problem.solve(lq.Certified(time_limit=30))
    except lq.LqdslError as error:
        return type(error).__name__, str(error)[:200]
    worst = max(
        excess(flown(problem, solution, solution.worst_case(name), 2e-3)[1]) for name in solution.margins
    )
    return (
        "FALSE CLAIM" if worst > 1e-7 else "safe",
        f"cost {solution.cost:.6g}, gap {solution.gap:.1e}, excess {worst:.1e}",
    )


if __name__ == "__main__":
    kind, first, count = [*sys.argv[1:], *["tubes", 0, 100][len(sys.argv) - 1 :]]
    tally = collections.Counter()
    for seed in range(int(first), int(first) + int(count)):
        began = time.process_time()
        word, detail = outcome(
            *{"tubes": tube_problem, "regions": region_problem}[kind](np.random.default_rng(seed))
        )
        tally[word] += 1
        print(f"{seed}: {word}, {detail}, {time.process_time() - began:.1f} s", flush=True)
    print(dict(tally))
