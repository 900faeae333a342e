"""How much a constraint can change around a point: the paper's η and ω, and γ_K, each bounded from above.

Between two *stations*, which are knots close enough for the Hamiltonian flow Ψ to be a polynomial,

    K(s, t) = Y(s) blend X(t)'  for s <= t,   X = Ψ11 + Ψ12 future,   Y = Ψ11 past - Ψ12.

η² is the variance of an increment. It is written in terms of Ψ - I, so that nothing cancels.
"""

import attrs
import numpy as np

from lqdsl import limits
from lqdsl.arrays import BATCH, Floats, Indices
from lqdsl.errors import SolverError
from lqdsl.form.constraints import ConstraintRows
from lqdsl.kernel.chain import MarkovKernel, find_offset
from lqdsl.kernel.mesh import CellLibrary
from lqdsl.kernel.panels import integrate
from lqdsl.kernel.space import Space, hamiltonian_matrix
from lqdsl.numerics import chebyshev, enclosure
from lqdsl.numerics.intervals import add_times, nearest, ragged, subdivide

_DEGREE = 14  # of the flow between stations
_STATION_REACH = 1.5  # the spacing of stations times the fastest rate; a variance moves at twice that rate
_CANCELLATION = 1e-14  # what rounding may hide in a difference of variances


@attrs.frozen(eq=False)
class Variation:
    """For each covered interval and row, with g the row's value along the offset trajectory; (intervals, rows).

    Attributes:
        eta: A bound on the norm of K(·, t)c(t) - K(·, t_m)c(t_m) over the interval.
        rise: A bound on g(t) - g(t_m).
        omega: A bound on |g(t) - g(t_m)|.
    """

    eta: Floats
    rise: Floats
    omega: Floats


def _stations(space: Space, times: Floats, breaks: Floats) -> Floats:
    grid = add_times(add_times(space.breaks, breaks, space.resolution), times, space.resolution)
    parts = np.maximum(np.ceil(np.diff(grid) * space.rate / _STATION_REACH), 1.0)
    if space.rate * space.horizon > _STATION_REACH * limits.MAX_POINTS:
        raise SolverError(
            f"bounding the kernel's increments takes {parts.sum():.0f} steps for a system this stiff, above "
            f"the limit of {limits.MAX_POINTS}; Certified does not need them"
        )
    return subdivide(grid, parts.astype(np.intp))


def _flows(space: Space, starts: Floats, lengths: Floats) -> Floats:
    """[Ψ11 - I, Ψ12] from each start over its signed length, at the Lobatto points; (steps, points, n, 2n)."""
    n, which = space.n, np.arange(len(starts))
    if space.constant:
        _, first, which = np.unique(
            np.rint(lengths / space.horizon * 2.0**50), return_index=True, return_inverse=True
        )
        starts, lengths = starts[first], lengths[first]
    nodes = chebyshev.gauss(_DEGREE)[0]
    matrix = hamiltonian_matrix(
        space.form.dynamics.on(starts, lengths, nodes), space.weights(starts, lengths, nodes)
    )
    units = np.concatenate([space.units[:n], 1.0 / space.units[:n]])
    matrix *= units / units[:, None]
    series = (integrate(matrix, matrix, lengths) * (units[:, None] / units))[:, :, :n]
    values = chebyshev.at_lobatto(_DEGREE, _DEGREE) @ series.reshape(len(starts), _DEGREE + 1, -1)
    return np.asarray(values.reshape(series.shape)[which])


