"""What a discrete system asks of a problem's other declarations."""

import math
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from lqdsl.arrays import Floats, assign
from lqdsl.errors import ModelError
from lqdsl.model.data.horizon import Free
from lqdsl.model.data.settling import Settler
from lqdsl.model.data.signals import Data, Sampler, Signal
from lqdsl.model.data.times import snapped
from lqdsl.model.declarations.hold import Hold
from lqdsl.model.declarations.regions import KeepOut

_WHOLE = 1e-9  # a remainder below this share of dt is a rounding error


def hold_of(dt: float, hold: Hold | None, horizon: float | Free, constraints: Sequence[Any]) -> Hold:
    """That of a discrete system's inputs, if the rest of the problem suits one."""
    remedy = "system.continuous() gives a continuous system, if there is one"
    if isinstance(horizon, Free) or math.isinf(horizon):
        raise ModelError(f"a discrete system needs a fixed and finite horizon, not {horizon!r}; {remedy}")
    if abs(horizon / dt - round(horizon / dt)) > _WHOLE or horizon < dt / 2:
        raise ModelError(f"the horizon {horizon:g} is no whole number of the system's samples, dt = {dt:g}")
    if hold is not None and (
        hold.order or hold.delay or not np.allclose(hold.period_or_times, dt, _WHOLE, 0)
    ):
        raise ModelError(
            f"a discrete system holds its inputs for dt = {dt:g}, so it cannot take {hold!r}. Put a dead time "
            f"in its states. For another hold, {remedy}"
        )
    if any(isinstance(item, KeepOut) for item in constraints):
        raise ModelError(f"a discrete system could jump across a KeepOut between its samples; {remedy}")
    return Hold(dt)


@attrs.frozen(eq=False, repr=False)
class _AtSamples(Signal):
    """Data that keep their value at each sample until the next."""

    data: Signal
    times: Floats

    def __attrs_post_init__(self) -> None:
        data = self.data
        assign(data._alike(self), text=data.text, degree=0, breaks=frozenset(self.times.tolist()))
        assign(self, parameters=data.parameters, order=data.order)

    def _evaluate(self, times: Floats, operands: Sequence[Floats], sampler: Sampler) -> Floats:
        samples = self.times[self.times[1:].searchsorted(times, "right")]
        return sampler(self.data, snapped(samples, np.array(sorted(self.data.breaks))))

    def _parts(self) -> Sequence[Any]:
        return (self.data,)

    def _settled(self, parts: Sequence[Any], settler: Settler) -> Data:
        return _AtSamples(parts[0], self.times) if isinstance(parts[0], Signal) else parts[0]


class AtSamples(Settler):
    """Rewrites declarations so that their functions of time are read at these samples only."""

    def __init__(self, times: Floats) -> None:
        super().__init__(None)
        self._times = times

    def _data(self, root: Any) -> Any:
        return root if root.steady else _AtSamples(root, self._times)
