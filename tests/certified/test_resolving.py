"""A re-solve after a small change claims no more than a fresh solve."""

import attrs
import numpy as np
import pytest
from audit import assert_sound
from planted import planted
from reference import REFERENCES, bryson_denham

import lqdsl as lq


def assert_same_optimum(again, fresh):
    assert again.gap <= 1e-6
    assert again.lower_bound <= fresh.cost + 1e-9 * abs(fresh.cost)
    assert fresh.lower_bound <= again.cost + 1e-9 * abs(fresh.cost)


@pytest.mark.parametrize(
    "name", ["pendulum", "jacobson_lele_order1", "hager_cross_term", "harmonic_oscillator_box"]
)
def test_a_start_that_moves_a_little_gives_what_a_fresh_solve_gives(name):
    plain = REFERENCES[name].plain
    start = np.array(plain.stops[0.0], dtype=float)
    compiled = plain.starting_at(lq.Parameter("start", start)).declare().compile()
    compiled.solve()
    again, moved = compiled.solve(start=0.999 * start), plain.starting_at(0.999 * start)
    assert_sound(moved, again)
    assert_same_optimum(again, moved.declare().solve())


def test_a_bound_that_moves_takes_both_bounds_on_the_optimum_with_it():
    plain = bryson_denham(1 / 9)
    wall = attrs.evolve(plain.bands[0], upper=lq.Parameter("wall", 1 / 9))
    compiled = attrs.evolve(plain, bands=(wall,)).declare().compile()
    compiled.solve()
    solutions = {level: compiled.solve(wall=level) for level in (0.1112, 0.111, 0.112, 0.09, 0.1, 0.1001)}
    for level, solution in solutions.items():
        assert_sound(bryson_denham(level), solution)
        assert solution.lower_bound <= 4 / (9 * level) <= solution.cost * (1 + 5e-8)
        assert solution.multipliers["band0"].sensitivity == pytest.approx(-4 / (9 * level**2), rel=2e-3)


def test_a_target_in_a_point_cost_may_move():
    system, goal = lq.System([[0]], [[1]]), lq.Parameter("goal", 1.0)
    cost = lq.Cost(R=1) + lq.Cost.at(1, (system.x[0] - goal) ** 2)
    limit = lq.PathConstraint(system.u <= 0.25)
    compiled = lq.Problem(
        system, horizon=1, cost=cost, waypoints=[lq.Waypoint(0, [0])], constraints=[limit]
    ).compile()
    for value in (1.0, 1.01, 0.4, 0.41):
        speed = min(value / 2, 0.25)
        assert compiled.solve(goal=value).cost == pytest.approx(speed**2 + (value - speed) ** 2, rel=1e-6)


def test_a_start_that_moves_just_outside_is_refused():
    plain = bryson_denham(1 / 9).starting_at(lq.Parameter("start", [1 / 9, -0.1]))
    compiled = attrs.evolve(plain, stops={0.0: plain.stops[0.0], 1.0: [0, 0]}).declare().compile()
    compiled.solve()
    with pytest.raises(lq.InfeasibleError):
        compiled.solve(start=[1 / 9 + 1e-6, -0.1])


def test_a_named_backend_solves_every_time():
    compiled = bryson_denham(1 / 9).declare().compile(backend="clarabel")
    assert all(compiled.solve().statistics.solve_seconds > 0 for _ in range(2))


@pytest.mark.parametrize("seed", [seed for seed in range(18) if seed % 6 != 5])
def test_random_problems_agree_with_a_fresh_solve(seed):
    plain = planted(seed)[0]
    start = np.array(plain.stops[0.0])
    plain = attrs.evolve(plain, stops={0.0: start})
    compiled = plain.starting_at(lq.Parameter("start", start)).declare().compile()
    compiled.solve()
    again, moved = compiled.solve(start=start * (1 - 1e-4)), plain.starting_at(start * (1 - 1e-4))
    assert_sound(moved, again)
    assert_same_optimum(again, moved.declare().solve())


def test_a_small_change_takes_one_round_on_the_last_mesh():
    plain = bryson_denham(1 / 9).starting_at(lq.Parameter("start", [0, 1]))
    compiled = plain.declare().compile()
    first, again = compiled.solve(), compiled.solve(start=[0, 0.9999])
    assert len(first.history) > len(again.history) == 1


def test_the_mesh_follows_a_junction_without_growing():
    plain = bryson_denham(1 / 9).starting_at(lq.Parameter("start", [0, 1]))
    compiled, speeds = plain.declare().compile(), np.linspace(1, 2, 25)
    cells = [len(compiled.solve(start=[0, speed]).knots) for speed in speeds]
    fresh = len(plain.starting_at([0, 2]).declare().solve().knots)
    assert max(cells) <= 1.5 * fresh
