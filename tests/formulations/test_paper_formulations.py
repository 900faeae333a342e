"""SOC, Discretized and EpsilonTightened against the paper's figure and the dense Gram program."""

import logging

import attrs
import numpy as np
import pytest
from audit import assert_sound, audit
from dense import solve_dense
from plain import Band, Plain, at
from reference import REFERENCES, bryson_denham
from scipy import integrate, linalg

import lqdsl as lq

PENDULUM = REFERENCES["pendulum"].plain
TIMES = np.linspace(0, 1, 37)
MASS = Plain(
    T=1.0, A=[[0, 1], [0, 0]], B=[[0], [1]], R=[[0.5]], qf=[0, -3.0],
    stops={0.0: [0, 1], 0.6: [0.3, None]}, bands=(Band(C=[[0, 1]], lower=-0.9, upper=1.6),),
)  # fmt: skip
CASES = {
    "Q = 0": attrs.evolve(MASS, qf=[0, -6.0]),
    "Q != 0": attrs.evolve(MASS, A=[[0, 1], [-2, -0.3]], Q=[[2, 0.3], [0.3, 1]], qf=[0, -8.0]),
    "time-varying": attrs.evolve(
        MASS,
        A=lambda t: [[0, 1], [-1 - np.cos(3 * t), -0.1]],
        B=lambda t: [[0], [1 + t / 2]],
        Q=lambda t: np.diag([1 + t, 0.2]),
        R=lambda t: [[0.5 + t / 4]],
        qf=[0, -6.0],
        bands=(Band(C=lambda t: [[0.3 * t, 1]], upper=lambda t: 1.9 - t / 5),),
    ),
    "drift and cross term": attrs.evolve(
        MASS, Q=np.eye(2), N=[[0.2], [0.3]], drift=lambda t: [0, 2 * np.sin(4 * t)], x_ref=[0.5, 0.2], qf=[0, -8.0]
    ),
    "uncontrollable": Plain(
        T=1.0, A=[[0, 1], [0, -1]], B=[[1], [0]], R=[[1]], qf=[-5.0, 0],
        stops={0.0: [0, 1]}, bands=(Band(C=[[1, 0.5]], upper=1.5),),
    ),
}  # fmt: skip


@pytest.mark.parametrize(
    ("formulation", "final_rate", "peak_torque", "cost", "safe"),
    [
        (lq.SOC(200, norm_weight=100), 1.4992, 7.2296, -149.6152, True),
        (lq.SOC(400, norm_weight=100), 1.8156, 7.7744, -181.1676, True),
        (lq.SOC(800, norm_weight=100), 2.0738, 8.2489, -206.8916, True),
        (lq.SOC(200, norm_weight=100, eta={"band1": 0.1}), 2.5506, 9.1463, -254.2133, True),
        (lq.SOC(200, norm_weight=100, eta={"band1": 0.01}), 2.8941, 10.23, -287.3546, False),
        (lq.Discretized(200), 3.2324, 11.58, -308.4351, False),
    ],
    ids=str,
)
def test_the_pendulum_gives_the_papers_figure(formulation, final_rate, peak_torque, cost, safe):
    solution = PENDULUM.declare().solve(formulation)
    assert solution.x(1.0)[1] == pytest.approx(final_rate, abs=0.005)
    assert solution.x(np.linspace(0, 1, 40001))[:, 2].max() == pytest.approx(peak_torque, abs=0.01)
    assert solution.cost == pytest.approx(cost, abs=2e-3)
    assert solution.guaranteed == safe
    assert (audit(PENDULUM, solution).excess <= 1e-9) == safe


