"""Pyomo, with HiGHS by default or with any other solver that Pyomo can reach."""

import contextlib
import importlib
import logging
import signal
import threading
from collections.abc import Iterator
from types import FrameType
from typing import Any, ClassVar, Literal

import attrs

from lqdsl.conic import (
    Availability,
    BackendOptions,
    Capabilities,
    ConicProgram,
    ConicResult,
    ModelError,
    Status,
)

from . import _pyomo_model, _scheduler
from ._checked import Attempt, Budget, solve_checked
from ._cuts import solve_by_qps
from ._kkt import default_tolerance, largest

_INSTALL = 'pip install "lqdsl[pyomo]"'
# Solvers that take ‖y‖² <= t² with t >= 0, by the first word of their Pyomo name.
_TAKE_QUADRATIC = {"baron", "cplex", "cyipopt", "gurobi", "ipopt", "knitro", "pounce", "scip", "xpress"}
# Pyomo's interfaces to these raise when they are asked for duals.
_WITHOUT_DUALS = {"scip"}
# By default Ipopt stops at 1e-8, and relaxes every bound by as much: both are more than a guarantee allows.
_DEFAULT_OPTIONS = {"ipopt": {"tol": 1e-11, "bound_relax_factor": 0.0}}

# The tightest that HiGHS takes. Its answers are polished and checked afterwards.
_HIGHS_TOLERANCE = 1e-10
# The least that HiGHS keeps. Its default of 1e-9 cuts the weak couplings of stiff systems.
_SMALLEST_ENTRY = 1e-12
# An interior-point method that has not converged by now will not.
_INTERIOR_ITERATIONS = 200
# For each row and variable: past these the method is cycling. The active-set method's steps are dear.
_SIMPLEX_STEPS = 10
_ACTIVE_SET_STEPS = 2
# HiPO on the normal equations returns wrong optima of QPs.
_INTERIOR = {"solver": "hipo", "hipo_system": "augmented", "run_crossover": "off"}
_COUNTS = ("ipm_iteration_count", "qp_iteration_count", "simplex_iteration_count")

# Pyomo redirects the process's output around each solve, which two threads cannot do at once.
_ONE_AT_A_TIME = threading.RLock()


def _check_solver(backend: object, field: object, solver: object) -> None:
    if not isinstance(solver, str) or not solver:
        raise ModelError(f"Pyomo: solver must be the name of a Pyomo solver, not {solver!r}")


def _check_cones(backend: object, field: object, cones: object) -> None:
    if cones not in (None, "cuts", "quadratic"):
        raise ModelError(f"Pyomo: cones must be 'cuts', 'quadratic' or None, not {cones!r}")


