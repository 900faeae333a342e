"""Discrete systems, against the same problem written sample by sample for a plain solver."""

import control
import numpy as np
import pytest
from scipy import linalg, optimize, signal

import lqdsl as lq

DT, N = 0.1, 12
PLANTS = {
    "dead time": ([[1, 0.1, 0.005], [0, 1, 0.1], [0, 0, 0]], [0, 0, 1]),
    "negative poles": ([[-0.9, 0.5, 0], [0, -1.1, 0.3], [0, 0, 0.5]], [0, 0.5, 1]),
    "nilpotent": (np.eye(3, k=1), [0, 0, 1]),
}
START, DRIFT = np.array([2.0, 0, 0.2]), np.array([0.01, 0, -0.02])


def posed(name, cost=None, limits=lambda x, u: [], stops=lambda x: [], scale=1.0, **options):
    system = lq.System(*PLANTS[name], drift=scale * DRIFT, dt=DT)
    x, (u,) = system.x, system.u
    return lq.Problem(
        system,
        horizon=N * DT,
        cost=lq.Cost(Q=np.diag([1, 0, 0]), R=0.1, Qf=np.eye(3)) + (cost(x, u) if cost else 0),
        waypoints=[lq.Waypoint(0, lq.Parameter("start", scale * START)), *stops(x)],
        constraints=[abs(u) <= scale, *limits(x, u)],
        **options,
    )


def states(name, u, start=START):
    A, B = map(np.array, PLANTS[name])
    path = [start]
    for each in u:
        path.append(A @ path[-1] + B * each + DRIFT)
    return np.array(path)


def optimum(name, more=lambda x, u, s: 0, slacks=lambda x, u, s: [1]):
    """Over the controls u, and one more number s. ``slacks`` must not be negative."""

    def cost(z):
        x = states(name, z[:N])
        return DT * np.sum(x[:-1, 0] ** 2 + 0.1 * z[:N] ** 2) + x[-1] @ x[-1] + more(x, z[:N], z[N])

    rows = {"type": "ineq", "fun": lambda z: np.hstack(slacks(states(name, z[:N]), z[:N], z[N]))}
    bounds, options = [(-1, 1)] * N + [(None, None)], {"ftol": 1e-13, "maxiter": 500}
    return optimize.minimize(cost, np.zeros(N + 1), bounds=bounds, constraints=rows, options=options).fun


TIMES = DT * np.arange(N + 1)
FEATURES = {
    "to the last sample": (
        {"limits": lambda x, u: [x[1] >= -0.4]},
        {"slacks": lambda x, u, s: x[:, 1] + 0.4},
    ),
    "a function of time": (
        {"limits": lambda x, u: [x[1] >= (lambda t: 0.3 * np.sin(t) - 0.7)]},
        {"slacks": lambda x, u, s: x[:, 1] - 0.3 * np.sin(TIMES) + 0.7},
    ),
    "the last sample alone": (
        {"limits": lambda x, u: [x[1] >= lq.phases({0: -9, N * DT: -0.1})]},
        {"slacks": lambda x, u, s: x[-1:, 1] + 0.1},
    ),
    "a window": (
        {"limits": lambda x, u: [lq.PathConstraint([x[1] >= -0.2, u >= -0.5], during=(0.3, 0.6))]},
        {"slacks": lambda x, u, s: [x[3:7, 1] + 0.2, u[3:7] + 0.5]},
    ),
    "states and inputs": (
        {"limits": lambda x, u: [x[1] + u >= -1.1]},
        {"slacks": lambda x, u, s: x[:-1, 1] + u + 1.1},
    ),
    "a norm": (
        {"limits": lambda x, u: [lq.norm(x[1:]) <= 0.6]},
        {"slacks": lambda x, u, s: 0.36 - np.sum(x[:, 1:] ** 2, axis=1)},
    ),
    "a rate": (
        {"limits": lambda x, u: [abs(lq.rate(u)) <= 1]},
        {"slacks": lambda x, u, s: [DT - np.diff(u), DT + np.diff(u)]},
    ),
    "a budget": (
        {"limits": lambda x, u: [lq.IntegralConstraint(u**2, upper=0.1, during=(0, 0.5))]},
        {"slacks": lambda x, u, s: [0.1 - DT * u[:5] @ u[:5]]},
    ),
    "a waypoint and a link": (
        {"stops": lambda x: [lq.Waypoint(0.3, x[1] >= 0), x[1].at(lq.END) >= x[1].at(0.7)]},
        {"slacks": lambda x, u, s: [x[3, 1], x[-1, 1] - x[7, 1]]},
    ),
    "a peak": (
        {"cost": lambda x, u: 3 * lq.Cost.peak(-x[1])},
        {"more": lambda x, u, s: 3 * s, "slacks": lambda x, u, s: s + x[:, 1]},
    ),
    "a variable": (
        {"cost": lambda x, u: lq.Cost.at(0, 3 * TOP), "limits": lambda x, u: [-x[1] <= TOP]},
        {"more": lambda x, u, s: 3 * s, "slacks": lambda x, u, s: s + x[:, 1]},
    ),
    "a price": (
        {"cost": lambda x, u: lq.Cost.integral(lq.Parameter("k", 2) * lq.t * u) + lq.Cost.at(0.5, x[1] ** 2)},
        {"more": lambda x, u, s: 2 * DT * TIMES[:-1] @ u + x[5, 1] ** 2},
    ),
}
TOP = lq.Variable("top")


