"""What steers the solver in C: typical sizes, tolerances and the plan that it ships. None of it supports a claim."""

import contextlib
import logging
from collections.abc import Sequence

import attrs
import numpy as np

from lqdsl.arrays import Floats, Indices
from lqdsl.control.export.layout import INPUT_LIMIT, SOFT_LIMIT, TableLayout
from lqdsl.control.export.rounding import StageRows
from lqdsl.control.planner import Planner
from lqdsl.control.programs import FIXED
from lqdsl.errors import SolverError
from lqdsl.form.record import ControllerRecord, Policy

log = logging.getLogger("lqdsl")

LATE_RAMP = 0.125  # of the growth of the solver's cushion in each period, after the horizon
_FAR = 1e3  # typical sizes: a bound beyond these stands for none
_SPARE = 2.0  # on the typical size of what no limit bounds
_EASY = 10.0  # how much further than all the others a move that costs nothing may shift a limit
_NOISE = 2.0  # ε of the terms of a row and of the feedback: by so much a computed plan jitters


@attrs.frozen(eq=False)
class StageLaws:
    """u_k = gains[k] @ [s_k; 1] + roots[k] @ w_k, and s_0 = start_gains @ s + start_roots @ w for the known s.

    The last gains and roots are those of stage 0 in a step that chooses the control before it. The start has an
    entry for each kind of step. At stage N, u is the control of the terminal feedback.
    """

    gains: Floats
    roots: Floats
    start_gains: Floats
    start_roots: Floats

    @classmethod
    def of(cls, record: ControllerRecord) -> "StageLaws":
        """From its two policies."""
        policies, n = (record.policy, record.first_policy), record.stages.n
        gains, roots = (
            np.concatenate([getattr(policies[0], key), getattr(policies[1], key)[:1]])
            for key in ("gains", "roots")
        )
        if record.terminal is not None:
            gains[-2, :, :n] -= record.feedback
        start_gains, start_roots = np.zeros((2, n, n)), np.zeros((2, n, policies[1].free.sum()))
        policy: Policy
        for index, policy in enumerate(policies):
            start_gains[index] = np.diag(~policy.free)
            start_gains[index, policy.free] = policy.start_gain
            start_roots[index, policy.free, : policy.free.sum()] = policy.start_root
        return cls(gains, roots, start_gains, start_roots)

    def tempered(self, record: ControllerRecord, rows: StageRows, acting: int) -> "StageLaws":
        """With shorter moves from stage ``acting`` on, where they cost nothing and only serve the terminal set.

        Rows that such moves dominate are all but parallel, and single precision cannot tell them apart.
        """
        limits, m = rows.bands(record), self.roots.shape[1]
        responses = self.responses(record, rows.stages.max() + 1, choosing=False)
        free, roots = slice(acting * m, len(record.stages.times) * m), self.roots.copy()
        others = np.zeros(limits.max() + 1)
        np.maximum.at(others, limits, reaches_of(rows, responses[..., : free.start]))
        moved = np.abs(np.einsum("ci,cij->cj", rows.normals, responses[rows.stages, :, free]))
        counts = others[limits] > 0
        ratios = (moved[counts] / others[limits[counts], None]).max(axis=0, initial=_EASY) / _EASY
        roots[acting:-1] /= ratios.reshape(-1, 1, m)
        return attrs.evolve(self, roots=roots)

    def responses(self, record: ControllerRecord, count: int, choosing: bool) -> Floats:
        """Of the [s; u] of so many stages to each entry of w."""
        flows, (N, n, _), m = record.stages.flows, record.stages.flows.shape, self.roots.shape[1]
        z = np.zeros((count, n + m, (N + 1) * m + self.start_roots.shape[2]))
        z[0, :n, (N + 1) * m :] = self.start_roots[int(choosing)]
        for k in range(count):
            if k:
                z[k, :n] = flows[min(k, N) - 1, :, :-1] @ z[k - 1]
            if k <= N:
                own = -1 if choosing and not k else k
                z[k, n:] = self.gains[own, :, :n] @ z[k, :n]
                z[k, n:, k * m : (k + 1) * m] += self.roots[own]
            else:
                z[k, n:] = z[N, n:] + record.feedback @ (z[N, :n] - z[k, :n])
        return z


