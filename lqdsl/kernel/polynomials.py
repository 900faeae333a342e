"""Cells on which each input is a polynomial.

w lists the inputs' Bernstein coefficients, coefficient after coefficient, so a limit on an input is a bound on
variables. The basis does not depend on the cost, and takes any R. The states follow exactly, as in every cell.
"""

import itertools

import numpy as np
from scipy import special

from lqdsl.arrays import Floats, Mask
from lqdsl.kernel.cells import MAX_GROWTH, MAX_PANELS, PANEL_REACH, Cells
from lqdsl.kernel.panels import respond
from lqdsl.kernel.space import Space, ringing
from lqdsl.numerics import chebyshev

_TRUNCATION = 1e-13  # of a mode's size, on a panel
_TAIL = 1e-11  # the last Chebyshev coefficient of a response to varying data, against its size
_RINGING_PANELS = 4  # in a cell whose modes do not die out
_STIFF = 32.0  # time constants in the horizon, from which panels of a higher degree pay


class PolynomialBasis:
    """Builds the cells of one space, with ``terms`` coefficients for each input."""

    def __init__(self, space: Space, terms: int, moments: int) -> None:
        self.space, self.terms, self.moments, self.by_length = space, terms, moments, space.constant
        self.degree = 12 if space.fastest * space.horizon <= _STIFF else 16
        self.reach = PANEL_REACH[self.degree] / space.fastest if space.fastest else np.inf
        lasting = max(
            ringing(space.modes) / (_RINGING_PANELS * PANEL_REACH[self.degree]),
            space.growth / np.log(MAX_GROWTH),
        )
        self.longest = 1 / lasting if lasting else np.inf
        self._known: dict[float, Floats] = {}

    def short(self, starts: Floats, lengths: Floats) -> tuple[Cells, Mask]:
        """Cells of one panel each, and whether that panel resolves them."""
        states, count = self._responses(starts, lengths), len(starts)
        shapes = self._shapes(states, np.zeros(1), np.ones(1))
        values = self._values(shapes, starts, lengths)
        return self._cells(shapes, values, np.zeros(count)), self._resolved(states)

    def long(self, start: float, length: float) -> Cells | None:
        """One cell of several panels, or ``None`` if it would take too many."""
        if (edges := self._edges(length)) is None:
            return None
        n, fractions, widths = self.space.n, edges[:-1], np.diff(edges)
        starts, lengths = start + length * fractions, length * widths
        states = self._responses(starts, lengths)
        shapes = self._shapes(states, fractions, widths)
        for before, shape in itertools.pairwise(shapes):
            free = shape[:, :n, :n].copy()
            shape[:, :n, :n] = 0.0
            shape[:, :n] += free @ before[:, :n].sum(axis=0)
        if not self._resolved(shapes[None, :, :, :n].swapaxes(1, 2))[0]:
            return None
        return self._cells(shapes, self._values(shapes, starts, lengths).sum(axis=0)[None], fractions)

    def _edges(self, length: float) -> Floats | None:
        """Panels that follow every mode from both ends: the states from one, the costates from the other."""
        modes = self.space.modes
        rates = length * np.unique(np.minimum(modes.real, 0.0) + 1j * np.abs(modes.imag))[:, None]
        edges = np.array([0.0, 0.5])
        while len(edges) <= MAX_PANELS // 2 + 1:
            # The first Chebyshev coefficient of exp(rate t) that a panel leaves out is a Bessel function.
            missed = np.abs(special.ive(self.degree + 1, rates * np.diff(edges) / 2)) * np.exp(
                rates.real * edges[:-1]
            )
            coarse = ~(missed.max(axis=0) <= _TRUNCATION)
            if not coarse.any():
                return np.concatenate([edges, 1.0 - edges[-2::-1]])
            edges = np.sort(np.concatenate([edges, ((edges[:-1] + edges[1:]) / 2)[coarse]]))
        return None

    def _responses(self, starts: Floats, lengths: Floats) -> Floats:
        """As ``respond``. Constant dynamics need each length only once."""
        space = self.space
        if not space.form.dynamics.is_constant or (space.constant and lengths.sum() <= 2 * self.reach):
            return respond(space, starts, lengths, self.degree)
        keys = np.rint(lengths / space.horizon * 2.0**52).tolist()
        if new := {key: length for key, length in zip(keys, lengths, strict=True) if key not in self._known}:
            found = respond(space, np.zeros(len(new)), np.array(list(new.values())), self.degree)
            self._known.update(zip(new, found, strict=True))
        return np.stack([self._known[key] for key in keys])

    def _shapes(self, states: Floats, fractions: Floats, widths: Floats) -> Floats:
        """The series of [x; u] on each panel, from its own first state, 1 and the cell's w."""
        n, m, p, count = self.space.n, self.space.m, self.degree, len(states)
        places = fractions[:, None] + widths[:, None] * chebyshev.gauss(p)[0]
        nodal = chebyshev.bernstein_basis(places, self.terms - 1)
        shapes = np.zeros((count, p + 1, n + m, n + 1 + self.terms * m))
        shapes[:, :, :n, : n + 1] = states[..., : n + 1]
        forced = nodal.mT[:, None] @ states[..., n + 1 :].reshape(count, -1, p, m)
        shapes[:, :, :n, n + 1 :] = forced.reshape(count, p + 1, n, -1)
        inputs = (chebyshev.from_gauss(p)[: self.terms] @ nodal)[:, :, None, :, None] * np.eye(m)[:, None]
        shapes[:, : self.terms, n:, n + 1 :] = inputs.reshape(len(inputs), self.terms, m, -1)
        return shapes

    def _values(self, shapes: Floats, starts: Floats, lengths: Floats) -> Floats:
        """Each panel's running cost."""
        (count, _, width, columns), p = shapes.shape, self.degree
        nodes, quadrature = chebyshev.gauss(p)
        y = np.zeros((count, p, width + 1, columns))
        y[:, :, :-1] = (chebyshev.at_gauss(p, p) @ shapes.reshape(count, p + 1, -1)).reshape(
            count, p, width, -1
        )
        y[:, :, -1, self.space.n] = 1.0
        weighted = (
            self.space.weights(starts, lengths, nodes) @ y * (lengths[:, None] * quadrature)[..., None, None]
        )
        values = y.reshape(count, -1, columns).mT @ weighted.reshape(count, -1, columns)
        return np.asarray((values + values.mT) / 2)

    def _resolved(self, states: Floats) -> Mask:
        """Whether the responses to x and to 1 have died out by their last coefficient, if the dynamics vary."""
        n, units = self.space.n, self.space.balance
        if self.space.form.dynamics.is_constant:
            return np.ones(len(states), bool)
        sizes = np.abs(states[..., : n + 1] * np.append(units, 1.0) / units[:, None])
        sizes = sizes.reshape(len(states), self.degree + 1, -1, n + 1).max(axis=2)
        sizes = np.maximum.reduceat(sizes, [0, n], axis=2)
        return np.asarray((sizes[:, -1] <= _TAIL * sizes.max(axis=1)).all(axis=1))

    def _cells(self, shapes: Floats, values: Floats, fractions: Floats) -> Cells:
        n, count, panels = self.space.n, len(values), len(shapes) // len(values)
        return Cells(
            step=shapes[panels - 1 :: panels, :, :n].sum(axis=1),
            value=values,
            rank=np.full(count, self.terms * self.space.m),
            panels=np.full(count, panels),
            fractions=fractions,
            shapes=shapes,
        )
