"""Both bounds on one mesh: the dual function at the relaxation's multipliers, and a verified trajectory."""

import numpy as np

from lqdsl.arrays import Floats
from lqdsl.certified import marking
from lqdsl.certified.state import Run
from lqdsl.certified.working_set import Solved, solve_restriction
from lqdsl.settings import SETTINGS
from lqdsl.solve.repair import repairs
from lqdsl.solve.session import Unsolved
from lqdsl.transcription.iterate import Iterate
from lqdsl.transcription.recipes import Recipes
from lqdsl.verification.verdict import Report


def _offer(run: Run, iterate: Iterate) -> Report:
    """Verify a solver's answer, with more digits if it needs them."""
    for candidate in repairs(iterate, run.session):
        if (report := run.bracket.offer_trajectory(candidate)).guaranteed:
            return report
    run.difficulty = report.faults[0]
    return report


def close(run: Run, recipes: Recipes, lower: Solved, shares: Floats) -> tuple[Floats, Floats]:
    """Offer a safe trajectory near the relaxation's.

    Returns:
        Each cell's share of the difference between the two, in place of the estimated ``shares``; and by what
        multiple of its allowance the cell failed verification.
    """
    session, layout = run.session, recipes.layout
    near = (lower.excess > -SETTINGS.idle_share * recipes.margins) & (recipes.freedom > 0)
    aimed = "inputs" not in (program := lower.iterate.program).blocks or program.aims.any()
    if aimed and not near.any():  # the relaxation's own solution is safe
        return shares, _offer(run, lower.iterate).misses

    upper = solve_restriction(session, recipes, lower)
    if isinstance(upper, Unsolved) and recipes.margins.any():
        session.attempt("no margins", f"on the restriction, {upper}")
        recipes = recipes.aiming(None)
        upper = solve_restriction(session, recipes, lower)
    if isinstance(upper, Unsolved):
        session.attempt("the relaxation's trajectory", f"on the restriction, {upper}")
        excess = layout.mesh.worst_by_cell(lower.excess.max(axis=1)).clip(0.0) * recipes.constraints.hard
        excess = (excess / layout.scaling.ranges(run.instance)).max(axis=1)
        if excess.max() <= SETTINGS.noise:
            _offer(run, lower.iterate)
        run.difficulty = f"on the restriction, {upper}"
        return shares, np.where(excess >= excess.max() / SETTINGS.grading, 2.0 + excess / SETTINGS.noise, 0.0)

    return marking.gap_shares(lower.iterate, upper.iterate), _offer(run, upper.iterate).misses
