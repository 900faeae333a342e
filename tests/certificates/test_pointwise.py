"""What other controls could gain is never underestimated."""

import numpy as np
import pytest
from programs import anywhere, priced, relaxation
from small_problems import integrators, posed

import lqdsl as lq
from lqdsl.certificates.dual import certify
from lqdsl.check.curvature import curvature
from lqdsl.check.tables import Tables

PLANE, CART = lq.System(np.zeros((2, 2)), np.eye(2)), integrators(2)
(X, Y), (U, V) = PLANE.x, PLANE.u


def curvature_of(problem):
    form = problem.standard_form()
    return curvature(form.squares, form.n, form.m, Tables(form).events)


@pytest.mark.parametrize(
    ("cost", "expected"),
    [
        (lq.Cost(Q=7, R=np.diag([2, 3])), [[2, 3]]),
        (lq.Cost(R=[[4, 1], [1, 1]]), [[2, 0.5]]),
        (lq.Cost(R=1) + lq.Cost.integral((3 * X + 2 * U) ** 2 + 9 * X**2), [[3, 1]]),
        (lq.Cost.integral((2 - lq.t) * U**2 + lq.phases({0: 5, 0.5: 3}) * V**2), [[1.5, 5], [1, 3]]),
        (lq.Cost.integral((1 + (2 * lq.t - 1) ** 2) * U**2 + V**2), [[0, 1]]),
        (lq.Cost(R=1) + lq.Cost.integral((lq.t * X + U) ** 2), [[0, 0]]),
        (lq.Cost.integral(2 * U**2), [[2, 0]]),
    ],
    ids=["diagonal", "coupled", "cross term", "varying", "dipping", "varying cross term", "unweighted"],
)
def test_the_curvature_is_one_that_the_cost_has_whatever_the_states_do(cost, expected):
    problem = posed(PLANE, 1, {}, abs(PLANE.u) <= 1, cost=cost)
    assert curvature_of(problem) == pytest.approx(np.array(expected), rel=1e-5, abs=1e-12)


@pytest.mark.parametrize(
    ("limits", "weight", "gain"),
    [
        ([], 1, 36 / 12),
        ([CART.u <= 1], 1, 2 + 1 / 9),
        ([abs(CART.u) <= 1], 0, 3),
        ([CART.u <= 1 + lq.t], 0, 4),
        ([CART.u <= 1, CART.u <= 2], 0, 3),
    ],
    ids=["free", "saturating", "box", "moving bound", "two bounds"],
)
def test_the_gain_along_a_slope_that_varies_is_enclosed_from_above(limits, weight, gain):
    """At a price of 6 on the final position, the slope in the force is 6 (1 - t)."""
    program = relaxation(posed(CART, 1, {0: [0, 0], 1: CART.x[0] >= 0}, *limits), cells=32)
    bound = certify(priced(anywhere(program, size=0), inequalities=6), -np.inf, weight=weight)
    assert gain <= bound.losses.sum() <= 1.02 * gain


def test_a_slope_that_changes_sign_gains_on_both_sides():
    """The slope is 1 - 2t, and the force ranges from -3 to 1."""
    target = 2 * CART.x[0] - CART.x[1] >= 0
    program = relaxation(posed(CART, 1, {0: [0, 0], 1: target}, CART.u <= 1, CART.u >= -3), cells=31)
    bound = certify(priced(anywhere(program, size=0), inequalities=1), -np.inf, weight=0.0)
    assert 1 <= bound.losses.sum() <= 1.03


@pytest.mark.parametrize(("leak", "finite"), [(0.0, True), (1e-15, True), (1e-11, False)])
def test_an_input_without_limits_may_have_no_slope_but_rounding(leak, finite):
    twins = lq.System(np.zeros((2, 2)), [0.1, 0.3 * (1 + leak)])
    program = relaxation(posed(twins, 1, {0: [0, 0], 1: 3 * twins.x[0] - twins.x[1] >= 1}))
    bound = certify(priced(anywhere(program, size=0), inequalities=1), 0.5, weight=0.0)
    assert (bound is not None and bound.value > 0.5) == finite


def test_an_input_without_weight_leaves_the_others_their_curvature():
    plant = lq.System(np.zeros((3, 3)), np.eye(3))
    cost = lq.Cost(R=[[4, 1, 0], [1, 1, 0], [0, 0, 0]])
    problem = posed(plant, 1, {}, abs(plant.u) <= 1, cost=cost)
    assert curvature_of(problem) == pytest.approx(np.array([[2, 0.5, 0]]))


def test_a_cost_that_the_states_can_cancel_has_no_curvature():
    problem = posed(PLANE, 1, {}, cost=lq.Cost.integral((U + 3 * X) ** 2 + V**2))
    assert curvature_of(problem)[0, 0] == 0


def test_a_light_weight_lets_the_input_gain_more():
    problem = posed(PLANE, 1, {0: [0, 0], 1: X >= 0}, cost=lq.Cost(R=0.01))
    bound = certify(priced(anywhere(relaxation(problem), size=0), inequalities=2), -np.inf)
    assert bound.losses.sum() == pytest.approx(100)


def test_a_density_keeps_its_shape_across_the_pieces_of_a_cell():
    """The last moment of the only cell has the density 3 t², so the slope in the input is 1 - t³."""
    plant = lq.System(np.diag([0, -1e4]), [1, 1])
    program = relaxation(posed(plant, 1, {0: [0, 0]}, plant.x[0] <= 1), cells=1)
    point = priced(anywhere(program, size=0), moments=[0, 0, 1])
    assert 9 / 56 <= certify(point, -np.inf).losses.sum() <= 1.1 * 9 / 56
