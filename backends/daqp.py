"""DAQP, a dual active-set solver for small dense QPs. From its last active set it takes microseconds."""

from collections.abc import Iterator
from typing import Any, ClassVar

import attrs
import numpy as np
from scipy.linalg.blas import dcopy, dscal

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

from . import _kkt
from ._checked import Attempt, Budget, solve_checked

_TOLERANCE = 1e-12  # on the rows that are left out of the active set; those in it hold to rounding
_ITERATIONS = 10_000
_DAMPED = {"primal_tol": 1e-7, "eps_prox": 1e-3}  # for a second run, which then only has to come near
_OPEN = 1e30  # DAQP's infinity
_AT_UPPER, _AT_LOWER, _EQUALITY = 1, 3, 5  # its flags for an active row
_MANY_ENTRIES = 20_000  # from which it pays to leave rows out
_NEAR = 0.5  # of the worst excess: rows with less slack are taken in along with the broken ones
_BATCH = 4  # rows that are taken in at once, for each variable
_CYCLING = -2  # its exit flag
_OPTIMAL = Status.OPTIMAL  # a member of an enum is slow to look up
_INEXACT = 4  # the exit flag of a solution that breaks a row by more than the tolerance
_STATUSES = {-1: Status.INFEASIBLE, -3: Status.UNBOUNDED, -4: Status.LIMIT, -7: Status.LIMIT}


@attrs.frozen(kw_only=True)
class Daqp(BackendOptions):
    """The ``"daqp"`` backend, for small programs without cones. ``options`` are keys of DAQP's settings."""

    name: ClassVar[str] = "daqp"
    capabilities: ClassVar[Capabilities] = Capabilities(
        second_order_cones=False, max_variables=2000, priority=1, dense=True
    )

    def availability(self) -> Availability:
        """Whether the package imports."""
        from importlib.metadata import version

        try:
            from daqp import Model  # noqa: F401
        except ImportError as error:
            return Availability(reason=str(error), remedy="pip install --upgrade daqp")
        return Availability(version=version("daqp"))

    def prepare(self, program: ConicProgram) -> Prepared:
        """Factorise the program once. Each solve then starts from the last active set."""
        self._require(program)
        return _Workspace(program, self._settings(Budget(self)), lazy=program.A.nnz > _MANY_ENTRIES)

    def solve(self, program: ConicProgram) -> ConicResult:
        """Solve the program. The status rests on residuals, a certificate or a ray, not on DAQP's word."""
        self._require(program)
        tolerance = self.tolerance or _kkt.default_tolerance(program)
        return solve_checked(program, self._attempts, Budget(self), tolerance)

    def _require(self, program: ConicProgram) -> None:
        if (refusal := self.capabilities.refusal(program)) is not None:
            raise SolverError(f"backend 'daqp' cannot solve this: {refusal}. Use backend='clarabel'")

    def _settings(self, budget: Budget) -> dict[str, Any]:
        own = {"primal_tol": self.tolerance or _TOLERANCE, "iter_limit": budget.iterations(_ITERATIONS)}
        # DAQP's automatic choice never eliminates the equalities of a Model.
        return {**own, "eq_reduction": 1, "time_limit": budget.seconds or 0.0, **self.options}

    def _attempts(self, program: ConicProgram, budget: Budget) -> Iterator[Attempt]:
        yield _Workspace(program, self._settings(budget)).attempt(log=self.log)
        yield _Workspace(program, self._settings(budget) | _DAMPED).attempt(log=self.log)


