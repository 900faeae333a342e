"""Shading the tube around a plan, against time and in the plane, and the regions that it avoids."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgb
from matplotlib.patches import Patch

from lqdsl.arrays import Floats
from lqdsl.form.standard import Region
from lqdsl.results.quantities import Quantity, clearance
from lqdsl.results.style import GREY, Legends
from lqdsl.results.traces import Trace

_PROBES = 16  # times at which a quantity must be the same combination of x and u
_DIRECTIONS = 8  # over half a turn: the tube's cross-section is drawn with twice as many sides
_SECTIONS = 1000
_OPACITY = 0.25
_GRID, _GHOSTS = (
    241,
    5,
)  # points along each axis on which a region is found; further outlines of one that moves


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


def shade_regions(ax: Axes, pair: tuple[Quantity, Quantity], trace: Trace, legends: Legends) -> None:
    """Each keep-out when the path is nearest to it, cut through the state at that time.

    One that moves also gets outlines at some other times, and the path a dot where it then was.
    """
    if not trace.regions or len(rows := [row for each in pair if (row := _row(each, trace)) is not None]) < 2:
        return
    across, limits = np.linalg.pinv(np.array(rows)), np.array([ax.get_xlim(), ax.get_ylim()])
    # A path that is nearly straight would hide what it avoids, so the view takes in what is near.
    view, reach = limits.copy(), np.ptp(limits, axis=1).max() / 2
    for region, nearest in trace.regions:
        moves = not all(part.rows.is_constant for part in region.parts)
        for number, time in enumerate([nearest, *(np.linspace(*region.window, _GHOSTS) if moves else ())]):
            state = trace.values[np.abs(trace.times - time).argmin()]
            here = np.array([each.evaluate(np.array([time]), state[None])[0] for each in pair])
            box = limits + reach * np.array([-1.0, 1.0])
            for _ in range(2):  # the second grid spans only what the first has found
                grid = np.stack(np.meshgrid(*np.linspace(box[:, 0], box[:, 1], _GRID).T), axis=-1)
                depth = _depth(region, time, state + (grid - here) @ across.T)
                seen = np.vstack([grid[depth < 0], grid.reshape(-1, 2)[depth.argmin()]])
                box = (
                    np.array([seen.min(axis=0), seen.max(axis=0)]).T
                    + np.ptp(box, axis=1)[:, None] * [-2, 2] / _GRID
                )
            if not depth.min() < 0 < depth.max():
                continue
            style: dict[str, Any] = {"linewidths": 0.6, "linestyles": ":"} if number else {"linewidths": 1}
            ax.contour(grid[..., 0], grid[..., 1], depth, levels=[0], colors=[GREY], **style)
            if not number:
                inside = ax.contourf(
                    grid[..., 0], grid[..., 1], depth, [depth.min(), 0], colors=[GREY], alpha=0.35
                )
                inside.set_gid("keep-out")
                legends.symbols.setdefault("keep-out", Patch(facecolor=GREY, alpha=0.35))
                edges = np.abs(box - limits) < reach
                view = np.where(
                    edges, np.column_stack([np.minimum(view, box)[:, 0], np.maximum(view, box)[:, 1]]), view
                )
            if moves and not number:
                ax.plot(*here, ".", color=GREY, zorder=4, gid="nearest")
    ax.set(xlim=tuple(view[0]), ylim=tuple(view[1]))


def _depth(region: Region, time: float, values: Floats) -> Floats:
    """``clearance`` at one time, for [x; u] on a grid."""
    flat = values.reshape(-1, values.shape[-1])
    return clearance(region, np.array([time]), flat).reshape(values.shape[:-1])
