"""The relative gap, and when an optimum counts as zero."""

import numpy as np

from lqdsl.verification.survey import Survey
from lqdsl.verification.verdict import ALLOWANCE

# The floor under a zero optimum is this many times the level at which it counts as zero, so that an
# optimum which is zero to the allowance has a gap of about the default tolerance, or less.
_FLOOR = 1e6
_SOLVER_ERROR = 1e-4  # in a solution that grazes a bound: the root of the solver's duality gap


def _squares(survey: Survey) -> float:
    """What the cost would be if every state, and every difference from a reference, were wrong by its own size."""
    form, sizes = survey.form, np.append(survey.sizes, 1.0)
    weights = np.abs(np.einsum("tii->ti", survey.space.sampled_weights)).max(axis=0)
    squares = survey.displacement**2 + form.horizon * weights @ sizes**2
    for cost in form.point_costs:
        residuals = np.abs(cost.rows) @ np.append(sizes[: form.n], 1.0)
        squares += residuals @ np.abs(cost.weight) @ residuals
    return float(squares)


def zero_level(survey: Survey) -> float:
    """The cost that errors of the size of the allowance could account for. It scales with the cost's units."""
    return ALLOWANCE * survey.terms + ALLOWANCE**2 * _squares(survey)


def is_nearly_zero(cost: float, survey: Survey) -> bool:
    """Whether a solver's inaccuracy could account for this cost."""
    return abs(cost) <= _SOLVER_ERROR * survey.terms + _SOLVER_ERROR**2 * _squares(survey)


def gap_unit(cost: float, lower_bound: float, zero: float) -> float:
    """What the gap is relative to: ``|cost|``, unless both bounds are within ``zero`` of 0."""
    return max(abs(cost), _FLOOR * zero) if max(abs(cost), abs(lower_bound)) <= zero else abs(cost)


def relative_gap(cost: float, lower_bound: float, zero: float) -> float:
    """(cost - lower_bound) / max(|cost|, floor)."""
    unit = gap_unit(cost, lower_bound, zero)
    return 0.0 if cost == lower_bound else (cost - lower_bound) / unit if unit else np.inf
