"""Labels, masks and matrices mean what they say, or are refused."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import lqdsl as lq

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore::PendingDeprecationWarning")

A, B = [[0, 1], [0, 0]], [0, 1]
CART = lq.System(A, B, states=["p", "v"], inputs=["f"])
x, (p, v), (f,) = CART.x, CART.x, CART.u
EFFORT = lq.Cost(R=1)
TIMES = np.linspace(0, 2, 9)
SAMPLES = 0.65 + 0.05 * np.sin(3 * TIMES)
# Each of these lists v first, against the system's order.
PAIR = pd.Series({"v": 2.0, "p": 3.0})
WEIGHT = pd.DataFrame([[5.0, 1], [1, 2]], index=["v", "p"], columns=["v", "p"])
ROWS = pd.DataFrame({"v": [1.0, 2, 0], "p": [3.0, 4, 1]}, index=["a", "b", "c"])
PATH = pd.DataFrame({"v": [1.0, 2], "p": [3.0, 5]}, index=[0.0, 2])
pair, weight, rows = np.array([3.0, 2]), np.array([[2.0, 1], [1, 5]]), np.array([[3.0, 1], [4, 2], [1, 0]])
path = lq.table([0, 2], [[3, 1], [5, 2]])


def declare(*constraints, cost=EFFORT, waypoints=(), system=CART):
    return lq.Problem(system, horizon=2, cost=cost, waypoints=waypoints, constraints=constraints)


def numbers(item, **values):
    """All that a cost, a waypoint, a system or a constraint puts in a standard form."""
    places = {lq.Cost: lambda: {"cost": EFFORT + item}, lq.Waypoint: lambda: {"waypoints": [item]}}
    places[lq.System] = lambda: {"system": item}
    problem = declare(**places[type(item)]()) if type(item) in places else declare(item)
    form, t = problem.standard_form(**values), np.array([0.3, 1.7])
    parts = [form.dynamics(t), form.linear(t), *(each.rows(t) for each in form.paths)]
    parts += [sum(s.rows(t).mT @ s.weight(t) @ s.rows(t) for s in form.squares)]
    parts += [part for c in form.point_costs for part in (c.rows.T @ c.weight @ c.rows, c.linear)]
    parts += [np.array(sorted(np.column_stack([w.matrices[0], w.offset]).tolist())) for w in form.points]
    return np.concatenate([part.ravel() for part in parts])


def system(A=A, B=B, **options):
    return lq.System(A, B, states=["p", "v"], **options)


matrices = lq.PathConstraint.from_matrices
SAME = {
    "series target": lambda: (lq.Waypoint(2, PAIR), lq.Waypoint(2, pair)),
    "dict target": lambda: (lq.Waypoint(2, dict(PAIR)), lq.Waypoint(2, pair)),
    "part of a target": lambda: (lq.Waypoint(2, {"v": 2}), lq.Waypoint(2, [None, 2])),
    "part as a series": lambda: (lq.Waypoint(2, PAIR[["v"]]), lq.Waypoint(2, [None, 2])),
    "keys that are states": lambda: (lq.Waypoint(2, {v: 2, p: None}), lq.Waypoint(2, [None, 2])),
    "row as a target": lambda: (lq.Waypoint(2, PAIR.to_frame().T), lq.Waypoint(2, pair)),
    "column as a target": lambda: (lq.Waypoint(2, PAIR.to_frame("goal")), lq.Waypoint(2, pair)),
    "table as a target": lambda: (lq.Waypoint(1, lq.table(PATH)), lq.Waypoint(1, path)),
    "no labels": lambda: (lq.Waypoint(2, pd.Series(pair)), lq.Waypoint(2, pair)),
    "parameter": lambda: (lq.Waypoint(2, lq.Parameter("goal", PAIR)), lq.Waypoint(2, pair)),
    "bound": lambda: (x <= PAIR, x <= pair),
    "bound on the left": lambda: (PAIR >= x, x <= pair),  # noqa: SIM300
    "dict bound": lambda: (abs(2 * x - 1) <= dict(PAIR), abs(2 * x - 1) <= pair),
    "bound on a selection": lambda: (x[["v", "p"]] <= PAIR, x[[1, 0]] <= [2, 3]),
    "bound on a list": lambda: (lq.norm(x / PAIR - PAIR) <= 1, lq.norm(x / pair - pair) <= 1),
    "factor": lambda: (PAIR * abs(PAIR * x) <= 1, pair * abs(pair * x) <= 1),
    "frame @": lambda: (ROWS @ x <= pd.Series({"c": 3, "a": 1, "b": 2}), rows @ x <= [1, 2, 3]),
    "plain frame @": lambda: (pd.DataFrame(rows) @ x <= 1, rows @ x <= 1),
    "@ frame": lambda: (x @ ROWS.T <= 1, rows @ x <= 1),
    "series @": lambda: (PAIR @ x <= 1, pair @ x <= 1),
    "from_matrices": lambda: (matrices(ROWS, upper={"c": 3, "a": 1, "b": 2}), rows @ x <= [1, 2, 3]),
    "from one row": lambda: (matrices(PAIR, upper=1), pair @ x <= 1),
    "quadratic": lambda: (lq.Cost.integral(x.T @ WEIGHT @ x), lq.Cost(Q=weight)),
    "columns only": lambda: (lq.Cost.integral(x @ WEIGHT.reset_index(drop=True) @ x), lq.Cost(Q=weight)),
    "squares": lambda: (lq.Cost.integral(x**2 @ PAIR), lq.Cost(Q=np.diag(pair))),
    "weights": lambda: (
        2 * lq.Cost(Q=WEIGHT[["p", "v"]], Qf=WEIGHT, qf=PAIR, N=PAIR / 9, x_ref=PAIR, xf_ref=dict(PAIR)),
        2 * lq.Cost(Q=weight, Qf=weight, qf=pair, N=pair / 9, x_ref=pair, xf_ref=pair),
    ),
    "reference": lambda: (lq.Cost(Q=1, x_ref=lq.table(PATH)), lq.Cost(Q=1, x_ref=path)),
    "headings": lambda: (lq.Cost(Q=1, x_ref=lq.table(PATH.index, PATH)), lq.Cost(Q=1, x_ref=path)),
    "other headings": lambda: (x <= lq.table([0, 2], PATH[["p", "v"]].add_suffix("_max")), x <= path),
    "arithmetic": lambda: (x <= -2 * lq.table(PATH) + PAIR[::-1], x <= -2 * path + pair),
    "function of a table": lambda: (x <= np.sqrt(lq.table(PATH)), x <= np.sqrt(path)),
    "column": lambda: (v <= lq.table(PATH)["v"], v <= path[1]),
    "phases": lambda: (x <= lq.phases({0: PAIR, 1: {"p": 1, "v": 0}}), x <= lq.phases({0: pair, 1: [1, 0]})),
    "dynamics": lambda: (system(WEIGHT, PAIR, drift=lq.table(PATH)), system(weight, pair, drift=path)),
    "matrix *": lambda: (np.matrix(rows) * x <= 1, rows @ x <= 1),
    "quadratic by *": lambda: (lq.Cost.integral(x.T * np.matrix(weight) * x), lq.Cost(Q=weight)),
    "joined": lambda: (np.hstack([x, f]) <= {"f": 1, **PAIR}, np.concatenate([x, CART.u]) <= [3, 2, 1]),
    "row *": lambda: (np.matrix("1 1") * x <= 1.3, p + v <= 1.3),
    "* matrix": lambda: (x.T * np.matrix("3; 2") <= 1, pair @ x <= 1),
    "varying matrix *": lambda: (lq.t * np.matrix("1 1") * x <= 1, lq.t * (p + v) <= 1),
    "matrix * table": lambda: (v <= np.matrix("1 1") * path, v <= np.ones(2) @ path),
    "sparse *": lambda: (scipy.sparse.csr_matrix([[1.0, 1]]) * x <= 1, p + v <= 1),
    "nothing masked": lambda: (x <= np.ma.array(pair), x <= pair),
}


@pytest.mark.parametrize("case", SAME)
def test_it_means_the_same_as_plain_numbers(case):
    given, plain = SAME[case]()
    assert numbers(given) == pytest.approx(numbers(plain), abs=1e-12)


MASKED = np.ma.array([1, -999], mask=[0, 1])
REFUSED = [
    (lambda: v <= pd.Series(SAMPLES, TIMES), "lq.table"),
    (lambda: pd.Series(SAMPLES) >= v, "lq.table"),
    (lambda: abs(v) <= pd.Series(SAMPLES), "lq.table"),
    (lambda: pd.Series(SAMPLES) * f, "lq.table"),
    (lambda: lq.norm(x) <= SAMPLES, "lq.table"),
    (lambda: lq.Cost.integral(SAMPLES * f), "lq.table"),
    (lambda: lq.Cost(Q=1, x_ref=PATH), "lq.table"),
    (lambda: lq.t * pd.Series(SAMPLES, TIMES), "lq.table"),
    (lambda: system(drift=PATH), "lq.table"),
    (lambda: x <= pd.Series([1, 2], [1, 0]), "no names of states"),
    (lambda: x <= PAIR.rename({"v": "speed"}), "must be ['p', 'v'], in any order"),
    (lambda: x <= PAIR[["v"]], "must be ['p', 'v']"),
    (lambda: rows[:2] @ x <= PAIR, "entries without names"),
    (lambda: v <= lq.table(PATH), "must be ['v']"),
    (lambda: x <= lq.table(PATH.add_suffix("_max")), "must be ['p', 'v']"),
    (lambda: x <= pd.Series([1, 2], ["p", "p"]), "the label 'p' twice"),
    (lambda: lq.System([PAIR, PAIR], B), "A[0] is labelled"),
    (lambda: declare(x <= (lambda t: PAIR)), "is labelled ['v', 'p']"),
    (lambda: lq.phases({0: PAIR, 1: [1, 2]}), "label all or none"),
    (lambda: lq.Waypoint(1, {0: 1}), "dict by name"),
    (lambda: declare(waypoints=[lq.Waypoint(2, {"q": 1})]), "names 'q', which is no state"),
    (lambda: declare(cost=lq.Cost(R=1, Q=1, x_ref={"p": 1})), "x_ref is labelled ['p']"),
    (lambda: np.matrix("1 1") * abs(x), "product with a matrix"),
    (lambda: lq.table([0, 1], MASKED), "values[1] is masked"),
    (lambda: lq.table(MASKED, [0, 1]), "times[1] is masked"),
    (lambda: lq.System([[0, 1], MASKED], B), "A[1, 1] is masked"),
    (lambda: lq.Waypoint(0, [0, np.ma.masked]), "target[1] is masked"),
    (lambda: declare(x <= (lambda t: MASKED)), "is masked"),
    (lambda: lq.norm(MASKED - x), "masked"),
    (lambda: lq.table([0, 1], [1, None]), "values[1] is missing"),
    (lambda: lq.table(PATH.astype("Float64").mask(PATH == 5)), "missing value (NaN) at [2.0, p]"),
    (lambda: lq.Waypoint(0, pd.Series({"p": 1, "v": None})), "missing value (NaN) at [v]"),
]


@pytest.mark.parametrize(("build", "message"), REFUSED, ids=[message for _, message in REFUSED])
def test_what_would_be_misread_is_refused(build, message):
    with pytest.raises(lq.ModelError) as caught:
        build()
    assert message in str(caught.value)


def test_labels_name_a_system():
    plant = lq.System(WEIGHT, pd.DataFrame({"push": {"p": 3, "v": 2}}))
    assert (plant.states, plant.inputs, plant.B.tolist()) == (("v", "p"), ("push",), [[2], [3]])


@pytest.mark.parametrize("declared", [[0, 0], {"v": 0, "p": 0}])
@pytest.mark.parametrize("given", [PAIR, dict(PAIR), pair])
def test_a_parameter_takes_values_by_name_and_plain_ones_in_the_systems_order(declared, given):
    target = lq.Waypoint(2, lq.Parameter("goal", declared))
    assert numbers(target, goal=given) == pytest.approx(numbers(lq.Waypoint(2, pair)))


def test_a_labelled_parameter_comes_back_in_the_systems_order():
    problem = pickle.loads(pickle.dumps(declare(waypoints=[lq.Waypoint(0, lq.Parameter("start", PAIR))])))
    start = problem.parameters["start"]
    assert start.value.tolist() == [3, 2]
    assert numbers(lq.Waypoint(0, start)) == pytest.approx(numbers(lq.Waypoint(0, pair)))
    (case,) = lq.sweep(problem, {"start": [{"v": 1, "p": 0}]})
    assert case.solution.x(0) == pytest.approx([0, 1])


def test_a_sweep_takes_the_rows_of_a_frame_and_a_row_of_numbers():
    problem = declare(v <= lq.Parameter("top", 9), waypoints=[lq.Waypoint(0, lq.Parameter("start", [0, 0]))])
    table = lq.sweep(problem, {"top": np.array([[8, 9]]), "start": PATH})
    found = [[case.parameters["top"], *case.solution.x(0)] for case in table]
    assert np.array(found) == pytest.approx(np.array([[8, 3, 1], [8, 5, 2], [9, 3, 1], [9, 5, 2]]))


def test_a_row_that_scales_a_vector_warns():
    with pytest.warns(UserWarning, match="write @"):
        relation = np.array([[3, 2]]) * x <= 1
    assert numbers(relation) == pytest.approx(numbers(pair * x <= 1))


def test_margins_by_label():
    problem = declare(lq.PathConstraint(p <= 1, name="a"), lq.PathConstraint(v <= 1, name="b"))
    paths = problem.tightened(pd.Series({"b": 0.25})).standard_form().paths
    assert [each.rows(np.array(0.0))[0, -1] for each in paths] == [-1, -0.75]


def test_pandas_multiplies_its_own_as_before():
    assert (WEIGHT @ PAIR).to_dict() == {"v": 13, "p": 8}


@pytest.mark.parametrize(
    "build",
    [
        lambda: v <= SAMPLES,
        lambda: list(SAMPLES) >= CART.u,
        lambda: abs(v) <= SAMPLES,
        lambda: lq.sum_squares(p - lq.t - SAMPLES),
        lambda: SAMPLES * v <= 1,
        lambda: v <= lq.Parameter("limit", SAMPLES),
    ],
)
def test_samples_against_a_scalar_warn_once_at_the_users_line(build):
    with pytest.warns(UserWarning, match=r"lq\.table") as caught:
        build()
    assert [warning.filename for warning in caught] == [__file__]


def test_samples_stay_constant_bounds_and_a_polygon_is_not_doubted():
    with pytest.warns(UserWarning, match="9 entries"):
        assert len(declare(v <= SAMPLES).standard_form().paths[0].labels) == 9
    assert len(declare(np.cos(TIMES) * p + np.sin(TIMES) * v <= 1).standard_form().paths[0].labels) == 9


@pytest.mark.parametrize(
    "build",
    [
        lambda: 2 * lq.Cost(Q=1, R=1, Qf=9, x_ref=[1, 0]) + EFFORT,
        lambda: lq.Cost(Q=1, R=1, x_ref=[1, 0]) + lq.Cost(Qf=9),
    ],
)
def test_a_final_weight_beside_a_reference_warns_once(build):
    with pytest.warns(UserWarning, match="xf_ref") as caught:
        declare(cost=build())
    assert len(caught) == 1


@pytest.mark.parametrize(
    "final",
    [
        lq.Cost(Qf=9, xf_ref=[1, 0]),
        lq.Cost(Qf=9) + lq.Cost(xf_ref=lambda t: [t / 2, 0]),
        lq.Cost(Qf=9, xf_ref=lq.Parameter("goal", [1, 0])),
    ],
)
def test_the_final_weight_has_a_target(final):
    # With the Gramian W of the cart, the optimum is d'(W + I/9)⁻¹d.
    optimum = np.linalg.inv(np.array([[8 / 3, 2], [2, 2]]) + np.eye(2) / 9)[0, 0]
    problem = declare(cost=EFFORT + final, waypoints=[lq.Waypoint(0, [0, 0])])
    assert problem.solve().cost == pytest.approx(optimum, rel=1e-6)
