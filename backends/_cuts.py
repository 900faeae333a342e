"""Second-order cones for a solver that has none: a sequence of QPs.

Each cone ‖y‖ <= t is replaced by t >= 0 and by the cuts d'y <= t at the directions d = y / ‖y‖ of all
earlier iterates. Cuts alone converge slowly, so the objective also gets the cone's curvature,
(λ / 2r) ‖y − d t‖², with λ the cone's multiplier and r = ‖y‖. That makes it Newton's method, and the
Hessian stays sparse. Every QP is a relaxation, so its Farkas certificate holds for the cones too.
"""

import math

import attrs
import numpy as np
from scipy import sparse

from lqdsl.conic import Cones, ConicProgram, ConicResult, Floats, Status

from . import _evidence, _kkt
from ._checked import Budget, Solver, solve_checked
from ._polish import ConeRows, polished

# Newton's method needs 5 to 25 QPs, and has stalled if this many in a row bring no better point.
_MAX_QPS = 80
_PATIENCE = 10
# With residuals below this the active set is mostly right, and polishing saves the last few QPs.
_NEAR = 1e-3
# Keeps x of order 1 in the search for a certificate, and leaves a defect in A'z of about this size.
_TETHER = 1e-9
# r shrinks by at most this a step: an iterate that lands on an apex by chance would be pinned there.
_SHRINK = 1e-2
# Convergence is quadratic, so passing the tolerance by this factor costs at most one more QP.
_OVERSHOOT = 0.1


@attrs.define
class _Relaxation:
    """The QP that stands for a cone program."""

    program: ConicProgram
    cones: ConeRows
    cuts: sparse.csr_array  # points of the dual cones, one a row: cuts @ s >= 0
    bend: sparse.csr_array  # the curvature is ‖bend @ s‖² / 2
    radius: Floats  # the r of each cone's curvature

    @classmethod
    def of(cls, program: ConicProgram) -> "_Relaxation":
        cones = ConeRows.of(program.cones)
        flat = sparse.csr_array((program.rows, program.rows))
        return cls(
            program, cones, cones.select(np.r_[: cones.linear, cones.heads]), flat, np.ones(cones.heads.size)
        )

    def qp(self) -> ConicProgram:
        program, zero = self.program, self.program.cones.zero
        bent = self.bend @ program.A
        return ConicProgram(
            program.P + bent.T @ bent,
            program.q - bent.T @ (self.bend @ program.b),
            self.cuts @ program.A,
            self.cuts @ program.b,
            Cones(zero, self.cuts.shape[0] - zero),
        )

    def duals(self, z: Floats, slack: Floats) -> Floats:
        """The program's duals from the QP's: the force of the cuts and that of the curvature."""
        return self.program.cones.clip_dual(self.cuts.T @ z - self.bend.T @ (self.bend @ slack))

    def advance(self, slack: Floats, multipliers: Floats) -> None:
        """Cut each cone that binds or is broken at this slack, and move the curvature there."""
        radius, direction = self.cones.polar(slack)
        self.radius = np.maximum(radius, _SHRINK * self.radius)
        self.bend = self.cones.bend(direction, multipliers, self.radius)
        wanted = (radius > 0) & ((radius > slack[self.cones.heads]) | (multipliers > 0))
        self.cuts = sparse.vstack([self.cuts, self.cones.tangents(direction, wanted)], format="csr")


def solve_by_qps(program: ConicProgram, solver: Solver, budget: Budget) -> ConicResult:
    """Solve any program with a solver of QPs."""
    tolerance = budget.options.tolerance or _kkt.default_tolerance(program)
    method = _sequence if program.cones.second_order else solve_checked
    result = method(program, solver, budget, tolerance)
    failed = result.status in (Status.FAILED, Status.LIMIT) and program.cones.second_order
    if failed and (z := _certificate(program, solver, budget, tolerance)) is not None:
        result = ConicResult(Status.INFEASIBLE, z=z, message="the rows hold only if they are loosened")
    return attrs.evolve(result, iterations=budget.used)


