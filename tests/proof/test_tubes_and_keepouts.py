"""Proofs under disturbances and round obstacles. A retreat's closed form says how much disturbance must fail."""

import json
import math

import numpy as np
import pytest
from provable import EFFORT, At, Limit, checked, f, line, move, outcome, plane, pose, u, v, written, x

import lqdsl as lq


def louder(file, factor):
    file = json.loads(json.dumps(file))
    rows = file["problem"]["disturbances"][0]["rows"]
    part = rows if isinstance(rows, dict) else None
    scaled = (factor * np.array(part["coefficients"] if part else rows)).tolist()
    file["problem"]["disturbances"][0]["rows"] = part | {"coefficients": scaled} if part else scaled
    return file


def tracking(*limits, horizon=1, bound=0.2, cost=None, **options):
    """It wants to be at 2, so it rides a limit at 1."""
    cost, wind = cost or lq.Cost(Q=1, R=0.05, x_ref=[2]), lq.Disturbance([1], bound)
    return pose(line, horizon, cost, [At(0, [0])], *limits, disturbances=[wind], feedback=[[2]], **options)


def test_a_convolution_gets_every_claim_proved_and_its_retreat_is_the_closed_form():
    solution = tracking(Limit(x <= 1, name="top")).solve()
    file = json.loads(written(solution))
    assert checked(file).holds
    times = np.linspace(0, 1, 2001)
    excess = (solution.x(times)[:, 0] + 1.1 * 0.1 * (1 - np.exp(-2 * times)) - 1).max()
    proof = checked(louder(file, 1.1))
    assert not proof.safe
    assert excess - 1e-15 <= proof.excess <= 1.02 * excess


def test_a_ringing_error_is_followed_through_its_changes_of_sign():
    wind = lq.Disturbance([0, 1], 0.05)
    file = json.loads(written(move(v <= 0.7, abs(f) <= 1.8, disturbances=[wind], feedback=[[60, 2]]).solve()))
    assert checked(file).holds
    assert not checked(louder(file, 1.001)).safe


TOUCHING = {
    "a hold": lambda: tracking(x <= 1, hold=0.25),
    "a bound that varies": lambda: tracking(CLOSING, bound=0.1 + 0.2 * lq.t),
    "a ball and a norm": lambda: pose(
        plane,
        0.5,
        lq.Cost(R=0.01, qf=[-1, -1, 0, 0]),
        [At(0, [0] * 4)],
        lq.norm(plane.x[:2]) <= 0.2,
        disturbances=[lq.Disturbance(np.eye(4, 2, -2), 0.1, ball=True)],
        feedback=np.hstack([np.eye(2), 2 * np.eye(2)]),
    ),
    "a keep-out": lambda: pose(
        line,
        1,
        lq.Cost(R=1, qf=[-4]),
        [At(0, [0])],
        lq.KeepOut(abs(x - 6) <= 5),
        disturbances=[lq.Disturbance([1], 0.2)],
        feedback=[[2]],
    ),
}
CLOSING = Limit(x <= 1 + 20 * (1 - lq.t))


@pytest.mark.parametrize("name", TOUCHING)
def test_a_tube_that_touches_its_limit_is_safe_and_a_little_more_is_not(name):
    file = json.loads(written(TOUCHING[name]().solve()))
    proof = checked(file)
    assert proof.safe, proof.unproved
    assert all(reason.startswith("the lower bound") for reason in proof.unproved)
    assert not checked(louder(file, 1.01)).safe


def test_a_waypoint_is_kept_by_the_plant_and_a_peak_concerns_the_plan():
    wind, cost = lq.Disturbance([1], 0.2), lq.Cost.peak(abs(u)) + EFFORT
    problem = pose(line, 1, cost, [At(0, [0]), At(1, x >= 1)], disturbances=[wind], feedback=[[2]])
    file = json.loads(written(problem.solve()))
    assert checked(file).safe
    assert not checked(louder(file, 1.001)).safe


def test_a_tube_that_is_too_wide_is_proved_infeasible():
    error = outcome(tracking(abs(x) <= 0.05, abs(u) <= 5))
    file = json.loads(written(error))
    assert checked(file).holds
    assert not checked(louder(file, 0.5)).holds


@pytest.mark.parametrize(
    ("problem", "word"),
    [
        (lambda: tracking(x <= 1, hold=lq.Hold(0.25, delay=0.1)), "delay"),
        (lambda: tracking(x <= 1, abs(lq.rate(u)) <= 20, hold=0.25), "rates"),
        (lambda: tracking(lq.IntegralConstraint(x, upper=0.5, name="dose")), "dose"),
        (lambda: pose(line, math.inf, lq.Cost(Q=1, R=1), [At(0, [1])], u >= -0.5), "for all time"),
    ],
)
def test_what_is_not_covered_is_named(problem, word):
    proof = problem().solve().prove()
    assert not proof.safe
    assert word in proof.unproved[0]


def test_a_delay_without_a_disturbance_is_proved():
    assert move(v <= 0.8, hold=lq.Hold(0.25, delay=0.1)).solve().prove().holds


@pytest.mark.parametrize(
    "relations",
    [[lq.norm(plane.x[:2] - [2, 0.2]) <= 1], [abs(plane.x[0] - 2) <= 0.5, abs(plane.x[1] - 0.1) <= 0.5]],
    ids=["a ball", "a box"],
)
def test_a_way_round_an_obstacle_is_safe_and_round_a_larger_one_is_not(relations):
    ends = [At(0, [0] * 4), At(4, [4, 0, 0, 0])]
    file = json.loads(written(pose(plane, 4, EFFORT, ends, lq.KeepOut(*relations)).solve()))
    proof = checked(file)
    assert proof.holds, proof.unproved
    assert proof.lower_bound == pytest.approx(3, rel=1e-6)
    for face in file["problem"]["keep_outs"][0]["faces"]:
        for row in face["rows"][: 1 if face["cone"] else None]:
            row[-1] -= 1e-3
    assert not checked(file).safe
