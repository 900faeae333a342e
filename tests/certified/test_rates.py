"""Limits and costs on rates, against closed forms and a linear program."""

import numpy as np
import pytest
from posing import EFFORT, W, encloses, f, flow, level, p, problem, puck, shift, tank, v
from scipy import optimize

import lqdsl as lq

CALM = [W(0, f == 0), W(lq.END, f == 0)]


def filling(**options):
    ends = [W(0, [0]), W(0, flow == 0), W(2, flow == 0)]
    return problem(
        tank,
        2,
        lq.Cost.at(2, -level),
        ends,
        lq.PathConstraint(abs(lq.rate(flow)) <= 1, name="slew"),
        **options,
    )


@pytest.mark.parametrize("hold", [None, lq.Hold(0.5, order=1)])
def test_a_slew_limit_alone_bounds_an_input(hold):
    solution = encloses(filling(hold=hold), -1)
    assert solution.value(lq.rate(flow), [0.4, 1.6]) == pytest.approx([1, -1], abs=1e-4)


def test_under_a_hold_the_rate_is_the_step_between_samples():
    times = np.array([0, 0.2, 0.7, 1, 1.5, 2])
    steps, most = np.diff(np.eye(5), axis=0), np.diff(times[:-1])
    limits = [(0, 0), *[(None, None)] * 3, (0, 0)]
    best = optimize.linprog(-np.diff(times), np.vstack([steps, -steps]), np.tile(most, 2), bounds=limits)
    assert encloses(filling(hold=times), best.fun).samples[1].ravel() == pytest.approx(best.x, abs=1e-5)


@pytest.mark.parametrize(
    ("cost", "also", "optimum"),
    [
        (lq.Cost.integral(lq.rate(f) ** 2), CALM, 720 / 2**5),
        (lq.Cost.integral(lq.rate(lq.rate(v)) ** 2), CALM, 720 / 2**5),
        (lq.Cost.peak(abs(lq.rate(f))), CALM, 32 / 2**3),
        (
            lq.Cost.integral(lq.rate(lq.rate(f)) ** 2),
            [*CALM, *(W(t, lq.rate(f) == 0) for t in (0, 2))],
            100800 / 2**7,
        ),
    ],
    ids=["jerk", "by the state", "peak", "snap"],
)
def test_the_smoothest_move(cost, also, optimum):
    encloses(shift(cost, also=also), optimum)


def test_the_rate_of_a_state_is_its_dynamics():
    assert encloses(shift(EFFORT, lq.rate(p) <= 0.75), 1.5).value(lq.rate(p), 1) == pytest.approx(
        0.75, abs=1e-3
    )


def test_a_ball_on_the_rates_of_two_inputs():
    start = [W(0, [0] * 4), W(0, puck.u == 0)]
    encloses(
        problem(puck, 1, lq.Cost.at(1, -3 * puck.x[0] - 4 * puck.x[1]), start, lq.norm(lq.rate(puck.u)) <= 6),
        -5,
    )


def test_a_hold_is_not_blamed_for_a_slew_limit():
    with pytest.raises(lq.InfeasibleError, match=r"abs\(rate\(f") as caught:
        shift(EFFORT, abs(lq.rate(f)) <= 1, also=CALM, hold=0.25).solve()
    assert "It is the hold" not in str(caught.value)


@pytest.mark.parametrize(
    ("declare", "words"),
    [
        (lambda: lq.rate(lq.t * f), "vary with time"),
        (lambda: shift(EFFORT, also=CALM), "involves the input 'f'"),
        (lambda: shift(EFFORT, lq.rate(lq.rate(f)) <= 1, hold=lq.Hold(0.5, order=1)), "slope jumps"),
    ],
)
def test_refusal(declare, words):
    with pytest.raises(lq.ModelError, match=words):
        declare()
