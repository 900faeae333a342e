"""Units in which a program is of order 1: at first from the data, and then from a real trajectory."""

import attrs
import numpy as np

from lqdsl.arrays import Floats
from lqdsl.check.metrics import Metrics
from lqdsl.kernel.space import Space, variance
from lqdsl.numerics.piecewise import Piecewise
from lqdsl.settings import SETTINGS
from lqdsl.transcription.instance import Instance
from lqdsl.transcription.iterate import Iterate
from lqdsl.transcription.layout import Scaling


def _response(space: Space, states: Floats, slopes: Floats, duration: float) -> Floats:
    """About how far each state gets in this time, from displacements and under constant slopes.

    Both are given as columns, (n, any). It is the root mean square under a discount that keeps it finite.
    """
    n, count, units = space.n, slopes.shape[1], space.balance[:, None]
    flow, source = np.zeros((2, n + count, n + count))
    flow[:n, :n] = space.sampled_dynamics[len(space.sampled_dynamics) // 2, :, :n] * units.T / units
    flow[:n, n:], source[:n, :n] = slopes / units, (states / units) @ (states / units).T
    source[n:, n:] = np.eye(count)
    discount = max(1.0 / duration, 2.0 * space.growth)
    return np.asarray(
        np.sqrt(2 * discount * variance(flow, source, discount, space.fastest)[:n]) * space.balance
    )


def _reach(space: Space, inputs: Floats, duration: float) -> Floats:
    """About how far inputs of these sizes move each state in this time. A factor of 2 in either does not matter."""
    size, known = float(inputs.max()) or 1.0, space.reaches
    key = np.rint(np.log2([duration / space.horizon, *(inputs / size).tolist()])).tobytes()
    if key not in known:
        B = space.sampled_dynamics[0, :, space.n : -1]
        slopes = np.copysign(space.largest_dynamics[:, space.n : -1], B) * (inputs / size)
        known[key] = _response(space, np.zeros((space.n, 0)), slopes, duration) * space.steerable
    return size * known[key]


def _widths(instance: Instance) -> Floats:
    """The width of each input's box; infinite if it has none, or none with room."""
    widths = instance.box.extent.sum(axis=0)
    return np.where(widths > 0, widths, np.inf)


def _bands(instance: Instance) -> Floats:
    """About the width of the band in which hard limits keep each state throughout; infinite if there is none."""
    table, n = instance.constraints, instance.form.n
    always = table.hard & table.on_state & (table.sizes == 1) & (table.owners >= 0).all(axis=0)
    rows = table.heads[always][np.count_nonzero(table.magnitudes[table.heads[always]], axis=1) == 1]
    sides = np.full((2, n), np.inf)
    if len(rows):
        gains, offsets = (
            table.coefficients.coefficients[0, 0, rows, :n],
            table.offsets.coefficients[..., rows],
        )
        states, farthest = (
            np.abs(gains).argmax(axis=1),
            (np.abs(offsets[:, 1:]).sum(axis=1) - offsets[:, 0]).max(axis=0),
        )
        np.minimum.at(
            sides,
            ((gains.sum(axis=1) > 0).astype(np.intp), states),
            farthest / table.magnitudes[rows, states],
        )
    return np.where(sides.sum(axis=0) > 0, sides.sum(axis=0), np.inf)


def _with_ties(instance: Instance, spread: Floats, inputs: Floats) -> Floats:
    """A constant that is chosen, such as a peak, is about as large as the terms that it is compared with."""
    form, n = instance.form, instance.form.n
    if instance.start_is_fixed or not (chosen := instance.chosen).any():
        return spread
    sizes = np.concatenate([spread.max(axis=0) * ~chosen, inputs])
    parts = [(instance.constraints.magnitudes[:, :n], instance.constraints.magnitudes @ sizes)]
    for table in (instance.equalities, instance.inequalities):
        gains = np.abs(table.matrices).sum(axis=1)
        parts.append((gains, gains @ sizes[:n]))
    for each in form.integrals:
        data = [
            (each.linear, 1.0, 1),
            *((t.rows, np.abs(t.weight.coefficients).sum(1).max(), 2) for t in each.convex),
        ]
        size = sum(
            w * np.sum((np.abs(rows.coefficients[..., :-1]).sum(1).max(0) @ sizes) ** k)
            for rows, w, k in data
        )
        parts.append(
            (np.abs(each.limit.matrices[1]), np.full(len(each.limit.offset), np.ptp(each.window) * size))
        )
    gains, others = map(np.concatenate, zip(*parts, strict=True))
    tied = np.divide(others[:, None], gains, out=np.zeros(gains.shape), where=gains > 0).max(
        axis=0, initial=0.0
    )
    return np.where(chosen & (tied > 0), tied, spread)


def guess(instance: Instance, *, saturated: bool = False) -> Scaling:
    """Units from the data alone. If ``saturated``, each input that has a box is taken to fill it."""
    form, space, constraints, n = instance.form, instance.space, instance.constraints, instance.form.n
    start, horizon, weights = instance.known_start, form.horizon, space.input_weights
    inputs = 1.0 / np.sqrt(np.where(weights > 0, weights, 1.0))
    reach = _reach(space, inputs, horizon)

    # What the data ask for: the motion from the start, the way to the waypoints and the limits, the cost of idling.
    ways = np.array(
        [known.inverse @ (known.rows @ start + known.offsets) for known in instance.fixed.values()]
    )
    slopes = space.sampled_dynamics[..., :n] @ start + space.sampled_dynamics[..., -1]
    motion = _response(space, np.abs(ways).max(axis=0)[:, None], np.abs(slopes).max(axis=0)[:, None], horizon)
    at_rest = np.append(start, np.zeros(form.m))
    idling = np.abs(space.sampled_weights @ np.append(at_rest, 1.0) @ np.append(at_rest, 1.0)).max(
        keepdims=True
    )
    needs, means = [motion, np.sqrt(idling)], [reach, np.ones(1)]
    if constraints.rows:
        needs.append(constraints.excess(constraints.at(constraints.breaks, at_rest)).max(axis=0))
        means.append(constraints.by_limit(constraints.magnitudes @ np.append(reach, inputs)))
    wanted, able = np.concatenate(needs), np.concatenate(means)
    demands = np.sort(wanted[(wanted > 0) & (able > 0)] / able[(wanted > 0) & (able > 0)])
    inputs *= demands[(len(demands) - 1) // 2] if len(demands) else 1.0

    widths = _widths(instance)
    sized = np.where(np.isfinite(widths) & (saturated | (inputs > widths)), widths, inputs)
    duration, bands = horizon, SETTINGS.suitable * (_bands(instance) if saturated else np.inf)
    while duration > SETTINGS.noise * horizon and (_reach(space, sized, duration) > bands).any():
        duration /= SETTINGS.grading  # the inputs cannot push one way for longer than a state's band allows
    spread = np.maximum(motion, _reach(space, sized, duration))
    spread = np.maximum(np.where(spread > 0, spread, np.abs(start) + (start == 0)), 1e-12 * np.abs(start))
    centre = np.append(start, np.clip(0.0, -instance.box.extent[0], instance.box.extent[1]))
    return Scaling(
        centre,
        np.array([0.0, horizon]),
        _with_ties(instance, spread[None], sized),
        sized,
        sized,
        horizon,
        0.0,
    )


def measure(instance: Instance, metrics: Metrics, cost: float, previous: Scaling) -> Scaling:
    """Units from a trajectory of this cost, which was found in the units ``previous``.

    A variable that hardly moves gets a share of what the inputs could do to it, so no unit is absurdly small.
    If nothing moves, the units shrink only as the cost does.
    """
    space, n = instance.space, instance.form.n
    lowest, highest = metrics.lowest.min(axis=0), metrics.highest.max(axis=0)
    centre = np.where(
        (lowest * highest > 0) & (highest - lowest < np.abs(highest + lowest) / 2),
        (lowest + highest) / 2,
        0.0,
    )
    distances = np.maximum(metrics.highest - centre, centre - metrics.lowest)
    unit = max(abs(cost), SETTINGS.idle_share**2 * metrics.terms, SETTINGS.fastest_shrink**2 * previous.cost)
    shrink = min(1.0, np.sqrt(unit / previous.cost)) if previous.cost else 1.0

    sizes, proportions = np.maximum(highest, -lowest)[n:], previous.proportions
    if (sizes > (SETTINGS.at_rest * shrink if previous.cost else SETTINGS.noise) * previous.inputs).any():
        power = ((metrics.values[:, 1:-1, n:] / proportions) ** 2).sum(axis=2)
        duration = float((metrics.weights * power).sum() / power.max())
        duration = min(max(2 * duration, float(metrics.lengths.min())), space.horizon)
        floors = np.minimum(
            SETTINGS.idle_share * (sizes / proportions).max() * proportions, _widths(instance)
        )
        inputs = np.maximum(
            np.maximum(distances[:, n:].max(axis=0), floors), SETTINGS.fastest_shrink * previous.inputs
        )
        reach = _reach(space, inputs, duration)
        least = SETTINGS.idle_share * reach
    else:
        duration, inputs = previous.duration, np.minimum(shrink * previous.inputs, _widths(instance))
        if previous.cost:  # nor more than such a cost could pay for
            inputs = np.minimum(
                inputs, SETTINGS.suitable * np.sqrt(unit / (duration * space.input_weights.clip(0.0)))
            )
        reach = _reach(space, inputs, duration)
        least = shrink * np.minimum(reach, previous.spread.max(axis=0))

    # A state's unit looks a while ahead, and no further: what it grows to later says nothing about now.
    times, so_far = metrics.curve.breaks, np.maximum.accumulate(distances[:, :n], axis=0)
    ahead = np.maximum(SETTINGS.grading * times[1:], 2 * SETTINGS.grading * duration)
    if space.growth:
        ahead = np.minimum(ahead, times[1:] + np.log(SETTINGS.suitable) / space.growth)
    # Nor does a size that it has left behind for good, beyond what the inputs could bring back.
    later = np.maximum(
        np.maximum.accumulate(distances[::-1, :n], axis=0)[::-1], reach + ~space.steerable * so_far[-1]
    )
    spread = np.minimum(so_far[times[1:-1].searchsorted(ahead)], SETTINGS.grading * later)
    spread = np.maximum(spread, np.maximum(least, 1e-12 * np.abs(centre[:n])))
    stays = ~space.steerable & (so_far[-1] <= SETTINGS.noise * previous.spread.max(axis=0))
    spread = np.where(stays | (spread == 0), previous.spread.max(axis=0), spread)
    spread = _with_ties(instance, spread, inputs)
    return Scaling(centre, times, spread, inputs, proportions, duration, unit, metrics.curve)


def with_prices(scaling: Scaling, iterate: Iterate) -> Scaling:
    """The units with the inputs' prices |B'λ|, if a limit leaves so little room that its multiplier is huge."""
    instance, knots = iterate.program.instance, iterate.program.layout.mesh.knots
    dear = (
        iterate.masses[: instance.constraints.count] * scaling.ranges(instance)
        > SETTINGS.suitable * scaling.cost
    )
    if instance.form.hold is not None or not (scaling.cost and dear.any()):
        return scaling
    B = instance.form.dynamics(knots[1:])[..., instance.form.n : -1]
    at_ends = np.abs(np.einsum("kn,knm->km", iterate.costates, B))
    prices = np.minimum(at_ends, np.vstack([at_ends[:1], at_ends[:-1]]))
    return attrs.evolve(scaling, prices=Piecewise(knots, prices[:, None] / scaling.cost))
