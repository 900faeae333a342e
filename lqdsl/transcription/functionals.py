"""Path constraints as finitely many rows.

Values at knots and moments are necessary: every feasible trajectory keeps them. Bernstein coefficients are
sufficient, since a polynomial lies in their convex hull.
"""

import functools

import numpy as np

from lqdsl.arrays import BATCH, ROUNDING, Floats, Indices, Mask
from lqdsl.kernel.cells import moment_weights
from lqdsl.numerics import bernstein, chebyshev
from lqdsl.numerics.intervals import ragged
from lqdsl.transcription import frames
from lqdsl.transcription.layout import Layout
from lqdsl.transcription.rows import Rows, Sources


def _block(layout: Layout, columns: Indices, values: Floats, sources: Sources, shares: Floats) -> Rows:
    """``shares`` is the time for which each condition stands, which a soft limit's penalty is paid for."""
    constraints = layout.instance.constraints
    equal: Mask | bool = False
    if constraints.equalities.any():
        equal = (
            constraints.equalities[constraints.intervals(layout.mesh.knots)[sources.cells], sources.limits]
            > 0
        )
    penalties = constraints.penalties[sources.limits] * shares
    payers: Indices | int = -1
    if constraints.budgets.max() >= 0:
        payers = constraints.payers(layout.mesh.knots)[sources.cells, sources.limits]
    sizes = constraints.sizes[sources.limits]
    return Rows(columns, values, sizes, equal, penalties, payers=payers, sources=sources)


def knot_rows(layout: Layout, chosen: Mask) -> Rows:
    """The hard limits at both ends of their chosen cells, but where the waypoints fix them.

    That goes for limits on the state. A control's value at one time is a bounded functional only under a hold.
    """
    instance, mesh, knots, n = layout.instance, layout.mesh, layout.mesh.knots, layout.n
    constraints, held = instance.constraints, instance.form.hold is not None
    wanted = (chosen & (constraints.on_state | held) & constraints.hard)[
        :, None
    ] & ~instance.presolve.at_knots(knots)
    if mesh.basis.terms and not held and len(mesh.piece_cells) > mesh.cells:
        # A point mass on a fast state rewards a spike of control, which the polynomial before it cannot follow.
        wanted[:, 1] &= (short := mesh.models.panels[mesh.kinds, None] == 1)
        wanted[1:, 0] &= short[:-1]
    where = (knots[:-1], knots[1:] - knots[:-1], np.array([0.0, 1.0]))
    matrices, offsets = constraints.coefficients.on(*where), constraints.offsets.on(*where)
    # A cell's end needs no row if the next cell's start is the same condition.
    repeated = wanted[1:, 0] & constraints.on_state
    if not constraints.offsets.is_constant:
        jumps = np.abs(offsets[1:, 0] - offsets[:-1, 1]) - ROUNDING * np.abs(offsets[1:, 0])
        repeated &= constraints.by_limit(jumps) <= 0
    if not constraints.coefficients.is_constant:
        jumps = np.abs(matrices[1:, 0] - matrices[:-1, 1]) - ROUNDING * constraints.magnitudes
        repeated &= constraints.by_limit(jumps.max(axis=2)) <= 0
    if constraints.equalities.any():
        repeated &= np.diff(constraints.equalities[constraints.intervals(knots)], axis=0) >= 0
    wanted[:-1, 1] &= ~repeated
    cells, sides, limits = np.nonzero(wanted)
    rows, entry = constraints.expand(limits)
    picked = (cells[entry], sides[entry], rows)
    values = np.column_stack([matrices[picked][:, :n], offsets[picked]])
    if (
        constraints.offsets.degree
    ):  # a series that falls from a huge value has lost the last digits of its small end
        sizes = np.abs(constraints.offsets.coefficients[constraints.intervals(knots)[cells[entry]], 1:, rows])
        values[:, n] -= ROUNDING / 64 * sizes.sum(axis=1) * (rows == constraints.heads[limits[entry]])
    columns = layout.local[(cells + sides)[entry], : n + 1]
    if held:
        m = instance.form.m
        first = layout.local[cells, n + 1] + sides * (mesh.basis.terms - 1) * m
        columns, values = (
            np.hstack([columns, first[entry, None] + np.arange(m)]),
            np.hstack([values, matrices[picked][:, n:]]),
        )
    return _block(layout, columns, values, Sources(cells, limits, sides, cells), np.ones(len(cells)))


