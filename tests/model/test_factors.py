"""A parameter that multiplies gives what the same problem gives with that number written in."""

import math
import pickle

import numpy as np
import pytest

import lqdsl as lq

CART = np.array([[0.0, 1], [0, 0]])
HALVES = [0, 1]


def steer(*, A=CART, B=(0, 1), drift=None, cost=None, limit=None, link=None, horizon=2, hold=0.25):
    system = lq.System(A, B, drift=drift, states=["p", "v"], inputs=["f"])
    (p, v), (f,) = system.x, system.u
    limits = [lq.PathConstraint(abs(f) <= 2, during=(0, 1.5)), *([limit(p, v, f)] if limit else [])]
    return lq.Problem(
        system,
        horizon=horizon,
        hold=hold,
        cost=cost(p, v, f) if cost else lq.Cost(Q=1, R=0.1),
        waypoints=[lq.Waypoint(0, [-2, 0]), *([link(p, v)] if link else [])],
        constraints=limits,
    )


def adding(term):
    return lambda k: steer(cost=lambda *y: lq.Cost(Q=1, R=0.1) + term(k, *y))


USES = {
    "A": (lambda A: steer(A=A), CART, [[0, 1], [-1, -0.3]]),
    "B": (lambda B: steer(B=B), [[0], [1]], [[0.1], [2]]),
    "drift": (lambda d: steer(drift=d), [0, 0], [0, -0.5]),
    "entries of A and B": (lambda w: steer(A=[[0, 1], [-(w**2), -0.2 * w]], B=[0, 1 / w]), 1.0, 2.0),
    "functions of it": (lambda a: steer(B=[np.sin(a), np.cos(a)]), 0.0, 0.3),
    "a sum of matrices": (lambda D: steer(A=CART - 0.5 * D.T @ D), np.zeros((2, 2)), [[0.1, 1], [0, 0.5]]),
    "A for each period": (
        lambda A: steer(A=lq.table(HALVES, A, "hold")),
        [CART, CART],
        [CART, CART - np.eye(2)],
    ),
    "B for each period": (lambda B: steer(B=lq.table(HALVES, B)), [[0, 1], [0, 1]], [[0, 1], [0.1, 2]]),
    "Q and Qf": (lambda Q: steer(cost=lambda *_: lq.Cost(Q=Q, R=0.1, Qf=3 * Q)), np.eye(2), [[2, 1], [1, 1]]),
    "R": (lambda R: steer(cost=lambda *_: lq.Cost(Q=1, R=R)), 1.0, 0.01),
    "a price": (
        adding(lambda k, p, v, f: lq.Cost.integral(lq.table(HALVES, k, "hold") * f)),
        [0, 0],
        [1, -1],
    ),
    "a weight": (
        adding(lambda k, p, v, f: lq.Cost.integral(k * v**2 + abs(f) * k + k * lq.pos(p))),
        0.0,
        2.0,
    ),
    "a matrix in a square": (
        adding(lambda P, p, v, f: lq.Cost.at(1, np.hstack([p, v]) @ P @ np.hstack([p, v]))),
        np.eye(2),
        [[3, 1], [1, 2]],
    ),
    "a whole cost": (
        adding(lambda k, p, v, f: k * (lq.Cost(R=1) + lq.Cost.peak(v) + lq.Cost.at(1, p))),
        1.0,
        0.3,
    ),
    "a normal": (lambda c: steer(limit=lambda p, v, f: c @ np.hstack([p, v]) <= 0.6), [0, 1], [0.2, 1]),
    "from_matrices": (
        lambda C: steer(limit=lambda *_: lq.PathConstraint.from_matrices(C, upper=0.6)),
        np.eye(2),
        [[0, 1], [1, 2]],
    ),
    "a factor and a bound": (lambda k: steer(limit=lambda p, v, f: k * (v - k) / 2 <= k * k / 4), 1.0, 0.5),
    "a rate": (lambda k: steer(limit=lambda p, v, f: abs(k * lq.rate(f)) <= 1), 0.1, 1.0),
    "a budget": (lambda k: steer(limit=lambda p, v, f: lq.IntegralConstraint(k * v, upper=1 / k)), 0.1, 1.0),
    "a link": (lambda k: steer(link=lambda p, v: (k * p).at(lq.END) == k * v.at(1) - 1), 1.0, 2.0),
    "phases": (lambda k: steer(limit=lambda p, v, f: lq.phases({0: 1, 1: k}) * v <= 1), 1.0, 2.0),
    "an infinite horizon": (lambda A: steer(A=A, horizon=math.inf, hold=None), CART, [[0, 1], [1, 0]]),
}


@pytest.mark.parametrize("name", USES)
def test_it_gives_what_the_number_gives(name):
    declare, default, value = USES[name]
    problem = declare(lq.Parameter("k", default))
    assert list(problem.parameters) == ["k"]
    compiled = problem.compile()
    for given in (value, default):
        found, expected = compiled.solve(k=given), declare(np.array(given, float)[()]).solve()
        assert found.guaranteed
        assert found.cost == pytest.approx(expected.cost, rel=3e-6)


def test_a_sweep_and_a_copy_take_it():
    problem = pickle.loads(pickle.dumps(steer(B=[0, 1 / lq.Parameter("mass", 1.0)])))
    costs = [case.solution.cost for case in lq.sweep(problem, {"mass": [1, 3]}, progress=False)]
    assert costs == pytest.approx([steer(B=[0, 1 / mass]).solve().cost for mass in (1, 3)], rel=3e-6)


def test_values_and_stored_files_know_it(tmp_path):
    price = lq.table(HALVES, lq.Parameter("price", [0, 0]), "hold")
    problem = steer(cost=lambda p, v, f: lq.Cost(Q=1, R=0.1) + lq.Cost.integral(price * f))
    problem.compile().solve(price=[1, -3]).save(tmp_path / "a.npz")
    solution = lq.load_solution(tmp_path / "a.npz")
    assert solution.value(price * problem.system.u[0], 1.5) == pytest.approx(-3 * solution.u(1.5)[0])


@pytest.mark.parametrize(
    ("name", "value", "words"),
    [
        ("a weight", -50, "Parameter 'k'.*not convex"),
        ("Q and Qf", [[1, 2], [2, 1]], "Parameter 'k'.*semidefinite"),
        ("a whole cost", -1, "Parameter 'k'.*not convex"),
        ("entries of A and B", 0, "Parameter 'k'.*infinite"),
        ("A", np.eye(3), r"Parameter 'k' must have shape \(2, 2\)"),
        ("A", [[0, np.nan], [0, 0]], "Parameter 'k'.*NaN"),
    ],
)
def test_a_wrong_value_names_the_parameter_and_loses_nothing(name, value, words):
    declare, default, _ = USES[name]
    compiled = declare(lq.Parameter("k", default)).compile()
    with pytest.raises(lq.ModelError, match=words):
        compiled.solve(k=value)
    assert compiled.solve().guaranteed


def test_two_parameters_of_one_name_are_refused():
    with pytest.raises(lq.ModelError, match="two different Parameters are named 'k'"):
        steer(B=[0, lq.Parameter("k", 1)], limit=lambda p, v, f: v <= lq.Parameter("k", 1))
