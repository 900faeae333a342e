"""Inputs without a quadratic weight, fuel, peaks and sizes, against closed forms."""

import math

import numpy as np
import pytest
from posing import (
    EFFORT,
    W,
    cart,
    encloses,
    f,
    flow,
    level,
    p,
    problem,
    puck,
    shift,
    spring,
    tank,
    v,
)
from scipy import integrate, optimize

import lqdsl as lq

top = lq.Variable("top")
HOLDS = [None, 0.25, lq.Hold(0.25, order=1)]


def test_a_singular_arc_between_two_bangs():
    posed = problem(tank, 2, lq.Cost(Q=1), [W(0, [1]), W(2, [0.5])], abs(flow) <= 1)
    assert encloses(posed, 1 / 3 + 1 / 24).u([0.5, 1.25, 1.9]).ravel() == pytest.approx([-1, 0, 1], abs=1e-2)


def test_fullers_problem_chatters_to_its_known_cost():
    # It switches on p = -C v|v|. From a point of that curve, each arc is the one before, shrunk by a ratio.
    C = math.sqrt((math.sqrt(33) - 1) / 24)
    ratio = math.sqrt((1 - 2 * C) / (1 + 2 * C))
    arc = integrate.quad(lambda t: (-C + t - t**2 / 2) ** 2, 0, 1 + ratio)[0]
    posed = problem(cart, 3, lq.Cost.integral(p**2), [W(0, [-C, 1])], abs(f) <= 1)
    solution = encloses(posed, arc / (1 - ratio**5))
    assert solution.u([0.6, (1 + ratio) * (1 + ratio / 2)]).ravel() == pytest.approx([-1, 1], abs=1e-3)


def test_a_discounted_price_buys_as_late_as_it_can():
    cost = lq.Cost.integral(np.exp(-lq.t) * flow)
    encloses(
        problem(tank, 3, cost, [W(0, [0])], flow >= 0, flow <= 3, level >= 1 - (lq.t - 2) ** 2), 2 / math.e**2
    )


def test_a_tiny_weight_is_part_of_the_cost():
    cost = lq.Cost(R=1e-8) + lq.Cost.integral(-flow)
    optimum = 1 / math.e - 1 + 1e-8 * (1 - math.e**-2) / 2
    encloses(problem(tank, 1, cost, [W(0, [-1])], flow >= 0, level + flow <= 0), optimum)


@pytest.mark.parametrize("hold", [None, 1])
def test_a_battery_of_chosen_size_agrees_with_a_linear_program(hold):
    prices, stored = 100 + 40 * np.sin(np.arange(12) * np.pi / 4), np.kron([0.9, -1 / 0.9], np.tri(12))
    rows = np.block([[stored, -np.ones((12, 1))], [-stored, np.zeros((12, 1))]])
    best = optimize.linprog([*prices, *-prices, 20], rows, np.zeros(24), bounds=[(0, 5)] * 24 + [(0, None)])
    store = lq.System(0, [[0.9, -1 / 0.9]])
    bill = lq.Cost.integral(lq.table(np.arange(12), prices, "hold") * (store.u[0] - store.u[1]))
    limits = [store.u >= 0, store.u <= 5, store.x >= 0, store.x <= top]
    solution = encloses(
        problem(store, 12, bill + lq.Cost.at(0, 20 * top), [W(0, [0])], *limits, hold=hold), best.fun
    )
    assert solution.value(top) == pytest.approx(best.x[-1], rel=1e-4)


def test_least_fuel_burns_coasts_and_burns():
    solution = encloses(shift(lq.Cost.integral(abs(f)), abs(f) <= 5, horizon=1), 5 - math.sqrt(5))
    assert solution.costs == {"abs(f)": pytest.approx(solution.cost)}
    assert list(solution.margins) == list(solution.multipliers) == ["abs(f) <= 5"]


def test_least_fuel_in_a_ball_goes_straight():
    ends = [W(0, [0, 0, 0, 0]), W(3, [3, 4, 0, 0])]
    encloses(
        problem(puck, 3, lq.Cost.integral(lq.norm(puck.u)), ends, lq.norm(puck.u) <= 5), 15 - 5 * math.sqrt(5)
    )


def test_fuel_that_grows_dearer_is_spent_first():
    cost = lq.Cost.integral((1 + lq.t) * abs(flow))
    encloses(problem(tank, 2, cost, [W(0, [0]), W(2, [-0.7])], abs(flow) <= 1), 0.7 + 0.7**2 / 2)


def test_held_fuel_counts_both_signs_within_a_period():
    # Two samples that meet the ends are 6 and -6, so the force crosses zero half way.
    encloses(shift(lq.Cost.integral(abs(f)), abs(f) <= 9, horizon=1, hold=lq.Hold(1, order=1)), 3)


@pytest.mark.parametrize(
    ("cost", "limit", "optimum"),
    [
        (lq.Cost.at(1, abs(p - 1)) + EFFORT, 9, 11 / 12),
        (lq.Cost.at(1, lq.norm(cart.x - [1, 1])), 0.5, math.hypot(0.75, 0.5)),
    ],
)
def test_a_magnitude_at_an_instant(cost, limit, optimum):
    encloses(problem(cart, 1, cost, [W(0, [0, 0])], abs(f) <= limit), optimum)


@pytest.mark.parametrize("hold", [None, 0.25])
def test_the_least_peak_speed(hold):
    solution = encloses(shift(3 * lq.Cost.peak(abs(v)), abs(f) <= 1, horizon=2.5, hold=hold), 1.5)
    assert solution.cost == pytest.approx(3 * solution.x(np.linspace(0, 2.5, 2001))[:, 1].max(), rel=1e-7)


