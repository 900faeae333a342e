"""Drawing sampled trajectories against their constraints and waypoints."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from lqdsl.arrays import Floats
from lqdsl.errors import ModelError
from lqdsl.form.standard import PathRows, PointRows
from lqdsl.model.data.checks import naming
from lqdsl.results.catalogue import Catalogue, Signals
from lqdsl.results.dates import dated_axis
from lqdsl.results.plane import paint_plane
from lqdsl.results.quantities import Bound, Panel, Quantity
from lqdsl.results.rates import Rates
from lqdsl.results.shading import shade_over_time
from lqdsl.results.style import (
    AMBER,
    COLOURS,
    GREY,
    RED,
    REGIONS,
    Legends,
    curve_style,
    legend_columns,
    name_curves,
    wrapped_label,
)
from lqdsl.results.traces import Trace

_MARKERS = {"equal": ("o", "waypoint"), "below": ("v", "at most"), "above": ("^", "at least")}
_ONE_COLUMN, _TWO_COLUMNS = 5, 12  # the most panels that stand in so many
_MOST_DOTS = 101
_LABEL_LETTERS = 22  # that fit along the height of a panel
_NEAR = 4.0  # a bound further than this many ranges of the curve away is left out of view


def draw(
    traces: Sequence[Trace],
    *,
    states: Sequence[str],
    inputs: Sequence[str],
    paths: Sequence[PathRows] = (),
    points: Sequence[PointRows] = (),
    outputs: Mapping[str, Floats] | None = None,
    parameters: Mapping[str, Floats] | None = None,
    rates: Rates | None = None,
    signals: Signals | None = None,
    against: Any = None,
    ax: Any = None,
) -> Any:
    """Overlay trajectories of one system. The other arguments and the result are as for ``Solution.plot``.

    Args:
        traces: At least one.
        states: The names of the n states.
        inputs: The names of the m inputs.
        paths: The constraints to shade, each within its window.
        points: The waypoints to mark.
        outputs: As for ``Scope``.
        parameters: Likewise.
        rates: Likewise.
    """
    calendar = traces[0].calendar
    span = np.array([min(trace.times[0] for trace in traces), max(trace.times[-1] for trace in traces)])
    catalogue = Catalogue(
        states,
        inputs,
        paths,
        points,
        outputs=outputs,
        parameters=parameters,
        rates=rates,
        calendar=calendar,
        regions=[region for region, _ in traces[0].regions],
    )
    with naming("plot"):
        across = None if against is None else catalogue.scalar(against)
        panels = catalogue.panels(signals, without=across)
    if isinstance(ax, Axes) and len(panels) > 1:
        panels = [Panel("", [quantity for panel in panels for quantity in panel.quantities])]
    axes = _new_axes(len(panels), square=across is not None) if ax is None else _given_axes(ax, panels)
    legends = Legends(own=ax is None)
    with naming("plot"):
        for target, panel in zip(axes, panels, strict=False):
            if across is not None:
                paint_plane(target, panel, across, traces, paths, legends)
                continue
            with dated_axis(target, calendar, span):
                _Painter(target, traces, legends).paint(panel)
            if calendar is not None:
                target.xaxis.get_offset_text().set_visible(panel is panels[-1] or _is_lowest(target))
            elif panel is panels[-1] or _is_lowest(target):
                target.set_xlabel("time")
    if ax is None:
        _finish(axes, legends)
    elif legends.curves:
        axes[0].legend(fontsize="small", loc="best" if len(panels[0].quantities) == 1 else "lower right")
    return ax if isinstance(ax, Axes) else axes


def _new_axes(count: int, *, square: bool) -> Any:
    """Panels of one size, column by column."""
    from matplotlib import pyplot

    columns = 1 + (count > _ONE_COLUMN) + (count > _TWO_COLUMNS)
    rows = -(-count // columns)
    size = (4.0 + 4.0 * columns, 1.2 + max(1.7 * rows, 2.8))
    if square:
        rows = -(-count // (columns := min(count, 3)))
        size = (2.0 + 4.0 * columns, 1.2 + 3.6 * rows)
    figure = pyplot.figure(figsize=size, layout="constrained")
    grid, axes = figure.add_gridspec(rows, columns), np.empty(count, dtype=object)
    for index in range(count):
        column, row = divmod(index, rows)
        axes[index] = figure.add_subplot(grid[row, column], sharex=None if square else axes[0])
        axes[index].tick_params(labelbottom=square or row == rows - 1 or index == count - 1)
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


def _finish(axes: Any, legends: Legends) -> None:
    """The legend of the curves goes on top; that of the symbols there too if it is alone, and else below."""
    figure: Figure = axes[0].figure
    figure.align_ylabels()
    places: list[Any] = ["outside upper center", "outside lower center"]
    for legend, place in zip(filter(None, [legends.curves, legends.symbols]), places, strict=False):
        columns = legend_columns(list(legend), figure.get_figwidth())
        figure.set_figheight(figure.get_figheight() + 0.2 * ((len(legend) - 1) // columns))
        figure.legend(legend.values(), legend, loc=place, ncols=columns, frameon=False, fontsize="small")


class _Painter:
    """Draws one panel, and adds what it drew to the legends of the curves and of the symbols."""

    def __init__(self, ax: Axes, traces: Sequence[Trace], legends: Legends) -> None:
        self._ax, self._traces, self._legends, self._key = ax, traces, legends, legends.symbols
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
                style = curve_style(self._earlier, index, len(self._traces), position, len(quantities))
                (line,) = ax.plot(trace.times, values, gid="trajectory", **style)
                self._legends.add_curve(trace, line, position)
                lines += [line] if index == 0 else []
                self._samples(trace, quantity, line)
                shade_over_time(ax, quantity, trace, line.get_color(), self._legends)
                for bound in quantity.bounds:
                    self._violations(trace, values, bound)
            self._waypoints(quantity, crowded=len(quantities) > len(COLOURS))
        self._regions(quantities, [line.get_color() for line in lines])
        name_curves(ax, lines, quantities, self._legends)
        ax.set_ylabel(wrapped_label(panel.label, _LABEL_LETTERS))
        ax.margins(x=0.015, y=0.12)
        ax.grid(alpha=0.25, linewidth=0.5)

    def _samples(self, trace: Trace, quantity: Quantity, line: Line2D) -> None:
        """A dot on each sample of a held input, if they are few enough to tell apart."""
        if trace.samples is None or quantity.variable is None or len(trace.samples[0]) > _MOST_DOTS:
            return
        times, values = trace.samples
        if (column := quantity.variable - trace.values.shape[1] + values.shape[1]) >= 0:
            style: dict[str, Any] = {"color": line.get_color(), "ms": 5, "zorder": 3, "gid": "samples"}
            self._ax.plot(times[: len(values)], values[:, column], ".", **style)

    def _violations(self, trace: Trace, values: Floats, bound: Bound) -> None:
        times, (start, end) = trace.times, bound.path.window
        inside = (times >= start) & (times <= end) & np.isfinite(values)
        if bound.path.name in trace.holds or not inside.any():
            return
        level = bound.at(times, trace.values)
        excess = np.where(inside, bound.side * (values - level), -np.inf)
        if not (broken := bound.unit * excess > trace.allowances.get(bound.path.name, 0.0)).any():
            return
        soft, worst = bound.path.penalty is not None, int(excess.argmax())
        colour = AMBER if soft else RED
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
                line = self._ax.axvline(mark.time, color=GREY, linestyle=":", linewidth=1, gid="waypoint")
                self._key.setdefault("joint condition", line)
                continue
            marker, meaning = _MARKERS[mark.sense]
            (line,) = self._ax.plot(
                mark.time, mark.level, marker, mfc="white", mec="black", ms=2.5 if crowded else 6, zorder=4
            )
            line.set(gid="waypoint", markeredgewidth=0.5 if crowded else 1.2)
            self._key.setdefault(meaning, line)

    def _regions(self, quantities: Sequence[Quantity], colours: Sequence[Any]) -> None:
        """Shade what is forbidden to every quantity of the panel, and draw a line for each other bound."""
        low, high = self._ax.dataLim.intervaly
        if not np.isfinite([low, high]).all():
            return
        outlines: dict[bytes, tuple[Bound, Floats, set[int]]] = {}
        for position, quantity in enumerate(quantities):
            for bound in quantity.bounds:
                for outline in self._outlines_of(bound):
                    identity = outline.tobytes() + bytes([bound.side > 0, bound.path.penalty is None])
                    outlines.setdefault(identity, (bound, outline, set()))[2].add(position)
        for bound, outline, owners in outlines.values():
            shared = len(owners) == len(quantities)
            if shared or len(quantities) <= len(COLOURS):
                colour = AMBER if bound.path.penalty is not None else GREY
                if not shared and len(owners) == len(self._traces) == 1:
                    colour = colours[min(owners)]
                shaded = shared and (bound.moving is None or len(self._traces) == 1)
                self._region(bound, outline, low, high, colour, shaded=shaded)

    def _outlines_of(self, bound: Bound) -> list[Floats]:
        """The bound's graph where it is in view, shape (k, 2); one for each trace if it moves with the state."""
        start, end = max(bound.path.window[0], self._span[0]), min(bound.path.window[1], self._span[1])
        if start >= end:
            return []
        if bound.moving is not None:
            graphs = [np.column_stack([t.times, bound.at(t.times, t.values)]) for t in self._traces]
            return [
                inside
                for graph in graphs
                if len(inside := graph[(graph[:, 0] >= start) & (graph[:, 0] <= end)])
            ]
        times = np.array([start, end])
        if bound.level.coefficients[:, 1:].any() or np.ptp(bound.level.coefficients[:, 0]):
            breaks = np.union1d(bound.level.breaks.clip(start, end), times)
            steps = np.linspace(0.0, 1.0, bound.level.degree + 1, endpoint=False)
            inner = (breaks[:-1, None] + np.diff(breaks)[:, None] * steps).ravel()
            times = np.union1d(
                np.append(inner, np.nextafter(breaks[1:], start)), np.linspace(start, end, 400)
            )
        return [np.column_stack([times, bound.level(times)])]

    def _region(
        self, bound: Bound, outline: Floats, low: float, high: float, colour: Any, *, shaded: bool
    ) -> None:
        ax, soft, levels = self._ax, bound.path.penalty is not None, outline[:, 1]
        size = max(abs(low), abs(high))
        reach = high - low if high - low > 1e-6 * size else size or np.abs(levels).max() or 1.0
        gaps = np.maximum(low - levels, levels - high)
        ax.update_datalim(outline[gaps <= (reach if gaps.min() <= reach < gaps.max() else _NEAR * reach)])
        if any(np.array_equal(outline, drawn) for drawn in self._outlines):
            return
        edge = Line2D(*outline.T, color=colour, linewidth=1, zorder=2, gid="bound")
        edge.set_linestyle("--" if soft or not shaded else "-")
        ax.add_artist(edge)
        if shaded:
            far = bound.side * (100 * (np.abs(levels).max() + size + reach))
            corners = np.vstack([outline, [[outline[-1, 0], far], [outline[0, 0], far]]])
            ax.add_collection(PolyCollection([corners], gid="forbidden", **REGIONS[soft]), autolim=False)
            self._legends.add_region(soft=soft)
