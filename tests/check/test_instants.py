"""A limit holds at the very instants where it jumps and where its window ends."""

import numpy as np
import pytest
from by_hand import checked, drawn
from small_problems import first_order, posed

import lqdsl as lq
from lqdsl.check.instants import find_instants
from lqdsl.form.constraints import ConstraintRows

LINE, PLANE = first_order(0), lq.System(np.zeros((2, 2)), np.eye(2))
X, U = LINE.x[0], LINE.u[0]
RAMP = drawn([0, 1, 2], lambda t: [t, 1])


def instants(system, *limits):
    """Whether each limit's value at each instant continues that on the left, and that on the right."""
    form = posed(system, 2, {}, *limits).standard_form()
    found = find_instants(form, ConstraintRows(form))
    keys = () if found is None else zip(found.times.tolist(), found.limits.tolist(), strict=True)
    return {key: tuple(found.continued[index].tolist()) for index, key in enumerate(keys)}


@pytest.mark.parametrize(
    ("limit", "time", "slack"),
    [
        (lq.PathConstraint(lq.phases({0: 5, 2: 1.5}) >= X), 2, -0.5),
        (lq.PathConstraint(lq.phases({0: 5, 1: 0.75}) >= X, during=(0, 1)), 1, -0.25),
        (lq.PathConstraint(lq.phases({0: 1, 2: 4}) * X <= 5), 2, -3),
        (lq.PathConstraint(lq.phases({0: 5, 2: 2 - 1e-11}) >= X), 2, -1e-11),
        (lq.PathConstraint(lq.phases({0: 1e12, 2: 1.999}) >= X), 2, -1e-3),
        (lq.PathConstraint(lq.phases({0: 5, 2: 2.25}) >= X), 2, 0.25),
        (lq.PathConstraint.from_matrices([[1]], lower=lambda t: -1 if t else 0.5), 0, -0.5),
    ],
    ids=["horizon", "window", "coefficient", "slight", "after a huge bound", "kept", "start"],
)
def test_a_bound_that_holds_for_one_instant_is_checked_then(limit, time, slack):
    report = checked(posed(LINE, 2, {}, limit), RAMP)
    (margin,) = report.margins.values()
    assert report.guaranteed == (slack > 0)
    assert (margin.time, margin.slack) == (time, pytest.approx(slack, rel=1e-3, abs=0))


def test_an_instant_allows_the_rounding_of_its_terms():
    resting = drawn([0, 2], lambda t: [1, 0])
    for miss, holds in (1e-13, True), (1.3e-13, False):
        assert checked(posed(LINE, 2, {}, lq.phases({0: 5, 2: 1 - miss}) >= X), resting).guaranteed == holds


@pytest.mark.parametrize(("miss", "holds"), [(1e-9, True), (1e-7, False)])
def test_a_bound_that_ramps_down_from_a_huge_value_excuses_little_at_its_end(miss, holds):
    """The rounding of 1e9 would be 6e-5."""
    problem = posed(LINE, 2, {}, lq.table([0, 2], [1e9, 0]) >= X)
    assert checked(problem, drawn([0, 1.99, 2], lambda t: [t - 2 + miss, 1])).guaranteed == holds


def test_a_ramp_whose_series_has_lost_its_small_end_does_not_continue_there():
    assert instants(LINE, lq.table([0, 2], [1e12, 0.999]) >= X)[2, 0] == (False, False)


def test_a_norm_is_checked_at_an_instant():
    curve = drawn([0, 2], lambda t: [3, 4, 0, 0])
    limits = PLANE.x[0] <= 9, lq.PathConstraint(lq.norm(PLANE.x) <= lq.phases({0: 9, 2: 4.5}), name="disc")
    assert checked(posed(PLANE, 2, {}, *limits), curve).margins["disc"].slack == pytest.approx(-0.5)


