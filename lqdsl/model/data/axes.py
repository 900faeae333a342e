"""The names along an axis of some data, and how they are matched with those of another."""

import collections
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, TypeAlias

import attrs

from lqdsl.errors import ModelError
from lqdsl.model.data.checks import TABLE_ADVICE, brief
from lqdsl.model.data.foreign import as_pandas, counts_positions, is_pandas


@attrs.frozen
class Axis:
    """The names of the entries along one axis.

    Attributes:
        kind: ``"variables"`` name the entries of an expression, whose order stands. ``"labels"`` came with
            the user's data, and must find their match. ``"headings"`` count only if they name something.
    """

    names: tuple[str, ...] = ()
    kind: Literal["variables", "labels", "headings"] = "variables"

    def __bool__(self) -> bool:
        return bool(self.names)

    @property
    def movable(self) -> bool:
        """Whether the entries are to be put in the order of whatever they meet."""
        return bool(self.names) and self.kind != "variables"

    def order(self, names: Sequence[str], what: str) -> list[int] | None:
        """The position of each of these names; ``None`` if the entries stay where they are."""
        own = self.names
        if not self.movable or own == tuple(names) or (len(own) == 1 and len(names) <= 1):
            return None
        if sorted(own) == sorted(names):
            return [own.index(name) for name in names]
        if self.kind == "headings" and not set(own) & set(names):
            return None
        wanted = f"must be {brief(list(names))}, in any order" if names else "meets entries without names"
        raise ModelError(
            f"{what} is labelled {brief(list(own))}, but {wanted}. Rename its labels, or pass plain numbers, "
            f"as from .to_numpy(), to have them taken by position; {TABLE_ADVICE}"
        )


UNNAMED = Axis()

Axes: TypeAlias = tuple[Axis, ...]  # one for each axis of a value, or none at all
Orders: TypeAlias = list[list[int] | None]  # of the entries along each axis
# From the axes of an operation's operands, to the order of each and the axes of the result.
Match: TypeAlias = Callable[[Sequence[Axes], str], tuple[list[Orders], Axes]]


def match_entries(operands: Sequence[Axes], what: str) -> tuple[list[Orders], Axes]:
    """Operands that meet entry by entry take the order of the first that has the most labelled axes."""
    shared = max(operands, key=len)
    pairs = [zip(axes, shared[len(shared) - len(axes) :], strict=True) for axes in operands]
    return [[axis.order(wanted.names, what) for axis, wanted in each] for each in pairs], shared


def match_factors(operands: Sequence[Axes], what: str) -> tuple[list[Orders], Axes]:
    """The factors of a matrix product are matched by label if both have labels."""
    left, right = operands
    both = left and left[-1] and right and right[0]
    outer = left[:-1] + right[1:]
    return [[], [right[0].order(left[-1].names, what)] if both else []], outer if any(outer) else ()


def _distinct(names: Sequence[str], what: str) -> Axis:
    if len(set(names)) < len(names):
        raise ModelError(f"{what} has the label {collections.Counter(names).most_common(1)[0][0]!r} twice")
    return Axis(tuple(map(str, names)), "labels")


def axis_of(index: Any, what: str) -> Axis:
    """The labels of an axis of pandas, which must be names or mere positions."""
    if all(isinstance(label, str) for label in index):
        return _distinct(list(index), what)
    if len(index) == 1 or counts_positions(index):
        return UNNAMED
    raise ModelError(
        f"{what} is labelled {brief(index.tolist())}, which are no names of states or inputs; "
        f"{TABLE_ADVICE}, and .to_numpy() takes the entries by position"
    )


def split_labels(value: Any, what: str) -> tuple[Any, tuple[Axis, ...]]:
    """A dict by name or an object of pandas as its bare entries and its axes. Anything else has no axes."""
    if isinstance(value, Mapping):
        if not value or not all(isinstance(key, str) for key in value):
            raise ModelError(
                f"{what} must be a dict by name, but is {brief(value)}; for values by time, use lq.phases or lq.table"
            )
        return list(value.values()), (_distinct(list(value), what),)
    if not is_pandas(value := as_pandas(value)):
        return value, ()
    axes = tuple(axis_of(index, what) for index in value.axes)
    refuse_missing(value, what)
    entries = value.to_numpy()
    return entries.tolist() if entries.dtype == object else entries, axes if any(axes) else ()


def refuse_missing(value: Any, what: str) -> None:
    """Refuse a Series or a DataFrame with a gap, whose place is given by its labels."""
    places = value.isna().to_numpy().nonzero()
    if len(places[0]):
        place = ", ".join(str(index[found[0]]) for index, found in zip(value.axes, places, strict=True))
        raise ModelError(f"{what} has a missing value (NaN) at [{place}]; fill it or drop it")