def test_the_printed_weights_leave_the_constraints_idle_and_soc_infeasible():
    problem = attrs.evolve(PENDULUM, R=[[1e4]], qf=[0, -1e6, 0]).declare()
    solution = problem.solve()
    assert solution.cost == pytest.approx(6_492_702.88, abs=0.01)
    assert solution.x(1.0)[1] == pytest.approx(-1.1439, abs=1e-4)
    with pytest.raises(lq.InfeasibleError, match=r"itself is feasible.*too coarse.*more points") as caught:
        problem.solve(lq.SOC(200))
    assert caught.value.conflicts == ()


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(
    ("formulation", "options"),
    [
        (lq.SOC(25), {"soc": True}),
        (lq.SOC(25, norm_weight=3), {"soc": True, "norm_weight": 3}),
        (lq.SOC(25, norm_weight=2, ridge=1e-3), {"soc": True, "norm_weight": 2, "ridge": 1e-3}),
        (lq.Discretized(25), {"soc": False}),
        (lq.EpsilonTightened(25, eps=0.1), {"soc": False, "eps": 0.1}),
    ],
    ids=str,
)
def test_the_sparse_program_is_the_dense_gram_program(case, formulation, options):
    plain = CASES[case]
    solution, dense = plain.declare().solve(formulation), solve_dense(plain, 25, **options)
    assert dense.cost > attrs.evolve(plain, bands=()).declare().solve().cost + 1e-3  # the constraint binds
    assert solution.cost == pytest.approx(dense.cost, rel=2e-5 if "ridge" in options else 2e-6)
    np.testing.assert_allclose(solution.x(TIMES), dense.x(TIMES), atol=3e-4)
    if options["soc"]:
        assert_sound(plain, solution)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("formulation", [lq.SOC(30), lq.Discretized(7), None], ids=str)
def test_integrating_the_returned_control_gives_the_returned_state(case, formulation):
    plain = CASES[case]
    solution = plain.declare().solve(formulation)
    state = solution.x(0.0)
    for start, end in zip(solution.knots, solution.knots[1:], strict=False):

        def slope(t, x, end=end):
            drift = 0.0 if plain.drift is None else at(plain.drift, t)
            return at(plain.A, t) @ x + at(plain.B, t) @ solution.u(min(t, np.nextafter(end, 0))) + drift

        state = integrate.solve_ivp(slope, (start, end), state, "DOP853", rtol=1e-11, atol=1e-13).y[:, -1]
        np.testing.assert_allclose(state, solution.x(end), atol=1e-8)


@pytest.mark.parametrize("formulation", [lq.SOC(5), lq.Discretized(5), None], ids=str)
def test_without_constraints_the_answer_is_riccatis(formulation):
    A, B, Q, R, Qf = np.array([[0, 1], [2, -0.5]]), np.array([[0], [1.0]]), np.diag([3.0, 1]), 0.2, np.eye(2)
    start = np.array([1.0, -2.0])
    hamiltonian = np.block([[A, -B @ B.T / R], [-Q, -A.T]])
    solution = Plain(T=2.0, A=A, B=B, Q=Q, R=[[R]], Qf=Qf, stops={0.0: start}).declare().solve(formulation)

    def riccati(t):
        X, Y = np.split(linalg.expm(hamiltonian * (t - 2.0)) @ np.vstack([np.eye(2), Qf]), 2)
        return Y @ np.linalg.inv(X)

    assert solution.cost == pytest.approx(start @ riccati(0) @ start, rel=1e-9)
    for t in (0.0, 0.7, 2.0):
        np.testing.assert_allclose(solution.u(t), -B.T @ riccati(t) @ solution.x(t) / R, atol=1e-7)


def test_verification_catches_a_spike_between_two_grid_points():
    def ceiling(t):
        return 0.3 - 0.2 * np.exp(-(((t - 0.5123) / 4e-4) ** 2))

    plain = attrs.evolve(bryson_denham(0.3), bands=(Band(C=[[1, 0]], upper=ceiling),))
    solution = plain.declare().solve(lq.Discretized(21))
    margin = solution.margins["band0"]
    assert not solution.guaranteed
    assert solution.gap is None
    assert margin.time == pytest.approx(0.5123, abs=1e-5)
    assert margin.slack == pytest.approx(0.1 - 0.5123 * (1 - 0.5123), abs=1e-6)
    certified = plain.declare().solve()
    assert certified.x(0.5123)[0] <= 0.1 + 1e-9
    assert "PathConstraint 'band0'" in certified.sampled


