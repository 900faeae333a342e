"""Conditions on the trajectory: over an interval, at one time, and between times."""

import copy
from collections.abc import Mapping
from typing import Any, Self

import attrs
import numpy as np

from lqdsl.arrays import Sealed, assign
from lqdsl.errors import ModelError
from lqdsl.model.data.axes import split_labels
from lqdsl.model.data.checks import as_tuple, brief, checked_name, naming, positive_number
from lqdsl.model.data.horizon import instant
from lqdsl.model.data.settling import is_waiting
from lqdsl.model.data.signals import Sampler, Signal, holds, is_steady
from lqdsl.model.declarations.matrices import Matrices, checked_matrices
from lqdsl.model.expressions.affine import Affine, AffineLike, as_affine, stacked
from lqdsl.model.expressions.relations import Conjunction, Relation, as_condition, parts_of, refuse_pins

# What is a rounding error depends on the horizon, so times nearer to 0 than this are left to the problem.
_CLEARLY_NEGATIVE = 1e-3


def title(kind: str, name: str | None) -> str:
    """How a message calls a declaration."""
    return kind if name is None else f"{kind} {name!r}"


def _optional_name(kind: str, name: object) -> str | None:
    return None if name is None else checked_name(name, f"{kind}: the name")


def keywords(**values: object) -> str:
    """The options that are set, as they end a call."""
    return "".join(f", {key}={value!r}" for key, value in values.items() if value is not None)


@attrs.frozen(eq=False, repr=False)
class PathConstraint:
    """A relation among states and inputs that holds at every instant of a closed window.

    Attributes:
        relation: Such as ``speed <= 30``, ``abs(u) <= 1`` or ``lq.norm(u) <= 5``, or several joined by ``&``.
        during: The window ``(start, end)``; by default the whole horizon.
        name: For messages, margins and plots; by default the text of the relation.
        penalty: A positive number makes the constraint soft: this multiple of the integral of its excess
            is added to the cost, in place of a hard bound.

    Examples:
        >>> lq.PathConstraint(speed <= 0.5, during=(0.8, 1.2), name="slow zone")
        PathConstraint(speed <= 0.5, during=(0.8, 1.2), name='slow zone')
    """

    relation: Relation | Conjunction | Matrices
    during: tuple[Any, Any] | None = attrs.field(default=None, kw_only=True)
    name: str | None = attrs.field(default=None, kw_only=True)
    penalty: float | None = attrs.field(default=None, kw_only=True)
    _margin: float = attrs.field(default=0.0, kw_only=True, alias="_margin")

    def __attrs_post_init__(self) -> None:
        assign(self, name=_optional_name("PathConstraint", self.name))
        with naming(title("PathConstraint", self.name)):
            if not isinstance(self.relation, Matrices):
                assign(self, relation=as_condition(self.relation))
                for part in parts_of(self.relation):
                    refuse_pins(part.g.layout, part.text)
            if self.during is not None:
                assign(self, during=checked_window(self.during))
            if self.penalty is not None:
                assign(self, penalty=positive_number(self.penalty, "the penalty"))

    @classmethod
    def from_matrices(
        cls,
        C: Any = None,
        D: Any = None,
        *,
        lower: Any = None,
        upper: Any = None,
        during: tuple[Any, Any] | None = None,
        name: str | None = None,
        penalty: float | None = None,
    ) -> Self:
        """The k rows ``lower <= C x + D u <= upper``. Each part is array-like or a function of t.

        Args:
            C: Shape (k, n), or (n,) for one row.
            D: Shape (k, m), or (m,) for one row.
            lower: A number, a vector of shape (k,) or a ``Parameter``. An infinite entry is an open side.
            upper: Likewise.
            during: As for the class.
            name: As for the class.
            penalty: As for the class.
        """
        with naming(title("PathConstraint", _optional_name("PathConstraint", name))):
            matrices = checked_matrices(C, D, lower, upper)
        return cls(matrices, during=during, name=name, penalty=penalty)

    def __repr__(self) -> str:
        margin = f", tightened by {self._margin:g}" if self._margin else ""
        options = keywords(during=self.during, name=self.name, penalty=self.penalty)
        return f"PathConstraint({self.relation!r}{options}{margin})"


