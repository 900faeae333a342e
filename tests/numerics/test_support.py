"""Bounds on integrals of norms, against quadrature that is split at the roots."""

import numpy as np
import pytest
from numpy.polynomial import Chebyshev
from scipy.integrate import quad

from lqdsl.numerics import chebyshev
from lqdsl.numerics.bands import Band
from lqdsl.numerics.piecewise import Piecewise
from lqdsl.numerics.support import enclose, integrals_of_norms

DEGREE = 10
SHAPES = {
    "a moving root": lambda t, s: [np.sin(2 * s - t - 0.3)],
    "a root that leaves": lambda t, s: [s - 1.7 * t + 0.2],
    "two roots that meet": lambda t, s: [(s - 0.5) ** 2 - 0.2 * (t - 0.4)],
    "a sign that flips at once": lambda t, s: [(t - 0.3) * (1 + s)],
    "a saddle": lambda t, s: [(t - 0.6) * (s - 0.45)],
    "a vector that turns": lambda t, s: [np.cos(s + t), 2 * np.sin(s + t)],
    "a vector on a line": lambda t, s: [s - t, 2 * (s - t)],
    "a vector through zero": lambda t, s: [s - 0.4, t - 0.7],
    "a vector that vanishes at an edge": lambda t, s: [s * (1 + t), s * s],
}


def block_of(shape):
    nodes, to_series = chebyshev.lobatto(DEGREE)
    series = (
        to_series
        @ np.array(np.broadcast_arrays(*shape(nodes[:, None], nodes), np.eye(11))[:-1])
        @ to_series.T
    )
    series[abs(series) < 1e-15] = 0
    return np.moveaxis(chebyshev.to_bernstein(DEGREE) @ series @ chebyshev.to_bernstein(DEGREE).T, 0, -1)


def integral(bernstein):
    parts = [
        Chebyshev(c, domain=[0, 1]).trim(1e-13) for c in (chebyshev.from_bernstein(DEGREE) @ bernstein).T
    ]
    roots = [r.real for part in parts for r in part.roots() if abs(r.imag) < 1e-9 and 0 < r.real < 1]
    return quad(lambda s: np.linalg.norm([part(s) for part in parts]), 0, 1, points=roots, epsabs=1e-13)[0]


@pytest.mark.parametrize("tolerance", [1e-2, 1e-8])
@pytest.mark.parametrize("name", SHAPES)
def test_the_bounds_hold_and_are_as_narrow_as_asked(name, tolerance):
    block = block_of(SHAPES[name])
    found = enclose(block[None], np.zeros(1, int), np.array([tolerance]))
    fine = Band(Piecewise(np.append(found.start, 1.0), found.lower), found.width)
    coarse = fine.coarsened(np.zeros(len(found.start) + 1, bool), np.full(len(found.start), 4 * tolerance))
    times = np.linspace(0, 1, 21)
    exact = np.array(
        [integral(np.tensordot(row, block, 1)) for row in chebyshev.bernstein_basis(times, DEGREE)]
    )
    for band in (fine, coarse):
        assert (band.lower(times) <= exact + 1e-12).all()
        assert (exact <= band.upper(times) + 1e-12).all()
        assert band.width.max() <= 8 * tolerance
    assert len(coarse.width) <= 24


def test_single_polynomials():
    for k in (1, 3):
        polynomials = np.random.default_rng(k).normal(size=(8, DEGREE + 1, k))
        lower, upper = integrals_of_norms(polynomials, 1e-9)
        exact = np.array([integral(each) for each in polynomials])
        assert (lower <= exact + 1e-12).all()
        assert (exact <= upper + 1e-12).all()
        assert (upper - lower <= 1e-8 * exact).all()
