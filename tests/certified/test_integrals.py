"""Bounds on integrals, against closed forms."""

import math

import numpy as np
import pytest
from posing import EFFORT, W, cart, encloses, f, flow, p, problem, puck, shift, spring, tank, v
from scipy import integrate

import lqdsl as lq

Budget = lq.IntegralConstraint


def farthest(*constraints, horizon=1, cost=(), **options):
    """The cart goes as far as it can, from rest to rest."""
    cost = sum(cost, lq.Cost.at(horizon, -p))
    return problem(cart, horizon, cost, [W(0, [0, 0]), W(horizon, v == 0)], *constraints, **options)


@pytest.mark.parametrize(
    ("hold", "distance"), [(None, 1), (lq.Hold(0.25, order=1), 1), (0.25, math.sqrt(1 - 1 / 16))]
)
def test_an_energy_budget_alone_limits_a_move(hold, distance):
    solution = encloses(farthest(Budget(f**2, upper=12, name="energy"), hold=hold), -distance)
    assert solution.margins["energy"].holds
    assert solution.margins["energy"].slack == pytest.approx(0, abs=1e-4)
    assert solution.multipliers["energy"].sensitivity == pytest.approx(-distance / 24, rel=1e-3)
    times = np.linspace(0, 1, 40001)
    assert integrate.simpson(solution.u(times)[:, 0] ** 2, x=times) == pytest.approx(12, rel=1e-4)


def test_an_energy_budget_on_a_spring_and_its_parameter():
    most = lq.Parameter("most", 1)
    posed = problem(
        spring, 5, lq.Cost.at(5, -1e6 * spring.x[0]), [W(0, [0, 0])], Budget(spring.u[0] ** 2, upper=most)
    )
    optimum = encloses(posed, -1e6 * math.sqrt(2.5 - math.sin(10) / 4)).cost
    assert posed.compile().solve(most=1e-4).cost == pytest.approx(optimum / 100, rel=2e-6)


def test_a_budget_on_the_state_has_the_optimum_of_its_lagrangian():
    # With x = sinh(t) / sinh(1), which minimises the integral of u² + x².
    spread, effort = ((math.sinh(2) / 4 + sign / 2) / math.sinh(1) ** 2 for sign in (-1, 1))
    posed = problem(
        tank, 1, EFFORT, [W(0, [0]), W(1, [1])], Budget(tank.x[0] ** 2, upper=spread, name="spread")
    )
    assert encloses(posed, effort).multipliers["spread"].sensitivity == pytest.approx(-1, rel=1e-3)


@pytest.mark.parametrize("tol", [1e-2, 1e-3, 1e-4])
def test_a_loose_solve_keeps_its_budget_and_its_bound(tol):
    posed = shift(EFFORT, Budget(v**2, upper=0.56, name="drag"))
    loose, tight = (posed.solve(lq.Certified(tol=gap)) for gap in (tol, 1e-8))
    assert loose.margins["drag"].slack >= 0
    assert loose.lower_bound <= tight.cost <= loose.cost + 1e-7


def test_two_budgets_have_a_price_each():
    budgets = [Budget(puck.u[0] ** 2, upper=3), Budget(puck.u[1] ** 2, upper=12, during=(0, 1))]
    encloses(problem(puck, 1, lq.Cost.at(1, -puck.x[0] - puck.x[1]), [W(0, [0] * 4)], *budgets), -3)


def test_a_budget_may_be_bought():
    bought = lq.Variable("bought")
    posed = farthest(Budget(f**2, upper=bought), cost=[lq.Cost.at(0, bought / 24)])
    assert encloses(posed, -0.5).value(bought) == pytest.approx(12, rel=1e-2)


@pytest.mark.parametrize("spent", [f**2, abs(f)])
def test_a_budget_that_is_not_used_up_changes_nothing(spent):
    solution = encloses(shift(EFFORT, Budget(spent, upper=9, name="budget")), 1.5)
    assert solution.margins["budget"].slack == pytest.approx(7.5, rel=1e-4)
    assert solution.multipliers["budget"].active == ()


@pytest.mark.parametrize("hold", [None, 0.25])
def test_a_fuel_budget(hold):
    encloses(farthest(abs(f) <= 1, Budget(abs(f), upper=1), horizon=2, hold=hold), -0.75)


def test_a_held_fuel_budget_counts_the_zero_within_a_period():
    # The force runs from a to -a, takes the fuel a / 2, and goes a / 6.
    encloses(farthest(abs(f) <= 9, Budget(abs(f), upper=3), hold=lq.Hold(1, order=1)), -1)


@pytest.mark.parametrize("hold", [None, 0.5])
def test_a_volume_in_a_window(hold):
    due = Budget(flow, lower=0.5, during=(1, 2), name="due")
    posed = problem(tank, 3, lq.Cost.integral(lq.t * flow), [W(0, [0])], flow >= 0, flow <= 1, due, hold=hold)
    assert encloses(posed, 0.625).multipliers["due"].active == ((1, 2),)


def test_an_exact_volume_has_the_price_of_one_more_unit():
    solution = encloses(
        problem(tank, 2, EFFORT, [W(0, [0])], Budget(flow, lower=3, upper=3, name="all")), 4.5
    )
    assert solution.multipliers["all"].masses.tolist() == [[0, pytest.approx(3)]]


