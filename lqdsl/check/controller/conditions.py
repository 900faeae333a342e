"""The declared constraints as finitely many conditions on a plan.

On each piece, a limit is a Chebyshev series that is linear in the plan. Its first terms lie in the convex hull of
their Bernstein coefficients, which are the conditions. The others add at most the sum of their magnitudes.
"""

from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np
from scipy import sparse

from lqdsl.arrays import ROUNDING, Floats, Indices
from lqdsl.check.controller.motion import require_breaks
from lqdsl.check.controller.tube import Pulses
from lqdsl.form.discrete import at_last_sample
from lqdsl.form.epigraphs import at_instant, declared_rows
from lqdsl.form.parametric import at_ends, on_pieces, on_stage
from lqdsl.form.periods import balance_of
from lqdsl.form.record import Conditions, Places, Stages, spread
from lqdsl.form.standard import Integral, PathRows, PointRows, StandardForm
from lqdsl.numerics import bernstein, chebyshev

NEGLIGIBLE = ROUNDING / 4  # of a series: terms that add up to less get no coefficients


def hull_degree(terms: int) -> int:
    """For a series of so many terms. A curved limit gets at least 4, since a lower degree's hull is needlessly wide."""
    return terms - 1 if terms <= 2 else max(terms - 1, 4)


def conditions_of(form: StandardForm, stages: Stages, places: Places) -> Conditions:
    """Those of a form whose rows have their parameter columns. Each ``retreats`` covers one period's disturbance."""
    maker, nothing = _Maker(form, stages, places), np.zeros((0, 1))
    parts = [maker.block(nothing[:, None, None], nothing, nothing.astype(np.intp), "", -1, times=0.0)]
    for item, bound in declared_rows(form, stages):
        parts += maker.of_path(item, bound) if isinstance(item, PathRows) else maker.of_point(item, bound)
    first = stages.n + stages.controls
    for integral in form.integrals:
        parts += maker.of_point(integral.limit, None, maker.integral(integral, first))
        first += len(integral.convex)
    return Conditions.joined(parts)


