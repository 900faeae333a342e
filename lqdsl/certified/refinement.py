"""The loop that refines a mesh until a safe trajectory is within the tolerance of a checked lower bound."""

import time

import attrs
import numpy as np

from lqdsl import limits
from lqdsl.arrays import Floats, Mask
from lqdsl.certified import marking, programs
from lqdsl.certified.history import Progress, Round
from lqdsl.certified.pins import Breach, Pins
from lqdsl.certified.programs import Relaxation
from lqdsl.compiler.dual import DualBound, dual_bound
from lqdsl.compiler.rows import Layout
from lqdsl.compiler.scales import Scales, guess_scales
from lqdsl.compiler.smooth import solve
from lqdsl.compiler.solving import Iterate, Unsolved, repair
from lqdsl.compiler.workspace import Workspace
from lqdsl.errors import SolverError
from lqdsl.kernel.mesh import Mesh
from lqdsl.numerics.intervals import subdivide
from lqdsl.numerics.piecewise import Piecewise
from lqdsl.verification.gap import gap_unit, relative_gap, zero_level
from lqdsl.verification.verdict import ALLOWANCE, Verdict, constraint_scales, verify

# The relaxation has rows only where the last solution came within this share of a limit's range of it.
_NEAR_CELL = 0.03
_NEAR_SAMPLES = np.linspace(0.0, 1.0, 5)
_FEW_LIMITS = 12  # up to this many, the first round has every row
# The restriction's leeway, as shares of the allowance. The first gives it an interior. The second is for
# limits that leave no room at all, and is used once the relaxation's solution comes that close to them.
_LEEWAY, _WIDE_LEEWAY, _NO_ROOM = 0.01, 0.3, 1e-6
_NOISE = 1e-5  # a solution this far below its units may be the solver's rendering of zero
_PATIENCE = 10  # rounds without progress


@attrs.frozen
class Budget:
    """When to stop."""

    tol: float
    cells: int = limits.MAX_CELLS
    rounds: int = limits.MAX_ROUNDS
    seconds: float = limits.MAX_SECONDS


@attrs.frozen(eq=False)
class Start:
    """What a solve hands on to the next one: its mesh, its units and its trajectory."""

    knots: Floats
    scales: Scales
    curve: Piecewise | None = None


@attrs.frozen(eq=False)
class Safe:
    """A verified trajectory, and the level below which its cost counts as zero."""

    iterate: Iterate
    verdict: Verdict
    zero: float


@attrs.frozen(eq=False)
class Lower:
    """A checked lower bound, and the relaxation whose multipliers gave it."""

    dual: DualBound
    relaxation: Relaxation


class Stalled(Exception):
    """The refinement cannot go on. The message says why."""


class Breached(Exception):
    """The waypoints break a limit outright."""

    def __init__(self, breach: Breach) -> None:
        self.breach = breach


