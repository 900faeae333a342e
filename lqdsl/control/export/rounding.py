"""The numbers on which the check in C rests: the rows, their bounds, and the margins for rounding.

This module and ``c/check.c`` decide ``MPC_GUARANTEED``. The layout only says where each row is stored, and the
error of whatever is stored there is measured here.

A sum of t products is off by at most t ε times the sum of their magnitudes, in any order. So a computed plan
is the exact plan of a plant with a small disturbance. A feedback K answers that disturbance from the second stage
on, and a row's margin is all that it can add to the row. Each error is a row on the sizes of [s; u; 1].
"""

import attrs
import numpy as np
from scipy import sparse

from lqdsl.arrays import ROUNDING, Floats, Indices
from lqdsl.check.controller.terminal import last_period
from lqdsl.form.record import Conditions, ControllerRecord, UnsuitedError
from lqdsl.numerics.zonoids import beyond, settling

OPEN = 1e30  # the bound of a side without a limit
# With a terminal set, a new plan keeps this many margins. A later check of it as the fallback asks for one. The other
# three cover the rounding of both checks and of all the steps between, so the fallback passes for ever.
CAUTION = 4
_UP = 1.001  # on each margin, for the rounding of the margin itself and for the terms of second order
_UNDERFLOW = 1e-30
_TEST = 6  # further terms in a row's test: bound, retreats, parameters, margin and cushion


def unit_of(real: type[np.floating]) -> float:
    """ε. In double precision it is that of the record's own rows."""
    return max(float(np.finfo(real).eps), ROUNDING) / 2


@attrs.frozen(eq=False)
class StageRows:
    """The record's conditions, each as normals @ [s; u] + offsets + terms @ θ + retreats @ [1, fade] <= 0 on a stage.

    The terminal set's are on stages after the horizon, which follow u = c - Ks for the c of stage N.

    Attributes:
        sources: The condition of the record that each repeats: itself, one of the last period, or -1 for the box.
        doubts: Rows on the sizes of [s; u; 1], for the terms of the series that were left out.
    """

    stages: Indices
    normals: Floats
    offsets: Floats
    terms: sparse.csr_array
    retreats: Floats
    doubts: Floats
    sources: Indices

    @classmethod
    def of(cls, record: ControllerRecord) -> "StageRows":
        """For linear inequalities that each involve one stage."""
        stages, conditions, ending = record.stages, record.conditions, record.terminal
        (N, n, _), count = stages.flows.shape, len(conditions.sizes)
        normals, on_theta = conditions.tables(stages)
        offsets = on_theta[:, [0]].toarray()[:, 0] - conditions.retreats[:, 0]
        parameters = ~np.isin(np.arange(on_theta.shape[1]), [0, record.places.fade])
        at, sources, doubts = conditions.stages.copy(), np.arange(count), _doubts(conditions, record)
        if ending is not None and record.feedback is not None:
            tail, core = slice(count - len(ending.ahead), count), ending.box > 0
            period = last_period(attrs.evolve(conditions, groups=sources), stages).groups
            # The steady state and the distance from it, on the [s; u; 1] of any stage from N on.
            steady = np.column_stack([ending.steady[:, :-1] @ record.feedback, ending.steady])
            distance = np.eye(n, stages.width + 1) - steady[:n]
            walls = np.vstack([distance[core], -distance[core]])
            moving = np.vstack([np.pad(normals[period], ((0, 0), (0, 1))), walls])
            at_rest = np.vstack([normals[period] @ steady, 0 * walls])
            rows = np.where(ending.ahead[:, None] < 0, at_rest[ending.sources], moving[ending.sources])
            constants = np.concatenate([offsets[period], -ending.box[core], -ending.box[core]])
            normals[tail], offsets[tail] = rows[:, :-1], rows[:, -1] + constants[ending.sources]
            at[tail] = N + ending.ahead.clip(0)
            sources[tail] = np.append(period, np.full(len(walls), -1))[ending.sources]
            doubts[tail] = doubts[sources[tail]] * (sources[tail, None] >= 0)
        terms = sparse.csr_array(on_theta @ sparse.diags_array(parameters * 1.0))
        terms.eliminate_zeros()
        return cls(at, normals, offsets, terms, conditions.retreats, doubts, sources)

    def bands(self, record: ControllerRecord) -> Indices:
        """A number that the conditions of one limit share with their copies in the terminal set."""
        limits = record.conditions.limits
        return np.where(self.sources >= 0, limits[self.sources], limits)


