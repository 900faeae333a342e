"""The record of a receding-horizon run."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import attrs
import numpy as np

from lqdsl.arrays import Floats, frozen
from lqdsl.form.standard import TIME_RESOLUTION, PathRows
from lqdsl.model.data.times import checked_times, on_sample, snapped
from lqdsl.numerics import chebyshev
from lqdsl.numerics.intervals import add_times, subdivide
from lqdsl.numerics.piecewise import Piecewise
from lqdsl.results.catalogue import Signals
from lqdsl.results.dates import date_texts, dated_frame, write_dated_csv
from lqdsl.results.display import paragraph
from lqdsl.results.files import FilePath, write_json
from lqdsl.results.quantities import clearance
from lqdsl.results.solution import Solution
from lqdsl.results.tables import distinct
from lqdsl.results.text import for_html
from lqdsl.results.traces import Trace, export_times
from lqdsl.studies.legs import Leg

_PER_STEP, _PER_CELL = 100, 8  # samples, at least
_EXPORTED_PER_STEP = 10
_SAME_TIME = 1e-9  # of a step, or of the run


@attrs.frozen
class Excess:
    """How far a closed loop went beyond a path constraint, at the worst of the sampled times.

    Attributes:
        amount: In the constraint's units; 0 if every sample kept it, to within its plan's allowance.
        time: Of that sample, or else of the one nearest to the bound.
        soft: Whether the constraint has a penalty.
    """

    amount: float
    time: float
    soft: bool


def _excesses(plan: Solution, trace: Trace) -> Iterator[tuple[str, Floats, bool]]:
    """For each of the user's limits and keep-outs: its name, its excess, NaN off its window, and whether it is soft."""
    times = trace.times
    for path in plan._internals.paths:
        if path.name in plan.margins:
            rows, inside = path.rows(times), (times >= path.window[0]) & (times <= path.window[1])
            g = np.einsum("tkv,tv->tk", rows[..., :-1], trace.values) + rows[..., -1]
            beyond = g[:, 0] + np.linalg.norm(g[:, 1:], axis=1) if path.cone else g.max(axis=1)
            # Only the largest is read, so the others need not be in the user's units.
            beyond = np.where(inside, beyond, np.nan)
            if inside.any():
                beyond += path.declared(peak := np.nanmax(beyond)) - peak
            yield path.name, beyond, path.penalty is not None
    for region in plan._internals.regions:
        yield region.name, -clearance(region, times, trace.values), False


