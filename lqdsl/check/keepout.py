"""A keep-out as a linear limit: the state stays in front of a plane that has the whole region behind it.

Let g(t) be the rows of the region's relations, and μ(t) any multiplier in their dual cones that is not zero. Inside
the region μ'g < 0. So μ'g >= 0 shows that the state is outside the true region, however μ was found.
"""

import functools
from collections.abc import Mapping

import attrs
import numpy as np

from lqdsl.arrays import Floats
from lqdsl.errors import SolverError
from lqdsl.form.standard import PathRows, Region, StandardForm, breaks_within
from lqdsl.numerics import chebyshev, enclosure
from lqdsl.numerics.intervals import ragged
from lqdsl.numerics.piecewise import Piecewise

_ACCURACY = 1e-9  # of the amount by which a multiplier is raised into its cone; the heads sum to about 1


def behind_planes(form: StandardForm, planes: Mapping[str, Piecewise]) -> StandardForm:
    """The form with a path constraint in place of each region, given μ(t) by name. Its trajectories avoid them."""
    paths = [_plane(region, _in_cones(region, planes[region.name]), form.horizon) for region in form.regions]
    return attrs.evolve(form, paths=(*form.paths, *paths), regions=())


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
    values = -weights.on(*where)[:, :, None] @ np.concatenate([rows.on(*where) for rows in data], axis=2)
    rows = Piecewise(breaks, np.einsum("cj,pjkv->pckv", to_series, values))
    exact = functools.partial(_exact, region, weights)
    return PathRows(region.name, region.window, rows, exact, False, None, (region.name,), -np.ones(1))


def _exact(region: Region, weights: Piecewise, times: Floats) -> Floats:
    rows = np.concatenate([part.exact(times) for part in region.parts], axis=1)
    return np.asarray(-weights(times)[:, None] @ rows)
