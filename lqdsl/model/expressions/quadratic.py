"""Convex expressions for costs: squares, absolute values and norms, and an affine rest."""

import functools
from collections.abc import Iterator
from typing import Any, ClassVar, NoReturn, cast

import attrs
import numpy as np

from lqdsl.arrays import Floats, Sealed
from lqdsl.errors import ModelError
from lqdsl.model.data.checks import TABLE_ADVICE, real_array, shorten
from lqdsl.model.data.labelled import as_labelled
from lqdsl.model.data.signals import (
    BadValue,
    Data,
    Derived,
    Signal,
    as_data,
    combine,
    describe,
    given_data,
    product_degree,
    shape_of,
)
from lqdsl.model.data.symbolic import Symbolic, grouped
from lqdsl.model.data.weights import checked_multiple, checked_weight
from lqdsl.model.expressions.affine import Affine, AffineLike, as_affine, as_rows, matched, reciprocal
from lqdsl.model.expressions.cones import bounded_squares
from lqdsl.model.expressions.layout import Unknown
from lqdsl.model.expressions.relations import refuse_pins
from lqdsl.model.expressions.samples import term_beside

# One factor of a product counts as a multiple of the other if it is so up to this share of its terms.
_PROPORTIONAL = 1e-12
_UNIT = np.array(1.0)
# A sum of k absolute values takes 2^k rows.
MAX_BRANCHES = 256


@attrs.frozen(eq=False)
class Square(Sealed):
    """``form' weight form``, where a scalar weight is that multiple of the identity.

    Attributes:
        entrywise: Whether it came from ``e ** 2``, which for a vector is a vector and no cost as yet.
        text: As the user wrote it.
    """

    form: Affine
    weight: Data = _UNIT
    entrywise: bool = False
    text: str = attrs.field(default="", converter=shorten)


@attrs.frozen(eq=False)
class NormTerm(Sealed):
    """``weight * norm(form)``, or ``weight * abs(form)`` if it is ``entrywise``, or ``weight * pos(form)``."""

    form: Affine
    entrywise: bool
    text: str = attrs.field(converter=shorten)
    weight: Data = _UNIT
    one_sided: bool = False


