"""Infeasible and unbounded problems are proven so, and explained in the user's terms."""

import pickle

import attrs
import numpy as np
import pytest
from plain import Band, Plain
from reference import bryson_denham

import lqdsl as lq
from lqdsl.certified import conflicts as explanation
from lqdsl.conic import ConicResult, Status
from lqdsl_backends.clarabel import Clarabel

CART = lq.System([[0, 1], [0, 0]], [0, 1], states=["position", "speed"], inputs=["force"])
(position, speed), (force,) = CART.x, CART.u


def cart(*members, cost=None):
    return lq.Problem(
        CART, horizon=1, cost=cost or lq.Cost(R=1),
        waypoints=[member for member in members if isinstance(member, lq.Waypoint)],
        constraints=[member for member in members if isinstance(member, lq.PathConstraint)],
    )  # fmt: skip


def braking(wall=1 / 9, brake=3.0):
    return cart(
        lq.Waypoint(0, [0, 1], name="start"),
        lq.PathConstraint(position <= wall, name="wall"),
        lq.PathConstraint(force >= -brake, name="brake"),
        lq.PathConstraint(abs(speed) <= 7, name="bystander"),
    )


def infeasible(problem, *arguments, **options):
    with pytest.raises(lq.InfeasibleError) as caught:
        problem.solve(*arguments, **options)
    return caught.value, {conflict.name: conflict for conflict in caught.value.conflicts}


@pytest.mark.parametrize("backend", [None, "clarabel", "piqp", "scipy"])
def test_a_wall_too_close_to_brake_for(backend, monkeypatch):
    monkeypatch.setattr(explanation, "_AT_ONCE", 1.0)
    error, conflicts = infeasible(braking(), backend=backend)
    assert set(conflicts) == {"wall", "brake", "start"}
    assert 1 / 6 - 1 / 9 <= conflicts["wall"].relaxation <= 1.1 * (1 / 6 - 1 / 9)
    assert 1.5 <= conflicts["brake"].relaxation <= 1.65
    assert conflicts["brake"].times[0][0] == 0
    assert all(0.05 < start <= end < 0.7 for start, end in conflicts["wall"].times)
    assert "PathConstraint 'wall'" in str(error)
    assert f"relaxing it by {conflicts['brake'].relaxation:g} is enough" in str(error)
    assert braking(wall=1 / 9 + conflicts["wall"].relaxation).solve().guaranteed
    assert braking(brake=3 + conflicts["brake"].relaxation).solve().guaranteed


def test_a_remedy_that_the_message_has_no_time_for_is_found_when_it_is_read(monkeypatch):
    class Counting(Clarabel):
        def solve(self, program):
            solved.append(program)
            return Clarabel.solve(self, program)

    solved = []
    monkeypatch.setattr(explanation, "_AT_ONCE", 0.0)
    error, conflicts = infeasible(braking(), backend=Counting())
    assert "is enough" not in str(error)
    assert ".relaxation" in str(error)
    solved.clear()
    assert 1.5 <= conflicts["brake"].relaxation <= 1.65
    assert solved
    solved.clear()
    assert f"relaxation={conflicts['brake'].relaxation}" in repr(conflicts["brake"])
    assert not solved


def test_an_error_is_pickled_with_its_remedies():
    limit = lq.PathConstraint.from_matrices([[0, 1]], upper=lambda t: 35 + t, name="speed")
    error, _ = infeasible(cart(lq.Waypoint(0, [0, 36.1]), limit))
    copy = pickle.loads(pickle.dumps(error))
    assert str(copy) == str(error)
    assert copy.conflicts == error.conflicts
    assert copy.conflicts[0].relaxation == pytest.approx(1.1, rel=0.05)


def test_the_edge_of_feasibility_is_told_from_both_sides():
    assert braking(brake=4.5 * (1 + 1e-4)).solve().guaranteed
    assert set(infeasible(braking(brake=4.5 * (1 - 1e-4)))[1]) == {"wall", "brake", "start"}


def test_a_start_outside_a_bound_says_just_that():
    error, conflicts = infeasible(
        cart(lq.Waypoint(0, [0, 36.1]), lq.PathConstraint(speed <= 35, name="speed"))
    )
    assert str(error) == "PathConstraint 'speed': the initial state has speed = 36.1, above its bound 35"
    assert conflicts["speed"].relaxation == pytest.approx(1.1, rel=0.05)
    error, _ = infeasible(cart(lq.Waypoint(0.5, speed == -1 - 1e-7), lq.PathConstraint(abs(speed) <= 1)))
    assert "the waypoint at t = 0.5 has speed = -1.0000001, below its bound -1" in str(error)


def test_a_start_on_the_boundary_that_heads_out():
    error, _ = infeasible(cart(lq.Waypoint(0, [1, 0.5]), lq.PathConstraint(position <= 1, name="wall")))
    assert "'wall': the initial state has position = 1, on its bound" in str(error)


