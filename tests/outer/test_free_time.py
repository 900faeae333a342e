"""A free final time: the horizon against closed forms, and claims only where they hold for the whole range."""

import math

import numpy as np
import pytest
from posing import EFFORT, W, cart, encloses, f, flow, level, p, problem, shift, spring, tank, v

import lqdsl as lq
from lqdsl.outer.horizon.edge import Edge
from lqdsl.outer.horizon.trials import Trial, Trials

FREE, TIME, END = lq.Free(0.1, 10), lq.Cost.time(), lq.END
REST = W(0, [0, 0])


def dash(*waypoints, limits=(), horizon=FREE, **options):
    return problem(cart, horizon, TIME, waypoints, abs(f) <= 1, *limits, **options)


def is_local(solution):
    return (
        solution.guaranteed and solution.lower_bound is solution.gap is None and "local best" in str(solution)
    )


def test_the_shortest_time_with_a_speed_limit_and_what_the_limits_cost():
    solution = encloses(shift(2 * TIME, v <= 0.5, abs(f) <= 1, horizon=FREE), 5)
    assert solution.horizon == pytest.approx(solution.cost / 2, rel=1e-14)
    assert solution.x(END) == pytest.approx([1, 0], abs=1e-12)
    # The time is 1 / speed + speed / force.
    sensitivities = [multiplier.sensitivity for multiplier in solution.multipliers.values()]
    assert sensitivities == pytest.approx([-6, -1], rel=2e-2)
    assert solution.margins["abs(f) <= 1"].slack == pytest.approx(
        1 - np.abs(solution.u(np.linspace(0, solution.horizon, 999))).max(), abs=1e-7
    )


@pytest.mark.parametrize(
    ("posed", "shortest"),
    [
        (lambda: dash(W(0, [1, 1]), W(END, [0, 0])), 1 + math.sqrt(6)),
        (lambda: dash(REST, W(END, p == 1)), math.sqrt(2)),
        (lambda: dash(REST, W(END, [1, 0]), limits=[lq.PathConstraint(p <= 0.5, during=(0, 3))]), 4),
        (lambda: dash(REST, W(1, [0, 0]), W(END, [1, 0])), 3),
        (lambda: dash(REST, W(END, [1, 0]), horizon=lq.Free(3, 9)), 3),
        (lambda: dash(REST, W(END, [1, 0]), hold=0.25), 2),
        (lambda: shift(TIME, abs(lq.rate(f)) <= 4, horizon=FREE, also=[W(0, f == 0), W(END, f == 0)]), 2),
        (lambda: shift(TIME, lq.IntegralConstraint(f**2, upper=1.5), horizon=FREE), 2),
        (
            lambda: problem(
                tank, FREE, TIME, [W(0, [0])], abs(flow) <= 2, lq.IntegralConstraint(flow, lower=3)
            ),
            1.5,
        ),
        (lambda: dash(REST, W(END, [1, 0]), limits=[lq.PathConstraint(p <= 0.9, during=(5, 6))]), 2),
        (lambda: dash(REST, W(END, [1, 0]), limits=[p <= lq.phases({0: 5, 10: 0})]), 2),
    ],
    ids=[
        "rests last",
        "rests first",
        "gate",
        "via",
        "least",
        "held",
        "jerk",
        "energy",
        "volume",
        "later limit",
        "last instant",
    ],
)
def test_a_shortest_time_is_bounded_where_the_system_can_wait(posed, shortest):
    encloses(posed(), shortest)


@pytest.mark.parametrize(
    ("posed", "shortest"),
    [
        (lambda: dash(W(0, [0, 1]), W(END, [0.3, 1])), 2 * math.sqrt(1.3) - 2),
        (lambda: dash(REST, W(END, p == 1 + lq.t)), 1 + math.sqrt(3)),
        (lambda: problem(tank, FREE, TIME, [W(0, [0]), W(END, [1])], flow >= 0.95, flow <= 1), 1),
        (lambda: dash(REST, W(END, [1, 0]), hold=1.5), (1.5 + math.sqrt(10.25)) / 2),
    ],
    ids=["flying", "moving target", "no input rests", "the hold costs time"],
)
def test_there_is_no_bound_where_a_later_arrival_may_be_impossible(posed, shortest):
    solution = posed().solve()
    assert is_local(solution)
    assert solution.horizon == pytest.approx(shortest, rel=1.1e-6)


