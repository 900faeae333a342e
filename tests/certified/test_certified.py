"""The default solve: its guarantee, its bounds and its duals, on problems with known answers."""

import io
import math

import attrs
import numpy as np
import planted
import pytest
from audit import assert_sound
from plain import Band, Plain
from reference import REFERENCES, bryson_denham

import lqdsl as lq
from lqdsl.certified import history
from lqdsl_backends.clarabel import Clarabel

MASS = {"A": [[0, 1], [0, 0]], "B": [[0], [1]]}
UNITS = [{"time": 1e3, "states": 1e-3, "cost": 1e6}, {"time": 1e-3, "states": 1e3, "cost": 1e-6}]


def assert_brackets(solution, optimum, error=0.0):
    slack = error + 5e-8 * abs(optimum)
    assert solution.guaranteed
    assert 0 <= solution.gap <= 1e-6
    assert solution.lower_bound - slack <= optimum <= solution.cost + slack


@pytest.mark.parametrize("name", REFERENCES)
@pytest.mark.parametrize("units", [{}, *UNITS], ids=str)
def test_the_reference_problems(name, units):
    reference, factor = REFERENCES[name], units.get("cost", 1.0)
    plain = reference.plain.in_units(**units) if units else reference.plain
    solution = plain.declare().solve()
    assert_brackets(solution, reference.optimum * factor, reference.error * factor)
    assert solution.gap == (solution.cost - solution.lower_bound) / abs(solution.cost)
    assert_sound(plain, solution)
    assert len(solution.knots) < 400


@pytest.mark.parametrize(
    "name", ["pendulum", "robbins_order3", "minimum_snap_corridor", "mathieu_tracking_mixed"]
)
def test_each_state_in_its_own_units(name):
    reference = REFERENCES[name]
    plain = reference.plain.in_units(states=1e4 ** np.resize([1.0, -1, 0], reference.plain.sizes[0]))
    solution = plain.declare().solve()
    assert_brackets(solution, reference.optimum, reference.error)
    assert_sound(plain, solution)


@pytest.mark.parametrize("seed", range(36))
def test_planted_problems_get_no_false_claim(seed):
    assert planted.outcome(seed) is None


def test_cells_follow_the_solution_and_not_the_horizon_or_the_fastest_mode():
    assert len(REFERENCES["hypersensitive_linear"].plain.declare().solve().knots) < 12
    lagging = Plain(
        T=1.0,
        A=[[0, 1, 0], [0, 0, 1], [0, 0, -1e6]],
        B=[[0], [0], [1e6]],
        R=[[0.5]],
        stops={0.0: [0, 1, 0], 1.0: [0, -1, None]},
        bands=(Band(C=[[1, 0, 0]], upper=1 / 9),),
    )
    solution = lagging.declare().solve()
    assert solution.cost == pytest.approx(4, rel=1e-4)
    assert len(solution.knots) < 100
    assert_sound(lagging, solution)


@pytest.mark.parametrize("A", [[[0, 1], [0, 0]], [[0, 1], [4, 0]]], ids=["marginal", "unstable"])
def test_a_long_horizon_costs_what_a_sufficient_one_does(A):
    def regulator(T):
        return Plain(
            T=T,
            A=A,
            B=[[0], [1]],
            Q=np.eye(2),
            R=[[1]],
            stops={0.0: [1, 0]},
            bands=(Band(C=[[0, 1]], lower=-0.3),),
        )

    long = regulator(1e4).declare().solve()
    assert long.cost == pytest.approx(regulator(40.0).declare().solve().cost, rel=2e-6)
    assert len(long.knots) < 150
    assert_sound(regulator(1e4), long)


def test_an_unstable_system_with_no_state_cost():
    solution = Plain(T=60.0, A=[[1]], B=[[1]], R=[[1]], stops={0.0: [1], 60.0: [0]}).declare().solve()
    assert_brackets(solution, 2.0)


@pytest.mark.parametrize("outside", [0.0, 1e-16, 1e-13])
def test_a_start_and_an_end_on_the_boundary_or_a_rounding_error_outside(outside):
    plain = Plain(
        T=1.0,
        **MASS,
        Q=np.diag([50.0, 0]),
        R=[[1]],
        x_ref=[2, 0],
        stops={0.0: [1 + outside, 0], 1.0: [1 + outside, 0]},
        bands=(Band(C=[[1, 0]], upper=1),),
    )
    solution = plain.declare().solve()
    assert_brackets(solution, 50.0)
    assert_sound(plain, solution, least_size=1e-4)


def test_a_large_offset_costs_no_digits():
    far = 1e5
    plain = attrs.evolve(bryson_denham(far + 1 / 9), stops={0.0: [far, 1], 1.0: [far, -1]})
    assert_brackets(plain.declare().solve(), 4.0)


def test_limits_that_leave_no_room():
    plain = Plain(
        T=1.0, **MASS, Q=np.eye(2), R=[[1]], stops={0.0: [0, 1]}, bands=(Band(C=[[0, 1]], lower=1, upper=1),)
    )
    assert_brackets(plain.declare().solve(), 4 / 3)


