"""Affine expressions and parameters, with their operators."""

import functools
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, Self

import attrs
import numpy as np

from lqdsl.arrays import Floats, Sealed, assign, frozen
from lqdsl.errors import ModelError
from lqdsl.model.data.axes import UNNAMED, Axis, split_labels
from lqdsl.model.data.checks import brief, checked_name, real_array, real_number, show
from lqdsl.model.data.horizon import END, instant
from lqdsl.model.data.labelled import Labelled, as_labelled
from lqdsl.model.data.schedules import ValueAt
from lqdsl.model.data.signals import (
    Sampler,
    Signal,
    combine,
    given_data,
    holds,
    is_steady,
    means_matrix,
    shape_of,
)
from lqdsl.model.data.symbolic import NotAVector, Symbolic, grouped
from lqdsl.model.expressions.affine import Affine, AffineLike, as_affine, known
from lqdsl.model.expressions.factors import Factor, is_given
from lqdsl.model.expressions.forecasts import forecast_values
from lqdsl.model.expressions.layout import ColumnOrder, Rate, Slot
from lqdsl.model.expressions.norms import Magnitude, absolute, euclidean
from lqdsl.model.expressions.quadratic import product, squared
from lqdsl.model.expressions.relations import Relation
from lqdsl.model.expressions.samples import doubt_multiples, doubt_star, refuse_series, term_beside


