"""The two programs on one mesh: a relaxation from below, and a restriction from above."""

import attrs
import numpy as np

from lqdsl.arrays import Floats, Mask
from lqdsl.compiler.functionals import PathGroup, bernstein_rows, bernstein_values, end_rows, moment_rows
from lqdsl.compiler.program import Recipe
from lqdsl.compiler.rows import Layout
from lqdsl.compiler.smooth import solve
from lqdsl.compiler.solving import Iterate, Unsolved
from lqdsl.compiler.workspace import Workspace
from lqdsl.conic import Status
from lqdsl.kernel.mesh import CellLibrary
from lqdsl.kernel.outputs import Outputs
from lqdsl.numerics.intervals import subdivide
from lqdsl.numerics.piecewise import Piecewise

MOMENTS = 4  # Bernstein weights on each cell
_FIRST_CELLS = 16
# The restriction starts from the coefficients within this share of their limit's range of the bound.
_NEAR_COEFFICIENT = 3e-3
_MOST_ADDITIONS = 12  # of the restriction's missing rows, before it gets all of them


def first_knots(workspace: Workspace, library: CellLibrary, most: int) -> Floats:
    """A coarse mesh: the events, with the gaps between them cut evenly; of ``most`` cells, if they allow."""
    horizon, events = workspace.form.horizon, workspace.events
    # Cells of several panels cost several times as much, so there are either more of one panel, or fewer.
    short = library.reach >= horizon / (2 * _FIRST_CELLS)
    length = min(horizon / _FIRST_CELLS, library.reach) if short else 2 * horizon / _FIRST_CELLS
    length = max(length, horizon / max(most + 2 - len(events), 1))
    parts = np.maximum(np.ceil((events[1:] - events[:-1]) / length - 1e-9), 1.0)
    return subdivide(events, parts.astype(np.intp))


def ranges(outputs: Outputs, layout: Layout) -> Floats:
    """About how far each limit's value moves."""
    varying = np.abs(outputs.offsets.coefficients[:, 1:]).sum(axis=1).max(axis=0)
    return outputs.by_limit(outputs.magnitudes @ layout.scales.spread + varying) + 1e-150


def coefficient_excess(outputs: Outputs, curve: Piecewise, inside: Mask) -> Floats:
    """The excess of each Bernstein coefficient, (pieces, degree + 1, limits); -inf outside the windows."""
    return np.where(inside[:, None], outputs.excess(bernstein_values(outputs, curve)), -np.inf)


@attrs.frozen(eq=False)
class Relaxation:
    """Constraints at the knots and on average over the cells. Its optimum is below the true one."""

    ends: PathGroup
    moments: PathGroup
    recipe: Recipe


def relaxation(layout: Layout, outputs: Outputs, chosen: Mask, pinned: Mask) -> Relaxation:
    """The relaxation of the chosen (cell, limit) pairs, without the pinned (knot, limit) ones."""
    ends, moments = end_rows(layout, outputs, chosen, pinned), moment_rows(layout, outputs, chosen)
    return Relaxation(ends, moments, Recipe(layout, [ends.rows, moments.rows]))


def solve_restriction(
    workspace: Workspace, layout: Layout, lower: Iterate, excess: Floats, allowed: Mask, leeway: Floats
) -> tuple[Iterate | Unsolved, PathGroup]:
    """Keep every ``allowed`` Bernstein coefficient within its leeway, which makes the trajectory safe.

    The program starts from the rows that ``lower``, with this ``excess``, comes near. Others are added if
    its solution breaks them.
    """
    outputs, inside = workspace.outputs, workspace.outputs.inside(layout.mesh.breaks)
    band = _NEAR_COEFFICIENT * ranges(outputs, layout)
    chosen = np.zeros_like(allowed)
    for additions in range(_MOST_ADDITIONS + 1):
        chosen |= allowed & (excess > -band - 2 * np.maximum(excess.max(axis=1, keepdims=True), 0.0))
        group = bernstein_rows(layout, outputs, allowed if additions == _MOST_ADDITIONS else chosen, leeway)
        upper = solve(workspace, Recipe(layout, [group.rows]), lower)
        if isinstance(upper, Unsolved):
            if upper.result.status is not Status.UNBOUNDED or chosen.sum() == allowed.sum():
                break
            chosen = allowed.copy()
            continue
        excess = coefficient_excess(outputs, upper.curve, inside)
        if not (allowed & ~chosen & (excess > leeway)).any():
            break
        band = 2 * band
    return upper, group
