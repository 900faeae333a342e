"""Relaxations for a certificate of infeasibility. If one of them has no trajectory, neither has the problem."""

from collections.abc import Collection

import attrs
import numpy as np

from lqdsl.arrays import ROUNDING, Floats
from lqdsl.form.rewriting import Rewriting, at_zero
from lqdsl.form.standard import PointRows, StandardForm
from lqdsl.numerics.piecewise import Piecewise


def hard_part(form: StandardForm, names: Collection[str] | None = None) -> StandardForm:
    """A lifted form without its cost, and with the hard constraints of these names only; by default with all.

    The state of a peak is then in no constraint, so it may as well be 0.
    """
    peaks = {peak.name for peak in form.epigraphs}
    kept = {m.name for m in form.members if names is None or m.name in names} - peaks
    pinned = [at_zero(peak.name, [peak.state], form.n) for peak in form.epigraphs]
    return attrs.evolve(
        form,
        squares=(),
        linear=Piecewise.constant(np.zeros(form.n + form.m + 1)),
        point_costs=(),
        smooth_costs=(),
        paths=tuple(p for p in form.paths if (p.name if p.penalty is None else p.budget) in kept),
        points=(*(point for point in form.points if point.name in kept), *pinned),
        integrals=tuple(integral for integral in form.integrals if integral.limit.name in kept),
        epigraphs=(),
        tail=None,
    )


def free_input(form: StandardForm) -> int | None:
    """An input that no constraint involves, and that drives some state with a constant gain."""
    if form.hold is not None or form.n == 1:
        return None
    rows = [path.rows for path in form.paths] + [each.linear for each in form.integrals]
    rows += [term.rows for each in form.integrals for term in each.convex]
    bounds = sum((np.abs(each.limit.matrices).sum(axis=(0, 1)) for each in form.integrals), np.zeros(form.n))
    for index in range(form.n, form.n + form.m):
        column = form.dynamics.columns(slice(index, index + 1))
        limited = (
            any(part.coefficients[..., index].any() for part in rows)
            or (bounds @ np.abs(column.coefficients)).any()
        )
        if column.is_constant and column.coefficients.any() and not limited:
            return index - form.n
    return None


class Elimination(Rewriting):
    """Takes a free input out of a hard part.

    It can make a state that it drives, the *pivot*, do anything. So that state may as well be the input, with the
    limits that it has, and its equation may go. Those limits then absorb a gradient that would have had to cancel.
    The new states are x - direction * x[pivot] without the pivot, which the input does not drive.
    """

    def __init__(self, form: StandardForm, pivot: int) -> None:
        free = free_input(form)
        if free is None or not (column := form.dynamics.coefficients[0, 0, :, form.n + free])[pivot]:
            raise ValueError("no free input drives the pivot")
        self._form, self._pivot, self._direction = form, pivot, column / column[pivot]
        size, place = form.n + form.m + 1, form.n + free - 1
        lift = np.delete(np.eye(size), pivot, axis=1)  # the old [x; u; 1] from the new
        lift[:, place] = np.append(self._direction, np.zeros(size - form.n))
        # The new input is best the very quantity that some limit bounds, so that the limit becomes a box.
        steady = [path.rows.columns(slice(-1)) for path in form.paths]
        rows = np.vstack(
            [np.zeros((0, size - 1)), *(part.coefficients[0, 0] for part in steady if part.is_constant)]
        )
        rows = _product(rows, lift[:-1])
        if len(bounding := rows[np.abs(rows[:, place]) > 0]):
            row, change = bounding[(bounding != 0).sum(axis=1).argmin()], np.eye(size - 1)
            change[place] = -row / row[place]
            change[place, place] = 1.0
            lift = _product(lift, change)
        self._lift = lift

    def rows(self, rows: Floats) -> Floats:
        """With the pivot as an input."""
        return _product(rows, self._lift)

    def point(self, point: PointRows) -> PointRows:
        """What it says of the new states, whatever the new input is at its times."""
        return _without(point, self._direction, self._pivot)

    def form(self) -> StandardForm:
        """The form with one state less."""
        old, pivot = self._form, self._pivot
        project = np.delete(np.eye(old.n) - np.outer(self._direction, np.eye(old.n)[pivot]), pivot, axis=0)
        dynamics = Piecewise(old.dynamics.breaks, _product(project, old.dynamics.coefficients))
        new = self.walk(attrs.evolve(old, dynamics=dynamics))
        return attrs.evolve(
            new,
            states=old.states[:pivot] + old.states[pivot + 1 :],
            points=tuple(point for point in new.points if len(point.offset)),
            origin=np.abs(project) @ np.abs(old.origin + np.zeros(old.n)),
        )


def _product(left: Floats, right: Floats) -> Floats:
    """``left @ right``, with exact zeros where it is zero to rounding."""
    product = left @ right
    return np.where(np.abs(product) <= ROUNDING * np.abs(left) @ np.abs(right), 0.0, product)


def _without(point: PointRows, direction: Floats, pivot: int) -> PointRows:
    times, _, n = point.matrices.shape
    rows = np.hstack([*point.matrices, point.offset[:, None]])
    for first in range(0, times * n, n):
        gains, combinations = _product(rows[:, first : first + n], direction), np.eye(len(rows))
        if point.sense == "equal" and gains.any():
            used = np.abs(gains).argmax()
            combinations[:, used] -= gains / gains[used]
            kept = np.arange(len(rows)) != used
        else:
            kept = (gains == 0) & (point.sense != "cone" or not gains.any())
        rows = _product(combinations[kept], rows)
    matrices = np.delete(rows[:, :-1].reshape(len(rows), times, n), pivot, axis=2).swapaxes(0, 1)
    return attrs.evolve(point, matrices=matrices, offset=rows[:, -1])
