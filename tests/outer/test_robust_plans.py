"""Plans under disturbance. The optima come from limits moved in by plain quadrature, on 4,000 steps."""

import json
import pickle
import re

import attrs
import numpy as np
import pytest
from following import flown
from matplotlib.figure import Figure

import lqdsl as lq
from lqdsl.check.judge import Judge
from lqdsl.check.outer import OuterJudge
from lqdsl.form.uncertainty import TubeChoice

cart = lq.System([[0, 1], [0, 0]], [0, 1], states=["p", "v"], inputs=["f"])
(p, v), (f,) = cart.x, cart.u
ENDS = [lq.Waypoint(0, [0, 0]), lq.Waypoint(2, [1, 0])]


def gusty(bound=0.1, feedback=(4, 4), speed=0.7, force=1.6, more=(), **options):
    v, f = options.get("system", cart).x[1], options.get("system", cart).u[0]
    limits = [
        lq.PathConstraint(v <= speed, name="speed"),
        lq.PathConstraint(abs(f) <= force, name="force"),
        *more,
    ]
    options = {"horizon": 2, "cost": lq.Cost(R=1), "waypoints": ENDS, "system": cart} | options
    wind = lq.Disturbance([0, 1], bound, name="wind")
    return lq.Problem(constraints=limits, disturbances=[wind], feedback=feedback, **options)


def certified(problem):
    solution = problem.solve()
    assert solution.guaranteed
    assert solution.cost - solution.lower_bound <= 1.01e-6 * abs(solution.cost)
    return solution


@pytest.fixture(scope="module")
def plan():
    return certified(gusty())


@pytest.mark.parametrize(
    ("problem", "optimum"),
    [
        (gusty(), 1.56289619),
        (gusty(0.05, (60, 2), force=1.8), 1.55326823),
        (gusty(0.05, 0, 0.72, 2), 1.57419477),
    ],
    ids=["damped", "ringing", "open loop"],
)
def test_the_bounds_enclose_the_optimum(problem, optimum):
    solution = certified(problem)
    assert solution.lower_bound <= optimum * (1 + 1e-7) <= solution.cost * (1 + 2e-7)
    assert "for this feedback" in solution.assumptions[0]


SWAYING = lq.System(lambda t: [[0, 1], [-0.2 * np.sin(t), 0]], [0, 1], states=["p", "v"], inputs=["f"])
VARIANTS = {
    "plain": {},
    "a chosen feedback": {"feedback": None},
    "a hold": {"hold": 0.1, "force": 1.7},
    "a hold and a chosen feedback": {"hold": 0.2, "feedback": None, "force": 1.8},
    "a delay": {"hold": lq.Hold(0.1, delay=0.13), "speed": 0.8, "force": 2},
    "a system that varies": {"system": SWAYING, "feedback": (30, 3), "bound": 0.05},
    "fuel": {"cost": lq.Cost.integral(abs(f) + 10 * (1 - p))},
    "all time": {"horizon": np.inf, "cost": lq.Cost(Q=1, R=1), "waypoints": [lq.Waypoint(0, [-3, 0])]},
}


@pytest.mark.parametrize("name", VARIANTS)
def test_the_worst_case_touches_the_limit_and_no_more(name):
    problem = gusty(**VARIANTS[name])
    solution = certified(problem)
    speed, force = VARIANTS[name].get("speed", 0.7), VARIANTS[name].get("force", 1.6)
    end = min(solution.horizon, 8)
    times, run = flown(problem, solution, solution.worst_case("speed"), end=end)
    assert speed - 1e-4 < run[:, 1].max() <= speed
    times, run = flown(problem, solution, solution.worst_case("force"), end=end)
    assert force - abs(run[:, 2]).max() == pytest.approx(solution.margins["force"].slack, abs=2e-3)
    lower, upper = solution.tube([*problem.system.x, *problem.system.u], times)
    assert (lower - 1e-12 <= run).all()
    assert (run <= upper + 1e-12).all()


