"""Problems at the edge of floating point: each ends in the right answer or in an error, never in a false claim."""

import math

import numpy as np
import pytest
from scipy import linalg

import lqdsl as lq

MASS = np.eye(2, k=1)


def declare(system, horizon, cost, stops, *limits):
    return lq.Problem(
        system,
        horizon=horizon,
        cost=cost,
        waypoints=[lq.Waypoint(t, state) for t, state in stops.items()],
        constraints=[lq.PathConstraint(limit) for limit in limits],
    )


def assert_optimum(solution, optimum):
    assert solution.guaranteed
    assert solution.cost == pytest.approx(optimum, rel=2e-6)
    assert solution.cost - solution.lower_bound <= 1e-6 * abs(solution.cost)


@pytest.mark.parametrize(("gain", "start"), [(6e-17, 1), (1e-12, 1), (1e-30, 1), (1, 1e10)])
def test_a_state_far_beyond_the_controls_reach_does_not_blur_the_others(gain, start):
    system = lq.System(linalg.block_diag(MASS, [[0]]), [0, 1, gain])
    stops = {0: [-1 / 9, 1, start], 1: [-1 / 9, -1, None]}
    solution = declare(system, 1, lq.Cost(R=0.5), stops, system.x[0] <= 0).solve()
    assert_optimum(solution, 4)  # Bryson and Denham's problem
    assert solution.x(np.linspace(0, 1, 2001))[:, 0].max() <= 1e-10

    pulled = lq.Cost(R=1) + lq.Cost.at(1, -2 * system.x[1])
    assert_optimum(declare(system, 1, pulled, {0: [0, 0, start]}, system.u <= 0.5).solve(), -0.75)


@pytest.mark.parametrize("speed", [0, 1e-17, 1e-13, 1e-10, 1e-8, 1e-6, 1e-4])
@pytest.mark.parametrize("spring", [0, 0.7])
def test_a_regulator_solves_however_near_its_setpoint_it_starts(speed, spring):
    A, B = MASS - spring * MASS.T, np.array([[0.0], [1.0]])
    system = lq.System(A, B, drift=[0, 5 * spring])
    solution = declare(
        system, 30, lq.Cost(Q=1, R=1, x_ref=[5, 0]), {0: [5, speed]}, abs(system.u) <= 1
    ).solve()
    optimum = speed**2 * linalg.solve_continuous_are(A, B, np.eye(2), 1)[1, 1]
    assert solution.guaranteed
    assert solution.cost == pytest.approx(optimum, rel=1e-3, abs=1e-15)
    assert solution.lower_bound <= optimum * (1 + 1e-9)


def test_a_solve_ends_when_only_a_state_out_of_reach_moves():
    system = lq.System(np.zeros((2, 2)), [0, 1], drift=[1, 0])
    solution = declare(system, 0.4, lq.Cost(R=1), {0: [0, 0]}, system.x[0] <= 1).solve()
    assert solution.cost == 0
    assert solution.x(0.4) == pytest.approx([0.4, 0])


@pytest.mark.parametrize("horizon", [6, 10, 40])
def test_least_energy_holds_an_unstable_state_between_two_limits(horizon):
    system = lq.System([[3]], [[1]])
    assert_optimum(declare(system, horizon, lq.Cost(R=1), {0: [1]}, abs(system.x) <= 2).solve(), 6)


@pytest.mark.parametrize("horizon", [3, 6, 10, 20])
def test_an_unstable_state_that_may_run_away_gets_no_false_bound(horizon):
    """Doing nothing is feasible, although the solver may not see that far."""
    system = lq.System([[3]], [[1]])
    try:
        solution = declare(system, horizon, lq.Cost(R=1), {0: [1]}, system.x >= -2).solve()
    except lq.SolverError as error:
        assert horizon > 6
        solution = error.solution
    assert solution.lower_bound is None or solution.lower_bound <= 0


@pytest.mark.parametrize("order", [5, 8])
def test_a_long_chain_of_integrators_is_steered(order):
    system = lq.System(np.eye(order, k=1), np.eye(order)[-1])
    stops = {0: np.zeros(order), 1: np.eye(order)[0]}
    optimum = math.factorial(2 * order - 1) * math.comb(2 * order - 2, order - 1)
    assert_optimum(declare(system, 1, lq.Cost(R=1), stops, system.x[0] <= 1.0001).solve(), optimum)


def test_a_huge_bound_in_one_phase_excuses_nothing_in_another():
    system = lq.System([[0]], [[1]])
    cap = lq.phases({0: 1e12, 0.5: 0.5})
    solution = declare(system, 1, lq.Cost(R=1), {0: [0], 1: [1]}, system.u <= cap).solve()
    assert_optimum(solution, 0.5 * 1.5**2 + 0.5 * 0.5**2)


