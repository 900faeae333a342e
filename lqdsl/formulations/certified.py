"""The default formulation: safe at every instant, and within a tolerance of the optimum."""

import time

import attrs

from lqdsl import limits
from lqdsl.certified.bracket import Bracket, Lower, Safe
from lqdsl.certified.history import Round
from lqdsl.certified.optimum import Optimum
from lqdsl.certified.refinement import Budget, Refinement, Stalled, Start
from lqdsl.certified.warm import resume
from lqdsl.compiler.program import Program
from lqdsl.compiler.workspace import Workspace
from lqdsl.conic import ConicProgram
from lqdsl.errors import SolverError
from lqdsl.formulations.base import Formulation, Outcome, Plan, checked_count, checked_number

# Re-solves only add knots. Past this multiple of a fresh solve's mesh, the next one starts afresh.
_STALE_MESH = 2.0


@attrs.frozen(kw_only=True, repr=False)
class Certified(Formulation):
    """Refines a mesh until the trajectory is verified safe and its relative gap is at most ``tol``.

    If a limit comes first, it raises ``SolverError`` with the best safe solution on it.

    Attributes:
        tol: On (cost - lower_bound) / max(abs(cost), floor).
        max_cells: The largest mesh to try.
        max_rounds: The most rounds of refinement.
        time_limit: Seconds after which no new round starts.
    """

    tol: float = 1e-6
    max_cells: int = limits.MAX_CELLS
    max_rounds: int = limits.MAX_ROUNDS
    time_limit: float = limits.MAX_SECONDS

    def __attrs_post_init__(self) -> None:
        self._budget()

    def _budget(self) -> Budget:
        return Budget(
            checked_number(self.tol, "Certified: tol"),
            checked_count(self.max_cells, "Certified: max_cells"),
            checked_count(self.max_rounds, "Certified: max_rounds"),
            checked_number(self.time_limit, "Certified: time_limit"),
        )

    def _plan(self, workspace: Workspace) -> Plan:
        return _CertifiedPlan(self._budget())


class _CertifiedPlan(Plan):
    def __init__(self, budget: Budget) -> None:
        self._budget = budget
        self._start: Start | None = None
        self._closed: tuple[Lower, Safe] | None = None
        self._fresh_knots = 0
        self._program: ConicProgram | None = None

    def program(self, workspace: Workspace) -> ConicProgram:
        """The program behind the last solution; before any solve, the first round's relaxation."""
        if self._program is not None:
            return self._program
        try:
            return Program(workspace, Refinement(workspace, self._budget).relax()[2].recipe).conic
        except Stalled as stall:
            raise SolverError(f"Certified cannot start: {stall}") from None

    def solve(self, workspace: Workspace, *, thorough: bool) -> Outcome:
        began = time.perf_counter()
        if self._closed and (bracket := resume(*self._closed, workspace, self._budget.tol)) and bracket.safe:
            cells, cost = bracket.safe.iterate.program.layout.mesh.cells, bracket.safe.verdict.cost
            only = Round(cells, bracket.lower_bound, cost, bracket.gap, time.perf_counter() - began)
            return self._outcome(bracket, [only])
        start, self._start, self._closed = self._start, None, None
        run = Optimum(workspace, self._budget, start, thorough=thorough)
        shortfall = None
        try:
            run.run(progress=thorough)
        except Stalled as stall:
            if start is not None:  # the last mesh must not cost an answer that a fresh one gives
                return self.solve(workspace, thorough=thorough)
            gap = run.bracket.gap
            reached = (
                "no safe trajectory"
                if run.bracket.safe is None
                else "no lower bound"
                if gap is None
                else f"a gap of {gap:.3g}"
            )
            detail = (
                f" Last difficulty: {run.last_fault}."
                if run.last_fault and run.last_fault != str(stall)
                else ""
            )
            shortfall = (
                f"Certified stopped with {reached}, short of tol = {self._budget.tol:g}: {stall}.{detail}"
            )
        if run.bracket.safe is None:
            raise SolverError(str(shortfall))
        if start is None:
            self._fresh_knots = len(run.start.knots)
        if shortfall is None and len(run.start.knots) <= _STALE_MESH * self._fresh_knots:
            self._start = run.start
        if shortfall is None and run.bracket.lower is not None:
            self._closed = (run.bracket.lower, run.bracket.safe)
        return self._outcome(run.bracket, run.history, shortfall)

    def _outcome(self, bracket: Bracket, history: list[Round], shortfall: str | None = None) -> Outcome:
        safe = bracket.safe
        assert safe is not None
        self._program = safe.iterate.program.conic
        return Outcome(
            safe.iterate,
            safe.verdict,
            bracket.lower,
            bracket.lower_bound,
            bracket.gap,
            history,
            shortfall=shortfall,
        )
