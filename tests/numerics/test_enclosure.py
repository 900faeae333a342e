"""Enclosures, against the roots of derivatives and integrals in closed form."""

import numpy as np
import pytest
from numpy.polynomial import Chebyshev, Polynomial

from lqdsl.numerics import chebyshev, enclosure


def series(*powers):
    """The Chebyshev coefficients of a polynomial on [0, 1] that is given by its powers."""
    return Polynomial(powers).convert(kind=Chebyshev, domain=[0, 1]).coef


def maximum(coefficients):
    function = Chebyshev(coefficients, domain=[0, 1])
    return function(np.append(function.deriv().roots().real.clip(0, 1), [0, 1])).max()


@pytest.mark.parametrize("tolerance", [1e-1, 1e-4, 1e-11])
def test_a_peak_lies_between_its_value_and_its_bound(tolerance):
    members = np.random.default_rng(0).normal(size=(60, 14))
    found = enclosure.peaks(members[..., None], np.arange(60) // 3, np.full(20, tolerance))
    true = np.array([maximum(member) for member in members]).reshape(20, 3).max(axis=1)
    assert (found.value <= true + 1e-13).all()
    assert (true <= found.bound).all()
    assert (found.bound - found.value <= max(tolerance, 2e-9)).all()
    at_peaks = [Chebyshev(members[k], [0, 1])(s) for k, s in zip(found.member, found.position, strict=True)]
    assert at_peaks == pytest.approx(found.value, abs=1e-11)


@pytest.mark.parametrize("height", [1e-13, -1e-13])
def test_the_sign_of_a_peak_is_settled_beyond_the_accuracy_asked_for(height):
    member = series(height - 0.37**2, 2 * 0.37, -1)
    found, ranges = enclosure.signed_peaks(member[None, :, None], np.zeros(1, int), 1, 1e-10)
    assert np.sign(found.bound) == np.sign(height)
    assert ranges == pytest.approx([0.63**2], rel=1e-3)


def test_the_peak_of_a_norm_is_enclosed():
    members = np.random.default_rng(1).normal(size=(10, 6, 3))
    found = enclosure.peaks(members, np.arange(10), np.full(10, 1e-9))
    g = chebyshev.basis(np.linspace(0, 1, 20001), 5) @ members
    sampled = (g[..., 0] + np.linalg.norm(g[..., 1:], axis=2)).max(axis=1)
    assert (sampled <= found.bound).all()
    assert found.bound == pytest.approx(sampled, abs=1e-5)


def test_the_area_above_zero_is_weighted_member_by_member():
    members = np.array([series(-0.21, 1, -1), series(-0.09, 0, 1), series(-2, 0, 1)])[..., None]
    areas = np.array([0.4**3 / 6, (1 - 0.027) / 3 - 0.09 * 0.7, 0])
    weights = np.array([100.0, 1.0, 7.0])
    assert weights @ enclosure.positive_areas(members) == pytest.approx(weights @ areas, rel=1e-10)


def test_the_supremum_of_a_smooth_function_is_bounded_from_its_samples():
    nodes = chebyshev.lobatto(16)[0]
    bounds = enclosure.suprema(np.array([np.sin(4 * nodes), np.exp(nodes)]))
    assert (bounds >= [1, np.e]).all()
    assert bounds == pytest.approx([1, np.e], rel=1e-8)
