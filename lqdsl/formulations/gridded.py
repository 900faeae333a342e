"""What the paper's three formulations share: rows at grid points, and one program to solve."""

import abc
import itertools

import attrs
import numpy as np

from lqdsl.arrays import Floats, Indices
from lqdsl.certified.optimum import feasible_scales, pilot_scales, unbounded
from lqdsl.certified.pins import Pins
from lqdsl.compiler import evidence
from lqdsl.compiler.functionals import PathGroup, knot_rows
from lqdsl.compiler.norm import representer_coefficients
from lqdsl.compiler.program import Program, Recipe
from lqdsl.compiler.repair import repairs
from lqdsl.compiler.rows import Layout
from lqdsl.compiler.scales import Scales
from lqdsl.compiler.smooth import solve
from lqdsl.compiler.solving import Iterate, Unsolved
from lqdsl.compiler.workspace import Workspace
from lqdsl.conic import ConicProgram
from lqdsl.errors import InfeasibleError, SolverError
from lqdsl.formulations.base import Formulation, Outcome, Plan
from lqdsl.formulations.grids import Grid
from lqdsl.kernel.increments import Variation, variation
from lqdsl.kernel.mesh import Mesh
from lqdsl.limits import MAX_SECONDS
from lqdsl.numerics.intervals import add_times, nearest, subdivide
from lqdsl.results.findings import Representer
from lqdsl.verification.verdict import ALLOWANCE, verify

_ATTEMPTS = 4  # at one program, each in better units
_NEAR_OPTIMAL = 1e-5  # scaled duality gap and dual residual above which a solver's answer is refused
_FEWEST_CELLS = 8  # so that a coarse grid still gets short, well-conditioned cells


