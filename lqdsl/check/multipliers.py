"""A certificate's multipliers, made admissible: in their cones, within their windows, and below their penalties.

Whatever they are, the result keeps the Lagrangian at or below the cost on every feasible trajectory.
"""

import attrs
import numpy as np

from lqdsl.arrays import ROUNDING, Floats, Indices
from lqdsl.check.tables import Tables
from lqdsl.form.constraints import ConstraintRows
from lqdsl.form.evidence import Certificate, Measure
from lqdsl.form.standard import PathRows, PointRows
from lqdsl.numerics import chebyshev, enclosure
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
    y = np.zeros(len(point.offset)) + certificate.points.get(point.name, 0.0)
    if point.sense == "cone":
        y[0] = max(y[0], float(np.linalg.norm(y[1:])))
    return np.maximum(y, 0.0) if point.sense == "below" else y


@attrs.frozen(eq=False)
class Masses:
    """The point masses of all path constraints.

    Attributes:
        pieces: Where each takes its input from, with ``ends``: 0 for that piece's start, and 1 for its end.
        times: Its own time if it is on the instant itself, else NaN.
        loads: The mass times the rows on [x; u; 1]; (masses, n + m + 1).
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
        points: For each waypoint and link.
        limits: For the limit of each integral.
        prices: Of a unit of each integral.
        density: Of the rows of the table of constraints, (pieces, degree + 1, rows); ``None`` if it is zero.
        masses: ``None`` if there are none.
    """

    def __init__(self, tables: Tables, certificate: Certificate, weight: float) -> None:
        form, constraints, self._breaks = tables.form, tables.constraints, certificate.curve.breaks
        self.points = [point_multipliers(point, certificate) for point in form.points]
        self.limits = [point_multipliers(integral.limit, certificate) for integral in form.integrals]
        for index, (integral, y) in enumerate(zip(form.integrals, self.limits, strict=True)):
            if y @ integral.limit.signs < 0 and (integral.convex or index in constraints.budgets):
                y[:] = 0.0
        self.prices = np.array(
            [y @ each.limit.signs for each, y in zip(form.integrals, self.limits, strict=True)]
        )

        self._tables, self._owners = tables, constraints.owners[constraints.intervals(self._breaks)]
        given = [
            (k, p, certificate.paths[p.name]) for k, p in enumerate(form.paths) if p.name in certificate.paths
        ]
        self.density = self._density([(k, own) for k, _, own in given if own.density.any()], weight)
        found = [self._masses(*each) for each in given if each[1].penalty is None and each[2].masses.any()]
        self.masses = Masses(*map(np.concatenate, zip(*found, strict=True))) if found else None

    def _density(self, given: list[tuple[int, Measure]], weight: float) -> Floats | None:
        if not given:
            return None
        constraints, owners = self._tables.constraints, self._owners
        density = np.zeros((len(owners), max(own.density.shape[1] for _, own in given), constraints.rows))
        for index, own in given:
            (pieces, terms, width), first = own.density.shape, constraints.first_limits[index]
            span, row = slice(own.first, own.first + pieces), constraints.heads[first]
            if width != self._tables.form.paths[index].rows.shape[0]:
                raise ValueError("a density has the wrong number of rows")
            density[span, :terms, row : row + width] += (
                own.density * (owners[span, first] == index)[:, None, None]
            )
        signed = constraints.equalities[constraints.intervals(self._breaks)] != 0
        density[:, 0, constraints.heads] += into_cones(density, constraints) * ~signed
        if not constraints.hard.all():
            caps = constraints.caps(self._breaks, self.prices, weight)
            highest = hulls(density[..., constraints.heads])[1].max(axis=0)
            factors = np.divide(caps, highest, out=np.ones(caps.shape), where=highest > caps.clip(0.0))
            density *= factors[:, None, constraints.limit_of]
        return density

    def _masses(self, index: int, path: PathRows, own: Measure) -> tuple[np.ndarray, ...]:
        """A mass off its window, or off the breaks, is left out."""
        breaks, constraints = self._breaks, self._tables.constraints
        knots, first = nearest(breaks, own.times), constraints.first_limits[index]
        pieces = (knots - (own.sides < 0)).clip(0, len(breaks) - 2)
        ends, exact = knots - pieces, own.sides == 0
        inside = (path.window[0] <= own.times) & (own.times <= path.window[1])
        inside = np.where(exact, inside, self._owners[pieces, first] == index)
        inside &= (np.abs(breaks[knots] - own.times) <= 2 * self._tables.resolution) & own.masses.any(axis=1)
        pieces, ends, exact = pieces[inside], ends[inside], exact[inside]
        times, masses = own.times[inside], own.masses[inside]

        if path.cone:
            masses[:, 0] = np.maximum(masses[:, 0], enclosure.excess(masses) - masses[:, 0])
        else:
            marks = constraints.equalities[
                constraints.intervals(breaks)[pieces], first : first + masses.shape[1]
            ]
            masses = np.where((marks != 0) & ~exact[:, None], masses, np.maximum(masses, 0.0))
        starts, lengths, series = breaks[pieces], breaks[pieces + 1] - breaks[pieces], path.rows.coefficients
        rows = path.rows.on(starts, lengths, np.array([0.0, 1.0]))[np.arange(len(pieces)), ends]
        if exact.any():
            rows[exact] = path.exact(times[exact])
        sizes = np.abs(rows)
        if (
            path.rows.degree
        ):  # a series that falls from a huge value has lost the last digits of its small end
            sizes[~exact] = np.abs(series[path.rows.locate(starts + lengths / 2)[~exact]]).sum(axis=1)
        loads, terms = (masses[:, None] @ rows)[:, 0], (np.abs(masses[:, None]) @ sizes)[:, 0]
        return pieces, ends, np.where(exact, times, np.nan), loads, terms
