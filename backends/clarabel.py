"""Clarabel, the embedded interior-point solver for QPs and cone programs."""

import threading
import types
from collections.abc import Callable
from typing import Any, ClassVar

import attrs
import numpy as np
from scipy import sparse

from lqdsl.conic import (
    Availability,
    BackendOptions,
    Capabilities,
    ConicProgram,
    ConicResult,
    ModelError,
    Status,
)

from . import _kkt
from ._boost import LARGEST_CONE, boost
from ._checked import Budget

# Scaled QPs reach the first. Second-order cones stall before it, and then cost iterations for nothing.
_QP_TOLERANCE = 1e-11
_CONE_TOLERANCE = 1e-9
# The default regularisation is the more accurate, but long chains of cells can break its factorisation.
_FALLBACK_REGULARISATION = 1e-7
# Nearly dependent equalities, as from one input and many fixed states, drown in the regularisation unless weighted.
_MISSED_EQUALITY, _EQUALITY_WEIGHT = 1e-10, 300.0
_LONG_SOLVE = 50_000  # nonzeros from which a solve may outlast a user's patience with Ctrl-C
_BYTES_PER_NONZERO = 140  # about what Clarabel takes for its copies, its KKT matrix and the factor

_STATUS = {
    "Solved": Status.OPTIMAL,
    "AlmostSolved": Status.INACCURATE,
    "PrimalInfeasible": Status.INFEASIBLE,
    "AlmostPrimalInfeasible": Status.INFEASIBLE,
    "DualInfeasible": Status.UNBOUNDED,
    "AlmostDualInfeasible": Status.UNBOUNDED,
    "MaxIterations": Status.LIMIT,
    "MaxTime": Status.LIMIT,
}


