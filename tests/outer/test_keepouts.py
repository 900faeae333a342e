"""Ways round regions. The best costs are those of IPOPT on 800 steps, from the better side."""

import pickle

import attrs
import numpy as np
import pytest
from following import flown
from matplotlib.figure import Figure

import lqdsl as lq
from lqdsl.check.outer import OuterJudge
from lqdsl.form.evidence import Choices
from lqdsl.numerics.piecewise import Piecewise

plane = lq.System(np.eye(4, k=2), np.eye(4, 2, k=-2), states=["east", "north", "ve", "vn"])
place, (east, north) = plane.x[:2], plane.x[:2]
TIMES = np.linspace(0, 4, 8001)
TREE = lq.KeepOut(lq.norm(place - [2, 0.2]) <= 1, name="tree")
HOUSE = lq.KeepOut(abs(east - 2) <= 0.5, abs(north - 0.1) <= 0.5, name="house")
GUSTS = {"disturbances": [lq.Disturbance(plane.B, 0.2, ball=True)], "feedback": np.kron([4, 4], np.eye(2))}


def crossing(*constraints, metre=1, **options):
    ends = [lq.Waypoint(0, [0] * 4, name="start"), lq.Waypoint(lq.END, [4 * metre, 0, 0, 0], name="goal")]
    options = {"horizon": 4, "cost": lq.Cost(R=1), "waypoints": ends} | options
    return lq.Problem(plane, constraints=constraints, **options)


def distances(solution, centre, order=2):
    times = TIMES / 4 * min(solution.horizon, 10)
    return np.linalg.norm(solution.x(times)[:, :2] - centre, order, axis=1)


@pytest.mark.parametrize(
    ("centre", "radius", "best"),
    [([2, 0.2], 1, 4.92002), ([2, 0], 1, 6.00002), (lq.table([0, 4], [[2, -2.2], [2, 1.8]]), 0.7, 3.85667)],
    ids=["beside the path", "dead ahead", "moving"],
)
def test_round_a_ball(centre, radius, best):
    solution = crossing(lq.KeepOut(lq.norm(place - centre) <= radius, name="ball")).solve()
    assert solution.guaranteed
    assert solution.cost == pytest.approx(best, rel=2e-5)
    assert solution.lower_bound == pytest.approx(3, rel=1e-6)  # the straight path's
    assert "local best" in solution.assumptions[0]
    assert solution.distance_bound is None
    assert 0 <= solution.value(lq.norm(place - centre), TIMES).min() - radius + 1e-12 < 1e-4


def test_round_a_box_on_its_nearer_side():
    solution = crossing(HOUSE).solve()
    assert 0.5 - 1e-12 <= distances(solution, [2, 0.1], np.inf).min() < 0.501
    assert solution.x(2)[1] < 0


def test_a_region_out_of_the_way_costs_nothing_and_leaves_the_gap():
    solution = crossing(lq.KeepOut(lq.norm(place - [2, 3]) <= 1, name="far")).solve()
    assert solution.gap <= 1e-6
    assert not solution.assumptions
    assert solution.margins["far"].slack == pytest.approx(2, rel=1e-3)


@pytest.mark.parametrize(
    ("constraints", "side"),
    [
        ([TREE, north >= -0.5], 1),
        ([TREE, lq.KeepOut(lq.norm(place - [2, -1.5]) <= 1)], 1),
        ([lq.KeepOut(abs(east - 2) <= 0.005, abs(north - 0.5) <= 2)], -1),
        ([lq.KeepOut(lq.norm(place - [2, 0.2]) <= 1, north <= 0.3)], 1),
        ([lq.KeepOut((place - [2, 0.1]) @ np.diag([1, 4]) @ (place - [2, 0.1]) <= 1)], -1),
        ([lq.KeepOut(north >= -0.5, abs(east - 2) <= 0.5)], -1),
    ],
    ids=["a limit bars one side", "two that overlap", "a thin wall", "half a disc", "an ellipse", "no end"],
)
def test_it_finds_the_side_that_is_open(constraints, side):
    solution = crossing(*constraints).solve()
    assert solution.guaranteed
    assert side * solution.x(2)[1] > 0.29


