"""One problem under several formulations and backends, side by side."""

from collections.abc import Iterable, Sequence
from typing import Any, Literal, TypeAlias

import attrs
import numpy as np

from lqdsl.conic import Backend, get_backend
from lqdsl.conic.discovery import list_backends
from lqdsl.errors import (
    BackendUnavailableError,
    InfeasibleError,
    LqdslError,
    ModelError,
    SolverError,
    UnboundedError,
)
from lqdsl.formulations import SOC, Certified, Discretized, EpsilonTightened, Formulation
from lqdsl.problem import Problem
from lqdsl.results.catalogue import Signals
from lqdsl.results.solution import Solution
from lqdsl.results.tables import Column, Table

Status: TypeAlias = Literal["solved", "infeasible", "unbounded", "failed", "refused", "backend unavailable"]

DEFAULT_POINTS = 200

_STATUSES: dict[type[Exception], Status] = {
    InfeasibleError: "infeasible",
    UnboundedError: "unbounded",
    ModelError: "refused",
    BackendUnavailableError: "backend unavailable",
}


@attrs.frozen(kw_only=True)
class ComparisonRow:
    """What one formulation gave on one backend. Without a solution, the figures are ``None``.

    Attributes:
        formulation: Its description.
        backend: Its name; ``None`` if the choice was left open and there is no solution.
        status: ``"solved"``, ``"infeasible"``, ``"unbounded"``, ``"failed"``, ``"refused"`` (the formulation
            does not take this problem) or ``"backend unavailable"``.
        message: Why it was not solved; ``None`` if it was.
        cost: As on the solution, like ``lower_bound``, ``gap`` and ``guaranteed``.
        gives_up: (cost - best) / abs(best), where best is the least cost of a ``Certified`` row. It is
            negative where breaking a constraint pays, and ``None`` if there is no such row or best is zero
            to within its gap.
        excess: By how much the worst hard constraint is exceeded, in its own units; 0 if all hold. The
            worst is the one with the largest excess against its scale.
        excess_constraint: That constraint's name.
        excess_time: When it is exceeded most.
        variables: Of the last conic program.
        rows: Of the last conic program.
        compile_seconds: Time outside the backend.
        solve_seconds: Time inside the backend.
        solution: The solution. A failed row has the best safe one that was found, if any.
    """

    formulation: str
    backend: str | None
    status: Status
    message: str | None = None
    cost: float | None = None
    lower_bound: float | None = None
    gap: float | None = None
    guaranteed: bool | None = None
    gives_up: float | None = None
    excess: float | None = None
    excess_constraint: str | None = None
    excess_time: float | None = None
    variables: int | None = None
    rows: int | None = None
    compile_seconds: float | None = None
    solve_seconds: float | None = None
    solution: Solution | None = attrs.field(default=None, repr=False)


def _excess_text(row: ComparisonRow) -> str | None:
    if row.excess_constraint is None:
        return None if row.excess is None else "none"
    return f"{row.excess:.3g} {row.excess_constraint}, t={row.excess_time:.4g}"


class Comparison(Table[ComparisonRow]):
    """A sequence of ``ComparisonRow`` that prints, displays in a notebook, plots and exports."""

    def __init__(self, rows: Iterable[ComparisonRow], *, across_backends: bool = False) -> None:
        super().__init__(rows)
        self._across_backends = across_backends
        self._identifying = 2 if across_backends else 1

    def _columns(self) -> Sequence[Column[ComparisonRow]]:
        return [
            Column("formulation"),
            Column("backend", shown=self._across_backends),
            Column("status", shown=any(row.status != "solved" for row in self)),
            Column("cost", format=".8g"),
            Column("lower_bound", heading="lower bound", format=".8g"),
            Column("gap", format=".1e"),
            Column("guaranteed", heading="safe"),
            Column("gives_up", heading="gives up", format="z.2%"),
            Column("worst excess", _excess_text, exported=False),
            *(Column(key, shown=False) for key in ("excess", "excess_constraint", "excess_time")),
            Column("backend", shown=not self._across_backends, exported=False, starts_block=True),
            Column("variables", starts_block=self._across_backends),
            Column("rows"),
            Column("compile_seconds", heading="compile (s)", format=".3f"),
            Column("solve_seconds", heading="solve (s)", format=".3f"),
            Column("message", shown=False),
        ]

    def _label(self, row: ComparisonRow) -> str:
        several = self._across_backends and row.backend is not None
        return f"{row.formulation} by {row.backend}" if several else row.formulation

    def _notes(self) -> Sequence[str]:
        notes = []
        troubles: dict[str, list[str]] = {}
        for row in self:
            if row.message is not None:
                troubles.setdefault(row.message, []).append(self._label(row))
            elif row.solution is not None and row.solution.faults and row.excess_constraint is None:
                troubles.setdefault("; ".join(row.solution.faults), []).append(self._label(row))
        for message, labels in troubles.items():
            named = len(labels) == 1 and labels[0] in message
            notes.append(message[0].upper() + message[1:] if named else f"{', '.join(labels)}: {message}")
        assumed = dict.fromkeys(text for row in self if row.solution for text in row.solution.assumptions)
        return notes + [f"Assumed: {text}." for text in assumed]

    def plot(self, signals: Signals | None = None, *, against: Any = None, ax: Any = None) -> Any:
        """Overlay the solutions. The arguments and the result are as for ``Solution.plot``.

        Raises:
            ModelError: If no row has a solution.
        """
        from lqdsl.results.plotting import draw

        solved = [(row.solution, self._label(row)) for row in self if row.solution is not None]
        if not solved:
            raise ModelError("plot: no row of the comparison has a solution")
        first = solved[0][0]
        return draw(
            [
                solution._trace(label if solution.guaranteed else f"{label}: unsafe")
                for solution, label in solved
            ],
            states=first.states,
            inputs=first.inputs,
            paths=first._internals.paths,
            points=first._internals.points,
            outputs=first._internals.outputs,
            parameters=first._internals.parameters,
            signals=signals,
            against=against,
            ax=ax,
        )


