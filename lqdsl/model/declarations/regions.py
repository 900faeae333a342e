"""Obstacles: convex regions that the trajectory stays out of."""

from typing import Any

import attrs

from lqdsl.arrays import assign
from lqdsl.errors import ModelError
from lqdsl.model.data.checks import checked_name, naming
from lqdsl.model.declarations.constraints import checked_window, keywords, title
from lqdsl.model.expressions.relations import Relation, as_condition, parts_of, refuse_pins


@attrs.frozen(eq=False, repr=False, init=False)
class KeepOut:
    """The trajectory avoids the inside of the convex region where all the relations hold. It may touch its edge.

    It goes in a problem's ``constraints``. Such a problem is not convex: the solution is safe at every instant,
    but only the best that a search has found.

    Args:
        relations: Inequalities on the state, such as ``lq.norm(position - centre) <= radius`` for a ball, or
            ``abs(east) <= 1, abs(north) <= 2`` for a box. Their data may vary with time, or be parameters.
        during: The window ``(start, end)``; by default the whole horizon.
        name: For messages, margins and plots.

    Examples:
        >>> lq.KeepOut(abs(position - 0.5) <= 0.1, during=(0, 1), name="crossing")
        KeepOut(abs(position - 0.5) <= 0.1, during=(0.0, 1.0), name='crossing')
    """

    _parts: tuple[Relation, ...] = attrs.field(alias="_parts")
    during: tuple[float, float] | None
    name: str | None

    def __init__(
        self,
        *relations: Any,
        during: tuple[Any, Any] | None = None,
        name: str | None = None,
        _parts: tuple[Relation, ...] = (),
    ) -> None:
        name = None if name is None else checked_name(name, "KeepOut: the name")
        with naming(title("KeepOut", name)):
            parts = (*_parts, *(part for given in relations for part in parts_of(as_condition(given))))
            if not parts:
                raise ModelError(
                    "give the relations that hold inside the region, as in lq.norm(x - centre) <= 1"
                )
            for part in parts:
                refuse_pins(part.g.layout, part.text)
                if part.sense == "equal":
                    raise ModelError(
                        f"{part.text} is an equality, so the region has no inside; give it a thickness"
                    )
            assign(self, _parts=parts, during=None if during is None else checked_window(during), name=name)

    @property
    def _text(self) -> str:
        return ", ".join(part.text for part in self._parts)

    def __repr__(self) -> str:
        return f"KeepOut({self._text}{keywords(during=self.during, name=self.name)})"