@attrs.frozen(kw_only=True)
class Pyomo(BackendOptions):
    """The ``"pyomo"`` backend. ``options`` go to the solver under its own names.

    Attributes:
        solver: A name that Pyomo's ``SolverFactory`` knows. The solver must take convex QPs.
        cones: How it gets second-order cones: as ``"quadratic"`` constraints, or as ``"cuts"`` in a
            sequence of QPs. ``None`` chooses by the solver's name.
    """

    name: ClassVar[str] = "pyomo"
    capabilities: ClassVar[Capabilities] = Capabilities(second_order_cones=True, priority=20)

    solver: str = attrs.field(default="highs", validator=_check_solver)
    cones: Literal["cuts", "quadratic"] | None = attrs.field(default=None, validator=_check_cones)

    def __attrs_post_init__(self) -> None:
        if self.solver == "highs" and self.cones == "quadratic":
            raise ModelError("Pyomo: HiGHS takes no quadratic constraints; use cones='cuts'")
        if self.solver != "highs" and self.max_iterations is not None:
            raise ModelError(
                f"Pyomo has no common name for an iteration limit; give {self.solver}'s own in options"
            )

    def availability(self) -> Availability:
        """Whether Pyomo imports, and finds the solver and its licence."""
        try:
            import pyomo.environ as pyo
            from pyomo.version import version

            if self.solver == "highs":
                # Without the extras, HiGHS silently swaps its interior-point method for a weaker one.
                highspy = importlib.import_module("highspy")
                importlib.import_module("highspy_extras")

                # Building a Highs object, to ask it, prints a banner.
                parts = highspy.HIGHS_VERSION_MAJOR, highspy.HIGHS_VERSION_MINOR, highspy.HIGHS_VERSION_PATCH
                return Availability(version=f"{version} (HiGHS {'.'.join(map(str, parts))})")
        except ImportError as error:
            return Availability(reason=str(error), remedy=_INSTALL)
        try:
            with self._quiet():
                solver = pyo.SolverFactory(self.solver)
                if not solver.available(exception_flag=False):
                    reason = f"Pyomo does not find the solver {self.solver!r}"
                elif hasattr(solver, "license_is_valid") and not solver.license_is_valid():
                    reason = f"the solver {self.solver!r} has no valid licence"
                else:
                    return Availability(version=f"{version} ({self.solver})")
        except Exception as error:  # each of Pyomo's interfaces has errors of its own
            reason = f"Pyomo cannot start the solver {self.solver!r} ({error})"
        remedy = "install and license it, or use solver='highs'"
        return Availability(version=version, reason=reason, remedy=remedy)

    def model(self, program: ConicProgram) -> Any:
        """The program as a Pyomo ``ConcreteModel``, to inspect, write out or solve by other means.

        It has the variables ``x``, the ``objective`` and the constraints ``row``, indexed as in the program.
        The rows of second-order cones define the slack ``s``, and ``cone`` holds their quadratic constraints.
        """
        return _pyomo_model.build(program)

    def solve(self, program: ConicProgram) -> ConicResult:
        """Solve the program, and check the answer's residuals."""
        solver = self._highs if self.solver == "highs" else self._other
        form = self.cones or ("quadratic" if self._family in _TAKE_QUADRATIC else "cuts")
        budget = Budget(self)
        with self._quiet():
            if self.solver == "highs":
                _check_highs_options(self.options)
            if form == "cuts" or not program.cones.second_order:
                return solve_by_qps(program, solver, budget)
            result = solve_checked(program, solver, budget, self.tolerance or default_tolerance(program))
            if result.status is Status.FAILED and self.cones is None:
                # Quadratic constraints degenerate at a cone's apex, and give no certificate or ray.
                again = solve_by_qps(program, solver, budget)
                return result if again.status is Status.FAILED else again
            return result

    @property
    def _family(self) -> str:
        return self.solver.split("_")[0]

    @contextlib.contextmanager
    def _quiet(self) -> Iterator[None]:
        """Hold back Pyomo's logger, which writes to standard output."""
        with _ONE_AT_A_TIME:
            logger = logging.getLogger("pyomo")
            level = logger.level
            logger.setLevel(level if self.log else logging.CRITICAL)
            try:
                yield
            finally:
                logger.setLevel(level)

    def _highs(self, qp: ConicProgram, budget: Budget) -> Iterator[Attempt]:
        """The interior-point method, and then the active-set one. For an LP, simplex comes first."""
        from pyomo.contrib.solver.common.util import NoDualsError, NoSolutionError

        # HiGHS drops small entries of the Hessian, however small all of them are.
        size = max(largest(qp.P.data), largest(qp.q)) or 1.0
        model = _pyomo_model.build(attrs.evolve(qp, P=qp.P / size, q=qp.q / size))
        methods: list[dict[str, Any]] = [_INTERIOR, {"solver": "qpasm"}]
        if not qp.P.count_nonzero():
            methods = [{"solver": "simplex"}, _INTERIOR]
        for method in methods[: 1 if "solver" in self.options else None]:
            options = {
                "primal_feasibility_tolerance": max(self.tolerance or 0.0, _HIGHS_TOLERANCE),
                "dual_feasibility_tolerance": max(self.tolerance or 0.0, _HIGHS_TOLERANCE),
                "ipm_optimality_tolerance": max(self.tolerance or 0.0, _HIGHS_TOLERANCE),
                "ipm_iteration_limit": budget.iterations(_INTERIOR_ITERATIONS),
                "qp_iteration_limit": budget.iterations(_ACTIVE_SET_STEPS * (qp.rows + qp.variables)),
                "simplex_iteration_limit": budget.iterations(_SIMPLEX_STEPS * (qp.rows + qp.variables)),
                **method,
                **self.options,
            }
            solver = _highs_interface()
            with _scheduler.fresh(), _deferred_interrupt(solver):
                results = solver.solve(
                    model,
                    tee=self.log,
                    time_limit=budget.seconds,
                    solver_options=options,
                    load_solutions=False,
                    raise_exception_on_nonoptimal_result=False,
                )
            condition = results.termination_condition.name
            attempt = Attempt(
                f"HiGHS ({options['solver']}): {condition}",
                iterations=sum(max(getattr(results.extra_info, count, 0), 0) for count in _COUNTS),
                stopped=condition in ("iterationLimit", "maxTimeLimit"),
            )
            with contextlib.suppress(NoSolutionError, NoDualsError):
                results.solution_loader.load_vars()
                model.dual.update(results.solution_loader.get_duals())
                z = _pyomo_model.dual(model, qp.rows)
                attempt = attrs.evolve(
                    attempt, x=_pyomo_model.primal(model), z=None if z is None else size * z
                )
            yield attempt

    def _other(self, program: ConicProgram, budget: Budget) -> Iterator[Attempt]:
        """One run through the interface that all of Pyomo's solvers share."""
        import pyomo.environ as pyo

        model = _pyomo_model.build(program)
        if self._family in _WITHOUT_DUALS:
            model.dual.direction = pyo.Suffix.LOCAL
        limit = {} if budget.seconds is None else {"timelimit": budget.seconds}
        try:
            solver = pyo.SolverFactory(self.solver)
            solver.options.update({**_DEFAULT_OPTIONS.get(self._family, {}), **self.options})
            results = solver.solve(model, tee=self.log, load_solutions=False, **limit)
            condition = str(results.solver.termination_condition)
            stopped = condition in ("maxTimeLimit", "maxIterations", "maxEvaluations")
            attempt = Attempt(f"{self.solver}: {condition}", stopped=stopped)
            if pyo.check_optimal_termination(results):
                model.solutions.load_from(results)
                x, z = _pyomo_model.primal(model), _pyomo_model.dual(model, program.rows)
                attempt = attrs.evolve(attempt, x=x, z=z)
        except Exception as error:  # each of Pyomo's interfaces has errors of its own
            attempt = Attempt(f"{self.solver}: {type(error).__name__}: {error}")
        yield attempt