def _batches(space: Space, steps: int, rows: int) -> list[slice]:
    each = 4 * _DEGREE * space.n * (space.n + rows) + (0 if space.constant else (2 * _DEGREE * space.n) ** 2)
    size = max(1, BATCH // each)
    return [slice(first, first + size) for first in range(0, steps, size)]


def variation(
    library: CellLibrary,
    constraints: ConstraintRows,
    rows: Indices,
    points: Floats,
    covers: Floats,
    norm_weight: float,
) -> Variation:
    """η and ω of these rows of ``constraints``, around each point and over its interval in ``covers``."""
    space, n = library.space, library.space.n
    mesh = library.mesh(_stations(space, np.concatenate([points, covers.ravel()]), constraints.breaks))
    chain, knots = MarkovKernel(mesh, norm_weight, space.form.tail), mesh.knots
    coordinates = find_offset(mesh).coordinates
    offset = mesh.curve(coordinates[:-1]) if mesh.models.shapes[..., n].any() else None
    anchors, ends = nearest(knots, points), nearest(knots, covers)
    own_rows = constraints.coefficients(points)[:, rows, :n]
    own_values = (own_rows @ coordinates[anchors, :n, None])[..., 0] + constraints.offsets(points)[:, rows]

    # One step for each cell under each cover, from the end of the cell that is nearer to the anchor.
    cover, place = ragged(ends[:, 1] - ends[:, 0])
    cells = ends[cover, 0] + place
    signs = np.where(cells >= anchors[cover], 1, -1)
    stations = cells + (signs < 0)
    lengths = signs * np.diff(knots)[cells]

    nodes = chebyshev.lobatto(_DEGREE)[0]
    found = np.zeros((3, len(points), len(rows)))
    for batch in _batches(space, len(cells), len(rows)):
        starts, owner = knots[stations[batch]], cover[batch]
        c = constraints.coefficients.on(starts, lengths[batch], nodes)[:, :, rows, :n]
        moved = c @ _flows(space, starts, lengths[batch])
        moved[..., :n] += c - own_rows[owner, None]
        variances = _variances(chain, stations[batch], anchors[owner], signs[batch], own_rows[owner], moved)
        np.maximum.at(found[0], owner, enclosure.suprema(variances.mT))
        if offset is not None or not constraints.offsets.is_constant:
            g = constraints.offsets.on(starts, lengths[batch], nodes)[..., rows] - own_values[owner, None]
            if offset is not None:
                g += (c @ offset.on(starts, lengths[batch], nodes)[..., :n, None])[..., 0]
            np.maximum.at(found[1], owner, enclosure.suprema(g.mT))
            np.maximum.at(found[2], owner, enclosure.suprema(-g.mT))
    return Variation(np.sqrt(found[0] / norm_weight), found[1], found[1:].max(axis=0))


def _variances(
    chain: MarkovKernel, stations: Indices, anchors: Indices, signs: Indices, c: Floats, moved: Floats
) -> Floats:
    """The variance of c(t)'z(t) - c'z(anchor); (steps, points, rows).

    ``c`` is (steps, rows, n). ``moved`` is [c(t)', 0] Ψ(t) - [c', 0], of shape (steps, points, rows, 2n).
    """
    steps, points, rows, n = *moved.shape[:3], c.shape[-1]
    direct, adjoint = moved[..., :n].reshape(steps, -1, n), moved[..., n:].reshape(steps, -1, n)
    behind = ((direct @ chain.past[stations] - adjoint) @ chain.blend[stations]).reshape(
        steps, points, rows, n
    )
    ahead = (direct + adjoint @ chain.future[stations]).reshape(behind.shape)
    variances = np.einsum("sprn,sprn->spr", behind, ahead)
    variances -= signs[:, None, None] * np.einsum("sprn,srn->spr", moved[..., n:], c)

    # Past the first step, add the increment from the anchor to the station, and its covariance with the rest.
    (far,) = np.nonzero(stations != anchors)
    if len(far):
        station, anchor, column, onward = stations[far], anchors[far], c[far].mT, signs[far, None, None] > 0
        earlier, later = np.minimum(station, anchor), np.maximum(station, anchor)
        here, there = chain.variance[station] @ column, chain.variance[anchor] @ column
        carried = chain.carry(np.where(onward, there, here), earlier, later)
        pulled = chain.carry(column, earlier, later, adjoint=True)
        between = np.einsum("snr,snr->sr", column, (1 + _CANCELLATION) * (here + there) - 2 * carried)
        local = np.where(onward[..., None], ahead[far], behind[far])
        shared = np.einsum("sprn,snr->spr", local, np.where(onward, here - carried, column - pulled))
        variances[far] += between[:, None] + 2 * shared
    return np.asarray(variances)


def largest_deviation(library: CellLibrary, start_variance: float) -> float:
    """A bound on the root of the largest eigenvalue of K(t, t) up to the last knot, which is γ_K."""
    space, n = library.space, library.space.n
    if space.constant and start_variance == 0 and space.form.tail is None:  # then K(t, t) <= K(T, T)
        return float(
            np.sqrt(np.linalg.eigvalsh(MarkovKernel(library.mesh(space.breaks), 0.0, None).variance[-1])[-1])
        )
    mesh = library.mesh(_stations(space, np.linspace(0.0, space.horizon, 17), space.breaks))
    chain, lengths = MarkovKernel(mesh, start_variance, space.form.tail), np.diff(mesh.knots)
    samples = 8 * _DEGREE
    largest = 0.0
    for batch in _batches(space, mesh.cells, 8 * n):
        flow = _flows(space, mesh.knots[:-1][batch], lengths[batch])
        direct, adjoint = flow[..., :n] + np.eye(n), flow[..., n:]
        past, blend, future = (part[:-1][batch, None] for part in (chain.past, chain.blend, chain.future))
        values = (direct @ past - adjoint) @ blend @ (direct + adjoint @ future).mT
        series = chebyshev.lobatto(_DEGREE)[1] @ values.reshape(len(values), _DEGREE + 1, -1)
        dense = (chebyshev.at_lobatto(samples, _DEGREE) @ series).reshape(len(values), -1, n, n)
        # The largest eigenvalue is convex, so the bound on the chords in `enclosure` holds for it too.
        bend = np.linalg.norm(series, axis=2) @ np.arange(_DEGREE + 1) ** 2.0
        largest = max(
            largest,
            (np.linalg.eigvalsh(dense)[..., -1].max(axis=1) + bend * (np.pi / samples) ** 2 / 8).max(),
        )
    return float(np.sqrt(largest))