def checked_window(during: object) -> tuple[float, float]:
    """A pair of times in order."""
    if isinstance(during, np.ndarray) and during.size == 2:
        during = list(during.flat)
    if isinstance(during, set | frozenset | Mapping):
        raise ModelError(f"during must be a pair (start, end), but is {brief(during)}")
    ends = as_tuple(during, "during")
    if len(ends) != 2:
        raise ModelError(f"during must be a pair (start, end), but is {brief(during)}")
    start, end = (
        instant(ends[0], "the start of the window"),
        instant(ends[1], "the end of the window", infinite=True),
    )
    if is_waiting(start) or is_waiting(end):
        return start, end
    if start > end:
        raise ModelError(f"the window during=({start:g}, {end:g}) is reversed: it ends before it starts")
    if start == end:
        raise ModelError(f"the window during=({start:g}, {end:g}) is empty; for one instant, use a Waypoint")
    refuse_negative(start, "the window starts at")
    return start, end


def refuse_negative(time: float, what: str) -> None:
    """Refuse a time that is before the start of any horizon by more than rounding."""
    if time < -_CLEARLY_NEGATIVE and not is_waiting(time):
        raise ModelError(f"{what} t = {time:g}, outside the horizon, which starts at 0")


@attrs.frozen(eq=False, repr=False)
class Target:
    """Values for some entries of the state, before the system is known.

    Attributes:
        size: The number of entries, free ones included; ``None`` if none is free.
        fixed: The positions of those that are not free.
        names: The names of those, in place of their positions, if the user gave them by name.
    """

    values: Affine | None
    text: str
    size: int | None = None
    fixed: tuple[int, ...] = ()
    names: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return self.text


def _target(value: Any) -> Target:
    if value is None or isinstance(value, bool | np.bool_):
        raise ModelError(f"the target must be a state vector or a relation, but is {value}")
    if isinstance(value, Mapping):
        value = {repr(key) if isinstance(key, AffineLike) else key: entry for key, entry in value.items()}
        given = split_labels(value, "the target")[1][0].names
        named = {
            name: as_affine(value[name], "the target").scalar() for name in given if value[name] is not None
        }
        text = f"{{{', '.join(f'{name!r}: {form.text}' for name, form in named.items())}}}"
        target = Target(stacked(list(named.values())) if named else None, text, names=tuple(named))
    elif holds(value, lambda entry: entry is None):
        entries = {i: as_affine(e, "the target").scalar() for i, e in enumerate(value) if e is not None}
        text = f"[{', '.join(entries[i].text if i in entries else 'None' for i in range(len(value)))}]"
        target = Target(
            stacked(list(entries.values())) if entries else None, text, len(value), tuple(entries)
        )
    else:
        values = as_affine(value, "the target")
        target = Target(values, values.text)
        if values.axis.kind == "labels" and values.axis:
            text = f"{values.text} for {list(values.axis.names)}"
            target = Target(values, text, names=values.axis.names)
    if target.values and target.values.layout.space is not None:
        raise ModelError(f"the target {target.text} is an expression; write a relation with ==, <= or >=")
    return target


