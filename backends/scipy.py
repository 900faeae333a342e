"""SciPy's SLSQP on the condensed program: dense and slow, but always installed."""

import numbers
from collections.abc import Iterator
from typing import Any, ClassVar

import attrs
import numpy as np
import scipy
from scipy import sparse

from lqdsl.conic import (
    Availability,
    BackendOptions,
    Capabilities,
    ConicProgram,
    ConicResult,
    Floats,
    ModelError,
    SolverError,
)

from ._checked import Attempt, Budget
from ._cuts import solve_by_qps

# Time grows with the cube of the size. This admits the pendulum of the paper at 400 points.
_MAX_VARIABLES = 2500
# A unit row that keeps less than this outside the span of the equalities is taken to lie in it.
_RANK = 1e-11
# Eigenvalues of the condensed Hessian below this share of the largest are rounding.
_FLAT = 1e-12
# SLSQP needs some curvature along flat directions. These are tried in turn, as shares of the objective's
# size: too much shortens its steps, and too little costs its least-squares solver digits.
_FLAT_CURVATURES = (1e-3, 1.0, 1e-6)
# On the whitened objective, which is of order 1.
_FTOL = 1e-13
# A strictly convex QP takes one or two, and flat directions a few each.
_ITERATIONS = 100
_OPTIONS = {"ftol": numbers.Real, "maxiter": numbers.Integral, "iprint": numbers.Integral, "disp": bool}
_STOPPED = (9, 99)  # SLSQP's exit modes for its iteration limit and for a callback that stops it


@attrs.frozen(kw_only=True)
class Scipy(BackendOptions):
    """The ``"scipy"`` backend. ``options`` are SLSQP's ``ftol``, ``maxiter``, ``iprint`` and ``disp``."""

    name: ClassVar[str] = "scipy"
    capabilities: ClassVar[Capabilities] = Capabilities(
        second_order_cones=True, max_variables=_MAX_VARIABLES, priority=10
    )

    def availability(self) -> Availability:
        """SciPy is a requirement of lqdsl, so it is always available."""
        return Availability(version=scipy.__version__)

    def solve(self, program: ConicProgram) -> ConicResult:
        """Solve the program, with second-order cones as a sequence of QPs."""
        for key, value in self.options.items():
            if not isinstance(value, _OPTIONS.get(key, ())):
                known = ", ".join(_OPTIONS)
                raise ModelError(f"Scipy: cannot set option {key!r} to {value!r}; the options are {known}")
        if (refusal := self.capabilities.refusal(program)) is not None:
            raise SolverError(f"backend 'scipy' cannot solve this: {refusal}. Use backend='clarabel'")
        return solve_by_qps(program, _Slsqp(self), Budget(self))


@attrs.frozen(eq=False)
class _Equalities:
    """The solutions ``start + null @ v`` of Ax = b. The basis is orthonormal, so instability is harmless."""

    A: sparse.csr_array
    b: Floats
    start: Floats  # (variables,)
    null: Floats  # (variables, free)
    span: Floats  # (variables, rank): the independent rows are (span @ triangle)'
    triangle: Floats  # (rank, rank)
    independent: np.ndarray  # (rank,)

    @classmethod
    def of(cls, A: sparse.csr_array, b: Floats) -> "_Equalities":
        from scipy.linalg import qr, solve_triangular

        rows = A.toarray()
        lengths = _lengths(rows)
        basis, triangle, order = qr(rows.T / lengths, pivoting=True)
        rank = int(np.count_nonzero(np.abs(triangle.diagonal()) > _RANK))
        independent = order[:rank]
        triangle = triangle[:rank, :rank] * lengths[independent]
        start = basis[:, :rank] @ solve_triangular(triangle, b[independent], trans="T")
        return cls(A, b, start, np.ascontiguousarray(basis[:, rank:]), basis[:, :rank], triangle, independent)

    def are(self, A: sparse.csr_array, b: Floats) -> bool:
        return A.shape == self.A.shape and np.array_equal(b, self.b) and (A != self.A).nnz == 0

    def duals(self, gradient: Floats) -> Floats:
        """The multipliers that cancel the part of the gradient that the equalities span."""
        from scipy.linalg import solve_triangular

        z = np.zeros(self.b.size)
        z[self.independent] = -solve_triangular(self.triangle, self.span.T @ gradient, check_finite=False)
        return z


