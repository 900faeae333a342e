"""What declarations reduce to, against rows worked out by hand."""

import copy
import math
import pickle

import attrs
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
import scipy.sparse

import lqdsl.model as lq
from lqdsl.errors import ModelError

PLANT = lq.System([[0, 1], [0, 0]], [0, 1], states=["p", "v"], inputs=["a"])
x, u = PLANT.x, PLANT.u
p, v = x
(a,) = u
M = np.array([[1.0, 2.0], [3.0, 4.0]])
Q = np.array([[2.0, 1.0], [1.0, 3.0]])
EFFORT = lq.Cost(R=1)


def declare(*constraints, cost=EFFORT, waypoints=(), horizon=1, system=PLANT):
    return lq.Declaration(system, horizon=horizon, cost=cost, waypoints=waypoints, constraints=constraints)


def path(relation, **options):
    return declare(lq.PathConstraint(relation, **options)).standard_form().paths[0]


def at(rows, time=0.5):
    return rows(np.array([time]))[0]


def running_cost(form, y, time=0.5):
    residuals = [(at(term.rows, time) @ y, at(term.weight, time)) for term in form.squares]
    return sum(r @ weight @ r for r, weight in residuals) + at(form.linear, time) @ y


ROWS = [
    (lambda: v >= -3, [[0, -1, 0, -3]]),
    (lambda: 2 * p - v / 4 + 1 <= a, [[2, -0.25, -1, 1]]),
    (lambda: p == 1, [[1, 0, 0, -1], [-1, 0, 0, 1]]),
    (lambda: M @ x <= [5, 6], [[1, 2, 0, -5], [3, 4, 0, -6]]),
    (lambda: x @ M <= 0, [[1, 3, 0, 0], [2, 4, 0, 0]]),
    (lambda: M.tolist() @ x <= 0, [[1, 2, 0, 0], [3, 4, 0, 0]]),
    (lambda: scipy.sparse.csr_array(M) @ x <= 0, [[1, 2, 0, 0], [3, 4, 0, 0]]),
    (lambda: scipy.sparse.coo_matrix(M) @ x <= 0, [[1, 2, 0, 0], [3, 4, 0, 0]]),
    (lambda: x @ scipy.sparse.csc_matrix(M) <= 0, [[1, 3, 0, 0], [2, 4, 0, 0]]),
    (lambda: M.view(np.matrix) @ x <= 0, [[1, 2, 0, 0], [3, 4, 0, 0]]),
    (lambda: np.dot(M[0], x) <= np.float32(1), [[1, 2, 0, -1]]),
    (lambda: np.array([1, 2]) >= np.array([3, 4]) * x, [[3, 0, 0, -1], [0, 4, 0, -2]]),
    (lambda: np.float64(1) - np.int64(2) * p <= 0, [[-2, 0, 0, 1]]),
    (lambda: sum(x) + np.sum(x) <= 1, [[2, 2, 0, -1]]),
    (lambda: x[["v", 0]][:1] + x["p"] + x[-1] <= 0, [[1, 2, 0, 0]]),
    (lambda: x <= [math.inf, 2], [[0, 1, 0, -2]]),
    (lambda: x <= [lq.t**2, math.inf], [[1, 0, 0, -0.25]]),
    (lambda: x <= (lambda t: [math.inf, t]), [[0, 1, 0, -0.5]]),
    (lambda: x <= [v, 1], [[1, -1, 0, 0], [0, 1, 0, -1]]),
    (lambda: (lambda t: t) * p <= math.exp, [[0.5, 0, 0, -math.exp(0.5)]]),
    (lambda: (lambda t: t * M) @ x <= 0, [[0.5, 1, 0, 0], [1.5, 2, 0, 0]]),
    (lambda: p / (1 + lq.t) <= np.sin(lq.t), [[2 / 3, 0, 0, -math.sin(0.5)]]),
    (lambda: lq.t * np.array([2, 4]) >= x, [[1, 0, 0, -1], [0, 1, 0, -2]]),
    (lambda: abs(a - 1) <= 2, [[0, 0, 1, -3], [0, 0, -1, -1]]),
    (lambda: v - 2 * np.abs(p) >= lq.t, [[2, -1, 0, 0.5], [-2, -1, 0, 0.5]]),
    (lambda: abs(p) + abs(v) <= 1, [[1, 1, 0, -1], [1, -1, 0, -1], [-1, 1, 0, -1], [-1, -1, 0, -1]]),
    (lambda: lq.norm(u) <= 1, [[0, 0, 1, -1], [0, 0, -1, -1]]),
    (lambda: a + 1 >= 2 * lq.norm([p, v - 1]), [[0, 0, -1, -1], [2, 0, 0, 0], [0, 2, 0, -2]]),
    (lambda: np.linalg.norm(x) <= math.exp, [[0, 0, 0, -math.exp(0.5)], [1, 0, 0, 0], [0, 1, 0, 0]]),
    (lambda: p <= lq.phases({0: 1, 0.5: lambda t: 4 * t}), [[1, 0, 0, -2]]),
    (lambda: x <= lq.table([1, 0], [[3, 3], [1, 2]]), [[1, 0, 0, -2], [0, 1, 0, -2.5]]),
    (lambda: p <= lq.table([0, 0.5], [1, 2], interpolation="hold"), [[1, 0, 0, -2]]),
]


