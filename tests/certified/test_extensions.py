"""Norm limits, soft limits, links, phases and general convex costs, against closed forms."""

import numpy as np
import pytest
from reference import REFERENCES
from scipy import integrate, optimize

import lqdsl as lq

PLANE = lq.System(np.eye(4, k=2), np.eye(4, 2, k=-2))
LINE = lq.System([[0]], [[1]])
TIMES = np.linspace(0, 1, 20001)


def brackets(solution, optimum):
    slack = 5e-8 * abs(optimum)
    return (
        solution.guaranteed
        and solution.gap <= 1e-6
        and solution.lower_bound - slack <= optimum <= solution.cost + slack
    )


def on_line(cost, *constraints, start=0.0, end=None):
    stops = [lq.Waypoint(0, [start])] + ([] if end is None else [lq.Waypoint(1, [end])])
    return lq.Problem(LINE, horizon=1, cost=cost, waypoints=stops, constraints=constraints)


def in_plane(start, end, *constraints):
    return lq.Problem(
        PLANE,
        horizon=1,
        cost=lq.Cost(R=0.5),
        waypoints=[lq.Waypoint(0, start), lq.Waypoint(1, end)],
        constraints=constraints,
    )


def test_a_thrust_ball_along_a_diagonal_is_the_saturated_double_integrator():
    solution = in_plane(
        [-0.6, -0.8, 0, 0], [0, 0, 0, 0], lq.PathConstraint(lq.norm(PLANE.u) <= 5, name="ball")
    ).solve()
    assert brackets(solution, REFERENCES["double_integrator_saturated"].optimum)
    assert np.linalg.norm(solution.u(TIMES), axis=1).max() <= 5 * (1 + 1e-9)
    assert solution.multipliers["ball"].sensitivity < 0


def test_a_thrust_that_turns_matches_the_maximum_principle():
    start, times = np.array([-1.0, 0, 0, 2]), np.linspace(0, 1, 8001)

    def thrust(costate):
        wish = costate[:2] + times[:, None] * costate[2:]
        return wish * np.minimum(1, 7 / np.linalg.norm(wish, axis=1, keepdims=True))

    def miss(costate):
        u = thrust(costate)
        moved = integrate.simpson(np.hstack([(1 - times)[:, None] * u, u]), x=times, axis=0)
        return start + np.append(start[2:], [0, 0]) + moved

    u = thrust(optimize.fsolve(miss, [6, -8, -12, 12], xtol=1e-12))
    solution = in_plane(start, [0, 0, 0, 0], lq.PathConstraint(lq.norm(PLANE.u) <= 7)).solve()
    assert solution.guaranteed
    assert solution.cost == pytest.approx(integrate.simpson((u**2).sum(axis=1), x=times) / 2, rel=2e-6)
    assert np.linalg.norm(solution.u(TIMES), axis=1).max() <= 7 * (1 + 1e-9)


def test_a_glide_slope_that_ends_at_its_apex():
    space = lq.System(np.eye(6, k=3), np.eye(6, 3, k=-3))
    x, y, height = space.x[:3]

    def landing(relation, start):
        stops = [lq.Waypoint(0, start), lq.Waypoint(1, np.zeros(6))]
        return lq.Problem(
            space, horizon=1, cost=lq.Cost(R=1), waypoints=stops, constraints=[lq.PathConstraint(relation)]
        ).solve()

    flat = landing(abs(x) <= height, [1, 0, 1.5, 2, 0, -3])
    turned = landing(lq.norm([x, y]) <= height, [0.6, 0.8, 1.5, 1.2, 1.6, -3])
    assert flat.cost > landing(x <= 99, [1, 0, 1.5, 2, 0, -3]).cost + 1
    assert turned.cost == pytest.approx(flat.cost, rel=2e-6)
    swirling = landing(lq.norm([x, y]) <= height, [1, 0, 1.5, 2, 2, -3])
    states = swirling.x(TIMES)
    assert (np.hypot(states[:, 0], states[:, 1]) - states[:, 2]).max() <= 1.5e-9


def test_the_papers_formulations_take_a_norm_of_the_state():
    problem = in_plane([-0.6, -0.8, 0, 0], [0, 0, 0, 0], lq.PathConstraint(lq.norm(PLANE.x[2:]) <= 1.45))
    soc = problem.solve(lq.SOC(2000))
    assert soc.guaranteed
    assert problem.solve(lq.Discretized(10)).lower_bound < problem.solve().cost < soc.cost


def test_a_waypoint_in_a_ball():
    problem = in_plane([3, 4, 0, 0], lq.norm(PLANE.x[:2]) <= 1)
    assert brackets(problem.solve(), 1.5 * 4**2)


def test_a_soft_limit_steers_back_from_a_start_outside_it():
    # Outside, x'' = penalty / 2, and it arrives at rest: at t = 1/2, with half the cost in the penalty.
    solution = on_line(
        lq.Cost(R=1), lq.PathConstraint(LINE.x[0] <= 0, penalty=16, name="wall"), start=1.0
    ).solve()
    assert brackets(solution, 8 / 3 + 8 / 3)
    margin = solution.margins["wall"]
    assert (margin.soft, margin.holds, margin.time) == (True, False, 0.0)
    assert margin.slack == pytest.approx(-1)


