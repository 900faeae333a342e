"""All path constraints of a problem as one table of rows."""

import functools

import numpy as np

from lqdsl.arrays import Floats, Indices, Mask
from lqdsl.form.standard import TIME_RESOLUTION, PathRows, StandardForm, breaks_of
from lqdsl.numerics import chebyshev
from lqdsl.numerics.intervals import add_times, nearest, ragged
from lqdsl.numerics.piecewise import Piecewise

# Up to this many constraints, only those with equal coefficients share rows, which keeps the table constant.
_FEW_PATHS = 32
_SAME = 4 * np.finfo(float).eps


class ConstraintRows:
    """The rows ``g = coefficients @ [x; u] + offsets`` of every path constraint, stacked.

    A *limit* is one inequality: a single row ``g <= 0``, or the rows of a cone ``g[0] + norm(g[1:]) <= 0``.
    Constraints of one shape whose windows do not overlap take turns in the same limits, so the table grows
    with the number that hold at once.

    Attributes:
        coefficients: Shape (rows, n + m).
        offsets: Shape (rows,).
        breaks: The ends of the horizon and of the windows, and the breaks of the rows.
        spans: The break at each end of each path constraint's window, (paths, 2).
        heads: The first row of each limit.
        sizes: The number of rows of each limit.
        limit_of: The limit of each row.
        owners: The path constraint that has each limit between two breaks, or -1; (intervals, limits).
        first_limits: The first limit of each path constraint.
        penalties: Shape (limits,); infinite for a hard limit.
        budgets: For each path constraint, the integral that pays its penalty, or -1.
        magnitudes: How large each coefficient gets, (rows, n + m).
        on_state: Whether the limit leaves u out.
        on_input: Whether it leaves x out, and has constant coefficients.
    """

    def __init__(self, form: StandardForm, *, shared: bool = True) -> None:
        paths, self.n = form.paths, form.n
        windows = np.array([path.window for path in paths]).reshape(-1, 2)
        varying = [path.rows for path in paths if not path.rows.is_constant]
        self.breaks = add_times(
            breaks_of(varying, form.horizon), windows.ravel(), TIME_RESOLUTION * form.horizon
        )
        self.spans = nearest(self.breaks, windows)
        parts = [path.rows.columns(slice(-1)) for path in paths]
        several = shared and len(self.breaks) > 2
        self._groups = _take_turns(form, parts, self.spans) if several else [[i] for i in range(len(paths))]
        leaders = [paths[group[0]] for group in self._groups]
        counts = [1 if path.cone else path.rows.shape[0] for path in leaders]

        self.sizes: Indices = np.repeat([p.rows.shape[0] if p.cone else 1 for p in leaders], counts).astype(
            int
        )
        self.heads: Indices = np.cumsum(self.sizes) - self.sizes
        self.limit_of: Indices = np.repeat(np.arange(len(self.sizes)), self.sizes)
        self.count, self.rows = len(self.sizes), len(self.limit_of)
        self.has_cones = self.rows > self.count
        self.penalties: Floats = np.repeat([path.penalty or np.inf for path in leaders], counts)
        self.hard: Mask = np.isinf(self.penalties)
        integrals: dict[str | None, int] = {each.limit.name: k for k, each in enumerate(form.integrals)}
        self.budgets: Indices = np.array(
            [-1 if path.budget is None else integrals[path.budget] for path in paths], np.intp
        )
        self.owners: Indices = np.full((len(self.breaks) - 1, self.count), -1)
        self.first_limits: Indices = np.zeros(len(paths), np.intp)
        first = 0
        for group, count in zip(self._groups, counts, strict=True):
            self.first_limits[group] = first
            for index in group:
                self.owners[slice(*self.spans[index]), first : first + count] = index
            first += count

        self.coefficients = self._stack(parts, form.n + form.m)
        offsets = self._stack([path.rows.columns(slice(-1, None)) for path in paths], 1)
        self.offsets = Piecewise(offsets.breaks, offsets.coefficients[..., 0])
        series = self.coefficients.coefficients
        self.magnitudes: Floats = np.abs(series).sum(axis=1).max(axis=0)
        self.steady: Mask = ~series[:, 1:].any(axis=(0, 1, 3)) & (series[:, 0] == series[0, 0]).all(
            axis=(0, 2)
        )
        self.on_state: Mask = self.by_limit(self.magnitudes[:, form.n :].max(axis=1)) == 0
        on_input = self.by_limit(self.magnitudes[:, : form.n].max(axis=1) + ~self.steady) == 0
        self.on_input: Mask = on_input & ~self.on_state

    def _stack(self, parts: list[Piecewise], width: int) -> Piecewise:
        """One piecewise polynomial for all the parts. Between its turns, a group keeps its first's values."""
        firsts = [parts[group[0]].coefficients[0, 0] for group in self._groups]
        base = np.concatenate([np.zeros((0, width)), *firsts])
        changing = [
            index
            for group, first in zip(self._groups, firsts, strict=True)
            for index in group
            if not parts[index].is_constant
            or (index != group[0] and (parts[index].coefficients != first).any())
        ]
        if not changing:
            return Piecewise.constant(base)
        degree = max(part.degree for part in parts)
        series = np.zeros((len(self.breaks) - 1, degree + 1, *base.shape))
        series[:, 0] = base
        starts, lengths = self.breaks[:-1], np.diff(self.breaks)
        for index in changing:
            span, part, row = slice(*self.spans[index]), parts[index], self.heads[self.first_limits[index]]
            series[span, :, row : row + part.shape[0]] = part.series(starts[span], lengths[span], degree)
        return Piecewise(self.breaks, series)

    def intervals(self, grid: Floats) -> Indices:
        """For each interval of a grid that holds the breaks, the interval between breaks that it lies in."""
        return np.searchsorted(self.breaks[1:-1], (grid[:-1] + grid[1:]) / 2)

    def inside(self, grid: Floats) -> Mask:
        """Whether each limit applies on each interval of a grid that holds the breaks; (intervals, limits)."""
        return np.asarray(self.owners[self.intervals(grid)] >= 0)

    def payers(self, grid: Floats) -> Indices:
        """The integral that pays for each limit on each interval of such a grid, or -1; (intervals, limits)."""
        return np.asarray(np.append(self.budgets, -1)[self.owners[self.intervals(grid)]])

    def caps(self, grid: Floats, prices: Floats, weight: float = 1.0) -> Floats:
        """What a unit of excess costs there, under these prices of the integrals and this weight on the cost."""
        payers, penalties = self.payers(grid), np.where(self.hard, 1.0, self.penalties)
        return np.where(self.hard, np.inf, penalties * np.append(prices, weight)[payers])

    @functools.cached_property
    def equalities(self) -> Indices:
        """Where two hard limits leave no room between them, (intervals, limits).

        The first of the two has the number of the second, which has -1. All other entries are 0.
        """
        marks = np.zeros(self.owners.shape, np.intp)
        (linear,) = np.nonzero(self.hard & (self.sizes == 1))
        if len(linear) < 2:
            return marks
        parts = [self.coefficients.coefficients, self.offsets.coefficients[..., None]]
        parts = [np.moveaxis(part[:, :, self.heads[linear]], 2, 1) for part in parts]
        count = max(map(len, parts))
        rows = np.concatenate(
            [
                np.broadcast_to(p.reshape(len(p), len(linear), -1), (count, len(linear), p[0, 0].size))
                for p in parts
            ],
            axis=2,
        )
        rows = rows / (np.abs(rows).max(axis=2, keepdims=True) + 1e-300)
        # Opposite rows have opposite fingerprints, so they end up side by side among the limits that apply.
        prints = np.abs(rows @ np.sqrt(np.arange(2.0, rows.shape[2] + 2)))
        prints = np.where(self.owners[:, linear] >= 0, prints, np.inf)
        order = np.argsort(prints, axis=1)
        ranked = np.take_along_axis(prints, order, axis=1)
        interval, place = np.nonzero(np.isfinite(ranked[:, 1:]) & (ranked[:, 1:] <= ranked[:, :-1] + 1e-12))
        first, second = order[interval, place], order[interval, place + 1]
        one, other = rows[interval % count, first], rows[interval % count, second]
        opposite = (np.abs(one + other) <= _SAME * np.abs(one).max(axis=1, keepdims=True)).all(axis=1)
        opposite &= (np.abs(one[:, 0] + other[:, 0]) <= _SAME * np.abs(one[:, 0])) & one.any(axis=1)
        lower, higher = linear[np.sort([first[opposite], second[opposite]], axis=0)]
        marks[interval[opposite], higher] = -1
        marks[interval[opposite], lower] = higher
        return marks

    def by_limit(self, values: Floats) -> Floats:
        """The largest entry among each limit's rows, over the last axis."""
        return np.maximum.reduceat(values, self.heads, axis=-1) if self.has_cones else values

    def excess(self, g: Floats) -> Floats:
        """By how much each limit is exceeded, from the rows' values on the last axis."""
        if not self.has_cones:
            return g
        squares = g * g
        squares[..., self.heads] = 0.0
        return np.asarray(g[..., self.heads] + np.sqrt(np.add.reduceat(squares, self.heads, axis=-1)))

    def expand(self, limits: Indices) -> tuple[Indices, Indices]:
        """The rows of the listed limits, and the entry of the list that each belongs to."""
        if not self.has_cones:
            return limits, np.arange(len(limits))
        entry, place = ragged(self.sizes[limits])
        return self.heads[limits][entry] + place, entry

    def along(self, curve: Piecewise, degree: int | None = None) -> Floats:
        """The series of g on the curve's pieces, (pieces, degree + 1, rows); by default of its exact degree."""
        degree = degree or max(curve.degree + self.coefficients.degree, self.offsets.degree)
        starts, lengths = curve.breaks[:-1], curve.breaks[1:] - curve.breaks[:-1]
        if self.coefficients.is_constant:
            series = np.zeros((len(starts), degree + 1, self.rows))
            series[:, : curve.degree + 1] = curve.coefficients @ self.coefficients.coefficients[0, 0].T
        else:
            nodes, to_series = chebyshev.lobatto(degree)
            values = chebyshev.at_lobatto(degree, curve.degree) @ curve.coefficients
            series = to_series @ (self.coefficients.on(starts, lengths, nodes) @ values[..., None])[..., 0]
        series += self.offsets.series(starts, lengths, degree)
        return series

    def at(self, times: Floats, values: Floats) -> Floats:
        """The rows' values at these times, from ``[x; u]`` there; shape (*times.shape, rows)."""
        if self.coefficients.is_constant:
            return np.asarray(values @ self.coefficients.coefficients[0, 0].T + self.offsets(times))
        return (self.coefficients(times) @ values[..., None])[..., 0] + self.offsets(times)

    def ends(self, grid: Floats) -> Floats:
        """The rows on [x; u; 1] at both ends of each interval, from inside it; (intervals, 2, rows, n + m + 1)."""
        where = (grid[:-1], grid[1:] - grid[:-1], np.array([0.0, 1.0]))
        return np.concatenate([self.coefficients.on(*where), self.offsets.on(*where)[..., None]], axis=3)


def _take_turns(form: StandardForm, coefficients: list[Piecewise], spans: Indices) -> list[list[int]]:
    """Groups of path constraints that can share rows."""

    def kind(path: PathRows, part: Piecewise) -> tuple[object, ...]:
        on_state = not part.coefficients[..., form.n :].any()
        alike = on_state and len(form.paths) > _FEW_PATHS
        values = b"" if alike else part.coefficients.tobytes() + part.breaks.tobytes()
        return path.rows.shape, path.cone, path.penalty, path.budget is None, values

    groups: list[list[int]] = []
    by_kind: dict[tuple[object, ...], list[list[int]]] = {}
    for index in np.argsort(spans[:, 0], kind="stable").tolist():
        alike = by_kind.setdefault(kind(form.paths[index], coefficients[index]), [])
        group = next((group for group in alike if spans[group[-1], 1] <= spans[index, 0]), None)
        if group is None:
            alike.append(group := [])
            groups.append(group)
        group.append(index)
    return sorted(groups)