class _Operators(AffineLike):
    """The algebra that expressions and parameters share."""

    __slots__ = ()
    _rank: ClassVar[int] = 1

    def _operand(self, other: Any, *, infinite: bool = False) -> Affine:
        return term_beside(self._affine, other, f"the operand of {self._affine.text}", infinite=infinite)

    def _factor(self, other: Any, what: str) -> Labelled:
        what = f"the {what} of {self._affine.text}"
        refuse_series(self._affine, other, what)
        return as_labelled(other, what)

    @property
    def T(self) -> Self:
        """The same expression: as in NumPy, a vector is its own transpose."""
        return self

    @property
    def shape(self) -> tuple[int, ...]:
        """``()`` for a scalar, ``(k,)`` for a vector."""
        return shape_of(self._affine.data)[:-1]

    def __add__(self, other: Any) -> Any:
        if self._outranked(other):
            return NotImplemented
        return Expression(self._affine.plus(self._operand(other)))

    def __radd__(self, other: Any) -> "Expression":
        if isinstance(other, int) and other == 0:
            return Expression(self._affine)
        return Expression(self._operand(other).plus(self._affine))

    def __sub__(self, other: Any) -> Any:
        if self._outranked(other):
            return NotImplemented
        return Expression(self._affine.minus(self._operand(other)))

    def __rsub__(self, other: Any) -> "Expression":
        return Expression(self._operand(other).minus(self._affine))

    def __neg__(self) -> "Expression":
        return Expression(self._affine.negated())

    def _star(self, other: Any, *, on_right: bool) -> Any:
        if self._outranked(other) or getattr(other, "__array_ufunc__", 0) is None:  # a Cost scales itself
            return NotImplemented
        if means_matrix(other) and self.shape not in ((), (1,)):
            return attrs.evolve(self._matrix_product(other, on_right=on_right), row=on_right)
        if _is_expression(other) and _is_given(self) and not _is_given(other):
            return Expression(self._operand(other).times(as_labelled(self, "the factor")))
        if not _is_given(other):
            inner = on_right and isinstance(self, Expression) and self._row
            return product(self._affine, self._operand(other), entrywise=not inner)
        factor = self._factor(other, "factor")
        result = Expression(self._affine.times(factor))
        doubt_star(self._affine, factor.data)
        return result

    def __mul__(self, other: Any) -> Any:
        return self._star(other, on_right=True)

    def __rmul__(self, other: Any) -> Any:
        return self._star(other, on_right=False)

    def __truediv__(self, other: Any) -> "Expression":
        if isinstance(other, Symbolic) and not isinstance(given_data(other), Signal):
            raise ModelError(f"dividing {self._affine.text} by {other!r} is not affine")
        return Expression(self._affine.over(self._factor(other, "divisor")))

    def __rtruediv__(self, other: Any) -> Any:
        return _computed(other / self._as_data()) if _is_given(self) else super().__rtruediv__(other)

    def _matrix_product(self, other: Any, *, on_right: bool) -> Any:
        if _is_given(self) and not _is_given(other):
            return Expression(
                self._operand(other).mapped(as_labelled(self, "the factor"), on_right=not on_right)
            )
        if not _is_given(other):
            return product(self._affine, self._operand(other), entrywise=False)
        matrix = as_labelled(other, f"the matrix that multiplies {self._affine.text}")
        return Expression(self._affine.mapped(matrix, on_right=on_right))

    def __matmul__(self, other: Any) -> Any:
        return self._matrix_product(other, on_right=True)

    def __rmatmul__(self, other: Any) -> Any:
        return self._matrix_product(other, on_right=False)

    def __pow__(self, other: Any) -> Any:
        text = self._affine.text
        power = real_number(other, f"the power of {text}")
        if power == 1:
            return self
        if _is_given(self):
            return _computed(self._as_data() ** power)
        if power != 2:
            raise ModelError(f"{grouped(text)}**{power:g} is not affine, and a cost may only have squares")
        return squared(self._affine, f"{text}**2" if text.isidentifier() else f"({text})**2", entrywise=True)

    def __abs__(self) -> Magnitude:
        return absolute(self._affine)

    def _compare(self, symbol: str, other: Any) -> Any:
        if self._outranked(other):
            return NotImplemented
        left, right = self._affine, self._operand(other, infinite=symbol != "==")
        g = right.minus(left) if symbol == ">=" else left.minus(right)
        text = f"{left.text} {symbol} {right.text}"
        doubt_multiples(g, text)
        return Relation(g, "equal" if symbol == "==" else "below", text)

    def __le__(self, other: Any) -> Any:
        return self._compare("<=", other)

    def __ge__(self, other: Any) -> Any:
        return self._compare(">=", other)

    def __eq__(self, other: object) -> Any:
        return self._compare("==", other)

    __hash__ = Symbolic.__hash__

    def __bool__(self) -> bool:
        return True

    def _numpy(self, function: Callable[..., Any], operands: Sequence[Any]) -> Any:
        if function is np.linalg.norm and len(operands) == 1:
            return euclidean(self._affine)
        if function is np.transpose and len(operands) == 1:
            return self
        if isinstance(function, np.ufunc) and all(map(_is_given, operands)):
            return _computed(function(*map(given_data, operands)))
        return super()._numpy(function, operands)

    def __array_function__(
        self, function: Callable[..., Any], types: object, operands: Sequence[Any], options: Mapping[str, Any]
    ) -> Any:
        if function in (np.hstack, np.concatenate) and len(operands) == 1 and not options:
            return Expression(as_affine(operands[0], f"the argument of numpy.{function.__name__}"))
        return super().__array_function__(function, types, operands, options)

    def _entry_names(self) -> tuple[str, ...]:
        return ()

    def __len__(self) -> int:
        shape = shape_of(self._affine.data)
        if len(shape) == 1:
            raise NotAVector(f"{self._affine.text} is a scalar, so it has no entries")
        return shape[0]

    def __iter__(self) -> Iterator["Expression"]:
        return iter([self[index] for index in range(len(self))])

    def _position(self, key: Any) -> int:
        names = self._entry_names()
        if isinstance(key, str) and key in names:
            return names.index(key)
        if not isinstance(key, bool):
            try:
                return operator.index(key)
            except TypeError:
                pass
        listed = f"; its entries are {', '.join(names)}" if names else ""
        raise ModelError(f"{self._affine.text} has no entry {brief(key)}{listed}")

    def __getitem__(self, key: int | str | slice | Sequence[int | str]) -> "Expression":
        form, names = self._affine, self._entry_names()
        if isinstance(key, slice):
            ends = ("" if end is None else str(end) for end in (key.start, key.stop))
            text = f"{grouped(form.text)}[{':'.join(ends)}{'' if key.step is None else f':{key.step}'}]"
            return Expression(form.entries(key, text), names[key])
        if isinstance(key, list | range) or (isinstance(key, np.ndarray) and key.ndim == 1):
            positions = [self._position(entry) for entry in key]
            chosen = form.entries(positions, f"{grouped(form.text)}[{positions}]")
            return Expression(chosen, tuple(names[position] for position in positions) if names else ())
        index = self._position(key)
        named = -len(names) <= index < len(names)
        return Expression(form.entries(index, names[index] if named else f"{grouped(form.text)}[{index}]"))


