"""Held problems, and the motion under their samples by the matrix exponential alone."""

import numpy as np
from scipy import linalg

import lqdsl as lq

CART = lq.System([[0, 1], [0, 0]], [0, 1], states=["position", "speed"], inputs=["force"])
position, speed = CART.x
(force,) = CART.u
HOME = lq.Cost.integral(position**2 + 0.1 * force**2)
BOX = [lq.PathConstraint(abs(speed) <= 1, name="speed"), lq.PathConstraint(abs(force) <= 1, name="force")]


def regulator(*limits, system=CART, cost=HOME, horizon=2, hold=0.1, start=None, stops=()):
    """A problem whose initial state is the parameter "start"."""
    first = lq.Waypoint(0, lq.Parameter("start", np.zeros(len(system.x)) if start is None else start))
    return lq.Problem(
        system, horizon=horizon, cost=cost, waypoints=[first, *stops], constraints=limits, hold=hold
    )


def motion(system, x, u, length, end=None, points=41):
    """[x; u] at evenly spaced times of one period, while u stays, or goes straight to ``end``."""
    n, m = system.B.shape
    generator = np.eye(n + 2 * m, k=m)
    generator[:n] = np.hstack([system.A, system.B, np.zeros((n, m))])
    flow = linalg.expm(length / (points - 1) * generator)
    path = [np.concatenate([x, u, np.zeros(m) if end is None else (end - u) / length])]
    for _ in range(points - 1):
        path.append(flow @ path[-1])
    return np.array(path)[:, : n + m]


def replayed(system, x, solution, points=41):
    """The times and [x; u] of each period, (periods, points) and (periods, points, n + m)."""
    (times, values), paths = solution.samples, []
    for k, length in enumerate(np.diff(times)):
        end = values[k + 1] if len(values) == len(times) else None
        paths.append(motion(system, x, values[k], length, end, points))
        x = paths[-1][-1, : len(x)]
    return np.linspace(times[:-1], times[1:], points).T, np.array(paths)


def driven(controller, x, steps, *, system=CART, period=0.1, values=lambda step: {}):
    """[x; u] over a loop on the model, (steps, points, n + m). Each step must be guaranteed."""
    paths, x = [], np.array(x, float)
    for step in range(steps):
        paths.append(motion(system, x, controller.step(x, **values(step)), period))
        assert controller.guaranteed, step
        x = paths[-1][-1, : len(x)]
    return np.array(paths)
