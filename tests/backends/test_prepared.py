"""A solver that is set up once gives, for each pair of vectors, what a fresh solve gives."""

import attrs
import numpy as np
import pytest

from lqdsl.conic import Cones, ConicProgram, Status, get_backend
from lqdsl.conic.prepared import prepare, prepare_lazily


@pytest.mark.parametrize(
    ("backend", "set_up", "rows"),
    [
        ("daqp", prepare, 10),
        ("daqp", prepare, 1500),  # enough for it to leave rows out
        ("piqp", prepare, 10),
        ("clarabel", prepare, 10),
        ("piqp", prepare_lazily, 600),
    ],
)
def test_it_follows_the_vectors_and_gets_over_an_infeasible_pair(backend, set_up, rows):
    rng, n = np.random.default_rng(0), 15
    sides = rng.normal(size=(rows, n))
    A = np.vstack([rng.normal(size=(2, n)), sides, -sides[: rows - 3]])
    program = ConicProgram(np.eye(n), np.zeros(n), A, np.ones(len(A)), Cones(2, len(A) - 2))
    solver, q = set_up(get_backend(backend), program), None
    for turn in range(5):
        b = np.append(rng.normal(size=2) / 10, rng.uniform(1, 2, len(A) - 2) * (-1 if turn == 2 else 1))
        q = None if turn % 2 else 3 * rng.normal(size=n)
        program = attrs.evolve(program, b=b, q=program.q if q is None else q)
        result = solver.solve(q, b.copy())
        if turn == 2:
            assert not result.solved
        else:
            assert result.x == pytest.approx(get_backend("daqp").solve(program).x, abs=1e-5)


def test_rows_that_are_left_out_come_in_if_the_rest_is_unbounded():
    angles = np.linspace(0, 2 * np.pi, 1200, endpoint=False) + 1e-3
    A = np.column_stack([np.cos(angles), np.sin(angles)])
    disc = ConicProgram(np.zeros((2, 2)), [-3, -4], A, np.ones(1200), Cones(0, 1200))
    result = prepare_lazily(get_backend("clarabel"), disc).solve(None, disc.b)
    assert result.status is Status.OPTIMAL
    assert result.x == pytest.approx([0.6, 0.8], abs=5e-3)
