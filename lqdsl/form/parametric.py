"""Rows that still have their parameter columns, taken to the stages of a controller.

A forecast has a parameter for each period, of which each piece uses one or two. So each piece keeps a short list of
the entries of θ that it involves, and the work grows with the horizon, and not with its square.
"""

import numpy as np

from lqdsl.arrays import Floats, Indices
from lqdsl.numerics.bernstein import series_along
from lqdsl.numerics.piecewise import Piecewise


def on_pieces(data: Piecewise, width: int, starts: Floats, lengths: Floats) -> tuple[Floats, Indices]:
    """The series of rows on [``width`` variables; θ], with each piece's own entries of θ, and those entries.

    Returns:
        Shapes (pieces, terms, rows, width + entries) and (pieces, entries). The first entry is the constant.
    """
    values = data.coefficients.reshape(*data.coefficients.shape[:2], -1, data.shape[-1])
    used = np.asarray(values[..., width:].any(axis=(1, 2)))
    used[:, 0] = True
    entries = np.argsort(~used, axis=1, kind="stable")[:, : used.sum(axis=1).max()]
    own = np.take_along_axis(values[..., width:], entries[:, None, None], axis=3)
    short = Piecewise(data.breaks, np.concatenate([values[..., :width], own], axis=3))
    return short.series(starts, lengths, data.degree), entries[data.locate(starts + lengths / 2)]


def on_stage(rows: Floats, shapes: Floats) -> Floats:
    """The series of rows on [x(t); u(t); 1; parameters] as rows on a stage's [s; u; 1; parameters].

    Args:
        rows: Shape (pieces, terms, k, entries).
        shapes: Those of ``Stages``, for these pieces.
    """
    variables, width = shapes.shape[2], shapes.shape[3] - 1
    moving, known = series_along(rows[..., :variables], shapes), rows[..., variables:]
    series = np.zeros((len(rows), max(moving.shape[1], rows.shape[1]), rows.shape[2], width + known.shape[3]))
    series[:, : moving.shape[1], :, : width + 1] = moving
    series[:, : rows.shape[1], :, width:] += known
    return series


def at_ends(series: Floats) -> Floats:
    """The values at the start and at the end of each piece; (2, pieces, ...)."""
    signs = (-1.0) ** np.arange(series.shape[1])
    return np.stack([np.tensordot(signs, series, (0, 1)), series.sum(axis=1)])
