"""The paper's tightening by second-order cone constraints."""

from typing import Any

import attrs
import numpy as np

from lqdsl.arrays import Floats
from lqdsl.check.judge import Judge
from lqdsl.formulations.base import Formulation, Plan, checked_number
from lqdsl.formulations.gridded import GridPlan
from lqdsl.formulations.grids import (
    Amounts,
    Points,
    build_grids,
    checked_amounts,
    checked_points,
    for_each_path,
    refuse_hold,
)
from lqdsl.kernel.chain import find_offset
from lqdsl.transcription.iterate import Iterate
from lqdsl.transcription.layout import Layout
from lqdsl.transcription.norm import Coefficients, cone_rows, norm_rows
from lqdsl.transcription.program import Recipe


def _points(value: Any) -> Points:
    return checked_points(value, "SOC")


def _eta(value: Any) -> Amounts | None:
    return None if value is None else checked_amounts(value, "SOC: eta")


def _radii(value: Any) -> Amounts | None:
    return None if value is None else checked_amounts(value, "SOC: radii")


def _norm_weight(value: Any) -> float:
    return checked_number(value, "SOC: norm_weight")


def _ridge(value: Any) -> float:
    return checked_number(value, "SOC: ridge", zero=True)


@attrs.frozen(eq=False, repr=False)
class SOC(Formulation):
    """Requires η·‖x‖ + c'x(t) <= inf d at each point, which implies the constraint on the interval it covers.

    The norm is ‖x‖² = |x(0)|² + norm_weight·∫(x'Qx + u'Ru + 2x'Nu), taken of x less its offset.

    Attributes:
        points: As for ``Discretized``. Each covers half the way to its neighbours.
        eta: Replaces the computed η: a dict by constraint name, of numbers or of arrays with an entry for
            each point. A smaller η than the computed one gives up the implication.
        norm_weight: See above. It changes the tightening, not the cost.
        ridge: The paper's λ_cond: this times the squares of the representer coefficients is added to ‖x‖².
        radii: Each point covers this far to both sides instead: a number, an array with an entry for each
            point, or a dict of either by constraint name. Together they must cover the constraint's window.
    """

    points: Points = attrs.field(converter=_points)
    eta: Amounts | None = attrs.field(default=None, converter=_eta, kw_only=True)
    norm_weight: float = attrs.field(default=1.0, converter=_norm_weight, kw_only=True)
    ridge: float = attrs.field(default=0.0, converter=_ridge, kw_only=True)
    radii: Amounts | None = attrs.field(default=None, converter=_radii, kw_only=True)

    def _plan(self, judge: Judge) -> Plan:
        refuse_hold(judge.form, "SOC")
        return _SOCPlan(self, judge)


class _SOCPlan(GridPlan):
    def __init__(self, formulation: SOC, judge: Judge) -> None:
        form = judge.form
        super().__init__(formulation, judge, build_grids(form, formulation.points, "SOC", formulation.radii))
        owners = self.owners
        self.norm_weight, self._ridge = formulation.norm_weight, formulation.ridge
        self._given_eta = np.full(len(self.limits), np.nan)
        for index, eta in enumerate(
            [] if formulation.eta is None else for_each_path(formulation.eta, form, "SOC: eta")
        ):
            if eta is not None:
                values = self.grids[index].spread(eta, f"SOC: eta of {form.paths[index].name!r}")
                self._given_eta[owners[self.limits] == index] = np.repeat(values, (owners == index).sum())

    def recipe(self, layout: Layout) -> Recipe:
        variation, mesh = self.variation(), layout.mesh
        eta = np.where(np.isnan(self._given_eta), variation.eta, self._given_eta)
        if not eta.any() and not self._ridge:
            return Recipe(layout, {"knots": self.rows(layout, variation.rise)})

        # The extra variables: the norm, then what the ridge needs.
        offset, instance = find_offset(mesh), layout.instance
        plain = norm_rows(layout, offset, self.norm_weight)
        effort = np.sqrt(self.norm_weight) * layout.scaling.effort(instance.space.input_weights)
        unit, ridge = float(np.hypot(np.linalg.norm(plain(layout.centre)), effort)), None
        if self._ridge:
            rows = self.rows(layout)
            ridge = Coefficients(layout, self.times[rows.conditions[0]], rows, self.norm_weight)
        layout = Layout(instance, mesh, layout.scaling, np.append(unit, [] if ridge is None else ridge.units))
        squares, blocks, weights = (
            [norm_rows(layout, offset, self.norm_weight)],
            {},
            np.zeros(len(layout.extras)),
        )
        if ridge is not None:
            blocks = ridge.relations(layout, layout.extras[1:], offset)
            squares.append(ridge.rows(layout.extras[1:], np.sqrt(self._ridge)))
            weights[1 + ridge.costates :] = self._ridge / self.norm_weight
        rows = self.rows(layout, variation.rise)
        factors = np.zeros(len(rows.values))
        factors[rows.heads] = eta
        blocks |= {
            "knots": rows.extended(layout.extras[0], factors),
            "norm": cone_rows(layout, layout.extras[0], squares),
        }
        return Recipe(layout, blocks, weights)

    def costates(self, iterate: Iterate) -> Floats | None:
        layout = iterate.program.layout
        count = layout.mesh.cells * layout.n
        return iterate.z[layout.extras[1 : 1 + count]].reshape(-1, layout.n) if self._ridge else None

    def too_tight(self) -> str:
        return (
            "the grid is too coarse, so the tightening leaves no room. Try more points (η falls like the root "
            "of their spacing), another norm_weight, or Certified"
        )
