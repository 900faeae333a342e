"""Data that may vary with time: a plain array, or a ``Signal`` that is evaluated when a problem is built.

A function is never called before its window is known, so a signal has no shape until then. The operations
passed to ``combine`` therefore check shapes themselves, on arrays whose first axis is time.
"""

import contextvars
import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NoReturn, TypeAlias

import attrs
import numpy as np

from lqdsl.arrays import Floats, assign, frozen
from lqdsl.errors import ModelError
from lqdsl.form.dates import Calendar, when
from lqdsl.model.data.arithmetic import (
    ARITHMETIC,
    entry,
    entrywise,
    matrix_product,
    matrix_star,
    reordered,
    stack,
)
from lqdsl.model.data.axes import UNNAMED, Axes, Match, match_entries, match_factors, split_labels
from lqdsl.model.data.calls import Calls
from lqdsl.model.data.checks import brief, naming, real_array, real_number, shorten, show
from lqdsl.model.data.foreign import is_matrix
from lqdsl.model.data.horizon import instant, listed_times
from lqdsl.model.data.settling import Moment, Settler, Settles, is_waiting
from lqdsl.model.data.symbolic import NotAVector, Symbolic, grouped

Data: TypeAlias = "Floats | Signal"

_MAX_NESTING = 2  # a list of rows of entries
_TRIAL_TIMES = (1.0, 0.5, 0.1, 2.0, 10.0, 100.0, 1000.0)
# While a function of the user's runs: what places the tables that it calls.
_PLACING = contextvars.ContextVar[Settler | None]("placing", default=None)


