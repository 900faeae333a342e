"""Ordinary problems in which some number is as small as rounding."""

import numpy as np
import pytest
from scipy import linalg
from small_problems import integrators, posed

import lqdsl as lq

CART = integrators(2)
(FORCE,) = CART.u
FEW_ROUNDS = lq.Certified(max_rounds=5)


def move(*limits, **options):
    return posed(CART, 2, {0: [0, 0], 2: [1, 0]}, *limits, **options)


def neighbours(count):
    return np.eye(count, k=1) + np.eye(count, k=-1) - 2 * np.eye(count)


@pytest.mark.parametrize("hold", [None, 0.25])
def test_masses_that_a_wave_does_not_reach_change_nothing(hold):
    def least_cost(count):
        A = np.block([[np.zeros((count, count)), np.eye(count)], [neighbours(count), -0.1 * np.eye(count)]])
        chain = lq.System(A, np.eye(2 * count, 3, k=-count))
        start = {0: np.eye(2 * count)[0]}
        problem = posed(chain, 5, start, abs(chain.u) <= 0.1, cost=lq.Cost(Q=1, R=1), hold=hold)
        return problem.solve(FEW_ROUNDS).cost

    assert least_cost(30) == pytest.approx(least_cost(12), rel=2e-6)


def test_a_cold_rod_is_never_below_zero_where_the_heat_has_not_arrived():
    rod = lq.System(neighbours(14), np.eye(14, 1))
    cost, heater = lq.Cost.integral((rod.x[1] - 1) ** 2) + lq.Cost(R=0.01), (rod.u >= 0, rod.u <= 3)
    free, kept = (
        posed(rod, 3, {0: np.zeros(14)}, *heater, *more, cost=cost).solve(FEW_ROUNDS)
        for more in ([], [rod.x >= 0])
    )
    assert kept.cost == pytest.approx(free.cost, rel=2e-6)


@pytest.mark.parametrize("apart", [np.spacing(0.3), 3 * np.spacing(0.3), 1e-13, -1e-13])
def test_windows_that_end_a_rounding_error_apart_each_hold_to_their_end(apart):
    def until(end):
        early = lq.PathConstraint(FORCE <= 1, during=(0, 0.3))
        return move(early, lq.PathConstraint(FORCE <= 0.5, during=(0, end))).solve(FEW_ROUNDS)

    solution = until(0.3 + apart)
    assert solution.cost == pytest.approx(until(0.3).cost, rel=2e-6)
    assert solution.u(np.linspace(0.3 - 2e-13, 0.3 + apart, 999)).max() <= 0.5
    assert solution.u(np.linspace(0.3 - 2e-13, 0.3, 999)).max() <= 1


@pytest.mark.parametrize("formulation", [FEW_ROUNDS, lq.Discretized(8)], ids=repr)
def test_the_last_sample_of_a_first_order_hold_keeps_the_limit_at_the_horizon(formulation):
    limit = abs(FORCE) <= lq.phases({0: 3, 2: 0.1})
    solution = move(limit, hold=lq.Hold(0.25, order=1)).solve(formulation)
    # The least effort over the nine hat functions, with the last sample at its bound.
    times, unit = np.linspace(0, 2, 9), np.eye(9)
    mass = (4 * unit + np.eye(9, k=1) + np.eye(9, k=-1) - 2 * np.diag(unit[0] + unit[8])) / 24
    rows, targets = np.array([mass @ (2 - times), mass.sum(axis=0), unit[8]]), [1, 0, -0.1]
    assert solution.guaranteed
    assert solution.u(2) == pytest.approx(solution.samples[1][-1], abs=1e-12)
    assert solution.cost == pytest.approx(targets @ linalg.solve(rows @ linalg.solve(mass, rows.T), targets))


def test_a_sample_keeps_a_limit_that_holds_for_one_instant_of_its_period():
    limit = lq.PathConstraint(lq.phases({0: 3, 0.3: 0.1}) >= FORCE, during=(0, 0.3))
    solution = move(limit, hold=0.25).solve(FEW_ROUNDS)
    assert solution.samples[1][1, 0] == pytest.approx(0.1, abs=1e-6)


@pytest.mark.parametrize("hold", [None, 0.1])
def test_a_heavy_weight_holds_a_state_at_a_reference_away_from_the_origin(hold):
    """The state stays at 1 if the inputs add up to 1, which costs least when they are equal."""
    plant = lq.System(np.diag([-1, -0.5]), [[1, 1], [0.2, 1]])
    cost = lq.Cost(Q=np.diag([1e6, 0]), R=1e-9, x_ref=[1, 0])
    solution = posed(plant, 5, {0: [1, 0]}, abs(plant.u) <= 2, cost=cost, hold=hold).solve()
    assert solution.cost == pytest.approx(5 * 0.5e-9, rel=1e-5)


@pytest.mark.parametrize("room", [0, 1e-11, 1e-7])
def test_a_start_that_only_full_braking_keeps_safe(room):
    """Braking takes until t = 0.7, and costs 0.7. The way back by 0.5 then costs 12 · 0.5² / 2.3³."""
    stops = {0: [0.755 - room, 0.7], 3: [0.5, 0]}
    solution = posed(CART, 3, stops, CART.x[0] <= 1, abs(FORCE) <= 1).solve(lq.Certified(max_cells=400))
    assert solution.lower_bound <= 0.7 + 3 / 2.3**3
    assert solution.cost == pytest.approx(0.7 + 3 / 2.3**3, rel=2e-6 + room**0.5)


def test_a_replan_from_where_only_full_jerk_keeps_the_speed():
    axis = integrators(3)
    limits = abs(axis.x[1]) <= 1, abs(axis.x[2]) <= 10, abs(axis.u) <= 100
    start = [0.02853333333333339, 0.6800000000000006, 7.999999999999993]
    solution = posed(axis, 1, {0: start, 1: [0, 0, 0]}, *limits).solve(lq.Certified(max_cells=400))
    rest = posed(axis, 0.92, {0: [0.1, 1, 0], 0.92: [0, 0, 0]}, *limits).solve()
    assert solution.cost == pytest.approx(0.08 * 100**2 + rest.cost, rel=2e-6)
