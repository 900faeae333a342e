"""The gap is relative to the cost, and rounding is given as a reason only where it is one."""

import pytest

from lqdsl.check.gap import measure_gap


@pytest.mark.parametrize(
    ("cost", "bound", "terms", "gap"),
    [
        (4, 3, 4, 0.25),
        (-4, -5, 4, 0.25),
        (0.04, -0.1, 1e6, 3.5),
        (4e-30, 3e-30, 4e-30, 0.25),
        (0, -1, 1, float("inf")),
    ],
)
def test_the_gap_is_the_width_against_the_cost(cost, bound, terms, gap):
    found = measure_gap(cost, bound, terms, rounding=1e-15 * terms)
    assert (found.value, found.reason) == (pytest.approx(gap), None)


@pytest.mark.parametrize(
    "numbers",
    [
        (0, 0, 0, 0),
        (1e-12, -1e-12, 1, 0),
        (5e-28, 0, 5e-28, 1e-30),
        (2e-29, 1e-29, 2e-29, 1e-30),
    ],
    ids=["exactly", "cancelling", "unresolved", "the data's rounding"],
)
def test_an_optimum_of_zero_is_called_so(numbers):
    gap = measure_gap(*numbers)
    assert gap.value == 0
    assert "zero to rounding" in gap.reason


@pytest.mark.parametrize(
    "numbers",
    [(2e-12, 1e-12, 1, 0), (-1e-12, -1.5e-12, 1, 0), (5e-28, 4e-28, 5e-28, 1e-30), (1, 1 - 3e-6, 1, 1e-6)],
    ids=["positive", "negative", "unresolved", "distant origin"],
)
def test_bounds_that_exclude_zero_keep_their_true_gap_with_the_reason(numbers):
    gap = measure_gap(*numbers)
    assert gap.value == pytest.approx((numbers[0] - numbers[1]) / abs(numbers[0]))
    assert "rounding keeps the bounds" in gap.reason


@pytest.mark.parametrize(
    "numbers",
    [
        (1, 1 - 5e-6, 1, 1e-6),
        (1, 1 - 1e-12, 1, 1e-12),
        (2e-15, 1e-15, 2e-15, 0),
        (1e-12, -1e-10, 1, 0),
        (2e-27, 0, 2e-27, 1e-30),
    ],
    ids=["wider than rounding", "slight", "small but not zero", "low bound", "resolved"],
)
def test_rounding_is_no_excuse_elsewhere(numbers):
    gap = measure_gap(*numbers)
    assert gap.value > 0
    assert gap.reason is None


def test_a_cost_just_below_zero_is_zero_to_rounding_if_its_bound_is_as_far_again():
    assert measure_gap(-1e-12, -3e-12, 1, 0).value == 0
    assert measure_gap(-1, -1 - 1e-12, 1, 1e-12).reason is None
