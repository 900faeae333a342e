"""The problem that users solve, and its compiled form."""

import time
from typing import Any, cast

import attrs
import numpy as np

from lqdsl.conic import Backend, ConicProgram, get_backend
from lqdsl.errors import ModelError, SolverError
from lqdsl.formulations import Certified, Formulation
from lqdsl.formulations.base import Plan, checked_number, pack
from lqdsl.kernel.reproducing import Kernel
from lqdsl.model import Declaration
from lqdsl.model.free import Horizons
from lqdsl.model.standard import StandardForm
from lqdsl.model.unweighted import require_plain
from lqdsl.reductions.base import Chain, Outcome
from lqdsl.reductions.budgets.pricing import Pricing, needs_pricing
from lqdsl.reductions.fuel import Fuel
from lqdsl.reductions.horizon.search import Search
from lqdsl.reductions.horizon.trials import Trials
from lqdsl.reductions.infinite import InfiniteHorizon
from lqdsl.reductions.integrals import Integrals
from lqdsl.reductions.peaks import Peaks
from lqdsl.reductions.rates import ContinuousRates, SampledRates
from lqdsl.results.solution import Solution
from lqdsl.solve.session import Session


def _reductions() -> Chain:
    """What every problem goes through before a formulation sees it."""
    return Chain(InfiniteHorizon(), Fuel(), ContinuousRates(), SampledRates(), Peaks(), Integrals())


def _run(plan: Plan, form: StandardForm, session: Session, *, thorough: bool) -> Outcome:
    try:
        return plan.solve(form, session, thorough=thorough)
    except MemoryError:
        sizes = f"{form.n} states and {form.m} inputs"
        raise SolverError(f"the memory ran out on {session.size}, for {sizes}") from None


class _Steps:
    """The ``Solver`` behind a free final time and behind priced budgets, which take several solves each."""

    def __init__(self, certified: Certified, backend: Backend | None) -> None:
        self._certified, self._backend = certified, backend
        self._sessions: list[Session] = []

    def __call__(self, form: StandardForm, tol: float, seconds: float, *, thorough: bool) -> Outcome:
        if needs_pricing(form):
            return Pricing(form, self).solve(tol, seconds)
        reductions = _reductions()
        reduced = reductions.apply(form)
        plan = attrs.evolve(self._certified, tol=tol, time_limit=seconds)._plan(reduced)
        self._sessions.append(session := plan.session(self._backend))
        return reductions.invert(_run(plan, reduced, session, thorough=thorough))

    def timed(self, outcome: Outcome) -> Outcome:
        """The outcome with the backends' time over all steps."""
        seconds = sum(session.backend_seconds for session in self._sessions)
        return attrs.evolve(outcome, statistics=attrs.evolve(outcome.statistics, solve_seconds=seconds))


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
        form = problem._default
        if isinstance(formulation, Certified) and needs_pricing(form):
            form = Pricing(form, _Steps(formulation, self._backend)).relaxation()
        self._form = _reductions().apply(form)
        self._plan = formulation._plan(self._form)
        self._spent = time.perf_counter() - began

    @property
    def program(self) -> ConicProgram:
        """The scaled conic program, for the parameter values of the last solve.

        ``Certified`` solves many: this is the one behind its last solution, or its first before any solve.
        With a free final time, or a budget on squares, it is always the first of the first step.
        """
        with np.errstate(all="ignore"):
            return self._plan.program(self._form, self._plan.session(self._backend))

    def solve(self, /, **parameter_values: Any) -> Solution:
        """Solve with these values of the parameters; the others keep the values that they were declared with."""
        return self._solve(parameter_values, thorough=True)

    def _solve(self, parameter_values: dict[str, Any], *, thorough: bool) -> Solution:
        """With ``thorough`` off, an infeasibility is proven but no time goes into its remedies."""
        if self._problem._horizons is not None:
            return self._search(self._problem._horizons, parameter_values)
        return self._solve_form(self._problem.standard_form(**parameter_values), thorough=thorough)

    def _solve_form(self, form: StandardForm, *, thorough: bool) -> Solution:
        began, self._spent = time.perf_counter() - self._spent, 0.0
        with np.errstate(all="ignore"):  # what overflows fails its check, and is reported there
            if isinstance(certified := self._formulation, Certified) and needs_pricing(form):
                steps = _Steps(certified, self._backend)
                outcome = steps.timed(steps(form, certified.tol, certified.time_limit, thorough=thorough))
            else:
                reductions, session = _reductions(), self._plan.session(self._backend)
                self._form = reductions.apply(form)
                outcome = reductions.invert(_run(self._plan, self._form, session, thorough=thorough))
        return self._packed(form, outcome, began)

    def _search(self, horizons: Horizons, parameter_values: dict[str, Any]) -> Solution:
        """Solve for a free final time."""
        began, self._spent = time.perf_counter() - self._spent, 0.0
        parameters = self._problem._template.bind(parameter_values).parameters
        steps = _Steps(certified := cast(Certified, self._formulation), self._backend)
        trials = Trials(horizons, parameter_values, steps, certified.time_limit)
        with np.errstate(all="ignore"):
            horizon, outcome = Search(trials, certified.tol).run()
        form = attrs.evolve(trials.form(horizon), parameters=parameters, free=(horizons.least, horizons.most))
        return self._packed(form, steps.timed(outcome), began)

    def _packed(self, form: StandardForm, outcome: Outcome, began: float) -> Solution:
        solution = pack(form, self._formulation, outcome, time.perf_counter() - began)
        if outcome.shortfall is not None and not solution.guaranteed:
            raise SolverError(outcome.shortfall)
        if outcome.shortfall is not None:
            raise SolverError(
                f"{outcome.shortfall} The best safe solution is this error's .solution", solution
            )
        return solution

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
