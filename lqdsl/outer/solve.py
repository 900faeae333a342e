"""From a problem with disturbances, keep-outs, a delay or limits for all time to what the user gets.

Every claim is copied from ``check.outer``.
"""

import attrs
import numpy as np

from lqdsl.arrays import Floats
from lqdsl.check.judge import Verdict
from lqdsl.check.keepout import trapped
from lqdsl.check.outer import OuterJudge
from lqdsl.errors import Conflict, InfeasibleError, SolverError, fall_back
from lqdsl.form.dates import when
from lqdsl.form.delay import undelayed
from lqdsl.form.evidence import Choices, Evidence, Grounds
from lqdsl.form.standard import TIME_RESOLUTION, StandardForm
from lqdsl.form.uncertainty import TubeChoice
from lqdsl.formulations.conclusion import delivered, pack
from lqdsl.numerics.intervals import add_times, subdivide
from lqdsl.outer.detour import Detour
from lqdsl.outer.planes import NODES, Obstacles
from lqdsl.outer.robust import chosen_feedback, require_settling, too_wide
from lqdsl.outer.rounds import Finding, OuterSolver, require_room_at_rest
from lqdsl.outer.sketch import Sketch, estimated_retreat
from lqdsl.results.declared import Declared
from lqdsl.results.record import Deferred
from lqdsl.results.solution import Solution
from lqdsl.results.tubes import tube_record
from lqdsl.solve.session import Session

_CELLS = (32, 128)  # on which planes are sought; the second if the first leads to no safe trajectory
_NOMINAL = 1e-2  # the gap of the solve without disturbances, which only guides
_LOCAL = 1e-5  # the least gap to ask for behind planes that bind, which are themselves no nearer to the best
_TUBE_SHARE = 1e-2  # of the gap: the relative width of the bounds on a retreat


def solve_outer(solver: OuterSolver, form: StandardForm, seconds: float) -> Solution:
    """Solve, and raise what the findings call for. ``seconds`` have been spent already."""
    found = find(solver, form, solver.certified.tol)
    if found.verdict is None:
        raise _failure(solver, found)
    solution = packed(
        found,
        repr(solver.certified),
        seconds + solver.certified.time_limit - solver.left,
        solver.backend_seconds,
    )
    if form.regions and found.verdict.guaranteed:
        return solution
    return delivered(solution, found.verdict, solver.certified, found.answer.shortfall)


def without_choices(form: StandardForm) -> StandardForm:
    """A plain relaxation: no disturbance, no keep-out, and no limit after the last event."""
    if form.is_plain:
        return form
    return undelayed(
        attrs.evolve(
            form, disturbances=(), regions=(), tail=form.tail and attrs.evolve(form.tail, lasting=())
        )
    )


def find(solver: OuterSolver, form: StandardForm, tol: float) -> Finding:
    """The best answer, or the evidence that there is none."""
    require_room_at_rest(form)
    choices, free = Choices(), attrs.evolve(form, regions=())
    if form.disturbances:
        if (K := form.feedback) is None:
            if (nominal := _nominal(solver, form)).verdict is None:
                return nominal
            K = chosen_feedback(solver, form, nominal.verdict)
        if form.tail is not None and form.tail.lasting:
            require_settling(form, K, strictly=True)
        choices = Choices(TubeChoice(K, _TUBE_SHARE * tol, ()))
    try:
        found = solver.converged(free, choices, tol / 2 if form.regions else tol)
    except SolverError:
        if choices.tube is not None and choices.tube.feedback.any():
            require_settling(form, choices.tube.feedback, strictly=False)
        raise
    return (
        _round_the_regions(solver, form, found, tol) if form.regions and found.verdict is not None else found
    )


def _nominal(solver: OuterSolver, form: StandardForm) -> Finding:
    return solver.converged(attrs.evolve(form, regions=(), disturbances=()), Choices(), _NOMINAL)


