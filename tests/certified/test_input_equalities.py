"""Equalities that involve inputs, against the same problems with one input put in by hand."""

import numpy as np
import pytest
from posing import W, encloses, problem

import lqdsl as lq

A, START = np.array([[-1.0, 1], [0, -0.5]]), [W(0, [3, 1])]
PLANT = lq.System(A, [[1, 0.5], [0, 1]])
(FIRST, _), (U, V) = PLANT.x, PLANT.u
LEVEL = lq.Variable("level")


@pytest.mark.parametrize(
    ("gain", "feedback", "offset", "weight"),
    [
        (1, 0, 1, 1),
        (1, 2, 0, 1),
        (1, 0, np.sin(3 * lq.t), 1),
        (1 + lq.t, 1, lq.t, 1),
        (1, 1, lq.t, 0),
        (1, -200, 0, 1),
    ],
    ids=["constant", "with a state", "varying", "varying gain", "unweighted", "stiff"],
)
def test_an_input_that_the_others_fix(gain, feedback, offset, weight):
    """u = feedback x0 + offset - gain v."""
    cost = lq.Cost(Q=1) + lq.Cost.integral(weight * U**2 + V**2)
    rest = lq.System(A + np.diag([feedback, 0]), [[0.5 - gain], [1]], drift=[offset, 0])
    u = feedback * rest.x[0] + offset - gain * rest.u[0]
    by_hand = problem(rest, 3, lq.Cost(Q=1, R=1) + lq.Cost.integral(weight * u**2), START).solve()
    solution = encloses(
        problem(PLANT, 3, cost, START, U + gain * V == feedback * FIRST + offset), by_hand.cost, 2e-6
    )
    assert len(solution.knots) < 400


def test_two_inputs_share_a_load_that_is_chosen():
    """Each takes half of the load s, so the cost is s² - 4 s over two seconds."""
    posed = problem(PLANT, 2, lq.Cost(R=1) + lq.Cost.at(0, -4 * LEVEL), START, U + V == LEVEL)
    assert encloses(posed, -4).value(LEVEL) == pytest.approx(2, rel=1e-3)


def test_an_equality_holds_in_its_window_and_has_a_multiplier():
    shared = lq.PathConstraint(U + V == 2, during=(1, 2), name="shared")
    solution = encloses(problem(PLANT, 3, lq.Cost(R=1), START, shared), 2)
    assert solution.u([0.5, 1, 2, 2.5]).sum(axis=1) == pytest.approx([0, 2, 2, 0], abs=1e-9)
    assert solution.multipliers["shared"].sensitivity == pytest.approx(-2, rel=1e-3)


HOME = lq.System([[0]], [[1, 0]], states=["charge"], inputs=["battery", "grid"])
(CHARGE,), (BATTERY, GRID) = HOME.x, HOME.u
ALONE = lq.System([[0]], [[1]])
LOAD, PRICE = lq.table([0, 6, 12, 18, 24], [1, 2, 0.5, 3, 1]), lq.table([0, 5, 9, 17], [1, 3, 2, 5], "hold")


@pytest.mark.parametrize(
    "bill",
    [
        lambda grid, battery: grid**2 + 0.01 * battery**2,
        lambda grid, _: PRICE * grid,
        lambda grid, _: PRICE * abs(grid - 1),
    ],
    ids=["squares", "price", "fuel"],
)
def test_a_power_balance(bill):
    def posed(system, grid, *balance):
        charge, battery = system.x[0], system.u[0]
        limits = charge >= 0, charge <= 4, abs(battery) <= 1, *balance
        return problem(system, 24, lq.Cost.integral(bill(grid, battery)), [W(0, [2]), W(24, [2])], *limits)

    by_hand = posed(ALONE, LOAD + ALONE.u[0]).solve()
    assert len(encloses(posed(HOME, GRID, GRID == LOAD + BATTERY), by_hand.cost, 2e-6).history) <= 6


def test_an_equality_that_the_bounds_rule_out_is_a_conflict():
    with pytest.raises(lq.InfeasibleError) as caught:
        problem(
            PLANT, 1, lq.Cost(R=1), START, lq.PathConstraint(U + V == 3, name="load"), abs(PLANT.u) <= 1
        ).solve()
    assert {conflict.name for conflict in caught.value.conflicts} == {"load", "abs(u) <= 1"}


@pytest.mark.parametrize("order", [1, 2])
def test_a_power_balance_with_a_limit_on_the_ramp(order):
    def posed(system, grid, *balance):
        battery = ramp = system.u[0]
        for _ in range(order):
            ramp = lq.rate(ramp)
        limits = abs(battery) <= 2, abs(ramp) <= 0.5, system.x[0] >= 0, system.x[0] <= 6
        return problem(system, 24, lq.Cost.integral(PRICE * grid**2), [W(0, [3])], *limits, *balance)

    by_hand = posed(ALONE, LOAD + ALONE.u[0]).solve()
    assert len(encloses(posed(HOME, GRID, GRID == LOAD + BATTERY), by_hand.cost, 2e-6).knots) < 400
