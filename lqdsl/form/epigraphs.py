"""The limits by which a controller's plan bounds the peaks of its cost and the convex terms of its integrals."""

from typing import Literal

import numpy as np

from lqdsl.arrays import Floats
from lqdsl.form.record import Stages
from lqdsl.form.standard import ConvexTerm, Integral, PathRows, PointRows, StandardForm
from lqdsl.numerics.piecewise import Piecewise


def declared_rows(form: StandardForm, stages: Stages) -> list[tuple[PathRows | PointRows, Floats | None]]:
    """The waypoints, the limits and the fuels; then those bounds, each with a matrix on [s; u] to add to its rows."""
    plain: list[PathRows | PointRows] = [*form.points, *form.paths, *form.fuels.values()]
    found: list[tuple[PathRows | PointRows, Floats | None]] = [(item, None) for item in plain]
    picks = np.eye(stages.width)
    for column, peak in enumerate(form.peaks, start=stages.remembered.stop):
        excess = peak.excess
        cone = excess.cone if isinstance(excess, PathRows) else excess.sense == "cone"
        heads = np.arange(len(excess.signs)) < (1 if cone else np.inf)
        found.append((excess, -np.outer(heads, picks[column])))
    terms = [(integral, term) for integral in form.integrals for term in integral.convex]
    for column, (integral, term) in enumerate(terms, start=stages.n + stages.controls):
        path, gains = _epigraph(integral, term, form.n + form.m)
        found.append((path, np.outer(gains, picks[column])))
    return found


def at_instant(path: PathRows, time: float, rows: Floats, form: StandardForm) -> PointRows:
    """A path constraint's rows at one time, on [x; u; θ], as a waypoint."""
    states, inputs, offset = np.split(rows, [form.n, form.n + form.m], axis=1)
    sense: Literal["cone", "below"] = "cone" if path.cone else "below"
    return PointRows(
        path.name, "Waypoint", np.array([time]), states[None], offset, sense, path.labels, path.signs, inputs
    )


def _epigraph(integral: Integral, term: ConvexTerm, constant: int) -> tuple[PathRows, Floats]:
    """The limit ‖r‖ <= e, or ‖r‖² <= e, and each row's coefficient of e.

    With a for about the size of r, the second is the cone ‖(e / a - a, 2r)‖ <= e / a + a.
    """
    r, (start, end) = term.rows.coefficients, integral.window
    if term.squared:
        weight = float(term.weight(np.linspace(start, end, 17)).mean()) * (end - start)
        size = float(np.sqrt(integral.budget / weight)) if integral.budget and weight > 0 else 1.0
        series, gains = np.pad(2 * r, ((0, 0), (0, 0), (2, 0), (0, 0))), [-1 / size, 1 / size]
        series[:, 0, :2, constant] = -size
    elif r.shape[2] > 1:
        series, gains = np.pad(r, ((0, 0), (0, 0), (1, 0), (0, 0))), [-1.0]
    else:
        series, gains = np.concatenate([r, -r], axis=2), [-1.0, -1.0]
    rows, count, name = Piecewise(term.rows.breaks, series), series.shape[2], integral.limit.name
    cone = term.squared or r.shape[2] > 1
    path = PathRows(
        name, integral.window, rows, rows, cone, None, (name,) * count, np.ones(count), added=True
    )
    return path, np.pad(gains, (0, count - len(gains)))
