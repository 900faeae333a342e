"""One problem, with all that its programs share."""

import numpy as np

from lqdsl.arrays import Floats, Mask
from lqdsl.check.judge import Judge
from lqdsl.check.presolve import Presolve
from lqdsl.form.boxes import InputBox
from lqdsl.form.points import FixedState
from lqdsl.form.standard import StandardForm
from lqdsl.kernel.mesh import CellLibrary
from lqdsl.kernel.polynomials import PolynomialBasis
from lqdsl.kernel.representers import RepresenterBasis
from lqdsl.kernel.space import Space
from lqdsl.numerics.piecewise import Piecewise
from lqdsl.settings import SETTINGS
from lqdsl.transcription.controls import InstantControls


def _same(first: Piecewise, second: Piecewise) -> bool:
    return first is second or (
        np.array_equal(first.breaks, second.breaks)
        and np.array_equal(first.coefficients, second.coefficients)
    )


class Instance:
    """A lifted form with its judge, its tables and its cells. Nothing in it changes, but for what it caches.

    Attributes:
        events: The times that every mesh has among its knots.
    """

    def __init__(self, problem: StandardForm | Judge, like: "Instance | None" = None) -> None:
        """``like`` lends its cells, if its dynamics and its running cost are the same."""
        self.judge = problem if isinstance(problem, Judge) else Judge(problem)
        self.form = form = self.judge.form
        self.tables = tables = self.judge.tables
        self.constraints, self.instants, self.events = tables.constraints, tables.instants, tables.events
        self._libraries: dict[tuple[int, int], CellLibrary] = {}
        self._representers: dict[int, CellLibrary] = {}
        if like is not None and like._has_space_of(form):
            self.space: Space = like.space
            self._libraries = like._libraries
            if _same(like.constraints.coefficients, self.constraints.coefficients):
                self._representers = like._representers
        else:
            self.space = Space(form)
        self.equalities, self.inequalities = tables.equalities, tables.inequalities
        self.controls = InstantControls(self.instants, self.constraints)

    def _has_space_of(self, form: StandardForm) -> bool:
        mine, theirs = self.form.running_data, form.running_data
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

        With more moments, the multipliers along an arc would not be unique, and the solver's choice among them
        would be rough.
        """
        if self.form.hold is not None:
            return self.polynomials(self.form.hold.order + 1, SETTINGS.moments)
        terms = SETTINGS.equality_terms if self.constraints.equalities.any() else SETTINGS.terms
        return self.polynomials(terms, terms - 1)

    def representers(self, moments: int = 0) -> CellLibrary:
        """The cells whose basis holds the representers of this many moments of each limit."""
        if moments not in self._representers:
            self._representers[moments] = CellLibrary(RepresenterBasis(self.space, self.constraints, moments))
        return self._representers[moments]

    @property
    def fixed(self) -> dict[float, FixedState]:
        """What the equality waypoints settle, by time."""
        return self.tables.fixed

    @property
    def known_start(self) -> Floats:
        """A state that meets the equalities at time 0."""
        return self.fixed[0.0].state

    @property
    def start_is_fixed(self) -> bool:
        """Whether those settle the whole state."""
        return not self.fixed[0.0].free.size

    @property
    def chosen(self) -> Mask:
        """Which states are constants that the solve chooses: variables and peaks."""
        return np.asarray(~self.space.largest_dynamics.any(axis=1) & self.fixed[0.0].free.any(axis=1))

    @property
    def presolve(self) -> Presolve:
        """The limits that the waypoints fix."""
        return self.tables.presolve

    @property
    def box(self) -> InputBox:
        """The bounds on single inputs."""
        return self.tables.box
