"""A time within rounding of a sample or a break is that time."""

import numpy as np
import pytest
from matplotlib import pyplot
from sampled import CART, force
from small_problems import posed

import lqdsl as lq

ENDS = {0: [0, 0], 2: [1, 0]}


@pytest.mark.parametrize(
    "times", [np.arange(20) / 10, np.cumsum([0, *[0.1] * 19]), (np.arange(20) / 10).astype(np.float32)]
)
def test_the_control_at_a_sample_is_that_sample(times):
    solution = posed(CART, 2, ENDS, hold=0.1).solve()
    samples, steps = solution.samples[1], lq.table(0.1 * np.arange(20), np.arange(20), "hold")
    assert solution.u(times) == pytest.approx(samples)
    assert solution.value(force + steps, times) == pytest.approx(samples[:, 0] + np.arange(20))
    assert solution.u(0.3 - 1e-9) == pytest.approx(samples[2])


def test_an_export_finer_than_the_hold_has_each_sample_in_its_rows():
    solution = posed(CART, 12, {0: [0, 0], 12: [1, 0]}, hold=0.3).solve()
    rows = solution.to_dataframe(step=0.1)["force"].to_numpy()[:-1]
    assert rows == pytest.approx(solution.samples[1].repeat(3))


@pytest.mark.parametrize("hold", [None, 0.1])
def test_a_limit_on_a_rate_is_drawn_in_its_panel(hold):
    solution = posed(CART, 2, ENDS, abs(force) <= 1.3, abs(lq.rate(force)) <= 1.9, hold=hold).solve()
    (ax,) = solution.plot([lq.rate(force)])
    levels = sorted(line.get_ydata()[0] for line in ax.lines if line.get_gid() == "bound")
    assert levels == pytest.approx([-1.9, 1.9])
    assert len(ax.collections) == 2
    pyplot.close("all")
