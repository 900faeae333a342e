"""The loop that refines a mesh until a safe trajectory is within the tolerance of a checked lower bound."""

import itertools
import time

import attrs
import numpy as np

from lqdsl import limits
from lqdsl.arrays import Floats, Indices, Mask
from lqdsl.certified import marking, programs
from lqdsl.certified.bracket import Bracket
from lqdsl.certified.history import Progress, Round
from lqdsl.certified.pins import Breach, Pins
from lqdsl.certified.programs import Relaxation
from lqdsl.certified.selection import NEAR, Selection
from lqdsl.compiler.dual import DualBound
from lqdsl.compiler.repair import repairs
from lqdsl.compiler.rows import Layout
from lqdsl.compiler.scales import Scales, guess_scales
from lqdsl.compiler.smooth import solve
from lqdsl.compiler.solving import Iterate, Unsolved
from lqdsl.compiler.workspace import Workspace
from lqdsl.errors import SolverError
from lqdsl.kernel.mesh import Mesh
from lqdsl.numerics.intervals import subdivide
from lqdsl.numerics.piecewise import Piecewise
from lqdsl.verification.gap import Floor, is_nearly_zero
from lqdsl.verification.verdict import ALLOWANCE, Verdict, constraint_scales

# The restriction's leeway, as shares of the allowance. The first gives it an interior. The second is for
# limits that leave no room at all, and is used once the relaxation's solution comes that close to them.
_LEEWAY, _WIDE_LEEWAY, _NO_ROOM = 0.01, 0.3, 1e-6
_NOISE = 1e-5  # a solution, or multipliers, this far below their units may be the solver's rendering of zero
_UNSEEN = 1e-8  # of the cost: what a trajectory may gain from its allowance while a safer one can be had
_PATIENCE = 8  # rounds without progress
_IDLE_GROWTH = 4  # or this much growth of a mesh that is not small
_SMALL_MESH = 250  # cells; a larger mesh at most triples in a round
_PROGRESS = 0.7  # a round makes progress if it cuts what is wrong to this share
_SHORTEST_CELL = 64  # in units of the time resolution


@attrs.frozen
class Budget:
    """When to stop."""

    tol: float
    cells: int = limits.MAX_CELLS
    rounds: int = limits.MAX_ROUNDS
    seconds: float = limits.MAX_SECONDS


@attrs.frozen(eq=False)
class Start:
    """What a round, or a whole solve, hands on to the next one: its mesh, its units and its trajectory."""

    knots: Floats
    scales: Scales
    curve: Piecewise | None = None


@attrs.frozen(eq=False)
class _Trial:
    """A relaxation's solution, seen against the restriction's rows.

    Attributes:
        layout: In the units that suit the solution.
        excess: Of each Bernstein coefficient, (pieces, degree + 1, limits).
        violation: The worst of those on each cell, as a share of the limit's range; (cells, limits).
        shares: An estimate of each cell's share of the gap.
        target: The gap, in the cost's units, that meets the tolerance.
    """

    layout: Layout
    relaxation: Relaxation
    lower: Iterate
    excess: Floats
    violation: Floats
    shares: Floats
    target: float


class Stalled(Exception):
    """The refinement cannot go on. The message says why."""


class Breached(Exception):
    """The waypoints break a limit outright."""

    def __init__(self, breach: Breach) -> None:
        self.breach = breach


