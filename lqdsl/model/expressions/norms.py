"""Absolute values and Euclidean norms, which may be minimised or bounded from above."""

from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NoReturn, cast

import attrs
import numpy as np

from lqdsl.errors import ModelError
from lqdsl.model.data.checks import TABLE_ADVICE, real_number, shorten
from lqdsl.model.data.labelled import as_labelled
from lqdsl.model.data.signals import (
    Data,
    Signal,
    as_data,
    combine,
    describe,
    given_data,
    means_matrix,
    shape_of,
)
from lqdsl.model.data.symbolic import Symbolic, grouped
from lqdsl.model.data.weights import checked_multiple
from lqdsl.model.expressions.affine import Affine, AffineLike, as_affine, known, reciprocal, stacked
from lqdsl.model.expressions.layout import Unknown
from lqdsl.model.expressions.quadratic import MAX_BRANCHES, NormTerm, Quadratic, as_quadratic, squared
from lqdsl.model.expressions.relations import Relation
from lqdsl.model.expressions.samples import refuse_series, term_beside

_ZERO = known(np.array(0.0))


@attrs.frozen(eq=False, repr=False)
class Magnitude(Symbolic):
    """``max(branches) + norm(cone)``, or minus that if ``concave``.

    Attributes:
        branches: Of one shape. With a cone there is one branch, and it is a scalar.
        terms: The same convex function as a sum, as a cost takes it.
        argument: The e of a bare ``abs(e)`` or ``norm(e)``, which can be squared.
        entry: The function of each entry of its first branch, if it is a bare ``abs(e)`` or ``pos(e)``.
    """

    branches: tuple[Affine, ...]
    cone: Affine | None
    text: str = attrs.field(converter=shorten)
    terms: Quadratic
    concave: bool = False
    argument: Quadratic | None = None
    entry: Callable[[Affine], Any] | None = None

    _rank: ClassVar[int] = 2

    def __repr__(self) -> str:
        return self.text

    def _refuse(self, operation: str) -> NoReturn:
        raise ModelError(f"{operation} of {self.text} is not affine; write {self.text} <= bound")

    def _sum(self, other: Any, text: str, *, subtract: bool = False, infinite: bool = False) -> Any:
        """A ``Magnitude``; or a ``Quadratic``, if the sum is fit for a cost only."""
        if isinstance(other, Quadratic):
            return as_quadratic(self, "a term") + (-other if subtract else other)
        if not isinstance(other, Magnitude):
            term = term_beside(self.branches[0], other, f"the term beside {self.text}", infinite=infinite)
            term = term.negated() if subtract != self.concave else term
            terms = self.terms + Quadratic((), term, term.text)
            return Magnitude(tuple(b.plus(term) for b in self.branches), self.cone, text, terms, self.concave)
        if (other.concave != subtract) != self.concave:
            tariff = "; to buy at one price and sell at a lower, write sell * e + (buy - sell) * lq.pos(e)"
            advice = tariff if any(term.one_sided for term in self.terms.fuels) else ""
            raise ModelError(
                f"{text} is not convex: it has a norm or an absolute value on both sides{advice}"
            )
        terms = attrs.evolve(self.terms + other.terms, text=text)
        if self.cone or other.cone or len(self.branches) * len(other.branches) > MAX_BRANCHES:
            return -terms if self.concave else terms
        branches = tuple(a.plus(b) for a in self.branches for b in other.branches)
        return Magnitude(branches, None, text, terms, self.concave)

    def __add__(self, other: Any) -> Any:
        if isinstance(other, int) and other == 0:
            return self
        return self._sum(other, f"{self.text} + {_text(other)}")

    __radd__ = __add__

    def __sub__(self, other: Any) -> Any:
        return self._sum(other, f"{self.text} - {grouped(_text(other))}", subtract=True)

    def __rsub__(self, other: Any) -> Any:
        return (-self)._sum(other, f"{_text(other)} - {grouped(self.text)}")

    def __neg__(self) -> "Magnitude":
        return Magnitude(self.branches, self.cone, f"-{grouped(self.text)}", self.terms, not self.concave)

    def __mul__(self, other: Any) -> "Magnitude":
        if isinstance(other := given_data(other), Symbolic) and not isinstance(other, Signal):
            raise ModelError(
                f"the product of {other!r} and {self.text} is not affine, nor convex in both: the factor of a norm "
                "or an absolute value must be a number, a Parameter or a function of t"
            )
        if means_matrix(other):
            self._refuse("the product with a matrix")
        what = f"the factor of {self.text}"
        refuse_series(self.branches[0], other, what)
        factor = as_labelled(other, what).vector(what, self.branches[0].axis.names)
        text = f"{grouped(describe(factor))}*{grouped(self.text)}"
        negative = not isinstance(factor, Signal) and bool((factor < 0).all())
        size: Data = combine(np.negative, factor) if negative else factor
        if self.cone or isinstance(size, Signal) or (size < 0).any():
            size = checked_multiple(size, self.text)
        cone = self.cone.times(size) if self.cone else None
        branches = tuple(b.times(size) for b in self.branches)
        return Magnitude(branches, cone, text, self.terms.times(size), self.concave != negative)

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> "Magnitude":
        return self * reciprocal(as_data(other, f"the divisor of {self.text}"), self.text)

    def __pow__(self, other: Any) -> Quadratic:
        if self.argument is None or real_number(other, f"the power of {self.text}") != 2:
            self._refuse("this power")
        return self.argument

    def _vector(self) -> Affine:
        """The e of a bare ``abs(e)`` or ``pos(e)``."""
        if self.entry is None:
            raise ModelError(
                f"{self.text} has no entries; take abs of each entry, as in abs(e[0]) + abs(e[1])"
            )
        return self.branches[0]

    def __getitem__(self, index: int) -> "Magnitude":
        form = self._vector()
        names = form.axis.names
        named = isinstance(index, int) and 0 <= index < len(names)
        return (self.entry or absolute)(
            form.entries(index, names[index] if named else f"{grouped(form.text)}[{index}]")
        )

    def __iter__(self) -> Iterator["Magnitude"]:
        shape = shape_of(self._vector().data)
        return iter([self[index] for index in range(shape[0])] if len(shape) > 1 else [self])

    def _bounded(self, symbol: str, other: Any) -> Relation:
        text = f"{self.text} {symbol} {_text(other)}"
        if symbol != (">=" if self.concave else "<="):
            raise ModelError(
                f"{text} is not convex: a norm or an absolute value can only be bounded from above. To stay "
                "out of a region, put lq.KeepOut(lq.norm(e) <= radius) among the constraints"
            )
        excess = self._sum(other, text, subtract=True, infinite=True)
        if isinstance(excess, Quadratic):
            return cast(Relation, excess <= 0)
        if excess.cone is None:
            return Relation(stacked(excess.branches), "below", text, two_sided=len(excess.branches) == 2)
        bound = excess.branches[0].scalar(f"; a norm has one bound, so {TABLE_ADVICE}")
        return Relation(stacked([bound, excess.cone]), "cone", text, norm_text=f"norm({excess.cone.text})")

    def __le__(self, other: Any) -> Relation:
        return self._bounded("<=", other)

    def __ge__(self, other: Any) -> Relation:
        return self._bounded(">=", other)

    def __eq__(self, other: object) -> Any:
        return self._bounded("==", other)

    __hash__ = Symbolic.__hash__


