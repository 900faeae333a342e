"""Symmetry and definiteness of weights, judged in a way that does not depend on units."""

import functools

import numpy as np

from lqdsl.arrays import Floats, Mask
from lqdsl.errors import ModelError
from lqdsl.model.data.checks import all_finite
from lqdsl.model.data.signals import BadValue, Data, combine, describe

# These apply to matrices scaled to a unit diagonal.
# Asymmetry up to the rounding of single precision is averaged away, which leaves the cost as it was.
_ASYMMETRY = 1e-6
# A singular weight that was computed as a product has eigenvalues this far below zero.
_INDEFINITE = 1e-11
# An eigenvalue below this cannot be told from the rounding of a singular matrix.
_SINGULAR = 1e-14
_SINGLE_ROUNDING = float(np.finfo(np.float32).eps)


def least_eigenvalues(matrices: Floats) -> Floats:
    """Of symmetric matrices (times, k, k), once each is scaled to a unit diagonal; shape (times,)."""
    diagonal = matrices.diagonal(axis1=1, axis2=2)
    if np.count_nonzero(matrices) == np.count_nonzero(diagonal):
        return np.asarray(np.sign(diagonal).min(axis=1))
    root = np.sqrt(np.abs(diagonal))
    with np.errstate(all="ignore"):
        scaled = matrices / root[:, :, None] / root[:, None, :]
    # An entry beside a zero diagonal is infinitely large; anything above 1 shows that as well.
    return np.asarray(np.linalg.eigvalsh(np.clip(np.where(matrices == 0, 0.0, scaled), -2.0, 2.0))[:, 0])


def require_semidefinite(what: str, matrices: Floats) -> None:
    """Refuse symmetric matrices (times, k, k) of which one has a negative eigenvalue."""
    bad = least_eigenvalues(matrices) < -_INDEFINITE
    if bad.any():
        index = int(bad.argmax())
        raise BadValue(
            f"{what} must be positive semidefinite for the cost to be convex, but {_defect(matrices[index])}",
            index,
        )


def is_singular(matrices: Floats) -> Mask:
    """Whether each of these semidefinite matrices (times, k, k) cannot be told from a singular one."""
    return least_eigenvalues(matrices) <= _SINGULAR


def _defect(matrix: Floats) -> str:
    least = np.linalg.eigvalsh(matrix)[0]
    return f"it has the eigenvalue {min(least, matrix.diagonal().min()):.3g}"


def checked_weight(weight: Data, what: str) -> Data:
    """A number that is not negative, or a symmetric semidefinite matrix, at every time it is evaluated."""
    return combine(functools.partial(_weight, what), weight, text=describe(weight))


def _weight(what: str, values: Floats) -> Floats:
    shape = values.shape[1:]
    if not all_finite(values):
        raise BadValue(f"{what} is not finite", int(np.argwhere(~np.isfinite(values))[0, 0]))
    if shape in ((), (1,)):
        require_semidefinite(what, values.reshape(-1, 1, 1))
        return values if not shape else values[:, None]
    if len(shape) != 2 or shape[0] != shape[1]:
        advice = "; for a diagonal weight, use numpy.diag" if len(shape) == 1 else ""
        raise ModelError(f"{what} must be a number or a square matrix, but has shape {shape}{advice}")
    mirrored = values.swapaxes(1, 2)
    if (values != mirrored).any():
        root = np.sqrt(np.abs(values.diagonal(axis1=1, axis2=2)))
        bad = np.abs(values - mirrored) > _ASYMMETRY * (root[:, :, None] * root[:, None, :] + np.abs(values))
        if bad.any():
            index, i, j = (int(k) for k in np.argwhere(bad)[0])
            raise BadValue(
                f"{what} must be symmetric, but its entry [{i}, {j}] is {values[index, i, j]:g} "
                f"and its entry [{j}, {i}] is {values[index, j, i]:g}",
                index,
            )
        values = 0.5 * values + 0.5 * mirrored
    least = least_eigenvalues(values)
    if (least < -_INDEFINITE).any():
        values = _mend_single_precision(values, least)
        require_semidefinite(what, values)
    return values


def _mend_single_precision(values: Floats, least: Floats) -> Floats:
    """Raise the diagonal of a singular float32 weight by the rounding that left it indefinite."""
    size = values.shape[1]
    rounded = (values.astype(np.float32) == values).all(axis=(1, 2)) & (least > -size * _SINGLE_ROUNDING)
    lift = np.where(rounded, np.maximum(-least, 0.0), 0.0)
    return np.asarray(values * (1 + lift[:, None, None] * np.eye(size)))


def checked_multiple(factor: Data, what: str) -> Data:
    """A factor that keeps something convex: one number that is not negative, at every time."""
    return combine(functools.partial(_multiple, what), factor, text=describe(factor))


def _multiple(what: str, values: Floats) -> Floats:
    if values[0].size != 1:
        raise ModelError(f"the factor of {what} must be one number, but has shape {values.shape[1:]}")
    values = values.reshape(-1)
    if (values < 0).any():
        index = int((values < 0).argmax())
        raise BadValue(f"{what} has the negative factor {values[index]:g}, so it is not convex", index)
    return values


def as_matrix(what: str, size: int, weight: Floats) -> Floats:
    """A checked weight over time as matrices of shape (times, size, size)."""
    if weight.ndim == 1:
        return np.asarray(weight[:, None, None] * np.eye(size))
    if weight.shape[1] != size:
        raise ModelError(f"{what} must have shape {(size, size)}, but has shape {weight.shape[1:]}")
    return weight
