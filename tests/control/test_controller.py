"""Loops of the controller, on the exact flow of the controls that it returns."""

import copy
import logging

import numpy as np
import pytest
from controller import excess_and_cost, fly, problem_of
from controller_peers import PLANTS, dense_daqp
from sampled import BOX, CART, HOME, driven, force, motion, position, regulator, replayed, speed

import lqdsl as lq
from lqdsl.control.programs import StepProgram
from lqdsl.control.recovery import Elastic
from lqdsl_backends.piqp import Piqp

PLANE = lq.System(np.eye(4, k=2), np.eye(4, 2, -2))
PAST_THE_WALL = lq.Cost.integral((position - 1) ** 2 + 0.1 * force**2)


@pytest.fixture
def prepared_only(caplog):
    """Fails the test if some step needed a full solve."""
    with caplog.at_level(logging.INFO, "lqdsl"):
        yield
    assert not [record for record in caplog.get_records("call") if "a full solve" in record.message]


@pytest.mark.usefixtures("prepared_only")
@pytest.mark.parametrize("name", PLANTS)
def test_it_is_safe_and_no_dearer_than_mpc_by_hand(name):
    plant = PLANTS[name]
    excess, cost = excess_and_cost(plant, fly(plant, lambda _: lq.Controller(problem_of(plant)).step)[1])
    unsafe, least = excess_and_cost(plant, fly(plant, lambda _: dense_daqp(plant, safe=False))[1])
    _, safe = excess_and_cost(plant, fly(plant, lambda _: dense_daqp(plant, safe=True))[1])
    assert (excess, unsafe > 1e-6) == (0, True)
    assert least <= cost <= safe * (1 + 1e-6)


@pytest.mark.usefixtures("prepared_only")
@pytest.mark.parametrize("backend", [None, "daqp", "piqp", "clarabel"])
def test_it_rides_one_limit_and_rests_on_another(backend):
    controller = lq.Controller(regulator(*BOX, position <= 0, cost=PAST_THE_WALL), backend=backend)
    paths = driven(controller, [-3, 0], 80)
    assert paths.max(axis=(0, 1)) == pytest.approx([0, 1, 1], abs=1e-8)
    assert (paths.max(axis=(0, 1)) <= [0, 1, 1]).all()
    assert paths[-1, -1] == pytest.approx(np.zeros(3), abs=1e-6)


@pytest.mark.usefixtures("prepared_only")
@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_units_make_no_difference(unit):
    scaled = regulator(abs(speed) <= unit, abs(force) <= unit, position <= 0)
    expected = driven(lq.Controller(regulator(*BOX, position <= 0)), [-2, 0], 30)
    assert driven(lq.Controller(scaled), [-2 * unit, 0], 30) / unit == pytest.approx(expected, abs=1e-7)


@pytest.mark.usefixtures("prepared_only")
@pytest.mark.parametrize("size", [1e-17, 1e-310])
@pytest.mark.parametrize(
    "problem",
    [
        regulator(*BOX, position <= 0),
        regulator(*BOX, stops=[lq.Waypoint(2, [0, 0])]),
        regulator(*BOX, lq.PathConstraint(position <= 0, penalty=9)),
        regulator(lq.norm(CART.x) <= 3, position <= 0),
    ],
    ids=["a wall", "a target", "a soft wall", "a far cone"],
)
def test_a_loop_that_has_settled_goes_on(problem, size):
    assert abs(driven(lq.Controller(problem), [-size, size], 12)).max() <= max(10 * size, 1e-270)


