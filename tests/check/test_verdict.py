"""The verifier finds each way in which a trajectory can be wrong, and says where."""

import attrs
import numpy as np
import pytest
from by_hand import checked, drawn, said
from small_problems import first_order, integrators, posed

import lqdsl as lq

LINE, CART, PLANE = first_order(0), integrators(2), lq.System(np.zeros((2, 2)), np.eye(2))
X, U = LINE.x[0], LINE.u[0]
QUARTERS = [0, 0.25, 0.5, 0.75, 1]


def arch(breaks=QUARTERS, top=0.3217):
    """It peaks at x = 1, at a time that no grid has."""
    return drawn(breaks, lambda t: [1 - (t - top) ** 2, -2 * (t - top)])


def ramp(breaks=QUARTERS):
    return drawn(breaks, lambda t: [t, 1])


def limit(relation, **options):
    return lq.PathConstraint(relation, name="limit", **options)


def test_a_sound_trajectory_is_guaranteed_with_its_cost_and_its_slack():
    report = checked(posed(LINE, 1, {0: [1 - 0.3217**2]}, limit(X <= 1.5)), arch())
    assert (report.guaranteed, report.exact, report.faults) == (True, True, ())
    assert report.cost == pytest.approx(4 / 3 * (0.3217**3 + 0.6783**3), rel=1e-13)
    assert not report.misses.any()
    margin = report.margins["limit"]
    assert (margin.holds, margin.soft) == (True, False)
    assert margin.slack == pytest.approx(0.5, abs=1e-9)
    assert margin.time == pytest.approx(0.3217, abs=1e-4)
    assert margin.scale == pytest.approx(0.6783**2, rel=1e-6)


@pytest.mark.parametrize("excess", [1e-3, 1e-8, 1e-12])
def test_an_excess_between_all_samples_is_found(excess):
    report = checked(posed(LINE, 1, {}, limit(1 - excess >= X)), arch())
    assert not report.guaranteed
    assert report.exact
    assert not report.margins["limit"].holds
    assert report.margins["limit"].slack == pytest.approx(-excess, abs=1e-10)
    assert said(report)[0].startswith("PathConstraint 'limit' is exceeded by ")
    assert report.faults[0].amount > 0
    assert (report.misses > 1).tolist() == [False, True, False, False]


def test_a_touch_holds_wherever_it_is():
    form = posed(LINE, 1, {}, X <= 1).standard_form()
    assert all(checked(form, arch([0, 1], top)).guaranteed for top in np.random.default_rng(0).random(20))


def test_every_cell_that_misses_is_marked_by_how_far():
    report = checked(posed(LINE, 1, {}, limit(X <= 0.6)), ramp(np.linspace(0, 1, 9)), QUARTERS)
    assert not report.misses[:2].any()
    assert report.misses[3] == pytest.approx(0.4 / report.margins["limit"].allowance, rel=1e-6)
    assert 1e10 < report.misses[2] < report.misses[3]


def test_a_limit_counts_within_its_window_only():
    assert checked(posed(LINE, 1, {}, limit(X <= 0.5, during=(0, 0.5))), ramp()).guaranteed
    assert not checked(posed(LINE, 1, {}, limit(X <= 0.5, during=(0, 0.75))), ramp()).guaranteed


def test_constraints_that_take_turns_each_get_their_own_margin():
    early = lq.PathConstraint(X <= 0.3, during=(0, 0.25), name="early")
    late = lq.PathConstraint(X <= 0.7, during=(0.5, 0.75), name="late")
    both = lq.PathConstraint(abs(U + X - 1.4) <= 0.8, name="both")
    margins = checked(posed(LINE, 1, {}, early, both, late), ramp()).margins
    assert {name: (m.slack, m.time, m.holds) for name, m in margins.items()} == {
        "early": (pytest.approx(0.05), pytest.approx(0.25), True),
        "both": (pytest.approx(0.2), pytest.approx(1), True),
        "late": (pytest.approx(-0.05), pytest.approx(0.75), False),
    }


def test_a_row_that_fails_is_reported_before_a_higher_one_that_rounding_excuses():
    curve = drawn([0, 1], lambda t: [1e9 + 1e-6, 1 + 1e-9, 0, 0])
    margin = checked(posed(PLANE, 1, {}, limit(PLANE.x <= [1e9, 1])), curve).margins["limit"]
    assert not margin.holds
    assert margin.slack == pytest.approx(-1e-9, rel=1e-3)


@pytest.mark.parametrize(("radius", "holds"), [(1 + 1e-12, True), (1 - 1e-12, False)])
def test_a_norm_that_turns_along_its_bound_is_judged_to_rounding(radius, holds):
    circle = drawn(QUARTERS, lambda t: [np.cos(t), np.sin(t), -np.sin(t), np.cos(t)], degree=12)
    problem = posed(PLANE, 1, {}, lq.norm(PLANE.x) <= radius, PLANE.u[0] <= 1)
    assert checked(problem, circle).guaranteed == holds


def test_a_soft_limit_costs_its_area_and_spoils_no_guarantee():
    report = checked(posed(LINE, 1, {}, limit(X <= 0.6, penalty=10)), ramp())
    assert report.guaranteed
    assert not report.misses.any()
    assert report.cost == report.terms == pytest.approx(1 + 10 * 0.4**2 / 2, rel=1e-9)
    assert (report.margins["limit"].soft, report.margins["limit"].holds) == (True, False)


