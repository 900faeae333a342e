"""Arrays that are taken as vectors, but may be meant as samples over time or as a matrix."""

from typing import Any

import numpy as np

from lqdsl.errors import ModelError
from lqdsl.model.data.checks import TABLE_ADVICE, warn
from lqdsl.model.data.foreign import is_pandas
from lqdsl.model.data.signals import Data, Signal, describe, shape_of
from lqdsl.model.expressions.affine import Affine, as_affine

_FEW_ROWS = 2  # as in [1, 2] * e <= b, which nobody means as samples


def _entries(form: Affine) -> int | None:
    """How many entries it has; ``None`` if only a call of the user's functions could tell."""
    if isinstance(form.data, Signal) and form.data.degree is None:
        return None
    return (*shape_of(form.data)[:-1], 1)[0]


def refuse_series(form: Affine, value: Any, what: str) -> None:
    """Refuse several values from pandas against one scalar expression."""
    if is_pandas(value) and value.size > 1 and form.layout.space is not None and _entries(form) == 1:
        raise ModelError(f"{what} is a {type(value).__name__} of {value.size} values; {TABLE_ADVICE}(series)")


def term_beside(form: Affine, value: Any, what: str, *, infinite: bool = False) -> Affine:
    """What is added to a form or compared with it. An array against a scalar is doubted."""
    refuse_series(form, value, what)
    term = as_affine(value, what, infinite=infinite)
    for scalar, array in ((form, term), (term, form)):
        constant = array.layout.space is None and not isinstance(array.data, Signal)
        if (
            constant
            and scalar.layout.space is not None
            and (count := _entries(array)) != 1 == _entries(scalar)
        ):
            warn(
                f"{scalar.text} is a scalar, so each of the {count} entries of {array.text} applies to it at all "
                f"times; {TABLE_ADVICE}(times, values)"
            )
    return term


def doubt_star(form: Affine, factor: Data) -> None:
    """Warn of a row, as MATLAB's files and python-control hold them, that scales a vector entry by entry."""
    if not isinstance(factor, Signal) and factor.ndim == 2 and factor.shape[1] == _entries(form) != 1:
        warn(
            f"* scales each entry of {form.text} by one of {describe(factor)}; for the matrix product, write @, "
            "and to scale, give a flat vector"
        )


def doubt_multiples(g: Affine, text: str) -> None:
    """Warn of a relation whose rows all bound one scalar from one side, as ``samples * e <= b`` does."""
    if isinstance(g.data, Signal) or g.data.ndim < 2 or len(g.data) <= _FEW_ROWS or g.layout.extras:
        return
    rows = g.data[:, : g.layout.one]
    sizes = np.abs(rows).max(axis=1, initial=0.0)
    if np.isfinite(sizes).all() and sizes.any() and np.ptp(sizes):
        directions = rows[sizes > 0] / sizes[sizes > 0, None]
        if len(directions) > _FEW_ROWS and np.allclose(directions, directions[0], rtol=1e-12, atol=0):
            warn(
                f"{text} is {len(rows)} bounds on one scalar, each at all times; {TABLE_ADVICE}(times, values)"
            )
