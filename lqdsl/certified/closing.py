"""Both bounds on one mesh: the dual function at the relaxation's multipliers, and a verified trajectory."""

from lqdsl.arrays import Floats
from lqdsl.certificates.stationarity import polished
from lqdsl.certified import marking
from lqdsl.certified.state import Run
from lqdsl.certified.working_set import Solved, solve_restriction
from lqdsl.settings import SETTINGS
from lqdsl.solve.repair import at_rest, on_equalities, repairs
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


def try_for_zero(run: Run, iterate: Iterate) -> None:
    """A cost far below its unit may be exactly 0, which no change of units would ever reach."""
    run.session.attempt("a cost of zero", "the cost is far below its unit")
    run.bracket.offer_multipliers(iterate)
    run.bracket.offer_trajectory(at_rest(iterate))
    if not run.finished and iterate.y is not None:
        run.bracket.offer_trajectory(on_equalities(polished(on_equalities(iterate), 1.0)))


def close(run: Run, recipes: Recipes, lower: Solved, shares: Floats) -> tuple[Floats, Floats]:
    """Offer a safe trajectory near the relaxation's.

    Returns:
        Each cell's share of the difference between the two, in place of the estimated ``shares``; and by what
        multiple of its allowance the cell failed verification.
    """
    session = run.session
    near = (lower.excess > -SETTINGS.idle_share * recipes.margins) & (recipes.freedom > 0)
    if not near.any():  # the relaxation's own solution is safe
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
