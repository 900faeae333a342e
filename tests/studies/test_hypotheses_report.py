"""The report on the hypotheses, against problems whose answers are known in closed form."""

import math

import numpy as np
import pytest
from reference import bryson_denham

import lqdsl as lq

CART = lq.System(A=[[0]], B=[[1]], states=["place"], inputs=["push"])
MASS = lq.System(A=[[0, 1], [0, 0]], B=[[0], [1]], states=["position", "speed"])
(PLACE,), (PUSH,) = CART.x, CART.u
POSITION, SPEED = MASS.x


def report(system, *constraints, start=None, waypoints=(), cost=None, horizon=1.0):
    problem = lq.Problem(
        system,
        horizon=horizon,
        cost=cost or lq.Cost(R=1),
        waypoints=[*([] if start is None else [lq.Waypoint(0, start)]), *waypoints],
        constraints=constraints,
    )
    return lq.check_hypotheses(problem, samples=100)


def assert_brackets(found, margin):
    assert 0.99 * found.margin_bound <= found.margin <= margin * (1 + 1e-9)
    assert found.margin_bound >= margin * (1 - 1e-9)


@pytest.mark.parametrize("wall", [1 / 9, 0.3])
def test_bryson_denham_has_the_wall_as_its_margin_and_fails_h2(wall):
    found = lq.check_hypotheses(bryson_denham(wall).declare())
    assert (found.start_interior, found.strongly_convex, found.inward_pointing) == (True, True, False)
    assert_brackets(found, wall)
    position, speed = found.inward_failure.state
    assert position == pytest.approx(wall)
    assert speed >= 0
    assert "order is above 1" in " ".join(repr(found).split())


def test_a_limit_on_the_control_stays_while_the_margin_is_sought():
    """From speed 1, braking at 2 takes a distance of 1/4."""
    wall, brakes = lq.PathConstraint(POSITION <= 1), lq.PathConstraint(abs(MASS.u) <= 2, name="<brakes>")
    found = report(MASS, wall, brakes, start=[0, 1])
    assert_brackets(found, 0.75)
    assert found.out_of_scope == {"<brakes>": "it involves the control"}
    assert "&lt;brakes&gt;" in found._repr_html_()


def test_the_rows_of_one_constraint_are_sorted_one_by_one():
    both = lq.PathConstraint.from_matrices([[1, 0], [0, 0]], [[0], [-1]], upper=[1, 2], name="both")
    found = report(MASS, both, start=[0, 1])
    assert_brackets(found, 0.75)
    assert list(found.out_of_scope) == ["both"]


def test_a_band_has_half_its_width_and_a_first_order_constraint_passes():
    found = report(CART, lq.PathConstraint(abs(PLACE - 3) <= 0.5))
    assert_brackets(found, 0.5)
    assert (found.start_interior, found.inward_pointing, found.inward_failure) == (True, True, None)
    assert "yes (sampled)" in repr(found)


def test_an_unbounded_margin_gets_no_bound():
    found = report(CART, lq.PathConstraint(PLACE <= 1, during=(0.5, 1)), start=[0])
    assert found.margin > 100
    assert found.margin_bound is None
    assert found.start_interior


def test_a_start_on_the_boundary_leaves_no_margin():
    found = report(CART, lq.PathConstraint(PLACE <= 0.3), start=[0.1 + 0.2])
    assert (found.start_interior, found.feasible, found.margin, found.margin_bound) == (False, True, 0, 0)


def test_a_forced_touch_leaves_no_margin_to_speak_of():
    found = report(CART, lq.PathConstraint(PLACE <= 1), lq.PathConstraint(PUSH >= 1), start=[0])
    assert found.start_interior
    assert found.margin in (0, None)
    assert found.margin_bound < 1e-3


def test_an_infeasible_problem_is_a_report_too():
    found = report(CART, lq.PathConstraint(PLACE <= 1), lq.PathConstraint(PUSH >= 2), start=[0])
    assert (found.start_interior, found.feasible, found.margin, found.margin_bound) == (True, False, None, 0)


def test_norms_and_soft_limits_are_outside_the_scope():
    ball, soft = (
        lq.PathConstraint(lq.norm(MASS.x) <= 2, name="ball"),
        lq.PathConstraint(SPEED <= 0, penalty=1, name="soft"),
    )
    found = report(MASS, ball, soft, start=[0, 1])
    assert found.out_of_scope == {"ball": "it bounds a norm", "soft": "it is soft"}
    assert found.margin == math.inf


@pytest.mark.parametrize(("rate", "holds"), [(1.1, True), (0.9, False)])
def test_h2_counts_the_motion_of_the_bound(rate, holds):
    """No control moves the first state, which rises at 1."""
    system = lq.System(A=np.zeros((2, 2)), B=[[0], [1]], drift=[1, 0])
    found = report(system, lq.PathConstraint(system.x[0] <= 0.5 + rate * lq.t), start=[0, 0], horizon=0.4)
    assert found.inward_pointing is holds


@pytest.mark.parametrize(("drift", "holds"), [(-1.0, True), (1.0, False)])
def test_h2_at_a_corner_needs_one_control_for_both_sides(drift, holds):
    """The control leaves a + b alone, so it can leave either side, but only the drift leaves both."""
    system = lq.System(A=np.zeros((2, 2)), B=[[1], [-1]], drift=[drift, 0])
    a, b = system.x
    sides = lq.PathConstraint(a <= 0.2, name="a"), lq.PathConstraint(b <= 0.3, name="b")
    found = report(system, *sides, start=[0, 0], horizon=0.1)
    assert found.inward_pointing is holds
    if not holds:
        assert found.inward_failure.constraints == ("a", "b")
        assert found.inward_failure.state == pytest.approx([0.2, 0.3])


@pytest.mark.parametrize(
    ("cost", "waypoints", "holds"),
    [
        (lq.Cost(R=1), [], False),
        (lq.Cost(R=1), [lq.Waypoint(0, POSITION == 0)], False),
        (lq.Cost(R=1), [lq.Waypoint(0, POSITION == 0), lq.Waypoint(1, POSITION == 1)], True),
        (lq.Cost(R=1), [lq.Link(MASS.x.at(1) == MASS.x.at(0))], False),
        (lq.Cost(R=1, Q=np.diag([1, 0])), [], True),
        (lq.Cost(R=1, Q=np.diag([0, 1])), [], False),
        (lq.Cost(R=1, Qf=1), [], True),
        (lq.Cost.integral((MASS.u[0] + POSITION + SPEED) ** 2), [], False),
    ],
)
def test_a_free_start_is_strongly_convex_if_every_free_motion_is_felt(cost, waypoints, holds):
    assert report(MASS, cost=cost, waypoints=waypoints).strongly_convex is holds


def test_a_smooth_cost_leaves_convexity_to_the_user():
    smooth = lq.Cost.smooth(1, lambda x: math.exp(x[0]), np.exp)
    found = report(CART, start=[0], cost=lq.Cost(R=1) + smooth)
    assert found.strongly_convex is None
    assert "Cost.smooth is convex" in " ".join(repr(found).split())


@pytest.mark.parametrize("bad", [{"tol": 1}, {"samples": 0}, {"seed": -1}, {"seed": 0.5}, {"time_limit": 0}])
def test_bad_arguments_are_named(bad):
    with pytest.raises(lq.ModelError, match=next(iter(bad))):
        lq.check_hypotheses(bryson_denham(0.2).declare(), **bad)
