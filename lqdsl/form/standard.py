"""The standard form: a problem as checked numbers, with nothing of the DSL left.

With n states and m inputs, rows over time act on ``y = [x; u; 1]`` and rows at an instant on ``[x; 1]``.
Everything is in the user's units. Functions of t have become piecewise polynomials.
"""

from collections.abc import Callable, Mapping
from typing import Any, Literal

import attrs
import numpy as np

from lqdsl.arrays import Floats, Indices, Sealed
from lqdsl.form.dates import Calendar
from lqdsl.form.uncertainty import DisturbanceSet, SensorRows
from lqdsl.numerics.intervals import add_times
from lqdsl.numerics.piecewise import Piecewise

# Times closer than this share of the horizon are a rounding error apart, and count as one.
TIME_RESOLUTION = 2e-12


def breaks_of(data: list[Piecewise], horizon: float) -> Floats:
    """The ends of the horizon, and every break of the data between them."""
    ends = np.array([0.0, horizon])
    if not data:
        return ends
    inner = np.concatenate([part.breaks for part in data])
    return add_times(ends, inner[(inner > 0) & (inner < horizon)], TIME_RESOLUTION * horizon)


def breaks_within(data: list[Piecewise], window: tuple[float, float], horizon: float) -> Floats:
    """The same for a window."""
    inner = np.concatenate([part.breaks for part in data])
    return add_times(
        np.array(window), inner[(inner > window[0]) & (inner < window[1])], TIME_RESOLUTION * horizon
    )


@attrs.frozen(eq=False)
class PathRows(Sealed):
    """One path constraint on ``g(t) = rows(t) @ y(t)``.

    Attributes:
        name: Unique in the problem.
        window: The closed interval where it holds, inside the horizon.
        rows: Shape (k, n + m + 1), with k >= 1; meaningful inside the window only.
        exact: The rows at an array of times inside the window, (times, k, n + m + 1), from the user's own
            functions. It settles which side holds at a jump.
        cone: If false, every entry of g is at most 0. If true, ``g[0] + norm(g[1:]) <= 0``.
        penalty: ``None`` for a hard constraint, else the weight on the integral of each excess.
        labels: What each row bounds, as the user would write it: ``"rate"`` for ``rate >= -3``. For a cone,
            ``labels[0]`` is the whole left side, such as ``"norm(thrust)"``.
        signs: Shape (k,). 1 where the label is bounded above (g = label - bound), -1 where it is bounded
            below (g = bound - label).
        squared: The number a, if the user wrote q <= a for a convex quadratic q. The excess is then 2 sqrt(a q) - 2 a.
            It is infinite for any other bound on a quadratic, whose excess has only the sign of the user's.
        added: Whether it is none of the user's, so that no margin or conflict names it.
        budget: For a soft limit, the name of the integral that pays its penalty in place of the cost.
    """

    name: str
    window: tuple[float, float]
    rows: Piecewise
    exact: Callable[[Floats], Floats]
    cone: bool
    penalty: float | None
    labels: tuple[str, ...]
    signs: Floats
    added: bool = False
    squared: float | None = None
    budget: str | None = None

    def declared(self, excess: Any) -> Any:
        """An excess of these rows as that of the relation which the user wrote. It rises with it, and keeps 0."""
        return excess if self.squared in (None, np.inf) else excess + excess**2 / (4 * self.squared)


@attrs.frozen(eq=False)
class Region:
    """A keep-out: within the window, the state is never where every limit of every part holds strictly.

    Attributes:
        name: Unique in the problem.
        parts: Each has that window, and involves no input.
    """

    name: str
    window: tuple[float, float]
    parts: tuple[PathRows, ...]

    @property
    def sizes(self) -> Indices:
        """The number of rows of each limit, in order: 1 for a linear one."""
        counts = [part.rows.shape[0] for part in self.parts]
        return np.concatenate(
            [[k] if part.cone else [1] * k for part, k in zip(self.parts, counts, strict=True)]
        )


@attrs.frozen(eq=False)
class PointRows(Sealed):
    """One waypoint or link, on ``g = offset + sum over j of matrices[j] @ x(times[j])``.

    Attributes:
        name: Unique in the problem.
        kind: The class that the user declared.
        times: Shape (j,), inside the horizon.
        matrices: Shape (j, k, n), with k >= 1.
        offset: Shape (k,).
        sense: ``g == 0``, ``g <= 0``, or ``g[0] + norm(g[1:]) <= 0``.
        labels: As for ``PathRows``.
        signs: As for ``PathRows``; 1 for equalities.
        controls: Shape (k, m), if g also has ``controls @ u(times[0])``. Under a hold of order 0, that is the
            sample that applies from that time on, or the last one.
        added: As for ``PathRows``.
        squared: As for ``PathRows``.
    """

    name: str
    kind: Literal["Waypoint", "Link", "IntegralConstraint"]
    times: Floats
    matrices: Floats
    offset: Floats
    sense: Literal["equal", "below", "cone"]
    labels: tuple[str, ...]
    signs: Floats
    controls: Floats | None = None
    added: bool = False
    squared: float | None = None


