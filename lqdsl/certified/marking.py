"""Where the gap lies, and how finely to cut the cells that hold it."""

import functools

import attrs
import numpy as np

from lqdsl.arrays import Floats, Indices
from lqdsl.certified.working_set import Solved
from lqdsl.numerics import chebyshev
from lqdsl.settings import SETTINGS
from lqdsl.transcription.iterate import Iterate


@attrs.frozen(eq=False)
class Errors:
    """What keeps one round from the goal.

    Attributes:
        shares: Each cell's share of the gap.
        misses: By what multiple of its allowance each cell failed verification, if a trajectory was verified.
        unbounded: Whether the multipliers gave no lower bound near the relaxation's cost.
    """

    shares: Floats
    misses: Floats | None = None
    unbounded: bool = False


def estimated_shares(lower: Solved, ranges: Floats, cost_unit: float) -> Floats:
    """A guess at what the restriction costs on each cell, from the excess of the relaxation's coefficients.

    To first order, removing an excess costs the multiplier that lies under it. Where there is none, it
    costs its square.
    """
    iterate, violation = lower.iterate, np.maximum(lower.excess, 0.0)
    mesh, constraints = iterate.program.layout.mesh, iterate.program.instance.constraints
    if not violation.any():
        return np.zeros(mesh.cells)
    count, terms, cells = iterate.moments.shape[1], violation.shape[1], mesh.piece_cells
    at_ends = np.maximum(iterate.spread("knots", 2)[..., constraints.heads], 0.0)
    on_cells = np.maximum(iterate.moments[..., constraints.heads], 0.0)
    lengths, widths = (mesh.knots[1:] - mesh.knots[:-1])[cells], mesh.breaks[1:] - mesh.breaks[:-1]
    places = (np.arange(terms) + 0.5) / terms
    if len(cells) > mesh.cells:
        starts, shares = mesh.places()
        places = starts[:, None] + shares[:, None] * places
    density = count * chebyshev.bernstein_basis(places, count - 1) @ on_cells[cells]
    if not constraints.hard.all():  # where a soft limit pays its full penalty, both programs charge the same
        caps = constraints.caps(mesh.breaks, iterate.program.prices(iterate.duals).clip(0.0))[:, None]
        paid = density / (lengths[:, None, None] * caps + 1e-300)
        slack = np.where(np.isfinite(lower.excess), violation - lower.excess, 0.0)
        violation = np.where(constraints.hard, violation, np.maximum(1 - paid, 0) * violation + paid * slack)
        density = np.where(constraints.hard, density, lengths[:, None, None] * caps)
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
    the lower rows, summed over both solutions. Without curvature that would charge wiggles that are free, and
    under hard limits the difference is simply the lower multipliers times the upper solution's slack.
    """
    instance, cells = lower.program.instance, lower.program.layout.mesh.cells
    both = instance.space.definite or not instance.constraints.hard.all()
    shares, middle = np.zeros(cells + 1), (lower.z + upper.z) / 2 if both else upper.z
    for sign, iterate in ((1, upper), (-1, lower)) if both else ((-1, lower),):
        for name, rows in iterate.program.blocks.items():
            if rows.sources is not None:
                worth, own = sign * iterate.multipliers(name) * rows(middle), rows.conditions[0]
                if name == "knots":  # the cells on both sides share a point mass
                    at_knots = np.bincount((rows.sources.cells + rows.sources.orders)[own], worth, cells + 1)
                    shares[:-1] += (at_knots[:-1] + at_knots[1:]) / 2
                else:
                    shares += np.bincount(rows.sources.cells[own], worth, cells + 1)
    return np.abs(shares[:-1])


def parts(errors: Errors, target: float, knots: Floats, most: int, *, must_cut: bool) -> Indices:
    """Into how many equal parts to cut each cell, for at most ``most`` in all.

    Powers of two keep the number of distinct lengths small.
    """
    halvings = np.zeros(len(errors.shares))
    if errors.misses is not None:
        halvings = np.ceil(np.log2(np.nan_to_num(errors.misses, nan=np.inf).clip(1.0)) / (SETTINGS.order + 2))
    if errors.shares.sum() > target / 2 or (must_cut and not halvings.any()):
        halvings = np.maximum(halvings, _halvings(errors.shares, target))
        halvings += not halvings.any()  # nothing points at any cell
    halvings[knots[1:] - knots[:-1] < SETTINGS.shortest_cell * knots[-1]] = 0
    parts = 1 << np.minimum(halvings, SETTINGS.most_halvings).astype(np.intp)
    while parts.max() > 2 and parts.sum() > min(most, max(3 * len(parts), SETTINGS.small_mesh)):
        parts = np.minimum(parts, parts.max() // 2)
    return parts


def _halvings(shares: Floats, target: float) -> Floats:
    """How often to halve each cell, so that the shares come to add up to the target."""
    total, order = shares.sum(), SETTINGS.order
    if not 0 < total < np.inf:
        return np.zeros(len(shares))
    aim = min(max(SETTINGS.aim * target, SETTINGS.most_reduction * total), total / 4)
    # Try thresholds: cells above one are halved until they are below it, and the rest are left alone.
    thresholds = shares.max() * 0.5 ** np.arange(1, 24)[:, None]
    halvings = np.ceil(np.log2(np.maximum(shares / thresholds, 1.0)) / order)
    (enough,) = ((shares * 0.5 ** (order * halvings)).sum(axis=1) <= aim).nonzero()
    return np.asarray(halvings[enough[0] if len(enough) else -1])


@functools.cache
def _joining(terms: int) -> tuple[Floats, Floats]:
    """From the coefficients on two cells to those of the nearest single polynomial, and to what that misses."""
    halves = chebyshev.to_bernstein_parts(terms - 1, 2) @ chebyshev.from_bernstein(terms - 1)
    halves = halves.reshape(terms, 2, terms).swapaxes(0, 1).reshape(2 * terms, terms)
    join = np.asarray(np.linalg.pinv(halves), float)
    return join, np.eye(2 * terms) - halves @ join


def idle_knots(iterate: Iterate, shares: Floats, target: float, kept: Floats) -> Floats:
    """The knots between two halves of a cell on which one polynomial would serve the inputs as well."""
    layout, idle = iterate.program.layout, [np.zeros(0)]
    knots, terms, scaling = layout.mesh.knots, layout.mesh.basis.terms, layout.scaling
    if not terms or layout.instance.form.hold is not None:
        return idle[0]
    inputs = iterate.z[layout.local[:-1, layout.n + 1 :]].reshape(len(shares), terms, -1) / scaling.inputs
    (join, miss), allowed = _joining(terms), SETTINGS.aim * target / len(shares)
    for _ in range(SETTINGS.most_halvings):
        # Two halves are equally long, and the first lies a whole number of their sum from a kept knot.
        first, both = kept.searchsorted(knots[1:-1]) - 1, knots[2:] - knots[:-2]
        place = (knots[1:-1] - kept[first]) / both
        halves = (np.abs(place % 1 - 0.5) < 1e-6) & (np.abs(2 * (knots[2:] - knots[1:-1]) / both - 1) < 1e-6)
        pairs = np.concatenate([inputs[:-1], inputs[1:]], axis=1)
        joined = 4**SETTINGS.order * (shares[:-1] + shares[1:])
        joined += (
            ((miss @ pairs) ** 2).sum(axis=(1, 2)) * both * (scaling.cost / scaling.duration / (2 * terms))
        )
        (left,) = (halves & (joined <= allowed) & (knots[1:-1] < kept[first + 1])).nonzero()
        if not len(left):
            break
        stays, inputs[left], shares[left] = np.ones(len(knots), bool), join @ pairs[left], joined[left]
        stays[left + 1] = False
        idle.append(knots[left + 1])
        knots, inputs, shares = knots[stays], inputs[stays[:-1]], shares[stays[:-1]]
    return np.concatenate(idle)
