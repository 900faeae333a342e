"""Data that are known exactly at all times: time itself, and phases."""

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from lqdsl.arrays import Floats, assign
from lqdsl.errors import ModelError
from lqdsl.form.dates import when
from lqdsl.form.standard import TIME_RESOLUTION
from lqdsl.model.data.checks import brief, naming, shorten
from lqdsl.model.data.horizon import END, instant
from lqdsl.model.data.labelled import as_labelled
from lqdsl.model.data.settling import Settler, is_waiting
from lqdsl.model.data.signals import (
    Data,
    Sampler,
    Signal,
    breaks_of,
    degree_of,
    describe,
    means_matrix,
    parameters_of,
)


@attrs.frozen(eq=False, repr=False)
class _Time(Signal):
    """Time itself, for polynomials such as ``8 * (lq.t - 0.5) ** 2``."""

    def __attrs_post_init__(self) -> None:
        assign(self, degree=1)

    def _evaluate(self, times: Floats, operands: Sequence[Floats], sampler: Sampler) -> Floats:
        return times


t: Signal = _Time()


@attrs.frozen(eq=False, repr=False)
class _Phases(Signal):
    starts: tuple[float, ...]
    values: tuple[Data, ...]

    def __attrs_post_init__(self) -> None:
        degrees = [degree for value in self.values if (degree := degree_of(value)) is not None]
        listed = ", ".join(f"{s:g}: {describe(v)}" for s, v in zip(self.starts, self.values, strict=True))
        assign(
            self,
            text=shorten(f"phases({{{listed}}})"),
            degree=max(degrees) if len(degrees) == len(self.values) else None,
            breaks=breaks_of(self.values).union(map(float, self.starts)),
            parameters=parameters_of(self.values),
        )

    def _parts(self) -> Sequence[Any]:
        return self.values

    def _settled(self, parts: Sequence[Any], settler: Settler) -> Any:
        starts = settler(self.starts)
        if starts is self.starts and all(new is old for new, old in zip(parts, self.values, strict=True)):
            return self
        if len(data := dict(zip(starts, parts, strict=True))) < len(starts):
            raise ModelError(f"two phases of {self.text} start at the same time")
        return self._alike(_Phases(tuple(sorted(data)), tuple(data[start] for start in sorted(data))))

    def _evaluate(self, times: Floats, operands: Sequence[Floats], sampler: Sampler) -> Floats:
        if any(map(is_waiting, self.starts)):  # only its shape is asked for
            return sampler(self.values[0], times)
        if times.min() < self.starts[0] - TIME_RESOLUTION * abs(self.starts[0]):
            raise ModelError(
                f"the first phase of {self.text} starts at t = {self.starts[0]:g}, "
                f"but a value is needed at {when(times.min(), '.9g')}"
            )
        phase = np.searchsorted(self.starts[1:], times * (1 + sampler.reach), side="right")
        parts = {int(k): sampler(self.values[k], times[phase == k]) for k in np.unique(phase)}
        _check_shapes({self.starts[k]: part.shape[1:] for k, part in parts.items()})
        values = np.empty((len(times), *parts[int(phase[0])].shape[1:]))
        for k, part in parts.items():
            values[phase == k] = part
        return values


def _check_shapes(shapes: Mapping[float, tuple[int, ...]]) -> None:
    first = min(shapes, default=0.0)
    for start, shape in shapes.items():
        if shape != shapes[first]:
            raise ModelError(
                f"the phase from t = {start:g} has shape {shape}, but that from t = {first:g} "
                f"has shape {shapes[first]}"
            )


def phases(values: Mapping[Any, Any]) -> Signal:
    """Data in phases, each of which lasts from its start time to the next one.

    Args:
        values: By start time, an array-like or a function of t, all of one shape. A function takes the
            time of the problem, not the time since its phase began, and is called only within its phase.

    Examples:
        >>> limit = lq.phases({0: 0.7, 1.2: 0.5})
        >>> float(limit(1.0)), float(limit(1.2))
        (0.7, 0.5)
    """
    with naming("phases"):
        if not isinstance(values, Mapping) or not values:
            raise ModelError(
                f"expected a dict {{start time: value}} that is not empty, but got {brief(values)}"
            )
        given = {}
        for key, value in values.items():
            if (start := instant(key, "a start time")) is END or start in given:
                raise ModelError(f"each phase needs a start of its own before END, which {brief(key)} is not")
            given[start] = as_labelled(value, f"the value from t = {start:g}", infinite=True)
        axes, data = max((each.axes for each in given.values()), key=len), {}
        for start, each in given.items():
            what = f"the value from t = {start:g}"
            if len(each.axes) != len(axes):
                raise ModelError(f"{what} has no labels, but another phase has; label all or none")
            data[start] = each.arranged(what, *(axis.names for axis in axes))
        _check_shapes({start: value.shape for start, value in data.items() if not isinstance(value, Signal)})
    starts = tuple(sorted(data))
    result = _Phases(starts, tuple(data[start] for start in starts))
    assign(result, axes=axes, _is_matrix=any(map(means_matrix, values.values())))
    return result


@attrs.frozen(eq=False, repr=False)
class ValueAt(Signal):
    """The value of a signal at one time, which is taken once the calendar and the parameters are known."""

    data: Data
    time: float

    def __attrs_post_init__(self) -> None:
        assign(self, text=describe(self.data), degree=0, steady=True, parameters=parameters_of([self.data]))

    def _evaluate(self, times: Floats, operands: Sequence[Floats], sampler: Sampler) -> Floats:
        known = not is_waiting(self.time) and self.time is not END
        return sampler(self.data, np.full(len(times), self.time if known else 0.0))

    def _parts(self) -> Sequence[Any]:
        return (self.data,)

    def _settled(self, parts: Sequence[Any], settler: Settler) -> Any:
        time, settler.steady = settler(self.time), True
        value = self if parts[0] is self.data and time is self.time else ValueAt(parts[0], time)
        return value if settler.values is None else Sampler().at(value, 0.0)
