"""How the plant departs from its plan under the feedback: a linear system that the disturbances drive."""

import attrs
import numpy as np
from scipy import linalg

from lqdsl.arrays import Floats, Indices
from lqdsl.form.delay import arrivals
from lqdsl.form.standard import HeldInputs, PointRows, StandardForm, breaks_of
from lqdsl.numerics.intervals import ragged
from lqdsl.numerics.piecewise import Piecewise
from lqdsl.numerics.reach import Deviation


def deviation_of(form: StandardForm, K: Floats) -> Deviation:
    """For ``u = plan - K (x - plan)``. Under a hold the feedback sees x at the samples only.

    Without a hold z is the state's error e. Under one it also has the correction of the inputs that acts now,
    and those that are on their way.
    """
    n, m = form.n, form.m
    if form.jumps is not None:
        return _of_discrete(form, K)
    A, B = form.dynamics.columns(slice(n)), form.dynamics.columns(slice(n, n + m))
    jumps = () if form.hold is None or not K.any() else _jumps(form, form.hold, K)
    size = len(jumps[0][1]) if jumps else n
    C = np.eye(n + m, size) if jumps else np.vstack([np.eye(n), -K])
    plant = side_by_side([A, B], form.horizon)
    F = Piecewise(plant.breaks, np.eye(size, n) @ plant.coefficients @ C).columns(slice(None))
    E, sets = _disturbances(form)
    return Deviation(form.horizon, F, Piecewise(E.breaks, np.eye(size, n) @ E.coefficients), C, sets, jumps)


def _disturbances(form: StandardForm) -> tuple[Piecewise, Indices]:
    sizes = [
        [item.matrix.shape[1]] if item.ball else [1] * item.matrix.shape[1] for item in form.disturbances
    ]
    E = side_by_side([item.matrix for item in form.disturbances], form.horizon)
    return E, column_sets([each for own in sizes for each in own])


def _of_discrete(form: StandardForm, K: Floats) -> Deviation:
    """z is [e; the inputs' correction; the mean of E v since the sample]. One more period holds the last sample."""
    assert form.hold is not None
    assert form.jumps is not None
    n, m, times, (E, sets) = form.n, form.m, form.hold.times, _disturbances(form)
    identity, jumps = np.eye(2 * n + m), []
    for time, flow in zip(times[1:].tolist(), form.jumps(times[:-1] + times[1] / 2), strict=True):
        matrix = np.zeros_like(identity)
        matrix[:n] = flow[:, :-1] @ identity[: n + m] + identity[n + m :]
        matrix[n : n + m] = -K @ matrix[:n]
        for rate, index in enumerate(form.rates, m - len(form.rates)):
            matrix[n + rate] = (matrix[n + index] - identity[n + index]) / times[1]
        jumps.append((time, matrix))
    means = Piecewise(E.breaks, identity[:, n + m :] @ E.coefficients / times[1])
    still = Piecewise.constant(0 * identity)
    return Deviation(form.horizon + float(times[1]), still, means, identity[: n + m], sets, tuple(jumps))


def column_sets(sizes: list[int]) -> Indices:
    """``Deviation.sets`` for consecutive sets of these sizes."""
    sets = np.full((len(sizes), max(sizes)), -1)
    sets[ragged(np.array(sizes))] = np.arange(sum(sizes))
    return sets


def integrating(deviation: Deviation, row: Piecewise) -> Deviation:
    """The same with the error of the integral of ``row @ [x; u]`` as one more entry of z, and one more output."""
    size, F, E = deviation.C.shape[1], deviation.F, deviation.E
    columns = [
        Piecewise(F.breaks, F.coefficients.mT),
        Piecewise(row.breaks, (row.coefficients @ deviation.C)[..., None]),
    ]
    F, pad = side_by_side(columns, deviation.horizon), np.eye(size + 1, size)
    return attrs.evolve(
        deviation,
        F=Piecewise(F.breaks, F.coefficients.mT @ pad.T),
        E=Piecewise(E.breaks, pad @ E.coefficients),
        C=linalg.block_diag(deviation.C, 1.0),
        jumps=tuple((time, linalg.block_diag(matrix, 1.0)) for time, matrix in deviation.jumps),
    )


def point_rows(point: PointRows, m: int) -> Floats:
    """A waypoint or a link on [x; u] at each of its times, (j, k, n + m)."""
    rows = np.pad(point.matrices, ((0, 0), (0, 0), (0, m)))
    rows[0, :, point.matrices.shape[2] :] = 0.0 if point.controls is None else point.controls
    return rows


def side_by_side(parts: list[Piecewise], horizon: float) -> Piecewise:
    """Matrices joined along their last axis."""
    if all(part.is_constant for part in parts):
        return Piecewise.constant(np.concatenate([part.coefficients[0, 0] for part in parts], axis=-1))
    breaks, degree = breaks_of(parts, horizon), max(part.degree for part in parts)
    return Piecewise(
        breaks, np.concatenate([p.series(breaks[:-1], np.diff(breaks), degree) for p in parts], -1)
    )


def _jumps(form: StandardForm, hold: HeldInputs, K: Floats) -> tuple[tuple[float, Floats], ...]:
    """A sample puts -K e in a slot. When that arrives it becomes the inputs' correction, and sets their rates."""
    n, m, own, samples = form.n, form.m, form.m - len(form.rates), hold.times[:-1]
    acts = arrivals(hold)
    slots = int((samples.searchsorted(acts, "right") - np.arange(len(acts))).max()) if hold.delay else 0
    identity, events = np.eye(n + m + slots * own), []
    measured = -K[:own] @ identity[:n]
    for k in range(1, len(acts)):
        arrival, slot = identity.copy(), slice(n + m + k % max(slots, 1) * own, None)
        arrival[n : n + own] = identity[slot][:own] if slots else measured
        for rate, index in enumerate(form.rates, own):
            arrival[n + rate] = (arrival[n + index] - identity[n + index]) / (samples[k] - samples[k - 1])
        if slots:
            sample = identity.copy()
            sample[slot][:own] = measured
            events.append((float(samples[k]), sample))
        events.append((float(acts[k]), arrival))
    # With no event the inputs are never corrected, which a jump at 0 also says.
    return tuple(sorted(events, key=lambda event: event[0])) or ((0.0, identity),)
