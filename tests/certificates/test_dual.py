"""The lower bound is the dual function, whatever the solver hands over."""

import attrs
import numpy as np
import pytest
from programs import anywhere, priced, relaxation, solved
from small_problems import EFFORT, first_order, integrators, posed

import lqdsl as lq
from lqdsl.certificates.dual import certify

LINE, CART = first_order(0), integrators(2)
X, U = LINE.x[0], LINE.u[0]
POSITION, SPEED = CART.x
BASES = pytest.mark.parametrize("representers", [False, True], ids=["polynomials", "representers"])
AS_GIVEN = -np.inf  # any value is enough, so the multipliers are not improved


def reaching(*limits, cost=EFFORT):
    """From 0 to at least 1 in one second. At the price p, the Lagrangian is p + ∫ u² - p u."""
    return posed(LINE, 1, {0: [0], 1: X >= 1}, *limits, cost=cost)


@BASES
@pytest.mark.parametrize("price", [0, 1, 2, 7])
def test_the_dual_function_does_not_depend_on_the_trajectory(price, representers):
    point = priced(anywhere(relaxation(reaching(), representers=representers), size=0.01), inequalities=price)
    bound, exact = certify(point, AS_GIVEN), price - price**2 / 4
    assert bound.value <= exact
    assert bound.value == pytest.approx(exact, abs=0.01)
    assert bound.losses.sum() == pytest.approx(price**2 / 4, abs=0.1)


@pytest.mark.parametrize(
    ("limit", "price", "exact"),
    [
        (U <= 2, 7, 7 + 4 - 14),
        (U <= 2, 2, 1),
        (U >= 3, 2, 2 + 9 - 6),
        (abs(3 * U) <= 6, 7, -3),
        (lq.norm(LINE.u) <= 2, 7, -3),
        (lq.PathConstraint(U <= 2, during=(0, 0.5)), 7, 7 - 5 - 49 / 8),
        (lq.PathConstraint(U <= 2, penalty=1e-3), 7, 7 - 49 / 4),
    ],
    ids=["binding", "idle", "from below", "scaled", "norm", "window", "soft"],
)
def test_the_inputs_range_over_their_hard_bounds(limit, price, exact):
    point = priced(anywhere(relaxation(reaching(limit)), size=0), inequalities=price)
    assert exact - 1e-9 <= certify(point, AS_GIVEN).value <= exact


def test_the_solvers_multipliers_of_an_inputs_bound_are_not_used():
    point = priced(anywhere(relaxation(reaching(U <= 2)), size=0), inequalities=7, inputs=5)
    assert certify(point, AS_GIVEN).value == pytest.approx(-3)


def test_a_negative_multiplier_counts_as_zero():
    """Taken as it is, it would force the state up to its ceiling and prove a cost of 25."""
    point = priced(anywhere(relaxation(posed(LINE, 1, {0: [0], 1: X <= 5})), size=0), inequalities=-10)
    assert certify(point, AS_GIVEN).value == pytest.approx(0, abs=1e-12)


def test_what_the_basis_leaves_out_is_charged():
    """On one cell no cubic steers seven integrators, and the least effort to move by 1 is 13 · 720²."""
    chain = integrators(7)
    point = solved(relaxation(posed(chain, 1, {0: [0] * 7, 1: chain.x[0] >= 1}), cells=1))
    optimum = 13 * 720**2
    assert point.cost > 1.001 * optimum
    assert 0.9 * optimum < certify(point).value <= optimum


def test_what_the_representer_basis_leaves_out_is_charged():
    """The second input is so weak that its direction may be dropped, but at this price it gains as much."""
    plant = lq.System(np.zeros((2, 2)), [[1, 0], [1, 1e-9]])
    problem = posed(plant, 1, {0: [0, 0], 1: plant.x[1] - plant.x[0] >= 1e-9})
    point = priced(anywhere(relaxation(problem, representers=True), size=0), inequalities=2e9)
    assert certify(point, AS_GIVEN).value <= 1


WALL = posed(CART, 1, {0: [0, 1], 1: [0, -1]}, POSITION <= 0.125)
PLANE = lq.System(np.zeros((2, 2)), np.eye(2))
LAGGED = lq.System(np.diag([0, -1e4]), [1, 1])  # its fast state cuts each cell into pieces
KNOWN = {
    "stiff": (
        posed(
            LAGGED,
            1,
            {0: [0, 0]},
            LAGGED.x[0] <= 0,
            cost=EFFORT + lq.Cost.integral((LAGGED.x[0] - lq.t) ** 2),
        ),
        1 / 3,
    ),
    "stiff and held": (
        attrs.evolve(posed(LAGGED, 1, {0: [0, 0], 1: LAGGED.x[0] >= 1}), hold=lq.Hold(0.5, order=1)),
        1,
    ),
    "varying weight": (reaching(cost=lq.Cost(R=2 + lq.t)), 1 / np.log(1.5)),
    "last instant of two states": (
        posed(CART, 1, {0: [0, 0]}, CART.u <= 1, SPEED + CART.u[0] >= lq.phases({0: -9, 1: 1.5})),
        0.25,
    ),
    "wall": (WALL, 64 / 9),
    "saturated": (posed(LINE, 1, {0: [0], 1: [1]}, lq.PathConstraint(U <= 0.5, during=(0, 0.5))), 1.25),
    "disc": (posed(PLANE, 1, {0: [3, 4]}, lq.PathConstraint(lq.norm(PLANE.x) <= 1, during=(0.5, 1))), 32),
    "soft": (posed(LINE, 1, {0: [0]}, lq.PathConstraint(U >= 1, penalty=1)), 0.75),
    "unstable": (posed(first_order(1), 3, {0: [1], 3: [0]}), 2 / (1 - np.exp(-6))),
    "last instant": (posed(LINE, 1, {0: [0]}, U <= 1, lq.phases({0: -9, 1: 1.5}) <= X + U), 0.25),
    "held": (attrs.evolve(posed(CART, 1, {0: [0, 0], 1: POSITION >= 1}, CART.u <= 2), hold=0.5), 4),
    "free start": (posed(LINE, 1, {1: [1]}, cost=EFFORT + lq.Cost.at(0, X**2)), 0.5),
}


