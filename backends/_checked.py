"""Running a solver whose word is not taken on trust, within one budget of time and iterations."""

import time
from collections.abc import Callable, Iterator

import attrs

from lqdsl.conic import BackendOptions, ConicProgram, ConicResult, Floats, Status

from . import _evidence, _kkt
from ._polish import polished
from ._rescue import rescued

# An answer with larger residuals is wrong, not rough, and is no start for finishing.
_ROUGH = 0.5


@attrs.define
class Budget:
    """What is left of the user's limits, over all the solver's runs on one program."""

    options: BackendOptions
    used: int = 0
    started: float = attrs.field(factory=time.perf_counter)

    @property
    def seconds(self) -> float | None:
        """The time left, if it is limited."""
        limit = self.options.time_limit
        return None if limit is None else max(limit - (time.perf_counter() - self.started), 0.0)

    def iterations(self, default: int) -> int:
        """The iterations left, or the default for one run if they are not limited."""
        limit = self.options.max_iterations
        return default if limit is None else max(int(limit) - self.used, 0)

    def exhausted(self) -> ConicResult | None:
        """The result to give if a limit has been reached."""
        if self.seconds == 0:
            return ConicResult(Status.LIMIT, message=f"time limit of {self.options.time_limit:g} s reached")
        if self.iterations(1) == 0:
            return ConicResult(Status.LIMIT, message=f"limit of {self.used} iterations reached")
        return None


@attrs.frozen(eq=False)
class Attempt:
    """What one run of a solver left, right or wrong. ``stopped`` means by a limit."""

    message: str
    x: Floats | None = None
    z: Floats | None = None
    iterations: int = 0
    stopped: bool = False


# Yields one attempt for each of the solver's methods, and is only advanced while they fall short.
Solver = Callable[[ConicProgram, Budget], Iterator[Attempt]]


def solve_checked(program: ConicProgram, solver: Solver, budget: Budget, tolerance: float) -> ConicResult:
    """Run the solver until residuals, a certificate or a ray settle the program."""
    if spent := budget.exhausted():
        return spent
    results: list[ConicResult] = []
    for attempt in solver(program, budget):
        budget.used += attempt.iterations
        if attempt.stopped and (spent := budget.exhausted()):
            return spent
        result = _judged(program, attempt, tolerance)
        if result.status is Status.OPTIMAL:
            return result
        feasible = result.x is not None and _kkt.primal_error(program, result.x) <= tolerance
        if not results and not feasible and (proof := _disproved(program, budget, attempt.message)):
            return proof
        results.append(result)
        for better in _finishing(program, attempt, budget):
            results.append(_judged(program, better, tolerance))
            if results[-1].status is Status.OPTIMAL:
                return results[-1]
        if budget.exhausted():
            break
    errors = {result: _kkt.error(program, result.x, result.z) for result in results if result.x is not None}
    return min(errors, key=errors.__getitem__) if errors else budget.exhausted() or results[0]


def _judged(program: ConicProgram, attempt: Attempt, tolerance: float) -> ConicResult:
    result = ConicResult(Status.FAILED, message=attempt.message)
    if attempt.x is not None:
        x, z = (attempt.x, None) if attempt.z is None else polished(program, attempt.x, attempt.z)
        result = _kkt.graded(program, x, z, tolerance, attempt.message)
    return attrs.evolve(result, status=Status.LIMIT) if attempt.stopped and not result.solved else result


def _finishing(program: ConicProgram, attempt: Attempt, budget: Budget) -> Iterator[Attempt]:
    """Ever better answers from a rough one, for as long as the budget lasts."""
    x, z = attempt.x, attempt.z
    if attempt.stopped or program.cones.second_order or x is None or z is None or budget.exhausted():
        return
    if _kkt.error(program, x, z) > _ROUGH:
        return
    for point in rescued(program, x, program.cones.clip_dual(z)):
        yield Attempt(f"{attempt.message}, then the method of multipliers", *point)
        if budget.exhausted():
            return


def _disproved(program: ConicProgram, budget: Budget, words: str) -> ConicResult | None:
    if program.cones.second_order:
        return None
    if (z := _evidence.certificate(program, budget.seconds)) is not None:
        return ConicResult(Status.INFEASIBLE, z=z, message=f"{words}; an LP found a Farkas certificate")
    if (x := _evidence.ray(program, budget.seconds)) is not None:
        return ConicResult(Status.UNBOUNDED, x=x, message=f"{words}; an LP found a ray")
    return None