@pytest.mark.parametrize(("relation", "expected"), ROWS)
def test_rows(relation, expected):
    rows = path(relation())
    assert at(rows.rows) == pytest.approx(np.array(expected), abs=1e-12)
    assert at(rows.exact) == pytest.approx(np.array(expected), abs=1e-15)


def test_names_labels_and_signs():
    form = declare(
        lq.PathConstraint(v >= -3),
        lq.PathConstraint(v >= -3),
        lq.PathConstraint(abs(p - 2 * v) <= 1),
        lq.PathConstraint(lq.norm(x) <= 2 * a + 1),
        lq.PathConstraint.from_matrices([1, 0], upper=0.3),
        lq.PathConstraint(p <= math.inf),
        waypoints=[lq.Waypoint(0, [0, None])],
    ).standard_form()
    assert [(c.name, c.labels[0], c.signs[0], c.cone) for c in form.paths] == [
        ("v >= -3", "v", -1, False),
        ("v >= -3 #2", "v", -1, False),
        ("abs(p - 2*v) <= 1", "p - 2*v", 1, False),
        ("norm(x) <= 2*a + 1", "norm(x) - 2*a", 1, True),
        ("p <= 0.3", "p", 1, False),
    ]
    assert (form.points[0].name, form.points[0].labels) == ("x(0)", ("p",))


def test_from_matrices_drops_open_sides():
    constraint = lq.PathConstraint.from_matrices(M, [0, 5], lower=[None, -1], upper=[2, np.inf], penalty=3)
    (rows,) = declare(constraint).standard_form().paths
    assert at(rows.rows).tolist() == [[1, 2, 0, -2], [-3, -4, -5, -1]]
    assert rows.penalty == 3


def test_only_python_functions_count_as_sampled():
    form = declare(
        lq.PathConstraint(p <= 8 * (lq.t - 0.5) ** 2),
        lq.PathConstraint(p <= lq.table([0, 0.1, 0.7], [1, 2, 1]) * lq.phases({0: 1, 1 / 3: 2})),
        lq.PathConstraint(p <= lq.Varying(lambda t: 1 if t <= 0.2 else 2, jumps=[0.2]), name="ceiling"),
    ).standard_form()
    assert form.sampled == ("PathConstraint 'ceiling'",)
    assert form.paths[0].rows.coefficients.shape[:2] == (1, 3)
    assert form.paths[1].rows.breaks.tolist() == [0, 0.1, 1 / 3, 0.7, 1]
    assert (at(form.paths[2].exact, 0.2)[0, -1], at(form.paths[2].rows, 0.2)[0, -1]) == (-1, -2)


