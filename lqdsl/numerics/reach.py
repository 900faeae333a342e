"""How far the disturbances can move a quantity from its plan.

For ``a(t) @ [x; u]`` that is ``r(t) = ∫₀ᵗ ‖h(t, s)‖ ds``, where h(t, s) is its response at t to a pulse at s. The
norm is that of each ball, summed over the balls and over the entries of the boxes. It is exact: the disturbance
``h / ‖h‖`` attains it.
"""

from collections.abc import Callable, Iterator

import attrs
import numpy as np

from lqdsl.arrays import BATCH, ROUNDING, Floats, Indices
from lqdsl.errors import SolverError
from lqdsl.numerics import chebyshev, support, transition
from lqdsl.numerics.bands import Band
from lqdsl.numerics.intervals import add_times, nearest
from lqdsl.numerics.piecewise import Piecewise
from lqdsl.numerics.transition import DEGREE, SAMPLED, truncated

_MOST_PANELS = 5_000  # unless the response is a convolution, the work grows with their square
_SAME_TIME = 2e-12  # of the horizon: times that differ by their rounding, as for a standard form
_NEGLIGIBLE = 1e-4  # of the width aimed at: blocks that add up to less are not formed, and widen it instead

# For knots: the relative width to aim at on each panel, for each row.
Accuracy = Callable[[Floats], Floats]
# Blocks for ``support.enclose``; the group of each, which is panel * rows + row; and what they miss, by group.
_Blocks = tuple[Floats, Indices, Floats]


@attrs.frozen(eq=False)
class Deviation:
    """``z' = F z + E v`` from z(0) = 0, with jumps at the samples. The plant's [x; u] is the plan's plus ``C z``.

    Attributes:
        F: Shape (z, z).
        E: The columns of all disturbances, side by side; shape (z, columns).
        C: Shape (n + m, z).
        sets: The columns that share one bound, as rows of indices: one index for an entry of a box, and all of
            a ball's. -1 fills the short rows.
        jumps: The times at which z becomes ``matrix @ z``, in order, each with its matrix.
    """

    horizon: float
    F: Piecewise
    E: Piecewise
    C: Floats
    sets: Indices
    jumps: tuple[tuple[float, Floats], ...]

    @property
    def is_convolution(self) -> bool:
        """Whether the response to a pulse depends on its age alone."""
        return self.F.is_constant and self.E.is_constant and not self.jumps

    def by_set(self, values: Floats) -> Floats:
        """From the columns of E on the last axis to (sets, largest set)."""
        return np.concatenate([values, np.zeros((*values.shape[:-1], 1))], axis=-1)[..., self.sets]


class _Panels:
    """The deviation on panels. Φ starts anew on each, ``pulses`` is Φ⁻¹E times the length, and a jump comes first."""

    def __init__(self, deviation: Deviation, data: list[Piecewise], times: Floats) -> None:
        horizon, F, E = deviation.horizon, deviation.F, deviation.E
        jumps = np.array([time for time, _ in deviation.jumps])
        self.breaks = np.unique([0.0, *jumps, horizon])
        for more in (times, *(part.breaks.clip(0.0, horizon) for part in (F, E, *data))):
            self.breaks = add_times(self.breaks, more, _SAME_TIME * horizon)
        rate = _rate(deviation)
        if len(self.breaks) + rate * horizon / 2 > _MOST_PANELS:
            raise _too_long(deviation)
        self.knots = knots = transition.panels(self.breaks, rate, [F, E, *data])
        self.flows, self.kinds = transition.transitions(F, knots)
        lengths = np.diff(knots)
        self.pulses = np.linalg.inv(self.flows)[self.kinds] @ E.on(
            knots[:-1], lengths, chebyshev.lobatto(SAMPLED)[0]
        )
        self.pulses *= lengths[:, None, None, None]
        self.jumps: dict[int, Floats] = {}
        for knot, (_, matrix) in zip(nearest(knots, jumps).tolist(), deviation.jumps, strict=True):
            self.jumps[knot] = matrix @ self.jumps[knot] if knot in self.jumps else matrix


def _rate(deviation: Deviation) -> float:
    """The least rate keeps a chain of integrators to short series too."""
    return max(transition.growth_rate(deviation.F), 8 / deviation.horizon)


def _too_long(deviation: Deviation) -> SolverError:
    return SolverError(
        f"the tube takes more than {_MOST_PANELS} steps to follow: the horizon spans {len(deviation.jumps)} samples "
        f"and {_rate(deviation) * deviation.horizon:.3g} time constants of the loop. Use a shorter horizon, a "
        "longer period or a slower feedback"
    )


