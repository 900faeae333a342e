"""Constraints at grid points only."""

from typing import Any

import attrs

from lqdsl import limits
from lqdsl.certified.bracket import Bracket
from lqdsl.certified.start import first_pilot
from lqdsl.check.judge import Judge
from lqdsl.errors import SolverError, fall_back
from lqdsl.formulations.base import Answer, Formulation, Plan
from lqdsl.formulations.duals import duals_of
from lqdsl.formulations.gridded import GridPlan
from lqdsl.formulations.grids import Points, build_grids, checked_points
from lqdsl.reductions.origin import Origin
from lqdsl.solve.session import Session
from lqdsl.transcription.instance import Instance
from lqdsl.transcription.iterate import Iterate
from lqdsl.transcription.layout import Layout
from lqdsl.transcription.program import Recipe


def _points(value: Any) -> Points:
    return checked_points(value, "Discretized")


@attrs.frozen(eq=False, repr=False)
class Discretized(Formulation):
    """Imposes the constraints at the points only, so the trajectory may break them in between.

    That is a relaxation, and its optimum is a lower bound. Under a hold, at the times of the samples, it is
    textbook MPC; it then takes limits on the inputs too.

    Attributes:
        points: A count of evenly spaced times, an array of times, or a dict of either by constraint name.
    """

    points: Points = attrs.field(converter=_points)

    def _plan(self, judge: Judge) -> Plan:
        return _DiscretizedPlan(self, judge, build_grids(judge.form, self.points, "Discretized"))


class _DiscretizedPlan(GridPlan):
    def recipe(self, layout: Layout) -> Recipe:
        rows = self.rows(layout)
        # The rows that the waypoints fix have been checked, and would leave the program no interior.
        ends = layout.instance.presolve.at_knots(layout.mesh.knots)[
            rows.origin.cells, rows.origin.orders, self.limits
        ]
        return Recipe(layout, {"knots": rows.only(~ends)})

    def solve(self, judge: Judge, session: Session, *, thorough: bool) -> Answer:
        """The K-norm depends on the origin, so the states are measured from another only if they must be."""
        try:
            return super().solve(judge, session, thorough=thorough)
        except SolverError as error:
            instance = Instance(judge, self.instance)
            if (
                centring := Origin(instance, first_pilot(instance, session, limits.MAX_CELLS))
            ).form is judge.form:
                raise
            fall_back("a nearer origin", error)
        answer = super().solve(Judge(centring.form, shared=False), session, thorough=thorough)
        return attrs.evolve(answer, evidence=centring.invert(answer.evidence), representer=lambda: None)

    def answer(self, iterate: Iterate, session: Session) -> tuple[Answer, Iterate]:
        (answer, iterate), bracket = super().answer(iterate, session), Bracket()
        duals = duals_of(
            bracket.offer_multipliers(iterate, iterate.cost - 1e-9 * abs(iterate.cost)), iterate, session
        )
        return attrs.evolve(answer, evidence=bracket.evidence(iterate), bounded=True, duals=duals), iterate