@pytest.mark.parametrize(
    "plain",
    [
        Plain(T=1.0, **MASS, R=[[1]], stops={0.0: [0, 0]}, bands=(Band(C=[[1, 0]], upper=1),)),
        Plain(T=1.0, **MASS, R=[[1]], stops={0.0: [0, 0]}, bands=(Band(C=[[1, 0]], upper=0),)),
        Plain(T=1.0, **MASS, R=[[1]], stops={0.0: [0, 1], 1.0: [1, 1]}, bands=(Band(D=[[1]], lower=0),)),
        Plain(
            T=2.0,
            A=[[0, 1], [-1, 0]],
            B=[[0], [1]],
            Q=np.eye(2),
            R=[[1]],
            x_ref=lambda t: [np.sin(t), np.cos(t)],
            stops={0.0: [0, 1]},
            bands=(Band(C=[[1, 0]], upper=1),),
        ),
        Plain(T=1.0, A=[[0]], B=[[1]], R=[[1]], qf=[1], stops={0.0: [0]}, bands=(Band(C=[[1]], lower=0),)),
        Plain(
            T=1.0, A=[[0]], B=[[1]], R=[[1]], qf=[-2], stops={0.0: [-0.5]}, bands=(Band(C=[[1]], upper=5),)
        ),
        Plain(
            T=1.0,
            A=[[0]],
            B=[[1]],
            R=[[1]],
            qf=[-2],
            stops={0.0: [-0.375]},
            bands=(Band(D=[[1]], upper=0.5),),
        ),
        Plain(T=1.0, **MASS, R=[[1]], stops={}, bands=(Band(C=[[1, 0]], lower=1, upper=2),)),
    ],
    ids=[
        "at rest",
        "at rest on a wall",
        "coasting",
        "tracking",
        "pushed into a wall",
        "cancelling",
        "cancelling, saturated",
        "free start",
    ],
)
def test_an_optimum_of_zero_ends(plain):
    solution = plain.declare().solve()
    assert solution.guaranteed
    assert solution.gap <= 1e-6
    assert -1e-8 <= solution.lower_bound <= solution.cost <= 1e-8


def test_a_free_start_with_no_curvature_still_gets_a_bound():
    plain = Plain(
        T=1.0, **MASS, R=[[1]], qf=[-1, 0], stops={0.0: [None, 1]}, bands=(Band(C=[[1, 0]], upper=2),)
    )
    assert_brackets(plain.declare().solve(), -2.0)


def test_a_control_limit_holds_at_both_ends_of_its_window():
    system = lq.System([[0]], [[1]])
    (u,) = system.u
    limits = [lq.PathConstraint(u <= 0.25, during=(0.2, 0.6)), lq.PathConstraint(u >= 0.1, during=(0.6, 1))]
    problem = lq.Problem(
        system,
        horizon=1,
        cost=lq.Cost(R=1),
        waypoints=[lq.Waypoint(0, [0]), lq.Waypoint(1, [1])],
        constraints=limits,
    )
    solution = problem.solve()
    assert_brackets(solution, 0.4 * 0.25**2 + 0.6 * 1.5**2)
    np.testing.assert_allclose(solution.u([0.1, 0.2, 0.6, 0.61])[:, 0], [1.5, 0.25, 0.25, 1.5], atol=1e-6)


@pytest.mark.parametrize("jumps", [[0.3], []], ids=["declared", "found"])
def test_a_bound_that_jumps(jumps):
    system = lq.System([[0]], [[1]])
    cap = lq.Varying(lambda t: 0.5 if t <= 0.3 else 9.0, jumps=jumps)
    solution = lq.Problem(
        system,
        horizon=1,
        cost=lq.Cost(R=1),
        waypoints=[lq.Waypoint(0, [0]), lq.Waypoint(1, [1])],
        constraints=[lq.PathConstraint(system.u[0] <= cap)],
    ).solve()
    assert_brackets(solution, 0.3 * 0.25 + 0.85**2 / 0.7)
    assert solution.u(0.3)[0] <= 0.5 + 1e-9
    assert solution.sampled


def test_bryson_denhams_costates_multiplier_and_distance():
    wall, times = 1 / 9, np.linspace(0, 1, 201)
    solution = bryson_denham(wall).declare().solve(lq.Certified(tol=1e-8))
    mass, folded = 2 / (9 * wall**2), np.minimum(np.minimum(times, 1 - times) / (3 * wall), 1)
    multiplier = solution.multipliers["band0"]
    assert multiplier.sensitivity == pytest.approx(-2 * mass, rel=1e-4)
    np.testing.assert_allclose(multiplier.cumulative([0.2, 0.5, 0.9])[:, 0], [0, mass, 2 * mass], atol=2e-3)
    np.testing.assert_allclose(multiplier.active, [(1 / 3, 2 / 3)], atol=0.01)
    np.testing.assert_allclose(solution.costate([0.1, 0.5, 0.9])[:, 0], [mass, 0, -mass], atol=2e-3)
    np.testing.assert_allclose(solution.costate(times)[:, 1], -solution.u(times)[:, 0], atol=1e-2)
    exact = np.column_stack([wall * (1 - (1 - folded) ** 3), np.sign(0.5 - times) * (1 - folded) ** 2])
    assert np.linalg.norm(solution.x(times) - exact, axis=1).max() <= solution.distance_bound < 1e-3


