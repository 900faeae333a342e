"""From what users write to checked numbers and names."""

import math
import reprlib
import sys
import warnings
from types import TracebackType
from typing import Any

import numpy as np
import scipy.sparse

from lqdsl.arrays import Floats, frozen
from lqdsl.errors import ModelError, printable
from lqdsl.model.data.foreign import as_pandas, counts_positions, is_pandas

TABLE_ADVICE = "for samples over time, use lq.table"

# A sparse matrix is made dense, so one far larger than any problem is refused first.
_MAX_SPARSE_ENTRIES = 10_000_000
_MAX_TEXT = 80
_MAX_DEPTH = 3  # of lists in a list: a matrix for each time
_LARGEST = 1e308
_REPR = reprlib.Repr()
_REPR.maxother = _REPR.maxstring = _MAX_TEXT


class naming:
    """A context that starts the message of any ``ModelError`` with the name of the user's object."""

    __slots__ = ("owner",)

    def __init__(self, owner: str) -> None:
        self.owner = owner

    def __enter__(self) -> None:
        return None

    def __exit__(self, kind: object, error: BaseException | None, traceback: TracebackType | None) -> None:
        if isinstance(error, ModelError):
            error.args = (f"{self.owner}: {error}",)


def warn(message: str) -> None:
    """Warn of a likely mistake, at the user's own line."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith("lqdsl."):
        frame, level = frame.f_back, level + 1
    warnings.warn(printable(message), UserWarning, stacklevel=level)


def brief(value: object) -> str:
    """A short repr, for messages."""
    return shorten(_REPR.repr(value))


def shorten(text: str) -> str:
    """The text as a terminal can show it, with its middle cut out if it is long."""
    text = printable(text)
    return text if len(text) <= _MAX_TEXT else f"{text[: _MAX_TEXT // 2]}...{text[-_MAX_TEXT // 4 :]}"


def show(values: Floats) -> str:
    """A small array in full, and a large one by its shape."""
    if values.ndim == 0:
        return f"{float(values):g}"
    if values.size > 16:
        return f"<{'x'.join(map(str, values.shape))} array>"
    entries = [f"{entry:g}" for entry in values.tolist()] if values.ndim == 1 else map(show, values)
    return f"[{', '.join(entries)}]"


def all_finite(values: Floats) -> bool:
    """Whether no entry is infinite or NaN. On small arrays, counting is faster than ``all``."""
    return bool(np.count_nonzero(np.isfinite(values)) == values.size)


def _refuse_losses(value: Any, what: str, place: tuple[int, ...] = ()) -> None:
    """Refuse what a conversion to an array would silently leave behind: masks, labels and units."""
    if isinstance(value, list | tuple):
        for index, entry in enumerate(value if len(place) < _MAX_DEPTH else ()):
            if type(entry) is not float and type(entry) is not int:
                _refuse_losses(entry, what, (*place, index))
        return
    if type(value) is np.ndarray or isinstance(value, np.generic):
        return
    if np.ma.is_masked(value):
        first = np.argwhere(np.ma.getmaskarray(value))[0].tolist()
        raise ModelError(f"{what}{[*place, *first] or ''} is masked; fill it or leave it out")
    what = f"{what}{list(place) or ''}"
    if any(hasattr(type(value), name) for name in ("to_base_units", "to_value")):  # pint and astropy
        raise ModelError(
            f"{what} has a unit, which lqdsl cannot convert; pass the number in the problem's units"
        )
    if is_pandas(value := as_pandas(value)):
        for index in value.axes:
            if len(index) > 1 and not counts_positions(index):
                raise ModelError(
                    f"{what} is labelled {brief(index.tolist())}, and labels cannot be matched here; "
                    f".to_numpy() takes the entries by position, and {TABLE_ADVICE}"
                )


def _is_numeral(text: str) -> bool:
    """One stray cell makes text of a whole column of a file, and the others are not worth naming."""
    try:
        float(text)
    except ValueError:
        return False
    return text.isascii()


def to_floats(value: Any, what: str) -> Floats:
    """A new array of real floats, which may hold NaN and infinities."""
    _refuse_losses(value, what)
    if type(value) not in (float, int, list, np.ndarray) and scipy.sparse.issparse(value):
        if math.prod(value.shape) > _MAX_SPARSE_ENTRIES:
            raise ModelError(
                f"{what} has shape {value.shape}, above the limit of {_MAX_SPARSE_ENTRIES} entries"
            )
        value = value.toarray()
    try:
        array = np.array(value)
    except (ValueError, TypeError):
        raise ModelError(f"{what} is ragged: its rows differ in length in {brief(value)}") from None
    kind = array.dtype.kind
    if kind in "fiub":
        return array.astype(float, copy=False)
    if kind == "c":
        raise ModelError(f"{what} must be real, but is complex: {brief(value)}")
    if kind in "mM":
        raise ModelError(f"{what} must be made of real numbers, not of dates or durations")
    if kind == "O" and not any(isinstance(entry, str | bytes | complex) for entry in array.flat):
        for index, entry in np.ndenumerate(array):
            if index and (entry is None or type(entry).__name__ == "NAType"):
                raise ModelError(f"{what}{list(index)} is missing, but must be a number")
        try:
            return np.array([float(entry) for entry in array.flat]).reshape(array.shape)
        except (ValueError, TypeError, OverflowError):
            pass
    for index, entry in np.ndenumerate(np.array(value, dtype=object) if kind in "OU" else ()):
        if index and isinstance(entry, str) and not _is_numeral(entry):
            raise ModelError(
                f"{what} must be made of real numbers, but its entry {list(index)} is {brief(entry)}"
            )
    raise ModelError(f"{what} must be made of real numbers, but is {' '.join(brief(value).split())}")


def real_array(value: object, what: str, *, infinite: bool = False) -> Floats:
    """A read-only copy as floats: not empty, without NaN, and finite unless ``infinite``."""
    if (type(value) is float or type(value) is int) and -_LARGEST < value < _LARGEST:
        return frozen(np.array(float(value)))
    array = to_floats(value, what)
    if not array.size:
        raise ModelError(f"{what} is empty: it has shape {array.shape}")
    if not all_finite(array):
        bad = np.isnan(array) if infinite else ~np.isfinite(array)
        if bad.any():
            index = [int(i) for i in np.argwhere(bad)[0]]
            found = "NaN" if np.isnan(array[tuple(index)]) else "infinite"
            wanted = "a number" if infinite else "finite"
            raise ModelError(f"{what}{index or ''} is {found}, but must be {wanted}")
    return frozen(array)


def real_number(value: object, what: str, *, infinite: bool = False) -> float:
    """One real number."""
    if (type(value) is float or type(value) is int) and -_LARGEST < value < _LARGEST:
        return float(value)
    if isinstance(value, bool | np.bool_):
        raise ModelError(f"{what} must be a number, but is {value}")
    array = real_array(value, what, infinite=infinite)
    if array.size != 1:
        raise ModelError(f"{what} must be one number, but has shape {array.shape}")
    return float(array.item())


def positive_number(value: object, what: str, *, infinite: bool = False) -> float:
    """One number above zero."""
    number = real_number(value, what, infinite=infinite)
    if number <= 0:
        raise ModelError(f"{what} must be positive, but is {number:g}")
    return number


def checked_name(name: object, what: str) -> str:
    """A name that is text and not blank."""
    if not isinstance(name, str) or not name.strip():
        raise ModelError(f"{what} must be a string that is not empty, but is {brief(name)}")
    return str(name)


def as_tuple(items: Any, what: str) -> tuple[Any, ...]:
    """The items of a list, or of anything else that iterates but text. Those of a DataFrame are its rows."""
    if isinstance(items, list | tuple):
        return tuple(items)
    if is_pandas(items) and items.ndim == 2:
        return tuple(row for _, row in items.iterrows())
    if not isinstance(items, str | bytes) and not scipy.sparse.issparse(items):
        try:
            iterator = iter(items)
        except TypeError:
            pass
        else:
            return tuple(iterator)
    raise ModelError(f"{what} must be a list, but is {brief(items)}")