@attrs.frozen(eq=False, repr=False)
class Waypoint(Sealed):
    """A condition on the state at one time. The waypoint at 0 is the initial state.

    Attributes:
        t: The time, or ``lq.END``. With a ``Calendar``, also a date or a duration.
        target: A state of shape (n,), in which ``None`` leaves an entry free; a dict or a Series by state
            name, which leaves the others free; a ``Parameter``; or a relation on the state, such as
            ``angle == 0`` or ``lq.norm(position) <= 1``. It may name an input whose rate the problem uses.
        name: For messages; by default made from the target and the time.

    Examples:
        >>> lq.Waypoint(0, [0, None]), lq.Waypoint(2, {"position": 1}), lq.Waypoint(1, speed >= 0.4)
        (Waypoint(0, [0, None]), Waypoint(2, {'position': 1}), Waypoint(1, speed >= 0.4))
    """

    t: Any
    target: Any
    name: str | None = attrs.field(default=None, kw_only=True)
    _condition: Relation | Conjunction | Target = attrs.field(init=False)

    def __attrs_post_init__(self) -> None:
        assign(self, name=_optional_name("Waypoint", self.name))
        with naming(title("Waypoint", self.name)):
            assign(self, t=instant(self.t, "the time"))
            refuse_negative(self.t, "it is at")
        with naming(f"{title('Waypoint', self.name)} at t = {self.t:g}"):
            if isinstance(relation := as_condition(self.target), Relation | Conjunction):
                for part in parts_of(relation):
                    refuse_pins(part.g.layout, part.text)
                assign(self, target=relation, _condition=relation)
                return
            condition = _target(self.target)
        assign(self, _condition=condition)
        values = condition.values
        if condition.names or (values and values.axis):
            assign(self, target=copy.copy(self.target))
        elif condition.size is None and values and values.is_known and not isinstance(values.data, Signal):
            assign(self, target=values.data[..., 0])
        elif isinstance(self.target, list | np.ndarray):
            assign(self, target=tuple(self.target))

    def __repr__(self) -> str:
        return f"Waypoint({self.t:g}, {self._condition!r}{keywords(name=self.name)})"


def refuse_inputs(form: Affine, text: str) -> None:
    """Refuse an input in a constant form that is taken at one instant."""
    space = form.layout.space
    if space is None or isinstance(form.data, Signal):
        return
    used = form.data[..., len(space.states) : form.layout.one]
    if used.any():
        raise input_at_instant(text, space.inputs[int(np.argwhere(used)[0, -1])])


def input_at_instant(text: str, name: str) -> ModelError:
    """The error for an input that may jump, where one instant is meant."""
    return ModelError(
        f"{text} involves the input {name!r}, but a control's value at one instant has no effect. "
        "Use a PathConstraint or Cost.integral. A Waypoint may name it once its lq.rate is limited or weighed"
    )


@attrs.frozen(eq=False, repr=False)
class Link:
    """A condition that ties the state at several times. It goes among a problem's waypoints.

    Attributes:
        relation: On expressions pinned with ``at``, such as ``x.at(T) == x.at(0)``.
        name: For messages; by default the text of the relation.

    Examples:
        >>> lq.Link(cart.x.at(2) == cart.x.at(0), name="periodic")
        Link(x(2) == x(0), name='periodic')
    """

    relation: Relation | Conjunction
    name: str | None = None

    def __attrs_post_init__(self) -> None:
        assign(self, name=_optional_name("Link", self.name))
        with naming(title("Link", self.name)):
            assign(self, relation=as_condition(self.relation))
            for part in parts_of(self.relation):
                form = part.g
                if not is_steady(form.data):
                    raise ModelError(f"{part.text} has a function of t outside .at(), so its time is unknown")
                if not form.layout.pins or Sampler().at(form.data, 0.0)[..., : form.layout.one].any():
                    raise ModelError(f"every state in {part.text} needs a time, as in x.at(1.0) == x.at(0.0)")

    @property
    def _times(self) -> list[float]:
        return list(dict.fromkeys(time for part in parts_of(self.relation) for time in part.g.layout.pins))

    def __repr__(self) -> str:
        return f"Link({self.relation!r}{keywords(name=self.name)})"


def taken_apart(item: PathConstraint | Waypoint | Link) -> list[Any]:
    """A declaration for each relation of a conjunction, with that relation added to a name that was given."""
    field = "target" if isinstance(item, Waypoint) else "relation"
    if not isinstance(condition := getattr(item, field), Conjunction):
        return [item]
    parts: list[dict[str, Any]] = [
        {field: part, "name": item.name and f"{item.name}: {part.text}"} for part in condition.parts
    ]
    return [attrs.evolve(item, **changes) for changes in parts]
