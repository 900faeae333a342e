"""The base of every table: it prints, displays in a notebook, and exports."""

import abc
import numbers
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Generic, TypeVar, overload

import attrs
import numpy as np

from lqdsl.errors import LqdslError
from lqdsl.results.display import Stack, as_html, as_text, paragraph
from lqdsl.results.files import FilePath, write_csv, write_json
from lqdsl.results.text import for_html

Row = TypeVar("Row")

_MISSING = "-"


class MissingPackageError(LqdslError, ImportError):
    """An optional package is not installed."""


def data_frame(rows: Any, columns: Sequence[str]) -> Any:
    """A pandas DataFrame, or an error that says how to get pandas."""
    try:
        import pandas
    except ImportError as error:
        raise MissingPackageError(
            "to_dataframe() needs pandas, which is not installed: run `pip install pandas`, or use to_csv()"
        ) from error
    return pandas.DataFrame(rows, columns=list(columns))


def distinct(names: Iterable[str]) -> list[str]:
    """The names, with underscores added to each one that repeats an earlier one."""
    taken: dict[str, None] = {}
    for name in names:
        while name in taken:
            name += "_"
        taken[name] = None
    return list(taken)


@attrs.frozen
class Column(Generic[Row]):
    """One column of a table.

    Attributes:
        key: Its name in CSV, JSON and pandas.
        value: Reads it from a row; by default the attribute ``key``. It gives text, a number, a truth value,
            an array of numbers or ``None``.
        heading: Its name on display; by default the key.
        format: The format specification of its floats on display.
        shown: Whether it is displayed. One that is ``None`` in every row never is.
        exported: Whether it goes to CSV, JSON and pandas.
        starts_block: Whether a table that is too wide for the terminal is split before it.
    """

    key: str
    value: Callable[[Row], Any] | None = None
    heading: str | None = attrs.field(default=None, kw_only=True)
    format: str = attrs.field(default=".6g", kw_only=True)
    shown: bool = attrs.field(default=True, kw_only=True)
    exported: bool = attrs.field(default=True, kw_only=True)
    starts_block: bool = attrs.field(default=False, kw_only=True)

    def read(self, row: Row) -> Any:
        """Its value in a row."""
        return getattr(row, self.key) if self.value is None else self.value(row)


def _cell(value: Any, specification: str) -> str:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if value is None:
        return _MISSING
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return format(value + 0.0, specification)  # the sum turns -0 into 0
    if isinstance(value, list | tuple):
        return f"[{', '.join(_cell(entry, specification) for entry in value)}]"
    return str(value)


class Table(abc.ABC, Generic[Row]):
    """A sequence of rows that prints in a terminal, displays in a notebook and exports."""

    # How many leading columns tell the rows apart; they repeat where a table is too wide for one block.
    _identifying = 1

    def __init__(self, rows: Iterable[Row]) -> None:
        self._rows = tuple(rows)

    @abc.abstractmethod
    def _columns(self) -> Sequence[Column[Row]]:
        """The columns, in order."""

    def _notes(self) -> Sequence[str]:
        """Paragraphs to display below the table, such as the messages of failed rows."""
        return ()

    def __len__(self) -> int:
        return len(self._rows)

    def __iter__(self) -> Iterator[Row]:
        return iter(self._rows)

    @overload
    def __getitem__(self, index: int) -> Row: ...
    @overload
    def __getitem__(self, index: slice) -> tuple[Row, ...]: ...
    def __getitem__(self, index: int | slice) -> Row | tuple[Row, ...]:
        return self._rows[index]

    def _stacks(self) -> list[Stack]:
        stacks = []
        for column in self._columns():
            values = [column.read(row) for row in self._rows] if column.shown else [None]
            known = [value for value in values if value is not None]
            if known or not values:
                numeric = all(isinstance(v, numbers.Real) and not isinstance(v, bool) for v in known)
                cells = [_cell(value, column.format) for value in values]
                stacks.append(Stack(column.heading or column.key, cells, numeric, column.starts_block))
        return stacks

    def __repr__(self) -> str:
        notes = "\n".join(map(paragraph, self._notes()))
        return "\n\n".join(filter(None, [as_text(self._stacks(), self._identifying), notes]))

    def _repr_html_(self) -> str:
        return "\n".join([as_html(self._stacks()), *(f"<p>{for_html(note)}</p>" for note in self._notes())])

    def _exported(self) -> tuple[list[str], list[list[Any]]]:
        columns = [column for column in self._columns() if column.exported]
        keys = distinct(column.key for column in columns)
        return keys, [[column.read(row) for column in columns] for row in self._rows]

    def _records(self) -> list[dict[str, Any]]:
        keys, rows = self._exported()
        return [dict(zip(keys, row, strict=True)) for row in rows]

    def to_csv(self, path: FilePath) -> None:
        """Write a header and a line for each row. A missing value is an empty cell.

        Raises:
            StorageError: If the file cannot be written. An existing one stays whole.
        """
        write_csv(path, *self._exported())

    def to_json(self, path: FilePath) -> None:
        """Write a list with an object for each row. A missing value is ``null``.

        Raises:
            StorageError: If the file cannot be written. An existing one stays whole.
        """
        write_json(path, self._records())

    def to_dataframe(self) -> Any:
        """A pandas DataFrame with the columns of ``to_csv``. It needs pandas."""
        keys, rows = self._exported()
        return data_frame(rows, keys)