class Refinement:
    """One run of the loop. Subclasses say what it means when the relaxation has no solution.

    Attributes:
        safe: The cheapest verified trajectory so far.
        lower: The highest checked lower bound so far.
    """

    def __init__(self, workspace: Workspace, budget: Budget, start: Start | None = None) -> None:
        self.workspace, self.outputs, self.budget = workspace, workspace.outputs, budget
        self._began = time.perf_counter()
        self.library = workspace.library(programs.MOMENTS)
        self.pins = Pins(workspace)
        self.start = start or Start(programs.first_knots(workspace, self.library), guess_scales(workspace))
        self.safe: Safe | None = None
        self.lower: Lower | None = None
        self.history: list[Round] = []
        self.last_fault = ""
        # (cell, limit) pairs that keep their rows for good, because a solution once slipped through there.
        every = start is None and self.outputs.count <= _FEW_LIMITS
        self._everywhere, self._first_everywhere = False, every
        self._forced: Mask = np.zeros((len(self.start.knots) - 1, self.outputs.count), bool)
        self._forced_knots = self.start.knots
        self._last: Iterate | None = None
        self._vanishing = 0
        self._best_measure, self._progress_round = np.inf, 0

    # What subclasses decide.

    def unsolved(self, failure: Unsolved, relaxation: Relaxation) -> None:
        """Raise, or change ``self.start`` so that the next round can do better."""
        raise Stalled(str(failure))

    def finished(self) -> bool:
        """Whether the goal is reached."""
        return (gap := self.gap()) is not None and gap <= self.budget.tol

    # The results so far.

    def lower_bound(self) -> float | None:
        """The lower bound, less what the safe trajectory may gain from its allowance."""
        if self.lower is None:
            return None
        bound, minimiser = self.lower.dual.value, self.lower.dual.minimiser
        if self.safe is None:
            return bound
        excess = np.where(self.outputs.hard, np.maximum(self.safe.verdict.excess, 0.0), 0.0)
        if excess.any():
            bound -= marking.masses(self.outputs, self.lower.relaxation, minimiser).sum(axis=0) @ excess
        costates = np.abs(minimiser.multipliers[0]).reshape(-1, self.workspace.form.n).max(axis=0)
        return float(
            min(bound - costates @ self.safe.iterate.survey.defects.sum(axis=0), self.safe.verdict.cost)
        )

    def gap(self) -> float | None:
        """The relative gap, if there are both bounds."""
        if self.safe is None or (bound := self.lower_bound()) is None:
            return None
        return relative_gap(self.safe.verdict.cost, bound, self.safe.zero)

    # The loop.

    def run(self, *, progress: bool = False) -> None:
        """Refine until ``finished``, or raise ``Stalled``."""
        with Progress(progress) as line:
            while True:
                cells = self._round()
                seconds = time.perf_counter() - self._began
                cost = None if self.safe is None else self.safe.verdict.cost
                self.history.append(Round(cells, self.lower_bound(), cost, self.gap(), seconds))
                if self.finished():
                    return
                line.show(self.history)
                if len(self.history) >= self.budget.rounds:
                    raise Stalled(f"it reached the limit of {self.budget.rounds} rounds")
                if seconds >= self.budget.seconds:
                    raise Stalled(f"it reached the limit of {self.budget.seconds:g} seconds")
                if len(self.start.knots) - 1 > self.budget.cells:
                    raise Stalled(f"the next mesh would pass the limit of {self.budget.cells} cells")
                if len(self.history) - self._progress_round > _PATIENCE:
                    raise Stalled(f"{_PATIENCE} rounds of refinement brought no progress")

    def use_every_row(self) -> bool:
        """Stop leaving rows out of the relaxation. Returns whether that changes anything."""
        changed, self._everywhere = not self._everywhere, True
        return changed

    def relax(self) -> tuple[Layout, Mask, Relaxation]:
        """The next round's variables, the (cell, limit) pairs that get rows, and its relaxation."""
        try:
            mesh = self.library.mesh(self.start.knots, self.budget.cells)
        except SolverError as error:
            raise Stalled(str(error)) from None
        layout = Layout(mesh, self.start.scales)
        chosen = self._near(layout) & self.outputs.inside(mesh.knots)
        return (
            layout,
            chosen,
            programs.relaxation(layout, self.outputs, chosen, self.pins.at_knots(mesh.knots)),
        )

    def _near(self, layout: Layout) -> Mask:
        mesh, outputs, curve = layout.mesh, self.outputs, self.start.curve
        parents = np.searchsorted(self._forced_knots[1:-1], (mesh.knots[:-1] + mesh.knots[1:]) / 2)
        self._forced, self._forced_knots = self._forced[parents], mesh.knots
        if self._everywhere or curve is None:
            return np.full_like(self._forced, self._everywhere or self._first_everywhere)
        times = mesh.breaks[:-1, None] + (mesh.breaks[1:] - mesh.breaks[:-1])[:, None] * _NEAR_SAMPLES
        excess = mesh.worst_by_cell(outputs.excess(outputs.at(times, curve(times))).max(axis=1))
        return np.asarray(self._forced | (excess > -_NEAR_CELL * programs.ranges(outputs, layout)))

    def _round(self) -> int:
        if (breach := self.pins.breach(self.start.scales)) is not None:
            raise Breached(breach)
        layout, chosen, relaxation = self.relax()
        mesh, outputs = layout.mesh, self.outputs
        lower = solve(self.workspace, relaxation.recipe, self._last)
        if isinstance(lower, Unsolved):
            self.unsolved(lower, relaxation)
            return mesh.cells
        self._last, self.start = lower, Start(mesh.knots, lower.scales, lower.curve)
        if self._is_zero(lower, relaxation):
            return mesh.cells

        layout = Layout(mesh, lower.scales)
        inside, ranges = outputs.inside(mesh.breaks), programs.ranges(outputs, layout)
        excess = programs.coefficient_excess(outputs, lower.curve, inside)
        violation = np.maximum(mesh.worst_by_cell(excess.max(axis=1)), 0.0)
        relative = np.where(outputs.hard, violation / ranges, 0.0)
        slipped = ~chosen & (violation > ALLOWANCE * ranges)
        self._forced |= slipped
        # To first order, repairing a violation costs its multiplier; where there is none, its square.
        masses = marking.masses(outputs, relaxation, lower)
        shares = (masses * violation + chosen * lower.scales.cost * (violation / ranges) ** 2).sum(axis=1)
        zero = zero_level(lower.survey)
        target = self.budget.tol * gap_unit(lower.cost, lower.cost, zero)
        if not self.history and (breach := self.pins.coefficients(layout, inside)[1]) is not None:
            raise Breached(breach)

        accurate = lower.program.layout.scales.suit(lower.scales)
        if (
            accurate
            and not (slipped & (violation > _NEAR_CELL * ranges)).any()
            and self.worth_closing(shares.sum(), target)
        ):
            unconstrained = not relative.any() or (masses * ranges).sum() <= _NOISE * lower.scales.cost
            shares = self._close(layout, relaxation, lower, excess, unconstrained, shares, relative, target)
        if not self.finished():
            self._refine(mesh, shares, target, idle=accurate and not slipped.any())
            self._note_progress(
                shares.sum() / max(abs(lower.cost), target) + relative.max(initial=0.0) ** 2,
                slipped.any() or not accurate,
            )
        return mesh.cells

    def worth_closing(self, estimate: float, target: float) -> bool:
        """Whether to solve the restriction, given this estimate of the gap. Near a limit it always is."""
        seconds, rounds = time.perf_counter() - self._began, len(self.history) + 1
        late = rounds >= min(self.budget.rounds, _PATIENCE) or seconds >= self.budget.seconds / 4
        return estimate <= target or late or 4 * len(self.start.knots) > self.budget.cells

    def _close(
        self,
        layout: Layout,
        relaxation: Relaxation,
        lower: Iterate,
        excess: Floats,
        unconstrained: bool,
        shares: Floats,
        relative: Floats,
        target: float,
    ) -> Floats:
        """Compute both bounds on this mesh. Returns each cell's share of what is still wrong."""
        mesh, outputs = layout.mesh, self.outputs
        dual = self._bound(lower, relaxation)
        if unconstrained:
            self._offer(lower if dual is None or self.workspace.form.smooth_costs else dual.minimiser)
            if self.finished():
                return shares
        inside = outputs.inside(mesh.breaks)
        allowed = inside[:, None] & ~self.pins.coefficients(layout, inside)[0]
        scales = np.minimum(constraint_scales(lower.survey, outputs), programs.ranges(outputs, layout))
        for share in (_LEEWAY, _WIDE_LEEWAY)[: 1 + (relative.max(initial=0.0) < _NO_ROOM)]:
            leeway = share * ALLOWANCE * scales * outputs.hard
            upper, coefficients = programs.solve_restriction(
                self.workspace, layout, lower, excess, allowed, leeway
            )
            if isinstance(upper, Iterate):
                break
        else:
            self.last_fault = f"on the safe program, {upper}"
            worst = relative.max(axis=1, initial=0.0)
            return worst * (max(target, shares.sum()) * 10 / worst.sum()) if worst.any() else shares
        verdict = self._offer(upper)
        if not verdict.guaranteed:
            verdict = self._offer(repair(upper))
        shares = marking.gap_shares(relaxation, lower, coefficients, upper)
        if not verdict.guaranteed:
            self.last_fault = verdict.faults[0]
            blamed = mesh.worst_by_cell(verdict.errors) >= (
                np.inf if verdict.exact else 0.3 * verdict.errors.max()
            )
            broken = outputs.hard & (verdict.excess > ALLOWANCE * verdict.scales)
            blamed[np.searchsorted(mesh.knots[1:-1], verdict.peak_times[broken])] = True
            shares[blamed] += max(shares.max(), target)
        return shares

    def _bound(self, lower: Iterate, relaxation: Relaxation) -> DualBound | None:
        dual = dual_bound(lower, relaxation.moments)
        if dual is None:
            self.last_fault = "the solver's multipliers gave no finite lower bound"
        elif self.lower is None or dual.value > self.lower.dual.value:
            self.lower = Lower(dual, relaxation)
        return dual

    def _offer(self, iterate: Iterate, zero: float = 0.0) -> Verdict:
        """Verify a trajectory, and keep it if it is safe and the cheapest so far."""
        verdict = verify(iterate.survey, self.outputs)
        if verdict.guaranteed and (self.safe is None or verdict.cost < self.safe.verdict.cost or zero):
            self.safe = Safe(iterate, verdict, max(zero, zero_level(iterate.survey)))
        return verdict

    def _is_zero(self, lower: Iterate, relaxation: Relaxation) -> bool:
        """Finish with x = u = 0 if the solution keeps vanishing against ever smaller units."""
        layout = lower.program.layout
        small = np.abs(lower.z[:-1] / layout.unit[:-1]).max() < _NOISE
        self._vanishing = self._vanishing + 1 if small else 0
        if self._vanishing < 2 and lower.z[:-1].any():
            return False
        x = np.zeros_like(lower.x)
        x[: layout.one] = -layout.centre[:-1] / layout.unit[:-1]
        rest = attrs.evolve(lower, x=x)
        self._bound(lower, relaxation)
        self._offer(rest, ALLOWANCE * layout.scales.cost * max(1.0, np.abs(lower.program.conic.q).max()))
        return self.finished()

    def _refine(self, mesh: Mesh, shares: Floats, target: float, *, idle: bool) -> None:
        parts = (
            marking.parts(shares, target) if idle or shares.sum() > target else np.ones(mesh.cells, np.intp)
        )
        if idle and parts.max() == 1:
            parts[:] = 2
        parts[np.diff(mesh.knots) < 64 * self.workspace.space.resolution] = 1
        self.start = attrs.evolve(self.start, knots=subdivide(mesh.knots, parts))

    def _note_progress(self, measure: float, settling: bool) -> None:
        gap = self.gap()
        measure = measure if gap is None else gap
        if measure < 0.7 * self._best_measure or (
            gap is not None and self.history[-1:] and self.history[-1].gap is None
        ):
            self._best_measure, self._progress_round = measure, len(self.history)
        elif settling:
            self._progress_round += len(self.history) % 2
