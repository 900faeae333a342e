"""Costates, multipliers and the distance to the optimum, from the multipliers behind a lower bound."""

import attrs
import numpy as np

from lqdsl.arrays import BATCH, Floats, Mask
from lqdsl.certificates.pointwise import densities
from lqdsl.certificates.stationarity import has_flat_start
from lqdsl.certified.bracket import Bracket
from lqdsl.errors import SolverError
from lqdsl.kernel.panels import integrate
from lqdsl.kernel.reproducing import uniform_bound
from lqdsl.numerics import chebyshev
from lqdsl.numerics.intervals import union
from lqdsl.numerics.piecewise import Piecewise
from lqdsl.reductions.base import Outcome
from lqdsl.results.findings import Duals, Multiplier
from lqdsl.solve.session import Session
from lqdsl.solve.smooth import solve
from lqdsl.transcription.instance import Instance
from lqdsl.transcription.iterate import Iterate
from lqdsl.transcription.layout import Layout
from lqdsl.transcription.recipes import Recipes

_CARRIES_MASS = 1e-6  # of the cost, for mass times range: less is the interior-point method's haze
# Slack below this share of a limit's range counts as contact. The default gap leaves about this much on arcs.
_CONTACT = 1e-4
_RESTING = 1e-9  # of that range: a cell that stays this close is active even with no multiplier
_OPENING = 1e-6  # of that range: the room that an equality gets, to see which of its sides binds
_FLAT = (
    "the start, a Variable or a peak is free along a direction in which the cost has no curvature; "
    "the lower bound takes the slope there, which is zero to rounding, as zero"
)


def with_bounds(outcome: Outcome, bracket: Bracket, session: Session) -> Outcome:
    """The outcome with the bracket's lower bound, and all that follows from the multipliers behind it."""
    if (bound := bracket.lower_bound) is None:
        return outcome
    outcome, gap, dual = (
        attrs.evolve(outcome, lower_bound=min(bound, outcome.report.cost)),
        bracket.gap,
        bracket.dual,
    )
    if dual is not None:
        point, curve, backend = dual.point, outcome.report.trajectory.curve, session.backend
        flat = (_FLAT,) if bound and has_flat_start(point.program) else ()
        outcome = attrs.evolve(
            outcome, assumptions=flat, duals=lambda: _duals(point, curve, Session(backend))
        )
    if gap is None or bracket.safe is None:
        return outcome
    instance, width = bracket.safe.iterate.program.instance, outcome.report.cost - bound
    return attrs.evolve(
        outcome,
        gap=gap.value,
        assumptions=outcome.assumptions + ((gap.reason,) if gap.reason else ()),
        distance_bound=lambda: _distance_bound(instance, width),
    )


def _distance_bound(instance: Instance, width: float) -> float | None:
    """γ √(cost - lower bound). With the start fixed, the squared K-norm of x - x* is at most that width."""
    if not (instance.start_is_fixed and instance.space.definite):
        return None
    try:
        return uniform_bound(instance.form, start_variance=0.0) * float(np.sqrt(width))
    except SolverError:  # too stiff and varying to bound γ
        return None


def _ranges(layout: Layout) -> Floats:
    """About how far each limit's value moves around each cell, whatever it does much later; (cells, limits)."""
    scaling, constraints, n = layout.scaling, layout.instance.constraints, layout.n
    states = scaling.spread[np.searchsorted(scaling.times[1:-1], layout.mesh.knots[:-1], "right")]
    rows = states @ constraints.magnitudes[:, :n].T + constraints.magnitudes[:, n:] @ scaling.inputs
    return constraints.by_limit(rows) + 1e-150


def _opened(point: Iterate, session: Session) -> Iterate:
    """The relaxation's solution with a little room between the two sides of each equality.

    The multipliers of an equality's rows are not unique. With room, only the side that binds has any.
    """
    layout, constraints = point.program.layout, point.program.instance.constraints
    if not constraints.equalities.any():
        return point
    recipe, room = point.program.recipe, _OPENING * _ranges(layout) * constraints.equalities.any(axis=0)
    if layout.mesh.basis.moments:
        recipes = Recipes(layout, equalities=False)
        recipe = recipes.relaxation(recipes.general)
    blocks = {
        name: attrs.evolve(rows, equal=False, leeway=room[rows.sources.cells, rows.sources.limits])
        for name, rows in recipe.blocks.items()
        if rows.sources is not None
    }
    found = solve(session, attrs.evolve(recipe, blocks=blocks))
    return found if isinstance(found, Iterate) else point


def _weights(point: Iterate, count: int) -> Floats:
    """The multipliers as weights of ``count`` Bernstein densities on each cell; (cells, count, rows)."""
    weights, inputs = point.spread("moments", count), point.program.blocks.get("inputs")
    if inputs is None or inputs.sources is None:
        return weights
    # Those of an input's coefficients act on polynomials as one density does. It is kept from going negative.
    degree = int(inputs.sources.orders.max())
    own, low = point.spread("inputs", degree + 1), min(degree, count - 1)
    nodes, quadrature = chebyshev.gauss(count)
    basis = chebyshev.bernstein_basis(nodes, low)
    fitted = (
        np.linalg.solve((low + 1) * (basis.T * quadrature) @ basis, chebyshev.raised(low, degree).T) @ own
    )
    fitted = np.maximum(chebyshev.raised(low, count - 1) @ fitted, 0.0)
    totals = np.maximum(own.sum(axis=1, keepdims=True), 0.0)
    return np.asarray(weights + fitted * totals / (fitted.sum(axis=1, keepdims=True) + 1e-300))


