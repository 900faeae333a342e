"""Densities that minimise the Hamiltonian exactly over sets of inputs that are no fixed box.

A program's densities are of low degree, and leave a small gradient r in the inputs. A weight or a box absorbs
that. An input with neither needs the density of the limit that holds it to follow r at every instant:

- an equality takes any multiplier;
- a ball ‖Mu‖ <= ρ takes a tail that cancels r, and a head that is just above the norm of that tail;
- two bounds on one input take the positive and the negative part.

Where the radius is itself chosen, as a peak is, the heads also pull on it, and its price has to match.
"""

import functools

import attrs
import numpy as np

from lqdsl.arrays import Floats, Indices, Mask
from lqdsl.certificates.drafts import Draft, added, padded
from lqdsl.check.dual import curvature_of
from lqdsl.check.lagrangian import Lagrangian
from lqdsl.check.multipliers import hulls, into_cones
from lqdsl.numerics import chebyshev
from lqdsl.numerics.piecewise import Piecewise, sample
from lqdsl.transcription.instance import Instance


def is_needed(instance: Instance) -> bool:
    """Whether some hard limit on inputs is no bound on a single one, and some input has no weight."""
    constraints = instance.constraints
    others = constraints.hard & ~constraints.on_state & ~instance.box.exact
    return instance.form.hold is None and not instance.space.definite and bool(others.any())


def with_equalities(draft: Draft, lagrangian: Lagrangian) -> Draft | None:
    """With the gradient cancelled in the inputs that nothing else stops; ``None`` if there is no such equality."""
    instance, n, breaks = draft.instance, draft.instance.form.n, lagrangian.curve.breaks
    constraints, box = instance.constraints, instance.box
    applies = (constraints.equalities[constraints.intervals(breaks)] > 0) & ~constraints.on_state & ~box.exact
    sides = box.tightest(np.zeros((len(applies), len(box.limits))), constraints.inside(breaks))
    loose = (curvature_of(lagrangian) == 0) & np.isinf(sides).reshape(len(sides), 2, -1).any(axis=1)
    if not (applies.any() and loose.any()):
        return None
    (limits,) = np.nonzero(applies.any(axis=0))
    rows, units = constraints.heads[limits], constraints.magnitudes[constraints.heads[limits], n:].max(axis=1)
    gains = sample(constraints.coefficients, lagrangian.starts, lagrangian.lengths, lagrangian.nodes)
    gains = gains[:, :, rows, n:] * (applies[:, limits] / units)[:, None, :, None] * loose[:, None, None]
    change = np.zeros((*lagrangian.y.shape[:2], constraints.rows))
    change[..., rows] = -(lagrangian.running.total[:, :, None, n:-1] @ np.linalg.pinv(gains))[:, :, 0] / units
    return attrs.evolve(draft, density=added(draft.density, chebyshev.from_gauss(change.shape[1]) @ change))


@attrs.frozen(eq=False)
class Absorbed:
    """A draft whose limits have taken up the gradient in the inputs.

    Attributes:
        lifts: For each such limit, a density that leaves that gradient alone; (limits, pieces, rows).
    """

    draft: Draft
    lifts: Floats

    @functools.cached_property
    def lagrangian(self) -> Lagrangian:
        """The draft's."""
        return self.draft.lagrangian()

    def pull(self) -> Floats:
        """The gradient that is left in the constants that are chosen."""
        return np.asarray(self.lagrangian.at_breaks.total[0] * self.draft.instance.chosen)

    def topped_up(self) -> Draft:
        """With the lifts that cancel as much of it as they can."""
        from scipy.optimize import nnls

        draft, instance = self.draft, self.draft.instance
        rows, free = instance.constraints.coefficients.coefficients[0, 0], instance.fixed[0.0].free
        loads = np.diff(draft.rest.curve.breaks) @ self.lifts @ rows[:, : instance.form.n] @ free
        left, norms = self.pull() @ free, np.linalg.norm(loads, axis=1) + 1e-300
        if not (loads.any() and (size := np.abs(left).max()) > 0):
            return draft
        amounts = size * nnls((loads / norms[:, None]).T, -left / size)[0] / norms
        return _with_density(draft, added(draft.density, np.tensordot(amounts, self.lifts, 1)[:, None]))


