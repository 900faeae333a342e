"""Three plants whose loops ride their state limits, and MPC for them without lqdsl."""

import functools
import math

import attrs
import numpy as np
from scipy import linalg, sparse

_floats = functools.partial(np.array, dtype=float)


@attrs.frozen(kw_only=True, slots=False)
class Plant:
    """x' = Ax + Bu with lowest <= x <= highest and |u| <= strongest. A stage is [x; u] at a period's start."""

    A: np.ndarray = attrs.field(converter=_floats)
    B: np.ndarray = attrs.field(converter=_floats)
    Q: np.ndarray = attrs.field(converter=_floats)
    R: np.ndarray = attrs.field(converter=_floats)
    lowest: np.ndarray = attrs.field(converter=_floats)
    highest: np.ndarray = attrs.field(converter=_floats)
    start: np.ndarray = attrs.field(converter=_floats)
    strongest: float
    period: float
    periods: int
    steps: int

    @property
    def n(self):
        return len(self.A)

    @functools.cached_property
    def generator(self):
        """The derivative of [x; u] while u is held."""
        return np.pad(np.hstack([self.A, self.B]), ((0, self.B.shape[1]), (0, 0)))

    @functools.cached_property
    def flow(self):
        """From a stage to the next state."""
        return linalg.expm(self.period * self.generator)[: self.n]

    @functools.cached_property
    def weight(self):
        """A period's cost as a form on its stage, by Gauss quadrature that is exact to rounding here."""
        nodes, weights = np.polynomial.legendre.leggauss(16)
        flows = np.array([linalg.expm(self.period * (1 + node) / 2 * self.generator) for node in nodes])
        return np.tensordot(
            self.period / 2 * weights, flows.mT @ linalg.block_diag(self.Q, self.R) @ flows, 1
        )

    @functools.cached_property
    def to_go(self):
        """The final weight: the cost of the rest without limits."""
        return linalg.solve_continuous_are(self.A, self.B, self.Q, self.R)


def _quadrotor():
    """Position, attitude, velocity and body rates about hover, driven by the changes of the four thrusts."""
    A, B = np.eye(12, k=6), np.zeros((12, 4))
    A[6, 4], A[7, 3] = 9.81, -9.81
    B[8:] = [[2, 2, 2, 2], [0, 70, 0, -70], [-70, 0, 70, 0], [6, -6, 6, -6]]
    box = np.array([10, 10, 10, 0.2, 0.2, 1, 1, 1, 1, 2, 2, 2])
    Q, start = np.diag(np.repeat([10, 1, 1, 0.1], 3)), np.pad([-4, 3, -2, 0, 0, 0.5], (0, 6))
    loop = {"strongest": 0.5, "period": 0.05, "periods": 25, "steps": 120}
    return Plant(A=A, B=B, Q=Q, R=np.eye(4), lowest=-box, highest=box, start=start, **loop)


def _chain():
    """Six masses on springs. Each actuator acts between two of them, and the middle two have little room."""
    A, B = np.eye(12, k=6), np.zeros((12, 3))
    A[6:, :6] = linalg.toeplitz([-2, 1, 0, 0, 0, 0])
    B[[6, 8, 9], range(3)], B[[7, 10, 11], range(3)] = 1, -1
    box, start = np.where(np.isin(range(12), [2, 3]), 0.3, 2), np.pad([1.5, 0, 0, 0, 0, -1], (0, 6))
    loop = {"strongest": 0.5, "period": 0.25, "periods": 30, "steps": 100}
    return Plant(A=A, B=B, Q=np.eye(12), R=30 * np.eye(3), lowest=-box, highest=box, start=start, **loop)


def _cart():
    """It travels at its top speed, and must stop at a wall 5 mm past its goal."""
    limits = {"lowest": [-10, -1], "highest": [0.005, 1], "strongest": 1.0}
    loop = {"start": [-6, 0], "period": 0.1, "periods": 20, "steps": 100}
    return Plant(A=np.eye(2, k=1), B=[[0], [1]], Q=np.diag([1, 0]), R=[[0.1]], **limits, **loop)


PLANTS = {"cart": _cart(), "quadrotor": _quadrotor(), "chain": _chain()}


def _safe_rows(plant):
    """Rows on a stage that, kept with a margin, keep the state's limits over the period; and that margin.

    They are the last four Bernstein coefficients of the quartic that matches x and x' at both ends and x midway.
    Its error is at most h⁵ max|x⁽⁵⁾| / 5! times the peak of s²(1 - s)²|s - 1/2|, which is 1 / (50 √5).
    """
    step = plant.period * plant.generator
    end = linalg.expm(step)
    matched = np.array([np.eye(len(step)), step, linalg.expm(step / 2), step @ end, end])[:, : plant.n]
    of_coefficients = [
        [1, 0, 0, 0, 0],
        [-4, 4, 0, 0, 0],
        np.array([1, 4, 6, 4, 1]) / 16,
        [0, 0, 0, -4, 4],
        np.eye(5)[4],
    ]
    rows = np.tensordot(np.linalg.inv(of_coefficients)[1:], matched, 1).reshape(-1, len(step))
    largest = np.append(np.maximum(plant.highest, -plant.lowest), np.full(plant.B.shape[1], plant.strongest))
    fifth = np.abs(np.linalg.matrix_power(step, 5)) @ linalg.expm(np.abs(step)) @ largest
    return rows, fifth[: plant.n] / (math.factorial(5) * 50 * math.sqrt(5))


