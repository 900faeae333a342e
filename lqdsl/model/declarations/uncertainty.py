"""Where a real plant differs from its model: disturbances, and the errors of a sensor."""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from lqdsl.arrays import Floats, assign
from lqdsl.errors import ModelError
from lqdsl.model.data.checks import as_tuple, brief, checked_name, naming
from lqdsl.model.data.labelled import Labelled, named_data
from lqdsl.model.data.signals import Signal, holds
from lqdsl.model.declarations.constraints import keywords, title
from lqdsl.model.expressions.affine import Affine, AffineLike, as_affine


@attrs.frozen(eq=False, repr=False)
class Disturbance:
    """Adds ``E w(t)`` to the dynamics, for any w within a bound. It goes in a problem's ``disturbances``.

    Attributes:
        E: Shape (n, k), or (n,) for one entry of w; array-like or a function of t.
        bound: ``abs(w[i]) <= bound[i]``: a number, a vector of shape (k,), or a function of t.
        ball: If true, the bound is one number, and ``norm(w) <= bound``.
        name: For messages and summaries.

    Examples:
        >>> lq.Disturbance([0, 1], 0.1, name="wind")
        Disturbance([0, 1], 0.1, name='wind')
    """

    E: Any
    bound: Any
    ball: bool = attrs.field(default=False, kw_only=True)
    name: str | None = attrs.field(default=None, kw_only=True)
    _matrix: Labelled = attrs.field(init=False)
    _bound: Labelled = attrs.field(init=False)

    def __attrs_post_init__(self) -> None:
        if self.name is not None:
            assign(self, name=checked_name(self.name, "Disturbance: the name"))
        with naming(title("Disturbance", self.name)):
            ball: object = self.ball
            if not isinstance(ball, bool | np.bool_):
                raise ModelError(f"ball must be True or False, but is {brief(ball)}")
            matrix, bound = _numbers(self.E, "E"), _sizes(self.bound, "the bound")
            if not isinstance(matrix.data, Signal) and matrix.data.ndim > 2:
                raise ModelError(f"E must be a matrix, but has shape {matrix.data.shape}")
        assign(self, E=matrix.data, bound=bound.data, ball=bool(ball), _matrix=matrix, _bound=bound)

    def __repr__(self) -> str:
        return f"Disturbance({self._matrix!r}, {self._bound!r}{keywords(ball=self.ball or None, name=self.name)})"


@attrs.frozen(eq=False, repr=False)
class Sensor:
    """What a controller measures at each sample, and how wrong that can be.

    Attributes:
        e: An affine expression of the state, a list of them, or the outputs ``system.y``.
        noise: Each measured entry is off by at most this: a number, or one for each entry.
        start_error: Each entry of the true start is within this of the declared one: a number, or one for
            each state.
        gain: The observer's gain, of shape (n, entries), which turns a measurement's surprise into a
            correction of the estimate. By default lqdsl designs it.

    Examples:
        >>> lq.Sensor(position, 1e-3, start_error=[0.01, 0.1])
        Sensor(position, 0.001, start_error=[0.01, 0.1])
    """

    e: Any
    noise: Any = 0
    start_error: Any = attrs.field(default=0, kw_only=True)
    gain: Any = attrs.field(default=None, kw_only=True)
    _measured: Affine = attrs.field(init=False)
    _noise: Labelled = attrs.field(init=False)
    _start_error: Labelled = attrs.field(init=False)
    _gain: Labelled | None = attrs.field(init=False)

    def __attrs_post_init__(self) -> None:
        with naming("Sensor"):
            measured = as_affine(self.e, "what it measures")
            if measured.layout.space is None:
                raise ModelError(
                    f"it must measure an expression of the state, such as system.x[0] or C @ system.x, "
                    f"but was given {measured.text}"
                )
            if measured.layout.extras or isinstance(measured.data, Signal):
                raise ModelError(
                    f"it must measure a constant combination of states and inputs, but {measured.text} has a "
                    "function of t, a Parameter, a Variable, a rate or a time"
                )
            noise = _constant(_sizes(self.noise, "the noise"), "the noise")
            start_error = _constant(_sizes(self.start_error, "start_error"), "start_error")
            gain = None if self.gain is None else _constant(_numbers(self.gain, "the gain"), "the gain")
        assign(self, noise=noise.data, start_error=start_error.data, gain=gain and gain.data)
        assign(self, _measured=measured, _noise=noise, _start_error=start_error, _gain=gain)

    def __repr__(self) -> str:
        start_error = self._start_error if self.start_error.any() else None
        options = keywords(start_error=start_error, gain=self._gain)
        return f"Sensor({self._measured.text}, {self._noise!r}{options})"


@attrs.frozen(eq=False)
class Uncertainty:
    """A problem's ``disturbances``, ``feedback`` and ``sensor``, checked as far as they can be alone."""

    disturbances: Sequence[Disturbance] = ()
    feedback: Labelled | None = None
    sensor: Sensor | None = None


def checked_uncertainty(disturbances: object, feedback: object, sensor: object) -> Uncertainty:
    """Those three arguments of a problem."""
    if isinstance(disturbances, Disturbance):
        disturbances = (disturbances,)
    items = () if disturbances is None else as_tuple(disturbances, "disturbances")
    for position, item in enumerate(items):
        if not isinstance(item, Disturbance):
            raise ModelError(f"disturbances[{position}] must be a Disturbance, but is {brief(item)}")
    if sensor is not None and not isinstance(sensor, Sensor):
        raise ModelError(
            f"the sensor must be one Sensor, as in lq.Sensor(system.x, noise), not {brief(sensor)}"
        )
    gain = None if feedback is None else _constant(_numbers(feedback, "the feedback"), "the feedback")
    return Uncertainty(items, gain, sensor)


def refuse_negative_sizes(values: Floats, what: str) -> None:
    """Refuse a bound on an absolute value that nothing can meet."""
    if (values < 0).any():
        raise ModelError(
            f"{what} must not be negative, but {'has' if values.size > 1 else 'is'} {values.min():g}"
        )


def _numbers(value: Any, what: str) -> Labelled:
    if isinstance(value, AffineLike) or holds(value, lambda entry: isinstance(entry, AffineLike)):
        raise ModelError(
            f"{what} is {brief(value)}, but must be made of numbers: a tube cannot depend on a Parameter, "
            "a Variable, a state or an input"
        )
    return named_data(value, what.removeprefix("the "))


def _sizes(value: Any, what: str) -> Labelled:
    sizes = _numbers(value, what)
    if not isinstance(sizes.data, Signal):
        refuse_negative_sizes(sizes.data, what)
    return sizes


def _constant(given: Labelled, what: str) -> Labelled:
    if isinstance(given.data, Signal):
        raise ModelError(f"{what} must be constant, but is a function of t")
    return given