def reaches_of(rows: StageRows, responses: Floats) -> Floats:
    """How far a unit move can shift each row."""
    lengths = np.zeros(len(rows.stages))
    for k, response in enumerate(responses):
        own = rows.stages == k
        lengths[own] = np.linalg.norm(rows.normals[own] @ response, axis=1)
    return lengths


def fixed_counts(layout: TableLayout, reaches: Floats) -> list[int]:
    """For each run, how many of its first slots no move can shift."""
    least = FIXED * layout.per_limit(reaches[layout.chosen])[layout.limit[layout.heads]]
    return [
        int((reaches[run.sides[0]] <= own).cumprod().sum())
        for run, own in zip(layout.runs, least, strict=True)
    ]


def single_entries(normals: Floats, sizes: Floats) -> Indices:
    """The entry of [s; u] that each row all but only involves, or -1."""
    terms = np.abs(normals) * sizes
    return np.where(terms.sum(axis=1) < (1 + 1e-6) * terms.max(axis=1), terms.argmax(axis=1), -1)


@attrs.frozen(eq=False)
class Ranges:
    """How large things are, by the declared limits and the plan from the declared start.

    Attributes:
        sizes: Of [s; u; 1]. The margins for rounding are at least those for these sizes.
        rooms: Of each limit: half its band or, if less, a few times as far as plans go.
        move: The length of a move that just reaches the nearest limit.
    """

    sizes: Floats
    rooms: Floats
    move: float

    @classmethod
    def of(
        cls, record: ControllerRecord, rows: StageRows, layout: TableLayout, responses: Floats, plan: Floats
    ) -> "Ranges":
        """``plan`` is (stages, n + m)."""
        stages, chosen, normals = record.stages, layout.chosen, rows.normals[layout.chosen]
        bounds = -(rows.offsets + rows.terms @ record.places.declared)[chosen]
        sides, gaps = np.full((2, layout.firsts[-1, 2], 2), np.inf)
        start = np.append(plan[0, : stages.n], 0 * plan[0, stages.n :])
        sides[layout.slot, layout.side], gaps[layout.slot, layout.side] = (
            bounds,
            np.abs(bounds - normals @ start),
        )
        halves = -layout.per_limit(-sides.mean(axis=1)[layout.slot], -np.inf)
        halves[halves <= 0] = np.inf
        nearer, distances = (
            layout.per_limit(np.abs(each).min(axis=1)[layout.slot]) for each in (sides, gaps)
        )
        reaches = layout.per_limit(reaches_of(rows, responses)[chosen])
        moves = np.minimum(halves, np.maximum(nearer, distances)) / np.where(reaches > 0, reaches, np.nan)
        move = float(moves[moves > 0].min()) if (moves > 0).any() else 1.0
        swings = layout.per_limit(np.abs(normals) @ np.ptp(plan, axis=0))
        rooms = np.minimum(halves, 2 * _SPARE * np.max([distances, move * reaches, swings], axis=0))

        spans = np.linalg.norm(responses[: len(stages.times)], axis=2).max(axis=0)
        typical, box = np.maximum(np.abs(plan).max(axis=0), move * spans), np.full(stages.width, np.inf)
        entries = single_entries(normals, typical)
        (own,) = np.nonzero((entries >= 0) & (layout.kind != SOFT_LIMIT) & (rows.sources[chosen] == chosen))
        widest = np.abs(sides[layout.slot[own]]).max(axis=1)
        np.minimum.at(box, entries[own], widest / np.abs(normals[own, entries[own]]))
        copies = np.append(np.arange(stages.width)[stages.remembered], stages.n + np.arange(stages.controls))
        box[copies] = np.tile(box[copies].reshape(-1, stages.controls).min(axis=0), stages.memory + 1)
        sizes = np.maximum(np.where(box <= _FAR * typical, box, _SPARE * typical), np.abs(plan).max(axis=0))
        return cls(np.append(sizes, 1.0), np.where(rooms > 0, rooms, np.maximum(nearer, 1.0)), move)


