"""Taking out the inputs that no limit involves, for the sake of a certificate.

Such an input can make the state that it drives do anything. So that state may as well be the input, with the
limits that it has, and its equation may go. Every trajectory of the problem is one of the new form, so if that
has none, neither has the problem. A certificate for it needs no slope to cancel where those limits can absorb it.
"""

import attrs
import numpy as np

from lqdsl.arrays import ROUNDING, Floats
from lqdsl.form.standard import PathRows, PointRows, StandardForm
from lqdsl.numerics.piecewise import Piecewise


def _product(left: Floats, right: Floats) -> Floats:
    """``left @ right``, with exact zeros where it is zero to rounding."""
    product = left @ right
    return np.where(np.abs(product) <= ROUNDING * np.abs(left) @ np.abs(right), 0.0, product)


def without_free_inputs(form: StandardForm, units: Floats) -> StandardForm:
    """The dynamics, the hard limits and the waypoints after all such steps; the same object if there is none.

    ``units`` are those of the states, for the choice of pivots. The cost of the result means nothing.
    """
    while form.hold is None and form.n > 1 and (free := _free_input(form)) is not None:
        column = form.dynamics.coefficients[0, 0, :, form.n + free]
        pivot = int(np.abs(column / units).argmax())
        form, units = _eliminated(form, free, pivot, column / column[pivot]), np.delete(units, pivot)
    return form


def _free_input(form: StandardForm) -> int | None:
    """An input that no limit involves, and that drives some state with a constant gain."""
    for index in range(form.n, form.n + form.m):
        column = form.dynamics.columns(slice(index, index + 1))
        limited = any(path.rows.coefficients[..., index].any() for path in form.paths)
        if column.is_constant and column.coefficients.any() and not limited:
            return index - form.n
    return None


def _eliminated(form: StandardForm, free: int, pivot: int, direction: Floats) -> StandardForm:
    """One step. The new states are x - direction * x[pivot] without the pivot, which the input does not drive."""
    n, size, place = form.n, form.n + form.m + 1, form.n + free - 1
    project = np.delete(np.eye(n) - np.outer(direction, np.eye(n)[pivot]), pivot, axis=0)
    lift = np.delete(np.eye(size), pivot, axis=1)  # the old [x; u; 1] from the new
    lift[:, place] = np.append(direction, np.zeros(size - n))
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

    def path(old: PathRows) -> PathRows:
        rows = Piecewise(old.rows.breaks, _product(old.rows.coefficients, lift))
        return attrs.evolve(old, rows=rows, exact=lambda times: _product(old.exact(times), lift))

    points = (_without(point, direction, pivot) for point in form.points)
    return attrs.evolve(
        form,
        states=form.states[:pivot] + form.states[pivot + 1 :],
        dynamics=Piecewise(
            form.dynamics.breaks, _product(_product(project, form.dynamics.coefficients), lift)
        ),
        squares=(),
        linear=Piecewise.constant(np.zeros(size - 1)),
        paths=tuple(map(path, form.paths)),
        points=tuple(point for point in points if len(point.offset)),
        origin=np.abs(project) @ np.abs(form.origin + np.zeros(n)),
    )


def _without(point: PointRows, direction: Floats, pivot: int) -> PointRows:
    """What a waypoint or a link says of the new states, whatever the new input is at its times."""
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
