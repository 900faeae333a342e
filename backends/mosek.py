"""MOSEK through its Fusion interface. It needs the user's own licence."""

import itertools
import sys
from collections.abc import Iterator
from typing import Any, ClassVar

import attrs
import numpy as np
from scipy import sparse

from lqdsl.conic import (
    Availability,
    BackendOptions,
    BackendUnavailableError,
    Capabilities,
    ConicProgram,
    ConicResult,
    Floats,
    ModelError,
    Status,
)

from . import _evidence, _kkt
from ._checked import Attempt, Budget, solve_checked
from ._cuts import solve_by_qps

_LICENSE = "get a licence from mosek.com, and put it at ~/mosek/mosek.lic or name it in MOSEKLM_LICENSE_FILE"
# Eigenvalues of a block of P below this share of its largest are rounding.
_FLAT = 1e-14
_TOLERANCES = ("Pfeas", "Dfeas", "RelGap")


@attrs.frozen(kw_only=True)
class Mosek(BackendOptions):
    """The ``"mosek"`` backend. ``options`` are the parameters of Fusion's ``Model.setSolverParam``."""

    name: ClassVar[str] = "mosek"
    capabilities: ClassVar[Capabilities] = Capabilities(second_order_cones=True, priority=40)

    def availability(self) -> Availability:
        """Whether the package imports and MOSEK agrees to solve a model of one variable."""
        try:
            from mosek import fusion
        except ImportError as error:
            return Availability(reason=str(error), remedy='pip install "lqdsl[mosek]"')
        version = str(fusion.Model.getVersion())
        with fusion.Model() as model:
            model.objective(fusion.ObjectiveSense.Minimize, model.variable(fusion.Domain.greaterThan(0.0)))
            try:
                model.solve()
            except fusion.OptimizeError as error:
                return Availability(version=version, reason=_refusal(error), remedy=_LICENSE)
        return Availability(version=version)

    def model(self, program: ConicProgram) -> Any:
        """The program as a Fusion ``Model``, to inspect or write out. That needs no licence.

        Its variable ``"x"`` is the program's. Dispose of it after use, for instance by ``with``.
        """
        from mosek import fusion

        model = fusion.Model("lqdsl")
        try:
            _translate(program, model)
            self._configure(model, self.tolerance or _kkt.default_tolerance(program))
        except BaseException:
            model.dispose()
            raise
        return model

    def solve(self, program: ConicProgram) -> ConicResult:
        """Solve the program, finish a rough answer, and check its residuals."""
        budget = Budget(self)
        first = self._run(program)
        if isinstance(first, ConicResult):
            return first
        tolerance = self.tolerance or _kkt.default_tolerance(program)
        result = solve_checked(program, lambda *_: iter([first]), budget, tolerance)
        if result.status is Status.FAILED and program.cones.second_order:
            # Only the answer to a QP can be finished.
            again = solve_by_qps(program, self._attempts, budget)
            result = result if again.status is Status.FAILED else again
        return attrs.evolve(result, iterations=budget.used)

    def _attempts(self, qp: ConicProgram, budget: Budget) -> Iterator[Attempt]:
        left = attrs.evolve(
            self,
            time_limit=budget.seconds or self.time_limit,
            max_iterations=self.max_iterations and budget.iterations(1),
        )
        found = left._run(qp)
        if isinstance(found, ConicResult):
            found = Attempt(
                found.message, iterations=found.iterations or 0, stopped=found.status is Status.LIMIT
            )
        yield found

    def _run(self, program: ConicProgram) -> ConicResult | Attempt:
        import mosek
        from mosek import fusion

        with self.model(program) as model:
            try:
                model.solve()
            except fusion.OptimizeError as error:
                if "licens" in str(error).lower():
                    message = f"backend 'mosek' is unavailable: {_refusal(error)}. Remedy: {_LICENSE}"
                    raise BackendUnavailableError(message) from None
                return ConicResult(Status.FAILED, message=f"MOSEK: {error}")
            task = model.getTask()
            return attrs.evolve(
                _outcome(program, task), iterations=task.getintinf(mosek.iinfitem.intpnt_iter)
            )

    def _configure(self, model: Any, tolerance: float) -> None:
        import mosek
        from mosek import fusion

        chosen: dict[str, Any] = {
            "optimizerMaxTime": None if self.time_limit is None else float(self.time_limit),
            "intpntMaxIterations": None if self.max_iterations is None else int(self.max_iterations),
        }
        for kind, measure in itertools.product(("intpntTol", "intpntCoTol"), _TOLERANCES):
            chosen[kind + measure] = float(min(tolerance, 1.0))
        for key, value in {**chosen, **self.options}.items():
            if value is not None:
                try:
                    model.setSolverParam(key, value)
                except (
                    fusion.FusionException,
                    fusion.FusionRuntimeException,
                    mosek.Error,
                    ValueError,
                ) as error:
                    raise ModelError(f"Mosek: cannot set option {key!r} to {value!r}: {error}") from None
        if self.log:
            model.setLogHandler(sys.stdout)


def _refusal(error: Exception) -> str:
    return f"MOSEK has no valid licence ({str(error).splitlines()[0].rstrip('.')})"