class _Workspace:
    """A program in DAQP's terms, lower <= Ax <= upper, where two opposite rows are one.

    An iteration takes time for each row. So a ``lazy`` workspace leaves each out until a solution breaks it.
    """

    def __init__(self, program: ConicProgram, settings: dict[str, Any], *, lazy: bool = False) -> None:
        import daqp

        A, zero = program.A.toarray() + 0.0, program.cones.zero
        # The rows of the program that bound each of DAQP's from above and from below. The last stands for none.
        upper, lower, waiting = list(range(zero)), list(range(zero)), dict[bytes, int]()
        for row in range(zero, program.rows):
            if (place := waiting.pop((0.0 - A[row]).tobytes(), None)) is not None:
                lower[place] = row
                continue
            waiting[A[row].tobytes()] = len(upper)
            upper.append(row)
            lower.append(program.rows)
        self._uppers, self._lowers = np.array(upper, np.intp), np.array(lower, np.intp)
        self._b, self._q = np.append(program.b, _OPEN), program.q.copy()
        self._P, self._A, self._zero, self._lazy = program.P.toarray(), A[upper], zero, lazy
        self._taken = np.arange(len(upper)) < (zero + 1 if lazy else len(upper))
        self._rows = np.flatnonzero(self._taken)
        self._settings = settings
        for key in settings.keys() - (known := daqp.Model().settings).keys():
            raise ModelError(f"Daqp: there is no option {key!r}; there are {', '.join(known)}")
        self._flag = self._set_up(*self._bounds(program.b))

    def _bounds(self, b: Floats) -> tuple[Floats, Floats]:
        """Upper and lower. On short vectors, BLAS takes a third of NumPy's time."""
        if not len(b):
            return b, b
        padded = dcopy(b, self._b)
        upper, lower = padded.take(self._uppers), dscal(-1.0, padded.take(self._lowers))
        if self._zero:
            lower[: self._zero] = upper[: self._zero]
        return upper, lower

    def _set_up(self, upper: Floats, lower: Floats, duals: Floats | None = None) -> int:
        """Factorise the rows that are taken in. The duals of those before say which to start with."""
        import daqp

        senses = np.zeros(len(self._A), np.intc)
        if duals is not None:
            senses[self._rows] = np.where(duals < 0, _AT_LOWER, _AT_UPPER * (duals > 0))
        senses[: self._zero] = _EQUALITY
        self._model, self._rows = daqp.Model(), np.flatnonzero(self._taken)
        try:
            self._model.settings = self._settings
        except (TypeError, ValueError, OverflowError) as error:
            raise ModelError(f"Daqp: cannot set the options {self._settings}: {error}") from None
        # DAQP keeps pointers into the arrays that it is given.
        self._given = (self._P, self._q, *(part[self._rows] for part in (self._A, upper, lower, senses)))
        return int(self._model.setup(*self._given)[0])

    def solve(self, q: Floats | None, b: Floats) -> ConicResult:
        upper, lower = self._bounds(b)
        if q is not None:
            self._q = q = q.copy()
        # Once it has eliminated equalities, DAQP's update no longer notices bounds that cross.
        if self._zero and (lower - upper).max() > self._settings["primal_tol"]:
            self._flag = -1
            return ConicResult(Status.INFEASIBLE, message="a row's bounds cross")
        if self._flag < 0:  # a failure may leave a singular active set, which is no start for the next solve
            flag = self._set_up(upper, lower)
        else:
            self._own = own = (upper[self._rows], lower[self._rows]) if self._lazy else (upper, lower)
            flag = self._model.update(None, q, None, own[0], own[1])
        self._flag = -1  # until this solve has ended well
        while flag >= 0:
            x, _, flag, info = self._model.solve()
            if flag == _CYCLING and not self._taken.all():
                # Among many rows that are active at once, those left out can make it cycle. Start cold with all.
                self._taken[:] = True
                flag = self._set_up(upper, lower)
                continue
            if flag < 0:
                break
            if not (self._lazy and self._take_in(x, upper, lower)):
                self._flag = flag
                return ConicResult(Status.INACCURATE if flag == _INEXACT else _OPTIMAL, x)
            flag = self._set_up(upper, lower, np.asarray(info["lam"]))
        return ConicResult(_STATUSES.get(flag, Status.FAILED), message=f"exit flag {flag}")

    def _take_in(self, x: Floats, upper: Floats, lower: Floats) -> bool:
        """Take in the rows that x breaks, and say whether there were any."""
        values = self._A.dot(x)
        excess = np.maximum(values - upper, lower - values)
        excess[self._rows] = 0.0
        if (worst := excess[excess.argmax()]) > 0:
            excess[self._rows] = -np.inf
            nearest = np.argpartition(excess, -min(len(excess), _BATCH * len(x)))[-_BATCH * len(x) :]
            self._taken[nearest[excess[nearest] > -_NEAR * worst]] = True
        return bool(worst > 0)

    def attempt(self, *, log: bool) -> Attempt:
        """One run for the program's own vectors, with its duals."""
        x, _, flag, info = (
            self._model.solve() if self._flag >= 0 else (None, 0, self._flag, {"iterations": 0})
        )
        message, iterations = f"exit flag {flag}", min(info["iterations"], self._settings["iter_limit"])
        if log:
            print(  # it has no log of its own
                f"DAQP\n  variables: {len(self._q)}\n  rows: {len(self._A)}\n  iterations: {iterations}\n  {message}"
            )
        if flag < 0:
            return Attempt(message, iterations=iterations, stopped=_STATUSES.get(flag) is Status.LIMIT)
        z, duals = np.zeros(len(self._b)), np.asarray(info["lam"])
        z[self._lowers] = np.maximum(-duals, 0.0)
        z[self._uppers] = np.where(np.arange(len(duals)) < self._zero, duals, np.maximum(duals, 0.0))
        return Attempt(message, np.array(x), z[:-1], iterations)
