"""Feasible problems of everyday kinds, each of which must certify on a modest mesh."""

from math import e, sqrt, tanh

import numpy as np
import pytest
from demanding import minimum_snap_square, quadrotor_start
from scipy import integrate
from small_problems import EFFORT, certified, first_order, integrators, posed

import lqdsl as lq


def riccati_cost(A, B, horizon, start):
    """The least integral of x'x + u'u."""

    def slope(_, entries):
        P = entries.reshape(A.shape)
        return (A.T @ P + P @ A - P @ B @ B.T @ P + np.eye(len(A))).ravel()

    run = integrate.solve_ivp(slope, (0, horizon), np.zeros(A.size), "DOP853", rtol=1e-11, atol=1e-12)
    return start @ run.y[:, -1].reshape(A.shape) @ start


# Regulators.


@pytest.mark.parametrize("count", [5, 10, 20])
def test_a_chain_of_masses_with_one_force_is_regulated(count):
    unit = np.eye(count)
    A = np.block([[0 * unit, unit], [np.eye(count, k=1) + np.eye(count, k=-1) - 2 * unit, -0.1 * unit]])
    B, start = np.eye(2 * count)[:, [count]], np.repeat([1.0, 0.0], count)
    problem = posed(lq.System(A, B), 10, {0: start}, cost=lq.Cost(Q=1, R=1))
    certified(problem, riccati_cost(A, B, 10, start), rounds=3)


def test_a_state_that_the_input_barely_reaches_does_not_upset_the_regulator():
    """The second state is not weighed, so the first is an integrator under Q = R = 1."""
    plant = lq.System([[0, 0], [1e-25, -1]], [1, 0])
    certified(posed(plant, 3, {0: [2, 1]}, cost=lq.Cost(Q=np.diag([1, 0]), R=1)), 4 * tanh(3), rounds=3)


def test_an_unstable_plant_that_its_inputs_cannot_hold():
    draw = np.random.RandomState(2).randn
    plant = lq.System(0.2 * draw(8, 8), draw(8, 2))
    problem = posed(plant, 50, {0: 5 * draw(8)}, abs(plant.u) <= 1, cost=lq.Cost(Q=1, R=1))
    certified(problem, 1.42808e9, known_to=1e-4, cells=1000)


def test_an_unstable_plant_runs_away_under_its_saturated_input():
    """Under u = -1 the state is 1 + e^t, and over so long a horizon it pays to push until almost the end."""
    plant = first_order(1)
    problem = posed(plant, 15, {0: [2]}, abs(plant.u) <= 1, cost=lq.Cost(Q=1, R=1))
    certified(problem, 2 * 15 + 2 * (e**15 - 1) + (e**30 - 1) / 2)


# Plants at rest.


def test_a_heater_in_a_room_that_is_too_warm_stays_off():
    room = first_order(-1)
    solution = certified(
        posed(room, 1, {0: [0]}, room.u >= 0, room.u <= 1, cost=lq.Cost(Q=1, R=1, x_ref=[-1])), 1
    )
    assert np.abs(solution.u(np.linspace(0, 0.9, 10))).max() < 1e-3


def test_a_heater_stays_off_for_a_day_in_kelvin_and_watts():
    """The room rests at the outdoor temperature, 2 K above its setpoint."""
    room = lq.System([[-50 / 2e6]], [[1 / 2e6]], drift=[295 * 50 / 2e6])
    cost = lq.Cost(Q=1, R=1e-6, x_ref=[293])
    certified(posed(room, 86400, {0: [295]}, room.u >= 0, room.u <= 2000, cost=cost), 2**2 * 86400)


def test_a_cart_against_a_stop_stays_there():
    cart = integrators(2)
    cost = EFFORT + lq.Cost.integral((cart.x[0] - 3) ** 2)
    certified(posed(cart, 5, {0: [0, 0]}, cart.x[0] <= 0, cost=cost), 3**2 * 5)