level = lq.Variable("level")
KINDS = {
    "no limits": regulator(),
    "uneven times": regulator(*BOX, hold=[0.05, 0.1, 0.3, 0.7, 1.3]),
    "order 1": regulator(*BOX, hold=lq.Hold(0.1, order=1)),
    "events inside periods": regulator(
        *BOX, lq.PathConstraint(speed <= 0.5, during=(0.73, 1.21)), stops=[lq.Waypoint(1.555, speed == 0.6)]
    ),
    "a moving bound": regulator(speed <= 0.8 + 0.2 * np.sin(3 * lq.t), abs(force) <= 2),
    "a mixed limit": regulator(force + speed <= 1),
    "a norm": regulator(lq.norm([speed, force]) <= 1),
    "a soft limit": regulator(lq.PathConstraint(speed <= 0.5, penalty=3), BOX[1]),
    "a link": regulator(*BOX, stops=[lq.Link(speed.at(2) == speed.at(0.55))]),
    "a final set": regulator(BOX[1], horizon=4, stops=[lq.Waypoint(4, lq.norm(CART.x) <= 0.01)]),
    "no weight on the input": regulator(*BOX, cost=lq.Cost(Qf=1)),
    "fuel and a peak": regulator(*BOX, cost=HOME + lq.Cost.integral(abs(force)) + lq.Cost.peak(speed)),
    "a variable": regulator(speed <= level, BOX[1], cost=HOME + lq.Cost.integral(3 * level**2)),
    "a budget": regulator(*BOX, lq.IntegralConstraint(force**2, upper=lq.Parameter("budget", 0.5))),
    "a rate": regulator(*BOX, abs(lq.rate(force)) <= 2),
}


@pytest.mark.usefixtures("prepared_only")
@pytest.mark.parametrize("kind", KINDS)
def test_a_plan_is_verified_and_near_the_held_optimum(kind):
    controller, best = lq.Controller(KINDS[kind]), KINDS[kind].compile().solve(start=[-3, 0.2])
    u, plan = controller.step([-3, 0.2]), controller.plan()
    times, paths = replayed(CART, [-3, 0.2], plan)
    assert controller.guaranteed
    assert plan.guaranteed
    assert u == pytest.approx(plan.samples[1][KINDS[kind].hold.order], abs=1e-14)
    assert plan.x(times.ravel()) == pytest.approx(np.vstack(paths)[:, :2], abs=1e-11)
    assert best.lower_bound - 1e-9 <= plan.cost <= best.cost * (1 + 1e-3)


@pytest.mark.usefixtures("prepared_only")
def test_varying_dynamics():
    swing = lq.System(lambda t: [[0, 1], [-np.sin(t), 0]], [0, 1], drift=lambda t: [0, np.cos(t)])
    problem = regulator(abs(swing.x[1]) <= 1, system=swing, cost=lq.Cost(Q=np.diag([1, 0]), R=0.1))
    controller = lq.Controller(problem)
    controller.step([-3, 0])
    assert controller.guaranteed
    assert controller.plan().guaranteed
    assert controller.plan().cost == pytest.approx(problem.compile().solve(start=[-3, 0]).cost, rel=1e-3)


@pytest.mark.usefixtures("prepared_only")
@pytest.mark.parametrize("weight", [0, 1])
def test_a_long_unstable_horizon_keeps_its_digits(weight):
    """The open loop grows by e^120."""
    rod = lq.System(3, 1)
    limits, cost = (abs(rod.u) <= 1, abs(rod.x) <= 0.33), lq.Cost(Q=weight, R=1)
    controller = lq.Controller(regulator(*limits, system=rod, cost=cost, horizon=40, hold=0.2))
    paths = driven(controller, [0.3], 25, system=rod, period=0.2)
    assert paths[0, 0, 1] == pytest.approx(-1)
    assert abs(paths[-1, -1, 0]) < 1e-4


@pytest.mark.usefixtures("prepared_only")
def test_a_long_horizon_is_not_condensed():
    controller = lq.Controller(regulator(*BOX, position <= 0, horizon=10, hold=0.01))
    assert 1 - 1e-7 < driven(controller, [-3, 0.995], 3, period=0.01)[..., 1].max() <= 1
    assert "by piqp" in repr(controller)