def test_waypoints_that_contradict_each_other():
    first, second = lq.Waypoint(0.5, position == 1, name="one"), lq.Waypoint(0.5, position >= 3, name="three")
    _, conflicts = infeasible(cart(lq.Waypoint(0, [0, 0]), first, second))
    assert set(conflicts) == {"one", "three"}
    assert conflicts["one"].times == ((0.5, 0.5),)
    assert 2 <= conflicts["one"].relaxation <= 2.2


def test_a_target_that_no_input_reaches():
    plain = Plain(T=1.0, A=np.diag([0, -1]), B=[[1], [0]], R=[[1]], stops={0.0: [0, 1], 1.0: [1, 1]})
    for formulation in (None, lq.Discretized(5), lq.SOC(5)):
        assert len(infeasible(plain.declare(), formulation)[1]) == 2


def test_an_unstable_state_that_the_control_cannot_hold():
    bands = (Band(D=[[1]], lower=-0.5, upper=0.5), Band(C=[[1]], upper=10))
    plain = Plain(T=30.0, A=[[1]], B=[[1]], Q=[[1]], R=[[1]], stops={0.0: [1]}, bands=bands)
    assert {"band0", "band1"} <= set(infeasible(plain.declare())[1])


@pytest.mark.parametrize("horizon", [10.0, 20.0])
def test_a_state_that_only_grows_huge_is_not_infeasible(horizon):
    plain = Plain(
        T=horizon, A=[[1]], B=[[1]], Q=[[1]], R=[[1]], stops={0.0: [1]}, bands=(Band(D=[[1]], lower=-0.5),)
    )
    solution = plain.declare().solve(lq.Certified(max_rounds=12, max_cells=300))
    assert solution.x(horizon)[0] == pytest.approx(0.5 + np.exp(horizon) / 2, rel=1e-5)


@pytest.mark.parametrize("wall", [1e-3, 1e-6])
def test_a_feasible_problem_of_enormous_cost_is_solved(wall):
    assert bryson_denham(wall).declare().solve().cost == pytest.approx(4 / (9 * wall), rel=2e-6)


@pytest.mark.parametrize("detuning", [1e-2, 1e-3])
def test_a_barely_controllable_system_is_not_called_infeasible(detuning):
    plain = Plain(
        T=1.0, A=np.diag([-1, -1 - detuning]), B=[[1], [1]], R=[[1]], stops={0.0: [0, 0]},
        bands=(Band(C=[[1, -1]], lower=1, during=(0.9, 1.0)),),
    )  # fmt: skip
    assert plain.declare().solve(lq.Certified(max_rounds=6, max_cells=150)).cost > 0.1 / detuning**2


def test_a_claim_of_infeasibility_is_not_taken_on_trust():
    class Pessimist(Clarabel):
        def solve(self, program):
            return ConicResult(Status.INFEASIBLE, z=np.ones(program.rows))

    for formulation in (None, lq.SOC(50)):
        with pytest.raises(lq.SolverError, match="infeasible"):
            bryson_denham(0.2).declare().solve(formulation, backend=Pessimist())


@pytest.mark.parametrize("formulation", [None, lq.Discretized(9)], ids=str)
def test_an_unbounded_cost_names_the_free_direction(formulation):
    problem = cart(lq.Waypoint(0, [None, 1]), lq.PathConstraint(speed <= 2), cost=lq.Cost(R=1, qf=[1, 0]))
    with pytest.raises(lq.UnboundedError, match="position: -1") as caught:
        problem.solve(formulation)
    assert caught.value.direction == {"position": -1.0}


def test_a_direction_that_a_constraint_stops_is_not_unbounded():
    problem = cart(
        lq.Waypoint(0, [None, 0]),
        lq.PathConstraint(position >= -3, during=(0.99, 1)),
        cost=lq.Cost(R=1, qf=[1, 0]),
    )
    assert problem.solve().cost == pytest.approx(-3)


def test_a_backend_that_breaks_gives_a_solver_error():
    class Broken(Clarabel):
        def solve(self, program):
            raise RuntimeError("out of order")

    class Vague(Clarabel):
        def solve(self, program):
            return attrs.evolve(
                Clarabel.solve(self, program), x=np.zeros(program.variables), status=Status.OPTIMAL
            )

    problem = bryson_denham(0.2).declare()
    with pytest.raises(lq.SolverError, match="RuntimeError: out of order"):
        problem.solve(backend=Broken())
    with pytest.raises(lq.SolverError, match="misses the scaled rows"):
        problem.solve(lq.Discretized(9), backend=Vague())
    with pytest.raises(lq.SolverError, match="'limit'"):
        problem.solve(lq.SOC(50), backend=Clarabel(max_iterations=1))
