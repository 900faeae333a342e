"""A backend's "unbounded" counts only with a ray that nothing stops."""

import numpy as np
import pytest
from programs import restriction
from small_problems import EFFORT, first_order, integrators, posed

import lqdsl as lq
from lqdsl.certificates.rays import unbounded
from lqdsl.conic import ConicResult, Status
from lqdsl.solve.session import Unsolved

CART = integrators(2)
POSITION, SPEED = CART.x
DOWNHILL = EFFORT + lq.Cost.at(1, POSITION)


def claimed(problem, direction=(-1, 0), status=Status.UNBOUNDED, noise=1e-9):
    """The verdict on a claim that every state may move along ``direction`` for ever."""
    program = restriction(problem)
    layout, x = program.layout, noise * np.random.default_rng(0).normal(size=program.conic().variables)
    x[layout.states] += np.array(direction) * layout.unit[layout.states].min() / layout.unit[layout.states]
    return unbounded(Unsolved(program, "", ConicResult(status, x=x)))


@pytest.mark.parametrize(
    "limits",
    [
        [],
        [POSITION <= 1],
        [abs(SPEED) <= 1],
        [lq.norm(CART.u) <= 1],
        [lq.PathConstraint(POSITION >= 0, penalty=0.5)],
    ],
    ids=["none", "behind it", "beside it", "norm", "cheap"],
)
def test_a_true_ray_names_its_direction(limits):
    assert claimed(posed(CART, 1, {0: [None, 0]}, *limits, cost=DOWNHILL)).direction == {"x0": -1}


@pytest.mark.parametrize(
    "problem",
    [
        posed(CART, 1, {0: [0, 0]}, cost=DOWNHILL),
        posed(CART, 1, {0: [None, 0]}),
        posed(CART, 1, {0: [None, 0]}, cost=EFFORT + lq.Cost.at(1, -POSITION)),
        posed(CART, 1, {0: [None, 0]}, cost=DOWNHILL + lq.Cost.at(0, -(1 - 1e-15) * POSITION)),
        posed(CART, 1, {0: [None, 0]}, cost=DOWNHILL + lq.Cost.at(1, 1e-20 * POSITION**2)),
        posed(CART, 1, {0: [None, 0]}, POSITION >= -1e12, cost=DOWNHILL),
        posed(CART, 1, {0: [None, 0]}, lq.norm(CART.x) <= 1e12, cost=DOWNHILL),
        posed(CART, 1, {0: [None, 0]}, lq.PathConstraint(POSITION >= 0, penalty=2), cost=DOWNHILL),
    ],
    ids=["fixed", "level", "uphill", "cancelling", "slightly curved", "far wall", "far norm", "dear"],
)
def test_a_false_ray_is_refused(problem):
    assert claimed(problem) is None


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("end", ["bounded", "fixed", "free"])
def test_a_mode_that_has_all_but_died_out_still_stops_a_ray(end, sign):
    plant = first_order(-1)
    states = {"bounded": {30: sign * plant.x >= -1}, "fixed": {30: [0]}, "free": {}}[end]
    program = restriction(posed(plant, 30, states, cost=EFFORT + lq.Cost.at(0, sign * plant.x[0])))
    x = np.zeros(program.conic().variables)
    x[program.layout.states[:, 0]] = -sign * np.exp(-program.layout.mesh.knots)
    found = unbounded(Unsolved(program, "", ConicResult(Status.UNBOUNDED, x=x)))
    assert (found is not None) == (end == "free")


def test_another_status_is_no_claim():
    assert claimed(posed(CART, 1, {0: [None, 0]}, cost=DOWNHILL), status=Status.FAILED) is None


def test_a_gentle_slope_between_states_of_unlike_units_is_a_ray():
    plane = lq.System(np.zeros((2, 2)), np.diag([1, 1e3]))
    first, second = plane.x
    cost = EFFORT + lq.Cost.at(0, first) + lq.Cost.at(1, -(1 - 1e-8) * first)
    found = claimed(posed(plane, 1, {0: second == 500 * first}, cost=cost), (-1, -500))
    assert found.direction == pytest.approx({"x0": -0.002, "x1": -1})


def test_a_claim_without_a_direction_is_none():
    program = restriction(posed(CART, 1, {0: [None, 0]}, cost=DOWNHILL))
    assert unbounded(Unsolved(program, "", ConicResult(Status.UNBOUNDED))) is None


@pytest.mark.parametrize(
    ("limits", "extra"),
    [
        (lambda a, b: [a >= (1 - 1e-4) * b], lambda a, b: 0 * a),
        (lambda a, b: [], lambda a, b: (a - (1 - 1e-4) * b) ** 2),
    ],
    ids=["limit", "cost"],
)
def test_terms_that_only_nearly_cancel_stop_a_ray(limits, extra):
    plane = lq.System(np.zeros((2, 2)), np.eye(2))
    first, second = plane.x
    cost = EFFORT + lq.Cost.at(0, first + extra(first, second))
    assert claimed(posed(plane, 1, {0: first == second}, *limits(first, second), cost=cost), (-1, -1)) is None