@pytest.mark.parametrize(
    ("name", "feature"),
    [*((name, "to the last sample") for name in PLANTS), *(("dead time", f) for f in FEATURES)][1:],
)
def test_plans_and_controllers_have_the_optimum(name, feature):
    declared, written = FEATURES[feature]
    problem, best = posed(name, **declared), optimum(name, **written)
    solution, controller = problem.solve(), lq.Controller(problem)
    controller.step(START)
    assert solution.lower_bound <= best * (1 + 1e-8)
    for plan in (solution, controller.plan()):
        assert plan.guaranteed
        assert plan.cost == pytest.approx(best, rel=2e-6)
        assert plan.x(TIMES) == pytest.approx(states(name, plan.samples[1][:, 0]), abs=1e-9)
        assert sum(plan.costs.values()) == pytest.approx(plan.cost)
        assert "other" not in plan.costs
        assert any("samples" in text for text in plan.assumptions)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_other_units(scale):
    solution = posed("dead time", limits=lambda x, u: [x[1] >= -0.4 * scale], scale=scale).solve()
    assert solution.cost / scale**2 == pytest.approx(
        optimum("dead time", **FEATURES["to the last sample"][1]), rel=2e-6
    )


def test_results_are_at_the_samples(tmp_path):
    problem = posed("dead time", limits=lambda x, u: [lq.PathConstraint(x[1] >= -9, name="slow")])
    problem.solve().save(tmp_path / "a.npz")
    solution = lq.load_solution(tmp_path / "a.npz")
    x = states("dead time", solution.samples[1][:, 0])
    assert solution.to_dataframe().to_numpy()[:, :4] == pytest.approx(np.column_stack([TIMES, x]))
    assert (solution.margins["slow"].slack, solution.margins["slow"].time) == pytest.approx(
        (x[:, 1].min() + 9, DT * x[:, 1].argmin())
    )
    assert solution.knots == pytest.approx(TIMES)
    assert "every sample" in str(solution)
    assert len(solution.plot()) == 4
    with pytest.raises(lq.ModelError, match=r"t = 0\.15 lies between the samples"):
        solution.x(0.15)


def test_an_infeasible_one_names_its_conflict():
    with pytest.raises(lq.InfeasibleError) as refusal:
        posed("dead time", stops=lambda x: [lq.Waypoint(0.5, x[0] <= 0, name="early")]).solve()
    assert "early" in [conflict.name for conflict in refusal.value.conflicts]
    assert not any("sample" in conflict.name for conflict in refusal.value.conflicts)


@pytest.mark.parametrize("sensed", [False, True])
def test_a_robust_controller_keeps_its_limits_at_every_sample(sensed):
    A, B = map(np.array, PLANTS["dead time"])
    system, rng = lq.System(A, B, dt=DT), np.random.default_rng(0)
    problem = lq.Problem(
        system,
        horizon=2,
        cost=lq.Cost(Q=np.diag([1, 0, 0]), R=0.1),
        waypoints=[lq.Waypoint(0, lq.Parameter("start", [3, 0, 0]))],
        constraints=[abs(system.u) <= 1, abs(system.x[1]) <= 0.8],
        disturbances=[lq.Disturbance([0, 1, 0], 0.005)],
        sensor=lq.Sensor(system.x[0], 1e-4) if sensed else None,
    )
    controller, x, least = lq.Controller(problem), np.array([3.0, 0, 0]), 0
    for _ in range(70):
        u = controller.step(x[:1] + 1e-4 * rng.choice([-1, 1]) if sensed else x)
        assert controller.guaranteed
        assert controller.recursively_feasible
        x = A @ x + B * u + [0, -0.005, 0]
        least = min(least, x[1])
    assert -0.8 <= least < (-0.75 if sensed else -0.799)


def test_a_closed_loop_on_a_discrete_plant():
    problem = posed("dead time", limits=lambda x, u: [x[1] >= -0.4])
    own, driven = (lq.receding_horizon(problem, plant, duration=N * DT) for plant in (None, problem.system))
    assert own.x(TIMES) == pytest.approx(states("dead time", own.u(TIMES[:-1])[:, 0]))
    assert driven.to_dataframe().to_numpy() == pytest.approx(own.to_dataframe().to_numpy(), abs=1e-8)
    with pytest.raises(lq.ModelError, match="between the samples"):
        own.x(0.15)


