"""The costates leave the Lagrangian no slope in any state, or there is no bound."""

import numpy as np
import pytest
from programs import anywhere, priced, relaxation, solved
from small_problems import EFFORT, first_order, integrators, posed

import lqdsl as lq
from lqdsl.certificates.dual import certify
from lqdsl.certificates.stationarity import with_exact_costates
from lqdsl.check.flatness import has_flat_start

CART = integrators(2)
POSITION, SPEED = CART.x


@pytest.mark.parametrize("pole", [-2, 0, 2])
def test_the_costates_follow_the_adjoint_equation_whatever_they_were(pole):
    plant = first_order(pole)
    program = relaxation(posed(plant, 1, {0: [0], 1: plant.x <= 1}))
    point = with_exact_costates(priced(anywhere(program), inequalities=3, dynamics=5), 1.0)
    expected = 3 * np.exp(pole * (1 - program.layout.mesh.knots))
    assert point.costates[:, 0] == pytest.approx(expected[1:], rel=1e-12)
    assert point.multipliers("equalities") == pytest.approx(-expected[:1], rel=1e-12)


@pytest.mark.parametrize("horizon", [1, 30, 300])
def test_a_free_start_may_have_no_slope_however_small(horizon):
    plant = first_order(-1)
    program = relaxation(posed(plant, horizon, {horizon: plant.x >= 1}))
    assert with_exact_costates(priced(anywhere(program, size=0), inequalities=2), 1.0) is None
    assert with_exact_costates(anywhere(program, size=0), 1.0) is not None


@pytest.mark.parametrize(("imbalance", "accepted"), [(0, True), (1e-14, True), (1e-11, False)])
def test_loads_on_a_free_start_must_cancel_to_their_rounding(imbalance, accepted):
    problem = posed(CART, 1, {0: [None, 0], 0.5: POSITION <= 1, 0.75: POSITION <= 2, 1: POSITION >= 0})
    point = priced(anywhere(relaxation(problem), size=0), inequalities=[1e-6, 1 - 1e-6 + imbalance, 1])
    assert (with_exact_costates(point, 1.0) is not None) == accepted


def test_a_mode_that_grows_does_not_magnify_the_rounding_of_its_costate():
    """Thirty e-foldings back from the end, an error of 1e-16 would be 1e-3."""
    point = solved(relaxation(posed(first_order(1), 30, {0: [1]}, cost=lq.Cost(Q=1, R=1)), cells=120))
    assert certify(point).value == pytest.approx(1 + np.sqrt(2), rel=1e-6)


def test_the_control_at_one_instant_may_have_no_slope():
    """That control is free, so the limit at the end costs nothing."""
    line = first_order(0)
    problem = posed(line, 1, {0: [0]}, line.x + line.u >= lq.phases({0: -9, 1: 1}))
    point = priced(anywhere(relaxation(problem), size=0), instants=2)
    assert certify(point, -np.inf).value == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(
    ("states", "cost", "flat"),
    [
        ({0: [0, 0]}, EFFORT, False),
        ({0: [None, 0]}, EFFORT, True),
        ({0: [None, 0]}, lq.Cost(Q=1, R=1), False),
        ({0: [None, 0], 1: [1, 0]}, EFFORT, False),
    ],
    ids=["fixed", "free", "weighted", "tied to the end"],
)
def test_a_start_is_flat_if_it_can_move_at_no_quadratic_cost(states, cost, flat):
    assert has_flat_start(relaxation(posed(CART, 1, states, cost=cost)).instance.tables) == flat


def test_a_cones_multiplier_is_raised_into_its_cone():
    plane = lq.System(np.zeros((2, 2)), np.eye(2))
    program = relaxation(posed(plane, 1, {0: [3, 4], 1: lq.norm(plane.x) <= 1}))
    point = priced(anywhere(program, size=0), inequalities=[0, 4.8, 6.4])
    assert certify(point, -np.inf).value == pytest.approx(16)


@pytest.mark.parametrize(("pole", "weight"), [(2, 1.0), (-2, 0.0)])
@pytest.mark.parametrize(("error", "stays"), [(1e-14, True), (1e-11, False)])
def test_a_costate_stays_only_if_it_is_right_to_rounding(pole, weight, error, stays):
    plant = first_order(pole)
    point = anywhere(relaxation(posed(plant, 1, {0: [0], 1: plant.x <= 1})), size=0)
    exact = with_exact_costates(priced(point, inequalities=3), weight).costates[:, 0]
    given = exact * (1 + error * (np.arange(len(exact)) < 4))
    found = with_exact_costates(priced(point, inequalities=3, dynamics=given), weight)
    assert found.costates[:, 0].tolist() == (given if stays else exact).tolist()


def test_a_costate_that_cancels_to_rounding_is_zero_from_there_back():
    problem = posed(CART, 1, {0: [0, 0], 0.5: SPEED <= 0, 1: SPEED >= 1})
    point = priced(anywhere(relaxation(problem), size=0), inequalities=[0.3, 0.1 + 0.2], dynamics=7)
    assert not with_exact_costates(point, 0.0).costates[:4].any()


def test_every_free_direction_of_the_start_must_be_level():
    program = relaxation(posed(CART, 1, {1: SPEED >= 1}))
    assert with_exact_costates(priced(anywhere(program, size=0), inequalities=1), 1.0) is None


def test_costates_that_overflow_give_no_bound():
    plant = first_order(2)
    point = anywhere(relaxation(posed(plant, 1, {0: [0], 1: plant.x <= 1})), size=0)
    with np.errstate(all="ignore"):
        assert with_exact_costates(priced(point, inequalities=1e308), 1.0) is None


@pytest.mark.parametrize(("imbalance", "kept"), [(1e-14, True), (1e-11, False)])
def test_the_multipliers_of_an_instant_must_cancel_in_each_of_its_inputs(imbalance, kept):
    plane = lq.System(np.zeros((2, 2)), np.eye(2))
    band = abs(plane.x[0] + plane.u[0] - lq.phases({0: 0, 1: 9})) <= 1
    point = priced(
        anywhere(relaxation(posed(plane, 1, {0: [0, 0]}, band)), size=0), instants=[1, 1 + imbalance]
    )
    assert with_exact_costates(point, 1.0).multipliers("instants").any() == kept
