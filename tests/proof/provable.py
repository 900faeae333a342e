"""Small problems of every kind that the checker covers, with their optima where a closed form is known."""

import functools
import json
import math
import tempfile
from pathlib import Path

import numpy as np

import lqdsl as lq

cart = lq.System([[0, 1], [0, 0]], [0, 1], states=["p", "v"], inputs=["f"])
(p, v), (f,) = cart.x, cart.u
plane = lq.System(np.eye(4, k=2), np.eye(4, 2, k=-2))
line = lq.System([[0]], [[1]], states=["x"], inputs=["u"])
(x,), (u,) = line.x, line.u
At, Limit, EFFORT, motor = lq.Waypoint, lq.PathConstraint, lq.Cost(R=1), lq.Variable("motor")


def pose(system, horizon, cost, waypoints, *limits, **options):
    return lq.Problem(system, horizon=horizon, cost=cost, waypoints=waypoints, constraints=limits, **options)


def move(*limits, cost=EFFORT, horizon=2, **options):
    """From rest at 0 to rest at 1."""
    return pose(cart, horizon, cost, [At(0, [0, 0]), At(lq.END, [1, 0])], *limits, **options)


def bounce(wall=1 / 9, **options):
    """Bryson and Denham's problem, whose optimum is 4 / (9 wall)."""
    ends = [At(0, [0, 1]), At(1, [0, -1])]
    return pose(cart, 1, lq.Cost(R=0.5), ends, Limit(p <= wall, name="wall"), **options)


def diagonal(*limits, cost=EFFORT, **options):
    """The same move, along the direction (0.6, 0.8) of a plane."""
    return pose(plane, 2.5, cost, [At(0, [0] * 4), At(2.5, [0.6, 0.8, 0, 0])], *limits, **options)


def _regulated(limit):
    return pose(line, math.inf, lq.Cost(Q=1, R=1), [At(0, [1])], Limit(u >= -limit, during=(0, 3)))


