"""Whether a trajectory meets its dynamics, its hold, its waypoints and the bounds on its integrals."""

import numpy as np

from lqdsl.arrays import ROUNDING, Floats
from lqdsl.check.allowance import Allowances, point_allowance
from lqdsl.check.faults import Fault, Margin
from lqdsl.check.metrics import Metrics
from lqdsl.form.standard import HeldInputs, Integral, PointRows
from lqdsl.numerics import chebyshev, enclosure
from lqdsl.numerics.intervals import nearest
from lqdsl.numerics.piecewise import sample


def dynamics_faults(
    metrics: Metrics, knots: Floats, allowances: Allowances, fastest: float
) -> tuple[list[Fault], Floats]:
    """The states that leave their dynamics, and each cell's worst defect as a multiple of its allowance."""
    defects = np.add.reduceat(metrics.defects(fastest), allowances.first_pieces)
    failed = ~(defects <= allowances.dynamics)
    faults = [
        Fault("dynamics", metrics.form.states[state], defects[cell, state], knots[cell])
        for state, cell in enumerate(failed.argmax(axis=0))
        if failed[cell, state]
    ]
    return faults, np.where(failed, defects / (allowances.dynamics + 1e-300), 0.0).max(axis=1)


class Samples:
    """The samples of held inputs.

    Attributes:
        values: Shape (samples, m).
        allowed: Their rounding, with a row of zeros more for order 0.
        faults: The inputs that are not what the hold makes of them, and the rates that are not their steps.
    """

    def __init__(self, metrics: Metrics, hold: HeldInputs, allowances: Allowances) -> None:
        form, times, lengths = metrics.form, hold.times, np.diff(hold.times)
        period = hold.periods(metrics.starts + metrics.lengths / 2)
        self.values: Floats = hold.samples(metrics.curve)[:, form.n :]
        self.allowed: Floats = np.zeros((len(times), form.m))
        np.maximum.at(self.allowed, period, allowances.inputs)

        shares = ((metrics.times - times[period, None]) / lengths[period, None])[..., None]
        first, last = self.values[period, None], self.values[period + hold.order, None]
        misses = np.abs(metrics.values[..., form.n :] - first - shares * (last - first)).max(axis=1)
        failed = ~(misses <= self.allowed[period] + hold.order * self.allowed[period + 1])
        self.faults = [
            Fault("hold", form.inputs[index], misses[piece, index], metrics.starts[piece])
            for index, piece in enumerate(failed.argmax(axis=0))
            if failed[piece, index]
        ]
        for own, rate in form.rate_pairs.tolist():
            errors = np.abs(np.diff(self.values[:, own]) / lengths[:-1] - self.values[1:, rate])
            allowed = (self.allowed[:-2, own] + self.allowed[1:-1, own]) / lengths[:-1]
            for step in np.flatnonzero(~(errors <= allowed + self.allowed[1:-1, rate]))[:1]:
                self.faults.append(Fault("rate", form.inputs[rate], errors[step], times[step + 1]))


def point_misses(
    metrics: Metrics, allowances: Allowances, samples: Samples | None
) -> list[tuple[PointRows, Floats, Floats]]:
    """Each waypoint and link, with the excess of each row or of its cone, and the allowance on that."""
    form, found, first = metrics.form, [], 0
    times = np.concatenate([[], *(point.times for point in form.points)])
    states, rounding = metrics.states_at(times), allowances.states_at(times)
    for point in form.points:
        own, first = slice(first, first + len(point.times)), first + len(point.times)
        g, allowed = point.offset + np.einsum("jkn,jn->k", point.matrices, states[own]), 0.0 * point.offset
        if point.controls is not None:
            assert form.hold is not None and samples is not None  # noqa: PT018
            period = form.hold.periods(point.times[:1])[0]
            g, allowed = (
                g + point.controls @ samples.values[period],
                np.abs(point.controls) @ samples.allowed[period],
            )
        if point.sense == "cone":
            g, allowed = enclosure.excess(g[None]), allowed.max(keepdims=True)
        found.append(
            (
                point,
                np.abs(g) if point.sense == "equal" else g,
                allowed + point_allowance(point, rounding[own]),
            )
        )
    return found


def integral_margin(integral: Integral, metrics: Metrics, penalties: float) -> Margin:
    """How far an integral is from its nearer bound. ``penalties`` are those of the soft limits that it pays for."""
    curve, limit, value, terms = metrics.curve, integral.limit, penalties, penalties
    own = slice(*nearest(curve.breaks, limit.times))
    starts, lengths = metrics.starts[own], metrics.lengths[own]
    for rows, weight in [(integral.linear, None), *((term.rows, term.weight) for term in integral.convex)]:
        count = curve.degree + rows.degree + (0 if weight is None else weight.degree) + 1
        nodes, quadrature = chebyshev.gauss(count)
        y = np.ones((len(starts), count, rows.shape[-1], 1))
        y[..., :-1, 0] = chebyshev.at_gauss(count, curve.degree) @ curve.coefficients[own]
        matrices = sample(rows, starts, lengths, nodes)
        matrices = matrices[:, :, None] if weight is None else matrices
        r, sizes = (matrices @ y)[..., 0], (np.abs(matrices) @ np.abs(y))[..., 0]
        factors = 1.0 if weight is None else sample(weight, starts, lengths, nodes)[..., None] * r
        value += float(lengths @ (factors * r).sum(axis=2) @ quadrature)
        terms += float(lengths @ (np.abs(factors) * sizes).sum(axis=2) @ quadrature)

    state = metrics.states_at(limit.times[1:])[0]
    excess = limit.signs * value + limit.offset + limit.matrices[1] @ state
    excess = np.abs(excess) if limit.sense == "equal" else excess
    # Like a state, the running total is rounded once on each piece.
    allowed = ROUNDING * (
        terms * len(starts) + np.abs(limit.offset) + np.abs(limit.matrices[1]) @ np.abs(state)
    )
    worst = int((excess - allowed).argmax())
    holds = bool(excess[worst] <= allowed[worst])
    return Margin(0.0 - float(excess[worst]), integral.window[1], terms, holds, False, float(allowed[worst]))
