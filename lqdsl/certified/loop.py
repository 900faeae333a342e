"""The loop that refines a mesh until a safe trajectory is within the tolerance of a checked lower bound."""

import attrs
import numpy as np

from lqdsl.arrays import Floats
from lqdsl.certificates.dual import losses
from lqdsl.certified import marking
from lqdsl.certified.closing import close, try_for_zero
from lqdsl.certified.history import Progress
from lqdsl.certified.recovery import look_for_certificate, recover
from lqdsl.certified.start import first_pilot, library_for, try_without_limits
from lqdsl.certified.state import Goal, Run, State
from lqdsl.certified.working_set import Solved, solve_relaxation
from lqdsl.errors import SolverError
from lqdsl.numerics.intervals import nearest, subdivide
from lqdsl.settings import SETTINGS
from lqdsl.solve.pilot import Pilot
from lqdsl.solve.scaling import measure
from lqdsl.solve.session import Session, Unsolved, require_memory
from lqdsl.transcription.instance import Instance
from lqdsl.transcription.layout import Layout
from lqdsl.transcription.recipes import Recipes


def refine(
    instance: Instance,
    session: Session,
    goal: Goal,
    start: Pilot | State | None = None,
    *,
    progress: bool = False,
) -> Run:
    """Run to the goal, to a proof of infeasibility, or to a limit. A ``State`` is where an earlier run ended."""
    run = Run(instance, session, goal, proof=instance.presolve.contradiction())
    try:
        if not run.finished:
            start = start or first_pilot(instance, session, goal.cells)
            run.proof = instance.presolve.forced_crossing(SETTINGS.noise * start.scaling.ranges(instance))
            if isinstance(start, Pilot):
                run.bracket.size = start.size
                if start.answer is not None and not run.finished:
                    try_without_limits(run, start.answer, start.scaling)
                start = State(start.knots, start.knots, start.scaling)
            if not run.finished:
                with Progress(progress) as line:
                    _rounds(run, start, line)
    except SolverError as error:
        run.shortfall = str(error)
    return run


def _rounds(run: Run, state: State, line: Progress) -> None:
    instance, session, watch = run.instance, run.session, _Watch(run, state)
    library = library_for(instance)
    while not run.finished:
        session.size = f"a mesh of {len(state.knots) - 1} cells"
        mesh = library.mesh(state.knots, run.goal.cells, session.check_time)
        require_memory(mesh)
        run.last = state = attrs.evolve(state, knots=mesh.knots)
        recipes = Recipes(Layout(instance, mesh, state.scaling), _margins(run, state) * state.aimed)
        lower = solve_relaxation(session, recipes, first=state.masses is None, every_row=state.every_row)
        state = (
            recover(run, state, lower)
            if isinstance(lower, Unsolved)
            else _advance(run, state, recipes, lower)
        )
        del lower  # the next round needs its memory
        run.record(mesh.cells)
        if run.finished:
            run.last = state
            return
        line.show(run.history)
        reason = watch.reason_to_stop(state)
        if run.bracket.safe is None and (watch.suspects_infeasibility(state) or reason):
            session.attempt("a certificate", reason or "the relaxation's solutions keep growing")
            look_for_certificate(run, attrs.evolve(state, knots=mesh.knots))
        if reason and not run.finished:
            raise SolverError(reason)


def _margins(run: Run, state: State) -> Floats:
    """How far inside each hard limit to aim, so that the margins together cost a share of the target gap."""
    hard, unit, ranges = run.instance.constraints.hard, state.scaling.cost, state.scaling.ranges(run.instance)
    hard = hard if state.aimed else hard & ~run.instance.constraints.on_input
    if state.masses is None:
        return SETTINGS.margin_share * run.target(1.0) / max(len(hard), 1) * hard * ranges
    terms = (
        unit / SETTINGS.idle_share**2 if unit > abs(state.estimate) else 0.0
    )  # as ``measure`` chose the unit
    budget, worth = SETTINGS.margin_share * run.target(state.estimate, terms), state.masses * ranges
    active = max(1, int(np.count_nonzero(worth > SETTINGS.idle_share * worth.max(initial=0.0))))
    return np.asarray(budget / active * hard / (state.masses + SETTINGS.least_mass * unit / ranges))


