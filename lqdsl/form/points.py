"""Waypoints and links as tables of rows, and what they fix of the state."""

import attrs
import numpy as np

from lqdsl.arrays import Floats, Indices, Mask
from lqdsl.form.standard import StandardForm

_DEPENDENT = 1e-11  # a singular value of rows of unit length


@attrs.frozen(eq=False)
class PointTable:
    """The rows of several waypoints and links, stacked and padded to one number of times.

    Attributes:
        times: Shape (rows, j).
        matrices: Shape (rows, j, n).
        offsets: Shape (rows,).
        sizes: The number of rows in each condition: more than 1 for a cone.
        owners: The waypoint or link of each row, as an index into the form's points.
        alone: Whether the row involves nothing but the state at its first time.
        controls: On the sample at that time, (rows, m); ``None`` if no row has any.
    """

    times: Floats
    matrices: Floats
    offsets: Floats
    sizes: Indices
    owners: Indices
    alone: Mask
    controls: Floats | None


def point_table(form: StandardForm, *, equal: bool) -> PointTable:
    """The equalities among the form's waypoints and links, or the others."""
    points = [(index, point) for index, point in enumerate(form.points) if (point.sense == "equal") == equal]
    count, width = sum(len(p.offset) for _, p in points), max((len(p.times) for _, p in points), default=1)
    times, matrices, offsets = np.zeros((count, width)), np.zeros((count, width, form.n)), np.zeros(count)
    owners, controls, first = np.zeros(count, np.intp), np.zeros((count, form.m)), 0
    sizes: list[int] = []
    for owner, point in points:
        rows, used = slice(first, first + len(point.offset)), len(point.times)
        times[rows, :used], matrices[rows, :used] = point.times, point.matrices.swapaxes(0, 1)
        offsets[rows], owners[rows], first = point.offset, owner, rows.stop
        controls[rows] = 0.0 if point.controls is None else point.controls
        sizes += [len(point.offset)] if point.sense == "cone" else [1] * len(point.offset)
    alone = np.asarray(~matrices[:, 1:].any(axis=(1, 2)) & ~controls.any(axis=1))
    counts = np.array(sizes, dtype=np.intp)
    return PointTable(times, matrices, offsets, counts, owners, alone, controls if controls.any() else None)


class FixedState:
    """What the equalities ``rows @ x + offsets = 0`` at one time settle.

    Attributes:
        entries: Which rows of the table of equalities they are.
        inverse: A generalised inverse of the rows, (n, k).
        state: A state that meets them.
        free: Columns that span the changes of the state which keep them, (n, any).
    """

    def __init__(self, table: PointTable, entries: Indices, units: Floats) -> None:
        self.entries, self.rows, self.offsets = entries, table.matrices[entries, 0], table.offsets[entries]
        row, column = np.nonzero(self.rows)
        counts = np.bincount(column, minlength=len(units))
        if len(row) == len(entries) and self.rows.any(axis=1).all() and counts.max() <= 1:  # a state each
            self.inverse: Floats = np.zeros(self.rows.shape[::-1])
            self.inverse[column, row] = 1.0 / self.rows[row, column]
            self.free: Floats = np.diag(units)[:, counts == 0]
        else:
            norms = np.linalg.norm(self.rows * units, axis=1) + 1e-300
            left, strengths, right = np.linalg.svd(self.rows * units / norms[:, None])
            rank = int((strengths > _DEPENDENT).sum())
            self.inverse = (right[:rank] * units).T / strengths[:rank] @ left[:, :rank].T / norms
            self.free = (right[rank:] * units).T
        self._units = units
        self.state: Floats = -self.inverse @ self.offsets
        self.state -= self.inverse @ (self.rows @ self.state + self.offsets)

    def settles(self, rows: Floats) -> Mask:
        """Whether each of these rows on x has the same value for all states that meet the equalities."""
        moved = np.abs(rows @ self.free).max(axis=-1, initial=0.0)
        return np.asarray(moved <= 1e-3 * _DEPENDENT * np.abs(rows) @ self._units)
