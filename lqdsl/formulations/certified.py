"""The default formulation: safe at every instant, and within a tolerance of the optimum."""

import functools
import math
from typing import ClassVar

import attrs

from lqdsl import limits
from lqdsl.arrays import Floats
from lqdsl.certificates.dual import DualPoint
from lqdsl.certified.conflicts import explain
from lqdsl.certified.loop import refine
from lqdsl.certified.start import first_pilot, is_alike, library_for
from lqdsl.certified.state import Goal, Run, State
from lqdsl.check.judge import Judge
from lqdsl.conic import Backend, ConicProgram
from lqdsl.errors import SolverError, fall_back
from lqdsl.form.evidence import Evidence
from lqdsl.formulations.base import Answer, Formulation, Plan, answer_of, checked_count, checked_number, posed
from lqdsl.formulations.duals import duals_of
from lqdsl.numerics.intervals import add_times
from lqdsl.numerics.piecewise import Piecewise
from lqdsl.reductions.origin import Origin
from lqdsl.settings import SETTINGS
from lqdsl.solve.scaling import measure
from lqdsl.solve.session import Session
from lqdsl.transcription.instance import Instance
from lqdsl.transcription.layout import Layout
from lqdsl.transcription.program import Program
from lqdsl.transcription.recipes import Recipes


@attrs.frozen(kw_only=True, repr=False)
class Certified(Formulation):
    """Refines a mesh until the trajectory is verified safe and its relative gap is at most ``tol``.

    If a limit comes first, it raises ``SolverError`` with the best safe solution on it.

    Attributes:
        tol: On (cost - lower_bound) / abs(cost).
        max_cells: The largest mesh to try.
        max_rounds: The most rounds of refinement.
        time_limit: Seconds after which no new round starts. The round in hand gets one more.
    """

    _shares_rows: ClassVar[bool] = True

    tol: float = 1e-6
    max_cells: int = limits.MAX_CELLS
    max_rounds: int = limits.MAX_ROUNDS
    time_limit: float = limits.MAX_SECONDS

    def __attrs_post_init__(self) -> None:
        self._plan()

    def _plan(
        self,
        judge: Judge | None = None,
        knots: Floats | None = None,
        enough: tuple[float, float] = (-math.inf, math.inf),
        guide: Piecewise | None = None,
    ) -> Plan:
        """``knots`` are added to the first mesh, ``enough`` is as for ``Goal``, and a ``guide`` gives the units."""
        goal = Goal(
            checked_number(self.tol, "Certified: tol"),
            checked_count(self.max_cells, "Certified: max_cells"),
            checked_count(self.max_rounds, "Certified: max_rounds"),
            enough,
        )
        return _CertifiedPlan(goal, checked_number(self.time_limit, "Certified: time_limit"), knots, guide)


class _CertifiedPlan(Plan):
    def __init__(self, goal: Goal, seconds: float, knots: Floats | None, guide: Piecewise | None) -> None:
        self._goal, self._seconds, self._knots, self._guide = goal, seconds, knots, guide
        self._instance: Instance | None = None
        self._program: Program | None = None
        self._last: State | None = None

    def session(self, backend: Backend | None) -> Session:
        return Session(backend, self._seconds)

    def program(self, judge: Judge, session: Session) -> ConicProgram:
        """The program behind the last solution; before any solve, a first relaxation with every row."""
        if self._program is not None:
            return posed(self._program)
        instance = Instance(judge)
        state = first_pilot(instance, session, self._goal.cells)
        recipes = Recipes(Layout(instance, library_for(instance).mesh(state.knots), state.scaling))
        return Program(recipes.relaxation(recipes.general)).conic()

    def solve(self, judge: Judge, session: Session, *, thorough: bool) -> Answer:
        previous, self._instance = self._instance, Instance(judge, self._instance)
        run, centring = self._resumed(previous, self._instance, session), None
        if run is None:
            run, centring = self._fresh(self._instance, session, progress=thorough)
        self._last = run.last if run.finished and run.instance is self._instance else None
        safe, dual = run.bracket.safe, run.bracket.dual
        if run.proof is not None:
            answer = refuted(run, thorough=thorough)
        elif safe is None:
            answer = Answer(Evidence(bound=None if dual is None else dual.certificate))
        else:
            self._program, duals = safe.iterate.program, duals_of(dual, safe.iterate, session)
            answer = attrs.evolve(
                answer_of(safe.iterate, run.bracket.evidence(safe.iterate), session), duals=duals
            )
        return attrs.evolve(
            answer,
            evidence=answer.evidence if centring is None else centring.invert(answer.evidence),
            history=run.history,
            bounded=True,
            shortfall=None if run.finished else _shortfall(run),
        )

    def _fresh(self, instance: Instance, session: Session, *, progress: bool) -> tuple[Run, Origin]:
        try:
            start = first_pilot(instance, session, self._goal.cells)
            if (centring := Origin(instance, start)).form is not instance.form:
                instance = Instance(centring.form)
                start = first_pilot(instance, session, self._goal.cells)
            elif self._guide is not None:
                metrics = instance.judge.metrics(self._guide)
                start = attrs.evolve(start, scaling=measure(instance, metrics, metrics.cost, start.scaling))
        except SolverError as error:
            raise SolverError(f"Certified cannot start: {error}") from None
        if self._knots is not None:
            inner = self._knots[self._knots < instance.form.horizon]
            start = attrs.evolve(
                start, knots=add_times(start.knots, inner, SETTINGS.shortest_cell * start.knots[-1])
            )
        return refine(instance, session, self._goal, start, progress=progress), centring

    def _resumed(self, previous: Instance | None, instance: Instance, session: Session) -> Run | None:
        """A few rounds from the mesh and the units of the last solution, if they settle the new problem."""
        last, self._last = self._last, None
        if last is None or previous is None or not is_alike(previous, instance, last):
            return None
        goal = attrs.evolve(self._goal, rounds=min(self._goal.rounds, SETTINGS.merging_rounds + 1))
        run = refine(
            instance,
            session,
            goal,
            State(last.first_knots, last.knots, last.scaling, last.masses, hopeful=True),
        )
        if not run.finished:
            fall_back("a fresh start", run.shortfall)
        return run if run.finished else None


def refuted(run: Run, *, thorough: bool) -> Answer:
    """For a run that ended in a proof of infeasibility."""
    ray = run.proof.certificate if isinstance(run.proof, DualPoint) else None
    return Answer(Evidence(ray=ray), explain=functools.partial(explain, run, thorough=thorough))


def _shortfall(run: Run) -> str:
    gap = run.bracket.bounds[1]
    reached = "no lower bound" if gap is None else f"a gap of {gap.value:.3g}"
    reached = "no safe trajectory" if run.bracket.safe is None else reached
    detail = f" Last difficulty: {run.difficulty}." if run.difficulty not in (None, run.shortfall) else ""
    return f"Certified stopped with {reached}, short of tol = {run.goal.tol:g}: {run.shortfall}.{detail}"
