"""Both bounds on one mesh: the dual function at the relaxation's multipliers, and a verified trajectory."""

from collections.abc import Iterator

import attrs
import numpy as np

from lqdsl.arrays import Floats
from lqdsl.certificates.dual import estimated_losses
from lqdsl.certificates.stationarity import polished
from lqdsl.certified.marking import Errors, estimated_shares, gap_shares
from lqdsl.certified.state import Run, State
from lqdsl.certified.working_set import Solved, solve_restriction
from lqdsl.check.safety import Report
from lqdsl.errors import fall_back
from lqdsl.settings import SETTINGS
from lqdsl.solve.repair import at_rest, on_equalities, repairs
from lqdsl.solve.session import Unsolved
from lqdsl.transcription.iterate import Iterate
from lqdsl.transcription.layout import Layout
from lqdsl.transcription.recipes import Recipes


def margins(run: Run, state: State) -> Floats:
    """How far inside each hard limit and integral to aim, so that the margins cost a share of the target gap."""
    instance, scaling, constraints = run.instance, state.scaling, run.instance.constraints
    unit, ranges = scaling.cost, np.append(scaling.ranges(instance), scaling.integral_ranges(instance))
    aimed = constraints.hard if state.aimed else constraints.hard & ~constraints.on_input
    aimed = np.append(aimed, np.ones(len(instance.form.integrals), bool))
    if state.masses is None:
        return SETTINGS.margin_share * run.target(1.0) / max(len(aimed), 1) * aimed * ranges
    # A unit above the cost was taken from the cost's terms.
    terms = unit / SETTINGS.idle_share**2 if unit > abs(state.estimate) else 0.0
    budget, prices = (
        SETTINGS.margin_share * run.target(state.estimate, terms),
        state.masses + SETTINGS.least_mass * unit / ranges,
    )
    return np.asarray(budget / max(1.0, float((aimed * state.masses / prices).sum())) * aimed / prices)


def close(run: Run, state: State, following: State, recipes: Recipes, lower: Solved) -> Errors | None:
    """Offer both bounds, if they may be close enough. Unless that finishes the run, say where they fall short.

    ``lower`` was solved from ``state``, and ``following`` has what was measured on it.
    """
    instance, iterate, scaling, cost = run.instance, lower.iterate, following.scaling, following.estimate
    if abs(cost) + iterate.metrics.terms < SETTINGS.noise * iterate.program.cost_unit:
        _try_for_zero(run, iterate)
        if run.finished:
            return None
    target, accurate = run.target(cost, iterate.metrics.terms), state.scaling.suits(scaling)
    shares = estimated_shares(lower, scaling.ranges(instance), scaling.cost)
    # Those are too gloomy if refining no longer changes the cost, or if a wiggle of the inputs costs nothing.
    likely = min(shares.sum(), abs(cost - state.estimate)) * instance.space.definite
    dual = run.bracket.offer_multipliers(iterate, -np.inf) if state.hopeful and likely <= target else None
    lost = np.maximum(estimated_losses(iterate, scaling.inputs) if dual is None else dual.losses, 0.0)
    doubtful = not instance.space.definite and shares.sum() > lost.sum()
    if lost.sum() + likely > target and not doubtful and not _is_late(run, state):
        return Errors(shares + lost)

    enough, unbounded = cost - lost.sum() - _price_of_margins(iterate) - SETTINGS.idle_share * target, False
    if run.goal.tol is not None and (dual is None or dual.value < enough):
        dual = run.bracket.offer_multipliers(iterate, enough)
        if unbounded := accurate and (dual is None or dual.value < enough - target):
            run.difficulty = "the solver's multipliers give no lower bound near its own cost"
            if not state.every_row:
                fall_back("rows for every limit", run.difficulty)
    if run.finished:
        return None
    if not accurate or instance.constraints.has_cones:
        recipes = Recipes(Layout(instance, recipes.layout.mesh, scaling))
    for upper in _safe_candidates(run, following, recipes, lower):
        if (report := _offer(run, upper)).guaranteed or not report.exact:
            break
    if run.finished:
        return None
    return Errors(
        lost + (shares if upper is iterate else gap_shares(iterate, upper)), report.misses, unbounded
    )