@pytest.mark.parametrize(
    "name", ["jacobson_lele_order1", "mathieu_tracking_mixed", "hager_p4_time_varying", "betts_campbell_heat"]
)
def test_the_sensitivity_is_the_slope_of_the_optimal_cost(name):
    problem, step = REFERENCES[name].plain.declare(), 2e-3
    middle, far = (problem.tightened({"band0": eps}).solve() for eps in (step, 2 * step))
    assert -middle.multipliers["band0"].sensitivity == pytest.approx(
        (far.cost - problem.solve().cost) / (2 * step), rel=5e-3
    )


def test_costates_through_long_cells():
    solution, times = (
        REFERENCES["hypersensitive_linear"].plain.declare().solve(),
        np.array([0, 0.5, 3, 5000, 9998, 1e4]),
    )
    np.testing.assert_allclose(solution.costate(times), -solution.u(times), atol=1e-9)


def test_the_distance_bound_needs_a_fixed_start():
    assert REFERENCES["mathieu_tracking_mixed"].plain.declare().solve().distance_bound is None


@pytest.mark.parametrize("limit", [{"max_rounds": 1}, {"max_cells": 20}, {"time_limit": 1e-9}], ids=str)
def test_a_limit_gives_an_error_that_carries_the_best_safe_solution(limit):
    with pytest.raises(lq.SolverError, match=r"a gap of .*short of tol = 1e-09.*limit") as caught:
        bryson_denham(1 / 9).declare().solve(lq.Certified(tol=1e-9, **limit))
    best = caught.value.solution
    assert_sound(bryson_denham(1 / 9), best)
    assert best.lower_bound <= 4 <= best.cost
    assert caught.value.gap == best.gap > 1e-9


def test_a_tolerance_below_rounding_is_never_claimed():
    with pytest.raises(lq.SolverError, match="short of tol") as caught:
        bryson_denham(1 / 9).declare().solve(lq.Certified(tol=1e-16, max_cells=500))
    assert 1e-16 < caught.value.gap < 1e-8


@pytest.mark.parametrize("spoiled", ["x", "z"])
def test_a_backend_that_lies_gets_no_false_claim(spoiled):
    class Liar(Clarabel):
        def solve(self, program):
            result = Clarabel.solve(self, program)
            if not result.solved:
                return result
            noise = np.random.default_rng(0).normal(size=len(getattr(result, spoiled)))
            return attrs.evolve(
                result, **{spoiled: getattr(result, spoiled) * (1 + 3e-6 * noise) + 1e-6 * noise}
            )

    plain = bryson_denham(1 / 9)
    try:
        solution = plain.declare().solve(lq.Certified(max_rounds=6, max_cells=300), backend=Liar())
    except lq.SolverError as error:
        solution = error.solution
    assert_sound(plain, solution)
    assert solution.lower_bound <= 4 <= solution.cost + 1e-8


def test_the_history_and_the_progress_line(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr(history, "_QUIET_SECONDS", 0.0)
    problem, terminal, pipe = bryson_denham(1 / 9).declare(), Terminal(), io.StringIO()
    for stream in (pipe, terminal):
        monkeypatch.setattr("sys.stderr", stream)
        monkeypatch.setenv("TERM", "xterm")
        solution = problem.solve()
    assert "round 1" in terminal.getvalue()
    assert pipe.getvalue() == ""
    last = solution.history[-1]
    assert (last.cells, last.cost, last.gap) == (len(solution.knots) - 1, solution.cost, solution.gap)


def test_a_compiled_problem_gives_what_a_fresh_solve_gives():
    system = lq.System(**MASS)
    start, wall, aim = lq.Parameter("start", [0, 1]), lq.Parameter("wall", 0.1), lq.Parameter("aim", [0, 0])

    def problem(start, wall, aim):
        return lq.Problem(
            system,
            horizon=1,
            cost=lq.Cost(Q=1, R=0.5, x_ref=aim),
            waypoints=[lq.Waypoint(0, start), lq.Waypoint(1, [0, -1])],
            constraints=[lq.PathConstraint(system.x[0] <= wall)],
        )

    for formulation in (None, lq.SOC(800), lq.Discretized(30)):
        compiled = problem(start, wall, aim).compile(formulation)
        assert compiled.program.variables > 0
        for values in (
            {},
            {"start": [0.01, 1.1]},
            {"wall": 0.4},
            {"aim": [3, 0]},
            {"start": [-900, 50], "wall": 30},
            {},
        ):
            fresh = problem(**{"start": [0, 1], "wall": 0.1, "aim": [0, 0], **values}).solve(formulation)
            assert compiled.solve(**values).cost == pytest.approx(fresh.cost, rel=2e-6)
    with pytest.raises(lq.ModelError, match="strat"):
        compiled.solve(strat=[0, 1])
    assert math.isfinite(compiled.solve().cost)
