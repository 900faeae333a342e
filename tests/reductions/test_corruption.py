"""Whatever a reduction or the solve itself gets wrong, no false claim reaches the user."""

import attrs
import numpy as np
import pytest
from posing import EFFORT, W, cart, f, p, problem, shift, v

import lqdsl as lq
from lqdsl.form.evidence import Evidence
from lqdsl.form.rewriting import shifted
from lqdsl.formulations import certified, gridded
from lqdsl.numerics.piecewise import Piecewise
from lqdsl.reductions.integrals import IntegralStates
from lqdsl.reductions.origin import Origin

FAR, TOP = 1e7, 0.7
SPEED = lq.PathConstraint(v <= TOP, name="speed")
AREA = lq.IntegralConstraint(p, upper=0.95, name="area")


def scaled(curve, factor):
    return Piecewise(curve.breaks, curve.coefficients * factor)


def with_bound(change):
    def corrupt(evidence):
        return evidence if evidence.bound is None else attrs.evolve(evidence, bound=change(evidence.bound))

    return corrupt


def with_curve(change):
    def corrupt(evidence):
        return attrs.evolve(
            evidence, trajectory=attrs.evolve(evidence.trajectory, curve=change(evidence.trajectory.curve))
        )

    return corrupt


def all_scaled(certificate, factor):
    paths = {
        name: attrs.evolve(own, density=factor * own.density, masses=factor * own.masses)
        for name, own in certificate.paths.items()
    }
    points = {name: factor * y for name, y in certificate.points.items()}
    return attrs.evolve(certificate, costate=scaled(certificate.costate, factor), paths=paths, points=points)


def weaker_inputs(curve):
    return scaled(curve, np.where(np.arange(curve.shape[0]) < 2, 1, 0.99))


ON_THE_WAY_BACK = {
    "a weaker control": with_curve(weaker_inputs),
    "a smaller motion": with_curve(lambda curve: scaled(curve, 0.99)),
    "one cell": lambda evidence: attrs.evolve(
        with_curve(weaker_inputs)(evidence), knots=evidence.knots[[0, -1]]
    ),
    "larger multipliers": with_bound(lambda c: all_scaled(c, 1.1)),
    "negative multipliers": with_bound(lambda c: all_scaled(c, -1)),
    "a larger costate": with_bound(lambda c: attrs.evolve(c, costate=scaled(c.costate, 1.01))),
    "no path multipliers": with_bound(lambda c: attrs.evolve(c, paths={})),
    "a dearer curve": with_bound(lambda c: attrs.evolve(c, curve=scaled(c.curve, 1.1))),
    "other states": with_bound(lambda c: attrs.evolve(c, states=c.states + 0.1)),
    "another origin": with_bound(lambda c: attrs.evolve(c, origin=np.full(c.states.shape[1], 3.0))),
    "nothing": lambda evidence: Evidence(),
}


def moved_limits(amount):
    return lambda form: attrs.evolve(form, paths=tuple(shifted(path, -1, amount) for path in form.paths))


def weighted(factor):
    return lambda form: attrs.evolve(
        form, squares=tuple(attrs.evolve(term, weight=scaled(term.weight, factor)) for term in form.squares)
    )


def moved_bounds(amount):
    def move(point):
        return (
            attrs.evolve(point, offset=point.offset + amount) if point.kind == "IntegralConstraint" else point
        )

    return lambda form: attrs.evolve(
        form,
        points=tuple(map(move, form.points)),
        integrals=tuple(attrs.evolve(each, limit=move(each.limit)) for each in form.integrals),
    )


ON_THE_WAY_THERE = {
    "looser limits": moved_limits(-0.02),
    "tighter limits": moved_limits(0.02),
    "impossible limits": moved_limits(0.5),
    "limits against the start": moved_limits(9),
    "looser integrals": moved_bounds(-0.02),
    "tighter integrals": moved_bounds(0.02),
    "a dearer cost": weighted(2),
    "a cheaper cost": weighted(0.5),
    "a stronger plant": lambda form: attrs.evolve(form, dynamics=scaled(form.dynamics, 1.01)),
}


def through_origin(monkeypatch, there, back):
    class Faulty(Origin):
        def __init__(self, *arguments):
            super().__init__(*arguments)
            self.form = there(self.form)

        def invert(self, evidence):
            return back(super().invert(evidence))

    monkeypatch.setattr(certified, "Origin", Faulty)


def through_integrals(monkeypatch, there, back):
    class Faulty(IntegralStates):
        def __init__(self, form):
            super().__init__(form)
            self.form = there(self.form)

        def invert(self, evidence):
            return back(super().invert(evidence))

    monkeypatch.setattr(gridded, "IntegralStates", Faulty)


def far_move():
    area = lq.IntegralConstraint(p - FAR, upper=0.95, name="area")
    return problem(cart, 2, EFFORT, [W(0, [FAR, 0]), W(2, [FAR + 1, 0])], SPEED, area)


BUDGET = lq.IntegralConstraint(f**2 + abs(f), upper=3.1, name="budget")
# The reduction of the origin wraps every solve by Certified, also where it moves nothing.
ROUTES = {
    "origin": (through_origin, far_move, None),
    "solve": (through_origin, lambda: shift(EFFORT + lq.Cost.peak(abs(f)), SPEED, AREA, BUDGET), None),
    "held solve": (through_origin, lambda: shift(EFFORT, SPEED, AREA, abs(lq.rate(f)) <= 3, hold=0.2), None),
    "integrals": (through_integrals, lambda: shift(EFFORT, SPEED, AREA), lq.Discretized(9)),
}


@pytest.fixture(scope="module", params=ROUTES)
def route(request):
    install, build, formulation = ROUTES[request.param]
    return install, build(), formulation, build().solve(lq.Certified(tol=1e-5))


@pytest.mark.parametrize("fault", [*ON_THE_WAY_BACK, *ON_THE_WAY_THERE])
def test_no_false_claim_results(route, fault, monkeypatch):
    install, posed, formulation, truth = route
    install(
        monkeypatch, ON_THE_WAY_THERE.get(fault, lambda form: form), ON_THE_WAY_BACK.get(fault, lambda e: e)
    )
    try:
        solution = posed.solve(formulation or lq.Certified(tol=1e-3, max_rounds=3))
    except lq.SolverError as error:  # never an InfeasibleError
        if (solution := error.solution) is None:
            return
    t = np.linspace(0, 2, 4001)
    x, u = solution.x(t) - truth.x(0), solution.u(t)[:, 0]
    assert solution.lower_bound is None or solution.lower_bound <= truth.cost
    assert solution.costs["R"] == pytest.approx(np.trapezoid(u**2, t), rel=2e-3)
    assert solution.margins["speed"].slack == pytest.approx(TOP - x[:, 1].max(), abs=1e-4)
    assert (
        solution.margins["area"].slack == pytest.approx(0.95 - np.trapezoid(x[:, 0], t), abs=1e-4)
        or not solution.guaranteed
    )
    if solution.guaranteed:
        assert solution.cost >= truth.lower_bound
        assert min(margin.slack for margin in solution.margins.values()) > -1e-6
        assert x[-1] == pytest.approx([1, 0], abs=1e-5)
        assert np.trapezoid(u * (2 - t), t) == pytest.approx(1, abs=2e-3)
        assert solution.gap is None or solution.gap >= (solution.cost - truth.cost) / solution.cost
