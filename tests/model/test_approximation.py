"""Fits to functions of t, against the functions themselves."""

import math

import numpy as np
import pytest

from lqdsl.errors import ModelError
from lqdsl.numerics.approximation import approximate

TIMES = np.random.default_rng(0).random(3000)


def fit(function, **options):
    return approximate(function, (0.0, 1.0), **options)


def error(fitted, function, times=TIMES):
    values = function(times)
    return np.max(np.abs(fitted(times) - values).max(axis=0) / np.abs(values).max(axis=0))


def test_a_quadratic_is_one_piece_and_its_constant_neighbours_are_exact():
    fitted = fit(lambda t: np.stack([8 * (t - 0.5) ** 2 - 0.5, 0 * t + 0.1, 0 * t], axis=1))
    assert fitted.coefficients.shape == (1, 3, 3)
    assert fitted.coefficients[0, :, 0] == pytest.approx([0.5, 0, 1], abs=1e-14)
    assert fitted.coefficients[0, :, 1:].tolist() == [[0.1, 0], [0, 0], [0, 0]]


def test_a_function_that_is_constant_to_rounding_is_a_constant():
    fitted = fit(lambda t: np.cos(t) ** 2 + np.sin(t) ** 2)
    assert fitted.is_constant
    assert fitted(TIMES[:1]) == pytest.approx(1, abs=1e-15)


def test_each_entry_is_fitted_to_its_own_size_on_dyadic_pieces():
    def function(t):
        return np.stack([1e-20 * np.sin(20 * t), 1e6 + t], axis=1)

    fitted = fit(function)
    assert error(fitted, function) < 1e-13
    assert (fitted.breaks * 16 % 1 == 0).all()


@pytest.mark.parametrize(
    ("function", "breaks"),
    [
        (lambda t: np.where(t < 0.3, 1.0, 2.0), [0.3]),
        (lambda t: np.where(t <= 0.5, 1.0, 2.0), [math.nextafter(0.5, 1)]),
        (lambda t: np.sin(t) + 1e-9 * (t >= 0.7), [0.7]),
        (lambda t: np.sign(t - 0.5), [0.5]),
        (lambda t: np.abs(t - 0.3), [0.3]),
        (lambda t: 1.0 - ((t >= 0.3132) & (t < 0.3142)), [0.3132, 0.3142]),
        (lambda t: 1.0 + (t > 0) + (t >= 1), []),
    ],
)
def test_a_jump_or_a_kink_costs_one_exact_break(function, breaks):
    fitted = fit(function)
    assert fitted.breaks[1:-1].tolist() == breaks
    assert error(fitted, function) < 1e-13


def test_interpolated_data_break_at_their_points():
    rng = np.random.default_rng(1)
    points, values = np.sort([0, *rng.random(198), 1]), rng.normal(size=200)
    fitted = fit(lambda t: np.interp(t, points, values))
    assert fitted.degree == 1
    assert fitted.breaks == pytest.approx(points, abs=1e-12)


def test_a_declared_jump_is_a_break_whichever_side_it_takes():
    assert fit(lambda t: np.where(t <= 0.3, t, 2.0), breaks=[0.3, 7]).breaks.tolist() == [0, 0.3, 1]


@pytest.mark.parametrize(
    ("function", "accuracy", "pieces"),
    [
        (lambda t: np.sin(200 * t), 1e-12, 128),
        (lambda t: (1e5 + np.sin(t)) - 1e5, 1e-10, 1),
        (lambda t: np.sin(t + 1e4), 1e-11, 1),
        (lambda t: 1 - np.exp(-(((t - 0.3137) / 2e-4) ** 2)), 1e-12, 30),
    ],
)
def test_hard_functions_are_resolved_to_their_noise(function, accuracy, pieces):
    fitted = fit(function)
    assert error(fitted, function, np.append(TIMES, 0.3137)) < accuracy
    assert len(fitted.coefficients) <= pieces


def test_an_entry_of_rounding_noise_is_zero():
    fitted = fit(lambda t: np.stack([np.cos(t) ** 2 + np.sin(t) ** 2 - 1, 1 + t], axis=1))
    assert fitted.coefficients.shape == (1, 2, 2)
    assert not fitted.coefficients[..., 0].any()


def test_a_decaying_weight_keeps_its_digits():
    fitted = fit(lambda t: np.exp(-60 * t), keep_sign=True)
    assert fitted(TIMES) == pytest.approx(np.exp(-60 * TIMES), rel=1e-9, abs=0)


def test_a_square_root_does_for_integrals_only():
    fitted = fit(np.sqrt, pointwise=False)
    nodes, weights = np.polynomial.legendre.leggauss(8)
    lengths = np.diff(fitted.breaks)
    values = fitted.on(fitted.breaks[:-1], lengths, (nodes + 1) / 2)
    assert lengths @ values @ weights / 2 == pytest.approx(2 / 3, rel=1e-12)
    with pytest.raises(ModelError, match="near t = 0:"):
        fit(np.sqrt)


@pytest.mark.parametrize("pointwise", [True, False])
@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda t: 1.0 + (t == 0.5), "near t = 0.5:"),
        (lambda t: 1 / (t - 0.3137 + 1e-30), "near t = 0.313"),
        (lambda t: 1 / (t + 1e-300), "near t = "),
        (lambda t: np.tan(np.pi * t / 2), "near t = "),
        (lambda t: np.random.default_rng(0).random(len(t)), "noise"),
        (lambda t: np.sin(t).astype(np.float32).astype(float), "noise"),
        (lambda t: np.sin(1e6 * t), "limit of 5000"),
    ],
)
def test_what_cannot_be_resolved_is_refused(function, message, pointwise):
    with pytest.raises(ModelError, match=message):
        fit(function, pointwise=pointwise)
