"""The loop that refines a mesh until a safe trajectory is within the tolerance of a checked lower bound."""

import attrs
import numpy as np

from lqdsl.certified import marking
from lqdsl.certified.closing import close, margins
from lqdsl.certified.history import Progress
from lqdsl.certified.recovery import look_for_certificate, recover
from lqdsl.certified.start import first_pilot, library_for, try_without_limits
from lqdsl.certified.state import Goal, Run, State
from lqdsl.certified.watch import Watch
from lqdsl.certified.working_set import solve_relaxation
from lqdsl.errors import SolverError, fall_back
from lqdsl.kernel.mesh import Mesh
from lqdsl.numerics.intervals import nearest, subdivide
from lqdsl.settings import SETTINGS
from lqdsl.solve.pilot import Pilot
from lqdsl.solve.scaling import measure, with_prices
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
    library, watch = library_for(run.instance), Watch(run, state)
    while True:
        run.session.size = f"a mesh of {len(state.knots) - 1} cells"
        mesh = library.mesh(state.knots, run.goal.cells, run.session.check_time)
        run.last = state = _round(run, attrs.evolve(state, knots=mesh.knots), mesh)
        run.record(mesh.cells)
        if run.finished:
            return
        line.show(run.history)
        reason = watch.reason_to_stop(state)
        if run.bracket.safe is None and (watch.suspects_infeasibility(state) or reason):
            fall_back("a certificate", reason or "the relaxation's solutions keep growing")
            look_for_certificate(run, attrs.evolve(state, knots=mesh.knots))
        if run.finished:
            return
        if reason:
            raise SolverError(reason)


def _round(run: Run, state: State, mesh: Mesh) -> State:
    """Solve the relaxation, close the gap if that looks possible, and choose the next mesh."""
    most = min(run.goal.cells, require_memory(mesh))
    recipes = Recipes(Layout(run.instance, mesh, state.scaling), margins(run, state) * state.aimed)
    lower = solve_relaxation(run.session, recipes, first=state.masses is None, every_row=state.every_row)
    if isinstance(lower, Unsolved):
        return recover(run, state, lower)
    iterate = lower.iterate
    scaling = measure(run.instance, iterate.metrics, iterate.cost, state.scaling)
    if len(run.history) >= SETTINGS.merging_rounds:  # few problems get this far with a dear limit
        scaling = with_prices(scaling, iterate)
    following = attrs.evolve(state, scaling=scaling, masses=iterate.masses, estimate=iterate.cost)
    if (errors := close(run, state, following, recipes, lower)) is None:
        return following

    shares, target = errors.shares, run.target(iterate.cost, iterate.metrics.terms)
    accurate = state.scaling.suits(scaling)
    parts = marking.parts(errors, target, state.knots, most, must_cut=accurate)
    knots = subdivide(state.knots, parts)
    if accurate and len(run.history) < SETTINGS.merging_rounds and len(state.knots) > len(state.first_knots):
        idle = marking.idle_knots(iterate, np.where(parts > 1, np.inf, shares), target, state.first_knots)
        knots = np.delete(knots, nearest(knots, idle))
    excess = float((lower.excess / scaling.ranges(run.instance)).max(initial=0.0))
    return attrs.evolve(
        following,
        knots=knots,
        every_row=state.every_row or errors.unbounded,
        wrong=(shares.sum() / scaling.cost if scaling.cost else np.inf, excess),
        hopeful=run.goal.tol is not None and float(shares @ parts**-SETTINGS.order) <= 2 * target,
    )
