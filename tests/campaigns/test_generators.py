"""The campaigns' own tools: their problems are what they claim to be, and the audit finds what is wrong."""

import logging
import os
import types

import attrs
import numpy as np
import planted
import pytest
from audit import audit, false_bounds, running_cost, total_cost
from campaigns import costs, infeasible, planting, plants, runner
from plain import Ball, Band, Plain, Table, Tie, at
from scipy import integrate

import lqdsl as lq


@pytest.mark.parametrize("features", [("resting",), tuple(planting.FEATURES)], ids=["few", "all"])
@pytest.mark.parametrize("kind", plants.PLANTS)
def test_the_planted_trajectory_is_feasible_with_room(kind, features):
    rng = np.random.default_rng(len(features))
    case = planting.planted_on(plants.PLANTS[kind](rng), rng, features, most_breaks=40)
    found = audit(case.plain, case.path, motion=case.motion)
    assert max(found.dynamics, found.waypoints) <= 1e-10
    assert found.excess <= 1e-15
    on_states = attrs.evolve(case.plain, bands=tuple(band for band in case.plain.bands if band.D is None))
    assert audit(on_states, case.path, motion=case.motion).excess < -1e-5


@pytest.mark.parametrize("kind", ["chain", "thermal", "orbit"])
def test_the_planted_cost_is_that_of_a_simulation(kind):
    rng = np.random.default_rng(3)
    case = planting.planted_on(plants.PLANTS[kind](rng), rng, ("tracking", "forecast", "soft"), most_breaks=8)
    plain, soft = case.plain, case.plain.bands[-1]

    def slope(t, y):
        x, u = y[:-1], case.path.u(t)
        penalty = soft.penalty * max(soft.C[0] @ x - soft.upper, 0)
        rate = running_cost(plain, np.array([t]), x[None], u[None])[0] + penalty
        return np.append(plain.A @ x + plain.B @ u + at(plain.drift, t), rate)

    sizes, start = np.append(case.motion[: len(plain.A)], case.cost), [*plain.stops[0.0], 0]
    run = integrate.solve_ivp(slope, (0, plain.T), start, rtol=1e-11, atol=1e-11 * sizes)
    assert run.y[-1, -1] == pytest.approx(case.cost, rel=1e-6)


@pytest.mark.parametrize("kind", costs.KINDS)
def test_a_planted_problem_of_each_added_kind_is_solved_and_audited(kind):
    rng = np.random.default_rng(1)
    case = costs.extended(kind, plants.chain(rng, most=2), rng)
    assert case.additions[0].excess(case.base.path) <= 0
    report = runner.run(lambda seed, watch: costs.judged(case, watch), 0)
    assert report.verdict in (runner.PASSED, "late"), report.reason


@pytest.mark.parametrize(
    "seed", [2878, 4266], ids=["a peak whose margins are dear", "a ramped hold that a repair bends"]
)
def test_a_planted_problem_that_needs_a_late_step_is_certified(seed):
    report = runner.run(planted.trial, seed)
    assert report.verdict == runner.PASSED, report.reason


def test_the_campaign_draws_every_added_kind():
    assert {planted.drawn(2 * seed).kind for seed in (*range(18, 24), 46, 47, 71)} == set(costs.KINDS)


def test_mixed_problems_have_every_kind_hold_and_unit_and_their_planted_trajectory_is_feasible():
    rng = np.random.default_rng(0)
    cases = [costs.mixed(plants.chain(rng, most=2), rng) for _ in range(16)]
    assert {kind for case in cases for kind in case.kinds} == set(costs.KINDS)
    assert {case.order for case in cases} == {None, 0, 1}
    assert len({case.base.features[-1] for case in cases}) == 3
    for case in cases:
        assert max(addition.excess(case.base.path) for addition in case.additions) <= 0
        assert audit(case.base.plain, case.base.path, motion=case.base.motion).excess <= 1e-15


def test_the_campaign_draws_the_same_matrices_as_planted():
    case = planted.drawn(26)
    assert (case.kind, case.cost) == ("unstable", planted.planted(13)[1])


@pytest.mark.parametrize("seed", range(3))
def test_a_target_just_within_reach_is_feasible(seed):
    plain = infeasible.out_of_reach(seed, share=0.97, window=False)[2]
    assert plain.declare().solve(lq.Certified(tol=1e-2)).guaranteed


