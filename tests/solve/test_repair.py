"""An answer with a solver's few digits is brought to those that verification asks for."""

import attrs
import numpy as np
import pytest
from programs import restriction, solved
from small_problems import first_order, integrators, posed

import lqdsl as lq
from lqdsl.solve.repair import repairs
from lqdsl.solve.session import Session

LINE, CART = first_order(0), integrators(2)
CASES = {
    "waypoints": posed(CART, 1, {0: [0, 0], 1: [1, 0]}),
    "a state on its bound": posed(CART, 1, {0: [0, 0], 1: [1, 0]}, CART.x[1] <= 1.25),
    "an input with no room": posed(LINE, 1, {0: [0], 1: [1]}, LINE.u <= 1),
    "waiting at zero": posed(CART, 2, {0: [0, 0], 2: [1, 0]}, lq.PathConstraint(CART.u == 0, during=(0, 1))),
    "off throughout": posed(LINE, 1, {0: [0]}, LINE.u >= 0, cost=lq.Cost(Q=1, R=1, x_ref=[-1])),
}


@pytest.mark.parametrize("case", CASES)
def test_a_rough_answer_becomes_a_guaranteed_one_of_the_same_cost(case):
    program = restriction(CASES[case])
    exact = solved(program)
    noise = np.append(np.random.default_rng(0).normal(size=len(exact.z) - 1), 0)
    rough = attrs.evolve(exact, z=exact.z + 1e-10 * program.layout.unit * noise)
    assert not rough.verify().guaranteed
    reports = [candidate.verify() for candidate in repairs(rough, Session(None))]
    assert min(report.cost for report in reports if report.guaranteed) == pytest.approx(exact.cost, rel=1e-6)
