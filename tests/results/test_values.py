"""Expressions, outputs and the terms of the cost, read off a solution."""

import math
import pickle

import numpy as np
import pytest
import scipy.signal
from scipy import integrate
from solved import NAMES, bounce, cart, force, position, solved, speed

import lqdsl as lq

T = np.linspace(0, 1, 5)
# The free bounce has the force -2.
P, V = T - T**2, 1 - 2 * T


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        (position + 2 * speed, P + 2 * V),
        ("force", -2 + 0 * T),
        (cart.x, np.column_stack([P, V])),
        ([speed, lq.t], np.column_stack([V, T])),
        (lq.table([0, 1], [1, 3]) * speed, (1 + 2 * T) * V),
        (math.cos, np.cos(T)),
        (1 - abs(speed) - abs(position), 1 - abs(V) - P),
        (2 * lq.norm(cart.x) + force, 2 * np.hypot(P, V) - 2),
        (cart.x**2 + 1, np.column_stack([P, V]) ** 2 + 1),
        (cart.x @ np.array([[2, 1], [1, 1]]) @ cart.x + lq.t * force**2, P**2 + (P + V) ** 2 + 4 * T),
        (position - position.at(0.5), P - 0.25),
    ],
)
def test_an_expression_has_its_closed_form(expression, expected):
    solution = solved("free")
    assert solution.value(expression, T) == pytest.approx(expected, abs=1e-8)
    assert solution.value(expression, 0.25) == pytest.approx(expected[1], abs=1e-8)
    assert solution.value(expression, []).shape == expected[:0].shape


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((speed,), "give t"),
        ((speed, 2), "outside the horizon"),
        (("spead", 0), "choose from"),
        ((speed <= 1, 0), "expected an expression"),
        ((lq.System(0, 1).x, 0), "another system"),
    ],
)
def test_what_has_no_value_is_refused(arguments, message):
    with pytest.raises(lq.ModelError, match=message):
        solved("free").value(*arguments)


def test_outputs_and_parameters_survive_saving_and_pickling(tmp_path):
    plant = lq.System.from_model(scipy.signal.StateSpace([[0]], [[1]], [[3]], [[2]]))
    goal = lq.Parameter("goal", 1)
    ends = [lq.Waypoint(0, [0]), lq.Waypoint(1, [goal])]
    solution = lq.Problem(plant, horizon=1, cost=lq.Cost(R=1), waypoints=ends).compile().solve(goal=2)
    solution.save(tmp_path / "s")
    for copy in (solution, pickle.loads(pickle.dumps(solution)), lq.load_solution(tmp_path / "s")):
        assert copy.y(T)[:, 0] == pytest.approx(6 * T + 4)
        assert copy.value("y0", T) == pytest.approx(6 * T + 4)
        assert (copy.value(goal), copy.value(plant.x[0].at(0.5) - goal)) == pytest.approx((2, -1))
        assert copy.costs == pytest.approx({"R": 4})
    assert solved("free").y(T) == pytest.approx(solved("free").x(T))


@pytest.mark.parametrize("name", NAMES)
def test_the_terms_explain_the_whole_cost(name):
    assert "other" not in solved(name).costs
    assert sum(solved(name).costs.values()) == pytest.approx(solved(name).cost, rel=1e-9)


def test_each_term_agrees_with_quadrature():
    price = lq.table([0, 0.3], [1, -2], "hold")
    cost = lq.Cost(Q=2, R=1, x_ref=[1, 0], Qf=3, xf_ref=[0, 1]) + lq.Cost.integral(price * force)
    cost += (
        lq.Cost.at(0.5, speed) + lq.Cost.integral(speed) + lq.Cost.smooth(1, lambda x: x @ x, lambda x: 2 * x)
    )
    soft = lq.PathConstraint(abs(speed) <= 0.5, penalty=0.25, name="slow")
    problem = lq.Problem(cart, horizon=1, cost=cost, waypoints=[lq.Waypoint(0, [0, 1])], constraints=[soft])
    s = problem.solve(lq.Certified(tol=1e-3))

    def area(function):
        return integrate.quad(function, 0, 1, points=s.knots[1:-1], limit=999)[0]

    expected = [
        area(lambda t: 2 * np.sum((s.x(t) - [1, 0]) ** 2)),
        area(lambda t: s.u(t)[0] ** 2),
        area(lambda t: price(t) * s.u(t)[0]),
        area(lambda t: s.x(t)[1]),
        3 * np.sum((s.x(1) - [0, 1]) ** 2),
        s.x(0.5)[1],
        s.x(1) @ s.x(1),
        area(lambda t: 0.25 * max(abs(s.x(t)[1]) - 0.5, 0)),
    ]
    assert list(s.costs.values()) == pytest.approx(expected, rel=1e-5)
    assert list(s.costs)[3:6] == ["speed", "Qf", "speed at t=0.5"]
    assert "penalty of slow" in str(s)


@pytest.mark.parametrize(
    ("waypoints", "free"),
    [
        ([lq.Waypoint(1, [1, 0])], ["position", "speed"]),
        ([lq.Waypoint(0, {"position": 0}), lq.Waypoint(0, speed >= 1)], ["speed"]),
        ([lq.Waypoint(0, position + speed == 1)], ["position", "speed"]),
        ([lq.Waypoint(0, position + speed == 1), lq.Waypoint(0, 1e-9 * speed == 0)], []),
        ([lq.Waypoint(1, [1, 0]), lq.Link(cart.x.at(0) == cart.x.at(1))], []),
    ],
)
def test_the_summary_says_which_states_start_free(waypoints, free):
    text = str(lq.Problem(cart, horizon=1, cost=lq.Cost(Q=1, R=1), waypoints=waypoints).solve())
    assert ("free" in text) == bool(free)
    assert [name for name in cart.states if f"{name} = " in text.replace("\n", " ")] == free


def test_exports_take_a_step(tmp_path):
    solution = solved("free")
    assert solution.to_dataframe(step=0.3)["t"].tolist() == pytest.approx([0, 0.3, 0.6, 0.9, 1])
    solution.to_csv(tmp_path / "s.csv", step=0.01)
    assert len((tmp_path / "s.csv").read_text().splitlines()) == 1 + 101
    with pytest.warns(UserWarning, match="step=0.01"):
        assert len(solution.to_dataframe(0.01)) == 1
    for options in ({"step": 0}, {"step": 1e-12}, {"step": 0.1, "t": T}):
        with pytest.raises(lq.ModelError, match="step"):
            solution.to_json(tmp_path / "s.json", **options)


@pytest.mark.parametrize("width", [40, 60, 80])
def test_reports_fit_the_terminal(width, monkeypatch):
    monkeypatch.setenv("COLUMNS", str(width))
    problem = bounce(lq.PathConstraint(position <= 0.2, name="a wall with a name that goes on and on and on"))
    table = lq.compare(problem, [lq.Certified(), lq.SOC(20, eta=0.0001, norm_weight=100), lq.Discretized(4)])
    for report in (table, table[2].solution, lq.check_hypotheses(problem)):
        assert max(map(len, str(report).splitlines())) <= width
    assert f"{table[0].cost:.8g}" in str(table)
