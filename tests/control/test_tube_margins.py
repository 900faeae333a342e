"""Robust controllers on plants that do the worst that their bounds allow, by the matrix exponential alone."""

import copy

import attrs
import numpy as np
import pytest
from campaigns import hostile
from sampled import BOX, CART, HOME, driven, force, motion, position, regulator, speed
from scipy import interpolate, linalg

import lqdsl as lq
from lqdsl.check.controller.step import Check
from lqdsl.check.controller.terminal import last_period, terminal_set
from lqdsl.check.controller.tube import ObserverErrors, Pulses, SampledTube
from lqdsl.conic import ConicResult, Status
from lqdsl.form.record import UnsuitedError
from lqdsl.numerics.zonoids import Zonoid, beyond, settling

WIND = lq.Disturbance([0, 1], 0.05, name="wind")
PAST_THE_WALL = lq.Cost.integral((position - 1) ** 2 + 0.1 * force**2)


def windy(*limits, disturbances=(WIND,), sensor=None, feedback=None, **options):
    return attrs.evolve(
        regulator(*limits, **options), disturbances=disturbances, sensor=sensor, feedback=feedback
    )


def blown(controller, x, steps, wind, values=lambda step: {}):
    """[x; u] of the cart in a wind that is constant over each period; each step must be guaranteed."""
    paths, x = [], np.array(x, float)
    for step in range(steps):
        u = controller.step(x, **values(step))
        assert controller.guaranteed, step
        paths.append(motion(CART, x, u + wind(step), 0.1) - [0, 0, wind(step)])
        x = paths[-1][-1, :2]
    return np.vstack(paths)


@pytest.mark.parametrize("seed", range(8))
def test_a_hostile_plant_passes_no_limit_and_never_lacks_a_plan(seed):
    _, worst, faults = hostile.trial(seed)
    assert not faults
    assert worst <= 0


def test_the_margin_is_no_wider_than_the_wind_needs():
    """In one period the wind adds 0.005 to the speed, and a steady one takes all of that."""
    controller = lq.Controller(windy(*BOX))
    assert 1 - 1e-7 < blown(controller, [-6, 0], 40, lambda _: 0.05)[:, 1].max() <= 1
    assert controller.recursively_feasible
    with pytest.raises(lq.InfeasibleError):
        blown(lq.Controller(regulator(*BOX)), [-6, 0], 40, lambda _: 0.05)


def test_a_disturbance_that_rings_within_a_period_counts():
    """One swing to a period: a constant does nothing at the samples, and the worst adds 4 / w² in each."""
    w = 2 * np.pi
    spring = lq.System([[0, 1], [-w * w, 0]], [0, 1])
    problem = windy(system=spring, cost=lq.Cost(Q=1, R=1), hold=1, disturbances=[lq.Disturbance([0, 1], 1)])
    controller = lq.Controller(problem)
    period = Pulses(problem.standard_form(), controller._record.stages).period
    assert 1 <= period.support(np.eye(2))[0] / (4 / w**2) <= 1.1


@pytest.mark.parametrize("slope", [0, 3])
def test_within_a_period_the_margin_covers_all_that_came_since_the_sample(slope):
    """The window opens in mid-period, and the row may turn. The exact reach is an integral of |row exp(As) E|."""
    limit = lq.PathConstraint(position + slope * lq.t * speed <= 9, during=(0.6, 1))
    problem = windy(limit, horizon=1, hold=1)
    record = lq.Controller(problem, terminal_set=False)._record
    margins, shares = record.conditions.retreats[:, 0], np.linspace(0, 1, 9)
    bound = interpolate.BPoly(margins[:, None], [0, 1])(shares)
    times = 0.6 + 0.4 * shares
    exact = 0.05 * (times**2 / 2 + slope * times**2)
    assert (exact <= bound).all()
    assert bound[-1] <= 1.2 * exact[-1]


def test_the_first_margins_cover_what_an_error_of_the_start_does_to_the_loop():
    sensor = lq.Sensor(position, start_error=[0.01, 0.05], gain=[0.6, 2])
    record = lq.Controller(windy(*BOX, position <= 1, disturbances=(), sensor=sensor))._record
    own = record.conditions.only(np.flatnonzero(record.conditions.stages < 20))
    normals, flow, L = own.tables(record.stages)[0], record.stages.flows[0, :, :3], np.array([0.6, 2])
    for corner in ([0.01, 0.05], [0.01, -0.05]):
        x, estimate, deviations = np.array(corner), L * corner[0], []
        x, estimate = x - estimate, np.zeros(2)  # from a plan that starts at the first estimate
        for _ in range(20):
            deviations.append(np.append(x, u := -record.feedback @ estimate))
            x, prior = flow @ deviations[-1], flow @ np.append(estimate, u)
            estimate = prior + L * (x - prior)[0]
        assert (abs(np.vecdot(normals, np.array(deviations)[own.stages])) <= own.retreats[:, 1] + 1e-15).all()


