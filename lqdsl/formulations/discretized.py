"""Constraints at grid points only."""

from typing import Any

import attrs

from lqdsl import limits
from lqdsl.certified.bracket import Bracket, Safe
from lqdsl.certified.start import first_pilot
from lqdsl.errors import SolverError
from lqdsl.form.standard import StandardForm
from lqdsl.formulations.base import Formulation, Plan
from lqdsl.formulations.duals import with_bounds
from lqdsl.formulations.gridded import GridPlan
from lqdsl.formulations.grids import Points, build_grids, checked_points
from lqdsl.reductions.base import Outcome
from lqdsl.reductions.origin import Origin
from lqdsl.solve.session import Session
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

    def _plan(self, form: StandardForm) -> Plan:
        return _DiscretizedPlan(self, form, build_grids(form, self.points, "Discretized"))


class _DiscretizedPlan(GridPlan):
    def recipe(self, layout: Layout) -> Recipe:
        rows = self.rows(layout)
        # The rows that the waypoints fix have been checked, and would leave the program no interior.
        ends = layout.instance.presolve.at_knots(layout.mesh.knots)[
            rows.origin.cells, rows.origin.orders, self.limits
        ]
        return Recipe(layout, {"knots": rows.only(~ends)})

    def solve(self, form: StandardForm, session: Session, *, thorough: bool) -> Outcome:
        """The K-norm depends on the origin, so the states are measured from another only if they must be."""
        try:
            return super().solve(form, session, thorough=thorough)
        except SolverError as error:
            centring = Origin(self.instance, first_pilot(self.instance, session, limits.MAX_CELLS))
            if (centred := centring.apply(form)) is form:
                raise
            session.attempt("a nearer origin", error)
        outcome = centring.invert(super().solve(centred, session, thorough=thorough))
        return attrs.evolve(outcome, representer=lambda: None)

    def outcome(self, iterate: Iterate, session: Session) -> tuple[Outcome, Iterate]:
        outcome, iterate = super().outcome(iterate, session)
        bracket = Bracket(safe=Safe(iterate, outcome.report) if outcome.report.guaranteed else None)
        bracket.offer_multipliers(iterate, iterate.cost - 1e-9 * abs(iterate.cost))
        return with_bounds(outcome, bracket, session), iterate