def test_soc_is_safe_under_a_drift_that_the_norm_does_not_see():
    system = lq.System([[0]], [[1]], drift=lambda t: [20 * np.pi * np.cos(20 * np.pi * t)])
    problem = lq.Problem(
        system, horizon=1, cost=lq.Cost(R=1), waypoints=[lq.Waypoint(0, [0])],
        constraints=[lq.PathConstraint(system.x[0] <= 0.9, during=(0.2, 1))],
    )  # fmt: skip
    assert not problem.solve(lq.Discretized(11)).guaranteed
    solution = problem.solve(lq.SOC(11))
    assert solution.guaranteed
    assert solution.x(np.linspace(0.2, 1, 4001)).max() <= 0.9


@pytest.mark.parametrize("case", ["Q = 0", "Q != 0", "drift and cross term"])
def test_the_costs_are_ordered_as_the_nested_sets_imply(case):
    problem, count = CASES[case].declare(), 150
    kernel, times, radius = problem.kernel(), np.linspace(0, 1, 601), 0.5 / (count - 1)
    eta, omega = kernel.eta("band0", times, radius), kernel.omega("band0", times, radius)
    y0 = 1.2 * kernel.norm(problem.solve())
    tightened = problem.tightened(float((eta * y0 + omega).max())).solve()
    assert kernel.norm(tightened) <= y0
    soc, automatic = problem.solve(lq.SOC(count)), problem.solve(lq.EpsilonTightened(count, eps="auto"))
    assert problem.solve(lq.Discretized(count)).lower_bound < problem.solve().cost < soc.cost < tightened.cost
    assert soc.cost <= automatic.cost + 1e-7
    assert_sound(CASES[case], automatic)


@pytest.mark.parametrize("wall", [1 / 6, 0.1, 0.02])
def test_tightening_bryson_denham_moves_its_wall(wall):
    assert bryson_denham(0.3).declare().tightened(0.3 - wall).solve().cost == pytest.approx(
        4 / (9 * wall), rel=1e-6
    )


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(
    "formulation",
    [lq.SOC(20, norm_weight=3), lq.SOC(20, ridge=1e-3), lq.Discretized(20), lq.EpsilonTightened(9, eps=0.1)],
    ids=str,
)
def test_the_representers_rebuild_the_trajectory(case, formulation):
    problem = CASES[case].declare()
    solution = problem.solve(formulation)
    found = solution.representer
    kernel = problem.kernel(norm_weight=found.norm_weight)
    rebuilt = np.einsum("tmij,mj->ti", kernel(TIMES[:, None], found.times), found.coefficients)
    np.testing.assert_allclose(kernel.offset(TIMES) + rebuilt, solution.x(TIMES), atol=1e-7)
    gram = kernel.gram(found.times)
    norm = np.sqrt(found.coefficients.ravel() @ gram @ found.coefficients.ravel())
    assert kernel.norm(solution) == pytest.approx(norm, rel=1e-7)


def test_grids_by_name_windows_and_unsorted_times():
    plain = attrs.evolve(
        MASS,
        bands=(
            Band(C=[[0, 1]], upper=1.6, during=(0.71, 1.0)),
            Band(C=[[1, 0]], upper=2, during=(0.41, 0.42)),
        ),
    )
    problem = plain.declare()
    times = np.linspace(0, 1, 41)
    plain_grid = problem.solve(lq.SOC({"band0": 41, "band1": 3}))
    shuffled = problem.solve(lq.SOC({"band0": [*times[::-1], *times[:5]], "band1": [0, 1]}))
    assert shuffled.cost == pytest.approx(plain_grid.cost, rel=1e-8)
    assert_sound(plain, shuffled)
    assert {0.41, 0.42, 0.6, 0.71} <= set(shuffled.knots)


