"""Bounds on squares, and the positive part, against what can be written without them."""

import numpy as np
import pytest

import lqdsl as lq

cart = lq.System([[0, 1], [0, 0]], [0, 1], states=["p", "v"], inputs=["f"])
(p, v), (f,), x = cart.x, cart.u, cart.x
TIMES = np.linspace(0, 2, 4001)
P = np.array([[1.0, 0.3], [0.3, 2.0]])


def move(*limits, cost=None, waypoints=(), scale=1.0, **options):
    ends = [lq.Waypoint(0, [0, 0]), lq.Waypoint(2, [scale, 0]), *waypoints]
    return lq.Problem(
        cart, horizon=2, cost=cost or lq.Cost(R=1), waypoints=ends, constraints=limits, **options
    )


@pytest.mark.parametrize("scale", [1.0, 1e-6, 1e6])
@pytest.mark.parametrize(
    ("square", "other"),
    [
        (lambda s: x @ P @ x <= 1.5 * s**2, lambda s: lq.norm(np.linalg.cholesky(P).T @ x) <= 1.5**0.5 * s),
        (lambda s: 0.49 * s**2 >= v**2, lambda s: abs(v) <= 0.7 * s),
        (lambda s: x @ np.diag([0, 4]) @ x <= 1.96 * s**2, lambda s: abs(v) <= 0.7 * s),
        (lambda s: x**2 <= [4 * s**2, 0.49 * s**2], lambda s: abs(v) <= 0.7 * s),
        (lambda s: v**2 + 0.25 * f**2 <= 0.5 * s**2, lambda s: lq.norm([v, 0.5 * f]) <= 0.5**0.5 * s),
        (lambda s: v**2 <= 0.6 * s * v + 0.07 * s**2, lambda s: v <= 0.7 * s),
    ],
)
def test_a_bound_on_squares_is_its_norm(square, other, scale):
    found, expected = (move(limit(scale), scale=scale).solve() for limit in (square, other))
    assert found.guaranteed
    assert found.cost == pytest.approx(expected.cost, rel=3e-6)
    assert found.cost > 1.501 * scale**2  # it binds


@pytest.mark.parametrize("bound", [lq.table([0, 1, 2], [1, 0.45, 1]), lq.phases({0: 1, 0.9: 0.49})])
def test_the_bound_may_vary(bound):
    solution = move(v**2 <= bound).solve()
    slack = np.array([bound(t) for t in TIMES[::10]]) - solution.x(TIMES[::10])[:, 1] ** 2
    assert (solution.guaranteed, solution.assumptions) == (True, ())
    assert -1e-9 < slack.min() < 1e-4


def test_the_bound_may_be_a_parameter_or_a_variable():
    compiled = move(v**2 <= lq.Parameter("most", 1.0)).compile()
    assert compiled.solve(most=0.49).cost == pytest.approx(move(v <= 0.7).solve().cost, rel=3e-6)
    with pytest.raises(lq.ModelError, match=r"'most'.*nothing can meet"):
        compiled.solve(most=-1)
    top = lq.Variable("top")
    sized = move(f**2 <= top, cost=lq.Cost.at(0, top), hold=0.25).solve()
    assert sized.value(top) == pytest.approx(1, rel=1e-5)


def test_a_waypoint_may_bound_a_square():
    found, expected = (
        move(waypoints=[lq.Waypoint(1, r)]).solve() for r in (x @ x <= 0.49, lq.norm(x) <= 0.7)
    )
    assert found.cost == pytest.approx(expected.cost, rel=3e-6)


@pytest.mark.parametrize("square", [x @ P @ x, 3 * v**2])
def test_margins_are_in_the_users_terms(square):
    problem = move(lq.PathConstraint(square <= 4, name="bowl"))
    solution = problem.solve()
    largest = solution.value(square, TIMES).max()
    assert solution.margins["bowl"].slack == pytest.approx(4 - largest, rel=1e-6)
    assert problem.tightened(2.5).solve().value(square, TIMES).max() == pytest.approx(1.5, rel=1e-5)


