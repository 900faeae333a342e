"""How much any control can gain on a polynomial one: the Hamiltonian, minimised at each instant.

If the Lagrangian has no slope in the states, a change δ of the inputs changes it by at least

    ∫ r(t)'δ + δ' diag(D) δ dt,

where r is the Hamiltonian's gradient in u, and D a curvature that the running cost has whatever the states do.
The least value of that over the inputs' box separates by input and by instant.
"""

import attrs
import numpy as np

from lqdsl.arrays import ROUNDING, Floats
from lqdsl.certificates.stationarity import slope
from lqdsl.kernel.polynomials import pull_back
from lqdsl.kernel.space import Space
from lqdsl.numerics import chebyshev
from lqdsl.numerics.piecewise import sample
from lqdsl.transcription.iterate import Iterate

_PARTS = 16  # of a piece, on each of which the slope and the room are enclosed
_CANCELLED = 4 * ROUNDING  # of its terms: a slope this small is the rounding of the cells' models


def curvature(space: Space, breaks: Floats) -> Floats:
    """D on each interval, (intervals or 1, m): the running cost's quadratic part is at least δu' diag(D) δu."""
    n, squares = space.n, space.form.squares
    parts = [(term.rows.columns(slice(-1)), term.weight) for term in squares]
    if all(rows.is_constant and weight.is_constant for rows, weight in parts):
        weights = space.sampled_weights[:1, :-1, :-1]
        if (N := weights[0, :n, n:]).any():  # the states may take their part of the curvature away
            root = np.sqrt(weights[0].diagonal()[:n]) + 1e-300
            Q, N = weights[0, :n, :n] / root / root[:, None], N / root[:, None]
            taken = N.T @ np.linalg.solve(Q + 1e-14 * np.eye(n), N)
            return _diagonal_below(weights[:, n:, n:] - (1 + 1e-6) * taken)
        return _diagonal_below(weights[:, n:, n:])
    # R(t) is a polynomial, so it lies in the convex hull of its Bernstein coefficients.
    degree = max(1, *(2 * rows.degree + weight.degree for rows, weight in parts))
    nodes, to_series = chebyshev.lobatto(degree)
    weights = space.weights(breaks[:-1], np.diff(breaks), nodes)[:, :, :-1, n:-1]
    if weights[:, :, :n].any():
        return np.zeros((1, space.m))
    R = weights[:, :, n:].reshape(len(weights), degree + 1, -1)
    hull = (chebyshev.to_bernstein(degree) @ (to_series @ (R - R[:, :1])) + R[:, :1]).reshape(
        -1, space.m, space.m
    )
    return np.asarray(_diagonal_below(hull).reshape(len(weights), degree + 1, -1).min(axis=1))


def _diagonal_below(R: Floats) -> Floats:
    """A diagonal that each of these matrices exceeds, or zeros; (matrices, m)."""
    diagonal = np.maximum(R.diagonal(axis1=1, axis2=2), 0.0)
    if np.count_nonzero(R) == np.count_nonzero(R.diagonal(axis1=1, axis2=2)):
        return np.asarray(diagonal)
    root = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    scaled = R / root[:, None] / root[..., None] + ~R.any(axis=1, keepdims=True) * np.eye(R.shape[1])
    return np.asarray(diagonal * np.maximum(np.linalg.eigvalsh(scaled)[:, :1] - 1e-13, 0.0))


def densities(iterate: Iterate) -> Floats:
    """The multipliers of the moments as functions of time, at the pieces' Gauss points; (pieces, p, rows)."""
    mesh = iterate.program.layout.mesh
    count, places = mesh.basis.moments, chebyshev.gauss(mesh.basis.degree)[0]
    weights = iterate.spread("moments", count) * (count / (mesh.knots[1:] - mesh.knots[:-1]))[:, None, None]
    if len(mesh.piece_cells) > mesh.cells:
        starts, widths = mesh.places()
        places, weights = starts[:, None] + widths[:, None] * places, weights[mesh.piece_cells]
    values, frames = chebyshev.bernstein_basis(places, count - 1) @ weights, iterate.program.layout.frames
    return (
        values
        if frames is None
        else frames.turn_values(values, chebyshev.gauss(mesh.basis.degree)[0], back=True)
    )


