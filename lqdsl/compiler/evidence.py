"""Checking a backend's claim that a program is infeasible or unbounded."""

from collections.abc import Iterator

import attrs
import numpy as np
from scipy import sparse

from lqdsl.arrays import Floats
from lqdsl.compiler.dual import outside_basis
from lqdsl.compiler.functionals import PathGroup
from lqdsl.compiler.program import Program
from lqdsl.compiler.solving import Iterate, Unsolved, run_backend
from lqdsl.conic import ConicProgram, Status
from lqdsl.numerics.saddle import SaddleSystem

# Multipliers of finitely many rows seldom cancel exactly. They show that every feasible trajectory lies
# beyond some radius, in the program's units. They count from the first figure on; from the second, which is
# 1e18 times the cost's unit, they are as good as double precision allows.
RADIUS, CONCLUSIVE_RADIUS = 1e5, 1e9
_EXACT = 1e-11  # multipliers that cancel to this share of their terms are conclusive too
_ELASTIC_WEIGHT = 1e4
_NOISE_LEVELS = (0.0, 1e-9, 1e-6, 1e-3)  # of the largest multiplier; any multipliers that work will do
_RAY_ACCURACY = 1e-7


@attrs.frozen(eq=False)
class Farkas:
    """Duals of ``program.core`` that rule out every trajectory within ``radius`` of the program's centre.

    Attributes:
        exact: Whether they cancel to rounding.
    """

    duals: Floats
    radius: float
    exact: bool


def _judge(program: Program, duals: Floats, moments: PathGroup | None) -> Farkas:
    core, scales, total = program.core, program.layout.scales, float(np.abs(duals).sum())
    outside = outside_basis(program, program.multipliers(duals), moments) * scales.deviation / scales.cost
    residual = float(np.hypot(np.linalg.norm(core.A.T @ duals), outside))
    radius = max(-float(core.b @ duals) - 1e-13 * total, 0.0) / (residual + 1e-100)
    return Farkas(duals, radius, radius >= RADIUS and residual <= _EXACT * total)


def _polished(core: ConicProgram, duals: Floats) -> Floats:
    """Cancel what the solver left of A'z, by changing each dual in proportion to its own size."""
    for _ in range(3):
        sizes = np.abs(duals)
        sizes[: core.cones.zero] = 1.0
        for block in core.cones.blocks():
            sizes[block] = sizes[block.start]
        weighted = (core.A.T @ sparse.diags_array(sizes)).tocsr()
        try:
            system = SaddleSystem(
                sparse.csr_array((core.rows, core.rows)), np.ones(core.rows), weighted, core.variables
            )
        except np.linalg.LinAlgError:
            break
        change = system.solve(np.append(np.zeros(core.rows), -(core.A.T @ duals)))[: core.rows]
        duals = core.cones.clip_dual(duals + sizes * change)
    return duals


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


def _sources(outcome: Iterate | Unsolved) -> Iterator[Floats | None]:
    if isinstance(outcome, Iterate):
        yield outcome.duals
        return
    if outcome.result.status is Status.INFEASIBLE:
        yield outcome.result.z
    yield _elastic_duals(outcome.program)


def _trials(program: Program, duals: Floats | None, open_loop: bool, polish: bool) -> Iterator[Floats]:
    if duals is None or not duals.any():
        return
    duals = program.core.cones.clip_dual(duals / np.abs(duals).max())
    for polished in range(1 + polish):
        duals = _polished(program.core, duals) if polished else duals
        for noise in _NOISE_LEVELS if open_loop else (0.0,):
            trial = program.core.cones.clip_dual(np.where(np.abs(duals) >= noise, duals, 0.0))
            yield _open_loop(program, trial) if open_loop else trial


def certificate(
    outcome: Iterate | Unsolved, enough: float, moments: PathGroup | None = None, *, open_loop: bool
) -> Farkas | None:
    """The best checked evidence against a program with no soft rows; the search stops at the radius ``enough``.

    The duals of a solution count too: they show that no trajectory is much smaller than it.
    ``moments`` are the program's moment rows, if it has any. They must be its last group.
    """
    program, best = outcome.program, None
    for duals in _sources(outcome):
        for trial in _trials(program, duals, open_loop, polish=isinstance(outcome, Unsolved)):
            found = _judge(program, trial, moments)
            if found.exact or found.radius >= enough:
                return found
            best = found if best is None or found.radius > best.radius else best
        if best is not None and best.radius >= RADIUS:
            break
    return best


def ray(unsolved: Unsolved) -> Floats | None:
    """The change of the initial state along which the program's cost falls for ever, once it is checked."""
    if unsolved.result.status is not Status.UNBOUNDED or unsolved.result.x is None:
        return None
    program, layout = unsolved.program.conic, unsolved.program.layout
    # The nearest direction that has no curvature and keeps the equalities exactly.
    pull = np.full(program.variables, _RAY_ACCURACY**2)
    try:
        system = SaddleSystem(program.P, pull, program.A, program.cones.zero)
    except np.linalg.LinAlgError:
        return None
    direction = unsolved.result.x
    for _ in range(2):
        direction = system.solve(np.append(pull * direction, np.zeros(program.cones.zero)))[
            : program.variables
        ]
        direction /= np.abs(direction).max() + 1e-300
    direction[layout.deviations()] = 0.0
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
