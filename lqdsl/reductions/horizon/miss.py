"""By how much the conditions at the end are missed at best: a measure of how far a horizon is from feasible."""

import attrs
import numpy as np

from lqdsl.arrays import Floats
from lqdsl.form.standard import PointCost, PointRows, StandardForm
from lqdsl.numerics.piecewise import Piecewise
from lqdsl.reductions.base import Outcome, Reduction
from lqdsl.reductions.widening import Widening

_LEAST_SCALE = 1e-3  # of the largest, for a row whose states hardly move


def is_final(point: PointRows, horizon: float) -> bool:
    """Whether a waypoint, a link or the bound of an integral involves the end."""
    return bool(point.times.max() == horizon)


class Miss(Reduction):
    """Loosens every final condition by one share s >= 0 of its size, and minimises 1 + s / unit.

    The 1 makes the relative gap an absolute one on s, which may be zero.

    Args:
        motion: How far each entry of [x; u] typically moves, which gives the sizes. By default 1.
    """

    _wide: Widening

    def __init__(self, motion: Floats | None, unit: float) -> None:
        self._motion, self.unit = motion, unit

    def apply(self, form: StandardForm) -> StandardForm:
        """The form, which has no cost, with s / unit as a constant state."""
        self._wide = Widening(form, ["the miss"])
        wide = self._wide.form([Piecewise.constant(np.zeros(self._wide.width))])
        motion = np.insert(np.ones(form.n + form.m) if self._motion is None else self._motion, form.n, 0.0)
        final = [point for point in wide.points if is_final(point, form.horizon)]
        sizes = [_sizes(point, motion) for point in final]
        least = _LEAST_SCALE * max((size.max() for size in sizes), default=0.0) or 1.0
        loosened = [_loosened(p, self.unit * size.clip(least)) for p, size in zip(final, sizes, strict=True)]
        integrals = [
            attrs.evolve(
                i, limit=_loosened(i.limit, np.full(len(i.limit.offset), self.unit * (i.budget or least)))
            )
            if is_final(i.limit, form.horizon) and not i.convex
            else i
            for i in wide.integrals
        ]
        own, zero = np.eye(1, wide.n, form.n), np.zeros(1)
        positive = PointRows(
            "the miss", "Waypoint", zero, -own[None], zero, "below", ("",), zero + 1, added=True
        )
        return attrs.evolve(
            wide,
            points=(*(point for point in wide.points if point not in final), *loosened, positive),
            integrals=tuple(integrals),
            point_costs=(PointCost(0.0, np.zeros((0, wide.n + 1)), np.zeros((0, 0)), np.append(own, 1.0)),),
        )

    def invert(self, outcome: Outcome) -> Outcome:
        """The cost and its bound stay those of the miss."""
        return self._wide.invert(outcome)


def _sizes(point: PointRows, motion: Floats) -> Floats:
    n = point.matrices.shape[2]
    sizes = np.abs(point.matrices).sum(axis=0) @ motion[:n]
    return np.asarray(sizes if point.controls is None else sizes + np.abs(point.controls) @ motion[n:])


def _loosened(point: PointRows, scales: Floats) -> PointRows:
    """With the last state, times these scales, as the room of each row. An equality becomes a band."""
    sides = np.array([1.0, -1.0] if point.sense == "equal" else [1.0])
    matrices = np.concatenate([side * point.matrices for side in sides], axis=1)
    if point.sense == "cone":
        matrices[-1, 0, -1] = -scales.max()
    else:
        matrices[-1, :, -1] = -np.tile(scales, len(sides))
    return attrs.evolve(
        point,
        matrices=matrices,
        offset=np.outer(sides, point.offset).ravel(),
        sense="cone" if point.sense == "cone" else "below",
        labels=point.labels * len(sides),
        signs=np.outer(sides, point.signs).ravel(),
        controls=None if point.controls is None else np.vstack([side * point.controls for side in sides]),
    )
