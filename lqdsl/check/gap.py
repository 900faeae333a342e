"""The relative gap, and when it is rounding, not the mesh, that keeps the bounds apart."""

import attrs

_RESOLVED = 1e-11  # of its terms: how well a cost is known where they cancel
_NOTICEABLE = 1e-7  # of the cost: less rounding than this is no reason to stop
_DATA = 32.0  # times the rounding of a sum of squares: that of residuals which are zero to rounding
_ZERO_SLACK = 1e3  # an optimum of zero is all rounding, so an estimate of that is good to this factor only


@attrs.frozen
class Gap:
    """How far a cost may be from the optimum.

    Attributes:
        value: (cost - lower_bound) / |cost|; 0 if the optimum is zero to rounding.
        reason: If the bounds are as close as rounding lets them be, the words that say so.
    """

    value: float
    reason: str | None = None


def resolution(terms: float, rounding: float = 0.0) -> float:
    """How close the bounds on a cost with these terms can get, if ``rounding`` was taken off the lower one."""
    return _RESOLVED * terms + 4 * rounding


def measure_gap(cost: float, lower_bound: float, terms: float, rounding: float) -> Gap:
    """The gap between two bounds."""
    width, least, size = cost - lower_bound, resolution(terms, rounding), max(abs(cost), abs(lower_bound))
    straddled = lower_bound <= 0 <= cost + width  # a cost is no more exact than its lower bound
    unresolved = size <= _ZERO_SLACK * rounding
    if size <= _DATA * rounding or (straddled and (unresolved or size <= least)):
        return Gap(0.0, f"the optimum is zero to rounding: it lies in [{lower_bound:.1e}, {cost:.1e}]")
    value = width / abs(cost) if cost else float("inf")
    if unresolved or _NOTICEABLE * abs(cost) < width <= least:
        return Gap(
            value, f"rounding keeps the bounds {width:.1e} apart, as the cost is small against its terms"
        )
    return Gap(value)
