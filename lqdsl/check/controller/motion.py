"""A controller's stages, once the proposed motion of the states is known to solve the declared dynamics."""

import math

import numpy as np
from scipy import linalg

from lqdsl.arrays import Floats, Indices
from lqdsl.check.allowance import TRUNCATION
from lqdsl.form.parametric import at_ends
from lqdsl.form.record import Stages, UnsuitedError
from lqdsl.form.standard import TIME_RESOLUTION, StandardForm
from lqdsl.numerics import chebyshev
from lqdsl.numerics.bernstein import series_along
from lqdsl.numerics.intervals import nearest


def sizes_of(form: StandardForm) -> tuple[int, int, int, int]:
    """The size of a control, the number of controls that a stage remembers, and the sizes of s and of [s; u]."""
    assert form.hold is not None
    controls, memory = form.m - len(form.rates), in_flight(form) + bool(form.rates or form.hold.order)
    if form.sensor is not None and form.sensor.rows[:, form.n : -1].any():
        memory = max(memory, sensed_lag(form))
    n = form.n + memory * controls + len(form.peaks)
    return controls, memory, n, n + controls + sum(len(each.convex) for each in form.integrals)


def in_flight(form: StandardForm) -> int:
    """How many of the controls from before a sample are yet to act after it."""
    assert form.hold is not None
    return math.ceil(form.hold.delay / form.hold.times.item(1) - TIME_RESOLUTION * len(form.hold.times))


def sensed_lag(form: StandardForm) -> int:
    """How many steps old the control is that acts just before a sample."""
    assert form.hold is not None
    return 1 + math.floor(form.hold.delay / form.hold.times.item(1) + TIME_RESOLUTION * len(form.hold.times))


def held_inputs(form: StandardForm, breaks: Floats) -> tuple[Indices, Floats]:
    """The stage of each piece, and the series of the form's inputs on its [s; u; 1]; (pieces, 2, inputs, ·)."""
    assert form.hold is not None
    (controls, memory, n, width), times = sizes_of(form), form.hold.times
    middles, lengths = (breaks[:-1] + breaks[1:]) / 2, np.diff(times)
    lengths[np.abs(lengths - lengths[0]) <= TIME_RESOLUTION / 1e3 * form.horizon] = lengths[0]
    periods = np.searchsorted(times[1:-1], middles)
    acting = np.floor((middles - form.hold.delay) / lengths[0]).astype(int) if form.hold.delay else periods
    firsts = np.array([n, *(form.n + controls * np.arange(memory)), n])  # of the control of each age
    picks = np.eye(width + 1)[firsts[:, None] + np.arange(controls)]
    now, before = picks[periods - acting], picks[periods - acting + 1]
    slope = (now - before) / lengths[np.maximum(acting - 1 + form.hold.order, 0), None, None]
    series = np.zeros((len(middles), 2, form.m, width + 1))
    series[:, 0, :controls], series[:, 0, controls:] = now, slope[:, list(form.rates)]
    if form.hold.order:
        series[:, 0, :controls] = before + slope * (middles - times[periods])[:, None, None]
        series[:, 1, :controls] = slope * np.diff(breaks)[:, None, None] / 2
    return periods, series


def balance_of(form: StandardForm) -> Floats:
    """Units of the states in which A is balanced."""
    A = np.abs(form.dynamics.coefficients[..., : form.n]).sum(axis=1).max(axis=0)
    return np.asarray(linalg.lapack.dgebal(A + np.eye(form.n) / form.horizon, scale=1)[3])