def test_a_function_is_called_once_per_time_in_its_window_and_not_on_rebinding():
    calls = []

    def bound(t):
        calls.append(t)
        return 1 / t

    problem = declare(lq.PathConstraint(abs(p - lq.Parameter("centre", 0)) <= bound, during=(0.25, 0.75)))
    count = len(calls)
    (rows,) = problem.standard_form(centre=1).paths
    assert at(rows.rows)[:, -1] == pytest.approx([-3, -1])
    assert at(rows.exact, 0.25)[:, -1].tolist() == [-5, -3]
    assert count == len(calls) == len(set(calls))
    assert (min(calls), max(calls), set(map(type, calls))) == (0.25, 0.75, {float})


def test_waypoints_and_links():
    start = lq.Waypoint(-1e-17, np.array([[1], [2]]), name="start")
    waypoints = [
        start,
        start,
        lq.Waypoint(1e-16, (1, 2), name="start"),
        lq.Waypoint(0.5, [None, None]),
        lq.Waypoint(0.5, lq.t * v <= math.exp),
        lq.Waypoint(1 + 1e-15, lq.norm(x) <= 1),
        lq.Link(x.at(1) == 2 * x.at(0) + lq.Parameter("shift", [3, 4])),
    ]
    first, middle, last, link = declare(waypoints=waypoints).standard_form().points
    assert (first.times.tolist(), first.offset.tolist(), first.sense) == ([0], [-1, -2], "equal")
    assert (middle.matrices.tolist(), middle.offset.tolist()) == ([[[0, 0.5]]], [-math.exp(0.5)])
    assert (last.times.tolist(), last.sense, last.offset.tolist()) == ([1], "cone", [-1, 0, 0])
    assert (link.kind, link.times.tolist(), link.offset.tolist()) == ("Link", [1, 0], [-3, -4])
    assert link.matrices.tolist() == [[[1, 0], [0, 1]], [[-2, 0], [0, -2]]]


Y = np.array([0.3, -0.7, 1.1, 1.0])
X, U = Y[:2], Y[2]
E = X - [1, 0.5]
COSTS = [
    (lambda: lq.Cost(Q=2, R=np.float32(3)), 2 * X @ X + 3 * U**2),
    (
        lambda: lq.Cost(Q=Q, R=2, N=[0.1, 0.2], x_ref=lambda t: [1, t], u_ref=1),
        E @ Q @ E + 2 * (U - 1) ** 2 + 2 * (E @ [0.1, 0.2]) * (U - 1),
    ),
    (lambda: np.float64(3) * (lq.Cost(Q=lambda t: t * Q) + lq.Cost.integral(p)) / 2, 0.75 * X @ Q @ X + 0.45),
    (lambda: sum([lq.Cost(Q=1), lq.Cost(N=[0.5, 0])]), X @ X + X[0] * U),
    (lambda: lq.Cost.integral(lq.t * (p - math.exp) ** 2 - v + 2), 0.5 * (0.3 - math.exp(0.5)) ** 2 + 2.7),
    (lambda: lq.Cost.integral(0.5 * x @ Q @ x + 2 * a * a + u**2), 0.5 * X @ Q @ X + 3 * U**2),
    (lambda: lq.Cost.integral((x - [1, lq.t]) @ Q @ (x - [1, lq.t])), E @ Q @ E),
    (lambda: lq.Cost.integral(x @ (np.diag([1, 0]) @ x) + [2, 3] @ x**2), [3, 3] @ X**2),
    (
        lambda: lq.Cost.integral(sum(x**2) + lq.norm(x) ** 2 + lq.sum_squares([p, 2 * a])),
        2 * X @ X + 0.09 + 4 * U**2,
    ),
]


@pytest.mark.parametrize(("cost", "expected"), COSTS)
def test_running_costs(cost, expected):
    form = declare(cost=cost() + EFFORT).standard_form()
    assert running_cost(form, Y) == pytest.approx(expected + U**2, rel=1e-12)


