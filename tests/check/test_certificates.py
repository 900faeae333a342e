"""Certificates written down by hand. Each of the judge's safeguards meets one that would pass without it."""

import attrs
import numpy as np
import pytest
from by_hand import drawn
from small_problems import EFFORT, first_order, integrators

import lqdsl as lq
from lqdsl.check.judge import Judge
from lqdsl.form.evidence import Certificate, Evidence, Measure
from lqdsl.numerics.piecewise import Piecewise

LINE, CART, PLANE = first_order(0), integrators(2), lq.System(np.zeros((2, 2)), np.eye(2))
X, U = LINE.x[0], LINE.u[0]
HALVES = [0, 0.5, 1]


def certificate(curve, costate, breaks=HALVES, paths=None, degree=8, **points):
    """``points`` has the multipliers of the waypoints called start and end, and of integrals."""
    curve, costate = drawn(breaks, curve, degree), drawn(breaks, costate, degree)
    states = curve(curve.breaks)[:, : costate.shape[0]]
    multipliers = {name: np.atleast_1d(np.array(y, float)) for name, y in points.items()}
    return Certificate(curve, states, costate, paths or {}, multipliers)


def density(values, breaks=HALVES, degree=2):
    series = drawn(breaks, values, degree).coefficients
    return Measure(0, series, np.zeros(0), np.zeros(0, int), np.zeros((0, series.shape[2])))


def mass(time, side, values):
    return Measure(
        0, np.zeros((0, 1, len(values))), np.array([time]), np.array([side]), np.array([values], float)
    )


def judge(*limits, end=None, system=LINE, cost=EFFORT, start=(0,), **options):
    stops = [lq.Waypoint(0, list(start), name="start")] if start else []
    stops += [] if end is None else [lq.Waypoint(1, end, name="end")]
    return Judge(
        lq.Problem(
            system, horizon=1, cost=cost, waypoints=stops, constraints=limits, **options
        ).standard_form()
    )


def value(judge, certificate, weight=1.0):
    found = judge.bound(certificate, weight)
    return None if found is None else found.value


def limit(relation, **options):
    return lq.PathConstraint(relation, name="limit", **options)


def straight(price=2.0, **changes):
    """For x(1) >= 1 under the cost ∫u², whose optimum is 1."""
    return certificate(lambda t: [t, 1], lambda t: [-price], **{"start": price, "end": price, **changes})


def test_the_true_multipliers_give_the_optimum():
    assert 1 - 1e-13 < value(judge(end=X >= 1), straight()) < 1


def test_a_curve_that_obeys_nothing_gives_the_same_value():
    wrong = certificate(lambda t: [5 * np.sign(t - 0.5) + t**3, 1], lambda t: [-2], start=2, end=2)
    assert value(
        judge(end=X >= 1), attrs.evolve(wrong, states=np.array([[7.0], [-3], [9]]))
    ) == pytest.approx(1)


@pytest.mark.parametrize(
    "costate",
    [lambda t: [-2 - 1e-8 * t * (1 - t)], lambda t: [-2 + 1e-9 * (t > 0.5)]],
    ids=["bends", "jumps"],
)
def test_a_costate_must_obey_its_dynamics(costate):
    assert value(judge(end=X >= 1), certificate(lambda t: [t, 1], costate, start=2, end=2)) is None


@pytest.mark.parametrize("changes", [{"start": 2 + 1e-9}, {"end": 2 + 1e-9}, {"start": 0}])
def test_a_costate_must_meet_the_multipliers_at_both_ends(changes):
    assert value(judge(end=X >= 1), straight(**changes)) is None


def test_the_defect_that_a_costate_is_allowed_is_paid_for():
    """Far from the optimum, the small slope that is left would raise the bound by 1e-7."""
    far = certificate(lambda t: [-1e6 * t, 1], lambda t: [-2], start=2, end=2 + 1e-13)
    assert 0.999 < value(judge(end=X >= 1), far) < 1


def test_a_costate_that_has_died_out_may_be_dropped_only_if_the_start_is_fixed():
    """From a free start, x' = -x + u reaches 1 at t = 40 at no cost."""
    plant, breaks = first_order(-40), np.linspace(0, 1, 41)
    pull = certificate(
        lambda t: [0, 0], lambda t: [-np.exp(40 * (t - 1)) * (t > 0.1)], breaks, degree=14, end=1
    )
    options = {"system": plant, "end": plant.x[0] >= 1}
    assert value(judge(**options), pull) > 0.99
    assert value(judge(**options, start=()), pull) is None


def test_a_negative_multiplier_counts_as_zero():
    """Taken as they are, these would prove that the state must rise to its ceiling."""
    up = {"curve": lambda t: [t, 1], "start": 2}
    assert value(judge(end=X <= 1), certificate(costate=lambda t: [-2], end=-2, **up)) is None
    assert (
        value(
            judge(limit(X <= 1)),
            certificate(costate=lambda t: [-2], paths={"limit": mass(1, -1, [-2])}, **up),
        )
        is None
    )
    pushing = certificate(lambda t: [t, 1], lambda t: [0], paths={"limit": density(lambda t: [-2])})
    assert value(judge(limit(U <= 1, penalty=9)), pushing) == pytest.approx(0, abs=1e-12)