@pytest.mark.parametrize(
    "options",
    [
        {"more": [lq.PathConstraint(v <= 0.55, during=(0.2, 0.6))], "hold": 0.1, "force": 2, "speed": 0.8},
        {"more": [lq.PathConstraint(f <= 1, during=(0, 0.5))], "hold": 0.25, "force": 2, "speed": 0.9},
        {"more": [lq.PathConstraint(v <= 0.6, penalty=2)], "hold": 0.1, "force": 2},
        {"more": [lq.norm([v, 0.5 * f]) <= 0.85]},
        {"more": [abs(lq.rate(f)) <= 3], "hold": 0.1, "force": 2, "speed": 0.8},
        {"more": [abs(lq.rate(f)) <= 3], "feedback": None, "bound": 0.01},
        {
            "more": [v <= (top := lq.Variable("top"))],
            "cost": lq.Cost(R=1) + lq.Cost.at(0, top),
            "feedback": None,
        },
        {"more": [lq.IntegralConstraint(p, upper=0.97)], "force": 2, "speed": 0.8},
        {"cost": lq.Cost(R=0.1) + lq.Cost.peak(abs(f))},
        {"hold": lq.Hold(0.2, order=1), "feedback": None, "bound": 0.02},
        {"waypoints": [ENDS[0], lq.Waypoint(2, p >= 1), lq.Waypoint(2, lq.norm([p - 1, v]) <= 0.2)]},
        {"more": [v >= 0], "waypoints": [ENDS[0], lq.Waypoint(2, p >= 1)]},
        {"feedback": (1e4, 1e4)},
        {"bound": lambda t: 0.1 * np.sin(t) ** 2},
        {"bound": 0},
    ],
    ids="-".join,
)
def test_it_combines_with_other_features(options, tmp_path):
    problem = gusty(**options)
    solution, nominal = certified(problem), attrs.evolve(problem, disturbances=()).solve()
    assert solution.cost >= nominal.lower_bound
    assert solution.tube(v, np.linspace(0, 2, 41))[1].max() <= options.get("speed", 0.7) + 1e-9
    solution.save(tmp_path / "plan.npz")
    for copy in (lq.load_solution(tmp_path / "plan.npz"), pickle.loads(pickle.dumps(solution))):
        assert str(copy) == str(solution)
        assert copy.tube(f, 1.05) == pytest.approx(solution.tube(f, 1.05))
        assert (copy.worst_case("speed")([0.1, 0.5]) == solution.worst_case("speed")([0.1, 0.5])).all()


@pytest.mark.parametrize(("metre", "second"), [(1e-6, 1e-4), (1e6, 1e4)])
@pytest.mark.parametrize("given", [True, False])
def test_units_change_nothing(metre, second, given):
    def cost(metre, second):
        ends, push = [ENDS[0], lq.Waypoint(2 * second, [metre, 0])], metre / second**2
        K = (4 / second**2, 4 / second) if given else None
        problem = gusty(0.1 * push, K, 0.7 * metre / second, 1.6 * push, horizon=2 * second, waypoints=ends)
        return certified(problem).cost / push**2 / second

    assert cost(metre, second) == pytest.approx(cost(1, 1), rel=2e-6 if given else 1e-3)


@pytest.mark.parametrize("options", [{"feedback": None}, {"hold": 0.25}], ids=["chosen", "held"])
def test_the_fastest_move_leaves_room_for_the_wind(options):
    ends = [ENDS[0], lq.Waypoint(lq.END, [1, 0])]
    problem = gusty(horizon=lq.Free(1, 4), cost=lq.Cost.time(), waypoints=ends, **options)
    solution = problem.solve()
    assert solution.guaranteed
    assert solution.horizon > 1 / 0.7 + 0.7 / 1.6  # without wind
    assert "hold" in options or solution.gap <= 1e-6
    assert solution.tube(v, np.linspace(0, solution.horizon, 201))[1].max() == pytest.approx(0.7, abs=1e-4)
    shorter = attrs.evolve(problem, horizon=0.999 * solution.horizon, feedback=solution.feedback)
    with pytest.raises(lq.InfeasibleError):
        shorter.compile()._solve({}, thorough=False)


@pytest.mark.parametrize("feedback", [[[3, 3]], None])
def test_a_discrete_system_has_its_tube_at_the_samples(feedback):
    A, B = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]])
    system = lq.System(A, B, dt=0.1)
    solution = certified(gusty(0.01, feedback, force=1.8, system=system))
    loop, times = A - B @ solution.feedback, 0.1 * np.arange(21)
    widths = np.cumsum([0, *(0.01 * abs(np.linalg.matrix_power(loop, k)[1, 1]) for k in range(20))])
    assert solution.tube(system.x[1], times)[1] == pytest.approx(solution.x(times)[:, 1] + widths, abs=1e-9)
    errors, wind = [np.zeros(2)], solution.worst_case("speed")
    for time in times[:-1]:
        errors.append(loop @ errors[-1] + [0, wind(time)[0]])
    assert (solution.x(times) + errors)[:, 1].max() == pytest.approx(0.7, abs=1e-6)


def test_a_chosen_feedback_leaves_alone_the_inputs_of_an_equality():
    geared = lq.System([[0, 1], [0, 0]], [[0, 0, 0], [1, 1, 1]])
    options = {"constraints": [geared.u[1] == 0.15 * geared.u[0], geared.x[1] <= 0.7], "waypoints": ENDS}
    problem = lq.Problem(
        geared, horizon=2, cost=lq.Cost(R=1), disturbances=[lq.Disturbance([0, 1], 0.1)], **options
    )
    assert certified(problem).feedback.any(axis=1).tolist() == [False, False, True]