def _doubts(conditions: Conditions, record: ControllerRecord) -> Floats:
    """Without the allowances. Those on a parameter are below the ε of its own term."""
    size, width, entries = record.stages.size, record.stages.width, conditions.doubts.tocoo()
    doubts, own = np.zeros((entries.shape[0], width + 1)), entries.col <= size
    columns = np.where(entries.col < size, entries.col % width, width)
    np.maximum.at(doubts, (entries.row[own], columns[own]), entries.data[own])
    return doubts[conditions.groups]


def _of_sums(matrix: Floats, unit: float, more: int = 0) -> Floats:
    """The error of a product with it, on the magnitudes of the other factor."""
    return np.asarray((np.count_nonzero(matrix, axis=-1, keepdims=True) + more) * unit * np.abs(matrix))


def _for_ever(rows: Floats, loop: Floats, pushes: list[tuple[Floats, Floats]]) -> Floats:
    """The most that errors can add to these rows of a loop. Each enters at every step, through its matrix."""
    if (powers := settling(loop)) is None:
        raise UnsuitedError("its rounding errors do not settle")
    matrix, errors = np.hstack([matrix for matrix, _ in pushes]), np.vstack([error for _, error in pushes])
    moved = powers[:-1] @ matrix
    late = [beyond(powers, column).support(rows) for column in (np.abs(moved).sum(axis=0) @ errors).T]
    return np.asarray(sum(np.abs(rows @ each) for each in moved) @ errors + np.transpose(late))


def observer_errors(
    record: ControllerRecord, flow_error: Floats, unit: float
) -> tuple[Floats, Floats, list[tuple[Floats, Floats]]]:
    """What rounding adds to the estimate's error and to a surprise; and to s in one step, through some matrices."""
    stages, observer, sizes = record.stages, record.observer, np.eye(record.stages.width + 1)
    x, into = stages.states, np.eye(stages.n, stages.states)
    A, eye = stages.flows[0, :x, :x], np.eye(x)
    if observer is None:  # the state is only rounded
        error = unit * sizes[:x]
        return error, error, [(into, error), (into @ A, error)]
    C, L, surprise = observer.rows[:, :x], observer.gain, observer.surprises.sum(axis=1)[:, None] * sizes[-1]
    prior = sizes[:x] + np.abs(L) @ surprise
    known = np.vstack([prior, sizes[stages.remembered], sizes[-1:]])
    y, terms = np.abs(observer.rows) @ known + surprise, np.count_nonzero(observer.rows, axis=1)[:, None]
    of_surprise = (terms + 1) * unit * y + _of_sums(observer.rows, unit, 2) @ known
    of_update = _of_sums(L, unit, 2) @ (y if observer.direct else surprise)
    of_update += (np.count_nonzero(L, axis=1)[:, None] + 1) * unit * prior * (not observer.direct)
    tracked = np.isfinite(observer.errors[:, 0])
    left = (eye - L @ C) * tracked * tracked[:, None] * (not observer.direct)
    pushes = [(eye, of_update), (L, of_surprise), (left, flow_error[:x])]
    error, of_prior = (_for_ever(rows, left @ A * tracked, pushes) for rows in (eye, C @ A))
    of_surprise = of_surprise + of_prior + np.abs(C) @ flow_error[:x]
    return error, of_surprise, [(into, of_update), (into @ L, of_surprise)]


