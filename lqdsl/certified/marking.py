"""Where the gap lies, and how finely to cut the cells that hold it."""

import numpy as np

from lqdsl.arrays import Floats, Indices
from lqdsl.certified.programs import Relaxation
from lqdsl.compiler.functionals import PathGroup
from lqdsl.compiler.solving import Iterate
from lqdsl.kernel.outputs import Outputs

_ORDER = 3.0  # a cell's share of the gap falls about like this power of its length
_MOST_HALVINGS = 2
_AIM = 0.3  # of the target: a round that just misses it costs more than a few cells
_MOST_REDUCTION = 1e-3  # of the gap in one round; beyond that, the indicators say little


def _by_cell(at_knots: Floats, on_cells: Floats) -> Floats:
    return on_cells + (at_knots[:-1] + at_knots[1:]) / 2


def masses(outputs: Outputs, relaxation: Relaxation, lower: Iterate) -> Floats:
    """The multipliers' mass on each cell and at its ends; (cells, limits)."""
    cells = lower.program.layout.mesh.cells
    totals = []
    for group, multipliers in zip((relaxation.ends, relaxation.moments), lower.multipliers[-2:], strict=True):
        places = group.sites * outputs.rows + group.sources
        total = np.bincount(places, multipliers, (cells + 1) * outputs.rows).reshape(cells + 1, outputs.rows)
        totals.append(np.maximum(total[:, outputs.heads], 0.0))
    return _by_cell(totals[0], totals[1][:-1])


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
