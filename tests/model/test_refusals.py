"""Wrong declarations get a ModelError that says what is wrong."""

import contextlib
import math

import numpy as np
import pytest
import scipy.signal
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

import lqdsl.model as lq
from lqdsl.errors import LqdslError, ModelError

A, B = [[0, 1], [0, 0]], [0, 1]
PLANT = lq.System(A, B, states=["p", "v"], inputs=["a"])
x, u = PLANT.x, PLANT.u
p, v = x
EFFORT = lq.Cost(R=1)
Path, Matrices, inf = lq.PathConstraint, lq.PathConstraint.from_matrices, math.inf


def declare(*constraints, cost=EFFORT, waypoints=(), horizon=1, system=PLANT):
    return lq.Declaration(system, horizon=horizon, cost=cost, waypoints=waypoints, constraints=constraints)


def endless(system=PLANT, **weights):
    return declare(system=system, cost=lq.Cost(R=1, **weights), horizon=inf)


CASES = [
    (lambda: lq.System([[0, 1]], B), "A must be square, of shape (n, n), but has shape (1, 2)"),
    (lambda: lq.System(A, [[0, 1]]), "B must have shape (2, m)"),
    (lambda: lq.System([[0, 1], [0]], B), "A is ragged"),
    (lambda: lq.System([[0, math.nan], [0, 0]], B), "A[0, 1] is NaN"),
    (lambda: lq.System(A, [0, 1j]), "B must be real"),
    (lambda: lq.System(A, ["0", "1"]), "B must be made of real numbers"),
    (lambda: lq.System(A, B, drift=[1, 2, 3]), "drift must have shape (2,), but has shape (3,)"),
    (lambda: lq.System(A, B, states=["p", "a"], inputs=["a"]), "duplicate name 'a'"),
    (lambda: lq.System(np.eye(201), np.ones(201)), "201 states, above the limit of 200"),
    (lambda: lq.System(scipy.sparse.eye(10**5), B), "limit"),
    (lambda: lq.System(0, np.ones(201)), "201 inputs, above the limit of 200"),
    (lambda: x[2], "x has 2 entries, so it has no entry 2"),
    (lambda: x["q"], "its entries are p, v"),
    (lambda: np.eye(3) @ x, "must have shape (k, 2) or (2,), but has shape (3, 3)"),
    (lambda: x + np.ones(3), "x has shape (2,), but [1, 1, 1] has shape (3,)"),
    (lambda: p * v, "p*v is not affine"),
    (lambda: p * (p + 1), "not affine"),
    (lambda: p * (p + lq.Parameter("k", 1)), "not affine"),
    (lambda: 1 / p, "not affine"),
    (lambda: p**3, "not affine"),
    (lambda: np.sin(p), "numpy.sin is not affine"),
    (lambda: p / 0, "divided by zero"),
    (lambda: p**2 + abs(p) <= 1, "can be a cost but not a constraint"),
    (lambda: -(p**2), "not convex"),
    (lambda: x @ np.diag([1, -1]) @ x, "semidefinite"),
    (lambda: abs(p) >= 1, "abs(p) >= 1 is not convex"),
    (lambda: -2 * lq.norm(x) <= 1, "not convex"),
    (lambda: abs(p) <= abs(v), "not convex"),
    (lambda: lq.norm(x) == 1, "not convex"),
    (lambda: 0 <= p <= 1, "chained comparison"),
    (lambda: p < 1, "write <= or >="),
    (lambda: p + lq.System(A, B).x[0], "two different systems"),
    (lambda: declare(Path(lq.System(A, B).x[0] <= 1)), "different System"),
    (lambda: math.sin(lq.t), "write lambda t"),
    (lambda: Path(p), "expected a relation"),
    (
        lambda: Path(p <= 1, during=(1, 0), name="w"),
        "PathConstraint 'w': the window during=(1, 0) is reversed",
    ),
    (lambda: Path(p <= 1, during=(1, 1)), "is empty"),
    (lambda: Path(p <= 1, penalty=0), "penalty must be positive"),
    (lambda: Path(p.at(0) <= 1), "only a Link"),
    (lambda: declare(Path(p <= 1, during=(0, 2))), "the window's end 2 is outside the horizon [0, 1]"),
    (lambda: declare(Path(p <= 1, name="w"), Path(v <= 1, name="w")), "duplicate name 'w'"),
    (lambda: declare(p), "constraints[0] must be a PathConstraint"),
    (lambda: declare(Path(p <= -inf)), "nothing can meet"),
    (lambda: declare(Path(abs(p) <= -1)), "the lower bound 1 of p is above its upper bound -1"),
    (lambda: Matrices([1, 0], lower=2, upper=1), "the lower bound 2 is above the upper bound 1"),
    (lambda: Matrices(np.eye(2), upper=[1, 2, 3]), "C has shape (2, 2), upper has shape (3,)"),
    (lambda: declare(Matrices([1, 0, 0], upper=1)), "C must have shape (k, 2) or (2,), but has shape (3,)"),
    (lambda: declare(Matrices([1, 0], lower=lq.t, upper=0.75)), "at t = 0.750"),
    (lambda: declare(Path(p <= (lambda t: inf if 0.3 < t < 0.5 else 1))), "during="),
    (lambda: declare(Path(p <= (lambda t: 1 / (t - 0.5)), name="w")), "raised ZeroDivisionError at t = 0.5"),
    (lambda: declare(Path(p <= (lambda t: np.sqrt(t - 0.1)))), "returns NaN at t = 0"),
    (lambda: declare(Path(p <= (lambda t: [1, 2] if t >= 0.5 else 1))), "changes shape: (2,) at t = 1,"),
    (
        lambda: declare(Path(p <= math.sqrt, name="w")),
        "PathConstraint 'w': its function of t cannot be resolved",
    ),
    (lambda: declare(Path(p <= lq.phases({0.5: 1}))), "starts at t = 0.5"),
    (lambda: declare(Path((lq.t - 0.5) * abs(p) <= 1)), "negative factor"),
    (lambda: lq.table([0, 0], [1, 2]), "the time 0 is given twice"),
    (lambda: lq.phases({0: 1, 1: [1, 2]}), "has shape (2,)"),
    (lambda: declare(waypoints=[lq.Waypoint(0, u == 0)]), "involves the input 'a'"),
    (lambda: lq.Waypoint(0, [0, math.nan]), "NaN"),
    (lambda: declare(waypoints=[lq.Waypoint(0.5, lq.t * u <= 0)]), "involves the input 'a'"),
    (lambda: declare(waypoints=[lq.Waypoint(0, 1)]), "must have shape (2,), but has shape ()"),
    (lambda: declare(waypoints=[lq.Waypoint(2, [0, 0])]), "the time 2 is outside the horizon [0, 1]"),
    (lambda: declare(waypoints=[lq.Waypoint(t, [0, 0], name="w") for t in (0, 1)]), "duplicate name 'w'"),
    (lambda: lq.Link(p.at(1) == v), "needs a time"),
    (
        lambda: declare(Path(p <= lq.Parameter("k", 1)), Path(v <= lq.Parameter("k", 2))),
        "two different Parameters",
    ),
    (lambda: lq.Cost(Q=[[1, 1], [0, 1]]), "Q must be symmetric"),
    (lambda: lq.Cost(Qf=[[1, 2], [2, 1]]), "eigenvalue -1"),
    (lambda: lq.Cost(Q=[[0, 1e-9], [1e-9, 1]]), "semidefinite"),
    (lambda: -1 * EFFORT, "must be positive"),
    (lambda: lq.Cost.at(1, u**2), "involves the input 'a'"),
    (lambda: lq.Cost.integral(x**2), "sum_squares"),
    (lambda: lq.Cost.integral(-abs(p)), "not convex"),
    (lambda: declare(cost=lq.Cost(Q=np.eye(3), R=1)), "Q must have shape (2, 2), but has shape (3, 3)"),
    (lambda: declare(cost=lq.Cost(Q=1)), "the input 'a' has weight 0"),
    (lambda: declare(cost=lq.Cost(R=lq.t)), "at t = 0, the input 'a' has weight 0"),
    (lambda: declare(cost=lq.Cost(R=lambda t: (t - 0.3) ** 2)), "at t = 0.3"),
    (
        lambda: declare(cost=lq.Cost(Q=lambda t: np.diag([1, 0.5 - t]), R=1)),
        "Q must be positive semidefinite",
    ),
    (lambda: declare(cost=lq.Cost(Q=1, R=1, N=[2, 0])), "[[Q, N], [N', R]]"),
    (lambda: declare(horizon=0), "horizon must be positive"),
    (lambda: endless(Q=np.diag([0, 1])), "detectable"),
    (lambda: endless(lq.System(np.eye(2), [1, 1]), Q=1), "stabilisable, but no input reaches"),
    (lambda: endless(lq.System(A, B, drift=[0, 1]), Q=1), "no drift"),
    (lambda: endless(Q=1, x_ref=[1, 0]), "no reference"),
    (lambda: endless(Q=1 + lq.t), "Q varies with time"),
    (lambda: endless(Q=1, Qf=1), "no final state"),
    (lambda: declare(Path(p <= 1 + lq.t), cost=lq.Cost(Q=1, R=1), horizon=inf), "finite window"),
]


