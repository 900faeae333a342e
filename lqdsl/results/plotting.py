"""Drawing sampled trajectories against their constraints and waypoints."""

import textwrap
from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from lqdsl.arrays import Floats
from lqdsl.errors import ModelError
from lqdsl.model.standard import PathRows, PointRows
from lqdsl.results.quantities import Bound, Catalogue, Panel, Quantity, Signals
from lqdsl.results.text import for_plot, printable
from lqdsl.results.traces import Trace

# No red and no amber: those mean a broken hard limit and a soft one.
_COLOURS = ("#1f66b3", "#1a9e77", "#8b55c0", "#2b2b2b", "#3fb6d9", "#8c6239", "#dd7fbf", "#8fa31e")
_DASHES = ("-", "--", ":", "-.")
_RED, _AMBER, _GREY = "#d62020", "#e08a00", "#707070"
_REGIONS: dict[bool, dict[str, Any]] = {
    False: {"facecolor": (0.5, 0.5, 0.5, 0.25), "linewidth": 0},
    True: {
        "facecolor": (0.95, 0.65, 0.1, 0.1),
        "edgecolor": (0.88, 0.54, 0, 0.4),
        "hatch": "///",
        "linewidth": 0,
    },
}
_MARKERS = {"equal": ("o", "waypoint"), "below": ("v", "at most"), "above": ("^", "at least")}
_ONE_COLUMN = 5  # panels, above which they stand in two columns
_LETTERS_PER_INCH, _HANDLE_LETTERS = 15, 8  # in a legend
_LABEL_LETTERS = 22  # that fit along the height of a panel
_NEAR = 4.0  # a bound further than this many ranges of the curve away is left out of view


def draw(
    traces: Sequence[Trace],
    *,
    states: Sequence[str],
    inputs: Sequence[str],
    paths: Sequence[PathRows] = (),
    points: Sequence[PointRows] = (),
    signals: Signals | None = None,
    ax: Any = None,
) -> Any:
    """Overlay trajectories of one system. ``signals``, ``ax`` and the result are as for ``Solution.plot``.

    Args:
        traces: At least one.
        states: The names of the n states.
        inputs: The names of the m inputs.
        paths: The constraints to shade, each within its window.
        points: The waypoints to mark.
    """
    panels = Catalogue(states, inputs, paths, points).panels(signals)
    if isinstance(ax, Axes) and len(panels) > 1:
        panels = [Panel("", [quantity for panel in panels for quantity in panel.quantities])]
    axes = _new_axes(len(panels)) if ax is None else _given_axes(ax, panels)
    curves: dict[str, Artist] = {}
    key: dict[str, Artist] = {}
    for target, panel in zip(axes, panels, strict=False):
        _Painter(target, traces, curves, key).paint(panel)
        if panel is panels[-1] or _is_lowest(target):
            target.set_xlabel("time")
    if ax is None:
        _finish(axes, curves, key)
    elif curves:
        axes[0].legend(fontsize="small", loc="best" if len(panels[0].quantities) == 1 else "lower right")
    return ax if isinstance(ax, Axes) else axes


