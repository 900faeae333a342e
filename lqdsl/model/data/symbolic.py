"""The base of everything that has operators: how it meets NumPy, and what it refuses."""

import sys
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NoReturn

import numpy as np

from lqdsl.errors import ModelError
from lqdsl.model.data.foreign import hand_over_products

# For each NumPy function, the method of its left operand and that of its right operand.
_OPERATORS = {
    "add": ("__add__", "__radd__"),
    "subtract": ("__sub__", "__rsub__"),
    "multiply": ("__mul__", "__rmul__"),
    "divide": ("__truediv__", "__rtruediv__"),
    "matmul": ("__matmul__", "__rmatmul__"),
    "dot": ("__matmul__", "__rmatmul__"),
    "power": ("__pow__", "__rpow__"),
    "less_equal": ("__le__", "__ge__"),
    "greater_equal": ("__ge__", "__le__"),
    "less": ("__lt__", "__gt__"),
    "greater": ("__gt__", "__lt__"),
    "equal": ("__eq__", "__eq__"),
    "not_equal": ("__ne__", "__ne__"),
    "negative": ("__neg__", ""),
    "positive": ("__pos__", ""),
    "absolute": ("__abs__", ""),
}
_POS = "for max(e, 0) write lq.pos(e), and for max(a, b) write b + lq.pos(a - b)"


def grouped(text: str) -> str:
    """The text, in brackets if it is a sum."""
    return f"({text})" if " + " in text or " - " in text else text


class Unsupported(ModelError, AttributeError):
    """An attribute that arrays have and expressions do not. ``hasattr`` expects an ``AttributeError``."""


class NotAVector(ModelError, TypeError):
    """A scalar was asked for its entries. Code that probes for sequences expects a ``TypeError``."""


class Symbolic:
    """Something written with operators. An operator that a subclass leaves out raises ``ModelError``."""

    __slots__ = ()
    __array_priority__ = 100.0
    __pandas_priority__ = 5000  # above that of a DataFrame

    # In a mixed operation, the operand of higher rank does the work.
    _rank: ClassVar[int] = 0

    def _refuse(self, operation: str) -> NoReturn:
        raise ModelError(f"{operation} is not affine, and cannot be applied to {self!r}")

    def _outranked(self, other: object) -> bool:
        return isinstance(other, Symbolic) and other._rank > self._rank

    def _as_data(self) -> Any:
        """Its value as data, if it involves nothing that the solver chooses; else ``None``."""
        return None

    def _numpy(self, function: Callable[..., Any], operands: Sequence[Any]) -> Any:
        """Apply a NumPy function that is not an operator."""
        if function is np.square:
            return self**2
        if function is np.sum and len(operands) == 1:
            return sum(operands[0])
        if function.__name__ in ("maximum", "minimum", "fmax", "fmin", "clip") and self._rank:
            raise ModelError(
                f"numpy.{function.__name__} is not affine, and cannot be applied to {self!r}; {_POS}"
            )
        self._refuse(f"numpy.{function.__name__}")

    def _dispatch(self, function: Callable[..., Any], operands: Sequence[Any]) -> Any:
        methods = _OPERATORS.get(function.__name__)
        if methods is None:
            return self._numpy(function, operands)
        # To NumPy's functions, unlike its operators, a matrix is an array like any other.
        first, *rest = (np.asarray(each) if isinstance(each, np.matrix) else each for each in operands)
        if isinstance(first, Symbolic) and not any(first._outranked(other) for other in rest):
            return getattr(first, methods[0])(*rest)
        return getattr(rest[0], methods[1])(first)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        if method != "__call__" or options:
            self._refuse(f"numpy.{ufunc.__name__}, in place or as a reduction,")
        return self._dispatch(ufunc, operands)

    def __array_function__(
        self, function: Callable[..., Any], types: object, operands: Sequence[Any], options: Mapping[str, Any]
    ) -> Any:
        if options or not any(operand is self for operand in operands):
            self._refuse(f"numpy.{function.__name__}")
        return self._dispatch(function, operands)

    def __array__(self, dtype: object = None, copy: object = None) -> np.ndarray[Any, Any]:
        # These two libraries would go on to multiply each of their entries by the whole of this object.
        caller = sys._getframe(1)
        module = caller.f_globals.get("__name__", "")
        if module.startswith("numpy.ma"):
            raise ModelError(
                f"a masked array cannot stand to the left of {self!r}; fill it, or swap the sides"
            )
        if module.startswith("pandas.") and caller.f_code.co_name == "dot":
            hand_over_products(Symbolic)
            raise ModelError(f"pandas cannot multiply by {self!r}; write {self!r} @ frame.T")
        # As one opaque object, so that a sparse matrix on the left hands the product over.
        box = np.empty((), dtype=object)
        box[()] = self
        return box

    if not TYPE_CHECKING:

        def __getattr__(self, name):
            if name.startswith("_"):
                raise AttributeError(name)
            raise Unsupported(f"{self!r} has no .{name}: it is no array, but is written with operators")

    def __float__(self) -> float:
        raise ModelError(f"{self!r} is not a number; for other functions of time, write lambda t: ...")

    def __hash__(self) -> int:
        return id(self)

    def __pos__(self) -> Any:
        return self

    def __abs__(self) -> Any:
        self._refuse("abs")

    def __pow__(self, other: Any) -> Any:
        self._refuse("a power")

    def __rpow__(self, other: Any) -> Any:
        self._refuse("an exponential")

    def __rtruediv__(self, other: Any) -> Any:
        self._refuse("a reciprocal")

    def __matmul__(self, other: Any) -> Any:
        self._refuse("this product")

    def __rmatmul__(self, other: Any) -> Any:
        self._refuse("this product")

    def __floordiv__(self, other: Any) -> Any:
        self._refuse("a whole quotient or a remainder")

    __rfloordiv__ = __mod__ = __rmod__ = __floordiv__

    def __round__(self, digits: object = None) -> Any:
        self._refuse("rounding")

    def __xor__(self, other: Any) -> Any:
        raise ModelError(f"^ on {self!r} is no power in Python: write **")

    def __and__(self, other: Any) -> Any:
        raise ModelError(
            f"& joins relations, but {self!r} is none; put each in brackets: (a <= b) & (c <= d)"
        )

    __rand__ = __or__ = __ror__ = __and__

    def __lt__(self, other: Any) -> Any:
        raise ModelError(
            f"a strict inequality on {self!r} has no optimum on its boundary: write <= or >=. "
            f"Python's max and min compare so too; {_POS}"
        )

    def __gt__(self, other: Any) -> Any:
        return self.__lt__(other)

    def __ne__(self, other: Any) -> Any:
        raise ModelError(f"!= on {self!r} is not convex: write <=, >= or ==")
