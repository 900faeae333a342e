"""A held solution's inputs must be what the hold makes of their samples."""

import attrs
import pytest
from by_hand import checked, drawn
from small_problems import first_order, posed

import lqdsl as lq

QUARTERS = [0, 0.25, 0.5, 0.75, 1]


@pytest.mark.parametrize(("order", "held"), [(0, 1), (1, 2)])
@pytest.mark.parametrize("extra", [0, 1e-9])
def test_an_input_of_a_higher_degree_than_its_hold_is_found(order, held, extra):
    problem = attrs.evolve(posed(first_order(0), 1, {0: [0]}), hold=lq.Hold(0.5, order=order))
    curve = drawn(
        QUARTERS,
        lambda t: [t**held + extra * t ** (held + 1), held * t**order + extra * (held + 1) * t**held],
    )
    faults = checked(problem, curve).faults
    assert [fault.kind == "hold" for fault in faults] == [True] * (extra > 0)
