"""PIQP, a proximal interior-point solver for QPs. On the programs of ``Certified`` it is the fastest."""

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
    SolverError,
    Status,
)

from . import _evidence, _kkt

_TOLERANCE = 1e-11  # on the residuals, which verification needs to about this
_GAP_FACTOR = 100.0  # the duality gap only has to be well below the tolerance of Certified
_ITERATIONS = 60  # it converges in 10 to 40, or stalls
_EVIDENCE_SECONDS = 2.0  # for the LP that confirms PIQP's word; on a large program it could run for hours
# The multistage factorisation works on dense blocks. It wins when the rows are this long on average, and
# none of them reaches across more than a few stages.
_DENSE_ROW, _WIDEST_STAGES = 9, 12


@attrs.frozen(kw_only=True)
class Piqp(BackendOptions):
    """The ``"piqp"`` backend, for programs without cones. ``options`` are fields of PIQP's settings."""

    name: ClassVar[str] = "piqp"
    capabilities: ClassVar[Capabilities] = Capabilities(second_order_cones=False, priority=60)

    def __attrs_post_init__(self) -> None:
        if self.time_limit is not None:
            raise ModelError("Piqp: PIQP has no time limit; set max_iterations instead")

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
        solver, zero, P = piqp.SparseSolver(), program.cones.zero, program.P
        self._configure(solver.settings, program)
        equalities, inequalities = _rows(program.A, 0, zero), _rows(program.A, zero, program.rows)
        hessian = sparse.csc_matrix((P.data, P.indices, P.indptr), shape=P.shape)  # it is symmetric
        solver.setup(hessian, program.q, equalities, program.b[:zero], inequalities, None, program.b[zero:])
        word, found = solver.solve().name, solver.result
        x, z = np.array(found.x), np.concatenate([found.y, found.z_u])
        if word == "PIQP_SOLVED":
            result = ConicResult(Status.OPTIMAL, x, z, message=word)
        elif word == "PIQP_MAX_ITER_REACHED" and self.max_iterations is not None:
            result = ConicResult(Status.LIMIT, message=word)
        else:
            result = _settled(program, x, z, self.tolerance or _TOLERANCE, word)
        return attrs.evolve(result, iterations=found.info.iter)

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
            except (AttributeError, TypeError) as error:
                raise ModelError(f"Piqp: cannot set option {key!r} to {value!r}: {error}") from None


def _rows(A: sparse.csr_array, first: int, last: int) -> sparse.csc_matrix:
    """A[first:last] by columns, without the checks of slicing, which cost more than a small solve."""
    entries, pointers = slice(A.indptr[first], A.indptr[last]), A.indptr[first : last + 1] - A.indptr[first]
    return sparse.csr_matrix(
        (A.data[entries], A.indices[entries], pointers), (last - first, A.shape[1])
    ).tocsc()


def _is_staged(program: ConicProgram) -> bool:
    A = program.A
    if not program.rows or A.nnz < _DENSE_ROW * program.rows or not A.has_sorted_indices:
        return False
    counts = np.diff(A.indptr)
    spans = A.indices[A.indptr[1:][counts > 0] - 1] - A.indices[A.indptr[:-1][counts > 0]]
    return bool(spans.max() <= _WIDEST_STAGES * counts.max())


def _settled(program: ConicProgram, x: Any, z: Any, tolerance: float, word: str) -> ConicResult:
    """What a run that did not converge still shows."""
    if np.isfinite(x).all() and np.isfinite(z).all():
        if _evidence.is_certificate(program, z):
            return ConicResult(Status.INFEASIBLE, z=z, message=word)
        if (result := _kkt.graded(program, x, z, tolerance, word)).solved:
            return result
    if (
        word == "PIQP_PRIMAL_INFEASIBLE"
        and (z := _evidence.certificate(program, _EVIDENCE_SECONDS)) is not None
    ):
        return ConicResult(Status.INFEASIBLE, z=z, message=word)
    if word == "PIQP_DUAL_INFEASIBLE" and (x := _evidence.ray(program, _EVIDENCE_SECONDS)) is not None:
        return ConicResult(Status.UNBOUNDED, x=x, message=word)
    return ConicResult(Status.FAILED, message=word)