def test_a_hard_limit_beside_a_soft_one_is_neither_charged_nor_excused():
    report = checked(posed(LINE, 1, {}, limit(X <= 0.6, penalty=10), X <= 0.9), ramp())
    assert len(report.faults) == 1
    assert report.cost == pytest.approx(1.8, rel=1e-9)
    assert (report.misses > 0).tolist() == [False, False, False, True]


def test_a_state_that_leaves_its_dynamics_is_named_with_its_cell():
    curve = drawn(QUARTERS, lambda t: [t + 1e-6 * max(t - 0.75, 0), 1, 0])
    report = checked(posed(CART, 1, {}), curve)
    assert said(report) == ("state 'x0' departs from its dynamics by 2.5e-07 after t = 0.75",)
    assert not report.exact
    assert report.misses == pytest.approx([0, 0, 0, 1e-6 / 1e-10], rel=0.01)


def test_a_state_that_jumps_at_a_knot_leaves_its_dynamics():
    curve = drawn(QUARTERS, lambda t: [t + 1e-8 * (t > 0.5), 1])
    assert said(checked(posed(LINE, 1, {}), curve)) == (
        "state 'x0' departs from its dynamics by 1e-08 after t = 0.5",
    )


def test_a_trajectory_that_is_not_a_number_fails_every_check():
    curve = ramp()
    curve.coefficients[2:, 3] = np.nan
    with np.errstate(all="ignore"):
        report = checked(posed(LINE, 1, {1: [1]}, X <= 2), curve)
    assert [fault.kind for fault in report.faults] == ["dynamics", "Waypoint", "PathConstraint", "cost"]


def test_a_cost_that_overflows_is_a_fault():
    with np.errstate(all="ignore"):
        report = checked(posed(LINE, 1, {}, cost=lq.Cost(Q=1, R=1)), drawn([0, 1], lambda t: [1e200, 0]))
    assert said(report) == ("the cost is not finite",)


@pytest.mark.parametrize(
    ("relation", "met"),
    [
        (PLANE.x == [0.3, 0.4], True),
        (PLANE.x == [0.3, 0.4 + 1e-12], False),
        (PLANE.x == [0.3, 0.4 - 1e-12], False),
        (PLANE.x <= [9, 0.4], True),
        (PLANE.x <= [9, 0.4 - 1e-12], False),
        (lq.norm(PLANE.x) <= 0.5, True),
        (lq.norm(PLANE.x) <= 0.5 - 1e-12, False),
    ],
    ids=range(7),
)
def test_a_waypoint_is_met_to_rounding(relation, met):
    report = checked(
        posed(PLANE, 1, {0: [0, 0], 0.5: relation}), drawn(QUARTERS, lambda t: [0.6 * t, 0.8 * t, 0.6, 0.8])
    )
    assert report.guaranteed == report.exact == met
    assert met or "is missed by 1e-12" in said(report)[0]


@pytest.mark.parametrize(("rise", "met"), [(0.5, True), (0.5 + 1e-11, False)])
def test_a_link_is_checked_at_both_of_its_times(rise, met):
    link = lq.Link(X.at(0.75) - X.at(0.25) == rise, name="rise")
    problem = attrs.evolve(posed(LINE, 1, {}), waypoints=[link, lq.Waypoint(1, [1])])
    faults = said(checked(problem, ramp()))
    assert [fault[:21] for fault in faults] == ([] if met else ["Link 'rise' is missed"])


def test_a_soft_peak_marks_no_cell_beside_a_hard_one():
    report = checked(posed(LINE, 1, {}, limit(X >= 0.1, penalty=10), X <= 0.9), ramp())
    assert (report.misses > 0).tolist() == [False, False, False, True]


def test_the_scale_of_a_band_is_that_of_its_widest_row():
    curve = drawn([0, 1], lambda t: [1e9 * t, 1 - (t - 0.3217) ** 2, 1e9, -2 * (t - 0.3217)])
    margin = checked(posed(PLANE, 1, {}, limit(PLANE.x <= [2e9, 1.5])), curve).margins["limit"]
    assert margin.scale == pytest.approx(1e9)
    assert margin.slack == pytest.approx(0.5, abs=1e-9)


@pytest.mark.parametrize(
    ("order", "force", "held"),
    [
        (0, lambda t: 1.0 + (t > 0.5), True),
        (0, lambda t: 1.0 + 1e-11 * (t > 0.75), False),
        (0, lambda t: 1.0 + 1e-11 * t, False),
        (1, lambda t: abs(t - 0.5), True),
        (1, lambda t: 1.0 + 1e-11 * (t > 0.5), False),
        (1, lambda t: 1.0 + 1e-9 * t**2, False),
    ],
    ids=["steps", "late step", "drifting", "lines", "jump", "curved"],
)
def test_an_input_must_be_what_its_hold_makes_of_it(order, force, held):
    problem = attrs.evolve(posed(lq.System([[0]], [[0]]), 1, {}), hold=lq.Hold(0.5, order=order))
    faults = checked(problem, drawn(QUARTERS, lambda t: [0, force(t)])).faults
    assert [fault.kind for fault in faults] == ([] if held else ["hold"])
