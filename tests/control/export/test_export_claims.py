"""What the exported C claims holds: in its own precision, under any cap, and whatever it is given."""

import collections
import shutil
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
from carts import BOX, cart, f, moved, p, posed, robust, shell, v
from controller import excess_and_cost, problem_of
from controller_peers import PLANTS

import lqdsl as lq
from lqdsl.control.export import files, rounding

ROOT = Path(__file__).parents[3]


def loaded(problem, folder, dtype="float32", flags="-O0", **options):
    return lq.Controller(problem, **options).export_c(folder, dtype=dtype).load(flags)


def status_of(controller, y, **values):
    with warnings.catch_warnings(action="ignore"):
        controller.step(y, **values)
    assert controller.guaranteed == (controller.status != "no_plan")
    return controller.status


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    """Fast mathematics must not change a claim."""
    return loaded(posed(*BOX, p <= 0.005), tmp_path_factory.mktemp("plain"), flags="-O1 -ffinite-math-only")


@pytest.fixture(scope="module")
def tube(tmp_path_factory):
    return loaded(robust(sensor=lq.Sensor(cart.x, 1e-3)), tmp_path_factory.mktemp("tube"))


@pytest.fixture(autouse=True)
def fresh(plain, tube):
    for controller in (plain, tube):
        controller.reset()
        controller.max_iterations = 1000


@pytest.mark.parametrize("name", PLANTS)
def test_in_single_precision_it_keeps_the_limits_and_costs_little_more(name, tmp_path):
    plant, figures = PLANTS[name], []
    python = lq.Controller(problem_of(plant))
    for controller in (python.export_c(tmp_path).load("-O0"), python):
        x, stages = plant.start, []
        for _ in range(plant.steps):
            stages.append(np.append(x, controller.step(x)))
            x = plant.flow @ stages[-1]
            assert getattr(controller, "status", "guaranteed") == "guaranteed"
        figures.append(excess_and_cost(plant, np.array(stages)))
    assert figures[0][0] == 0
    assert figures[0][1] <= figures[1][1] * (1 + 3e-4)


def test_the_margins_bound_the_distance_of_a_computed_plan_from_the_exact_one(tmp_path):
    """The exact plan has the same controls, from any state that rounds to the one that the C is given."""
    controller, rng, worst = loaded(posed(*BOX, abs(p) <= 100), tmp_path), np.random.default_rng(0), 0.0
    for _ in range(50):
        controller.step(x := rng.uniform(-1, 1, 2) * [99, 0.9])
        plan, margins = np.array(controller._work.plan[:-1], float).reshape(-1, 3), controller._work.rounding
        for stage in plan:
            worst = max(worst, *(np.abs(stage[:2] - x) / [margins[2], margins[0]]))
            x = moved(x, stage[2:])
    assert 0.01 < worst < 1


def test_a_start_that_rounds_onto_a_limit_is_not_guaranteed(plain):
    assert [status_of(plain, [-5, speed]) for speed in (1 + 1e-9, 1.5, 1 - 1e-5)] == [
        "no_plan",
        "no_plan",
        "guaranteed",
    ]


def test_a_plant_at_rest_on_a_limit_of_zero_is_guaranteed(tmp_path):
    """So are the controls of 0 that are in flight at first."""
    controller = loaded(posed(p >= 0, f >= 0, start=[0, 0], hold=lq.Hold(0.1, delay=0.2)), tmp_path)
    assert status_of(controller, [1, 0]) == "guaranteed"
    controller = loaded(posed(p >= 0, abs(f) <= 1, start=[0, 0]), tmp_path)
    assert [status_of(controller, x) for x in ([0, 0], [0, -1e-20])] == ["guaranteed", "no_plan"]


def test_without_its_margins_it_would_be(tmp_path, monkeypatch):
    monkeypatch.setattr(rounding, "unit_of", lambda real: 1e-20)
    assert status_of(loaded(posed(*BOX), tmp_path), [-5, 1 + 1e-9]) == "guaranteed"


def test_a_limit_that_is_passed_only_between_the_samples_is_seen(plain):
    """Under full braking the cart turns 0.05 s on, 0.00125 beyond where it is at both samples."""
    assert [status_of(plain, [start, 0.05]) for start in (0.0045, 0.002)] == ["no_plan", "guaranteed"]


def test_the_margins_grow_with_a_state_that_has_no_limit(tmp_path):
    controller = loaded(posed(abs(v - p) <= 1, start=[0, 0], cost=lq.Cost(R=1)), tmp_path)
    assert status_of(controller, [0, 0.999]) == "guaranteed"
    assert status_of(controller, [1e5, 1e5 + 1.001]) == "no_plan"  # in single precision, that is 1
    assert status_of(controller, [0, 0.999]) == "guaranteed"


