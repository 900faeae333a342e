"""The benchmarks' strongest peer is only a fair one while it gets the right answers."""

import expert
import pytest
from plain import Band, Plain
from reference import REFERENCES


@pytest.mark.parametrize(
    "name", ["pendulum", "jacobson_lele_order1", "robbins_order3", "harmonic_oscillator_box"]
)
def test_the_expert_reaches_the_known_optimum(name):
    assert expert.solve(REFERENCES[name].plain).cost == pytest.approx(REFERENCES[name].optimum, rel=1e-6)


def test_the_expert_keeps_to_a_window():
    """An integrator rises to 1 by t = 0.7, and rests."""
    plain = Plain(
        T=2.0, A=[[0]], B=[[1]], R=[[1]], stops={0.0: [0]}, bands=(Band(C=[[-2]], upper=-2, during=(0.7, 1)),)
    )
    assert expert.solve(plain).cost == pytest.approx(1 / 0.7, rel=1e-6)


def test_the_expert_refuses_a_limit_that_is_not_a_bound():
    with pytest.raises(ValueError, match="single states or inputs"):
        expert.solve(REFERENCES["clohessy_wiltshire_corridor"].plain)
