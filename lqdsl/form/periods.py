"""A held form in the terms of a controller's stages: what they remember, and which control acts when."""

import math

import numpy as np
from scipy import linalg

from lqdsl.arrays import Floats, Indices, Mask
from lqdsl.form.record import Stages
from lqdsl.form.standard import TIME_RESOLUTION, StandardForm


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


def closure(chosen: Mask, matrix: Floats) -> Mask:
    """These states, and all that drive them."""
    while (wider := chosen | matrix[chosen].any(axis=0)).sum() > chosen.sum():
        chosen = wider
    return chosen


def sensor_rows(form: StandardForm, stages: Stages) -> Floats:
    """What is measured, on [x; the remembered controls; 1]."""
    rows = np.eye(form.n, form.n + form.m + 1) if form.sensor is None else form.sensor.rows
    memory = np.zeros((len(rows), stages.memory, stages.controls))
    if rows[:, form.n : -1].any():
        memory[:, sensed_lag(form) - 1] = rows[:, form.n : form.n + stages.controls]
    return np.hstack([rows[:, : form.n], memory.reshape(len(rows), -1), rows[:, -1:]])