@pytest.mark.usefixtures("prepared_only")
def test_setpoints_bounds_and_forecasts_change_at_each_step():
    ahead, top = np.linspace(0, 2, 21), lq.Parameter("top", 2.0)
    course, limit = (lq.table(ahead, lq.Parameter(name, np.ones(21))) for name in ("course", "limit"))
    cost = lq.Cost.integral(30 * (position - course) ** 2 + 0.1 * force**2)
    problem = regulator(abs(speed) <= limit, abs(force) <= top, cost=cost)

    def values(step):
        return {"course": np.sin(ahead + step / 10), "limit": 0.9 - (ahead + step / 10) / 10, "top": 1.5}

    controller = lq.Controller(problem)
    paths, times = driven(controller, [0, 0], 40, values=values), np.linspace(0, 0.1, 41) + np.c_[:40] / 10
    assert -1e-8 < (abs(paths[..., 1]) - 0.9 + times / 10).max() <= 0
    assert abs(paths[..., 2]).max() == pytest.approx(1.5)
    best = problem.compile().solve(start=paths[-1, 0, :2], **values(39))
    assert controller.plan().cost == pytest.approx(best.cost, rel=1e-5)
    assert controller.step([0, 0]) == pytest.approx([2])  # the declared values again


@pytest.mark.usefixtures("prepared_only")
def test_an_input_that_is_pinned_to_a_forecast_is_a_known_disturbance():
    windy = lq.System(CART.A, [[0, 0], [1, 1]])
    gusts = lq.table(np.arange(20) / 10, lq.Parameter("gusts", np.zeros(20)), "hold")
    limits = (abs(windy.x[1]) <= 1, abs(windy.u[0]) <= 1, windy.u[1] == gusts)
    controller = lq.Controller(regulator(*limits, system=windy, cost=lq.Cost(Q=np.diag([1, 0]), R=0.1)))
    wind = 1.2 * (abs(np.arange(50) - 22) < 3)
    paths = driven(controller, [-6, 0], 30, system=windy, values=lambda k: {"gusts": wind[k : k + 20]})
    assert paths[:, 0, 3] == pytest.approx(wind[:30], abs=1e-13)
    assert paths[19, -1, 1] == pytest.approx(0.9)  # it has slowed for what it cannot brake away
    assert paths[..., 1].max() <= 1


@pytest.mark.usefixtures("prepared_only")
def test_an_equality_between_states_does_not_drift():
    x = PLANE.x
    problem = regulator(
        x[0] == x[1], abs(PLANE.u) <= 1, system=PLANE, cost=lq.Cost(Q=np.diag([1, 3, 0, 0]), R=0.1)
    )
    paths = driven(lq.Controller(problem), [-4, -4, 0, 0], 50, system=PLANE)
    assert paths[..., 0] == pytest.approx(paths[..., 1], abs=1e-13)


@pytest.mark.usefixtures("prepared_only")
def test_a_rate_limit_holds_against_the_control_last_applied():
    controller = lq.Controller(regulator(*BOX, abs(lq.rate(force)) <= 2))
    controller.applied = [-0.5]
    controls = np.append(-0.5, driven(controller, [-3, 0], 50)[:, 0, 2])
    assert controls[1] == pytest.approx(-0.3)
    assert 0.2 - 1e-9 < abs(np.diff(controls)).max() <= 0.2
    assert copy.deepcopy(controller).step([-3, 0]) == pytest.approx(controls[-1] + 0.2)
    controller.applied = None
    assert controller.step([-3, 0]) == pytest.approx(1)


@pytest.mark.usefixtures("prepared_only")
def test_a_hold_of_order_1_goes_on_from_the_control_last_applied():
    controller = lq.Controller(regulator(*BOX, hold=lq.Hold(0.1, order=1)))
    controller.applied, paths = 0, [np.array([[-3, 0, 0]])]
    for _ in range(30):
        x, u = np.split(paths[-1][-1], [2])
        paths.append(motion(CART, x, u, 0.1, controller.step(x)))
        assert controller.plan().x(0.1) == pytest.approx(paths[-1][-1, :2], abs=1e-12)
    assert 1 - 1e-6 < np.vstack(paths)[:, 1].max() <= 1


