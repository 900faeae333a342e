"""A controller's stages, once the proposed motion of the states is known to solve the declared dynamics."""

import numpy as np

from lqdsl.arrays import ROUNDING, Floats, Indices
from lqdsl.check.allowance import TRUNCATION
from lqdsl.form.parametric import at_ends
from lqdsl.form.periods import balance_of, held_inputs, sizes_of
from lqdsl.form.record import Stages, UnsuitedError
from lqdsl.form.standard import TIME_RESOLUTION, StandardForm
from lqdsl.numerics import chebyshev
from lqdsl.numerics.bernstein import series_along
from lqdsl.numerics.intervals import nearest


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
    # A rounded time moves a state along its way.
    defects -= ROUNDING / 32 * form.horizon * np.abs(slopes).sum(axis=1)
    missed = np.add.reduceat((defects / units).max(axis=1, initial=0.0), np.flatnonzero(first))
    sizes = np.maximum.reduceat((np.abs(states).sum(axis=1) / units).max(axis=1), np.flatnonzero(first))
    if not (missed <= TRUNCATION / 8 * sizes).all():
        raise UnsuitedError("its flow over one period is not found to rounding")