def relaxation(problem):
    with pytest.raises(lq.InfeasibleError) as caught:
        problem.solve()
    return {conflict.name: conflict for conflict in caught.value.conflicts}["it"].relaxation


def test_a_relaxation_is_in_the_users_terms_or_absent():
    assert 0.15 < relaxation(move(lq.PathConstraint(v**2 <= 0.1, name="it"))) < 0.2  # the mean speed is 0.5
    assert 0.99 < relaxation(move(waypoints=[lq.Waypoint(2, x @ x <= 0.01, name="it")])) < 1.3
    assert relaxation(move(lq.PathConstraint(v**2 <= 0.1 + 0.01 * p, name="it"))) is None


def test_the_sensitivity_is_in_the_users_terms():
    at, beside = (move(lq.PathConstraint(x @ P @ x <= a, name="bowl")).solve() for a in (1.45, 1.452))
    assert at.multipliers["bowl"].sensitivity == pytest.approx((beside.cost - at.cost) / 0.002, rel=0.03)


@pytest.mark.parametrize(
    "declare",
    [
        lambda pos: {"cost": lq.Cost(R=0.1) + lq.Cost.integral(0.1 * f + (1 + lq.t) * pos(f - 0.5))},
        lambda pos: {"cost": lq.Cost(R=0.1) + lq.Cost.integral(sum(pos(x[i] - 0.6) for i in (0, 1)))},
        lambda pos: {"cost": lq.Cost(R=1) + lq.Cost.at(1, 2 * pos(v - 0.5)) + lq.Cost.at(1, pos(-p))},
        lambda pos: {"cost": lq.Cost(R=1) + lq.Cost.peak(3 * pos(v - 0.5))},
        lambda pos: {"limits": [pos(f) + 0.5 * v <= 1.2]},
        lambda pos: {"limits": [pos(v - 0.5) <= 0.2]},
        lambda pos: {"limits": [lq.IntegralConstraint(2 * pos(f), upper=1.4)]},
    ],
)
def test_the_positive_part_stands_wherever_abs_may(declare):
    solutions = []
    for pos in (lq.pos, lambda e: (abs(e) + e) / 2):
        given = declare(pos)
        solutions.append(move(*given.pop("limits", ()), hold=0.1, **given).solve())
    assert solutions[0].guaranteed
    assert solutions[0].cost == pytest.approx(solutions[1].cost, rel=3e-6)
    assert sum(solutions[0].costs.values()) == pytest.approx(solutions[0].cost)
    assert "other" not in solutions[0].costs


def test_the_positive_part_has_values_and_entries():
    solution = move().solve()
    expected = np.maximum(solution.x(TIMES) - 0.5, 0)
    assert solution.value(lq.pos(x - 0.5), TIMES) == pytest.approx(expected)
    assert solution.value(sum(lq.pos(x - 0.5)) + f**2 - 0 * f, TIMES) == pytest.approx(
        expected.sum(axis=1) + solution.u(TIMES)[:, 0] ** 2
    )
    assert (lq.pos(-2), lq.pos(lq.t - 1)(3)) == (0, 2)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: x @ x >= 1, "KeepOut"),
        (lambda: v**2 == 1, "not convex"),
        (lambda: v**2 <= p**2, "must be affine"),
        (lambda: v**2 <= -1, "nothing can meet"),
        (lambda: v**2 + abs(p) <= 1, "not a single cone"),
        (lambda: move(lq.PathConstraint(v**2 <= 1, penalty=1)), "takes no penalty"),
        (lambda: np.maximum(f, 0), "lq.pos"),
        (lambda: max(f, 0), "lq.pos"),
        (lambda: max(0, f), "lq.pos"),
        (lambda: lq.pos(f) >= 1, "not convex"),
        (lambda: 3 * lq.pos(f) - lq.pos(-f), r"\(buy - sell\) \* lq.pos"),
        (lambda: lq.pos(abs(f) - 1), "penalty="),
    ],
)
def test_what_is_refused(call, words):
    with pytest.raises(lq.ModelError, match=words):
        call()
