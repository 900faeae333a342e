"""Colours, labels and legends, which all plots share."""

import textwrap
from collections.abc import Sequence
from typing import Any

import attrs
import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from lqdsl.errors import printable
from lqdsl.results.quantities import Quantity
from lqdsl.results.text import for_plot
from lqdsl.results.traces import Trace

# No red and no amber: those mean a broken hard limit and a soft one.
COLOURS = ("#1f66b3", "#1a9e77", "#8b55c0", "#2b2b2b", "#3fb6d9", "#8c6239", "#dd7fbf", "#8fa31e")
RED, AMBER, GREY = "#d62020", "#e08a00", "#707070"
_DASHES = ("-", "--", ":", "-.")
# By whether the limit is soft.
REGIONS: dict[bool, dict[str, Any]] = {
    False: {"facecolor": (0.5, 0.5, 0.5, 0.25), "linewidth": 0},
    True: {
        "facecolor": (0.95, 0.65, 0.1, 0.1),
        "edgecolor": (0.88, 0.54, 0, 0.4),
        "hatch": "///",
        "linewidth": 0,
    },
}
_SAMPLED_NAMES = 4  # in the legend of a panel that has more curves than there are colours
_LETTERS_PER_INCH, _HANDLE_LETTERS = 15, 8  # in a legend


@attrs.frozen(eq=False)
class Legends:
    """What the panels have drawn, by label.

    Attributes:
        own: Whether the figure is lqdsl's, which then has room above each panel.
        curves: One for each labelled trace.
        symbols: Marks and shadings.
    """

    own: bool
    curves: dict[str, Artist] = attrs.field(factory=dict)
    symbols: dict[str, Artist] = attrs.field(factory=dict)

    def add_curve(self, trace: Trace, line: Line2D, position: int) -> None:
        """Let the first curve of a labelled trace stand for it."""
        if trace.label is not None and position == 0:
            line.set_label(for_plot(trace.label))
            self.curves.setdefault(for_plot(trace.label), line)

    def add_region(self, *, soft: bool) -> None:
        """Explain a shading."""
        self.symbols.setdefault("soft limit" if soft else "forbidden", Patch(**REGIONS[soft]))


def legend_columns(labels: Sequence[str], inches: float) -> int:
    """The columns of a legend with the fewest lines that fit this width."""
    room = _LETTERS_PER_INCH * inches // (max(map(len, labels)) + _HANDLE_LETTERS)
    lines = -(-len(labels) // max(1, int(room)))
    return -(-len(labels) // lines)


def curve_style(earlier: int, index: int, traces: int, position: int, count: int) -> dict[str, Any]:
    """For a trace and one of a panel's quantities. Colour tells the traces apart, or else the quantities."""
    several = traces > 1
    turn = earlier + (index if several else position)
    colour: Any = COLOURS[turn % len(COLOURS)]
    dashes = _DASHES[(position if several and count > 1 else turn // len(COLOURS)) % len(_DASHES)]
    if count > len(COLOURS):
        dashes = "-"
        colour = colour if several else matplotlib.colormaps["viridis"](0.9 * position / count)
    width = 1.5 if count <= len(COLOURS) else 0.8
    # The first trace lies on top: it is the one that the others are compared with.
    return {"color": colour, "linestyle": dashes, "linewidth": width, "zorder": 2.5 + 0.4 / (1 + index)}


def wrapped_label(text: str, letters: int) -> str:
    """The label of an axis, in lines of at most so many letters."""
    return "\n".join(map(for_plot, textwrap.wrap(printable(text), letters, break_on_hyphens=False)))


def name_curves(ax: Axes, lines: Sequence[Line2D], quantities: Sequence[Quantity], legends: Legends) -> None:
    """A legend for the quantities of one panel; of very many, for a few along the scale of colours."""
    if len(lines) < 2:
        return
    shown = np.linspace(0, len(lines) - 1, len(lines) if len(lines) <= len(COLOURS) else _SAMPLED_NAMES)
    places = shown.round().astype(int).tolist()
    looks = {(str(lines[place].get_color()), str(lines[place].get_linestyle())) for place in places}
    if len(looks) < len(places):
        return
    names = [for_plot(quantities[place].label) for place in places]
    options: dict[str, Any] = {"ncols": 2, "loc": "upper right"}
    if legends.own:
        columns = legend_columns(names, ax.bbox.width / ax.figure.dpi)
        options = {"ncols": columns, "loc": "lower right", "bbox_to_anchor": (1, 1), "frameon": False}
        options |= {"borderaxespad": 0, "columnspacing": 1.2}
    legend = ax.legend([lines[place] for place in places], names, fontsize="small", **options)
    if legends.curves and not legends.own:  # the legend of the curves must not replace it
        ax.add_artist(legend)
        ax.legend_ = None