@pytest.mark.parametrize(
    ("spent", "least"), [(f**2, 1.5), (abs(f), 6 - math.sqrt(24))], ids=["energy", "fuel"]
)
def test_a_budget_that_is_too_small_is_a_conflict_with_a_remedy(spent, least):
    with pytest.raises(lq.InfeasibleError, match="IntegralConstraint 'budget'") as caught:
        shift(EFFORT, abs(f) <= 3, Budget(spent, upper=0.9, name="budget")).solve()
    conflicts = {conflict.name: conflict for conflict in caught.value.conflicts}
    assert set(conflicts) <= {"budget", "x(0)", "x(END)", "abs(f) <= 3"}
    assert least <= 0.9 + conflicts["budget"].relaxation <= 1.1 * least
    if (room := conflicts["x(END)"].relaxation) is not None:  # a remedy is one for the problem itself
        ends = [W(0, [0, 0]), W(2, abs(cart.x - [1, 0]) <= room)]
        assert problem(cart, 2, EFFORT, ends, abs(f) <= 3, Budget(spent, upper=0.9)).solve().guaranteed


@pytest.mark.parametrize(
    ("declare", "words"),
    [
        (lambda: Budget(f**2, lower=1), "not convex"),
        (lambda: Budget(-abs(f), lower=-1), "not convex"),
        (lambda: Budget(f), "needs a bound"),
        (lambda: Budget(f, lower=2, upper=1), "lower bound 2 is above"),
        (lambda: Budget(f, upper=p), "must be a number"),
        (lambda: shift(EFFORT, Budget(f**2, upper=2, name="e")).solve(lq.SOC(9)), "IntegralConstraint 'e'"),
    ],
)
def test_refusal(declare, words):
    with pytest.raises(lq.ModelError, match=words):
        declare()


def tracking(size, most):
    return problem(
        cart, 2.5, lq.Cost.integral((p - size) ** 2 + 0.01 * f**2), [W(0, [0, 0])], Budget(f**2, upper=most)
    )


def test_a_budget_in_small_units():
    encloses(tracking(1e-6, 1e-12), 0.72437845e-12, 1e-6)


def test_a_budget_may_be_switched_off():
    solution = tracking(1, lq.Parameter("most", 1.0)).compile().solve(most=1e20)
    assert solution.cost == pytest.approx(0.4471741, rel=1e-5)


def test_a_budget_follows_a_new_forecast():
    plan = lq.table([0, 1, 2], lq.Parameter("plan", [0.0, 0, 0]))
    compiled = shift(EFFORT, Budget(abs(f - plan), upper=5), hold=1).compile()
    assert compiled.solve(plan=[0, 1, 0]).cost == pytest.approx(2)


def test_a_target_within_the_budget_costs_nothing():
    posed = problem(
        cart, 2, lq.Cost.at(2, (p - 1) ** 2 + v**2), [W(0, [0, 0])], abs(f) <= 2, Budget(f**2, upper=5)
    )
    assert posed.solve(lq.Certified(max_rounds=6)).cost < 1e-20


@pytest.mark.parametrize("backend", ["clarabel", "piqp"])
def test_the_least_energy_as_a_variable_with_cones_and_without(backend):
    energy = lq.Variable("energy")
    solution = shift(lq.Cost.at(0, energy), Budget(f**2, upper=energy)).solve(backend=backend)
    assert solution.lower_bound <= 1.5 <= solution.cost
    assert len(solution.history) <= 2


def test_the_least_fuel_as_a_variable():
    fuel = lq.Variable("fuel")
    encloses(shift(lq.Cost.at(0, fuel), Budget(abs(f), upper=fuel), abs(f) <= 3), 6 - math.sqrt(24))


def test_an_idle_budget_beside_one_on_a_norm():
    budgets = Budget(v**2, upper=5), Budget(lq.norm([v, f]), upper=1.2)
    posed = problem(cart, 3, lq.Cost(Q=1, R=0.01), [W(0, [1, 0])], abs(f) <= 2, *budgets, hold=0.25)
    encloses(posed, 1.3046905, 1e-6)


def test_a_budget_is_one_cone_of_one_program():
    compiled = farthest(Budget(f**2, upper=12)).compile()
    assert len(compiled.solve().history) == 1
    assert len(compiled.program.cones.second_order) == 1


def test_an_integral_has_entries_in_its_own_window_only():
    def entries(count):
        means = [
            Budget(v, upper=1.3 / count, during=(2 * k / count, 2 * (k + 1) / count)) for k in range(count)
        ]
        return shift(EFFORT, *means).compile().program.A.nnz

    assert entries(200) <= 10.5 * entries(20)


@pytest.mark.parametrize(
    ("budget", "options"), [(Budget(v**2, upper=0.45), {}), (Budget(lq.rate(f) ** 2, upper=3), {"hold": 0.1})]
)
def test_a_budget_rules_out_a_move_although_no_input_has_a_bound(budget, options):
    with pytest.raises(lq.InfeasibleError, match="IntegralConstraint"):
        shift(EFFORT, budget, **options).solve()


def test_a_budget_stops_a_cost_that_would_fall_without_limit():
    encloses(
        problem(tank, 1, EFFORT + lq.Cost.at(0, -tank.x[0]), [W(1, [0])], Budget(flow**2, upper=0.01)), -0.09
    )
    with pytest.raises(lq.UnboundedError):
        problem(cart, 2, lq.Cost.at(2, -p), [W(0, v == 0)], Budget(f**2, upper=1)).solve()
