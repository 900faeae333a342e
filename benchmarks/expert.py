"""What an expert would write for one problem: adaptive Gauss collocation, handed straight to PIQP.

On each cell the states are quartics and the inputs cubics, and the variables are their Bernstein coefficients. A limit
on one state or input is then a bound on variables. Cells around each junction are cut until the cost stops moving.
There is no lower bound, and nothing is verified.

It takes a plain problem with constant matrices, no reference, and hard bands on single states or inputs.
"""

from math import comb

import attrs
import numpy as np
import piqp
from audit import over
from plain import at
from scipy import sparse

DEGREE, FIRST_CELLS, MOST_ROUNDS = 4, 16, 9


def _basis(degree, s):
    """Bernstein polynomials at the points s, shape (points, degree + 1)."""
    k = np.arange(degree + 1)
    return [comb(degree, i) for i in k] * s[:, None] ** k * (1 - s[:, None]) ** (degree - k)


def _gram(degree):
    k = range(degree + 1)
    return np.array([[comb(degree, i) * comb(degree, j) / comb(2 * degree, i + j) for j in k] for i in k]) / (
        2 * degree + 1
    )


# By degree: Gauss points on [0, 1], and the map from values there to coefficients.
POINTS = {degree: (np.polynomial.legendre.leggauss(degree + 1)[0] + 1) / 2 for degree in (DEGREE - 1, DEGREE)}
FIT = {degree: np.linalg.inv(_basis(degree, points)) for degree, points in POINTS.items()}
GRAM = {degree: _gram(degree) for degree in POINTS}
# Collocation in coefficients: DERIVATIVE x = h (A REDUCE x + B u), where each row has one coefficient of u.
DERIVATIVE = DEGREE * np.diff(np.eye(DEGREE + 1), axis=0)
REDUCE = FIT[DEGREE - 1] @ _basis(DEGREE, POINTS[DEGREE - 1])


@attrs.frozen
class Answer:
    cost: float
    cells: int
    rounds: int


@attrs.frozen
class _Side:
    """One bound on one signal, which is bound[row] / entry."""

    places: np.ndarray  # of the signal's coefficients among a cell's variables
    upper: bool
    bound: object
    row: int
    entry: float
    during: object

    def levels(self, edges):
        """The bound's coefficients on each cell. They are infinite outside the window."""
        degree = len(self.places) - 1
        if callable(self.bound):
            times = edges[:-1, None] + np.diff(edges)[:, None] * POINTS[degree]
            values = over(self.bound, times.ravel()).reshape(*times.shape, -1)
            levels = values[..., self.row % values.shape[-1]] @ FIT[degree].T / self.entry
        else:
            levels = np.full(
                (len(edges) - 1, degree + 1), self.bound.flat[self.row % self.bound.size] / self.entry
            )
        if self.during:
            levels[(edges[1:] <= self.during[0]) | (edges[:-1] >= self.during[1])] = (
                np.inf if self.upper else -np.inf
            )
        return levels


class _Cell:
    """A cell's share of the program. Its variables are 4 states, then 4 inputs, then the next cell's first state."""

    def __init__(self, plain):
        if (
            plain.balls
            or plain.ties
            or any(data is not None for data in (plain.drift, plain.N, plain.x_ref, plain.Qf))
        ):
            raise ValueError("the expert's solver does not take this problem")
        n, m = plain.sizes
        self.n, self.stride = n, DEGREE * (n + m)
        x, u = np.r_[: DEGREE * n, self.stride : self.stride + n], np.arange(DEGREE * n, self.stride)
        hessian, slope, flow = np.zeros((self.stride + n,) * 2), *np.zeros((2, DEGREE * n, self.stride + n))
        if plain.Q is not None:
            hessian[x[:, None], x] = _kron(GRAM[DEGREE], 2 * at(plain.Q, 0))
        hessian[u[:, None], u] = _kron(GRAM[DEGREE - 1], 2 * at(plain.R, 0))
        slope[:, x], flow[:, x] = _kron(DERIVATIVE, np.eye(n)), _kron(REDUCE, at(plain.A, 0))
        flow[:, u] = _kron(np.eye(DEGREE), at(plain.B, 0))
        self.weighed, self.coupled = np.triu(hessian).nonzero(), np.logical_or(slope, flow).nonzero()
        self.hessian, self.slope, self.flow = hessian[self.weighed], slope[self.coupled], flow[self.coupled]
        self.sides = [
            side for band in plain.bands for side in _sides(band, x.reshape(-1, n), u.reshape(-1, m))
        ]