@attrs.frozen(eq=False, repr=False)
class Signal(Symbolic, Settles):
    """An array-valued function of time, with arithmetic. Call it with a time to get its value."""

    text: str = attrs.field(init=False, default="t")
    # The degree between breaks, if it is a piecewise polynomial.
    degree: int | None = attrs.field(init=False, default=None)
    breaks: frozenset[float] = attrs.field(init=False, default=frozenset())
    # The labels along each axis of a value, if it has any.
    axes: Axes = attrs.field(init=False, default=())
    _is_matrix: bool = attrs.field(init=False, default=False)
    # Whether it is constant in time, and only waits for a calendar or for the values of parameters.
    steady: bool = attrs.field(init=False, default=False)
    # The names of the parameters that it depends on.
    parameters: frozenset[str] = attrs.field(init=False, default=frozenset())
    # Its degree in those, if it is known to be a polynomial in them.
    order: float = attrs.field(init=False, default=math.inf)

    def _operands(self) -> Sequence[Data]:
        return ()

    def _evaluate(self, times: Floats, operands: Sequence[Floats], sampler: "Sampler") -> Floats:
        """The values, of shape (times, *shape), given those of the operands."""
        raise NotImplementedError

    def __call__(self, t: Any) -> Any:
        time, settler = instant(t, "the time"), _PLACING.get() or Settler(None)
        if isinstance(time, Moment):
            settler = Settler(self._calendar(time))
        return Sampler(rounded=_PLACING.get() is None).at(settler(self), float(settler(time)))[()]

    def _calendar(self, moment: Moment) -> Calendar:
        """That of its first dated table, by which a date is read outside a problem."""
        pending: list[Any] = [self]
        while pending:
            if isinstance(calendar := getattr(item := pending.pop(), "calendar", None), Calendar):
                return calendar
            pending += [part for part in item._parts() if isinstance(part, Signal)]
        raise moment.without_calendar()

    def __repr__(self) -> str:
        return self.text

    def _refuse(self, operation: str) -> NoReturn:
        raise ModelError(
            f"{operation} cannot be applied to {self.text}; use lq.phases for cases, lq.table for samples, "
            "or write lambda t: ..."
        )

    def _binary(self, symbol: str, other: Any, *, reflected: bool = False) -> Any:
        if self._outranked(other):
            return NotImplemented
        matrix = self._is_matrix or means_matrix(other)
        inner = symbol == "@" or (symbol == "*" and matrix)
        operands = (other, self) if reflected else (self, other)
        data, axes = _matched(operands, self.text, match_factors if inner else match_entries)
        operation: Callable[..., Floats] = matrix_product if symbol == "@" else matrix_star
        if not inner:
            operation = functools.partial(entrywise, ARITHMETIC[symbol])
        first, second = map(describe, data)
        if symbol in "+-":
            text = f"{first} {symbol} {grouped(second) if symbol == '-' else second}"
            result = combine(operation, *data, text=text)
        else:
            degree = None if symbol == "/" and degree_of(data[1]) != 0 else product_degree(*data)
            result = Derived(operation, data, degree, f"{grouped(first)}{symbol}{grouped(second)}")
            assign(
                result, order=math.inf if symbol == "/" and order_of(data[1]) else sum(map(order_of, data))
            )
        assign(result, axes=axes, _is_matrix=matrix)
        return result

    def _alike(self, result: Data) -> Data:
        """A new signal that has the same entries as this one, with their labels."""
        assign(result, axes=self.axes, _is_matrix=self._is_matrix)
        return result

    def __getitem__(self, key: int | str | slice | tuple[int | str, int | str | slice]) -> Any:
        if isinstance(key, tuple) and len(key) == 2 and not isinstance(key[0], slice):
            return self[key[0]][key[1]]
        text, axis = f"{grouped(self.text)}[{key!r}]", self.axes[0] if self.axes else UNNAMED
        if isinstance(key, str) and key in axis.names:
            text, key = key, axis.names.index(key)
        if not isinstance(key, int | np.integer | slice):
            listed = f"; its entries are {', '.join(axis.names)}" if axis else ""
            raise ModelError(f"{self.text} has no entry {brief(key)}{listed}")
        result = combine(functools.partial(entry, key, self.text), self, text=text)
        kept = (attrs.evolve(axis, names=axis.names[key]),) if axis and isinstance(key, slice) else ()
        assign(result, axes=kept + self.axes[1:])
        return result

    def __iter__(self) -> NoReturn:
        raise NotAVector(f"{self.text} cannot be unpacked; take each entry by its position or its name")

    def __add__(self, other: Any) -> Any:
        return self._binary("+", other)

    def __radd__(self, other: Any) -> Any:
        return self._binary("+", other, reflected=True)

    def __sub__(self, other: Any) -> Any:
        return self._binary("-", other)

    def __rsub__(self, other: Any) -> Any:
        return self._binary("-", other, reflected=True)

    def __mul__(self, other: Any) -> Any:
        return self._binary("*", other)

    def __rmul__(self, other: Any) -> Any:
        return self._binary("*", other, reflected=True)

    def __truediv__(self, other: Any) -> Any:
        return self._binary("/", other)

    def __rtruediv__(self, other: Any) -> Any:
        return self._binary("/", other, reflected=True)

    def __matmul__(self, other: Any) -> Any:
        return self._binary("@", other)

    def __rmatmul__(self, other: Any) -> Any:
        return self._binary("@", other, reflected=True)

    def __neg__(self) -> Any:
        return self._alike(combine(np.negative, self, text=f"-{grouped(self.text)}"))

    def __abs__(self) -> Any:
        return self._numpy(np.absolute, (self,))

    def __pow__(self, other: Any) -> Any:
        power = real_number(other, f"the power of {self.text}")
        whole = power >= 0 and power.is_integer()
        degree = self.degree * int(power) if whole and self.degree is not None else None
        operation = functools.partial(entrywise, np.power)
        return self._alike(
            Derived(operation, (self, np.array(power)), degree, f"{grouped(self.text)}**{power:g}")
        )

    def __le__(self, other: Any) -> Any:
        if self._outranked(other):
            return NotImplemented
        raise ModelError(
            f"comparing {self.text} with {brief(other)} involves no state or input; "
            "for data that change at a time, use lq.phases({0: before, time: after}), "
            "and to limit a constraint in time, give it during=(start, end)"
        )

    __ge__ = __lt__ = __gt__ = __le__

    def __eq__(self, other: object) -> Any:
        return self <= other if isinstance(other, int | float | np.number | np.ndarray) else NotImplemented

    __hash__ = Symbolic.__hash__

    def _numpy(self, function: Callable[..., Any], operands: Sequence[Any]) -> Any:
        if not isinstance(function, np.ufunc) or function.nout != 1 or function is np.square:
            return super()._numpy(function, operands)
        data, axes = _matched(operands, f"numpy.{function.__name__}", match_entries)
        text = f"{function.__name__}({', '.join(map(describe, data))})"
        result = Derived(functools.partial(entrywise, function), data, None, text)
        assign(result, axes=axes)
        return result


def means_matrix(value: object) -> bool:
    """Whether it is, or was made from, a ``numpy.matrix`` or its like, to which ``*`` is the matrix product."""
    return value._is_matrix if isinstance(value, Signal) else is_matrix(value)


def _matched(operands: Sequence[Any], owner: str, match: Match) -> tuple[tuple[Data, ...], Axes]:
    """The operands of an operation with their labelled entries in place, and the labels of its result."""
    what = f"the operand of {owner}"
    given = [(each, each.axes) if isinstance(each, Signal) else split_labels(each, what) for each in operands]
    orders, axes = match([axes for _, axes in given], what)
    data = [value if isinstance(value, Signal) else as_data(value, what) for value, _ in given]
    return tuple(
        combine(functools.partial(reordered, order), each, text=describe(each)) if any(order) else each
        for each, order in zip(data, orders, strict=True)
    ), axes


