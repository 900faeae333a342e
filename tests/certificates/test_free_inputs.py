"""Taking out an input that has no limits keeps every trajectory of the problem."""

import attrs
import numpy as np
import pytest
from small_problems import integrators, posed

import lqdsl as lq
from lqdsl.certificates.infeasibility import without_free_inputs
from lqdsl.form.feasibility import hard_part

CART = integrators(2)
POSITION, SPEED = CART.x


def reduced(problem):
    form = hard_part(problem.standard_form())
    return form, without_free_inputs(form, np.ones(form.n))[0]


@pytest.mark.parametrize(
    "problem",
    [
        posed(CART, 1, {}, CART.u <= 1),
        posed(CART, 1, {}, lq.PathConstraint(SPEED + lq.t * CART.u[0] <= 1, during=(0.5, 0.6))),
        posed(lq.System(np.eye(2, k=1), [[0], [1 + lq.t]]), 1, {}),
        posed(lq.System(np.eye(2, k=1), [0, 0]), 1, {}),
        attrs.evolve(posed(CART, 1, {}), hold=0.5),
    ],
    ids=["bounded", "in a mixed limit", "varying gain", "no gain", "held"],
)
def test_an_input_that_cannot_do_just_anything_stays(problem):
    form, result = reduced(problem)
    assert result is form


def test_the_limited_state_becomes_the_input():
    chain = integrators(4)
    _, form = reduced(posed(chain, 1, {0: [1, 2, 3, 4]}, chain.x[2] <= 5))
    assert form.states == ("x0", "x1")
    assert form.dynamics.coefficients[0, 0].tolist() == [[0, 1, 0, 0], [0, 0, 1, 0]]
    assert form.paths[0].rows.coefficients[0, 0].tolist() == [[0, 0, 1, -5]]
    assert form.paths[0].exact(np.zeros(1)).tolist() == [[[0, 0, 1, -5]]]
    (start,) = form.points
    assert np.linalg.solve(start.matrices[0], -start.offset).tolist() == [1, 2]


def test_the_new_input_is_the_quantity_that_a_limit_bounds():
    """With w = speed + 3 position, the position follows w - 3 position."""
    _, form = reduced(posed(CART, 1, {}, 2 * SPEED + 6 * POSITION >= -5))
    assert form.dynamics.coefficients[0, 0].tolist() == [[-3, 1, 0]]
    assert form.paths[0].rows.coefficients[0, 0].tolist() == [[0, -2, -5]]


def test_an_input_that_drives_two_states_leaves_their_difference():
    """z = x0 - x1 / 2 follows -x0 + x1 + 1 = -z + x1 / 2 + 1."""
    plant = lq.System(np.diag([-1, -2]), [1, 2], drift=[1, 0])
    problem = posed(plant, 1, {0: [3, 4]}, plant.x[1] <= 5)
    moved = attrs.evolve(hard_part(problem.standard_form()), origin=np.array([10, -20]))
    form, _ = without_free_inputs(moved, np.ones(2))
    assert form.dynamics.coefficients[0, 0].tolist() == [[-1, 0.5, 1]]
    assert -form.points[0].offset / form.points[0].matrices[0, 0] == pytest.approx([1])
    assert form.origin.tolist() == [20]


@pytest.mark.parametrize(
    ("relation", "left"),
    [
        (SPEED == 1, []),
        (SPEED + POSITION == 1, []),
        (SPEED + POSITION <= 1, []),
        (lq.norm(CART.x) <= 1, []),
        (np.array([[1, 0], [1, 2], [1, -4]]) @ CART.x == [1, 3, -3], [[1, -1], [1.5, -1.5]]),
        (CART.x <= [2, 1], [[1, -2]]),
        (np.array([[1, 1], [1, -1]]) @ CART.x == [3, 1], [[2, -4]]),
        (lq.norm(CART.x[:1]) <= 2, [[1, -2], [-1, -2]]),
    ],
    ids=range(8),
)
def test_a_waypoint_keeps_what_it_says_whatever_the_new_input_is(relation, left):
    _, form = reduced(posed(CART, 1, {1: relation}))
    assert [row for p in form.points for row in np.column_stack([*p.matrices, p.offset]).tolist()] == left


def test_a_link_loses_the_new_input_at_each_of_its_times():
    _, form = reduced(attrs.evolve(posed(CART, 1, {}), waypoints=[lq.Link(CART.x.at(1) == CART.x.at(0))]))
    (link,) = form.points
    assert sorted(link.matrices.ravel()) == [-1, 1]


def test_of_two_inputs_only_the_one_without_limits_goes():
    plant = lq.System([[0, 2], [0, 0]], [[3, 0], [0, -5]])
    band = lq.PathConstraint.from_matrices([[0, 0], [0, -4]], [[1, 0], [0, 0]], upper=[1, 7])
    _, form = reduced(posed(plant, 1, {}, band))
    assert form.dynamics.coefficients[0, 0].tolist() == [[0, 3, 2, 0]]
    assert form.paths[0].rows.coefficients[0, 0].tolist() == [[0, 1, 0, -1], [0, 0, -4, -7]]


def test_a_norm_that_leaves_out_the_new_input_stays_whole():
    chain = integrators(3)
    _, form = reduced(posed(chain, 1, {1: lq.norm(chain.x[:2]) <= 2}, chain.x[2] <= 1))
    assert form.points[0].matrices[0].tolist() == [[0, 0], [1, 0], [0, 1]]


def test_a_coupling_that_cancels_to_rounding_is_none():
    """z = x0 + 0.1 x1 decays by itself, whatever x1 does."""
    plant = lq.System([[-3, -0.3], [0, 0]], [-0.1, 1])
    _, form = reduced(posed(plant, 1, {}))
    assert form.dynamics.coefficients[0, 0].tolist() == [[-3, 0, 0]]