def test_a_density_that_dips_between_its_ends_is_raised():
    dipping = density(lambda t: [8 * (2 * t - 1) ** 2 - 6], [0, 1])
    found = certificate(lambda t: [0, 0], lambda t: [0], [0, 1], {"limit": dipping})
    assert value(judge(limit(U <= 9, penalty=99)), found) <= 0


@pytest.mark.parametrize("degree", [2, 20])
def test_a_density_is_raised_into_its_cone(degree):
    """The least effort under ‖u - (3, 4)‖ <= 1 is 16. A tail without a head would prove 25."""
    ball = judge(limit(lq.norm(PLANE.u - [3, 4]) <= 1), system=PLANE, start=(0, 0))
    tail = density(lambda t: [0, -4.8, -6.4], degree=degree)
    found = certificate(lambda t: [0, 0, 2.4, 3.2], lambda t: [0, 0], paths={"limit": tail})
    assert value(ball, found) == pytest.approx(16)


def test_a_mass_is_raised_into_its_cone():
    disc = judge(limit(lq.norm(PLANE.x - [3, 4]) <= 1, during=(0.5, 1)), system=PLANE, start=(0, 0))
    costate = lambda t: np.array([-9.6, -12.8]) * (t < 0.5)  # noqa: E731
    found = certificate(
        lambda t: [0, 0, *(-costate(t) / 2)],
        costate,
        paths={"limit": mass(0.5, 1, [0, -9.6, -12.8])},
        start=[9.6, 12.8],
    )
    assert value(disc, found) == pytest.approx(32)


def test_a_density_is_cut_down_to_its_penalty():
    found = certificate(lambda t: [0, 0.5], lambda t: [0], paths={"limit": density(lambda t: [2])})
    assert value(judge(limit(U >= 1, penalty=1)), found) == pytest.approx(0.75)


def test_a_soft_limit_takes_no_mass():
    assert (
        value(judge(limit(lq.t <= X, penalty=1e-3)), straight(end=0, paths={"limit": mass(1, -1, [2])}))
        is None
    )


@pytest.mark.parametrize(
    ("time", "side", "counts"),
    [(0.5, -1, True), (0.5, 0, True), (0.5, 1, False), (1, 0, False), (0.4, 0, False)],
)
def test_a_mass_counts_inside_its_window_and_at_a_break_only(time, side, counts):
    """The optimum is 1/2. The same mass at t = 1 would prove 1, and at 0.4 it has no break to act on."""
    end = max(time, 0.5)
    found = certificate(
        lambda t: [0, t < end], lambda t: [-2 * (t < end)], paths={"limit": mass(time, side, [2])}, start=2
    )
    assert value(judge(limit(lq.t <= X, during=(0.25, 0.5))), _cut(found, 0.25)) == (
        pytest.approx(0.5) if counts else None
    )


def _cut(found, time):
    """With one more break."""
    breaks = np.union1d(found.curve.breaks, time)
    curve, costate = (
        Piecewise(breaks, c.series(breaks[:-1], np.diff(breaks), c.degree))
        for c in (found.curve, found.costate)
    )
    return attrs.evolve(found, curve=curve, costate=costate, states=np.zeros((len(breaks), 1)))


def test_a_density_counts_inside_its_window_only():
    found = certificate(lambda t: [0, 1], lambda t: [0], paths={"limit": density(lambda t: [2])})
    assert value(judge(limit(U >= 1, during=(0, 0.5), penalty=9)), found) == pytest.approx(0.5)


def test_a_mass_on_an_input_that_is_not_held_is_dropped():
    found = certificate(lambda t: [0, 0], lambda t: [0], paths={"limit": mass(0.5, 1, [7])})
    assert value(
        judge(limit(U >= 1, penalty=None)), attrs.evolve(found, curve=drawn(HALVES, lambda t: [0, 1]))
    ) == pytest.approx(1)


def test_a_certificate_needs_every_break_of_the_data():
    stepped = judge(end=X >= 1, cost=lq.Cost(R=lq.phases({0: 1, 0.01: 1, 0.011: 1e-6, 0.012: 1})))
    assert value(stepped, straight()) is None


def test_the_gradient_is_enclosed_between_all_samples():
    """Only near t = 0.3217 does the price of the input turn negative, and nothing bounds it above."""
    for dip, bounded in ((-1e-3, True), (1e-9, False)):
        cost = lq.Cost.integral(((lq.t - 0.3217) ** 2 - dip) * U)
        assert (
            value(judge(U >= 0, cost=cost), certificate(lambda t: [0, 0], lambda t: [0])) is not None
        ) == bounded


def test_a_term_of_high_degree_in_the_gradient_counts():
    series = np.zeros((1, 31, 3))
    series[0, [0, 30], 1] = 1, 1.5
    form = attrs.evolve(
        judge(U >= 0, cost=lq.Cost.integral(U)).form, linear=Piecewise(np.array([0.0, 1]), series)
    )
    assert value(Judge(form), certificate(lambda t: [0, 0], lambda t: [0], [0, 1])) is None