def test_costs_at_instants():
    cost = (
        lq.Cost(Q=1, R=1, x_ref=[5, 5], Qf=Q, qf=[1, 2], xf_ref=0)
        + lq.Cost.at(0.5, lq.t * (p - lq.Parameter("goal", 0)) ** 2 + 3 * v**2 - v)
        + 2 * lq.Cost.smooth(1, lambda z: np.exp(z).sum(), np.exp)
    )
    form, z = declare(cost=cost).standard_form(goal=1), np.append(X, 1)
    values = {c.time: c.rows @ z @ c.weight @ (c.rows @ z) + c.linear @ z for c in form.point_costs}
    assert values == pytest.approx({1: X @ Q @ X + X @ [1, 2], 0.5: 0.5 * 0.49 + 3 * 0.49 + 0.7})
    assert form.smooth_costs[0].function(X) == pytest.approx(2 * np.exp(X).sum())
    assert form.smooth_costs[0].gradient(X) == pytest.approx(2 * np.exp(X))


def test_definiteness_does_not_depend_on_units():
    system = lq.System(np.zeros((2, 2)), np.eye(2))
    R = np.array([[1e-12, 5e-4], [5e-4, 1e6]])
    assert (
        at(declare(cost=lq.Cost(R=R), system=system).standard_form().squares[0].weight).tolist() == R.tolist()
    )
    with pytest.raises(ModelError, match="semidefinite"):
        lq.Cost(R=np.diag([-1e-12, 1e6]))


def test_a_singular_weight_in_single_precision_is_accepted():
    for row in np.random.default_rng(0).random((10, 2), dtype=np.float32):
        weight = lq.Cost(Q=np.outer(row, row)).Q
        assert weight == pytest.approx(np.outer(row, row), rel=1e-6)
        assert np.linalg.eigvalsh(weight)[0] > -1e-11


def parametric():
    goal, limit = lq.Parameter("self", [1, 2]), lq.Parameter("limit", 3)
    return declare(
        lq.PathConstraint(abs(u) <= limit, name="force"),
        lq.PathConstraint.from_matrices([1, 0], lower=goal[0], upper=limit, name="<b>"),
        lq.PathConstraint(lq.norm(x) <= 5 + lq.t, name="ball"),
        cost=lq.Cost(Q=1, R=1, x_ref=goal),
        waypoints=[lq.Waypoint(1, goal), lq.Waypoint(0, [limit, None])],
    )


def test_parameters_are_set_everywhere():
    problem = parametric()
    form = problem.standard_form(self=[4, 5], limit=6)
    assert [at(c.rows)[:, -1].tolist() for c in form.paths[:2]] == [[-6, -6], [-6, 4]]
    assert [point.offset.tolist() for point in form.points] == [[-4, -5], [-6]]
    assert running_cost(form, np.array([4, 5, 0, 1])) == 0
    assert form.paths[2] is problem.standard_form().paths[2]
    assert problem.standard_form().points[0].offset.tolist() == [-1, -2]
    assert {name: item.value.tolist() for name, item in problem.parameters.items()} == {
        "self": [1, 2],
        "limit": 3,
    }


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"limt": 1}, "unknown parameter 'limt'; its parameters are 'self', 'limit'"),
        ({"self": 1}, r"'self' must have shape \(2,\)"),
        ({"limit": math.nan}, "'limit'.*NaN"),
        ({"limit": 0.5}, "'<b>': the lower bound 1 of p is above its upper bound 0.5"),
    ],
)
def test_bad_parameter_values(values, message):
    with pytest.raises(ModelError, match=message):
        parametric().standard_form(**values)