@attrs.frozen(eq=False, repr=False)
class Quadratic(Symbolic):
    """A sum of squares, of absolute values and norms, and of an affine rest."""

    squares: tuple[Square, ...]
    rest: Affine | None
    text: str = attrs.field(converter=shorten)
    fuels: tuple[NormTerm, ...] = ()

    _rank: ClassVar[int] = 3

    def __repr__(self) -> str:
        return self.text

    def _refuse(self, operation: str) -> NoReturn:
        raise ModelError(f"{operation} of {self.text} is neither affine nor a convex quadratic")

    def __add__(self, other: Any) -> "Quadratic":
        if isinstance(other, int) and other == 0:
            return self
        term = as_quadratic(other, f"the term added to {self.text}")
        rest = self.rest.plus(term.rest) if self.rest and term.rest else self.rest or term.rest
        return Quadratic(
            self.squares + term.squares, rest, f"{self.text} + {term.text}", self.fuels + term.fuels
        )

    __radd__ = __add__

    def __sub__(self, other: Any) -> "Quadratic":
        if isinstance(other, Quadratic):
            return -other
        if isinstance(other, Symbolic) and not isinstance(other, AffineLike | Signal):
            return self + as_quadratic(-cast(Any, other), f"the term taken from {self.text}")
        term = as_affine(other, f"the term taken from {self.text}")
        rest = self.rest.minus(term) if self.rest else term.negated()
        return Quadratic(self.squares, rest, f"{self.text} - {grouped(term.text)}", self.fuels)

    def __neg__(self) -> NoReturn:
        kind = "a square" if self.squares else "a norm"
        raise ModelError(f"minus {grouped(self.text)} is not convex: {kind} needs a factor of 0 or more")

    def __rsub__(self, other: Any) -> NoReturn:
        self.__neg__()

    def __mul__(self, other: Any) -> "Quadratic":
        if isinstance(other := given_data(other), Symbolic) and not isinstance(other, Signal):
            self._refuse(f"the product with {other!r}")
        return self.times(checked_multiple(as_data(other, f"the factor of {self.text}"), self.text))

    def times(self, factor: Data) -> "Quadratic":
        """The product with a factor that is known not to be negative."""
        squares = tuple(
            attrs.evolve(
                square,
                weight=combine(scaled, factor, square.weight, product=True),
                text=f"{grouped(describe(factor))}*{square.text}",
            )
            for square in self.squares
        )
        rest = self.rest.times(factor) if self.rest else None
        fuels = tuple(_heavier(fuel, factor) for fuel in self.fuels)
        return Quadratic(squares, rest, f"{grouped(describe(factor))}*{grouped(self.text)}", fuels)

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> "Quadratic":
        return self * reciprocal(as_data(other, f"the divisor of {self.text}"), self.text)

    def _vector(self) -> Square:
        if self.rest or self.fuels or len(self.squares) != 1 or not self.squares[0].entrywise:
            raise ModelError(f"{self.text} has no entries; for a sum of squares, use lq.sum_squares")
        return self.squares[0]

    def __getitem__(self, index: int) -> "Quadratic":
        square = self._vector()
        entry = square.form.entries(index, f"{grouped(square.form.text)}[{index}]")
        text = f"({self.text})[{index}]"
        return Quadratic((attrs.evolve(square, form=entry, text=text),), None, text)

    def __iter__(self) -> Iterator["Quadratic"]:
        shape = shape_of(self._vector().form.data)
        return iter([self[index] for index in range(shape[0])] if len(shape) > 1 else [self])

    def __matmul__(self, other: Any) -> Any:
        what, entries = f"the weights of {self.text}", list(self)
        weights = real_array(as_labelled(other, what).vector(what, self._vector().form.axis.names), what)
        if weights.shape != (len(entries),):
            raise ModelError(
                f"the weights of {self.text} must have shape ({len(entries)},), not {weights.shape}"
            )
        return sum(entry * weight for entry, weight in zip(entries, weights, strict=True))

    __rmatmul__ = __matmul__

    def __le__(self, other: Any) -> Any:
        if self.fuels or (isinstance(other, Symbolic) and not isinstance(other, AffineLike | Signal)):
            if not self.fuels:
                raise ModelError(
                    f"{self.text} <= {other!r} is not convex: the bound of a square must be affine"
                )
            raise ModelError(
                f"{self.text} is not a single cone, so it can be a cost but not a constraint: a norm may be "
                f"added to affine terms only, and absolute values may take up to the limit of {MAX_BRANCHES} rows"
            )
        bound = term_beside(self.squares[0].form, other, f"the bound of {self.text}", infinite=True)
        text = f"{self.text} <= {bound.text}"
        squares = [(square.form, square.weight, square.entrywise) for square in self.squares]
        if squares[0][2]:
            bound = matched(self.squares[0].form, bound)[1]
        return bounded_squares(squares, bound.minus(self.rest) if self.rest else bound, self.text, text)

    def __ge__(self, other: Any) -> NoReturn:
        raise ModelError(
            f"a lower bound on {self.text} is not convex: a square can only be bounded from above. "
            "To stay outside a region, use lq.KeepOut"
        )

    def __eq__(self, other: object) -> NoReturn:
        raise ModelError(f"an equality on {self.text} is not convex: a square can only be bounded from above")

    __hash__ = Symbolic.__hash__


def _heavier(fuel: NormTerm, factor: Data) -> NormTerm:
    text = f"{grouped(describe(factor))}*{fuel.text}"
    if isinstance(factor, Signal):
        return attrs.evolve(fuel, weight=combine(scaled, factor, fuel.weight, product=True), text=text)
    return attrs.evolve(fuel, form=fuel.form.times(factor), text=text)


def scalar_cost(expression: Any, what: str = "the cost") -> Quadratic:
    """A convex expression that has one entry and no pinned state."""
    cost = as_quadratic(expression, what)
    advice = f"; add them up with sum(...) or lq.sum_squares(...), or, {TABLE_ADVICE}"
    squares = tuple(
        Square(s.form.scalar(advice), s.weight, text=s.text) if s.entrywise else s for s in cost.squares
    )
    fuels = tuple(attrs.evolve(f, form=f.form.scalar(advice)) if f.entrywise else f for f in cost.fuels)
    cost = Quadratic(squares, cost.rest.scalar(advice) if cost.rest else None, cost.text, fuels)
    for form in parts_in(cost):
        refuse_pins(form.layout, cost.text)
    return cost