@attrs.frozen(eq=False, repr=False, init=False)
class Derived(Signal):
    """The result of an operation on other data."""

    operation: Callable[..., Floats]
    operands: tuple[Data, ...]

    def __init__(
        self, operation: Callable[..., Floats], operands: tuple[Data, ...], degree: int | None, text: str
    ) -> None:
        assign(self, operation=operation, operands=operands)
        assign(self, text=shorten(text), breaks=breaks_of(operands), axes=(), _is_matrix=False)
        steady = all(map(is_steady, operands))
        assign(self, degree=0 if steady else degree, steady=steady, parameters=parameters_of(operands))
        assign(self, order=math.inf)

    def _operands(self) -> Sequence[Data]:
        return self.operands

    def _parts(self) -> Sequence[Any]:
        return self.operands

    def _settled(self, parts: Sequence[Any], settler: Settler) -> Any:
        if all(new is old for new, old in zip(parts, self.operands, strict=True)):
            return self
        if any(isinstance(part, Signal) for part in parts):
            assign(result := Derived(self.operation, tuple(parts), self.degree, self.text), order=self.order)
            return self._alike(result)
        with naming(parameters_text(self.parameters) or self.text):
            return sealed(combine(self.operation, *parts))

    def _evaluate(self, times: Floats, operands: Sequence[Floats], sampler: "Sampler") -> Floats:
        try:
            return self.operation(*operands)
        except BadValue as error:
            raise ModelError(
                str(error) if self.steady else f"at {when(times[error.index], '.9g')}, {error}"
            ) from None


class BadValue(ModelError):
    """Raised by an operation for one of its times, which is known to it only by its index."""

    def __init__(self, message: str, index: int = 0) -> None:
        super().__init__(message)
        self.index = index


@attrs.frozen(eq=False, repr=False)
class Varying(Signal):
    """A function of one float t, with the times at which it jumps or has a kink.

    Attributes:
        function: Returns a number or an array, of the same shape at all times.
        jumps: Times that become breaks of the approximation. At each, the function may take either side.

    Examples:
        >>> gust = lq.Varying(lambda t: [0, 0.5 if t < 1 else 0], jumps=[1])
        >>> lq.System(cart.A, cart.B, drift=gust).drift(0.5)
        array([0. , 0.5])
    """

    function: Callable[[float], Any]
    jumps: Iterable[Any] = ()
    _placing: Settler | None = attrs.field(default=None, kw_only=True, alias="_placing")

    def __attrs_post_init__(self) -> None:
        if not callable(self.function):
            raise ModelError(f"Varying: the function must be callable, but is {brief(self.function)}")
        times = listed_times(self.jumps, "Varying: jumps")
        name = str(getattr(self.function, "__name__", "f"))
        assign(self, jumps=tuple(sorted(set(times))), text=f"{name if name.isidentifier() else 'f'}(t)")
        assign(self, breaks=frozenset(float(time) for time in times if not is_waiting(time)))
        if isinstance(self.function, Signal):
            assign(self.function._alike(self), breaks=self.breaks | self.function.breaks)

    def _evaluate(self, times: Floats, operands: Sequence[Floats], sampler: "Sampler") -> Floats:
        token = _PLACING.set(self._placing or Settler(None))
        try:
            return sampler.call(self.function, self.text, times)
        finally:
            _PLACING.reset(token)

    def _parts(self) -> Sequence[Any]:
        return (self.function,) if isinstance(self.function, Signal) else ()

    def _settled(self, parts: Sequence[Any], settler: Settler) -> Any:
        jumps, function = settler(tuple(self.jumps)), parts[0] if parts else self.function
        if isinstance(function, np.ndarray):
            return function
        if function is self.function and settler.calendar in (None, self._placing and self._placing.calendar):
            return self
        placing = self._placing if settler.calendar is None else Settler(settler.calendar)
        assign(self._alike(placed := Varying(function, jumps, _placing=placing)), text=self.text)
        return placed


class Sampler(Calls):
    """Evaluates data."""

    def at(self, data: Data, time: float) -> Floats:
        """The value at one time."""
        return self(data, np.array([time]))[0, ...] if isinstance(data, Signal) else data

    def __call__(self, data: Data, times: Floats) -> Floats:
        """The values at an array of times; shape (len(times), *shape)."""
        done: dict[int, Floats] = {}
        pending = [data]
        # A loop, not recursion: a long sum is as deep as it is long.
        with np.errstate(all="ignore"):
            while pending:
                node = pending[-1]
                if isinstance(node, Signal):
                    operands = node._operands()
                    missing = [operand for operand in operands if id(operand) not in done]
                    if missing:
                        pending += missing
                        continue
                    if id(node) not in done:
                        done[id(node)] = node._evaluate(times, [done[id(o)] for o in operands], self)
                else:
                    done[id(node)] = np.broadcast_to(node, (len(times), *node.shape))
                pending.pop()
        return done[id(data)]


