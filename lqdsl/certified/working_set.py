"""Solving the two programs with rows only where they may bind. Leaving rows out keeps the programs small."""

import attrs
import numpy as np

from lqdsl.arrays import Floats, Mask
from lqdsl.conic import Status
from lqdsl.settings import SETTINGS
from lqdsl.solve.session import Session, Unsolved
from lqdsl.solve.smooth import solve
from lqdsl.transcription.iterate import Iterate
from lqdsl.transcription.recipes import Recipes

_SAMPLES = np.linspace(0.0, 1.0, 5)
_ADDITIONS = 4  # of missing rows, before a program gets all of them


@attrs.frozen(eq=False)
class Solved:
    """A solution, with ``Recipes.excess`` of its curve."""

    iterate: Iterate
    excess: Floats


def _near_reference(recipes: Recipes, *, roughly: bool) -> Mask:
    """The (cell, limit) pairs on which the last trajectory came near the bound; ``roughly``, their whole limits."""
    layout, constraints = recipes.layout, recipes.constraints
    mesh, reference = layout.mesh, layout.scaling.reference
    if reference is None or np.count_nonzero(recipes.general) <= SETTINGS.few_rows:
        return recipes.general
    times = mesh.breaks[:-1, None] + (mesh.breaks[1:] - mesh.breaks[:-1])[:, None] * _SAMPLES
    excess = mesh.worst_by_cell(constraints.excess(constraints.at(times, reference(times))).max(axis=1))
    band = SETTINGS.near_cell * (10 if roughly else 1) * layout.scaling.ranges(layout.instance)
    near = recipes.general & (excess > -band)
    return recipes.general & near.any(axis=0) if roughly else near


def solve_relaxation(
    session: Session, recipes: Recipes, *, first: bool, every_row: bool
) -> Solved | Unsolved:
    """The relaxation. A limit that its solution breaks where it had no rows gets them, and it is solved again."""
    layout = recipes.layout
    chosen, ranges = _near_reference(recipes, roughly=first), layout.scaling.ranges(layout.instance)
    free_start = not layout.instance.start_is_fixed  # then a far limit may be all that holds it
    if every_row or (first and free_start):
        chosen = recipes.general
    for additions in range(_ADDITIONS + 1):
        if isinstance(lower := solve(session, recipes.relaxation(chosen)), Unsolved):
            if (
                not free_start
                or lower.result.status is Status.INFEASIBLE
                or (chosen == recipes.general).all()
            ):
                return lower
            chosen = recipes.general
            continue
        excess = recipes.excess(lower.curve, own_frames=True)
        worst = layout.mesh.worst_by_cell(excess.max(axis=1))
        broken = (recipes.general & ~chosen & (worst > SETTINGS.near_cell * ranges)).any(axis=0)
        if not broken.any():
            return Solved(lower, excess)
        chosen = chosen | (recipes.general & (broken | (additions == _ADDITIONS - 1)))
    raise AssertionError("with every row, none is left to break")


def solve_restriction(
    session: Session, recipes: Recipes, guide: Solved, *, elastic: bool = False
) -> Solved | Unsolved:
    """The restriction, from the coefficients on which ``guide`` comes near the bound."""
    layout, excess = recipes.layout, guide.excess
    band, chosen = (
        SETTINGS.near_coefficient * layout.scaling.ranges(layout.instance),
        np.zeros(excess.shape, bool),
    )
    for additions in range(_ADDITIONS + 2):
        chosen |= (excess > -band - 2 * np.maximum(excess.max(axis=1, keepdims=True), 0.0)) | (
            additions > _ADDITIONS
        )
        if isinstance(upper := solve(session, recipes.restriction(chosen, elastic=elastic)), Unsolved):
            if upper.result.status is not Status.UNBOUNDED or chosen.all():
                return upper
            chosen[:] = True
            continue
        excess = recipes.excess(upper.curve)
        if not (recipes.candidates & ~chosen & (excess > 0)).any():
            return Solved(upper, excess)
        band = 4 * band
    raise AssertionError("with every row, none is left to break")
