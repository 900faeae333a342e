"""One solve's backend, its clock and its trace."""

import contextlib
import time

import attrs
import numpy as np

from lqdsl import limits
from lqdsl.conic import Backend, BackendOptions, ConicProgram, ConicResult, Status
from lqdsl.conic.discovery import candidates
from lqdsl.errors import LqdslError, ModelError, SolverError, fall_back, log
from lqdsl.kernel.mesh import Mesh
from lqdsl.settings import SETTINGS
from lqdsl.transcription.iterate import Iterate
from lqdsl.transcription.program import Program

_BYTES_PER_ENTRY = 72  # of a cell's dense block, in the program and the solver's factors together
_LARGE = 50_000  # nonzeros from which one program may outlast a deadline
_MOST_TANGENTS, _SETTLED = 50, 1e-13  # steps, and the share of a budget that the last tangent may miss


def require_memory(mesh: Mesh) -> int:
    """How many such cells would fit. A mesh with more is refused, since a solver without memory ends the process."""
    columns = mesh.models.step.shape[2]
    needed, available = _BYTES_PER_ENTRY * mesh.cells * columns**2, limits.memory()
    if needed > available:
        raise SolverError(
            f"a mesh of {mesh.cells} cells with {columns - 1} variables each takes about {needed / 1e9:.3g} GB "
            f"of memory, and there is {available / 1e9:.3g} GB"
        )
    return int(min(available / needed, 1e6) * mesh.cells)


@attrs.frozen(eq=False)
class Unsolved:
    """A program for which the backend gave no solution."""

    program: Program
    backend: str
    result: ConicResult

    def __str__(self) -> str:
        detail = f" ({self.result.message})" if self.result.message else ""
        return f"backend {self.backend!r} ended with the status {self.result.status.value!r}{detail}"


class Session:
    """Every call of a backend and every reading of the clock goes through here.

    Attributes:
        backend: The user's choice, if there is one.
        seconds: The time limit.
        backend_seconds: The time spent in backends so far.
        size: The last mesh or program, in words, for the message if memory runs out.
    """

    def __init__(self, backend: Backend | None, seconds: float = np.inf) -> None:
        self.backend, self.seconds, self.backend_seconds = backend, seconds, 0.0
        self.size, self._began = "the first mesh", time.perf_counter()

    @property
    def elapsed(self) -> float:
        """Seconds since the solve began."""
        return time.perf_counter() - self._began

    def check_time(self) -> None:
        """End the work in hand, once the time limit and its grace have passed."""
        if self.elapsed > self.seconds + SETTINGS.grace:
            raise SolverError(f"it reached the limit of {self.seconds:g} seconds")

    def solve(self, program: Program) -> Iterate | Unsolved:
        """Solve one program; by a sequence of QPs if the backend has no cones for its budgets."""
        if (
            program.has_squares
            and self.backend is not None
            and not self.backend.capabilities.second_order_cones
        ):
            return self._solve_by_tangents(program)
        return self._solve(program)

    def _solve(self, program: Program) -> Iterate | Unsolved:
        backend, result = self.run(program.conic())
        if not result.solved or result.x is None:
            return Unsolved(program, backend, result)
        return Iterate.of(program, backend, result.x, result.z)

    def _solve_by_tangents(self, program: Program) -> Iterate | Unsolved:
        """Newton's method on the optimality conditions, with each price kept from falling too fast."""
        layout, rows = program.layout, program.layout.integrals
        assert rows is not None
        z, prices = layout.centre, program.cost_unit / layout.scaling.integral_ranges(layout.instance)
        sizes = program.scales[program.places["integrals"]][rows.owners]
        for _ in range(_MOST_TANGENTS):
            if isinstance(found := self._solve(program.expanded(z, prices)), Unsolved):
                break
            if ((rows.roots @ (found.z - z)) ** 2 / sizes).sum() <= _SETTLED:
                break
            z, prices = found.z, np.maximum(program.prices(found.duals), SETTINGS.idle_share * prices)
        return found

    def run(self, program: ConicProgram) -> tuple[str, ConicResult]:
        """The backend's name and its checked result.

        If the user chose none, a QP solver that gives no optimum hands over to the next backend, also if it
        says that there is none.
        """
        self.size = f"a program of {program.variables} variables and {program.A.nnz + program.P.nnz} entries"
        for backend in candidates(program, self.backend):
            self.check_time()
            started, limited = self.elapsed, self._limited(backend, program)
            try:
                result = _checked(program, limited.solve(program))
            except (LqdslError, MemoryError):
                raise
            except Exception as error:
                raise SolverError(
                    f"backend {backend.name!r} raised {type(error).__name__}: {error}"
                ) from error
            finally:
                self.backend_seconds += self.elapsed - started
            status, seconds = result.status, self.elapsed - started
            log.debug("%s on %r: %s in %.3g s", backend.name, program, status.value, seconds)
            last = backend.capabilities.second_order_cones or self.backend is not None
            # A QP solver stops early if it cannot finish in time. A slower one would only take the memory.
            late = self.elapsed >= self.seconds or (limited is not backend and not last)
            if status is Status.LIMIT and self.backend is None and late:
                raise SolverError(f"it reached the limit of {self.seconds:g} seconds")
            if status is Status.OPTIMAL or last:
                break
            fall_back("the next backend", f"backend {backend.name!r} ended with {status.value!r}")
        return backend.name, result

    def _limited(self, backend: Backend, program: ConicProgram) -> Backend:
        """The backend with the time that is left, if the program is large and the backend takes a limit."""
        left = max(self.seconds - self.elapsed, 0.0) + SETTINGS.grace
        if left < np.inf and program.A.nnz > _LARGE and isinstance(backend, BackendOptions):
            with contextlib.suppress(ModelError):
                return attrs.evolve(backend, time_limit=min(left, backend.time_limit or np.inf))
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
        if missed > SETTINGS.usable * max(1.0, np.abs(result.x).max()):
            return ConicResult(Status.FAILED, message=f"its solution misses the scaled rows by {missed:.3g}")
    return result
