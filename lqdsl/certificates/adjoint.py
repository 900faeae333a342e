"""The costate as a piecewise polynomial, by collocation backwards in time."""

import warnings

import numpy as np
from scipy import linalg

from lqdsl.arrays import BATCH, Floats, Mask
from lqdsl.check.lagrangian import Lagrangian
from lqdsl.errors import or_else
from lqdsl.kernel.mesh import apply_each
from lqdsl.kernel.panels import collocation, collocation_matrix, integrate
from lqdsl.kernel.space import Space, hamiltonian_matrix
from lqdsl.numerics import chebyshev
from lqdsl.numerics.intervals import nearest
from lqdsl.numerics.piecewise import Piecewise, product, sample
from lqdsl.transcription.iterate import Iterate

_SHORT = 5.0  # time constants in a piece, up to which Picard's iteration converges quickly


def backwards(
    space: Space, F: Floats, forcing: Floats, lengths: Floats, ends: Floats, chained: Mask
) -> Floats:
    """The series of p with -p' = F p + forcing on each piece; (pieces, points + 1, n).

    Args:
        F: At the Gauss points, (pieces, points, n, n) or (1, 1, n, n).
        forcing: Likewise, (pieces, points, n).
        ends: p at the end of each piece; for a ``chained`` one, what it has there beyond the next one's start.
    """
    (_, count, n), units = forcing.shape, space.balance
    F, forcing, ends = F[:, ::-1] * units[:, None] / units, forcing[:, ::-1] * units, ends * units
    if chained.any() or lengths.max() * space.fastest > _SHORT:
        free, kinds, series = _responses(space, F, forcing, lengths)
        flows, pushes = free.sum(axis=1), series.sum(axis=1)
        for piece in np.flatnonzero(chained)[::-1].tolist():
            ends[piece] += flows[kinds[piece + 1]] @ ends[piece + 1] + pushes[piece + 1]
        series += apply_each(free.reshape(len(free), -1, n), kinds, ends).reshape(series.shape)
    else:
        series = _iterated(F, forcing, lengths, ends)
    return np.asarray(series * ((-1.0) ** np.arange(count + 1))[:, None] / units)


def _iterated(F: Floats, forcing: Floats, lengths: Floats, ends: Floats) -> Floats:
    """By Picard's iteration, which only multiplies by F."""
    (pieces, count, n), (integral, stages) = forcing.shape, collocation(forcing.shape[1])
    steps, constant = lengths[:, None, None], F.shape[:2] == (1, 1)
    if constant:  # with the points first, each step is two products of matrices
        change = (forcing + ends[:, None] @ F[0, 0].T).swapaxes(0, 1).reshape(count, -1)
        factors, matrix = lengths.repeat(n), np.ascontiguousarray(F[0, 0].T)
    else:
        change = (forcing + product(ends[:, None], F.mT)).swapaxes(0, 1).reshape(count, -1)
        factors, matrix = lengths.repeat(n), np.ascontiguousarray(F.swapaxes(0, 1)).reshape(-1, n, n)
    total, least = change.copy(), 1e-17 * np.abs(change).max(axis=0)
    for _ in range(20):
        for _ in range(4):
            moved = (stages @ change * factors).reshape(-1, n)
            change = (moved @ matrix if constant else matrix @ moved[..., None]).reshape(count, -1)
            total += change
        if (np.abs(change) <= least + 1e-16 * np.abs(total)).all():
            break
    slopes = total.reshape(count, pieces, n).swapaxes(0, 1)
    series = integral @ slopes * steps
    series[:, 0] += ends
    return np.asarray(series)


