"""Data that may vary with time: a plain array, or a ``Signal`` that is evaluated when a problem is built.

A function is never called before its window is known, so a signal has no shape until then. The operations
passed to ``combine`` therefore check shapes themselves, on arrays whose first axis is time.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

import attrs
import numpy as np

from lqdsl.arrays import Floats
from lqdsl.errors import ModelError
from lqdsl.model.checks import assign, brief, frozen, real_array, real_number, shorten, show, to_floats
from lqdsl.model.symbolic import Symbolic, grouped

Data: TypeAlias = "Floats | Signal"

_MAX_NESTING = 2  # a list of rows of entries
_MAX_REMEMBERED = 10_000_000  # floats kept of one function; beyond that, calling it again is the lesser cost
# An entry with fewer values than this is a constant or a few steps, whatever its precision.
_FEW_VALUES = 4
_TRIAL_TIMES = (1.0, 0.5, 0.1, 2.0, 10.0, 100.0, 1000.0)


@attrs.frozen(eq=False, repr=False)
class Signal(Symbolic):
    """An array-valued function of time, with arithmetic. Call it with a time to get its value."""

    text: str = attrs.field(init=False, default="t")
    # The degree between breaks, if it is a piecewise polynomial.
    degree: int | None = attrs.field(init=False, default=None)
    breaks: frozenset[float] = attrs.field(init=False, default=frozenset())

    def _operands(self) -> Sequence[Data]:
        return ()

    def _evaluate(self, times: Floats, operands: Sequence[Floats], sampler: "Sampler") -> Floats:
        """The values, of shape (times, *shape), given those of the operands."""
        raise NotImplementedError

    def __call__(self, t: float) -> Any:
        return Sampler().at(self, real_number(t, "the time"))[()]

    def __repr__(self) -> str:
        return self.text

    def _binary(self, symbol: str, other: Any, *, reflected: bool = False) -> Any:
        if self._outranked(other):
            return NotImplemented
        operand = as_data(other, f"the operand of {self.text}")
        left, right = (operand, self) if reflected else (self, operand)
        first, second = describe(left), describe(right)
        if symbol in "+-":
            text = f"{first} {symbol} {grouped(second) if symbol == '-' else second}"
            return combine(functools.partial(_entrywise, _ARITHMETIC[symbol]), left, right, text=text)
        operation = _matrix_product if symbol == "@" else functools.partial(_entrywise, _ARITHMETIC[symbol])
        degree = product_degree(left, right)
        if symbol == "/" and degree_of(right) != 0:
            degree = None
        return Derived(operation, (left, right), degree, f"{grouped(first)}{symbol}{grouped(second)}")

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
        return combine(np.negative, self, text=f"-{grouped(self.text)}")

    def __abs__(self) -> Any:
        return self._numpy(np.absolute, (self,))

    def __pow__(self, other: Any) -> Any:
        power = real_number(other, f"the power of {self.text}")
        whole = power >= 0 and power.is_integer()
        degree = self.degree * int(power) if whole and self.degree is not None else None
        operation = functools.partial(_entrywise, np.power)
        return Derived(operation, (self, np.array(power)), degree, f"{grouped(self.text)}**{power:g}")

    def __le__(self, other: Any) -> Any:
        if self._outranked(other):
            return NotImplemented
        raise ModelError(
            f"comparing {self.text} with {brief(other)} involves no state or input; "
            "to limit a constraint in time, give it during=(start, end)"
        )

    __ge__ = __le__

    def _numpy(self, function: Callable[..., Any], operands: Sequence[Any]) -> Any:
        if not isinstance(function, np.ufunc) or function.nout != 1 or function is np.square:
            return super()._numpy(function, operands)
        data = tuple(as_data(operand, f"the operand of numpy.{function.__name__}") for operand in operands)
        text = f"{function.__name__}({', '.join(map(describe, data))})"
        return Derived(functools.partial(_entrywise, function), data, None, text)


@attrs.frozen(eq=False, repr=False, init=False)
class Derived(Signal):
    """The result of an operation on other data."""

    operation: Callable[..., Floats]
    operands: tuple[Data, ...]

    def __init__(
        self, operation: Callable[..., Floats], operands: tuple[Data, ...], degree: int | None, text: str
    ) -> None:
        assign(self, operation=operation, operands=operands)
        assign(self, text=shorten(text), degree=degree, breaks=breaks_of(operands))

    def _operands(self) -> Sequence[Data]:
        return self.operands

    def _evaluate(self, times: Floats, operands: Sequence[Floats], sampler: "Sampler") -> Floats:
        try:
            return self.operation(*operands)
        except BadValue as error:
            raise ModelError(f"at t = {times[error.index]:.9g}, {error}") from None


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
    """

    function: Callable[[float], Any]
    jumps: Iterable[float] = ()

    def __attrs_post_init__(self) -> None:
        if not callable(self.function):
            raise ModelError(f"Varying: the function must be callable, but is {brief(self.function)}")
        jumps: Any = self.jumps
        if isinstance(jumps, Iterable) and not isinstance(jumps, np.ndarray | str):
            jumps = list(jumps)
        times = to_floats(jumps, "Varying: jumps").ravel()
        if times.size:
            real_array(times, "Varying: jumps")
        name = str(getattr(self.function, "__name__", "f"))
        assign(
            self, jumps=tuple(sorted(set(times.tolist()))), text=f"{name if name.isidentifier() else 'f'}(t)"
        )
        inherited = self.function.breaks if isinstance(self.function, Signal) else frozenset()
        assign(self, breaks=inherited.union(self.jumps))

    def _evaluate(self, times: Floats, operands: Sequence[Floats], sampler: "Sampler") -> Floats:
        return sampler.call(self, times)