def rounding(deviation: Deviation) -> float:
    """The share of r by which the bounds are widened, for the rounding that the flow gathers on its way."""
    return ROUNDING * (64 + len(deviation.jumps) + _rate(deviation) * deviation.horizon / 16)


def reach(deviation: Deviation, rows: Piecewise, accuracy: Accuracy) -> list[Band]:
    """r(t) on the whole horizon, for each of the rows (k, n + m)."""
    count, convolution = rows.shape[0], deviation.is_convolution and rows.is_constant
    if convolution:
        knots, responses = _impulse_response(deviation, rows.coefficients[0, 0], deviation.horizon)
        batches, kept = _by_age(deviation, responses * np.diff(knots)[:, None, None, None]), knots[:0]
    else:
        panels = _Panels(deviation, [rows], np.zeros(0))
        knots, kept = panels.knots, panels.breaks
        batches = _by_pairs(deviation, panels, rows, accuracy(knots))
    # A convolution adds up the widths of its panels, each as a share of that panel's own part.
    aims, found, first = np.broadcast_to(accuracy(knots), (len(knots) - 1, count)).ravel(), [], 0
    for blocks, groups, missed in batches:
        if not np.isfinite(blocks).all():
            raise SolverError("the tube grows beyond the range of floating point")
        bounds = support.enclose(blocks, groups - first, aims[first : first + len(missed)] / 4)
        bounds.lower[:, 0] -= missed[bounds.group]
        found.append(
            (bounds.group + first, bounds.start, bounds.lower, bounds.width + 2 * missed[bounds.group])
        )
        first += len(missed)
    group, start, series, widths = map(np.concatenate, zip(*found, strict=True))
    bands = []
    for row in range(count):
        own = group % count == row
        panel, lower, width = group[own] // count, series[own], widths[own]
        if convolution:
            last = np.diff(panel, append=len(knots)) > 0
            lower[:, 0] += np.append(0.0, np.cumsum(lower[last].sum(axis=1)))[panel]
            width += np.append(0.0, np.cumsum(width[last]))[panel]
        breaks, size = (
            np.append(knots[panel] + np.diff(knots)[panel] * start[own], knots[-1]),
            np.abs(lower).sum(1),
        )
        # A width that is only rounding is left to ``rounding``, so that the bounds are 0 where r starts at 0.
        noise = width <= rounding(deviation) / 4 * size
        lower[:, 0] += np.where(noise, width / 2, 0.0)
        band = Band(Piecewise(breaks, lower), np.where(noise, 0.0, width))
        allowed = aims[group[own]] * np.minimum(
            size.max(), 100 * size
        )  # so that r's small start takes few pieces
        bands.append(band.coarsened(np.isin(breaks, [*kept, breaks[1]]), allowed))
    return bands


def _impulse_response(deviation: Deviation, rows: Floats, end: float) -> tuple[Floats, Floats]:
    F, E = deviation.F.coefficients[0, 0], deviation.E.coefficients[0, 0]
    rate = max(_rate(deviation), 8 / end)
    knots, values = transition.impulse_response(rows @ deviation.C, F, E, end, rate, _MOST_PANELS)
    if knots[-1] < end:
        raise _too_long(deviation)
    return knots, values


def _triangles(deviation: Deviation, values: Floats) -> tuple[Floats, Floats]:
    """Blocks (rows, sets, τ, ξ, k) for the pulses since the panel's start, from h(τ, τξ) as (τ, ξ, rows, columns)."""
    in_tau, missed = truncated(values * chebyshev.lobatto(SAMPLED)[0][:, None, None, None], 0)
    blocks, missed_too = truncated(in_tau, 1)
    # Interpolation at these points magnifies an error by less than 4.
    return deviation.by_set(blocks).transpose(2, 3, 0, 1, 4), (4 * missed.max(0) + missed_too.max(0)).sum(
        axis=1
    )


def _at_products() -> Floats:
    """From values at the Lobatto points to those at each product of two of them."""
    nodes, to_series = chebyshev.lobatto(SAMPLED)
    return np.asarray(chebyshev.basis(nodes[:, None] * nodes, SAMPLED) @ to_series)


