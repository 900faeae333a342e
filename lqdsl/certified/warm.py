"""A re-solve after a small change of targets or bounds, from the two programs that closed the last gap."""

import attrs

from lqdsl.arrays import Floats
from lqdsl.certified.bracket import Bracket, Lower, Safe
from lqdsl.certified.programs import Relaxation
from lqdsl.compiler.active_set import follow
from lqdsl.compiler.functionals import PathGroup
from lqdsl.compiler.program import Recipe
from lqdsl.compiler.workspace import Workspace


def _shift(before: Workspace, after: Workspace) -> Floats | None:
    """How far each row's offset has moved, if the cells are the same and it has moved by a constant."""
    old, new = before.outputs.offsets, after.outputs.offsets
    if (
        not after.shares_cells(before)
        or old.breaks.tolist() != new.breaks.tolist()
        or old.degree != new.degree
    ):
        return None
    change = new.coefficients - old.coefficients
    return None if change[:, 1:].any() or (change[:, 0] != change[0, 0]).any() else change[0, 0]


def _moved(group: PathGroup, shift: Floats, n: int) -> PathGroup:
    if not shift.any():
        return group
    values = group.rows.values.copy()
    values[:, n] += shift[group.sources]
    return attrs.evolve(group, rows=attrs.evolve(group.rows, values=values))


def resume(lower: Lower, safe: Safe, workspace: Workspace, tol: float) -> Bracket | None:
    """Both bounds for new parameter values, checked like any others; ``None`` unless they are within ``tol``.

    It calls no backend, so it is not for a solve that names one.
    """
    known, n = lower.dual.minimiser, workspace.form.n
    if workspace.backend is not None or workspace.form.smooth_costs:
        return None
    if (shift := _shift(known.program.workspace, workspace)) is None:
        return None
    ends, moments = (_moved(group, shift, n) for group in (lower.relaxation.ends, lower.relaxation.moments))
    relaxation = Relaxation(ends, moments, Recipe(known.program.layout, [ends.rows, moments.rows]))
    below = follow(known, workspace, relaxation.recipe, for_duals=True)
    if below is None:
        return None
    bracket, above = Bracket(), None
    if safe.restriction is not None:
        recipe = Recipe(safe.iterate.program.layout, [_moved(safe.restriction, shift, n).rows])
        if (above := follow(safe.iterate, workspace, recipe, for_duals=False)) is None:
            return None
    if (dual := bracket.offer_multipliers(below, relaxation)) is None:
        return None
    bracket.offer_trajectory(above or dual.minimiser)
    return bracket if bracket.gap is not None and bracket.gap <= tol else None
