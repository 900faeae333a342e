"""Small systems with optima in closed form, and the check that a solve encloses one."""

import numpy as np

import lqdsl as lq

W = lq.Waypoint
cart = lq.System([[0, 1], [0, 0]], [0, 1], states=["p", "v"], inputs=["f"])
(p, v), (f,) = cart.x, cart.u
tank = lq.System(0, 1, states=["level"], inputs=["flow"])
(level,), (flow,) = tank.x, tank.u
spring = lq.System([[0, 1], [-1, 0]], [0, 1])
puck = lq.System(np.eye(4, k=2), np.eye(4, 2, k=-2))
EFFORT = lq.Cost(R=1)


def problem(system, horizon, cost, waypoints, *constraints, **options):
    return lq.Problem(
        system, horizon=horizon, cost=cost, waypoints=waypoints, constraints=constraints, **options
    )


def shift(cost, *constraints, horizon=2, also=(), **options):
    """The cart goes from rest at 0 to rest at 1."""
    return problem(cart, horizon, cost, [W(0, [0, 0]), W(lq.END, [1, 0]), *also], *constraints, **options)


def encloses(posed, optimum, error=1e-9):
    """Solve, and check both bounds against an optimum that is known to this relative error."""
    solution = posed.solve(lq.Certified(time_limit=30))
    assert solution.guaranteed
    assert solution.cost - solution.lower_bound <= 1.001e-6 * abs(solution.cost)
    assert solution.lower_bound - error * abs(optimum) <= optimum <= solution.cost + error * abs(optimum)
    return solution
