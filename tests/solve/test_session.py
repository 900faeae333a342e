"""Every backend's answer is checked on its way in, and one clock limits the solve."""

import logging
import re

import numpy as np
import pytest
from scipy import sparse
from small_problems import integrators, posed

import lqdsl as lq
from lqdsl.conic import Cones, ConicProgram, ConicResult, Status
from lqdsl.solve.session import Session
from lqdsl_backends.clarabel import Clarabel
from lqdsl_backends.piqp import Piqp

# The least x² / 2 with x >= 1.
PROGRAM = ConicProgram(sparse.eye_array(1), np.zeros(1), -sparse.eye_array(1), -np.ones(1), Cones(0, 1))
CART = integrators(2)
WALL = posed(CART, 1, {0: [0, 1], 1: [0, -1]}, CART.x[0] <= 0.1)


def answering(answer):
    class Scripted(Clarabel):
        def solve(self, program):
            if isinstance(answer, Exception):
                raise answer
            return answer

    return Scripted()


def test_a_true_answer_passes():
    _, result = Session(None).run(PROGRAM)
    assert result.solved
    assert result.x == pytest.approx([1])


@pytest.mark.parametrize(
    ("answer", "complaint"),
    [
        ([1.0], "not a ConicResult"),
        (ConicResult(Status.OPTIMAL), "gave none"),
        (ConicResult(Status.OPTIMAL, x=np.ones(2)), "its x is not 1 finite"),
        (ConicResult(Status.OPTIMAL, x=np.ones(1), z=np.array([np.nan])), "its z is not 1 finite"),
        (ConicResult(Status.OPTIMAL, x=np.array([0.99])), "misses the scaled rows by 0.01"),
    ],
    ids=["type", "no solution", "size", "not a number", "infeasible"],
)
def test_a_false_answer_counts_as_a_failure(answer, complaint):
    _, result = Session(answering(answer)).run(PROGRAM)
    assert result.status is Status.FAILED
    assert complaint in result.message


def test_a_backend_is_not_called_once_the_time_is_up():
    with pytest.raises(lq.SolverError, match=r"limit of .* seconds"):
        Session(answering(AssertionError("called")), seconds=-60).run(PROGRAM)


def test_a_qp_solver_that_cannot_finish_in_time_does_not_hand_over(monkeypatch):
    monkeypatch.setattr(Piqp, "solve", lambda *_: ConicResult(Status.LIMIT))
    monkeypatch.setattr("lqdsl.solve.session._LARGE", 0)
    with pytest.raises(lq.SolverError, match="limit of 99 seconds"):
        Session(None, seconds=99).run(PROGRAM)
    assert Session(None).run(PROGRAM)[0] == "clarabel"


def test_the_mesh_grows_only_as_far_as_the_memory_allows(monkeypatch, caplog):
    first, second = (each.cells for each in WALL.solve().history[:2])
    monkeypatch.setattr("lqdsl.limits.memory", lambda: 72 * 7**2 * (second - 1))
    with caplog.at_level(logging.INFO, "lqdsl"), pytest.raises(lq.SolverError, match="GB of memory"):
        WALL.solve(lq.Certified(tol=1e-11))
    assert first < int(re.search(r"round 2: Round\(cells=(\d+)", caplog.text)[1]) < second


def test_a_solve_at_its_time_limit_hands_over_what_it_has(monkeypatch):
    class Slow(Clarabel):
        def solve(self, program):
            clock.append(100.0)
            return Clarabel.solve(self, program)

    clock = []
    monkeypatch.setattr(Session, "elapsed", property(lambda session: sum(clock)))
    with pytest.raises(lq.SolverError, match="limit of 350 seconds") as caught:
        WALL.solve(lq.Certified(tol=1e-12, time_limit=350), backend=Slow())
    assert len(clock) == 4
    assert caught.value.solution.guaranteed
    assert caught.value.solution.lower_bound <= 80 / 9 <= caught.value.solution.cost


def test_running_out_of_memory_names_the_size():
    with pytest.raises(lq.SolverError, match=r"memory ran out on a program of \d+ variables"):
        WALL.solve(backend=answering(MemoryError()))


def test_each_round_is_logged(caplog):
    with caplog.at_level(logging.INFO, "lqdsl"):
        solution = WALL.solve()
    assert sum(message.startswith("round") for message in caplog.messages) == len(solution.history)