@pytest.mark.parametrize("case", KNOWN)
def test_good_multipliers_give_the_optimum_and_spoiled_ones_never_more(case):
    problem, optimum = KNOWN[case]
    point, rng = solved(relaxation(problem)), np.random.default_rng(0)
    assert optimum * (1 - 1e-5) <= certify(point).value <= optimum
    for noise in (1e-6, 1e-3, 1e-1, 3):
        y = point.y * (1 + noise * rng.normal(size=len(point.y))) + noise**2 * rng.normal(size=len(point.y))
        z = point.z + noise * np.append(rng.normal(size=len(point.z) - 1), 0)
        for enough in (AS_GIVEN, np.inf):
            bound = certify(attrs.evolve(point, y=y, z=z), enough)
            assert bound.value <= optimum if bound else case == "free start"


@pytest.mark.parametrize("unit", [1e-3, 1, 1e3])
def test_a_multiplier_above_its_penalty_is_cut_down(unit):
    point = solved(
        relaxation(posed(LINE, 1, {0: [0]}, lq.PathConstraint(unit * U >= unit, penalty=1 / unit)))
    )
    assert certify(attrs.evolve(point, y=2 * point.y), AS_GIVEN).value == pytest.approx(0.75, rel=1e-6)


def test_polishing_recovers_multipliers_that_are_slightly_off():
    point = solved(relaxation(reaching()))
    rough = attrs.evolve(point, y=1.01 * point.y)
    assert certify(rough, AS_GIVEN).value == pytest.approx(1 - 1e-4, rel=1e-6)
    assert certify(rough).value == pytest.approx(1, rel=1e-8)


def test_a_smooth_cost_is_bounded_by_its_tangent():
    """At x = 0 the tangent of exp(x) is 1 + x, which u = -1/2 takes to 3/4."""
    cost = EFFORT + lq.Cost.smooth(1, lambda x: np.exp(x[0]), np.exp)
    point = anywhere(relaxation(posed(LINE, 1, {0: [0]}, cost=cost)), size=0)
    assert certify(point, AS_GIVEN).value == pytest.approx(0.75)


def test_a_backend_without_duals_gives_no_bound():
    assert certify(attrs.evolve(solved(relaxation(reaching())), y=None)) is None


def test_the_rounding_of_large_terms_is_taken_off():
    far = posed(LINE, 1, {0: [1e9], 1: X >= 1e9 + 1})
    tracking = posed(LINE, 1, {0: [1e9]}, U == 0, cost=EFFORT + lq.Cost.integral((X - 1e9 - 1) ** 2))
    below = posed(LINE, 1, {0: [-1e9], 1: X >= 1 - 1e9})
    for problem in far, below, tracking:
        bound = certify(solved(relaxation(problem)))
        assert 1e-6 < bound.bound.rounding < 1e-3
        assert 1 - 2 * bound.bound.rounding < bound.value < 1 - bound.bound.rounding / 2


@pytest.mark.parametrize(("most", "value"), [(0.75, 0.25), (1, 0), (1.5, -0.5)])
def test_without_the_cost_the_value_is_the_shortfall(most, value):
    point = priced(anywhere(relaxation(reaching(most >= U)), size=0.1), inequalities=1)
    bound = certify(point, AS_GIVEN, weight=0.0).value
    assert value - 0.02 < bound < value


def test_without_the_cost_an_open_side_gives_nothing():
    point = priced(anywhere(relaxation(reaching(U >= -1)), size=0), inequalities=1)
    bound = certify(point, AS_GIVEN, weight=0.0)
    assert bound.value == 0
    assert not bound.point.y.any()


def test_a_shortfall_within_the_rounding_of_the_users_origin_proves_nothing():
    form = reaching(U <= 1 - 1e-6).standard_form()
    for origin, proven in (1e3, True), (1e9, False), (-1e9, False):
        program = relaxation(attrs.evolve(form, origin=np.array([origin])))
        bound = certify(priced(anywhere(program, size=0), inequalities=1), AS_GIVEN, weight=0.0)
        assert (bound.value > 0) == proven


def test_limits_on_the_control_of_one_instant_do_not_lower_the_bound():
    problem = posed(LINE, 1, {0: [0]}, abs(U - lq.phases({0: 0, 1: 9})) <= 1)
    point = priced(anywhere(relaxation(problem), size=0), instants=1)
    assert certify(point, AS_GIVEN).value == pytest.approx(0, abs=1e-12)
