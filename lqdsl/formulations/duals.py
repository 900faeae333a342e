"""Costates, multipliers and the distance to the optimum, from the multipliers behind a lower bound."""

import attrs
import numpy as np

from lqdsl.arrays import Floats, Mask
from lqdsl.certified.bracket import Lower
from lqdsl.compiler.solving import Iterate
from lqdsl.compiler.workspace import Workspace
from lqdsl.errors import SolverError
from lqdsl.kernel.panels import integrate
from lqdsl.kernel.reproducing import uniform_bound
from lqdsl.numerics import chebyshev
from lqdsl.numerics.intervals import union
from lqdsl.numerics.piecewise import Piecewise
from lqdsl.results.findings import Duals, Multiplier

_CARRIES_MASS = 1e-6  # of the cost, for mass times range: less is the interior-point method's haze
# Slack below this share of a limit's range counts as contact. The default gap leaves about this much on arcs.
_CONTACT = 1e-4
_RESTING = 1e-9  # of that range: a cell that stays this close is active even with no multiplier


def distance_bound(workspace: Workspace, difference: float) -> float | None:
    """γ √(cost - lower bound). With the start fixed, the squared K-norm of x - x* is at most that difference."""
    if not workspace.start_is_fixed:
        return None
    try:
        return uniform_bound(workspace.form, start_variance=0.0) * float(np.sqrt(difference))
    except SolverError:  # too stiff and varying to bound γ
        return None


def find_duals(lower: Lower, solution: Iterate) -> Duals:
    """The duals of the relaxation; ``solution`` says where the constraints are in contact."""
    minimiser, relaxation = lower.dual.minimiser, lower.relaxation
    workspace, mesh = minimiser.program.workspace, minimiser.program.layout.mesh
    outputs, lengths = workspace.outputs, np.diff(mesh.knots)
    count = max(mesh.models.moments.shape[1], 1)
    masses, weights = np.zeros((mesh.cells + 1, outputs.rows)), np.zeros((mesh.cells, count, outputs.rows))
    np.add.at(masses, (relaxation.ends.sites, relaxation.ends.sources), minimiser.multipliers[-2])
    weights[relaxation.moments.sites, relaxation.moments.orders, relaxation.moments.sources] = (
        minimiser.multipliers[-1]
    )
    series = np.linalg.solve(chebyshev.to_bernstein(count - 1), weights * count / lengths[:, None, None])
    density = Piecewise(mesh.knots, series.astype(float))

    scales = solution.scales
    ranges = outputs.by_limit(outputs.magnitudes @ scales.spread) + 1e-300
    times = mesh.knots[:-1, None] + lengths[:, None] * np.linspace(1e-9, 1 - 1e-9, 9)
    slack = -outputs.excess(outputs.at(times, solution.curve(times))) / ranges
    slack = np.where(outputs.inside(mesh.knots)[:, None], slack, np.inf)
    worth = ranges / (_CARRIES_MASS * scales.cost)
    at_knots, on_cells = (
        masses[:, outputs.heads] * worth > 1,
        weights.sum(axis=1)[:, outputs.heads] * worth > 1,
    )

    multipliers = {}
    for index, path in enumerate(workspace.form.paths):
        (limits,) = np.nonzero(outputs.owners == index)
        heads = outputs.heads[limits]
        spans = [
            span
            for limit in limits
            for span in _active(
                mesh.knots, at_knots[:, limit], on_cells[:, limit], slack[..., limit].max(axis=1)
            )
        ]
        carrying = (masses[:, heads] > 0).any(axis=1)
        multipliers[path.name] = Multiplier(
            sides=tuple(
                f"{path.labels[k]} ({'upper' if path.signs[k] > 0 else 'lower'})" for k in range(len(limits))
            ),
            times=mesh.knots[carrying],
            masses=masses[carrying][:, heads],
            density=attrs.evolve(density, coefficients=density.coefficients[..., heads]),
            active=union(*np.array(spans).reshape(-1, 2).T),
        )
    return Duals(_costate(minimiser, density), multipliers)


def _active(knots: Floats, at_knots: Mask, on_cells: Mask, slack: Floats) -> list[tuple[float, float]]:
    """Where the multiplier lives, joined across stretches on which the trajectory stays in contact."""
    cells = on_cells | (slack <= _RESTING)
    touched = at_knots | np.append(cells, False) | np.append(False, cells)
    marks, departures = np.flatnonzero(touched), np.append(0, np.cumsum(~cells & (slack > _CONTACT)))
    joined = departures[marks[1:]] == departures[marks[:-1]]
    starts, ends = np.append(marks, marks[:-1][joined]), np.append(marks, marks[1:][joined])
    return list(union(knots[starts], knots[ends]))


def _costate(minimiser: Iterate, density: Piecewise) -> Piecewise:
    """Integrate the adjoint equation back through each cell, from the multiplier of its dynamics."""
    workspace, mesh, curve = minimiser.program.workspace, minimiser.program.layout.mesh, minimiser.curve
    space, n, degree = workspace.space, workspace.form.n, curve.degree
    # Under the feedback, the adjoint is stable backwards; stationarity in u makes it the same function.
    gain = space.feedback if len(mesh.piece_cells) > mesh.cells else np.zeros((space.m, n))
    units, nodes = space.units[:n, None], chebyshev.gauss(degree)[0]
    series = np.empty((len(mesh.piece_cells), degree + 1, n, n + 1))
    step = max(1, 4_000_000 // (degree * n) ** 2)
    for first in range(0, len(series), step):
        batch = slice(first, first + step)
        ends, lengths = mesh.breaks[1:][batch], -np.diff(mesh.breaks)[batch]
        y = curve.on(ends, lengths, nodes)
        y = np.concatenate([y, np.ones((*y.shape[:2], 1))], axis=2)
        slope = 2 * (space.weights(ends, lengths, nodes) @ y[..., None])[..., :-1, 0]
        slope += (
            density.on(ends, lengths, nodes)[:, :, None]
            @ workspace.outputs.coefficients.on(ends, lengths, nodes)
        )[:, :, 0]
        dynamics = workspace.form.dynamics.on(ends, lengths, nodes)
        adjoint = -(dynamics[..., :n] - dynamics[..., n:-1] @ gain).mT
        forcing = np.concatenate([adjoint, (slope[..., n:] @ gain - slope[..., :n])[..., None]], axis=3)
        series[batch] = integrate(adjoint * units / units.T, forcing * units, lengths) / units
    series[:, 0, :, :n] += np.eye(n)

    ends = np.ones((len(series), n + 1))
    ends[:, :n] = minimiser.multipliers[0].reshape(-1, n)[mesh.piece_cells]
    for piece in np.flatnonzero(mesh.piece_cells[:-1] == mesh.piece_cells[1:])[::-1]:
        ends[piece, :n] = series[piece + 1].sum(axis=0) @ ends[piece + 1]
    backwards = (series @ ends[:, None, :, None])[..., 0]
    return Piecewise(mesh.breaks, backwards * (-1.0) ** np.arange(degree + 1)[:, None])
