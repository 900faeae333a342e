"""On any mesh, the relaxation admits every safe trajectory and the restriction admits only safe ones."""

import attrs
import numpy as np
import pytest
from programs import anywhere, relaxation, restriction, solved
from scipy.integrate import solve_ivp
from small_problems import first_order, integrators, posed

import lqdsl as lq

LINE, CART, PLANE = first_order(0), integrators(2), lq.System(np.zeros((2, 2)), np.eye(2))
TIMES = np.linspace(0, 1, 4001)
CRUISE = 3.1 - np.sqrt(3.6)  # under a speed limit of 0.1 + 3t, this speed covers a distance of 1
# A problem, its optimum, and its excess from [x; u] at those times.
CASES = {
    "wall": (posed(CART, 1, {0: [0, 1], 1: [0, -1]}, CART.x[0] <= 0.1), 80 / 9, lambda y: y[:, 0] - 0.1),
    "moving wall": (
        posed(CART, 1, {0: [0, 3], 1: [2, 1]}, CART.x[0] <= 0.1 + 2 * lq.t), 80 / 9, lambda y: y[:, 0] - 0.1 - 2 * TIMES
    ),
    "speed as a norm": (
        posed(CART, 1, {0: [0, 0], 1: [1, 0]}, lq.norm(CART.x[1:]) <= 1.2), 15.36, lambda y: y[:, 1] - 1.2
    ),
    "disc": (
        posed(PLANE, 1, {0: [0, 0], 1: [0.6, 0.8]}, lq.norm(PLANE.u) <= 0.1 + 3 * lq.t),
        (CRUISE**3 - 0.1**3) / 9 + CRUISE**2 * (1 - (CRUISE - 0.1) / 3),
        lambda y: np.linalg.norm(y[:, 2:], axis=1) - 0.1 - 3 * TIMES,
    ),
}  # fmt: skip


@pytest.mark.parametrize("cells", [7, 23])
@pytest.mark.parametrize("case", CASES)
def test_the_two_programs_bracket_the_optimum(case, cells):
    problem, optimum, excess = CASES[case]
    lower, upper = solved(relaxation(problem, cells, representers=True)), solved(restriction(problem, cells))
    assert 0.99 * optimum <= lower.cost <= optimum * (1 + 1e-7)
    assert optimum * (1 - 1e-7) <= upper.cost <= 1.01 * optimum
    assert excess(upper.curve(TIMES)).max() <= 1e-8


def test_a_soft_limit_is_undercharged_by_the_relaxation_and_overcharged_by_the_restriction():
    """The input is min(t, 0.3): where it is below its bound, the penalty's slope is that of its cost."""
    problem = posed(LINE, 1, {0: [0]}, lq.PathConstraint(LINE.u[0] >= lq.t, penalty=0.6))
    optimum = 0.3**3 / 3 + 0.7 * 0.3**2 + 0.6 * 0.7**2 / 2
    lower, upper = solved(relaxation(problem, representers=True)), solved(restriction(problem))
    assert 0.999 * optimum <= lower.cost <= optimum <= upper.cost <= 1.001 * optimum


def test_a_margin_keeps_the_restriction_inside():
    upper = solved(restriction(CASES["wall"][0], 10, margins=np.array([1e-8])))
    assert 1e-9 < 0.1 - upper.curve(TIMES)[:, 0].max() < 1e-7


@pytest.mark.parametrize("representers", [False, True], ids=["polynomials", "representers"])
def test_the_objective_is_the_cost_of_the_curve(representers):
    cost = (
        lq.Cost(Q=1, R=2, Qf=3, x_ref=[1, 0], xf_ref=0)
        + lq.Cost.integral(lq.t * CART.u[0])
        + lq.Cost.at(0.3, CART.x[1])
    )
    program = relaxation(posed(CART, 1, {0: [0, 1]}, CART.x[0] <= 1, cost=cost), representers=representers)
    start, core, layout = solved(program), program.core, program.layout
    other = solved(
        relaxation(posed(CART, 1, {0: [0, 1]}, CART.x[0] <= 0.2, cost=cost), representers=representers)
    )
    x, y = ((point.z - layout.centre)[:-1] / layout.unit[:-1] for point in (start, other))
    change = (y - x) @ (core.P @ (x + y) / 2 + core.q) * program.cost_unit
    assert change == pytest.approx(other.cost - start.cost, rel=1e-6)
    assert change > 0.1


@pytest.mark.parametrize("representers", [False, True], ids=["polynomials", "representers"])
def test_any_variables_give_a_solution_of_the_dynamics_on_each_cell(representers):
    swing = lq.System([[0, 1], [-9 - 4 * lq.t, -0.1]], [0, 1], drift=[0, 2])
    point = anywhere(relaxation(posed(swing, 1, {}, swing.x[0] <= 1), 2, representers=representers))

    def slope(t, x):
        return [x[1], -(9 + 4 * t) * x[0] - 0.1 * x[1] + point.curve(np.array(t))[2] + 2]

    end = point.program.layout.mesh.knots[1] - 1e-12
    flown = solve_ivp(
        slope, (0, end), point.curve(np.array(0.0))[:2], rtol=1e-11, atol=1e-13, method="DOP853"
    )
    assert flown.y[:, -1] == pytest.approx(point.curve(np.array(end))[:2], rel=1e-8)


@pytest.mark.parametrize("order", [0, 1])
def test_a_held_input_stays_held_on_a_finer_mesh(order):
    problem = attrs.evolve(posed(CART, 1, {0: [0, 0], 1: [1, 0]}), hold=lq.Hold(0.5, order=order))
    force = solved(restriction(problem)).curve(TIMES)[:, 2]
    assert force == pytest.approx(6 - 12 * TIMES if order else np.where(TIMES < 0.5, 4, -4), abs=1e-6)
