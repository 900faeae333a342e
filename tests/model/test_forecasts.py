"""A table of parameters is the table of their values."""

import numpy as np
import pytest
from sampled import CART, position, regulator, speed

import lqdsl as lq

TIMES, VALUES = [2, 0, 0.7], [0.5, 0.2, 1.0]
EFFORT = lq.Cost(R=1)
USES = {
    "a square": lambda data: (EFFORT + lq.Cost.integral(9 * (position - data) ** 2), [], []),
    "references": lambda data: (
        lq.Cost(Q=1, R=1, Qf=1, x_ref=[data, 0], xf_ref=[data, 0], u_ref=data),
        [],
        [],
    ),
    "a target": lambda data: (EFFORT, [lq.Waypoint(1.5, [data, None])], []),
    "a bound": lambda data: (
        lq.Cost(R=1, u_ref=3),
        [],
        [lq.PathConstraint.from_matrices([0, 1], upper=data)],
    ),
    "a radius": lambda data: (lq.Cost(R=1, u_ref=3), [], [lq.norm([position, speed]) <= 2 * data]),
}


def posed(cost, stops, limits):
    return lq.Problem(
        CART, horizon=2, cost=cost, waypoints=[lq.Waypoint(0, [0, 0]), *stops], constraints=limits
    )


@pytest.mark.parametrize("interpolation", ["linear", "hold"])
@pytest.mark.parametrize("use", USES)
def test_it_stands_where_a_parameter_does(use, interpolation):
    forecast = lq.table(TIMES, lq.Parameter("forecast", np.ones(3)), interpolation)
    found = posed(*USES[use](forecast)).compile().solve(forecast=VALUES)
    expected = posed(*USES[use](lq.table(TIMES, VALUES, interpolation))).solve()
    assert found.cost == pytest.approx(expected.cost, rel=3e-6)


def test_a_matrix_gives_a_vector_for_each_time_and_serves_nowhere_else():
    course = lq.Parameter("course", np.zeros((2, 2)))
    problem = regulator(cost=lq.Cost(Q=1, R=1, x_ref=lq.table([0, 2], course)))
    controller, values = lq.Controller(problem), np.array([[0.0, 1], [2, 1]])
    controller.step(np.zeros(2), course=values)
    expected = regulator(cost=lq.Cost(Q=1, R=1, x_ref=[lq.t, 1])).solve().cost
    assert controller.plan().cost == pytest.approx(expected)
    assert problem.compile().solve(course=values.tolist()).cost == pytest.approx(expected)
    assert problem.parameters["course"].value.shape == (2, 2)
    with pytest.raises(lq.ModelError, match="'course' must be a number or a vector"):
        lq.Waypoint(1, course)


def test_a_list_gives_a_vector_for_each_time():
    later = lq.table([0, 2], [[0, 1], lq.Parameter("later", [0, 0])])
    found = posed(lq.Cost(Q=1, R=1, x_ref=later), [], []).compile().solve(later=[2, 1])
    assert found.cost == pytest.approx(posed(lq.Cost(Q=1, R=1, x_ref=[lq.t, 1]), [], []).solve().cost)


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (lq.Parameter("three", [1, 2, 3]), "2 times, but three has 3 values"),
        (CART.x, "must be numbers or Parameters"),
        ([lq.Variable("level"), 1], "must be numbers or Parameters"),
        ([lq.Parameter("two", [1, 2]), 1], "one shape"),
    ],
)
def test_what_it_refuses(values, cause):
    with pytest.raises(lq.ModelError, match=f"table: .*{cause}"):
        lq.table([0, 1], values)
