"""Plans whose controls arrive late, and limits for all time on an infinite horizon."""

import attrs
import numpy as np
import pytest

import lqdsl as lq
from lqdsl.check.outer import OuterJudge
from lqdsl.form.evidence import Choices
from lqdsl.numerics import gramian

cart = lq.System([[0, 1], [0, 0]], [0, 1], states=["p", "v"], inputs=["f"])
(p, v), (f,) = cart.x, cart.u
LIMITS = v <= 0.8, abs(f) <= 2
spring = lq.System([[0, 1], [-4, 0]], [0, 1])


def move(horizon, hold, start=(0, 0), limits=LIMITS):
    ends = [lq.Waypoint(0, start), lq.Waypoint(horizon, [1, 0])]
    return lq.Problem(cart, horizon=horizon, cost=lq.Cost(R=1), waypoints=ends, constraints=limits, hold=hold)


@pytest.mark.parametrize("delay", [1e-6, 0.03, 0.2, 0.35])
def test_a_delay_is_a_coast_and_then_a_shorter_plan(delay):
    late = move(2, lq.Hold(0.2, delay=delay), start=(0, 0.1)).solve()
    rest = move(2 - delay, 0.2, start=(0.1 * delay, 0.1)).solve()
    assert late.guaranteed
    assert late.cost == pytest.approx(rest.cost, rel=2e-6)
    times, values = late.samples
    assert times[1:] == pytest.approx(delay + rest.samples[0])
    assert values[0] == pytest.approx(0, abs=1e-12)
    assert list(late.margins) == list(rest.margins)


def test_a_delay_adds_to_the_least_time():
    ends = [lq.Waypoint(0, [0, 0]), lq.Waypoint(lq.END, [1, 0])]
    options = {"waypoints": ends, "constraints": [abs(f) <= 1], "hold": lq.Hold(0.5, delay=0.3)}
    assert lq.Problem(
        cart, horizon=lq.Free(1, 4), cost=lq.Cost.time(), **options
    ).solve().cost == pytest.approx(2.3, rel=1e-5)


def test_what_happens_before_the_first_control_cannot_be_helped():
    with pytest.raises(lq.InfeasibleError, match="p <= 1"):
        move(3, lq.Hold(0.2, delay=0.6), start=(0.5, 1), limits=[p <= 1.05]).solve()


def settle(*limits, system=cart, start=(8, 0), cost=None):
    cost = cost or lq.Cost(Q=1, R=1)
    return lq.Problem(
        system, horizon=np.inf, cost=cost, waypoints=[lq.Waypoint(0, start)], constraints=limits
    )


@pytest.mark.parametrize(
    ("limits", "options"),
    [
        ([abs(v) <= 1, abs(f) <= 0.5], {}),
        ([lq.norm([v, f]) <= 1], {"start": (2, 0)}),
        ([p >= -0.01], {}),  # it binds only in the overshoot, long after the start
        ([lq.PathConstraint(abs(v) <= 1, penalty=5)], {}),
        ([lq.PathConstraint(abs(f) <= 0.05, during=(3, np.inf))], {"start": (2, 0)}),
        ([abs(spring.u) <= 0.3], {"system": spring, "start": (1, 0)}),
    ],
)
def test_a_limit_for_all_time_is_one_with_a_long_window(limits, options):
    solution, problem = settle(*limits, **options).solve(), settle(*limits, **options)
    windowed = [attrs.evolve(c, during=((c.during or (0,))[0], 50)) for c in problem.constraints]
    assert solution.guaranteed
    assert solution.gap <= 1e-6
    assert solution.cost == pytest.approx(settle(*windowed, **options).solve().cost, rel=2e-6)
    for name, margin in solution.margins.items():
        assert margin.soft or margin.slack == pytest.approx(0, abs=1e-4), name


def test_a_plan_is_not_guaranteed_until_its_regulator_is_safe():
    form = settle(p >= -0.01).standard_form()
    judge = OuterJudge(form, Choices())
    early = settle().compile()._solve_form(judge.safe.declared, thorough=False)
    assert early.x(np.linspace(0, 20, 201))[:, 0].min() < -0.01
    assert not judge.verdict(early._internals.grounds.evidence).guaranteed


def test_a_start_that_no_input_can_catch_is_infeasible():
    rod = lq.System(1, 1)
    with pytest.raises(lq.InfeasibleError):
        settle(abs(rod.u) <= 1, abs(rod.x) <= 5, system=rod, start=[1.1]).solve()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: settle(p >= 1).solve(), "'p >= 1'.*settle at 0, which is outside"),
        (lambda: settle(p >= 0).solve(), "on its bound"),
        (lambda: settle(v <= 1 + lq.t), "finite window.*vary with time"),
        (lambda: settle(lq.KeepOut(abs(p - 2) <= 1)), "KeepOut.*finite window"),
        (lambda: settle(v <= 1).solve(lq.SOC(20)), "SOC cannot take PathConstraint 'v <= 1'"),
        (lambda: move(2, lq.Hold(0.2, delay=0.1)).solve(lq.Discretized(20)), "delay"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(lq.ModelError, match=words):
        call()


def test_the_bounds_for_all_time_hold_and_need_a_stable_system():
    F, x, rows = np.array([[0, 1e6], [-4e-6, -0.4]]), np.array([0, 1.0]), np.eye(2)
    times = np.linspace(0, 80, 80001)
    rates, modes = np.linalg.eig(F)
    motion = abs((modes * np.linalg.solve(modes, x)) @ np.exp(rates[:, None] * times))
    for bound, exact in (
        (gramian.largest_values(F, x, rows), motion.max(axis=1)),
        (gramian.areas(F, x[:, None], rows), motion.sum(axis=1) * 1e-3),
    ):
        assert (exact <= bound).all()
        assert (bound <= 3 * exact).all()
    assert np.isinf(gramian.largest_values(-F, x, rows)).all()
