"""Where each condition is stored. Stages with the same rows share them, and so do the two sides of a band."""

import itertools

import attrs
import numpy as np

from lqdsl.arrays import ROUNDING, Floats, Indices
from lqdsl.control.export.rounding import StageRows
from lqdsl.form.record import ControllerRecord

INPUT_LIMIT, STATE_LIMIT, SOFT_LIMIT = range(3)  # as in c/layout.h


@attrs.frozen(eq=False)
class LimitRun:
    """A range of stages in which a limit has the same rows.

    Attributes:
        sides: The conditions of the upper side and, if there is one, of the lower; each (stages, rows).
    """

    sides: list[Indices]

    @property
    def shape(self) -> tuple[int, ...]:
        """The numbers of its stages and of its rows."""
        return self.sides[0].shape


@attrs.frozen(eq=False)
class TableLayout:
    """The runs, and for each stored condition its place in the tables that ``c/layout.h`` describes.

    Attributes:
        firsts: Each run's first row, period and slot, and last their totals; (runs + 1, 3).
        chosen: Which of the record's conditions are stored. The other fields have an entry for each of those.
        limit: A number that the conditions of one band share, with their copies in the terminal set.
        phase: Where in its period the condition has most weight, from 0 to 1.
    """

    runs: list[LimitRun]
    firsts: Indices
    chosen: Indices
    run: Indices
    side: Indices
    row: Indices
    period: Indices
    slot: Indices
    limit: Indices
    kind: Indices
    phase: Floats

    @property
    def shapes(self) -> Indices:
        """Each run's numbers of stages and of rows."""
        return np.diff(self.firsts[:, [1, 0]], axis=0)

    @property
    def heads(self) -> Indices:
        """The first stored condition of each run."""
        return np.flatnonzero(np.diff(self.run, prepend=-1))

    def per_limit(self, values: Floats, least: float = 0.0) -> Floats:
        """The largest of the values of each limit's stored conditions."""
        largest = np.full((self.limit.max(initial=0) + 1, *values.shape[1:]), least)
        np.maximum.at(largest, self.limit, values)
        return largest


def layout_of(record: ControllerRecord, rows: StageRows, sizes: Floats) -> TableLayout:
    """``sizes`` are those of [s; u], by which rows count as the same to rounding."""
    conditions, scaled = record.conditions, rows.normals * sizes
    kinds, phases = _kinds(record, rows), _phases(record)[rows.sources] * (rows.sources >= 0)
    prices = np.where(kinds == SOFT_LIMIT, conditions.penalties * conditions.shares, 0.0)
    idle = ~rows.normals.any(axis=1) & (np.diff(rows.terms.indptr) == 0)
    idle &= (kinds == SOFT_LIMIT) | (rows.offsets + rows.retreats.sum(axis=1) <= 0)
    steady = np.zeros(len(idle), bool)
    if record.terminal is not None:
        steady[len(idle) - len(record.terminal.ahead) :] = record.terminal.ahead < 0

    def same(values: Floats, a: Indices, b: Indices, sign: float = 1.0) -> bool:
        first = values[a]
        return a.shape == b.shape and np.abs(first - sign * values[b]).max() <= ROUNDING * np.abs(first).max()

    order = np.lexsort((rows.stages, steady, conditions.limits))
    order = order[~idle[order]]
    keys = np.column_stack([conditions.limits, steady, rows.stages])[order]
    cuts = np.flatnonzero(np.diff(keys, axis=0, prepend=-1, append=-1).any(axis=1))
    stretches: list[list[Indices]] = []
    for start, end in itertools.pairwise(cuts):
        own, follows = order[start:end], start and (keys[start] - keys[start - 1] == [0, 0, 1]).all()
        if follows and all(same(values, stretches[-1][0], own) for values in (scaled, rows.offsets, prices)):
            stretches[-1].append(own)
        else:
            stretches.append([own])

    runs: list[LimitRun] = []
    lone: dict[tuple[int, ...], list[LimitRun]] = {}
    for side in map(np.array, stretches):
        waiting = lone.setdefault((rows.stages[side[0, 0]], kinds[side[0, 0]], *side.shape), [])
        for run in waiting:
            upper = run.sides[0]
            if (
                same(scaled, upper[0], side[0], -1.0)
                and same(rows.retreats, upper, side)
                and same(prices, upper, side)
            ):
                run.sides.append(side)
                waiting.remove(run)
                break
        else:
            runs.append(LimitRun([side]))
            waiting.append(runs[-1])

    firsts = np.cumsum(
        [(0, 0, 0), *((run.shape[1], run.shape[0], run.sides[0].size) for run in runs)], axis=0
    )
    places = [np.zeros((6, 0), np.intp)]
    for index, run in enumerate(runs):
        side, k, j = np.indices((len(run.sides), *run.shape)).reshape(3, -1)
        own_places = firsts[index, :, None] + [j, k, k * run.shape[1] + j]
        places.append(np.vstack([np.ravel(run.sides), np.full(len(k), index), side, own_places]))
    chosen, run_of, *rest = np.hstack(places)
    limits = np.unique(_bands(record, rows, runs)[chosen], return_inverse=True)[1]
    return TableLayout(runs, firsts, chosen, run_of, *rest, limits, kinds[chosen], phases[chosen])  # type: ignore[call-arg]


def _bands(record: ControllerRecord, rows: StageRows, runs: list[LimitRun]) -> Indices:
    """Limits are joined if one run has both, or if the terminal set repeats one as the other."""
    limits = rows.bands(record)
    bands = np.arange(limits.max(initial=0) + 1)
    for run in runs:
        bands[bands == bands[limits[run.sides[-1][0, 0]]]] = bands[limits[run.sides[0][0, 0]]]
    return np.asarray(bands[limits])


def _kinds(record: ControllerRecord, rows: StageRows) -> Indices:
    """A recovery keeps the limits on the inputs alone, and lets the others and the terminal set yield."""
    conditions = record.conditions
    on_states = np.isin(
        conditions.limits, conditions.limits[rows.normals[:, : record.stages.states].any(axis=1)]
    )
    if record.terminal is not None:
        on_states[len(on_states) - len(record.terminal.ahead) :] = True
    return np.where(
        np.isfinite(conditions.penalties), SOFT_LIMIT, np.where(on_states, STATE_LIMIT, INPUT_LIMIT)
    )


def _phases(record: ControllerRecord) -> Floats:
    """The Bernstein coefficients of a piece are spread evenly over it."""
    conditions, times = record.conditions, record.stages.times
    _, heads, which, counts = np.unique(
        conditions.groups, return_index=True, return_inverse=True, return_counts=True
    )
    within = (np.arange(len(which)) - heads[which]) / np.maximum(counts[which] - 1, 1)
    since = conditions.times - times[conditions.stages] + within * conditions.shares * counts[which]
    return np.asarray(since / np.append(np.diff(times), np.inf)[conditions.stages]).clip(0.0, 1.0)
