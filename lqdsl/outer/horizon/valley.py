"""Where to look next for the least cost on one side of the best horizon."""

import math
from collections.abc import Sequence

from lqdsl.outer.horizon.trials import Trial


def descent(
    best: Trial, ahead: Sequence[Trial], behind: Sequence[Trial], *, slopes: bool
) -> tuple[float, float]:
    """How far a convex cost could fall between the best trial and the next, and how far on to try.

    It stays above its tangents at both, so it is least where they meet, if it has a kink. A chord from beyond
    stands in for a tangent that is not known, or if ``slopes`` is off.

    Args:
        best: A safe trial.
        ahead: The decided trials on one side, the nearest first; at least one.
        behind: Likewise on the other side; maybe none.
        slopes: Whether to believe the trials' own.
    """
    near = ahead[0]
    span, side = abs(near.horizon - best.horizon), math.copysign(1.0, near.horizon - best.horizon)

    def tangent(trial: Trial, beyond: Sequence[Trial], unknown: float) -> float:
        if slopes and trial.slope is not None:
            return side * trial.slope
        if beyond and math.isfinite(change := beyond[0].level - trial.level):
            return side * change / (beyond[0].horizon - trial.horizon)
        return unknown

    if (first := tangent(best, behind, -math.inf)) >= 0:
        return 0.0, span / 2
    if not math.isfinite(near.floor) and not near.safe:
        return -first * span, span / 2
    second, rise = tangent(near, ahead[1:], math.inf), max(near.floor - best.cost, 0.0)
    if second == math.inf or second * span <= rise:
        return min(-first * span, (rise + abs(best.cost)) * span / best.horizon), span / 2
    if first == -math.inf:
        return second * span - rise, span / 4
    meeting = (second * span - rise) / (second - first)
    # The tangents of a parabola meet half-way, and it bends behind the best trial too.
    bends = [
        (first - side * t.slope) / abs(best.horizon - t.horizon)
        for t in behind[:3]
        if slopes and t.slope is not None
    ]
    if abs(meeting / span - 0.5) > 0.15 or 8 * max(bends, default=math.inf) * span < second - first:
        return -first * meeting, meeting
    chord = (near.level - best.cost) / span
    square, cube = 3 * chord - 2 * first - second, first + second - 2 * chord  # of Hermite's cubic
    lowest = -first / (max(square, 0.0) + math.sqrt(max(square**2 - 3 * cube * first, first**2)))
    return -first * meeting, span * lowest