def compare(
    problem: Problem,
    formulations: Iterable[Formulation] | Formulation | None = None,
    *,
    backends: Iterable[str | Backend] | str | Backend | None = None,
) -> Comparison:
    """Solve the problem with each formulation on each backend. A solve that fails is a row that says so.

    Args:
        problem: What to solve.
        formulations: By default ``Certified()``, and ``SOC``, ``Discretized`` and ``EpsilonTightened`` with
            ``eps="auto"``, each on 200 points. Under a hold, ``Certified()`` and textbook MPC, which is
            ``Discretized`` at the times of the samples.
        backends: Names or backend objects. By default the best available one for each program.

    Raises:
        ModelError: If an argument is not a problem, a formulation or a backend.
        BackendUnavailableError: If no backend has one of the names.

    Examples:
        >>> table = lq.compare(problem, [lq.Certified(), lq.Discretized(3)])
        >>> [row.guaranteed for row in table]
        [True, False]
    """
    if not isinstance(problem, Problem):
        raise ModelError(f"compare: problem must be an lq.Problem, not {type(problem).__name__}")
    chosen = _usual(problem) if formulations is None else _listed(formulations, "formulations")
    for formulation in chosen:
        if not isinstance(formulation, Formulation):
            raise ModelError(
                f"compare: a formulation must be an object such as lq.SOC(200), not {formulation!r}"
            )
    solvers = [None] if backends is None else _listed(backends, "backends")
    for backend in solvers:
        _check_known(backend)
    cases = [(formulation, backend) for formulation in chosen for backend in solvers]
    rows = [_run(problem, formulation, backend) for formulation, backend in cases]
    certified = [row for row, (kind, _) in zip(rows, cases, strict=True) if isinstance(kind, Certified)]
    best = _best_cost(certified)
    return Comparison((_measured(row, best) for row in rows), across_backends=len(solvers) > 1)


def _usual(problem: Problem) -> list[Formulation]:
    if (hold := problem._default.hold) is None:
        points = DEFAULT_POINTS
        return [Certified(), SOC(points), Discretized(points), EpsilonTightened(points, eps="auto")]
    even = np.allclose(np.diff(hold.times), hold.times[1], rtol=1e-12, atol=0.0)
    return [Certified(), Discretized(len(hold.times) if even else hold.times)]


def _measured(row: ComparisonRow, best: float | None) -> ComparisonRow:
    if best is None or row.cost is None:
        return row
    return attrs.evolve(row, gives_up=(row.cost - best) / abs(best))


def _listed(given: object, what: str) -> list[Any]:
    entries = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not entries:
        raise ModelError(f"compare: {what} is empty; give at least one, or None for the default")
    return entries


def _check_known(backend: str | Backend | None) -> None:
    """Raise for a mistyped backend. One that is merely not installed becomes a row."""
    try:
        if backend is not None:
            get_backend(backend)
    except BackendUnavailableError:
        if isinstance(backend, str) and backend not in {info.name for info in list_backends()}:
            raise


def _run(problem: Problem, formulation: Formulation, backend: str | Backend | None) -> ComparisonRow:
    name = backend if backend is None or isinstance(backend, str) else backend.name
    row = ComparisonRow(formulation=repr(formulation), backend=name, status="solved")
    try:
        return _with_solution(row, problem.compile(formulation, backend=backend)._solve({}, thorough=False))
    except Exception as error:  # a third party's backend may raise anything
        row = attrs.evolve(
            row,
            status=next((status for kind, status in _STATUSES.items() if isinstance(error, kind)), "failed"),
            message=str(error) if isinstance(error, LqdslError) else f"{type(error).__name__}: {error}",
        )
        if isinstance(error, SolverError) and error.solution is not None:
            return _with_solution(row, error.solution)
        return row


def _with_solution(row: ComparisonRow, solution: Solution) -> ComparisonRow:
    broken = {name: margin for name, margin in solution.margins.items() if not (margin.holds or margin.soft)}
    worst = min(broken, key=lambda name: broken[name].slack / (broken[name].scale or 1.0), default=None)
    return attrs.evolve(
        row,
        backend=solution.backend,
        cost=solution.cost,
        lower_bound=solution.lower_bound,
        gap=solution.gap,
        guaranteed=solution.guaranteed,
        excess=0.0 if worst is None else max(0.0, -broken[worst].slack),
        excess_constraint=worst,
        excess_time=None if worst is None else broken[worst].time,
        variables=solution.statistics.variables,
        rows=solution.statistics.rows,
        compile_seconds=solution.statistics.compile_seconds,
        solve_seconds=solution.statistics.solve_seconds,
        solution=solution,
    )


def _best_cost(certified: Sequence[ComparisonRow]) -> float | None:
    """The least certified cost, unless its bounds leave open that the optimum is zero."""
    bounds = [
        (row.cost, row.lower_bound)
        for row in certified
        if row.status == "solved" and row.cost is not None and row.lower_bound is not None
    ]
    cost, lower_bound = min(bounds, default=(0.0, 0.0))
    return cost if abs(cost) > 2 * abs(cost - lower_bound) else None
