"""A keep-out as a linear limit: the state stays in front of a plane that has the whole region behind it.

Let g(t) be the rows of the region's relations, and μ(t) any multiplier in their dual cones that is not zero. Inside
the region μ'g < 0. So μ'g >= 0 shows that the state is outside the true region, however μ was found.
"""

import functools
from collections.abc import Mapping

import attrs
import numpy as np

from lqdsl.arrays import ROUNDING, Floats
from lqdsl.check.tables import Tables
from lqdsl.errors import SolverError
from lqdsl.form.standard import PathRows, Region, StandardForm, breaks_within
from lqdsl.numerics import chebyshev, enclosure
from lqdsl.numerics.intervals import ragged
from lqdsl.numerics.piecewise import Piecewise

_ACCURACY = 1e-7  # of the amount by which a multiplier is raised into its cone; the heads sum to about 1
_CLEARLY = 1e-9  # of its terms: a waypoint that is less far inside may be on the edge


def behind_planes(form: StandardForm, planes: Mapping[str, Piecewise]) -> StandardForm:
    """The form with a path constraint in place of each region, given μ(t) by name. Its trajectories avoid them."""
    paths = [_plane(region, _in_cones(region, planes[region.name]), form.horizon) for region in form.regions]
    return attrs.evolve(form, paths=(*form.paths, *paths), regions=())


def trapped(form: StandardForm, tables: Tables) -> tuple[str, float, list[str]] | None:
    """A region, a time at which the waypoints put the state strictly inside it, and those waypoints."""
    for time, fixed in tables.fixed.items():
        for region in (region for region in form.regions if region.window[0] <= time <= region.window[1]):
            rows = np.concatenate([part.exact(np.array([time]))[0] for part in region.parts])
            normals = np.pad(rows[:, : form.n], ((0, 0), (0, len(fixed.state) - form.n)))
            g, terms = (
                normals @ fixed.state + rows[:, -1],
                np.abs(normals) @ np.abs(fixed.state) + np.abs(rows[:, -1]),
            )
            limits = np.split(np.array([g, terms]), np.cumsum(region.sizes)[:-1], axis=1)
            if fixed.settles(normals).all() and all(
                enclosure.excess(g) < -_CLEARLY * t.sum() for g, t in limits
            ):
                owners = dict.fromkeys(tables.equalities.owners[fixed.entries].tolist())
                return region.name, time, [tables.form.points[owner].name for owner in owners]
    return None


def _in_cones(region: Region, given: Piecewise) -> Piecewise:
    """On each piece, the head of each cone is raised until it is at least the norm of its tail."""
    series, sizes = given.coefficients.copy(), region.sizes
    heads, pieces = np.cumsum(sizes) - sizes, len(series)
    if (
        series.shape[2:] != (sizes.sum(),)
        or not np.isfinite(series).all()
        or not (np.diff(given.breaks) > 0).all()
    ):
        raise SolverError(f"the search gave planes that do not fit KeepOut {region.name!r}")
    members = np.zeros((pieces, len(sizes), series.shape[1], sizes.max()))
    limit, place = ragged(sizes)
    members[:, limit, :, place] = np.moveaxis(np.where(place, series, -series), 2, 0)
    count = pieces * len(sizes)
    outside = enclosure.peaks(
        members.reshape(count, *members.shape[2:]), np.arange(count), np.full(count, _ACCURACY)
    )
    series[:, 0, heads] += np.maximum(outside.bound, 0.0).reshape(pieces, -1)
    total = series[..., heads].sum(axis=2)
    if not (total[:, 0] - np.abs(total[:, 1:]).sum(axis=1) > 0.5).all():
        raise SolverError(f"the search gave no plane for KeepOut {region.name!r}")
    return Piecewise(given.breaks, series)


def _plane(region: Region, weights: Piecewise, horizon: float) -> PathRows:
    """The limit ``-μ'g <= 0``, with the product's exact degree."""
    data = [part.rows for part in region.parts]
    breaks = breaks_within([weights, *data], region.window, horizon)
    nodes, to_series = chebyshev.lobatto(max(weights.degree + max(rows.degree for rows in data), 1))
    where = (breaks[:-1], np.diff(breaks), nodes)
    values = _combined(weights.on(*where), np.concatenate([rows.on(*where) for rows in data], axis=2))
    rows = Piecewise(breaks, np.einsum("cj,pjkv->pckv", to_series, values))
    exact = functools.partial(_exact, region, weights)
    return PathRows(region.name, region.window, rows, exact, False, None, (region.name,), -np.ones(1))


def _exact(region: Region, weights: Piecewise, times: Floats) -> Floats:
    return _combined(weights(times), np.concatenate([part.exact(times) for part in region.parts], axis=1))


def _combined(weights: Floats, rows: Floats) -> Floats:
    """What is left of a zero by rounding is zero again, so that a plane can pass through the origin."""
    row, terms = -weights[..., None, :] @ rows, np.abs(weights[..., None, :]) @ np.abs(rows)
    return np.where(np.abs(row) > ROUNDING * terms, row, 0.0)