def _is_late(run: Run, state: State) -> bool:
    """Whether a limit is so near, or the goal so modest, that each round should give both bounds."""
    goal, session = run.goal, run.session
    late = (
        len(run.history) + 1 >= min(goal.rounds, SETTINGS.patience) or session.elapsed >= session.seconds / 4
    )
    return (
        goal.tol is None or bool(np.isfinite(goal.enough).any()) or late or 8 * len(state.knots) > goal.cells
    )


def _offer(run: Run, iterate: Iterate) -> Report:
    """Verify a solver's answer, with more digits if it needs them."""
    for candidate in repairs(iterate, run.session):
        if (report := run.bracket.offer_trajectory(candidate)).guaranteed:
            return report
    run.difficulty = str(report.faults[0])
    return report


def _price_of_margins(iterate: Iterate) -> float:
    return 0.0 if iterate.y is None else float(iterate.y @ iterate.program.aims)


def _margins_cost_too_much(run: Run, lower: Iterate, upper: Iterate) -> bool:
    """A limit can be at its bound with no multiplier, as both sides of an ``abs`` at 0 are. Its margin is then dear."""
    return 2 * _price_of_margins(upper) > max(
        run.target(lower.cost, lower.metrics.terms), upper.cost - lower.cost
    )


def _safe_candidates(run: Run, state: State, recipes: Recipes, lower: Solved) -> Iterator[Iterate]:
    """Trajectories that should be safe, the likeliest first. There is at least one."""
    session, recipes = run.session, recipes.aiming(margins(run, state))
    if not (
        (lower.excess > -SETTINGS.idle_share * recipes.margins[: lower.excess.shape[2]])
        & (recipes.freedom > 0)
    ).any():
        yield lower.iterate
        return
    upper = solve_restriction(session, recipes, lower)
    if isinstance(upper, Solved) and _margins_cost_too_much(run, lower.iterate, upper.iterate):
        fall_back("narrower margins", "the margins cost more than their share of the gap")
        state = attrs.evolve(state, masses=np.maximum(lower.iterate.masses, upper.iterate.masses))
        upper = solve_restriction(session, recipes.aiming(margins(run, state)), lower)
    if isinstance(upper, Unsolved) and recipes.margins.any():
        fall_back("no margins", f"on the restriction, {upper}")
        upper = solve_restriction(session, recipes.aiming(None), lower)
    if isinstance(upper, Solved):
        yield upper.iterate
    # The coefficients overshoot a limit that leaves no room, though the trajectory itself may keep it.
    fall_back(
        "a price on the excess",
        run.difficulty if isinstance(upper, Solved) else f"on the restriction, {upper}",
    )
    elastic = solve_restriction(session, recipes.aiming(None), lower, elastic=True)
    if isinstance(elastic, Solved) or isinstance(upper, Unsolved):
        yield elastic.iterate if isinstance(elastic, Solved) else lower.iterate


def _try_for_zero(run: Run, iterate: Iterate) -> None:
    """A cost far below its unit may be exactly 0, which no change of units would ever reach."""
    fall_back("a cost of zero", "the cost is far below its unit")
    dual = run.bracket.offer_multipliers(iterate, iterate.cost / 2 if iterate.cost > 0 else np.inf)
    if dual is not None and dual.value > abs(iterate.cost) / 2:  # it is only the unit that is wrong
        return
    run.bracket.offer_trajectory(at_rest(iterate))
    if not run.finished:  # such an optimum has no multipliers
        free = attrs.evolve(on_equalities(iterate), y=np.zeros(iterate.program.core.rows))
        run.bracket.offer_trajectory(on_equalities(polished(free, 1.0)))
