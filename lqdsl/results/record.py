"""What a solution holds, apart from the ways to show and to store it."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, Generic, TypeVar

import attrs
import numpy as np

from lqdsl.arrays import Floats, Sealed, assign
from lqdsl.certified.history import Round
from lqdsl.check.faults import Margin
from lqdsl.form.dates import Calendar, speaking
from lqdsl.form.evidence import Grounds
from lqdsl.form.parametric import at_ends
from lqdsl.form.standard import TIME_RESOLUTION, HeldInputs, PathRows, PointRows, Region
from lqdsl.form.trajectory import Trajectory
from lqdsl.model.data.times import checked_times, on_sample, snapped
from lqdsl.results.findings import Duals, Representer, Statistics
from lqdsl.results.traces import Trace, trace_times
from lqdsl.results.tubes import TubeRecord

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
    """What stands behind a solution's methods. Nothing in it but ``grounds`` calls the user's functions.

    Attributes:
        paths: The problem's path constraints, for plots.
        points: Its waypoints and links, for plots.
        outputs: As for ``Scope``.
        parameters: Likewise.
        hold: The problem's, if it has one.
        variables: The value of each ``Variable``.
        first_rates: As for ``Rates``.
        free: The range that the horizon was chosen from, if it was free.
        calendar: The problem's, if it has one.
        regions: Its keep-outs, for plots.
        tube: The loop around the plan, if the problem has a disturbance.
        grounds: What the claims were made from.
    """

    trajectory: Trajectory
    paths: tuple[PathRows, ...]
    points: tuple[PointRows, ...]
    duals: Deferred[Duals | None] = attrs.field(factory=functools.partial(Deferred.of, None))
    distance_bound: Deferred[float | None] = attrs.field(factory=functools.partial(Deferred.of, None))
    representer: Deferred[Representer | None] = attrs.field(factory=functools.partial(Deferred.of, None))
    costs: Deferred[dict[str, float] | None] = attrs.field(factory=functools.partial(Deferred.of, None))
    outputs: Mapping[str, Floats] | None = None
    parameters: Mapping[str, Floats] | None = None
    hold: HeldInputs | None = None
    variables: Mapping[str, float] = attrs.field(factory=dict)
    first_rates: Mapping[str, float] = attrs.field(factory=dict)
    free: tuple[float, float] | None = None
    calendar: Calendar | None = None
    regions: tuple[Region, ...] = ()
    tube: TubeRecord | None = None
    grounds: Grounds | None = None


@attrs.frozen(eq=False, repr=False, kw_only=True)
class SolutionRecord(Sealed):
    """The data of a ``Solution``, which describes them. The summaries and the writer read nothing else."""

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

    def __attrs_post_init__(self) -> None:
        if (trajectory := self._internals.trajectory).final is not None:  # it has no time but its samples
            assign(self, knots=trajectory.curve.breaks)

    @property
    def guaranteed(self) -> bool:
        """Whether the dynamics, the waypoints and each hard constraint were shown to hold at all times."""
        return not self.faults

    @property
    def horizon(self) -> float:
        """The problem's horizon; of a free one, that which was chosen."""
        return self._internals.trajectory.horizon

    @property
    def calendar(self) -> Calendar | None:
        """The problem's. With one, dates and durations may stand for times, and exports and plots have dates."""
        return self._internals.calendar

    def _times(self, t: Any, what: str) -> Floats:
        """The user's times, checked. One that is within rounding of a sample or a break becomes that."""
        trajectory = self._internals.trajectory
        times = checked_times(t, self.horizon, what, self.calendar, self._breaks[0])
        if trajectory.final is not None:
            with speaking(self.calendar):
                return on_sample(times, trajectory.curve.breaks, what)
        return snapped(times, self._breaks[1])

    @functools.cached_property
    def _breaks(self) -> list[Floats]:
        """The breaks and the instants onto which a time may move, but where a Python function makes a limit jump.

        Such a function tells adjacent floats apart, so the user may mean either, and each has its own limit.
        """
        found = [self._internals.trajectory.curve.breaks, self._internals.trajectory.instants]
        for path in self._internals.paths:
            own, series = f"PathConstraint {path.name!r}", path.rows.coefficients
            if path.penalty is None and any(text.startswith(own) for text in self.sampled):
                (starts, ends), sizes = at_ends(series), np.abs(series).sum(axis=1).max(axis=0)
                jumps = path.rows.breaks[1:-1][
                    (np.abs(starts[1:] - ends[:-1]) > 1e-9 * sizes).any(axis=(1, 2))
                ]
                found = [times[~np.isin(snapped(times, jumps, TIME_RESOLUTION), jumps)] for times in found]
        return found

    @property
    def samples(self) -> tuple[Floats, Floats] | None:
        """The times and the values of the held inputs; ``None`` without a hold.

        N periods have N + 1 times. The values have shape (N, m), or (N + 1, m) under a hold of order 1.
        """
        if (hold := self._internals.hold) is None:
            return None
        return hold.times.copy(), hold.samples(self._internals.trajectory.curve)[:, len(self.states) :]

    @property
    def feedback(self) -> Floats | None:
        """The K of ``u = plan - K (x - plan)``, shape (m, n); ``None`` if the problem has no disturbance."""
        return None if (tube := self._internals.tube) is None else tube.feedback.copy()

    def x(self, t: Any) -> Floats:
        """The state: shape (n,) for one time, (len(t), n) for an array."""
        return self._internals.trajectory(self._times(t, "x(t)"))[..., : len(self.states)]

    def u(self, t: Any) -> Floats:
        """The control: shape (m,) for one time, (len(t), m) for an array. It may jump at a knot."""
        return self._internals.trajectory(self._times(t, "u(t)"))[..., len(self.states) :]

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
        special += [time for point in self._internals.points for time in point.times.tolist()]
        special += [end for path in self._internals.paths for end in path.window if np.isfinite(end)]
        times = np.union1d(trace_times(trajectory), special)
        holds = frozenset(name for name, margin in self.margins.items() if margin.holds)
        allowances = {name: margin.allowance for name, margin in self.margins.items()}
        tube = self._internals.tube
        spread = (
            None if tube is None else functools.partial(tube.widths, self.states + self.inputs, rough=True)
        )
        regions = tuple((region, self.margins[region.name].time) for region in self._internals.regions)
        return Trace(
            times,
            trajectory(times),
            label,
            holds,
            allowances,
            self.samples,
            spread,
            regions,
            calendar=self.calendar,
        )