def condensed(plant, *, safe):
    """The Hessian and the limited rows, both on [start; controls], and the rows' bounds. The controls come first."""
    n, count = len(plant.B), plant.periods * plant.B.shape[1]
    rows, margin = _safe_rows(plant) if safe else (plant.flow, 0.0)
    given = np.eye(n + count)  # everything is a matrix on [start; controls]
    state, stages = given[:n], []
    for controls in np.split(given[n:], plant.periods):
        stages.append(np.vstack([state, controls]))
        state = plant.flow @ stages[-1]
    stages = np.array(stages)
    hessian = 2 * ((stages.mT @ plant.weight @ stages).sum(axis=0) + state.T @ plant.to_go @ state)
    limited = np.vstack([given[n:], *(rows @ stages)])
    repeats, steered = (len(limited) - count) // n, np.abs(limited[:, n:]).max(axis=1) > 1e-14
    upper = np.append(np.full(count, plant.strongest), np.tile(plant.highest - margin, repeats))[steered]
    lower = np.append(np.full(count, -plant.strongest), np.tile(plant.lowest + margin, repeats))[steered]
    return hessian, limited[steered], lower, upper


def dense_daqp(plant, *, safe):
    """The controls are the variables, with their limits as simple bounds. DAQP keeps its active set."""
    import daqp

    (n, m), (hessian, limited, lower, upper) = plant.B.shape, condensed(plant, safe=safe)
    drift, slope = limited[:, :n].copy(), hessian[n:, :n].copy()
    matrices = hessian[n:, n:].copy(), limited[plant.periods * m :, n:].copy()
    solver, offsets = daqp.Model(), drift @ plant.start
    solver.setup(matrices[0], slope @ plant.start, matrices[1], upper - offsets, lower - offsets)
    solver.settings = {"primal_tol": 1e-9}

    def step(x):
        offsets = drift @ x
        solver.update(f=slope @ x, bupper=upper - offsets, blower=lower - offsets)
        controls, _, flag, _ = solver.solve()
        if flag <= 0:
            raise RuntimeError(f"DAQP ended with {flag}")
        return controls[:m]

    return step


def osqp_model(plant):
    """The solver, with the stages as its variables, and its bounds. The first of those are for the start."""
    import osqp

    (n, m), periods = plant.B.shape, plant.periods
    size, ties = periods * (n + m) + n, (periods + 1) * n
    dynamics = sparse.kron(sparse.eye(periods + 1), np.eye(n, n + m))
    dynamics -= sparse.kron(sparse.eye(periods + 1, k=-1), plant.flow)
    A = sparse.vstack([dynamics.tocsc()[:, :size], sparse.eye(size)], format="csc")
    P = sparse.triu(2 * sparse.block_diag([plant.weight] * periods + [plant.to_go]), format="csc")
    A.eliminate_zeros()
    P.eliminate_zeros()
    upper = np.append(np.zeros(ties), np.resize(np.append(plant.highest, [plant.strongest] * m), size))
    lower = np.append(np.zeros(ties), np.resize(np.append(plant.lowest, [-plant.strongest] * m), size))
    upper[ties : ties + n], lower[ties : ties + n] = np.inf, -np.inf
    solver, settings = osqp.OSQP(), {"max_iter": 100_000, "check_termination": 5, "verbose": False}
    solver.setup(P, np.zeros(size), A, lower, upper, eps_abs=1e-3, eps_rel=1e-3, **settings)
    return solver, lower, upper


def sparse_osqp(plant):
    """OSQP starts from its last answer, moved on by one period."""
    (n, m), (solver, lower, upper) = plant.B.shape, osqp_model(plant)
    ties = (plant.periods + 1) * n
    size = len(lower) - ties

    def moved_on(count, by):
        places = np.arange(count) + by
        return np.where(places < count, places, places - by)

    variables = moved_on(size, n + m)
    rows = np.append(moved_on(ties, n), ties + variables)

    def step(x):
        upper[:n] = lower[:n] = x
        solver.update(l=lower, u=upper)
        answer = solver.solve(raise_error=True)
        solver.warm_start(answer.x[variables], answer.y[rows])
        return answer.x[n : n + m].clip(-plant.strongest, plant.strongest)

    return step
