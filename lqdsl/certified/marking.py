"""Where the gap lies, and how finely to cut the cells that hold it."""

import numpy as np

from lqdsl.arrays import Floats, Indices
from lqdsl.certified.programs import Relaxation
from lqdsl.compiler.functionals import PathGroup
from lqdsl.compiler.solving import Iterate
from lqdsl.kernel.outputs import Outputs
from lqdsl.numerics import chebyshev

_ORDER = 3.0  # a cell's share of the gap falls about like this power of its length
_MOST_HALVINGS = 3
# A point mass pays for about this share of the excess in the cells beside it; measured against true gaps.
_KNOT_SHARE = 0.3
_AIM = 0.3  # of the target: a round that just misses it costs more than a few cells
_MOST_REDUCTION = 1e-3  # of the gap in one round; beyond that, the indicators say little


def _by_cell(at_knots: Floats, on_cells: Floats) -> Floats:
    return on_cells + (at_knots[:-1] + at_knots[1:]) / 2


def _measure(outputs: Outputs, relaxation: Relaxation, lower: Iterate) -> tuple[Floats, Floats]:
    """Each limit's multipliers at the knots, (cells + 1, limits), and on the moments, (cells, weights, limits)."""
    mesh, ends, moments = lower.program.layout.mesh, relaxation.ends, relaxation.moments
    at_knots = np.zeros((mesh.cells + 1, outputs.rows))
    np.add.at(at_knots, (ends.sites, ends.sources), lower.multipliers[-2])
    on_cells = np.zeros((mesh.cells, *mesh.models.moments.shape[1:3]))
    on_cells[moments.sites, moments.orders, moments.sources] = lower.multipliers[-1]
    return np.maximum(at_knots[:, outputs.heads], 0.0), np.maximum(on_cells[..., outputs.heads], 0.0)


def masses(outputs: Outputs, relaxation: Relaxation, lower: Iterate) -> Floats:
    """The total of each limit's multipliers."""
    at_knots, on_cells = _measure(outputs, relaxation, lower)
    return np.asarray(at_knots.sum(axis=0) + on_cells.sum(axis=(0, 1)))


def estimated_shares(
    outputs: Outputs, relaxation: Relaxation, lower: Iterate, excess: Floats, ranges: Floats
) -> Floats:
    """A guess at each cell's share of the gap, from the excess of the lower solution's Bernstein coefficients.

    To first order, removing an excess costs the multiplier that lies under it. Where there is none, it
    costs its square.
    """
    mesh, (at_knots, on_cells) = lower.program.layout.mesh, _measure(outputs, relaxation, lower)
    violation, cells = np.maximum(excess, 0.0), mesh.piece_cells
    count, terms = on_cells.shape[1], excess.shape[1]
    lengths, widths = (mesh.knots[1:] - mesh.knots[:-1])[cells], mesh.breaks[1:] - mesh.breaks[:-1]
    places = (np.arange(terms) + 0.5) / terms
    if len(cells) > mesh.cells:
        places = ((mesh.breaks[:-1] - mesh.knots[cells])[:, None] + widths[:, None] * places) / lengths[
            :, None
        ]
    density = count * chebyshev.bernstein_basis(places, count - 1) @ on_cells[cells]
    if not outputs.hard.all():  # where a soft limit pays its full penalty, both programs charge the same
        violation *= np.maximum(1.0 - density / (lengths[:, None, None] * outputs.penalties), 0.0)
    first = np.einsum("pjl,pjl->p", density, violation) / lengths
    second = (
        np.einsum("pjl,pjl,l->p", violation, violation, ranges**-2.0) * lower.scales.cost / mesh.knots[-1]
    )
    spread = np.bincount(cells, (first + second) * widths / terms, mesh.cells)
    worst = mesh.worst_by_cell(violation.max(axis=1))
    return np.asarray(spread + _KNOT_SHARE * np.einsum("cl,cl->c", at_knots[:-1] + at_knots[1:], worst))


def gap_shares(relaxation: Relaxation, lower: Iterate, coefficients: PathGroup, upper: Iterate) -> Floats:
    """Each cell's share of the difference between the two optima.

    Twice that difference is the upper multipliers times the upper rows, less the lower multipliers times
    the lower rows, summed over both solutions.
    """
    cells, middle = lower.program.layout.mesh.cells, (lower.z + upper.z) / 2

    def worth(group: PathGroup, multipliers: Floats) -> Floats:
        return np.bincount(group.sites, multipliers * group.rows(middle), cells + 1).astype(float)

    on_cells = worth(coefficients, upper.multipliers[-1]) - worth(relaxation.moments, lower.multipliers[-1])
    return np.abs(_by_cell(-worth(relaxation.ends, lower.multipliers[-2]), on_cells[:-1]))


def parts(shares: Floats, target: float) -> Indices:
    """Into how many equal parts to cut each cell, so that the shares come to add up to the target.

    Powers of two keep the number of distinct lengths small.
    """
    total = shares.sum()
    if not total > 0:
        return np.ones(len(shares), np.intp)
    aim = min(max(_AIM * target, _MOST_REDUCTION * total), total / 4)
    # Try thresholds: cells above one are halved until they are below it, and the rest are left alone.
    thresholds = shares.max() * 0.5 ** np.arange(1, 24)[:, None]
    halvings = np.ceil(np.log2(np.maximum(shares / thresholds, 1.0)) / _ORDER)
    enough = np.flatnonzero((shares * 0.5 ** (_ORDER * halvings)).sum(axis=1) <= aim)
    return np.asarray(
        2 ** np.minimum(halvings[enough[0] if len(enough) else -1], _MOST_HALVINGS), dtype=np.intp
    )
