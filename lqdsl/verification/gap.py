"""The relative gap, and when an optimum counts as zero."""

import attrs
import numpy as np

from lqdsl.verification.survey import Survey
from lqdsl.verification.verdict import ALLOWANCE

# The floor is this many times what cannot be resolved, so that this alone makes a gap of the default tolerance.
_FLOOR = 1e6
_ROUNDING = 1e-12  # of the states, summed over a mesh
_SOLVER_ERROR = 1e-4  # in a solution that grazes a bound: the root of the solver's duality gap


@attrs.frozen
class Floor:
    """What keeps the gap of a zero optimum finite. It scales with the cost's units.

    Attributes:
        zero: The cost that errors of the size of the allowance could account for.
        exposure: That of the trajectory's ``Survey``.
    """

    zero: float = 0.0
    exposure: float = 0.0

    @classmethod
    def of(cls, survey: Survey, zero: float = 0.0) -> "Floor":
        """The floor under a trajectory's cost. ``zero`` raises its zero level."""
        return cls(max(zero, ALLOWANCE * survey.terms + ALLOWANCE**2 * survey.exposure), survey.exposure)

    def unit(self, cost: float, lower_bound: float) -> float:
        """What the gap is relative to: ``|cost|``, unless that is zero to rounding."""
        # Rounding the states moves a sum of squares by this much. It counts below 1e-12 of the exposure.
        unresolved = _ROUNDING * float(np.sqrt(abs(cost) * self.exposure))
        if max(abs(cost), abs(lower_bound)) <= self.zero:
            unresolved = max(unresolved, self.zero)
        return max(abs(cost), _FLOOR * unresolved)

    def gap(self, cost: float, lower_bound: float) -> float:
        """(cost - lower_bound) / max(|cost|, floor)."""
        unit = self.unit(cost, lower_bound)
        return 0.0 if cost == lower_bound else (cost - lower_bound) / unit if unit else np.inf


def is_nearly_zero(cost: float, survey: Survey) -> bool:
    """Whether a solver's inaccuracy could account for this cost."""
    return abs(cost) <= _SOLVER_ERROR * survey.terms + _SOLVER_ERROR**2 * survey.exposure
