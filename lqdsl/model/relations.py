"""What a comparison of expressions gives."""

from typing import Literal

import attrs

from lqdsl.errors import ModelError
from lqdsl.model.affine import Affine, Layout
from lqdsl.model.checks import brief


@attrs.frozen(eq=False, repr=False)
class Relation:
    """A condition on ``g``, to be given to a ``PathConstraint``, a ``Waypoint`` or a ``Link``.

    Attributes:
        g: A scalar or a vector.
        sense: ``g == 0``, ``g <= 0``, or ``g[0] + norm(g[1:]) <= 0``.
        text: As the user wrote it.
        two_sided: Whether the second half of g may bound from below what the first half bounds from above.
        norm_text: For a cone, the norm as the user wrote it.
    """

    g: Affine
    sense: Literal["equal", "below", "cone"]
    text: str
    two_sided: bool = False
    norm_text: str = ""

    def __repr__(self) -> str:
        return self.text

    def __bool__(self) -> bool:
        raise ModelError(
            f"{self.text} has no truth value. Python cuts a chained comparison such as a <= e <= b in half, "
            "as it does with 'and' and 'or': declare each side by itself, or write abs(e) <= b"
        )

    def __le__(self, other: object) -> bool:
        return bool(self)

    __ge__ = __le__


def checked_relation(value: object) -> Relation:
    """A relation that involves the variables of a system."""
    if not isinstance(value, Relation):
        raise ModelError(f"expected a relation such as x[0] <= 1, but got {brief(value)}")
    if value.g.layout.space is None:
        raise ModelError(f"{value.text} involves no state or input")
    return value


def refuse_pins(layout: Layout, text: str) -> None:
    """Refuse a pinned state anywhere but in a link."""
    if layout.extras and layout.pins:
        raise ModelError(f"{text} pins the state to a time with .at(), which only a Link may do")
