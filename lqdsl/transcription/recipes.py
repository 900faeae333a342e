"""The two programs on one mesh: a relaxation, whose multipliers give a bound, and a restriction, which is safe."""

import copy
import functools

import attrs
import numpy as np

from lqdsl.arrays import Floats, Mask
from lqdsl.numerics import chebyshev
from lqdsl.numerics.intervals import nearest
from lqdsl.numerics.piecewise import Piecewise
from lqdsl.settings import SETTINGS
from lqdsl.transcription.frames import Frames
from lqdsl.transcription.functionals import coefficient_rows, input_rows, knot_rows, moment_rows
from lqdsl.transcription.layout import Layout
from lqdsl.transcription.program import Recipe
from lqdsl.transcription.rows import Rows, degree_rows, instant_rows


class Recipes:
    """Builds both programs of one layout.

    Attributes:
        equal: The (cell, limit) pairs that are equalities. Both programs have their values and moments.
        bounds: Those that bound one polynomial input. Both programs have their coefficients.
        general: The other pairs that apply, on which the programs differ.
        margins: How far inside each limit to aim, and then inside the bounds of each integral.
    """

    def __init__(self, layout: Layout, margins: Floats | None = None, *, equalities: bool = True) -> None:
        self.layout, self.constraints = layout, layout.instance.constraints
        constraints, terms = self.constraints, layout.mesh.basis.terms
        self.margins = (
            np.zeros(constraints.count + len(layout.instance.form.integrals)) if margins is None else margins
        )
        intervals = constraints.intervals(layout.mesh.knots)
        inside, marks = constraints.owners[intervals] >= 0, constraints.equalities[intervals] * equalities
        # The coefficients of an equality or of a held input are necessary too, if the bound has their degree.
        free = (marks == 0) & (layout.instance.form.hold is None)
        boxed = layout.instance.box.exact & (terms > 0) & (free | (constraints.offsets.degree < terms))
        self.equal: Mask = (marks > 0) & ~boxed
        self.bounds: Mask = inside & boxed & (marks >= 0)
        self.general: Mask = inside & ~boxed & (marks == 0)

    def aiming(self, margins: Floats | None) -> "Recipes":
        """The same recipes with other margins."""
        other = copy.copy(self)
        other.margins = 0 * self.margins if margins is None else margins
        return other

    def _aimed(self, rows: Rows) -> Rows:
        """The margins grow with time, so that a later plan from a state of this one finds room of its own."""
        if not self.margins.any():
            return rows
        knots = self.layout.mesh.knots
        ramp = 0.5 + 0.5 * knots[rows.origin.cells] / knots[-1]
        return attrs.evolve(rows, margins=self.margins[rows.origin.limits] * ramp)

    def _shared(self, averaged: Mask, inputs: Mask) -> dict[str, Rows]:
        """With its knot, a cell has as many rows for a limit on the state as coefficients for an input.

        A limit that involves inputs has no row at the knots, and a moment more instead. An equality of that kind
        is thereby solved for an input, exactly if its other terms are polynomials of the inputs' degree.
        """
        layout, basis = self.layout, self.layout.mesh.basis
        fuller = layout.instance.form.hold is None and basis.moments == basis.terms - 1
        mixed = averaged & ~self.constraints.on_state & fuller
        some = (averaged := averaged & ~mixed).any()
        blocks = {
            "knots": knot_rows(layout, averaged) if some else None,
            "moments": moment_rows(layout, averaged) if some else None,
            "mixed": moment_rows(layout, mixed, basis.terms) if mixed.any() else None,
            "degrees": degree_rows(layout, own) if (own := mixed & self.equal).any() else None,
            "inputs": self._aimed(input_rows(layout, inputs)) if inputs.any() else None,
            "instants": None if (rows := instant_rows(layout)) is None else self._aimed(rows),
        }
        return {name: rows for name, rows in blocks.items() if rows is not None}

    def relaxation(self, chosen: Mask) -> Recipe:
        """The limits at the knots and on average over the chosen (cell, limit) pairs."""
        return self._recipe(self._shared(self.equal | (chosen & self.general), self.bounds))

    def _recipe(self, blocks: dict[str, Rows]) -> Recipe:
        return Recipe(self.layout, blocks, integral_margins=self.margins[self.constraints.count :])

    @functools.cached_property
    def _direct(self) -> Mask:
        """The limits whose coefficients are a few of the variables. The two of a line would overcharge its norm."""
        terms = self.layout.mesh.basis.terms
        return np.asarray(
            self.constraints.on_input
            & (terms > 0)
            & ((self.constraints.sizes == 1) | (terms <= 1 + self.constraints.hard))
        )

    @functools.cached_property
    def candidates(self) -> Mask:
        """The Bernstein coefficients that a restriction may need, (pieces, degree + 1, limits)."""
        return (self.general & ~self._direct)[self.layout.mesh.piece_cells, None] & (self.freedom > 0)

    def restriction(self, chosen: Mask, *, elastic: bool = False) -> Recipe:
        """The chosen Bernstein coefficients within their limits; if ``elastic``, beyond them at a high price."""
        blocks = self._shared(self.equal, self.bounds | (self.general & self._direct))
        if (chosen := chosen & self.candidates).any():
            rows = self._aimed(coefficient_rows(self.layout, chosen))
            freedom = self.freedom[rows.origin.pieces, rows.origin.orders, rows.origin.limits]
            if elastic:
                prices = (
                    SETTINGS.steepest
                    * self.layout.scaling.cost
                    / self.layout.scaling.ranges(self.layout.instance)
                )
                rows = attrs.evolve(
                    rows,
                    penalties=np.where(
                        self.constraints.hard[rows.origin.limits], prices[rows.origin.limits], rows.penalties
                    ),
                )
            blocks["coefficients"] = attrs.evolve(
                rows, margins=np.minimum(rows.margins, SETTINGS.widest_margin * freedom)
            )
        return self._recipe(blocks)

    @functools.cached_property
    def freedom(self) -> Floats:
        """How far the variables can move each coefficient beside a waypoint on a bound; infinite elsewhere.

        It is 0 for those that the waypoints fix. They get no row, and verification judges what they leave.
        """
        layout, mesh, presolve = self.layout, self.layout.mesh, self.layout.instance.presolve
        freedom = np.full((len(mesh.piece_cells), mesh.basis.degree + 1, self.constraints.count), np.inf)
        for index, side in np.argwhere(layout.touching.any(axis=2)):
            cell = int(nearest(mesh.knots, presolve.times[index])) + side - 1
            piece = np.flatnonzero(mesh.piece_cells == cell)[side - 1]
            chosen = np.zeros(freedom.shape, bool)
            chosen[piece] = layout.touching[index, side]
            rows = coefficient_rows(layout, chosen)
            values = rows.values * layout.unit[layout.local[cell]]
            span = self._fixed_directions(cell)
            free = np.maximum.reduceat(np.linalg.norm(values - values @ span.T @ span, axis=1), rows.heads)
            own = np.zeros(freedom.shape[1:])
            own[rows.origin.orders, rows.origin.limits] = free * (free > 1e-13 * np.abs(values).max())
            freedom[piece] = np.minimum(
                freedom[piece], np.where(chosen[piece], own * (own > 1e-9 * own.max(axis=0)), np.inf)
            )
        return freedom

    def _fixed_directions(self, cell: int) -> Floats:
        """Orthonormal rows that span the equality waypoints at both ends of a cell, on its scaled [x; 1; w]."""
        layout, mesh, presolve = self.layout, self.layout.mesh, self.layout.instance.presolve
        step, knots = mesh.models.step[mesh.kinds[cell]], nearest(mesh.knots, presolve.times)
        maps = {cell: np.eye(*step.shape), cell + 1: step}
        rows = np.vstack(
            [known.rows @ maps[k] for k, known in zip(knots, presolve.fixed, strict=True) if k in maps]
        )
        rows = rows * layout.unit[layout.local[cell]]
        _, strengths, right = np.linalg.svd(
            rows / (np.linalg.norm(rows, axis=1)[:, None] + 1e-300), full_matrices=False
        )
        return np.asarray(right[strengths > 1e-11])

    def excess(self, curve: Piecewise, *, own_frames: bool = False) -> Floats:
        """The excess of each Bernstein coefficient of a curve on this mesh; -inf but for the general pairs."""
        constraints, degree, frames = self.constraints, curve.degree, self.layout.frames
        if not self.general.any():
            return np.full((len(curve.coefficients), degree + 1, constraints.count), -np.inf)
        series = constraints.along(curve, degree)
        if own_frames and constraints.has_cones and self.layout.mesh.basis.terms:
            frames = Frames(constraints, curve, curve.breaks)
        if frames is not None:
            points, to_series = chebyshev.lobatto(degree)
            series = to_series @ frames.turn_values(chebyshev.at_lobatto(degree, degree) @ series, points)
        excess = constraints.excess(chebyshev.to_bernstein(degree) @ series)
        return np.where(self.general[self.layout.mesh.piece_cells, None], excess, -np.inf)
