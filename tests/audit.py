"""A check of a solution that uses only x(t), u(t), the knots and the problem's plain matrices."""

import attrs
import numpy as np
from plain import at

NODES, WEIGHTS = np.polynomial.legendre.leggauss(14)


@attrs.frozen
class Audit:
    dynamics: float  # against each state's size
    waypoints: float
    excess: float  # against each constraint's scale
    cost: float


def over(data, times):
    """Data at an array of times; a constant keeps a leading axis of length 1."""
    return np.array([at(data, t) for t in times]) if callable(data) else at(data, 0.0)[None]


def product(data, times, vectors):
    return (over(data, times) @ vectors[..., None])[..., 0]


def running_cost(plain, times, x, u):
    error = x if plain.x_ref is None else x - over(plain.x_ref, times)
    total = np.sum(u * product(plain.R, times, u), axis=1)
    if plain.Q is not None:
        total += np.sum(error * product(plain.Q, times, error), axis=1)
    if plain.N is not None:
        total += 2 * np.sum(error * product(plain.N, times, u), axis=1)
    return total


def terminal_cost(plain, x):
    return (0.0 if plain.Qf is None else x @ at(plain.Qf, 0) @ x) + (
        0.0 if plain.qf is None else x @ at(plain.qf, 0)
    )


def band_values(band, times, x, u):
    return sum(product(data, times, part) for data, part in ((band.C, x), (band.D, u)) if data is not None)


def steps(plain, knots):
    """The knots, with each cell cut evenly and, where it is long against the fastest mode, towards its ends."""
    A, B, R = (at(data, 0.0) for data in (plain.A, plain.B, plain.R))
    Q = np.zeros_like(A) if plain.Q is None else at(plain.Q, 0.0)
    modes = np.linalg.eigvals(np.block([[A, -B @ np.linalg.solve(R, B.T)], [-Q, -A.T]]))
    ringing = np.abs(modes.imag)[np.abs(modes.real) < np.abs(modes.imag)].max(initial=0.0)
    edges = [knots]
    for start, length in zip(knots, np.diff(knots), strict=False):
        graded = 0.5 ** np.arange(1, np.log2(np.abs(modes).max() * length + 1), 0.5)
        even = np.linspace(0, 1, 2 + int(min(ringing * length / 2, 500)))[1:-1]
        dyadic = np.arange(1, 64) / 64 if len(graded) > 12 else []  # where a stiff cell's polynomials meet
        edges.append(start + length * np.concatenate([graded, 1 - graded, even, dyadic]))
    return np.unique(np.concatenate(edges))


def audit(plain, solution, least_size=1e-300):
    """``least_size`` stands in for the size of a state that stays at zero."""
    edges = steps(plain, solution.knots)
    lengths = np.diff(edges)
    times = (edges[:-1, None] + lengths[:, None] * (NODES + 1) / 2).ravel()
    weights = lengths[:, None] * WEIGHTS / 2
    x, u = solution.x(times), solution.u(times)
    sizes = np.maximum(np.abs(x).max(axis=0), least_size)

    slopes = product(plain.A, times, x) + product(plain.B, times, u)
    if plain.drift is not None:
        slopes = slopes + over(plain.drift, times)
    moves = np.einsum("kj,kjn->kn", weights, slopes.reshape(len(lengths), len(NODES), -1))
    defects = np.diff(solution.x(edges), axis=0) - moves
    stops = [
        abs(solution.x(t)[index] - value) / sizes[index]
        for t, state in plain.stops.items()
        for index, value in enumerate(state)
        if value is not None
    ]

    excess = -np.inf
    for band in plain.bands:
        start, end = band.during or (0.0, plain.T)
        dense = np.concatenate([times, edges, np.linspace(start, end, 2001)])
        dense = dense[(dense >= start) & (dense <= end)]
        values = band_values(band, dense, solution.x(dense), solution.u(dense))
        reach = np.abs(np.vstack([values, band_values(band, times, x, u)])).max(axis=0)
        for sign, bound in ((1, band.upper), (-1, band.lower)):
            if bound is not None:
                limit = over(bound, dense)
                limit = limit.reshape(len(limit), -1)
                scale = np.maximum(reach, np.abs(limit).max(axis=0))
                excess = max(excess, (sign * (values - limit) / scale).max())
    cost = weights.ravel() @ running_cost(plain, times, x, u) + terminal_cost(plain, solution.x(plain.T))
    return Audit((np.abs(np.cumsum(defects, axis=0)) / sizes).max(), max(stops, default=0.0), excess, cost)


def assert_sound(plain, solution, **options):
    """The solution is guaranteed, and the independent check agrees."""
    found = audit(plain, solution, **options)
    assert solution.guaranteed
    assert found.dynamics <= 1e-8, found
    assert found.waypoints <= 1e-8, found
    assert found.excess <= 1e-9, found
    assert abs(found.cost - solution.cost) <= 1e-7 * abs(solution.cost), found