@attrs.frozen(kw_only=True)
class Clarabel(BackendOptions):
    """The ``"clarabel"`` backend. ``options`` are fields of ``clarabel.DefaultSettings``."""

    name: ClassVar[str] = "clarabel"
    capabilities: ClassVar[Capabilities] = Capabilities(second_order_cones=True, priority=50)

    def availability(self) -> Availability:
        """Whether the package imports."""
        try:
            import clarabel
        except ImportError as error:
            return Availability(reason=str(error), remedy="pip install clarabel")
        return Availability(version=clarabel.__version__)

    def solve(self, program: ConicProgram) -> ConicResult:
        """Solve the program; once more if the linear algebra fails, or if it stalls."""
        budget = Budget(self)
        # With many small cones, refining each step takes 40% of the time, and only evidence needs it.
        quick = 0 < max(program.cones.second_order, default=0) <= LARGEST_CONE
        result = self._run(program, {"iterative_refinement_enable": not quick})
        if quick and result.status in (Status.INFEASIBLE, Status.UNBOUNDED):
            result = self._run(program, {"time_limit": budget.seconds})
        if result.status is Status.FAILED:
            firmer = {"static_regularization_constant": _FALLBACK_REGULARISATION}
            result = self._run(program, {**firmer, "time_limit": budget.seconds})
        return self._finished(program, result, budget) if result.status is Status.INACCURATE else result

    def _finished(self, program: ConicProgram, rough: ConicResult, budget: Budget) -> ConicResult:
        """The better of a stalled run and a second one, on rows that are rewritten against the likely cause."""
        budget.used = rough.iterations
        if rough.x is None or budget.exhausted():
            return rough
        settings: dict[str, Any] = {"time_limit": budget.seconds}
        if self.max_iterations is not None:
            settings["max_iter"] = budget.iterations(0)
        equal = np.arange(program.rows) < program.cones.zero
        if min(program.cones.second_order, default=np.inf) <= LARGEST_CONE:
            change = boost(program, rough.x)
        elif _kkt.largest((program.b - program.A @ rough.x)[equal]) > _MISSED_EQUALITY:
            change = sparse.diags_array(np.where(equal, _EQUALITY_WEIGHT, 1.0))
            settings["equilibrate_enable"] = False
        else:
            return rough
        again = self._run(attrs.evolve(program, A=change @ program.A, b=change @ program.b), settings)
        if again.x is None or again.z is None:
            return rough
        z = program.cones.clip_dual(change @ again.z)
        better = _kkt.error(program, again.x, z) < _kkt.error(program, rough.x, rough.z)
        return attrs.evolve(again, z=z, iterations=rough.iterations + again.iterations) if better else rough

    def _settings(self, program: ConicProgram, overrides: dict[str, Any]) -> Any:
        import clarabel

        tolerance = self.tolerance or (_CONE_TOLERANCE if program.cones.second_order else _QP_TOLERANCE)
        chosen = {
            "verbose": self.log,
            "tol_feas": tolerance,
            "tol_gap_abs": tolerance,
            "tol_gap_rel": tolerance,
            "time_limit": self.time_limit,
            "max_iter": self.max_iterations,
        }
        settings = clarabel.DefaultSettings()
        for key, value in {**chosen, **overrides, **self.options}.items():
            if value is not None:
                try:
                    setattr(settings, key, value)
                except (AttributeError, TypeError, ValueError, OverflowError) as error:
                    raise ModelError(f"Clarabel: cannot set option {key!r} to {value!r}: {error}") from None
        return settings

    def _run(self, program: ConicProgram, overrides: dict[str, Any]) -> ConicResult:
        import clarabel

        cones = [clarabel.ZeroConeT(program.cones.zero), clarabel.NonnegativeConeT(program.cones.nonnegative)]
        of_size = {size: clarabel.SecondOrderConeT(size) for size in set(program.cones.second_order)}
        cones += [of_size[size] for size in program.cones.second_order]
        # P is symmetric, so its rows are its columns. Clarabel drops the lower triangle itself.
        P, A = _by_columns(program.P), _by_columns(program.A.tocsc())
        settings = self._settings(program, overrides)

        def build() -> Any:
            try:
                return clarabel.DefaultSolver(P, program.q.data, A, program.b.data, cones, settings)
            except Exception as error:  # it checks the settings' values here, and raises a bare Exception
                if not self.options or type(error) is not Exception:
                    raise
                raise ModelError(f"Clarabel: cannot use the options {self.options}: {error}") from None

        if program.A.nnz > _LONG_SOLVE:
            # Rust ends the process when an allocation fails, where NumPy raises MemoryError. No page is touched.
            np.empty(_BYTES_PER_NONZERO * program.A.nnz, np.uint8)
            answer = _interruptible(build)
        else:
            answer = build().solve()
        status = _STATUS.get(str(answer.status), Status.FAILED)
        solved = status in (Status.OPTIMAL, Status.INACCURATE)
        return ConicResult(
            status,
            x=np.array(answer.x) if solved or status is Status.UNBOUNDED else None,
            z=np.array(answer.z) if solved or status is Status.INFEASIBLE else None,
            iterations=answer.iterations,
            message=str(answer.status),
        )


def _by_columns(matrix: sparse.csc_array | sparse.csr_array) -> Any:
    """What Clarabel reads of a CSC matrix. It copies number by number, which is much faster from a memoryview."""
    return types.SimpleNamespace(
        data=matrix.data.data,
        indices=matrix.indices.data,
        indptr=matrix.indptr.data,
        shape=matrix.shape,
        has_canonical_format=bool(matrix.has_canonical_format),
    )


def _interruptible(build: Callable[[], Any]) -> Any:
    """Solve on another thread, so that Ctrl-C reaches this one and stops the solver at its next iteration."""
    from concurrent.futures import ThreadPoolExecutor

    abandoned = threading.Event()

    def solve() -> Any:
        solver = build()
        solver.set_termination_callback(lambda _: abandoned.is_set())
        return solver.solve()

    with ThreadPoolExecutor(1) as pool:
        try:
            return pool.submit(solve).result()
        finally:
            abandoned.set()
