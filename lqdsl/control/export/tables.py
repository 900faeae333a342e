"""A controller's record as the sizes and constant tables that ``c/layout.h`` describes."""

from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from lqdsl.arrays import ROUNDING, Floats, Indices
from lqdsl.control.export import rounding, tuning
from lqdsl.control.export.layout import ON_INPUTS, SOFT, layout_of
from lqdsl.control.export.rounding import CAUTION, OPEN, StageRows
from lqdsl.control.planner import Planner
from lqdsl.errors import ModelError
from lqdsl.form.record import ControllerRecord

_MOST_TAKEN = 0.01  # of a limit, by the margins
_PLANT_ERROR = 1e-9  # of a measurement's terms: as much as an integrator of a simulated plant leaves
_LARGEST = 1e15  # of a number in C, so that no square overflows
_MOST_ITEMS = 2**16 - 1  # a condition in C counts in 16 bits


@attrs.frozen(eq=False)
class CTables:
    """All that is generated.

    Attributes:
        public: The header's sizes.
        counts: The integers that only the source needs.
        numbers: Its real constants.
        arrays: Its tables, each with its type in C and its fields in that type's order.
        margins: For each named hard limit, the largest share of it that rounding and the solver's cushions take.
        feedback: The one that answers rounding errors, and corrects a fallback.
    """

    public: dict[str, int]
    counts: dict[str, int]
    numbers: dict[str, float]
    arrays: dict[str, tuple[str, NDArray[Any]]]
    margins: dict[str, float]
    feedback: Floats


def tables_of(
    record: ControllerRecord,
    planner: Planner,
    parameters: Indices,
    start_error: Floats,
    real: type[np.floating],
    *,
    recover: bool,
) -> CTables:
    """The tables in this precision.

    Args:
        record: One that ``require_covered`` accepts.
        planner: For its first step.
        parameters: The entries of θ that a step is given, in the order of their fields.
        start_error: How far the true start may be from the declared one.
        real: The precision.
        recover: Whether the states' limits yield when they cannot be kept.

    Raises:
        ModelError: If that precision is too low for the problem.
    """
    maker = _TableMaker(record, planner, real)
    maker.add_limits(recover)
    maker.add_laws()
    maker.add_terms(parameters)
    maker.add_observers()
    maker.add_first_plan(start_error)
    return CTables(maker.public, maker.counts, maker.numbers, maker.arrays, maker.margins, maker.K)


