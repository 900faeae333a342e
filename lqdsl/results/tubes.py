"""What a robust plan tells of the plant that follows it."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from lqdsl.arrays import Floats
from lqdsl.check.faults import Margin
from lqdsl.check.tube import ROUGH, Tube, retreats
from lqdsl.errors import ModelError
from lqdsl.form.dates import Calendar
from lqdsl.form.deviation import point_rows, side_by_side
from lqdsl.form.standard import PathRows
from lqdsl.form.trajectory import Trajectory
from lqdsl.form.uncertainty import TubeChoice
from lqdsl.model.data.checks import brief
from lqdsl.model.data.signals import Sampler
from lqdsl.model.data.times import checked_times
from lqdsl.model.expressions.affine import Affine
from lqdsl.model.expressions.layout import Rate, Slot, Unknown
from lqdsl.model.lowering.columns import rate_name
from lqdsl.numerics import chebyshev, enclosure
from lqdsl.numerics.piecewise import Piecewise
from lqdsl.numerics.reach import Deviation, reach_at, response
from lqdsl.numerics.transition import SAMPLED

_ACCURACY = 1e-8  # of the tube's width, where the user asks for it
_FEW_TIMES = 16  # up to so many, each time by itself costs less than the whole horizon at once
_BESIDE = 1e-9  # of the horizon: a step to either side of a jump


@attrs.frozen(eq=False)
class Approach:
    """Where the tube comes closest to one limit.

    Attributes:
        times: Shape (j,). The limit there is the sum of ``rows[j] @ [x; u](times[j])`` and a constant.
        rows: Shape (j, columns).
        retreat: The most that the disturbances take of the limit at any time, in its own units.
        room: Half the distance between its two bounds, or else its one bound's from zero; 0 if that varies.
    """

    times: Floats
    rows: Floats
    retreat: float
    room: float


@attrs.frozen(eq=False)
class WorstCase:
    """A disturbance w(t): shape (k,) for one time and (len(t), k) for an array, for all disturbances in order."""

    _tube: "TubeRecord"
    _response: Piecewise
    _calendar: Calendar | None

    def __call__(self, t: Any) -> Floats:
        times = checked_times(t, np.inf, "w(t)", self._calendar)
        h = self._response(times) * (times <= self._response.breaks[-1])[..., None]
        sets, norms = self._tube.deviation.sets, np.ones(h.shape)
        norms[..., sets[sets >= 0]] = np.linalg.norm(self._tube.deviation.by_set(h), axis=-1)[
            ..., np.nonzero(sets >= 0)[0]
        ]
        return np.asarray(self._tube.bounds(times) * (h / np.where(norms > 0, norms, 1.0)))


@attrs.frozen(eq=False)
class TubeRecord:
    """The loop around a plan, as plain numbers.

    Attributes:
        feedback: K on the system's own states and inputs.
        names: Of the disturbances.
        bounds: Of each entry of w, shape (columns of E,).
        columns: The names of the rows of the deviation's C: states, variables, inputs and rates.
        approaches: By the name of each limit, and of each waypoint or link that is an inequality.
    """

    deviation: Deviation
    feedback: Floats
    names: tuple[str, ...]
    bounds: Piecewise
    columns: tuple[str, ...]
    approaches: Mapping[str, Approach]

    def widths(self, names: tuple[str, ...], rows: Floats, times: Floats, *, rough: bool = False) -> Floats:
        """How far each row on the named columns can be from its plan: (k, names) or (times, k, names) to (times, k)."""
        wide = np.zeros((*rows.shape[:-1], len(self.columns)))
        wide[..., [self.columns.index(name) for name in names]] = rows
        # Only an infinite horizon has later times, and its data are constant.
        deviation = attrs.evolve(self.deviation, horizon=max(self.deviation.horizon, times.max()))
        accuracy = ROUGH if rough else _ACCURACY
        if rows.ndim == 2 and len(times) > _FEW_TIMES:
            both = retreats(deviation, {"": Piecewise.constant(wide)}, TubeChoice(self.feedback, accuracy))[
                ""
            ]
            return np.asarray(both(times)[:, 1].clip(0.0) * (times > 0)[:, None])
        wide = np.broadcast_to(wide, (len(times), *wide.shape[-2:]))
        return np.array(
            [reach_at(deviation, t[None], a[None], accuracy)[1] for t, a in zip(times, wide, strict=True)]
        )

    def around(self, item: Affine, times: Floats) -> Floats:
        """How far an expression can be from its plan, with the shape of its values."""
        layout, data = item.layout, np.asarray(Sampler()(item.data, times))
        names = [] if layout.space is None else [*layout.space.states, *layout.space.inputs]
        columns = list(range(len(names)))
        for extra in layout.extras:
            if isinstance(extra, Slot | Unknown):
                continue
            name = rate_name(names[extra.index], extra.order) if isinstance(extra, Rate) else ""
            if name not in self.columns or not self.deviation.jumps:
                raise ModelError(
                    f"{item.text} has a rate or a pinned time. Of those, a tube is known only for the rate of a "
                    "held input that the problem uses"
                )
            names.append(name)
            columns += layout.columns(extra)
        rows = data[..., columns].reshape(len(times), data[0].size // data.shape[-1], len(columns))
        return self.widths(tuple(names), rows[0] if (rows == rows[0]).all() else rows, times).reshape(
            data.shape[:-1]
        )

    def worst_case(self, name: object, calendar: Calendar | None) -> WorstCase:
        """The disturbance that points along the limit's response, at the time when the tube is closest."""
        if not isinstance(name, str) or name not in self.approaches:
            raise ModelError(
                f"there is no limit {brief(name)} that a disturbance could push; choose from {list(self.approaches)}"
            )
        approach = self.approaches[name]
        knots, values = response(self.deviation, approach.times, approach.rows[:, None])
        return WorstCase(self, Piecewise(knots, chebyshev.lobatto(SAMPLED)[1] @ values[:, :, 0]), calendar)


