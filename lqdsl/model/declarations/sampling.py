"""From a discrete system to the continuous one that has its samples."""

import warnings

import numpy as np
from scipy import linalg

from lqdsl.arrays import Floats
from lqdsl.errors import ModelError

_ZERO = 1e-13  # of the largest singular value of a balanced A: a smaller one cannot be told from 0
_NEGATIVE = 1e-7  # radians from the negative axis; rounding splits a double eigenvalue by about this
_MATCH = 1e-9  # of the balanced matrix, by which the samples of the result may differ from the given ones


def generator(jumps: Floats, dt: float) -> Floats:
    """The [A, B, drift] whose flow over dt under a held input is this [A, B, drift]; both (n, n + m + 1)."""
    n = len(jumps)
    A, (units, _) = linalg.matrix_balance(jumps[:, :n], permute=False, separate=True)
    poles, strengths = linalg.eigvals(A), linalg.svdvals(A)
    negative = poles[np.abs(np.angle(poles)) > np.pi - _NEGATIVE].real
    if strengths[-1] <= _ZERO * strengths[0] or negative.size:
        pole = "0, as a dead time has" if strengths[-1] <= _ZERO * strengths[0] else f"{negative.min():g}"
        raise ModelError(f"A has the eigenvalue {pole}, and no continuous system has such samples")
    with warnings.catch_warnings(action="ignore"):  # the result is tested below
        rates = np.real(linalg.logm(A))
    flow = linalg.expm(np.block([[rates, np.eye(n)], [np.zeros((n, 2 * n))]]))[:n]
    if not np.abs(flow[:, :n] - A).max() <= _MATCH * strengths[0]:
        raise ModelError("A has an eigenvalue too near 0 or the negative axis for its logarithm to be found")
    inputs = linalg.solve(flow[:, n:], jumps[:, n:] / units[:, None])
    return np.asarray(units[:, None] * np.hstack([rates / units, inputs]) / dt)