def _duals(point: Iterate, curve: Piecewise, session: Session) -> Duals:
    """The duals of the relaxation; the solution's ``curve`` says where the constraints are in contact."""
    point = _opened(point, session)
    layout, instance = point.program.layout, point.program.instance
    constraints, knots, count = instance.constraints, layout.mesh.knots, max(layout.mesh.basis.moments, 1)
    lengths, owners = np.diff(knots), constraints.owners[constraints.intervals(knots)]
    weights = _weights(point, count)
    density = Piecewise(
        knots, chebyshev.from_bernstein(count - 1) @ weights * (count / lengths[:, None, None])
    )
    at_ends = (point.spread("knots", 2) + point.spread("instants", 2))[..., constraints.heads]

    ranges = _ranges(layout)
    times = knots[:-1, None] + lengths[:, None] * np.linspace(1e-9, 1 - 1e-9, 9)
    slack = -constraints.excess(constraints.at(times, curve(times))).min(axis=1) / ranges
    worth = ranges / (_CARRIES_MASS * point.program.cost_unit)
    on_cells = (weights.sum(axis=1)[:, constraints.heads] * worth > 1) | (slack <= _RESTING)

    multipliers = {}
    for index, path in enumerate(instance.form.paths):
        limits = constraints.first_limits[index] + np.arange(1 if path.cone else path.rows.shape[0])
        cells = np.flatnonzero(owners[:, limits[0]] == index)
        own, masses = knots[cells[0] : cells[-1] + 2], np.zeros((len(cells) + 1, len(limits)))
        masses[:-1] += at_ends[cells, 0][:, limits]
        masses[1:] += at_ends[cells, 1][:, limits]
        spans = [
            span
            for place, limit in enumerate(limits)
            for span in _active(
                own,
                masses[:, place] * worth[np.append(cells[0], cells), limit] > 1,
                on_cells[cells, limit],
                slack[cells, limit],
            )
        ]
        breaks = np.unique([knots[0], *own, knots[-1]])
        series = np.zeros((len(breaks) - 1, count, len(limits)))
        series[int(cells[0] > 0) :][: len(cells)] = density.coefficients[cells][
            ..., constraints.heads[limits]
        ]
        carrying = (masses > 0).any(axis=1)
        multipliers[path.name] = Multiplier(
            sides=tuple(
                f"{path.labels[k]} ({'upper' if path.signs[k] > 0 else 'lower'})" for k in range(len(limits))
            ),
            times=own[carrying],
            masses=masses[carrying],
            density=Piecewise(breaks, series),
            active=union(*np.array(spans).reshape(-1, 2).T),
        )
    if layout.frames is not None:
        density = Piecewise(
            layout.mesh.breaks, chebyshev.from_gauss(layout.mesh.basis.degree) @ densities(point)
        )
    return Duals(_costate(point, density), multipliers)


def _active(knots: Floats, at_knots: Mask, cells: Mask, slack: Floats) -> list[tuple[float, float]]:
    """Where the multiplier lives, joined across stretches on which the trajectory stays in contact."""
    touched = at_knots | np.append(cells, False) | np.append(False, cells)
    marks, departures = np.flatnonzero(touched), np.append(0, np.cumsum(~cells & (slack > _CONTACT)))
    joined = departures[marks[1:]] == departures[marks[:-1]]
    starts, ends = np.append(marks, marks[:-1][joined]), np.append(marks, marks[1:][joined])
    return list(union(knots[starts], knots[ends]))


def _costate(point: Iterate, density: Piecewise) -> Piecewise:
    """Integrate the adjoint equation back through each cell, from the multiplier of its dynamics."""
    instance, mesh, curve = point.program.instance, point.program.layout.mesh, point.curve
    space, n, degree = instance.space, instance.form.n, curve.degree
    # Under the feedback, the adjoint is stable backwards; stationarity in u makes it the same function.
    gain = (
        space.feedback
        if len(mesh.piece_cells) > mesh.cells and not mesh.basis.terms
        else np.zeros((space.m, n))
    )
    units, nodes = space.balance[:, None], chebyshev.gauss(degree)[0]
    series = np.empty((len(mesh.piece_cells), degree + 1, n, n + 1))
    step = max(1, BATCH // (degree * n) ** 2)
    for first in range(0, len(series), step):
        batch = slice(first, first + step)
        ends, lengths = mesh.breaks[1:][batch], -np.diff(mesh.breaks)[batch]
        y = curve.on(ends, lengths, nodes)
        y = np.concatenate([y, np.ones((*y.shape[:2], 1))], axis=2)
        slope = 2 * (space.weights(ends, lengths, nodes) @ y[..., None])[..., :-1, 0]
        slope += (
            density.on(ends, lengths, nodes)[:, :, None]
            @ instance.constraints.coefficients.on(ends, lengths, nodes)
        )[:, :, 0]
        dynamics = instance.form.dynamics.on(ends, lengths, nodes)
        adjoint = -(dynamics[..., :n] - dynamics[..., n:-1] @ gain).mT
        forcing = np.concatenate([adjoint, (slope[..., n:] @ gain - slope[..., :n])[..., None]], axis=3)
        series[batch] = integrate(adjoint * units / units.T, forcing * units, lengths) / units
    series[:, 0, :, :n] += np.eye(n)

    ends = np.ones((len(series), n + 1))
    ends[:, :n] = point.costates[mesh.piece_cells]
    for piece in np.flatnonzero(mesh.piece_cells[:-1] == mesh.piece_cells[1:])[::-1]:
        ends[piece, :n] = series[piece + 1].sum(axis=0) @ ends[piece + 1]
    backwards = (series @ ends[:, None, :, None])[..., 0]
    return Piecewise(mesh.breaks, backwards * (-1.0) ** np.arange(degree + 1)[:, None])
