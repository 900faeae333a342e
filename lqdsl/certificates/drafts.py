"""From the multipliers of a program's rows to a certificate, which knows no program."""

import itertools

import attrs
import numpy as np

from lqdsl.arrays import Floats, Indices
from lqdsl.certificates import adjoint
from lqdsl.check.lagrangian import Lagrangian
from lqdsl.form.evidence import Certificate, Measure
from lqdsl.numerics import chebyshev
from lqdsl.numerics.piecewise import Piecewise
from lqdsl.transcription import frames
from lqdsl.transcription.instance import Instance
from lqdsl.transcription.iterate import Iterate

PointMasses = dict[int, tuple[Floats, Indices, Floats]]  # by path constraint, as in ``Measure``


def padded(series: Floats, terms: int) -> Floats:
    """A copy with at least this many terms."""
    longer = np.zeros((len(series), max(terms, series.shape[1]), *series.shape[2:]))
    longer[:, : series.shape[1]] = series
    return longer


def added(first: Floats, second: Floats) -> Floats:
    """The sum of two series."""
    total = padded(first, second.shape[1])
    total[:, : second.shape[1]] += second
    return total


@attrs.frozen(eq=False)
class Draft:
    """A certificate whose densities are still those of the table's rows, (pieces, terms, rows).

    Attributes:
        rest: The certificate without its path constraints.
        weight: Of the cost; 0 for a Farkas ray.
    """

    instance: Instance
    rest: Certificate
    density: Floats
    masses: PointMasses
    weight: float

    def lagrangian(self) -> Lagrangian:
        """With the whole certificate, in which every constraint is named."""
        constraints, paths = self.instance.constraints, {}
        windows = constraints.intervals(self.rest.curve.breaks).searchsorted(constraints.spans).tolist()
        rows, nowhere = (
            constraints.heads[constraints.first_limits].tolist(),
            (np.zeros(0), np.zeros(0, np.intp)),
        )
        for index, path in enumerate(self.instance.form.paths):
            (first, last), row, width = windows[index], rows[index], path.rows.shape[0]
            masses = self.masses.get(index) or (*nowhere, np.zeros((0, width)))
            paths[path.name] = Measure(first, self.density[first:last, :, row : row + width], *masses)
        return self.instance.judge.lagrangian(attrs.evolve(self.rest, paths=paths), self.weight)

    def with_costate(self, point: Iterate) -> "Draft":
        """Integrated back through each cell, from the multiplier of its dynamics."""
        return self.changed(costate=adjoint.costate(point, self.density, self.weight)[0])

    def changed(self, **fields: object) -> "Draft":
        """With other values for some fields of the certificate."""
        return attrs.evolve(self, rest=attrs.evolve(self.rest, **fields))  # type: ignore[arg-type]

    def corrected(self, lagrangian: Lagrangian, point: Iterate) -> "Draft":
        """Without the gradient that this Lagrangian of it has left, as far as the waypoints at 0 can take it up."""
        instance, rest = self.instance, self.rest
        change, pi = adjoint.correction(lagrangian, instance.space, not point.program.layout.mesh.basis.terms)
        left = lagrangian.at_breaks.total[0] + chebyshev.at_lobatto(1, pi.shape[1] - 1)[0] @ pi[0]
        curve, costate = (
            Piecewise(old.breaks, added(old.coefficients, new))
            for old, new in ((rest.curve, change), (rest.costate, pi))
        )
        return self.changed(curve=curve, costate=costate).balanced_at_start(left)

    def balanced_at_start(self, left: Floats) -> "Draft":
        """With the multipliers of the waypoints at 0 that take up this gradient in the start."""
        instance, rest = self.instance, self.rest
        start, table = instance.fixed[0.0], instance.equalities
        extra, points = np.zeros(len(table.offsets)), dict(rest.points)
        extra[start.entries] = -left @ start.inverse
        for owner in np.unique(table.owners[start.entries]).tolist():
            name = instance.form.points[owner].name
            points[name] = points[name] + extra[table.owners == owner]
        return self.changed(points=points)