FEASIBLE = {
    "a state limit": (bounce, 4.0),
    "a hold": (lambda: pose(line, 1, EFFORT, [At(0, [0]), At(0.25, [1]), At(1, [0])], hold=0.5), 16.0),
    "a hold and a limit": (lambda: bounce(hold=0.1), None),
    "a hold of order 1": (lambda: move(abs(f) <= 2, hold=lq.Hold(0.5, order=1)), 1.5),
    "saturated samples of order 1": (lambda: move(abs(f) <= 1.2, hold=lq.Hold(0.25, order=1)), None),
    "no weight": (lambda: move(v >= 0, abs(f) <= 1, cost=lq.Cost.integral(p), horizon=2.5), 1.0),
    "fuel": (lambda: move(abs(f) <= 1, cost=lq.Cost.integral(abs(f)), horizon=2.5), 1.0),
    "fuel as a norm": (lambda: diagonal(lq.norm(plane.u) <= 1, cost=lq.Cost.integral(lq.norm(plane.u))), 1.0),
    "a norm": (lambda: diagonal(lq.norm(plane.x[2:]) <= 0.5), 8 / 9),
    "a peak": (lambda: move(abs(f) <= 1, cost=lq.Cost.peak(abs(v)), horizon=2.5), 0.5),
    "the peak of an input": (lambda: move(cost=lq.Cost.peak(abs(f))), 1.0),
    "a variable": (lambda: move(abs(f) <= motor, cost=lq.Cost.at(0, motor)), 1.0),
    "a soft limit": (lambda: pose(line, 1, EFFORT, [At(0, [1])], Limit(x <= 0, penalty=1)), 11 / 12),
    "a budget": (
        lambda: pose(line, 1, lq.Cost(qf=[-1]), [At(0, [0])], lq.IntegralConstraint(u**2, upper=4)),
        -2.0,
    ),
    "a budget on fuel": (
        lambda: pose(line, 1, lq.Cost(R=1, qf=[-4]), [At(0, [0])], lq.IntegralConstraint(abs(u), upper=1)),
        -3.0,
    ),
    "an integral": (lambda: pose(line, 1, EFFORT, [At(0, [0])], lq.IntegralConstraint(x, lower=1)), 3.0),
    "a rate": (lambda: move(abs(lq.rate(f)) <= 1.6, v <= 0.738), None),
    "the rate of samples": (lambda: move(abs(lq.rate(f)) <= 1.6, hold=0.25), None),
    "a free start": (lambda: pose(cart, 1, lq.Cost(R=1), [At(0, [0, None]), At(1, [1, 0])]), 3.0),
    "a start that takes no part": (
        lambda: pose(cart, 1, EFFORT, [At(0, [0, None])], Limit(f >= 1, during=(0, 0.5))),
        0.5,
    ),
    "a cycle": (
        lambda: pose(line, 1, lq.Cost(Q=1, R=1, x_ref=[2]), [lq.Link(x.at(0) == x.at(1))], x <= 1),
        1.0,
    ),
    "an equality": (
        lambda: pose(line, 1, EFFORT, [At(0, [0]), At(1, [1])], Limit(x == 0, during=(0, 0.5))),
        2.0,
    ),
    "a cross term": (lambda: pose(line, 1, lq.Cost(Q=2, R=1, N=0.5), [At(0, [1])], u >= -0.8), None),
    "a singular weight": (
        lambda: move(v <= 0.7, cost=lq.Cost(Q=np.outer([0.1, 0.7], [0.1, 0.7]), R=1)),
        None,
    ),
    "a bound that jumps": (lambda: move(abs(f) <= lq.phases({0: 1.2, 0.7: 0.2, 1.3: 1.4})), None),
    "a bound for the last instant": (
        lambda: pose(line, 1, lq.Cost(R=1, qf=[-2]), [At(0, [0])], x <= lq.phases({0: 2, 1: 0.5})),
        -0.75,
    ),
    "times an ulp apart": (lambda: move(Limit(f <= 0.8, during=(0.3, 0.7)), hold=0.1), None),
    "a function of time": (lambda: move(v <= lq.Varying(lambda t: 0.7 + 0.02 * math.sin(5 * t))), None),
    "a distant origin": (
        lambda: pose(cart, 2, EFFORT, [At(0, [1e6, 0]), At(2, [1e6 + 1, 0])], v <= 0.7),
        None,
    ),
    "no end": (lambda: _regulated(2.0), 1.0),
    "no end, and a limit": (lambda: _regulated(0.5), 1 + 1 / 12),
    "a discrete system": (
        lambda: pose(lq.System([[-0.5]], [[1]], dt=1), 2, lq.Cost(Q=1, R=1), [At(0, [1])]),
        1.125,
    ),
}

INFEASIBLE = {
    "too little force": lambda: move(abs(f) <= 0.99),
    "too little speed": lambda: move(v <= 0.49),
    "too little energy": lambda: move(lq.IntegralConstraint(f**2, upper=1.4)),
    "too little thrust": lambda: diagonal(lq.norm(plane.u) <= 0.6),
    "too few samples": lambda: move(abs(f) <= 1.1, hold=2 / 3),
    "an end beyond a wall": lambda: move(p <= 0.9),
    "a start that must cross a wall": lambda: pose(cart, 1, EFFORT, [At(0, [1, 1])], p <= 1, abs(f) <= 5),
    "bounds that cross": lambda: move(f <= 1, Limit(f >= 2, during=(0.5, 0.6))),
}


def outcome(problem):
    try:
        return problem.solve()
    except lq.InfeasibleError as error:
        return error


def written(source):
    with tempfile.TemporaryDirectory() as folder:
        source.prove(Path(folder, "c.json"))
        return Path(folder, "c.json").read_text()


@functools.cache
def solved(name):
    return outcome(FEASIBLE[name][0]() if name in FEASIBLE else INFEASIBLE[name]())


@functools.cache
def _text(name):
    return written(solved(name))


def certificate(name):
    return json.loads(_text(name))


def checked(file):
    from lqdsl.proof.verdict import Examination

    found = Examination((file if isinstance(file, str) else json.dumps(file)).encode())
    return found.proof(found.claims)
