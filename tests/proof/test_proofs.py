"""What is proved, against closed forms; and what is not."""

import pickle
import sys

import attrs
import numpy as np
import provable
import pytest
from provable import (
    EFFORT,
    FEASIBLE,
    INFEASIBLE,
    At,
    bounce,
    certificate,
    checked,
    f,
    move,
    p,
    pose,
    solved,
    v,
)
from reference import REFERENCES

import lqdsl as lq
from lqdsl.form.evidence import Grounds
from lqdsl.proving.certificate import prove


def assert_proved(solution, optimum=None, error=0.0):
    proof = solution.prove()
    assert proof.holds, proof.unproved
    assert proof.safe
    width = solution.cost - solution.lower_bound
    assert proof.cost - proof.lower_bound <= 1.01 * width + 1e-11 * abs(solution.cost)
    if optimum is not None:
        assert proof.lower_bound - error <= optimum + 1e-15 * abs(optimum)
        assert optimum <= proof.cost + 1e-8 * abs(proof.cost) + error
    return proof


@pytest.mark.parametrize("name", FEASIBLE)
def test_each_kind_of_problem_is_proved_around_its_optimum(name):
    assert_proved(solved(name), FEASIBLE[name][1])


@pytest.mark.parametrize("name", REFERENCES)
def test_the_reference_problems_are_proved(name):
    reference = REFERENCES[name]
    assert_proved(reference.plain.declare().solve(), reference.optimum, reference.error)


@pytest.mark.parametrize("name", INFEASIBLE)
def test_each_kind_of_infeasibility_is_proved(name):
    proof = solved(name).prove()
    assert proof.holds, proof.unproved
    assert not proof.safe
    assert proof.statements[0].startswith("no trajectory")


def test_infeasibility_with_an_unbounded_input_states_how_far_it_goes():
    file = certificate("too little speed")
    assert file["claims"]["up_to"] >= 1e6
    assert "with |f| <= 1e+" in checked(file).statements[0]
    file["claims"]["up_to"] = None
    assert not checked(file).holds


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_units_change_nothing(scale):
    plain = REFERENCES["bryson_denham_arc"].plain.in_units(cost=scale)
    assert_proved(plain.declare().solve(), 4 * scale)
    ends = [At(0, [0, scale]), At(1, [0, -scale])]
    assert_proved(pose(provable.cart, 1, lq.Cost(R=0.5), ends, p <= scale / 9).solve(), 4 * scale**2)


def test_the_excess_between_grid_points_is_enclosed():
    solution = bounce().solve(lq.Discretized(5))
    proof, sampled = solution.prove(), solution.x(np.linspace(0, 1, 10001))[:, 0].max() - 1 / 9
    assert not proof.holds
    assert not proof.safe
    assert 1e-4 < sampled <= proof.excess <= 1.02 * sampled
    assert "'wall'" in proof.unproved[0]
    assert proof.lower_bound <= 4


def test_a_formulation_without_a_bound_claims_none():
    proof = bounce(0.2).solve(lq.SOC(200)).prove()
    assert proof.holds
    assert proof.lower_bound == 0


def test_a_free_horizon_is_proved_for_the_chosen_one_and_says_so():
    fastest = move(abs(f) <= 1, cost=lq.Cost.time(), horizon=lq.Free(0.1, 10)).solve()
    assert "this one only" in assert_proved(fastest, 2.0).problem
    unhurried = move(cost=lq.Cost.time() + EFFORT, horizon=lq.Free(0.1, 10)).solve()
    proof, T = unhurried.prove(), unhurried.horizon
    assert proof.holds
    assert proof.lower_bound == pytest.approx(T + 12 / T**3, rel=1e-9)


def test_a_python_function_is_named_as_fitted():
    assert "fitted" in solved("a function of time").prove().problem


def test_a_smooth_cost_leaves_safety_proved_and_the_cost_open():
    smooth = lq.Cost.smooth(1, lambda x: np.exp(x[0]), lambda x: np.array([np.exp(x[0]), 0.0]))
    proof = move(v <= 0.7, cost=EFFORT + smooth).solve().prove()
    assert proof.safe
    assert (proof.lower_bound, proof.cost) == (-np.inf, np.inf)
    assert all("Cost.smooth" in reason for reason in proof.unproved)
    assert len(proof.unproved) == 2


def test_a_start_that_nothing_confines_is_not_proved():
    """Any shift of the position costs the same, and the proof has to rule out that a huge one gains."""
    there = lq.Link(p.at(1) == p.at(0) + 1)
    proof = pose(provable.cart, 1, EFFORT, [At(0, [None, 0]), there]).solve().prove()
    assert proof.safe
    assert proof.holds or "p(0)" in proof.unproved[0]
    assert proof.lower_bound <= 3


def test_a_field_that_the_format_lacks_is_never_passed_over():
    solution = solved("a state limit")
    form, evidence = attrs.astuple(solution._internals.grounds, recurse=False)[:2]

    @attrs.frozen(eq=False)
    class Wider(type(form.paths[0])):
        backlash: float = 0.0

    for backlash in (0.0, 0.1):
        path = Wider(**attrs.asdict(form.paths[0], recurse=False), backlash=backlash)
        grounds = Grounds(attrs.evolve(form, paths=(path,)), evidence)
        proof = prove(grounds, (solution.cost, solution.lower_bound), None)
        assert proof.holds == proof.safe == (not backlash)
    assert all("backlash" in reason for reason in proof.unproved)


def test_a_result_that_has_lost_its_evidence_says_so(tmp_path):
    solved("a state limit").save(tmp_path / "s.npz")
    for result in (
        lq.load_solution(tmp_path / "s.npz"),
        pickle.loads(pickle.dumps(solved("too little force"))),
    ):
        with pytest.raises(lq.ModelError, match="stored or pickled"):
            result.prove()


def test_a_path_that_cannot_be_written_is_a_storage_error(tmp_path):
    with pytest.raises(lq.StorageError, match="cannot write"):
        solved("a hold").prove(tmp_path / "missing" / "c.json")


def test_without_the_extra_the_error_names_it(monkeypatch):
    for name in [name for name in sys.modules if name.split(".")[:2] == ["lqdsl", "proof"]]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, "flint", None)
    with pytest.raises(ImportError, match=r"lqdsl\[proof\]"):
        move(abs(f) <= 2).solve().prove()
