"""What the Clarabel backend adds to the solver: turned cones, and Ctrl-C."""

import signal
import threading
import time

import attrs
import numpy as np
import pytest
from planted import planted
from scipy import sparse

from lqdsl.conic import Cones, ConicProgram
from lqdsl_backends import clarabel
from lqdsl_backends._boost import boost


def test_turning_the_cones_keeps_the_solution_and_its_duals():
    rng = np.random.default_rng(0)
    cones = Cones(1, 2, (3, 4, 1, 70))
    b = np.zeros(cones.rows)
    b[[1, 2, *(block.start for block in cones.blocks())]] = [1, 1, 0.3, 0.4, 1, 3]
    program = ConicProgram(
        sparse.eye_array(6), 5 * rng.normal(size=6), rng.normal(size=(cones.rows, 6)), b, cones
    )
    plain = clarabel.Clarabel().solve(program)
    rotation = boost(program, plain.x)
    turned = attrs.evolve(program, A=rotation @ program.A, b=rotation @ program.b)
    again = clarabel.Clarabel().solve(turned)
    assert abs(rotation).max() > 10
    assert rotation[-70:].nnz == 70
    assert again.x == pytest.approx(plain.x, abs=1e-5)
    assert again.x + program.q + program.A.T @ (rotation @ again.z) == pytest.approx(0, abs=1e-6)


def test_nearly_dependent_equalities_are_met():
    """One input must steer eight states between two fixed ones."""
    program = planted(775)[0].declare().compile().program
    result = clarabel.Clarabel().solve(program)
    assert np.abs(program.b - program.A @ result.x)[: program.cones.zero].max() <= 1e-10


def test_ctrl_c_stops_a_long_solve():
    stopped = []

    class Endless:
        def set_termination_callback(self, callback):
            self.abandoned = callback

        def solve(self):
            time.sleep(0.2)  # the caller is waiting by then
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            deadline = time.monotonic() + 30
            while not self.abandoned(None) and time.monotonic() < deadline:
                time.sleep(0.01)
            stopped.append(self.abandoned(None))

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            clarabel._interruptible(Endless)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert stopped == [True]


@pytest.mark.parametrize("limit", range(8, 32, 4))
def test_a_second_run_shares_the_limit_on_iterations(limit):
    program = planted(775)[0].declare().compile().program
    assert clarabel.Clarabel(max_iterations=limit).solve(program).iterations <= limit