def test_a_smooth_cost_is_solved_in_full():
    cost = lq.Cost(R=1) + lq.Cost.smooth(1, lambda x: np.exp(-x[1]), lambda x: [0, -np.exp(-x[1])])
    (u,) = lq.Controller(regulator(cost=cost, horizon=1, hold=0.5)).step([0, 0])
    assert 2 * u == pytest.approx(np.exp(-u), rel=1e-3)


def test_a_safe_state_that_the_conditions_rule_out_gets_its_plan():
    """It stops 0.025 mm before the wall, within the first period. Its Bernstein coefficients are past it."""
    for recover in (False, True):
        controller = lq.Controller(regulator(*BOX, position <= 0), recover=recover)
        assert driven(controller, [-0.001275, 0.05], 3)[..., 0].max() <= 0


@pytest.mark.usefixtures("prepared_only")
def test_a_state_just_outside_gets_a_control_and_no_guarantee():
    controller = lq.Controller(regulator(*BOX))
    (u,) = controller.step([-6, 1 + 2e-9])
    assert 1 + 2e-9 + 0.1 * u <= 1
    assert not controller.guaranteed
    assert not controller.plan().guaranteed


def test_a_far_origin_or_a_loose_later_bound_makes_no_excess_slight():
    far = regulator(position <= 1e7, cost=lq.Cost(Q=1, R=1, x_ref=[1e7 + 1, 0]), start=[1e7 - 1, 0])
    loose = regulator(position <= lq.phases({0: 1, 1: 1e9}))
    for problem, x in ((far, [1e7 + 0.01, 0]), (loose, [1.01, 0])):
        with pytest.raises(lq.InfeasibleError, match="the initial state has position"):
            lq.Controller(problem).step(x)


@pytest.mark.parametrize("backend", [None, "clarabel"])
def test_recovery_brakes_as_hard_as_it_may_and_then_is_guaranteed_again(backend):
    controller, x, history = lq.Controller(regulator(*BOX), recover=True, backend=backend), [-6, 1.45], []
    for _ in range(7):
        u = controller.step(x)
        assert controller.plan().guaranteed == controller.guaranteed
        history.append((u[0], controller.guaranteed))
        x = motion(CART, x, u, 0.1)[-1, :2]
    controls, verdicts = zip(*history, strict=True)
    assert controls == pytest.approx([-1, -1, -1, -1, -0.5, 0, 0], abs=1e-5)
    assert min(controls) >= -1
    assert verdicts == (False,) * 5 + (True,) * 2


def test_recovery_from_a_state_that_is_inside_but_too_fast_to_stop():
    controller = lq.Controller(regulator(*BOX, position <= 0, cost=PAST_THE_WALL), recover=True)
    controller.step([-0.3, 1])
    assert not controller.guaranteed
    assert replayed(CART, [-0.3, 1], controller.plan())[1][..., 0].max() == pytest.approx(0.2, abs=1e-5)


def test_recovery_keeps_a_rate_limit_and_misses_a_waypoint():
    problem = regulator(BOX[1], abs(lq.rate(force)) <= 2, stops=[lq.Waypoint(2, position == 9)])
    controller = lq.Controller(problem, recover=True)
    controller.applied = 0
    controller.step([0, 0])
    assert controller.plan().samples[1].ravel() == pytest.approx(
        np.minimum(0.2 * np.arange(1, 21), 1), abs=2e-4
    )
    assert not controller.guaranteed