def _series(layout: Layout, pieces: Indices, limits: Indices, degree: int) -> Floats:
    """The series of the rows of these (piece, limit) pairs, on the cell's [x; 1; w]; (rows, degree + 1, columns)."""
    rows, pair = layout.instance.constraints.expand(limits)
    series = _plain_series(layout, pieces[pair], rows, degree)
    if layout.frames is not None:
        layout.frames.turn_series(series, pieces, limits)
    return series


def _plain_series(layout: Layout, pieces: Indices, rows: Indices, degree: int) -> Floats:
    mesh, constraints = layout.mesh, layout.instance.constraints
    shapes, coefficients = mesh.models.shapes, constraints.coefficients
    (_, _, width, columns), lengths = shapes.shape, mesh.breaks[1:] - mesh.breaks[:-1]
    keys = mesh.piece_panels[pieces] if coefficients.is_constant else pieces
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    series = np.zeros((len(pieces), degree + 1, columns))
    step = max(1, BATCH // ((degree + 1) * columns * (constraints.rows + width)))
    for start in range(0, len(first), step):
        distinct = pieces[first[start : start + step]]
        own = coefficients.coefficients
        if not coefficients.is_constant:
            own = coefficients.series(mesh.breaks[distinct], lengths[distinct], coefficients.degree)
        found = bernstein.series_along(own, shapes[mesh.piece_panels[distinct]], degree)
        (served,) = np.nonzero((which >= start) & (which < start + step))
        series[served, : found.shape[1]] = found[which[served] - start, :, rows[served]]
    if constraints.offsets.is_constant:
        series[:, 0, layout.n] += constraints.offsets.coefficients[0, 0, rows]
    else:
        series[:, :, layout.n] += constraints.offsets.series(mesh.breaks[:-1], lengths, degree)[
            pieces, :, rows
        ]
    return series


def _picked(layout: Layout, table: Floats, limits: Indices, pairs: Indices, orders: Indices) -> Floats:
    """The rows of the conditions (pair, order), from a table with the rows of ``limits`` on its first axis."""
    constraints = layout.instance.constraints
    if not constraints.has_cones:
        return np.asarray(table[pairs, orders])
    sizes = constraints.sizes[limits]
    entry, place = ragged(sizes[pairs])
    return np.asarray(table[(np.cumsum(sizes) - sizes)[pairs][entry] + place, orders[entry]])


def _on_cells(layout: Layout, values: Floats, sources: Sources, shares: Floats) -> Rows:
    entry = layout.instance.constraints.expand(sources.limits)[1]
    return _block(layout, layout.local[sources.cells[entry]], values, sources, shares)


@functools.cache
def _to_moments(degree: int, count: int) -> Floats:
    weights: Floats = moment_weights(np.zeros(1), np.ones(1), degree, count) @ chebyshev.at_gauss(
        degree, degree
    )
    return weights.reshape(count, -1)


def moment_rows(layout: Layout, chosen: Mask, count: int | None = None) -> Rows:
    """The average of each chosen (cell, limit) under each of ``count`` Bernstein weights; by default the basis's.

    A trajectory pays for a soft limit at least what these rows charge.
    """
    mesh, constraints = layout.mesh, layout.instance.constraints
    count, degree = count or mesh.basis.moments, mesh.basis.degree + constraints.coefficients.degree
    degree += 0 if layout.frames is None else frames.DEGREE  # so that the rows are exact
    cells, limits = np.nonzero(chosen)
    if len(mesh.piece_cells) == mesh.cells:
        table = _to_moments(degree, count) @ _series(layout, cells, limits, degree)
    else:
        pair, place = ragged(mesh.models.panels[mesh.kinds[cells]])
        pieces, sizes = mesh.first_pieces[cells][pair] + place, constraints.sizes[limits]
        entry, row = ragged(sizes[pair])
        weights = moment_weights(*mesh.places(), degree, count) @ chebyshev.at_gauss(degree, degree)
        table = np.zeros((sizes.sum(), count, layout.local.shape[1]))
        parts = weights[pieces[entry]] @ _series(layout, pieces, limits[pair], degree)
        np.add.at(table, (np.cumsum(sizes) - sizes)[pair[entry]] + row, parts)
    pairs, orders = np.divmod(np.arange(len(cells) * count), count)
    sources = Sources(cells[pairs], limits[pairs], orders, cells[pairs])
    shares = (mesh.knots[1:] - mesh.knots[:-1])[sources.cells] / count
    return _on_cells(layout, _picked(layout, table, limits, pairs, orders), sources, shares)


def coefficient_rows(layout: Layout, chosen: Mask) -> Rows:
    """The chosen Bernstein coefficients, (pieces, degree + 1, limits)."""
    mesh, degree = layout.mesh, layout.mesh.basis.degree
    pieces, limits = np.nonzero(chosen.any(axis=1))
    table = bernstein.coefficients(_series(layout, pieces, limits, degree), degree)
    pairs, orders = np.nonzero(chosen[pieces, :, limits])
    sources = Sources(mesh.piece_cells[pieces[pairs]], limits[pairs], orders, pieces[pairs])
    shares = (mesh.breaks[1:] - mesh.breaks[:-1])[sources.pieces] / (degree + 1)
    return _on_cells(layout, _picked(layout, table, limits, pairs, orders), sources, shares)


def input_rows(layout: Layout, chosen: Mask) -> Rows:
    """The Bernstein coefficients of each chosen (cell, limit), for limits on polynomial inputs alone.

    Those coefficients are variables, so each row has as few entries as its limit.
    """
    mesh, constraints, n, m = layout.mesh, layout.instance.constraints, layout.n, layout.instance.form.m
    own, lengths = mesh.basis.terms - 1, mesh.knots[1:] - mesh.knots[:-1]
    own_rows = np.flatnonzero(chosen[:, constraints.limit_of].any(axis=0))
    used = constraints.offsets.coefficients[:, :, own_rows].any(axis=(0, 2))
    degree = max(own, int(np.flatnonzero(used).max(initial=0)))
    cells, orders, limits = np.nonzero(np.repeat(chosen[:, None], degree + 1, axis=1))
    rows, entry = constraints.expand(limits)
    gains = constraints.coefficients.coefficients[0, 0, :, n:]
    support = np.argsort(gains == 0, axis=1, kind="stable")[
        :, : (gains[rows] != 0).sum(axis=1).max(initial=1)
    ]
    terms = orders[entry, None] if degree == own else np.arange(own + 1)[None]
    weights = chebyshev.raised(own, degree)[orders[entry, None], terms]
    first = layout.local[cells[entry], n + 1, None, None]
    columns = (first + m * terms[..., None] + support[rows, None]).reshape(
        len(rows), terms.shape[1] * support.shape[1]
    )
    values = (weights[..., None] * np.take_along_axis(gains, support, 1)[rows, None]).reshape(columns.shape)
    offsets = chebyshev.to_bernstein(degree) @ constraints.offsets.series(mesh.knots[:-1], lengths, degree)
    block = _block(
        layout, columns, values, Sources(cells, limits, orders, cells), lengths[cells] / (degree + 1)
    )
    return block.extended(layout.one, offsets[cells[entry], orders[entry], rows])