def test_the_check_does_not_trust_the_solver(tmp_path, monkeypatch):
    def misled(name, texts, flags):
        text = texts["mpc.c"].replace("return is_exceeded(work, c) ? -miss : miss;", "return miss - 0.1f;")
        assert text != texts["mpc.c"]
        return compiled(name, texts | {"mpc.c": text}, flags)

    compiled = files.compiled
    monkeypatch.setattr(files, "compiled", misled)
    assert status_of(loaded(posed(*BOX), tmp_path), [-6, 0.5]) != "guaranteed"


def test_bad_input_leaves_it_usable(plain):
    first = plain.step([-1, 0])
    for y in ([np.nan, 0], [0, 1e20], [0, 0, 0]):
        with pytest.raises(lq.ModelError):
            plain.step(y)
    work, u = plain._work, np.zeros(1, np.float32)
    assert plain._step(files.ctypes.byref(work), np.float32([np.nan, 0]).tobytes(), None, u.ctypes.data) == 3
    assert plain.step([-1, 0]) == pytest.approx(first, abs=1e-4)


def test_without_a_terminal_set_the_fallback_is_the_last_plan_and_runs_out(plain):
    x = np.array([-9.0, 0])
    controls, plan = [plain.step(x)], np.array(plain._work.plan[2:60:3])
    plain._work.active_count = plain.max_iterations = 0
    while status_of(plain, x := moved(x, controls[-1])) == "fallback":
        controls.append(plain.applied)
    assert np.ravel(controls) == pytest.approx(plan)
    assert abs(plain.applied) <= 1


def test_there_is_no_fallback_where_the_last_plan_is_no_longer_safe(plain):
    plain.step([-9, 0])
    plain.max_iterations = 0
    assert status_of(plain, [-9, 0.9]) == "no_plan"


@pytest.mark.parametrize("cap", [0, 2, 1000])
def test_a_tube_is_safe_however_short_the_time(tube, cap):
    x, statuses, tube.max_iterations = np.array([-3.0, 0]), collections.Counter(), cap
    for _ in range(300):
        u = tube.step(x - 1e-3 * np.sign(x))
        statuses[tube.status] += 1
        assert tube.iterations <= cap
        x = moved(x, u + 0.05 * np.sign(x[1]))
        assert max(abs(x[1]), abs(u[0])) <= 1
    assert set(statuses) == {0: {"fallback"}, 2: {"fallback", "guaranteed"}, 1000: {"guaranteed"}}[cap]


def test_a_measurement_that_contradicts_the_bounds_ends_the_claims_until_a_reset(tube):
    u = tube.step([-3, 0])
    with pytest.warns(UserWarning, match="contradicted the declared bounds"):
        tube.step(moved([-3, 0], u) + np.array([0, 0.05]))
    assert (tube.status, tube.consistent) == ("no_plan", False)
    tube.reset()
    assert status_of(tube, [-3, 0]) == "guaranteed"


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_recovery_is_as_good_as_pythons_and_keeps_the_inputs_limits(dtype, tmp_path):
    python, excesses = lq.Controller(posed(*BOX, p <= 1, abs(lq.rate(f)) <= 5), recover=True), []
    for controller in (python.export_c(tmp_path, dtype=dtype).load("-O0"), python):
        x, path, controller.applied = np.array([-1, 2.5]), [], [0.8]
        for _ in range(60):
            last, u = controller.applied, controller.step(x)
            assert max(abs(u), 2 * abs(u - last)) <= 1
            path.append(x := moved(x, u))
        assert controller.guaranteed
        excesses.append((np.abs(path) - 1).clip(0).sum())
    assert excesses[0] <= 1.02 * excesses[1]


def test_a_recovery_goes_on_from_step_to_step_under_a_cap_and_ends(tmp_path):
    controller = loaded(posed(*BOX, abs(p) <= 4), tmp_path, recover=True, terminal_set=True)
    x, controller.max_iterations = np.array([-3, 2.0]), 15
    for _ in range(120):
        x = moved(x, u := controller.step(x))
        assert abs(u) <= 1
        assert abs(x[0]) < 4
    assert controller.status == "guaranteed"
    assert np.abs(x).max() < 0.01


def test_it_runs_in_receding_horizon(tube):
    problem = robust(sensor=lq.Sensor(cart.x, 1e-3))
    loop = lq.receding_horizon(problem, duration=1.5, controller=tube, disturbance="worst", seed=0)
    assert 0.95 < loop.x(np.linspace(0, 1.5, 500))[:, 1].max() <= 1


@pytest.mark.parametrize("seed", [2, 4])
def test_some_of_the_campaign(seed, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "tests" / "campaigns")
    import exported

    worst, faults = exported.trial(seed, collections.Counter())
    assert -1 < worst <= 0
    assert not faults


def test_the_example_closes_its_loop_with_one_make(tmp_path, monkeypatch):
    monkeypatch.setenv("LQDSL", f"{sys.executable} -m lqdsl")
    monkeypatch.setenv("CFLAGS", "-std=c99 -Wall -Wextra -Werror")
    folder = shutil.copytree(ROOT / "examples" / "firmware", tmp_path / "firmware")
    assert "farthest 2.99" in shell(folder, "make")
