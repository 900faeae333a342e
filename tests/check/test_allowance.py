"""An allowance is large enough for rounding, and nothing elsewhere makes it larger."""

import attrs
import numpy as np
import pytest
from by_hand import ROUNDING, checked, drawn
from scipy import special
from small_problems import first_order, integrators, posed

import lqdsl as lq

LINE, CART, PLANE = first_order(0), integrators(2), lq.System(np.zeros((2, 2)), np.eye(2))
X, U = LINE.x[0], LINE.u[0]


def roundings(problem, curve, knots=None):
    """The allowance of the only constraint, as a multiple of the rounding of 1."""
    (margin,) = checked(problem, curve, knots).margins.values()
    return margin.allowance / ROUNDING


def defect_allowed(problem, breaks, values, state=0, degree=8):
    """The allowance on the dynamics in the last cell, from the miss of a jump into it."""
    curve = drawn(breaks, values, degree)
    assert checked(problem, curve).exact
    jump = 1e-6 * np.abs(curve.coefficients[-1, :, state]).max() or 1e-9
    curve.coefficients[-1, 0, state] += jump
    return jump / checked(problem, curve).misses[-1]


def resting(level, breaks=(0, 1)):
    return drawn(breaks, lambda t: [level, 0])


@pytest.mark.parametrize("unit", [1e-30, 1, 1e30])
def test_a_limit_allows_the_rounding_of_its_two_sides_in_any_unit(unit):
    problem = posed(LINE, 1, {}, unit >= X)
    assert roundings(problem, resting(unit)) == pytest.approx(2 * unit, abs=0)
    assert checked(problem, resting(unit * (1 + 1.5 * ROUNDING))).guaranteed
    assert not checked(problem, resting(unit * (1 + 2.5 * ROUNDING))).guaranteed


def test_terms_that_cancel_count_by_their_sizes():
    curve = drawn([0, 1], lambda t: [-100, -300, 0, 0])
    assert roundings(posed(PLANE, 1, {}, 3 * PLANE.x[0] - PLANE.x[1] <= 0), curve) == pytest.approx(600)


def test_a_coefficient_counts_by_its_size_at_the_time():
    problem = posed(LINE, 2, {}, lq.phases({0: -1e9, 1: 2}) * X <= 2)
    assert roundings(problem, resting(1, [0, 1, 2])) == pytest.approx(4)


def test_a_bound_counts_by_its_size_at_the_time():
    problem = posed(LINE, 2, {}, lq.phases({0: 1e12, 1: 1}) >= X)
    assert roundings(problem, resting(1, [0, 1, 2])) == pytest.approx(2)


def test_a_curved_bound_gets_the_error_of_a_fit():
    """It is 1 + s² for s in [-1, 1], whose Chebyshev coefficients are 3/2, 0 and 1/2."""
    problem = posed(LINE, 2, {}, 1 + (lq.t - 1) ** 2 >= X)
    assert roundings(problem, resting(1, [0, 2])) == pytest.approx(1 + 3 / 2 + 16 / 2)


def test_a_state_counts_with_what_drives_it():
    """Over one second the terms of the position are itself, the speed and half the force."""
    curve = drawn([0, 1], lambda t: [4 * t * (t - 1), 8 * t - 4, 8], degree=2)
    assert roundings(posed(CART, 1, {}, CART.x[0] <= 0), curve) == pytest.approx(1 + 4 + 8 / 2)


def test_a_drift_drives_a_state_too():
    hover = lq.System([[0]], [[1]], drift=[-10])
    assert roundings(posed(hover, 2, {}, hover.x <= 0), drawn([0, 2], lambda t: [0, 10])) == pytest.approx(40)


def test_a_fast_state_is_driven_for_one_time_constant_only():
    lag = lq.System([[-1e6]], [[1e6]])
    assert roundings(posed(lag, 1, {}, lag.x <= 1), drawn([0, 1], lambda t: [1, 1])) < 6


def test_a_huge_state_that_is_not_involved_excuses_nothing():
    curve = drawn([0, 1], lambda t: [1, 1e20 * t, 0, 1e20])
    assert roundings(posed(PLANE, 1, {}, PLANE.x[0] <= 1), curve) == pytest.approx(2)


