"""The tables of the limits: their rows, bounds, retreats and margins, each in the place that the layout gives it."""

import numpy as np

from lqdsl.arrays import ROUNDING, Floats, Indices
from lqdsl.control.export import rounding, tuning
from lqdsl.control.export.ctables import LARGEST, CTables
from lqdsl.control.export.layout import SOFT_LIMIT, layout_of
from lqdsl.control.export.rounding import CAUTION, OPEN, StageRows
from lqdsl.errors import ModelError
from lqdsl.form.record import ControllerRecord

_MOST_TAKEN = 0.01  # of a limit, by the margins
_MOST_ITEMS = 2**16 - 1  # a condition in C counts in 16 bits


def _largest(values: Floats, places: Indices, count: int) -> Floats:
    table = np.full((count, *values.shape[1:]), -OPEN)
    np.maximum.at(table, places, values)
    return table


class LimitTables:
    """Making one adds them to ``out``. ``plan`` is a typical one, (stages, n + m).

    Attributes:
        stage_count: Of a plan in C, with the stages of the terminal set.
        flows: As they are stored: for each stage, or one for all.
        K: The stored feedback, which answers rounding errors and corrects a fallback.
        aims: How far inside each of the record's conditions the solver aims.
        margins: For each hard limit by name, the largest share of it that this takes.
        shift_places: Where ``work->shift`` has each stored condition that a parameter moves.
    """

    def __init__(
        self, record: ControllerRecord, rows: StageRows, laws: tuning.StageLaws, plan: Floats, out: CTables
    ) -> None:
        self._record, self._laws, self._out, self._unit = record, laws, out, rounding.unit_of(out.real)
        self.rows, flows, self._ends = rows, record.stages.flows, record.terminal is not None
        self.stage_count = max(len(flows) + 1, int(self.rows.stages.max(initial=0)) + 1 + self._ends)
        responses = [laws.responses(record, self.stage_count, choosing) for choosing in (False, True)]
        spans = np.linalg.norm(responses[1], axis=2).max(axis=0)
        self.layout = layout = layout_of(record, self.rows, np.where(spans > 0, spans, spans.max()))
        self.ranges = tuning.Ranges.of(record, self.rows, layout, responses[1], plan)
        if max(*layout.shapes.max(axis=0, initial=0), len(layout.runs), self.stage_count) > _MOST_ITEMS:
            raise ModelError(f"its limits have more than {_MOST_ITEMS} periods or parts; shorten the horizon")
        if (sizes := self.ranges.sizes).max() >= LARGEST:
            raise ModelError(f"its states or inputs reach {sizes.max():g}; state the problem in other units")
        varying = (np.abs(flows - flows[0]) @ sizes > ROUNDING * np.abs(flows[0]) @ sizes).any()
        self.flows = self._stored(flows if varying and not self._ends else flows[:1])
        reaches = [tuning.reaches_of(self.rows, each) for each in responses]
        bounds, retreats, out.numbers["TERM_ROUNDING"] = rounding.bounds_of(self.rows, self._unit)
        normals, sides = self._add_rows(bounds, reaches[1])
        entries, gains, bends = self._chords(normals)
        self._add_periods(self._add_margins(normals, bends), retreats, reaches[1])
        self._add_runs(entries, gains, sides, retreats, reaches)
        self._add_clips()
        out.array("LEAST_SIZES", sizes)

    def _stored(self, rows: Floats, least: float | None = None) -> Floats:
        """Rows on the first entries of [s; u; 1], as C has them.

        A term is left out if it is below this share of its sum: by default, that of the sum's rounding.
        """
        terms = np.abs(rows) * self.ranges.sizes[: rows.shape[-1]]
        small = (terms < (least or self._unit / 2) * terms.sum(axis=-1, keepdims=True)) & (terms > 0)
        return self._out.cast(np.where(small, 0.0, rows)).astype(float)

    def _add_rows(self, bounds: Floats, reaches: Floats) -> tuple[Floats, Floats]:
        """It returns the row that is stored for each stored condition, and each row's two bounds."""
        layout, conditions, chosen = self.layout, self._record.conditions, self.layout.chosen
        uppers = np.unique(layout.row, return_index=True)[1]
        normals, which = np.unique(
            self._stored(self.rows.normals[chosen[uppers]], ROUNDING / 4), axis=0, return_inverse=True
        )
        sides = np.full((len(uppers), 2), OPEN)
        np.minimum.at(sides, (layout.row, layout.side), bounds[chosen])
        # In a recovery, each period of a limit counts alike, in units of how far a move shifts it.
        yielding = 1 / (
            layout.per_limit(reaches[chosen], 1 / LARGEST)[layout.limit] * layout.shapes[layout.run, 1]
        )
        prices = np.where(
            layout.kind == SOFT_LIMIT, (conditions.penalties * conditions.shares)[chosen], yielding
        )
        self._out.array("NORMALS", normals)
        self._out.structs(
            "ROWS",
            "row_table",
            bounds=sides,
            price=prices[uppers],
            phase=layout.phase[uppers],
            normal=which.ravel(),
        )
        return normals[which.ravel()[layout.row]], sides

    def _chords(self, normals: Floats) -> tuple[Indices, Floats, Floats]:
        """For each run that limits one entry of [s; u], that entry and its factor; and each limit's bend."""
        layout, stages, run = self.layout, self._record.stages, self.layout.run
        at, firsts, several = self.rows.stages[layout.chosen], normals[layout.heads], layout.shapes[:, 1] > 1
        entries = tuning.single_entries(firsts, self.ranges.sizes[:-1])
        entries[several & (entries >= stages.n)] = -1
        entries[run[several[run] & (at + 1 >= self.stage_count)]] = -1
        gains, own = firsts[np.arange(len(firsts)), entries], entries[run].clip(max=stages.n - 1)
        ends = self.flows[at.clip(max=len(self.flows) - 1), own]
        ends = np.where(several[run, None], ends, np.eye(stages.width + 1)[entries[run]])
        errors = rounding.of_flows(self._record, self.flows, self._unit)[own] * several[run, None]
        bends = rounding.bends_of(normals, entries[run], gains[run], ends, errors, layout.phase, self._unit)
        return entries, gains, layout.per_limit(bends * (entries[run, None] >= 0))

    def _add_margins(self, normals: Floats, bends: Floats) -> Floats:
        """Under the feedback that makes them least. It returns each stored condition's share of its limit's."""
        record, layout, ranges, gain = self._record, self.layout, self.ranges, self._laws.gains[0, :, :-1]
        stored, found = self.rows.normals.copy(), []
        stored[layout.chosen] = (1 - 2 * layout.side[:, None]) * normals
        for K in map(self._stored, [0 * gain, -gain] if record.feedback is None else [record.feedback]):
            with np.errstate(over="ignore", invalid="ignore"):
                errors = rounding.row_errors(record, self.rows, stored, self.flows, K, self._unit)[
                    layout.chosen
                ]
                taken = layout.per_limit(errors @ ranges.sizes) / ranges.rooms
            found.append((np.nan_to_num(taken.max(), nan=np.inf), K, errors))
        _, self.K, errors = min(found, key=lambda entry: entry[0])
        errors, shares = rounding.enclosed(errors, layout.limit, len(ranges.rooms), ranges.sizes)
        caution, shares = (CAUTION, np.ones_like(shares)) if self._ends else (1, shares)
        tolerances = tuning.tolerances_of(record, self.rows, layout, self._laws, ranges.rooms, self._out.real)
        ramp = tuning.ramp_of(record, self.rows.stages[layout.chosen] + layout.phase)
        self.aims = np.zeros(len(stored))
        self.aims[layout.chosen] = caution * shares * (errors @ ranges.sizes)[layout.limit]
        self.aims[layout.chosen] += ramp * (tolerances @ ranges.sizes)[layout.limit]
        self._require_room(caution * errors @ ranges.sizes)
        self._out.structs("LIMITS", "limit_table", rounding=errors, bend=bends, tolerance=tolerances)
        self._out.counts["CAUTION"], self._out.public["LIMITS"] = caution, len(errors)
        return shares

    def _require_room(self, margins: Floats) -> None:
        layout, rows, conditions, real = self.layout, self.rows, self._record.conditions, self._out.real
        names, taken = (
            conditions.names[layout.chosen],
            self.aims[layout.chosen] / self.ranges.rooms[layout.limit],
        )
        own = (
            (layout.kind != SOFT_LIMIT)
            & ~conditions.added[layout.chosen]
            & (rows.sources[layout.chosen] >= 0)
        )
        self.margins = {name: float(taken[own & (names == name)].max()) for name in dict.fromkeys(names[own])}
        shares = {name: share for name, share in self.margins.items() if not share <= _MOST_TAKEN}
        faults = [
            f"{100 * shares[name]:.3g}% of {name!r}, and {_MOST_TAKEN:.0%} is the most"
            for name in sorted(shares, key=shares.__getitem__, reverse=True)
        ]
        # The terminal set's rows that no steady state moves are not stored, and need their margins all the same.
        limits = rows.bands(self._record)
        needed = _largest(margins[layout.limit], limits[layout.chosen], limits.max(initial=0) + 1).clip(0)
        idle = self._ends & (rows.stages >= len(self._record.stages.flows)) & ~rows.normals.any(axis=1)
        idle[layout.chosen] = False
        short = idle & (rows.offsets + rows.retreats.sum(axis=1) + needed[limits] > 0)
        faults += [f"all that the tube leaves of {name!r}" for name in conditions.names[short]]
        if faults:
            remedy = "Pass dtype='float64', or measure" if real is np.float32 else "Measure"
            raise ModelError(
                f"in {np.dtype(real).name}, the margins for rounding would take {faults[0]}. {remedy} the states "
                "from a point nearer to their limits"
            )

    def _add_periods(self, shares: Floats, retreats: Floats, reaches: Floats) -> None:
        layout, out, (_, periods, slots) = self.layout, self._out, self.layout.firsts[-1]
        retreats, own = _largest(retreats[layout.chosen], layout.slot, slots), reaches[layout.chosen]
        own = np.maximum(own, 1e-6 * layout.per_limit(own, 1 / LARGEST)[layout.limit])
        out.structs(
            "PERIODS",
            "period_table",
            share=_largest(shares, layout.period, periods),
            weight=1 / _largest(own, layout.period, periods),
        )
        out.counts.update(TUBE=bool(retreats.any()), FADING=bool(retreats[:, 1].any()))
        most = _largest(retreats.clip(0).sum(axis=1)[layout.slot], layout.period, periods)
        out.array("PERIOD_RETREATS", most, used=bool(retreats.any()))
        out.array("RETREATS", retreats[:, 0], used=bool(retreats.any()))
        out.array("FADING_RETREATS", retreats[:, 1], used=bool(retreats[:, 1].any()))

    def _add_runs(
        self, entries: Indices, gains: Floats, sides: Floats, retreats: Floats, reaches: list[Floats]
    ) -> None:
        layout, out, heads, (stages, rows) = self.layout, self._out, self.layout.heads, self.layout.shapes.T
        shifted = np.bincount(layout.run, np.diff(self.rows.terms.indptr)[layout.chosen], len(heads)) > 0
        shifts, firsts = (
            2 * np.cumsum([0, *(stages * rows * shifted)]),
            self.rows.stages[layout.chosen[heads]],
        )
        self.shift_places = (
            shifts[layout.run] + 2 * (layout.slot - layout.firsts[layout.run, 2]) + layout.side
        )
        out.structs(
            "RUNS",
            "run_table",
            first=firsts,
            end=firsts + stages,
            row=layout.firsts[:-1, 0],
            rows=rows,
            period=layout.firsts[:-1, 1],
            slot=layout.firsts[:-1, 2],
            shift=np.where(shifted, shifts[:-1], -1),
            fixed=np.array([tuning.fixed_counts(layout, each) for each in reaches], np.intp).T,
            limit=layout.limit[heads],
            kind=layout.kind[heads],
            entry=entries,
            ahead=self._record.stages.width * (rows > 1),
            gain=gains,
            bounds=-_largest(-sides[layout.row], layout.run, len(heads)),
            retreat=_largest(retreats[layout.chosen].clip(0).sum(axis=1), layout.run, len(heads)),
        )
        out.counts["RUN_COUNT"] = len(heads)
        out.public.update(
            SHIFTS=shifts[-1] or 1, SHIFTED_RUNS=2 * (np.flatnonzero(shifted).max(initial=0) + 1)
        )

    def _add_clips(self) -> None:
        layout, (own, normals) = self.layout, tuning.clips_of(self._record, self.rows, self.layout)
        conditions = np.zeros(len(own), [(key, np.uint16) for key in ("run", "stage", "row", "side")])
        conditions["run"], conditions["stage"] = layout.run[own], self.rows.stages[layout.chosen[own]]
        conditions["row"], conditions["side"] = (
            layout.row[own] - layout.firsts[layout.run[own], 0],
            layout.side[own],
        )
        self._out.structs("CLIPS", "clip_table", condition=conditions, normal=normals)
        self._out.counts["CLIP_COUNT"] = len(own)
