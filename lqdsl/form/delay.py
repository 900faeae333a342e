"""A hold with a delay as one without, whose periods start when the controls arrive."""

import attrs
import numpy as np

from lqdsl.arrays import Floats
from lqdsl.form.standard import TIME_RESOLUTION, HeldInputs, PathRows, StandardForm
from lqdsl.numerics.piecewise import Piecewise

_SLIVER = 1e-9  # of the horizon: a control that would act for less than this does not arrive


def arrivals(hold: HeldInputs) -> Floats:
    """When the controls of the first samples take effect. The others come after the horizon."""
    times = hold.times[:-1] + hold.delay
    return times[times < hold.times[-1] * (1 - _SLIVER)] if hold.delay else times


def undelayed(form: StandardForm) -> StandardForm:
    """The same problem, in which added limits fix the inputs until the first control arrives."""
    if (hold := form.hold) is None or not hold.delay:
        return form
    own = form.m - len(form.rates)
    sent = np.zeros((1, own)) if hold.in_flight is None else hold.in_flight
    ends = np.append(0.0, hold.delay - hold.times[1] * np.arange(len(sent))[::-1]).clip(0.0)
    times, pins = [], []
    for start, end, control in zip(ends[:-1].tolist(), ends[1:].tolist(), sent, strict=True):
        if end - start > 4 * TIME_RESOLUTION * form.horizon:
            g = np.eye(own, form.n + form.m + 1, form.n)
            g[:, -1] = -control
            rows, labels, signs = (
                Piecewise.constant(np.vstack([g, -g])),
                form.inputs[:own] * 2,
                np.repeat([1.0, -1.0], own),
            )
            # A window is closed, so one that ran to the end would also fix the next control.
            window, name = (start, (start + end) / 2), f"the inputs from t={start:g} until a control arrives"
            pins.append(PathRows(name, window, rows, rows, False, None, labels, signs, added=True))
            times.append(start)
    held = np.array([0.0, *[*times, *arrivals(hold)][1:], form.horizon])
    return attrs.evolve(form, hold=HeldInputs(held, 0), paths=(*form.paths, *pins))
