"""Drawing one quantity against another."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from lqdsl.arrays import Floats
from lqdsl.form.standard import PathRows
from lqdsl.results.quantities import Panel, Quantity, slack
from lqdsl.results.shading import shade_in_plane, shade_regions
from lqdsl.results.style import AMBER, GREY, RED, Legends, curve_style, name_curves, wrapped_label
from lqdsl.results.traces import Trace

_GRID = 300  # points along each axis, on which the forbidden region is found


def paint_plane(
    ax: Axes,
    panel: Panel,
    across: Quantity,
    traces: Sequence[Trace],
    paths: Sequence[PathRows],
    legends: Legends,
) -> None:
    """One panel, with an arrow on each curve, its waypoints, and what is forbidden at all times."""
    earlier, lines = sum(line.get_gid() == "trajectory" for line in ax.lines), []
    for position, quantity in enumerate(panel.quantities):
        for index, trace in enumerate(traces):
            points = np.column_stack(
                [each.evaluate(trace.times, trace.values) for each in (across, quantity)]
            )
            style = curve_style(earlier, index, len(traces), position, len(panel.quantities))
            (line,) = ax.plot(*points.T, gid="trajectory", **style)
            legends.add_curve(trace, line, position)
            lines += [line] if index == 0 else []
            _arrow(ax, points, style["color"])
            shade_in_plane(ax, (across, quantity), trace, style["color"], legends)
            _violations(ax, points, trace, (across, quantity), legends)
            for time in dict.fromkeys(mark.time for mark in (*across.marks, *quantity.marks)):
                place = points[np.abs(trace.times - time).argmin()]
                (mark,) = ax.plot(*place, "o", mfc="white", mec="black", zorder=4, gid="waypoint")
                legends.symbols.setdefault("waypoint", mark)
    ax.margins(0.1)
    ax.set(xlabel=wrapped_label(across.label, 60), ylabel=wrapped_label(panel.label, 40))
    ax.grid(alpha=0.25, linewidth=0.5)
    name_curves(ax, lines, panel.quantities, legends)
    if len(panel.quantities) == 1:
        shade_regions(ax, (across, panel.quantities[0]), traces[0], legends)
    _forbidden(ax, across, panel.quantities, traces[0], paths, legends)


def _arrow(ax: Axes, points: Floats, colour: object) -> None:
    """The direction of time, halfway along the curve."""
    points = points[np.isfinite(points).all(axis=1)]
    if len(points) < 2 or not (sizes := np.ptp(points, axis=0)).any():
        return
    steps = np.linalg.norm(np.diff(points, axis=0) / np.where(sizes > 0, sizes, 1.0), axis=1).cumsum()
    first, last = np.searchsorted(steps, steps[-1] * np.array([0.4, 0.41]))
    head = {"arrowstyle": "-|>", "color": colour, "mutation_scale": 16, "shrinkA": 0, "shrinkB": 0}
    ax.annotate("", tuple(points[last + 1]), tuple(points[first]), arrowprops=head)


def _violations(ax: Axes, points: Floats, trace: Trace, pair: Sequence[Quantity], legends: Legends) -> None:
    for path in {bound.path for quantity in pair for bound in quantity.bounds}:
        broken = slack(path, trace.times, trace.values) < -trace.allowances.get(path.name, 0.0)
        if path.name not in trace.holds and broken.any():
            soft, halo = path.penalty is not None, np.where(broken[:, None], points, np.nan)
            (line,) = ax.plot(
                *halo.T, color=AMBER if soft else RED, linewidth=4.5, alpha=0.55, gid="violation"
            )
            legends.symbols.setdefault("soft limit exceeded" if soft else "violation", line)


def _forbidden(
    ax: Axes,
    across: Quantity,
    upright: Sequence[Quantity],
    trace: Trace,
    paths: Sequence[PathRows],
    legends: Legends,
) -> None:
    """Shade what the constant, hard constraints on these two quantities alone rule out."""
    limits = ax.get_xlim(), ax.get_ylim()
    grids = np.meshgrid(*(np.linspace(*ends, _GRID) for ends in limits))
    lasting = {
        path
        for path in paths
        if path.rows.is_constant
        and path.penalty is None
        and path.window[0] <= 0
        and path.window[1] >= trace.times[-1]
    }
    pair = [across, *upright] if len(upright) == 1 else [across]
    excesses = [
        bound.side * (grid - bound.level.coefficients[0, 0])
        for quantity, grid in zip(pair, grids, strict=False)
        for bound in quantity.bounds
        if bound.path in lasting and bound.moving is None
    ]
    columns = [quantity.variable for quantity in pair if quantity.variable is not None]
    for path in lasting if len(set(columns)) == 2 else ():
        rows = path.rows.coefficients[0, 0]
        own = ~np.delete(rows[:, :-1], columns, axis=1).any(axis=1)
        g = np.stack(grids, axis=-1) @ rows[own][:, columns].T + rows[own, -1]
        if not path.cone:
            excesses += list(np.moveaxis(g, -1, 0))
        elif own.all():
            excesses.append(g[..., 0] + np.linalg.norm(g[..., 1:], axis=-1))
    excesses = [excess / (np.abs(excess).max() or 1.0) for excess in excesses]
    if excesses and (worst := np.max(excesses, axis=0)).max() > 0 > worst.min():
        ax.contourf(*grids, worst, levels=[0, 2], colors=[GREY], alpha=0.25).set_gid("forbidden")
        ax.contour(*grids, worst, levels=[0], colors=[GREY], linewidths=1)
        ax.set(xlim=limits[0], ylim=limits[1])
        legends.add_region(soft=False)
