"""The search proves what is out of reach, and never what is merely costly."""

import attrs
import numpy as np
import pytest
from programs import relaxation
from small_problems import first_order, integrators, posed

import lqdsl as lq
from lqdsl.certificates.infeasibility import energy_form, least_miss, search
from lqdsl.check.metrics import Metrics
from lqdsl.solve.session import Session
from lqdsl.transcription.instance import Instance

LINE, CART, PLANE = first_order(0), integrators(2), lq.System(np.zeros((2, 2)), np.eye(2))
X, U = LINE.x[0], LINE.u[0]
POSITION, SPEED = CART.x


def searched(problem, steps=3):
    instance = Instance(problem.standard_form())
    return search(
        instance, Session(None), np.union1d(np.linspace(0, problem.horizon, 9), instance.events), None, steps
    )


# Each is feasible for a share of at most 1.
EDGES = {
    "box": lambda share: posed(CART, 1, {0: [0, 0], 1: [share / 4, 0]}, abs(CART.u) <= 1),
    "one side": lambda share: posed(CART, 1, {0: [0, 0], 1: share / 2 <= POSITION}, CART.u <= 1),
    "norm": lambda share: posed(PLANE, 1, {0: [0, 0], 1: [0.6 * share, 0.8 * share]}, lq.norm(PLANE.u) <= 1),
    "state": lambda share: posed(CART, 1, {0: [0, 0], 1: [share, 0]}, SPEED <= 1),
    "unreachable": lambda share: posed(
        lq.System(np.diag([0, -1]), [1, 0]), 1, {0: [0, np.e], 1: [None, max(share, 1)]}
    ),
    "crossing": lambda share: posed(LINE, 1, {0: [0]}, U <= 1, share * lq.t <= U),
    "one instant": lambda share: posed(LINE, 1, {0: [0]}, U <= 1, lq.phases({0: 0, 1: share}) <= U),
    "held": lambda share: attrs.evolve(
        posed(CART, 1, {0: [0, 0], 1: [None, share]}, POSITION <= 0.5), hold=1.0
    ),
}


@pytest.mark.parametrize("case", EDGES)
def test_the_edge_of_reach_is_told_from_both_sides(case):
    assert searched(EDGES[case](1.01)).proof.value > 0
    assert searched(EDGES[case](1)).proof is None
    feasible = searched(EDGES[case](0.9))
    assert (feasible.proof, feasible.doubt) == (None, None)
    assert feasible.nearest is not None


def test_bounds_that_cross_by_rounding_or_in_different_windows_prove_nothing():
    apart = lq.PathConstraint(U <= 1, during=(0, 0.25)), lq.PathConstraint(U >= 2, during=(0.5, 1))
    for limits in apart, (U <= 0.3, U >= 0.1 + 0.2):
        assert (
            searched(posed(LINE, 1, {0: [0], 1: [1.25 if limits is apart else 0.3]}, *limits)).proof is None
        )


@pytest.mark.parametrize("gain", [1e-3, 1e-9, 1e-30])
def test_a_weak_input_is_no_proof_and_the_effort_that_it_needs_is_true(gain):
    plant = lq.System([[0]], [[1, gain]])
    found = searched(posed(plant, 1, {0: [0], 1: [2]}, abs(plant.u[0]) <= 1))
    assert found.proof is None
    assert found.doubt is None or float(found.doubt.split()[-1]) <= 1.01 * (1 + gain**-2)


@pytest.mark.parametrize(("lowest", "highest"), [(0.5, 1), (0.1 + 0.2, 0.3), (-0.3, -0.1 - 0.2)])
def test_a_box_with_little_room_does_not_turn_a_doubt_into_a_proof(lowest, highest):
    plant = lq.System([[0]], [[1, 1e-12]])
    assert (
        searched(posed(plant, 1, {0: [0], 1: [2]}, plant.u[0] >= lowest, plant.u[0] <= highest)).proof is None
    )


def test_bounds_that_cross_slightly_are_a_proof():
    assert searched(posed(LINE, 1, {0: [0]}, U <= 1, U >= 1 + 1e-7)).proof is not None


