"""The result of a solve."""

import functools
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import attrs
import numpy as np

from lqdsl.arrays import Floats
from lqdsl.certified.history import Round
from lqdsl.errors import ModelError
from lqdsl.kernel.trajectory import Trajectory, checked_times
from lqdsl.model.checks import Sealed
from lqdsl.model.standard import PathRows, PointRows
from lqdsl.results.files import FilePath, write_csv, write_json
from lqdsl.results.findings import Duals, Multiplier, Representer, Statistics
from lqdsl.results.quantities import Signals
from lqdsl.results.tables import data_frame, distinct
from lqdsl.results.traces import Trace, sample_times, trace_times
from lqdsl.verification.verdict import Margin

Value = TypeVar("Value")


class Deferred(Generic[Value]):
    """A value that is computed when first asked for. It pickles as the value, without what computed it."""

    def __init__(self, compute: Callable[[], Value]) -> None:
        self._compute: Callable[[], Value] | None = compute
        self._value: Value

    @classmethod
    def of(cls, value: Value) -> "Deferred[Value]":
        """A value that is known already."""
        return cls(lambda: value)

    def __call__(self) -> Value:
        if self._compute is not None:
            self._value, self._compute = self._compute(), None
        return self._value

    def __reduce__(self) -> tuple[Any, ...]:
        return Deferred.of, (self(),)


@attrs.frozen(eq=False)
class Internals:
    """What stands behind a solution's methods. Nothing in it calls the user's functions.

    Attributes:
        paths: The problem's path constraints, for plots.
        points: Its waypoints and links, for plots.
    """

    trajectory: Trajectory
    paths: tuple[PathRows, ...]
    points: tuple[PointRows, ...]
    duals: Deferred[Duals | None] = attrs.field(factory=functools.partial(Deferred.of, None))
    distance_bound: Deferred[float | None] = attrs.field(factory=functools.partial(Deferred.of, None))
    representer: Deferred[Representer | None] = attrs.field(factory=functools.partial(Deferred.of, None))


