"""Sweeps against closed forms, in this process and on threads, processes and a Dask cluster."""

import concurrent.futures
import io
import json
import multiprocessing
import sys

import numpy as np
import pytest

import lqdsl as lq

# Bryson-Denham with the entry and exit speed v: 4 v³ / (9 l) for l <= v / 6, and 2 v² for l >= v / 4.
GRID = {"wall": [0.1, -0.1, 0.6], "entry": [[0, 1], [0, 2]]}
COSTS = [4 / 0.9, 32 / 0.9, 2.0, 8.0]


@pytest.fixture(scope="module")
def problem():
    mass = lq.System(A=lambda t: [[0, 1], [0, 0]], B=[[0], [1]], states=["position", "speed"])
    entry, wall = lq.Parameter("entry", [0, 1]), lq.Parameter("wall", 0.1)
    return lq.Problem(
        mass,
        horizon=1.0,
        cost=lq.Cost(R=lambda t: 0.5),
        waypoints=[lq.Waypoint(0, entry), lq.Waypoint(1, -entry)],
        constraints=[
            lq.PathConstraint(mass.x[0] <= wall, name="wall"),
            lq.PathConstraint(mass.x[1] <= (lambda t: 10 + np.sin(t)), name="speed"),
        ],
    )


def check(table):
    assert [(case.parameters["wall"], case.parameters["entry"][1]) for case in table] == [
        (wall, speed) for wall in GRID["wall"] for speed in (1, 2)
    ]
    assert [case.cost for case in table if case.cost is not None] == pytest.approx(COSTS, rel=2e-6)
    assert [case.status for case in table] == ["solved"] * 2 + ["infeasible"] * 2 + ["solved"] * 2
    assert "'wall'" in table[2].message
    assert table[1].guaranteed
    assert table[1].solution.x(0.5) == pytest.approx([0.1, 0], abs=1e-3)


def test_in_this_process(problem, tmp_path, capsys):
    table = lq.sweep(problem, GRID)
    check(table)
    assert capsys.readouterr() == ("", "")
    assert "wall = -0.1, entry = [0, 2]: PathConstraint 'wall'" in repr(table)
    table.to_json(tmp_path / "sweep.json")
    rows = json.loads((tmp_path / "sweep.json").read_text())
    assert (rows[3]["entry"], rows[3]["status"], rows[3]["cost"]) == ([0, 2], "infeasible", None)


def test_on_threads(problem):
    with concurrent.futures.ThreadPoolExecutor(3) as pool:
        check(lq.sweep(problem, GRID, executor=pool))
        (coarse,) = lq.sweep(problem, {"wall": [0.1]}, formulation=lq.Discretized(2), executor=pool)
    assert coarse.cost == pytest.approx(2.0)  # the workers did not keep the last sweep's formulation


def test_on_processes(problem):
    pytest.importorskip("cloudpickle")
    with concurrent.futures.ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        check(lq.sweep(problem, GRID, executor=pool))


def test_lambdas_without_cloudpickle_get_a_remedy(problem, monkeypatch):
    monkeypatch.setitem(sys.modules, "cloudpickle", None)
    with concurrent.futures.ProcessPoolExecutor(1) as pool, pytest.raises(lq.ModelError, match="cloudpickle"):
        lq.sweep(problem, GRID, executor=pool)


def test_on_a_dask_cluster(problem):
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=True,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            worker_dashboard_address="127.0.0.1:0",
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        check(lq.sweep(problem, GRID, executor=client))
        check(lq.sweep(problem, GRID, executor=client.get_executor()))


class Scripted(concurrent.futures.Executor):
    """Its first future ends with an error. The others stay pending, or are solved on the spot."""

    def __init__(self, error, *, solve):
        self.error, self.solve, self.futures = error, solve, []

    def submit(self, function, /, *arguments):
        future = concurrent.futures.Future()
        if not self.futures:
            future.set_exception(self.error)
        elif self.solve:
            future.set_result(function(*arguments))
        self.futures.append(future)
        return future


def test_an_interrupt_cancels_what_is_pending(problem):
    pool = Scripted(KeyboardInterrupt(), solve=False)
    with pytest.raises(KeyboardInterrupt):
        lq.sweep(problem, GRID, executor=pool)
    assert [future.cancelled() for future in pool.futures] == [False] + [True] * 5


def test_a_lost_worker_is_a_row(problem):
    pool = Scripted(concurrent.futures.BrokenExecutor("it died"), solve=True)
    lost, solved = lq.sweep(problem, {"wall": [0.1, 0.3]}, executor=pool, keep_solutions=False)
    assert (lost.status, lost.message) == ("failed", "BrokenExecutor: it died")
    assert (solved.cost, solved.solution) == (pytest.approx(2.0), None)


def test_a_case_short_of_its_tolerance_keeps_its_safe_solution(problem):
    (case,) = lq.sweep(problem, {"wall": [0.11]}, formulation=lq.Certified(tol=1e-13, max_rounds=2))
    assert (case.status, case.guaranteed) == ("failed", True)
    assert case.lower_bound <= 4 / 0.99 <= case.cost + 1e-8


def test_the_bar_shows_on_a_terminal_unless_it_is_off(problem, monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", Terminal())
    lq.sweep(problem, {"wall": [0.3, 0.4]}, progress=False)
    assert not sys.stderr.getvalue()
    lq.sweep(problem, {"wall": [0.3, 0.4]})
    assert "2/2" in sys.stderr.getvalue()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"grid": {"wal": [1]}}, "'wal', which is no parameter.*'wall'"),
        ({"grid": {}}, "grid must be a dict"),
        ({"grid": {"wall": 0.1}}, r"grid\['wall'\] must be a list"),
        ({"grid": {"wall": []}}, "no values"),
        ({"grid": {"wall": [0.1, np.nan]}}, "NaN"),
        ({"grid": {"entry": [0, 1]}}, r"grid\['entry'\].*shape \(2,\)"),
        ({"grid": {"wall": np.ones(1001), "entry": np.ones((1000, 2))}}, "above the limit"),
        ({"grid": GRID, "executor": 4}, "executor must be"),
        ({"grid": GRID, "formulation": "SOC"}, "formulation must be"),
    ],
)
def test_bad_arguments_fail_at_once(problem, arguments, message):
    with pytest.raises(lq.ModelError, match=message):
        lq.sweep(problem, **arguments)
