"""Constraints at grid points only."""

from typing import Any

import attrs
import numpy as np

from lqdsl.certified.bracket import Lower
from lqdsl.certified.pins import Pins
from lqdsl.certified.programs import Relaxation
from lqdsl.compiler.dual import dual_bound
from lqdsl.compiler.functionals import moment_rows
from lqdsl.compiler.program import Recipe
from lqdsl.compiler.rows import Layout
from lqdsl.compiler.workspace import Workspace
from lqdsl.formulations.base import Formulation, Outcome, Plan
from lqdsl.formulations.gridded import GridPlan
from lqdsl.formulations.grids import Points, build_grids, checked_points
from lqdsl.numerics.intervals import nearest
from lqdsl.verification.gap import Floor
from lqdsl.verification.verdict import ALLOWANCE


def _points(value: Any) -> Points:
    return checked_points(value, "Discretized")


@attrs.frozen(eq=False, repr=False)
class Discretized(Formulation):
    """Imposes the constraints at the points only, so the trajectory may break them in between.

    That is a relaxation, and its optimum is a lower bound.

    Attributes:
        points: A count of evenly spaced times, an array of times, or a dict of either by constraint name.
    """

    points: Points = attrs.field(converter=_points)

    def _plan(self, workspace: Workspace) -> Plan:
        return _DiscretizedPlan(self, workspace, build_grids(workspace.form, self.points, "Discretized"))


class _DiscretizedPlan(GridPlan):
    _relaxation: Relaxation

    def recipe(self, workspace: Workspace, layout: Layout) -> Recipe:
        # A row that the waypoints fix, to within the allowance, is loosened until it is out of the way.
        pins, knots = Pins(workspace), layout.mesh.knots
        sizes = pins.sizes(layout.scales)
        fixed = pins.at_knots(knots) & (pins.excess <= ALLOWANCE * sizes).all(axis=0)
        ends = self.rows(
            workspace, layout, -sizes[self.limits] * fixed[nearest(knots, self.times), self.limits]
        )
        moments = moment_rows(
            layout, workspace.outputs, np.zeros((layout.mesh.cells, workspace.outputs.count), bool)
        )
        self._relaxation = Relaxation(ends, moments, Recipe(layout, [ends.rows, moments.rows]))
        return self._relaxation.recipe

    def solve(self, workspace: Workspace, *, thorough: bool) -> Outcome:
        outcome = super().solve(workspace, thorough=thorough)
        if (dual := dual_bound(outcome.iterate)) is None:
            return outcome
        cost, floor = outcome.verdict.cost, Floor.of(outcome.iterate.survey)
        bound = min(dual.value, cost)
        gap = floor.gap(cost, bound, dual.allowance) if outcome.verdict.guaranteed else None
        return attrs.evolve(outcome, lower=Lower(dual, self._relaxation), lower_bound=bound, gap=gap)
