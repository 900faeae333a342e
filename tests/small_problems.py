"""Small plants, short ways to pose a problem on them, and what it takes for one to count as certified."""

import numpy as np

import lqdsl as lq

EFFORT = lq.Cost(R=1)


def integrators(order):
    """A chain of integrators, whose first state is the position."""
    return lq.System(np.eye(order, k=1), np.eye(order)[-1])


def first_order(pole):
    return lq.System([[pole]], [[1]])


def posed(system, horizon, states, *limits, cost=EFFORT, **options):
    """``states`` maps times to waypoints. A limit is a PathConstraint, or a relation for the whole horizon."""
    return lq.Problem(
        system,
        horizon=horizon,
        cost=cost,
        waypoints=[lq.Waypoint(t, state) for t, state in states.items()],
        constraints=[
            limit if isinstance(limit, lq.PathConstraint) else lq.PathConstraint(limit) for limit in limits
        ],
        **options,
    )


def certified(problem, optimum=None, *, known_to=1e-7, cells=400, rounds=25):
    """The solution, which must be safe, close its gap within these budgets, and bracket the optimum."""
    solution = problem.solve(lq.Certified(max_cells=cells, max_rounds=rounds))
    assert solution.guaranteed
    assert solution.cost - solution.lower_bound <= 1.01e-6 * abs(solution.cost)
    if optimum is not None:
        assert solution.lower_bound <= optimum + known_to * abs(optimum)
        assert solution.cost >= optimum - known_to * abs(optimum)
    return solution


def whatever_comes(problem, formulation=None):
    """The solution; or, if the solve falls short, the best safe one or None. Any other error passes through."""
    try:
        return problem.solve(formulation or lq.Certified(max_cells=400, max_rounds=25))
    except lq.SolverError as error:
        return error.solution
