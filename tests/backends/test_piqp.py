"""What the PIQP backend adds to the solver: bounds, a time limit, and evidence."""

import subprocess
import sys
import time
import types

import numpy as np
import piqp
import pytest
from scipy import optimize, sparse

from lqdsl.conic import Cones, ConicProgram, Status
from lqdsl_backends import _evidence, _piqp_data
from lqdsl_backends.clarabel import Clarabel
from lqdsl_backends.piqp import Piqp, _is_staged


@pytest.fixture(autouse=True)
def bounds_however_few(monkeypatch):
    monkeypatch.setattr(_piqp_data, "_FEWEST_BOUNDS", 1)


def boxed(seed):
    """Rows of one entry among longer ones: repeated, looser, scaled, tiny and a stored zero."""
    rng = np.random.default_rng(seed)
    columns = np.r_[0, 0, rng.integers(0, 6, 16)]
    entries = np.r_[2.0, 2.0, rng.choice([-1, 1], 14) * 10 ** rng.uniform(-1, 1, 14), 1e-20, 0.0]
    singles = sparse.csr_array((entries, columns, np.arange(19)), (18, 6))
    A = sparse.vstack([sparse.csr_array(rng.normal(size=(4, 6))), singles], format="csr")
    b = np.r_[0.0, rng.uniform(0.5, 1, 3), 0.1, 0.1, rng.uniform(0.1, 1, 16)]
    order = np.r_[0, 1 + rng.permutation(21)]
    return ConicProgram(
        sparse.eye_array(6), np.r_[-9, 5 * rng.normal(size=5)], A[order], b[order], Cones(1, 21)
    )


@pytest.mark.parametrize("seed", range(8))
def test_rows_of_one_entry_become_bounds_and_keep_their_duals(seed):
    program = boxed(seed)
    result = Piqp().solve(program)
    slack = program.b - program.A @ result.x
    assert _piqp_data.PiqpData.of(program).arguments[4].shape == (5, 6)
    assert result.x == pytest.approx(Clarabel().solve(program).x, abs=1e-6)
    assert result.x + program.q + program.A.T @ result.z == pytest.approx(0, abs=1e-9)
    assert result.z * slack == pytest.approx(0, abs=1e-8)
    assert result.z[1:].min() >= 0


def test_bounds_that_meet_fix_the_variable():
    result = Piqp().solve(ConicProgram([[1.0]], [3.0], [[2.0], [-1.0]], [2.0, -1.0], Cones(0, 2)))
    assert result.x == pytest.approx([1])
    assert result.z @ [2, -1] == pytest.approx(-4)


def test_bounds_that_cross_give_a_certificate():
    program = ConicProgram([[1.0]], [0.0], [[2.0], [-1.0]], [2.0, -3.0], Cones(0, 2))
    result = Piqp().solve(program)
    assert result.status is Status.INFEASIBLE
    assert result.z / result.z[0] == pytest.approx([1, 2])


@pytest.mark.parametrize("backend", [Piqp(), Clarabel()], ids=["piqp", "clarabel"])
def test_entries_may_be_unsorted_repeated_or_strided(backend):
    P = sparse.csr_array(([1.0, 2.0, 1.0, 1.0, 1.0], [1, 0, 1, 0, 1], [0, 2, 5]), (2, 2))
    A = sparse.csr_array(([0.5, 1.0, 0.5], [1, 0, 1], [0, 3]), (1, 2))
    q = np.array([-5.0, 99.0, -4.0])[::2]
    assert backend.solve(ConicProgram(P, q, A, [1.0], Cones(0, 1))).x == pytest.approx([1, 0], abs=1e-7)
    assert list(P.indices) == [1, 0, 1, 0, 1]


@pytest.fixture
def runs(monkeypatch):
    """The iterations of each of PIQP's runs, under a clock on which the set-up and each factorisation take 1 s."""
    made, clock = [], types.SimpleNamespace(now=time.perf_counter())

    class Slow(piqp.SparseSolver):
        def setup(self, *arguments):
            clock.now += 1
            super().setup(*arguments)

        def solve(self):
            word = super().solve()
            made.append(self.result.info.iter)
            clock.now += made[-1] + 1
            return word

    monkeypatch.setattr(piqp, "SparseSolver", Slow)
    monkeypatch.setattr(time, "perf_counter", lambda: clock.now)
    return made