def _highs_interface() -> Any:
    """Pyomo's interface to HiGHS, made to keep small entries: its own options arrive after the matrices."""
    from pyomo.contrib.solver.solvers.highs import Highs

    class Keeping(Highs):  # type: ignore[misc]
        def add_block(self, block: Any) -> None:
            if (highs := getattr(self, "_solver_model", None)) is not None:
                highs.setOptionValue("small_matrix_value", _SMALLEST_ENTRY)
            super().add_block(block)

    return Keeping()


def _check_highs_options(options: Any) -> None:
    """Pyomo passes over an option that HiGHS rejects, so ask HiGHS first."""
    import highspy
    from pyomo.common.tee import capture_output

    for key, value in options.items():
        with capture_output(capture_fd=True):
            probe = highspy.Highs()
            probe.silent()
        try:
            accepted = probe.setOptionValue(key, value) == highspy.HighsStatus.kOk
        except TypeError:
            accepted = False
        if not accepted:
            raise ModelError(f"Pyomo: cannot set HiGHS's option {key!r} to {value!r}")


@contextlib.contextmanager
def _deferred_interrupt(solver: Any) -> Iterator[None]:
    """On Ctrl-C, ask HiGHS to stop and raise afterwards: HiPO does not survive an exception in a callback."""
    handler = signal.getsignal(signal.SIGINT)
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        yield
        return
    pressed = False

    def note(number: int, frame: FrameType | None) -> None:
        nonlocal pressed
        pressed = True
        if (highs := getattr(solver, "_solver_model", None)) is not None:
            highs.cancelSolve()

    signal.signal(signal.SIGINT, note)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if pressed:
            handler(signal.SIGINT, None)
