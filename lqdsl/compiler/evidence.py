"""Checking a backend's claim that a program is infeasible or unbounded."""

import numpy as np
from scipy import sparse

from lqdsl.arrays import Floats
from lqdsl.compiler.program import Program
from lqdsl.compiler.solving import Unsolved, run_backend
from lqdsl.conic import ConicProgram, Status

# A certificate counts if every point that escapes it lies this many units away: 1e10 times the cost's unit.
RADIUS = 1e5
_ELASTIC_WEIGHT = 1e4
_NOISE_LEVELS = (0.0, 1e-9, 1e-6, 1e-3)  # of the largest multiplier; any multipliers that work will do
_RAY_ACCURACY = 1e-7


def radius(program: ConicProgram, duals: Floats) -> float:
    """How far from the origin every feasible point lies, as these duals show."""
    missed = -float(program.b @ duals) - 1e-13 * float(np.abs(duals).sum())
    return max(missed, 0.0) / (float(np.linalg.norm(program.A.T @ duals)) + 1e-300)


def _open_loop(program: Program, duals: Floats) -> Floats:
    """The same duals with the costates integrated exactly, backwards from zero after the last knot.

    The radius is then one of the controls and the start alone, however large the states would grow.
    """
    from scipy.sparse.linalg import spsolve_triangular

    A, later = program.core.A, program.layout.states[1:].ravel()
    duals = duals.copy()
    duals[: len(later)] = 0.0
    with np.errstate(over="ignore", invalid="ignore"):
        dynamics = A[: len(later)][:, later].T.tocsr()
        duals[: len(later)] = spsolve_triangular(dynamics, -(A.T @ duals)[later], lower=False)
    return np.nan_to_num(duals, posinf=0.0, neginf=0.0).clip(-1e100, 1e100)


def _elastic_duals(program: Program) -> Floats | None:
    """The duals of the least-squares miss of all rows but the dynamics. They are a certificate if there is one."""
    core, dynamics = program.core, program.layout.states[1:].size
    count = core.rows - dynamics
    weights = np.concatenate([np.zeros(core.variables), np.full(count, _ELASTIC_WEIGHT)])
    A = sparse.hstack([core.A, sparse.eye_array(core.rows, count, k=-dynamics)], format="csr")
    elastic = ConicProgram(sparse.diags_array(weights), np.zeros(len(weights)), A, core.b, core.cones)
    if program.workspace.backend is not None and program.workspace.backend.capabilities.refusal(elastic):
        return None
    _, result = run_backend(program.workspace, elastic)
    return result.z if result.solved else None


def certificate(unsolved: Unsolved, *, open_loop: bool) -> Floats | None:
    """Checked duals of ``program.core`` that show it infeasible, or ``None``. It must have no soft rows."""
    program, cones = unsolved.program, unsolved.program.core.cones
    claimed = unsolved.result.z if unsolved.result.status is Status.INFEASIBLE else None
    for source in (lambda: claimed, lambda: _elastic_duals(program)):
        if (duals := source()) is None:
            continue
        largest = np.abs(duals[program.layout.states[1:].size :]).max(initial=0.0)
        for noise in _NOISE_LEVELS if open_loop else (0.0,):
            trial = cones.clip_dual(np.where(np.abs(duals) >= noise * largest, duals, 0.0))
            trial = _open_loop(program, trial) if open_loop else trial
            if radius(program.core, trial) >= RADIUS:
                return trial
    return None


def ray(unsolved: Unsolved) -> Floats | None:
    """The change of the initial state along which the program's cost falls for ever, once it is checked."""
    if unsolved.result.status is not Status.UNBOUNDED or unsolved.result.x is None:
        return None
    program, layout = unsolved.program.conic, unsolved.program.layout
    direction = unsolved.result.x / (np.abs(unsolved.result.x).max() + 1e-300)
    direction[layout.deviations()] = 0.0  # they always cost
    direction[np.abs(direction) < _RAY_ACCURACY] = 0.0
    start = direction[layout.states[0]]
    flat = direction @ (program.P @ direction) <= _RAY_ACCURACY**2 * np.abs(direction) @ (
        abs(program.P) @ np.abs(direction)
    )
    allowed = program.cones.violation(-(program.A @ direction)) <= 10 * _RAY_ACCURACY
    if flat and allowed and start.any() and program.q @ direction < 0:
        change = start * layout.unit[layout.states[0]]
        return np.asarray(change / np.abs(change).max())
    return None
