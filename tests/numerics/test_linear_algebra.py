"""The saddle-point solver against a dense solve, and sums that cancel against fractions."""

from fractions import Fraction

import numpy as np
import pytest
from scipy import sparse

from lqdsl.numerics.exact import exact_dot
from lqdsl.numerics.saddle import SaddleSystem


@pytest.mark.parametrize("shape", ["staged", "linked", "one dense row"])
def test_a_saddle_system_is_solved_whatever_its_band(shape):
    rng, size = np.random.default_rng(0), 600
    E = (np.eye(size, k=1) - 0.9 * np.eye(size))[:-1:2]
    if shape != "staged":
        E[0, -1 if shape == "linked" else slice(None)] = 1.0
    weights, top, bottom = rng.uniform(1, 2, size), rng.normal(size=size), rng.normal(size=len(E))
    A = sparse.csr_array(np.vstack([E, np.ones(size)]))  # its last row is no equality
    x, y = SaddleSystem(sparse.csr_array(np.diag(weights)), np.ones(size), A, len(E)).solve(top, bottom)
    assert (weights + 1) * x + E.T @ y == pytest.approx(top, abs=1e-10)
    assert E @ x == pytest.approx(bottom, abs=1e-10)


def test_redundant_equalities_leave_the_projection_alone():
    A = sparse.csr_array([[1.0, 1.0], [2.0, 2.0]])
    x, _ = SaddleSystem(None, np.ones(2), A, 2).solve(np.zeros(2), np.array([2.0, 4.0]))
    assert x == pytest.approx([1, 1])


def test_a_sum_that_cancels_keeps_its_digits():
    rng = np.random.default_rng(0)
    rows, vector = rng.normal(size=(5, 8)), 1e9 * rng.normal(size=8)
    constants = -rows @ vector
    exact = [
        float(Fraction(constant) + sum(Fraction(a) * Fraction(b) for a, b in zip(row, vector, strict=True)))
        for row, constant in zip(rows, constants, strict=True)
    ]
    assert exact_dot(rows, vector, constants) == pytest.approx(exact, rel=1e-12, abs=0)
