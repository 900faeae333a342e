"""Changes of basis and piecewise polynomials, against NumPy's own series."""

import numpy as np
import pytest
from numpy.polynomial import Chebyshev

from lqdsl.numerics import chebyshev
from lqdsl.numerics.piecewise import Piecewise

COEFFICIENTS, POINTS = np.random.default_rng(0).normal(size=10), np.linspace(0, 1, 23)
SERIES = Chebyshev(COEFFICIENTS, domain=[0, 1])
STEP = Piecewise(np.array([0.0, 1, 3]), np.array([[[1.0], [1]], [[7], [-2]]]))  # 2t, and then 11 - 2t


def test_bernstein_coefficients_describe_the_same_polynomial():
    bernstein = chebyshev.to_bernstein(9) @ COEFFICIENTS
    assert chebyshev.bernstein_basis(POINTS, 9) @ bernstein == pytest.approx(SERIES(POINTS), abs=1e-11)
    assert chebyshev.from_bernstein(9) @ bernstein == pytest.approx(COEFFICIENTS, abs=1e-11)
    raised = chebyshev.raised(9, 12) @ bernstein
    assert chebyshev.bernstein_basis(POINTS, 12) @ raised == pytest.approx(SERIES(POINTS), abs=1e-11)


def test_the_parts_of_an_interval_have_their_own_bernstein_coefficients():
    parts = (chebyshev.to_bernstein_parts(9, 4) @ COEFFICIENTS).reshape(10, 4)
    expected = SERIES((POINTS[:, None] + np.arange(4)) / 4)
    assert chebyshev.bernstein_basis(POINTS, 9) @ parts == pytest.approx(expected, abs=1e-11)


def test_interpolation_and_integration_are_exact():
    (lobatto, from_lobatto), (gauss, weights) = chebyshev.lobatto(9), chebyshev.gauss(10)
    assert from_lobatto @ SERIES(lobatto) == pytest.approx(COEFFICIENTS)
    assert chebyshev.from_gauss(10) @ SERIES(gauss) == pytest.approx(COEFFICIENTS)
    assert weights @ SERIES(gauss) ** 2 == pytest.approx((SERIES**2).integ(lbnd=0)(1))
    integral = chebyshev.basis(POINTS, 10) @ chebyshev.antiderivative(9) @ COEFFICIENTS
    assert integral == pytest.approx(SERIES.integ(lbnd=0)(POINTS))


def test_a_piecewise_polynomial_is_continuous_from_the_right_and_held_outside():
    assert STEP(np.array([-1, 0.5, 1, 3, 4]))[:, 0] == pytest.approx([0, 1, 9, 5, 5])


def test_an_interval_takes_its_ends_from_inside():
    ends = STEP.on(np.array([0.5, 1]), np.array([0.5, 1]), np.array([0.0, 1.0]))
    assert ends[..., 0] == pytest.approx(np.array([[1, 2], [9, 7]]))
    assert STEP.series(np.array([1.0]), np.array([1.0]), 2)[0, :, 0] == pytest.approx([8, -1, 0])