def test_the_control_that_counts_at_a_windows_end_is_the_one_that_the_user_gets():
    problem = posed(LINE, 2, {}, lq.PathConstraint(U <= 0, during=(0, 1)))
    curve = drawn([0, 1, 2], lambda t: [max(t - 1, 0), 1.0 * (t > 1)])
    assert not checked(problem, curve).guaranteed
    assert checked(problem, curve, controls={1: [0]}).guaranteed


def test_an_equality_keeps_its_allowance_at_its_windows_end():
    curve = drawn([0, 1, 2], lambda t: [t + 5e-11, 1])
    assert checked(posed(LINE, 2, {}, lq.PathConstraint(lq.t == X, during=(0, 1))), curve).guaranteed


def test_an_equality_that_jumps_is_held_to_rounding_at_that_instant():
    curve = drawn([0, 2], lambda t: [t, 1])
    assert not checked(posed(LINE, 2, {}, lq.t + lq.phases({0: 0, 2: 1e-10}) == X), curve).guaranteed


def test_steady_limits_and_soft_ones_have_no_instants():
    assert not instants(LINE, X <= 1, abs(U) <= 2)
    assert not instants(LINE, lq.PathConstraint(lq.phases({0: 5, 1: 1}) >= X, penalty=1))


def test_both_floats_at_a_jump_are_instants_and_each_continues_its_own_side():
    found = instants(LINE, lq.phases({0: 5, 1: 1}) >= X)
    assert found[np.nextafter(1, 0), 0] == (True, False)
    assert found[1, 0] == found[np.nextafter(1, 2), 0] == (False, True)
    assert (found[0, 0], found[2, 0]) == ((False, True), (True, False))


def test_a_window_is_closed_and_continues_nothing_outside_itself():
    early, late = (
        lq.PathConstraint(X <= 1, during=window, name=str(window)) for window in [(0, 0.5), (1, 1.5)]
    )
    found = instants(LINE, early, late)
    assert (found[0.5, 0], found[1, 0], found[1.5, 0]) == ((True, False), (False, True), (True, False))
    assert all(t <= 0.5 or 1 <= t <= 1.5 for t, _ in found)


def test_a_bound_that_runs_smoothly_through_zero_continues_there():
    found = instants(LINE, lq.PathConstraint(0.3 - 0.1 * 3 * lq.t >= X, during=(0.1, 1)))
    assert found[1, 0] == (True, False)


def test_each_row_of_a_band_continues_by_itself_but_a_norm_only_as_a_whole():
    drop = lq.phases({0: 5, 2: 1})
    band = instants(LINE, lq.PathConstraint.from_matrices([[1]], lower=-1, upper=drop))
    assert sorted([band[2, 0], band[2, 1]]) == [(False, False), (True, False)]
    assert instants(PLANE, lq.norm(PLANE.x) <= drop)[2, 0] == (False, False)


def test_a_huge_control_at_one_instant_has_its_own_rounding():
    problem = posed(LINE, 2, {}, lq.phases({0: 0, 2: -1e6}) >= U)
    assert checked(problem, drawn([0, 2], lambda t: [0, 0]), controls={2: [-1e6 + 9e-8]}).guaranteed


def test_a_fitted_bound_continues_at_its_ends():
    ceiling = lq.PathConstraint.from_matrices([[1]], upper=lambda t: np.sin(np.pi * t / 2) + 0.01 * t)
    found = instants(LINE, ceiling)
    assert (found[0, 0], found[2, 0]) == ((False, True), (True, False))


@pytest.mark.parametrize(
    ("order", "end", "holds"), [(1, 2, False), (1, 1, False), (0, 1.5, False), (0, 1, True)]
)
def test_a_held_input_has_a_value_of_its_own_only_where_its_hold_may_jump(order, end, holds):
    limit = lq.PathConstraint(lq.phases({0: 3, end: 0.1}) >= U, during=(0, end))
    problem = posed(LINE, 2, {}, limit, hold=lq.Hold(1, order=order))
    ramp = drawn([0, 1, 1.5, 2], lambda t: [t, 1])
    assert checked(problem, ramp, controls={end: [0]}).guaranteed == holds
