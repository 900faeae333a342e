"""The plant of a closed loop as a function, from whatever the user has."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import attrs
import numpy as np

from lqdsl.arrays import Floats
from lqdsl.errors import ModelError
from lqdsl.form.standard import StandardForm
from lqdsl.model.data.checks import brief, naming
from lqdsl.model.data.signals import Sampler
from lqdsl.model.declarations.system import System

Plant: TypeAlias = Callable[[float, Floats, Floats], Any]


@attrs.frozen
class DiscretePlant:
    """A plant whose function gives the state at the next sample, and not dx/dt."""

    next_state: Plant


def as_plant(given: Any, model: System) -> Plant | DiscretePlant:
    """A function of (t, x, u), a ``System``, or a model of python-control or SciPy."""
    with naming("the plant"):
        if not isinstance(given, System) and (hasattr(given, "A") or hasattr(given, "to_ss")):
            given = System.from_model(given)
        if isinstance(given, System):
            return _timed(
                _matched(_linear(given), given._space.states, given._space.inputs, model), given.dt, model
            )
        if hasattr(given, "dynamics") and hasattr(given, "state_labels"):  # a nonlinear one of python-control
            return _timed(
                _matched(given.dynamics, given.state_labels, given.input_labels, model), given.dt, model
            )
    if not callable(given):
        raise ModelError(
            f"plant must be a function of (t, x, u), an lq.System, or a model of python-control or "
            f"scipy.signal, but is {brief(given)}"
        )
    return given  # type: ignore[no-any-return]


def _timed(plant: Plant, dt: Any, model: System) -> Plant | DiscretePlant:
    if dt and not (model.dt and math.isclose(dt, model.dt)):
        raise ModelError(
            f"it is in discrete time (dt = {dt}), but the problem's system has dt = {model.dt}; give its "
            "continuous dynamics"
        )
    return DiscretePlant(plant) if dt else plant


def model_plant(form: StandardForm, began: float) -> Plant | DiscretePlant:
    """The dynamics of a plan that is made at this time of the run."""
    n, controls, data = form.n - form.variables, form.m - len(form.rates), form.jumps or form.dynamics
    own = [*range(n), *range(form.n, form.n + controls), -1]

    def plant(t: float, x: Floats, u: Floats) -> Floats:
        return np.asarray(data(np.array(t - began))[:n, own] @ np.concatenate([x, u, [1.0]]))

    return plant if form.jumps is None else DiscretePlant(plant)


def _linear(system: System) -> Plant:
    dynamics = system._dynamics()
    return lambda t, x, u: Sampler().at(dynamics, t) @ np.concatenate([x, u, [1.0]])


def _matched(plant: Plant, states: Sequence[str], inputs: Sequence[str], model: System) -> Plant:
    """The plant on the model's states and inputs: by name if it has the same names, and else by position."""
    space = model._space
    if (len(states), len(inputs)) != (len(space.states), len(space.inputs)):
        raise ModelError(
            f"it has {len(states)} states and {len(inputs)} inputs, but the problem's system has "
            f"{len(space.states)} and {len(space.inputs)}"
        )
    x_order, u_order = (
        [names.index(name) for name in own] if set(own) == set(names) else list(range(len(own)))
        for own, names in ((states, space.states), (inputs, space.inputs))
    )
    back = np.argsort(x_order)
    return lambda t, x, u: np.ravel(plant(t, x[x_order], u[u_order]))[back]
