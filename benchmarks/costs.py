"""Small problems with a price, fuel, a peak, a budget, a rate or a free final time, each with its optimum."""

import math

import numpy as np
from scipy.optimize import linprog

import lqdsl as lq

TANK, CART = lq.System(0, 1), lq.System([[0, 1], [0, 0]], [0, 1])
(LEVEL,), (FLOW,) = TANK.x, TANK.u
(POSITION, SPEED), (FORCE,) = CART.x, CART.u
PRICES = 100 + 40 * np.sin(np.pi * (np.arange(24) / 12 - 1))


def _posed(system, horizon, cost, start, end, *limits, also=()):
    stops = [lq.Waypoint(0, start), *([] if end is None else [lq.Waypoint(lq.END, end)]), *also]
    return lq.Problem(system, horizon=horizon, cost=cost, waypoints=stops, constraints=limits)


def singular_arc():
    return _posed(TANK, 2, lq.Cost(Q=1), [1], [0.5], abs(FLOW) <= 1)


def discounted_price():
    demand = 1 - (lq.t - 2) ** 2
    cost = lq.Cost.integral(np.exp(-lq.t) * FLOW)
    return _posed(TANK, 3, cost, [0], None, FLOW >= 0, FLOW <= 3, demand <= LEVEL)


def tiny_weight():
    return _posed(
        TANK, 1, lq.Cost(R=1e-8) + lq.Cost.integral(-FLOW), [-1], None, FLOW >= 0, LEVEL + FLOW <= 0
    )


def battery():
    store = lq.System(0, [[0.95, -1 / 0.95]])
    charge, power = store.x, store.u
    bill = lq.Cost.integral(lq.table(np.arange(24), PRICES, "hold") * (power[0] - power[1]))
    return _posed(store, 24, bill, [50], charge >= 50, power >= 0, power <= 50, charge >= 10, charge <= 135)


def _best_hourly_bill():
    gained = np.hstack([0.95 * np.tri(24), -np.tri(24) / 0.95])
    room = np.concatenate([np.full(24, 85), np.full(23, 40), [0]])
    return linprog(np.append(PRICES, -PRICES), np.vstack([gained, -gained]), room, bounds=(0, 50)).fun


def least_fuel():
    return _posed(CART, 1, lq.Cost.integral(abs(FORCE)), [0, 0], [1, 0], abs(FORCE) <= 5)


def least_peak():
    return _posed(CART, 2.5, lq.Cost.peak(abs(SPEED)), [0, 0], [1, 0], abs(FORCE) <= 1)


def sized_pump():
    size = lq.Variable("size")
    return _posed(TANK, 2, lq.Cost(R=1) + lq.Cost.at(0, 2 * size), [0], [1], size >= FLOW)


def energy_budget():
    energy = lq.IntegralConstraint(FORCE**2, upper=12)
    return _posed(CART, 1, lq.Cost.at(1, -POSITION), [0, 0], SPEED == 0, abs(FORCE) <= 10, energy)


def slew_limit():
    shut = [lq.Waypoint(0, FLOW == 0)]
    return _posed(TANK, 2, lq.Cost.at(2, -LEVEL), [0], FLOW == 0, abs(lq.rate(FLOW)) <= 1, also=shut)


def shortest_time():
    return _posed(CART, lq.Free(0.1, 10), lq.Cost.time(), [0, 0], [1, 0], SPEED <= 0.5, abs(FORCE) <= 1)


def time_and_effort():
    return _posed(TANK, lq.Free(0.1, 5), lq.Cost(Q=0.5, R=0.5) + lq.Cost.time(), [0], [1])


def three_axes():
    drone = lq.System(np.eye(6, k=3), np.eye(6, 3, k=-3))
    limits = lq.norm(drone.u) <= 2, lq.norm(drone.x[3:]) <= 1.5
    return _posed(drone, lq.Free(0.5, 10), lq.Cost.time(), [0, 0, 0, 1, 0, 0], [1, 2, 1, 0, 0, 0], *limits)


FIXED_TIME = {
    singular_arc: 3 / 8,
    discounted_price: 2 * math.exp(-2),
    tiny_weight: math.exp(-1) - 1,
    battery: _best_hourly_bill(),
    least_fuel: 5 - math.sqrt(5),
    least_peak: 0.5,
    sized_pump: 1.5,
    energy_budget: -1,
    slew_limit: -1,
}
FREE_TIME = {shortest_time: 2.5, time_and_effort: math.asinh(math.sqrt(0.5)) + math.sqrt(0.75)}
UNDER_NORMS = {three_axes: 2.268267}  # from a cone program on 1,500 steps
