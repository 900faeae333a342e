"""A path through ten round obstacles, against CasADi with Ipopt. Run ``python benchmarks/obstacles.py``.

The peer holds its input over 200 steps, and keeps out at their ends. It starts from the straight line, and then
also from our path. Times are those of this process, and the peer's leave out the building of its program.
"""

import time

import casadi
import numpy as np
from timing import geometric_mean, verdict

import lqdsl as lq

HORIZON, LENGTH, STEPS, FIELDS = 10.0, 20.0, 200, 8
FINE = np.linspace(0, HORIZON, 100 * STEPS + 1)  # where the depth in the obstacles is measured


def field(seed):
    """The centres and the radii."""
    rng = np.random.default_rng(seed)
    centres = np.column_stack(
        [np.linspace(2, 18, 10) + rng.uniform(-0.3, 0.3, 10), rng.uniform(-1.5, 1.5, 10)]
    )
    return centres, rng.uniform(0.5, 1, 10)


def depth(places, centres, radii):
    return max(0.0, (radii - np.linalg.norm(places[:, None] - centres, axis=2)).max())


def ours(centres, radii):
    point = lq.System(np.eye(4, k=2), np.eye(4, 2, k=-2))
    ends = [lq.Waypoint(0, np.zeros(4)), lq.Waypoint(HORIZON, [LENGTH, 0, 0, 0])]
    regions = [lq.KeepOut(lq.norm(point.x[:2] - c) <= r) for c, r in zip(centres, radii, strict=True)]
    return lq.Problem(point, horizon=HORIZON, cost=lq.Cost(R=1), waypoints=ends, constraints=regions).solve()


def peer(centres, radii):
    """A function from the states to start from to the cost and the places at the fine times."""
    h, x, u = HORIZON / STEPS, casadi.SX.sym("x", 4, STEPS + 1), casadi.SX.sym("u", 2, STEPS)
    flow = casadi.vertcat(x[:2, :-1] + h * x[2:, :-1] + h * h / 2 * u, x[2:, :-1] + h * u)
    equal = casadi.vertcat(x[:, 0], x[:, -1] - casadi.DM([LENGTH, 0, 0, 0]), casadi.vec(x[:, 1:] - flow))
    outside = [
        ((x[0, :] - a) ** 2 + (x[1, :] - b) ** 2 - r * r).T for (a, b), r in zip(centres, radii, strict=True)
    ]
    program = {
        "x": casadi.vertcat(casadi.vec(x), casadi.vec(u)),
        "f": h * casadi.sumsqr(u),
        "g": casadi.vertcat(equal, *outside),
    }
    solver = casadi.nlpsol(
        "peer", "ipopt", program, {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
    )
    upper = np.where(np.arange(program["g"].numel()) < equal.numel(), 0, np.inf)

    def solve(states):
        found = solver(x0=np.append(states, np.diff(states[:, 2:], axis=0) / h), lbg=0, ubg=upper)
        xs, us = np.split(found["x"].full().ravel(), [4 * (STEPS + 1)])
        step = np.minimum(FINE // h, STEPS - 1).astype(int)
        own, since = xs.reshape(-1, 4)[step], (FINE - h * step)[:, None]
        return float(found["f"]), own[:, :2] + since * own[:, 2:] + since**2 / 2 * us.reshape(-1, 2)[step]

    return solve


def timed(job, *arguments):
    began = time.process_time()
    result = job(*arguments)
    return time.process_time() - began, result


if __name__ == "__main__":
    ours(*field(FIELDS))  # loads the solvers
    straight, ratios, costs = np.outer(np.linspace(0, LENGTH, STEPS + 1), [1, 0, 0, 0]), [], []
    print(
        "| Field | lqdsl, s | Cost | Depth | Ipopt, s | Cost | Depth | Its cost from our path |\n"
        + "|--:" * 8
        + "|"
    )
    for seed in range(FIELDS):
        obstacles = field(seed)
        solve, (seconds, solution) = peer(*obstacles), timed(ours, *obstacles)
        theirs, (cost, places) = timed(solve, straight)
        polished = solve(solution.x(FINE[::100]))[0]
        ratios.append(theirs / seconds)
        costs.append(solution.cost / min(cost, polished))
        print(
            f"| {seed} | {seconds:.2f} | {solution.cost:.4f} | {depth(solution.x(FINE)[:, :2], *obstacles):.1g} "
            f"| {theirs:.2f} | {cost:.4f} | {depth(places, *obstacles):.1g} | {polished:.4f} |",
            flush=True,
        )
    verdict("Ipopt's time over ours, in geometric mean", geometric_mean(ratios), 1, at_least=True)
    verdict("Our cost over the better of its two, at worst", max(costs), 1.01, at_least=False)