def test_a_failed_step_leaves_nothing_behind():
    lowest = lq.Parameter("lowest", -1.0)
    controller = lq.Controller(
        regulator(lq.PathConstraint.from_matrices([0, 1], lower=lowest, upper=1), BOX[1])
    )
    here = np.array([-6, 0.95])
    for x, values, error, cause in [
        ([-6, 1.3], {}, lq.InfeasibleError, r"from x = \[-6, 1.3\].*speed = 1.3, above its bound 1"),
        (np.array([np.nan, 0]), {}, lq.ModelError, "the state x.*NaN"),
        (np.array([-1e200, 0]), {}, lq.ModelError, "above the limit"),
        (np.zeros(3), {}, lq.ModelError, r"the state x.*shape \(2,\)"),
        (here, {"lowest": np.nan}, lq.ModelError, "'lowest'.*NaN"),
        (here, {"lowest": np.zeros(2)}, lq.ModelError, "'lowest' must have shape"),
        (here, {"lowest": 2.0}, lq.ModelError, "lower bound 2 of speed is above"),
        (here, {"top": 1.0}, lq.ModelError, "unknown parameter 'top'.*'lowest'"),
        (here, {"start": here}, lq.ModelError, "is the state"),
    ]:
        assert controller.step(here) == pytest.approx([0.5])
        with pytest.raises(error, match=cause):
            controller.step(x, **values)
        assert not controller.guaranteed
        with pytest.raises(lq.ModelError, match="no plan"):
            controller.plan()


def test_soft_bounds_may_not_cross_either():
    band = lq.PathConstraint.from_matrices([0, 1], lower=lq.Parameter("lowest", 0.0), upper=1, penalty=1)
    with pytest.raises(lq.ModelError, match="lower bound 2 of speed is above"):
        lq.Controller(regulator(band)).step([0, 0], lowest=2.0)


def test_the_caller_may_overwrite_the_state_and_the_control():
    controller, x = lq.Controller(regulator(*BOX)), np.array([-3.0, 0])
    u = controller.step(x)
    x[:], u[:] = 9, 9
    assert controller.plan().x(0) == pytest.approx([-3, 0])
    assert controller.applied == pytest.approx(controller.plan().u(0))


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: lq.Controller(CART), "must be an lq.Problem"),
        (lambda: lq.Controller(regulator(hold=None)), "has no hold"),
        (lambda: lq.Controller(regulator(), start="x0"), "no parameter 'x0'"),
        (lambda: lq.Controller(regulator(), recover="yes"), "True or False"),
        (lambda: lq.Controller(regulator(horizon=lq.Free(1, 2))), "fixed horizon"),
        (lambda: lq.Controller(regulator(abs(lq.rate(lq.rate(force))) <= 1)), r"rate\(rate\(force\)\)"),
        (
            lambda: lq.Controller(
                regulator(stops=[lq.Waypoint(2, lq.Parameter("end", [0, 0]))]), start="end"
            ),
            "'end' is not the initial state",
        ),
        (lambda: setattr(lq.Controller(regulator()), "applied", [1, 2]), r"applied must have shape \(1,\)"),
    ],
)
def test_what_a_controller_refuses(build, cause):
    with pytest.raises(lq.ModelError, match=cause):
        build()


def test_an_actuator_beyond_its_limit_comes_back_as_fast_as_its_rate_allows():
    controller = lq.Controller(regulator(BOX[1], abs(lq.rate(force)) <= 1), recover=True)
    controller.applied = 1.3
    steps = [(controller.step([-1, 0])[0], controller.guaranteed) for _ in range(4)]
    assert [u for u, _ in steps[:3]] == pytest.approx([1.2, 1.1, 1], abs=1e-6)
    assert (steps[0][1], steps[1][1], steps[3][1]) == (False, False, True)


@pytest.mark.usefixtures("prepared_only")
def test_a_recovering_loop_in_noise_needs_neither_a_full_solve_nor_the_whole_horizon(monkeypatch):
    plant, rng = PLANTS["quadrotor"], np.random.default_rng(0)
    controller, x, verdicts = lq.Controller(problem_of(plant), recover=True), plant.start, []
    monkeypatch.setattr(Elastic, "plan", None)
    for _ in range(60):
        u = controller.step(x)
        assert abs(u).max() <= plant.strongest
        verdicts.append(controller.guaranteed)
        x = plant.flow @ np.append(x, u + 0.01 * rng.normal(size=4))
    assert 5 < verdicts.count(False) < 55