@attrs.frozen(eq=False)
class Peak:
    """The cost ``weight * p`` for the least p with ``g <= p``, on the window or at the time of ``excess``.

    For a cone, that is ``g[0] + norm(g[1:]) <= p``. ``term`` is as for ``Squares``.
    """

    excess: PathRows | PointRows
    weight: float
    term: str


@attrs.frozen
class Epigraph:
    """A peak in a lifted form: the constraint called ``name`` has it below a constant state, which is in the cost."""

    name: str
    state: int
    weight: float
    term: str


@attrs.frozen(eq=False)
class ConvexTerm:
    """``weight * norm(rows @ y)``, or with the square of that norm.

    Attributes:
        rows: Shape (k, n + m + 1).
        weight: A number that is not negative, shape ().
    """

    rows: Piecewise
    weight: Piecewise
    squared: bool


@attrs.frozen(eq=False)
class Integral:
    """Bounds on the integral I of ``linear @ y`` and the convex terms.

    Attributes:
        linear: Shape (n + m + 1,).
        limit: Its two times are the ends of the window. Its g lacks the term ``signs * I``.
        budget: About how large I is; for units only.
    """

    linear: Piecewise
    convex: tuple[ConvexTerm, ...]
    limit: PointRows
    budget: float

    @property
    def window(self) -> tuple[float, float]:
        """Over which it is taken."""
        return float(self.limit.times[0]), float(self.limit.times[1])


@attrs.frozen(eq=False)
class Squares:
    """The running cost ``r' weight r`` with ``r = rows @ y``.

    Terms stay unexpanded, because expanding one with a large reference cancels digits. A single term may be
    indefinite; their sum is convex.

    Attributes:
        rows: Shape (k, n + m + 1).
        weight: Symmetric, shape (k, k).
        term: The part of the user's cost that it belongs to, as ``Solution.costs`` calls it.
        crossed: Whether it has a cross term N. No other weight can be indefinite.
    """

    rows: Piecewise
    weight: Piecewise
    term: str = ""
    crossed: bool = False


@attrs.frozen(eq=False)
class PointCost(Sealed):
    """The cost ``r' weight r + linear @ [x; 1]`` at one time, with ``r = rows @ [x; 1]``.

    Attributes:
        time: Inside the horizon.
        rows: Shape (k, n + 1); k may be 0.
        weight: Symmetric and semidefinite, shape (k, k).
        linear: Shape (n + 1,).
        term: As for ``Squares``.
    """

    time: float
    rows: Floats
    weight: Floats
    linear: Floats
    term: str = ""


@attrs.frozen(eq=False)
class SmoothCost:
    """A convex function of the state at one time.

    Both callables take a state of shape (n,), and raise ``ModelError`` if the user's function raises or
    gives the wrong shape. Values that are not finite pass through: the state is outside the domain.
    """

    time: float
    function: Callable[[Floats], float]
    gradient: Callable[[Floats], Floats]
    term: str = ""


@attrs.frozen(eq=False)
class Tail(Sealed):
    """What follows the last event of an infinite horizon: the regulator ``u = -gain @ x``.

    Attributes:
        value: The stabilising solution P of the algebraic Riccati equation; the tail costs ``x'Px``.
        gain: Shape (m, n).
        closed_loop: ``A - B @ gain``.
        lasting: The path constraints that hold for all time. Their rows are constant.
    """

    value: Floats
    gain: Floats
    closed_loop: Floats
    lasting: tuple[str, ...] = ()


@attrs.frozen(eq=False)
class HeldInputs(Sealed):
    """Inputs that their samples fix.

    Attributes:
        times: Of the samples, increasing from 0 to the horizon.
        order: 0 if the inputs are constant over each period, 1 if they are continuous and linear there.
        delay: Each control acts this long after its sample, and the inputs are 0 until the first arrives.
        in_flight: In place of that 0, the controls sent one period apart before time 0, oldest first; shape
            (ceil(delay / period), inputs that are no rates).
    """

    times: Floats
    order: int
    delay: float = 0.0
    in_flight: Floats | None = None

    def samples(self, curve: Piecewise) -> Floats:
        """The values that fix a held curve: one for each period, or for order 1 one for each time."""
        return curve(self.times if self.order else (self.times[:-1] + self.times[1:]) / 2)

    def periods(self, times: Floats) -> Indices:
        """The period that applies from each time on, or the last one."""
        return np.asarray(self.times[1:-1].searchsorted(times + TIME_RESOLUTION * self.times[-1]))


