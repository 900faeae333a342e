"""The problem that users solve, and its compiled form."""

import time
from typing import Any, cast

import attrs
import numpy as np

from lqdsl.conic import Backend, ConicProgram, get_backend
from lqdsl.errors import ModelError, within_memory
from lqdsl.form.dates import speaking
from lqdsl.form.standard import StandardForm
from lqdsl.formulations import Certified, Formulation
from lqdsl.formulations.base import checked_number
from lqdsl.formulations.conclusion import attempt, conclude
from lqdsl.kernel.reproducing import Kernel
from lqdsl.model import Declaration
from lqdsl.model.lowering.free import Horizons
from lqdsl.model.lowering.uncertainty import require_certain
from lqdsl.model.lowering.unweighted import require_gridded, require_plain
from lqdsl.outer.horizon.conclusion import solve_free
from lqdsl.outer.rounds import OuterSolver
from lqdsl.outer.solve import solve_outer, without_choices
from lqdsl.results.solution import Solution


class CompiledProblem:
    """A problem, a formulation and a backend, ready to be solved for many values of the parameters.

    It keeps the kernel's cells and the last mesh between solves, so one object serves one thread at a time.
    """

    def __init__(
        self, problem: Declaration, formulation: Formulation | None, backend: str | Backend | None
    ) -> None:
        began = time.perf_counter()
        formulation = Certified() if formulation is None else formulation
        if not isinstance(formulation, Formulation):
            raise ModelError(
                f"the formulation must be an object such as lq.Certified() or lq.SOC(200), not {formulation!r}"
            )
        if problem._horizons is not None and not isinstance(formulation, Certified):
            raise ModelError(
                f"{formulation!r} needs a fixed horizon; solve {problem.horizon!r} with lq.Certified()"
            )
        self._problem, self._formulation = problem, formulation
        self._backend = None if backend is None else get_backend(backend)
        form, certified = problem._default, isinstance(formulation, Certified)
        if not certified:
            require_certain(form, type(formulation).__name__, "Solve with lq.Certified()")
        elif problem._horizons is not None and form.regions:
            raise ModelError(
                f"KeepOut {form.regions[0].name!r} needs a fixed horizon, since the way round is sought for one. "
                f"Solve for several in place of {problem.horizon!r}"
            )
        elif form.sensor is not None:
            raise ModelError(
                "Problem.solve cannot take a Sensor, since a plan's feedback acts on the exact state. Use "
                "lq.Controller, or leave the sensor out"
            )
        if not certified and form.hold is None:
            require_gridded(form, type(formulation).__name__)
        with within_memory(lambda: f"the tables of {formulation!r}"):
            self._judge = formulation._judge(without_choices(form))
            self._plan = formulation._plan(self._judge)
        self._spent = time.perf_counter() - began

    @property
    def program(self) -> ConicProgram:
        """The scaled conic program, for the parameter values of the last solve.

        ``Certified`` solves many: this is the one behind its last solution, or its first before any solve.
        Where a problem takes several solves, as with a free final time, it stays that first one.
        """
        with np.errstate(all="ignore"), within_memory(lambda: "the program"):
            return self._plan.program(self._judge, self._plan.session(self._backend))

    def solve(self, /, **parameter_values: Any) -> Solution:
        """Solve with these values of the parameters; the others keep the values that they were declared with."""
        return self._solve(parameter_values, thorough=True)

    def _solve(self, parameter_values: dict[str, Any], *, thorough: bool) -> Solution:
        """With ``thorough`` off, an infeasibility is proven but no time goes into its remedies."""
        with speaking(self._problem.calendar), within_memory(lambda: "the problem's data or the checks"):
            if self._problem._horizons is not None:
                return self._search(self._problem._horizons, parameter_values)
            return self._solve_form(self._problem.standard_form(**parameter_values), thorough=thorough)

    def _solve_form(self, form: StandardForm, *, thorough: bool) -> Solution:
        began, self._spent = time.perf_counter() - self._spent, 0.0
        if not form.is_plain:
            solver = OuterSolver(cast(Certified, self._formulation), self._backend, thorough=thorough)
            with np.errstate(all="ignore"):
                return solve_outer(solver, form, time.perf_counter() - began)
        if form is not self._judge.declared:
            self._judge = self._formulation._judge(form)
        answer = attempt(self._judge, self._plan, self._backend, thorough=thorough)
        return conclude(self._judge, self._formulation, answer, time.perf_counter() - began)

    def _search(self, horizons: Horizons, parameter_values: dict[str, Any]) -> Solution:
        """Solve for a free final time."""
        spent, self._spent = self._spent, 0.0
        free = horizons.bound(parameter_values, self._problem._template.bind(parameter_values).parameters)
        with np.errstate(all="ignore"):
            return solve_free(free, cast(Certified, self._formulation), self._backend, spent)

    def __repr__(self) -> str:
        return f"CompiledProblem({self._formulation}, parameters={list(self._problem.parameters)})"


@attrs.frozen(eq=False, repr=False)
class Problem(Declaration):
    """A linear-quadratic optimal control problem on [0, horizon]. It is checked when built.

    Attributes:
        system: The dynamics.
        horizon: A positive number, ``math.inf``, or ``Free(least, most)`` for one that the solver chooses.
        cost: What to minimise.
        waypoints: ``Waypoint`` and ``Link`` objects. The initial state is the waypoint at 0.
        constraints: ``PathConstraint`` and ``IntegralConstraint`` objects, or bare relations.
        hold: A ``Hold``, or its period or times, if the inputs are held between samples.

    Examples:
        The least fuel for a move, under a limit on the force:

        >>> fuel = lq.Cost.integral(abs(force))
        >>> move = lq.Problem(cart, horizon=2, cost=fuel, waypoints=ends, constraints=[abs(force) <= 2])
        >>> solution = move.solve()
        >>> solution.guaranteed, round(solution.cost, 4)
        (True, 1.1716)
    """

    def solve(
        self, formulation: Formulation | None = None, *, backend: str | Backend | None = None
    ) -> Solution:
        """Solve, and verify the trajectory.

        Args:
            formulation: By default ``Certified()``.
            backend: A registered name, or a backend object with its options. By default the best available.

        Raises:
            InfeasibleError: With the constraints that conflict.
            UnboundedError: With the free direction.
            SolverError: With the best safe solution, if there is one.
        """
        return self.compile(formulation, backend=backend).solve()

    def compile(
        self, formulation: Formulation | None = None, *, backend: str | Backend | None = None
    ) -> CompiledProblem:
        """Prepare for solves that differ in the values of the parameters only."""
        return CompiledProblem(self, formulation, backend)

    def kernel(self, *, norm_weight: float = 1.0) -> Kernel:
        """The reproducing kernel of the dynamics and the running cost; ``norm_weight`` is as for ``SOC``."""
        require_plain(self.standard_form(), "Problem.kernel")
        return Kernel(self.standard_form(), checked_number(norm_weight, "kernel: norm_weight"))
