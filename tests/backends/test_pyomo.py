"""What is particular to the Pyomo backend: its model, other solvers, and HiGHS's habits."""

import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from reference import REFERENCES

from lqdsl.conic import BackendUnavailableError, Cones, ConicProgram, ModelError, Status, get_backend
from lqdsl.conic.conformance import check_backend
from lqdsl_backends.pyomo import Pyomo

pyo = pytest.importorskip("pyomo.environ")
highspy = pytest.importorskip("highspy")

# The optimum is (0.28, 0.96, 1), where the bound on x[0] meets the unit circle.
PROGRAM = ConicProgram(
    [[1, 0, 0.5], [0, 1, 0], [0.5, 0, 1]],
    [-3, -4, 0],
    [[0, 0, 1], [1, 0, 0], [0, 0, 0], [-1, 0, 0], [0, -1, 0]],
    [1, 0.28, 1, 0, 0],
    Cones(1, 1, [3]),
)
OPTIMUM = [0.28, 0.96, 1]


def test_the_model_holds_the_program(tmp_path):
    model = Pyomo().model(PROGRAM)
    x = np.array([0.3, -0.7, 2.0])
    slack = PROGRAM.b - PROGRAM.A @ x
    model.x.set_values(dict(enumerate(x)))
    model.s.set_values({row: slack[row] for row in model.s})
    assert pyo.value(model.objective) == pytest.approx(PROGRAM.objective(x))
    assert [row.uslack() for row in model.row.values()] == pytest.approx([*slack[:2], 0, 0, 0])
    assert [row.equality for row in model.row.values()] == [True, False, True, True, True]
    assert (model.s[2].lb, model.cone[1].uslack()) == (0, pytest.approx(1 - 0.3**2 - 0.7**2))
    model.write(str(tmp_path / "program.lp"), io_options={"symbolic_solver_labels": True})
    assert "s(3) ^ 2" in (tmp_path / "program.lp").read_text()


@pytest.fixture
def register():
    """Register HiGHS under another name, and record how many cones each of its models has."""
    seen, names = [], []

    def register(name):
        class Recorder(pyo.SolverFactory.get_class("highs")):
            def solve(self, model, **options):
                seen.append(len(model.cone))
                return super().solve(model, **options)

        pyo.SolverFactory.register(name)(Recorder)
        names.append(name)
        return seen

    yield register
    for name in names:
        pyo.SolverFactory.unregister(name)


def test_another_solver_of_qps_gets_cuts(register):
    seen = register("stranger")
    cases = ["lp", "qp", "dual_signs", "infeasible_qp", "unbounded_lp", "infeasible_cone", "time_limit"]
    assert [outcome.detail for outcome in check_backend(Pyomo(solver="stranger"), cases)] == [""] * len(cases)
    assert Pyomo(solver="stranger").solve(PROGRAM).x == pytest.approx(OPTIMUM, abs=1e-8)
    assert set(seen) == {0}


def test_a_solver_of_quadratic_constraints_gets_those_first(register):
    seen = register("gurobi_stand_in")
    assert Pyomo(solver="gurobi_stand_in").solve(PROGRAM).x == pytest.approx(OPTIMUM, abs=1e-8)
    assert seen[:2] == [1, 0]
    result = Pyomo(solver="gurobi_stand_in", cones="quadratic").solve(PROGRAM)
    assert result.status is Status.FAILED
    assert "IncompatibleModelError" in result.message


def test_an_unknown_solver_is_unavailable_and_silent(capfd):
    with pytest.raises(BackendUnavailableError, match="does not find the solver 'nonsense'"):
        get_backend(Pyomo(solver="nonsense"))
    assert get_backend("pyomo").availability().version.endswith(")")
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"solver": 3}, "name of a Pyomo solver"),
        ({"cones": "conic"}, "'cuts', 'quadratic' or None"),
        ({"cones": "quadratic"}, "HiGHS takes no quadratic constraints"),
        ({"solver": "ipopt", "max_iterations": 5}, "ipopt's own in options"),
    ],
)
def test_wrong_choices_are_refused(wrong, message):
    with pytest.raises(ModelError, match=message):
        Pyomo(**wrong)


