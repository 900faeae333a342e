"""The default formulation: safe at every instant, and within a tolerance of the optimum."""

import attrs

from lqdsl import limits
from lqdsl.certified.conflicts import explain
from lqdsl.certified.loop import refine
from lqdsl.certified.start import first_pilot, is_alike, library_for
from lqdsl.certified.state import Goal, Run, State
from lqdsl.conic import Backend, ConicProgram
from lqdsl.errors import SolverError
from lqdsl.form.standard import StandardForm
from lqdsl.formulations.base import Formulation, Plan, checked_count, checked_number, outcome_of
from lqdsl.formulations.duals import with_bounds
from lqdsl.reductions.base import Chain, Outcome
from lqdsl.reductions.origin import Origin
from lqdsl.settings import SETTINGS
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

    tol: float = 1e-6
    max_cells: int = limits.MAX_CELLS
    max_rounds: int = limits.MAX_ROUNDS
    time_limit: float = limits.MAX_SECONDS

    def __attrs_post_init__(self) -> None:
        self._plan()

    def _plan(self, form: StandardForm | None = None) -> Plan:
        goal = Goal(
            checked_number(self.tol, "Certified: tol"),
            checked_count(self.max_cells, "Certified: max_cells"),
            checked_count(self.max_rounds, "Certified: max_rounds"),
        )
        return _CertifiedPlan(goal, checked_number(self.time_limit, "Certified: time_limit"))


class _CertifiedPlan(Plan):
    def __init__(self, goal: Goal, seconds: float) -> None:
        self._goal, self._seconds = goal, seconds
        self._instance: Instance | None = None
        self._program: Program | None = None
        self._last: State | None = None

    def session(self, backend: Backend | None) -> Session:
        return Session(backend, self._seconds)

    def program(self, form: StandardForm, session: Session) -> ConicProgram:
        """The program behind the last solution; before any solve, a first relaxation with every row."""
        if self._program is not None:
            return self._program.conic()
        instance = Instance(form)
        state = first_pilot(instance, session, self._goal.cells)
        recipes = Recipes(Layout(instance, library_for(instance).mesh(state.knots), state.scaling))
        return Program(recipes.relaxation(recipes.general)).conic()

    def solve(self, form: StandardForm, session: Session, *, thorough: bool) -> Outcome:
        previous, self._instance = self._instance, Instance(form, self._instance)
        run, centring = self._resumed(previous, self._instance, session), Chain()
        if run is None:
            run, centring = self._fresh(self._instance, session, progress=thorough)
        self._last = run.last if run.finished and run.instance is self._instance else None
        if run.proof is not None:
            raise explain(run, thorough=thorough)
        if (safe := run.bracket.safe) is None:
            raise SolverError(_shortfall(run))
        self._program = safe.iterate.program
        outcome = with_bounds(outcome_of(safe.iterate, safe.report, session), run.bracket, session)
        shortfall = None if run.finished else _shortfall(run)
        return centring.invert(attrs.evolve(outcome, history=run.history, shortfall=shortfall))

    def _fresh(self, instance: Instance, session: Session, *, progress: bool) -> tuple[Run, Chain]:
        try:
            start = first_pilot(instance, session, self._goal.cells)
            centring = Chain(Origin(instance, start))
            if (centred := centring.apply(instance.form)) is not instance.form:
                instance = Instance(centred)
                start = first_pilot(instance, session, self._goal.cells)
        except SolverError as error:
            raise SolverError(f"Certified cannot start: {error}") from None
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
            session.attempt("a fresh start", run.shortfall)
        return run if run.finished else None


def _shortfall(run: Run) -> str:
    gap = run.bracket.gap
    reached = "no lower bound" if gap is None else f"a gap of {gap.value:.3g}"
    reached = "no safe trajectory" if run.bracket.safe is None else reached
    detail = f" Last difficulty: {run.difficulty}." if run.difficulty not in (None, run.shortfall) else ""
    return f"Certified stopped with {reached}, short of tol = {run.goal.tol:g}: {run.shortfall}.{detail}"