def large():
    rng = np.random.default_rng(0)
    return ConicProgram(
        np.eye(60), 9 * rng.normal(size=60), rng.normal(size=(200, 60)), np.ones(200), Cones(0, 200)
    )


@pytest.mark.parametrize(("limit", "expected"), [(0.5, []), (3.5, [1]), (7.5, [1, 3])])
def test_a_time_limit_caps_the_iterations(runs, limit, expected):
    result = Piqp(time_limit=limit).solve(large())
    assert (result.status, result.x) == (Status.LIMIT, None)
    assert f"time limit of {limit:g} s" in result.message
    assert runs == expected


def test_the_timed_run_leaves_the_answer_as_it_was(runs):
    limited, free = Piqp(time_limit=100).solve(large()), Piqp().solve(large())
    assert runs == [1, free.iterations, free.iterations]
    assert limited.x == pytest.approx(free.x, abs=1e-12)


@pytest.mark.parametrize(("program", "limit"), [(boxed(0), 50), (large(), 1e4)], ids=["small", "ample"])
def test_a_small_program_or_ample_time_needs_no_timed_run(runs, program, limit):
    assert Piqp(time_limit=limit).solve(program).status is Status.OPTIMAL
    assert len(runs) == 1


@pytest.mark.usefixtures("runs")
def test_the_search_for_evidence_ends_with_the_time_limit(monkeypatch):
    given = []
    monkeypatch.setattr(_evidence, "ray", lambda program, seconds: given.append(seconds))
    unbounded = ConicProgram(np.diag([1.0, 0]), [0, -1.0], [[1.0, -1]], [1.0], Cones(0, 1))
    statuses = [Piqp(time_limit=limit).solve(unbounded).status for limit in (None, 1.5)]
    assert (given, statuses) == ([2, 0], [Status.FAILED, Status.LIMIT])


def test_an_lp_that_runs_out_of_memory_says_so(monkeypatch):
    answer = types.SimpleNamespace(x=None, message="(HiGHS Status 18: model_status is Memory limit reached)")
    monkeypatch.setattr(optimize, "linprog", lambda *arguments, **options: answer)
    with pytest.raises(MemoryError):
        _evidence.certificate(boxed(0), 1.0)


SHORT_OF_MEMORY = """
import resource, sys
import clarabel, numpy as np, piqp
from scipy import sparse
from lqdsl.conic import Cones, ConicProgram
from lqdsl_backends.clarabel import Clarabel
from lqdsl_backends.piqp import Piqp, _is_staged

A = sparse.kron(sparse.eye_array(400), np.random.default_rng(0).normal(size=(50, 50)), format="csr")
program = ConicProgram(sparse.eye_array(20_000), np.ones(20_000), A, np.ones(20_000), Cones(0, 20_000))
taken = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (taken + int(sys.argv[2]) * 2**20, resource.getrlimit(resource.RLIMIT_AS)[1]))
try:
    print(globals()[sys.argv[1]]().solve(program).status)
except MemoryError:
    print("MemoryError")
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it limits the address space")
@pytest.mark.parametrize("backend", ["Piqp", "Clarabel"])
def test_running_out_of_memory_raises_memory_error(backend):
    run = subprocess.run(
        [sys.executable, "-c", SHORT_OF_MEMORY, backend, "30"], capture_output=True, text=True
    )
    assert run.stdout.strip() == "MemoryError", run.stderr


def test_a_row_over_the_whole_horizon_rules_out_the_multistage_factorisation():
    stages = sparse.diags_array([1.0] * 20, offsets=range(20), shape=(381, 400), format="csr")

    def staged(last):
        A = sparse.vstack([stages, sparse.csr_array(last[None])], format="csr")
        return _is_staged(ConicProgram(sparse.eye_array(400), np.zeros(400), A, np.ones(382), Cones(381, 1)))

    assert staged(np.arange(400.0) < 20)
    assert not staged(np.ones(400))