def _round_the_regions(solver: OuterSolver, form: StandardForm, free: Finding, tol: float) -> Finding:
    """``free`` is the answer without them, which has the lower bound."""
    judge, tube = free.judge.safe, free.judge.tube
    if (inside := trapped(form, judge.tables)) is not None:
        region, time, names = inside
        conflicts = [Conflict(name, "Waypoint", ((time, time),)) for name in names]
        raise InfeasibleError(
            f"Waypoint {' with '.join(map(repr, names))} is inside KeepOut {region!r} at {when(time)}",
            [Conflict(region, "KeepOut", ((time, time),)), *conflicts],
        )
    reason, fixed = "", np.concatenate([[], *(point.times for point in form.points)])
    for cells in _CELLS:
        if solver.left <= 0:
            reason = f"it reached the limit of {solver.certified.time_limit:g} seconds"
            break
        if reason:
            fall_back("planes on a finer mesh", reason)
        knots, session = _knots(free.judge.declared, form, fixed, cells), Session(solver.backend, solver.left)
        retreat = None if tube is None else estimated_retreat(tube.deviation, form.n, knots)
        obstacles = Obstacles(form.regions, form.n, knots, fixed, retreat)
        sketch = Sketch(judge, form.n, knots, session, solver.certified.max_cells)
        search, start = (
            Detour(obstacles, sketch),
            sketch(np.zeros(0, np.intp), np.zeros((0, len(NODES), form.n + 1))),
        )
        way = None if start is None else search.best(search.start(*start))
        solver.backend_seconds += session.backend_seconds
        if way is None:
            reason = f"each side of KeepOut {search.met} that was tried is blocked"
            continue
        choices = attrs.evolve(free.judge.choices, planes=obstacles.series(way.planes))
        found = solver.converged(
            form, choices, max(tol / 2, _LOCAL * way.guarded.any()), sketch.curves[way.cost]
        )
        if found.verdict is not None and found.verdict.guaranteed:
            # On the same horizon, the certificate without the regions is one for the relaxation.
            evidence = attrs.evolve(found.evidence, bound=free.evidence.bound)
            return attrs.evolve(found, verdict=found.judge.verdict(evidence), evidence=evidence)
        reason = f"its planes round KeepOut {search.met} leave no safe trajectory"
    raise SolverError(
        f"no way round the keep-outs was found: {reason}. That does not prove that there is none; a Waypoint "
        "on the side that you have in mind may lead to it"
    )


def _knots(extended: StandardForm, form: StandardForm, fixed: Floats, cells: int) -> Floats:
    """About so many cells, which hold the waypoints and the windows' ends, and the regions' breaks if they are few."""
    horizon = extended.horizon
    events = np.concatenate([fixed, *(region.window for region in form.regions)])
    breaks = np.unique(
        np.concatenate([part.rows.breaks for region in form.regions for part in region.parts]).clip(
            0, horizon
        )
    )
    knots = add_times(
        np.array([0.0, horizon]),
        np.append(events, breaks[: len(breaks) * (len(breaks) <= 4 * cells)]),
        TIME_RESOLUTION * horizon,
    )
    start, end = (
        min(region.window[0] for region in form.regions),
        max(region.window[1] for region in form.regions),
    )
    lengths = np.where((knots[1:] > start) & (knots[:-1] < end), end - start, horizon) / cells
    return subdivide(knots, np.ceil(np.diff(knots) / lengths - 1e-9).clip(1).astype(np.intp))


def _failure(solver: OuterSolver, found: Finding) -> Exception:
    judge, answer = found.judge, found.answer
    if answer.explain is None:
        return SolverError(answer.shortfall or "Certified found no trajectory")
    if judge.tube is not None:
        if (
            nominal := _nominal(solver, judge.declared)
        ).verdict is None and nominal.answer.explain is not None:
            return _failure(solver, nominal)
        if judge.tube.choice.feedback.any():
            require_settling(judge.declared, judge.tube.choice.feedback, strictly=False)
    if not judge.refutes(answer.evidence):
        return SolverError("Certified found no trajectory, but its proof that there is none does not hold")
    error = answer.explain() if judge.tube is None else too_wide(solver, found)
    error._grounds = Grounds(judge.declared, found.evidence)
    return error


def packed(found: Finding, formulation: str, seconds: float, backend_seconds: float) -> Solution:
    """The solution that the user gets, after this time in all."""
    judge, verdict, answer = found.judge, found.verdict, found.answer
    assert verdict is not None
    answer = attrs.evolve(answer, statistics=attrs.evolve(answer.statistics, solve_seconds=backend_seconds))
    return as_declared(
        pack(judge.safe, verdict, answer, formulation, seconds), judge, verdict, found.evidence
    )


def as_declared(solution: Solution, judge: OuterJudge, verdict: Verdict, evidence: Evidence) -> Solution:
    """A solution of the plain problem, with the declared limits, the regions and the tube."""
    shown = Declared(judge.declared, verdict.trajectory).form
    internals = attrs.evolve(
        solution._internals,
        paths=tuple(attrs.evolve(path, exact=path.rows) for path in shown.paths),
        points=shown.points,
        regions=tuple(
            attrs.evolve(r, parts=tuple(attrs.evolve(p, exact=p.rows) for p in r.parts))
            for r in shown.regions
        ),
        tube=None if judge.tube is None else tube_record(judge.tube, verdict.trajectory, verdict.margins),
        distance_bound=Deferred.of(None) if shown.regions else solution._internals.distance_bound,
        grounds=Grounds(judge.declared, attrs.evolve(evidence, choices=judge.choices)),
    )
    return attrs.evolve(solution, internals=internals)