def test_options_reach_highs(capfd):
    result = Pyomo(options={"solver": "qpasm", "qp_iteration_limit": 0}).solve(
        ConicProgram(np.eye(3), [-3, -4, -5], [[1, 2, 1], [2, 1, 1], [1, 1, 3]], [1, 1, 1], Cones(0, 3))
    )
    assert "HiGHS (qpasm): iterationLimit" in result.message
    assert capfd.readouterr() == ("", "")


def test_small_entries_count():
    # Without the small entry, the rows would contradict each other.
    program = ConicProgram(np.diag([1, 0]), [0, 0], [[1, 5e-10], [1, 0]], [5e-7, 0], Cones(2))
    assert Pyomo().solve(program).x == pytest.approx([0, 1e3])


def test_a_tiny_objective_is_still_minimised():
    program = ConicProgram(1e-13 * np.eye(2), [0, 0], [[-1, -2]], [-5], Cones(0, 1))
    result = Pyomo().solve(program)
    assert result.x == pytest.approx([1, 2])
    assert result.z * 1e13 == pytest.approx([1])


def test_ctrl_c_stops_highs_and_is_raised(monkeypatch):
    run, statuses = highspy.Highs.run, []

    def interrupted(highs):
        highs.cbIpmInterrupt += lambda event: signal.raise_signal(signal.SIGINT)
        run(highs)
        statuses.append(highs.getModelStatus())

    monkeypatch.setattr(highspy.Highs, "run", interrupted)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            Pyomo().solve(PROGRAM)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, previous)
    assert len(statuses) == 1
    assert statuses[0] != highspy.HighsModelStatus.kOptimal


def test_the_number_of_threads_may_change():
    for threads in (2, 1, 3):
        assert Pyomo(options={"threads": threads}).solve(PROGRAM).x == pytest.approx(OPTIMUM, abs=1e-8)


FORKED = """
import faulthandler, multiprocessing
from concurrent.futures import ProcessPoolExecutor
import highspy
import lqdsl as lq

cart = lq.System([[0, 1], [0, 0]], [0, 1])
ends, limit = [lq.Waypoint(0, [0, 0]), lq.Waypoint(2, [1, 0])], cart.x[1] <= lq.Parameter("top", 0.7)
problem = lq.Problem(cart, horizon=2, cost=lq.Cost(R=1), waypoints=ends, constraints=[limit])
problem.solve(backend="pyomo")
own = highspy.Highs()
own.silent()
own.setOptionValue("threads", 4)
own.minimize(own.addVariable())
watchdog = lambda: faulthandler.dump_traceback_later(60, exit=True)
with ProcessPoolExecutor(1, multiprocessing.get_context("fork"), watchdog) as pool:
    print(*(case.status for case in lq.sweep(problem, {"top": [0.7, 0.4]}, backend="pyomo", executor=pool)))
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_worker_solves_after_highs_has_run():
    done = subprocess.run([sys.executable, "-c", FORKED], capture_output=True, text=True, check=True)
    assert done.stdout.split() == ["solved", "infeasible"]


def test_ipopt_gets_tight_defaults_that_options_override(register, monkeypatch):
    register("ipopt_stand_in")
    seen = []
    monkeypatch.setattr(
        pyo.SolverFactory.get_class("ipopt_stand_in"),
        "solve",
        lambda self, *_, **__: seen.append(dict(self.options)),
    )
    Pyomo(solver="ipopt_stand_in", cones="quadratic", options={"tol": 1e-9}).solve(PROGRAM)
    assert seen == [{"tol": 1e-9, "bound_relax_factor": 0}]


def test_ipopt_certifies_the_pendulum():
    if not (backend := Pyomo(solver="ipopt")).availability().available:
        pytest.skip("needs Ipopt")
    solution = REFERENCES["pendulum"].plain.declare().solve(backend=backend)
    assert solution.guaranteed
    assert solution.cost == pytest.approx(REFERENCES["pendulum"].optimum, rel=2e-6)


def test_threads_take_turns():
    with ThreadPoolExecutor(3) as pool:
        for result in pool.map(Pyomo().solve, [PROGRAM] * 3):
            assert result.x == pytest.approx(OPTIMUM, abs=1e-8)
