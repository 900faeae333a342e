"""From a solve's certificate to a Lagrangian that has no slope left.

A solve leaves a gradient r in the inputs, which their bounds and their weight absorb. The checker knows no such
minimisation. So the bounds get the multipliers that it implies, and the curve moves to the minimiser.
"""

import functools
from typing import Any

import attrs
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from lqdsl.arrays import ROUNDING, Floats, Indices
from lqdsl.check.dual import curvature_of
from lqdsl.check.lagrangian import Lagrangian
from lqdsl.check.multipliers import hulls
from lqdsl.check.tables import Tables
from lqdsl.form.evidence import Certificate
from lqdsl.form.standard import PathRows
from lqdsl.numerics import chebyshev
from lqdsl.numerics.intervals import add_times, nearest
from lqdsl.numerics.piecewise import Piecewise, sample
from lqdsl.proving.statement import Json, Statement

_NEGLIGIBLE = np.finfo(float).eps / 8
_RANK = 1e-12  # of a weight with a unit diagonal: a direction with less has no curvature


@attrs.define(eq=False)
class Explicit:
    """Multipliers by name, with the curve and the costate. ``masses`` has (time, side, value) for each."""

    states: Piecewise
    inputs: Piecewise
    anchors: Floats
    costate: Piecewise
    densities: dict[str, Piecewise]
    masses: dict[str, list[tuple[float, int, Floats]]]
    points: dict[str, Floats]

    def written(self, statement: Statement, negligible: float = _NEGLIGIBLE) -> Json:
        """As the format has it."""
        trimmed = functools.partial(_trimmed, negligible=negligible)
        paths = {path.name: path for path in statement.form.paths}
        return {
            "curve": statement.curve(trimmed(self.states), trimmed(self.inputs)),
            "anchors": self.anchors.tolist(),
            "costate": statement.series(trimmed(self.costate)),
            "densities": {name: statement.series(trimmed(each)) for name, each in self.densities.items()},
            "masses": {
                name: [_mass(statement, paths[name], *mass) for mass in own]
                for name, own in self.masses.items()
            },
            "conditions": {name: y.tolist() for name, y in self.points.items() if y.any()},
        }


def _trimmed(data: Piecewise, negligible: float) -> Piecewise:
    """Without the last coefficients that add up to this share of it, which would only cost the checker time."""
    rest = np.cumsum(np.abs(data.coefficients)[:, ::-1], axis=1)[:, ::-1]
    sizes = np.maximum(rest[:, :1], 1e-6 * rest.max(axis=(0, 1)))
    return Piecewise(data.breaks, np.where(rest > negligible * sizes, data.coefficients, 0.0))


def _mass(statement: Statement, path: PathRows, time: float, side: int, value: Floats) -> Json:
    """One on the instant itself goes to the side whose rows it has."""
    t, window = statement.snapped([time]), statement.snapped(path.window)
    if not side:
        sides = [0, *[-1] * bool(t > window[0]), *[1] * bool(t < window[1])][::-1]
        misses = np.abs(value @ (statement.sides(path, t)[:, 0] - path.exact(np.array([time]))[0])).sum(
            axis=1
        )
        side = min(sides, key=lambda each: misses[each + 1])
    return {"time": float(t[0]), "side": side, "value": value.tolist()}


def total_weight(lagrangian: Lagrangian, starts: Floats, lengths: Floats, nodes: Floats) -> Floats:
    """W on [x; u] at the nodes of some intervals, (intervals, nodes, n + m, n + m); (1, 1, ...) if it is constant."""
    form, breaks = lagrangian.tables.form, lagrangian.curve.breaks
    W, middles = np.zeros((1, 1, form.n + form.m, form.n + form.m)), starts + lengths / 2
    for term, factor, own in lagrangian.squares:
        rows, weight = (
            sample(each, starts, lengths, nodes) for each in (term.rows.columns(slice(-1)), term.weight)
        )
        part = factor * rows.mT @ (weight @ rows if term.weight.shape else weight[..., None, None] * rows)
        if own != slice(None):
            part = part * ((breaks[own.start] < middles) & (middles < breaks[own.stop]))[:, None, None, None]
        W = W + part
    return W


