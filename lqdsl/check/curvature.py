"""Curvature that a cost has for certain: in the inputs, and along a free start."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from lqdsl.arrays import Floats
from lqdsl.check.tables import Tables
from lqdsl.form.standard import ConvexTerm, Squares
from lqdsl.numerics import chebyshev
from lqdsl.numerics.intervals import add_times, nearest
from lqdsl.numerics.piecewise import sample


def curvature(squares: Sequence[Squares | ConvexTerm], n: int, m: int, breaks: Floats) -> Floats:
    """D on each interval, (intervals or 1, m): whatever δx is, the terms' quadratic part is at least δu' diag(D) δu."""
    parts = [(term.rows.columns(slice(-1)), term.weight) for term in squares]
    constant = all(rows.is_constant and weight.is_constant for rows, weight in parts)
    degree = 0 if constant else max(1, *(2 * rows.degree + weight.degree for rows, weight in parts))
    where = (breaks[:-1], np.diff(breaks), chebyshev.lobatto(max(degree, 1))[0])
    M = np.zeros((1 if constant else len(breaks) - 1, degree + 1, n + m, n + m if constant else m))
    for rows, weight in parts:
        C, W = sample(rows, *where), sample(weight, *where)
        right = C[..., -M.shape[3] :]
        M += C.mT @ (W @ right if weight.shape else W[..., None, None] * right)
    if constant:
        R = M[0, :, n:, n:]
        if (N := M[0, 0, :n, n:]).any():  # the states may take their part of the curvature away
            root = np.sqrt(M[0, 0].diagonal()[:n]) + 1e-300
            Q, N = M[0, 0, :n, :n] / root / root[:, None], N / root[:, None]
            R = R - (1 + 1e-6) * N.T @ np.linalg.solve(Q + 1e-14 * np.eye(n), N)
        return _diagonal_below(R)
    # R(t) is a polynomial, so it lies in the convex hull of its Bernstein coefficients.
    R = M[:, :, n:].reshape(len(M), degree + 1, -1)
    hull = chebyshev.to_bernstein(degree) @ (chebyshev.lobatto(degree)[1] @ (R - R[:, :1])) + R[:, :1]
    least = _diagonal_below(hull.reshape(-1, m, m)).reshape(len(M), degree + 1, m).min(axis=1)
    return np.asarray(least * (np.abs(M[:, :, :n]).sum(axis=(1, 2, 3)) == 0)[:, None])


def _diagonal_below(R: Floats) -> Floats:
    """A diagonal that each of these matrices exceeds, or zeros; (matrices, m)."""
    diagonal = np.maximum(R.diagonal(axis1=1, axis2=2), 0.0)
    if np.count_nonzero(R) == np.count_nonzero(R.diagonal(axis1=1, axis2=2)):
        return np.asarray(diagonal)
    root = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    scaled = R / root[:, None] / root[..., None] + ~R.any(axis=1, keepdims=True) * np.eye(R.shape[1])
    return np.asarray(diagonal * np.maximum(np.linalg.eigvalsh(scaled)[:, :1] - 1e-13, 0.0))


def has_flat_start(tables: Tables) -> bool:
    """Whether some change of the start may go unseen by the squares in the cost and by the equalities.

    It only decides whether an assumption is stated, and says yes when in doubt.
    """
    form, free, n = tables.form, tables.fixed[0.0].free, tables.form.n
    if not free.size:
        return False
    spread = form.horizon * np.sort(np.arange(1, n + 9) * np.sqrt(2) % 1)
    seen_at = np.concatenate([tables.equalities.times.ravel(), [cost.time for cost in form.point_costs]])
    times = add_times(np.zeros(1), np.append(spread, seen_at), tables.resolution)
    middles, units = (times[:-1] + times[1:]) / 2, tables.balance[:, None]
    steps = linalg.expm(form.dynamics(middles)[..., :n] * (units.T / units) * np.diff(times)[:, None, None])
    flows = np.empty((len(times), *free.shape))
    flows[0] = free
    for index, step in enumerate(steps):
        flows[index + 1] = units * (step @ (flows[index] / units))

    table = tables.equalities
    parts = [(table.matrices[:, :, None], flows[nearest(times, table.times)])]
    for cost in form.point_costs:
        parts.append(
            ((cost.weight @ cost.rows[:, :n])[:, None, None], flows[nearest(times, np.array(cost.time))])
        )
    for term in form.squares:
        rows = term.weight(times) @ term.rows(times)
        rows = rows[..., :n] * ~rows[..., n:-1].any(axis=2, keepdims=True)  # an input may hide the others
        parts.append((rows.reshape(-1, 1, 1, n), flows.repeat(rows.shape[1], axis=0)[:, None]))
    seen = np.vstack([(rows @ flow).sum(axis=(1, 2)) for rows, flow in parts])
    terms = np.vstack([(np.abs(rows) @ np.abs(flow)).sum(axis=(1, 2)) for rows, flow in parts])
    if len(seen) < free.shape[1] or not np.isfinite(terms).all():
        return True
    terms, seen = (part / (terms.max(axis=1, keepdims=True) + 1e-300) for part in (terms, seen))
    return bool(np.linalg.svd(seen / (terms.max(axis=0) + 1e-300), compute_uv=False).min() < 1e-6)
