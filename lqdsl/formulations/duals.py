"""Costates and multipliers as the user reads them, from the multipliers behind a lower bound."""

from collections.abc import Callable

import attrs
import numpy as np

from lqdsl.arrays import Floats, Mask
from lqdsl.certificates.drafts import draft_of
from lqdsl.certificates.dual import DualPoint
from lqdsl.form.standard import Integral
from lqdsl.numerics import chebyshev
from lqdsl.numerics.intervals import union
from lqdsl.numerics.piecewise import Piecewise
from lqdsl.results.findings import Duals, Multiplier
from lqdsl.solve.session import Session
from lqdsl.solve.smooth import solve
from lqdsl.transcription.iterate import Iterate
from lqdsl.transcription.layout import Layout
from lqdsl.transcription.recipes import Recipes

_CARRIES_MASS = 1e-6  # of the cost, for mass times range: less is the interior-point method's haze
# Slack below this share of a limit's range counts as contact. The default gap leaves about this much on arcs.
_CONTACT = 1e-4
_RESTING = 1e-9  # of that range: a cell that stays this close is active even with no multiplier
_OPENING = 1e-6  # of that range: the room that an equality gets, to see which of its sides binds


def duals_of(dual: DualPoint | None, solution: Iterate, session: Session) -> Callable[[], Duals | None]:
    """What computes them. The solution says where the constraints are in contact."""
    backend, curve = session.backend, solution.curve
    return lambda: None if dual is None else _duals(dual, curve, Session(backend))


def integral_multiplier(integral: Integral, price: float, horizon: float, *, active: bool) -> Multiplier:
    """One mass at the end of the window: the price of a unit of the integral."""
    limit = integral.limit
    signs = np.array([1.0, -1.0]) if limit.sense == "equal" else limit.signs
    return Multiplier(
        sides=tuple(f"{limit.labels[0]} ({'upper' if sign > 0 else 'lower'})" for sign in signs),
        times=limit.times[1:],
        masses=np.maximum(signs * price * active, 0.0)[None],
        density=Piecewise(np.array([0.0, horizon]), np.zeros((1, 1, len(signs)))),
        active=(integral.window,) if active else (),
    )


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


def _weights(point: Iterate) -> Floats:
    """The multipliers as weights of Bernstein densities on each cell; (cells, count, rows)."""
    weights, count, inputs = point.moments, point.moments.shape[1], point.program.blocks.get("inputs")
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


def _duals(dual: DualPoint, curve: Piecewise, session: Session) -> Duals:
    point = _opened(dual.point, session)
    layout, instance = point.program.layout, point.program.instance
    constraints, knots, count = instance.constraints, layout.mesh.knots, point.moments.shape[1]
    lengths, owners = np.diff(knots), constraints.owners[constraints.intervals(knots)]
    weights = _weights(point)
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
    source = dual.certificate if point is dual.point else draft_of(point, 1.0, dual.certificate.tangents).rest
    return Duals(source.costate, multipliers)


def _active(knots: Floats, at_knots: Mask, cells: Mask, slack: Floats) -> list[tuple[float, float]]:
    """Where the multiplier lives, joined across stretches on which the trajectory stays in contact."""
    touched = at_knots | np.append(cells, False) | np.append(False, cells)
    marks, departures = np.flatnonzero(touched), np.append(0, np.cumsum(~cells & (slack > _CONTACT)))
    joined = departures[marks[1:]] == departures[marks[:-1]]
    starts, ends = np.append(marks, marks[:-1][joined]), np.append(marks, marks[1:][joined])
    return list(union(knots[starts], knots[ends]))
