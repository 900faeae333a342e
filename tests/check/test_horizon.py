"""Whatever a search for the horizon hands in, no false claim comes of it."""

import functools

import attrs
import pytest
from posing import EFFORT, W, cart, f, flow, level, p, problem, tank, v

import lqdsl as lq
from lqdsl.check.horizon import can_wait, judge_horizon, rules_out_all
from lqdsl.form.evidence import Evidence
from lqdsl.form.horizons import HorizonEvidence
from lqdsl.outer.horizon.edge import effort
from lqdsl.outer.horizon.search import HorizonSearch
from lqdsl.outer.horizon.trials import Trials

TIME, END, TOL = lq.Cost.time(), lq.END, 1e-6
MOVE = [W(0, [0, 0]), W(END, [1, 0])]


def family(system, cost, waypoints, *limits, horizon=(0.1, 10), **options):
    return problem(system, lq.Free(*horizon), cost, waypoints, *limits, **options)._horizons.bound({}, {})


def solved(free, horizon, form=lambda form: form):
    return Trials(free, lq.Certified(), None).run(form(free.at(float(horizon))), TOL).answer.evidence


@functools.cache
def dash():
    free = family(cart, TIME, MOVE, abs(f) <= 1)
    return free, HorizonSearch(free, lq.Certified(), None).run()


def test_the_evidence_of_a_search_bounds_the_least_time():
    verdict = judge_horizon(*dash(), TOL)
    assert verdict.meets(TOL)
    assert verdict.lower_bound <= 2 <= verdict.cost


def stretched_ray(evidence, horizon):
    ray = evidence.ray
    breaks = ray.curve.breaks / ray.curve.breaks[-1] * horizon
    curve, costate = (attrs.evolve(part, breaks=breaks) for part in (ray.curve, ray.costate))
    return Evidence(ray=attrs.evolve(ray, curve=curve, costate=costate))


@pytest.mark.parametrize(
    "forge",
    [lambda ray, _: ray, stretched_ray, lambda *_: Evidence(), lambda ray, _: Evidence(bound=ray.ray)],
    ids=["relabelled", "stretched", "empty", "a bound"],
)
def test_no_feasible_horizon_is_ruled_out(forge):
    free, evidence = dash()
    (ray,) = evidence.relaxed.values()
    forged = {horizon: forge(ray, horizon) for horizon in (2.5, 2.999, 10.0)}
    late = HorizonEvidence(3.0, {**forged, 3.0: solved(free, 3, effort)}, forged, forged[10.0])
    verdict = judge_horizon(free, late, TOL)
    assert verdict.lower_bound is None
    assert "the best one tried" in verdict.assumptions[0]
    assert not rules_out_all(free, late)


def test_a_trajectory_is_judged_on_the_horizon_that_is_claimed():
    free, evidence = dash()
    for horizon in (1.5, 0.05, 11.0):
        with pytest.raises(lq.SolverError):
            judge_horizon(free, HorizonEvidence(horizon, {horizon: evidence.trials[evidence.horizon]}), TOL)
    strong = solved(family(cart, TIME, MOVE, abs(f) <= 2), 1.5, effort)
    verdict = judge_horizon(free, attrs.evolve(evidence, horizon=1.5, trials={1.5: strong}), TOL)
    assert not verdict.guaranteed
    assert verdict.gap is None


def test_a_ray_under_a_hold_does_not_rule_out_shorter_horizons():
    free = family(cart, TIME, MOVE, abs(f) <= 1, hold=1.5)
    evidence = HorizonEvidence(3.0, {3.0: solved(free, 3, effort)}, {2.2: solved(free, 2.2, effort)})
    assert evidence.relaxed[2.2].ray is not None
    assert judge_horizon(free, evidence, TOL).lower_bound is None


def test_a_ray_for_the_longest_horizon_proves_nothing_if_a_gate_closes_just_then():
    free = family(cart, TIME, MOVE, abs(f) <= 1, p <= lq.phases({0: 5, 10: 0}))
    assert not rules_out_all(free, HorizonEvidence(None, {}, {10.0: solved(free, 10, effort)}))


@pytest.mark.parametrize(
    ("horizon", "others", "local"),
    [
        (1.0, (0.995, 1.005), True),
        (1.0, (0.995,), False),
        (1.0, (0.9, 1.1), False),
        (1.2, (1.194, 1.206), False),
        (1.2, (1.2 - 1e-7, 1.206), False),
    ],
    ids=["a valley", "one side", "too far", "a slope", "too near to tell"],
)
def test_a_local_best_has_a_neighbour_on_each_side_that_costs_no_less(horizon, others, local):
    """The cost is T + 1 / T."""
    free = family(tank, TIME + EFFORT, [W(0, [0]), W(END, [1])])
    evidence = HorizonEvidence(horizon, {T: solved(free, T) for T in (horizon, *others)})
    verdict = judge_horizon(free, evidence, TOL)
    assert verdict.lower_bound is None
    assert ("a local best" in verdict.assumptions[0]) == local


@pytest.mark.parametrize(
    ("waypoints", "limit", "waits"),
    [
        (MOVE, v <= 1, True),
        ([W(0, [0, 0]), W(END, p == 1)], v <= 1, True),
        ([W(0, [0, 0]), W(END, p == 1)], v <= lq.phases({0: 1, 5: 0.1}), False),
        ([W(0, [0, 1]), W(END, [1, 1])], v <= 1, False),
        ([W(0, [0, 0]), W(END, p == 1 + lq.t)], v <= 2, False),
        (MOVE, lq.PathConstraint(p <= 0.9, during=(3, 4)), False),
        (MOVE, lq.PathConstraint(f >= 0.1, during=(3, 4)), False),
        (MOVE, lq.IntegralConstraint(f**2, upper=2), True),
        (MOVE, lq.IntegralConstraint(abs(f - 0.1), upper=2), False),
        (MOVE, lq.IntegralConstraint((f - 0.1) ** 2, upper=2), False),
        (MOVE, lq.IntegralConstraint(p + 1, upper=4), False),
    ],
)
def test_waiting_must_keep_every_limit_and_budget(waypoints, limit, waits):
    assert can_wait(family(cart, TIME, waypoints, abs(f) <= 1, limit), 5.0) == waits


def test_no_input_may_be_able_to_rest():
    assert not can_wait(family(tank, TIME, [W(0, [0]), W(END, level == 1)], flow >= 0.5, flow <= 1), 5.0)


def test_a_neighbour_that_costs_nothing_makes_no_local_best_of_a_horizon_that_costs_more():
    free = family(tank, lq.Cost.at(END, (level - 1) ** 2), [W(0, [0])], abs(flow) <= 1)
    trials = {T: solved(free, T) for T in (0.992, 0.997, 1.002, 1.007, 1.012)}
    notes = [judge_horizon(free, HorizonEvidence(T, trials), TOL).assumptions[0] for T in (0.997, 1.007)]
    assert ["a local best" in note for note in notes] == [False, True]
