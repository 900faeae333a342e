"""The relative gap, and when an optimum counts as zero."""

import attrs
import numpy as np

from lqdsl.verification.survey import Survey
from lqdsl.verification.verdict import ALLOWANCE

# The floor is this many times what cannot be resolved, so that this alone makes a gap of the default tolerance.
_FLOOR = 1e6
_ROUNDING = 1e-12  # of the states, summed over a mesh
_HEADROOM = 2.0  # the allowance may take half of the default tolerance before the floor steps in
_SOLVER_ERROR = 1e-4  # in a solution that grazes a bound: the root of the solver's duality gap


@attrs.frozen
class Floor:
    """What keeps the gap of a zero optimum finite. It scales with the cost's units.

    Attributes:
        zero: The level below which the cost's terms have cancelled, to the allowance.
        exposure: That of the trajectory's ``Survey``.
    """

    zero: float
    exposure: float

    @classmethod
    def of(cls, survey: Survey, zero: float = 0.0) -> "Floor":
        """The floor under a trajectory's cost. ``zero`` raises its zero level."""
        return cls(max(zero, ALLOWANCE * survey.terms), survey.exposure)

    def unit(self, cost: float, lower_bound: float, allowance: float = np.inf) -> float:
        """What the gap is relative to: ``|cost|``, unless that is zero to rounding.

        ``allowance`` is what was taken off the lower bound for rounding and defects.
        """
        # Rounding the states moves a sum of squares by this much. It counts below 1e-12 of the exposure.
        unresolved = _ROUNDING * float(np.sqrt(abs(cost) * self.exposure))
        largest, negligible = max(abs(cost), abs(lower_bound)), ALLOWANCE**2 * self.exposure
        if largest <= negligible:
            unresolved = negligible
        # Once the optimum is known not to be zero, only the allowance excuses a gap.
        if lower_bound > 0 or cost < -allowance:
            unresolved = min(unresolved, _HEADROOM * allowance)
        if largest <= self.zero:
            unresolved = max(unresolved, self.zero)
        return max(abs(cost), _FLOOR * unresolved)

    def gap(self, cost: float, lower_bound: float, allowance: float) -> float:
        """(cost - lower_bound) / max(|cost|, floor)."""
        unit = self.unit(cost, lower_bound, allowance)
        return 0.0 if cost == lower_bound else (cost - lower_bound) / unit if unit else np.inf


def is_nearly_zero(cost: float, survey: Survey) -> bool:
    """Whether a solver's inaccuracy could account for this cost."""
    return abs(cost) <= _SOLVER_ERROR * survey.terms + _SOLVER_ERROR**2 * survey.exposure