def _text(value: Any) -> str:
    if isinstance(value, AffineLike) and any(isinstance(e, Unknown) for e in value._affine.layout.extras):
        return value._affine.text
    return repr(value) if isinstance(value, Symbolic) else as_affine(value, "the bound", infinite=True).text


def absolute(form: Affine) -> Magnitude:
    """The absolute value of each entry."""
    text = f"abs({form.text})"
    terms, square = (
        Quadratic((), None, text, (NormTerm(form, True, text),)),
        squared(form, f"{text}**2", entrywise=True),
    )
    return Magnitude((form, form.negated()), None, text, terms, argument=square, entry=absolute)


def positive_part(form: Affine) -> Magnitude:
    """The larger of each entry and 0."""
    text = f"pos({form.text})"
    terms = Quadratic((), None, text, (NormTerm(form, True, text, one_sided=True),))
    zero = Affine(form.layout, combine(np.zeros_like, form.data), "0", form.axis)
    return Magnitude((form, zero), None, text, terms, entry=positive_part)


def euclidean(form: Affine) -> Magnitude:
    """The Euclidean norm. That of one entry is an absolute value, which needs no cone."""
    text = f"norm({form.text})"
    terms = Quadratic((), None, text, (NormTerm(form, False, text),))
    square = squared(form, f"{text}**2", entrywise=False)
    if not isinstance(form.data, Signal) and form.data.size == form.layout.width:
        return Magnitude((form, form.negated()), None, text, terms, argument=square)
    return Magnitude((_ZERO,), form, text, terms, argument=square)