def parts_in(cost: Quadratic) -> list[Affine]:
    """The affine forms that it is made of."""
    forms = [square.form for square in cost.squares] + [fuel.form for fuel in cost.fuels]
    return forms if cost.rest is None else [*forms, cost.rest]


def as_quadratic(value: Any, what: str) -> Quadratic:
    """A convex or an affine expression as a ``Quadratic``."""
    if isinstance(value, Quadratic):
        return value
    if isinstance(value, Symbolic) and not isinstance(value, AffineLike | Signal):
        magnitude: Any = value
        if magnitude.concave:
            raise ModelError(
                f"{what}, {value!r}, is not convex: a norm or an absolute value needs a factor of 0 or more"
            )
        return attrs.evolve(cast(Quadratic, magnitude.terms), text=magnitude.text)
    form = as_affine(value, what)
    return Quadratic((), form, form.text)


def squared(form: Affine, text: str, *, entrywise: bool) -> Quadratic:
    """The squares of the entries of a form, apart or summed."""
    return Quadratic((Square(form, entrywise=entrywise, text=text),), None, text)


def product(left: Affine, right: Affine, *, entrywise: bool) -> Quadratic:
    """``left * right`` or ``left @ right``, if one is a semidefinite multiple of the other."""
    text = f"{grouped(left.text)}{'*' if entrywise else ' @ '}{grouped(right.text)}"
    layout = left.layout.joined(right.layout)
    left, right, _ = matched(left, right)
    if left.data is right.data:
        return squared(left, text, entrywise=entrywise)
    refusal = ModelError(f"{text} is not affine, nor the square of one expression")
    if names := [extra.name for extra in layout.extras if isinstance(extra, Unknown)]:
        refusal = ModelError(
            f"{text} is not convex: the Variable {names[0]!r} can be added to a state or an input, "
            "or be squared, but cannot multiply one"
        )
    for multiple, base in sorted([(left, right), (right, left)], key=lambda p: isinstance(p[1].data, Signal)):
        operation = functools.partial(_ratio, layout.one, entrywise, str(refusal))
        operands = (multiple.within(layout), base.within(layout))
        try:
            if isinstance(base.data, Signal):
                # A ratio of polynomials is no polynomial, unless both are constant between their breaks.
                degree = 0 if product_degree(*operands) == 0 else None
                weight: Data = Derived(operation, operands, degree, text)
            else:
                weight = combine(operation, *operands)
        except ModelError:
            continue
        return Quadratic(
            (Square(base, checked_weight(weight, f"the weight in {text}"), entrywise, text),), None, text
        )
    raise refusal


def _ratio(one: int, scalar: bool, refusal: str, multiple: Floats, base: Floats) -> Floats:
    """The symmetric part of the W with ``multiple = W @ base``; a number if ``scalar``."""
    multiple, base = as_rows(multiple), as_rows(base)
    if multiple.shape != base.shape or not (np.isfinite(multiple).all() and np.isfinite(base).all()):
        raise ModelError(refusal)
    if scalar:
        multiple, base = multiple.reshape(len(base), 1, -1), base.reshape(len(base), 1, -1)
    # The constant is left out of the fit, since a large reference would swamp the rest.
    weight = np.delete(multiple, one, axis=2) @ np.linalg.pinv(np.delete(base, one, axis=2))
    size = np.abs(weight).max(axis=2, keepdims=True) * np.abs(base).sum(axis=1, keepdims=True)
    bad = ~(np.abs(weight @ base - multiple) <= _PROPORTIONAL * size).all(axis=(1, 2))
    if bad.any():
        raise BadValue(refusal, int(bad.argmax()))
    return np.asarray(weight[:, 0, 0] if scalar else 0.5 * weight + 0.5 * weight.swapaxes(1, 2))


def scaled(factor: Floats, values: Floats) -> Floats:
    """Values over time, each multiplied by the number for its time."""
    return factor.reshape(-1, *(1,) * (values.ndim - 1)) * values