@pytest.mark.parametrize("order", [0, 1])
def test_a_held_input_is_compared_with_held_ones_only(order):
    """The curve's own input is no hold's, and beats them all. The gradient at it is zero."""
    cost = lq.Cost.integral((U - 9 * lq.t**2) ** 2)
    held = judge(cost=cost, hold=lq.Hold(1, order=order))
    optimum = [81 * 4 / 45, 81 / 180][order]
    assert value(held, certificate(lambda t: [0, 9 * t**2], lambda t: [0], [0, 1])) <= optimum
    best = [lambda t: [0, 3], lambda t: [0, 9 * t - 1.5]][order]
    assert value(held, certificate(best, lambda t: [0], [0, 1])) == pytest.approx(optimum)


def test_a_budget_takes_no_negative_price():
    """At the price -1, the budget would take the curvature and leave a cost of 9."""
    spare = judge(lq.IntegralConstraint(U**2, upper=9, name="budget"))
    assert value(spare, certificate(lambda t: [0, 0], lambda t: [0], budget=-1)) == pytest.approx(
        0, abs=1e-12
    )


def test_the_price_of_a_budget_caps_the_multipliers_of_its_terms():
    """Under ∫|u| <= 1 the state reaches 1. A density of 1 at a price of 0 would prove that it stays at 0."""
    fuel = judge(lq.IntegralConstraint(abs(U), upper=1, name="budget"), abs(U) <= 2, cost=lq.Cost.at(1, -X))
    paths = {"term 1 of budget": density(lambda t: [1, 0])}
    for price, bound in ((1, -1), (0, -2)):
        found = certificate(lambda t: [0, 0], lambda t: [-1], paths=paths, start=1, budget=price)
        assert value(fuel, found) == pytest.approx(bound)


def test_a_ray_rests_on_the_hard_constraints_that_it_names():
    ray = straight(1.0, paths={"limit": density(lambda t: [0])})
    assert judge(limit(U <= 0.9), end=X >= 1).refutes(Evidence(ray=ray))
    assert not judge(limit(U <= 1), end=X >= 1).refutes(Evidence(ray=ray))
    assert not judge(limit(U <= 0.9), end=X >= 1).refutes(Evidence(ray=straight(1.0)))
    soft = attrs.evolve(ray, paths={"limit": density(lambda t: [1])})
    assert not judge(limit(U <= 0.9, penalty=9), end=X >= 1).refutes(Evidence(ray=soft))


def test_no_evidence_refutes_only_what_the_data_contradict():
    assert judge(X >= 1).refutes(Evidence())
    assert not judge(X >= 0, end=X >= 9).refutes(Evidence())


def test_only_a_free_input_may_be_eliminated():
    speed = {"limit": density(lambda t: [0])}
    ray = attrs.evolve(straight(1.0, paths=speed), pivots=(1,))
    options = {"system": CART, "start": (0, None), "end": CART.x[0] >= 1}
    assert judge(limit(CART.x[1] <= 0.9), **options).refutes(Evidence(ray=ray))
    assert not judge(limit(CART.x[1] <= 0.9), **options).refutes(Evidence(ray=attrs.evolve(ray, pivots=(0,))))
    assert not judge(limit(CART.x[1] + CART.u[0] <= 0.9), **options).refutes(Evidence(ray=ray))


@pytest.mark.parametrize(
    "changes",
    [
        {"states": np.zeros((2, 1))},
        {"states": np.full((3, 1), np.nan)},
        {"points": {"start": np.ones(2)}},
        {"origin": np.ones(2)},
        {"curve": drawn([0, 0.5, 2], lambda t: [t, 1])},
        {"paths": {"limit": density(lambda t: [1, 1])}},
    ],
    ids=["states", "not a number", "multipliers", "origin", "horizon", "rows"],
)
def test_a_certificate_that_does_not_fit_gives_no_bound(changes):
    assert value(judge(limit(X <= 9), end=X >= 1), attrs.evolve(straight(), **changes)) is None


def test_evidence_cannot_change_once_it_has_been_judged():
    found = straight()
    value(judge(end=X >= 1), found)
    with pytest.raises(ValueError, match="read-only"):
        found.costate.coefficients[0] = 0


def test_a_waypoints_multiplier_is_raised_into_its_cone():
    disc = judge(system=PLANE, start=(3, 4), end=lq.norm(PLANE.x) <= 1)
    found = certificate(
        lambda t: [0, 0, -2.4, -3.2], lambda t: [4.8, 6.4], start=[-4.8, -6.4], end=[0, 4.8, 6.4]
    )
    assert value(disc, found) == pytest.approx(16)


def test_the_instant_of_a_sample_has_an_input_of_its_own():
    """The limit closes at t = 1/2, where the next sample need not obey it. The optimum is 1/2."""
    early = judge(limit(U >= 1, during=(0, 0.5)), hold=0.5)
    found = certificate(lambda t: [0, 1], lambda t: [0], paths={"limit": mass(0.5, 0, [1])})
    assert value(early, found) == pytest.approx(0.5)
