"""Linear dynamics."""

import collections
import copy
import functools
import math
from collections.abc import Sequence
from typing import Any, Self

import attrs
import numpy as np

from lqdsl.arrays import Floats, Sealed, assign, frozen
from lqdsl.errors import ModelError
from lqdsl.limits import MAX_INPUTS, MAX_STATES
from lqdsl.model.data.axes import Axis
from lqdsl.model.data.checks import TABLE_ADVICE, as_tuple, brief, checked_name, naming, real_array
from lqdsl.model.data.foreign import hand_over_products
from lqdsl.model.data.horizon import length
from lqdsl.model.data.labelled import named_data
from lqdsl.model.data.settling import is_waiting
from lqdsl.model.data.signals import Data, Sampler, Signal, combine, describe, sealed
from lqdsl.model.data.symbolic import Symbolic
from lqdsl.model.declarations.sampling import generator
from lqdsl.model.expressions.affine import Affine
from lqdsl.model.expressions.expression import Expression
from lqdsl.model.expressions.layout import ColumnOrder, Symbols


@attrs.frozen(eq=False, repr=False)
class System(Sealed):
    """The dynamics ``x' = A x + B u + drift``, with n states and m inputs.

    With ``dt`` it is discrete: ``x[k+1] = A x[k] + B u[k] + drift``, where sample k is at the time k dt.

    Each of A, B and the drift is array-like, a function of one float t or a ``Parameter``. The labels of a
    DataFrame or a Series are matched with the names, or give the names if there are none.

    Attributes:
        A: Shape (n, n).
        B: Shape (n, m), or (n,) for one input.
        drift: Shape (n,).
        states: The n names; by default x0, x1, ...
        inputs: The m names; by default u0, u1, ...
        dt: The time between the samples of a discrete system; ``None`` for a continuous one.

    Attributes:
        x: The state as a vector expression, which can be indexed by position or by name.
        u: The input, likewise.

    Examples:
        >>> cart = lq.System([[0, 1], [0, 0]], [0, 1], states=["position", "speed"], inputs=["force"])
        >>> position, speed = cart.x
        >>> position + 2 * cart.u["force"]
        position + 2*force
    """

    A: Any
    B: Any = None
    drift: Any = attrs.field(default=None, kw_only=True)
    states: Sequence[str] | None = attrs.field(default=None, kw_only=True)
    inputs: Sequence[str] | None = attrs.field(default=None, kw_only=True)
    dt: Any = attrs.field(default=None, kw_only=True)
    x: Expression = attrs.field(init=False)
    u: Expression = attrs.field(init=False)
    _space: Symbols = attrs.field(init=False)
    _y: Expression | None = attrs.field(init=False, default=None)

    def __attrs_post_init__(self) -> None:
        with naming("System"):
            if hasattr(type(self.A), "to_ss") or hasattr(type(self.A), "nstates"):
                raise ModelError(f"A is a whole {type(self.A).__name__}; write lq.System.from_model(model)")
            if self.B is None:
                raise ModelError("B is missing: give A and B, or write lq.System.from_model(model)")
            assign(self, dt=None if self.dt is None else length(self.dt, "dt"))
            sampler = Sampler()
            dynamics, control = named_data(self.A, "A").square("A"), named_data(self.B, "B")
            n = len(sampler.at(_shaped(_square, dynamics.data), 0.0))
            shaped = functools.partial(_input_matrix, n)
            m = sampler.at(_shaped(shaped, control.data), 0.0).shape[1]
            rows, columns = control.axes if len(control.axes) == 2 else (control.axis(0), Axis())
            labels = dynamics.axis(0).names or (rows.names if len(rows.names) == n else ())
            space = Symbols(
                _names(self.states, "states", "x", n, labels),
                _names(self.inputs, "inputs", "u", m, columns.names),
            )
            A = _shaped(_square, dynamics.arranged("A", space.states, space.states))
            B = _shaped(shaped, control.arranged("B", space.states, space.inputs))
            drift = None
            if self.drift is not None:
                given = named_data(self.drift, "drift").vector("drift", space.states)
                drift = _shaped(functools.partial(as_vector, "drift", n), given)
                sampler.at(drift, 0.0)
            _refuse_repeats(space.states + space.inputs)
        hand_over_products(Symbolic)
        layout, units = ColumnOrder(space), frozen(np.eye(n + m, n + m + 1))
        assign(self, A=A, B=B, drift=drift, states=space.states, inputs=space.inputs, _space=space)
        assign(self, x=Expression(Affine(layout, units[:n], "x", Axis(space.states)), space.states))
        assign(self, u=Expression(Affine(layout, units[n:], "u", Axis(space.inputs)), space.inputs))

    @classmethod
    def from_model(cls, model: Any) -> Self:
        """The system of a continuous or discrete model of python-control or ``scipy.signal``.

        Args:
            model: A state-space model or a transfer function. Its names of states, inputs and outputs are
                kept, and its outputs ``C x + D u`` become ``y``.
        """
        with naming("System.from_model"):
            step = getattr(model, "dt", None)
            if step is True:
                raise ModelError(
                    "the model is in discrete time, but its period is not given (dt = True); set its dt"
                )
            model = _state_space(model)
            if not np.size(model.A):
                raise ModelError("the model is a static gain, which has no state")
            states, inputs, outputs = (
                getattr(model, f"{k}_labels", None) for k in ("state", "input", "output")
            )
            system = cls(model.A, model.B, states=states, inputs=inputs, dt=step or None)
            C, D = np.atleast_2d(real_array(model.C, "C")), np.atleast_2d(real_array(model.D, "D"))
            n, m = len(system.x), len(system.u)
            if C.shape != (len(C), n) or D.shape != (len(C), m):
                raise ModelError(
                    f"C and D must have shapes (p, {n}) and (p, {m}), not {C.shape} and {D.shape}"
                )
            names = _names(outputs, "outputs", "y", len(C))
            _refuse_repeats(names)
        rows = frozen(np.hstack([C, D, np.zeros((len(C), 1))]))
        assign(system, _y=Expression(Affine(system.x._affine.layout, rows, "y", Axis(names)), names))
        return system

    def continuous(self) -> "System":
        """The continuous system that has the samples of this discrete one under a hold of dt.

        It shares ``x``, ``u`` and ``y``, so costs and constraints serve both. Among the systems that have these
        samples, it is the one without a mode above half the sampling frequency.

        Examples:
            >>> lq.System(0.5, 1, dt=1).continuous()
            System(A=[[-0.693147]], B=[[1.38629]], states=['x0'], inputs=['u0'])
        """
        if self.dt is None:
            return self
        with naming("System.continuous"):
            if isinstance(jumps := self._dynamics(), Signal) or is_waiting(self.dt):
                raise ModelError("A, B, the drift and dt must be plain numbers")
            n, rates = len(jumps), generator(jumps, float(self.dt))
        A, B, drift = (frozen(part.copy()) for part in (rates[:, :n], rates[:, n:-1], rates[:, -1]))
        assign(system := copy.copy(self), A=A, B=B, drift=None if self.drift is None else drift, dt=None)
        return system

    @property
    def y(self) -> Expression:
        """The outputs of the model given to ``from_model``, as a vector expression; else the state."""
        return self.x if self._y is None else self._y

    def _dynamics(self) -> Data:
        """``[A, B, drift]``."""
        drift = np.zeros(len(self._space.states)) if self.drift is None else self.drift
        return combine(_side_by_side, self.A, self.B, drift)

    def _output_rows(self) -> dict[str, Floats]:
        if self._y is None:
            return {}
        return dict(zip(self._y._names, np.asarray(self._y._affine.data), strict=True))

    def __repr__(self) -> str:
        drift = "" if self.drift is None else f", drift={describe(self.drift)}"
        names = f"states={list(self._space.states)}, inputs={list(self._space.inputs)}"
        names += "" if self.dt is None else f", dt={self.dt:g}"
        return f"System(A={describe(self.A)}, B={describe(self.B)}{drift}, {names})"