def test_it_goes_round_a_dead_end():
    walls = [((2.5, 0), (0.2, 1.5)), ((1.7, 1.4), (1, 0.2)), ((1.7, -1.4), (1, 0.2))]
    solution = crossing(*(lq.KeepOut(abs(place - centre) <= size) for centre, size in walls)).solve()
    assert solution.guaranteed
    assert abs(solution.x(2)[1]) > 1.6


def test_on_one_lane_it_stays_behind():
    start, ahead = [lq.Waypoint(0, [0, 0, 2, 0])], lq.KeepOut(abs(east - 1.5 - lq.t) <= 1)
    cost = lq.Cost(R=1) + lq.Cost.integral((plane.x[2] - 2) ** 2)
    convex = crossing(east <= 0.5 + lq.t, cost=cost, waypoints=start).solve()
    assert crossing(ahead, cost=cost, waypoints=start).solve().cost == pytest.approx(convex.cost, rel=2e-5)


def test_a_crossing_that_is_closed_for_a_while():
    solution = crossing(lq.KeepOut(abs(east - 2) <= 0.5, during=(1, 2))).solve()
    assert solution.x(2)[0] == pytest.approx(1.5, abs=1e-5)
    assert solution.cost == pytest.approx(3.75, rel=1e-5)


@pytest.mark.parametrize("centre", [[1, 0], [0.6, 0.8], [3.4, -0.8]])
def test_a_waypoint_may_be_on_the_edge(centre):
    solution = crossing(lq.KeepOut(lq.norm(place - centre) <= 1)).solve()
    assert solution.guaranteed
    assert distances(solution, centre).min() >= 1 - 1e-12


@pytest.mark.parametrize(
    "options",
    [
        {"hold": 0.25},
        {"hold": lq.Hold(0.5, order=1)},
        {"hold": lq.Hold(0.25, delay=0.1)},
        {"cost": lq.Cost.integral(abs(plane.u[1])) + lq.Cost(R=0.1)},
        {"cost": lq.Cost.peak(abs(plane.u[1])) + lq.Cost(R=0.1)},
        {"cost": lq.Cost.integral(lq.sum_squares(lq.rate(plane.u)))},
    ],
    ids=lambda options: repr(options)[:50],
)
def test_it_combines_with_other_features(options):
    solution = crossing(TREE, lq.norm(plane.u) <= 2.5, **options).solve()
    assert solution.guaranteed
    assert 1 - 1e-12 <= distances(solution, [2, 0.2]).min() < 1.001


def test_on_an_infinite_horizon():
    tree, start = attrs.evolve(TREE, during=(0, 8)), [lq.Waypoint(0, [4, 0.3, 0, 0])]
    solution = crossing(
        tree, abs(plane.u) <= 1, horizon=np.inf, cost=lq.Cost(Q=1, R=1), waypoints=start
    ).solve()
    assert 1 - 1e-12 <= distances(solution, [2, 0.2]).min() < 1.001
    assert 0 < solution.lower_bound < solution.cost


@pytest.mark.parametrize("metre", [1e-6, 1e6])
def test_units_change_nothing(metre):
    tree = lq.KeepOut(lq.norm(place - [2 * metre, 0.2 * metre]) <= metre)
    assert crossing(tree, metre=metre).solve().cost / metre**2 == pytest.approx(4.92002, rel=2e-5)


def test_a_parameter_moves_the_region():
    compiled = crossing(lq.KeepOut(lq.norm(place - lq.Parameter("centre", [2, 5])) <= 1)).compile()
    assert [compiled.solve().cost, compiled.solve(centre=[2, -0.2]).cost] == pytest.approx(
        [3, 4.92002], rel=2e-5
    )