@pytest.mark.parametrize(
    ("posed", "horizon", "optimum"),
    [
        (
            lambda: problem(tank, FREE, lq.Cost(Q=0.5, R=0.5) + TIME, [W(0, [0]), W(END, [1])]),
            math.asinh(0.5**0.5),
            math.asinh(0.5**0.5) + 3**0.5 / 2,
        ),
        (lambda: shift(EFFORT + TIME, horizon=FREE), 6**0.5, 4 / 3 * 6**0.5),
        (lambda: shift(EFFORT, horizon=FREE), 10, 0.012),
        (
            lambda: problem(
                tank, FREE, TIME + lq.Cost.at(END, 2 * abs(level - 1)), [W(0, [0])], abs(flow) <= 1
            ),
            1,
            1,
        ),
        (lambda: problem(tank, FREE, TIME + EFFORT / 4, [W(0, [0]), W(END, [1])], abs(flow) <= 1), 1, 1.25),
    ],
    ids=["tank", "cart", "the longest", "a kink", "the edge"],
)
def test_time_against_another_cost_is_a_local_best(posed, horizon, optimum):
    solution = posed().solve()
    assert is_local(solution)
    assert solution.cost == pytest.approx(optimum, rel=2e-6)
    assert solution.horizon == pytest.approx(horizon, rel=3e-3)


def boosted(decay, price, target, **options):
    """A free pump, and a weak one whose fuel is never worth its price. The cost has a kink where that is not needed."""
    plant = lq.System([[-decay]], [[1, 0.02]])
    cost, ends = TIME + lq.Cost.integral(price * abs(plant.u[1])), [W(0, [0]), W(END, [target])]
    return problem(plant, lq.Free(0.2, 20), cost, ends, abs(plant.u) <= 1, **options)


@pytest.mark.parametrize(
    ("posed", "optimum"), [(lambda: boosted(0, 2, 3), 3), (lambda: boosted(1, 5, 0.5, hold=0.5), math.log(2))]
)
def test_a_kink_beside_the_edge_is_found_in_few_trials(posed, optimum):
    solution = posed().solve()
    assert is_local(solution)
    assert solution.cost == pytest.approx(optimum, rel=1e-6)
    assert len(solution.history) <= 20


def test_the_slope_is_the_derivative_of_the_optimum():
    """The effort to reach 1 + T / 2 in the time T is (1 + T / 2)² / T."""
    posed = problem(tank, FREE, EFFORT, [W(0, [0]), W(END, level == 1 + lq.t / 2)])
    trials = Trials(posed._horizons.bound({}, {}), lq.Certified(), None)
    assert [trials.solve(T, 1e-6).slope for T in (1.0, 4.0)] == pytest.approx([-3 / 4, 3 / 16], rel=1e-4)


def test_a_miss_has_a_slope_though_the_cost_has_breaks_of_its_own():
    cost = TIME + lq.Cost.integral(lq.table([0, 0.3, 10], [0.1, 0.2, 0.1]) * flow)
    free = problem(tank, FREE, cost, [W(0, [0]), W(END, [1])], abs(flow) <= 1)._horizons.bound({}, {})
    assert Edge(Trials(free, lq.Certified(), None), 1, 1e-6).measure(free.at(0.5)).edge == pytest.approx(
        1, rel=1e-2
    )


def test_the_least_time_in_three_axes_under_limits_on_thrust_and_speed():
    """The optimum is that of a cone program on 1,500 steps."""
    drone = lq.System(np.eye(6, k=3), np.eye(6, 3, k=-3))
    ends = [W(0, [0, 0, 0, 1, 0, 0]), W(END, [1, 2, 1, 0, 0, 0])]
    posed = problem(drone, lq.Free(0.5, 10), TIME, ends, lq.norm(drone.u) <= 2, lq.norm(drone.x[3:]) <= 1.5)
    solution = posed.solve(lq.Certified(tol=1e-5, max_cells=150))
    assert solution.lower_bound <= 2.268267 <= solution.cost


def test_a_target_that_is_only_grazed_gets_the_gap_that_rounding_leaves():
    """Each half period under a full force takes 2 off the amplitude."""
    solution = problem(spring, FREE, TIME, [W(0, [2, 0]), W(END, [0, 0])], abs(spring.u) <= 1).solve()
    assert solution.lower_bound <= math.pi <= solution.cost <= 1.01 * math.pi


def test_a_failed_trial_is_no_wall(monkeypatch):
    solve = Trials.run

    def failing(self, form, *args, **options):
        trial = solve(self, form, *args, **options)
        return Trial(form.horizon, trial.tol, trial.answer) if 2.47 < form.horizon < 3.3 else trial

    monkeypatch.setattr(Trials, "run", failing)
    assert shift(EFFORT + TIME, horizon=FREE).solve().cost == pytest.approx(4 / 3 * 6**0.5, rel=2e-6)


@pytest.mark.parametrize("factor", [None, 0, -1, 30])
def test_wrong_slopes_only_cost_time(monkeypatch, factor):
    slope = Trials.slope
    monkeypatch.setattr(Trials, "slope", lambda *args: None if factor is None else factor * slope(*args))
    assert shift(EFFORT + TIME, horizon=FREE).solve().cost == pytest.approx(4 / 3 * 6**0.5, rel=1e-4)