def _kron(left, right):
    return (left[:, None, :, None] * right[:, None]).reshape(len(left) * len(right), -1)


def _sides(band, x, u):
    rows, places = (at(band.C, 0), x) if band.D is None else (at(band.D, 0), u)
    if (
        band.penalty
        or (band.C is not None and band.D is not None)
        or (np.count_nonzero(rows, axis=1) != 1).any()
    ):
        raise ValueError("the expert's solver takes hard bounds on single states or inputs only")
    for row, column in zip(*rows.nonzero(), strict=True):
        for upper, bound in ((True, band.upper), (False, band.lower)):
            if bound is not None:
                entry, bound = rows[row, column], bound if callable(bound) else at(bound, 0)
                yield _Side(places[:, column], upper == (entry > 0), bound, row, entry, band.during)


def _round(plain, cell, edges):
    """The cost on this mesh, and which of its cells lie at a junction."""
    h, cells = np.diff(edges)[:, None], np.arange(len(edges) - 1)[:, None]
    offsets, size, rows = cell.stride * cells, cell.stride * len(h) + cell.n, DEGREE * cell.n * len(h)
    held = {
        cell.stride * np.abs(edges - t).argmin() + index: value
        for t, state in plain.stops.items()
        for index, value in enumerate(state)
        if value is not None
    }
    (i, j), (k, p) = cell.weighed, cell.coupled
    P = sparse.csc_matrix(
        ((h * cell.hessian).ravel(), ((offsets + i).ravel(), (offsets + j).ravel())), (size, size)
    )
    entries = np.append(cell.slope - h * cell.flow, np.ones(len(held)))
    where = (
        np.append(DEGREE * cell.n * cells + k, rows + np.arange(len(held))),
        np.append(offsets + p, list(held)),
    )
    E, right = (
        sparse.csc_matrix((entries, where), (rows + len(held), size)),
        np.append(np.zeros(rows), [*held.values()]),
    )
    linear, lower, upper = np.zeros(size), np.full(size, -np.inf), np.full(size, np.inf)
    if plain.qf is not None:
        linear[-cell.n :] = plain.qf
    bounds = [(offsets + side.places, side.levels(edges)) for side in cell.sides]
    for side, (places, levels) in zip(cell.sides, bounds, strict=True):
        tighter, limits = (np.minimum, upper) if side.upper else (np.maximum, lower)
        tighter.at(limits, places, levels)
    lower[list(held)], upper[list(held)] = -np.inf, np.inf

    solver = piqp.SparseSolver()
    settings = solver.settings
    settings.eps_abs, settings.eps_rel, settings.preconditioner_iter = 1e-9, 1e-10, 2
    settings.eps_duality_gap_abs, settings.eps_duality_gap_rel = 1e-9, 1e-10
    solver.setup(P, linear, E, right, None, None, None, lower, upper)
    if (status := solver.solve()) != piqp.PIQP_SOLVED:
        raise RuntimeError(f"the expert's program on {len(h)} cells ended with {status.name}")

    z, junctions = solver.result.x, np.zeros(len(h), bool)
    for places, levels in bounds:
        values = z[places]
        touching = np.count_nonzero(np.abs(values - levels) < 1e-6 * np.abs(values).max(), axis=1)
        riding = touching == places.shape[1]
        turns = riding[1:] != riding[:-1]
        junctions |= (touching > 0) & ~riding
        junctions[1:] |= turns
        junctions[:-1] |= turns
    return solver.result.info.primal_obj, junctions


def solve(plain, tol=1e-6):
    cell, previous = _Cell(plain), np.inf
    given = np.union1d(plain.breaks, list(plain.stops))
    even = np.linspace(0, plain.T, FIRST_CELLS + 1)
    edges = np.union1d(given, even[np.abs(even[:, None] - given).min(axis=1) > plain.T / FIRST_CELLS / 4])
    for rounds in range(1, MOST_ROUNDS + 1):
        cost, junctions = _round(plain, cell, edges)
        if abs(cost - previous) <= tol * abs(cost) or not junctions.any() or rounds == MOST_ROUNDS:
            return Answer(cost, len(edges) - 1, rounds)
        starts, lengths = edges[:-1][junctions], np.diff(edges)[junctions]
        previous, edges = (
            cost,
            np.sort(np.concatenate([edges, starts + lengths / 3, starts + 2 * lengths / 3])),
        )