def _is_expression(value: Any) -> bool:
    return isinstance(value, AffineLike) or holds(value, lambda entry: isinstance(entry, AffineLike))


def _is_given(value: Any) -> bool:
    """Whether it involves nothing that the solver chooses, and so can multiply what does."""

    def chosen(entry: Any) -> bool:
        return (
            isinstance(entry, AffineLike)
            and not isinstance(entry, Parameter)
            and not is_given(entry._affine.layout)
        )

    return not (chosen(value) or holds(value, chosen))


def _computed(data: Any) -> "Expression":
    """What is no longer affine in its parameters."""
    return Expression(known(as_labelled(data, "the expression")))


@attrs.frozen(eq=False, repr=False)
class Expression(_Operators):
    """A scalar or a vector that is affine in the states, the inputs and the parameters.

    Expressions come from ``System.x`` and ``System.u``. They add, scale, multiply with matrices, index,
    slice and unpack. Comparing one with ``<=``, ``>=`` or ``==`` gives a relation.
    """

    _affine: Affine
    _names: tuple[str, ...] = ()
    _row: bool = False  # it is e * M for a numpy.matrix, whose product with the next vector is a scalar

    def __repr__(self) -> str:
        return self._affine.text

    def _entry_names(self) -> tuple[str, ...]:
        return self._names

    def at(self, t: Any) -> "Expression":
        """This expression of the state at one time, for a ``Link``."""
        form, space = self._affine, self._affine.layout.space
        time = instant(t, f"the time in {form.text}.at(t)")
        if space is None or form.layout.pins:
            raise ModelError(f"{form.text} has no state that is free to be pinned to t = {time:g}")
        if any(isinstance(extra, Rate) for extra in form.layout.extras):
            raise ModelError(f"{form.text} is a rate, which a Link cannot pin; a Waypoint can name it")
        if time is END and not is_steady(form.data):
            raise ModelError(
                f"{form.text} has a function of t, which cannot be pinned to END; use a Waypoint"
            )
        data, n = ValueAt(form.data, time) if isinstance(form.data, Signal) else form.data, len(space.states)
        if Sampler().at(data, 0.0)[..., n : form.layout.one].any():
            raise ModelError(f"{form.text} involves an input, which has no value at a single instant")
        pinned = combine(functools.partial(_pinned, n), data)
        layout = ColumnOrder(space, (*form.layout.extras, time))
        return Expression(Affine(layout, pinned, f"{grouped(form.text)}({time:g})", form.axis))


def _pinned(n: int, data: Floats) -> Floats:
    return np.concatenate([np.zeros_like(data[..., :n]), data[..., n:], data[..., :n]], axis=-1)


