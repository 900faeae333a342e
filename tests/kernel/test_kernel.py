"""The kernel against closed forms, quadrature and an independent integration."""

import math

import attrs
import numpy as np
import pytest
from dense import DenseKernel
from plain import Band, Plain, at
from scipy import integrate, linalg

import lqdsl as lq

MASS = Plain(T=1.0, A=[[0, 1], [0, 0]], B=[[0], [1]], R=[[0.5]], stops={}, bands=(Band(C=[[1, 2]], upper=9),))
CASES = {
    "Q = 0": MASS,
    "Q != 0": attrs.evolve(MASS, A=[[0, 1], [3, -0.3]], Q=[[2, 0.3], [0.3, 1]], N=[[0.1], [0.2]]),
    "fast": attrs.evolve(MASS, A=[[0, 9], [-9, -1]], Q=np.eye(2)),
    "time-varying": attrs.evolve(
        MASS,
        A=lambda t: [[0, 1], [-1 - np.cos(3 * t), -0.1]],
        B=lambda t: [[t], [1.0]],
        Q=lambda t: np.diag([1 + t, 0.2]),
        R=lambda t: [[0.5 + t]],
        bands=(Band(C=lambda t: [[np.cos(t), t]], upper=lambda t: 9 + np.sin(5 * t)),),
    ),
}
TIMES = np.array([0.0, 0.13, 0.5, 0.77, 1.0])


def test_the_scalar_closed_form():
    kernel = Plain(T=1.0, A=[[0]], B=[[1]], Q=[[1]], R=[[1]], stops={}).declare().kernel()
    s, t = np.minimum(TIMES[:, None], TIMES), np.maximum(TIMES[:, None], TIMES)
    np.testing.assert_allclose(
        kernel(TIMES[:, None], TIMES)[..., 0, 0], np.exp(s - 1) * np.cosh(1 - t), rtol=1e-12
    )
    assert kernel(0.2, 0.6).shape == (1, 1)
    assert math.cosh(0) <= kernel.gamma() <= 1.0001  # K(t, t) is largest at t = 1


def test_the_double_integrators_gramian_and_its_least_energy_transfer():
    gramian, target = MASS.declare().kernel().gramian(), np.array([1.0, -2.0])
    np.testing.assert_allclose(gramian, 2 * np.array([[1 / 3, 1 / 2], [1 / 2, 1]]), rtol=1e-13)
    for plain in CASES.values():
        problem = attrs.evolve(plain, stops={0.0: [0, 0], 1.0: target}, bands=()).declare()
        kernel, solution = problem.kernel(), problem.solve()
        coefficient = np.linalg.solve(kernel.gramian(), target)
        assert solution.cost == pytest.approx(target @ coefficient, rel=1e-9)
        np.testing.assert_allclose(solution.x(TIMES), kernel.K1(TIMES, 1.0) @ coefficient, atol=1e-8)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("weight", [1.0, 7.0])
def test_it_is_the_independent_kernel_and_symmetric_and_positive(case, weight):
    kernel, dense = CASES[case].declare().kernel(norm_weight=weight), DenseKernel(CASES[case], weight)
    values = kernel(TIMES[:, None], TIMES)
    np.testing.assert_allclose(values, [[dense(s, t) for t in TIMES] for s in TIMES], atol=1e-9)
    np.testing.assert_allclose(
        kernel.K0(TIMES[:, None], TIMES) + kernel.K1(TIMES[:, None], TIMES), values, atol=1e-11
    )
    np.testing.assert_allclose(kernel.K1(0.0, TIMES), 0, atol=1e-14)
    gram = kernel.gram(TIMES)
    np.testing.assert_allclose(gram, gram.T, atol=1e-14)
    assert np.linalg.eigvalsh(gram)[0] > 0
    largest = np.linalg.eigvalsh(kernel(np.linspace(0, 1, 501), np.linspace(0, 1, 501)))[:, -1].max()
    assert np.sqrt(largest) <= kernel.gamma() <= np.sqrt(largest) * 1.001


@pytest.mark.parametrize("case", CASES)
def test_the_reproducing_property(case):
    plain, t = CASES[case], 0.6
    kernel, start = plain.declare().kernel(), np.array([0.4, -1.0])
    x = integrate.solve_ivp(
        lambda s, x: at(plain.A, s) @ x + at(plain.B, s) @ [np.sin(5 * s)],
        (0, 1), start, "DOP853", rtol=1e-12, atol=1e-14, dense_output=True,
    ).sol  # fmt: skip
    nodes, weights = np.polynomial.legendre.leggauss(30)
    total = kernel(0.0, t).T @ start
    for a, b in ((0, t), (t, 1)):
        times = a + (b - a) * (nodes + 1) / 2
        for s, weight, K, U in zip(times, weights, kernel(times, t), kernel.control(times, t), strict=True):
            Q, N = (
                np.zeros(shape) if data is None else at(data, s)
                for data, shape in ((plain.Q, (2, 2)), (plain.N, (2, 1)))
            )
            u = np.array([np.sin(5 * s)])
            total += (
                weight * (b - a) / 2 * (K.T @ (Q @ x(s) + N @ u) + U.T @ (N.T @ x(s) + at(plain.R, s) @ u))
            )
    np.testing.assert_allclose(total, x(t), atol=1e-9)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("radius", [0.01, 0.45])