def as_data(value: Any, what: str, *, infinite: bool = False, depth: int = 0) -> Data:
    """An array-like, a function of t, or a list that holds such functions, as data.

    Labels that would be lost are refused: ``as_labelled`` is for callers that can match them.
    """
    value = given_data(value)
    if isinstance(value, Signal):
        for axis in value.axes:
            axis.order((), f"{what}, {value.text},")
        return value
    if isinstance(value, Symbolic):
        raise ModelError(
            f"{what} must be numbers, a Parameter or a function of t, but is the expression {value!r}"
        )
    if callable(value):
        return Varying(value)
    try:
        return real_array(value, what, infinite=infinite)
    except ModelError:
        if depth >= _MAX_NESTING or not holds(value, lambda e: callable(e) or isinstance(e, Symbolic)):
            raise
    entries = [as_data(part, what, infinite=infinite, depth=depth + 1) for part in value]
    return combine(functools.partial(stack, what), *entries, text=f"[{', '.join(map(describe, entries))}]")


def given_data(value: Any) -> Any:
    """A ``Parameter``, or an expression of such alone, as a signal; anything else as it is."""
    return data if isinstance(value, Symbolic) and (data := value._as_data()) is not None else value


def is_steady(data: Data) -> bool:
    """Whether it is constant in time."""
    return not isinstance(data, Signal) or data.steady


def parameters_of(data: Iterable[Data]) -> frozenset[str]:
    """The names of the parameters that they depend on."""
    return frozenset().union(*(item.parameters for item in data if isinstance(item, Signal)))


def parameters_text(names: Iterable[str]) -> str:
    """How a message calls some parameters."""
    listed = sorted(map(repr, names))
    return f"Parameter{'s' if len(listed) > 1 else ''} {', '.join(listed)}" if listed else ""


def holds(value: Any, test: Callable[[Any], bool], depth: int = 0) -> bool:
    """Whether a list, or a list of lists, has an entry that passes the test."""
    is_list = isinstance(value, list | tuple) or (
        isinstance(value, np.ndarray) and value.dtype == object and value.ndim > 0
    )
    return is_list and depth < _MAX_NESTING and any(test(e) or holds(e, test, depth + 1) for e in value)


def combine(operation: Callable[..., Floats], *operands: Data, product: bool = False, text: str = "") -> Data:
    """Apply an operation that is linear in its operands together, or in each of them if ``product``."""
    arrays = [operand[None] for operand in operands if not isinstance(operand, Signal)]
    if len(arrays) == len(operands):
        try:
            with np.errstate(all="ignore"):
                return operation(*arrays)[0, ...]
        except BadValue as error:
            raise ModelError(str(error)) from None
    degrees = [degree_of(operand) for operand in operands]
    known = [degree for degree in degrees if degree is not None]
    degree = None if len(known) < len(degrees) else sum(known) if product else max(known)
    result = Derived(operation, operands, degree, text or "f(t)")
    assign(result, order=(sum if product else max)(map(order_of, operands)))
    return result


def order_of(data: Data) -> float:
    """The degree in the parameters; infinite if it is no polynomial in them."""
    return data.order if isinstance(data, Signal) and data.parameters else 0


def degree_of(data: Data) -> int | None:
    """The degree between breaks, or ``None`` for data that can only be sampled."""
    return data.degree if isinstance(data, Signal) else 0


def product_degree(left: Data, right: Data) -> int | None:
    """The degree of a product."""
    first, second = degree_of(left), degree_of(right)
    return None if first is None or second is None else first + second


def breaks_of(data: Iterable[Data]) -> frozenset[float]:
    """All the known breaks."""
    return frozenset().union(*(item.breaks for item in data if isinstance(item, Signal)))


def shape_of(data: Data) -> tuple[int, ...]:
    """The shape of one value. A signal is tried at a few times, since it may be undefined at some."""
    if not isinstance(data, Signal):
        return data.shape
    errors = []
    for time in (0.0, *sorted(data.breaks)[:3], *_TRIAL_TIMES):
        try:
            return Sampler().at(data, time).shape
        except ModelError as error:
            errors.append(error)
    raise errors[0]


def describe(data: Data) -> str:
    """Data as short text."""
    return data.text if isinstance(data, Signal) else show(data)


def sealed(data: Data) -> Data:
    """The same data, read-only."""
    return data if isinstance(data, Signal) else frozen(data)
