"""Where to look next for the least value of a function of the horizon."""

import math
from collections.abc import Sequence

_GOLDEN = (3 - 5**0.5) / 2
_CREEP = 0.03  # of the way from an end of the range to its neighbour
_LOPSIDED = 30.0  # sides of a bracket further apart in length than this make a parabola a poor guide


def next_horizon(horizons: Sequence[float], values: Sequence[float], tol: float) -> float | None:
    """The next to try, or ``None`` if a convex function could fall by at most ``tol`` of its least value.

    The horizons increase. Beyond them, and where a value is infinite, there is nothing to find.
    """
    best = min(range(len(values)), key=values.__getitem__)
    centre, allowed = horizons[best], tol * abs(values[best])
    sides = [
        (horizons[index] - centre, values[index] - values[best])
        for index in (best - 1, best + 1)
        if 0 <= index < len(values) and math.isfinite(values[index])
    ]
    if max((abs(offset) for offset, _ in sides), default=0.0) <= tol * centre:
        return None
    if len(sides) == 1:
        ((offset, rise),) = sides
        return None if rise <= allowed and abs(offset) <= _CREEP * centre else centre + _CREEP * offset
    (near, near_rise), (far, far_rise) = sorted(sides, key=lambda side: abs(side[0]))
    # A convex function stays above the continuation of each chord.
    if max(near_rise * abs(far / near), far_rise * abs(near / far)) <= allowed:
        return None
    curvature = (far_rise / far - near_rise / near) / (far - near)
    vertex = (near - near_rise / near / curvature) / 2
    least_step = max(math.sqrt(allowed / curvature) / 2, tol * centre / 2)
    if abs(vertex) < least_step:
        return centre + math.copysign(min(least_step, _GOLDEN * abs(far)), far)
    return centre + (_GOLDEN * far if abs(far) > _LOPSIDED * abs(near) and vertex * far < 0 else vertex)
