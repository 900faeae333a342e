"""Closed loops that meet the declared disturbances and noise."""

import attrs
import numpy as np
import pytest
from sampled import BOX, CART, regulator

import lqdsl as lq

WIND = lq.Disturbance([0, 1], 0.05)
PLAIN = regulator(*BOX, start=[-4, 0.6])
WINDY = attrs.evolve(PLAIN, disturbances=[WIND], sensor=lq.Sensor(CART.x, 1e-3))
TIMES = np.linspace(0, 0.7, 281)


def test_the_worst_wind_and_noise_use_their_share_of_the_margin():
    """The margin is a period's wind, 0.005, the noise, and twice more for how far the next measurement can jump."""
    loop = lq.receding_horizon(WINDY, duration=0.7, disturbance="worst")
    assert loop.x(TIMES)[:, 1].max() == pytest.approx(0.992 + 0.005 + 0.001, abs=1e-6)
    calm = lq.receding_horizon(WINDY, duration=0.7)
    assert calm.x(TIMES)[:, 1].max() == pytest.approx(0.992, abs=1e-6)


def test_a_seed_repeats_a_random_run_which_stays_at_the_bound():
    first, again, other = (
        lq.receding_horizon(WINDY, duration=0.5, disturbance="random", seed=s) for s in (1, 1, 5)
    )
    assert (first.x(0.5) == again.x(0.5)).all()
    assert (first.x(0.5) != other.x(0.5)).all()
    times = np.arange(41) / 80
    winds = np.diff(first.x(times)[:, 1]) * 80 - first.u(times[:-1])[:, 0]
    assert abs(winds) == pytest.approx(0.05, abs=1e-7)


def test_any_object_with_a_step_can_be_tried():
    class Push:
        def step(self, y):
            return [1.0]

    late = attrs.evolve(WINDY, hold=lq.Hold(0.1, delay=0.15))
    loop = lq.receding_horizon(late, duration=1, controller=Push(), disturbance=lambda t: 0.05 * t)
    assert loop.x(1)[1] == pytest.approx(0.6 + 0.85 + 0.025)
    assert loop.excess["speed"].amount == pytest.approx(0.475)


def test_a_plan_without_a_hold_is_followed_with_its_feedback():
    problem = attrs.evolve(PLAIN, hold=None, disturbances=[WIND], feedback=[[1, 2]])
    loop = lq.receding_horizon(problem, step=1.5, duration=1.5, disturbance=lambda t: 0.05)
    plan = loop.solutions[0]
    assert loop.x(1.5)[0] - plan.x(1.5)[0] == pytest.approx(0.05 * (1 - 2.5 * np.exp(-1.5)))
    assert loop.u(1.2) == pytest.approx(plan.u(1.2) - [1, 2] @ (loop.x(1.2) - plan.x(1.2)))
    assert not any(excess.amount for excess in loop.excess.values())


def test_a_loop_reports_how_far_it_went_into_a_keep_out():
    class Coast:
        def step(self, y):
            return [0.0]

    post = lq.KeepOut(abs(CART.x[0] + 3.7) <= 0.1, CART.x[1] >= 0, name="post")
    loop = lq.receding_horizon(
        regulator(post, start=[-4, 0.6], horizon=0.3), duration=0.7, controller=Coast()
    )
    assert (loop.excess["post"].amount, loop.excess["post"].time) == pytest.approx([0.1, 0.5], abs=1e-3)
    assert loop.plot("speed", against="position") is not None


@pytest.mark.parametrize(
    ("problem", "options", "cause"),
    [
        (PLAIN, {"disturbance": "worst"}, "declares no Disturbance"),
        (WINDY, {"disturbance": "gusty"}, "'random', 'worst' or a function"),
        (WINDY, {"disturbance": "random", "seed": -1}, "seed must be"),
        (WINDY, {"disturbance": lambda t: [0, 0]}, r"w of shape \(1,\)"),
        (WINDY, {"step": 0.2}, "must plan at every sample"),
        (WINDY, {"controller": 3}, "must have a step"),
    ],
)
def test_what_is_refused(problem, options, cause):
    with pytest.raises(lq.ModelError, match=cause):
        lq.receding_horizon(problem, duration=0.4, **options)
