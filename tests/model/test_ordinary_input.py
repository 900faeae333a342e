"""Single precision, references apart from their weights, and copies."""

import copy
import math
import pickle

import numpy as np
import pytest

import lqdsl as lq

PLANT = lq.System([[0]], [[1]])
(x,), (u,) = PLANT.x, PLANT.u
TIMES = np.random.default_rng(0).random(500)
single = np.float32


def declare(cost, *constraints, system=PLANT, start=0):
    return lq.Problem(
        system, horizon=1, cost=cost, waypoints=[lq.Waypoint(0, [start])], constraints=constraints
    )


@pytest.mark.parametrize(
    ("function", "accuracy"),
    [
        (lambda t: single(math.sin(3 * t)), 5e-7),
        (lambda t: np.sin(40 * single(t)), 2e-5),
        (lambda t: float(np.exp(single(-5 * t))), 5e-7),
        (lambda t: single(1 + 0.01 * t), 5e-7),
        (lambda t: single(math.cos(t) + (t > 0.3)), 1e-6),
        (lambda t: single(min(2 * t, 0.7)), 5e-7),
    ],
)
def test_a_function_in_single_precision_is_smoothed_and_says_so(function, accuracy):
    form = declare(lq.Cost(R=1), lq.PathConstraint(u <= function, name="cap")).standard_form()
    rows = form.paths[0].rows
    assert len(rows.breaks) <= 20
    assert -rows(TIMES)[:, 0, -1] == pytest.approx([float(function(t)) for t in TIMES], abs=accuracy)
    assert form.sampled[0].startswith("PathConstraint 'cap' (float32, smoothed by about ")


def test_single_precision_in_the_dynamics_the_cost_and_a_bound_that_the_start_touches():
    system = lq.System([[0]], [[1]], drift=lambda t: [single(math.cos(t))])
    cost = lq.Cost(R=lambda t: single(math.exp(t)))
    floor = lq.PathConstraint(system.x[0] >= (lambda t: single(0.25 + math.sin(t) + t * t)))
    solution = declare(cost, floor, system=system, start=0.25).solve()
    # Only the end touches, so u = exp(-t) / (1 - 1/e).
    assert solution.cost == pytest.approx(1 / (1 - 1 / math.e), rel=2e-6)
    assert solution.guaranteed
    assert len(solution.sampled) == 3


@pytest.mark.parametrize(
    "function", [lambda t: single(0.1 * math.floor(20 * t)), lambda t: 1e6 + math.floor(20 * t)]
)
def test_steps_stay_exact(function):
    steps = lq.PathConstraint(u <= function, name="cap")
    assert declare(lq.Cost(R=1), steps).standard_form().sampled == ("PathConstraint 'cap'",)


@pytest.mark.parametrize(
    "function",
    [lambda t: single(t + 1e-3 * math.sin(1e9 * t)), lambda t: t + 1e-8 * math.sin(1e9 * t)],
)
def test_other_noise_is_still_refused(function):
    with pytest.raises(lq.ModelError, match="noise"):
        declare(lq.Cost(R=1), lq.PathConstraint(u <= function))


@pytest.mark.parametrize(
    ("cost", "optimum"),
    [
        (lq.Cost(Q=1, R=1) + lq.Cost(x_ref=[2]), 4 * math.tanh(1)),
        (3 * (lq.Cost(R=1, x_ref=lambda t: [2]) + lq.Cost(Q=1)), 12 * math.tanh(1)),
        (lq.Cost(x_ref=lq.Parameter("goal", [2])) + lq.Cost(Q=1, R=1), 4 * math.tanh(1)),
        (lq.Cost(R=1) + lq.Cost(Qf=1, u_ref=[2]), 2),
        (lq.Cost(R=1, u_ref=[2]) + lq.Cost(R=1), 2),
    ],
)
def test_a_reference_finds_its_weight(cost, optimum):
    assert declare(cost).solve().cost == pytest.approx(optimum, rel=1e-6)


@pytest.mark.parametrize(
    ("cost", "message"),
    [
        (lq.Cost(R=1, Qf=1, x_ref=[1], xf_ref=0), "x_ref has no effect without Q"),
        (lq.Cost(R=1, u_ref=[1]) + lq.Cost(u_ref=[2]), "u_ref has no effect without R"),
        (lq.Cost(Q=1, R=1) + lq.Cost(x_ref=[1]) + lq.Cost(x_ref=[2]), "x_ref is ambiguous"),
    ],
)
def test_a_reference_with_no_clear_weight_is_refused(cost, message):
    with pytest.raises(lq.ModelError, match=message):
        declare(cost)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda item: pickle.loads(pickle.dumps(item, protocol=4))])
def test_copies_stay_read_only(clone):
    box = lq.PathConstraint.from_matrices([[1]], upper=[3])
    problem = clone(declare(lq.Cost(Q=[[1]], R=1, x_ref=lq.Parameter("goal", [2])), box))
    solution = clone(problem.solve())
    assert solution.cost == pytest.approx(4 * math.tanh(1), rel=1e-6)
    arrays = [problem.system.A, problem.cost.Q, problem.cost.x_ref.value, problem.waypoints[0].target]
    assert not any(array.flags.writeable for array in (*arrays, solution.knots))


@pytest.mark.parametrize(
    "bound",
    [
        lq.phases({0: math.inf, 0.25: 0.5, 0.75: math.inf}),
        lambda t: 0.5 if 0.2 < t < 0.7 else math.inf,
        lambda t: 0.5 if t <= 0.5 else math.inf,
        lq.table([0, 0.5], [math.inf, 0.5], interpolation="hold"),
    ],
)
def test_a_bound_may_be_finite_on_one_interval_only(bound):
    ends = [lq.Waypoint(0, [0]), lq.Waypoint(1, [1])]
    cap = lq.PathConstraint.from_matrices(D=[[1]], upper=bound)
    solution = lq.Problem(PLANT, horizon=1, cost=lq.Cost(R=1), waypoints=ends, constraints=[cap]).solve()
    assert solution.guaranteed
    assert solution.cost == pytest.approx(0.5 * 0.5**2 + 0.5 * 1.5**2, rel=1e-6)
    assert all(solution.u(t)[0] <= bound(t) + 1e-9 for t in np.linspace(0, 1, 101).tolist())


def test_a_bound_that_is_finite_on_two_intervals_is_refused():
    with pytest.raises(lq.ModelError, match="one and the same interval"):
        declare(lq.Cost(R=1), lq.PathConstraint(u <= lq.phases({0: 1, 0.3: math.inf, 0.6: 1})))