def _lengths(rows: Floats) -> Floats:
    lengths = np.linalg.norm(rows, axis=1)
    return np.where(lengths > 0, lengths, 1.0)


@attrs.define
class _Slsqp:
    """Solves QPs, and keeps the null space for as long as they share their equalities."""

    backend: Scipy
    equalities: _Equalities | None = None

    def __call__(self, qp: ConicProgram, budget: Budget) -> Iterator[Attempt]:
        zero = qp.cones.zero
        if self.equalities is None or not self.equalities.are(qp.A[:zero], qp.b[:zero]):
            self.equalities = _Equalities.of(qp.A[:zero], qp.b[:zero])
        equalities = self.equalities

        # In the eigenvectors of the condensed Hessian, the objective is a sum of parabolas.
        curvature, vectors = np.linalg.eigh(equalities.null.T @ (qp.P @ equalities.null))
        axes = equalities.null @ vectors
        slope = axes.T @ (qp.P @ equalities.start + qp.q)
        size = max(curvature.max(initial=0.0), np.abs(slope).max(initial=0.0)) or 1.0
        curvature[curvature <= _FLAT * size] = 0.0

        # A row that the equalities fix is left to the check of the residuals.
        rows, room = qp.A[zero:] @ axes, qp.b[zero:] - qp.A[zero:] @ equalities.start
        live = np.linalg.norm(rows, axis=1) > _RANK * np.sqrt(qp.A[zero:].power(2).sum(axis=1))

        # With no flat direction SLSQP's first step is exact, and a second that confirms it doubles the time.
        plans = [(share, _ITERATIONS) for share in _FLAT_CURVATURES]
        for share, steps in [(0.0, 1), (0.0, _ITERATIONS)] if curvature.all() else plans:
            metric = np.where(curvature > 0, curvature, share * size)
            limit = 1 if steps == 1 else budget.iterations(steps)
            run = self._minimise(curvature, slope, rows[live], room[live], metric, limit, budget)
            if steps == 1 and run.stopped:
                run = attrs.evolve(run, message="SLSQP: one step", stopped=False)
            assert run.x is not None
            x, z = equalities.start + axes @ run.x, np.zeros(qp.rows)
            z[zero + np.flatnonzero(live)] = run.z
            z[:zero] = equalities.duals(qp.P @ x + qp.q + qp.A.T @ z)
            yield attrs.evolve(run, x=x, z=z)

    def _minimise(
        self,
        curvature: Floats,
        slope: Floats,
        rows: Floats,
        room: Floats,
        metric: Floats,
        limit: int,
        budget: Budget,
    ) -> Attempt:
        """Minimise Σ curvature v² / 2 + slope'v subject to rows @ v <= room.

        SLSQP's first guess at the Hessian is the identity, so it gets variables in which ``metric`` is.
        """
        from scipy.optimize import minimize

        if not slope.size:
            return Attempt("the equalities fix every variable", slope, np.zeros(room.size))
        root = np.sqrt(metric)
        lengths = _lengths(rows / root)
        # Its least-squares solver loses digits with the square of the step, so make that about 1.
        reach = max(float(np.linalg.norm(slope / root)), (-room / lengths).max(initial=0.0)) or 1.0
        hessian, gradient = curvature / metric, slope / (root * reach)
        normals, offsets = -rows / root / lengths[:, None], room / (lengths * reach)

        def watch(_: Floats) -> None:
            if budget.seconds == 0:
                raise StopIteration

        options: dict[str, Any] = {"ftol": _FTOL, "maxiter": limit}
        options |= {"disp": self.backend.log, "iprint": 2, **self.backend.options}
        inequalities = {"type": "ineq", "fun": lambda v: offsets + normals @ v, "jac": lambda v: normals}
        with np.errstate(over="ignore", invalid="ignore"):  # the iterates of an unbounded program overflow
            answer = minimize(
                lambda v: v @ (0.5 * hessian * v + gradient),
                np.zeros(slope.size),
                jac=lambda v: hessian * v + gradient,
                method="SLSQP",
                constraints=[inequalities] if room.size else [],
                callback=watch,
                options=options,
            )
        return Attempt(
            f"SLSQP: {answer.message}",
            x=answer.x * reach / root,
            z=answer.multipliers[: room.size] * reach / lengths,
            iterations=answer.nit,
            stopped=answer.status in _STOPPED,
        )
