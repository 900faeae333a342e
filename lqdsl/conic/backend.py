"""What a solver must offer to be a backend."""

import math
import numbers
from collections.abc import Mapping
from typing import Any, Protocol, runtime_checkable

import attrs

from lqdsl.conic.program import ConicProgram
from lqdsl.conic.result import ConicResult
from lqdsl.errors import ModelError


@attrs.frozen(kw_only=True)
class Capabilities:
    """What a backend can solve. Every backend takes LPs and convex QPs.

    Attributes:
        second_order_cones: Whether it takes them.
        max_variables: Its size limit, if it has one.
        priority: With ``backend=None``, the available backend of highest priority that takes the program
            is tried first. Clarabel's is 50.
        dense: Whether it works on dense matrices, so that a controller should condense its program for it.
    """

    second_order_cones: bool
    max_variables: int | None = None
    priority: int = 0
    dense: bool = False

    def refusal(self, program: ConicProgram) -> str | None:
        """Why the backend does not take this program, or ``None`` if it does."""
        if program.cones.second_order and not self.second_order_cones:
            return "it has no second-order cones"
        if self.max_variables is not None and program.variables > self.max_variables:
            return f"the program has {program.variables} variables, above its limit of {self.max_variables}"
        return None


@attrs.frozen(kw_only=True)
class Availability:
    """Whether a backend can run on this machine.

    Attributes:
        version: The solver's version, if it is installed.
        reason: Why it cannot run, or ``None`` if it can.
        remedy: What to do about that.
    """

    version: str | None = None
    reason: str | None = None
    remedy: str | None = None

    @property
    def available(self) -> bool:
        """Whether it can run."""
        return self.reason is None


@runtime_checkable
class Backend(Protocol):
    """A solver of conic programs. Its entry point is a class that can be built with no arguments.

    It may also have ``prepare(program)``, which gives a ``Prepared`` solver and speeds up a controller.
    """

    @property
    def name(self) -> str:
        """The name that solutions and tables show."""

    @property
    def capabilities(self) -> Capabilities:
        """What it can solve."""

    def availability(self) -> Availability:
        """Whether it can run here. This never raises."""

    def solve(self, program: ConicProgram) -> ConicResult:
        """Solve the program, silently unless asked to log."""


def _positive(options: object, field: "attrs.Attribute[Any]", value: object) -> None:
    if value is None and field.default is None:
        return
    kind = numbers.Integral if field.name == "max_iterations" else numbers.Real
    if isinstance(value, bool) or not isinstance(value, kind) or not 0 < float(value) < math.inf:
        noun = "whole number" if kind is numbers.Integral else "number"
        raise ModelError(f"{type(options).__name__}: {field.name} must be a positive {noun}, not {value!r}")


def _copied(options: Mapping[str, Any]) -> Mapping[str, Any]:
    if not isinstance(options, Mapping):
        raise ModelError(f"a backend's options must be a dict of the solver's settings, not {options!r}")
    for key, value in options.items():
        if not isinstance(key, str) or (isinstance(value, float) and math.isnan(value)):
            raise ModelError(f"a backend's options are settings by name, and cannot have {key!r}: {value!r}")
    return dict(options)


@attrs.frozen(kw_only=True)
class BackendOptions:
    """The options that every backend of lqdsl takes; each is a subclass of this.

    Attributes:
        tolerance: On the residuals and the duality gap. ``None`` leaves the choice to the backend.
        time_limit: Seconds for one program.
        max_iterations: Iterations for one program.
        log: Whether the solver prints its log.
        options: The solver's own settings, passed through last.
    """

    tolerance: float | None = attrs.field(default=None, validator=_positive)
    time_limit: float | None = attrs.field(default=None, validator=_positive)
    max_iterations: int | None = attrs.field(default=None, validator=_positive)
    log: bool = False
    options: Mapping[str, Any] = attrs.field(factory=dict, converter=_copied, hash=False)