@pytest.mark.parametrize(
    ("region", "centre", "order", "size"), [(TREE, [2, 0.2], 2, 1), (HOUSE, [2, 0.1], np.inf, 0.5)]
)
def test_the_tube_stays_out_and_the_worst_case_touches(region, centre, order, size):
    solution = (problem := crossing(region, **GUSTS)).solve()
    _, run = flown(problem, solution, solution.worst_case(region.name))
    nearest = np.linalg.norm(run[:, :2] - centre, order, axis=1).min()
    assert size <= nearest < size + 1e-3
    assert distances(solution, centre, order).min() > size + 0.03


def test_it_is_stored_and_drawn(tmp_path):
    solution = crossing(TREE, attrs.evolve(HOUSE, during=(0, 1)), **GUSTS).solve()
    solution.save(tmp_path / "way.npz")
    for copy in (lq.load_solution(tmp_path / "way.npz"), pickle.loads(pickle.dumps(solution))):
        assert str(copy) == str(solution)
        above, slack = Figure().subplots(2)
        copy.plot("north", against="east", ax=above)
        tree, _ = (each for each in above.collections if each.get_gid() == "keep-out")
        assert np.linalg.norm(tree.get_paths()[0].vertices - [2, 0.2], axis=1) == pytest.approx(1, abs=1e-3)
        assert np.nanmin(copy.plot("tree", ax=slack).lines[0].get_ydata()) == pytest.approx(0.047, abs=0.005)


@pytest.mark.parametrize("weights", [[1, 0, -5], [-1, 0, 0], [0, 0, 0], [1, np.nan, 0], [1, 0]])
def test_no_choice_of_planes_passes_a_path_through_the_region(weights):
    straight = crossing().solve()._internals.grounds.evidence
    planes = {"tree": Piecewise(np.array([0.0, 4.0]), np.array([[weights]], float))}
    try:
        guaranteed = (
            OuterJudge(crossing(TREE).standard_form(), Choices(planes=planes)).verdict(straight).guaranteed
        )
    except lq.SolverError:
        guaranteed = False
    assert not guaranteed


@pytest.mark.parametrize(
    ("call", "kind", "words"),
    [
        (
            lambda: crossing(lq.KeepOut(east >= 3, name="sea")).solve(),
            lq.InfeasibleError,
            "'goal' is inside KeepOut 'sea'",
        ),
        (
            lambda: crossing(lq.KeepOut(abs(east - 2) <= 0.1, name="wall")).solve(),
            lq.SolverError,
            "no way round.*'wall'",
        ),
        (lambda: crossing(TREE, plane.x[2] <= 0.5).solve(), lq.InfeasibleError, "ve <= 0.5"),
        (lambda: lq.norm(place) >= 1, lq.ModelError, "KeepOut"),
        (lambda: lq.KeepOut(), lq.ModelError, "give the relations"),
        (lambda: lq.KeepOut(place), lq.ModelError, "expected a relation"),
        (lambda: lq.KeepOut(east == 2), lq.ModelError, "no inside"),
        (lambda: crossing(lq.KeepOut(abs(plane.u[0]) <= 1)), lq.ModelError, "involves the input 'u0'"),
        (lambda: crossing(lq.KeepOut(lq.norm(place) <= -1, name="hole")), lq.ModelError, "KeepOut 'hole'"),
        (
            lambda: crossing(TREE, horizon=lq.Free(1, 8)).solve(),
            lq.ModelError,
            "'tree' needs a fixed horizon",
        ),
        (lambda: crossing(TREE).solve(lq.SOC(20)), lq.ModelError, "SOC cannot take KeepOut 'tree'"),
    ],
)
def test_bad_input_is_named(call, kind, words):
    with pytest.raises(kind, match=words):
        call()