@pytest.mark.parametrize(("build", "message"), CASES, ids=[message for _, message in CASES])
def test_refusal(build, message):
    with pytest.raises(ModelError) as caught:
        build()
    assert message in str(caught.value)


def test_a_smooth_cost_reports_its_function():
    cost = EFFORT + lq.Cost.smooth(1, lambda z: math.log(z[0]), lambda z: [1, 2, 3])
    (term,) = declare(cost=cost).standard_form().smooth_costs
    with pytest.raises(ModelError, match=r"raised ValueError at x = \[-1, 0\]"):
        term.function(np.array([-1.0, 0.0]))
    with pytest.raises(ModelError, match=r"must return shape \(2,\), but returned shape \(3,\)"):
        term.gradient(np.ones(2))


ODDITIES = [
    *(
        None,
        True,
        "p",
        "",
        b"1",
        1j,
        10**400,
        1e308,
        5e-324,
        -1,
        0,
        1,
        0.5,
        math.nan,
        inf,
        -inf,
        {},
        {0: 1},
        {1},
    ),
    *(
        np.eye(2),
        np.ones(2),
        np.ones((2, 1)),
        np.ones((2, 2, 2)),
        np.zeros(0),
        np.array(None),
        np.array(["a"]),
    ),
    *(scipy.sparse.eye(2), slice(0, 1), slice("a", None), slice(0, 2, 0), object(), range(2), PLANT, EFFORT),
    *(x, p, u, p**2, x**2, abs(x), lq.norm(x), p <= 1, x.at(0), x.at(0) == 1, lq.t, lq.t * x, 1 / lq.t),
    *(
        lq.Parameter("k", 1),
        lq.Parameter("g", [1, 2]),
        lq.table([0, 1], np.eye(2)),
        lq.phases({0: 1, 0.5: inf}),
    ),
]
PLAIN = st.recursive(st.sampled_from(ODDITIES), lambda inner: st.lists(inner, max_size=2), max_leaves=4)
ANYTHING = st.one_of(st.sampled_from(ODDITIES), PLAIN, PLAIN.map(lambda value: lambda t: value))
USES = [
    lambda a, b: declare(system=lq.System(a, b)),
    lambda a, b: declare(system=lq.System(A, a, drift=b)),
    lambda a, b: declare(system=lq.System(A, B, states=a, inputs=b)),
    lambda a, b: declare(system=lq.System.from_model(a)),
    lambda a, b: declare(Path(x * a <= b)),
    lambda a, b: declare(Path(x @ a == b)),
    lambda a, b: declare(Path(x[a] / b >= 0)),
    lambda a, b: declare(Path(abs(x - a) <= b)),
    lambda a, b: declare(Path(lq.norm(a) <= b)),
    lambda a, b: declare(Path(lq.norm(x) * a + b <= 1)),
    lambda a, b: declare(Path(p <= lq.t * a + lq.t**b)),
    lambda a, b: declare(Path(a, during=b)),
    lambda a, b: declare(Path(p <= 1, name=a, penalty=b)),
    lambda a, b: declare(Matrices(a, b, upper=1)),
    lambda a, b: declare(Matrices(np.eye(2), lower=a, upper=b)),
    lambda a, b: declare(Path(p <= lq.table(a, b))),
    lambda a, b: declare(Path(x <= lq.phases({0: a, 0.5: b}))),
    lambda a, b: declare(Path(p <= lq.Varying(a, jumps=b))),
    lambda a, b: declare(waypoints=[lq.Waypoint(a, [0, 0]), lq.Waypoint(0, b)]),
    lambda a, b: declare(waypoints=[lq.Waypoint(0.5, [None, a]), lq.Waypoint(0.5, x <= b)]),
    lambda a, b: declare(waypoints=[lq.Link(x.at(a) <= b)]),
    lambda a, b: declare(cost=lq.Cost(Q=a, R=b)),
    lambda a, b: declare(cost=lq.Cost(Q=1, R=1, N=a, x_ref=b) * 2),
    lambda a, b: declare(cost=lq.Cost(R=1, Qf=a, qf=b)),
    lambda a, b: declare(cost=EFFORT * a + b),
    lambda a, b: declare(cost=EFFORT + lq.Cost.integral(a) + lq.Cost.at(1, b)),
    lambda a, b: declare(cost=EFFORT + lq.Cost.integral(lq.sum_squares(a) * b)),
    lambda a, b: declare(cost=EFFORT + lq.Cost.integral((x**2)[a] + x**b)),
    lambda a, b: declare(horizon=a, waypoints=b),
    lambda a, b: endless(lq.System(A, a), Q=b),
    lambda a, b: declare(Path(abs(x) <= lq.Parameter("k", a))).tightened(b),
    lambda a, b: declare(Path(abs(x) <= 9 * lq.Parameter("k", 1))).standard_form(k=a) and declare(),
]


