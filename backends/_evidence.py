"""Proof that a program has no solution, for solvers that give none."""

from typing import Any

import numpy as np
from scipy import sparse

from lqdsl.conic import ConicProgram, Floats

from ._kkt import largest

# A certificate whose defect is this share of its margin rules out every x up to a norm of 1e6.
_DEFECT = 1e-6
# A smaller margin, on a certificate of unit size, is within the reach of rounding.
_MARGIN = 1e-11
# The tightest that the LP solver takes.
_LP_TOLERANCE = 1e-10
# The simplex method needs a few pivots for each row; this many means that it is cycling.
_PIVOTS_PER_ROW = 50


def is_certificate(program: ConicProgram, z: Floats) -> bool:
    """Whether ``z``, a point of the dual cones, proves the program infeasible."""
    margin = -float(program.b @ z)
    return margin > _MARGIN * largest(z) and largest(program.A.T @ z) <= _DEFECT * margin


def is_ray(program: ConicProgram, x: Floats) -> bool:
    """Whether the objective falls without limit along ``x``, with every row kept."""
    margin = -float(program.q @ x)
    defect = max(largest(program.P @ x), program.cones.violation(-(program.A @ x)))
    return margin > _MARGIN * largest(x) and defect <= _DEFECT * min(margin, largest(x))


def certificate(program: ConicProgram, seconds: float | None) -> Floats | None:
    """A Farkas certificate of a QP: minimise b'z over the dual cone, within the unit box, with A'z = 0."""
    lower = np.where(np.arange(program.rows) < program.cones.zero, -1.0, 0.0)
    z = _minimise(program.b, program.A.T, seconds, bounds=np.column_stack([lower, np.ones(program.rows)]))
    if z is None:
        return None
    z = program.cones.clip_dual(z)
    return z if is_certificate(program, z) else None


def ray(program: ConicProgram, seconds: float | None) -> Floats | None:
    """A ray of a QP: minimise q'x over the recession cone, with Px = 0.

    The bound is on the sum of the magnitudes, so that variables which do not help stay at zero.
    """
    n, zero = program.variables, program.cones.zero
    split = sparse.hstack([sparse.eye_array(n), -sparse.eye_array(n)], format="csr")  # x = x⁺ − x⁻
    parts = _minimise(
        program.q @ split,
        sparse.vstack([program.P, program.A[:zero]]) @ split,
        seconds,
        A_ub=sparse.vstack([program.A[zero:] @ split, sparse.csr_array(np.ones((1, 2 * n)))]),
        b_ub=np.append(np.zeros(program.rows - zero), n),
    )
    return None if parts is None or not is_ray(program, split @ parts) else split @ parts


def _minimise(cost: Floats, kernel: Any, seconds: float | None, **limits: Any) -> Floats | None:
    """Minimise over the null space of ``kernel``, within ``linprog``'s inequalities and bounds."""
    if seconds == 0 or not cost.any():
        return None
    from scipy.optimize import linprog

    options = {
        "primal_feasibility_tolerance": _LP_TOLERANCE,
        "dual_feasibility_tolerance": _LP_TOLERANCE,
        "maxiter": _PIVOTS_PER_ROW * (cost.size + kernel.shape[0]),
        "time_limit": seconds,
    }
    answer = linprog(cost, A_eq=kernel, b_eq=np.zeros(kernel.shape[0]), options=options, **limits)
    if "memory limit" in answer.message.lower():  # HiGHS catches std::bad_alloc, and reports it as a status
        raise MemoryError(f"HiGHS: {answer.message}")
    return None if answer.x is None else np.asarray(answer.x, dtype=np.float64)
