"""Closed loops under a hold, in the run's own time, and on plants that are models."""

import warnings

import control
import numpy as np
import pytest
from matplotlib import pyplot
from sampled import BOX, CART, HOME, driven, force, position, regulator, speed
from scipy import integrate, signal

import lqdsl as lq

HOLDS = pytest.mark.parametrize("hold", [None, 0.1])


def ahead(problem, duration, step=0.2, **options):
    return lq.receding_horizon(problem, step=step, duration=duration, clock="absolute", **options)


def test_a_held_loop_is_that_of_the_controller():
    problem = regulator(*BOX, start=[-3, 0])
    loop, paths = lq.receding_horizon(problem, duration=2), driven(lq.Controller(problem), [-3, 0], 20)
    assert loop.guaranteed
    assert loop.x(loop.times[:-1]) == pytest.approx(paths[:, 0, :2], abs=1e-12)
    assert loop.u(loop.times[:-1]) == pytest.approx(paths[:, 0, 2:], abs=1e-10)


@pytest.mark.parametrize("hold", [None, 0.1, lq.Hold(0.1, order=1)], ids=repr)
def test_a_rate_limit_holds_from_one_plan_to_the_next(hold):
    problem = regulator(abs(lq.rate(force)) <= 1, BOX[1], start=[-1, 0], hold=hold, horizon=0.6)
    loop = lq.receding_horizon(problem, step=0.3, duration=2.4)
    assert loop.guaranteed
    assert abs(np.diff(loop.u(np.arange(0.05, 2.4, 0.1))[:, 0])).max() == pytest.approx(0.1, abs=1e-6)


def test_textbook_mpc_of_order_1_is_continuous():
    problem = regulator(*BOX, start=[-1, 0], hold=lq.Hold(0.25, order=1))
    loop = lq.receding_horizon(problem, duration=1.5, formulation=lq.Discretized(9))
    assert loop.u(loop.times[1:-1] - 1e-9) == pytest.approx(loop.u(loop.times[1:-1]), abs=1e-7)


@HOLDS
def test_a_reference_is_seen_coming(hold):
    cost = lq.Cost(Q=100, R=0.01, x_ref=[lq.t, 1], Qf=1, xf_ref=[lq.t, 1])
    assert ahead(regulator(cost=cost, start=[0, 1], hold=hold), 1).x(1) == pytest.approx([1, 1], abs=1e-6)


@HOLDS
@pytest.mark.parametrize(
    "zone",
    [
        lq.PathConstraint(speed <= 0.3, during=(0.6, 1), name="zone"),
        lq.PathConstraint(speed <= lq.phases({0: np.inf, 1.4: 0.3, 1.8: np.inf}), name="zone"),
        lq.PathConstraint(speed <= (lambda t: 0.3 if 1.4 <= t <= 1.8 else np.inf), name="zone"),
    ],
    ids=["window", "phases", "function"],
)
def test_a_slow_zone_stays_where_it_is(zone, hold):
    start, end = zone.during or (1.4, 1.8)
    loop = ahead(regulator(*BOX, zone, start=[-9, 0.5], horizon=1, hold=hold), end + 0.2)
    assert loop.guaranteed
    assert loop.x([start - 0.1, start, end, end + 0.1])[:, 1] == pytest.approx([0.4, 0.3, 0.3, 0.4], abs=1e-4)
    assert loop.excess["zone"].amount == 0
    shaded = np.ravel(loop.plot("zone"))[0].collections
    assert [np.ptp(area.get_paths()[0].vertices[:, 0]) for area in shaded] == pytest.approx([0.4], abs=1e-6)
    pyplot.close("all")


def test_no_rounding_of_the_runs_time_moves_a_jump():
    steps = lq.table(0.1 * np.arange(1, 31) - 0.03, np.arange(30) % 3, "hold") * lq.t
    loop = ahead(regulator(cost=lq.Cost(R=1, u_ref=steps), hold=None, horizon=1), 2, step=0.1)
    t = np.arange(0.01, 2, 0.02)
    assert loop.u(t)[:, 0] == pytest.approx([steps(now) for now in t], abs=1e-9)


@HOLDS
def test_waypoints_and_costs_come_nearer_and_pass(hold):
    stop, cost = lq.Parameter("stop", 0.0), lq.Cost(R=1e-6) + lq.Cost.at(0.5, (speed - 1) ** 2)
    problem = regulator(cost=cost, stops=[lq.Waypoint(1.25, position == stop)], hold=hold)
    loop = ahead(problem, 1.8, parameters=lambda t, x: {"stop": 0.3})
    assert (loop.x(0.5)[1], loop.x(1.25)[0]) == pytest.approx((1, 0.3), abs=1e-4)
    assert loop.u(1.5) == pytest.approx([0])