@pytest.mark.usefixtures("prepared_only")
def test_a_state_that_rests_on_a_limit_at_zero_is_guaranteed(monkeypatch):
    """Every row of that limit is active, and DAQP must cope with that alone."""
    monkeypatch.setattr(StepProgram, "_spare", None)
    tank = lq.System(np.diag([-1 / 18, -1 / 8]), [[1.9 / 18, 1.9 / 18], [-0.74 / 8, 0.74 / 8]])
    goal = lq.Parameter("goal", 0.0)
    cost = lq.Cost.integral((tank.x[0] - goal) ** 2 + tank.x[1] ** 2) + lq.Cost(R=1e-4)
    limits = (abs(tank.u) <= 1, tank.x[0] <= 2, tank.x[1] >= 0)
    controller = lq.Controller(regulator(*limits, system=tank, cost=cost, horizon=200, hold=2))
    paths = driven(
        controller, [0, 0], 60, system=tank, period=2, values=lambda k: {"goal": 3.0 - 4 * (k > 30)}
    )
    assert paths[..., 1].min() > -1e-13


@pytest.mark.parametrize("none", [1e7, 1e9, 1e15])
def test_a_huge_bound_stands_for_none(none):
    ball, cost = lq.norm([force, 0.1 * speed]) <= 2, lq.Cost(Q=1, R=0.1)
    expected = lq.Controller(regulator(ball, cost=cost)).step([5, -0.5])
    assert lq.Controller(regulator(ball, abs(CART.x) <= none, cost=cost)).step([5, -0.5]) == pytest.approx(
        expected
    )


@pytest.mark.parametrize("recover", [False, True])
def test_a_budget_on_a_state_is_solved_in_full(recover):
    problem = regulator(lq.IntegralConstraint(speed**2, upper=1), hold=0.5, start=[-3, 0])
    controller = lq.Controller(problem, recover=recover)
    assert controller.step([-3, 0]) == pytest.approx(problem.solve().u(0), rel=1e-4)
    assert controller.guaranteed
    assert "a full solve" in repr(controller)


@pytest.mark.parametrize("kind", ["order 1", "a budget", "a rate", "a link"])
def test_a_recovery_keeps_the_inputs_limits_from_any_state(kind):
    controller = lq.Controller(KINDS[kind], recover=True)
    for size in (10, 1e8, -1e15, 1e99, 0.1):
        assert abs(controller.step([size, size / 2])[0]) <= 1 + 1e-15


def test_a_backends_limit_ends_a_step_at_once():
    problem, hurried = regulator(*BOX), Piqp(max_iterations=1)
    with pytest.raises(lq.SolverError, match="stopped at its limit"):
        lq.Controller(problem, backend=hurried).step([-6, 0.95])
    controller = lq.Controller(problem, backend=hurried, recover=True)
    assert abs(controller.step([-6, 0.95])[0]) <= 1
    assert not controller.guaranteed


def test_a_long_forecast_is_swept_and_a_longer_one_refused():
    def tracking(periods):
        course = lq.table(np.arange(periods) / 10, lq.Parameter("course", np.zeros(periods)))
        return regulator(
            BOX[1], cost=lq.Cost.integral((position - course) ** 2 + force**2), horizon=periods / 10
        )

    course, (short, long) = np.sin(np.arange(450) / 10), (lq.Controller(tracking(n)) for n in (300, 450))
    assert (short._later.planner.feedback.tabulated, long._later.planner.feedback.tabulated) == (True, False)
    for x in ([0.1, 0.9], [-2, 0]):
        assert long.step(x, course=course) == pytest.approx(short.step(x, course=course[:300]), abs=1e-6)
    with pytest.raises(lq.ModelError, match="4001 values, above the limit of 4000"):
        tracking(4001)
