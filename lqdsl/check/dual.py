"""A lower bound that takes nothing on trust: the dual function at a certificate's multipliers.

The least value of the Lagrangian over all states and inputs is below the optimum. Without the cost, a positive
value proves that no trajectory is feasible. Nothing bounds how far the optimum's states are from the curve, so the
gradient in them must vanish: the costate has to obey its own dynamics, to the allowance that the states have for
theirs. A change δ of the inputs then changes the Lagrangian by at least

    ∫ r(t)'δ + δ' diag(D) δ dt,

where r is the Hamiltonian's gradient in u, and D a curvature that it has whatever the states do. The least value
of that over the inputs' box separates by input, and by instant or by sample.
"""

import attrs
import numpy as np

from lqdsl.arrays import ROUNDING, Floats, Mask
from lqdsl.check.allowance import TRUNCATION
from lqdsl.check.curvature import curvature
from lqdsl.check.lagrangian import Lagrangian
from lqdsl.check.multipliers import PARTS, hulls
from lqdsl.check.tables import Tables
from lqdsl.numerics import chebyshev
from lqdsl.numerics.piecewise import Piecewise

SUMMED = ROUNDING / 64  # the error of a sum, against the magnitudes of its terms
_CANCELLED = 4 * ROUNDING  # of its terms: a gradient this small is the rounding of the costate


@attrs.frozen(eq=False)
class DualBound:
    """A checked value of the dual function.

    Attributes:
        rounding: What was taken off it for rounding, and for the costate's defect.
        losses: What was taken off it on each piece for other controls.
    """

    value: float
    rounding: float
    losses: Floats


def dual_bound(lagrangian: Lagrangian) -> DualBound | None:
    """``None`` if the multipliers give no bound."""
    if (defects := costate_defects(lagrangian)) is None:
        return None
    states = lagrangian.y[..., : lagrangian.tables.form.n]
    ranges = np.maximum.accumulate(states.max(axis=1)) - np.minimum.accumulate(states.min(axis=1))
    ranges = np.minimum(ranges, np.abs(states).max(axis=1))
    rounding = float((defects * ranges).sum()) + (SUMMED if lagrangian.weight else ROUNDING) * lagrangian.size
    lost = losses(lagrangian)
    value = float(lagrangian.value - lost.sum() - rounding)
    return DualBound(value, float(rounding), lost) if np.isfinite(value) else None


def _driven_by(couplings: Floats, states: Mask) -> Mask:
    while (wider := states | (couplings @ states > 0)).sum() > states.sum():
        states = wider
    return states


def costate_defects(lagrangian: Lagrangian) -> Floats | None:
    """∫|gradient in x| on each piece with the jump at its end, (pieces, n); ``None`` if any is above its allowance."""
    tables, running, jumps = lagrangian.tables, lagrangian.running, lagrangian.at_breaks
    n, lengths = tables.form.n, lagrangian.lengths[:, None]
    series = chebyshev.from_gauss(len(lagrangian.nodes)) @ running.total[..., :n]
    defects: Floats = lengths * np.abs(series).sum(axis=1) + np.abs(jumps.total[1:])
    defects[0] += np.abs(jumps.total[0])

    # A jump is between two pieces, and has the errors of both.
    moves, cancelled = lengths * running.terms[:, :n], lengths * running.cancelled[:, :n]
    errors = TRUNCATION * moves + ROUNDING * cancelled
    sizes = jumps.terms + jumps.cancelled
    errors += ROUNDING * (sizes[:-1] + sizes[1:])
    errors[:-1] += errors[1:]
    if (defects <= errors).all():
        return defects
    # A costate that has died out, back in time, is nothing but rounding. That would hide the pull on a free start.
    settled = ~_driven_by(tables.couplings, np.abs(tables.fixed[0.0].free).sum(axis=1) > 0)
    errors += ROUNDING * settled * np.maximum.accumulate(jumps.terms[::-1])[:0:-1]
    if lagrangian.weight:  # a boundary layer leaves its truncation on the longer pieces beside it
        padded = np.pad(errors, ((2, 2), (0, 0)))
        errors = np.lib.stride_tricks.sliding_window_view(padded, 5, axis=0).max(axis=2)
    # Far up a chain, a costate leaves zero like a higher power of t than any piece has.
    lasting, passed = lengths / np.maximum(1.0, lengths * tables.fastest), errors
    for _ in range(n):
        passed = lasting * (passed @ tables.couplings)
        if (defects <= (errors := errors + passed)).all():
            return defects
    return None