class GridPlan(Plan):
    """Solves one program with a row for each limit at each of its grid points.

    Attributes:
        limits: With ``times``, the (limit, time) pairs that carry rows, constraint after constraint.
    """

    norm_weight = 1.0

    def __init__(self, formulation: Formulation, workspace: Workspace, grids: list[Grid]) -> None:
        self.formulation, self.grids = formulation, grids
        owners = workspace.outputs.owners
        own = [np.flatnonzero(owners == index) for index in range(len(grids))]
        pairs = list(zip(own, grids, strict=True))
        self.limits: Indices = np.concatenate(
            [owners[:0], *(np.tile(limits, len(grid.times)) for limits, grid in pairs)]
        )
        self.times: Floats = np.concatenate(
            [[], *(np.repeat(grid.times, len(limits)) for limits, grid in pairs)]
        )
        self._scales: Scales | None = None
        self._variation: tuple[Workspace, Variation] | None = None

    @abc.abstractmethod
    def recipe(self, workspace: Workspace, layout: Layout) -> Recipe:
        """The formulation's rows."""

    def too_tight(self, workspace: Workspace) -> str | None:
        """Why the program may be infeasible although the problem is not; ``None`` for a relaxation."""
        return None

    def mesh(self, workspace: Workspace) -> Mesh:
        """Knots at the events and at all grid points."""
        knots = add_times(workspace.events, self.times, workspace.space.resolution)
        parts = (
            np.ceil(np.diff(knots) * _FEWEST_CELLS / workspace.form.horizon - 1e-9)
            if len(self.times) == 0
            else 1
        )
        return workspace.library(0).mesh(
            subdivide(knots, np.maximum(parts, np.ones(len(knots) - 1)).astype(np.intp))
        )

    def rows(self, workspace: Workspace, layout: Layout, margins: Floats | float = 0.0) -> PathGroup:
        """Each limit at each of its points, tightened by its entry of ``margins``."""
        outputs, n = workspace.outputs, workspace.form.n
        sources, entry = outputs.expand(self.limits)
        distinct, which = np.unique(self.times, return_inverse=True)
        where = (which[entry], sources)
        data = np.column_stack(
            [outputs.coefficients(distinct)[where][:, :n], outputs.offsets(distinct)[where]]
        )
        data[self.heads(workspace), n] += margins
        return knot_rows(layout, outputs, nearest(layout.mesh.knots, self.times), self.limits, data)

    def heads(self, workspace: Workspace) -> Indices:
        """The first row of each (limit, time) pair among the rows."""
        sizes = workspace.outputs.sizes[self.limits]
        return np.cumsum(sizes) - sizes

    def variation(self, workspace: Workspace) -> Variation:
        """η, the bound's rise and ω for each (limit, time) pair. A cone's rows add up to its head."""
        if self._variation is not None and self._variation[0] is workspace:
            return self._variation[1]
        outputs = workspace.outputs
        row_owners, parts = outputs.owners[outputs.limit_of], {}
        sharing: dict[bytes, list[int]] = {}
        for index, grid in enumerate(self.grids):
            sharing.setdefault(grid.times.tobytes() + grid.covers.tobytes(), []).append(index)
        for indices in sharing.values():
            grid, rows = self.grids[indices[0]], np.flatnonzero(np.isin(row_owners, indices))
            found = variation(workspace.library(0), outputs, rows, grid.times, grid.covers, self.norm_weight)
            for index in indices:
                eta, rise, omega = (
                    part[:, row_owners[rows] == index] for part in attrs.astuple(found, recurse=False)
                )
                if workspace.form.paths[index].cone:
                    spread, drift = np.linalg.norm(eta[:, 1:], axis=1), np.linalg.norm(omega[:, 1:], axis=1)
                    eta, rise, omega = eta[:, 0] + spread, rise[:, 0] + drift, omega[:, 0] + drift
                parts[index] = np.stack([eta.ravel(), rise.ravel(), omega.ravel()])
        whole = Variation(*np.hstack([np.zeros((3, 0)), *(parts[index] for index in sorted(parts))]))
        self._variation = (workspace, whole)
        return whole

    def program(self, workspace: Workspace) -> ConicProgram:
        """The conic program."""
        self._scales = self._scales or pilot_scales(workspace)
        return Program(workspace, self.recipe(workspace, Layout(self.mesh(workspace), self._scales))).conic

    def solve(self, workspace: Workspace, *, thorough: bool) -> Outcome:
        """Solve the program, and verify its trajectory."""
        return self.outcome(self.optimum(workspace, thorough=thorough))

    def outcome(self, iterate: Iterate) -> Outcome:
        """Verify a solution of the program, after repairing it if the solver left it too far off its rows."""
        outputs, program = iterate.program.workspace.outputs, iterate.program.conic
        kept = None
        for candidate in itertools.chain([iterate], repairs(iterate)):
            verdict = verify(candidate.survey, outputs)
            missed = program.cones.violation(program.b - program.A @ candidate.x)
            if verdict.exact:
                iterate, kept = candidate, verdict
                if verdict.guaranteed or missed <= ALLOWANCE / 10:
                    break
        if kept is None:
            raise SolverError(
                f"{self.formulation}: backend {iterate.backend!r} gave no accurate trajectory: {verdict.faults[0]}"
            )
        return Outcome(iterate, kept, representer=lambda: self._representer(iterate))

    def costates(self, iterate: Iterate) -> Floats | None:
        """The representer's costates, if the program has them as variables."""
        return None

    def _representer(self, iterate: Iterate) -> Representer:
        coefficients = representer_coefficients(iterate, self.norm_weight, self.costates(iterate))
        return Representer(iterate.program.layout.mesh.knots.copy(), coefficients, self.norm_weight)

    def optimum(self, workspace: Workspace, *, thorough: bool) -> Iterate:
        """Solve the program in units that suit its solution, or say why it has none."""
        mesh, scales = self.mesh(workspace), self._scales or pilot_scales(workspace)
        feasible, trouble = None, "its units did not settle"
        for attempt in range(_ATTEMPTS):
            found = solve(workspace, self.recipe(workspace, Layout(mesh, scales)))
            if isinstance(found, Iterate):
                settled = scales.suit(found.scales) or attempt == _ATTEMPTS - 1 or not found.z[:-1].any()
                if settled and _is_optimal(found):
                    self._scales = scales
                    return found
                scales, trouble = found.scales, f"backend {found.backend!r} stopped short of the optimum"
                continue
            trouble = str(found)
            if feasible is not None:
                self._refuse(workspace, found, feasible)
                break
            feasible = feasible_scales(workspace, MAX_SECONDS, thorough=thorough)
            if not isinstance(feasible, Scales) or scales.suit(feasible):
                self._refuse(workspace, found, feasible)
            scales = feasible if isinstance(feasible, Scales) else scales.enlarged(1e3)
        raise SolverError(f"{self.formulation}: {trouble}")

    def _refuse(self, workspace: Workspace, failure: Unsolved, feasible: object) -> None:
        """Raise if there is evidence that the program is unbounded, or tighter than any trajectory can meet."""
        if (direction := evidence.ray(failure)) is not None:
            raise unbounded(workspace, direction)
        advice = self.too_tight(workspace)
        found = None if advice is None else evidence.certificate(failure, evidence.RADIUS, open_loop=False)
        if found is None or found.radius < evidence.RADIUS:
            return
        pins, outputs = Pins(workspace), workspace.outputs
        for index, limit in zip(
            *np.nonzero(pins.excess >= -ALLOWANCE * pins.sizes(failure.program.layout.scales)), strict=True
        ):
            name = workspace.form.paths[outputs.owners[limit]].name
            advice = (
                f"the state at t = {pins.times[index]:g} is fixed on the boundary of PathConstraint {name!r}, which "
                "leaves no room for a margin, however fine the grid. Use Certified"
            )
        verdict = (
            "the problem itself is feasible"
            if isinstance(feasible, Scales)
            else "the problem itself may not be"
        )
        raise InfeasibleError(f"the program of {self.formulation} is infeasible, though {verdict}: {advice}")


def _is_optimal(iterate: Iterate) -> bool:
    """Whether the duals, if there are any, confirm the solution."""
    if iterate.duals is None:
        return True
    program, x, duals = iterate.program.conic, iterate.x, iterate.duals
    slope = program.P @ x + program.q
    size = 1.0 + np.abs(slope).max() + np.abs(duals).max(initial=0.0)
    stationary = np.abs(slope + program.A.T @ duals).max() <= _NEAR_OPTIMAL * size
    return bool(stationary and abs(duals @ (program.b - program.A @ x)) <= _NEAR_OPTIMAL * size)