def tolerances_of(
    record: ControllerRecord,
    rows: StageRows,
    layout: TableLayout,
    laws: StageLaws,
    rooms: Floats,
    real: type[np.floating],
) -> Floats:
    """For each limit, a row on the sizes of [s; u; 1]."""
    n, eps, normals = record.stages.n, float(np.finfo(real).eps), np.abs(rows.normals[layout.chosen])
    on_inputs = normals[:, n:] + normals[:, :n] @ np.abs(record.stages.flows[..., n:-1]).max(axis=0)
    gains = np.abs(laws.gains[: len(record.stages.flows), :, :n]).max(axis=0)
    normals[:, :n] += on_inputs @ gains
    return np.column_stack([_NOISE * eps / 2 * layout.per_limit(normals), eps ** (3 / 4) * rooms])


def ramp_of(record: ControllerRecord, times: Floats) -> Floats:
    """How many tolerances the solver aims inside a row at these times, in periods."""
    return np.asarray(1.5 + times - (1 - LATE_RAMP) * (times - len(record.stages.flows)).clip(0))


def declared_plan(planners: Sequence[Planner], room: Floats | float = 0.0) -> Floats | None:
    """A plan from the declared start, (N + 1, n + m), that keeps this much inside each hard condition."""
    for planner in planners:
        record, rows, n, y = planner.record, planner.rows, planner.record.stages.n, None
        relief = -(room * np.isinf(record.conditions.penalties))[rows.chosen] / rows.units
        with contextlib.suppress(SolverError), np.errstate(all="ignore"):
            y = planner.plan(record.places.declared.copy(), 1.0, relief)
        if y is not None and planner.check.passes(y):
            plan = y[: record.stages.size].reshape(-1, record.stages.width)
            if record.terminal is not None and record.feedback is not None:  # the control, in place of u_N
                plan[-1, n:] -= record.feedback @ plan[-1, :n]
            return plan
    log.info("the declared start has no plan with the margins that the export asks for")
    return None


def start_effects(record: ControllerRecord, rows: StageRows, K: Floats, spread: Floats) -> Floats:
    """What a first estimate within ``spread`` of the declared start can add to each row, under the feedback K."""
    stages, effects = record.stages, np.zeros(len(rows.stages))
    lift, deviations = np.vstack([np.eye(stages.n), -K]), np.eye(stages.n, len(spread)) * spread
    for k in range(rows.stages.max(initial=0) + 1):
        own = rows.stages == k
        effects[own] = np.abs(rows.normals[own] @ lift @ deviations).sum(axis=1)
        deviations = stages.flows[min(k, len(stages.flows) - 1), :, :-1] @ lift @ deviations
    return effects


def clips_of(record: ControllerRecord, rows: StageRows, layout: TableLayout) -> tuple[Indices, Floats]:
    """The stored conditions that first limit the control of stage 0, each with its row on that; those of rates last."""
    stages, at, normals = record.stages, rows.stages[layout.chosen], rows.normals[layout.chosen]
    ages = np.hstack([normals[:, stages.n :], normals[:, stages.remembered]])
    ages = ages.reshape(len(normals), stages.memory + 1, stages.controls)
    own = ages[np.arange(len(at)), at.clip(max=stages.memory)]
    acts = (layout.kind == INPUT_LIMIT) & (at <= stages.memory) & own.any(axis=1)
    acts &= ages.any(axis=2).argmax(axis=1) == at  # no later control takes part
    (found,) = np.nonzero(acts)
    found = found[np.argsort(ages[found].any(axis=2).sum(axis=1), kind="stable")]
    return found, own[found]
