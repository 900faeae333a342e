"""All path constraints of a problem as one table of rows."""

import numpy as np

from lqdsl.arrays import Floats, Indices, Mask
from lqdsl.kernel.space import breaks_of
from lqdsl.model.standard import TIME_RESOLUTION, StandardForm
from lqdsl.numerics import chebyshev
from lqdsl.numerics.intervals import add_times, ragged
from lqdsl.numerics.piecewise import Piecewise


class Outputs:
    """The rows ``g = coefficients @ [x; u] + offsets`` of every path constraint, stacked.

    A *limit* is one inequality: a single row ``g <= 0``, or the rows of a cone ``g[0] + norm(g[1:]) <= 0``.

    Attributes:
        coefficients: Shape (rows, n + m).
        offsets: Shape (rows,).
        breaks: The ends of the horizon and of the windows, and the breaks of the rows.
        heads: The first row of each limit.
        sizes: The number of rows of each limit.
        owners: The path constraint of each limit.
        limit_of: The limit of each row.
        windows: Shape (limits, 2).
        penalties: Shape (limits,); infinite for a hard limit.
        on_state: Whether the limit leaves u out.
    """

    def __init__(self, form: StandardForm) -> None:
        paths = form.paths
        limits = [
            (index, size)
            for index, path in enumerate(paths)
            for size in ([path.rows.shape[0]] if path.cone else [1] * path.rows.shape[0])
        ]
        self.owners: Indices = np.array([owner for owner, _ in limits], dtype=np.intp)
        self.sizes: Indices = np.array([size for _, size in limits], dtype=np.intp)
        self.heads: Indices = np.cumsum(self.sizes) - self.sizes
        self.limit_of: Indices = np.repeat(np.arange(len(limits)), self.sizes)
        self.count, self.rows = len(limits), len(self.limit_of)
        self.has_cones = self.rows > self.count
        self.windows: Floats = np.array([path.window for path in paths]).reshape(-1, 2)[self.owners]
        self.penalties: Floats = np.array([path.penalty or np.inf for path in paths])[self.owners]
        self.hard: Mask = np.isinf(self.penalties)

        varying = [path.rows for path in paths if not path.rows.is_constant]
        self.breaks = add_times(
            breaks_of(varying, form.horizon), self.windows.ravel(), TIME_RESOLUTION * form.horizon
        )
        self.coefficients = self._stack([path.rows.columns(slice(-1)) for path in paths], form.n + form.m)
        offsets = self._stack([path.rows.columns(slice(-1, None)) for path in paths], 1)
        self.offsets = Piecewise(offsets.breaks, offsets.coefficients[..., 0])
        # How large each coefficient gets; shape (rows, n + m).
        self.magnitudes: Floats = np.abs(self.coefficients.coefficients).sum(axis=1).max(axis=0)
        self.on_state: Mask = self.by_limit(self.magnitudes[:, form.n :].max(axis=1)) == 0

    def _stack(self, parts: list[Piecewise], width: int) -> Piecewise:
        """One piecewise polynomial for all the parts, on the union of their breaks."""
        if all(part.is_constant for part in parts):
            return Piecewise.constant(
                np.concatenate([np.zeros((0, width)), *(p.coefficients[0, 0] for p in parts)])
            )
        degree = max(1, *(part.degree for part in parts))
        nodes, to_coefficients = chebyshev.lobatto(degree)
        starts, lengths = self.breaks[:-1], np.diff(self.breaks)
        values = np.concatenate([part.on(starts, lengths, nodes) for part in parts], axis=2)
        coefficients = np.einsum("kj,pjrc->pkrc", to_coefficients, values - values[:, :1])
        coefficients[:, 0] += values[:, 0]
        return Piecewise(self.breaks, coefficients)

    def inside(self, grid: Floats) -> Mask:
        """Whether each limit applies on each interval of a grid that holds the breaks; (intervals, limits)."""
        middles = (grid[:-1, None] + grid[1:, None]) / 2
        return (middles > self.windows[:, 0]) & (middles < self.windows[:, 1])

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

    def apply(self, series: Floats, starts: Floats, lengths: Floats, degree: int) -> Floats:
        """The Chebyshev series of ``coefficients @ [x; u]``, interpolated at this degree.

        ``series`` has shape (pieces, terms, n + m, columns), and the result (pieces, degree + 1, rows, columns).
        """
        pieces, terms, width, columns = series.shape
        if self.coefficients.is_constant:
            matrix = self.coefficients.coefficients[0, 0]
            product = (series[..., 0] @ matrix.T)[..., None] if columns == 1 else matrix @ series
            if degree + 1 == terms:
                return np.asarray(product)
            return np.concatenate(
                [product, np.zeros((pieces, degree + 1 - terms, self.rows, columns))], axis=1
            )
        nodes, to_coefficients = chebyshev.lobatto(degree)
        values = chebyshev.at_lobatto(degree, terms - 1) @ series.reshape(pieces, terms, -1)
        product = self.coefficients.on(starts, lengths, nodes) @ values.reshape(pieces, -1, width, columns)
        return (to_coefficients @ product.reshape(pieces, degree + 1, -1)).reshape(product.shape)

    def offset_series(self, starts: Floats, lengths: Floats, degree: int) -> Floats:
        """The Chebyshev series of the offsets; shape (pieces, degree + 1, rows)."""
        if self.offsets.is_constant:
            series = np.zeros((len(starts), degree + 1, self.rows))
            series[:, 0] = self.offsets.coefficients[0, 0]
            return series
        nodes, to_coefficients = chebyshev.lobatto(degree)
        values = self.offsets.on(starts, lengths, nodes)
        series = to_coefficients @ (values - values[:, :1])  # rounding then scales with the variation
        series[:, 0] += values[:, 0]
        return series

    def at(self, times: Floats, values: Floats) -> Floats:
        """The rows' values at these times, from ``[x; u]`` there; shape (*times.shape, rows)."""
        if self.coefficients.is_constant:
            return np.asarray(values @ self.coefficients.coefficients[0, 0].T + self.offsets(times))
        return (self.coefficients(times) @ values[..., None])[..., 0] + self.offsets(times)
