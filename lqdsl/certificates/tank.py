"""A discrete system's costates, from their own recursion.

The samples z of its state are inputs of the lifted form that no limit need bound. Where they have no weight either,
the gradient in them must vanish, and a solver's multipliers leave too much of it. The waypoint that empties the
tank in each period takes any multiplier, so the costate may jump there by what cancels that gradient.
"""

import numpy as np

from lqdsl.arrays import ROUNDING
from lqdsl.certificates.drafts import Draft
from lqdsl.check.dual import curvature_of
from lqdsl.check.lagrangian import Lagrangian
from lqdsl.numerics.piecewise import Piecewise


def with_discrete_costates(draft: Draft, lagrangian: Lagrangian) -> Draft:
    """Without the gradient that this Lagrangian of it has in the samples that have no weight."""
    judge, form, rest = draft.instance.judge, draft.instance.form, draft.rest
    declared, periods, old = judge.declared, lagrangian.periods, rest.costate.coefficients
    assert declared.hold is not None
    assert declared.jumps is not None
    size, times = declared.n - declared.variables, declared.hold.times
    columns, middles = judge.columns[:size], (times[:-1] + times[1:]) / 2
    first = np.flatnonzero(np.diff(periods, prepend=-1))
    running = np.einsum("pj,pjc->pc", lagrangian.weights, lagrangian.running.total[..., columns])
    gradients = np.add.reduceat(running, first) + lagrangian.at_samples.total[:, columns - form.n]
    flat = np.minimum.reduceat(curvature_of(lagrangian)[:, columns - form.n], first) == 0

    # Changes of the costate of each sample. One that is only rounding is not made, as unstable modes would grow it.
    changes, costates, jumps = np.zeros((len(times), form.n)), old[first, 0, :size], declared.jumps(middles)
    for k in range(len(middles) - 1, -1, -1):
        change = gradients[k] + changes[k + 1, :size] @ jumps[k, :size, :size]
        changes[k, :size] = change * (flat[k] & (np.abs(change) > ROUNDING / 4 * np.abs(costates[k])))
    filling = lagrangian.starts + lagrangian.lengths / 2 > middles[periods]
    series = old.copy()
    series[:, 0] += changes[periods + filling]
    series[:, 0] *= np.abs(series[:, 0]) > ROUNDING * np.abs(old[:, 0])  # what has cancelled is meant to be 0

    (turns,) = np.nonzero(filling[1:] & ~filling[:-1])
    steps = series[turns].sum(axis=1) - series[turns + 1, 0]
    empty = [point.name for point in form.points if point.added and point.sense == "equal"]
    points = {**rest.points, **dict(zip(empty, steps[:, :size], strict=True))}
    changed = draft.changed(costate=Piecewise(rest.costate.breaks, series), points=points)
    return changed.balanced_at_start(changed.lagrangian().at_breaks.total[0])
