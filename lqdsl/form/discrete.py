"""A discrete system as a continuous one under a hold, exactly.

In a discrete form the state stands still over each period, and ``jumps`` gives the next one. No flow can do that
for a singular A or a negative pole. So the sample x[k] becomes a held input z, and the state ξ is a tank: z drains
it in the first half of each period, where a waypoint has it empty, and A z + B u + drift fills it in the second.
Hence z = ξ(t_k), and ξ(t_k+1) is the next sample. Limits and running costs act on z, and so are constant over each
period. The last sample has no period. The tank is filled early for it, and its limits act on ξ while that rests.
"""

from collections.abc import Callable

import attrs
import numpy as np

from lqdsl.arrays import Floats, Indices
from lqdsl.form.rewriting import Rewriting
from lqdsl.form.standard import PathRows, PointRows, StandardForm
from lqdsl.form.trajectory import Trajectory
from lqdsl.numerics.piecewise import Piecewise


def at_last_sample(path: PathRows, form: StandardForm) -> tuple[Floats, Indices]:
    """The limit's rows at the horizon, and those of them that bind there. No input acts then, and nothing is paid."""
    rows = path.exact(np.array([form.horizon]))[0]
    free = ~rows[:, form.n : form.n + form.m].any(axis=1) & (
        path.window[1] == form.horizon and not path.penalty
    )
    return rows, np.flatnonzero(free if free.all() or not path.cone else free & False)


def _rest(times: Floats) -> float:
    """When the tank has the last sample."""
    return float(times[-1] - (times[-1] - times[-2]) / 4)


class Tank(Rewriting):
    """From the columns of a discrete form to [ξ; the variables; u; z; the rates of u].

    Attributes:
        places: The new column of each entry of the old [x; u].
    """

    def __init__(self, form: StandardForm) -> None:
        assert form.hold is not None
        self._form, self._times, self._size = form, form.hold.times, form.n - form.variables
        self._first = form.n + form.m - len(form.rates)  # of z
        self.places: Indices = np.arange(form.n + form.m)
        self.places[: self._size] += self._first
        self.places[self._first :] += self._size

    def rows(self, rows: Floats) -> Floats:
        """With z in place of x."""
        wide = np.zeros((*rows.shape[:-1], rows.shape[-1] + self._size))
        wide[..., self.places], wide[..., -1] = rows[..., :-1], rows[..., -1]
        return wide

    def state_rows(self, rows: Floats) -> Floats:
        """At a sample, ξ is x."""
        return rows

    old_state = state_rows  # type: ignore[assignment]

    def point(self, point: PointRows) -> PointRows:
        """Likewise."""
        if point.controls is None:
            return point
        gap = [self._first - self._form.n] * self._size
        return attrs.evolve(point, controls=np.insert(point.controls, gap, 0.0, axis=1))

    def path(self, path: PathRows) -> PathRows:
        """On z, and for the last sample on ξ."""
        rows, (last, binding) = self.series(path.rows), at_last_sample(path, self._form)
        if len(binding):
            inner = rows.breaks[(rows.breaks > path.window[0]) & (rows.breaks < _rest(self._times))]
            breaks = np.concatenate([path.window[:1], inner, [_rest(self._times), self._form.horizon]])
            series = rows.series(breaks[:-1], np.diff(breaks), rows.degree)
            series[-1, :, binding] = 0.0
            series[-1, 0, binding] = np.insert(last[binding], [self._first] * self._size, 0.0, axis=1)
            rows = Piecewise(breaks, series)
        return attrs.evolve(path, rows=rows, exact=rows)

    def form(self, named: Callable[[str], str]) -> StandardForm:
        """The continuous form. ``named`` gives each added waypoint a name that no other has."""
        form, times, size, own = self._form, self._times, self._size, self._first - self._form.n
        assert form.jumps is not None
        middles = (times[:-1] + times[1:]) / 2
        breaks = np.sort(np.concatenate([times, middles, [_rest(times)]]))
        slopes = np.zeros((len(breaks) - 1, 1, form.n, form.n + form.m + size + 1))
        slopes[:-1:2, 0, :size, self._first : self._first + size] = -np.eye(size)
        slopes[1::2, 0, :size] = self.rows(form.jumps(middles))[:, :size]
        rows = (np.eye(size, form.n)[None], np.zeros(size), "equal", form.states[:size], np.ones(size))
        empty = [
            PointRows(named(f"sample {k}"), "Waypoint", middles[k : k + 1], *rows, added=True)  # type: ignore[arg-type]
            for k in range(len(middles))
        ]
        walked, samples = self.walk(form), (f"{state}[k]" for state in form.states[:size])
        return attrs.evolve(
            walked,
            inputs=(*form.inputs[:own], *samples, *form.inputs[own:]),
            dynamics=Piecewise(breaks, slopes / np.diff(breaks)[:, None, None, None]),
            points=(*walked.points, *empty),
            rates=tuple(index + size * (index >= own) for index in form.rates),
            singular_times=(0.0,),
            jumps=None,
        )


def samples_of(form: StandardForm, lifted: Trajectory, columns: Indices) -> Trajectory:
    """The trajectory of a discrete form, from that of its tank, in which [x; u] has these columns."""
    assert form.hold is not None
    values = form.hold.samples(lifted.curve)[:, None, columns]
    return Trajectory(
        Piecewise(form.hold.times, values), form.n, final=lifted(form.hold.times[-1:])[0, : form.n]
    )


def sample_time(form: StandardForm, time: float) -> float:
    """The sample that a time of the tank stands for."""
    assert form.hold is not None
    times = form.hold.times
    return form.horizon if time >= _rest(times) else float(times[form.hold.periods(np.array(time))])


def with_tank(form: StandardForm, lifted: StandardForm, columns: Indices, curve: Piecewise) -> Piecewise:
    """A curve of the lifted form that lacks ξ, as one that has it."""
    breaks, size = lifted.dynamics.breaks, form.n - form.variables
    lengths, series = np.diff(breaks)[:, None], np.zeros((len(breaks) - 1, 2, lifted.n + lifted.m))
    series[:, 0] = values = curve(breaks[:-1] + lengths[:, 0] / 2)
    slopes = lifted.dynamics.coefficients[:, 0, :size]
    changes = lengths * ((slopes[..., :-1] @ values[..., None])[..., 0] + slopes[..., -1])
    starts = np.zeros_like(changes)
    starts[:-1:2], starts[-1] = values[:-1:2, columns[:size]], changes[-2]
    series[:, 0, :size], series[:, 1, :size] = starts + changes / 2, changes / 2
    return Piecewise(breaks, series)