def input_slopes(iterate: Iterate, weight: float, *, magnitudes: bool = False) -> Floats:
    """r at the pieces' Gauss points, (pieces, p, m), or the sum of the magnitudes of its terms."""
    instance, mesh, p = iterate.program.instance, iterate.program.layout.mesh, iterate.curve.degree
    if instance.form.hold is not None:
        return _held_slopes(iterate, weight, magnitudes)
    where = (mesh.breaks[:-1], mesh.breaks[1:] - mesh.breaks[:-1], chebyshev.gauss(p)[0])
    values = chebyshev.at_gauss(p, p) @ iterate.curve.coefficients
    y = np.concatenate([values, np.ones((len(values), p, 1))], axis=2)

    def product(vectors: Floats, matrices: Floats) -> Floats:
        vectors, matrices = (np.abs(vectors), np.abs(matrices)) if magnitudes else (vectors, matrices)
        return (
            vectors @ matrices[0, 0] if matrices.shape[1] == 1 else (vectors[:, :, None] @ matrices)[:, :, 0]
        )

    slopes = 2 * weight * product(y, instance.space.weights(*where))[..., :-1]
    if "moments" in iterate.program.blocks:
        slopes += product(densities(iterate), sample(instance.constraints.coefficients, *where))
    return pull_back(mesh, slopes, iterate.costates, magnitudes=magnitudes)


def _held_slopes(iterate: Iterate, weight: float, magnitudes: bool) -> Floats:
    """Held inputs are in the basis, so r is the polynomial that acts on them as the program's own gradient does."""
    layout, mesh = iterate.program.layout, iterate.program.layout.mesh
    gradient = slope(iterate.program, iterate.z, iterate.duals, weight, magnitudes=magnitudes)
    gradient = gradient[layout.local[:-1, layout.n + 1 :]].reshape(mesh.cells, mesh.basis.terms, -1)
    (nodes, quadrature), (starts, widths), order = (
        chebyshev.gauss(mesh.basis.degree),
        mesh.places(),
        mesh.basis.terms - 1,
    )
    basis = chebyshev.bernstein_basis(nodes, order)
    dual = chebyshev.bernstein_basis(starts[:, None] + widths[:, None] * nodes, order) @ np.linalg.inv(
        basis.T * quadrature @ basis
    )
    return np.asarray(
        (np.abs(dual) if magnitudes else dual)
        @ (gradient / np.diff(mesh.knots)[:, None, None])[mesh.piece_cells]
    )


def _with_costate_terms(iterate: Iterate, weight: float) -> Iterate:
    """With each costate replaced by the size of the terms that were summed to get it."""
    program, y = iterate.program, iterate.duals.copy()
    terms = slope(program, iterate.z, y, weight, magnitudes=True)
    y[program.places["dynamics"]] = terms[program.layout.states[1:]].ravel() / 2  # itself, and what it equals
    return attrs.evolve(iterate, y=y)


def _hulls(series: Floats) -> Floats:
    """The Bernstein coefficients of series (pieces, terms, k) on each part; (terms, parts, pieces, k)."""
    pieces, terms, width = series.shape
    flat = chebyshev.to_bernstein_parts(terms - 1, _PARTS) @ series.swapaxes(0, 1).reshape(terms, -1)
    return flat.reshape(terms, _PARTS, pieces, width)


def losses(iterate: Iterate, weight: float, farthest: Floats | float = np.inf) -> Floats:
    """A bound on what the inputs can gain on each cell; infinite where a slope has nothing to stop it.

    ``farthest`` limits each input's change, which gives an estimate that is always finite.
    """
    instance, mesh, curve = iterate.program.instance, iterate.program.layout.mesh, iterate.curve
    box, m, p = instance.box, instance.form.m, curve.degree
    series = chebyshev.from_gauss(p) @ input_slopes(iterate, weight)
    hull, doubt = _hulls(series), np.abs(series[:, -1]) / 2  # the last coefficient stands for the rest
    slopes = np.concatenate(
        [hull.max(axis=0) + doubt, doubt - hull.min(axis=0)], axis=2
    )  # downwards, upwards

    room = np.full(slopes.shape, np.inf)
    if len(box.limits):
        slack = -_hulls(instance.constraints.along(curve) @ box.combinations).min(axis=0)
        room = box.tightest(slack, instance.constraints.inside(mesh.breaks))
    D = np.tile(weight * curvature(instance.space, mesh.breaks), 2)
    if (unstopped := np.isinf(room) & (D == 0)).any():
        terms = np.tile(
            input_slopes(_with_costate_terms(iterate, weight), weight, magnitudes=True).max(axis=1), 2
        )
        slopes[(unstopped | np.roll(unstopped, m, axis=2)) & (np.abs(slopes) <= _CANCELLED * terms)] = 0.0
        room = np.where(unstopped, np.tile(np.broadcast_to(farthest, m), 2), room)

    # The gain s δ - D δ² of a move δ along a slope s is convex in s, so it is largest at an end of s's range.
    back = -np.roll(room, m, axis=2)
    with np.errstate(all="ignore"):
        free = np.where(slopes == 0, 0.0, slopes / (2 * D))
        move = np.maximum(np.minimum(free, room), back)
        gains = np.where(np.isfinite(move), move * (slopes - D * move), np.inf)
    worst = np.maximum(gains[..., :m], gains[..., m:]).sum(axis=(0, 2))
    return mesh.sum_by_cell(worst * (mesh.breaks[1:] - mesh.breaks[:-1]) / _PARTS)
