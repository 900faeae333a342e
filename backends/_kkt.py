"""How well an answer meets the optimality conditions, and the status that this earns it."""

import math

import numpy as np

from lqdsl.conic import ConicProgram, ConicResult, Floats, Status

# The default tolerance. Polished QPs reach it; cones converge to within a decade of their QPs.
_QP_TOLERANCE = 1e-10
_CONE_TOLERANCE = 1e-9
# An answer that misses the tolerance by more than this is no answer: it cannot give a cost to six digits.
_REDUCED_TOLERANCE = 1e-6


def default_tolerance(program: ConicProgram) -> float:
    """The tolerance where the user gives none."""
    return _CONE_TOLERANCE if program.cones.second_order else _QP_TOLERANCE


def largest(values: Floats) -> float:
    """The largest magnitude, or zero if there is no entry."""
    return float(np.abs(values).max(initial=0.0))


def primal_error(program: ConicProgram, x: Floats) -> float:
    """The worst violation of a row or a cone, each against the size of its own terms."""
    size = np.maximum(1.0, abs(program.A) @ np.abs(x))
    for block in program.cones.blocks():
        size[block] = size[block].max()
    return program.cones.violation((program.b - program.A @ x) / size)


def error(program: ConicProgram, x: Floats, z: Floats | None) -> float:
    """The worst of the relative primal residual, dual residual and gap. ``z`` is in the dual cones."""
    if not np.isfinite(x).all() or (z is not None and not np.isfinite(z).all()):
        return math.inf
    if z is None:
        return primal_error(program, x)
    with np.errstate(over="ignore", invalid="ignore"):
        curvature = program.P @ x
        size = max(1.0, largest(curvature), largest(program.q))
        dual = largest(curvature + program.q + program.A.T @ z) / size
        gap = abs(x @ (curvature + program.q) + program.b @ z) / max(1.0, abs(program.objective(x)))
        worst = float(np.max([primal_error(program, x), dual, gap]))
    return worst if math.isfinite(worst) else math.inf


def graded(program: ConicProgram, x: Floats, z: Floats | None, tolerance: float, words: str) -> ConicResult:
    """The result that the residuals of an answer justify, whatever the solver's ``words`` claim."""
    worst = error(program, x, z)
    message = f"{words}; residual {worst:.1e}"
    if worst > max(tolerance, _REDUCED_TOLERANCE):
        return ConicResult(Status.FAILED, message=f"{message}, far above the tolerance {tolerance:g}")
    return ConicResult(Status.OPTIMAL if worst <= tolerance else Status.INACCURATE, x, z, message=message)
