"""One problem solved over a grid of parameter values."""

import functools
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from lqdsl.arrays import Floats
from lqdsl.conic import Backend
from lqdsl.control.start import require_problem
from lqdsl.errors import ModelError
from lqdsl.formulations import Formulation
from lqdsl.model.data.checks import as_tuple, brief, naming, show
from lqdsl.model.expressions.expression import parameter_value
from lqdsl.problem import Problem
from lqdsl.results.tables import Column, Table
from lqdsl.studies.running import progress_bar
from lqdsl.studies.workers import Case, Values, WorkerSetup, checked_executor, solve_case, solve_on

_MOST_CASES = 1_000_000
_MOST_MESSAGES = 5  # displayed below the table


class Sweep(Table[Case]):
    """The table of a sweep: a sequence with a ``Case`` for each point of the grid, in the grid's order."""

    def __init__(self, names: Sequence[str], cases: Iterable[Case]) -> None:
        super().__init__(cases)
        self._names, self._identifying = tuple(names), len(names)

    def _columns(self) -> Sequence[Column[Case]]:
        return [
            *(Column(name, functools.partial(_value, name)) for name in self._names),
            Column("status"),
            Column("cost", format=".8g"),
            Column("lower_bound", heading="lower bound", format=".8g"),
            Column("gap", format=".1e"),
            Column("guaranteed"),
            Column("seconds", format=".3f"),
            Column("message", shown=False),
        ]

    def _notes(self) -> Sequence[str]:
        failed = [case for case in self if case.message is not None]
        notes = [
            ", ".join(f"{name} = {show(np.asarray(value))}" for name, value in case.parameters.items())
            + f": {' '.join(str(case.message).split())}"
            for case in failed[:_MOST_MESSAGES]
        ]
        if len(failed) > len(notes):
            notes.append(f"And {len(failed) - len(notes)} more: see each row's message.")
        return notes


def _value(name: str, case: Case) -> float | Floats:
    return case.parameters[name]


def sweep(
    problem: Problem,
    grid: Mapping[str, Iterable[Any]],
    *,
    formulation: Formulation | None = None,
    backend: str | Backend | None = None,
    executor: Any = None,
    keep_solutions: bool = True,
    progress: bool = True,
) -> Sweep:
    """Solve for every combination of some parameters' values. A case that fails is a row, not an error.

    Args:
        problem: Parameters that the grid leaves out keep their declared values.
        grid: By parameter name, a list of values: shape (count,) for a number, (count, k) for a vector.
        formulation: By default ``Certified()``.
        backend: As for ``Problem.solve``.
        executor: A ``concurrent.futures`` executor or a Dask client, which is left open. By default the cases
            are solved here, one after the other.
        keep_solutions: Whether each row keeps its ``Solution``. Turn it off to save memory and transfers.
        progress: Whether to show a progress bar, if standard error is a terminal.

    Returns:
        A table with a row for each combination, in which the last name of the grid varies fastest.

    Raises:
        ModelError: Before any solve, for an unknown name, a wrong shape, or a problem that cannot be sent to
            the executor's processes.

    Examples:
        >>> limit = speed <= lq.Parameter("top", 0.7)
        >>> family = lq.Problem(cart, horizon=2, cost=lq.Cost(R=1), waypoints=ends, constraints=[limit])
        >>> [case.status for case in lq.sweep(family, {"top": [0.4, 0.7]})]
        ['infeasible', 'solved']
    """
    with naming("sweep"):
        require_problem(problem)
        combinations = _combinations(problem, grid)
        pool = None if executor is None else checked_executor(executor)
    # Even for an executor: a wrong formulation or backend is then one error, not one in every row.
    compiled = problem.compile(formulation, backend=backend)
    with progress_bar("sweep", len(combinations), wanted=progress) as advance:
        if pool is None:
            cases = []
            for values in combinations:
                cases.append(solve_case(compiled, values, keep=keep_solutions))
                advance()
        else:
            recipe = WorkerSetup(problem, formulation, backend)
            cases = solve_on(pool, recipe, combinations, keep=keep_solutions, advance=advance)
    return Sweep(list(grid), cases)


def _combinations(problem: Problem, grid: Mapping[str, Iterable[Any]]) -> list[Values]:
    if not isinstance(grid, Mapping) or not grid:
        raise ModelError(f"grid must be a dict from parameter names to lists of values, but is {brief(grid)}")
    slots = problem._template.parameters
    axes: list[list[float | Floats]] = []
    for name, given in grid.items():
        if name not in slots:
            listed = f"its parameters are {', '.join(map(repr, slots))}" if slots else "it has none"
            raise ModelError(f"the grid names {name!r}, which is no parameter of the problem; {listed}")
        if isinstance(given, np.ndarray) and given.shape[:-1] == (1,) and slots[name].value.size == 1:
            given = given.T  # a row, as MATLAB's files hold a vector
        entries = as_tuple(given, f"grid[{name!r}]")
        if not entries:
            raise ModelError(f"grid[{name!r}] has no values")
        with naming(f"an entry of grid[{name!r}]"):
            values = [parameter_value(slots[name], entry) for entry in entries]
        axes.append([value if slots[name].value.ndim else float(value[0]) for value in values])
    if (count := math.prod(map(len, axes))) > _MOST_CASES:
        raise ModelError(f"the grid has {count} cases, above the limit of {_MOST_CASES}")
    return [dict(zip(grid, values, strict=True)) for values in itertools.product(*axes)]