def test_a_soft_limit_is_crossed_if_cheap_and_kept_if_dear():
    def solve(penalty):
        return on_line(
            lq.Cost(R=1) + lq.Cost.at(1, -4 * LINE.x[0]), lq.PathConstraint(LINE.u[0] <= 1, penalty=penalty)
        ).solve()

    assert brackets(solve(1.0), 1.5**2 - 4 * 1.5 + 0.5)
    assert brackets(solve(1e4), -3.0)


def test_the_penalty_in_the_cost_is_that_of_the_trajectory():
    problem = in_plane(
        [-1, 0, 0, 2],
        [0, 0, 0, 0],
        lq.PathConstraint(lq.norm(PLANE.u) <= 4, penalty=3),
        lq.PathConstraint(PLANE.x[1] <= 0.25),
    )
    solution = problem.solve()
    sizes = np.linalg.norm(solution.u(TIMES), axis=1)
    assert solution.cost == pytest.approx(
        integrate.trapezoid(sizes**2 / 2 + 3 * np.maximum(sizes - 4, 0), TIMES), rel=1e-6
    )
    assert solution.gap <= 1e-6
    assert solution.x(TIMES)[:, 1].max() <= 0.25 + 1e-9


def test_a_periodic_solution():
    x = LINE.x
    problem = lq.Problem(
        LINE,
        horizon=2 * np.pi,
        cost=lq.Cost(Q=1, R=1, x_ref=lambda t: [np.sin(t)]),
        waypoints=[lq.Link(x.at(2 * np.pi) == x.at(0))],
    )
    solution = problem.solve()
    assert brackets(solution, np.pi / 2)
    np.testing.assert_allclose(solution.x([1.0, 4.0])[:, 0], np.sin([1.0, 4.0]) / 2, atol=1e-8)


def test_phases_and_tables_put_knots_at_their_breaks():
    solution = on_line(
        lq.Cost(R=lq.phases({0: 1.0, 0.3: 4.0})),
        lq.PathConstraint(LINE.x[0] <= lq.table([0, 0.7, 1], [5, 4, 5])),
        end=1.0,
    ).solve()
    assert brackets(solution, 1 / (0.3 + 0.7 / 4))
    assert {0.3, 0.7} <= set(solution.knots)
    assert solution.sampled == ()


@pytest.mark.parametrize(
    ("function", "gradient"),
    [
        (lambda x: np.exp(-3 * x[0]), lambda x: -3 * np.exp(-3 * x)),
        (lambda x: 5 * (x[0] - 2) ** 4, lambda x: 20 * (x - 2) ** 3),
        (lambda x: -np.log(0.2 + x[0]) + 40 * x[0], lambda x: 40 - 1 / (0.2 + x)),
        (lambda x: np.logaddexp(0, 30 * (1 - x[0])), lambda x: -30 / (1 + np.exp(30 * (x - 1)))),
    ],
    ids=["exponential", "quartic", "barrier", "softplus"],
)
@pytest.mark.parametrize(
    ("formulation", "backend"), [(None, None), (None, "scipy"), (lq.Discretized(5), "clarabel")], ids=str
)
def test_a_smooth_convex_terminal_cost(function, gradient, formulation, backend):
    best = optimize.minimize_scalar(
        lambda v: v**2 + function([v]), bounds=(-0.199, 3), options={"xatol": 1e-12}
    )
    solution = on_line(lq.Cost(R=1) + lq.Cost.smooth(1, function, gradient)).solve(
        formulation, backend=backend
    )
    assert brackets(solution, best.fun)
    assert 2 * solution.u(1.0) == pytest.approx(-gradient(solution.x(1.0)), rel=1e-5)  # transversality
    assert "Cost.smooth at t = 1" in solution.sampled


def test_a_smooth_cost_under_a_constraint():
    cost = lq.Cost(R=1) + lq.Cost.smooth(0.5, lambda x: np.cosh(x[0] - 3), lambda x: np.sinh(x - 3))
    assert brackets(on_line(cost, lq.PathConstraint(LINE.u[0] <= 1)).solve(), 0.5 + np.cosh(2.5))


@pytest.mark.parametrize(
    ("function", "gradient"),
    [
        (lambda x: np.cos(x[0] + 0.3), lambda x: -np.sin(x + 0.3)),
        (lambda x: (x[0] - 1) ** 2, lambda x: 5 * (x - 1)),
    ],
    ids=["concave", "wrong gradient"],
)
def test_a_cost_that_shows_itself_not_convex_is_an_error(function, gradient):
    with pytest.raises(lq.ModelError, match=r"Cost.smooth at t = 1 is not convex, or its gradient is wrong"):
        on_line(lq.Cost(R=1) + lq.Cost.smooth(1, function, gradient)).solve()
