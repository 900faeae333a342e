"""The guarantee, the lower bound, the gap, infeasibility and the multipliers, where each is easiest to get wrong."""

from math import e, exp

import numpy as np
import pytest
from audit import speaks_of_rounding
from scipy import linalg
from small_problems import EFFORT, certified, first_order, integrators, posed, whatever_comes

import lqdsl as lq

CART = integrators(2)
POSITION, SPEED = CART.x


# Every instant counts.


@pytest.mark.parametrize(
    "bound",
    [lq.phases({0: 2, 2: 0.5}), lq.table([0, 1, 2], [2, 1.5, 0.5], interpolation="hold")],
    ids=["phases", "table"],
)
def test_a_bound_that_drops_at_the_last_instant_is_met_there(bound):
    """Shedding 0.5 of speed in 2 s takes a force of 1/4 throughout."""
    solution = certified(posed(CART, 2, {0: [0, 1]}, bound >= SPEED), 2 / 4**2)
    assert solution.x(2)[1] <= 0.5 + 1e-9


def test_a_bound_that_drops_where_its_window_ends_is_met_there():
    """The force is 1/2 until the window ends, and 0 after it."""
    zone = lq.PathConstraint(lq.phases({0: 2, 1: 0.5}) >= SPEED, during=(0, 1))
    solution = certified(posed(CART, 3, {0: [0, 1]}, zone), 1 / 2**2)
    assert solution.x(1)[1] <= 0.5 + 1e-9


def test_a_norm_bound_that_drops_at_the_last_instant_is_met_there():
    """The point goes straight towards the origin, by 4 in 2 s."""
    plane = lq.System(np.zeros((2, 2)), np.eye(2))
    radius = lq.table([0, 2], [9, 1], interpolation="hold")
    solution = certified(posed(plane, 2, {0: [3, 4]}, lq.norm(plane.x) <= radius), 4**2 / 2)
    assert np.linalg.norm(solution.x(2)) <= 1 + 1e-8


# Nothing large excuses a small excess.


def test_a_limit_of_millimetres_holds_at_the_radius_of_the_earth():
    def solved(origin):
        cost = EFFORT + lq.Cost.integral((POSITION - origin - 0.01) ** 2)
        return posed(CART, 10, {0: [origin, 0]}, origin + 0.006 >= POSITION, cost=cost).solve()

    near, far = solved(0), solved(6.4e6)
    assert far.cost == pytest.approx(near.cost, rel=1e-4)
    assert (far.x(np.linspace(0, 10, 5001))[:, 0] - 6.4e6).max() < 0.006 + 1e-7


def test_a_wall_far_from_the_origin_costs_what_it_costs_at_the_origin():
    """Bryson and Denham's problem, whose effort is 8 / (9 wall)."""
    solution = posed(CART, 1, {0: [1e7, 1], 1: [1e7, -1]}, POSITION <= 1e7 + 0.125).solve()
    assert solution.cost == pytest.approx(64 / 9, rel=1e-5)
    assert (solution.x(np.linspace(0, 1, 5001))[:, 0] - 1e7).max() < 0.125 + 1e-7


def test_a_bound_that_is_huge_at_first_excuses_nothing_later():
    """A constant force brings the speed from 1 to 0.999 by t = 1."""
    solution = certified(posed(CART, 2, {0: [0, 1]}, lq.phases({0: 1e12, 1: 0.999}) >= SPEED), 1e-6)
    assert solution.x(np.linspace(1, 2, 101))[:, 1].max() <= 0.999 + 1e-9


def test_growth_after_a_window_excuses_no_miss_within_it():
    plant = first_order(1)
    problem = posed(plant, 24, {0: [1]}, lq.PathConstraint(plant.x[0] <= 5, during=(0, 2)))
    solution = certified(problem, 2 * (e**2 - 5) ** 2 / (e**4 - 1))
    assert solution.x(0)[0] == pytest.approx(1, abs=1e-12)
    assert solution.x(2)[0] <= 5
    unwatched = problem.solve(lq.Discretized([0, 1]))
    assert not unwatched.guaranteed
    assert unwatched.margins["x0 <= 5"].slack == pytest.approx(5 - e**2)


@pytest.mark.parametrize(("huge", "small"), [(1e9, 0.99995), (1e12, 0.999)])
def test_a_bound_that_ramps_down_from_a_huge_value_is_kept_at_its_end(huge, small):
    solution = whatever_comes(posed(CART, 1, {0: [0, 1]}, lq.table([0, 1], [huge, small]) >= SPEED))
    assert solution.x(1)[1] <= small + 1e-12


# The lower bound and the gap.


def test_a_free_start_that_costs_nothing_gets_no_positive_lower_bound():
    """From x(0) = e^30 the state coasts to its target."""
    solution = whatever_comes(posed(first_order(-1), 30, {30: [1]}))
    assert solution.guaranteed
    assert solution.lower_bound <= 1e-12


def test_a_small_cost_beside_large_states_has_its_true_gap():
    """Coasting at 1000 m/s falls 1 mm short, and making that up in 1 s takes an effort of 3e-6."""
    solution = posed(CART, 1, {0: [0, 1000], 1: POSITION >= 1000.001}).solve()
    assert solution.lower_bound <= 3e-6 * (1 + 1e-7)
    assert solution.cost == pytest.approx(3e-6, rel=1e-4)
    assert solution.gap == pytest.approx((solution.cost - solution.lower_bound) / solution.cost, abs=1e-12)


