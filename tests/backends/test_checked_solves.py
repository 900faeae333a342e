"""Options, logs, and the checks that stand between a solver's word and a status."""

import attrs
import numpy as np
import pytest

from lqdsl.conic import BackendOptions, Cones, ConicProgram, ModelError, Status, get_backend, list_backends
from lqdsl_backends._checked import Attempt, Budget, solve_checked
from lqdsl_backends._kkt import graded
from lqdsl_backends.clarabel import Clarabel

AVAILABLE = [info.name for info in list_backends() if info.availability.available]
BY_QPS = [name for name in ("pyomo", "scipy") if name in AVAILABLE]
# The optimum is x = (2, 1), with z = (-2, 2).
QP = ConicProgram(np.eye(2), [0, -3], np.eye(2), [2, 1], Cones(1, 1))


def random_program(seed):
    """Bounded and feasible, with a singular P, rows of very different sizes and cones of any activity."""
    rng = np.random.default_rng(seed)
    n, cones = 12, Cones(3, 15, rng.integers(2, 6, size=seed % 4))
    factor, A = rng.normal(size=(rng.integers(n + 1), n)), rng.normal(size=(cones.rows, n))
    A[:18] *= 10.0 ** rng.integers(-2, 3, size=(18, 1))
    s, z = (cones.clip_dual(rng.normal(size=cones.rows)) for _ in range(2))
    s[:3] = 0
    s[[block.start for block in cones.blocks()]] += 0.1
    return ConicProgram(factor.T @ factor, -A.T @ z, A, A @ rng.normal(size=n) + s, cones)


@pytest.mark.parametrize("seed", [*range(12), 239])  # the last has an iterate at the apex of a cone
@pytest.mark.parametrize("name", BY_QPS)
def test_random_programs_agree_with_clarabel(name, seed):
    program = random_program(seed)
    result = get_backend(name).solve(program)
    assert result.status is Status.OPTIMAL, result.message
    assert program.objective(result.x) == pytest.approx(
        program.objective(Clarabel().solve(program).x), rel=1e-7
    )


@pytest.mark.parametrize("name", AVAILABLE)
def test_the_log_is_printed_when_asked(name, capfd):
    backend = attrs.evolve(get_backend(name), log=True)
    assert backend.solve(QP).x == pytest.approx([2, 1])
    assert len(capfd.readouterr().out.splitlines()) > 3


@pytest.mark.parametrize("name", AVAILABLE)
def test_an_unknown_option_is_refused(name, capfd):
    with pytest.raises(ModelError, match="option 'nonsense'"):
        attrs.evolve(get_backend(name), options={"nonsense": 1}).solve(QP)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("name", BY_QPS)
def test_the_iteration_limit_covers_the_whole_sequence_of_qps(name):
    program, backend = random_program(3), get_backend(name)
    half = backend.solve(program).iterations // 2
    result = attrs.evolve(backend, max_iterations=half).solve(program)
    assert (result.status, result.iterations) == (Status.LIMIT, half)


@pytest.mark.parametrize("name", BY_QPS)
@pytest.mark.parametrize(("overlap", "status"), [(1e-8, Status.OPTIMAL), (-1e-8, Status.INFEASIBLE)])
def test_a_sliver_is_told_from_an_empty_set(name, overlap, status):
    program = ConicProgram(np.eye(2), [0, 0], [[1, 1], [-1, -1]], [1 + overlap, -1], Cones(0, 2))
    assert get_backend(name).solve(program).status is status


@pytest.mark.parametrize(
    ("miss", "status"), [(1e-12, Status.OPTIMAL), (1e-8, Status.INACCURATE), (1e-3, Status.FAILED)]
)
def test_the_residuals_decide_the_status(miss, status):
    assert graded(QP, np.array([2 + miss, 1]), np.array([-2.0, 2]), 1e-10, "optimal").status is status


def settle(*attempts):
    return solve_checked(QP, lambda program, budget: iter(attempts), Budget(BackendOptions()), 1e-10)


def test_a_rough_answer_among_nearly_parallel_rows_is_finished():
    # The polynomial of degree 11 nearest to 0.5 + t, under the ceiling |t| at 400 points.
    times = np.linspace(-1, 1, 400)
    A = np.polynomial.chebyshev.chebvander(times, 11)
    program = ConicProgram(np.eye(12), -np.r_[0.5, 1, np.zeros(10)], A, np.abs(times), Cones(0, times.size))
    exact = Clarabel().solve(program)
    rough = Attempt("optimal", exact.x + 0.01, exact.z)
    result = solve_checked(program, lambda program, budget: iter([rough]), Budget(BackendOptions()), 1e-10)
    assert result.status is Status.OPTIMAL
    assert "method of multipliers" in result.message
    assert result.x == pytest.approx(exact.x, abs=1e-6)


def test_a_rough_answer_is_polished():
    result = settle(Attempt("optimal", np.array([2.001, 0.999]), np.array([-1.9, 2.1])))
    assert np.r_[result.x, result.z] == pytest.approx([2, 1, -2, 2], abs=1e-13)


@pytest.mark.parametrize(
    "attempt",
    [Attempt("infeasible"), Attempt("unbounded"), Attempt("optimal", np.full(2, np.nan), np.ones(2))],
)
def test_a_claim_without_evidence_is_a_failure(attempt):
    result = settle(attempt)
    assert (result.status, result.x) == (Status.FAILED, None)
    assert (
        settle(attempt, Attempt("optimal", np.array([2.0, 1]), np.array([-2.0, 2]))).status is Status.OPTIMAL
    )
