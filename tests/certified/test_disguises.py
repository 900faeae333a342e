"""One problem in several disguises has one answer."""

import functools

import numpy as np
import pytest
from audit import assert_sound, audit, false_bounds
from campaigns.planting import planted_on
from campaigns.plants import Plant
from disguises import DISGUISES, longer_horizon, moved_origin
from plain import Band, Plain

import lqdsl as lq

# A cart, a damped oscillator, a cart behind a lag, and two tanks with a pump each.
DYNAMICS = (
    ([[0, 1], [0, 0]], [[0], [1]]),
    ([[0, 1], [-4, -0.4]], [[0], [1]]),
    ([[0, 1, 0], [0, -0.2, 1], [0, 0, -3]], [[0], [0], [3]]),
    ([[-1, 0.5], [0.5, -0.7]], [[1, 0], [0, 1]]),
)
FEATURES = (
    ("table", "last jump"),
    ("short window", "resting"),
    ("resting", "last jump", "norm"),
    ("table", "short window", "forecast"),
    ("last jump", "short window", "soft"),
)
SEEDS = range(10)
BUDGET = lq.Certified(max_cells=2000, max_rounds=30)

in_each_disguise = pytest.mark.parametrize("disguise", DISGUISES, ids=lambda disguise: disguise.__name__)


@functools.cache
def original(seed, tracking):
    """A planted problem on a small plant, and its solution."""
    rng = np.random.default_rng(seed)
    A, B = (np.array(matrix, float) for matrix in DYNAMICS[seed % len(DYNAMICS)])
    n, m = B.shape
    plant = Plant(
        kind="small",
        A=A,
        B=B,
        T=rng.uniform(2, 4),
        push=np.ones(m),
        stray=np.full(n, 0.3),
        load=0.2 * B[:, 0],
        outputs=np.eye(n),
        steered=[0, 1],
        vectors=(np.eye(2, n),),
    )
    case = planted_on(plant, rng, FEATURES[seed % len(FEATURES)] + ("tracking",) * tracking, most_breaks=12)
    return case, case.plain.declare().solve(BUDGET)


def least_slack(solution):
    return min(margin.slack for margin in solution.margins.values() if not margin.soft)


@pytest.mark.parametrize("tracking", [False, True])
@pytest.mark.parametrize("seed", SEEDS)
def test_the_slack_is_not_negative_where_the_limits_leave_room(seed, tracking):
    case, solution = original(seed, tracking)
    assert least_slack(solution) >= 0
    assert audit(case.plain, solution, motion=case.motion).excess <= 1e-14


@in_each_disguise
@pytest.mark.parametrize("seed", SEEDS)
def test_the_answer_is_the_same_in_disguise(seed, disguise):
    case, expected = original(seed, seed % 3 > 0 and disguise is not longer_horizon)
    plain, motion = disguise(case.plain, case.motion, np.random.default_rng(seed))
    found = plain.declare().solve(BUDGET)
    assert_sound(plain, found, motion=motion)
    assert not false_bounds(found, expected.cost)
    assert not false_bounds(expected, found.cost)
    # Only a distant origin rounds the data enough to show.
    assert found.cost == pytest.approx(expected.cost, rel=1e-5 if disguise is moved_origin else 2e-6)
    assert disguise is moved_origin or least_slack(found) >= 0


@in_each_disguise
@pytest.mark.parametrize("seed", range(3))
def test_a_small_excess_between_the_points_of_a_grid_is_never_guaranteed(seed, disguise):
    """A mass is thrown at a wall, which it touches at t = 1/2. The grid has no point there."""
    rng = np.random.default_rng(seed)
    wall = Band(C=np.eye(1, 2), upper=rng.uniform(0.18, 0.24))
    thrown = Plain(
        T=1.0, A=DYNAMICS[0][0], B=DYNAMICS[0][1], R=[[1]], stops={0.0: [0, 1], 1.0: [0, -1]}, bands=(wall,)
    )
    plain, motion = disguise(thrown, np.array([0.2, 2, 4]), rng)
    solution = plain.declare().solve(lq.Discretized(np.linspace(0, max(plain.stops), 100)))
    assert 1e-7 < audit(plain, solution, motion=motion).excess < 1e-3
    assert not solution.guaranteed
    assert least_slack(solution) < 0
    assert solution.gap is None
