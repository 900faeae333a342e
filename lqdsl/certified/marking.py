"""Where the gap lies, and how finely to cut the cells that hold it."""

import numpy as np

from lqdsl.arrays import Floats, Indices
from lqdsl.certified.working_set import Solved
from lqdsl.numerics import chebyshev
from lqdsl.settings import SETTINGS
from lqdsl.transcription.iterate import Iterate


def estimated_shares(lower: Solved, ranges: Floats, cost_unit: float) -> Floats:
    """A guess at what the restriction costs on each cell, from the excess of the relaxation's coefficients.

    To first order, removing an excess costs the multiplier that lies under it. Where there is none, it
    costs its square.
    """
    iterate, violation = lower.iterate, np.maximum(lower.excess, 0.0)
    mesh, constraints = iterate.program.layout.mesh, iterate.program.instance.constraints
    if not violation.any():
        return np.zeros(mesh.cells)
    count, terms, cells = mesh.basis.moments, violation.shape[1], mesh.piece_cells
    at_ends = np.maximum(iterate.spread("knots", 2)[..., constraints.heads], 0.0)
    on_cells = np.maximum(iterate.spread("moments", count)[..., constraints.heads], 0.0)
    lengths, widths = (mesh.knots[1:] - mesh.knots[:-1])[cells], mesh.breaks[1:] - mesh.breaks[:-1]
    places = (np.arange(terms) + 0.5) / terms
    if len(cells) > mesh.cells:
        starts, shares = mesh.places()
        places = starts[:, None] + shares[:, None] * places
    density = count * chebyshev.bernstein_basis(places, count - 1) @ on_cells[cells]
    if not constraints.hard.all():  # where a soft limit pays its full penalty, both programs charge the same
        paid = density / (lengths[:, None, None] * constraints.penalties)
        slack = np.where(np.isfinite(lower.excess), violation - lower.excess, 0.0)
        violation = np.where(constraints.hard, violation, np.maximum(1 - paid, 0) * violation + paid * slack)
        density = np.where(constraints.hard, density, lengths[:, None, None] * constraints.penalties)
    first = np.einsum("pjl,pjl->p", density, violation) / lengths
    second = (
        np.einsum("pjl,pjl,l->p", violation, violation, constraints.hard / ranges**2)
        * cost_unit
        / mesh.knots[-1]
    )
    masses = at_ends.sum(axis=1)
    masses[:-1] += at_ends[1:, 0]
    beside = np.einsum("cl,cl->c", masses, mesh.worst_by_cell(violation.max(axis=1)))
    return np.asarray(mesh.sum_by_cell((first + second) * widths / terms) + SETTINGS.knot_share * beside)


def gap_shares(lower: Iterate, upper: Iterate) -> Floats:
    """Each cell's share of the difference between the two optima.

    Twice that difference is the upper multipliers times the upper rows, less the lower multipliers times
    the lower rows, summed over both solutions.
    """
    cells, middle = lower.program.layout.mesh.cells, (lower.z + upper.z) / 2
    shares = np.zeros(cells + 1)
    for sign, iterate in ((1, upper), (-1, lower)):
        for name, rows in iterate.program.blocks.items():
            if rows.sources is not None:
                worth, own = sign * iterate.multipliers(name) * rows(middle), rows.conditions[0]
                if name == "knots":  # the cells on both sides share a point mass
                    at_knots = np.bincount((rows.sources.cells + rows.sources.orders)[own], worth, cells + 1)
                    shares[:-1] += (at_knots[:-1] + at_knots[1:]) / 2
                else:
                    shares += np.bincount(rows.sources.cells[own], worth, cells + 1)
    return np.abs(shares[:-1])


def parts(shares: Floats, target: float) -> Indices:
    """Into how many equal parts to cut each cell, so that the shares come to add up to the target.

    Powers of two keep the number of distinct lengths small.
    """
    total, order = shares.sum(), SETTINGS.order
    if not 0 < total < np.inf:
        return np.ones(len(shares), np.intp)
    aim = min(max(SETTINGS.aim * target, SETTINGS.most_reduction * total), total / 4)
    # Try thresholds: cells above one are halved until they are below it, and the rest are left alone.
    thresholds = shares.max() * 0.5 ** np.arange(1, 24)[:, None]
    halvings = np.ceil(np.log2(np.maximum(shares / thresholds, 1.0)) / order)
    enough = np.flatnonzero((shares * 0.5 ** (order * halvings)).sum(axis=1) <= aim)
    chosen = np.minimum(halvings[enough[0] if len(enough) else -1], SETTINGS.most_halvings)
    return np.asarray(2**chosen, dtype=np.intp)


def parts_for_misses(misses: Floats) -> Indices:
    """The same for cells that failed verification by these multiples of their allowance."""
    halvings = np.ceil(np.log2(np.nan_to_num(misses, nan=1e9).clip(1.0, 1e9)) / (SETTINGS.order + 2))
    return np.asarray(2 ** np.minimum(halvings, SETTINGS.most_halvings), dtype=np.intp)
