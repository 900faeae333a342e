"""What the data settle before any program: broken starts, and the inputs' box."""

import numpy as np
import pytest
from small_problems import integrators, posed

import lqdsl as lq
from lqdsl.transcription.instance import Instance

CART, PLANE = integrators(2), lq.System(np.zeros((2, 2)), np.eye(2))
POSITION, SPEED = CART.x


def instance(system, states, *limits):
    return Instance(posed(system, 1, states, *limits).standard_form())


@pytest.mark.parametrize(
    ("states", "limit", "broken"),
    [
        ({0: [0, 1 + 5e-10]}, SPEED <= 1, True),
        ({0: [0, 0.1 + 0.2]}, SPEED <= 0.3, False),
        ({0: [1e12, 1 + 1e-9]}, SPEED <= 1, True),
        ({0: [2, None]}, POSITION + 1e-9 * SPEED <= 1, False),
        ({0: [2, 0]}, POSITION + CART.u[0] <= 1, False),
        ({0: POSITION + SPEED == 3}, 2 * POSITION + 2 * SPEED <= 5, True),
        ({0.5: [3, 4]}, lq.norm(CART.x) <= 4.9, True),
        ({0: [0, 2]}, lq.PathConstraint(SPEED <= 1, during=(0.5, 1)), False),
        ({0.5: [0, 2]}, lq.PathConstraint(SPEED <= 1, during=(0, 0.5)), True),
        ({0: [0, 2]}, lq.PathConstraint(SPEED <= 1, penalty=1), False),
    ],
    ids=[
        "slightly",
        "rounding",
        "far away",
        "free",
        "steered",
        "combination",
        "norm",
        "early",
        "closed",
        "soft",
    ],
)
def test_a_waypoint_contradicts_only_a_limit_that_it_settles(states, limit, broken):
    assert (instance(CART, states, limit).presolve.contradiction() is not None) == broken


@pytest.mark.parametrize(
    ("states", "limit", "crosses"),
    [
        ({0: [1, 0.5]}, POSITION <= 1, True),
        ({0: [1, 0]}, POSITION <= 1, False),
        ({0: [1, -0.5]}, POSITION <= 1, False),
        ({0: [1 - 1e-9, 0.5]}, POSITION <= 1, False),
        ({0: [1, 0.5]}, 1 + lq.t >= POSITION, False),
        ({0: [1, None]}, POSITION <= 1, False),
        ({0: [0, 1]}, 1 - lq.t >= SPEED, False),
        ({1: [1, -0.5]}, POSITION <= 1, True),
        ({1: [1, 0.5]}, POSITION <= 1, False),
    ],
    ids=[
        "outwards",
        "resting",
        "inwards",
        "inside",
        "receding",
        "free",
        "steered",
        "from outside",
        "from inside",
    ],
)
def test_a_state_on_its_bound_crosses_it_only_if_no_control_can_help(states, limit, crosses):
    found = instance(CART, states, limit).presolve.forced_crossing(np.full(1, 1e-6))
    assert (found is not None) == crosses


@pytest.mark.parametrize(
    ("limits", "down", "up"),
    [
        ([2 * PLANE.u[0] <= 6, PLANE.u[0] <= 5, PLANE.u[1] >= -1], [np.inf, 1], [3, np.inf]),
        ([lq.norm(PLANE.u - [1, 0]) <= 2], [1, 2], [3, 2]),
        ([PLANE.u[0] + PLANE.u[1] <= 1, PLANE.u[0] + PLANE.x[0] >= 0], [np.inf] * 2, [np.inf] * 2),
        ([lq.PathConstraint(abs(PLANE.u) <= 1, penalty=1)], [np.inf] * 2, [np.inf] * 2),
        ([lq.PathConstraint(abs(PLANE.u) <= 1, during=(0, 0.5))], [np.inf] * 2, [np.inf] * 2),
        ([(1 - lq.t) * PLANE.u[0] <= 1], [np.inf] * 2, [np.inf] * 2),
    ],
    ids=["bounds", "norm", "coupled", "soft", "window", "fading"],
)
def test_the_box_holds_every_input_that_the_hard_limits_allow(limits, down, up):
    assert instance(PLANE, {}, *limits).box.extent.tolist() == [down, up]
