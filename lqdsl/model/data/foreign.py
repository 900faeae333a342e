"""Objects of other libraries that hold more than their numbers. None of those libraries is imported."""

import functools
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse


def is_pandas(value: object) -> bool:
    """Whether it is a Series or a DataFrame."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame)


def as_pandas(value: Any) -> Any:
    """An array of xarray as the Series or DataFrame with its labels; anything else as it is."""
    if hasattr(type(value), "to_pandas") and hasattr(type(value), "dims") and 0 < value.ndim <= 2:
        return value.to_pandas()
    return value


def counts_positions(index: Any) -> bool:
    """Whether an axis of pandas is labelled 0, 1, 2, ..., which says nothing."""
    return bool(index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index))))


def is_matrix(value: object) -> bool:
    """Whether ``*`` means the matrix product to it, and that is more than a scaling."""
    kinds = (np.matrix, scipy.sparse.spmatrix)
    return isinstance(value, kinds) and getattr(value, "shape", None) != (1, 1)


def hand_over_products(kind: type) -> None:
    """Make ``frame @ e`` reach ``e.__rmatmul__`` for an e of this kind, if pandas is loaded.

    Every other operator of pandas gives way to ``__pandas_priority__``. ``@`` does not, and fails instead.
    """
    pandas = sys.modules.get("pandas")
    for owner in (getattr(pandas, name, None) for name in ("Series", "DataFrame")):
        if owner is not None and getattr(owner.__matmul__, "gives_way_to", None) is not kind:
            owner.__matmul__ = _giving_way(owner.__matmul__, kind)


def _giving_way(product: Callable[[Any, Any], Any], kind: type) -> Callable[[Any, Any], Any]:
    @functools.wraps(product)
    def matmul(self: Any, other: Any) -> Any:
        return NotImplemented if isinstance(other, kind) else product(self, other)

    vars(matmul)["gives_way_to"] = kind
    return matmul
