"""Cells: models of the trajectory between two knots, in finitely many coordinates w.

    x_next = step @ [x; 1; w]

A cell that is long against the system's fastest mode is made of several panels, each one polynomial.
"""

from typing import Any, Protocol

import attrs
import numpy as np

from lqdsl.arrays import Floats, Indices, Mask
from lqdsl.kernel.space import Space
from lqdsl.numerics import chebyshev

# A cell whose free response grows more than this would cancel that many digits in x_next.
MAX_GROWTH = 30.0
MAX_PANELS = 64
# The longest panel of each degree, times the fastest rate, that follows an exponential to 1e-13.
PANEL_REACH = {12: 2.0, 16: 4.5}


@attrs.frozen(eq=False)
class Cells:
    """A batch of cell models. Their last axes act on [x; 1; w], with w padded by zeros to a common length.

    Attributes:
        step: Shape (cells, n, columns).
        value: The running cost as a quadratic form. In the representer basis it acts on [x; 1] alone.
        rank: The true length of w.
        panels: The number of panels of each cell. The remaining fields list all panels, cell after cell.
        fractions: Where each panel starts, as a share of its cell.
        shapes: The series of [x; u]; shape (panels, degree + 1, n + m, columns).
    """

    step: Floats
    value: Floats
    rank: Indices
    panels: Indices
    fractions: Floats
    shapes: Floats


class Basis(Protocol):
    """A choice of the coordinates w, and the builder of its cells.

    Attributes:
        terms: The coefficients of each input on a cell, if the controls are polynomials; else 0.
        moments: The averages of each limit on a cell that the basis is meant for.
        degree: Of the panels.
        reach: The longest cell of one panel.
        longest: The longest cell.
        by_length: Whether cells of one length have one model.
    """

    space: Space
    terms: int
    moments: int
    degree: int
    reach: float
    longest: float
    by_length: bool

    def short(self, starts: Floats, lengths: Floats) -> tuple[Cells, Mask]:
        """Cells of one panel each, and whether that panel resolves them."""

    def long(self, start: float, length: float) -> Cells | None:
        """One cell of several panels, or ``None`` if it would take too many."""


def join(batches: list[Cells]) -> Cells:
    """One batch out of several."""

    def stacked(name: str) -> Any:
        parts: list[Floats] = [getattr(batch, name) for batch in batches]
        if parts[0].ndim == 1 or len({part.shape[-1] for part in parts}) == 1:
            return np.concatenate(parts)
        whole = np.zeros((sum(map(len, parts)), *parts[0].shape[1:-1], max(part.shape[-1] for part in parts)))
        first = 0
        for part in parts:
            whole[first : first + len(part), ..., : part.shape[-1]] = part
            first += len(part)
        return whole

    if len(batches) == 1:
        return batches[0]
    return Cells(*(stacked(field.name) for field in attrs.fields(Cells)))


def moment_weights(fractions: Floats, widths: Floats, degree: int, count: int) -> Floats:
    """From values at the Gauss points of panels to their share of a cell's moments; (panels, count, degree)."""
    nodes, quadrature = chebyshev.gauss(degree)
    bernstein = chebyshev.bernstein_basis(fractions[:, None] + widths[:, None] * nodes, max(count - 1, 0))
    return (count * bernstein[..., :count] * (widths[:, None] * quadrature)[..., None]).mT