def row_errors(
    record: ControllerRecord, rows: StageRows, normals: Floats, flows: Floats, K: Floats, unit: float
) -> Floats:
    """How far each row's computed value can be from that of an exact plan with the same first control.

    Args:
        record: With a terminal set, K must be its feedback, to rounding.
        rows: Its conditions.
        normals: What is stored for each of them.
        flows: What is stored for each stage, or for all.
        K: The stored feedback.
        unit: ε.
    """
    stages, n, flow_error = record.stages, record.stages.n, of_flows(record, flows, unit)
    estimate, _, moves = observer_errors(record, flow_error, unit)
    local = np.abs(normals - rows.normals) + _of_sums(normals, unit, _TEST)
    errors = (
        np.pad(local, ((0, 0), (0, 1))) + rows.doubts + np.abs(rows.normals[:, : stages.states]) @ estimate
    )
    if record.terminal is None or record.feedback is None:
        lift, carriers = np.vstack([np.eye(n), -K]), np.zeros((0, n, n))
        pushed = flow_error + np.abs(stages.flows[0, :, : stages.states]) @ estimate
        for k, flow in enumerate(stages.flows, start=1):
            carriers = np.concatenate([flow[:, :-1] @ lift @ carriers, np.eye(n)[None]])
            own = rows.stages == k
            errors[own] += np.abs(rows.normals[own] @ lift @ carriers).sum(axis=0) @ pushed
    else:  # the law u = c - Ks is rounded as a sum with |c| <= |u| + |K| |s|
        of_law = _of_sums(np.hstack([2 * K, np.eye(len(K), len(K) + 1)]), unit)
        of_law[:, :n] += np.abs(K - record.feedback)
        pushes = [(np.eye(n), flow_error), (stages.flows[0, :, n:-1], of_law)]
        pushes += [(matrix, error / (CAUTION - 1)) for matrix, error in moves]  # no check has these
        distinct, which = np.unique(rows.normals, axis=0, return_inverse=True)
        moved = distinct @ np.vstack([np.eye(n), -record.feedback]) * (record.terminal.box > 0)
        errors += _for_ever(moved, record.terminal.loop, pushes)[which.ravel()]
        errors += np.abs(rows.normals[:, n:]) @ of_law
    errors[:, -1] += _UNDERFLOW
    return np.asarray(_UP * errors)


def of_flows(record: ControllerRecord, flows: Floats, unit: float) -> Floats:
    """The error of one period's computed flow, in any stage."""
    return np.asarray((np.abs(flows - record.stages.flows) + _of_sums(flows, unit)).max(axis=0))


def bounds_of(rows: StageRows, unit: float) -> tuple[Floats, Floats, float]:
    """Each row's bound, rounded down; its retreats, rounded up; and the share by which its terms in θ are off."""
    share, most = (_TEST + 3) * unit, np.diff(rows.terms.indptr).max(initial=0)
    bounds = np.minimum(-rows.offsets - share * np.abs(rows.offsets), OPEN)
    return bounds, rows.retreats + share * np.abs(rows.retreats), float(share + 2 * most * unit)


def bends_of(
    normals: Floats,
    entries: Indices,
    gains: Floats,
    flows: Floats,
    flow_errors: Floats,
    phases: Floats,
    unit: float,
) -> Floats:
    """How far each row can lie outside the range of gain * z[entry] at the two ends of its period.

    ``flows`` gives each entry's end on [s; u; 1], with these errors. Any ``phases`` give a true bound.
    """
    starts, ends = gains[:, None] * np.eye(flows.shape[1])[entries], gains[:, None] * flows
    between = starts + phases.clip(0, 1)[:, None] * (ends - starts)
    bends = np.abs(np.pad(normals, ((0, 0), (0, 1))) - between) + np.abs(gains)[:, None] * flow_errors
    return np.asarray(_UP * (bends + (_TEST + 3) * unit * (np.abs(starts) + np.abs(ends))))


def enclosed(errors: Floats, groups: Indices, count: int, sizes: Floats) -> tuple[Floats, Floats]:
    """For each group, a row above all of its errors; and for each error, the share of that row that is above it."""
    rows = np.zeros((count, errors.shape[1]))
    np.maximum.at(rows, groups, errors)
    # Entries that hardly count are raised, so that they do not decide the shares.
    rows = ((0.05 * rows @ sizes / len(sizes))[:, None] / np.maximum(sizes, _UNDERFLOW)).clip(
        rows, 1e3 * rows
    )
    rows = np.where(rows > 0, np.maximum(rows, _UNDERFLOW), 0.0)
    return rows, (errors / np.maximum(rows[groups], _UNDERFLOW)).max(axis=1).clip(unit_of(np.float32))