def test_eta_and_omega_are_tight_upper_bounds(case, radius):
    plain = CASES[case]
    kernel, dense, band = plain.declare().kernel(norm_weight=2), DenseKernel(plain, 2), plain.bands[0]
    for t, eta, omega in zip(
        TIMES, kernel.eta("band0", TIMES, radius), kernel.omega("band0", TIMES, radius), strict=True
    ):
        cover = (max(t - radius, 0), min(t + radius, 1))
        sampled = dense.eta(lambda s: at(band.C, s)[0], t, cover)
        assert sampled * (1 - 1e-8) <= eta[0] <= sampled * 1.005
        moved = max(abs(at(band.upper, s) - at(band.upper, t)) for s in np.linspace(*cover, 401))
        assert moved - 1e-11 <= omega[0] <= moved + 1e-4


def test_eta_keeps_its_digits_on_a_tiny_interval():
    system = lq.System([[0]], [[1]])
    problem = lq.Problem(
        system, horizon=1, cost=lq.Cost(R=1e6), constraints=[lq.PathConstraint(system.x[0] <= 1, name="x")]
    )
    assert problem.kernel().eta("x", 0.5, 2.0**-30)[0] == pytest.approx(math.sqrt(2.0**-30 / 1e6), rel=1e-8)


@pytest.mark.parametrize("case", ["Q = 0", "Q != 0"])
def test_the_transversality_condition(case):
    plain = attrs.evolve(CASES[case], stops={0.0: [0, 0]}, bands=(), Qf=np.diag([2.0, 1]), qf=[1.0, -3])
    problem = plain.declare()
    solution = problem.solve()
    gradient = 2 * at(plain.Qf, 0) @ solution.x(1.0) + plain.qf
    np.testing.assert_allclose(
        solution.x(TIMES), problem.kernel().K1(TIMES, 1.0) @ (-gradient / 2), atol=1e-9
    )
    np.testing.assert_allclose(solution.costate(1.0), gradient, atol=1e-9)


def test_the_controllability_test():
    def controllable(A, B):
        return lq.Problem(lq.System(A, B), horizon=1, cost=lq.Cost(R=1)).kernel().is_controllable()

    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    assert controllable(np.eye(12, k=1), np.eye(12)[:, -1])  # its Gramian is singular to rounding
    assert controllable(np.zeros((2, 2)), lambda t: [[1], [t]])
    assert controllable([[0, 1e-9], [0, 0]], [0, 1e6])
    assert not controllable(np.eye(2), [1, 1])
    assert not controllable(np.zeros((2, 2)), lambda t: [[1 + t], [2 + 2 * t]])
    assert not controllable(turn @ np.diag([1.0, 2, 3]) @ turn.T, turn @ [1, 1, 0])


class TestInfiniteHorizon:
    A, B, start = np.array([[0, 1], [1.0, 0]]), np.array([[0], [1.0]]), np.array([1.0, 0.5])
    P = linalg.solve_continuous_are(A, B, np.eye(2), np.eye(1))

    def problem(self, horizon, constrained=False):
        system = lq.System(self.A, self.B)
        return lq.Problem(
            system, horizon=horizon, cost=lq.Cost(Q=1, R=1),
            waypoints=[lq.Waypoint(0, self.start)] + [lq.Waypoint(2, system.x[0] == -0.5)] * constrained,
            constraints=[lq.PathConstraint(system.x[1] >= -1.4, during=(0, 3))] * constrained,
        )  # fmt: skip

    def test_it_is_the_algebraic_regulator(self):
        solution = self.problem(math.inf).solve()
        assert solution.cost == pytest.approx(self.start @ self.P @ self.start, rel=1e-10)
        for t in (0.3, 7.0):
            state = linalg.expm((self.A - self.B @ self.B.T @ self.P) * t) @ self.start
            np.testing.assert_allclose(solution.x(t), state, atol=1e-10)
            np.testing.assert_allclose(solution.u(t), -self.B.T @ self.P @ state, atol=1e-10)
            np.testing.assert_allclose(solution.costate(t), 2 * self.P @ state, atol=1e-9)

    def test_its_kernel_and_its_constrained_optimum_are_the_limits_of_long_horizons(self):
        endless, long = self.problem(math.inf, True), self.problem(40.0, True)
        times = np.array([0.0, 1.0, 6.0])
        np.testing.assert_allclose(
            endless.kernel()(times[:, None], times), long.kernel()(times[:, None], times), atol=1e-11
        )
        np.testing.assert_allclose(endless.kernel()(0, 0), np.linalg.inv(np.eye(2) + self.P), atol=1e-12)
        assert endless.solve().cost == pytest.approx(long.solve().cost, rel=2e-6)
        grid = np.linspace(0, 3, 400)
        assert endless.solve(lq.SOC(grid)).cost == pytest.approx(long.solve(lq.SOC(grid)).cost, rel=1e-6)
