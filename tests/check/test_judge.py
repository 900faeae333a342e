"""The judge takes a trajectory as it is given, and the problem as it was declared."""

import attrs
import numpy as np
import pytest
from by_hand import checked, drawn, said
from small_problems import EFFORT, first_order, integrators, posed

import lqdsl as lq
from lqdsl.check.dual import DualBound
from lqdsl.check.judge import Judge
from lqdsl.form.evidence import Evidence
from lqdsl.form.trajectory import Trajectory

LINE, CART = first_order(0), integrators(2)
X, U = LINE.x[0], LINE.u[0]


def ramp(t):
    return [t, 1]


def declared(*constraints, cost=EFFORT, stops=(), **options):
    return lq.Problem(LINE, horizon=1, cost=cost, waypoints=stops, constraints=constraints, **options)


def test_a_trajectory_is_cut_at_every_window_and_every_jump_of_the_data():
    brief = lq.PathConstraint(X <= 0.3, during=(0.31, 0.32), name="brief")
    stepped = lq.Cost(R=lq.phases({0: 1, 0.9: 11}))
    judge = Judge(declared(brief, cost=stepped).standard_form())
    report = judge.report(Trajectory(drawn([0, 1], ramp), 1), np.array([0.0, 1]))
    assert (report.margins["brief"].slack, report.cost) == pytest.approx((-0.02, 2))


@pytest.mark.parametrize("knots", [[], [0.5, 1], [0, 0.25, 1], [1, 0.5, 0], [0, 0.5, 1, 2]])
def test_no_choice_of_cells_hides_a_fault(knots):
    curve = drawn([0, 0.5, 1], lambda t: [max(t, 0.5), 1])
    assert [fault.kind for fault in checked(declared(), curve, knots).faults] == ["dynamics"]


def test_a_cost_below_the_bound_shows_in_the_gap():
    judge, curve = Judge(declared().standard_form()), drawn([0, 1], ramp)
    report = judge.report(Trajectory(curve, 1), curve.breaks)
    bound, gap = judge.bracket(report, DualBound(1.001, 0.0, np.zeros(1)))
    assert (bound, gap.value) == pytest.approx((0.999, 1e-3))


@pytest.mark.parametrize(
    "curve",
    [
        drawn([0, 0.9], ramp),
        drawn([0.1, 1], ramp),
        drawn([0, 0.6, 0.4, 1], ramp),
        drawn([0, 1], lambda t: [t]),
    ],
)
def test_a_trajectory_that_does_not_fit_is_an_error(curve):
    with pytest.raises(lq.SolverError, match="does not fit"):
        checked(declared(), curve)


@pytest.mark.parametrize("state", [lambda t: 0, lambda t: 9, lambda t: 1 - t], ids=["low", "high", "falling"])
@pytest.mark.parametrize(("term", "cost"), [(lq.Cost.peak(abs(X)), 1), (lq.Cost.at(0.5, abs(X)), 0.5)])
def test_a_peak_costs_what_the_trajectory_reaches(term, cost, state):
    report = _with_peak(term, state)
    assert report.guaranteed
    assert (report.cost, *report.peaks.values()) == pytest.approx((1 + 3 * cost, 3 * cost))


def _with_peak(term, state):
    curve = drawn([0, 1], lambda t: [t, state(t), 1])
    return Judge(declared(cost=EFFORT + 3 * term).standard_form()).report(Trajectory(curve, 2), curve.breaks)


@pytest.mark.parametrize(
    "term", [lq.Cost.peak(abs(CART.x[1])), lq.Cost.integral(abs(CART.u[0]))], ids=["peak", "fuel"]
)
def test_no_name_hides_a_fault(term):
    def moved(*limits):
        return posed(CART, 2, {0: [0, 0], 2: [1, 0]}, *limits, cost=EFFORT + term, hold=0.4)

    (own,) = Judge(moved().standard_form()).form.paths
    judge = Judge(moved(lq.PathConstraint(CART.x[1] <= 0.6, name=own.name)).standard_form())
    verdict = judge.verdict(attrs.evolve(moved().solve()._internals.grounds.evidence, bound=None))
    assert [(fault.kind, fault.name) for fault in verdict.faults] == [("PathConstraint", own.name)]
    assert verdict.gap is None


@pytest.mark.parametrize(
    ("spent", "used"),
    [(X, 1 / 2), (X**2 + U, 4 / 3), (lq.t * abs(X - 0.5), 1 / 8), (lq.norm([3 * X, 4 * X]), 5 / 2)],
)
def test_an_integral_is_taken_along_the_trajectory(spent, used):
    for bound in (used + 1e-9, used - 1e-9):
        report = checked(
            declared(lq.IntegralConstraint(spent, upper=bound, name="budget")), drawn([0, 0.3, 1], ramp)
        )
        assert report.margins["budget"].slack == pytest.approx(bound - used, abs=1e-10)
        assert [fault.kind for fault in report.faults] == ["IntegralConstraint"] * (bound < used)
        assert report.cost == pytest.approx(1)


@pytest.mark.parametrize(("rate", "faults"), [(2, []), (1, ["rate"])])
def test_a_rate_must_be_the_step_of_the_samples(rate, faults):
    curve = drawn([0, 0.5, 1], lambda t: [max(t - 0.5, 0), t > 0.5, rate * (t > 0.5)])
    report = checked(declared(lq.rate(U) <= rate, hold=0.5), curve)
    assert [fault.kind for fault in report.faults] == faults


@pytest.mark.parametrize(("time", "met"), [(0.25, False), (0.5, True), (1, True)])
def test_a_waypoint_on_a_held_input_means_the_sample_from_then_on(time, met):
    curve = drawn([0, 0.5, 1], lambda t: [max(t - 0.5, 0), t > 0.5, 2 * (t > 0.5)])
    assert (
        checked(declared(lq.rate(U) <= 9, stops=[lq.Waypoint(time, U == 1)], hold=0.5), curve).guaranteed
        == met
    )


def test_the_first_sample_steps_from_the_control_last_applied():
    form = attrs.evolve(declared(abs(lq.rate(U)) <= 1, hold=1).standard_form(), previous=np.array([3.0]))
    assert "the control last applied" in said(checked(form, drawn([0, 1], lambda t: [t, 1, -1])))[0]
    assert checked(form, drawn([0, 1], lambda t: [2 * t, 2, -1])).guaranteed


def test_only_a_sum_of_squares_has_a_bound_without_a_certificate():
    curve = drawn([0, 1], ramp)
    evidence = Evidence(Trajectory(curve, 1), curve.breaks)
    squares, priced = (
        Judge(declared(cost=cost).standard_form()) for cost in (EFFORT, EFFORT + lq.Cost.at(1, X))
    )
    assert (squares.verdict(evidence).lower_bound, squares.verdict(evidence).gap) == (0, 1)
    assert squares.verdict(evidence, bounded=False).lower_bound is None
    assert (priced.verdict(evidence).lower_bound, priced.verdict(evidence).gap) == (None, None)


@pytest.mark.parametrize(("miss", "zero"), [(2e-16, True), (1e-11, False)])
def test_a_cost_is_zero_only_to_the_rounding_of_its_own_residuals(miss, zero):
    curve = drawn([0, 1], lambda t: [1 + miss, 0])
    judge = Judge(declared(cost=lq.Cost(Q=1, R=1, x_ref=1)).standard_form())
    assert judge.verdict(Evidence(Trajectory(curve, 1), curve.breaks)).gap == (not zero)