def pseudoinverse(W: Floats) -> Floats:
    """Of semidefinite matrices, whatever their units."""
    diagonal = W.diagonal(axis1=-2, axis2=-1)
    scale = np.where(diagonal > 0, diagonal, np.inf) ** -0.5
    scale = scale[..., None] * scale[..., None, :]
    return np.asarray(np.linalg.pinv(W * scale, _RANK, hermitian=True) * scale)


def _padded(series: Floats, terms: int) -> Floats:
    return np.pad(series, ((0, 0), (0, terms - series.shape[1]), (0, 0)))


class Absorption:
    """One certificate of the form in ``tables``, for this weight on the cost. A ``rough`` one gives up some of
    its value to keep its pieces few.
    """

    def __init__(self, tables: Tables, certificate: Certificate, weight: float, *, rough: bool) -> None:
        self.lagrangian = lagrangian = Lagrangian(tables, certificate, weight)
        self._tables, self._form, curve, n = tables, tables.form, lagrangian.curve, tables.form.n
        constraints, box, density = tables.constraints, tables.box, lagrangian.multipliers.density
        slack = (
            -constraints.along(curve) @ box.combinations if len(box.limits) else curve.coefficients[..., :0]
        )
        density = np.zeros((len(slack), 1, constraints.rows)) if density is None else density
        terms = max(len(lagrangian.nodes), slack.shape[1], density.shape[1])
        self._slack, self._density = _padded(slack, terms), _padded(density, terms)
        self._y, self._breaks = _padded(curve.coefficients, terms), curve.breaks
        self._r = _padded(
            chebyshev.from_gauss(len(lagrangian.nodes)) @ lagrangian.running.total[..., n:-1], terms
        )
        rounding = (
            np.finfo(float).eps * (lagrangian.running.terms + lagrangian.running.cancelled)[:, None, n:-1]
        )
        self._r[np.maximum.accumulate(np.abs(self._r)[:, ::-1], axis=1)[:, ::-1] <= 4 * rounding] = 0.0
        self._D, self._inside = curvature_of(lagrangian), constraints.inside(curve.breaks)[:, box.limits]
        self._inputs, self._signs = box.sides % tables.form.m, np.where(box.sides < tables.form.m, -1.0, 1.0)
        self._masses: dict[str, list[tuple[float, int, Floats]]] = {}
        self._given_masses()
        moved = self._pointwise(rough) if tables.form.hold is None else self._by_samples()
        self._states = Piecewise(self._breaks, self._y[..., :n]) if moved else curve.columns(slice(n))

    def _cut(self, functions: Floats) -> None:
        """Cut the pieces where these series, (pieces, terms, k), change sign."""
        lowest, highest = hulls(functions)
        floor = ROUNDING * np.abs(functions).sum(axis=1)
        breaks, found = self._breaks, [np.zeros(0)]
        for piece, column in np.argwhere((lowest.min(axis=0) < -floor) & (highest.max(axis=0) > floor)):
            series = np.polynomial.chebyshev.chebtrim(functions[piece, :, column], floor[piece, column] / 64)
            roots = np.polynomial.chebyshev.chebroots(series)
            shares = (roots.real[(roots.imag == 0) & (np.abs(roots) < 1)] + 1) / 2
            found.append(breaks[piece] + shares * (breaks[piece + 1] - breaks[piece]))
        self._breaks = add_times(breaks, np.concatenate(found), 4 * self._tables.resolution)
        owners, terms = breaks[1:-1].searchsorted(self._breaks[:-1], "right"), functions.shape[1]
        starts, lengths = self._breaks[:-1] - breaks[owners], np.diff(self._breaks)
        places = (starts[:, None] + lengths[:, None] * chebyshev.gauss(terms)[0]) / np.diff(breaks)[
            owners, None
        ]
        maps = chebyshev.from_gauss(terms) @ chebyshev.basis(places, terms - 1)
        maps[lengths == np.diff(breaks)[owners]], maps[:, :, 0] = np.eye(terms), np.eye(terms)[0]
        parts = (self._slack, self._density, self._y, self._r)
        self._slack, self._density, self._y, self._r = (maps @ part[owners] for part in parts)
        self._D, self._inside = self._D[owners], self._inside[owners]

    def _pressure(self) -> Floats:
        """The multiplier of each bound if it binds, which it does where this is positive."""
        wanted = -self._signs * self._r[..., self._inputs] - 2 * self._D[:, None, self._inputs] * self._slack
        return np.asarray(wanted * self._inside[:, None])

    def _tightest(self, slack: Floats) -> Floats:
        """Whether each bound is the first of those with the least slack on its side, for slacks (..., bounds)."""
        sides, chosen = self._tables.box.sides, np.zeros(slack.shape)
        for side in np.unique(sides):
            (own,) = np.nonzero(sides == side)
            np.put_along_axis(chosen, own[slack[..., own].argmin(axis=-1)][..., None], 1.0, axis=-1)
        return chosen * np.isfinite(slack)

    def _crossed(self, slack: Floats, chosen: Floats, r: Floats) -> Floats:
        """For a ray, a multiplier on both of an input's bounds where they leave it no value."""
        same = self._inputs == self._inputs[:, None]
        crossed = (chosen @ same == 2) & (np.where(chosen, slack, 0.0) @ same < 0)
        return np.asarray(chosen * crossed * (not self.lagrangian.weight) * (1e3 * np.abs(r).max() or 1.0))

    def _pointwise(self, rough: bool) -> bool:
        """Returns whether the states have moved too."""
        box, n, terms = self._tables.box, self._form.n, self._r.shape[1]
        if len(box.limits):
            first, second = np.nonzero(np.triu(self._inputs == self._inputs[:, None], 1))
            both = (self._inside[:, first] & self._inside[:, second])[:, None]
            apart = (
                self._slack[..., first] - self._slack[..., second] * self._signs[first] * self._signs[second]
            )
            if not rough:
                self._cut(np.concatenate([self._pressure(), both * apart], axis=2))
            mean = chebyshev.gauss(terms)[1] @ chebyshev.at_gauss(terms, terms - 1)
            slack, pressure = np.where(self._inside, mean @ self._slack, np.inf), self._pressure()
            pressure *= ((chosen := self._tightest(slack)) * (mean @ pressure > 0))[:, None]
            if rough:  # where that changes sign, the weight takes all, or else both bounds are raised alike
                lack, weighted = -hulls(pressure)[0].min(axis=0).clip(max=0.0), self._D[:, self._inputs] > 0
                pressure *= ~(weighted & (lack > 0))[:, None]
                pressure[:, 0] += chosen * ((lack * ~weighted) @ (self._inputs == self._inputs[:, None]))
            pressure[:, 0] += self._crossed(slack, chosen, self._r)
            self._density += pressure @ box.combinations.T
            self._r += (pressure * self._signs) @ np.eye(self._form.m)[self._inputs]
        W = total_weight(self.lagrangian, self._breaks[:-1], np.diff(self._breaks), chebyshev.gauss(terms)[0])
        own = slice(0 if W[..., :n, n:].any() else n, None)
        r = (chebyshev.at_gauss(terms, terms - 1) @ self._r) * (self._D > 0)[:, None]
        step = pseudoinverse(W[..., own, own])[..., -self._form.m :] @ r[..., None]
        self._y[..., own] -= chebyshev.from_gauss(terms) @ step[..., 0] / 2
        return not own.start

    def _by_samples(self) -> bool:
        """Likewise under a hold, where a bound takes a point mass at the end of a piece."""
        lagrangian, form, hold, terms = self.lagrangian, self._form, self._form.hold, self._r.shape[1]
        assert hold is not None
        (nodes, quadrature), periods, n, m = chebyshev.gauss(terms), lagrangian.periods, form.n, form.m
        shares, count = (
            lagrangian.shares[:, :1] + np.diff(lagrangian.shares) * nodes,
            len(lagrangian.at_samples.total),
        )
        rows, weights = np.arange(shares.size), (lagrangian.lengths[:, None] * quadrature).ravel()
        shapes = sum(
            sparse.csr_array((part.ravel(), (rows, (periods + later).repeat(terms))), (len(rows), count))
            for later, part in enumerate((1 - shares, shares)[: hold.order + 1])
        )
        integrals: Any = sparse.csr_array(shapes).T * weights
        r = lagrangian.at_samples.total + integrals @ (
            chebyshev.at_gauss(terms, terms - 1) @ self._r
        ).reshape(-1, m)
        D = integrals @ self._D.repeat(terms, axis=0) / (1 + 2 * hold.order)
        if len(self._inputs):
            self._bounds_on_samples(r, D)
        W = total_weight(lagrangian, lagrangian.starts, lagrangian.lengths, nodes)
        following = (
            -pseudoinverse(W[..., :n, :n]) @ W[..., :n, n:] if W[..., :n, n:].any() else W[..., :n, n:]
        )
        R = np.broadcast_to(W[..., n:, n:] + W[..., n:, :n] @ following, (*shares.shape, m, m)).reshape(
            -1, m, m
        )
        blocks, spread = (
            sparse.bsr_array((R * weights[:, None, None], rows, np.append(rows, len(rows)))),
            sparse.kron(shapes, np.eye(m)),
        )
        M, (curved,), step = (
            sparse.csr_array(spread.T @ blocks @ spread),
            np.nonzero(D.ravel() > 0),
            np.zeros(r.size),
        )
        if len(curved):
            step[curved] = spsolve(M[curved][:, curved].tocsc(), -r.ravel()[curved] / 2)
        change = (spread @ step).reshape(*shares.shape, m)
        self._y += chebyshev.from_gauss(terms) @ np.concatenate(
            [(following @ change[..., None])[..., 0], change], 2
        )
        return bool(following.any())

    def _bounds_on_samples(self, r: Floats, D: Floats) -> None:
        """Each sample's tightest bound takes what it can of r, which is (samples, m)."""
        lagrangian, tables, hold = self.lagrangian, self._tables, self._form.hold
        assert hold is not None
        constraints, box, bounds = tables.constraints, tables.box, len(self._inputs)
        slack = np.where(
            self._inside[:, None], chebyshev.at_lobatto(1, self._slack.shape[1] - 1) @ self._slack, np.inf
        )
        shares, slack = lagrangian.shares.ravel(), slack.reshape(-1, bounds)
        samples = np.where((shares == 0) | (shares == 1), lagrangian.periods.repeat(2) + shares, -1)
        owners = constraints.owners[constraints.intervals(self._breaks)]
        for k in range(len(r)):
            (ends,) = np.nonzero(samples == k)
            ends, least = ends[slack[ends].argmin(axis=0)], slack[ends].min(axis=0)
            chosen = self._tightest(least)
            pressure = chosen * (
                -self._signs * r[k, self._inputs] - 2 * D[k, self._inputs] * np.where(chosen, least, 0)
            )
            pressure = pressure.clip(0.0) + self._crossed(least, chosen, r)
            for bound in np.flatnonzero(pressure):
                piece, end = divmod(int(ends[bound]), 2)
                path = self._form.paths[index := owners[piece, box.limits[bound]]]
                value = pressure[bound] * box.combinations[self._rows(index), bound]
                self._masses.setdefault(path.name, []).append((self._breaks[piece + end], 1 - 2 * end, value))
                r[k, self._inputs[bound]] += self._signs[bound] * pressure[bound]

    def _rows(self, index: int) -> slice:
        first = self._tables.constraints.heads[self._tables.constraints.first_limits[index]]
        return slice(first, first + self._form.paths[index].rows.shape[0])

    def _opposite(self, limit: int, partner: int, times: Floats) -> Floats:
        """At each time, the multiple of the partner's row that cancels the limit's."""
        table = self._tables.constraints
        rows = np.abs(table.coefficients(times)[:, table.heads[[limit, partner]]]).sum(axis=2)
        return np.asarray(rows[:, 0] / (rows[:, 1] + 1e-300))

    def _given_masses(self) -> None:
        """A negative one, on an equality, goes to the opposite limit."""
        form, table, breaks = self._form, self._tables.constraints, self._breaks
        for index, path in enumerate(form.paths):
            own = self.lagrangian.certificate.paths.get(path.name)
            if own is None or path.penalty is not None:
                continue
            for time, side, value in zip(own.times.tolist(), own.sides.tolist(), own.masses, strict=True):
                piece = int(np.clip(nearest(breaks, np.array(time)) - (side < 0), 0, len(breaks) - 2))
                (interval,), first = table.intervals(breaks[piece : piece + 2]), table.first_limits[index]
                if not value.any() or (side and table.owners[interval, first] != index):
                    continue
                if form.hold is None and (value @ path.rows(np.array(time)))[form.n : -1].any():
                    continue
                self._masses.setdefault(path.name, []).append(
                    (time, side, value if path.cone else value.clip(0.0))
                )
                for limit in first + np.flatnonzero(value < 0) if side and not path.cone else ():
                    if (partner := self._partners(np.array([interval]), limit)[0]) >= 0:
                        other, middle = (
                            table.owners[interval, partner],
                            breaks[piece : piece + 2].mean(keepdims=True),
                        )
                        moved = np.zeros(table.rows)
                        moved[table.heads[partner]] = (
                            -value[limit - first] * self._opposite(limit, partner, middle)[0]
                        )
                        self._masses.setdefault(form.paths[other].name, []).append(
                            (time, side, moved[self._rows(other)])
                        )

    def _partners(self, intervals: Indices, limit: int) -> Indices:
        """On each interval, the limit that forms an equality with this one, or -1."""
        marks = self._tables.constraints.equalities[intervals]
        return np.where(
            marks[:, limit] > 0,
            marks[:, limit],
            np.where(marks[:, limit] < 0, (marks == limit).argmax(1), -1),
        )

    def _densities(self) -> dict[str, Piecewise]:
        """Both sides of an equality are raised alike, until neither is negative."""
        table, breaks, density, found = self._tables.constraints, self._breaks, self._density, {}
        intervals, middles = table.intervals(breaks), (breaks[:-1] + breaks[1:]) / 2
        for limit in np.flatnonzero(table.equalities.any(axis=0)).tolist():
            partners = self._partners(intervals, limit)
            for partner in np.unique(partners[partners >= 0]).tolist():
                lack = -hulls(density[..., table.heads[[limit]]])[0].min(axis=(0, 2)).clip(max=0.0) * (
                    partners == partner
                )
                density[:, 0, table.heads[limit]] += lack
                density[:, 0, table.heads[partner]] += lack * self._opposite(limit, partner, middles)
        for index, path in enumerate(self._form.paths):
            (pieces,) = np.nonzero(table.owners[intervals, table.first_limits[index]] == index)
            if (own := density[pieces, :, self._rows(index)]).any():
                found[path.name] = Piecewise(breaks[pieces[0] : pieces[-1] + 2], own)
        return found

    def explicit(self, statement: Statement) -> Explicit:
        """The result, with an anchor for each cost at an instant that the checker will have."""
        certificate, form = self.lagrangian.certificate, self._form
        points = dict(certificate.points)
        if certificate.steps is not None:
            points |= {step.name: y for step, y in zip(statement.steps(), certificate.steps, strict=True)}
        times = np.array([cost.time for cost in statement.form.point_costs if self.lagrangian.weight])
        anchors = certificate.states[nearest(certificate.curve.breaks, times)]
        inputs = Piecewise(self._breaks, self._y[..., form.n :])
        return Explicit(
            self._states, inputs, anchors, certificate.costate, self._densities(), self._masses, points
        )


def from_origin(found: Explicit, origin: Floats | None) -> Explicit:
    """With the states measured from the user's zero again."""
    if origin is None:
        return found
    series = found.states.coefficients.copy()
    series[:, 0] += origin
    return attrs.evolve(found, states=Piecewise(found.states.breaks, series), anchors=found.anchors + origin)