def tube_record(tube: Tube, trajectory: Trajectory, margins: Mapping[str, Margin]) -> TubeRecord:
    """For a plan on the columns of the tube's form."""
    form, safe = tube.form, tube.tightened(safe=True)
    approaches = {
        path.name: _approach(path, moved, tube.paths.get(path.name), trajectory, margins[path.name].time)
        for path, moved in zip(form.paths, safe.paths, strict=True)
        if path.name in margins and not path.added
    }
    for point, moved in zip(form.points, safe.points, strict=True):
        if point.name in tube.points:
            rows = point_rows(point, form.m)
            weights = _worst(
                moved.offset + np.einsum("jkv,jv->k", rows, trajectory(point.times)), point.sense == "cone"
            )
            approaches[point.name] = Approach(
                point.times, weights @ rows, float(tube.points[point.name].max()), 0.0
            )
    bounds = side_by_side([item.bound for item in form.disturbances], form.horizon)
    feedback = tube.choice.feedback[: form.m - len(form.rates), : form.n - form.variables]
    names = tuple(item.name for item in form.disturbances)
    return TubeRecord(tube.deviation, feedback, names, bounds, form.states + form.inputs, approaches)


def _worst(g: Floats, cone: bool) -> Floats:
    """The gradient of the excess in the rows."""
    if not cone:
        return np.eye(1, len(g), int(g.argmax())).ravel()
    length = np.linalg.norm(g[1:])
    return np.append(1.0, g[1:] / length if length else np.eye(1, len(g) - 1))


def _approach(
    path: PathRows, moved: PathRows, both: Piecewise | None, trajectory: Trajectory, time: float
) -> Approach:
    times = (time + _BESIDE * trajectory.end * np.array([0, -1, 1])).clip(*path.window)
    g = (moved.rows(times) @ np.column_stack([trajectory(times), np.ones(3)])[..., None])[..., 0]
    side = int((enclosure.excess(g) if path.cone else g.max(axis=1)).argmax())
    weights, rows = _worst(g[side], path.cone), path.rows(times[side])
    row, retreat = int(weights.argmax()), 0.0
    if both is not None:
        seen = np.union1d(np.linspace(*path.window, 257), both.breaks.clip(*path.window))
        retreat = float(both(seen)[:, 1, row].max())
    opposite = rows[(rows[:, :-1] == -rows[row, :-1]).all(axis=1) & (not path.cone), -1]
    room = abs(rows[row, -1] + opposite[0]) / 2 if len(opposite) else abs(rows[row, -1])
    return Approach(
        times[side, None], (weights @ rows[:, :-1])[None], retreat, float(room) * path.rows.is_constant
    )