@attrs.frozen(eq=False)
class StandardForm:
    """A whole problem, with its parameters set.

    Attributes:
        states: The names of the n states.
        inputs: The names of the m inputs.
        horizon: Finite. An infinite horizon is cut after its last event, and ``tail`` stands for the rest.
        dynamics: ``[A, B, drift]``, shape (n, n + m + 1).
        squares: The quadratic part of the running cost.
        linear: The rest of the running cost, ``linear @ y``; shape (n + m + 1,).
        point_costs: Linear and quadratic costs at instants.
        smooth_costs: General convex costs at instants.
        points: Waypoints and links.
        paths: Path constraints. One whose sides are all open is left out.
        tail: ``None`` for a finite horizon.
        sampled: Descriptions of the data known only through samples of a Python function, such as
            ``"PathConstraint 'ceiling'"``. Polynomials in ``lq.t``, tables and constant phases are exact.
        linear_terms: The parts that add up to ``linear``, by term of the user's cost. For reports only.
        outputs: The rows of the model's outputs by name, each (n + m + 1,); empty if they are the state.
        parameters: The values that were set, by name, each flat and in the order of its columns.
        hold: ``None`` if the inputs may be any functions of time.
        fuels: Running costs on absolute values and norms, each as the soft limit whose penalty it is, by term.
        peaks: Largest values, and absolute values and norms at instants.
        integrals: Integral constraints.
        variables: How many of the last states are the user's ``Variable`` objects.
        rates: The last inputs are time derivatives: for each, the input that it is the rate of.
        previous: The control that was applied before time 0, one entry for each input that is no rate; or
            ``None`` if it is free. The limits and the costs on rates then hold against it: under a hold of
            order 0 the first sample steps from it, and otherwise an input whose rate is used starts at it.
        free: The least and the longest horizon, if this one was chosen between them. For reports only.
        jumps: For a discrete system, its ``[A, B, drift]`` on each period of the hold. ``dynamics`` is then 0: the
            state stands still, and jumps at the next sample. All other data are constant over each period too.
        scheduled: The names of the parameters in the system.
        calendar: For messages and reports only.
        singular_times: Some of the times at which the total R is singular; empty if it is definite throughout.
        origin: Shape (n,), if the states are measured from another point than the user's zero. The data's
            rounding is still that of the user's numbers.
        regions: The keep-outs.
        tail_in_cost: Whether the tail's cost is among ``point_costs`` already.
        epigraphs: The peaks that have become states.
        disturbances: What may be added to the dynamics. The limits hold for all of it.
        feedback: The user's K of ``u = plan - K (x - plan)``, shape (m, n); ``None`` leaves it to lqdsl.
        sensor: What a controller measures; ``None`` if it is given the exact state.
    """

    states: tuple[str, ...]
    inputs: tuple[str, ...]
    horizon: float
    dynamics: Piecewise
    squares: tuple[Squares, ...]
    linear: Piecewise
    point_costs: tuple[PointCost, ...] = ()
    smooth_costs: tuple[SmoothCost, ...] = ()
    points: tuple[PointRows, ...] = ()
    paths: tuple[PathRows, ...] = ()
    tail: Tail | None = None
    sampled: tuple[str, ...] = ()
    linear_terms: Mapping[str, Piecewise] = attrs.field(factory=dict)
    outputs: Mapping[str, Floats] = attrs.field(factory=dict)
    parameters: Mapping[str, Floats] = attrs.field(factory=dict)
    hold: HeldInputs | None = None
    fuels: Mapping[str, PathRows] = attrs.field(factory=dict)
    peaks: tuple[Peak, ...] = ()
    integrals: tuple[Integral, ...] = ()
    variables: int = 0
    rates: tuple[int, ...] = ()
    previous: Floats | None = None
    free: tuple[float, float] | None = None
    jumps: Piecewise | None = None
    scheduled: tuple[str, ...] = ()
    calendar: Calendar | None = None
    singular_times: tuple[float, ...] = ()
    origin: Floats | float = 0.0
    regions: tuple[Region, ...] = ()
    tail_in_cost: bool = False
    epigraphs: tuple[Epigraph, ...] = ()
    disturbances: tuple[DisturbanceSet, ...] = ()
    feedback: Floats | None = None
    sensor: SensorRows | None = None

    @property
    def n(self) -> int:
        """The number of states."""
        return len(self.states)

    @property
    def m(self) -> int:
        """The number of inputs."""
        return len(self.inputs)

    @property
    def members(self) -> tuple[PathRows | PointRows, ...]:
        """All that has a name: the path constraints, the waypoints and links, and the limits of the integrals."""
        return (*self.paths, *self.points, *(integral.limit for integral in self.integrals))

    @property
    def running_data(self) -> list[Piecewise]:
        """The dynamics and the running cost."""
        return [
            self.dynamics,
            self.linear,
            *(part for term in self.squares for part in (term.rows, term.weight)),
        ]

    @property
    def rate_pairs(self) -> Indices:
        """Each input that has a rate, and the input that is this rate; (rates, 2)."""
        return np.array([self.rates, range(self.m - len(self.rates), self.m)], np.intp).T

    @property
    def is_plain(self) -> bool:
        """Whether it has no disturbance, keep-out, delay or limit for all time."""
        late, lasting = self.hold is not None and self.hold.delay, self.tail is not None and self.tail.lasting
        return not (self.disturbances or self.regions or late or lasting)

    @property
    def never_negative(self) -> bool:
        """Whether the kinds of the cost's terms show that it cannot be negative."""
        linear = self.linear.coefficients.any() or any(cost.linear.any() for cost in self.point_costs)
        crossed = len(self.squares) > 1 and any(term.crossed for term in self.squares)
        return not (linear or crossed or self.smooth_costs or self.peaks)