def test_varying_dynamics_follow_the_run():
    def slope(t, x, u):
        return [x[1], u[0] - np.sin(t) * x[0] + np.cos(t)]

    swing = lq.System([[0, 1], [-np.sin(lq.t), 0]], [0, 1], drift=[0, np.cos(lq.t)])
    loop = ahead(regulator(system=swing, cost=lq.Cost(Q=1, R=1), start=[1, 0], hold=0.5), 2, step=0.5)
    flown = integrate.solve_ivp(lambda t, x: slope(t, x, loop.u(t)), (0, 2), [1, 0], rtol=1e-9, atol=1e-10)
    assert loop.x(2) == pytest.approx(flown.y[:, -1], abs=1e-6)


FORECAST = speed <= lq.table([0, 1], lq.Parameter("limit", [1, 2]))


@pytest.mark.parametrize(
    ("problem", "options", "count"),
    [
        (regulator(speed <= 1 + lq.t), {}, 1),
        (regulator(lq.PathConstraint(speed <= 1, during=(1, 2))), {}, 1),
        (regulator(stops=[lq.Waypoint(1, speed == 0)]), {}, 1),
        (regulator(FORECAST), {}, 1),
        (regulator(FORECAST), {"parameters": lambda t, x: {}}, 0),
        (regulator(speed <= 1 + lq.t), {"clock": "relative"}, 0),
        (regulator(*BOX, cost=HOME + lq.Cost(Qf=1), stops=[lq.Waypoint(2, speed == 0)]), {}, 0),
    ],
)
def test_data_that_start_again_at_each_step_get_one_warning(problem, options, count):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        lq.receding_horizon(problem, duration=0.3, **options)
    assert ["clock='absolute'" in str(warning.message) for warning in caught] == [True] * count


DRAG = np.array([[0, 1], [0, -0.5]]), CART.B, np.eye(2), np.zeros((2, 1))


@pytest.mark.parametrize(
    "plant",
    [
        control.ss(*DRAG),
        signal.StateSpace(*DRAG),
        lq.System(*DRAG[:2]),
        control.nlsys(lambda t, x, u, _: [u[0] - 0.5 * x[0], x[0]], states=["speed", "position"], inputs=1),
    ],
    ids=["control", "scipy", "system", "nonlinear and in another order"],
)
def test_a_model_is_a_plant(plant):
    problem = regulator(*BOX, start=[-3, 0])
    paths = driven(lq.Controller(problem), [-3, 0], 5, system=lq.System(*DRAG[:2]))
    assert lq.receding_horizon(problem, plant, duration=0.5).x(0.5) == pytest.approx(paths[-1, -1, :2])


def test_a_loop_recovers_from_a_tailwind():
    problem, windy = regulator(*BOX, start=[-9, 0.9]), lq.System(CART.A, CART.B, drift=[0, 0.2])
    loop = lq.receding_horizon(problem, windy, duration=1, recover=True)
    assert loop.excess["speed"].amount == pytest.approx(0.02, abs=1e-6)
    with pytest.raises(lq.InfeasibleError, match="step 2 of 10"):
        lq.receding_horizon(problem, windy, duration=1)


@HOLDS
def test_rounding_at_a_limit_ends_no_loop_but_is_not_guaranteed(hold):
    problem = regulator(*BOX, hold=hold)
    loop = lq.receding_horizon(problem, step=0.2, duration=0.4, initial_state=[-9, 1 + 2e-9])
    assert [plan.guaranteed for plan in loop.solutions] == [False, True]
    assert not loop.guaranteed
    with pytest.raises(lq.InfeasibleError):
        lq.receding_horizon(problem, step=0.2, duration=0.4, initial_state=[-9, 1 + 1e-5])


@pytest.mark.parametrize(
    ("problem", "options", "cause"),
    [
        (regulator(), {"step": 0.23}, "no time of a sample; the nearest is 0.2"),
        (regulator(hold=None), {}, "give step"),
        (regulator(abs(lq.rate(force)) <= 1, hold=[0.2, 0.3]), {"step": 0.3}, "as long as the first"),
        (regulator(), {"clock": "wall"}, "'relative' or 'absolute'"),
        (regulator(hold=None), {"step": 1, "recover": True}, "recover needs a problem with a hold"),
        (regulator(), {"plant": control.ss(*DRAG, 0.1)}, "the plant.*discrete time"),
        (regulator(), {"plant": control.tf([1], [1, 1])}, "the plant: it has 1 states and 1 inputs"),
        (regulator(stops=[lq.Link(speed.at(1) == speed.at(2))]), {"clock": "absolute"}, "into the past"),
        (
            regulator(lq.IntegralConstraint(force, upper=1, during=(0, 1))),
            {"clock": "absolute"},
            "into the past",
        ),
    ],
)
def test_what_a_loop_refuses(problem, options, cause):
    with pytest.raises(lq.ModelError, match=f"receding_horizon: .*{cause}"):
        lq.receding_horizon(problem, duration=1, **options)
