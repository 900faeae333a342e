"""Constraints at grid points, with a margin."""

from collections.abc import Mapping
from typing import Any, Literal

import attrs
import numpy as np

from lqdsl.check.judge import Judge
from lqdsl.errors import ModelError, SolverError
from lqdsl.formulations.base import Formulation, Plan, checked_number
from lqdsl.formulations.gridded import GridPlan
from lqdsl.formulations.grids import Points, build_grids, checked_points, for_each_path, refuse_hold
from lqdsl.kernel.chain import find_offset
from lqdsl.solve.session import Session
from lqdsl.transcription.iterate import Iterate
from lqdsl.transcription.layout import Layout
from lqdsl.transcription.norm import norm_rows
from lqdsl.transcription.program import Recipe

_MOST_RAISES = 60
_FIRST_HEADROOM = 1e-3  # by which y0 is raised past the last norm; it doubles while the norm keeps growing


def _points(value: Any) -> Points:
    return checked_points(value, "EpsilonTightened")


def _eps(value: Any) -> float | dict[str, float] | Literal["auto"]:
    if isinstance(value, str):
        if value != "auto":
            raise ModelError(
                f"EpsilonTightened: eps must be a number, a dict by constraint name or 'auto', not {value!r}"
            )
        return "auto"
    if isinstance(value, Mapping):
        return {
            name: checked_number(eps, f"EpsilonTightened: eps[{name!r}]", zero=True)
            for name, eps in value.items()
        }
    return checked_number(value, "EpsilonTightened: eps", zero=True)


def _norm_weight(value: Any) -> float:
    return checked_number(value, "EpsilonTightened: norm_weight")


@attrs.frozen(eq=False, repr=False)
class EpsilonTightened(Formulation):
    """Imposes the constraints at the points, each shrunk by a margin.

    Attributes:
        points: As for ``Discretized``.
        eps: The margin: a number, or a dict by constraint name (others get none). ``"auto"`` takes the
            largest η·y0 + ω over each constraint's points, and raises y0 until it bounds the solution's
            K-norm, which makes the solution safe.
        norm_weight: The norm behind ``"auto"``, as for ``SOC``.
    """

    points: Points = attrs.field(converter=_points)
    eps: float | dict[str, float] | Literal["auto"] = attrs.field(converter=_eps, kw_only=True)
    norm_weight: float = attrs.field(default=1.0, converter=_norm_weight, kw_only=True)

    def _plan(self, judge: Judge) -> Plan:
        if isinstance(self.eps, str):
            refuse_hold(judge.form, "EpsilonTightened with eps='auto'")
        return _EpsilonPlan(self, judge)


class _EpsilonPlan(GridPlan):
    def __init__(self, formulation: EpsilonTightened, judge: Judge) -> None:
        form = judge.form
        super().__init__(formulation, judge, build_grids(form, formulation.points, "EpsilonTightened"))
        self.norm_weight, eps = formulation.norm_weight, formulation.eps
        self._automatic = isinstance(eps, str)
        given = for_each_path(0.0 if isinstance(eps, str) else eps, form, "EpsilonTightened: eps")
        self._margins = np.array([margin or 0.0 for margin in given])[self.owners]

    def recipe(self, layout: Layout) -> Recipe:
        return Recipe(layout, {"knots": self.rows(layout, self._margins[self.limits])})

    def too_tight(self) -> str:
        if self._automatic:
            return (
                "the grid is too coarse for a safe margin. Try more points, another norm_weight, or Certified"
            )
        return "no trajectory keeps this margin. Try a smaller eps, or Certified"

    def optimum(self, session: Session) -> Iterate:
        if not self._automatic:
            return super().optimum(session)
        variation, offset = self.variation(), find_offset(self.mesh())
        radius, headroom = 0.0, _FIRST_HEADROOM
        for _ in range(_MOST_RAISES):
            self._margins[:] = 0.0
            np.maximum.at(self._margins, self.limits, variation.eta * radius + variation.omega)
            iterate = super().optimum(session)
            norm = float(
                np.linalg.norm(norm_rows(iterate.program.layout, offset, self.norm_weight)(iterate.z))
            )
            if norm <= radius or not len(self.limits):
                return iterate
            radius, headroom = norm * (1 + headroom), min(2 * headroom, 0.1)
        raise SolverError(
            f"{self.formulation}: the solution's norm kept outgrowing the margin; the grid is too coarse"
        )
