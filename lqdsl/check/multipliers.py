"""A certificate's multipliers, made admissible: in their cones, within their windows, and below their penalties.

Whatever they are, the result keeps the Lagrangian at or below the cost on every feasible trajectory.
"""

import attrs
import numpy as np

from lqdsl.arrays import ROUNDING, Floats, Indices
from lqdsl.check.tables import Tables
from lqdsl.form.constraints import ConstraintRows
from lqdsl.form.evidence import Certificate, Measure
from lqdsl.form.standard import PointRows
from lqdsl.numerics import chebyshev
from lqdsl.numerics.intervals import nearest

PARTS = 16  # of a piece, on each of which a polynomial is enclosed
_HULL_DEGREE = 16  # Bernstein coefficients of a higher degree lose too many digits


def hulls(series: Floats) -> tuple[Floats, Floats]:
    """Bounds from below and above on each part, for series (pieces, terms, k); (parts, pieces, k) each."""
    low, rest = series[:, : _HULL_DEGREE + 1], np.abs(series[:, _HULL_DEGREE + 1 :]).sum(axis=1)
    pieces, terms, width = low.shape
    flat = chebyshev.to_bernstein_parts(terms - 1, PARTS) @ low.swapaxes(0, 1).reshape(terms, -1)
    flat = flat.reshape(terms, PARTS, pieces, width)
    return flat.min(axis=0) - rest, flat.max(axis=0) + rest


def into_cones(density: Floats, constraints: ConstraintRows) -> Floats:
    """How far to raise each limit's first row on each piece, so that it is nowhere below the norm of its others."""
    heads, degree = density[..., constraints.heads], density.shape[1] - 1
    lowest = (
        (chebyshev.to_bernstein(degree) @ heads).min(axis=1) if degree <= 4 else -np.ones(heads[:, 0].shape)
    )
    if (doubtful := (lowest < -ROUNDING * np.abs(heads[:, 0])).any(axis=1)).any():
        lowest[doubtful] = hulls(heads[doubtful])[0].min(axis=0)
    if not constraints.has_cones:
        return np.asarray(np.maximum(-lowest, 0.0))
    # If h >= h0 and ‖tail‖² - h² <= s, then h + e will do once (h0 + e)² >= h0² + s.
    values = chebyshev.at_gauss(2 * degree + 1, degree) @ density
    squares = np.add.reduceat(values**2, constraints.heads, axis=2) - 2 * values[..., constraints.heads] ** 2
    surplus, floor = hulls(chebyshev.from_gauss(2 * degree + 1) @ squares)[1].clip(0.0), hulls(heads)[0]
    needed = (np.sqrt(floor**2 + surplus * (constraints.sizes > 1)) - floor).max(axis=0)
    if degree <= _HULL_DEGREE:  # the cone is convex, so the Bernstein coefficients give a second bound
        coefficients = chebyshev.to_bernstein_parts(degree, PARTS) @ density
        coefficients[..., constraints.heads] *= -1.0
        needed = np.minimum(needed, constraints.excess(coefficients).max(axis=1))
    return np.asarray(np.maximum(np.where(constraints.sizes > 1, needed, -lowest), 0.0))


def point_multipliers(point: PointRows, certificate: Certificate) -> Floats:
    """One for each row."""
    given = certificate.points.get(point.name)
    y = np.zeros(len(point.offset)) if given is None else np.array(given, float).reshape(len(point.offset))
    if point.sense == "cone":
        y[0] = max(y[0], float(np.linalg.norm(y[1:])))
    return np.maximum(y, 0.0) if point.sense == "below" else y


@attrs.frozen(eq=False)
class Masses:
    """The point masses of all path constraints, row by row.

    Attributes:
        pieces: Where each takes its input from, with ``ends``: 0 for that piece's start, and 1 for its end.
        times: Its own time if it is on the instant itself, else NaN.
        loads: The mass times its row on [x; u; 1]; (masses, n + m + 1).
        terms: The magnitudes of the terms of that.
    """

    pieces: Indices
    ends: Indices
    times: Floats
    loads: Floats
    terms: Floats