class Sampler:
    """Evaluates data, and remembers the values of the user's functions so that their uses share calls."""

    def __init__(self) -> None:
        # The function is held so that its id stays its own.
        self._calls: dict[int, tuple[object, dict[float, Floats | float]]] = {}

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

    def saw_single_precision(self) -> bool:
        """Whether some function has an entry that varies, and whose every value so far is a float32."""
        for _, known in self._calls.values():
            values = np.array(list(known.values())).reshape(len(known), -1)
            with np.errstate(over="ignore"):
                rounded = values.astype(np.float32)
            # Whole numbers are float32 too, but leave its last bit unused.
            single = (rounded == values).all(axis=0) & (rounded.view(np.int32) & 1).any(axis=0)
            ranked = np.sort(values[:, single], axis=0)
            if ((ranked[1:] != ranked[:-1]).sum(axis=0) >= _FEW_VALUES).any():
                return True
        return False

    def call(self, signal: Varying, times: Floats) -> Floats:
        """The values of a function of the user's, checked."""
        function = signal.function
        known = self._calls.setdefault(id(function), (function, {}))[1]
        shape = np.shape(next(iter(known.values()))) if known else None
        moments: list[float] = times.tolist()
        for time in moments:
            if time in known:
                continue
            try:
                value = function(time)
            except Exception as error:
                raise ModelError(
                    f"the function {signal.text} raised {type(error).__name__} at t = {time:.9g}: {error}"
                ) from error
            found: tuple[int, ...] = ()
            if not isinstance(value, float):
                try:
                    value = to_floats(value, "its value")
                except ModelError as error:
                    raise ModelError(f"the function {signal.text} at t = {time:.9g}: {error}") from None
                found = value.shape
            if found != shape:
                if shape is not None:
                    raise ModelError(
                        f"the function {signal.text} changes shape: {found} at t = {time:.9g}, "
                        f"but {shape} at t = {next(iter(known)):.9g}"
                    )
                if 0 in found:
                    raise ModelError(f"the function {signal.text} returns an empty array at t = {time:.9g}")
                shape = found
            known[time] = value
        values = np.array([known[time] for time in moments])
        if len(known) * values[0].size > _MAX_REMEMBERED:
            known.clear()
            known[moments[0]] = values[0].copy()
        if np.isnan(values).any():
            time = times[np.argwhere(np.isnan(values))[0, 0]]
            raise ModelError(f"the function {signal.text} returns NaN at t = {time:.9g}")
        return values


def as_data(value: Any, what: str, *, infinite: bool = False, depth: int = 0) -> Data:
    """An array-like, a function of t, or a list that holds such functions, as data."""
    if isinstance(value, Signal):
        return value
    if isinstance(value, Symbolic):
        raise ModelError(f"{what} must be numbers or a function of t, but is the expression {value!r}")
    if callable(value):
        return Varying(value)
    try:
        return real_array(value, what, infinite=infinite)
    except ModelError:
        if depth >= _MAX_NESTING or not holds(value, lambda e: callable(e) or isinstance(e, Symbolic)):
            raise
    entries = [as_data(entry, what, infinite=infinite, depth=depth + 1) for entry in value]
    return combine(functools.partial(_stack, what), *entries, text=f"[{', '.join(map(describe, entries))}]")


def named_data(value: Any, name: str, *, infinite: bool = False) -> Data:
    """The same for an argument such as A, whose function is then called A(t) in messages."""
    data = as_data(value, name, infinite=infinite)
    if isinstance(data, Varying) and data is not value:
        assign(data, text=f"{name}(t)")
    return data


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
    return Derived(operation, operands, degree, text or "f(t)")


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


_ARITHMETIC: dict[str, np.ufunc] = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide}


def _entrywise(function: np.ufunc, *operands: Floats) -> Floats:
    rank = max(operand.ndim for operand in operands)
    aligned = [o.reshape(len(o), *(1,) * (rank - o.ndim), *o.shape[1:]) for o in operands]
    try:
        return np.asarray(function(*aligned), dtype=float)
    except (ValueError, TypeError):
        shapes = " and ".join(str(operand.shape[1:]) for operand in operands)
        raise ModelError(f"cannot {function.__name__} real values of shape {shapes}") from None


def _matrix_product(left: Floats, right: Floats) -> Floats:
    if not {left.ndim, right.ndim} <= {2, 3} or left.shape[-1] != right.shape[1]:
        raise ModelError(f"cannot multiply the shapes {left.shape[1:]} and {right.shape[1:]}")
    product = left.reshape(len(left), -1, left.shape[-1]) @ right.reshape(*right.shape[:2], -1)
    return product.reshape(left.shape[:-1] + right.shape[2:])


def _stack(what: str, *entries: Floats) -> Floats:
    shapes = sorted({entry.shape[1:] for entry in entries})
    if len(shapes) > 1:
        raise ModelError(f"{what} is ragged: its entries have the shapes {shapes[0]} and {shapes[-1]}")
    return np.stack(entries, axis=1)