class ClosedLoop:
    """The trajectory of a plant under receding-horizon control.

    Attributes:
        times: The times at which a plan was made, and then the end; shape (steps + 1,).
        solutions: The plan of each step. Its time 0 is that step's entry of ``times``.
        states: The names of the states.
        inputs: The names of the inputs.
        calendar: The problem's, if it has one. Times may then be dates, and exports and plots have them.
    """

    def __init__(self, times: Floats, legs: Sequence[Leg]) -> None:
        self.times, self._legs = frozen(times.copy()), tuple(legs)
        self.solutions = tuple(leg.plan for leg in legs)
        self.calendar = legs[0].plan.calendar
        self.states, self.inputs = legs[0].plan.states, legs[0].plan.inputs

    @property
    def guaranteed(self) -> bool:
        """Whether verified plans were followed exactly. With a plant it is always false."""
        return all(leg.motion is None and leg.plan.guaranteed for leg in self._legs)

    def x(self, t: Any) -> Floats:
        """The plant's state: shape (n,) for one time, (len(t), n) for an array."""
        return self._at(t, "x(t)")[..., : len(self.states)]

    def u(self, t: Any) -> Floats:
        """The applied control: shape (m,) for one time, (len(t), m) for an array. It may jump."""
        return self._at(t, "u(t)")[..., len(self.states) :]

    @functools.cached_property
    def _knots(self) -> Floats:
        starts = [began + leg.knots[:-1] for began, leg in zip(self.times, self._legs, strict=False)]
        return np.concatenate([*starts, self.times[-1:]])

    def _at(self, t: Any, what: str) -> Floats:
        end = float(self.times[-1])
        times = checked_times(t, end, what, self.calendar, self.times)
        if self._legs[0].is_discrete:
            times = on_sample(times, self._knots, what)
        flat, width = times.ravel(), len(self.states) + len(self.inputs)
        steps = np.searchsorted(self.times[1:-1], flat, side="right")
        values = np.empty((len(flat), width))
        for step in np.unique(steps):
            own, leg = steps == step, self._legs[step]
            values[own] = leg(snapped(np.clip(flat[own] - self.times[step], 0.0, leg.length), leg.knots))
        return values.reshape(*times.shape, width)

    @functools.cached_property
    def _samples(self) -> list[Trace]:
        """Each leg on its plan's clock, with both sides of each knot and the integrator's own steps."""
        traces = []
        for leg in self._legs:
            knots = leg.knots
            parts = np.maximum(_PER_CELL, np.ceil(_PER_STEP * np.diff(knots) / leg.length)).astype(np.intp)
            special = [margin.time for margin in leg.plan.margins.values()]
            special += [] if leg.motion is None else leg.motion.ts.tolist()
            times = np.concatenate([subdivide(knots, parts), np.nextafter(knots[1:], 0.0), special])
            times = np.unique(times[times < leg.length])
            traces.append(Trace(times, leg(times)))
        return traces

    @functools.cached_property
    def excess(self) -> dict[str, Excess]:
        """The sampled excess over each path constraint and into each keep-out, by name. It is a measurement.

        Each step is held against its own plan's constraints, on that plan's clock and with its parameters.
        A constraint whose window opens after the first step never applies, and is left out.
        """
        worst: dict[str, tuple[float, Excess]] = {}
        for began, leg, trace in zip(self.times, self._legs, self._samples, strict=False):
            for name, beyond, soft in _excesses(leg.plan, trace):
                if np.isnan(beyond).all():
                    continue
                peak = float(np.nanmax(beyond))
                amount = peak if peak > leg.plan.margins[name].allowance else 0.0
                found = Excess(amount, float(began + trace.times[np.nanargmax(beyond)]), soft)
                if name not in worst or (amount, peak) > (worst[name][1].amount, worst[name][0]):
                    worst[name] = (peak, found)
        return {name: found for name, (_, found) in worst.items()}

    def plot(
        self, signals: Signals | None = None, *, against: Any = None, ax: Any = None, label: str | None = None
    ) -> Any:
        """Plot against time. The arguments and the result are those of ``Solution.plot``.

        It shades the constraints that applied for one stretch of the run, and highlights where they were exceeded.
        """
        from lqdsl.results.plotting import draw

        times = [
            np.minimum(began + trace.times, np.nextafter(end, began))
            for began, end, trace in zip(self.times, self.times[1:], self._samples, strict=False)
        ]
        kept = frozenset(name for name, excess in self.excess.items() if not excess.amount)
        allowances = {
            name: min(plan.margins[name].allowance for plan in self.solutions if name in plan.margins)
            for name in self.excess
        }
        values = np.vstack([trace.values for trace in self._samples])
        regions = []
        for region in self.solutions[0]._internals.regions:
            parts = [part for index in range(len(region.parts)) if (part := self._joined(region.name, index))]
            if parts:
                regions.append((attrs.evolve(region, parts=tuple(parts)), self.excess[region.name].time))
        whole = Trace(np.concatenate(times), values, label, kept, allowances, calendar=self.calendar)
        whole = attrs.evolve(whole, regions=tuple(regions))
        paths = [path for name in self.excess if (path := self._joined(name)) is not None]
        return draw(
            [whole],
            states=self.states,
            inputs=self.inputs,
            paths=paths,
            outputs=self.solutions[0]._internals.outputs,
            signals=signals,
            against=against,
            ax=ax,
        )

    def _joined(self, name: str, relation: int | None = None) -> PathRows | None:
        """A constraint, or one relation of a keep-out, on the closed loop's clock: its part in each step, end to end.

        ``None`` if those have gaps.
        """

        def named(plan: Solution) -> list[PathRows]:
            if relation is None:
                return [path for path in plan._internals.paths if path.name == name]
            return [region.parts[relation] for region in plan._internals.regions if region.name == name]

        parts = [
            (began, path, np.array([path.window[0], min(path.window[1], leg.length)]))
            for began, leg in zip(self.times, self._legs, strict=False)
            for path in named(leg.plan)
            if path.window[0] < leg.length * (1 - _SAME_TIME)
        ]
        spans = np.array([began + span for began, _, span in parts]).reshape(-1, 2)
        if not parts or (spans[1:, 0] - spans[:-1, 1] > _SAME_TIME * self.times[-1]).any():
            return None
        paths = [path for _, path, _ in parts]
        rows, end = paths[0].rows, float(min(spans[-1, 1], self.times[-1]))
        if not (
            rows.is_constant and all(np.array_equal(p.rows.coefficients, rows.coefficients) for p in paths)
        ):
            nodes, to_coefficients = chebyshev.lobatto(max(1, *(path.rows.degree for path in paths)))
            starts, pieces = [], []
            for began, path, span in parts:
                inner = path.rows.breaks[(path.rows.breaks > span[0]) & (path.rows.breaks < span[1])]
                breaks = add_times(span, inner, TIME_RESOLUTION * end)
                values = path.rows.on(breaks[:-1], np.diff(breaks), nodes)
                # Expanding the change alone keeps constant entries exactly constant.
                series = np.einsum("kj,pjrc->pkrc", to_coefficients, values - values[:, :1])
                series[:, 0] += values[:, 0]
                starts.append(began + breaks[:-1])
                pieces.append(series)
            rows = Piecewise(np.concatenate([*starts, [end]]), np.concatenate(pieces))
        return attrs.evolve(paths[0], window=(float(spans[0, 0]), end), rows=rows, exact=rows)

    def _table(self, t: Any, step: Any, what: str) -> Floats:
        end, parts = float(self.times[-1]), np.full(len(self._legs), _EXPORTED_PER_STEP)
        times = export_times(
            what,
            t,
            step,
            horizon=end,
            last=end,
            default=lambda: self._knots if self._legs[0].is_discrete else subdivide(self.times, parts),
            calendar=self.calendar,
        )
        return np.column_stack([times, self._at(times, what)])

    def _headings(self) -> list[str]:
        return distinct(["t", *self.states, *self.inputs])

    def to_dataframe(self, t: Any = None, *, step: Any = None) -> Any:
        """A pandas DataFrame of shape (times, 1 + n + m): the column ``t``, the states, then the inputs.

        Args:
            t: The times; by default ten in each step, and the end.
            step: In place of t: a row every so often, and one at the end.
        """
        return dated_frame(self._table(t, step, "to_dataframe"), self._headings(), self.calendar)

    def to_csv(self, path: FilePath, t: Any = None, *, step: Any = None) -> None:
        """Write the table of ``to_dataframe(t)`` as CSV. It does not need pandas."""
        write_dated_csv(path, self._table(t, step, "to_csv"), self._headings(), self.calendar)

    def to_json(self, path: FilePath, t: Any = None, *, step: Any = None) -> None:
        """Write ``guaranteed``, ``excess``, the names, ``t`` (times,), ``x`` (times, n) and ``u`` (times, m).

        The times are as for ``to_dataframe``.
        """
        times, x, u = np.split(self._table(t, step, "to_json"), [1, 1 + len(self.states)], axis=1)
        excess = {name: attrs.asdict(found) for name, found in self.excess.items()}
        names: dict[str, Any] = {"states": self.states, "inputs": self.inputs}
        names |= {} if self.calendar is None else {"dates": date_texts(self.calendar, times[:, 0])}
        write_json(
            path, {"guaranteed": self.guaranteed, "excess": excess, **names, "t": times[:, 0], "x": x, "u": u}
        )

    def _lines(self) -> list[str]:
        if self.guaranteed:
            verdict = (
                "It followed verified plans exactly, so the model kept every hard constraint at all times."
            )
        elif self._legs[0].motion is None:
            verdict = "It followed its plans exactly, but not all of them are guaranteed."
        else:
            verdict = "The plans speak for the model only, so nothing is guaranteed of the plant."
        steps = f"{len(self._legs)} step{'s' * (len(self._legs) > 1)}"
        lines = [f"Closed loop of {steps} on [0, {self.times[-1]:.6g}]. {verdict}"]
        for name, excess in self.excess.items():
            outcome = f"exceeded by {excess.amount:.4g} at t = {excess.time:.6g}, the worst sample"
            lines.append(
                f"  {name}{' (soft)' * excess.soft}: {outcome if excess.amount else 'kept at every sample'}"
            )
        return lines

    def __repr__(self) -> str:
        return "\n".join(map(paragraph, self._lines()))

    def _repr_html_(self) -> str:
        first, *rest = map(for_html, self._lines())
        return f"<p>{first}</p><ul>{''.join(f'<li>{line.strip()}</li>' for line in rest)}</ul>"