def _side_by_side(A: Floats, B: Floats, drift: Floats) -> Floats:
    if not A.shape[1] == B.shape[1] == drift.shape[1]:
        raise ModelError(f"A changes shape with time, to {A.shape[1:]}")
    return np.concatenate([A, B, drift[:, :, None]], axis=2)


def _state_space(model: Any) -> Any:
    if not all(hasattr(model, name) for name in "ABCD") and hasattr(model, "to_ss"):
        try:
            model = model.to_ss()
        except Exception as error:
            advice = ""
            if "slycot" in str(error).lower():
                advice = (
                    ". A transfer function with several inputs or outputs needs Slycot: pip install slycot"
                )
            raise ModelError(f"the model has no state-space form: {error}{advice}") from error
    if not all(hasattr(model, name) for name in "ABCD"):
        raise ModelError(
            f"expected a linear state-space model or a transfer function, but got {brief(model)}"
        )
    return model


def _shaped(operation: Any, data: Data) -> Data:
    return sealed(combine(operation, data, text=describe(data) if callable(data) else ""))


def _square(A: Floats) -> Floats:
    shape = A.shape[1:]
    if shape in ((), (1,)):
        return A.reshape(-1, 1, 1)
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ModelError(f"A must be square, of shape (n, n), but has shape {shape}")
    if shape[0] > MAX_STATES:
        raise ModelError(f"A has {shape[0]} states, above the limit of {MAX_STATES}")
    return A


def _input_matrix(n: int, B: Floats) -> Floats:
    shape = B.shape[1:]
    if shape == (n,) or (n == 1 and len(shape) < 2):
        B = B.reshape(len(B), n, -1)
    elif len(shape) != 2 or shape[0] != n:
        raise ModelError(
            f"B must have shape ({n}, m), a row for each of the {n} states, but has shape {shape}"
        )
    if B.shape[2] > MAX_INPUTS:
        raise ModelError(f"B has {B.shape[2]} inputs, above the limit of {MAX_INPUTS}")
    return B


def as_vector(what: str, size: int, values: Floats) -> Floats:
    """Vectors, rows or columns over time, flat; shape (times, size)."""
    shape = values.shape[1:]
    if shape not in ((size,), (size, 1), (1, size)) and (shape, size) != ((), 1):
        advice = f"; {TABLE_ADVICE}" if math.prod(shape) > size else ""
        raise ModelError(f"{what} must have shape ({size},), but has shape {shape}{advice}")
    return values.reshape(-1, size)


def _names(given: Any, what: str, letter: str, count: int, labels: tuple[str, ...] = ()) -> tuple[str, ...]:
    if given is None:
        return labels or tuple([f"{letter}{index}" for index in range(count)])
    if isinstance(given, set | frozenset):
        raise ModelError(f"{what} must be a list, since a set has no order")
    names = (given,) if isinstance(given, str) else as_tuple(given, what)
    if len(names) != count:
        raise ModelError(f"{what} must have {count} names, but has {len(names)}: {brief(given)}")
    return tuple(checked_name(name, f"each name in {what}") for name in names)


def _refuse_repeats(names: tuple[str, ...]) -> None:
    if len(set(names)) < len(names):
        raise ModelError(f"duplicate name {collections.Counter(names).most_common(1)[0][0]!r}")