def test_a_round_corridor_that_narrows_to_the_goal_closes_its_gap_on_a_small_mesh():
    rate = 0.00113
    A = np.eye(6, k=3)
    A[3, 0], A[3, 4], A[4, 3], A[5, 2] = 3 * rate**2, 2 * rate, -2 * rate, -(rate**2)
    system = lq.System(A, np.eye(6, 3, k=-3))
    stops = {0: [15, 130, -17, 0.04, 0, -0.045], 1500: np.zeros(6)}
    limits = (lq.norm(system.x[[0, 2]]) <= 0.2 * system.x[1], lq.norm(system.u) <= 9e-4)
    solution = declare(system, 1500, lq.Cost(R=1), stops, *limits).solve(lq.Certified(max_cells=600))
    x = solution.x(np.linspace(0, 1500, 5001))
    assert solution.guaranteed
    assert -1e-5 <= (np.hypot(x[:, 0], x[:, 2]) - 0.2 * x[:, 1])[:-500].max() <= 1e-7


@pytest.mark.parametrize(("rate", "mixed"), [(1e7, False), (1e5, True)])
def test_a_fast_actuator_changes_next_to_nothing(rate, mixed):
    ideal = lq.System(MASS - MASS.T, [0, 1])
    expected = declare(ideal, 3, lq.Cost(R=1), {0: [1, 0], 3: [0, 0]}, ideal.x[1] >= -0.5).solve().cost
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0] if mixed else np.eye(3)
    system = lq.System(basis @ [[0, 1, 0], [-1, 0, 1], [0, 0, -rate]] @ basis.T, basis @ [0, 0, rate])
    stops = {0: basis @ [1, 0, 0], 3: [0, 0, 0]}
    solution = declare(system, 3, lq.Cost(R=1), stops, basis[:, 1] @ system.x >= -0.5).solve()
    assert solution.cost == pytest.approx(expected, rel=1e-5)
    assert len(solution.knots) < 200


def test_a_cost_discounted_by_twenty_orders_is_that_of_a_shifted_system():
    system, shifted = lq.System(MASS, [0, 1]), MASS - np.eye(2) / 4
    cost = lq.Cost(Q=lambda t: math.exp(-t / 2) * np.eye(2), R=lambda t: math.exp(-t / 2))
    value = linalg.solve_continuous_are(shifted, [[0], [1]], np.eye(2), 1)
    assert_optimum(declare(system, 100, cost, {0: [1, 0]}, abs(system.u) <= 50).solve(), value[0, 0])


def test_a_distant_setpoint_is_solved_to_the_tolerance_while_rounding_allows():
    system = lq.System(MASS, [0, 1])
    near, far = (
        declare(
            system, 5, lq.Cost(Q=1, R=0.1, x_ref=[goal, 0]), {0: [goal + 2, 0]}, abs(system.u) <= 1
        ).solve()
        for goal in (0, 1e6)
    )
    assert_optimum(far, near.cost)


@pytest.mark.parametrize("units", [[1e-6, 1e6], [1e6, 1e-6]])
def test_inputs_in_very_different_units_need_no_more_cells(units):
    def solve(units):
        system = lq.System([[0, 1], [-2, -0.3]], np.array([[0.4, 1], [1, -0.7]]) * units)
        cost = lq.Cost(Q=1, R=np.array([[1, 0.3], [0.3, 0.5]]) * np.outer(units, units))
        limit = abs(np.array(units) @ system.u) <= 0.4
        return declare(system, 3, cost, {0: [1, 0], 3: [0, 0]}, limit).solve(lq.Certified(max_cells=200))

    assert_optimum(solve(units), solve([1, 1]).cost)


@pytest.mark.parametrize("horizon", [6, 20, 40])
def test_a_state_that_peaks_between_two_waypoints_does_not_excuse_a_gap(horizon):
    """Left alone, it grows and then decays to its target, so the optimum is 0."""
    system = lq.System(lq.phases({0: [[3]], horizon / 2: [[-3]]}), [[1]])
    problem = declare(system, horizon, lq.Cost(R=1), {0: [1], horizon: [1]}, system.x >= -2)
    assert problem.solve(lq.Certified(max_cells=300)).cost <= 1e-12


@pytest.mark.parametrize("horizon", [7, 8, 12])
def test_a_state_that_runs_away_once_its_weight_ends_does_not_excuse_a_gap(horizon):
    """Only the first second costs anything, and the Riccati equation gives that."""
    system = lq.System([[3]], [[1]])
    cost = lq.Cost(Q=lq.phases({0: 1, 1: 0}), R=1)
    root = math.sqrt(10)
    optimum = 1 / (root / math.tanh(root) - 3)
    problem = declare(system, horizon, cost, {0: [1]}, system.x >= -2)
    assert_optimum(problem.solve(lq.Certified(max_cells=300)), optimum)
