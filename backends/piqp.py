"""PIQP, a proximal interior-point solver for QPs. On the programs of ``Certified`` it is the fastest."""

import time
from typing import Any, ClassVar

import attrs
import numpy as np

from lqdsl.conic import (
    Availability,
    BackendOptions,
    Capabilities,
    ConicProgram,
    ConicResult,
    Floats,
    ModelError,
    Prepared,
    SolverError,
    Status,
)

from . import _evidence, _kkt
from ._checked import Budget
from ._piqp_data import PiqpData

_TOLERANCE = 1e-11  # on the residuals, which verification needs to about this
_GAP_FACTOR = 100.0  # the duality gap only has to be well below the tolerance of Certified
_ITERATIONS = 120  # it usually converges in 10 to 40; stiff plants under soft limits take up to 100
# The LP that confirms PIQP's word could run for hours. It gets as long as PIQP took, within these seconds.
_EVIDENCE_SECONDS = 0.25, 2.0
# A run is timed before it is trusted with a deadline if the program has this many nonzeros, and the time left
# is below this multiple of the set-up's. A whole run usually takes 1 to 100 times as long as its set-up.
_LARGE, _SET_UPS = 10_000, 1000.0
# The multistage factorisation works on dense blocks. It wins when the rows are this long on average, or the
# equalities twice that, and none of them reaches across more than a few stages.
_DENSE_ROW, _WIDEST_STAGES = 9, 12


@attrs.frozen(kw_only=True)
class Piqp(BackendOptions):
    """The ``"piqp"`` backend, for programs without cones. ``options`` are fields of PIQP's settings."""

    name: ClassVar[str] = "piqp"
    capabilities: ClassVar[Capabilities] = Capabilities(second_order_cones=False, priority=60)

    def availability(self) -> Availability:
        """Whether the package imports."""
        try:
            import piqp
        except ImportError as error:
            return Availability(reason=str(error), remedy="pip install piqp")
        return Availability(version=piqp.__version__)

    def solve(self, program: ConicProgram) -> ConicResult:
        """Solve the program. Claims of infeasibility and of unboundedness come with checked evidence."""
        import piqp

        if (refusal := self.capabilities.refusal(program)) is not None:
            raise SolverError(f"backend 'piqp' cannot solve this: {refusal}. Use backend='clarabel'")
        budget, solver = Budget(self, started=time.perf_counter()), piqp.SparseSolver()
        self._configure(solver.settings, program)
        data = PiqpData.of(program)
        solver.setup(*data.arguments)
        wanted = solver.settings.max_iter
        allowed = _affordable(solver, budget, large=program.A.nnz + program.P.nnz > _LARGE)
        if allowed is None:
            return ConicResult(Status.LIMIT, message=f"time limit of {self.time_limit:g} s reached")
        solver.settings.max_iter = allowed
        word, found = _run(solver, self), solver.result
        x, z, iterations = np.array(found.x), data.duals(found), found.info.iter
        if word == "PIQP_SOLVED":
            return ConicResult(Status.OPTIMAL, x, z, iterations, word)
        if word == "PIQP_MAX_ITER_REACHED" and allowed < wanted:
            message = f"time limit of {self.time_limit:g} s reached, after {iterations} iterations"
            return ConicResult(Status.LIMIT, iterations=iterations, message=message)
        if word == "PIQP_MAX_ITER_REACHED" and (self.max_iterations or "max_iter" in self.options):
            return ConicResult(Status.LIMIT, iterations=iterations, message=word)
        result = _settled(program, x, z, self.tolerance or _TOLERANCE, word, budget)
        return attrs.evolve(result, iterations=iterations)

    def prepare(self, program: ConicProgram) -> Prepared:
        """Analyse the program's sparsity once. An interior-point method starts each solve afresh all the same."""
        import piqp

        if (refusal := self.capabilities.refusal(program)) is not None:
            raise SolverError(f"backend 'piqp' cannot solve this: {refusal}. Use backend='clarabel'")
        solver = piqp.SparseSolver()
        self._configure(solver.settings, program)
        solver.setup(*PiqpData.of(program, bounds=False).arguments)
        return _Updated(solver, program.cones.zero, self)

    def _configure(self, settings: Any, program: ConicProgram) -> None:
        import piqp

        tolerance = self.tolerance or _TOLERANCE
        chosen = {
            "verbose": self.log,
            "eps_abs": tolerance,
            "eps_rel": tolerance / 10,
            "eps_duality_gap_abs": _GAP_FACTOR * tolerance,
            "eps_duality_gap_rel": _GAP_FACTOR * tolerance / 10,
            "max_iter": self.max_iterations or _ITERATIONS,
            "preconditioner_iter": 2,
            "kkt_solver": piqp.KKTSolver.sparse_multistage
            if _is_staged(program)
            else piqp.KKTSolver.sparse_ldlt,
        }
        for key, value in {**chosen, **self.options}.items():
            try:
                setattr(settings, key, value)
            except (AttributeError, TypeError, ValueError) as error:
                raise ModelError(f"Piqp: cannot set option {key!r} to {value!r}: {error}") from None


