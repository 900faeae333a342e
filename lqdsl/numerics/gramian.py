"""Bounds on a free motion of a stable linear system over all future time."""

import warnings

import numpy as np
from scipy import linalg

from lqdsl.arrays import Floats

_EXTRA = 1e-10  # of the system's rate: energy added to every state, which has to cover the solver's residual


def energies(F: Floats, X: Floats, rows: Floats) -> Floats:
    """For each row a, a bound on ``∫₀^∞ ‖a exp(F t) X‖² dt``; infinite unless F is shown to be stable.

    Any G > 0 with ``F G + G F' + X X' < 0`` shows that, and is above the Gramian. Both are checked.
    """
    if not X.any():
        return np.zeros(len(rows))
    try:
        with warnings.catch_warnings(action="ignore"):
            F, (units, _) = linalg.matrix_balance(F, permute=False, separate=True)
            X = X / units[:, None]
            sizes = np.abs(linalg.solve_continuous_lyapunov(F, -X @ X.T).diagonal())
            sizes = np.sqrt(np.maximum(sizes, 1e-16 * sizes.max()))
            F, X, rows = F * sizes / sizes[:, None], X / sizes[:, None], rows * units * sizes
            extra = _EXTRA * np.abs(F).sum(axis=1).max()
            G = linalg.solve_continuous_lyapunov(F, -X @ X.T - extra * np.eye(len(F)))
        G = (G + G.T) / 2
        np.linalg.cholesky(G)
        np.linalg.cholesky(-(F @ G + G @ F.T + X @ X.T) - extra / 2 * np.eye(len(F)))
    except (ValueError, np.linalg.LinAlgError):
        return np.full(len(rows), np.inf)
    return np.asarray(np.einsum("ki,ij,kj->k", rows, G, rows))


def largest_values(F: Floats, x: Floats, rows: Floats) -> Floats:
    """For each row, a bound on |y(t)| for t >= 0 with ``y = a exp(F t) x``, from ``y² <= 2 ‖y‖₂ ‖y'‖₂``."""
    energy, of_slope = np.split(energies(F, x[:, None], np.vstack([rows, rows @ F])), 2)
    return np.asarray(np.sqrt(2 * np.sqrt(energy) * np.sqrt(of_slope)))


def areas(F: Floats, X: Floats, rows: Floats) -> Floats:
    """For each row, a bound on ``∫₀^∞ ‖a exp(F t) X‖₁ dt``, by Cauchy-Schwarz against half the slowest decay."""
    decay = -float(np.linalg.eigvals(F).real.max()) / 2
    if not decay > 0:
        return np.full(len(rows), np.inf)
    return np.asarray(np.sqrt(X.shape[1] * energies(F + decay * np.eye(len(F)), X, rows) / (2 * decay)))