def test_the_tube_has_its_closed_form():
    lag, times = lq.System(0, 1), np.linspace(0, 3, 31)
    options = {"constraints": [lag.x <= 1], "disturbances": [lq.Disturbance(1, 0.2)], "feedback": 2}
    cost = lq.Cost(Q=1, R=1, x_ref=[2])
    solution = certified(lq.Problem(lag, horizon=3, cost=cost, waypoints=[lq.Waypoint(0, [0])], **options))
    width = 0.1 * (1 - np.exp(-2 * times))
    assert solution.cost == pytest.approx(5.5032264, rel=2e-6)
    for expression, factor in ((lag.x[0], 1), ("u0", 2), (lq.t * lag.x[0] + 1, times)):
        lower, upper = solution.tube(expression, times)
        assert (upper - lower) / 2 == pytest.approx(factor * width, abs=1e-8)
        assert (upper + lower) / 2 == pytest.approx(solution.value(expression, times))


def test_a_disturbance_that_rings_between_the_samples_counts():
    w = 2 * np.pi
    spring = lq.System([[0, 1], [-w * w, 0]], [0, 1])
    options = {"hold": 1, "disturbances": [lq.Disturbance([0, 1], 1)], "feedback": 0}
    solution = lq.Problem(spring, horizon=3, cost=lq.Cost(R=1), waypoints=ENDS[:1], **options).solve()
    assert solution.tube(spring.x[0], 3)[1] == pytest.approx(12 / w**2, rel=1e-7)


def test_the_summary_the_export_and_the_plots_show_the_tube(plan, tmp_path):
    assert re.search(r"tube takes.*\n.*\n?speed.*\(\d\.\d%\)", str(plan), re.DOTALL)
    plan.to_json(tmp_path / "plan.json")
    assert json.loads((tmp_path / "plan.json").read_text())["feedback"] == [[4, 4]]
    over_time, in_plane = Figure().subplots(2)
    plan.plot("v", ax=over_time)
    plan.plot("v", against="p", ax=in_plane)
    for ax in (over_time, in_plane):
        (tube,) = (each for each in ax.collections if each.get_gid() == "tube")
        assert max(path.vertices[:, 1].max() for path in tube.get_paths()) == pytest.approx(0.7, abs=1e-3)


def test_a_tube_that_is_too_wide_says_what_would_fit():
    with pytest.raises(
        lq.InfeasibleError, match=r"given feedback.*'wind' is wider than PathConstraint"
    ) as caught:
        gusty(1.0).solve()
    share = float(re.search(r"([\d.]+)% of its bound", str(caught.value))[1]) / 100
    assert gusty(share).solve().guaranteed
    with pytest.raises(lq.InfeasibleError):
        gusty(1.1 * share).compile()._solve({}, thorough=False)


@pytest.mark.parametrize(
    ("call", "kind", "words"),
    [
        (lambda plan: gusty(speed=0.4).solve(), lq.InfeasibleError, "the problem is infeasible"),
        (lambda plan: gusty(feedback=(-4, -4)).solve(), lq.ModelError, "'wind' causes grows without bound"),
        (lambda plan: gusty(feedback=(400, 40), hold=0.1).solve(), lq.ModelError, "grows without bound"),
        (
            lambda plan: gusty(feedback=0, **VARIANTS["all time"]).solve(),
            lq.ModelError,
            "grows without bound",
        ),
        (lambda plan: gusty(more=[p <= 0.01], **VARIANTS["all time"]).solve(), lq.ModelError, "settles at 0"),
        (lambda plan: gusty(more=[lq.rate(v) <= 1]), lq.ModelError, r"'wind' acts directly on rate\(v\)"),
        (lambda plan: gusty(sensor=lq.Sensor(p)).solve(), lq.ModelError, "Sensor"),
        (lambda plan: plan.worst_case("sped"), lq.ModelError, "choose from.*speed"),
        (lambda plan: plan.tube(abs(v), 1), lq.ModelError, "not affine"),
        (lambda plan: plan.tube(lq.rate(v), 1), lq.ModelError, "rate"),
        (lambda plan: Judge(gusty().standard_form()), lq.SolverError, "disturbance"),
    ],
)
def test_bad_input_is_named(plan, call, kind, words):
    with pytest.raises(kind, match=words):
        call(plan)


def test_the_judge_trusts_no_choice(plan):
    grounds = plan._internals.grounds
    form, evidence = grounds.form, grounds.evidence
    other = attrs.evolve(evidence.choices, tube=TubeChoice(np.array([[9.0, 9.0]]), 1e-8))
    with pytest.raises(lq.SolverError, match="feedback"):
        OuterJudge(form, other)
    nominal = attrs.evolve(gusty(), disturbances=()).solve()._internals.grounds.evidence
    assert not OuterJudge(form, evidence.choices).verdict(nominal).guaranteed


def test_the_lower_bound_comes_from_the_inner_bound_on_the_tube():
    form, tight = gusty(hold=0.1, force=1.7).standard_form(), certified(gusty(hold=0.1, force=1.7))
    choices = attrs.evolve(
        tight._internals.grounds.evidence.choices, tube=TubeChoice(form.feedback, 1e-3, ())
    )
    judge = OuterJudge(form, choices)
    rough = attrs.evolve(gusty(), disturbances=()).compile()._solve_form(judge.safe.declared, thorough=False)
    assert judge.verdict(rough._internals.grounds.evidence).lower_bound <= tight.cost < rough.lower_bound