@attrs.frozen(eq=False, repr=False, kw_only=True)
class Solution(Sealed):
    """A trajectory, with what was checked about it. All figures are in the user's units.

    Attributes:
        cost: The declared cost of this trajectory, with the penalties of soft constraints.
        lower_bound: On the optimum of the continuous-time problem; ``None`` if the formulation gives none.
        gap: (cost - lower_bound) / max(abs(cost), floor); ``None`` without a lower bound, and for a
            trajectory that is not guaranteed, whose cost bounds nothing.
        faults: Why the trajectory is not guaranteed, in words; empty if it is.
        margins: Each path constraint's least slack and its time, by name.
        sampled: The data that are known through samples of Python functions only. If there are any, the
            guarantee and the bounds rest on the approximation of those functions.
        assumptions: What the guarantee and the bounds rest on beyond the checks, in words. Usually empty.
        knots: The cell boundaries.
        states: The names of the states.
        inputs: The names of the inputs.
        formulation: A description of the formulation.
        backend: The name of the backend that solved the last program.
        statistics: Sizes and times.
        history: The rounds of ``Certified``; empty for other formulations.
    """

    cost: float
    lower_bound: float | None
    gap: float | None
    faults: tuple[str, ...]
    margins: dict[str, Margin]
    sampled: tuple[str, ...]
    assumptions: tuple[str, ...]
    knots: Floats
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    formulation: str
    backend: str
    statistics: Statistics
    history: tuple[Round, ...]
    _internals: Internals

    @property
    def guaranteed(self) -> bool:
        """Whether the dynamics, the waypoints and each hard constraint were shown to hold at all times."""
        return not self.faults

    @property
    def horizon(self) -> float:
        """The problem's horizon."""
        return self._internals.trajectory.horizon

    def x(self, t: Any) -> Floats:
        """The state: shape (n,) for one time, (len(t), n) for an array."""
        return self._internals.trajectory(checked_times(t, self.horizon, "x(t)"))[..., : len(self.states)]

    def u(self, t: Any) -> Floats:
        """The control: shape (m,) for one time, (len(t), m) for an array. It may jump at a knot."""
        return self._internals.trajectory(checked_times(t, self.horizon, "u(t)"))[..., len(self.states) :]

    def _duals(self) -> Duals:
        duals = self._internals.duals()
        if duals is None:
            raise ModelError(
                f"this solution of {self.formulation} has no costates or multipliers: they come with a lower "
                "bound, from Certified or Discretized"
            )
        return duals

    def costate(self, t: Any) -> Floats:
        """The gradient of the cost to go, p(t), with the shapes of ``x(t)``.

        Where no constraint on u is active, u = u_ref - R⁻¹(B'p / 2 + N'(x - x_ref)).
        """
        times, trajectory = checked_times(t, self.horizon, "costate(t)"), self._internals.trajectory
        values = self._duals().costate(times)
        if trajectory.tail is not None:
            values = np.where(
                (times > trajectory.end)[..., None], 2 * self.x(times) @ trajectory.tail.value, values
            )
        return values

    @property
    def multipliers(self) -> dict[str, Multiplier]:
        """Each path constraint's multiplier, sensitivity and active intervals, by name."""
        return self._duals().multipliers

    @property
    def distance_bound(self) -> float | None:
        """A bound on the largest Euclidean distance from x(t) to the optimal trajectory.

        It needs a fixed start, a guarantee and a lower bound, and is ``None`` without them.
        """
        return self._internals.distance_bound()

    @property
    def representer(self) -> Representer | None:
        """The times and coefficients of the representer theorem; ``None`` for ``Certified``."""
        return self._internals.representer()

    def _trace(self, label: str | None = None) -> Trace:
        """Samples for a drawing, with the windows' ends and the worst instant of each constraint."""
        trajectory = self._internals.trajectory
        special = [margin.time for margin in self.margins.values()]
        special += [end for path in self._internals.paths for end in path.window if np.isfinite(end)]
        times = np.union1d(trace_times(trajectory), special)
        holds = frozenset(name for name, margin in self.margins.items() if margin.holds)
        allowances = {name: margin.allowance for name, margin in self.margins.items()}
        return Trace(times, trajectory(times), label, holds, allowances)

    def plot(self, signals: Signals | None = None, *, ax: Any = None, label: str | None = None) -> Any:
        """Plot against time, with forbidden regions shaded, waypoints marked and violations highlighted.

        Args:
            signals: A name or a list of names, with a panel for each: a state, an input, a constrained
                expression as its panel is labelled, or a constraint, which shows its slack. The names of an
                inner list share a panel. By default, all states, inputs and constrained expressions; if
                those are more than 12, each kind shares a panel.
            ax: Matplotlib axes to draw on: a sequence with one for each panel, or a single one for
                everything. By default a new pyplot figure.
            label: For the legend, to tell apart solutions that are drawn on the same axes.

        Returns:
            The axes, as an array of shape (panels,); or ``ax`` itself, if that is a single one.
        """
        from lqdsl.results.plotting import draw

        return draw(
            [self._trace(label)],
            states=self.states,
            inputs=self.inputs,
            paths=self._internals.paths,
            points=self._internals.points,
            signals=signals,
            ax=ax,
        )

    def _samples(self, t: Any, what: str) -> Floats:
        """A row [t, x, u] for each time."""
        trajectory = self._internals.trajectory
        if t is None:
            times = sample_times(trajectory, uniform=201, per_piece=4)
        else:
            times = np.atleast_1d(checked_times(t, self.horizon, what))
            if times.ndim > 1:
                raise ModelError(f"{what}: t must be a time or a list of times, but has shape {times.shape}")
        return np.column_stack([times, trajectory(times)])

    def _headings(self) -> list[str]:
        """The names of the columns of ``_samples``. The time gives way to a state that is called t."""
        *names, time = distinct([*self.states, *self.inputs, "t"])
        return [time, *names]

    def to_dataframe(self, t: Any = None) -> Any:
        """A pandas DataFrame of shape (times, 1 + n + m): the column ``t``, the states, then the inputs.

        Args:
            t: The times. By default 201 uniform ones and more on each piece of the trajectory, so that fast
                features show; on an infinite horizon, until the regulator has settled.
        """
        return data_frame(self._samples(t, "to_dataframe"), self._headings())

    def to_csv(self, path: FilePath, t: Any = None) -> None:
        """Write the table of ``to_dataframe(t)`` as CSV. It does not need pandas.

        Raises:
            StorageError: If the file cannot be written. An existing one stays whole.
        """
        write_csv(path, self._headings(), self._samples(t, "to_csv").tolist())

    def to_json(self, path: FilePath, t: Any = None) -> None:
        """Write the figures of the summary, with ``t`` (times,), ``x`` (times, n) and ``u`` (times, m).

        The times are as for ``to_dataframe``.

        Raises:
            StorageError: If the file cannot be written. An existing one stays whole.
        """
        from lqdsl.results.summary import plain_summary

        times, x, u = np.split(self._samples(t, "to_json"), [1, 1 + len(self.states)], axis=1)
        write_json(path, {**plain_summary(self), "t": times[:, 0], "x": x, "u": u})

    def save(self, path: FilePath) -> None:
        """Write everything to a .npz file at exactly this path, for ``lq.load_solution``.

        Raises:
            StorageError: If the file cannot be written. An existing one stays whole.
        """
        from lqdsl.results.saving import save_solution

        save_solution(self, path)

    def __str__(self) -> str:
        from lqdsl.results.summary import text_summary

        return text_summary(self)

    def _repr_html_(self) -> str:
        from lqdsl.results.summary import html_summary

        return html_summary(self)

    def __repr__(self) -> str:
        gap = "" if self.gap is None else f", gap={self.gap:.2g}"
        source = f"{self.formulation}, {self.backend}"
        return f"Solution(cost={self.cost:.9g}{gap}, guaranteed={self.guaranteed}, {source})"
