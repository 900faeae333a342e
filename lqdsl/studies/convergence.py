"""The paper's Theorem 2, shown: both gridded formulations approach the optimum as their grid is refined."""

from collections.abc import Iterable, Sequence
from typing import Any

import attrs
import numpy as np

from lqdsl.conic import Backend
from lqdsl.control.start import require_problem
from lqdsl.errors import InfeasibleError, ModelError, SolverError, UnboundedError
from lqdsl.formulations import SOC, Discretized
from lqdsl.formulations.base import checked_count
from lqdsl.model.data.checks import as_tuple, brief, naming
from lqdsl.problem import CompiledProblem, Problem
from lqdsl.results.solution import Solution
from lqdsl.results.tables import Column, Table
from lqdsl.results.traces import sample_times
from lqdsl.studies.running import progress_bar, status_of

_STYLES: dict[str, dict[str, Any]] = {
    "SOC": {"color": "#1f66b3", "marker": "v"},
    "Discretized": {"color": "#1a9e77", "marker": "^"},
}


@attrs.frozen(eq=False, kw_only=True)
class GridResult:
    """One formulation on one grid. Without a solution, its figures are ``None``.

    Attributes:
        formulation: ``"SOC"`` or ``"Discretized"``.
        points: The number of grid points.
        status: ``"solved"``, ``"infeasible"``, ``"unbounded"`` or ``"failed"``.
        message: The error's message, unless it is solved.
        cost: That of its trajectory.
        cost_error: That cost less the certified one.
        distance: The largest Euclidean distance from its x(t) to the certified x(t), over sampled times.
        guaranteed: Whether its trajectory was verified at every instant.
        solution: The ``Solution``.
    """

    formulation: str
    points: int
    status: str = "solved"
    message: str | None = None
    cost: float | None = None
    cost_error: float | None = None
    distance: float | None = None
    guaranteed: bool = False
    solution: Solution | None = attrs.field(default=None, repr=False)