@pytest.mark.parametrize("hold", HOLDS)
def test_a_pump_is_sized_as_it_is_run(hold):
    posed = problem(tank, 2, EFFORT + lq.Cost.at(0, 2 * top), [W(0, [0]), W(2, [1])], flow <= top, hold=hold)
    assert encloses(posed, 1.5).value(top) == pytest.approx(0.5, abs=1e-4)


def test_a_variable_may_be_bounded_and_be_a_target():
    cost, ends = EFFORT + lq.Cost.at(0, -3 * top), [W(0, [0, 0]), W(2, [top, 0])]
    assert encloses(problem(cart, 2, cost, ends), -1.5).value(top) == pytest.approx(1)
    encloses(problem(cart, 2, cost, ends, top <= 0.5), 1.5 / 4 - 1.5)


def reach(cost, *limits):
    """A force of at most 1 takes the spring as far as ∫|sin| = 4 + 1 - cos(7 - 2π) in 7 seconds."""
    return problem(spring, 7, cost, [W(0, [0, 0]), W(7, spring.x[0] == 5 - math.cos(7))], *limits)


def test_an_actuator_needs_no_limit_but_its_size():
    solution = encloses(reach(lq.Cost.at(0, top), abs(spring.u) <= top), 1)
    assert list(solution.margins) == ["abs(u) <= top"]
    encloses(reach(lq.Cost.peak(abs(spring.u))), 1)


def test_a_size_is_weighed_against_the_distance_that_is_missed():
    cost = lq.Cost.at(0, top) + lq.Cost.at(7, abs(spring.x[0] - 5 + math.cos(7)))
    encloses(problem(spring, 7, cost, [W(0, [0, 0])], abs(spring.u) <= top), 1)


def test_a_cross_term_may_make_a_sum_of_squares_negative():
    cost = lq.Cost(R=1, N=1) + lq.Cost(Q=2, x_ref=5)
    assert not problem(tank, 1, cost, [], flow <= top).standard_form().never_negative
    assert problem(tank, 1, EFFORT + lq.Cost(Q=2, x_ref=5), [], flow <= top).standard_form().never_negative


def test_a_cost_without_end_names_only_what_was_declared():
    with pytest.raises(lq.UnboundedError, match=r"along \(p: -1\)") as caught:
        problem(cart, 1, EFFORT + lq.Cost.peak(p), []).solve()
    assert list(caught.value.direction) == ["p"]


@pytest.mark.parametrize(
    ("declare", "words"),
    [
        (lambda: shift(lq.Cost(Q=1)), "'f' has weight 0 in the total R.*Give its limits"),
        (lambda: shift(lq.Cost.integral(abs(f))), "'f' has weight 0"),
        (lambda: shift(lq.Cost.peak(v)), "'f' has weight 0"),
        (lambda: lq.Cost.integral(1 - abs(f)), "not convex"),
        (lambda: shift(lq.Cost.integral((lq.t - 1) * abs(f)), abs(f) <= 1), "not convex"),
        (lambda: lq.Cost.peak(-lq.norm(cart.x)), "not convex"),
        (lambda: top * p, "Variable 'top'.*cannot multiply"),
        (lambda: top * abs(f), "not affine, nor convex"),
        (lambda: shift(EFFORT, f <= top, v <= lq.Variable("top")), "Variable 'top': another"),
        (lambda: shift(lq.Cost(Q=1), abs(f) <= 2).solve(lq.SOC(10)), "SOC needs a positive definite R"),
        (lambda: shift(lq.Cost(Q=1), abs(f) <= 2).kernel(), "needs a positive definite R"),
    ],
)
def test_refusal(declare, words):
    with pytest.raises(lq.ModelError, match=words):
        declare()


@pytest.mark.parametrize("factor", [1e-6, 1])
def test_the_least_peak_force_under_a_speed_limit(factor):
    solution = encloses(shift(factor * lq.Cost.peak(abs(f)), v <= 0.7), factor * 0.49 / 0.4)
    assert len(solution.knots) < 100


def test_the_least_peak_thrust_in_a_plane_goes_straight():
    ends = [W(0, [0, 0, 0, 0]), W(2, [3, 4, 0, 0])]
    posed = problem(puck, 2, lq.Cost.peak(lq.norm(puck.u)), ends, lq.norm(puck.x[2:]) <= 3.5)
    assert len(encloses(posed, 3.5**2 / 2).history) <= 5


def test_the_hamiltonian_is_minimised_over_a_ball():
    """The thrust follows the costate (1 - t, 1), and gains its length. One round bounds that to eight digits."""
    posed = problem(puck, 1, lq.Cost.at(1, -puck.x[0] - puck.x[3]), [W(0, [0] * 4)], lq.norm(puck.u) <= 1)
    optimum = -(math.sqrt(2) + math.asinh(1)) / 2
    assert encloses(posed, optimum).history[0].lower_bound == pytest.approx(optimum, rel=1e-8)


def test_a_magnitude_at_an_instant_in_other_units():
    lag = lq.System(-1, 1)
    cost = 1e-6 * (lq.Cost.integral(lag.x[0] ** 2 - 0.5 * lag.u[0]) + lq.Cost.at(1, abs(lag.x[0])))
    encloses(problem(lag, 3, cost, [W(0, [1]), W(3, [0.5])], abs(lag.u) <= 1), 0.1604378e-6, 2e-6)


def test_a_weak_booster_that_is_needed_a_little():
    pumps = lq.System([[0]], [[1, 0.05]])
    ends = [W(0, [0]), W(2, [2.003])]
    encloses(problem(pumps, 2, lq.Cost.integral(abs(pumps.u[1])), ends, abs(pumps.u) <= 1), 0.06)
