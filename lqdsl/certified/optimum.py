"""The refinement towards the optimum, and what it does when a relaxation has no solution."""

import attrs
import numpy as np

from lqdsl.arrays import Floats
from lqdsl.certified.bracket import Safe
from lqdsl.certified.conflicts import explain
from lqdsl.certified.feasibility import Certificate, energy_form, search
from lqdsl.certified.pins import Breach
from lqdsl.certified.programs import Relaxation
from lqdsl.certified.refinement import Breached, Budget, Refinement, Stalled, Start
from lqdsl.compiler import evidence
from lqdsl.compiler.functionals import bernstein_rows
from lqdsl.compiler.program import Recipe
from lqdsl.compiler.scales import Scales, measure_scales
from lqdsl.compiler.smooth import solve
from lqdsl.compiler.solving import Iterate, Unsolved
from lqdsl.compiler.workspace import Workspace
from lqdsl.conic import Status
from lqdsl.errors import UnboundedError
from lqdsl.numerics.intervals import subdivide
from lqdsl.verification.survey import Survey

_ENLARGEMENT = 1e3  # of the units, after a failure that they may have caused
_SUSPECT_SIZE, _SUSPECT_GROWTH = (
    300.0,
    10.0,
)  # of the control's effort: against the data's, and the last round's
_MOST_FAILURES = 5


def feasible_scales(workspace: Workspace, seconds: float, *, thorough: bool) -> Scales | Stalled:
    """The units of some safe trajectory, or why none was found. Raises ``InfeasibleError`` if there is none."""
    energy = Workspace(energy_form(workspace), workspace.backend, workspace)
    found = search(energy, seconds)
    if isinstance(found, Certificate | Breach):
        raise explain(energy, found, thorough=thorough)
    if not isinstance(found, Safe):
        return found
    # That trajectory's pieces follow the dynamics and the constraints. They are only a guide to the cost's size.
    survey = Survey(attrs.evolve(workspace.form, smooth_costs=()), workspace.space, found.iterate.curve)
    return measure_scales(survey, survey.cost, 0.0, found.iterate.program.layout.scales)


def unbounded(workspace: Workspace, direction: Floats) -> UnboundedError:
    """The error for a cost that falls for ever as the start moves this way."""
    named = {
        name: float(value) for name, value in zip(workspace.form.states, direction, strict=True) if value
    }
    listed = ", ".join(f"{name}: {value:+.4g}" for name, value in named.items())
    return UnboundedError(
        f"the cost falls without limit as the initial state moves along ({listed}). Fix that part of the "
        "start with a Waypoint, bound it with a constraint, or give it a quadratic cost",
        named,
    )


class Optimum(Refinement):
    """Refines until the gap is closed. With ``thorough`` off, an infeasibility is proven but barely explained."""

    def __init__(
        self, workspace: Workspace, budget: Budget, start: Start | None = None, *, thorough: bool = True
    ) -> None:
        super().__init__(workspace, budget, start)
        self._thorough, self._failures = thorough, 0
        self._first_effort, self._effort = self.start.scales.deviation, np.inf
        self._feasible: Scales | Stalled | None = None

    def run(self, *, progress: bool = False) -> None:
        """Refine; raise ``InfeasibleError``, ``UnboundedError`` or ``Stalled`` if that cannot succeed."""
        try:
            super().run(progress=progress)
        except Breached:
            self._check_feasible()
            raise Stalled("a waypoint lies outside a path constraint by about the allowance") from None

    def _check_feasible(self) -> Scales | Stalled:
        if self._feasible is None:
            self._feasible = feasible_scales(self.workspace, self.budget.seconds, thorough=self._thorough)
        return self._feasible

    def doubts(self, lower: Iterate, relaxation: Relaxation) -> bool:
        """Check once that the problem is feasible, if the solution is far larger than expected."""
        effort, before = lower.survey.effort, self._effort
        self._effort = effort or before
        if self.bracket.safe is None and effort > min(
            _SUSPECT_SIZE * self._first_effort, _SUSPECT_GROWTH * before
        ):
            self._check_feasible()
        return False

    def unsolved(self, failure: Unsolved, relaxation: Relaxation) -> None:
        """Find out whether the problem, the rows left out, or the units are to blame."""
        status, layout = failure.result.status, failure.program.layout
        if status is Status.LIMIT and self.workspace.backend is not None and self.history:
            raise Stalled(str(failure))
        if status is Status.UNBOUNDED and self.selection.use_every_row():
            return
        if evidence.ray(failure) is not None:
            # The restriction's rays are the problem's own. If it has none, the mesh let this one through.
            every = np.repeat(
                self.outputs.inside(layout.mesh.breaks)[:, None], self.library.degree + 1, axis=1
            )
            rows = bernstein_rows(layout, self.outputs, every, np.zeros(self.outputs.count)).rows
            upper = solve(self.workspace, Recipe(layout, [rows]))
            direction = evidence.ray(upper) if isinstance(upper, Unsolved) else None
            if direction is not None and isinstance(self._check_feasible(), Scales):
                raise unbounded(self.workspace, direction)
            knots = layout.mesh.knots
            self.start = attrs.evolve(self.start, knots=subdivide(knots, np.full(len(knots) - 1, 2)))
            return
        self._failures += 1
        self.last_fault = str(failure)
        feasible = None if self.bracket.safe is not None else self._check_feasible()
        if self._failures >= _MOST_FAILURES or (isinstance(feasible, Stalled) and self._failures > 1):
            raise feasible if isinstance(feasible, Stalled) else Stalled(str(failure))
        if isinstance(feasible, Scales) and self._failures == 1:
            self.start = attrs.evolve(self.start, scales=feasible)
        elif self._failures == 2:
            self.selection.use_every_row()
            self.start = attrs.evolve(self.start, scales=layout.scales.enlarged(1 / _ENLARGEMENT**0.25))
        else:
            self.start = attrs.evolve(self.start, scales=layout.scales.enlarged(_ENLARGEMENT))


def pilot_scales(workspace: Workspace) -> Scales:
    """Units from the relaxation on a coarse mesh, for a formulation that solves only one program."""
    pilot = Refinement(workspace, Budget(tol=1.0))
    pilot.selection.use_every_row()
    for _ in range(3):
        try:
            found = solve(workspace, pilot.relax()[2].recipe)
        except Stalled:
            break
        if isinstance(found, Unsolved) or not found.z[:-1].any():
            break
        settled = pilot.start.scales.suit(found.scales)
        pilot.start = attrs.evolve(pilot.start, scales=found.scales)
        if settled:
            break
    return pilot.start.scales
