"""Problems whose sizes change along the horizon or along a chain, whose limits leave no room, or whose cost is 0."""

import math

import numpy as np
import pytest
from small_problems import certified, first_order, integrators, posed

import lqdsl as lq

CART = integrators(2)
(POSITION, SPEED), (FORCE,) = CART.x, CART.u


def chain(masses):
    """Masses between two walls, with a force on the first."""
    unit = np.eye(masses)
    springs = np.eye(masses, k=1) + np.eye(masses, k=-1) - 2 * unit
    return lq.System(np.block([[0 * unit, unit], [springs, -0.1 * unit]]), np.eye(2 * masses)[masses])


@pytest.mark.parametrize("start", [1e4, 1e9])
def test_a_small_bound_after_a_long_decay(start):
    """Left alone, the state is 1 when the window opens. Taking 1/2 off that costs 2 (1/2)^2."""
    plant, opens = first_order(-1), math.log(start)
    limit = lq.PathConstraint(plant.x[0] <= 0.5, during=(opens, opens + 1))
    certified(posed(plant, opens + 1, {0: [start]}, limit), 0.5)


def test_one_second_of_effort_in_a_day():
    plant = integrators(3)
    limit = lq.PathConstraint(plant.x[0] >= 1, during=(1, 86400))
    certified(posed(plant, 86400, {0: [0, 0, 0]}, limit), 20)


def test_a_state_may_run_away_after_its_window():
    plant = first_order(1)
    limit = lq.PathConstraint(plant.x[0] <= 5, during=(0, 2))
    certified(posed(plant, 30, {0: [1]}, limit), 2 * (math.e**2 - 5) ** 2 / (math.e**4 - 1))


def test_a_wave_runs_down_a_chain_at_rest():
    plant = chain(12)
    certified(posed(plant, 10, {0: np.eye(24)[0]}, abs(plant.u) <= 0.2, cost=lq.Cost(Q=1, R=1)), rounds=4)


def test_a_plucked_chain_without_limits_takes_one_linear_solve():
    solution = certified(posed(chain(20), 10, {0: np.eye(40)[0]}, cost=lq.Cost(Q=1, R=1)), rounds=1)
    assert solution.statistics.solve_seconds == 0


@pytest.mark.parametrize(
    ("limit", "optimum"),
    [
        (lq.PathConstraint(SPEED <= 0, during=(0, 1)), 12),
        (lq.PathConstraint(abs(FORCE) <= lq.phases({0: 0, 1: 10})), 12),
    ],
)
def test_a_plant_that_waits_at_zero(limit, optimum):
    certified(posed(CART, 2, {0: [0, 0], 2: [1, 0]}, limit), optimum)


def test_a_start_on_the_braking_curve():
    """Only full braking stops at the wall, at t = 1/2. The cart then stays there."""
    cost = lq.Cost(Q=np.diag([10, 1]), R=0.01, x_ref=[2, 0])
    problem = posed(CART, 1.7, {0: [0.75, 1]}, POSITION <= 1, abs(FORCE) <= 2, cost=cost)
    braking = 10 * (1 / 2 + 2 / 24 + 1 / 160) + 1 / 6 + 0.01 * 4 / 2
    certified(problem, braking + 10 * 1.2, cells=1000)


@pytest.mark.parametrize("hold", [None, 0.1])
@pytest.mark.parametrize(
    ("cost", "limits"),
    [
        (lq.Cost.integral(abs(FORCE)), [abs(FORCE) <= 1]),
        (lq.Cost.integral(FORCE), [FORCE >= 0, FORCE <= 1]),
        (lq.Cost(R=1e-3) + lq.Cost.integral(FORCE), [FORCE >= 0, FORCE <= 1]),
        (lq.Cost.peak(abs(FORCE)), []),
        (lq.Cost.at(2, (POSITION - 1) ** 2), [abs(FORCE) <= 1]),
    ],
)
def test_an_optimum_of_zero_is_reached_and_said(cost, limits, hold):
    ends = [lq.Waypoint(0, [0, 1])]
    problem = lq.Problem(
        CART, horizon=2, cost=cost, waypoints=ends, constraints=[POSITION <= 5, *limits], hold=hold
    )
    solution = problem.solve(lq.Certified(max_rounds=4))
    assert solution.guaranteed
    assert solution.lower_bound <= 0 <= solution.cost + 1e-18 < 1e-15
    assert solution.gap == 0
    assert any("zero to rounding" in words for words in solution.assumptions)


def test_a_limit_on_a_variable_that_nothing_prices():
    certified(posed(CART, 2, {0: [0, 0], 2: [1, 0]}, lq.Variable("top") >= FORCE), 1.5)


def test_a_bound_that_falls_from_a_huge_value_excuses_no_miss_at_its_end():
    problem = posed(CART, 1, {0: [0, 1]}, lq.table([0, 1], [1e12, 0.999]) >= SPEED)
    with pytest.raises(lq.SolverError) as caught:
        problem.solve(lq.Certified(max_rounds=2))
    assert caught.value.solution.x(1.0)[1] <= 0.999
    assert caught.value.solution.lower_bound <= 1e-6


def test_a_mesh_that_cannot_fit_is_refused_before_it_takes_the_memory(monkeypatch):
    monkeypatch.setattr("lqdsl.limits.memory", lambda: 1e4)
    with pytest.raises(lq.SolverError, match=r"16 cells with 6 variables each takes about .* GB of memory"):
        posed(CART, 2, {0: [0, 0], 2: [1, 0]}, SPEED <= 0.6).solve()


@pytest.mark.parametrize("origin", [1e3, 6.4e6])
def test_a_grid_gives_the_same_answer_far_from_the_origin(origin):
    def solved(origin):
        cost = lq.Cost(R=1) + lq.Cost.integral((POSITION - origin - 0.01) ** 2)
        return posed(CART, 10, {0: [origin, 0]}, origin + 0.006 >= POSITION, cost=cost).solve(
            lq.Discretized(21)
        )

    near, far = solved(0.0), solved(origin)
    assert far.cost == pytest.approx(near.cost, rel=1e-5)
    assert far.lower_bound == pytest.approx(near.lower_bound, rel=1e-5)
    assert far.guaranteed == near.guaranteed


def test_a_conflict_late_in_the_horizon_needs_no_limit_on_the_input_before_it():
    brake = lq.PathConstraint(FORCE >= -1, during=(1, 1.5))
    with pytest.raises(lq.InfeasibleError):
        posed(CART, 2, {0: [0, 0], 1: [0, 1]}, brake, POSITION <= 0.3).solve(lq.Certified(max_rounds=4))
