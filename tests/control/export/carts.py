"""The cart that the export's tests share."""

import subprocess

import numpy as np

import lqdsl as lq

cart = lq.System([[0, 1], [0, 0]], [0, 1], states=["p", "v"], inputs=["f"])
(p, v), (f,) = cart.x, cart.u
TRACK, BOX = lq.Cost.integral(p**2 + 0.1 * f**2), [abs(v) <= 1, abs(f) <= 1]


def posed(*limits, system=cart, start=(-3, 0), cost=TRACK, horizon=2, hold=0.1, waypoints=(), **options):
    waypoints = [lq.Waypoint(0, lq.Parameter("start", start)), *waypoints]
    return lq.Problem(
        system, horizon=horizon, cost=cost, waypoints=waypoints, constraints=limits, hold=hold, **options
    )


def robust(**options):
    gusts = [lq.Disturbance([0, 1], 0.05)]
    return posed(*BOX, abs(p) <= 4, disturbances=gusts, cost=TRACK + lq.Cost(Qf=1), **options)


def moved(x, u, time=0.1):
    """The state after so long under this force."""
    return np.array([x[0] + time * x[1] + time**2 / 2 * u[0], x[1] + time * u[0]])


def shell(folder, line):
    done = subprocess.run(line.split(), cwd=folder, capture_output=True, text=True, timeout=120)
    assert not done.returncode, done.stdout[-1000:] + done.stderr[-2000:]
    return done.stdout
