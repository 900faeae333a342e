"""Handing a program to a backend, and turning the answer back into a trajectory."""

import contextlib
import functools
import time

import attrs
import numpy as np

from lqdsl.arrays import Floats
from lqdsl.compiler.program import Program
from lqdsl.compiler.scales import Scales, measure_scales
from lqdsl.compiler.workspace import Workspace
from lqdsl.conic import Backend, BackendOptions, ConicProgram, ConicResult, Status
from lqdsl.conic.discovery import candidates
from lqdsl.errors import LqdslError, ModelError, SolverError
from lqdsl.numerics.piecewise import Piecewise
from lqdsl.verification.survey import Survey

# A "solution" that misses its own scaled rows by more than this is none.
_USABLE = 1e-4
_LARGE = 50_000  # nonzeros from which one solve may outlast a deadline
_LEAST_SECONDS = 2.0  # that such a solve still gets when the deadline has passed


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
        converged: Whether the backend reached its tolerance.
    """

    program: Program
    backend: str
    x: Floats
    duals: Floats | None
    converged: bool = True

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
            result = _within(backend, workspace.deadline - started, program).solve(program)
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


def _within(backend: Backend, seconds: float, program: ConicProgram) -> Backend:
    """The backend with this time limit, if the program is large enough to need one and the backend takes it."""
    if (
        seconds < np.inf
        and program.A.nnz > _LARGE
        and isinstance(backend, BackendOptions)
        and not backend.time_limit
    ):
        with contextlib.suppress(ModelError):
            return attrs.evolve(backend, time_limit=max(seconds, _LEAST_SECONDS))
    return backend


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
    duals = None if result.z is None else program.core_duals(result.z)
    return Iterate(program, backend, result.x, duals, result.status is Status.OPTIMAL)