def test_radii_must_cover_the_window():
    problem = MASS.declare()
    assert problem.solve(lq.SOC(21, radii=0.025)).cost == pytest.approx(
        problem.solve(lq.SOC(21)).cost, rel=1e-7
    )
    wider = problem.solve(lq.SOC(21, radii={"band0": np.full(21, 0.06)}))
    assert wider.guaranteed
    assert wider.cost > problem.solve(lq.SOC(21)).cost + 1e-3
    with pytest.raises(lq.ModelError, match=r"do not cover.*'band0'.*\(0.02, 0.03\)"):
        problem.solve(lq.SOC(21, radii=0.02))


@pytest.mark.parametrize(
    "formulation", [lq.SOC(9), lq.Discretized(9), lq.EpsilonTightened(9, eps=0.1)], ids=str
)
def test_constraints_on_the_control_are_refused(formulation):
    with pytest.raises(lq.ModelError, match=r"'band0'.*control.*Certified"):
        REFERENCES["double_integrator_saturated"].plain.declare().solve(formulation)


def test_an_infeasible_tightening_says_what_is_to_blame():
    with pytest.raises(lq.InfeasibleError, match="grid is too coarse for a safe margin"):
        bryson_denham(0.05).declare().solve(lq.EpsilonTightened(4, eps="auto"))
    with pytest.raises(lq.InfeasibleError, match="smaller eps"):
        bryson_denham(0.2).declare().solve(lq.EpsilonTightened(20, eps=0.3))
    with pytest.raises(lq.InfeasibleError, match="fixed on the boundary of PathConstraint 'band0'"):
        REFERENCES["betts_biehn_campbell"].plain.declare().solve(lq.SOC(50))
    with pytest.raises(lq.InfeasibleError, match=r"initial state has x0 = 0, above its bound -0\.1"):
        bryson_denham(-0.1).declare().solve(lq.SOC(50))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: lq.Discretized(10**9), "limit of 1000000"),
        (lambda: lq.SOC({"a": range(10**9)}), "limit of 1000000"),
        (lambda: lq.SOC(0), "whole number >= 1"),
        (lambda: lq.SOC(2.5), "whole number >= 1"),
        (lambda: lq.SOC([]), "flat array"),
        (lambda: lq.SOC("many"), "flat array"),
        (lambda: lq.SOC([0, np.nan]), "not finite"),
        (lambda: lq.SOC(5, eta={"a": -1}), r"eta\['a'\] must be"),
        (lambda: lq.SOC(5, norm_weight=0), "norm_weight must be"),
        (lambda: lq.EpsilonTightened(5, eps="some"), "or 'auto'"),
        (lambda: lq.Certified(tol=-1), "tol must be"),
        (lambda: MASS.declare().solve(lq.SOC([0, 2])), "t = 2 is outside the horizon"),
        (lambda: MASS.declare().solve(lq.SOC(5, eta={"speed": 1})), "names 'speed'.*band0"),
        (lambda: MASS.declare().solve(lq.Discretized({})), "no entry for PathConstraint 'band0'"),
        (lambda: MASS.declare().solve("soc"), "formulation must be an object"),
        (lambda: MASS.declare().solve().x(1.5), r"x\(t\): t = 1.5 is outside the horizon \[0, 1\]"),
        (lambda: MASS.declare().solve().u([0, np.nan]), "outside the horizon"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(lq.ModelError, match=message):
        build()


@pytest.mark.parametrize("formulation", [lq.SOC(100), lq.Discretized(100)], ids=str)
def test_the_first_units_suit_an_optimum_that_the_limits_decide(formulation, caplog):
    with caplog.at_level(logging.DEBUG, "lqdsl"):
        PENDULUM.declare().solve(formulation, backend="clarabel")
    assert not any("own units" in message for message in caplog.messages)
    assert any(message.startswith("clarabel") for message in caplog.messages)