def _sequence(program: ConicProgram, solver: Solver, budget: Budget, tolerance: float) -> ConicResult:
    relaxation = _Relaxation.of(program)
    heads = relaxation.cones.heads
    best: tuple[Floats, Floats] | None = None
    least, progress, bounded = math.inf, 0, False
    for count in range(1, _MAX_QPS + 1):
        step = solve_checked(relaxation.qp(), solver, budget, _OVERSHOOT * tolerance)
        if step.status is Status.INFEASIBLE and step.z is not None:
            return attrs.evolve(step, z=relaxation.cuts.T @ step.z)
        if step.x is None:
            break
        if step.status is Status.UNBOUNDED:
            if not bounded and (ray := _ray(program, step.x, solver, budget, tolerance)) is not None:
                return attrs.evolve(step, x=ray)
            bounded = True
            # Curvature on every cone leaves the next QP no ray that is not the program's own.
            relaxation.advance(-(program.A @ step.x), np.ones(heads.size))
            continue
        if step.z is None:
            return ConicResult(Status.FAILED, message="the solver gives no duals, which cuts of cones need")
        slack = program.b - program.A @ step.x
        point = step.x, relaxation.duals(step.z, slack)
        if _kkt.error(program, *point) <= _NEAR:
            point = polished(program, *point)
        if (worst := _kkt.error(program, *point)) < least:
            best, least, progress = point, worst, count
        if least <= _OVERSHOOT * tolerance or count - progress >= (1 if least <= tolerance else _PATIENCE):
            break
        relaxation.advance(slack, (relaxation.cuts.T @ step.z)[heads])
    words = f"QP {count} of the sequence for the cones: {step.message}"
    if best is not None:
        result = _kkt.graded(program, *best, tolerance, f"a sequence of {count} QPs")
        if result.solved:
            return result
        words = words if step.x is None else result.message
    limited = step.status is Status.LIMIT or count == _MAX_QPS
    return ConicResult(Status.LIMIT if limited else Status.FAILED, message=words)


def _certificate(program: ConicProgram, solver: Solver, budget: Budget, tolerance: float) -> Floats | None:
    """The duals of the least loosening of every inequality and cone, if they prove infeasibility.

    The cuts of an infeasible program can leave only points so remote that no solver finds them. This
    program has its solution nearby.
    """
    n, cones = program.variables, ConeRows.of(program.cones)
    loosened = np.zeros((program.rows, 1))
    loosened[np.r_[program.cones.zero : cones.linear, cones.heads]] = -1.0
    elastic = ConicProgram(
        sparse.diags_array(np.append(np.full(n, _TETHER), 1.0)),
        np.append(np.zeros(n), 1.0),
        sparse.hstack([program.A, sparse.csr_array(loosened)]),
        program.b,
        program.cones,
    )
    z = _sequence(elastic, solver, budget, tolerance).z
    return z if z is not None and _evidence.is_certificate(program, z) else None


def _ray(
    program: ConicProgram, guess: Floats, solver: Solver, budget: Budget, tolerance: float
) -> Floats | None:
    """The guess if it is a ray, or else the projection of −q on the recession cone if that is one."""
    if _evidence.is_ray(program, guess):
        return guess
    flat = program.P[np.flatnonzero(np.diff(program.P.indptr))]  # Px = 0
    projection = ConicProgram(
        sparse.eye_array(program.variables),
        program.q / _kkt.largest(program.q),
        sparse.vstack([flat, program.A]),
        np.zeros(flat.shape[0] + program.rows),
        attrs.evolve(program.cones, zero=flat.shape[0] + program.cones.zero),
    )
    x = _sequence(projection, solver, budget, tolerance).x
    return x if x is not None and _evidence.is_ray(program, x) else None