class _Maker:
    """``bound`` is a matrix on the stage's [s; u] that is added to the rows: a peak, or an epigraph's input."""

    def __init__(self, form: StandardForm, stages: Stages, places: Places) -> None:
        self.form, self.stages, self.places, self.pulses = form, stages, places, Pulses(form, stages)
        self.starts, self.lengths = stages.breaks[:-1], np.diff(stages.breaks)
        self.total, self.magnitudes = stages.size + len(places.declared), np.abs(stages.shapes).sum(axis=1)
        # A term is negligible against its own row, and against what its column does to any state.
        self.responses, units = self.magnitudes.copy(), balance_of(form)[:, None]
        self.responses[:, : form.n] = (self.magnitudes[:, : form.n] / units).max(1, keepdims=True) * units

    def block(
        self, rows: Floats, doubts: Floats, columns: Indices, name: str, at: Any, **rest: Any
    ) -> Conditions:
        rest = {"names": name, "stages": at, "shares": self.form.horizon} | rest
        return Conditions.of(rows, doubts, columns, self.total, **rest)

    def local(self, data: Any, window: tuple[float, float]) -> tuple[Indices, Floats, Indices]:
        """The pieces in a window, the data's series on them, and their columns of y."""
        stages = self.stages
        first, last, *_ = require_breaks(
            self.form, stages.breaks, np.append(window, data.breaks.clip(*window))
        )
        pieces = np.arange(first, last)
        series, entries = on_pieces(data, stages.shapes.shape[2], self.starts[pieces], self.lengths[pieces])
        return pieces, series, np.hstack([stages.columns(stages.periods[pieces]), stages.size + entries])

    def of_path(self, path: PathRows, bound: Floats | None) -> Iterator[Conditions]:
        stages, variables, width = self.stages, self.stages.shapes.shape[2], self.stages.width
        pieces, data, columns = self.local(path.rows, path.window)
        series, at = on_stage(data, stages.shapes[pieces]), stages.periods[pieces, None]
        series[:, 0, :, :width] += 0.0 if bound is None else bound
        scales = on_stage(np.abs(data).sum(axis=1)[:, None], self.responses[pieces, None])
        tails = np.abs(series)[:, ::-1].cumsum(axis=1)[:, ::-1]
        # A varying row may be small where it binds, so the allowance goes by its smaller end.
        allowances = np.zeros_like(series[:, 0])
        least = np.abs(at_ends(data[..., :variables])).min(axis=0)
        allowances[..., :width] = ROUNDING / 2 * least @ self.magnitudes[pieces, :, :width]
        hard = path.penalty is None and bound is None
        for own in [slice(None)] if path.cone else [slice(row, row + 1) for row in range(data.shape[2])]:
            terms = max(1, int((tails[:, :, own] > NEGLIGIBLE * scales[:, :, own]).any(axis=(0, 2, 3)).sum()))
            degree = hull_degree(terms)
            yield self.block(
                bernstein.coefficients(series[:, :terms, own], degree),
                np.abs(series[:, terms:, own]).sum(axis=(1, 2)) - allowances[:, own].max(axis=1),
                *(columns, path.name, at),
                times=self.starts[pieces, None],
                penalties=path.penalty or np.inf,
                shares=self.lengths[pieces, None] / (degree + 1),
                added=bound is not None or path.added,
                lasting=pieces[-1] == len(self.starts) - 1,
                retreats=self.pulses.margins(pieces, data[:, :, own], degree) if hard else 0.0,
            )
        if path.penalty is None:
            yield from self._of_instants(path, bound, pieces, data, columns[:, width:] - stages.size)

    def _of_instants(
        self, path: PathRows, bound: Floats | None, pieces: Indices, data: Floats, entries: Indices
    ) -> Iterator[Conditions]:
        """The user's own rows at the window's ends and at the breaks, where they are the limit from neither side."""
        stages, variables = self.stages, self.stages.shapes.shape[2]
        times = np.unique(np.append(path.rows.breaks, path.window).clip(*path.window))
        if self.form.jumps is not None:  # the pieces have every sample but the last
            row, binding = at_last_sample(path, self.form)
            if len(row := row[binding]):
                point = attrs.evolve(at_instant(path, stages.times[-1], row, self.form), controls=None)
                yield from self.of_point(point, None if bound is None else bound[binding])
            return
        rows, places = path.exact(times), require_breaks(self.form, stages.breaks, times) - pieces[0]
        implied, ends, sizes = np.zeros(len(times), bool), at_ends(data), np.abs(data).sum(axis=1)
        for end, own in ((1, places - 1), (0, places)):
            inside, own = (own >= 0) & (own < len(pieces)), own.clip(0, len(pieces) - 1)
            picks = np.hstack([np.tile(np.arange(variables), (len(own), 1)), variables + entries[own]])
            same = np.take_along_axis(rows, picks[:, None], axis=2)
            whole = np.count_nonzero(same, axis=(1, 2)) == np.count_nonzero(rows, axis=(1, 2))
            implied |= (
                inside & whole & (np.abs(same - ends[end, own]) <= ROUNDING / 4 * sizes[own]).all((1, 2))
            )
        for index in np.flatnonzero(~implied):
            yield from self.of_point(
                at_instant(path, times[index], rows[index], self.form), bound, latest=pieces[-1]
            )

    def integral(self, integral: Integral, first: int) -> sparse.csr_array:
        """Its value as a row on y. The bounds on its convex terms are the entries of [s; u] from ``first`` on."""
        pieces, data, columns = self.local(integral.linear, integral.window)
        series, lengths = on_stage(data, self.stages.shapes[pieces])[:, :, 0], self.lengths[pieces]
        rows = chebyshev.antiderivative(series.shape[1] - 1).sum(axis=0) @ series
        for column, term in enumerate(integral.convex, start=first):
            require_breaks(self.form, self.stages.breaks, term.weight.breaks.clip(*integral.window))
            nodes, quadrature = chebyshev.gauss(term.weight.degree + 1)
            rows[:, column] = term.weight.on(self.starts[pieces], lengths, nodes) @ quadrature
        return sparse.csr_array(lengths[None]) @ spread(rows, columns, self.total)

    def of_point(
        self,
        point: PointRows,
        bound: Floats | None,
        integral: sparse.csr_array | None = None,
        latest: int = -1,
    ) -> Iterator[Conditions]:
        """A row on the inputs takes those of the piece that starts at its time, or of the ``latest`` at its end."""
        stages, n, width, count = self.stages, self.form.n, self.stages.width, len(point.offset)
        rows, allowances = np.zeros((2, count, self.total))
        offset, at, retreats = point.offset.reshape(count, -1), set[int](), np.zeros(count)
        rows[:, stages.size : stages.size + offset.shape[1]] = offset
        for place, (time, matrix) in enumerate(zip(point.times, point.matrices, strict=True)):
            (piece,) = require_breaks(self.form, stages.breaks, np.array([time]))
            controls = point.controls if point.controls is not None and not place else np.zeros((count, 1))
            own = min(piece, latest % len(self.starts)) if controls.any() else piece
            stage = stages.periods[own] if own < len(self.starts) else len(stages.flows)
            state, here = np.eye(n + self.form.m, width + 1), slice(stage * width, (stage + 1) * width)
            if controls.any() or time != stages.times[stage]:
                own = min(own, len(self.starts) - 1)
                stage, state = stages.periods[own], at_ends(stages.shapes[[own]])[piece - own, 0]
                here, data = slice(stage * width, (stage + 1) * width), matrix[:, None, None, None]
                retreats += [self.pulses.margins(np.array([own]), d, 4)[0, own - piece] for d in data]
            full = np.hstack([matrix, np.broadcast_to(controls, (count, self.form.m))])
            rows[:, here] += full @ state[:, :width] + (0.0 if bound is None or place else bound)
            rows[:, stages.size] += full @ state[:, width]
            # The allowance is on this stage and on the one before, as either may be all but zero.
            allowances[:, here] += np.abs(full) @ np.abs(state[:, :width])
            allowances[:, max(stage - 1, 0) * width :][:, :n] += np.abs(matrix)
            at.add(stage)
        if integral is not None:
            rows += point.signs[:, None] * integral.toarray()
            allowances += np.abs(integral.toarray())
        starting = rows.copy()  # a row that the start meets whatever it is needs no condition
        starting[:, stages.size + self.places.start] += rows[:, : len(self.places.start)]
        starting[:, : len(self.places.start)] = 0.0
        for own in [np.arange(count)] if point.sense == "cone" else np.flatnonzero(starting.any(1))[:, None]:
            (columns,) = np.nonzero(rows[own].any(axis=0) | allowances[own[0]].astype(bool))
            block = self.block(
                rows[own][None, None, :, columns],
                -ROUNDING / 2 * allowances[own[:1]][:, columns],
                columns[None],
                point.name,
                min(at) if len(at) == 1 and integral is None else -1,
                times=point.times.max(),
                added=bound is not None,
                retreats=retreats[own[0]] + np.linalg.norm(retreats[own[1:]]),
            )
            yield attrs.evolve(block, equal=np.array([point.sense == "equal"]))