def _factor(P: sparse.csr_array) -> sparse.csr_array:
    """F with F'F = P, from the eigenvectors of each diagonal block, so that P may be singular."""
    from scipy.sparse.csgraph import connected_components

    _, label = connected_components(P, directed=False)
    sizes = np.bincount(label)[label]
    order = np.argsort(label, kind="stable")
    parts = [sparse.csr_array((0, label.size))]
    for size in np.unique(sizes):
        members = order[sizes[order] == size].reshape(-1, size)  # (blocks, size)
        entries = P[members.ravel()][:, members.ravel()].tocoo()
        blocks = np.zeros((len(members), size, size))
        np.add.at(blocks, (entries.row // size, entries.row % size, entries.col % size), entries.data)
        values, vectors = np.linalg.eigh(blocks)
        block, mode = np.nonzero(values > _FLAT * np.abs(values[:, -1:]))
        rows = np.sqrt(values[block, mode])[:, None] * vectors[block, :, mode]
        layout = rows.ravel(), members[block].ravel(), size * np.arange(block.size + 1)
        parts.append(sparse.csr_array(layout, shape=(block.size, label.size)))
    return sparse.vstack(parts, format="csr")


def _translate(program: ConicProgram, model: Any) -> None:
    """Each row becomes b − Ax in its cone, in the program's order, so that MOSEK's duals are z itself."""
    from mosek.fusion import Domain, Expr, Matrix, ObjectiveSense

    def times(matrix: sparse.csr_array) -> Any:
        entries = matrix.tocoo()
        entries.sum_duplicates()
        rows, columns = entries.row.astype(np.int32), entries.col.astype(np.int32)
        return Expr.mul(Matrix.sparse(*map(int, matrix.shape), rows, columns, entries.data), x)

    def slack(start: int, stop: int) -> Any:
        return Expr.sub(program.b[start:stop].copy(), times(program.A[start:stop]))

    x = model.variable("x", program.variables, Domain.unbounded())
    zero, row = program.cones.zero, program.cones.zero + program.cones.nonnegative
    if zero:
        model.constraint("equalities", slack(0, zero), Domain.equalsTo(0.0))
    if row > zero:
        model.constraint("inequalities", slack(zero, row), Domain.greaterThan(0.0))
    for size, run in itertools.groupby(program.cones.second_order):
        count = len(list(run))
        cones = Expr.reshape(slack(row, row + count * size), count, size)
        if size == 1:  # Fusion's cones have two rows or more
            cones = Expr.hstack(cones, Expr.constTerm(np.zeros((count, 1))))
        model.constraint(f"cones_from_{row}", cones, Domain.inQCone(count, max(size, 2)))
        row += count * size

    objective = Expr.dot(program.q.copy(), x)
    factor = _factor(program.P)
    if factor.shape[0]:
        # Fusion has no quadratic objective. The rotated cone says 2 · quadratic · 1 >= ‖Fx‖².
        quadratic = model.variable("quadratic", 1, Domain.unbounded())
        epigraph = Expr.vstack(quadratic, Expr.constTerm(1, 1.0), times(factor))
        model.constraint("epigraph", epigraph, Domain.inRotatedQCone())
        objective = Expr.add(objective, Expr.sum(quadratic))
    model.objective(ObjectiveSense.Minimize, objective)


def _vectors(program: ConicProgram, task: Any, which: Any) -> tuple[Floats, Floats]:
    """x and z from the task. Fusion puts one variable of its own, fixed at 1, before the model's."""
    x = np.array(task.getxx(which), dtype=np.float64)[1 : 1 + program.variables]
    linear = task.gety(which)[: program.cones.zero + program.cones.nonnegative]
    real = [entry < size for size in program.cones.second_order for entry in range(max(size, 2))]
    conic = np.array(task.getaccdotys(which))[: len(real)][real] if real else np.zeros(0)
    return x, program.cones.clip_dual(np.concatenate([linear, conic]))


def _flattened(program: ConicProgram, x: Floats) -> Floats:
    """x without its part in the range of P: the epigraph's cone holds Px = 0 only to the root of the tolerance."""
    factor = _factor(program.P)  # its rows are orthogonal
    return np.asarray(x - factor.T @ (factor @ x / factor.power(2).sum(axis=1)))


def _outcome(program: ConicProgram, task: Any) -> ConicResult | Attempt:
    """What MOSEK's answer settles by itself, or else its point, which is yet to be finished and graded."""
    import mosek

    ending = mosek.rescode(task.getintinf(mosek.iinfitem.optimize_response))
    limited = ending in (mosek.rescode.trm_max_iterations, mosek.rescode.trm_max_time)
    words = f"MOSEK: {ending}"
    which = next((kind for kind in (mosek.soltype.bas, mosek.soltype.itr) if task.solutiondef(kind)), None)
    if which is not None:
        status = task.getsolsta(which)
        words = f"{words}, {status}"
        x, z = _vectors(program, task, which)
        if status == mosek.solsta.prim_infeas_cer:
            if _evidence.is_certificate(program, z):
                return ConicResult(Status.INFEASIBLE, z=z, message=words)
            return ConicResult(Status.FAILED, message=f"{words}, but its certificate fails the check")
        if status == mosek.solsta.dual_infeas_cer:
            if _evidence.is_ray(program, ray := _flattened(program, x)):
                return ConicResult(Status.UNBOUNDED, x=ray, message=words)
            return ConicResult(Status.FAILED, message=f"{words}, but its ray fails the check")
        if not limited:
            return Attempt(words, x, z)
    return ConicResult(Status.LIMIT if limited else Status.FAILED, message=words)