@pytest.mark.parametrize("loop", [[[0.99]], [[0.9, 50], [0, 0.9]], [[0.6, -0.75], [0.75, 0.6]]])
def test_the_sum_over_a_stable_loop_is_enclosed_for_ever(loop):
    powers, eye = settling(np.array(loop)), np.eye(len(loop))
    early = Zonoid.box(np.ones(len(loop))).under(powers[:-1])
    whole = (early + beyond(powers, early.support(eye))).enclosed(20).support(eye)
    exact = sum(abs(np.linalg.matrix_power(loop, k)).sum(axis=1) for k in range(5000))
    assert (exact * (1 - 1e-12) <= whole).all()
    assert (whole <= 1.01 * exact).all()
    assert settling(np.array(loop) / abs(np.linalg.eigvals(loop)).max()) is None


def test_a_short_horizon_still_brakes_for_a_goal_behind_the_wall():
    goal = lq.Parameter("goal", 0.0)
    cost = lq.Cost.integral(100 * (position - goal) ** 2 + 0.01 * force**2)
    problem = regulator(abs(position) <= 5, abs(speed) <= 2, BOX[1], cost=cost, horizon=0.5)
    values = lambda step: {"goal": 9.0 if step < 150 else -4.0}  # noqa: E731
    controller = lq.Controller(problem, terminal_set=True)
    path = driven(controller, [0, 0], 330, values=values)[..., 0]
    assert (path.max(), path[-1, -1]) == pytest.approx([5, -4], abs=0.02)
    assert path.max() <= 5
    assert controller.recursively_feasible
    with pytest.raises(lq.InfeasibleError):
        driven(lq.Controller(problem), [0, 0], 150, values=values)


def test_a_state_that_no_limit_needs_may_drift_unless_it_is_unstable():
    assert lq.Controller(windy(BOX[1], horizon=0.5)).step([-20, 5]).shape == (1,)
    rod = lq.System(1, 1)
    controller = lq.Controller(
        regulator(abs(rod.u) <= 1, system=rod, cost=lq.Cost(R=1), horizon=0.5), terminal_set=True
    )
    assert driven(controller, [0.5], 60, system=rod)[..., 0].max() < 1  # beyond 1 it would be lost


@pytest.mark.parametrize("spare", [0.02, 0.45])
def test_whatever_ends_in_the_terminal_set_keeps_the_limits_for_ever(spare):
    """That holds for any spare. With a wide one the set has few rows, and rests on its steady state."""
    problem = regulator(*BOX, position <= 0.5, horizon=0.3)
    record, rng, core, K = (
        lq.Controller(problem)._record,
        np.random.default_rng(0),
        np.ones(2, bool),
        [[1.0, 0.8]],
    )
    errors = ObserverErrors(problem.standard_form(), record.stages, Zonoid(()), np.eye(2), core, 1.0)
    tube, period = (
        SampledTube(record.stages, errors, np.array(K), core),
        last_period(record.conditions, record.stages),
    )
    ended, _ = terminal_set(
        tube,
        period,
        record.places,
        np.eye(3, 2) * [1, 0],
        np.full(2, 0.4 / spare**0.5),
        spare + 0 * period.shares,
    )
    ending, ends = (
        Check(ended),
        np.vstack([rng.normal(size=(20, 3)), [[1, 0, 1]] + 0.3 * rng.normal(size=(20, 3))]),
    )
    flows = linalg.expm(np.linspace(0, 0.1, 11)[:, None, None] * np.eye(3, k=1))
    nearest = -np.inf
    for direction in ends:
        y = np.append(np.zeros(12), record.places.declared)
        for size in 8 * 0.97 ** np.arange(200):
            y[9:12] = size * direction
            if ending.passes(y):
                break
        x = y[9:11]
        for _ in range(100):
            path = flows @ np.append(x, y[11] - K @ x)
            nearest, x = max(nearest, path[:, 0].max() - 0.5, abs(path[:, 1:]).max() - 1), path[-1, :2]
    assert -spare < nearest <= 0