def test_sensitivities_are_given_only_where_they_are_the_optimums():
    def filled(weight):
        cost = weight * TIME + EFFORT
        return problem(
            tank, FREE, cost, [W(0, [0]), W(END, [1])], lq.PathConstraint(flow <= 1, name="b")
        ).solve()

    assert filled(0.25).multipliers["b"].sensitivity == pytest.approx(0, abs=1e-6)
    on_the_edge = filled(10)
    assert on_the_edge.multipliers is None
    assert "edge of the feasible horizons" in " ".join(str(on_the_edge).split())
    with pytest.raises(lq.ModelError, match="not the optimum's"):
        on_the_edge.costate(0)


def test_a_window_of_a_budget_that_raises_the_least_horizon_is_reported():
    idle = lq.IntegralConstraint(abs(f), upper=3, during=(0, 5), name="fuel")
    solution = dash(REST, W(END, [1, 0]), limits=[idle]).solve()
    assert solution.horizon == 5
    assert solution.assumptions == (
        "the horizon is at least 5, and not 0.1, so that it holds the window of IntegralConstraint 'fuel'",
    )


def test_no_feasible_horizon_is_an_error_of_infeasibility_only_with_a_proof():
    with pytest.raises(lq.InfeasibleError, match=r"no horizon from 0\.1 to 1\.9") as caught:
        dash(REST, W(END, [1, 0]), horizon=lq.Free(0.1, 1.9)).solve()
    assert {conflict.name for conflict in caught.value.conflicts} == {"abs(f) <= 1", "x(0)", "x(END)"}
    with pytest.raises(lq.InfeasibleError, match="Up to t = 2 already") as caught:
        dash(W(0, [0, 1]), W(END, [0, -1]), limits=[p <= 0.4], horizon=lq.Free(2, 5)).solve()
    assert [conflict.relaxation for conflict in caught.value.conflicts] == [None] * 3
    with pytest.raises(lq.SolverError, match="proves nothing of those between"):
        problem(tank, lq.Free(2, 3), TIME, [W(0, [0]), W(END, [1])], flow >= 0.95, flow <= 1).solve()


def test_a_start_at_rest_is_no_place_to_wait_if_the_clock_matters():
    late = lq.PathConstraint(v <= 0.1, during=(0.5, 0.6))
    assert is_local(dash(REST, W(END, p == 1), limits=[late]).solve())


def test_a_narrow_range_of_feasible_horizons_is_found_between_the_trials():
    posed = problem(tank, FREE, TIME, [W(0, [0]), W(END, [2.9])], flow >= 0.99, flow <= 1)
    assert posed.solve().horizon == pytest.approx(2.9, rel=2e-6)


def test_a_search_that_runs_out_of_time_says_so():
    with pytest.raises(lq.SolverError, match="reached the limit of 1e-09 seconds"):
        dash(REST, W(END, [1, 0])).solve(lq.Certified(time_limit=1e-9))


def test_parameters_and_listed_samples_follow_the_horizon():
    goal = lq.Parameter("goal", 1)
    solution = dash(REST, W(END, [goal, 0]), hold=np.arange(10)).compile().solve(goal=4)
    assert solution.samples[0][:5] == pytest.approx([0, 1, 2, 3, 4], abs=1e-5)
    assert solution.horizon == pytest.approx(4, rel=2e-6)


def test_a_window_that_opens_at_the_very_end_holds():
    closed = lq.PathConstraint(level <= 0.5, during=(2, 3))
    posed = problem(tank, lq.Free(2, 5), TIME, [W(0, [0]), W(END, [1])], abs(flow) <= 1, closed)
    assert posed.solve().horizon == pytest.approx(3.5, rel=2e-6)


@pytest.mark.parametrize(
    ("declare", "words"),
    [
        (lambda: lq.Free(2, 1), "range of horizons from 2 to 1 is empty"),
        (lambda: lq.Free(1, math.inf), "must be finite"),
        (lambda: dash(REST, W(10, [1, 0])), "Write lq.END"),
        (lambda: dash(REST, W(12, [1, 0])), "outside the horizon"),
        (lambda: dash(horizon=(1, 2)), r"write lq\.Free"),
        (lambda: lq.END - 1, "no arithmetic"),
        (lambda: lq.Cost.time(-1), "must be positive"),
        (lambda: shift(EFFORT, horizon=FREE).solve(lq.SOC(9)), "needs a fixed horizon"),
        (lambda: shift(EFFORT, horizon=FREE).kernel(), "fixed horizon"),
    ],
)
def test_refusal(declare, words):
    with pytest.raises(lq.ModelError, match=words):
        declare()
