"""The terms of a cost that are not matrices."""

from collections.abc import Callable
from typing import Any

import attrs

from lqdsl.arrays import Floats
from lqdsl.errors import ModelError
from lqdsl.model.data.signals import as_data
from lqdsl.model.data.symbolic import grouped
from lqdsl.model.expressions.affine import as_affine, known
from lqdsl.model.expressions.norms import Magnitude
from lqdsl.model.expressions.quadratic import Quadratic
from lqdsl.model.expressions.relations import Relation, refuse_pins


@attrs.frozen(eq=False, repr=False)
class Written:
    """An expression, integrated over the horizon if ``time`` is ``None``, and else taken at that time."""

    time: float | None
    expression: Quadratic

    def __mul__(self, factor: float) -> "Written":
        return Written(self.time, self.expression * factor)

    def __repr__(self) -> str:
        if self.time is None:
            return f"Cost.integral({self.expression.text})"
        return f"Cost.at({self.time:g}, {self.expression.text})"


@attrs.frozen(eq=False, repr=False)
class Elapsed(Written):
    """The integral of a constant."""

    @classmethod
    def of(cls, weight: Any) -> "Elapsed":
        """This multiple of the horizon."""
        rest = attrs.evolve(known(as_data(weight, "the weight")), text="time")
        return cls(None, Quadratic((), rest, weight.text if callable(weight) else f"{weight:.15g}"))

    def __mul__(self, factor: float) -> "Written":
        assert self.expression.rest is not None
        return Elapsed.of(factor * self.expression.rest.data[0])

    def __repr__(self) -> str:
        return f"Cost.time({'' if self.expression.text == '1' else self.expression.text})"


@attrs.frozen(eq=False, repr=False)
class Smooth:
    """A multiple of a convex function of the state at one time."""

    time: float
    function: Callable[[Floats], Any]
    gradient: Callable[[Floats], Any]
    factor: float = 1.0

    def __mul__(self, factor: float) -> "Smooth":
        return attrs.evolve(self, factor=self.factor * factor)

    def __repr__(self) -> str:
        return f"{_prefix(self.factor)}Cost.smooth({self.time:g}, {getattr(self.function, '__name__', 'function')})"


@attrs.frozen(eq=False, repr=False)
class Largest:
    """A multiple of the largest value of an expression over the horizon. ``excess`` says that it is at most 0."""

    excess: Relation
    text: str
    factor: float = 1.0

    @classmethod
    def of(cls, expression: Any) -> "Largest":
        """For an affine expression, an absolute value or a norm."""
        if isinstance(expression, Quadratic):
            raise ModelError(
                f"it takes an affine expression, an abs or one norm, not {expression.text}; "
                "the peak of a square is reached with that of its abs"
            )
        if not isinstance(expression, Magnitude):
            form = as_affine(expression, "the expression")
            term = cls(Relation(form, "below", form.text), form.text)
        elif expression.concave:
            raise ModelError(f"{expression.text} is not convex: a norm needs a factor of 0 or more")
        else:
            term = cls(attrs.evolve(expression <= 0, two_sided=False), expression.text)
        refuse_pins(term.excess.g.layout, term.text)
        return term

    def __mul__(self, factor: float) -> "Largest":
        return attrs.evolve(self, factor=self.factor * factor)

    def __repr__(self) -> str:
        return f"{_prefix(self.factor)}Cost.peak({self.text})"


def _prefix(factor: Any) -> str:
    return f"{grouped(factor.text)}*" if callable(factor) else "" if factor == 1 else f"{factor:g}*"