def test_a_wrong_steady_state_or_an_unstable_feedback_makes_no_terminal_set():
    problem = regulator(*BOX)
    form, record = problem.standard_form(), lq.Controller(problem)._record
    stages, core = record.stages, np.ones(2, bool)
    errors = ObserverErrors(form, stages, Zonoid(()), np.eye(2), core, 1.0)
    with pytest.raises(UnsuitedError, match="grows without bound"):
        SampledTube(stages, errors, np.array([[1.0, -1.0]]), core)
    tube, period = (
        SampledTube(stages, errors, np.array([[1.0, 2.0]]), core),
        last_period(record.conditions, stages),
    )
    moving = np.array([[1.0, 0], [0.1, 0], [0, 0]])
    with pytest.raises(UnsuitedError, match="no steady state"):
        terminal_set(tube, period, record.places, moving, np.ones(2), np.full(len(period.sizes), 0.1))


def test_without_a_solver_the_last_plan_goes_on_for_ever(monkeypatch):
    controller = lq.Controller(windy(*BOX, position <= 0, cost=PAST_THE_WALL))
    x = blown(controller, [-3, 0], 3, lambda _: 0.05)[-1, :2]
    program, failing = controller._later.planner.program, type("Failing", (), {})()
    failing.solve = lambda q, b: ConicResult(Status.FAILED)
    monkeypatch.setattr(program, "_solver", failing)
    monkeypatch.setitem(vars(program), "_spare", None)
    path = blown(controller, x, 200, lambda step: 0.05 * (-1) ** (step // 30))
    assert (path.max(axis=0) <= [0, 1, 1]).all()
    assert controller.recursively_feasible


GUSTS = lq.Parameter("top", np.ones(21))
CHANGING = {
    "a parameter": [speed <= lq.Parameter("top", 1.0)],
    "a forecast": [speed <= lq.table(np.linspace(0, 2, 21), GUSTS)],
    "a window": [lq.PathConstraint(speed <= 1, during=(0, 0.95))],
    "a moving row": [(1 + lq.t / 9) * speed <= 1],
}


@pytest.mark.parametrize("kind", CHANGING)
def test_a_limit_that_can_change_keeps_its_margin_but_voids_recursive_feasibility(kind):
    controller = lq.Controller(windy(*CHANGING[kind], speed >= -2, BOX[1]))
    assert 0.97 < blown(controller, [-6, 0], 30, lambda _: 0.05)[:, 1].max() <= 1
    assert not controller.recursively_feasible


def test_a_bound_may_be_far_from_its_declared_value():
    problem = regulator(abs(speed) <= lq.Parameter("top", 1.0), BOX[1])
    for top in (0.02, 1.5):
        path = driven(
            lq.Controller(problem, terminal_set=True), [-20, 0], 25, values=lambda _, top=top: {"top": top}
        )
        assert path[..., 1].max() == pytest.approx(top)


def test_what_else_voids_recursive_feasibility():
    assert lq.Controller(windy(*BOX)).recursively_feasible
    assert not lq.Controller(windy(*BOX), terminal_set=False).recursively_feasible
    assert not lq.Controller(regulator(*BOX)).recursively_feasible
    assert not lq.Controller(windy(*BOX, stops=[lq.Waypoint(2, position <= 1)])).recursively_feasible
    controller = lq.Controller(windy(*BOX))
    controller.applied = controller.step([-3, 0]) - 0.1
    assert not controller.recursively_feasible


TOGETHER = {
    "a norm": {"limits": [lq.norm([speed, 0.3 * force]) <= 1], "horizon": 0.6},
    "a soft limit": {"limits": [*BOX, lq.PathConstraint(speed <= 0.99, penalty=0.01)]},
    "fuel and a peak": {"cost": HOME + lq.Cost.integral(0.1 * abs(force)) + 0.01 * lq.Cost.peak(speed)},
    "a rate": {"limits": [*BOX, abs(lq.rate(force)) <= 5]},
    "a given feedback": {"feedback": [[1, 2]]},
    "no feedback on a free position": {"feedback": [[0, 2]]},
    "no weight on the input": {"cost": lq.Cost.integral(position**2)},
}


@pytest.mark.parametrize("kind", TOGETHER)
def test_a_tube_works_together_with(kind):
    options = dict(TOGETHER[kind])
    controller = lq.Controller(windy(*options.pop("limits", BOX), **options))
    assert 0.9 < blown(controller, [-6, 0.5], 12, lambda _: 0.05)[:, 1].max() <= 1
    assert controller.recursively_feasible
    assert controller.plan().guaranteed


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_units_make_no_difference_to_a_tube(unit):
    def first(unit):
        limits, wind = (
            (abs(speed) <= unit, abs(force) <= unit, position <= 0),
            lq.Disturbance([0, 1], unit / 20),
        )
        sensor = lq.Sensor(position, unit / 1000, start_error=unit / 100)
        problem = windy(*limits, disturbances=[wind], sensor=sensor, start=[-0.6 * unit, 0.9 * unit])
        controller = lq.Controller(problem)
        return np.append(controller.step([-0.6 * unit]), controller.estimate_error) / unit

    assert first(unit) == pytest.approx(first(1.0), rel=1e-5)


def test_a_tube_that_is_too_wide_says_what_share_would_fit():
    """Whatever the feedback, the force must be able to cancel the wind."""
    gale = [lq.Disturbance([0, 1], 2, name="gale")]
    with pytest.raises(
        lq.InfeasibleError, match=r"given feedback.*'gale'.*'force'.* (\d\d)\.?\d?%"
    ) as raised:
        lq.Controller(windy(*BOX, disturbances=gale, feedback=[[1, 2]]))
    assert [conflict.name for conflict in raised.value.conflicts] == ["force"]
    share = float(str(raised.value).split("%")[0].split()[-1]) / 100
    lq.Controller(windy(*BOX, disturbances=[lq.Disturbance([0, 1], 1.98 * share)], feedback=[[1, 2]])).step(
        [0, 0]
    )
    assert 0.35 < share < 0.5


def test_a_state_with_no_robust_plan_is_refused_or_recovered_from():
    problem = windy(*BOX, position <= 0)
    with pytest.raises(lq.InfeasibleError, match="above its bound 1"):
        lq.Controller(problem).step([-5, 1.2])
    with pytest.raises(lq.InfeasibleError, match="no plan keeps the tube's margins"):
        lq.Controller(problem).step([-0.51, 1])
    controller = lq.Controller(problem, recover=True)
    assert controller.step([-0.51, 1]) == pytest.approx([-1], abs=1e-5)
    assert (controller.guaranteed, controller.recursively_feasible) == (False, False)


def test_a_copy_goes_on_where_the_original_is():
    controller = lq.Controller(
        windy(*BOX, sensor=lq.Sensor(position, 1e-3), start=[-0.1, 0]), offset_free=True
    )
    controller.step([-0.1])
    twin = copy.deepcopy(controller)
    assert twin.step([-0.099]) == pytest.approx(controller.step([-0.099]))


level, pinned = lq.Variable("level"), lq.System(CART.A, [[0, 0], [1, 1]])
biased = lq.System(np.eye(3, k=1), [0, 1, 0], states=["position", "speed", "bias"])
GUST = [lq.Disturbance([0, 1, 0], 0.05)]
swing = lq.System(lambda t: [[0, 1], [-np.sin(t), 0]], [0, 1])


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: windy(*BOX, position <= 1, feedback=0), "given feedback, an error in position.* grows"),
        (lambda: windy(*BOX, horizon=2.05), "periods of different lengths"),
        (lambda: windy(speed <= level, cost=HOME + lq.Cost.integral(level**2)), "Variable 'level'"),
        (lambda: windy(lq.IntegralConstraint(force**2, upper=1, name="fuel")), "IntegralConstraint 'fuel'"),
        (lambda: windy(stops=[lq.Link(speed.at(2) <= speed.at(1), name="tie")]), "Link 'tie'"),
        (lambda: windy(pinned.u[1] == 0.1, system=pinned, cost=lq.Cost(Q=1, R=1)), "is an equality"),
        (lambda: windy(system=swing, cost=lq.Cost(Q=1, R=1)), "dynamics that vary"),
        (lambda: windy(disturbances=[lq.Disturbance([0, 1], 1 + lq.t, name="gust")]), "'gust', which varies"),
        (
            lambda: windy(abs(biased.x[1]) <= 1, system=biased, cost=lq.Cost(Q=1, R=1), disturbances=GUST),
            "steer bias,",
        ),
        (lambda: windy(speed >= 0.5, speed <= 1, position <= 9), "no steady state"),
    ],
)
def test_what_a_tube_cannot_cover_is_refused_by_name(build, cause):
    with pytest.raises(lq.ModelError, match=cause):
        lq.Controller(build())
