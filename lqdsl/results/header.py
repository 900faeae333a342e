"""The JSON header of a stored solution, read with every type checked."""

import json
import math
from typing import Any, Self, TypeVar

from lqdsl.results.archive import Unreadable

Kind = TypeVar("Kind")

_NOT_FINITE = ("inf", "-inf", "nan")


def encode(header: Any) -> bytes:
    """Strict JSON, in which the numbers that are not finite are the strings "inf", "-inf" and "nan"."""

    def plain(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: plain(entry) for key, entry in value.items()}
        if isinstance(value, list | tuple):
            return [plain(entry) for entry in value]
        value = value.item() if hasattr(value, "item") else value
        return str(value) if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(plain(header), allow_nan=False).encode("ascii")


class Node:
    """A value in the header, with its place there. Reading it as the wrong type raises ``Unreadable``."""

    def __init__(self, value: object, place: str) -> None:
        self._value, self._place = value, place

    @classmethod
    def parse(cls, text: str) -> Self:
        """The whole header."""
        try:
            return cls(json.loads(text), "header")
        except (ValueError, RecursionError) as error:
            raise Unreadable("it is damaged: its header is not JSON") from error

    def require(self, condition: object, what: str) -> None:
        """Refuse the file unless the condition holds. ``what`` says what this value must be."""
        if not condition:
            raise Unreadable(f"it is inconsistent: {self._place} must be {what}")

    def _as(self, kind: type[Kind], what: str) -> Kind:
        self.require(type(self._value) is kind, what)
        assert isinstance(self._value, kind)
        return self._value

    def __getitem__(self, key: str) -> "Node":
        entries = self._as(dict, "an object")
        self.require(key in entries, f"an object with the key {key!r}")
        return Node(entries[key], f"{self._place}.{key}")

    @property
    def is_null(self) -> bool:
        """Whether it is ``null``."""
        return self._value is None

    def entries(self, count: int | None = None) -> list["Node"]:
        """The entries of a list, which must have ``count`` of them if that is given."""
        values = self._as(list, "a list")
        self.require(count in (None, len(values)), f"a list of {count}")
        return [Node(value, f"{self._place}[{index}]") for index, value in enumerate(values)]

    def text(self) -> str:
        """A string."""
        return self._as(str, "text")

    def texts(self) -> tuple[str, ...]:
        """A list of strings."""
        return tuple(entry.text() for entry in self.entries())

    def choice(self, *options: str) -> Any:
        """One of these strings."""
        self.require(self.text() in options, f"one of {list(options)}")
        return self._value

    def flag(self) -> bool:
        """``true`` or ``false``."""
        return self._as(bool, "true or false")

    def count(self) -> int:
        """A whole number, 0 or more."""
        self.require(self._as(int, "a whole number") >= 0, "0 or more")
        return self._as(int, "a whole number")

    def number(self) -> float:
        """A number, finite or not."""
        self.require(type(self._value) in (int, float) or self._value in _NOT_FINITE, "a number")
        return float(str(self._value))  # through text, a huge integer is inf and no OverflowError

    def optional_number(self) -> float | None:
        """A number or ``null``."""
        return None if self.is_null else self.number()
