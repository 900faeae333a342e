"""The infinite horizon: what it allows, and the regulator that follows its last event."""

import math
import warnings
from collections.abc import Sequence

import numpy as np
import scipy.linalg

from lqdsl.arrays import Floats, frozen
from lqdsl.errors import ModelError
from lqdsl.form.standard import Squares, Tail
from lqdsl.model.data.checks import naming
from lqdsl.model.data.signals import Signal
from lqdsl.model.declarations.constraints import Link, PathConstraint, Waypoint, title
from lqdsl.model.declarations.cost import Cost
from lqdsl.model.declarations.integrals import IntegralConstraint
from lqdsl.model.declarations.matrices import Matrices
from lqdsl.model.declarations.regions import KeepOut
from lqdsl.model.declarations.system import System
from lqdsl.model.declarations.terms import Largest, Written
from lqdsl.model.expressions.relations import checked_relation
from lqdsl.numerics.piecewise import Piecewise

# A mode counts as stable only if it decays at this share of the fastest rate, or faster.
_DECAY = 1e-12
# In the Hautus test, with rows and columns scaled to length 1, a singular value below this is zero.
_RANK = 1e-10
# A difference below this share of its terms is what rounding left of zero.
_CANCELLED = 1e-13

_PREFIX = "Problem: on an infinite horizon,"


def last_event(
    cost: Cost,
    waypoints: Sequence[Waypoint | Link],
    constraints: Sequence[PathConstraint | IntegralConstraint | KeepOut],
    names: Sequence[str],
) -> float:
    """The latest time of a waypoint, a cost at an instant or a window's finite end; 0 if there is none."""
    times = [0.0]
    for term in cost._terms():
        if isinstance(term, Largest) or (
            isinstance(term, Written) and term.time is None and term.expression.fuels
        ):
            raise ModelError(f"{_PREFIX} the running cost must be quadratic, which {term!r} is not")
        if not isinstance(term, Cost):
            times.append(term.time or 0.0)
        elif term.Qf is not None or term.qf is not None:
            raise ModelError(f"{_PREFIX} there is no final state for Qf or qf to weigh; use Cost.at(t, ...)")
    for item in waypoints:
        times += [item.t] if isinstance(item, Waypoint) else item._times
    for constraint, name in zip(constraints, names, strict=True):
        start, end = constraint.during or (0.0, math.inf)
        if math.isinf(end) and not isinstance(constraint, PathConstraint):
            raise _needs_window(title(type(constraint).__name__, name), "")
        times.append(start if math.isinf(end) else end)
    if math.isinf(max(times)):
        raise ModelError(f"{_PREFIX} there is no END; give each time as a number")
    return max(times)


def _needs_window(owner: str, reason: str) -> ModelError:
    return ModelError(
        f"{owner}: on an infinite horizon it needs a finite window, during=(start, end){reason}"
    )


def lasting(named: Sequence[tuple[PathConstraint, str]], system: System) -> dict[str, float]:
    """The start of each path constraint that never ends, by name."""
    starts = {}
    for constraint, name in named:
        start, end = constraint.during or (0.0, math.inf)
        if math.isinf(end):
            starts[name], given, owner = start, constraint.relation, title("PathConstraint", name)
            with naming(owner):
                relation = given.on(system) if isinstance(given, Matrices) else checked_relation(given)
            if isinstance(relation.g.data, Signal):
                raise _needs_window(owner, ", since its data vary with time")
    return starts


def regulator(dynamics: Piecewise, squares: Sequence[Squares], linear: Piecewise) -> Tail:
    """The stabilising solution of the algebraic Riccati equation, for constant data."""
    n, one = dynamics.shape[0], dynamics.shape[1] - 1
    if dynamics.coefficients[..., one].any():
        raise ModelError(f"{_PREFIX} the system can have no drift, which would make the cost infinite")
    if linear.coefficients.any() or any(term.rows.coefficients[..., one:].any() for term in squares):
        raise ModelError(
            f"{_PREFIX} the running cost can have no reference and no linear or constant term; "
            "shift the state so that it is to settle at 0"
        )
    hessian = np.zeros((one, one))
    for term in squares:
        rows = term.rows.coefficients[0, 0, :, :one]
        hessian += rows.T @ term.weight.coefficients[0, 0] @ rows
    hessian = 0.5 * hessian + 0.5 * hessian.T
    A, B = dynamics.coefficients[0, 0, :, :n], dynamics.coefficients[0, 0, :, n:one]
    # In inputs of unit weight, R is as well conditioned as it can be.
    unit = 1 / np.sqrt(hessian.diagonal()[n:])
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            R = hessian[n:, n:] * unit * unit[:, None]
            value, gain = _solve(A, B * unit, hessian[:n, :n], R, hessian[:n, n:] * unit)
            gain = unit[:, None] * gain
            rates = np.linalg.eigvals(A - B @ gain)
    except ModelError:
        raise
    except (ValueError, np.linalg.LinAlgError):
        rates = np.zeros(1)
    if not rates.real.max() < -_DECAY * np.abs(rates).max():
        raise ModelError(
            f"{_PREFIX} the Riccati equation has no stabilising solution in floating point: "
            "the system is too nearly not stabilisable, or not detectable"
        )
    return Tail(frozen(value), frozen(gain), frozen(A - B @ gain))


def _solve(A: Floats, B: Floats, Q: Floats, R: Floats, N: Floats) -> tuple[Floats, Floats]:
    mode = _hidden_mode(A, B)
    if mode is not None:
        raise ModelError(
            f"{_PREFIX} the system must be stabilisable, but no input reaches its mode with eigenvalue {mode}"
        )
    feedback = np.linalg.solve(R, N.T)
    mode = _hidden_mode(_difference(A, B @ feedback).T, _difference(Q, N @ feedback))
    if mode is not None:
        raise ModelError(
            f"{_PREFIX} the system must be detectable through the cost, but Q does not see its mode with "
            f"eigenvalue {mode}; give that mode a weight"
        )
    value = scipy.linalg.solve_continuous_are(A, B, Q, R, s=N)
    return value, np.asarray(np.linalg.solve(R, B.T @ value + N.T), dtype=float)


def _difference(left: Floats, right: Floats) -> Floats:
    return np.where(np.abs(left - right) <= _CANCELLED * np.abs(left), 0.0, left - right)


def _hidden_mode(A: Floats, B: Floats) -> str | None:
    """An eigenvalue of A that is not stable and at which ``[A - λI, B]`` loses rank."""
    rates = np.linalg.eigvals(A)
    for rate in np.unique(rates[(rates.real >= -_DECAY * np.abs(rates).max()) & (rates.imag >= 0)]):
        pencil = np.hstack([_difference(A, rate * np.eye(len(A))), B])
        for axis in (1, 0, 1, 0, 1):
            lengths = np.linalg.norm(pencil, axis=axis, keepdims=True)
            pencil = pencil / np.where(lengths > 0, lengths, 1.0)
        if np.linalg.svd(pencil, compute_uv=False)[-1] <= _RANK:
            return f"{rate:.4g}" if rate.imag else f"{rate.real:.4g}"
    return None


def time_constant(tail: Tail) -> float:
    """That of the slowest mode of the closed loop."""
    return float(-1 / np.linalg.eigvals(tail.closed_loop).real.max())