class _TableMaker:
    def __init__(self, record: ControllerRecord, planner: Planner, real: type[np.floating]) -> None:
        self.record, self.planner, self.real, self.unit = record, planner, real, rounding.unit_of(real)
        self.public: dict[str, int] = {}
        self.counts: dict[str, int] = {}
        self.numbers: dict[str, float] = {}
        self.arrays: dict[str, tuple[str, NDArray[Any]]] = {}
        self.margins: dict[str, float] = {}
        stages, self.rows, self.laws = record.stages, StageRows.of(record), tuning.StageLaws.of(record)
        self.N, self.ends = len(stages.flows), record.terminal is not None
        self.stage_count = max(self.N + 1, int(self.rows.stages.max(initial=0)) + 1 + self.ends)
        self.responses = [self.laws.responses(record, self.stage_count, each) for each in (False, True)]
        plan = tuning.declared_plan(planner)
        if plan is None:
            plan = planner.feedback.plan(record.places.declared, None)[: stages.size].reshape(
                -1, stages.width
            )
            plan = plan[:1] * (np.arange(stages.width) < stages.n)
        self.start = plan[0, : stages.n]
        spans = np.linalg.norm(self.responses[1], axis=2).max(axis=0)
        self.layout = layout_of(record, self.rows, np.where(spans > 0, spans, spans.max()))
        self.ranges = tuning.Ranges.of(record, self.rows, self.layout, self.responses[1], plan)
        if max(len(self.layout.runs), self.stage_count) > _MOST_ITEMS:
            raise ModelError(f"its limits change more than {_MOST_ITEMS} times; shorten the horizon")
        constant = np.abs(stages.flows - stages.flows[0]).max(axis=0) @ self.ranges.sizes
        self.varying = bool((constant > ROUNDING * np.abs(stages.flows[0]) @ self.ranges.sizes).any())
        self.varying &= not self.ends
        self.flows = self.stored(stages.flows if self.varying else stages.flows[:1])

    def stored(self, rows: Floats) -> Floats:
        """Rows on the first entries of [s; u; 1], as C has them. A term below the sum's rounding is left out."""
        terms = np.abs(rows) * self.ranges.sizes[: rows.shape[-1]]
        small = (terms < self.unit / 2 * terms.sum(axis=-1, keepdims=True)) & (terms > 0)
        return self.cast(np.where(small, 0.0, rows)).astype(float)

    def cast(self, values: Any) -> NDArray[Any]:
        values = np.asarray(values, float)
        if not (np.abs(values) <= OPEN).all():
            raise ModelError(f"its tables have a number above {OPEN:g}; state the problem in other units")
        return np.where(np.abs(values) < np.finfo(self.real).tiny, 0.0, values).astype(self.real)

    def array(self, name: str, values: Any, *, used: bool = True) -> None:
        """A table of reals. One that is not used is cut short, and C has no empty ones."""
        values = self.cast(values)
        values = np.pad(values, [(0, not size) for size in values.shape])
        self.arrays[name] = ("real", values if used else values[:1])

    def structs(self, name: str, kind: str, /, **fields: Any) -> None:
        columns = {key: np.asarray(value) for key, value in fields.items()}
        columns = {key: self.cast(v) if v.dtype.kind == "f" else v for key, v in columns.items()}
        types = [
            (key, np.int32 if v.dtype == np.intp else v.dtype, v.shape[1:]) for key, v in columns.items()
        ]
        count = len(next(iter(columns.values())))
        table = np.zeros(max(count, 1), np.dtype(types, align=True))
        for key, values in columns.items():
            table[key][:count] = values
        self.arrays[name] = (kind, table)

    def largest(self, values: Floats, places: Indices, count: int) -> Floats:
        table = np.full((count, *values.shape[1:]), -OPEN)
        np.maximum.at(table, places, values)
        return table

    def add_limits(self, recover: bool) -> None:
        record, rows, layout = self.record, self.rows, self.layout
        chosen, heads, (row_count, period_count, slot_count) = layout.chosen, layout.heads, layout.firsts[-1]
        at, signs, self.caution = rows.stages[chosen], 1 - 2 * layout.side, CAUTION if self.ends else 1
        examples = np.unique(layout.row, return_index=True)[
            1
        ]  # a stored condition for each row: of the upper side
        normals, normal_of = np.unique(
            self.stored(rows.normals[chosen[examples]]), axis=0, return_inverse=True
        )
        stored = rows.normals.copy()
        stored[chosen] = signs[:, None] * normals[normal_of.ravel()[layout.row]]

        bounds, retreats, self.numbers["TERM_ROUNDING"] = rounding.bounds_of(rows, self.unit)
        sides = np.full((row_count, 2), OPEN)
        np.minimum.at(sides, (layout.row, layout.side), bounds[chosen])
        retreats = self.largest(retreats[chosen], layout.slot, slot_count)
        errors, shares = self._errors(stored)
        tolerances = tuning.tolerances_of(record, rows, layout, self.laws, self.ranges.rooms, self.real)
        entries, aheads, gains, bends = self._chords(signs[:, None] * stored[chosen])
        self.structs("LIMITS", "limit_table", rounding=errors, bend=bends, tolerance=tolerances)
        self.aims = np.zeros(len(rows.stages))
        self.aims[chosen] = self.caution * shares * (errors @ self.ranges.sizes)[layout.limit]
        self.aims[chosen] += (
            tuning.ramp_of(record, at + layout.phase) * (tolerances @ self.ranges.sizes)[layout.limit]
        )
        self._require_room()

        reaches = [tuning.reaches_of(rows, each) for each in self.responses]
        farthest = layout.per_limit(reaches[1][chosen], 1 / _LARGEST)[layout.limit]
        lengths = np.array([run.shape for run in layout.runs], np.intp).reshape(-1, 2)
        soft = record.conditions.penalties[chosen] * record.conditions.shares[chosen]
        prices = np.where(layout.kind == SOFT, soft, 1 / (farthest * lengths[layout.run, 1]))
        self.array("NORMALS", normals)
        self.structs(
            "ROWS",
            "row_table",
            bounds=sides,
            price=prices[examples],
            phase=layout.phase[examples],
            normal=normal_of.ravel(),
        )
        self.structs(
            "PERIODS",
            "period_table",
            share=self.largest(shares, layout.period, period_count),
            retreat=self.largest(retreats.clip(0).sum(axis=1)[layout.slot], layout.period, period_count),
            weight=1
            / self.largest(np.maximum(reaches[1][chosen], 1e-6 * farthest), layout.period, period_count),
            fixed=np.array([tuning.fixed_counts(layout, each) for each in reaches], np.uint16).T,
        )
        shifted = np.bincount(layout.run, np.diff(rows.terms.indptr)[chosen], len(heads)) > 0
        shifts = 2 * np.cumsum([0, *(lengths.prod(axis=1) * shifted)])
        self.shift_places = (
            shifts[layout.run] + 2 * (layout.slot - layout.firsts[layout.run, 2]) + layout.side
        )
        self.structs(
            "RUNS",
            "run_table",
            **{
                "first": at[heads],
                "end": at[heads] + lengths[:, 0],
                "row": layout.firsts[:-1, 0],
                "rows": lengths[:, 1],
            },
            **{
                "period": layout.firsts[:-1, 1],
                "slot": layout.firsts[:-1, 2],
                "shift": np.where(shifted, shifts[:-1], -1),
            },
            **{
                "limit": layout.limit[heads],
                "kind": layout.kind[heads],
                "entry": entries,
                "ahead": aheads,
                "gain": gains,
            },
            bounds=-self.largest(-sides[layout.row], layout.run, len(heads)),
        )
        tube, fading = (bool(each.any()) for each in retreats.T)
        self.array("RETREATS", retreats[:, 0], used=tube or fading)
        self.array("FADING_RETREATS", retreats[:, 1], used=fading)
        self._add_clips()

        yields = bool((layout.kind == SOFT).any()), recover and bool((layout.kind != ON_INPUTS).any())
        self.counts |= {
            "TUBE": tube or fading,
            "FADING": fading,
            "SOFT_LIMITS": yields[0],
            "RECOVERS": yields[1],
        }
        self.counts |= {"RUN_COUNT": len(heads), "CAUTION": self.caution}
        self.public |= {
            "LIMITS": len(errors),
            "SHIFTS": shifts[-1] or 1,
            "YIELDING": slot_count if any(yields) else 1,
        }
        self.public["SHIFTED_RUNS"] = 2 * (np.flatnonzero(shifted).max(initial=0) + 1)
        self.array("LEAST_SIZES", self.ranges.sizes)
        if self.ranges.sizes.max() >= _LARGEST:
            raise ModelError(
                f"its states or inputs reach {self.ranges.sizes.max():g}; state the problem in other units"
            )

    def _errors(self, stored: Floats) -> tuple[Floats, Floats]:
        """Each limit's rounding error, and each condition's share of it, under the feedback that makes them least."""
        record, layout, n, found = self.record, self.layout, self.record.stages.n, []
        feedbacks = [0 * self.laws.gains[0, :, :n], -self.laws.gains[0, :, :n]]
        for K in map(self.stored, feedbacks if record.feedback is None else [record.feedback]):
            with np.errstate(over="ignore", invalid="ignore"):
                each = rounding.row_errors(record, self.rows, stored, self.flows, K, self.unit)[layout.chosen]
                taken = layout.per_limit(each @ self.ranges.sizes) / self.ranges.rooms
            found.append((np.nan_to_num(taken.max(), nan=np.inf), K, each))
        _, self.K, each = min(found, key=lambda entry: entry[0])
        errors, shares = rounding.enclosed(each, layout.limit, len(self.ranges.rooms), self.ranges.sizes)
        return errors, np.ones_like(shares) if self.ends else shares

    def _chords(self, normals: Floats) -> tuple[Indices, Indices, Floats, Floats]:
        """For the runs that limit one entry: that entry, where it ends, and its factor. And each limit's bend."""
        layout, stages, width = self.layout, self.record.stages, self.record.stages.width
        at, firsts, run = self.rows.stages[layout.chosen], normals[layout.heads], layout.run
        entries, several = (
            tuning.single_entries(firsts, self.ranges.sizes[:-1]),
            np.diff(layout.firsts[:, 0]) > 1,
        )
        usable = (entries >= 0) & (~several | (entries < stages.n))
        usable[run[several[run] & (at + 1 >= self.stage_count)]] = False
        gains = firsts[np.arange(len(firsts)), entries]
        own, moving = entries[run].clip(max=stages.n - 1), (usable & several)[run, None]
        ends = np.where(
            moving, self.flows[at.clip(max=len(self.flows) - 1), own], np.eye(width + 1)[entries[run]]
        )
        errors = rounding.of_flows(self.record, self.flows, self.unit)[own] * moving
        bends = rounding.bends_of(normals, entries[run], gains[run], ends, errors, layout.phase, self.unit)
        bends *= usable[run, None]
        bends = layout.per_limit(bends)
        return np.where(usable, entries, -1), width * (usable & several), gains, bends

    def _require_room(self) -> None:
        layout, names = self.layout, self.record.conditions.names[self.layout.chosen]
        taken = self.aims[layout.chosen] / self.ranges.rooms[layout.limit]
        for name in dict.fromkeys(names[layout.kind != SOFT]):
            self.margins[name] = float(taken[names == name].max())
        name = max(self.margins, key=self.margins.__getitem__, default="")
        if name and not self.margins[name] <= _MOST_TAKEN:
            remedy = "Pass dtype='float64', or measure" if self.real is np.float32 else "Measure"
            raise ModelError(
                f"in {np.dtype(self.real).name}, the margins for rounding would take "
                f"{100 * self.margins[name]:.3g}% of {name!r}, and {_MOST_TAKEN:.0%} is the most. {remedy} the "
                "states from a point nearer to their limits"
            )

    def _add_clips(self) -> None:
        layout, clips = self.layout, tuning.clips_of(self.record, self.rows, self.layout)
        own = np.array([index for index, _ in clips], np.intp)
        conditions = np.zeros(len(own), [(key, np.uint16) for key in ("run", "stage", "row", "side")])
        conditions["run"], conditions["stage"] = layout.run[own], self.rows.stages[layout.chosen[own]]
        conditions["row"], conditions["side"] = (
            layout.row[own] - layout.firsts[layout.run[own], 0],
            layout.side[own],
        )
        normals = np.reshape([normal for _, normal in clips], (-1, self.record.stages.controls))
        self.structs("CLIPS", "clip_table", condition=conditions, normal=normals)
        self.counts["CLIP_COUNT"] = len(own)

    def add_laws(self) -> None:
        stages, laws, single = self.record.stages, self.laws, self.real is np.float32
        n, m, free = stages.n, stages.controls, laws.start_roots.shape[2]
        drifts = bool(self.flows[..., -1].any() or laws.gains[..., -1].any())
        self.array("FLOW_COLUMNS", self.flows.mT)
        self.array("FLOW_ROWS", self.flows[..., :-1])
        self.array("GAINS", laws.gains[..., :-1])
        self.array("BIAS", laws.gains[..., -1], used=drifts)
        self.array("ROOTS", laws.roots)
        self.array("START_GAINS", laws.start_gains, used=free > 0)
        self.array("START_ROOTS", laws.start_roots, used=free > 0)
        self.array("FEEDBACK", self.K)
        rank = int(laws.roots[:-1].any(axis=1).sum()) + free
        self.public |= {"WIDTH": stages.width, "PLAN": self.stage_count * stages.width + m, "RANK": rank}
        self.public["TRIANGLE"] = rank * (rank + 1) // 2
        self.public |= {
            "MOVES": (self.N + 1) * m + free,
            "ITERATIONS": 100 + 20 * rank + 8 * self.public["YIELDING"],
        }
        self.counts |= {"N": n, "M": m, "WIDTH": stages.width, "HORIZON": self.N, "STAGES": self.stage_count}
        self.counts |= {
            "MEMORY": stages.memory,
            "MEMORY_AT": stages.states,
            "CONTROLS": (self.N + 1) * m,
            "FREE": free,
        }
        self.counts |= {"TERMINAL": self.ends, "VARYING": self.varying, "DRIFTS": drifts}
        self.numbers |= {"LATE_RAMP": tuning.LATE_RAMP, "TYPICAL_MOVE": self.ranges.move * np.sqrt(rank)}
        # Shares of a gradient's squared length: below the first, what is left of it is found twice; below the
        # second, nothing is left. And how far a recovery's prices are above the cost.
        self.numbers |= {"CANCELLED": 1e-2 if single else 1e-8, "DEPENDENT": 1e-9 if single else 1e-20}
        self.numbers["URGENCY"] = 30.0 if single else 1e4

    def add_terms(self, parameters: Indices) -> None:
        """θ in C is [1; the parameters; s_0; the nudge]."""
        places, stages, every = (
            self.record.places,
            self.record.stages,
            np.arange(len(self.record.places.declared)),
        )
        sources, first = np.zeros(len(every), np.intp), 1 + len(parameters)
        sources[parameters], sources[places.start] = np.arange(1, first), first + np.arange(len(places.start))
        sources[places.memory] = first + np.arange(stages.n)[stages.remembered]
        sources[places.nudge] = first + stages.n + np.arange(len(every[places.nudge]))
        pulls, terms = sparse.coo_array(self.record.policy.pulls), self.rows.terms[self.layout.chosen].tocoo()
        pulls.eliminate_zeros()
        self.structs(
            "PULLS",
            "term_table",
            place=pulls.row.astype(np.intp),
            source=sources[pulls.col],
            value=pulls.data,
        )
        self.structs(
            "TERMS",
            "term_table",
            place=self.shift_places[terms.row],
            source=sources[terms.col],
            value=terms.data,
        )
        self.counts |= {"PARAMETERS": len(parameters), "PULL_COUNT": pulls.nnz, "TERM_COUNT": terms.nnz}
        self.public["THETA"] = first + stages.width

    def add_observers(self) -> None:
        stages, observer, offset = self.record.stages, self.record.observer, self.record.offset
        x, width, m = len(self.record.places.start), stages.width, stages.controls
        self.counts |= {"OBSERVER": observer is not None, "OFFSET_FREE": offset is not None}
        self.counts["DIRECT"] = observer is None or observer.direct
        self.counts["EXACT_STATE"] = observer is None or (observer.direct and not observer.errors.any())
        p, q = x if observer is None else len(observer.rows), x if offset is None else len(offset.flow)
        self.public |= {"STATES": x, "INPUTS": m, "MEASUREMENTS": p, "OFFSETS": q}
        self.numbers["DECAY"] = 1.0 if observer is None else min(1.0, observer.decay * (1 + 4 * self.unit))
        tables = {"SENSOR": (p, stages.n + 1), "OBSERVER_GAIN": (x, p), "SURPRISES": (p, width + 2)}
        tables |= {"OFFSET_FLOW": (q, q + width - x + 1), "OFFSET_GAIN": (q, p), "OFFSET_TARGET": (m, x + q)}
        for name, shape in tables.items():
            self.array(name, np.zeros(shape), used=False)
        if observer is not None:
            flow_error = rounding.of_flows(self.record, self.flows, self.unit)
            slack = 2 * rounding.observer_errors(self.record, flow_error, self.unit)[2]
            slack[:, :x] += _PLANT_ERROR * np.abs(observer.rows[:, :x])
            slack[:, -1] += observer.surprises[:, 0] * (1 + 32 * self.unit)
            self.array("SURPRISES", np.column_stack([slack, observer.surprises[:, 1] * (1 + 32 * self.unit)]))
            self.array(
                "SENSOR", np.insert(observer.rows, [-1] * (stages.n - stages.remembered.stop), 0.0, axis=1)
            )
            self.array("OBSERVER_GAIN", observer.gain)
        if offset is not None:
            self.array("OFFSET_FLOW", offset.flow)
            self.array("OFFSET_GAIN", offset.gain)
            self.array("OFFSET_TARGET", offset.target)

    def add_first_plan(self, start_error: Floats) -> None:
        """It has room for every first estimate that the declared bounds allow or, failing that, for some."""
        record, observer, n, plan = self.record, self.record.observer, self.record.stages.n, None
        spread = np.zeros(len(start_error))
        if observer is not None and observer.direct:
            spread = start_error + observer.errors[:, 0]
        elif observer is not None:
            spread = np.abs(observer.gain) @ observer.surprises.sum(axis=1)
        effects = tuning.start_effects(record, self.rows, self.K, spread)
        for share in (1.0, 0.25, 0.0) if spread.any() else (0.0,):
            if (plan := tuning.declared_plan(self.planner, self.aims + share * effects)) is not None:
                break
        sums = np.zeros((self.N + 1, record.stages.controls))
        if plan is not None:
            sums, self.start = plan[:, n:] + plan[:, :n] @ self.K.T, plan[0, :n]
        self.array("FIRST_STATE", self.start)
        self.array("FIRST_PLAN", sums)
        self.counts["SHIPS_PLAN"] = plan is not None
