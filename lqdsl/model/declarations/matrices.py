"""A path constraint given as matrices and bounds."""

import functools
from typing import Any

import attrs
import numpy as np

from lqdsl.arrays import Floats, Sealed
from lqdsl.errors import ModelError
from lqdsl.model.data.axes import UNNAMED, Axis
from lqdsl.model.data.checks import TABLE_ADVICE
from lqdsl.model.data.labelled import Labelled, named_data
from lqdsl.model.data.signals import Data, Signal, combine, holds
from lqdsl.model.declarations.labels import row_text
from lqdsl.model.declarations.system import System
from lqdsl.model.expressions.affine import Affine, as_affine, stacked
from lqdsl.model.expressions.relations import Relation


@attrs.frozen(eq=False, repr=False)
class Matrices(Sealed):
    """``lower <= C x + D u <= upper``, before the system is known."""

    C: Labelled | None
    D: Labelled | None
    lower: Affine | None
    upper: Affine | None

    def __repr__(self) -> str:
        terms = [f"{M!r} @ {v}" for M, v in ((self.C, "x"), (self.D, "u")) if M is not None]
        return self._bounding(" + ".join(terms))

    def _bounding(self, text: str) -> str:
        if self.upper is None:
            return f"{text} >= {self.lower.text}" if self.lower else text
        return (f"{self.lower.text} <= " if self.lower else "") + f"{text} <= {self.upper.text}"

    def _blocks(self, system: System) -> tuple[list[Data], Axis]:
        """C and D in the system's order, with 0 for one that is absent; and the names of their rows."""
        given = [block for block in (self.C, self.D) if block is not None]
        rows = next((block.axes[0] for block in given if len(block.axes) == 2 and block.axes[0]), UNNAMED)
        blocks: list[Data] = []
        for what, block, names in (("C", self.C, system._space.states), ("D", self.D, system._space.inputs)):
            wanted = (rows.names, names) if block is not None and len(block.axes) == 2 else (names,)
            blocks.append(np.array(0.0) if block is None else block.arranged(what, *wanted))
        return blocks, Axis(rows.names)

    def in_names(self, system: System) -> str | None:
        """One constant row, written in the names of a system's variables."""
        if any(block is not None and isinstance(block.data, Signal) for block in (self.C, self.D)):
            return None
        space = system._space
        try:
            blocks, _ = self._blocks(system)
            rows = np.asarray(
                combine(functools.partial(_rows, len(space.states), len(space.inputs)), *blocks)
            )
        except ModelError:
            return None
        return (
            self._bounding(row_text(rows[0].tolist(), space.states + space.inputs))
            if len(rows) == 1
            else None
        )

    def on(self, system: System) -> Relation:
        """The relation among the variables of a system."""
        blocks, rows = self._blocks(system)
        data = combine(
            functools.partial(_rows, len(system._space.states), len(system._space.inputs)), *blocks
        )
        value = Affine(system.x._affine.layout, data, "C x + D u")
        sides = []
        for what, bound in (("upper", self.upper), ("lower", self.lower)):
            if bound is not None:
                sized = combine(functools.partial(_bound, what), bound.arranged(rows, what).data, data)
                limit = Affine(bound.layout, sized, bound.text)
                sides.append(value.minus(limit) if what == "upper" else limit.minus(value))
        return Relation(stacked(sides), "below", repr(self), two_sided=len(sides) == 2)


def _block(what: str, width: int, values: Floats) -> Floats | None:
    """C or D over time as matrices; ``None`` for the number 0."""
    shape = values.shape[1:]
    if not shape and width > 1 and not values.any():
        return None
    if shape == (width,) or (width == 1 and len(shape) < 2):
        return values.reshape(len(values), -1, width)
    if len(shape) != 2 or shape[1] != width:
        raise ModelError(f"{what} must have shape (k, {width}) or ({width},), but has shape {shape}")
    return values


def _rows(n: int, m: int, C: Floats, D: Floats) -> Floats:
    blocks = {0: _block("C", n, C), n: _block("D", m, D)}
    counts = [
        b.shape[1]
        for b, given in zip(blocks.values(), (C, D), strict=True)
        if b is not None and given.ndim > 1
    ]
    if len(set(counts)) > 1:
        raise ModelError(f"C and D must have as many rows, but have shapes {C.shape[1:]} and {D.shape[1:]}")
    rows = np.zeros((len(C), max(counts, default=1), n + m + 1))
    for first, block in blocks.items():
        if block is not None:
            rows[:, :, first : first + block.shape[2]] = block
    return rows


def _bound(what: str, bound: Floats, rows: Floats) -> Floats:
    if bound.ndim == 3 and bound.shape[1] not in (1, rows.shape[1]):
        raise ModelError(
            f"{what} must have shape ({rows.shape[1]},), an entry for each row of C and D, "
            f"but has shape ({bound.shape[1]},); {TABLE_ADVICE}"
        )
    return bound


def _side(value: Any, what: str, open_end: float) -> Affine | None:
    if value is None:
        return None
    if holds(value, lambda entry: entry is None):
        value = [open_end if entry is None else entry for entry in value]
    if callable(value):
        value = named_data(value, what).data
    bound = as_affine(value, what, infinite=True)
    if bound.layout.space is not None:
        raise ModelError(f"{what} must not involve states or inputs, but is {bound.text}; write a relation")
    return bound


def _check_constant_parts(matrices: Matrices) -> None:
    """Refuse what is wrong whatever the system."""
    counts = {}
    for what, given in (("C", matrices.C), ("D", matrices.D)):
        block = None if given is None else given.data
        if isinstance(block, np.ndarray) and block.ndim > 2:
            raise ModelError(f"{what} must be a matrix, but has shape {block.shape}")
        if isinstance(block, np.ndarray) and block.ndim == 2:
            counts[f"{what} has shape {block.shape}"] = len(block)
    bounds = []
    for what, side in (("lower", matrices.lower), ("upper", matrices.upper)):
        if side is not None and side.is_known and not isinstance(side.data, Signal):
            if not side.axis:
                bounds.append(side.data.ravel())
            if side.data.size > 1:
                counts[f"{what} has shape ({side.data.size},)"] = side.data.size
    if len(set(counts.values())) > 1:
        raise ModelError(f"the numbers of rows differ: {', '.join(counts)}")
    if len(bounds) == 2 and (bounds[0] > bounds[1]).any():
        lower, upper = np.broadcast_arrays(*bounds)
        row = int((lower > upper).argmax())
        raise ModelError(
            f"in row {row}, the lower bound {lower[row]:g} is above the upper bound {upper[row]:g}"
        )


def checked_matrices(C: Any, D: Any, lower: Any, upper: Any) -> Matrices:
    """The arguments of ``PathConstraint.from_matrices``, checked as far as is possible without a system."""
    if C is None and D is None:
        raise ModelError("give C, D or both")
    if lower is None and upper is None:
        raise ModelError("give lower, upper or both")
    matrices = Matrices(
        None if C is None else named_data(C, "C"),
        None if D is None else named_data(D, "D"),
        _side(lower, "lower", -np.inf),
        _side(upper, "upper", np.inf),
    )
    _check_constant_parts(matrices)
    return matrices