@attrs.frozen(eq=False, repr=False)
class Parameter(_Operators, Sealed):
    """A number, a vector or a matrix that can be set anew for each solve.

    It enters expressions as a constant does. It may stand for a target, a bound, a reference, a price, a weight,
    A, B or the drift, or for entries of those.

    Attributes:
        name: The keyword that sets it.
        value: Its default: a finite number, or a vector of shape (k,), which may be a dict or a Series by name.
            Or a matrix. In ``lq.table``, its first axis runs over the times.

    Examples:
        >>> top = lq.Parameter("top", 0.7)
        >>> family = lq.Problem(cart, horizon=2, cost=lq.Cost(R=1), waypoints=ends, constraints=[speed <= top])
        >>> round(family.compile().solve(top=1.0).cost, 4)
        1.5
    """

    name: str
    value: Any
    _slot: Slot = attrs.field(init=False)

    def __attrs_post_init__(self) -> None:
        name = checked_name(self.name, "Parameter: the name")
        value, axis = _constant(self.value, f"Parameter {name!r}: the value")
        if value.ndim > 3 or (value.ndim > 1 and axis):
            raise ModelError(
                f"Parameter {name!r} must be a number, a vector, a plain matrix, or a matrix for each time of a "
                f"table, but has shape {value.shape}"
            )
        assign(self, name=name, value=value, _slot=Slot(name, value, labels=axis.names, order=axis.names))

    @property
    def _flat(self) -> Affine:
        slot, size = self._slot, self.value.size
        rows = np.eye(size, size + 1, 1)[[slot.labels.index(name) for name in slot.order] or slice(None)]
        axis = Axis(slot.order, "labels") if slot.order else UNNAMED
        return Affine(
            ColumnOrder(None, (slot,)), frozen(rows if self.value.ndim else rows[0]), self.name, axis
        )

    @property
    def _affine(self) -> Affine:  # type: ignore[override]
        if self.value.ndim > 1:
            raise ModelError(
                f"Parameter {self.name!r} must be a number or a vector, but has shape {self.value.shape}. "
                "A matrix multiplies with @. For a vector at each of several times, use lq.table(times, parameter)"
            )
        return self._flat

    def _as_data(self) -> Any:
        return super()._as_data() if self._slot.labels else Factor(self._slot)

    def _entry_names(self) -> tuple[str, ...]:
        return self._affine.axis.names

    @property
    def shape(self) -> tuple[int, ...]:
        """That of its value."""
        return tuple(self.value.shape)

    @property
    def T(self) -> Any:
        """The transpose of a matrix."""
        if self.value.ndim < 2:
            return self
        return combine(np.matrix_transpose, self._as_data(), text=f"{self.name}.T")

    def __repr__(self) -> str:
        return f"Parameter({self.name!r}, {show(np.asarray(self.value))})"


def _as_matrix_does(name: str) -> Callable[..., Any]:
    """An operator of ``Parameter``. A matrix is no affine form, so it acts as the signal of its value."""
    inherited, reflected = getattr(_Operators, name), f"__{name[3:] if name[2] == 'r' else 'r' + name[2:]}"

    @functools.wraps(inherited)
    def method(self: Parameter, *operands: Any) -> Any:
        if self.value.ndim < 2 and not any(
            isinstance(each, Parameter) and each.value.ndim > 1 for each in operands
        ):
            return inherited(self, *operands)
        result = getattr(self._as_data(), name)(*map(given_data, operands))
        return getattr(operands[0], reflected)(self._as_data()) if result is NotImplemented else result

    return method


for _name in ["add", "radd", "sub", "rsub", "mul", "rmul", "matmul", "rmatmul", "truediv", "neg", "getitem"]:
    setattr(Parameter, f"__{_name}__", _as_matrix_does(f"__{_name}__"))


def _constant(value: Any, what: str) -> tuple[Floats, Axis]:
    """Finite numbers, with a row or a column as a flat vector, and their labels."""
    entries, axes = split_labels(value, what)
    array = real_array(entries, what)
    return array.ravel() if array.ndim == 2 and 1 in array.shape else array, Labelled(array, axes).along


def parameter_of(slot: Slot) -> Parameter:
    """The parameter that a slot belongs to, interchangeable with the one that the user declared."""
    places = [slot.labels.index(name) for name in slot.order] or slice(None)
    parameter = Parameter(slot.name, slot.value[places] if slot.value.ndim else slot.value)
    assign(parameter, _slot=slot)
    return parameter


def parameter_value(slot: Slot, given: object) -> Floats:
    """A new value for a parameter: checked, flat, and in the order of ``slot.order``."""
    what = f"Parameter {slot.name!r}: the value"
    value, axis = _constant(given if slot.forecast is None else forecast_values(slot, given, what), what)
    if (order := axis.order(slot.order, what)) is not None:
        value = value[order]
    if (
        value.shape not in (slot.value.shape, slot.value.squeeze().shape)
        and not value.size == slot.value.size == 1
    ):
        raise ModelError(
            f"Parameter {slot.name!r} must have shape {slot.value.shape}, but is given shape {value.shape}"
        )
    return value.ravel()


def slot_columns(slot: Slot, given: object) -> Floats:
    """The same in the order of the slot's columns."""
    value = parameter_value(slot, given)
    return value if slot.labels == slot.order else value[[slot.order.index(name) for name in slot.labels]]
