"""Handing a program to a backend, and turning the answer back into a trajectory."""

import functools
import time

import attrs
import numpy as np
from scipy import sparse

from lqdsl.arrays import Floats
from lqdsl.compiler.program import Program
from lqdsl.compiler.scales import Scales, measure_scales
from lqdsl.compiler.workspace import Workspace
from lqdsl.conic import ConicProgram, ConicResult, Status
from lqdsl.conic.discovery import candidates
from lqdsl.errors import LqdslError, SolverError
from lqdsl.numerics.piecewise import Piecewise
from lqdsl.verification.survey import Survey

# A "solution" that misses its own scaled rows by more than this is none.
_USABLE = 1e-4
# A repair magnifies the residuals to this size, by at most this factor, and cuts slack off at this much.
_REPAIR_RESIDUAL, _REPAIR_ZOOM, _REPAIR_SLACK = 1e-2, 1e7, 1e3


@attrs.frozen(eq=False)
class Unsolved:
    """A program for which the backend gave no solution."""

    program: Program
    backend: str
    result: ConicResult

    def __str__(self) -> str:
        detail = f" ({self.result.message})" if self.result.message else ""
        return f"backend {self.backend!r} ended with the status {self.result.status.value!r}{detail}"


@attrs.frozen(eq=False)
class Iterate:
    """A solution of a program.

    Attributes:
        x: The variables of ``program.conic``.
        duals: Those of ``program.core``, or ``None`` if the backend gave none.
    """

    program: Program
    backend: str
    x: Floats
    duals: Floats | None

    @functools.cached_property
    def z(self) -> Floats:
        """The variables in the user's units."""
        return self.program.unscale(self.x)

    @functools.cached_property
    def curve(self) -> Piecewise:
        """[x(t); u(t)]."""
        layout = self.program.layout
        return layout.mesh.curve(self.z[layout.local[:-1]])

    @functools.cached_property
    def survey(self) -> Survey:
        """The measurements of that curve."""
        workspace = self.program.workspace
        return Survey(workspace.form, workspace.space, self.curve)

    @functools.cached_property
    def multipliers(self) -> list[Floats]:
        """The multipliers of each of the program's groups, in the user's units."""
        if self.duals is None:
            raise SolverError(
                f"backend {self.backend!r} gives no duals, which this needs. Use backend='clarabel'"
            )
        return self.program.multipliers(self.duals)

    @functools.cached_property
    def cost(self) -> float:
        """The trajectory's cost, with what the program charges for its soft rows."""
        variables = self.program.layout.one
        penalty = self.program.conic.q[variables:] @ self.x[variables:] * self.program.layout.scales.cost
        return self.survey.cost + float(penalty)

    @functools.cached_property
    def scales(self) -> Scales:
        """The units that suit this solution."""
        layout = self.program.layout
        deviation = float(np.linalg.norm(self.z[layout.deviations()]))
        return measure_scales(self.survey, self.cost, deviation, layout.scales)


def run_backend(workspace: Workspace, program: ConicProgram) -> tuple[str, ConicResult]:
    """The backend's name and its checked result.

    If the user chose none, a QP solver that does not succeed hands over to the next backend.
    """
    for backend in candidates(program, workspace.backend):
        started = time.perf_counter()
        try:
            result = backend.solve(program)
        except LqdslError:
            raise
        except Exception as error:
            raise SolverError(f"backend {backend.name!r} raised {type(error).__name__}: {error}") from error
        finally:
            workspace.seconds += time.perf_counter() - started
        result = _checked(program, result)
        if result.status is Status.OPTIMAL or backend.capabilities.second_order_cones:
            break
    return backend.name, result


def _checked(program: ConicProgram, result: ConicResult) -> ConicResult:
    if not isinstance(result, ConicResult):
        return ConicResult(Status.FAILED, message=f"it returned a {type(result).__name__}, not a ConicResult")
    for name, vector, size in (("x", result.x, program.variables), ("z", result.z, program.rows)):
        if vector is not None and (np.shape(vector) != (size,) or not np.isfinite(vector).all()):
            return ConicResult(Status.FAILED, message=f"its {name} is not {size} finite numbers")
    if result.solved:
        if result.x is None:
            return ConicResult(Status.FAILED, message="it reported a solution but gave none")
        missed = program.cones.violation(program.b - program.A @ result.x)
        if missed > _USABLE * max(1.0, np.abs(result.x).max()):
            return ConicResult(Status.FAILED, message=f"its solution misses the scaled rows by {missed:.3g}")
    return result


def solve_program(program: Program) -> Iterate | Unsolved:
    """Solve one program."""
    backend, result = run_backend(program.workspace, program.conic)
    if not result.solved or result.x is None:
        return Unsolved(program, backend, result)
    return Iterate(program, backend, result.x, None if result.z is None else program.core_duals(result.z))


def repair(iterate: Iterate) -> Iterate:
    """The nearest point that meets the rows to more digits than the solver gave.

    The residuals are magnified to order 1 and solved for again, as in iterative refinement.
    """
    program = iterate.program.conic
    cones, slack = program.cones, program.b - program.A @ iterate.x
    zoom = min(_REPAIR_ZOOM, _REPAIR_RESIDUAL / max(cones.violation(slack), 1e-300))
    slack *= zoom
    linear = cones.zero + cones.nonnegative
    slack[cones.zero : linear] = np.minimum(slack[cones.zero : linear], _REPAIR_SLACK)
    for block in cones.blocks():  # moving a cone's apex closer only shrinks it
        slack[block] /= max(1.0, slack[block.start] / _REPAIR_SLACK)
    nearest = ConicProgram(
        sparse.eye_array(program.variables), np.zeros(program.variables), program.A, slack, cones
    )
    _, result = run_backend(iterate.program.workspace, nearest)
    if not result.solved or result.x is None:
        return iterate
    return attrs.evolve(iterate, x=iterate.x + result.x / zoom)
