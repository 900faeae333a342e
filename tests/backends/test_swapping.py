"""Changing the backend changes the solver and nothing else."""

import subprocess
import sys

import attrs
import pytest
from reference import REFERENCES

import lqdsl as lq
from lqdsl.conic import list_backends
from lqdsl_backends.scipy import Scipy

OTHERS = [
    pytest.param(
        info.name,
        marks=pytest.mark.skipif(not info.availability.available, reason=str(info.availability.reason)),
    )
    for info in list_backends()
    if info.name != "clarabel"
]
CONES = {info.name: info.capabilities.second_order_cones for info in list_backends() if info.capabilities}


def declared(name):
    return REFERENCES[name].plain.declare()


@pytest.mark.parametrize(
    "formulation",
    [lq.SOC(200, norm_weight=100), lq.Discretized(200), lq.EpsilonTightened(200, eps=0.5)],
    ids=repr,
)
@pytest.mark.parametrize("backend", OTHERS)
def test_the_pendulum_costs_the_same(backend, formulation):
    if isinstance(formulation, lq.SOC) and not CONES[backend]:
        pytest.skip("it has no cones")
    problem = declared("pendulum")
    solution, expected = (problem.solve(formulation, backend=name) for name in (backend, "clarabel"))
    assert solution.backend == backend
    assert solution.cost == pytest.approx(expected.cost, rel=1e-6)
    assert solution.guaranteed == expected.guaranteed


@pytest.mark.parametrize("name", ["bryson_denham_arc", "robbins_order3", "double_integrator_saturated"])
@pytest.mark.parametrize("backend", OTHERS)
def test_certified_brackets_the_known_optimum(backend, name):
    solution, reference = declared(name).solve(backend=backend), REFERENCES[name]
    slack = reference.error + 1e-9 * abs(reference.optimum)
    assert solution.guaranteed
    assert solution.gap <= 1e-6
    assert solution.lower_bound - slack <= reference.optimum <= solution.cost + slack


@pytest.mark.parametrize("backend", OTHERS)
def test_an_infeasible_problem_is_called_so(backend):
    problem = declared("bryson_denham_arc")
    weak = lq.PathConstraint(abs(problem.system.u[0]) <= 1, name="force")
    with pytest.raises(lq.InfeasibleError, match="force"):
        attrs.evolve(problem, constraints=[weak]).solve(backend=backend)


@pytest.mark.parametrize("backend", OTHERS)
def test_a_grid_that_is_too_coarse_is_called_so(backend):
    if not CONES[backend]:
        pytest.skip("it has no cones")
    with pytest.raises(lq.InfeasibleError, match="problem itself is feasible"):
        declared("jacobson_lele_order1").solve(lq.SOC(10), backend=backend)


@pytest.mark.parametrize("backend", OTHERS)
def test_an_unbounded_problem_gives_its_direction(backend):
    cart = lq.System([[0, 1], [0, 0]], [[0], [1]], states=["position", "speed"])
    position, speed = cart.x
    cost = lq.Cost(R=1) + lq.Cost.at(1.0, position)
    problem = lq.Problem(cart, horizon=1.0, cost=cost, constraints=[lq.PathConstraint(speed >= -1)])
    with pytest.raises(lq.UnboundedError) as caught:
        problem.solve(lq.Discretized(20), backend=backend)
    assert caught.value.direction["position"] < 0


def test_a_named_backend_that_cannot_finish_is_not_replaced():
    problem = declared("pendulum")
    with pytest.raises(lq.SolverError, match=r"'scipy' cannot solve this.*backend='clarabel'"):
        problem.solve(lq.Discretized(1000), backend="scipy")
    with pytest.raises(lq.SolverError, match=r"'scipy'.*limit"):
        problem.solve(lq.Discretized(50), backend=Scipy(time_limit=1e-9))


def test_the_default_solve_needs_no_extra():
    script = """
import sys
sys.modules.update(dict.fromkeys(["pyomo", "highspy", "mosek", "dask", "distributed", "pandas", "control"]))
import lqdsl as lq
ends = [lq.Waypoint(0, [0]), lq.Waypoint(2, [3])]
problem = lq.Problem(lq.System([[0]], [[1]]), horizon=2.0, cost=lq.Cost(R=1), waypoints=ends)
print(f"{problem.solve().cost:.6f} {problem.solve(backend='scipy').cost:.6f}")
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert done.stdout == "4.500000 4.500000\n"
