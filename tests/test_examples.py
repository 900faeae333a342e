"""Every example runs without a display, and gives values that something independent confirms."""

import csv
import functools
import itertools
import runpy
import sys
import warnings
from pathlib import Path

import clarabel
import matplotlib
import numpy as np
import pytest
from following import flown
from matplotlib import pyplot
from reference import REFERENCES
from sampled import motion
from scipy import integrate, linalg, optimize, sparse

import lqdsl as lq

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Runs an example as a script, once, in a folder of its own, and gives its variables."""
    matplotlib.use("agg")

    @functools.cache
    def variables(name):
        path = str(EXAMPLES / f"{name}.py")
        with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings():
            warnings.filterwarnings("error", "(?s).*(layout|Glyph)")
            patch.chdir(tmp_path_factory.mktemp(name))
            patch.syspath_prepend(EXAMPLES)
            patch.setattr(sys, "argv", [path])
            patch.setattr(
                pyplot, "show", lambda: [pyplot.figure(i).canvas.draw() for i in pyplot.get_fignums()]
            )
            try:
                return runpy.run_path(path, run_name="__main__")
            finally:
                pyplot.close("all")

    return variables


@pytest.mark.parametrize("name", sorted(path.stem for path in EXAMPLES.glob("*.py")))
def test_it_runs(run, name):
    assert isinstance(run(name).get("problem"), lq.Problem | None)


@pytest.mark.parametrize(
    ("name", "reference"),
    [
        ("pendulum", "pendulum"),
        ("bryson_denham", "bryson_denham_arc"),
        ("docking", "clohessy_wiltshire_corridor"),
    ],
)
def test_it_has_the_reference_cost(run, name, reference):
    solution = run(name)["problem"].solve()
    assert solution.guaranteed
    assert solution.cost == pytest.approx(REFERENCES[reference].optimum, rel=2e-6)


def transcribed(system, horizon, stops, cones, steps, *, linear=False):
    """The least ∫|u|², or the least integral of the last input if ``linear``, with u held on each step.

    The cones ``rows @ [x; u; 1]`` are imposed at the steps. ``stops`` maps times on the grid to the leading
    entries of the state.
    """
    (n, m), h = system.B.shape, horizon / steps
    generator = np.zeros((n + m + 1, n + m + 1))
    generator[:n] = np.column_stack(
        [system.A, system.B, np.zeros(n) if system.drift is None else system.drift]
    )
    flow, width = linalg.expm(h * generator)[:n], (steps + 1) * (n + m)
    blocks = [
        sparse.kron(sparse.eye(steps, steps + 1, 1), np.eye(n, n + m))
        - sparse.kron(sparse.eye(steps, steps + 1), flow[:, :-1]),
        *(sparse.eye(len(state), width, round(t / h) * (n + m)) for t, state in stops.items()),
    ]
    sides = [np.tile(flow[:, -1], steps), *stops.values()]
    kinds = [clarabel.ZeroConeT(sum(map(len, sides)))]
    for rows in cones:
        blocks.append(sparse.kron(sparse.eye(steps + 1), -rows[:, :-1]))
        sides.append(np.tile(rows[:, -1], steps + 1))
        kinds += [clarabel.SecondOrderConeT(len(rows)) if len(rows) > 1 else clarabel.NonnegativeConeT(1)] * (
            steps + 1
        )
    weights = sparse.diags(np.tile([0.0] * n + [2 * h * (not linear)] * m, steps + 1), format="csc")
    prices = linear * h * np.tile(np.eye(n + m)[-1], steps + 1)
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    matrix = sparse.vstack(blocks, format="csc")
    return (
        clarabel.DefaultSolver(weights, prices, matrix, np.concatenate(sides), kinds, settings)
        .solve()
        .obj_val
    )


def test_the_drone_agrees_with_a_transcription(run):
    example = run("drone")
    y = np.eye(13)
    cones = [
        np.vstack([4.2 * y[12], y[3:6]]),
        np.vstack([np.tan(example["TILT"]) * (y[8] + 9.81 * y[12]), y[6:8]]),
        (2.5 * y[12] - y[2])[None],
    ]
    stops = {0.0: example["hovering"], **example["GATES"], 12.0: example["hovering"]}
    solution = example["solution"]
    assert solution.guaranteed
    assert solution.cost == pytest.approx(transcribed(example["drone"], 12.0, stops, cones, 960), rel=3e-4)
    assert all(margin.slack < 1e-4 for margin in solution.margins.values())


def test_the_landing_agrees_with_a_transcription_and_keeps_its_limits_when_flown(run):
    example = run("landing")
    y, slope, solution = np.eye(11), np.tan(np.radians(20)), example["solution"]
    lander = example["lander"]
    metered = lq.System(
        lander.A, np.pad(lander.B, ((0, 0), (0, 1))), drift=lander.drift
    )  # an input above |u|
    cones = [np.vstack([y[9], y[6:9]]), (7 * y[10] - y[9])[None], np.vstack([y[2], slope * y[:2]])]
    stops = {0.0: [1500, 400, 1500, 20, 30, -70], 70.0: np.zeros(6)}
    assert solution.guaranteed
    assert solution.cost == pytest.approx(
        transcribed(metered, 70.0, stops, cones, 700, linear=True), rel=1e-5
    )

    t = np.linspace(0, 70, 1401)
    flown = integrate.solve_ivp(
        lambda t, x: [*x[3:], *(solution.u(t) - [0, 0, 3.71])],
        (0, 70),
        stops[0.0],
        t_eval=t,
        rtol=1e-11,
        atol=1e-11,
    ).y
    assert flown[:, -1] == pytest.approx(np.zeros(6), abs=1e-3)
    assert (slope * np.hypot(*flown[:2]) - flown[2]).max() < 1e-3
    assert np.linalg.norm(solution.u(t), axis=1).max() == pytest.approx(7, abs=1e-5)


def test_the_follower_recovers_its_gap_and_reports_its_true_excess(run):
    example = run("following_mpc")
    loop, t = example["loop"], np.linspace(0, 30, 3001)
    gap, speed, _, leader_speed = integrate.solve_ivp(
        lambda t, x: example["plant"](t, x, loop.u(t)),
        (0, 30),
        [20, 25, 0, 24],
        t_eval=t,
        rtol=1e-8,
        atol=1e-8,
    ).y
    assert loop.x(t)[:, 0] == pytest.approx(gap, abs=1e-2)
    assert loop.excess["least gap"].amount == pytest.approx((4 + speed - gap).max(), abs=1e-3)
    assert loop.excess["brakes"].amount == loop.excess["engine"].amount == 0
    assert not loop.guaranteed
    assert gap[-1] > 4 + speed[-1]
    assert (speed[-1], leader_speed[-1]) == pytest.approx((14, 14), abs=0.5)


def test_the_house_stays_comfortable_when_simulated_and_pays_its_bill(run):
    example = run("house")
    solution, house = example["solution"], example["house"]
    with open(EXAMPLES / "house.csv", encoding="utf-8") as stream:
        stamps, *columns = zip(*list(csv.reader(stream))[1:], strict=True)
    price, outside, sun = np.array(columns, dtype=float)
    least = np.array([20.5 if 7 <= int(stamp[11:13]) < 23 else 18 for stamp in stamps])

    def rates(t, state, hour):
        (power,), hours = solution.u(t), np.arange(len(stamps))
        gains = (0.2 * np.interp(t, hours, outside) + 0.005 * np.interp(t, hours, sun)) / 3
        return [*(house.A @ state[:2] + house.B[:, 0] * power + [gains, 0]), price[hour] * power]

    state = [20, 23, 0]
    for start, end in itertools.pairwise(solution.knots):
        hour, inside = int((start + end) / 2), (start + 1e-9, end - 1e-9)
        path = integrate.solve_ivp(
            rates, inside, state, args=(hour,), method="DOP853", rtol=1e-9, atol=1e-9
        ).y
        assert least[hour] - 1e-5 < path[0].min() <= path[0].max() < 24 + 1e-5
        state = path[:, -1]
    assert solution.guaranteed
    assert state[2] == pytest.approx(solution.costs["price*power"], rel=1e-6)


def test_the_quadrotor_keeps_the_tilt_that_textbook_mpc_crosses(run):
    example, tilts = run("quadrotor"), {}
    for name in ("ours", "textbook"):
        paths = [np.zeros((1, 16))]
        for u in example[name].u(np.arange(0.1, 8, 0.25)):
            paths.append(motion(example["quadrotor"], paths[-1][-1, :12], u, 0.25))
        tilts[name] = abs(np.array(paths[1:])[..., 3:5])
        assert paths[16][-1, :2] == pytest.approx([2.5, 2.5], abs=0.4)  # the second corner, at t = 4
    assert 0.2 - 1e-6 < tilts["ours"].max() <= 0.2 + 1e-12
    assert tilts["textbook"][:, 0].max() < 0.2 + 1e-7 < 0.25 < tilts["textbook"].max()


def test_the_lift_takes_the_time_of_its_seven_phases(run):
    solution, shortest = run("fastest_move")["solution"], 12 / 2.5 + 2.5 / 1.2 + 1.2 / 1.5
    assert solution.lower_bound <= shortest <= solution.horizon <= shortest * (1 + 1e-6)


def test_the_tariff_has_the_bill_of_a_linear_program_over_its_hours(run):
    solution = run("tariff")["solution"]
    price, sun = np.loadtxt(EXAMPLES / "house.csv", delimiter=",", skiprows=1, usecols=(1, 3))[:167].T
    demand, one, sums = 0.8 - 0.008 * sun, np.eye(167), np.tri(167)
    days = np.repeat(np.eye(7), [24, 24, 24, 23, 24, 24, 24], axis=1)
    charge = np.hstack([0.95 * sums, -sums / 0.95, 0 * one])  # of what is stored, delivered and bought
    rows = [
        charge,
        -charge,
        -charge[-1:],
        np.hstack([one, -one, -one]),
        np.hstack([0 * days, days, 0 * days]),
    ]
    best = optimize.linprog(
        np.concatenate([np.full(167, 0.08), np.full(167, -0.08), price - 0.08]),
        np.vstack(rows),
        np.concatenate([np.full(334, 5), [0], -demand, np.full(7, 6)]),
        bounds=[(0, 3)] * 334 + [(0, None)] * 167,
    )
    assert solution.guaranteed
    assert solution.cost == pytest.approx(best.fun + 0.08 * demand.sum(), rel=2e-6)


def test_the_lane_change_keeps_to_the_road_and_nearly_to_its_grip(run):
    example = run("lane_change")
    loop, t = example["loop"], np.linspace(0, 8, 1601)
    (offset, _, slip, yaw_rate), (steering,) = loop.x(t).T, loop.u(t).T
    sideways = 80_000 / 1500 * (steering - (2 * slip - 0.3 * yaw_rate) / example["speed_at"](t))
    assert all(plan.guaranteed for plan in loop.solutions)
    assert "model that was given" in loop.solutions[5].assumptions[0]
    assert (offset[880], np.abs(sideways).max()) == pytest.approx((3.5, 3), rel=0.01)
    assert -0.3 <= offset.min() <= offset.max() <= 3.8


def test_the_crane_swings_to_its_limit_in_the_worst_wind(run):
    problem, solution = run("crane")["problem"], run("crane")["solution"]
    _, plant = flown(problem, solution, solution.worst_case("swing"), 5e-3)
    assert 2.999 < np.degrees(abs(plant[:, 2]).max()) <= 3


def test_the_drone_misses_every_tree_in_its_worst_gust(run):
    problem, solution, trees = (run("orchard")[name] for name in ("problem", "solution", "TREES"))
    for a, b, radius in trees:
        _, plant = flown(problem, solution, solution.worst_case(f"tree at ({a}, {b})"), 1e-2)
        assert np.linalg.norm(plant[:, :2] - [a, b], axis=1).min() >= radius


def test_the_gusts_push_only_the_nominal_quadrotor_past_its_limit(run):
    ours, textbook = (
        run("gusts")[name].x(np.linspace(0, 5, 1001))[:, 0].max() for name in ("ours", "textbook")
    )
    assert -0.01 < ours <= 0
    assert textbook == pytest.approx(0.08, abs=0.005)


def test_the_motor_stops_within_two_counts_and_keeps_its_current(run):
    loop, count = run("motor")["loop"], run("motor")["COUNT"]
    assert abs(loop.x(0.36)[0] - 2 * np.pi) < 2 * count
    assert 1.9 < abs(loop.x(np.linspace(0, 0.36, 1441))[:, 2]).max() <= 2