def _by_age(deviation: Deviation, responses: Floats) -> Iterator[_Blocks]:
    """The part of a convolution that each panel adds, from the response (panels, points, rows, columns)."""
    count, step = responses.shape[2], max(1, BATCH // (SAMPLED * responses[0].size))
    for first in range(0, len(responses), step):
        values = np.tensordot(_at_products(), responses[first : first + step], (2, 1))
        blocks, missed = _triangles(deviation, values.reshape(*values.shape[:2], -1, values.shape[4]))
        groups = np.repeat(first * count + np.arange(len(blocks)), blocks.shape[1])
        yield blocks.reshape(-1, *blocks.shape[2:]), groups, missed


def _by_pairs(deviation: Deviation, panels: _Panels, rows: Piecewise, aims: Floats) -> Iterator[_Blocks]:
    """For t on each panel, the blocks of the pulses on that panel and on each earlier one."""
    count, knots, at_products = rows.shape[0], panels.knots, _at_products()
    outputs = rows.on(knots[:-1], np.diff(knots), chebyshev.lobatto(SAMPLED)[0]) @ deviation.C
    # Where the pulses so far have moved z by the panel's start, (panels, points, z, columns).
    earlier = panels.pulses[:0]
    batch: list[_Blocks] = []
    for panel, kind in enumerate(panels.kinds.tolist()):
        earlier = panels.jumps[panel] @ earlier if panel in panels.jumps else earlier
        seen = outputs[panel] @ panels.flows[kind]
        own, missed = _triangles(
            deviation, seen[:, None] @ np.tensordot(at_products, panels.pulses[panel], 1)
        )
        sizes = (np.abs(seen).max(axis=0) @ np.abs(earlier).max(axis=1)).sum(axis=2) * 16
        formed = (sizes > _NEGLIGIBLE * aims[panel] / len(knots) * sizes.sum(axis=0)).any(axis=1)
        (seen, seen_missed), (past, past_missed) = truncated(seen, 0), truncated(earlier[formed], 1)
        largest = np.abs(past).max(axis=1) + past_missed
        missed += sizes[~formed].sum(axis=0) + seen_missed @ largest.sum(axis=(0, 2))
        missed += np.abs(seen).max(axis=0) @ past_missed.sum(axis=(0, 2))
        pairs = np.tensordot(seen, deviation.by_set(past), (2, 2)).transpose(1, 2, 4, 0, 3, 5)
        blocks = np.concatenate([own[:, None], pairs], axis=1).reshape(-1, DEGREE + 1, *own.shape[3:])
        groups, used = (
            panel * count + np.arange(count).repeat(len(blocks) // count),
            blocks.any(axis=(1, 2, 3)),
        )
        batch.append((blocks[used], groups[used], missed))
        if sum(part[0].size for part in batch) > BATCH or panel == len(knots) - 2:
            yield tuple(map(np.concatenate, zip(*batch, strict=True)))  # type: ignore[misc]
            batch = []
        earlier = panels.flows[kind, -1] @ np.concatenate([earlier, panels.pulses[panel, None]])


def response(deviation: Deviation, times: Floats, rows: Floats) -> tuple[Floats, Floats]:
    """h(s) of the sum of ``rows[j] @ [x; u](times[j])``, as knots and values (panels, points, k, columns)."""
    if deviation.is_convolution and len(times) == 1 and times[0] > 0:
        knots, values = _impulse_response(deviation, rows[0], float(times[0]))
        return times[0] - knots[::-1], values[::-1, ::-1]
    panels = _Panels(deviation, [], times)
    outputs = np.zeros((len(panels.knots), rows.shape[1], deviation.C.shape[1]))
    np.add.at(outputs, nearest(panels.knots, times), rows @ deviation.C)
    adjoint, found = outputs[-1], []
    for panel in reversed(range(len(panels.kinds))):
        adjoint = adjoint @ panels.flows[panels.kinds[panel], -1]
        found.append(adjoint @ panels.pulses[panel] / (panels.knots[panel + 1] - panels.knots[panel]))
        adjoint = adjoint + outputs[panel]
        adjoint = adjoint @ panels.jumps[panel] if panel in panels.jumps else adjoint
    return panels.knots, np.array(found[::-1])


def reach_at(deviation: Deviation, times: Floats, rows: Floats, accuracy: float) -> tuple[Floats, Floats]:
    """Lower and upper bounds on r for such a sum, each of shape (k,)."""
    knots, values = response(deviation, times, rows)
    series, missed = truncated(values * np.diff(knots)[:, None, None, None], 1)
    blocks, count = deviation.by_set(series).transpose(2, 0, 3, 1, 4), rows.shape[1]
    groups = np.arange(count).repeat(blocks.shape[1] * blocks.shape[2])
    bounds = support.enclose(blocks.reshape(-1, 1, *blocks.shape[3:]), groups, np.full(count, accuracy))
    error = missed.sum(axis=(0, 2)) + rounding(deviation) * bounds.lower[:, 0]
    return bounds.lower[:, 0] - error, bounds.lower[:, 0] + bounds.width + error
