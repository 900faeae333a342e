"""What the defects of the single pieces add up to."""

import numpy as np

from lqdsl.arrays import Floats
from lqdsl.verification.survey import Survey

_FAST = 100.0  # time constants in the horizon
_MEMORY = 10.0  # time constants, after which a defect counts for exp(-10) of itself


def accumulated(survey: Survey) -> Floats:
    """For each state, the most that its defects come to at any time; shape (n,).

    That is what the pieces pass on, plus the largest defect within one.
    """
    lasting, inner = survey.defect_parts
    return np.asarray(_passed_on(survey, lasting) + inner.max(axis=0))


def _passed_on(survey: Survey, defects: Floats) -> Floats:
    """The sum, except for states that damp themselves fast even if all their couplings work against that.

    Those forget their older defects, after handing them to the states that they drive.
    """
    space = survey.space
    totals = np.asarray(defects.sum(axis=0))
    damping = -np.einsum("tii->ti", space.sampled_dynamics[..., : space.n]).max(axis=0)
    fast = damping * space.horizon > _FAST
    if not fast.any():
        return totals
    majorant = space.largest_dynamics[np.ix_(fast, fast.nonzero()[0])]
    np.fill_diagonal(majorant, -damping[fast])
    rate = -np.linalg.eigvals(majorant).real.max()
    if rate * space.horizon <= _FAST:
        return totals
    sums = np.vstack([np.zeros(fast.sum()), np.cumsum(defects[:, fast], axis=0)])
    recent = sums[np.searchsorted(survey.starts, survey.starts + _MEMORY / rate, "right")] - sums[:-1]
    areas = np.linalg.solve(-majorant, totals[fast])  # bounds on the integrals of the fast states' errors
    totals[fast] = np.minimum(totals[fast], recent.max(axis=0) + np.exp(-_MEMORY) * totals[fast])
    totals[~fast] += space.largest_dynamics[np.ix_(~fast, fast.nonzero()[0])] @ areas
    return totals