class ConvergenceStudy(Table[GridResult]):
    """A table with a ``GridResult`` for ``SOC`` on each grid, and then for ``Discretized`` on each.

    Attributes:
        optimum: The solution of ``Certified`` that they are measured against.
    """

    _identifying = 2

    def __init__(self, optimum: Solution, rows: Iterable[GridResult]) -> None:
        super().__init__(rows)
        self.optimum = optimum

    def _columns(self) -> Sequence[Column[GridResult]]:
        return [
            Column("formulation"),
            Column("points"),
            Column("status"),
            Column("cost", format=".8g"),
            Column("cost_error", heading="cost - optimum", format="+.3e"),
            Column("distance", format=".3e"),
            Column("guaranteed"),
            Column("message", shown=False),
        ]

    def _notes(self) -> Sequence[str]:
        optimum, bound = self.optimum, self.optimum.distance_bound
        near = "" if bound is None else f", which is within {bound:.2g} of the optimal one"
        return [
            f"The optimum is {optimum.cost:.9g}, certified to a relative gap of {optimum.gap:.1e}. "
            f"Distances are sampled, and taken to the certified trajectory{near}.",
            *(
                f"{row.formulation}, {row.points} points: {' '.join(row.message.split())}"
                for row in self
                if row.message is not None
            ),
        ]

    def plot(self, *, ax: Any = None) -> Any:
        """Plot the cost, its error and the distance to the certified trajectory against the number of points.

        Args:
            ax: Three Matplotlib axes to draw on. By default a new pyplot figure.

        Returns:
            The axes, as an array of shape (3,).
        """
        axes = _three_axes(ax)
        axes[0].axhline(
            self.optimum.cost, color="0.2", linestyle="--", linewidth=1, label="certified optimum"
        )
        for name, style in _STYLES.items():
            rows = [row for row in self if row.formulation == name]
            points = np.array([row.points for row in rows])
            costs, errors, distances = np.array(
                [(row.cost, row.cost_error, row.distance) for row in rows], dtype=float
            ).T
            for target, values in zip(axes, (costs, np.abs(errors), distances), strict=True):
                target.plot(points, values, label=name, **style)
            if (missing := np.isnan(costs)).any():
                axes[0].plot(
                    points[missing],
                    np.full(missing.sum(), 0.97 if name == "SOC" else 0.03),
                    "x",
                    color=style["color"],
                    transform=axes[0].get_xaxis_transform(),
                    label=f"{name}: no solution",
                )
        counts = sorted({row.points for row in self})
        ticks = counts[:: -(-len(counts) // 7)]
        labels = ("cost", "|cost − optimum|", "distance to the certified trajectory")
        for index, (target, label) in enumerate(zip(axes, labels, strict=True)):
            if index and any((np.asarray(line.get_ydata()) > 0).any() for line in target.lines):
                target.set_yscale("log", nonpositive="mask")
            target.set(xscale="log", xlabel="grid points", ylabel=label)
            target.set_xlim(counts[0] / 1.2, counts[-1] * 1.2)
            target.set_xticks(ticks, map(str, ticks))
            target.set_xticks([], minor=True)
            target.grid(alpha=0.25, linewidth=0.5)
        low, high = axes[1].get_ylim()
        bound = self.optimum.lower_bound
        if bound is not None and (unknown := self.optimum.cost - bound) > max(low, 0.0):
            band = axes[1].axhspan(low, unknown, color="0.9", label="within the certified gap")
            axes[1].set_ylim(low, high)
            axes[1].legend(handles=[band], fontsize="small")
        axes[0].margins(y=0.12)
        axes[0].legend(fontsize="small")
        return axes


def _three_axes(ax: Any) -> Any:
    from matplotlib.axes import Axes

    if ax is None:
        from matplotlib import pyplot

        return pyplot.subplots(1, 3, figsize=(12, 3.8), layout="constrained")[1]
    axes = np.array(ax, dtype=object).ravel()
    if len(axes) != 3 or not all(isinstance(entry, Axes) for entry in axes):
        raise ModelError(f"plot: ax must be a sequence of three Matplotlib axes, not {brief(ax)}")
    return axes


def convergence_study(
    problem: Problem,
    points: Iterable[int] = (25, 50, 100, 200, 400, 800),
    *,
    norm_weight: float = 1.0,
    backend: str | Backend | None = None,
    progress: bool = True,
) -> ConvergenceStudy:
    """Solve with ``SOC`` and ``Discretized`` on ever finer grids, and measure both against ``Certified``.

    ``SOC`` approaches the optimum from above and ``Discretized`` from below. A grid on which one of them has
    no solution is a row that says why.

    Args:
        problem: One that ``SOC`` and ``Discretized`` accept.
        points: The sizes of the evenly spaced grids; shape (grids,).
        norm_weight: As for ``SOC``.
        backend: As for ``Problem.solve``.
        progress: Whether to show a progress bar, if standard error is a terminal.

    Raises:
        InfeasibleError: If the problem itself is infeasible. Other errors of ``problem.solve()`` pass too.

    Examples:
        >>> study = lq.convergence_study(problem, points=[100, 200])
        >>> round(study.optimum.cost, 4)
        1.5244
    """
    with naming("convergence_study"):
        require_problem(problem)
        counts = sorted({checked_count(count, "each of points") for count in as_tuple(points, "points")})
        if not counts:
            raise ModelError("points is empty; give the sizes of the grids, such as [50, 100, 200]")
        grids: list[tuple[str, int, SOC | Discretized]] = [
            *(("SOC", count, SOC(count, norm_weight=norm_weight)) for count in counts),
            *(("Discretized", count, Discretized(count)) for count in counts),
        ]
        compiled = [problem.compile(formulation, backend=backend) for _, _, formulation in grids]
    optimum, rows = problem.solve(backend=backend), []
    with progress_bar("convergence", len(grids), wanted=progress) as advance:
        for name, count, _ in grids:
            rows.append(_measured(GridResult(formulation=name, points=count), compiled.pop(0), optimum))
            advance()
    return ConvergenceStudy(optimum, rows)


def _measured(row: GridResult, compiled: CompiledProblem, optimum: Solution) -> GridResult:
    try:
        solution = compiled._solve({}, thorough=False)
    except (InfeasibleError, UnboundedError, SolverError) as error:
        return attrs.evolve(row, status=status_of(error), message=str(error))
    times = np.union1d(
        *(sample_times(each._internals.trajectory, uniform=1001, per_piece=8) for each in (solution, optimum))
    )
    return attrs.evolve(
        row,
        cost=solution.cost,
        cost_error=solution.cost - optimum.cost,
        distance=float(np.linalg.norm(solution.x(times) - optimum.x(times), axis=1).max()),
        guaranteed=solution.guaranteed,
        solution=solution,
    )
