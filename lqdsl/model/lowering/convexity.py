"""The checks on the total running cost: whether it is convex, and where it is not strictly so in the inputs."""

from collections.abc import Callable, Iterator, Sequence

import attrs
import numpy as np

from lqdsl.arrays import Floats
from lqdsl.errors import ModelError
from lqdsl.form.dates import when
from lqdsl.model.data.signals import BadValue, Data, Signal, breaks_of
from lqdsl.model.data.weights import is_singular, require_semidefinite
from lqdsl.model.lowering.context import Context, finite

# As many times as the fits scan, so that the samples are shared; fewer where the matrices are large.
_INTERVALS, _NUMBERS = 2048, 4_000_000
# Between samples, R counts as singular where it falls to this share of its value at the samples beside.
_DIP = 1e-9
_DIPS, _ZOOMS = 8, 20
_KEPT = 64  # of the times at which R is singular


@attrs.frozen(eq=False)
class RunningSquare:
    """Rows of shape (k, n + m + 1 + p) and their weight of shape (k, k), as the user gave them."""

    rows: Data
    weight: Data


def check_total(
    squares: Sequence[RunningSquare], context: Context, *, crossed: bool, held: bool
) -> tuple[float, ...]:
    """Refuse a total that is not convex, as cross terms can make it. Give times at which the total R is singular."""
    n, m = context.n, context.m
    # Without a hold, an input whose rate is used becomes a state.
    inputs = [n + index for index in range(m) if held or index not in context.names.rates]
    data = [part for square in squares for part in (square.rows, square.weight)]
    varies = any(isinstance(part, Signal) for part in data)

    def total(times: Floats, columns: list[int] = inputs) -> Floats:
        """The quadratic form on these entries of [x; u]."""
        hessian = np.zeros((len(times), len(columns), len(columns)))
        for square in squares:
            rows, weight = (
                context.values(d, times) if varies else np.asarray(d)[None]
                for d in (square.rows, square.weight)
            )
            rows = rows[:, :, columns]
            with np.errstate(all="ignore"):
                hessian += rows.swapaxes(1, 2) @ weight @ rows
        return finite(hessian)

    times = _times(data, context) if varies else np.zeros(1)
    try:
        R = total(times)
        if crossed:
            require_semidefinite("the total [[Q, N], [N', R]] of the cost", total(times, list(range(n + m))))
    except BadValue as error:
        raise ModelError(f"at {when(times[error.index], '.9g')}, {error}" if varies else str(error)) from None
    singular = times[is_singular(R)]
    if not len(singular) and varies and (R[0] != R).any():
        return tuple(_dips(total, times, R))
    return tuple(
        singular[np.unique(np.linspace(0, len(singular) - 1, _KEPT).astype(int))] if len(singular) else ()
    )


def _times(data: Sequence[Data], context: Context) -> Floats:
    intervals = _INTERVALS
    while intervals > 16 and intervals * (context.n + context.m) ** 2 > _NUMBERS:
        intervals //= 2
    edges = np.array([0.0, *sorted(b for b in breaks_of(data) if 0 < b < context.horizon), context.horizon])
    even = np.linspace(0.0, context.horizon, intervals + 1)
    return np.unique(np.concatenate([even, edges, 0.5 * (edges[:-1] + edges[1:])]))


def _dips(total: Callable[[Floats], Floats], times: Floats, R: Floats) -> Iterator[float]:
    """Follow each sharp minimum among the samples of R, in case it reaches zero between them."""
    root = np.sqrt(R.diagonal(axis1=1, axis2=2).max(axis=0))

    def least(matrices: Floats) -> Floats:
        return np.asarray(np.linalg.eigvalsh(matrices / root / root[:, None])[:, 0])

    values = least(R)
    lower, higher = np.minimum(values[:-2], values[2:]), np.maximum(values[:-2], values[2:])
    for index in np.flatnonzero((values[1:-1] > 0) & (values[1:-1] <= lower) & (2 * values[1:-1] < higher))[
        :_DIPS
    ]:
        start, end = times[index], times[index + 2]
        for _ in range(_ZOOMS):
            grid = np.linspace(start, end, 9)
            found = least(total(grid))
            best = int(found.argmin())
            if found[best] <= _DIP * lower[index]:
                yield float(grid[best])
                break
            start, end = grid[max(best - 1, 0)], grid[min(best + 1, 8)]