class Refinement:
    """One run of the loop. Subclasses say what it means when the relaxation has no solution.

    Attributes:
        last_fault: What last kept a round from giving both bounds.
    """

    def __init__(self, workspace: Workspace, budget: Budget, start: Start | None = None) -> None:
        self.workspace, self.outputs, self.budget = workspace, workspace.outputs, budget
        self._began = time.perf_counter()
        self.library, self.pins = workspace.library(programs.MOMENTS), Pins(workspace)
        self.start = start or Start(
            programs.first_knots(workspace, self.library, budget.cells), guess_scales(workspace)
        )
        self.selection, self.bracket = Selection(self.outputs, self.start.knots), Bracket()
        self.history: list[Round] = []
        self.last_fault = ""
        self._last: Iterate | None = None
        self._vanished, self._idle_rounds, self._last_useful_cells = False, 0, 0
        self._least_wrong = np.full(3, np.inf)

    def unsolved(self, failure: Unsolved, relaxation: Relaxation) -> None:
        """Raise, or change ``self.start`` so that the next round can do better."""
        raise Stalled(str(failure))

    def doubts(self, lower: Iterate, relaxation: Relaxation) -> bool:
        """Whether to discard this solution, after changing ``self.start``.

        The relaxation of an infeasible problem often has a solution: a huge one, whose control oscillates
        where the moments do not see it.
        """
        return False

    def finished(self) -> bool:
        """Whether the goal is reached."""
        return self.bracket.gap is not None and self.bracket.gap <= self.budget.tol

    def worth_closing(self, estimate: float, target: float) -> bool:
        """Whether to solve the restriction, given this estimate of the gap. Near a limit it always is."""
        seconds, rounds = time.perf_counter() - self._began, len(self.history) + 1
        late = rounds >= min(self.budget.rounds, _PATIENCE) or seconds >= self.budget.seconds / 4
        return estimate <= target or late or 8 * len(self.start.knots) > self.budget.cells

    def run(self, *, progress: bool = False) -> None:
        """Refine until ``finished``, or raise ``Stalled``."""
        bracket, budget = self.bracket, self.budget
        self.workspace.deadline = self._began + budget.seconds
        with Progress(progress) as line:
            while True:
                cells = self._round()
                seconds = time.perf_counter() - self._began
                cost = None if bracket.safe is None else bracket.safe.verdict.cost
                self.history.append(Round(cells, bracket.lower_bound, cost, bracket.gap, seconds))
                if self.finished():
                    return
                line.show(self.history)
                if len(self.history) >= budget.rounds:
                    raise Stalled(f"it reached the limit of {budget.rounds} rounds")
                if seconds >= budget.seconds:
                    raise Stalled(f"it reached the limit of {budget.seconds:g} seconds")
                if len(self.start.knots) - 1 > budget.cells:
                    raise Stalled(f"the next mesh would pass the limit of {budget.cells} cells")
                if self._idle_rounds >= _PATIENCE or (
                    self._idle_rounds > 1 and cells > _IDLE_GROWTH * max(self._last_useful_cells, _SMALL_MESH)
                ):
                    raise Stalled(f"{self._idle_rounds} rounds of refinement brought no progress")

    def mesh(self) -> Mesh:
        """The next round's mesh."""
        try:
            return self.library.mesh(self.start.knots, self.budget.cells)
        except SolverError as error:
            raise Stalled(str(error)) from None

    def relax(self) -> tuple[Layout, Mask, Relaxation]:
        """The next round's variables, the (cell, limit) pairs that get rows, and its relaxation."""
        mesh = self.mesh()
        layout = Layout(mesh, self.start.scales)
        chosen = self.selection.choose(layout, self.start.curve)
        return (
            layout,
            chosen,
            programs.relaxation(layout, self.outputs, chosen, self.pins.at_knots(mesh.knots)),
        )

    def _round(self) -> int:
        """Solve the relaxation, close the gap if that looks possible, and refine. Returns the mesh's size."""
        if (breach := self.pins.breach(self.start.scales)) is not None:
            raise Breached(breach)
        layout, chosen, relaxation = self.relax()
        mesh, lower = layout.mesh, solve(self.workspace, relaxation.recipe, self._last)
        if isinstance(lower, Unsolved):
            self.unsolved(lower, relaxation)
            return mesh.cells
        if self.doubts(lower, relaxation):
            return mesh.cells
        before, self._last = self._last, lower
        if self._rests_at_zero(lower, relaxation):
            return mesh.cells
        trial = self._assess(relaxation, lower)
        slipped = ~chosen & (trial.violation > ALLOWANCE)
        self.selection.keep(slipped)
        broken = slipped & (trial.violation > NEAR)
        if broken.any():  # it says little about the solution, or about its size
            self.selection.distrust(chosen, broken)
            self.start = Start(mesh.knots, layout.scales.widened(lower.scales), lower.curve)
            return mesh.cells

        self.start, shares = Start(mesh.knots, lower.scales, lower.curve), trial.shares
        accurate = layout.scales.suit(lower.scales)
        if accurate and is_nearly_zero(lower.cost, lower.survey) and self._needs_no_limit(lower, relaxation):
            return mesh.cells
        # If refining no longer raises the lower cost, the estimate is too gloomy.
        estimate = min(
            shares.sum(),
            abs(lower.cost - before.cost)
            if before and before.program.layout.mesh.cells < mesh.cells
            else np.inf,
        )
        if accurate and self.worth_closing(estimate, trial.target):
            shares = self._close(trial)
        if not self.finished() and (shares.sum() > trial.target or (accurate and not slipped.any())):
            self._refine(mesh, marking.parts(shares, trial.target))
            self._note_progress(
                mesh.cells, shares.sum() / lower.scales.cost, trial.violation.max(initial=0.0)
            )
        return mesh.cells

    def _assess(self, relaxation: Relaxation, lower: Iterate) -> _Trial:
        mesh, outputs = lower.program.layout.mesh, self.outputs
        layout = Layout(mesh, lower.scales)
        inside, ranges = outputs.inside(mesh.breaks), programs.ranges(outputs, layout)
        if not self.history and (breach := self.pins.coefficients(layout, inside)[1]) is not None:
            raise Breached(breach)
        excess = programs.coefficient_excess(outputs, lower.curve, inside)
        violation = np.maximum(mesh.worst_by_cell(excess.max(axis=1)), 0.0) / ranges
        shares = marking.estimated_shares(outputs, relaxation, lower, excess, ranges)
        allowance = np.inf if self.bracket.lower is None else self.bracket.lower.dual.allowance
        target = self.budget.tol * Floor.of(lower.survey).unit(lower.cost, lower.cost, allowance)
        return _Trial(layout, relaxation, lower, excess, violation, shares, target)

    def _close(self, trial: _Trial) -> Floats:
        """Compute both bounds on this mesh. Returns each cell's share of what is still wrong."""
        layout, lower, outputs, bracket = trial.layout, trial.lower, self.outputs, self.bracket
        ranges = programs.ranges(outputs, layout)
        hard = (trial.violation * outputs.hard).max(axis=1, initial=0.0)
        dual = bracket.offer_multipliers(lower, trial.relaxation)
        if dual is None:
            self.last_fault = "the solver's multipliers gave no finite lower bound"
            self.selection.use_every_row()  # limits far from the solution may be what holds a free direction
        masses = marking.masses(outputs, trial.relaxation, lower)
        tight = hard.max() <= _NO_ROOM
        gain = masses @ (ranges * trial.violation.max(axis=0))
        # The relaxation's own solution may be safe. It comes first, unless its excess would show in its cost.
        idle = masses @ ranges <= _NOISE * lower.scales.cost
        shortcut = idle or (tight and gain <= _UNSEEN * lower.scales.cost)
        if shortcut and self._offer_relaxed(lower, dual):
            return trial.shares

        inside = outputs.inside(layout.mesh.breaks)
        allowed = inside[:, None] & ~self.pins.coefficients(layout, inside)[0]
        room = ALLOWANCE * np.minimum(constraint_scales(lower.survey, outputs), ranges) * outputs.hard
        for share in (_LEEWAY, _WIDE_LEEWAY) if tight else (_LEEWAY,):
            upper, rows = programs.solve_restriction(
                self.workspace, layout, lower, trial.excess, allowed, share * room
            )
            if isinstance(upper, Iterate):
                break
        else:  # refine where the lower solution breaks the restriction's rows
            self.last_fault = f"on the safe program, {upper}"
            if tight and not shortcut:
                self._offer_relaxed(lower, dual)
            return hard * (2 * trial.target / hard.sum()) if hard.any() else trial.shares

        for candidate in itertools.chain([upper], repairs(upper)):
            if (verdict := bracket.offer_trajectory(candidate, restriction=rows)).guaranteed:
                break
        shares = marking.gap_shares(trial.relaxation, lower, rows, upper)
        if not verdict.guaranteed:
            self.last_fault = verdict.faults[0]
            shares[self._blamed(layout.mesh, verdict)] += max(shares.max(), trial.target)
        if tight and not shortcut and not self.finished():
            self._offer_relaxed(lower, dual)
        return shares

    def _offer_relaxed(self, lower: Iterate, dual: DualBound | None) -> bool:
        """Offer the relaxation's own solution, which settles limits that leave no room. Returns ``finished``."""
        exact = None if dual is None or self.workspace.form.smooth_costs else dual.minimiser
        if exact is None or not self.bracket.offer_trajectory(exact).guaranteed:
            self.bracket.offer_trajectory(lower)
        return self.finished()

    def _blamed(self, mesh: Mesh, verdict: Verdict) -> Mask:
        """The cells on which verification failed."""
        blamed = (mesh.worst_by_cell(verdict.errors) >= verdict.errors.max() / 4) & (verdict.errors.sum() > 1)
        broken = self.outputs.hard & (verdict.excess > ALLOWANCE * verdict.scales)
        blamed[np.searchsorted(mesh.knots[1:-1], verdict.peak_times[broken])] = True
        return np.asarray(blamed)

    def _rests_at_zero(self, lower: Iterate, relaxation: Relaxation) -> bool:
        """Finish with no deviation at all, if there is none, or if it vanished against its units twice running.

        Nothing else would stop the units from shrinking towards such a solution.
        """
        layout, vanished, deviations = lower.program.layout, self._vanished, lower.program.layout.deviations()
        self._vanished = bool(np.abs(lower.x[deviations]).max(initial=0.0) < _NOISE)
        if not self._vanished or (not vanished and lower.x[deviations].any()):
            return False
        idle = np.abs(lower.z[layout.states]).max(axis=0) < _NOISE * layout.scales.spread[: layout.n]
        resting = np.append(layout.states[:, idle & self.workspace.space.steerable], deviations)
        x = lower.x.copy()
        x[resting] = -layout.centre[resting] / layout.unit[resting]
        candidate, slope = attrs.evolve(lower, x=x), np.abs(lower.program.core.q).max()
        # A cost with no slope cannot fall below 0. A slope that the solver saw, and did not follow, is resolved.
        settled = not candidate.survey.terms and (not slope or slope >= 1.0)
        zero = ALLOWANCE * layout.scales.cost * max(1.0, slope) if settled else 0.0
        if self.bracket.offer_trajectory(candidate, zero).guaranteed:
            self.bracket.offer_multipliers(lower, relaxation)
        return self.finished()

    def _needs_no_limit(self, lower: Iterate, relaxation: Relaxation) -> bool:
        """Finish with the unconstrained optimum, if it is safe.

        A solver stays off a bound that its solution only grazes, which matters when the cost is near zero.
        """
        if lower.duals is None or self.workspace.form.smooth_costs:
            return False
        free = attrs.evolve(
            lower, duals=lower.duals * (np.arange(len(lower.duals)) < lower.program.core.cones.zero)
        )
        self.bracket.offer_multipliers(lower, relaxation)
        if (dual := self.bracket.offer_multipliers(free, relaxation)) is not None:
            self.bracket.offer_trajectory(dual.minimiser)
        return self.finished()

    def _refine(self, mesh: Mesh, parts: Indices) -> None:
        if parts.max() == 1:  # nothing points at any cell
            parts[:] = 2
        parts[np.diff(mesh.knots) < _SHORTEST_CELL * self.workspace.space.resolution] = 1
        while parts.max() > 2 and parts.sum() > min(self.budget.cells, max(3 * mesh.cells, _SMALL_MESH)):
            parts = np.minimum(parts, parts.max() // 2)
        self.start = attrs.evolve(self.start, knots=subdivide(mesh.knots, parts))

    def _note_progress(self, cells: int, estimate: float, violation: float) -> None:
        gap = self.bracket.gap
        wrong = np.array([estimate, violation, np.inf] if gap is None else [np.inf, np.inf, gap])
        better = wrong < _PROGRESS * self._least_wrong
        self._least_wrong[better] = wrong[better]
        self._idle_rounds += 1
        if better.any():
            self._idle_rounds, self._last_useful_cells = 0, cells
