"""Loops that see part of the state, act late, or meet a load that stays."""

import attrs
import numpy as np
import pytest
from sampled import BOX, CART, force, motion, position, regulator, speed

import lqdsl as lq

WIND = lq.Disturbance([0, 1], 0.05, name="wind")


def sensed(sensor, *limits, disturbances=(WIND,), **options):
    return attrs.evolve(regulator(*limits, **options), disturbances=disturbances, sensor=sensor)


def moved(x, u, seconds=0.1, system=CART):
    return motion(system, x, np.atleast_1d(u), seconds, points=2)[-1, : len(x)]


@pytest.mark.parametrize("gain", [None, [0.7, 2.5]])
def test_the_estimate_keeps_its_bound_from_a_start_that_is_off(gain):
    sensor = lq.Sensor(position, 1e-3, start_error=[0.01, 0.1], gain=gain)
    controller = lq.Controller(sensed(sensor, *BOX, start=[-6, 0]))
    x, rng, shares = np.array([-6.01, 0.1]), np.random.default_rng(0), []
    assert (controller.estimate, controller.estimate_error) == (None, None)
    for _ in range(150):
        u = controller.step([x[0] + 1e-3 * rng.choice([-1, 1])])
        shares.append(abs(controller.estimate - x) / controller.estimate_error)
        assert controller.guaranteed
        assert abs(x[1]) <= 1
        x = moved(x, u + 0.05 * rng.choice([-1, 1]))
    assert (np.max(shares[50:], axis=0) > 0.6).all()
    assert np.max(shares) <= 1
    assert controller.estimate_error[1] < 0.03


def test_the_given_gain_is_the_one_that_corrects_the_estimate():
    sensor = lq.Sensor(2 * position + 1, 0.002, start_error=0.01, gain=[0.3, 1])
    controller = lq.Controller(sensed(sensor, *BOX))
    controller.step([1.01])
    assert controller.estimate == pytest.approx([0.003, 0.01])


def test_a_sensor_may_see_the_input_that_acts():
    problem = sensed(
        lq.Sensor(position + 0.5 * force, 1e-3), *BOX, start=[-2, 0], hold=lq.Hold(0.1, delay=0.1)
    )
    loop = lq.receding_horizon(
        problem, duration=1, disturbance="worst", controller=(controller := lq.Controller(problem))
    )
    assert controller.consistent
    assert (abs(controller.estimate - loop.x(0.9)) <= controller.estimate_error).all()


def test_a_state_that_no_limit_needs_may_stay_unseen():
    cost = lq.Cost.integral((speed - 2) ** 2 + 0.1 * force**2)
    controller, x = lq.Controller(sensed(lq.Sensor(speed, 1e-3), *BOX, cost=cost)), np.zeros(2)
    for _ in range(30):
        x = moved(x, controller.step([x[1] - 1e-3]) + 0.05)
        assert controller.recursively_feasible
    assert 0.99 < x[1] <= 1
    assert controller.estimate_error[0] == np.inf


@pytest.mark.parametrize("delay", [0.03, 0.1, 0.25])
def test_a_delayed_loop_keeps_its_limits_and_plans_for_the_controls_in_flight(delay):
    controller = lq.Controller(regulator(*BOX, position <= 0.005, hold=lq.Hold(0.1, delay=delay)))
    x, sent, highest = np.array([-3.0, 0]), [0.0] * round(delay / 0.01), np.full(2, -np.inf)
    for step in range(80):
        sent += 10 * [controller.step(x)[0]]
        assert controller.guaranteed
        for _ in range(10):
            highest = np.maximum(highest, x := moved(x, sent.pop(0), 0.01))
        if step % 10 == 3:
            assert controller.plan().guaranteed
            assert controller.plan().x(0.1) == pytest.approx(x, abs=1e-12)
    assert highest == pytest.approx([0.005, 1], abs=1e-4)
    assert (highest <= [0.005, 1]).all()


def test_a_delay_just_past_a_whole_period_changes_little():
    whole, past = (lq.Controller(sensed(None, *BOX, hold=lq.Hold(0.1, delay=d))) for d in (0.1, 0.1 + 1e-10))
    assert past.step([-3, 0.95]) == pytest.approx(whole.step([-3, 0.95]), abs=1e-2)
    assert past.recursively_feasible


def test_a_delayed_first_plan_is_the_held_optimum():
    problem = regulator(*BOX, abs(lq.rate(force)) <= 4, hold=lq.Hold(0.1, delay=0.13), start=[-3, 0.2])
    controller = lq.Controller(problem)
    assert controller.step([-3, 0.2]) == pytest.approx([0.4])
    assert controller.plan().guaranteed
    assert controller.plan().u([0.1, 0.2, 0.3]).ravel() == pytest.approx([0, 0.4, 0.8])


@pytest.mark.parametrize("sensor", [None, lq.Sensor(position)])
@pytest.mark.parametrize("delay", [0, 0.15])
def test_a_steady_wind_leaves_no_offset(sensor, delay):
    problem = sensed(sensor, *BOX, start=[-2, 0], hold=lq.Hold(0.1, delay=delay))
    for offset_free, expected in ((False, 0.02), (True, 0)):
        controller, x = lq.Controller(problem, offset_free=offset_free), np.array([-2.0, 0])
        sent = [0.0] * round(delay / 0.05)
        for _ in range(200):
            sent += 2 * [controller.step(x if sensor is None else x[:1])[0]]
            x = moved(moved(x, sent.pop(0) + 0.05, 0.05), sent.pop(0) + 0.05, 0.05)
            assert controller.guaranteed
            assert abs(x[1]) <= 1
        assert x[0] == pytest.approx(expected, rel=0.7, abs=1e-7)


