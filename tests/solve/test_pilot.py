"""The first units come from a real trajectory, and a problem whose limits are idle needs no backend."""

import numpy as np
import pytest
from plain import Band, Plain
from small_problems import integrators, posed

import lqdsl as lq
from lqdsl.certified.start import first_pilot
from lqdsl.solve.session import Session
from lqdsl.transcription.instance import Instance
from lqdsl_backends.clarabel import Clarabel


def first_sizes(problem):
    return first_pilot(Instance(problem.standard_form()), Session(None), 1000).scaling.sizes


def test_the_units_follow_the_users():
    move = Plain(
        T=2.0, A=np.eye(2, k=1), B=[[0], [1]], R=[[1]], stops={0.0: [0, 0], 2.0: [1, 0]},
        bands=(Band(C=[[0, 1]], upper=0.6),),
    )  # fmt: skip
    sizes = first_sizes(move.declare())
    assert sizes == pytest.approx([1, 0.75, 1.5], rel=0.5)
    other = first_sizes(move.in_units(time=1e3, states=[1e-6, 1e9], cost=1e12).declare())
    assert other / sizes == pytest.approx([1e-6, 1e9, 1], rel=0.1, abs=0)


def test_a_long_chain_with_one_input_gets_units_of_its_own_motion():
    K = np.eye(15, k=1) + np.eye(15, k=-1) - 2 * np.eye(15)
    masses = lq.System(np.block([[0 * K, np.eye(15)], [K, -0.1 * np.eye(15)]]), np.eye(30)[15])
    sizes = first_sizes(posed(masses, 10, {0: [1] * 15 + [0] * 15}, cost=lq.Cost(Q=1, R=1)))
    assert 0.01 < sizes.min() < sizes.max() < 10


def test_limits_that_are_idle_cost_no_program():
    class Absent(Clarabel):
        def solve(self, program):
            raise RuntimeError("called")

    cart = integrators(2)
    solution = posed(cart, 2, {0: [0, 0], 2: [1, 0]}, abs(cart.u) <= 2).solve(backend=Absent())
    assert solution.lower_bound == pytest.approx(1.5, rel=1e-9)
    assert solution.cost == pytest.approx(1.5, rel=1e-9)
