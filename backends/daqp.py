"""DAQP, a dual active-set solver for small dense QPs. From its last active set it takes microseconds."""

from collections.abc import Iterator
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

from . import _kkt
from ._checked import Attempt, Budget, solve_checked

_TOLERANCE = 1e-12  # on the rows that are left out of the active set; those in it hold to rounding
_ITERATIONS = 10_000
_DAMPED = {"primal_tol": 1e-7, "eps_prox": 1e-3}  # for a second run, which then only has to come near
_OPEN = 1e30  # DAQP's infinity
_EQUALITY = 5  # its flags for a row that is active, and stays so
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
        return _Workspace(program, self._settings(Budget(self)))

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
        return {**own, "time_limit": budget.seconds or 0.0, **self.options}

    def _attempts(self, program: ConicProgram, budget: Budget) -> Iterator[Attempt]:
        yield _Workspace(program, self._settings(budget)).attempt(log=self.log)
        yield _Workspace(program, self._settings(budget) | _DAMPED).attempt(log=self.log)


class _Workspace:
    """A program in DAQP's terms, lower <= Ax <= upper, where two opposite rows are one."""

    def __init__(self, program: ConicProgram, settings: dict[str, Any]) -> None:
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
        self._sides = np.array([upper, lower], np.intp)
        self._signs = np.ones(self._sides.shape)
        self._signs[1, zero:] = -1.0
        self._b, self._q = np.append(program.b, _OPEN), program.q.copy()
        self._P, self._A, self._zero = program.P.toarray(), A[upper], zero
        self._model, self._settings, self._ready = daqp.Model(), settings, False
        for key in settings.keys() - self._model.settings.keys():
            raise ModelError(f"Daqp: there is no option {key!r}; there are {', '.join(self._model.settings)}")

    def _run(self, q: Floats | None) -> tuple[Any, int, dict[str, Any]]:
        bounds = self._b.take(self._sides)
        bounds *= self._signs
        if q is not None:
            self._q = q.copy()
        if self._ready:
            flag = self._model.update(f=None if q is None else self._q, bupper=bounds[0], blower=bounds[1])
        else:
            flag = self._set_up(bounds)
        self._bounds, self._ready = bounds, False  # DAQP keeps pointers into the arrays that it is given
        if flag < 0:
            return None, flag, {"iterations": 0}
        x, _, flag, info = self._model.solve()
        self._ready = flag > 0  # a failure may leave a singular active set, which is no start for the next
        return x, flag, info

    def _set_up(self, bounds: Floats) -> int:
        self._senses = np.zeros(len(self._A), np.intc)
        self._senses[: self._zero] = _EQUALITY
        try:
            self._model.settings = self._settings
        except (TypeError, OverflowError) as error:
            raise ModelError(f"Daqp: cannot set the options {self._settings}: {error}") from None
        return int(self._model.setup(self._P, self._q, self._A, bounds[0], bounds[1], self._senses)[0])

    def solve(self, q: Floats | None, b: Floats) -> ConicResult:
        self._b[:-1] = b
        x, flag, info = self._run(q)
        if flag > 0:
            return ConicResult(Status.OPTIMAL, x, None, info["iterations"])
        return ConicResult(_STATUSES.get(flag, Status.FAILED), message=f"exit flag {flag}")

    def attempt(self, *, log: bool) -> Attempt:
        """One run for the program's own vectors, with its duals."""
        x, flag, info = self._run(None)
        message, iterations = f"exit flag {flag}", min(info["iterations"], self._settings["iter_limit"])
        if log:
            print(  # it has no log of its own
                f"DAQP\n  variables: {len(self._q)}\n  rows: {len(self._A)}\n  iterations: {iterations}\n  {message}"
            )
        if flag < 0:
            return Attempt(message, iterations=iterations, stopped=_STATUSES.get(flag) is Status.LIMIT)
        z, duals = np.zeros(len(self._b)), np.asarray(info["lam"])
        z[self._sides[1]] = np.maximum(-duals, 0.0)
        z[self._sides[0]] = np.where(self._senses == 0, np.maximum(duals, 0.0), duals)
        return Attempt(message, np.array(x), z[:-1], iterations)
