"""The arguments of a controller's step, checked and put in their places."""

from typing import Any

import numpy as np
from scipy.linalg.blas import dasum

from lqdsl.arrays import Floats
from lqdsl.errors import ModelError
from lqdsl.form.record import Places
from lqdsl.model.data.checks import naming, real_array
from lqdsl.model.data.foreign import is_pandas
from lqdsl.model.expressions.expression import parameter_value, slot_columns
from lqdsl.model.lowering.binding import Template

LARGEST = 1e100  # of a state or a parameter, so that no square overflows


class StepValues:
    """Arrays of floats, as a loop has them, need no more than a look at their sum."""

    def __init__(self, template: Template, places: Places, start: str) -> None:
        self._places, self._start, self._slots, self._sensor = (
            places,
            start,
            template.parameters,
            template.form.sensor,
        )
        self._shape = (len(places.start) if self._sensor is None else len(self._sensor.rows),)

    def measurement(self, given: Any) -> Floats:
        """The state or, with a sensor, what that measures."""
        plain = type(given) is np.ndarray and given.shape == self._shape and given.dtype == np.float64
        if plain and dasum(given) < LARGEST:
            return given  # type: ignore[no-any-return]
        with naming("Controller.step"):
            if self._sensor is None:
                with naming("the state x"):
                    return _moderate(np.ravel(parameter_value(self._slots[self._start], given)))
            labels = self._sensor.labels
            if isinstance(given, dict) or (is_pandas(given) and set(given.index) == set(labels)):
                if set(given.keys()) != set(labels):
                    raise ModelError(f"the measurement y must have the entries {', '.join(labels)}")
                given = [given[label] for label in labels]
            if (y := real_array(given, "the measurement y")).size != len(labels):
                raise ModelError(
                    f"the measurement y must have shape {self._shape}, for {', '.join(labels)}, but has shape {y.shape}"
                )
            return _moderate(y.ravel())

    def vector(self, values: dict[str, Any]) -> Floats:
        """θ with these values of the parameters that add."""
        theta, places = self._places.declared.copy(), self._places.parameters
        for name, value in values.items():
            slot = self._slots.get(name) if name != self._start and name in places else None
            plain = isinstance(value, float) or (type(value) is np.ndarray and value.dtype == theta.dtype)
            if not (plain and slot and np.shape(value) == slot.value.shape and slot.labels == slot.order):
                break
            theta[places[name]] = np.ravel(value)
        else:
            if not values or dasum(theta) < LARGEST:
                return theta
        with naming("Controller.step"):
            for name, value in values.items():
                if name == self._start:
                    raise ModelError(f"{name!r} is the state, which is the first argument")
                if name not in self._slots:
                    others = ", ".join(repr(other) for other in self._slots if other != self._start)
                    raise ModelError(
                        f"unknown parameter {name!r}; besides the state it has {others or 'none'}"
                    )
                if name in places:
                    theta[places[name]] = slot_columns(self._slots[name], value)
            return _moderate(theta)


def _moderate(values: Floats) -> Floats:
    if (size := np.abs(values).max()) >= LARGEST:
        raise ModelError(f"the state or a parameter is {size:g}, above the limit of {LARGEST:g}")
    return values