def test_the_offset_goes_to_the_states_that_have_no_setpoint():
    """A load needs a current, which the cost also weighs. The speed must not pay for that."""
    motor = lq.System([[-0.5, 2], [-1, -4]], [0, 4], states=["speed", "current"])
    cost = lq.Cost.integral((motor.x[0] - lq.Parameter("goal", 0.0)) ** 2 + motor.x[1] ** 2 + motor.u[0] ** 2)
    problem = sensed(
        None, abs(motor.u) <= 2, system=motor, cost=cost, disturbances=[lq.Disturbance([1, 0], 0.3)]
    )
    controller, x = lq.Controller(problem, offset_free=True), np.zeros(2)
    loaded = lq.System(motor.A, [[0, 1], [4, 0]])
    for _ in range(250):
        x = moved(x, [*controller.step(x), 0.3], system=loaded)
    assert x == pytest.approx([0, -0.15], abs=1e-7)


def test_a_broken_promise_is_noticed_until_a_reset():
    controller = lq.Controller(sensed(lq.Sensor(position, 1e-3), *BOX), recover=True)
    x = moved(np.zeros(2), controller.step([0]) + 0.05)
    x = moved(x, controller.step(x[:1]) + 5)
    assert controller.consistent
    for _ in range(60):
        x = moved(x, controller.step(x[:1]))
        assert not (controller.consistent)
        assert not (controller.guaranteed)
        assert not (controller.recursively_feasible)
    assert np.isinf(controller.estimate_error).all()
    assert abs(x).max() < 1e-2  # it went on controlling
    controller.reset(x)
    controller.step(x[:1])
    assert (controller.consistent, controller.guaranteed, controller.recursively_feasible) == (True,) * 3


def test_an_exact_state_keeps_its_plans_guaranteed_after_a_kick():
    controller = lq.Controller(sensed(None, *BOX))
    controller.step(moved(np.array([1.0, 0]), controller.step([1, 0]) + 2))
    assert (controller.consistent, controller.guaranteed, controller.recursively_feasible) == (
        False,
        True,
        False,
    )


def test_a_loop_without_any_error_raises_no_alarm_as_it_comes_to_rest():
    controller, x = (
        lq.Controller(sensed(lq.Sensor(position), *BOX, disturbances=(), start=[-2, 0])),
        np.array([-2.0, 0]),
    )
    for _ in range(600):
        u = controller.step(x[:1])
        assert (abs(controller.estimate - x) <= controller.estimate_error).all()
        x = moved(x, u)
    assert controller.consistent


def test_a_bad_measurement_leaves_the_controller_as_it_was():
    problem = sensed(lq.Sensor(position, 1e-3), *BOX, start=[-0.1, 0])
    controller, twin = lq.Controller(problem), lq.Controller(problem)
    assert controller.step([-0.1]) == twin.step({"position": -0.1})
    for bad, cause in (
        ([np.nan], "NaN"),
        (np.array([np.inf]), "infinit"),
        ([0, 0], r"shape \(1,\), for position"),
    ):
        with pytest.raises(lq.ModelError, match=f"the measurement y.*{cause}"):
            controller.step(bad)
    assert controller.guaranteed
    assert controller.step([-0.099]) == twin.step([-0.099])


TWO = [lq.Disturbance(np.eye(2), 0.01, name="two")]


@pytest.mark.parametrize(
    ("problem", "options", "cause"),
    [
        (lambda: sensed(lq.Sensor(speed), position <= 1), {}, "cannot see position,"),
        (lambda: sensed(lq.Sensor(position, gain=[3, 0]), *BOX), {}, "gain.* does not settle"),
        (
            lambda: sensed(lq.Sensor(position), *BOX, disturbances=TWO),
            {"offset_free": True},
            "'two' has more",
        ),
        (lambda: regulator(*BOX), {"offset_free": True}, "needs a Disturbance"),
        (lambda: regulator(*BOX), {"terminal_set": "yes"}, "terminal_set must be True or False"),
        (lambda: regulator(hold=lq.Hold([0.1, 0.3], delay=0.05)), {}, "delay cannot.*different lengths"),
    ],
)
def test_what_is_refused(problem, options, cause):
    with pytest.raises(lq.ModelError, match=cause):
        lq.Controller(problem(), **options)


def test_a_block_of_python_control_gives_the_loop_that_steps_give():
    control = pytest.importorskip("control")
    goal = lq.Parameter("goal", 0.0)
    cost = lq.Cost.integral((position - goal) ** 2 + 0.1 * force**2)
    limits = (*BOX, position <= -1, abs(lq.rate(force)) <= 9)
    problem = sensed(lq.Sensor(position, 1e-3), *limits, cost=cost, start=[-3, 0])
    controller, twin = (lq.Controller(problem, offset_free=True) for _ in range(2))
    plant = control.c2d(control.ss(CART.A, CART.B, [1, 0], 0), 0.1)
    plant = control.ss(plant, inputs="force", outputs="position", name="plant")
    loop = control.interconnect([plant, controller.to_iosystem(["goal"])], inputs="goal", outputs="position")
    goals, x, expected = np.repeat([0.0, -2.5], 25), np.array([-3.0, 0]), []
    for each in goals:
        expected.append(x[0])
        x = moved(x, twin.step(x[:1], goal=each))
    for _ in range(2):  # a second run starts afresh
        run = control.input_output_response(loop, np.arange(50) / 10, goals, [[-3, 0], 0])
        assert run.outputs == pytest.approx(expected, abs=1e-7)
        assert (controller.consistent, controller.guaranteed) == (True, True)
    with pytest.raises(lq.InfeasibleError):
        control.input_output_response(loop, np.arange(5) / 10, 0, [[0, 0], 0])
