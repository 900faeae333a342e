"""Data that are known exactly at all times: time itself, phases and tables."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import attrs
import numpy as np
from numpy.typing import ArrayLike

from lqdsl.arrays import Floats
from lqdsl.errors import ModelError
from lqdsl.model.checks import Sealed, assign, brief, naming, real_array, real_number, shorten
from lqdsl.model.signals import Data, Sampler, Signal, as_data, breaks_of, degree_of, describe
from lqdsl.model.standard import TIME_RESOLUTION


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
            breaks=breaks_of(self.values).union(self.starts),
        )

    def _evaluate(self, times: Floats, operands: Sequence[Floats], sampler: Sampler) -> Floats:
        if times.min() < self.starts[0] - TIME_RESOLUTION * abs(self.starts[0]):
            raise ModelError(
                f"the first phase of {self.text} starts at t = {self.starts[0]:g}, "
                f"but a value is needed at t = {times.min():.9g}"
            )
        phase = np.searchsorted(self.starts[1:], times, side="right")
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


def phases(values: Mapping[float, Any]) -> Signal:
    """Data in phases, each of which lasts from its start time to the next one.

    Args:
        values: By start time, an array-like or a function of t, all of one shape. A function takes the
            time of the problem, not the time since its phase began, and is called only within its phase.
    """
    with naming("phases"):
        if not isinstance(values, Mapping) or not values:
            raise ModelError(
                f"expected a dict {{start time: value}} that is not empty, but got {brief(values)}"
            )
        data = {}
        for key, value in values.items():
            start = real_number(key, "a start time")
            data[start] = as_data(value, f"the value from t = {start:g}", infinite=True)
        _check_shapes({start: value.shape for start, value in data.items() if not isinstance(value, Signal)})
    starts = tuple(sorted(data))
    return _Phases(starts, tuple(data[start] for start in starts))


@attrs.frozen(eq=False, repr=False)
class _Table(Signal, Sealed):
    times: Floats
    values: Floats
    linear: bool

    def __attrs_post_init__(self) -> None:
        text = f"table({len(self.times)} times)"
        assign(self, text=text, degree=int(self.linear), breaks=frozenset(self.times.tolist()))

    def _evaluate(self, times: Floats, operands: Sequence[Floats], sampler: Sampler) -> Floats:
        row = np.searchsorted(self.times[1:], times, side="right")
        if not self.linear:
            return self.values[row]
        following = np.minimum(row + 1, len(self.times) - 1)
        length = np.where(following > row, self.times[following] - self.times[row], np.inf)
        share = np.maximum((times - self.times[row]) / length, 0.0).reshape(
            -1, *(1,) * (self.values.ndim - 1)
        )
        return np.asarray(self.values[row] + share * (self.values[following] - self.values[row]))


def table(
    times: ArrayLike, values: ArrayLike, *, interpolation: Literal["linear", "hold"] = "linear"
) -> Signal:
    """Data tabulated over time. Before the first time and after the last, the nearest value holds.

    Args:
        times: Shape (k,), all different, in any order.
        values: Shape (k, *shape): a number, a vector or a matrix for each time.
        interpolation: ``"linear"`` joins the values with straight lines; ``"hold"`` keeps each one until
            the next time.
    """
    with naming("table"):
        if not isinstance(interpolation, str) or interpolation not in ("linear", "hold"):
            raise ModelError(f"interpolation must be 'linear' or 'hold', but is {brief(interpolation)}")
        moments = real_array(times, "times")
        entries = real_array(values, "values", infinite=interpolation == "hold")
        if moments.ndim != 1:
            raise ModelError(f"times must have shape (k,), but has shape {moments.shape}")
        if entries.shape[:1] != moments.shape:
            raise ModelError(
                f"values must have a row for each of {len(moments)} times, but has shape {entries.shape}"
            )
        order = np.argsort(moments)
        moments, entries = moments[order], entries[order]
        repeated = moments[1:][moments[1:] == moments[:-1]]
        if repeated.size:
            raise ModelError(f"the time {repeated[0]:g} is given twice; for a jump, use lq.phases")
    return _Table(moments, entries, interpolation == "linear")