# x = 1000 + t on [0, 1], under u = 1.
RAMP = types.SimpleNamespace(
    x=lambda t: 1000 + np.asarray(t)[..., None],
    u=lambda t: np.ones((*np.shape(t), 1)),
    knots=np.array([0.0, 1.0]),
)
FREE = Plain(T=1.0, A=[[0]], B=[[1]], R=[[1]], stops={})
ONE = np.eye(1)


@pytest.mark.parametrize(
    "change",
    [
        {"bands": (Band(C=ONE, upper=Table([0, 1], [1002, 1001 - 1e-6], "hold")),)},
        {"bands": (Band(C=ONE, upper=Table([0, 0.3141], [1000.3141 - 1e-6, 1002], "hold")),)},
        {"bands": (Band(C=ONE, lower=Table([0, 0.3141], [0, 1000.3141 + 1e-6], "hold")),)},
        {"bands": (Band(D=ONE, upper=Table([0.3141, 0.31411, 0.31412], [2, 1 - 1e-6, 2])),)},
        {"bands": (Band(D=ONE, upper=1 - 1e-6, during=(0.3141, 0.3141 + 1e-9)),)},
        {"balls": (Ball(C=ONE, centre=1000.0, upper=1 - 1e-6),)},
        {"ties": (Tie({1.0: ONE, 0.0: -ONE}, 1 + 2e-6),)},
        {"drift": Table([0, 0.5, 0.501], [[0], [1e-3], [0]], "hold")},
    ],
    ids=["last jump", "before a jump", "at a jump", "notch", "short window", "norm", "link", "forecast"],
)
def test_the_audit_measures_an_error_of_a_millionth(change):
    found = audit(attrs.evolve(FREE, **change), RAMP, motion=np.ones(2))
    assert max(found.dynamics, found.waypoints, found.excess) == pytest.approx(1e-6, rel=0.02)


def test_the_audit_charges_for_a_soft_limit_and_does_not_impose_it():
    plain = attrs.evolve(FREE, bands=(Band(C=ONE, lower=1000.1234, upper=1000.7777, penalty=3),))
    assert total_cost(plain, RAMP) == pytest.approx(1 + 1.5 * (0.1234**2 + 0.2223**2), rel=1e-10)
    assert audit(plain, RAMP).excess == -np.inf


@pytest.mark.parametrize(
    ("bound", "gap", "assumptions", "complaints"),
    [
        (1, 0.5, (), 0),
        (1, 1e-7, (), 1),
        (1, 1e-7, ("zero to rounding",), 0),
        (1.9, 0.05, (), 1),
        (None, 0, (), 1),
    ],
)
def test_bounds_and_gaps_are_checked(bound, gap, assumptions, complaints):
    solution = types.SimpleNamespace(cost=2, lower_bound=bound, gap=gap, assumptions=assumptions)
    assert len(false_bounds(solution, 1.5)) == complaints


def eventful(seed, watch):
    with watch("made up", ""):
        logging.getLogger("lqdsl.part").debug("again", extra={"attempt": "rescale"})
        if seed == 0:
            os._exit(1)
        return (runner.FALSE_CLAIM, "wrong") if 1 / (seed - 1) == 1 else (runner.PASSED, "")


def test_a_campaign_goes_on_after_a_crash_or_a_false_claim():
    ended = sorted(runner.reports(eventful, range(4), 2), key=lambda report: report.seed)
    assert [report.verdict for report in ended] == ["crashed", "crashed", runner.FALSE_CLAIM, runner.PASSED]
    assert "ZeroDivisionError" in ended[1].reason
    assert "rescale: 3 times on 3 seeds, of which 1 passed" in "\n".join(runner.summary(ended))


def test_a_budget_whose_price_starts_far_too_low_does_not_double_the_mesh_at_each_step():
    solution = planted.drawn(2254).declare().solve()
    assert solution.gap <= 1e-6
    assert max(step.cells for step in solution.history) < 500


def test_the_norm_of_ramped_inputs_is_charged_by_more_than_its_ends():
    assert planted.drawn(97).declare().solve(lq.Certified(tol=3e-5, max_cells=250, max_rounds=2)).guaranteed


def test_an_input_that_coasts_at_rounding_is_not_put_on_the_zero_of_its_fuel():
    assert planted.drawn(188).declare().solve(lq.Certified(max_rounds=6)).gap <= 1e-6