def absorbed(draft: Draft, lagrangian: Lagrangian) -> Absorbed | None:
    """``None`` if no ball, and no bound of a chosen size, holds an input without weight."""
    instance, n, count = draft.instance, draft.instance.form.n, len(lagrangian.nodes)
    constraints, flat = instance.constraints, curvature_of(lagrangian) == 0
    rows, inside = constraints.coefficients.coefficients[0, 0], constraints.inside(lagrangian.curve.breaks)
    moving = constraints.magnitudes[:, :n] @ ~_constant(instance)
    usable = (
        constraints.hard & ~constraints.on_state & (constraints.by_limit(moving + ~constraints.steady) == 0)
    )
    series = padded(draft.density, count)
    mass = (
        lagrangian.lengths
        @ series[:, 0, constraints.heads]
        * constraints.by_limit(np.abs(rows[:, n:]).max(1))
    )
    r, lifts = chebyshev.from_gauss(count) @ lagrangian.running.total[..., n:-1], []
    r, values = padded(r, series.shape[1]), chebyshev.at_gauss(series.shape[1], series.shape[1] - 1)
    heaviest = np.argsort(-mass)

    def take(own: Indices, pieces: Mask) -> None:
        lifts.append(np.zeros((len(series), constraints.rows)))
        lifts[-1][np.ix_(pieces, own)] = 1.0

    for limit in heaviest[(usable & (constraints.sizes > 1))[heaviest]].tolist():
        head = constraints.heads[limit]
        tail = slice(head + 1, head + constraints.sizes[limit])
        held = rows[tail, n:].any(axis=0)
        if not rows[head, n:].any() and (pieces := inside[:, limit] & (flat & held).any(axis=1)).any():
            change = -r[pieces] @ np.linalg.pinv(rows[tail, n:])
            series[pieces, :, tail] += change
            r[pieces] += change @ rows[tail, n:]
            norms = np.linalg.norm(values @ series[pieces, :, tail], axis=2)
            series[pieces, :, head] = norms @ chebyshev.from_gauss(len(values)).T
            take(np.array([head]), pieces)
    single = usable & (constraints.sizes == 1) & (np.count_nonzero(rows[constraints.heads, n:], axis=1) == 1)
    for index in np.flatnonzero(~np.isfinite(instance.box.extent).all(axis=0)).tolist():
        gains = rows[constraints.heads, n + index] * single
        upper, lower = (heaviest[(sign * gains > 0)[heaviest]] for sign in (1, -1))
        for pair in (np.array([a, b]) for a in upper for b in lower):
            if (pieces := inside[:, pair].all(axis=1) & flat[:, index]).any():
                own, flat[pieces, index] = constraints.heads[pair], False
                net = series[pieces][..., own] @ gains[pair] - r[pieces, :, index]
                both = np.stack([net, -net], axis=2)
                both += (np.abs(net @ values.T) @ chebyshev.from_gauss(len(values)).T)[..., None]
                both[:, 0] -= hulls(both)[0].min(axis=(0, 2)).clip(max=0.0)[:, None]
                series[np.ix_(pieces, np.arange(len(values)), own)] = both / np.abs(2 * gains[pair])
                take(own, pieces)
                lifts[-1][:, own] /= np.abs(gains[pair])
    if not lifts:
        return None
    series[:, 0, constraints.heads] += into_cones(series, constraints) * (usable & (constraints.sizes > 1))
    return Absorbed(_with_density(draft, series), np.array(lifts))


def _constant(instance: Instance) -> Mask:
    return np.asarray(~instance.space.largest_dynamics.any(axis=1))


def _with_density(draft: Draft, density: Floats) -> Draft:
    """The change pulls on constant states only, whose costate is its integral from the end."""
    n, costate = draft.instance.form.n, draft.rest.costate
    loads = added(density, -draft.density) @ draft.instance.constraints.coefficients.coefficients[0, 0, :, :n]
    change = -np.diff(costate.breaks)[:, None, None] * (chebyshev.antiderivative(loads.shape[1] - 1) @ loads)
    change[:, 0] -= np.cumsum(change.sum(axis=1)[::-1], axis=0)[::-1]
    moved = Piecewise(costate.breaks, added(costate.coefficients, change)) if loads.any() else costate
    return attrs.evolve(draft, density=density).changed(costate=moved)
