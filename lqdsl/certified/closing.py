"""Both bounds on one mesh: the dual function at the relaxation's multipliers, and a verified trajectory."""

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
        # The coefficients overshoot a limit that leaves no room, though the trajectory itself may keep it.
        session.attempt("a price on the excess", f"on the restriction, {upper}")
        upper = solve_restriction(session, recipes, lower, elastic=True)
    if isinstance(upper, Unsolved):
        return shares, _offer(run, lower.iterate).misses
    return marking.gap_shares(lower.iterate, upper.iterate), _offer(run, upper.iterate).misses