def losses(lagrangian: Lagrangian, farthest: Floats | float = np.inf) -> Floats:
    """A bound on what the inputs can gain on each piece; infinite where a gradient has nothing to stop it.

    ``farthest`` limits each input's change, which gives an estimate that is always finite.
    """
    tables, curve, lengths = lagrangian.tables, lagrangian.curve, lagrangian.lengths
    form, box, m = tables.form, tables.box, tables.form.m
    D, r = curvature_of(lagrangian), lagrangian.running.total[..., form.n : -1]
    if form.hold is None and D.all():  # without the box, which matters only if this is more than rounding
        plain = lengths * (np.abs(chebyshev.from_gauss(r.shape[1]) @ r).sum(axis=1) ** 2 / (4 * D)).sum(
            axis=1
        )
        if plain.sum() <= SUMMED * lagrangian.size:
            return np.asarray(plain)
    terms = 0 * D if D.all() else _input_terms(lagrangian)
    if form.hold is None:
        return pointwise_losses(tables, curve, r, D, terms, farthest)

    # Between two samples of order 1, ∫δ² is at least a sixth of the period times the squares of both.
    slack, inside = _slack(tables, curve), tables.constraints.inside(curve.breaks)
    order, periods, gradient = form.hold.order, lagrangian.periods, lagrangian.at_samples
    first = np.flatnonzero(np.diff(periods, prepend=-1))
    shares = lagrangian.shares[:, :1] + np.diff(lagrangian.shares) * lagrangian.nodes
    total, sizes, curved = gradient.total.copy(), gradient.terms.copy(), np.zeros(gradient.total.shape)
    room = box.tightest((chebyshev.at_lobatto(1, slack.shape[1] - 1) @ slack).swapaxes(0, 1), inside)
    nearest = np.full((len(total), 2 * m), np.inf)
    for later, part in enumerate((1 - shares, shares)[: order + 1]):
        own = slice(later, later + len(first))
        total[own] += np.add.reduceat(np.einsum("pj,pjm->pm", lagrangian.weights * part, r), first)
        sizes[own] += np.add.reduceat(lengths[:, None] * terms, first)
        if order:
            curved[own] += np.minimum.reduceat(D, first) * np.diff(form.hold.times)[:, None] / 6
            ends = room[1, np.append(first[1:] - 1, -1)] if later else room[0, first]
        else:
            curved, ends = (
                np.add.reduceat(D * lengths[:, None], first),
                np.minimum.reduceat(room.min(0), first),
            )
        nearest[own] = np.minimum(nearest[own], ends)
    gains = _gains(np.hstack([total, -total]), curved, nearest, sizes, farthest).sum(axis=1)
    return np.asarray(np.bincount(np.append(first, first[-1])[: len(gains)], gains, len(lengths)), float)


def pointwise_losses(
    tables: Tables, curve: Piecewise, r: Floats, D: Floats, terms: Floats, farthest: Floats | float
) -> Floats:
    """The same for inputs that are not held, from r at the Gauss points and the magnitudes of its terms."""
    lowest, highest = hulls(chebyshev.from_gauss(r.shape[1]) @ r)
    slopes = np.concatenate([highest, -lowest], axis=2)
    room = np.full(slopes.shape[1:], np.inf)
    if len(tables.box.limits):
        room = tables.box.tightest(hulls(_slack(tables, curve))[1], tables.constraints.inside(curve.breaks))
    return np.asarray(
        _gains(slopes, D, room, terms, farthest).sum(axis=(0, 2)) * np.diff(curve.breaks) / PARTS
    )


def _slack(tables: Tables, curve: Piecewise) -> Floats:
    """The series of the slack of each bound on an input."""
    if not len(tables.box.limits):
        return np.zeros((len(curve.coefficients), 1, 0))
    return np.asarray(-tables.constraints.along(curve) @ tables.box.combinations)


def curvature_of(lagrangian: Lagrangian) -> Floats:
    """D on each piece, (pieces, m)."""
    form, breaks = lagrangian.tables.form, lagrangian.curve.breaks
    D = np.zeros((len(breaks) - 1, form.m))
    if lagrangian.weight:
        D += lagrangian.weight * lagrangian.tables.curvature(breaks)
    for term, price, own in lagrangian.squares[len(form.squares) if lagrangian.weight else 0 :]:
        D[own] += price * curvature([term], form.n, form.m, breaks[own.start : own.stop + 1])
    return D


def _input_terms(lagrangian: Lagrangian) -> Floats:
    """The magnitudes of the terms of r on each piece, with the costate as large as the terms that it is the sum of."""
    running, jumps, dynamics = lagrangian.running, lagrangian.at_breaks, lagrangian.tables.form.dynamics
    n, terms = dynamics.shape[0], running.terms + running.cancelled
    costate = (jumps.terms + jumps.cancelled)[1:] / 2 + lagrangian.lengths[:, None] * terms[:, :n]
    gains = np.abs(dynamics.coefficients[..., n:-1]).sum(axis=1)
    if len(gains) == 1:
        return np.asarray(terms[:, n:-1] + costate @ gains[0])
    gains = gains[dynamics.locate(lagrangian.starts + lagrangian.lengths / 2)]
    return np.asarray(terms[:, n:-1] + (costate[:, None] @ gains)[:, 0])


def _gains(slopes: Floats, D: Floats, room: Floats, terms: Floats, farthest: Floats | float) -> Floats:
    """The most that a move δ of each input gains, s δ - D δ². It is convex in s, so largest at an end of its range.

    ``slopes`` and ``room`` have the moves downwards and then those upwards on their last axis.
    """
    m, D = D.shape[1], np.concatenate([D, D], axis=1)
    if not D.all() and (unstopped := np.isinf(room) & (D == 0)).any():
        rounding = np.abs(slopes) <= _CANCELLED * np.tile(terms, 2)
        slopes = np.where((unstopped | np.roll(unstopped, m, axis=-1)) & rounding, 0.0, slopes)
        room = np.where(unstopped, np.tile(np.broadcast_to(farthest, m), 2), room)
    with np.errstate(all="ignore"):
        free = np.where(slopes == 0, 0.0, slopes / (2 * D))
        move = np.maximum(np.minimum(free, room), -np.concatenate([room[..., m:], room[..., :m]], axis=-1))
        gains = np.where(np.isfinite(move), move * (slopes - D * move), np.inf)
    return np.asarray(np.maximum(gains[..., :m], gains[..., m:]))