def test_what_a_state_grows_to_later_excuses_nothing():
    def growing(level):
        return drawn([0, 1, 2, 3], lambda t: [level + 1e20 * max(t - 2, 0), 1e20 * (t > 2)])

    problem = posed(LINE, 3, {0: [1]}, lq.PathConstraint(X <= 1, during=(0, 1)))
    assert checked(problem, growing(1)).guaranteed
    assert len(checked(problem, growing(1 + 1e-12)).faults) == 2


def test_a_state_that_has_come_to_rest_keeps_a_millionth_of_its_size():
    curve = drawn([0, 1, 2, 3], lambda t: [max(1 - t, 0), -1.0 * (t < 1)])
    problem = posed(LINE, 3, {}, lq.PathConstraint(X <= 0, during=(2, 3)))
    assert roundings(problem, curve) == pytest.approx(1e-6)


def test_a_moved_origin_keeps_the_rounding_of_the_users_numbers():
    form = attrs.evolve(posed(LINE, 1, {}, X <= 0).standard_form(), origin=np.array([-1e6]))
    assert roundings(form, resting(0)) == pytest.approx(2e6)


def test_only_an_equality_may_be_missed_by_a_share_of_the_motion():
    def off_by(miss):
        return drawn([0, 1], lambda t: [t + miss, 1])

    equality = posed(LINE, 1, {}, lq.t == X)
    assert checked(equality, off_by(0.9e-10)).guaranteed
    assert not checked(equality, off_by(1.1e-10)).guaranteed
    assert not checked(posed(LINE, 1, {}, lq.t >= X), off_by(1e-12)).guaranteed
    beside = checked(posed(LINE, 1, {}, U == 1, lq.t >= X), off_by(1e-12))
    assert len(beside.faults) == 1


def test_a_waypoint_allows_the_rounding_of_the_state_and_of_its_target():
    for miss, met in (1.5, True), (2.5, False):
        assert checked(posed(LINE, 1, {1: [-1]}), resting(-1 - miss * ROUNDING)).guaranteed == met


def test_a_waypoint_at_a_knot_has_the_rounding_of_the_cells_on_both_sides():
    arriving = drawn([0, 1, 2], lambda t: [max(1 - t, 0) + 1e-14, -1.0 * (t < 1)])
    leaving = drawn([0, 1, 2], lambda t: [max(t - 1, 0) + 1e-14, 1.0 * (t > 1)])
    assert checked(posed(LINE, 2, {1: [0]}), arriving).guaranteed
    assert checked(posed(LINE, 2, {1: [0]}), leaving).guaranteed
    assert not checked(posed(LINE, 2, {2: [0]}), arriving).guaranteed
    assert not checked(posed(LINE, 2, {0: [0]}), leaving).guaranteed


def test_each_row_of_a_waypoint_has_its_own_allowance():
    curve = drawn([0, 1], lambda t: [1e9, 1 + 1e-11, 0, 0])
    assert not checked(posed(PLANE, 1, {0: [1e9, 1]}), curve).guaranteed


@pytest.mark.parametrize("origin", [0, 10])
def test_the_dynamics_allow_a_share_of_the_motion_in_the_cell(origin):
    allowed = defect_allowed(posed(LINE, 3, {}), [0, 2.5, 3], lambda t: [origin + t, 1])
    assert allowed == pytest.approx(0.5e-10, rel=0.05, abs=0)


def test_the_motion_of_what_drives_a_state_counts_as_its_own():
    """In the last cell the position moves by 3, and the speed by 2 over 1 s. The speed moves by 2, the force by 0."""
    problem, values = posed(CART, 2, {}), lambda t: [t**2, 2 * t, 2]
    assert defect_allowed(problem, [0, 1, 2], values) == pytest.approx(5e-10, rel=0.01, abs=0)
    swerve = defect_allowed(posed(LINE, 2, {}), [0, 1, 2], lambda t: [t**2, 2 * t])
    assert swerve == pytest.approx(5e-10, rel=0.01, abs=0)


def test_at_rest_the_dynamics_allow_the_rounding_of_two_cells():
    allowed = defect_allowed(posed(LINE, 2, {}), [0, 1, 2], lambda t: [1e6, 0])
    assert allowed == pytest.approx(2e6 * ROUNDING, rel=0.01)


def test_the_dynamics_of_a_state_at_zero_allow_four_roundings_of_its_earlier_size():
    allowed = defect_allowed(posed(LINE, 3, {}), [0, 1, 2, 3], lambda t: [max(8 - 8 * t, 0), -8.0 * (t < 1)])
    assert allowed == pytest.approx(4 * np.spacing(8.0), rel=0.01, abs=0)