def _responses(
    space: Space, F: Floats, forcing: Floats, lengths: Floats
) -> tuple[Floats, np.ndarray, Floats]:
    """The distinct series from the first value, (kinds, terms, n, n); each piece's kind; its series from zero."""
    pieces, count, n = forcing.shape
    if F.shape[:2] != (1, 1):
        loads, step = np.concatenate([F, forcing[..., None]], axis=3), max(1, BATCH // (count * n) ** 2)
        batches = (slice(first, first + step) for first in range(0, pieces, step))
        both = np.concatenate([integrate(F[own], loads[own], lengths[own]) for own in batches])
        free, kinds, series = both[..., :n].copy(), np.arange(pieces), both[..., n].copy()
    else:
        _, first, kinds = np.unique(
            np.rint(np.log2(lengths) * 2.0**42), return_index=True, return_inverse=True
        )
        free, series = np.empty((len(first), count + 1, n, n)), np.empty((pieces, count + 1, n))
        for kind, length in enumerate(lengths[first].tolist()):
            if (key := (F.tobytes(), count, round(np.log2(length) * 2.0**42))) not in space.factors:
                matrix = collocation_matrix(F, np.array([length]), count)[0]
                space.factors[key] = linalg.lu_factor(matrix, check_finite=False)
            own = kinds == kind
            loads = np.hstack([np.tile(F[0, 0], (count, 1)), forcing[own].reshape(-1, count * n).T])
            slopes = linalg.lapack.dgetrs(*space.factors[key], loads)[0]
            both = (length * collocation(count)[0] @ slopes.reshape(count, -1)).reshape(count + 1, n, -1)
            free[kind], series[own] = both[..., :n], both[..., n:].transpose(2, 0, 1)
    free[:, 0] += np.eye(n)
    return free, kinds, series


def costate(point: Iterate, density: Floats, weight: float) -> tuple[Piecewise, Floats]:
    """From the multiplier of each cell's dynamics; and with it the Hamiltonian's gradient in u, at Gauss points.

    A long cell of the representer basis is integrated under the optimal feedback, which makes the adjoint stable.
    Stationarity in u makes it the same function.
    """
    mesh, space, n = point.program.layout.mesh, point.program.instance.space, point.program.layout.n
    gradient, lengths = _gradient(point, density, weight), np.diff(mesh.breaks)
    count, chained = gradient.shape[1], np.append(mesh.piece_cells[:-1] == mesh.piece_cells[1:], False)
    dynamics = sample(space.plant, mesh.breaks[:-1], lengths, chebyshev.gauss(count)[0])
    A, B, forcing = dynamics[..., :n], dynamics[..., n:], gradient[..., :n]
    if chained.any() and not mesh.basis.terms:
        A, forcing = A - B @ space.feedback, forcing - gradient[..., n:] @ space.feedback
    ends = point.costates[mesh.piece_cells] * ~chained[:, None]
    series = backwards(space, A.mT, forcing, lengths, ends, chained)
    return Piecewise(mesh.breaks, series), gradient[..., n:] + product(
        chebyshev.at_gauss(count, count) @ series, B
    )


def _gradient(point: Iterate, density: Floats, weight: float) -> Floats:
    """That of the Hamiltonian without its costate, in [x; u], at enough Gauss points for the data."""
    instance, curve = point.program.instance, point.curve
    table, integrals = instance.constraints.coefficients, instance.form.integrals
    data = [
        part for each in integrals for term in each.convex for part in (term.rows, term.rows, term.weight)
    ]
    extra = max(
        instance.space.degree,
        table.degree,
        *(part.degree for part in data),
        *(i.linear.degree for i in integrals),
    )
    count = max(curve.degree + extra, density.shape[1] - 1 + table.degree) + 1
    starts, lengths, nodes = curve.breaks[:-1], np.diff(curve.breaks), chebyshev.gauss(count)[0]
    y = np.ones((len(starts), count, curve.shape[0] + 1))
    y[..., :-1] = chebyshev.at_gauss(count, curve.degree) @ curve.coefficients
    total = np.zeros(y.shape)
    squares = [(term, weight, slice(None)) for term in instance.form.squares if weight]
    total += weight * sample(instance.form.linear, starts, lengths, nodes)
    for integral, price in zip(integrals, point.program.prices(point.duals).tolist(), strict=True):
        own = slice(*nearest(curve.breaks, integral.limit.times))
        total[own] += price * sample(integral.linear, starts[own], lengths[own], nodes)
        squares += [(term, price, own) for term in integral.convex]  # type: ignore[misc]
    for term, factor, own in squares:
        rows, weights = (sample(part, starts[own], lengths[own], nodes) for part in (term.rows, term.weight))
        residual = product(y[own], rows.mT)
        total[own] += product(
            2 * factor * (product(residual, weights) if term.weight.shape else residual * weights[..., None]),
            rows,
        )
    if density.any():
        total[..., :-1] += product(
            chebyshev.at_gauss(count, density.shape[1] - 1) @ density, sample(table, starts, lengths, nodes)
        )
    return total[..., :-1]


def correction(lagrangian: Lagrangian, space: Space, graded: bool) -> tuple[Floats, Floats]:
    """Changes of the series of the curve and of the costate that leave no gradient, but in the start.

    The curve need not obey the dynamics. So it may follow the costate's change π as δx = -Σπ / 2, with the
    covariance Σ of the filter that is dual to the regulator. That makes the adjoint as stable as the optimum is.
    Unless the pieces are ``graded`` to follow its modes, the filter is slowed down until they do.
    """
    n, where = space.n, (lagrangian.starts, lagrangian.lengths, lagrangian.nodes)
    dynamics, gradient = sample(space.form.dynamics, *where), lagrangian.running.total[..., None]
    F, forcing, count = dynamics[..., :n].mT, gradient[..., :n, :], len(lagrangian.nodes)
    curved, covariance = lagrangian.weight and space.definite and space.form.hold is None, np.zeros((n, n))
    if curved:
        weights = space.weights(*where)
        N, inverse = weights[..., :n, n:-1], np.linalg.inv(weights[..., n:-1, n:-1])
        matrix = hamiltonian_matrix(dynamics, weights)
        if space.plant.is_constant and not np.ptp(matrix, axis=(0, 1)).any():
            fastest = np.inf if graded else max(2 / lagrangian.lengths.max(), 2 * space.fastest)
            matrix, covariance = matrix[:1, :1], _covariance(matrix[0, 0], space, fastest)
        F = matrix[..., :n, :n].mT + matrix[..., n:, :n] @ covariance
        forcing = forcing - N @ inverse @ gradient[..., n:-1, :]
    chained = np.arange(len(forcing)) < len(forcing) - 1
    pi = backwards(space, F, forcing[..., 0], lagrangian.lengths, lagrangian.at_breaks.total[1:], chained)
    change = np.zeros((len(pi), count + 1, n + space.m))
    if curved:
        change[..., :n] = -pi @ covariance / 2
        values = (chebyshev.at_gauss(count, count) @ pi)[..., None]
        left = gradient[..., n:-1, :] + (dynamics[..., n:-1].mT - N.mT @ covariance) @ values
        change[:, :count, n:] = chebyshev.from_gauss(count) @ (-inverse @ left / 2)[..., 0]
    return change, pi


def _covariance(hamiltonian: Floats, space: Space, fastest: float) -> Floats:
    """Zero if the cost does not see the states, or no filter within this rate has a steady state."""
    n, units = space.n, space.balance[:, None]
    A = hamiltonian[:n, :n] * units.T / units - np.eye(n) / space.horizon
    S, Q = -hamiltonian[:n, n:] / units / units.T, -hamiltonian[n:, :n] * units * units.T
    values, axes = np.linalg.eigh(Q := (Q + Q.T) / 2)
    for _ in range(12 if values[-1] > 0 else 0):
        if (rate := np.abs(np.linalg.eigvals(np.block([[A, -S], [-Q, -A.T]]))).max()) > fastest:
            S = S * (fastest / rate / 2) ** 2
            continue
        with (
            or_else("no filter", np.linalg.LinAlgError, ValueError),
            warnings.catch_warnings(action="ignore"),
        ):
            root = axes * np.sqrt(values.clip(0.0) / values[-1])
            found = (
                linalg.solve_continuous_are(A.T, root, (S + S.T) * (values[-1] / 2), np.eye(n)) / values[-1]
            )
            return np.asarray(found * units * units.T)
        break
    return np.zeros((n, n))