def assert_well_formed(form):
    width = form.n + form.m + 1
    assert (form.dynamics.shape, form.linear.shape) == ((form.n, width), (width,))
    arrays = [form.dynamics.coefficients, form.linear.coefficients]
    for term in form.squares:
        assert (term.rows.shape, term.weight.shape) == (
            (term.rows.shape[0], width),
            (term.rows.shape[0],) * 2,
        )
        arrays += [term.rows.coefficients, term.weight.coefficients]
    for cost in form.point_costs:
        assert (cost.rows.shape, cost.linear.shape) == ((len(cost.weight), form.n + 1), (form.n + 1,))
        arrays += [cost.rows, cost.weight, cost.linear]
    for path in form.paths:
        assert path.rows.shape == path.exact(np.array(path.window)).shape[1:] == (len(path.labels), width)
        arrays.append(path.rows.coefficients)
    for point in form.points:
        assert point.matrices.shape == (len(point.times), *point.offset.shape, form.n)
        arrays += [point.matrices, point.offset]
    assert all(np.isfinite(array).all() for array in arrays)


@pytest.mark.parametrize("use", USES)
@settings(derandomize=True, deadline=None, database=None, max_examples=30)
@given(a=ANYTHING, b=ANYTHING)
def test_any_input_gives_a_sound_form_or_an_error_of_ours(use, a, b):
    # Most pairs are refused at once, so each value is also tried beside a harmless one.
    for pair in ((a, b), (a, 1), (1, b), (a, None), (None, b)):
        with contextlib.suppress(LqdslError):
            problem = use(*pair)
            assert repr(problem).startswith("Problem(")
            assert_well_formed(problem.standard_form())


def test_integral_constraints_have_a_stated_limit():
    system = lq.System(0, 1)
    caps = [lq.IntegralConstraint(system.u[0], upper=1)] * 2001
    with pytest.raises(ModelError, match="2001 integral constraints, above the limit of 2000"):
        lq.Declaration(system, horizon=1, cost=lq.Cost(R=1), constraints=caps)


def test_a_whole_model_is_pointed_to_from_model():
    with pytest.raises(ModelError, match="from_model"):
        lq.System(scipy.signal.StateSpace(0, 1, 1, 0))


def test_names_print_as_text():
    system = lq.System(0, 1, states=["a\x1b[2J"])
    problem = lq.Declaration(system, horizon=1, cost=lq.Cost(R=1), constraints=system.x[0] <= 1)
    with pytest.raises(ModelError) as refusal:
        system.x["b"]
    assert "\x1b" not in f"{problem} {problem._repr_html_()} {system.x[0] <= 1} {refusal.value}"
