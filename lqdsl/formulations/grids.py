"""The user's grids: checking them, and the interval that each point covers."""

import numbers
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias, TypeVar

import attrs
import numpy as np

from lqdsl import limits
from lqdsl.arrays import Floats, Indices
from lqdsl.errors import ModelError
from lqdsl.form.standard import TIME_RESOLUTION, PathRows, StandardForm
from lqdsl.formulations.base import checked_count, checked_number
from lqdsl.model.data.times import checked_times

Entry = TypeVar("Entry")
Points: TypeAlias = int | Floats | dict[str, int | Floats]
Amounts: TypeAlias = float | Floats | dict[str, float | Floats]


def _by_name(value: Any, what: str, check: Callable[[Any, str], Entry]) -> Entry | dict[str, Entry]:
    if isinstance(value, Mapping):
        return {name: check(entry, f"{what}[{name!r}]") for name, entry in value.items()}
    return check(value, what)


def _within_limit(count: int, what: str) -> int:
    if count > limits.MAX_POINTS:
        raise ModelError(f"{what}: {count} points are above the limit of {limits.MAX_POINTS}")
    return count


def _array(value: Any, what: str) -> Floats:
    try:
        _within_limit(len(value), what)
        array = np.array(value)
        if array.dtype.kind not in "iuf" or array.size != max(array.shape) or not array.size:
            raise TypeError
    except ModelError:
        raise
    except (TypeError, ValueError, OverflowError):
        raise ModelError(
            f"{what} must be a number, a flat array of numbers, or a dict of those by constraint name, not {value!r}"
        ) from None
    if not np.isfinite(array).all():
        raise ModelError(f"{what} has an entry that is not finite")
    array = array.ravel() if array.dtype.kind == "f" else array.ravel().astype(float)
    array.flags.writeable = False
    return array


def checked_points(value: Any, owner: str) -> Points:
    """A count, an array of times, or a dict of either."""

    def check(entry: Any, what: str) -> int | Floats:
        if isinstance(entry, numbers.Number):
            return _within_limit(checked_count(entry, f"{what}, as a count,"), what)
        return _array(entry, what)

    return _by_name(value, f"{owner}: points", check)


def checked_amounts(value: Any, what: str) -> Amounts:
    """A number >= 0, an array with one for each point, or a dict of either."""

    def check(entry: Any, what: str) -> float | Floats:
        if isinstance(entry, numbers.Number) or getattr(entry, "ndim", None) == 0:
            return checked_number(entry, what, zero=True)
        array = _array(entry, what)
        checked_number(float(array.min()), what, zero=True)
        return array

    return _by_name(value, what, check)


def for_each_path(value: Any, form: StandardForm, what: str) -> list[Any]:
    """The entry that applies to each path constraint; ``None`` where a dict leaves it out."""
    names = [path.name for path in form.paths]
    if not isinstance(value, dict):
        return [value] * len(names)
    for name in value:
        if name not in names:
            raise ModelError(f"{what} names {name!r}, but the path constraints are {names}")
    return [value.get(name) for name in names]


@attrs.frozen(eq=False)
class Grid:
    """The points that carry one constraint's rows.

    Attributes:
        times: Sorted and distinct, inside the constraint's window.
        covers: The interval that each covers, (points, 2).
        origins: Each point's place among the ``given`` ones; ``None`` if they are the window's own ends.
        given: How many the user gave.
    """

    times: Floats
    covers: Floats
    origins: Indices | None
    given: int

    def spread(self, amounts: float | Floats, what: str) -> Floats:
        """A number, or an array with one entry for each given point, as one entry for each of ``times``."""
        if not isinstance(amounts, np.ndarray):
            return np.full(len(self.times), amounts)
        if len(amounts) != self.given:
            raise ModelError(f"{what} has {len(amounts)} entries, but there are {self.given} points")
        return (
            np.full(len(self.times), amounts.max())
            if self.origins is None
            else amounts[self.origins].astype(float)
        )


def _grid(
    form: StandardForm, path: PathRows, points: int | Floats, radii: float | Floats | None, owner: str
) -> Grid:
    (start, end), slack = path.window, TIME_RESOLUTION * form.horizon
    if isinstance(points, int):
        given = np.linspace(0.0, form.horizon, points)
    else:
        given = checked_times(points, form.horizon if form.tail is None else np.inf, f"{owner}: points")
    widths = np.zeros(len(given))
    if radii is not None:
        widths = Grid(given, given, np.arange(len(given)), len(given)).spread(radii, f"{owner}: radii")
    order = np.lexsort((-widths, given))  # of repeated times, the one with the largest radius stays
    order = order[(given[order] >= start - slack) & (given[order] <= end + slack)]
    order = order[np.diff(given[order], prepend=-np.inf) > slack]
    times = np.clip(given[order], start, end) if len(order) else np.array([start, end])
    if radii is None:
        edges = np.concatenate([[start], (times[:-1] + times[1:]) / 2, [end]])
        return Grid(
            times, np.column_stack([edges[:-1], edges[1:]]), order if len(order) else None, len(given)
        )

    widths = widths[order] if len(order) else np.full(2, widths.max())
    covers = np.clip(np.column_stack([times - widths, times + widths]), start, end)
    lefts, rights = covers[np.argsort(covers[:, 0])].T
    reached, following = np.append(start, np.maximum.accumulate(rights)), np.append(lefts, end)
    if (holes := following > reached + slack).any():
        raise ModelError(
            f"{owner}: the radii do not cover the window [{start:g}, {end:g}] of PathConstraint {path.name!r}: "
            f"nothing covers ({reached[holes][0]:.6g}, {following[holes][0]:.6g})"
        )
    return Grid(times, covers, order if len(order) else None, len(given))


def refuse_hold(form: StandardForm, owner: str) -> None:
    """Refuse a hold where the margins come from the kernel."""
    if form.hold is not None:
        raise ModelError(
            f"{owner} cannot take a problem with a hold: its margins bound what any control of a given norm can "
            "do between the points, and its norm is built for controls that are not held. Use Certified, "
            "which encloses the held motion itself, or EpsilonTightened with a number for eps"
        )


def build_grids(form: StandardForm, points: Points, owner: str, radii: Amounts | None = None) -> list[Grid]:
    """The grid of each path constraint. They must all be hard and, unless the inputs are held, on the state."""
    grids = []
    own_radii = [None] * len(form.paths) if radii is None else for_each_path(radii, form, f"{owner}: radii")
    for path, own, widths in zip(
        form.paths, for_each_path(points, form, f"{owner}: points"), own_radii, strict=True
    ):
        if form.hold is None and path.rows.coefficients[..., form.n : -1].any():
            raise ModelError(
                f"{owner} cannot take PathConstraint {path.name!r}: it involves the control, whose value at a "
                "point is not a bounded functional. Use Certified, the default formulation"
            )
        if path.penalty is not None:
            what = path.name if path.added else f"the soft PathConstraint {path.name!r}"
            raise ModelError(f"{owner} cannot take {what}. Use Certified, the default formulation")
        if own is None:
            raise ModelError(f"{owner}: points has no entry for PathConstraint {path.name!r}")
        grids.append(_grid(form, path, own, widths, owner))
    return grids
