"""What a controller carries from one step to the next."""

import copy

import numpy as np

from lqdsl.arrays import Floats
from lqdsl.check.controller.step import Estimator
from lqdsl.control.offsets import OffsetEstimator
from lqdsl.form.record import ControllerRecord, Places


class History:
    """That of a new controller, whose observer expects the state ``start``.

    Attributes:
        applied: As ``Controller.applied``.
        sent: The same, but the control that was returned, or 0, in place of ``None``.
        returned: By the last step.
        memory: The remembered controls, newest first.
        theta: Of the last step that returned a control.
        fallback: That step's plan, as y.
    """

    def __init__(self, record: ControllerRecord | None, places: Places, controls: int, start: Floats) -> None:
        self.applied: list[float] | None = None
        self.sent = self.returned = [0.0] * controls
        self.memory, self.guaranteed = places.declared[places.memory].copy(), False
        self.theta: Floats | None = None
        self.fallback: Floats | None = None
        self.estimator: Estimator | None = None
        self.offsets: OffsetEstimator | None = None
        if record is not None and record.observer is not None:
            self.estimator = Estimator(record.observer, record.stages, start)
            if record.offset is not None:
                self.offsets = OffsetEstimator(record.offset, record.observer.rows, len(self.memory))

    def become(self, other: "History") -> None:
        """Take over a copy of another's."""
        vars(self).update(vars(copy.deepcopy(other)))

    def _arrays(self) -> list[Floats]:
        arrays = [] if self.estimator is None else [self.estimator.before, self.estimator.sizes]
        return [self.memory, *arrays, *([] if self.offsets is None else [self.offsets.before])]

    def packed(self) -> Floats:
        """All that the next step reads, once there has been one, as a vector."""
        flags = [] if self.estimator is None else [self.estimator.consistent, self.estimator.fade]
        return np.concatenate([self.sent, flags, *self._arrays()])

    def unpack(self, packed: Floats) -> None:
        """Go on from there."""
        self.applied = self.sent = self.returned = packed[: len(self.sent)].tolist()
        rest = packed[len(self.sent) :]
        if self.estimator is not None:
            self.estimator.started, self.estimator.consistent, self.estimator.fade = (
                True,
                bool(rest[0]),
                rest[1],
            )
            rest = rest[2:]
        if self.offsets is not None:
            self.offsets.started = True
        for array in self._arrays():
            array[:], rest = rest[: len(array)], rest[len(array) :]