@pytest.mark.parametrize("length", [1, 2.0**-10])
def test_a_short_cell_late_in_a_long_horizon_allows_the_rounding_of_its_times(length):
    end = 2.0**30 * length

    def moving(t):
        return [1e3 + max((t - end) / length + 1, 0), (t > end - length) / length]

    allowed = defect_allowed(posed(LINE, end, {}), [0, end - length, end], moving, degree=1)
    assert allowed == pytest.approx(16 * np.spacing(end) / length, rel=0.05)


def test_the_pieces_of_a_cell_share_its_allowance():
    """The first piece has all of the motion, and the second all of the defect."""
    curve = drawn([0, 1, 2], lambda t: [min(t, 1) + 5e-11 * (t > 1), 1.0 * (t < 1)])
    assert checked(posed(LINE, 2, {}), curve, knots=[0, 2]).guaranteed
    assert not checked(posed(LINE, 2, {}), curve).guaranteed


def test_a_drive_that_varies_counts_by_its_size_on_each_piece():
    plant = lq.System([[0]], [[1]], drift=[lq.phases({0: -1e6, 1: -10 * lq.t})])
    curve = drawn([0, 1, 2], lambda t: [0, 1e6 if t < 1 else 10 * t])
    allowed = roundings(posed(plant, 2, {}, lq.PathConstraint(plant.x <= 0, during=(1, 2))), curve)
    assert allowed == pytest.approx(40)


def test_the_fastest_mode_sets_how_long_a_drive_lasts():
    plant = lq.System(np.diag([-1e6, 0]), [1e6, 0])
    assert roundings(posed(plant, 1, {}, plant.x[0] <= 1), drawn([0, 1], lambda t: [1, 0, 1])) < 6


def test_the_rounding_of_a_fast_mode_acts_on_the_dynamics_for_the_whole_cell():
    """The terms of the slope add up to 2e3 for one second. A jump leaves a defect of 9 times itself."""
    lag = lq.System([[-1e3]], [[1e3]])
    allowed = defect_allowed(posed(lag, 2, {}), [0, 1, 2], lambda t: [1, 1])
    assert 9 * allowed == pytest.approx(2e3 * ROUNDING, rel=0.03, abs=0)


def test_a_waypoint_has_the_rounding_of_the_largest_piece_of_its_cell():
    curve = drawn([0, 1, 2], lambda t: [max(1 - t, 0) + 1e-14, -1.0 * (t < 1)])
    assert checked(posed(LINE, 2, {2: [0]}), curve, knots=[0, 2]).guaranteed


def test_a_waypoint_from_below_and_a_norm_have_their_rounding_too():
    assert checked(posed(LINE, 1, {1: X >= 1 + 1.5 * ROUNDING}), resting(1)).guaranteed
    assert checked(posed(LINE, 1, {1: X <= 1 - 1.5 * ROUNDING}), resting(1)).guaranteed
    disc = posed(PLANE, 1, {1: lq.norm(PLANE.x) <= 1 - ROUNDING / 2})
    assert checked(disc, drawn([0, 1], lambda t: [1, 0, 0, 0])).guaranteed


def test_the_slack_is_from_the_bound_and_the_scale_is_at_least_a_billion_allowances():
    (margin,) = checked(posed(LINE, 1, {}, X <= 1), resting(1)).margins.values()
    assert abs(margin.slack) < margin.allowance / 100
    assert margin.scale == pytest.approx(1e9 * margin.allowance)


def test_a_state_far_down_a_chain_may_dip_by_less_than_it_could_at_rest():
    """No piece follows t^15 from zero. A nearer state is held to its own rounding, whatever it grows to."""
    chain, breaks = integrators(15), np.append(0, 2.0 ** np.arange(-7, 0.1, 0.25))
    powers = np.arange(15, -1, -1)
    curve = drawn(breaks, lambda t: t**powers / special.factorial(powers), degree=12)

    def allowance(state):
        limit = lq.PathConstraint(chain.x[state] >= 0, during=(0, breaks[1]))
        (margin,) = checked(posed(chain, 1, {}, limit), curve).margins.values()
        return margin.holds, margin.slack, margin.allowance

    holds, slack, allowed = allowance(0)
    assert holds
    assert slack < 0
    assert allowed <= 1e-6 * ROUNDING / special.factorial(15)
    assert allowance(12)[2] < 10 * ROUNDING * breaks[1] ** 3