def test_models_of_other_libraries_and_back_to_continuous_time():
    A, B = np.array([[0, 1e3, 0], [-4e-3, -0.1, 1], [0, 0, 0]]), np.array([[0], [1], [1e-4]])
    for model in (
        signal.StateSpace(A, B, np.eye(3), 0 * B).to_discrete(0.25),
        control.ss(A, B, np.eye(3), 0).sample(0.25),
    ):
        discrete = lq.System.from_model(model)
        system = discrete.continuous()
        assert (discrete.dt, system.dt) == (0.25, None)
        assert np.hstack([system.A, system.B]) == pytest.approx(np.hstack([A, B]), abs=1e-10)
    drifting = lq.System(0.5, 1, drift=2, dt=3).continuous()
    flow = linalg.expm(
        3 * np.pad([[drifting.A.item(), drifting.B.item(), drifting.drift.item()]], ((0, 2), (0, 0)))
    )
    assert flow[0] == pytest.approx([0.5, 1, 2])


def ramped():
    start = lq.Waypoint(0, lq.Parameter("start", [1]))
    return lq.Problem(lq.System(0.5 + lq.t, 1, dt=DT), horizon=1, cost=lq.Cost(Q=1, R=1), waypoints=start)


def test_a_system_that_varies_is_read_at_its_samples():
    solution = ramped().solve()
    x, u = solution.x(TIMES[:11])[:, 0], solution.samples[1][:, 0]
    assert x[1:] == pytest.approx((0.5 + TIMES[:10]) * x[:-1] + u, abs=1e-12)
    assert lq.Controller(ramped()).step([1]) == pytest.approx(u[0])


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: lq.System(*PLANTS["dead time"], dt=DT).continuous(), "eigenvalue 0"),
        (lambda: lq.System(*PLANTS["negative poles"], dt=DT).continuous(), "eigenvalue -1.1"),
        (lambda: lq.System(1, 1, dt=0), "dt must be positive"),
        (lambda: lq.System.from_model(control.ss(1, 1, 1, 0, True)), "period is not given"),
        (lambda: posed("nilpotent", stops=lambda x: [lq.Waypoint(0.25, x[0] <= 1)]), "between the samples"),
        (
            lambda: posed("nilpotent", limits=lambda x, u: [lq.PathConstraint(u <= 1, during=(0, 0.25))]),
            "between the",
        ),
        (lambda: posed("nilpotent", limits=lambda x, u: [lq.rate(x[0]) <= 1]), "has no rate"),
        (lambda: posed("nilpotent", limits=lambda x, u: [lq.KeepOut(lq.norm(x) <= 1)]), "KeepOut"),
        (lambda: posed("nilpotent", hold=0.2), "cannot take Hold"),
        (lambda: posed("nilpotent").solve(lq.Discretized(5)), "for continuous systems"),
        (lambda: lq.Controller(ramped(), terminal_set=True), "vary with time"),
        (lambda: posed("nilpotent").kernel(), "for continuous systems"),
        (lambda: lq.Problem(lq.System(1, 1, dt=DT), horizon=0.25, cost=lq.Cost(R=1)), "no whole number"),
        (lambda: lq.Problem(lq.System(1, 1, dt=DT), horizon=np.inf, cost=lq.Cost(R=1)), "finite horizon"),
    ],
)
def test_what_is_refused(call, words):
    with pytest.raises(lq.ModelError, match=words):
        call()


@pytest.mark.parametrize("seed", [16, 55])
def test_states_without_weight_or_motion_do_not_stall_it(seed):
    """The first needs the costates from their recursion, and the second the samples."""
    rng = np.random.default_rng(seed)
    n, m, count = rng.integers(1, 7), rng.integers(1, 3), int(rng.choice([1, 2, 5, 20, 60, 200]))
    dt, A = float(rng.choice([1e-3, 0.1, 1, 60])), rng.normal(size=(n, n))
    A[rng.integers(n)] *= rng.integers(2)
    A *= rng.uniform(0.3, 1.15) / max(abs(np.linalg.eigvals(A)).max(), 0.5)
    system, start = lq.System(A, rng.normal(size=(n, m)), dt=dt), rng.normal(size=n)
    cost = lq.Cost(Q=np.diag(rng.integers(0, 2, n)), R=rng.choice([0, 0.1, 1]), Qf=1)
    cost += lq.Cost.integral(abs(system.u[0])) if seed == 55 else 0
    limits = [abs(system.u) <= 0.7, abs(system.x[0]) <= abs(start[0]) + 1]
    problem = lq.Problem(
        system, horizon=count * dt, cost=cost, waypoints=lq.Waypoint(0, start), constraints=limits
    )
    assert problem.solve(lq.Certified(max_rounds=2)).gap <= 1e-6


def test_a_conflict_is_at_samples_and_does_not_blame_the_hold():
    early = posed("dead time", limits=lambda x, u: [lq.PathConstraint(x[0] <= 0, during=(0.5, 1))])
    with pytest.raises(lq.InfeasibleError) as caught:
        early.solve()
    samples = np.concatenate([np.ravel(conflict.times) for conflict in caught.value.conflicts]) / DT
    assert samples == pytest.approx(samples.round())
    assert "hold that" not in str(caught.value)