def _advance(run: Run, state: State, recipes: Recipes, lower: Solved) -> State:
    """Close the gap if that looks possible on this mesh, and choose the next one."""
    instance, iterate, layout = run.instance, lower.iterate, recipes.layout
    cost, scaling = iterate.cost, measure(instance, iterate.metrics, iterate.cost, state.scaling)
    target, ranges = run.target(cost, iterate.metrics.terms), scaling.ranges(instance)
    shares, misses = marking.estimated_shares(lower, ranges, scaling.cost), None
    following = attrs.evolve(state, scaling=scaling, masses=iterate.masses, estimate=cost)
    accurate, late = state.scaling.suits(scaling), _is_late(run, state)
    # The shares are too gloomy if refining no longer changes the cost, or if a wiggle of the inputs is free.
    likely = min(shares.sum(), abs(cost - state.estimate)) * instance.space.definite

    if abs(cost) + iterate.metrics.terms < SETTINGS.noise * iterate.program.cost_unit:
        try_for_zero(run, iterate)
        if run.finished:
            return following
    dual = run.bracket.offer_multipliers(iterate, -np.inf) if state.hopeful and likely <= target else None
    lost = np.maximum(losses(iterate, farthest=scaling.inputs) if dual is None else dual.losses, 0.0)
    if lost.sum() + likely <= target or late or (not instance.space.definite and shares.sum() > lost.sum()):
        enough = cost - lost.sum() - SETTINGS.idle_share * target
        if run.goal.tol is not None and (dual is None or dual.value < enough):
            dual = run.bracket.offer_multipliers(iterate, enough)
            if accurate and (dual is None or dual.value < enough - target):
                run.difficulty = "the solver's multipliers give no lower bound near its own cost"
                if not state.every_row:
                    run.session.attempt("rows for every limit", run.difficulty)
                following = attrs.evolve(following, every_row=True)
        if not accurate or instance.constraints.has_cones:
            recipes = Recipes(Layout(instance, layout.mesh, scaling))
        shares, misses = close(run, recipes.aiming(_margins(run, following)), lower, shares)
    if run.finished:
        return following

    shares, parts = (
        shares + lost,
        np.ones(len(lost), np.intp) if misses is None else marking.parts_for_misses(misses),
    )
    if shares.sum() > target / 2 or (accurate and parts.max() == 1):
        parts = np.maximum(parts, marking.parts(shares, target))
        parts = parts if parts.max() > 1 else 2 * parts  # nothing points at any cell
    parts = marking.within_limits(parts, state.knots, run.goal.cells)
    knots = subdivide(state.knots, parts)
    if accurate and len(run.history) < SETTINGS.merging_rounds and len(state.knots) > len(state.first_knots):
        idle = marking.idle_knots(iterate, np.where(parts > 1, np.inf, shares), target, state.first_knots)
        knots = np.delete(knots, nearest(knots, idle))
    wrong = (
        shares.sum() / scaling.cost if scaling.cost else np.inf,
        float((lower.excess / ranges).max(initial=0.0)),
    )
    hopeful = run.goal.tol is not None and marking.predicted(shares, parts) <= 2 * target
    return attrs.evolve(following, knots=knots, wrong=wrong, hopeful=hopeful)


def _is_late(run: Run, state: State) -> bool:
    """Whether a limit is so near that each round should give both bounds."""
    goal, session = run.goal, run.session
    late = (
        len(run.history) + 1 >= min(goal.rounds, SETTINGS.patience) or session.elapsed >= session.seconds / 4
    )
    return goal.tol is None or late or 8 * len(state.knots) > goal.cells


class _Watch:
    """Follows a run's progress."""

    def __init__(self, run: Run, first: State) -> None:
        self._run, self._inputs = run, first.scaling.largest_inputs
        self._least, self._idle, self._useful_cells = np.full(3, np.inf), 0, 0

    def suspects_infeasibility(self, state: State) -> bool:
        """The relaxation of an infeasible problem may have solutions: huge ones, which the moments do not see."""
        grown = (state.scaling.largest_inputs / self._inputs).max() > SETTINGS.suitable
        return not self._run.searched and bool(grown or len(self._run.history) >= SETTINGS.patience)

    def reason_to_stop(self, state: State) -> str | None:
        """Why the next round should not start, if it should not."""
        run, cells, gap = self._run, self._run.history[-1].cells, self._run.bracket.gap
        width = np.inf if gap is None else run.history[-1].cost - run.history[-1].lower_bound  # type: ignore[operator]
        wrong = np.array([*state.wrong, np.inf] if gap is None else [np.inf, np.inf, width])
        better = wrong < SETTINGS.progress * self._least
        self._least[better] = wrong[better]
        self._idle, self._useful_cells = (0, cells) if better.any() else (self._idle + 1, self._useful_cells)
        if len(run.history) >= run.goal.rounds:
            return f"it reached the limit of {run.goal.rounds} rounds"
        if run.session.elapsed >= run.session.seconds:
            return f"it reached the limit of {run.session.seconds:g} seconds"
        if len(state.knots) - 1 > run.goal.cells:
            return f"the next mesh would pass the limit of {run.goal.cells} cells"
        swollen = self._idle > 1 and cells > 4 * max(self._useful_cells, SETTINGS.small_mesh)
        return (
            f"{self._idle} rounds of refinement brought no progress"
            if swollen or self._idle >= SETTINGS.patience
            else None
        )
