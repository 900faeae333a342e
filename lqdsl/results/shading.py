"""Shading the tube around a plan: against time, and in the plane."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgb
from matplotlib.patches import Patch

from lqdsl.arrays import Floats
from lqdsl.results.quantities import Quantity
from lqdsl.results.style import Legends
from lqdsl.results.traces import Trace

_PROBES = 16  # times at which a quantity must be the same combination of x and u
_DIRECTIONS = 8  # over half a turn: the tube's cross-section is drawn with twice as many sides
_SECTIONS = 1000
_OPACITY = 0.25


def _row(quantity: Quantity, trace: Trace) -> Floats | None:
    """Its coefficients on [x; u], if it is affine in them with constant ones."""
    size = trace.values.shape[1]
    times = np.linspace(trace.times[0], trace.times[-1], size + _PROBES)
    values = np.vstack([np.eye(size), np.random.default_rng(0).normal(size=(_PROBES, size))])
    changes = quantity.evaluate(times, values) - quantity.evaluate(times, 0 * values)
    row = changes[:size]
    return row if np.abs(changes - values @ row).max() < 1e-6 * np.abs(row).max() else None


def shade_over_time(ax: Axes, quantity: Quantity, trace: Trace, colour: Any, legends: Legends) -> None:
    """All values that the quantity can take."""
    if trace.spread is None or (row := _row(quantity, trace)) is None:
        return
    values, width = quantity.evaluate(trace.times, trace.values), trace.spread(row[None], trace.times)[:, 0]
    style: dict[str, Any] = {"color": colour, "alpha": _OPACITY, "linewidth": 0}
    ax.fill_between(trace.times, values - width, values + width, gid="tube", **style)
    legends.symbols.setdefault("tube", Patch(**style))


def shade_in_plane(
    ax: Axes, pair: tuple[Quantity, Quantity], trace: Trace, colour: Any, legends: Legends
) -> None:
    """The polygons that the tube's support lines enclose, at many times."""
    if (
        trace.spread is None
        or len(rows := [row for each in pair if (row := _row(each, trace)) is not None]) < 2
    ):
        return
    chosen = np.unique(trace.times.searchsorted(np.linspace(trace.times[0], trace.times[-1], _SECTIONS)))
    times = trace.times[chosen]
    centres = np.column_stack([each.evaluate(times, trace.values[chosen]) for each in pair])
    sizes = trace.spread(np.array(rows), times).max(axis=0)
    angles = np.pi * np.arange(2 * _DIRECTIONS) / _DIRECTIONS
    normals = np.column_stack([np.cos(angles), np.sin(angles)]) / np.where(sizes > 0, sizes, 1.0)
    widths = np.tile(trace.spread(normals[:_DIRECTIONS] @ np.array(rows), times), 2)
    sides = np.linalg.inv(np.stack([normals, np.roll(normals, -1, axis=0)], axis=1))
    corners = (sides @ np.stack([widths, np.roll(widths, -1, axis=1)], axis=2)[..., None])[..., 0]
    pale = tuple(1 - _OPACITY * (1 - np.array(to_rgb(colour))))  # opaque, since the polygons overlap
    ax.add_collection(PolyCollection(list(centres[:, None] + corners), color=pale, zorder=0.9, gid="tube"))
    legends.symbols.setdefault("tube", Patch(color=pale))
