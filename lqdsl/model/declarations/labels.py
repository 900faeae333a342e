"""Names for rows, read off their coefficients."""

import math

import numpy as np

from lqdsl.arrays import Floats, frozen
from lqdsl.model.data.checks import shorten
from lqdsl.model.data.signals import Signal
from lqdsl.model.declarations.system import System
from lqdsl.numerics.piecewise import Piecewise


def steady_entries(rows: Piecewise) -> Floats:
    """The value of rows over time, with NaN for each entry that varies."""
    first = rows.coefficients[0, 0]
    if rows.is_constant:
        return np.asarray(first)
    varies = rows.coefficients[:, 1:].any(axis=(0, 1)) | (rows.coefficients[:, 0] != first).any(axis=0)
    return np.where(varies, np.nan, first)


def _terms(row: list[float], names: tuple[str, ...]) -> str:
    """Each term with its sign, as in `` + x0 - 2*x1``."""
    text = ""
    for entry, name in zip(row, names, strict=False):
        if entry:
            factor = "c(t)*" if math.isnan(entry) else "" if abs(entry) == 1 else f"{abs(entry):g}*"
            text += f" {'-' if entry < 0 else '+'} {factor}{name}"
    return text


def row_text(row: list[float], names: tuple[str, ...]) -> str:
    """A row of coefficients as a sum, such as ``x0 - 2*x1``."""
    text = _terms(row, names) or " + 0"
    return text[3:] if text[1] == "+" else f"-{text[3:]}"


def _outputs(system: System) -> dict[tuple[float, ...], str]:
    if system._y is None or isinstance(rows := system._y._affine.data, Signal):
        return {}
    return dict(zip(map(tuple, rows[:, :-1].tolist()), system._y._names, strict=True))


def label_rows(
    rows: Floats, names: tuple[str, ...], system: System, *, equal: bool = False
) -> tuple[tuple[str, ...], Floats]:
    """What each row bounds, and from which side.

    Args:
        rows: The coefficients of the variables, shape (k, len(names)), with NaN for those that vary.
        names: Of the variables.
        system: A row that is one of its outputs takes that name.
        equal: Keep every sign at 1.
    """
    outputs = _outputs(system)
    padding = (0.0,) * (len(system._space.states) + len(system._space.inputs) - len(names))
    labels, signs = [], []
    for row in rows.tolist():
        flipped = [-entry for entry in row]
        if outputs and (*row, *padding) in outputs:
            label, sign = outputs[(*row, *padding)], 1.0
        elif outputs and not equal and (*flipped, *padding) in outputs:
            label, sign = outputs[(*flipped, *padding)], -1.0
        else:
            leading = next((entry for entry in row if entry and not math.isnan(entry)), 1.0)
            sign = -1.0 if leading < 0 and not equal else 1.0
            label = row_text(flipped if sign < 0 else row, names)
            label = label if label in names else shorten(label)
        labels.append(label)
        signs.append(sign)
    return tuple(labels), frozen(np.array(signs))


def label_cone(
    rows: Floats, names: tuple[str, ...], system: System, norm_text: str
) -> tuple[tuple[str, ...], Floats]:
    """The same for a cone, whose first label is its whole left side."""
    labels, signs = label_rows(rows, names, system, equal=True)
    return (shorten(norm_text + _terms(rows[0].tolist(), names)), *labels[1:]), signs