def _run(solver: Any, backend: Piqp) -> str:
    """Solve, and give the name of PIQP's status."""
    word = str(solver.solve().name)
    if word == "PIQP_INVALID_SETTINGS":
        raise ModelError(f"Piqp: PIQP refuses a value among the options {backend.options}")
    return word


class _Updated:
    """A solver that is set up. Under a time limit, each solve gets the iterations that fit at the best pace seen."""

    def __init__(self, solver: Any, zero: int, backend: Piqp) -> None:
        self._solver, self._zero, self._backend = solver, zero, backend
        self._wanted, self._pace = int(solver.settings.max_iter), np.inf  # seconds for each factorisation
        if backend.time_limit is not None:
            self._timed(min(1, self._wanted))

    def _timed(self, iterations: int) -> str:
        self._solver.settings.max_iter, began = iterations, time.perf_counter()
        word = _run(self._solver, self._backend)
        self._pace = min(self._pace, (time.perf_counter() - began) / (self._solver.result.info.iter + 1))
        return word

    def solve(self, q: Floats | None, b: Floats) -> ConicResult:
        vectors = {"c": q, "b": b[: self._zero], "h_u": b[self._zero :]}
        self._solver.update(**{name: v for name, v in vectors.items() if v is not None and v.size})
        limit = self._backend.time_limit
        allowed = self._wanted if limit is None else int(min(self._wanted, max(1, limit / self._pace - 1)))
        word, found = self._timed(allowed), self._solver.result
        if word == "PIQP_SOLVED":
            return ConicResult(Status.OPTIMAL, np.array(found.x), None, found.info.iter, word)
        if word == "PIQP_MAX_ITER_REACHED":
            message = f"time limit of {limit:g} s reached" if allowed < self._wanted else word
            return ConicResult(Status.LIMIT, iterations=found.info.iter, message=message)
        status = Status.INFEASIBLE if word == "PIQP_PRIMAL_INFEASIBLE" else Status.FAILED
        return ConicResult(status, iterations=found.info.iter, message=word)


def _affordable(solver: Any, budget: Budget, *, large: bool) -> int | None:
    """How many of its iterations a solver that is set up has time for; ``None`` if not even one.

    PIQP has no clock and no callback, holds the interpreter's lock, and starts afresh at every call. So the only
    way to stop it is a count of iterations, chosen beforehand from the time of a run of one.
    """
    wanted, left = int(solver.settings.max_iter), budget.seconds
    if left == 0:
        return None
    began = time.perf_counter()
    if left is None or not large or wanted < 1 or left > _SET_UPS * (began - budget.started):
        return wanted
    solver.settings.max_iter = 1
    solver.solve()
    took = time.perf_counter() - began
    # The starting point takes a factorisation too, so k iterations last (k + 1) / 2 times as long as that run.
    return max(0, min(wanted, int(2 * (left - took) / took) - 1)) or None


def _is_staged(program: ConicProgram) -> bool:
    A, zero = program.A, program.cones.zero
    dense = A.nnz >= _DENSE_ROW * program.rows or A.indptr[zero] > 2 * _DENSE_ROW * zero
    if not program.rows or not dense or not A.has_sorted_indices:
        return False
    counts = np.diff(A.indptr)
    spans = A.indices[A.indptr[1:][counts > 0] - 1] - A.indices[A.indptr[:-1][counts > 0]]
    # A row over the whole horizon, as an integral's, is no measure of a stage. It would make all of them one block.
    return bool(spans.max() <= _WIDEST_STAGES * (counts[:zero].max(initial=0) or counts.max()))


def _settled(
    program: ConicProgram, x: Floats, z: Floats, tolerance: float, word: str, budget: Budget
) -> ConicResult:
    """What a run that did not converge still shows."""
    if np.isfinite(x).all() and np.isfinite(z).all():
        if _evidence.is_certificate(program, z):
            return ConicResult(Status.INFEASIBLE, z=z, message=word)
        if (result := _kkt.graded(program, x, z, tolerance, word)).solved:
            return result
    seconds = float(np.clip(time.perf_counter() - budget.started, *_EVIDENCE_SECONDS))
    if (left := budget.seconds) is not None:
        seconds = min(seconds, left)
    if word == "PIQP_PRIMAL_INFEASIBLE" and (farkas := _evidence.certificate(program, seconds)) is not None:
        return ConicResult(Status.INFEASIBLE, z=farkas, message=word)
    if word == "PIQP_DUAL_INFEASIBLE" and (ray := _evidence.ray(program, seconds)) is not None:
        return ConicResult(Status.UNBOUNDED, x=ray, message=word)
    return budget.exhausted() or ConicResult(Status.FAILED, message=word)