def _new_axes(count: int) -> Any:
    from matplotlib import pyplot

    columns = 1 if count <= _ONE_COLUMN else 2
    rows = -(-count // columns)
    size = (8.0 if columns == 1 else 12.0, 1.2 + max(1.7 * rows, 2.8))
    figure = pyplot.figure(figsize=size, layout="constrained")
    grid, axes = figure.add_gridspec(rows, columns), np.empty(count, dtype=object)
    for index in range(count):
        column, row = divmod(index, rows)
        below = rows if index == count - 1 else row + 1  # the last panel fills its column
        axes[index] = figure.add_subplot(grid[row:below, column], sharex=axes[0])
        axes[index].tick_params(labelbottom=below == rows)
    return axes


def _is_lowest(ax: Axes) -> bool:
    place = ax.get_subplotspec()
    return place is None or place.is_last_row()


def _given_axes(ax: Any, panels: Sequence[Panel]) -> Any:
    axes = np.array(ax, dtype=object).ravel()
    if not all(isinstance(entry, Axes) for entry in axes):
        raise ModelError(f"plot: ax must be Matplotlib axes or a sequence of them, not {ax!r}")
    if len(axes) < len(panels):
        raise ModelError(
            f"plot: ax holds {len(axes)} axes, but there are {len(panels)} panels: "
            f"{[panel.label for panel in panels]}. Give one for each, or choose fewer with signals="
        )
    return axes


def _finish(axes: Any, curves: dict[str, Artist], key: dict[str, Artist]) -> None:
    """The legend of the curves goes on top; that of the symbols there too if it is alone, and else below."""
    figure: Figure = axes[0].figure
    figure.align_ylabels()
    places: list[Any] = ["outside upper center", "outside lower center"]
    for legend, place in zip(filter(None, [curves, key]), places, strict=False):
        room = _LETTERS_PER_INCH * figure.get_figwidth() // (max(map(len, legend)) + _HANDLE_LETTERS)
        lines = -(-len(legend) // max(1, int(room)))
        figure.set_figheight(figure.get_figheight() + 0.2 * (lines - 1))
        columns = -(-len(legend) // lines)
        figure.legend(legend.values(), legend, loc=place, ncols=columns, frameon=False, fontsize="small")


class _Painter:
    """Draws one panel, and adds what it drew to the legends of the curves and of the symbols."""

    def __init__(
        self, ax: Axes, traces: Sequence[Trace], curves: dict[str, Artist], key: dict[str, Artist]
    ) -> None:
        self._ax, self._traces, self._curves, self._key = ax, traces, curves, key
        self._span = (min(trace.times[0] for trace in traces), max(trace.times[-1] for trace in traces))
        # What earlier calls drew on these axes.
        self._earlier = sum(line.get_gid() == "trajectory" for line in ax.lines)
        self._outlines = [np.asarray(line.get_xydata()) for line in ax.lines if line.get_gid() == "bound"]

    def paint(self, panel: Panel) -> None:
        ax, quantities = self._ax, panel.quantities
        lines = []
        for position, quantity in enumerate(quantities):
            for index, trace in enumerate(self._traces):
                values = quantity.evaluate(trace.times, trace.values)
                line = self._curve(trace, values, index, position, len(quantities))
                lines += [line] if index == 0 else []
                for bound in quantity.bounds:
                    self._violations(trace, values, bound)
            self._waypoints(quantity, crowded=len(quantities) > len(_COLOURS))
        self._regions(quantities)
        if 1 < len(quantities) <= (len(_COLOURS) if len(self._traces) == 1 else len(_DASHES)):
            names = [for_plot(quantity.label) for quantity in quantities]
            legend = ax.legend(lines, names, fontsize="small", ncols=2, loc="upper right")
            if self._curves:  # the legend of the curves must not replace it
                ax.add_artist(legend)
                ax.legend_ = None
        label = textwrap.wrap(printable(panel.label), _LABEL_LETTERS, break_on_hyphens=False)
        ax.set_ylabel("\n".join(map(for_plot, label)))
        ax.margins(x=0.015, y=0.12)
        ax.grid(alpha=0.25, linewidth=0.5)

    def _curve(self, trace: Trace, values: Floats, index: int, position: int, count: int) -> Line2D:
        """Colour tells the traces apart if there are several, and else the quantities."""
        several = len(self._traces) > 1
        turn = self._earlier + (index if several else position)
        colour: Any = _COLOURS[turn % len(_COLOURS)]
        dashes = _DASHES[(position if several and count > 1 else turn // len(_COLOURS)) % len(_DASHES)]
        if count > len(_COLOURS):
            dashes = "-"
            colour = colour if several else matplotlib.colormaps["viridis"](0.9 * position / count)
        width = 1.5 if count <= len(_COLOURS) else 0.8
        # The first trace lies on top: it is the one that the others are compared with.
        (line,) = self._ax.plot(
            trace.times,
            values,
            color=colour,
            linestyle=dashes,
            linewidth=width,
            zorder=2.5 + 0.4 / (1 + index),
        )
        line.set_gid("trajectory")
        if trace.label is not None and position == 0:
            line.set_label(for_plot(trace.label))
            self._curves.setdefault(for_plot(trace.label), line)
        return line

    def _violations(self, trace: Trace, values: Floats, bound: Bound) -> None:
        times, (start, end) = trace.times, bound.path.window
        inside = (times >= start) & (times <= end) & np.isfinite(values)
        if bound.path.name in trace.holds or not inside.any():
            return
        level = bound.level(times)
        excess = np.where(inside, bound.side * (values - level), -np.inf)
        if not (broken := bound.unit * excess > trace.allowances.get(bound.path.name, 0.0)).any():
            return
        soft, worst = bound.path.penalty is not None, int(excess.argmax())
        colour = _AMBER if soft else _RED
        # A halo leaves the curve its own colour, and the cross shows an excess too brief for the halo.
        halo = np.where(broken, values, np.nan)
        width = 4.5 if len(self._traces) == 1 else 2.8  # a wide one would also surround the safe curves
        self._ax.plot(times, halo, color=colour, linewidth=width, alpha=0.55, zorder=2.2, gid="violation")
        (cross,) = self._ax.plot(
            times[worst], values[worst], "x", color=colour, mew=2, ms=7, zorder=5, gid="worst"
        )
        self._key.setdefault("soft limit exceeded" if soft else "violation", cross)

    def _waypoints(self, quantity: Quantity, *, crowded: bool) -> None:
        for mark in dict.fromkeys(quantity.marks):
            if mark.level is None:
                line = self._ax.axvline(mark.time, color=_GREY, linestyle=":", linewidth=1, gid="waypoint")
                self._key.setdefault("joint condition", line)
                continue
            marker, meaning = _MARKERS[mark.sense]
            (line,) = self._ax.plot(
                mark.time, mark.level, marker, mfc="white", mec="black", ms=2.5 if crowded else 6, zorder=4
            )
            line.set(gid="waypoint", markeredgewidth=0.5 if crowded else 1.2)
            self._key.setdefault(meaning, line)

    def _regions(self, quantities: Sequence[Quantity]) -> None:
        """Shade what is forbidden to every quantity of the panel, and draw a line for each other bound."""
        low, high = self._ax.dataLim.intervaly
        if not np.isfinite([low, high]).all():
            return
        outlines: dict[bytes, tuple[Bound, Floats, set[int]]] = {}
        for position, quantity in enumerate(quantities):
            for bound in quantity.bounds:
                if (outline := self._outline(bound)) is not None:
                    identity = outline.tobytes() + bytes([bound.side > 0, bound.path.penalty is None])
                    outlines.setdefault(identity, (bound, outline, set()))[2].add(position)
        for bound, outline, owners in outlines.values():
            if len(owners) == len(quantities) or len(quantities) <= len(_COLOURS):
                self._region(bound, outline, low, high, shaded=len(owners) == len(quantities))

    def _outline(self, bound: Bound) -> Floats | None:
        """The bound's graph over the part of its window that is in view, shape (k, 2)."""
        start, end = max(bound.path.window[0], self._span[0]), min(bound.path.window[1], self._span[1])
        if start >= end:
            return None
        times = np.array([start, end])
        if bound.level.coefficients[:, 1:].any() or np.ptp(bound.level.coefficients[:, 0]):
            breaks = np.union1d(bound.level.breaks.clip(start, end), times)
            steps = np.linspace(0.0, 1.0, bound.level.degree + 1, endpoint=False)
            inner = (breaks[:-1, None] + np.diff(breaks)[:, None] * steps).ravel()
            times = np.union1d(
                np.append(inner, np.nextafter(breaks[1:], start)), np.linspace(start, end, 400)
            )
        return np.column_stack([times, bound.level(times)])

    def _region(self, bound: Bound, outline: Floats, low: float, high: float, *, shaded: bool) -> None:
        ax, soft, levels = self._ax, bound.path.penalty is not None, outline[:, 1]
        size = max(abs(low), abs(high))
        reach = high - low if high - low > 1e-6 * size else size or np.abs(levels).max() or 1.0
        gaps = np.maximum(low - levels, levels - high)
        ax.update_datalim(outline[gaps <= (reach if gaps.min() <= reach < gaps.max() else _NEAR * reach)])
        if any(np.array_equal(outline, drawn) for drawn in self._outlines):
            return
        edge = Line2D(*outline.T, color=_AMBER if soft else _GREY, linewidth=1, zorder=2, gid="bound")
        edge.set_linestyle("--" if soft or not shaded else "-")
        ax.add_artist(edge)
        if shaded:
            far = bound.side * (100 * (np.abs(levels).max() + size + reach))
            corners = np.vstack([outline, [[outline[-1, 0], far], [outline[0, 0], far]]])
            ax.add_collection(PolyCollection([corners], gid="forbidden", **_REGIONS[soft]), autolim=False)
            self._key.setdefault("soft limit" if soft else "forbidden", Patch(**_REGIONS[soft]))
