"""What every program of one problem shares."""

import functools

import attrs
import numpy as np

from lqdsl.arrays import Floats, Indices
from lqdsl.conic import Backend
from lqdsl.kernel.mesh import CellLibrary
from lqdsl.kernel.outputs import Outputs
from lqdsl.kernel.space import Space
from lqdsl.model.standard import PointRows, StandardForm
from lqdsl.numerics.intervals import add_times
from lqdsl.numerics.piecewise import Piecewise


@attrs.frozen(eq=False)
class PointTable:
    """The rows of several waypoints and links, stacked and padded to one number of times.

    Attributes:
        times: Shape (rows, j).
        matrices: Shape (rows, j, n).
        offsets: Shape (rows,).
        sizes: The number of rows in each inequality: more than 1 for a cone.
        owners: The waypoint or link of each row, as an index into the form's points.
    """

    times: Floats
    matrices: Floats
    offsets: Floats
    sizes: Indices
    owners: Indices


def _table(points: list[tuple[int, PointRows]], n: int) -> PointTable:
    count, width = sum(len(p.offset) for _, p in points), max((len(p.times) for _, p in points), default=1)
    times, matrices, offsets = np.zeros((count, width)), np.zeros((count, width, n)), np.zeros(count)
    owners, first = np.zeros(count, np.intp), 0
    sizes: list[int] = []
    for owner, point in points:
        rows, used = slice(first, first + len(point.offset)), len(point.times)
        times[rows, :used], matrices[rows, :used] = point.times, point.matrices.swapaxes(0, 1)
        offsets[rows], owners[rows], first = point.offset, owner, rows.stop
        sizes += [len(point.offset)] if point.sense == "cone" else [1] * len(point.offset)
    return PointTable(times, matrices, offsets, np.array(sizes, dtype=np.intp), owners)


def _same(first: Piecewise, second: Piecewise) -> bool:
    return np.array_equal(first.breaks, second.breaks) and np.array_equal(
        first.coefficients, second.coefficients
    )


def _running_data(form: StandardForm) -> list[Piecewise]:
    return [form.dynamics, form.linear, *(part for term in form.squares for part in (term.rows, term.weight))]


class Workspace:
    """A standard form with its kernel, its constraint tables and the user's choice of backend.

    Attributes:
        events: The times that every mesh has among its knots.
        seconds: The time spent in backends so far.
        deadline: The reading of ``time.perf_counter`` after which backends should stop.
    """

    def __init__(
        self, form: StandardForm, backend: Backend | None, previous: "Workspace | None" = None
    ) -> None:
        """``previous`` lends its cells, if it differs from this problem in bounds and targets only."""
        self.form, self.backend, self.outputs, self.seconds = form, backend, Outputs(form), 0.0
        self.deadline = np.inf
        self.space: Space
        self._libraries: dict[tuple[int, int | None], CellLibrary] = {}
        if previous is not None and previous._shares_kernel(form):
            self.space = previous.space
            if _same(previous.outputs.coefficients, self.outputs.coefficients):
                self._libraries = previous._libraries
        else:
            self.space = Space(form)
        numbered = list(enumerate(form.points))
        self.equalities = _table([entry for entry in numbered if entry[1].sense == "equal"], form.n)
        self.inequalities = _table([entry for entry in numbered if entry[1].sense != "equal"], form.n)
        costs = [cost.time for cost in form.point_costs] + [cost.time for cost in form.smooth_costs]
        self.events = add_times(
            np.array([0.0, form.horizon]),
            np.concatenate([costs, *(point.times for point in form.points)]),
            self.space.resolution,
        )
        for breaks in (self.outputs.breaks, self.space.breaks):
            if len(breaks) > 2:
                self.events = add_times(self.events, breaks, self.space.resolution)

    def _shares_kernel(self, form: StandardForm) -> bool:
        mine, theirs = _running_data(self.form), _running_data(form)
        return (
            form.horizon == self.form.horizon and len(mine) == len(theirs) and all(map(_same, mine, theirs))
        )

    def shares_cells(self, other: "Workspace") -> bool:
        """Whether a mesh of the other problem is one of this problem too."""
        return self._libraries is other._libraries and np.array_equal(self.events, other.events)

    def library(self, weights: int, degree: int | None = None) -> CellLibrary:
        """The cells whose basis holds this many moments of each constraint."""
        if (weights, degree) not in self._libraries:
            self._libraries[weights, degree] = CellLibrary(self.space, self.outputs, weights, degree)
        return self._libraries[weights, degree]

    def fixed_at(self, time: float) -> tuple[Floats, Floats]:
        """The equalities ``rows @ x + offsets = 0`` that involve the state at this time alone."""
        table = self.equalities
        here = np.abs(table.times - time) <= self.space.resolution
        alone = (here | ~table.matrices.any(axis=2)).all(axis=1)
        return table.matrices[alone].sum(axis=1), table.offsets[alone]

    @functools.cached_property
    def known_start(self) -> Floats:
        """The shortest state that meets the equalities at time 0."""
        rows, offsets = self.fixed_at(0.0)
        return np.asarray(np.linalg.lstsq(rows, -offsets)[0], dtype=float)

    @functools.cached_property
    def start_is_fixed(self) -> bool:
        """Whether the waypoints at time 0 settle the whole state."""
        rows = self.fixed_at(0.0)[0]
        if np.count_nonzero(rows) == len(rows):  # a state vector, as usual
            return bool(rows.any(axis=0).all())
        rows = rows * self.space.units[: self.form.n]
        return bool(
            np.linalg.matrix_rank(rows / (np.abs(rows).max(axis=1, keepdims=True) + 1e-300)) == self.form.n
        )
