"""One problem, with all that its programs share."""

import functools

import numpy as np

from lqdsl.arrays import Floats
from lqdsl.check.instants import find_instants
from lqdsl.form.constraints import ConstraintRows
from lqdsl.form.standard import StandardForm
from lqdsl.kernel.mesh import CellLibrary
from lqdsl.kernel.polynomials import PolynomialBasis
from lqdsl.kernel.representers import RepresenterBasis
from lqdsl.kernel.space import Space, running_data
from lqdsl.numerics.intervals import add_times
from lqdsl.numerics.piecewise import Piecewise
from lqdsl.settings import SETTINGS
from lqdsl.transcription.boxes import InputBox
from lqdsl.transcription.controls import InstantControls
from lqdsl.transcription.points import FixedState, point_table
from lqdsl.transcription.presolve import Presolve


def _same(first: Piecewise, second: Piecewise) -> bool:
    return first is second or (
        np.array_equal(first.breaks, second.breaks)
        and np.array_equal(first.coefficients, second.coefficients)
    )


class Instance:
    """A standard form with its tables and its cells. Nothing in it changes, but for what it caches.

    Attributes:
        events: The times that every mesh has among its knots.
    """

    def __init__(self, form: StandardForm, like: "Instance | None" = None, *, shared: bool = True) -> None:
        """``like`` lends its cells, if its dynamics and its running cost are the same.

        With ``shared`` off, each path constraint has limits of its own.
        """
        self.form, self.constraints = form, ConstraintRows(form, shared=shared)
        self._libraries: dict[tuple[int, int], CellLibrary] = {}
        self._representers: dict[int, CellLibrary] = {}
        if like is not None and like._has_space_of(form):
            self.space: Space = like.space
            self._libraries = like._libraries
            if _same(like.constraints.coefficients, self.constraints.coefficients):
                self._representers = like._representers
        else:
            self.space = Space(form)
        self.equalities, self.inequalities = point_table(form, equal=True), point_table(form, equal=False)
        self.instants = find_instants(form, self.constraints)
        self.controls = InstantControls(self.instants, self.constraints)
        costs = [cost.time for cost in form.point_costs] + [cost.time for cost in form.smooth_costs]
        costs += [] if form.hold is None else form.hold.times.tolist()
        times = np.concatenate([costs, *(point.times for point in form.points)])
        self.events = add_times(
            self.constraints.breaks, np.append(times, self.space.breaks), self.space.resolution
        )

    def _has_space_of(self, form: StandardForm) -> bool:
        mine, theirs = running_data(self.form), running_data(form)
        return (
            form.horizon == self.form.horizon and len(mine) == len(theirs) and all(map(_same, mine, theirs))
        )

    def polynomials(self, terms: int, moments: int) -> CellLibrary:
        """The cells on which each input has this many coefficients."""
        if (terms, moments) not in self._libraries:
            self._libraries[terms, moments] = CellLibrary(PolynomialBasis(self.space, terms, moments))
        return self._libraries[terms, moments]

    def controls_basis(self) -> CellLibrary:
        """The polynomial cells that suit this problem.

        With its knot, a cell has as many rows for a limit as coefficients for an input. With more, the
        multipliers along an arc would not be unique, and the solver's choice among them would be rough.
        """
        if self.form.hold is not None:
            return self.polynomials(self.form.hold.order + 1, SETTINGS.moments)
        if self.constraints.equalities.any():
            return self.polynomials(SETTINGS.equality_terms, SETTINGS.equality_terms - 1)
        knotless = (
            ~self.constraints.on_state & ~self.box.exact
        ).any()  # such a limit has no row at the knots
        return self.polynomials(SETTINGS.terms, SETTINGS.terms if knotless else SETTINGS.terms - 1)

    def representers(self, moments: int = 0) -> CellLibrary:
        """The cells whose basis holds the representers of this many moments of each limit."""
        if moments not in self._representers:
            self._representers[moments] = CellLibrary(RepresenterBasis(self.space, self.constraints, moments))
        return self._representers[moments]

    @functools.cached_property
    def fixed(self) -> dict[float, FixedState]:
        """What the equality waypoints settle, at time 0 and at each other time that has any."""
        table, slack = self.equalities, self.space.resolution
        times = add_times(np.zeros(1), table.times[table.alone, 0], slack)
        return {
            time: FixedState(
                table,
                np.flatnonzero(table.alone & (np.abs(table.times[:, 0] - time) <= slack)),
                self.space.balance,
            )
            for time in times.tolist()
        }

    @property
    def known_start(self) -> Floats:
        """A state that meets the equalities at time 0."""
        return self.fixed[0.0].state

    @property
    def start_is_fixed(self) -> bool:
        """Whether those settle the whole state."""
        return not self.fixed[0.0].free.size

    @functools.cached_property
    def presolve(self) -> Presolve:
        """The limits that the waypoints fix."""
        return Presolve(self.form, self.constraints, self.fixed)

    @functools.cached_property
    def box(self) -> InputBox:
        """The bounds on single inputs."""
        return InputBox(self.constraints)