# Short events in long horizons.


def test_a_second_of_jerk_in_ten_minutes():
    """The jerk is 10 (1 - t)² for a second."""
    axis = integrators(3)
    certified(posed(axis, 600, {0: [0, 0, 0]}, lq.PathConstraint(axis.x[0] >= 1, during=(1, 600))), 20)


def test_an_unstable_plant_is_let_go_after_its_window():
    """Only x(2) = 5 binds, and the Gramian over [0, 2] is (e⁴ - 1) / 2."""
    plant = first_order(1)
    problem = posed(plant, 15, {0: [1]}, lq.PathConstraint(plant.x[0] <= 5, during=(0, 2)))
    certified(problem, 2 * (e**2 - 5) ** 2 / (e**4 - 1))


def test_a_second_of_demand_in_the_middle_of_a_day():
    """Raising the state to 1 costs 2, and holding it there costs 1 a second."""
    plant = first_order(-1)
    certified(posed(plant, 86400, {0: [0]}, lq.PathConstraint(plant.x[0] >= 1, during=(40000, 40001))), 3)


# Norm limits.


def test_minimum_snap_round_a_square_under_limits_on_speed_and_acceleration():
    certified(minimum_snap_square(), 25.34013, known_to=1e-5, cells=800)


def test_a_thrust_that_turns_at_its_limit():
    """The plant rotates three times. Its reward for x0(T) is 4 per unit of thrust along a direction that turns with it.

    The thrust would be 2 without its limit of 1, so the cost is 1 - 4 a second.
    """
    plant = lq.System([[0, 2 * np.pi], [-2 * np.pi, 0]], np.eye(2))
    certified(posed(plant, 3, {0: [0, 0]}, lq.norm(plant.u) <= 1, cost=lq.Cost(R=1, qf=[-4, 0])), -9)


def test_a_state_that_circles_on_its_limit():
    """It is drawn to a point that circles at radius 3, and keeps up at radius 1 with no input."""
    plant = lq.System([[0, -1], [1, 0]], np.eye(2))
    cost = lq.Cost(Q=1, R=1, x_ref=lambda t: [3 * np.cos(t), 3 * np.sin(t)])
    certified(posed(plant, 6, {0: [1, 0]}, lq.norm(plant.x) <= 1, cost=cost), 2**2 * 6)


# Starts that ride a limit.


def test_a_quadrotor_that_starts_at_its_speed_limit_on_three_axes():
    certified(quadrotor_start(), cells=200, rounds=12)


@pytest.mark.parametrize("room", [0, 1e-12])
def test_a_cart_that_starts_at_its_speed_limit_cruises_and_then_brakes(room):
    """Braking for 1.5 s with a force that grows from 0 covers 1 m, at an effort of 4 / (3 · 1.5)."""
    cart = integrators(2)
    certified(posed(cart, 3, {0: [0, 1 - room], 3: [2.5, 0]}, cart.x[1] <= 1), 8 / 9)


def test_a_start_on_a_limit_that_the_regulator_leaves_at_once():
    """The limit never binds, and over this horizon the cost is that of the algebraic Riccati equation."""
    cart = integrators(2)
    certified(posed(cart, 30, {0: [1, 0]}, cart.x[0] <= 1, cost=lq.Cost(Q=1, R=1)), sqrt(3))


@pytest.mark.parametrize("start", [{}, {0: [0]}], ids=["free", "fixed"])
def test_a_state_that_leaves_zero_only_gradually(start):
    """The cost to arrive at 1 is the other root of the Riccati equation."""
    certified(posed(first_order(-1), 30, {**start, 30: [1]}, cost=lq.Cost(Q=1, R=1)), 1 + np.sqrt(2))


def test_a_start_in_a_box_that_is_long_forgotten():
    plant = first_order(-1)
    certified(posed(plant, 30, {0: abs(plant.x) <= 100, 30: [1]}), 2)
