"""The cost and the defects of a trajectory, against integrals done by hand."""

import numpy as np
import pytest
from by_hand import drawn
from small_problems import EFFORT, first_order, posed

import lqdsl as lq
from lqdsl.check.metrics import Metrics

LINE = first_order(0)
X, U = LINE.x[0], LINE.u[0]
SQUARE = drawn([0, 0.5, 1], lambda t: [t**2, 2 * t], degree=2)


def measured(curve, cost=EFFORT, system=LINE):
    return Metrics(posed(system, curve.breaks[-1], {}, cost=cost).standard_form(), curve)


@pytest.mark.parametrize(
    ("extra", "value", "size"),
    [
        (lq.Cost.integral((X - 1) ** 2), 8 / 15, 8 / 15),
        (lq.Cost.integral((1 + lq.t**5) * X**2), 1 / 5 + 1 / 10, 1 / 5 + 1 / 10),
        (lq.Cost.integral((X + lq.t**6) ** 2), 1 / 5 + 2 / 9 + 1 / 13, 1 / 5 + 2 / 9 + 1 / 13),
        (lq.Cost.integral(-(lq.t**9) * U), -2 / 11, 2 / 11),
        (lq.Cost.at(0.5, 4 * (X - 1) ** 2), 9 / 4, 9 / 4),
        (lq.Cost.at(0.5, -4 * X - 2), -3, 3),
        (lq.Cost.smooth(1, lambda x: np.exp(x[0]), np.exp), np.e, np.e),
    ],
    ids=[
        "square",
        "varying weight",
        "varying reference",
        "linear",
        "at a time",
        "linear at a time",
        "smooth",
    ],
)
def test_each_kind_of_cost_is_exact(extra, value, size):
    metrics = measured(SQUARE, EFFORT + extra)
    assert metrics.cost == pytest.approx(4 / 3 + value, rel=1e-13)
    assert metrics.terms == pytest.approx(4 / 3 + size, rel=1e-13)


@pytest.mark.parametrize(
    ("cost", "sensitivity"),
    [
        (lq.Cost.integral(3 * (X + 1000) ** 2), 3 + 2 * 3 * 2001),
        (lq.Cost.integral(3 * (X + lq.phases({0: 1000, 0.5: 1002})) ** 2), 3 + 2 * 3 * 2002),
        (lq.Cost.at(1, 3 * (X + 1000) ** 2), 3 + 2 * 3 * 2001),
        (lq.Cost.at(1, X - 5), 2 * 1006),
        (lq.Cost.integral((-X - 1000) ** 2) + lq.Cost.at(1, (-X - 1000) ** 2), 2 + 4 * 2001),
    ],
    ids=["running", "varying", "at a time", "linear", "negative"],
)
def test_the_sensitivity_counts_the_numbers_that_cancel(cost, sensitivity):
    resting = drawn([0, 0.5, 1], lambda t: [-1001, 0])
    assert measured(resting, EFFORT + cost).sensitivity[0] == pytest.approx(sensitivity)


def test_sizes_are_magnitudes_on_each_piece():
    metrics = measured(drawn([0, 1, 3], lambda t: [t - 2.5, 1]))
    assert metrics.sizes == pytest.approx(np.array([[2.5, 1], [1.5, 1]]))


def test_a_defect_is_the_distance_from_the_true_solution():
    curve = drawn([0, 1, 2], lambda t: [1.001 * t - 0.5 * (t > 1), 1])
    assert measured(curve).defects(0.0)[:, 0] == pytest.approx([0.001, 0.501])
    assert measured(curve).defects(0.0, jumps=False)[:, 0] == pytest.approx([0.001, 0.001])


def test_a_defect_that_returns_to_zero_within_its_piece_counts():
    curve = drawn([0, 1], lambda t: [1e-3 * t * (1 - t), 0])
    assert measured(curve).defects(0.0) == pytest.approx(np.array([[2.5e-4]]), rel=0.05)


def test_dynamics_that_vary_are_followed_exactly():
    system = lq.System([[0]], [[lq.t**7]])
    curve = drawn([0, 1], lambda t: [0, t], degree=1)
    assert measured(curve, system=system).defects(0.0) == pytest.approx(np.array([[1 / 9]]), rel=1e-12)


def test_an_error_along_a_fast_mode_counts_once_and_one_along_a_slow_mode_in_full():
    system = lq.System(np.diag([-1e6, 0]), [1e6, 1])
    curve = drawn([0, 1], lambda t: [0.999, 0.999 * t, 1])
    fast, slow = measured(curve, system=system).defects(1e6)[0]
    assert 1e-3 <= fast <= 1e-2
    assert slow == pytest.approx(1e-3)


def test_a_defect_counts_in_full_on_a_piece_that_is_short_against_the_fastest_mode():
    curve = drawn([0, 1e-3], lambda t: [1, 0])
    assert measured(curve, system=first_order(-1e3)).defects(1e3) == pytest.approx(np.ones((1, 1)))
