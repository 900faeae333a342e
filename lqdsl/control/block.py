"""A controller as a block of python-control.

``interconnect`` evaluates a block several times for each sample, at first with inputs that are not yet right. So
all that a controller has learnt is the block's state, and each evaluation starts again from that.
"""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from lqdsl.arrays import Floats
from lqdsl.control.history import History
from lqdsl.errors import LqdslError, ModelError


class Block:
    """The update and the output of the block. A state of zeros stands for the history that it was made with."""

    def __init__(
        self,
        step: Callable[..., Floats],
        history: History,
        measurements: int,
        shapes: dict[str, tuple[int, ...]],
    ) -> None:
        self._step, self._history, self._first, self._shapes = step, history, copy.deepcopy(history), shapes
        self._ends = np.cumsum([measurements, *(int(np.prod(shape)) for shape in shapes.values())])
        self._known: dict[bytes, tuple[Floats, Floats, History] | LqdslError] = {}
        self._fallback = history.fallback

    def _evaluate(self, state: Any, inputs: Any) -> tuple[Floats, Floats, History] | LqdslError:
        state, inputs, history = np.asarray(state, float), np.asarray(inputs, float), self._history
        if (key := state.tobytes() + inputs.tobytes()) not in self._known:
            history.become(self._first)
            if state[0]:
                history.unpack(state[1:])
                history.fallback = self._fallback
            y, *parts = np.split(inputs, self._ends[:-1])
            values = {
                name: part.reshape(shape)
                for (name, shape), part in zip(self._shapes.items(), parts, strict=True)
            }
            if len(self._known) > 8:
                self._known.clear()
            try:
                u = self._step(y, **values)
                self._known[key] = (u, np.append(1.0, history.packed()), copy.deepcopy(history))
            except LqdslError as error:
                self._known[key] = error
        return self._known[key]

    def output(self, _time: float, state: Any, inputs: Any, _parameters: Any) -> Floats:
        """The control. Inputs that are not yet right may have no plan, so only the update raises."""
        found = self._evaluate(state, inputs)
        return np.zeros(len(self._history.sent)) if isinstance(found, LqdslError) else found[0].copy()

    def update(self, _time: float, state: Any, inputs: Any, _parameters: Any) -> Floats:
        """The next state. The controller is left as after this sample's step."""
        if isinstance(found := self._evaluate(state, inputs), LqdslError):
            raise found
        self._history.become(found[2])
        self._fallback = found[2].fallback
        return found[1].copy()

    def system(
        self, measured: Sequence[str], controls: Sequence[str], period: float, name: str | None
    ) -> Any:
        """The ``NonlinearIOSystem``."""
        try:
            import control
        except ImportError:
            raise ModelError("Controller.to_iosystem needs python-control: pip install control") from None
        inputs = [f"y[{index}]" if "." in label else label for index, label in enumerate(measured)]
        for label, shape in self._shapes.items():
            inputs += [f"{label}[{index}]" for index in range(int(np.prod(shape)))] if shape else [label]
        signals = {"inputs": inputs, "outputs": list(controls), "states": 1 + len(self._history.packed())}
        return control.NonlinearIOSystem(self.update, self.output, dt=period, name=name, **signals)
