"""The paper's method taken literally: the kernel from its differential equations, and the dense Gram program.

It shares no code with lqdsl, and serves as its oracle.
"""

import itertools

import attrs
import clarabel
import numpy as np
from audit import running_cost, terminal_cost
from plain import at
from scipy import integrate, sparse

TIGHT = {"method": "DOP853", "rtol": 1e-12, "atol": 1e-14, "dense_output": True}


class DenseKernel:
    """K and the offset from the flow of the Hamiltonian system on [x; costate; 1]. For mild dynamics only."""

    def __init__(self, plain, norm_weight=1.0):
        self.plain, self.weight = plain, norm_weight
        n = self.n = plain.sizes[0]
        size = 2 * n + 1
        flow = integrate.solve_ivp(
            lambda t, y: (self.field(t) @ y.reshape(size, size)).ravel(),
            (0, plain.T),
            np.eye(size).ravel(),
            **TIGHT,
        ).sol
        self.flow = lambda t: flow(np.atleast_1d(t)).T.reshape(-1, size, size)
        end = self.flow(plain.T)[0]
        # Solutions with costate(0) = -x(0) / weight, and those with costate(T) = 0.
        self.left = np.vstack([norm_weight * np.eye(n), -np.eye(n)])
        self.right = np.vstack([np.eye(n), -np.linalg.solve(end[n:-1, n:-1], end[n:-1, :n])])
        self.blend = np.linalg.inv(np.eye(n) + norm_weight * self.right[n:]) / norm_weight
        self.start = np.concatenate([np.zeros(n), -np.linalg.solve(end[n:-1, n:-1], end[n:-1, -1]), [1.0]])

    def data(self, t):
        plain, (n, m) = self.plain, self.plain.sizes
        shapes = ((plain.Q, (n, n)), (plain.N, (n, m)), (plain.x_ref, n), (plain.drift, n))
        return (
            at(plain.A, t),
            at(plain.B, t),
            at(plain.R, t),
            *(np.zeros(s) if d is None else at(d, t) for d, s in shapes),
        )

    def control(self, t):
        """u as a matrix on [x; costate; 1]."""
        _, B, R, _, N, reference, _ = self.data(t)
        return -np.linalg.solve(R, np.column_stack([N.T, B.T, -N.T @ reference]))

    def field(self, t):
        A, B, _, Q, N, reference, drift = self.data(t)
        states = np.column_stack([A, 0 * A, drift]) + B @ self.control(t)
        costates = np.column_stack([-Q, -A.T, Q @ reference]) - N @ self.control(t)
        return np.vstack([states, costates, np.zeros(2 * self.n + 1)])

    def factors(self, times):
        """Y and X, with K(s, t) = Y(s) X(t)' for s <= t."""
        rows = self.flow(times)[:, : self.n, :-1]
        return rows @ self.left @ self.blend, rows @ self.right

    def __call__(self, s, t):
        (Y, _), (_, X) = self.factors(min(s, t)), self.factors(max(s, t))
        return Y[0] @ X[0].T if s <= t else X[0] @ Y[0].T

    def gram(self, times, rows, other_times=None, other_rows=None):
        """rows[i]' K(times[i], other_times[j]) other_rows[j]."""
        other_times, other_rows = (times, rows) if other_times is None else (other_times, other_rows)
        y, x = ((rows[:, None] @ part)[:, 0] for part in self.factors(times))
        other_y, other_x = ((other_rows[:, None] @ part)[:, 0] for part in self.factors(other_times))
        return np.where(times[:, None] <= other_times, y @ other_x.T, x @ other_y.T)

    def offset(self, times):
        return (self.flow(times) @ self.start)[:, : self.n]

    def offset_cost(self):
        nodes, weights = np.polynomial.legendre.leggauss(80)
        times = self.plain.T * (nodes + 1) / 2
        y = self.flow(times) @ self.start
        u = np.array([self.control(t) @ state for t, state in zip(times, y, strict=True)])
        return self.plain.T / 2 * weights @ running_cost(self.plain, times, y[:, : self.n], u)

    def eta(self, row, point, cover):
        """The supremum, sampled; ``row`` is a function of t."""
        times = np.append(np.linspace(*cover, 41), point)
        gram = self.gram(times, np.array([row(t) for t in times]))
        return np.sqrt((np.diag(gram) + gram[-1, -1] - 2 * gram[-1]).max())


