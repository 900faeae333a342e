"""What a comparison of expressions gives."""

from collections.abc import Sequence
from typing import Literal, NoReturn

import attrs

from lqdsl.errors import ModelError
from lqdsl.model.data.checks import brief
from lqdsl.model.data.signals import Data
from lqdsl.model.expressions.affine import Affine, stacked
from lqdsl.model.expressions.layout import ColumnOrder, Unknown


class _Condition:
    """The operators of relations: ``&`` joins them, and all else is refused."""

    __slots__ = ()

    def __bool__(self) -> bool:
        raise ModelError(
            f"{self!r} has no truth value. Python cuts a chained comparison such as a <= e <= b in half, "
            "as it does with 'and' and 'or': write (a <= e) & (e <= b), or abs(e) <= b"
        )

    def __le__(self, other: object) -> bool:
        return bool(self)

    __ge__ = __le__

    def __and__(self, other: object) -> "Relation | Conjunction":
        return conjunction([self, other])

    def __rand__(self, other: object) -> "Relation | Conjunction":
        return conjunction([other, self])

    def __or__(self, other: object) -> NoReturn:
        raise ModelError(f"an alternative to {self!r} is not convex; solve a problem for each side of |")

    __ror__ = __xor__ = __or__

    def __invert__(self) -> NoReturn:
        raise ModelError(f"the negation of {self!r} is not a closed convex set; write the opposite bound")


@attrs.frozen(eq=False)
class SquareBound:
    """``‖roots‖² <= bound``, whose left side and whole the user wrote as ``left`` and ``text``.

    Attributes:
        level: The bound as data, if it involves no unknown and is constant between its breaks.
    """

    roots: Affine
    bound: Affine
    left: str
    text: str
    level: "Data | None" = None


@attrs.frozen(eq=False, repr=False)
class Relation(_Condition):
    """A condition on ``g``, to be given to a ``PathConstraint``, a ``Waypoint`` or a ``Link``.

    Attributes:
        g: A scalar or a vector.
        sense: ``g == 0``, ``g <= 0``, or ``g[0] + norm(g[1:]) <= 0``.
        text: As the user wrote it.
        two_sided: Whether the second half of g may bound from below what the first half bounds from above.
        norm_text: For a cone, the norm as the user wrote it.
        square: The bound on a square that g stands for, if it does.
    """

    g: Affine
    sense: Literal["equal", "below", "cone"]
    text: str
    two_sided: bool = False
    norm_text: str = ""
    square: SquareBound | None = None

    def __repr__(self) -> str:
        return self.text


@attrs.frozen(eq=False, repr=False)
class Conjunction(_Condition):
    """Relations that hold together, but are not rows of one sense. A problem takes each as a constraint."""

    parts: tuple[Relation, ...]

    def __repr__(self) -> str:
        return " & ".join(f"({part.text})" for part in self.parts)


def parts_of(value: object) -> tuple[Relation, ...]:
    """The relations of a conjunction, or the one relation."""
    return value.parts if isinstance(value, Conjunction) else (checked_relation(value),)


def conjunction(values: Sequence[object]) -> Relation | Conjunction:
    """All of these relations at once: as one relation, if they are linear and of one sense."""
    parts = tuple(part for value in values for part in parts_of(value))
    if len(parts) == 1:
        return parts[0]
    if {part.sense for part in parts} not in ({"below"}, {"equal"}) or any(part.square for part in parts):
        return Conjunction(parts)
    text = " & ".join(part.text if " & " in part.text else f"({part.text})" for part in parts)
    sense = parts[0].sense
    return Relation(stacked([part.g for part in parts]), sense, text, two_sided=sense == "below")


def as_condition(value: object) -> object:
    """A list of relations as their conjunction; anything else as it is."""
    if isinstance(value, list | tuple) and any(isinstance(entry, _Condition) for entry in value):
        return conjunction(value)
    return value


def checked_relation(value: object) -> Relation:
    """A relation that involves a state, an input or a ``Variable``."""
    if not isinstance(value, Relation):
        raise ModelError(f"expected a relation such as x[0] <= 1, but got {brief(value)}")
    layout = value.g.layout
    if layout.space is None and not any(isinstance(extra, Unknown) for extra in layout.extras):
        raise ModelError(f"{value.text} involves no state or input")
    return value


def refuse_pins(layout: ColumnOrder, text: str) -> None:
    """Refuse a pinned state anywhere but in a link."""
    if layout.extras and layout.pins:
        raise ModelError(f"{text} pins the state to a time with .at(), which only a Link may do")