def draft_of(point: Iterate, weight: float, tangents: Floats | None = None) -> Draft:
    """From a solution of a relaxation. The bounds on inputs that are not held need no multipliers."""
    program, layout, curve = point.program, point.program.layout, point.curve
    instance, mesh, n = program.instance, layout.mesh, layout.n
    states = np.empty((len(curve.breaks), n))
    states[:-1] = chebyshev.at_lobatto(1, curve.degree)[0] @ curve.coefficients[..., :n]
    states[np.append(mesh.first_pieces, -1)] = point.z[layout.states]

    points = {}
    for block, table in (("equalities", instance.equalities), ("inequalities", instance.inequalities)):
        y, (first,) = point.multipliers(block), np.nonzero(np.diff(table.owners, prepend=-1))
        for owner, start in zip(table.owners[first].tolist(), first.tolist(), strict=True):
            own = instance.form.points[owner]
            points[own.name] = y[start : start + len(own.offset)]
    y = point.multipliers("integrals")
    for integral in instance.form.integrals:
        points[integral.limit.name], y = y[: len(integral.limit.offset)], y[len(integral.limit.offset) :]
    steps = (
        point.multipliers("steps").reshape(-1, len(instance.form.rates))
        if "steps" in program.blocks
        else None
    )
    rest = Certificate(curve, states, curve, {}, points, steps, tangents)
    return Draft(instance, rest, densities(point), _masses(point), weight).with_costate(point)


def densities(point: Iterate) -> Floats:
    """The multipliers of the moments as series on the pieces; (pieces, terms, rows)."""
    layout, mesh, count = point.program.layout, point.program.layout.mesh, point.moments.shape[1]
    weights = point.moments * (count / np.diff(mesh.knots))[:, None, None]
    if layout.frames is None and len(mesh.piece_cells) == mesh.cells:
        return np.asarray(chebyshev.from_bernstein(count - 1) @ weights)
    terms = count + (0 if layout.frames is None else frames.DEGREE)
    nodes, (starts, widths) = chebyshev.gauss(terms)[0], mesh.places()
    values = (
        chebyshev.bernstein_basis(starts[:, None] + widths[:, None] * nodes, count - 1)
        @ weights[mesh.piece_cells]
    )
    values = values if layout.frames is None else layout.frames.turn_values(values, nodes, back=True)
    return np.asarray(chebyshev.from_gauss(terms) @ values)


def _masses(point: Iterate) -> PointMasses:
    """A coefficient of a held input is its value at one end of the cell, so its multiplier is a mass too."""
    instance, knots, parts = point.program.instance, point.program.layout.mesh.knots, []
    constraints = instance.constraints
    for block in ("knots", "instants", "inputs")[: 2 + (instance.form.hold is not None)]:
        if (rows := point.program.blocks.get(block)) is None:
            continue
        cells, limits, orders = rows.origin.cells, rows.origin.limits, rows.origin.orders
        paths, exact = constraints.owners[constraints.intervals(knots)[cells], limits], ~np.isnan(rows.times)
        if block == "instants" and instance.instants is not None:
            paths = instance.instants.paths[instance.controls.imposed]
        (entry, place), y = rows.conditions, point.multipliers(block)
        places = (constraints.heads[limits] - constraints.heads[constraints.first_limits[paths]])[
            entry
        ] + place
        times, sides = np.where(exact, rows.times, knots[cells + orders]), (1 - 2 * orders) * ~exact
        parts.append((paths[entry], times[entry], sides[entry], places, y))
    return gathered(instance, *map(np.concatenate, zip(*parts, strict=True))) if parts else {}


def gathered(
    instance: Instance, paths: Indices, times: Floats, sides: Indices, rows: Indices, y: Floats
) -> PointMasses:
    """Masses on single rows, by constraint. Neighbours in the list that share their time and side make one."""
    if not y.any():
        return {}
    order, found = np.flatnonzero(y)[np.argsort(paths[y != 0], kind="stable")], {}
    paths, times, sides, rows = paths[order], times[order], sides[order], rows[order]
    new = np.append(True, (paths[1:] != paths[:-1]) | (times[1:] != times[:-1]) | (sides[1:] != sides[:-1]))
    width = max(path.rows.shape[0] for path in instance.form.paths)
    masses = np.zeros((new.sum(), width))
    np.add.at(masses, (new.cumsum() - 1, rows), y[order])
    paths, times, sides = paths[new], times[new], sides[new]
    edges = [0, *(np.flatnonzero(paths[1:] != paths[:-1]) + 1).tolist(), len(paths)]
    for first, last in itertools.pairwise(edges):
        index, own = int(paths[first]), slice(first, last)
        found[index] = times[own], sides[own], masses[own, : instance.form.paths[index].rows.shape[0]]
    return found