@attrs.frozen
class DenseSolution:
    cost: float
    x: object
    seconds: float  # in the solver


def sides(plain):
    """Each side of each band as functions c and d of time, with c'x <= d."""
    for band in plain.bands:
        for sign, bound in ((1, band.upper), (-1, band.lower)):
            if bound is not None:
                yield (
                    (lambda t, s=sign, C=band.C: s * at(C, t)[0]),
                    (lambda t, s=sign, d=bound: s * at(d, t).item()),
                )


def solve_dense(plain, count, *, soc, norm_weight=1.0, eps=0.0, ridge=0.0):
    """The program of the paper's section 5, for a fixed start, a linear terminal cost and one row per band."""
    kernel, n, grid = DenseKernel(plain, norm_weight), plain.sizes[0], np.linspace(0, plain.T, count)
    edges = np.concatenate([[0], (grid[1:] + grid[:-1]) / 2, [plain.T]])
    stops = [
        (t, np.eye(n)[i], v) for t, state in plain.stops.items() for i, v in enumerate(state) if v is not None
    ]
    functionals = [(t, row) for t, row, _ in stops]
    bounds, etas = [value - row @ kernel.offset(t)[0] for t, row, value in stops], []
    for c, d in sides(plain):
        for point, cover in zip(grid, itertools.pairwise(edges), strict=True):
            functionals.append((point, c(point)))
            times = np.linspace(*cover, 201) if soc else np.array([point])
            bounds.append(
                min(d(t) - c(t) @ x for t, x in zip(times, kernel.offset(times), strict=True)) - eps
            )
            etas.append(kernel.eta(c, point, cover) if soc else 0.0)
    if plain.qf is not None:
        functionals.append((plain.T, at(plain.qf, 0)))
    times, rows = (np.array(part) for part in zip(*functionals, strict=True))
    gram = kernel.gram(times, rows)
    penalised = gram + ridge * np.diag((rows**2).sum(axis=1))

    # With penalised = root root', the variables are y = root' α, whose length is the norm, and the norm's bound.
    values, vectors = np.linalg.eigh((penalised + penalised.T) / 2)
    kept = values > 1e-15 * values[-1]
    to_alpha = vectors[:, kept] / np.sqrt(values[kept])
    evaluate, size = gram @ to_alpha, kept.sum()
    A = np.block(
        [
            [evaluate[: len(bounds)], np.concatenate([np.zeros(len(stops)), etas])[:, None]],
            [np.zeros((1, size)), -np.ones((1, 1))],
            [-np.eye(size), np.zeros((size, 1))],
        ]
    )
    q = np.append(np.zeros(size) if plain.qf is None else evaluate[-1], 0.0)
    P = sparse.diags_array(np.append(np.full(size, 2 / norm_weight), 0.0), format="csc")
    cones = [
        clarabel.ZeroConeT(len(stops)),
        clarabel.NonnegativeConeT(len(etas)),
        clarabel.SecondOrderConeT(size + 1),
    ]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    found = clarabel.DefaultSolver(
        P, q, sparse.csc_array(A), np.append(bounds, np.zeros(size + 1)), cones, settings
    ).solve()
    assert "Solved" in str(found.status), found.status
    alpha = to_alpha @ np.array(found.x[:-1])

    def x(t):
        t = np.atleast_1d(t)
        return kernel.offset(t) + (
            kernel.gram(np.repeat(t, n), np.tile(np.eye(n), (len(t), 1)), times, rows) @ alpha
        ).reshape(-1, n)

    running = (alpha @ gram @ alpha - x(0.0)[0] @ x(0.0)[0]) / norm_weight + kernel.offset_cost()
    # z's cross term with the offset is the offset's costate at 0, acting on z(0).
    running += 2 * kernel.start[n:-1] @ x(0.0)[0]
    return DenseSolution(running + terminal_cost(plain, x(plain.T)[0]), x, found.solve_time)