def test_an_optimum_of_zero_is_exact_or_said_to_be_rounding():
    solution = posed(CART, 3, {0: [0.1, 0.7], 3: [2.2, 0.7]}, SPEED <= 1).solve()
    assert solution.lower_bound <= 1e-24
    assert solution.cost <= 1e-18
    assert solution.cost - solution.lower_bound <= 1e-6 * solution.cost or speaks_of_rounding(solution)


# Infeasible, and merely costly.


def test_a_second_of_work_in_a_day_is_feasible():
    """The force is 3 (1 - t) for a second, and the cart coasts on."""
    certified(posed(CART, 86400, {0: [0, 0]}, lq.PathConstraint(POSITION >= 1, during=(1, 86400))), 3)


def test_a_huge_effort_is_not_infeasibility():
    """The state coasts to e^15, and has one second to come back."""
    plant = first_order(1)
    problem = posed(plant, 16, {0: [1], 16: [0]}, lq.PathConstraint(plant.u == 0, during=(0, 15)))
    certified(problem, 2 * exp(30) / (1 - exp(-2)))


def test_a_step_in_a_millisecond_is_feasible():
    """The effort to move by 1 in a time h, with the speed left free, is 3 / h³."""
    certified(posed(CART, 10, {0: [0, 0]}, lq.PathConstraint(POSITION >= 1, during=(1e-3, 10))), 3e9)


def test_heaters_limited_from_above_cannot_pass_what_full_power_gives():
    """Heat only warms, so no control beats full power, though the heaters may cool without limit."""
    A = np.eye(4, k=1) + np.eye(4, k=-1) - np.diag([1.2, 2, 2.5, 1])
    rooms = lq.System(A, np.eye(4, 2))
    warmest = np.linalg.solve(A, (linalg.expm(A) - np.eye(4)) @ [1, 1, 0, 0])[0]
    comfort = lq.PathConstraint(rooms.x[0] >= 1.2 * warmest, during=(1, 1.2))
    with pytest.raises(lq.InfeasibleError):
        posed(rooms, 1.2, {0: np.zeros(4)}, rooms.u <= 1, comfort).solve()


def test_a_tank_that_can_only_be_filled_cannot_empty_faster_than_it_leaks():
    tank = first_order(-1)
    with pytest.raises(lq.InfeasibleError):
        posed(tank, 1, {0: [1], 1: [0.9 / e]}, tank.u >= 0).solve()


# Multipliers.


def test_a_limit_that_holds_the_plant_still_is_active_throughout():
    cost = EFFORT + lq.Cost.integral(50 * (POSITION - 1) ** 2)
    solution = posed(CART, 2, {0: [0, 0]}, lq.PathConstraint(SPEED <= 0, name="ratchet"), cost=cost).solve()
    assert sum(end - start for start, end in solution.multipliers["ratchet"].active) > 1.9


def test_an_input_that_stays_off_is_active_throughout():
    """Under u = -ε the state is -ε t, so the integral of (x + 1)² falls by ε."""
    plant = first_order(0)
    off = lq.PathConstraint(plant.u[0] >= 0, name="off")
    multiplier = posed(plant, 1, {0: [0]}, off, cost=lq.Cost(Q=1, R=1, x_ref=[-1])).solve().multipliers["off"]
    assert sum(end - start for start, end in multiplier.active) > 0.95
    assert abs(multiplier.sensitivity) == pytest.approx(1, rel=0.02)


def test_the_sensitivity_of_an_equality_is_the_slope_of_the_optimum():
    cruise = lq.PathConstraint(SPEED == 0.5, during=(0.8, 1.2), name="cruise")
    solution = posed(CART, 2, {0: [0, 0], 2: [1, 0]}, cruise).solve()
    assert solution.multipliers["cruise"].sensitivity == pytest.approx(-8.75, rel=0.02)


def test_loosening_an_equality_pays_whichever_side_binds():
    """To reach a level c by t = 2 and keep it costs c² / 2, which falls at the rate c as the level is loosened."""
    plant = first_order(0)
    level = lq.PathConstraint(plant.x[0] == 3, during=(2, 3), name="level")
    solution = certified(posed(plant, 4, {0: [0]}, level), 4.5)
    assert solution.multipliers["level"].sensitivity == pytest.approx(-3, rel=0.02)


def test_an_equality_whose_multiplier_changes_sign_has_its_whole_sensitivity():
    """The force jumps by 1/8 at each end of the cruise, and its slope of 15/8 acts for 0.4 s between them."""
    cruise = lq.PathConstraint(SPEED == 0.7, during=(0.8, 1.2), name="cruise")
    solution = posed(CART, 2, {0: [0, 0], 2: [1, 0]}, cruise).solve()
    assert solution.multipliers["cruise"].sensitivity == pytest.approx(-2 * (2 / 8 + 0.4 * 15 / 8), rel=0.01)


def test_an_equality_on_a_grid_has_the_sensitivity_of_the_side_that_binds():
    plant = first_order(0)
    level = lq.PathConstraint(plant.x[0] == 3, during=(2, 3), name="level")
    solution = posed(plant, 4, {0: [0]}, level).solve(lq.Discretized(11))
    assert solution.multipliers["level"].sensitivity == pytest.approx(-3, rel=1e-3)


def test_growth_after_a_window_does_not_widen_a_touch():
    plant = first_order(1)
    ceiling = lq.PathConstraint(plant.x[0] <= 5, during=(0, 2), name="ceiling")
    ((start, end),) = posed(plant, 15, {0: [1]}, ceiling).solve().multipliers["ceiling"].active
    assert (start, end) == pytest.approx((2, 2), abs=0.05)