class Multipliers:
    """Those of one certificate, for this ``weight`` on the cost.

    Attributes:
        equalities: For the rows of that table of waypoints and links, as ``inequalities`` is for the other.
        limits: For the limit of each integral.
        prices: Of a unit of each integral.
        density: Of the rows of the table of constraints, (pieces, degree + 1, rows); ``None`` if it is zero.
        masses: ``None`` if there are none.
    """

    def __init__(self, tables: Tables, certificate: Certificate, weight: float) -> None:
        form, constraints, self._breaks = tables.form, tables.constraints, certificate.curve.breaks
        found = [(point.sense == "equal", point_multipliers(point, certificate)) for point in form.points]
        self.equalities, self.inequalities = (
            np.concatenate([[], *(y for equal, y in found if equal is kind)]) for kind in (True, False)
        )
        self.limits = [point_multipliers(integral.limit, certificate) for integral in form.integrals]
        self.prices = np.array(
            [y @ each.limit.signs for each, y in zip(form.integrals, self.limits, strict=True)]
        )

        self._tables, self._intervals = tables, constraints.intervals(self._breaks)
        given = [
            (k, certificate.paths[p.name]) for k, p in enumerate(form.paths) if p.name in certificate.paths
        ]
        if any(
            form.paths[k].rows.shape[:1] * 2 != own.density.shape[2:] + own.masses.shape[1:]
            for k, own in given
        ):
            raise ValueError("a multiplier has the wrong number of rows")
        self._first_rows = constraints.heads[constraints.first_limits]
        self.density = self._density(given, weight)
        self.masses = self._masses(
            [(k, own) for k, own in given if len(own.times) and form.paths[k].penalty is None]
        )

    def _density(self, given: list[tuple[int, Measure]], weight: float) -> Floats | None:
        constraints, intervals = self._tables.constraints, self._intervals
        terms, windows = (
            max((own.density.shape[1] for _, own in given), default=1),
            intervals.searchsorted(constraints.spans),
        )
        density = np.zeros((len(intervals), terms, constraints.rows))
        for index, own in given:
            (pieces, count, width), row, (first, last) = (
                own.density.shape,
                self._first_rows[index],
                windows[index],
            )
            first, last = max(first, own.first), min(last, own.first + pieces)
            if first < last:
                density[first:last, :count, row : row + width] = own.density[
                    first - own.first : last - own.first
                ]
        if not density.any():
            return None
        density[:, 0, constraints.heads] += into_cones(density, constraints) * (
            constraints.equalities[intervals] == 0
        )
        if not constraints.hard.all():
            caps = constraints.caps(self._breaks, self.prices, weight)
            highest = hulls(density[..., constraints.heads])[1].max(axis=0)
            factors = np.divide(caps, highest, out=np.ones(caps.shape), where=highest > caps.clip(0.0))
            density *= factors[:, None, constraints.limit_of]
        return density

    def _masses(self, given: list[tuple[int, Measure]]) -> Masses | None:
        """A mass off its window, or off the breaks, is left out."""
        form, table, breaks, parts = self._tables.form, self._tables.constraints, self._breaks, []
        for index, own in given:
            masses = own.masses
            if form.paths[index].cone:
                heads = np.maximum(masses[:, 0], np.linalg.norm(masses[:, 1:], axis=1))
                masses = np.column_stack([heads, masses[:, 1:]])
            entry, row = masses.nonzero()
            parts.append((index + 0 * row, row, own.times[entry], own.sides[entry], masses[entry, row]))
        if not parts:
            return None
        paths, places, times, sides, y = map(np.concatenate, zip(*parts, strict=True))
        knots, rows, exact = nearest(breaks, times), self._first_rows[paths] + places, sides == 0
        pieces, limits = (knots - (sides < 0)).clip(0, len(breaks) - 2), table.limit_of[rows]
        intervals = self._intervals[pieces]
        signed = (table.sizes[limits] > 1) | ((table.equalities[intervals, limits] != 0) & ~exact)
        y = np.where(signed, y, np.maximum(y, 0.0)) * (
            np.abs(breaks[knots] - times) <= 2 * self._tables.resolution
        )
        y *= exact | (table.owners[intervals, limits] == paths)

        values, sizes = np.empty((2, len(y), form.n + form.m + 1))
        where = (breaks[knots] - table.breaks[intervals]) / np.diff(table.breaks)[intervals]
        for columns, part in ((slice(-1), table.coefficients), (-1, table.offsets)):
            series = part.coefficients[intervals % len(part.coefficients), :, rows]
            values[:, columns] = np.einsum("mt,mt...->m...", chebyshev.basis(where, part.degree), series)
            # A series that falls from a huge value has lost the last digits of its small end.
            sizes[:, columns] = np.abs(series).sum(axis=1)
        for index in np.unique(paths[exact]).tolist():
            (its,), (start, end) = np.nonzero(exact & (paths == index)), form.paths[index].window
            values[its] = form.paths[index].exact(times[its].clip(start, end))[
                np.arange(len(its)), places[its]
            ]
            sizes[its], y[its] = np.abs(values[its]), y[its] * ((start <= times[its]) & (times[its] <= end))
        instants = np.where(exact, times, np.nan)
        return Masses(pieces, knots - pieces, instants, y[:, None] * values, np.abs(y[:, None]) * sizes)
