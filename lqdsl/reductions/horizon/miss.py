"""By how much the conditions at the end are missed at best: a measure of how far a horizon is from feasible."""

import attrs
import numpy as np

from lqdsl.arrays import Floats
from lqdsl.model.standard import PointCost, PointRows, StandardForm
from lqdsl.numerics.piecewise import Piecewise
from lqdsl.reductions.base import Outcome, Reduction
from lqdsl.reductions.widening import Widening

_LEAST_SCALE = 1e-3  # of the largest, for a row whose states hardly move


def without_cost(form: StandardForm) -> StandardForm:
    """The hard constraints alone."""
    return attrs.evolve(
        form,
        squares=(),
        linear=Piecewise.constant(np.zeros(form.n + form.m + 1)),
        point_costs=(),
        smooth_costs=(),
        paths=tuple(path for path in form.paths if path.penalty is None),
        fuels={},
        peaks=(),
        singular_times=(0.0,),
    )


def is_final(point: PointRows, horizon: float) -> bool:
    """Whether it is a condition of the user's that involves the end."""
    return not point.added and point.times.max() == horizon


class Miss(Reduction):
    """Loosens every final condition by one amount s >= 0, and minimises 1 + s / unit.

    The 1 makes the relative gap an absolute one on s, which may be zero.

    Attributes:
        motion: For each state, how far it typically moves. The rows are measured against that.
    """

    _wide: Widening

    def __init__(self, motion: Floats | None, unit: float) -> None:
        self._motion, self._unit = motion, unit

    def apply(self, form: StandardForm) -> StandardForm:
        """The form, which has no cost, with s / unit as a constant state."""
        self._wide = Widening(form, ["the miss"])
        wide = self._wide.form([Piecewise.constant(np.zeros(self._wide.width))])
        motion = np.append(np.ones(form.n) if self._motion is None else self._motion, 0.0)
        final = [point for point in wide.points if is_final(point, form.horizon)]
        scales = [np.abs(point.matrices).sum(axis=0) @ motion for point in final]
        least = _LEAST_SCALE * max((scale.max() for scale in scales), default=0.0) or 1.0
        loosened = [_loosened(p, self._unit * s.clip(least)) for p, s in zip(final, scales, strict=True)]
        own = np.eye(1, wide.n, form.n)
        positive = PointRows(
            "the miss",
            "Waypoint",
            np.zeros(1),
            -own[None],
            np.zeros(1),
            "below",
            ("",),
            np.ones(1),
            added=True,
        )
        return attrs.evolve(
            wide,
            points=(*(point for point in wide.points if point not in final), *loosened, positive),
            point_costs=(PointCost(0.0, np.zeros((0, wide.n + 1)), np.zeros((0, 0)), np.append(own, 1.0)),),
        )

    def invert(self, outcome: Outcome) -> Outcome:
        """The cost and its bound stay those of the miss."""
        return self._wide.invert(outcome)


def _loosened(point: PointRows, scales: Floats) -> PointRows:
    matrices, offset = point.matrices.copy(), point.offset
    if point.sense == "cone":
        matrices[0, 0, -1] = -scales.max()
        return attrs.evolve(point, matrices=matrices)
    sides = [1.0, -1.0] if point.sense == "equal" else [1.0]
    matrices = np.concatenate([side * matrices for side in sides], axis=1)
    matrices[0, :, -1] = -np.tile(scales, len(sides))
    return attrs.evolve(
        point,
        matrices=matrices,
        offset=np.outer(sides, offset).ravel(),
        sense="below",
        labels=point.labels * len(sides),
        signs=np.outer(sides, point.signs).ravel(),
    )
