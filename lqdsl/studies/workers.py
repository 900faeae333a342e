"""Solving the cases of a sweep, here or on an executor's threads and processes."""

import concurrent.futures
import functools
import pickle
import threading
import time
import uuid
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import attrs

from lqdsl.arrays import Floats
from lqdsl.conic import Backend
from lqdsl.errors import LqdslError, ModelError, SolverError
from lqdsl.formulations import Formulation
from lqdsl.model.data.checks import brief
from lqdsl.problem import CompiledProblem, Problem
from lqdsl.results.solution import Solution
from lqdsl.studies.running import status_of

Values: TypeAlias = dict[str, float | Floats]

# A compiled problem serves one thread at a time, so each worker thread keeps that of its last sweep.
_worker = threading.local()


@attrs.frozen(eq=False, kw_only=True)
class Case:
    """One row of a sweep. A figure that the case does not have is ``None``.

    Attributes:
        parameters: The swept values by name: floats, or vectors of shape (k,).
        status: ``"solved"``, ``"infeasible"``, ``"unbounded"``, ``"refused"`` if the values make no sense
            together, or ``"failed"``. A failed case still has the figures of its best safe solution, if any.
        message: The error's message, unless it is solved.
        cost: As on a ``Solution``.
        lower_bound: Likewise.
        gap: Likewise.
        guaranteed: Likewise; false without a solution.
        seconds: The time that its solve took.
        solution: The ``Solution``, if there is one and solutions are kept.
    """

    parameters: Values
    status: str = "solved"
    message: str | None = None
    cost: float | None = None
    lower_bound: float | None = None
    gap: float | None = None
    guaranteed: bool = False
    seconds: float | None = None
    solution: Solution | None = attrs.field(default=None, repr=False)


def solve_case(compiled: CompiledProblem, values: Values, *, keep: bool) -> Case:
    """Solve for these values. A failure becomes the case's status."""
    began, case = time.perf_counter(), Case(parameters=values)
    solution: Solution | None
    try:
        solution = compiled._solve(values, thorough=False)
    except LqdslError as error:
        solution = error.solution if isinstance(error, SolverError) else None
        case = attrs.evolve(case, status=status_of(error), message=str(error))
    except Exception as error:  # from a stranger's backend, say: the other cases may still be good
        solution, case = None, _crashed(values, error)
    case = attrs.evolve(case, seconds=time.perf_counter() - began)
    if solution is None:
        return case
    return attrs.evolve(
        case,
        cost=solution.cost,
        lower_bound=solution.lower_bound,
        gap=solution.gap,
        guaranteed=solution.guaranteed,
        solution=solution if keep else None,
    )


def _crashed(values: Values, error: BaseException) -> Case:
    return Case(parameters=values, status="failed", message=f"{type(error).__name__}: {error}")


@attrs.frozen(eq=False)
class WorkerSetup:
    """What a worker needs to compile the problem."""

    problem: Problem
    formulation: Formulation | None
    backend: str | Backend | None


class _Job:
    """One sweep's recipe on its way to the workers. It is pickled once at most, and never for threads."""

    def __init__(self, token: str, recipe: WorkerSetup | bytes, keep: bool) -> None:
        self.token, self.recipe, self.keep = token, recipe, keep

    @functools.cached_property
    def pickled(self) -> bytes:
        """The recipe as bytes."""
        if isinstance(self.recipe, bytes):
            return self.recipe
        try:
            import cloudpickle  # type: ignore[import-untyped]

            dumps, remedy = cloudpickle.dumps, "Use a ThreadPoolExecutor"
        except ImportError:
            dumps, remedy = pickle.dumps, "For lambdas and local functions, run `pip install cloudpickle`"
        try:
            return bytes(dumps(self.recipe))
        except Exception as error:
            raise ModelError(
                f"sweep: the problem or its backend cannot be sent to another process ({error}). {remedy}, "
                "or define its functions at the top of a module that the workers can import"
            ) from error

    def __reduce__(self) -> tuple[Any, ...]:
        return _Job, (self.token, self.pickled, self.keep)


def _work(job: _Job, values: Values) -> Case:
    if getattr(_worker, "token", None) != job.token:
        recipe = pickle.loads(job.recipe) if isinstance(job.recipe, bytes) else job.recipe
        _worker.compiled = recipe.problem.compile(recipe.formulation, backend=recipe.backend)
        _worker.token = job.token
    return solve_case(_worker.compiled, values, keep=job.keep)


def checked_executor(executor: Any) -> concurrent.futures.Executor:
    """The executor itself, or that of a Dask client."""
    if not isinstance(executor, type) and hasattr(executor, "get_executor"):
        executor = executor.get_executor(pure=False)
    if not isinstance(executor, concurrent.futures.Executor):
        raise ModelError(
            f"executor must be a concurrent.futures executor or a Dask client, but is {brief(executor)}"
        )
    return executor


def solve_on(
    executor: concurrent.futures.Executor,
    recipe: WorkerSetup,
    grid: Sequence[Values],
    *,
    keep: bool,
    advance: Callable[[], None],
) -> list[Case]:
    """The cases in the grid's order. Whatever ends this early, Ctrl-C included, cancels those that wait."""
    job = _Job(uuid.uuid4().hex, recipe, keep)
    if isinstance(executor, concurrent.futures.ProcessPoolExecutor) or type(executor).__module__.startswith(
        "distributed."
    ):
        _ = job.pickled  # these would bury the reason under an error of their own
    places: dict[concurrent.futures.Future[Case], int] = {}
    cases: dict[int, Case] = {}
    try:
        for place, values in enumerate(grid):
            try:
                places[executor.submit(_work, job, values)] = place
            except concurrent.futures.BrokenExecutor as error:
                cases[place] = _crashed(values, error)
        for future in concurrent.futures.as_completed(places):
            place = places[future]
            try:
                cases[place] = future.result()
            except Exception as error:  # the worker died, or could not load the problem
                cases[place] = _crashed(grid[place], error)
            advance()
    finally:
        for future in reversed(places):  # the last first, so that workers do not race ahead of this loop
            future.cancel()
    return [cases[place] for place in range(len(grid))]