@pytest.mark.parametrize(
    ("states", "limits"),
    [
        ({0.5: SPEED >= 2}, [SPEED <= 1]),
        ({0.5: SPEED >= 2}, [lq.norm(CART.x) <= 1]),
        ({0.5: POSITION + SPEED == 3}, [CART.x <= 1]),
        ({}, [abs(SPEED - lq.phases({0: 0, 0.5: 3})) <= 1]),
        (
            {},
            [
                lq.PathConstraint(POSITION <= 1, during=(0, 0.6)),
                lq.PathConstraint(POSITION >= 2, during=(0.5, 1)),
            ],
        ),
    ],
    ids=["waypoint", "norm", "combination", "jump", "overlap"],
)
def test_conditions_that_clash_at_one_time_are_a_proof_whatever_the_input_can_do(states, limits):
    proof = searched(posed(CART, 1, {0: [0, 0], **states}, *limits), steps=1).proof
    assert proof.value > 0


def test_an_input_that_could_use_an_impulse_on_its_open_side_is_no_obstacle():
    """Even after a kick just before t = 0.25, the speed that must last until 0.75 takes the cart past its wall."""
    limits = [
        lq.PathConstraint(CART.u >= -1, name="brake"),
        lq.PathConstraint(CART.u <= -0.8, during=(0.25, 1.5)),
        lq.PathConstraint(SPEED >= 0.8, during=(0.25, 0.75)),
        lq.PathConstraint(POSITION <= 0.8, during=(0.25, 2)),
    ]
    assert searched(posed(CART, 2, {0: [0.6, 1]}, *limits), steps=4).proof is not None


def test_a_search_that_cannot_decide_gives_the_effort_that_is_necessary():
    plant = lq.System([[0]], [[1, 1e-12]])
    found = searched(posed(plant, 1, {0: [0], 1: [2]}, abs(plant.u[0]) <= 1, abs(plant.x) <= 9))
    assert 1e3 < float(found.doubt.split()[-1]) <= 1e24


def test_a_long_chain_that_is_hard_to_steer_is_no_proof():
    chain = lq.System(np.diag(-np.linspace(1, 2, 12)), np.ones(12))
    assert searched(posed(chain, 1, {0: np.zeros(12), 1: (-1.0) ** np.arange(12)})).proof is None


@pytest.mark.parametrize("detuning", [1e-5, 1e-7, 1e-10])
def test_a_barely_controllable_system_is_no_proof(detuning):
    twins = lq.System(np.diag([-1, -1 - detuning]), [1, 1])
    apart = lq.PathConstraint(twins.x[0] - twins.x[1] >= 1, during=(0.9, 1))
    assert searched(posed(twins, 1, {0: [0, 0]}, apart)).proof is None


def test_a_state_that_only_grows_huge_is_no_proof():
    plant = first_order(1)
    assert searched(posed(plant, 40, {0: [1]}, plant.u >= -0.5)).proof is None


def test_a_soft_limit_is_no_part_of_a_proof():
    found = searched(posed(LINE, 1, {0: [0], 1: [2]}, lq.PathConstraint(U <= 1, penalty=1e9)))
    assert (found.proof, found.doubt) == (None, None)


def test_the_energy_form_costs_the_weighted_control_alone():
    cost = lq.Cost(Q=5, R=1, Qf=3, qf=[1, 1]) + lq.Cost.integral(PLANE.x[0])
    problem = posed(PLANE, 1, {0: [0, 0], 1: [1, 2]}, cost=cost)
    straight = posed(PLANE, 1, {0: [0, 0], 1: [1, 2]}).solve()._internals.trajectory.curve
    assert Metrics(
        energy_form(problem.standard_form(), np.array([3.0, 0.0])), straight
    ).cost == pytest.approx(7)


@pytest.mark.parametrize(
    "target", [[3, 0], PLANE.x[0] >= 3, lq.norm(PLANE.x - [4, -3]) <= 1, [-3, 0]], ids=range(4)
)
def test_the_least_miss_obeys_the_dynamics_and_its_multipliers_cancel(target):
    program = relaxation(posed(PLANE, 1, {0: [0, 0], 1: target}, abs(PLANE.u) <= 1))
    point, miss = least_miss(Session(None), program)
    scaled, duals = program.values(point.z) / program.scales, point.y * program.scales / program.cost_unit
    assert scaled[program.places["dynamics"]] == pytest.approx(0, abs=1e-7)
    assert program.core.cones.violation(-scaled) == pytest.approx(miss, rel=1e-5)
    assert program.core.A.T @ duals == pytest.approx(0, abs=1e-6)
    assert -program.core.b @ duals == pytest.approx(miss, rel=1e-5)
    assert miss > 0.01