def stages_of(form: StandardForm, breaks: Floats, states: Floats) -> Stages:
    """The stages for these series of x(t) on each piece's [s; u; 1], (pieces, terms, states, n + m + 1).

    Raises:
        UnsuitedError: If they miss the dynamics by more than any trajectory may.
    """
    assert form.hold is not None
    (controls, memory, n, width), (periods, inputs) = sizes_of(form), held_inputs(form, breaks)
    times, delay = form.hold.times, form.hold.delay
    jumps = [times, times[1] * np.arange(len(times)) + delay % times[1] if delay else times]
    require_breaks(form, breaks, np.concatenate([*jumps, form.dynamics.breaks]))
    shapes = np.zeros((*states.shape[:2], form.n + form.m, width + 1))
    shapes[:, :, : form.n], shapes[:, :2, form.n :] = states, inputs
    _require_solution(form, breaks, periods, shapes)
    flows = np.tile(np.eye(n, width + 1), (len(times) - 1, 1, 1))
    flows[:, : form.n] = states[np.diff(periods, append=-1) != 0].sum(axis=1)
    if form.jumps is not None:  # the state has stood still, and all else is constant too
        steps = form.jumps(times[:-1] + np.diff(times) / 2)
        flows[:, : form.n] = steps[..., :-1] @ shapes[np.diff(periods, append=-1) != 0, 0]
        flows[:, : form.n, -1] += steps[..., -1]
    sources = np.concatenate([n + np.arange(controls), form.n + np.arange(memory * controls)])
    flows[:, form.n : form.n + memory * controls] = np.eye(width + 1)[sources[: memory * controls]]
    return Stages(times, breaks, periods, shapes, flows, form.n, controls, memory)


def require_breaks(form: StandardForm, breaks: Floats, times: Floats) -> Indices:
    """The break at each of these times, as far as they lie in the horizon."""
    found = nearest(breaks, times := times.clip(0.0, form.horizon))
    if not (np.abs(breaks[found] - times) <= 2 * TIME_RESOLUTION * form.horizon).all():
        raise UnsuitedError("its pieces pass over one of its events")
    return found


def _require_solution(form: StandardForm, breaks: Floats, periods: Indices, shapes: Floats) -> None:
    """Every plan is a sum of the shapes' columns, so each of those must solve the dynamics over its period."""
    n, lengths, units = form.n, np.diff(breaks), balance_of(form)[:, None]
    dynamics = form.dynamics.series(breaks[:-1], lengths, form.dynamics.degree)
    slopes = series_along(dynamics[..., :-1], shapes)
    slopes = np.pad(slopes, ((0, 0), (0, max(dynamics.shape[1] - slopes.shape[1], 0)), (0, 0), (0, 0)))
    slopes[:, : dynamics.shape[1], :, -1] += dynamics[..., -1]
    flat = chebyshev.antiderivative(slopes.shape[1] - 1) @ slopes.reshape(*slopes.shape[:2], -1)
    residuals = lengths[:, None, None, None] * flat.reshape(len(flat), -1, *slopes.shape[2:])
    starts, ends = at_ends(states := shapes[:, :, :n])
    residuals[:, : states.shape[1]] -= states
    residuals[:, 0] += starts
    # A residual counts an error along a fast mode once for each time constant. An implicit step undoes that.
    A = dynamics[:, 0, :, :n] * (lengths / states.shape[1])[:, None, None]
    (long,) = np.nonzero(np.abs(A * units.T / units).sum(axis=2).max(axis=1) > 1)
    defects = np.abs(residuals).sum(axis=1)
    damped = np.linalg.inv(np.eye(n) - A[long])[:, None] @ residuals[long]
    defects[long] = np.minimum(defects[long], np.abs(damped).sum(axis=1))
    first = np.diff(periods, prepend=-1) > 0
    defects += np.abs(starts - np.where(first[:, None, None], np.eye(*ends.shape[1:]), np.roll(ends, 1, 0)))
    missed = np.add.reduceat((defects / units).max(axis=1), np.flatnonzero(first))
    sizes = np.maximum.reduceat((np.abs(states).sum(axis=1) / units).max(axis=1), np.flatnonzero(first))
    if not (missed <= TRUNCATION / 8 * sizes).all():
        raise UnsuitedError("its flow over one period is not found to rounding")