def test_tightening_adds_up_and_keeps_the_class_and_the_parameters():
    @attrs.frozen
    class Subclass(lq.Declaration):
        pass

    base = parametric()
    problem = Subclass(PLANT, horizon=1, cost=EFFORT, constraints=base.constraints)
    tight = problem.tightened(0.5).tightened({"force": 0.25})
    force, _, ball = tight.standard_form(limit=10).paths
    assert type(tight) is Subclass
    assert at(force.rows)[:, -1].tolist() == at(force.exact)[:, -1].tolist() == [-9.25, -9.25]
    assert at(ball.rows)[:, -1] == pytest.approx([-5, 0, 0])
    with pytest.raises(ModelError, match="unknown constraint 'fierce'"):
        problem.tightened({"fierce": 1})


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda item: pickle.loads(pickle.dumps(item))])
def test_copies_keep_their_variables(clone):
    problem = clone(parametric())
    added = lq.PathConstraint(problem.system.x[1] + v <= problem.parameters["limit"])
    grown = attrs.evolve(problem, constraints=[*problem.constraints, added])
    assert at(grown.standard_form(limit=7).paths[-1].rows).tolist() == [[0, 2, 0, -7]]


def test_problems_with_lambdas_survive_cloudpickle():
    cloudpickle = pytest.importorskip("cloudpickle")
    problem = pickle.loads(cloudpickle.dumps(declare(lq.PathConstraint(p <= (lambda t: 3 * t)))))
    assert at(problem.standard_form().paths[0].exact)[0, -1] == -1.5


def test_arrays_are_copied_and_read_only():
    A, target = M.copy(), np.array([1.0, 2.0])
    system, waypoint = lq.System(A, [0, 1]), lq.Waypoint(0, target)
    A[:], target[:] = 0, 0
    form = declare(system=system, waypoints=[waypoint]).standard_form()
    assert at(form.dynamics)[:, :2].tolist() == M.tolist()
    assert form.points[0].offset.tolist() == [-1, -2]
    assert not any(a.flags.writeable for a in (system.A, waypoint.target, form.points[0].matrices))


def test_a_long_sum_of_varying_terms():
    assert at(path(sum(lq.t * p for _ in range(1200)) <= 1).rows)[0, 0] == pytest.approx(600)


def test_html_is_escaped():
    assert "&lt;b&gt;" in parametric()._repr_html_()
    assert "<b>" not in parametric()._repr_html_()


def test_models_of_python_control_keep_their_names():
    control = pytest.importorskip("control")
    model = control.ss(M, [[0], [1]], [[1, 1]], [[2]], states=["p", "v"], inputs=["f"], outputs=["load"])
    system = lq.System.from_model(model)
    form = declare(lq.PathConstraint(system.y["load"] >= 1), system=system).standard_form()
    assert (form.states, form.inputs, form.paths[0].labels) == (("p", "v"), ("f",), ("load",))
    assert at(form.paths[0].rows).tolist() == [[-1, -1, -2, 1]]
    assert lq.System.from_model(control.tf([1], [1, 3])).A.tolist() == [[-3]]


def test_models_of_scipy():
    assert lq.System.from_model(scipy.signal.TransferFunction([1], [1, 3])).A.tolist() == [[-3]]
    with pytest.raises(ModelError, match="discrete time"):
        lq.System.from_model(scipy.signal.dlti([1], [1, 0.5]))


def test_an_infinite_horizon_ends_in_the_regulator():
    cost = lq.Cost(Q=np.diag([1, 0]), R=1)
    form = declare(cost=cost, horizon=math.inf).standard_form()
    root = math.sqrt(2)
    assert form.tail.value == pytest.approx(np.array([[root, 1], [1, root]]))
    assert form.tail.gain == pytest.approx(np.array([[1, root]]))
    assert form.horizon == pytest.approx(root)
    windowed = declare(
        lq.PathConstraint(p <= 1, during=(0, 3)), cost=cost + lq.Cost.at(2, p), horizon=math.inf
    )
    assert (windowed.standard_form().horizon, len(windowed.standard_form().point_costs)) == (3, 1)


def test_an_infinite_horizon_with_a_cross_term():
    N = np.array([[0.1], [0.3]])
    tail = declare(cost=lq.Cost(Q=Q, R=4, N=N), horizon=math.inf).standard_form().tail
    P = scipy.linalg.solve_continuous_are(PLANT.A, PLANT.B, Q, [[4]], s=N)
    assert tail.gain == pytest.approx((PLANT.B.T @ P + N.T) / 4)
