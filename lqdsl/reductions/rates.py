"""Inputs that are the rates of other inputs."""

import attrs
import numpy as np

from lqdsl.arrays import ROUNDING, Floats
from lqdsl.form.standard import TIME_RESOLUTION, HeldInputs, PointRows, StandardForm
from lqdsl.numerics.piecewise import Piecewise
from lqdsl.reductions.base import Outcome, Reduction
from lqdsl.reductions.widening import Widening, at_zero, with_faults

_PREVIOUS = "the control last applied"


class ContinuousRates(Reduction):
    """An input whose rate is used becomes a state, which that rate drives.

    Under a hold of order 1 every input does, and their rates are held with order 0.
    """

    _wide: Widening

    def apply(self, form: StandardForm) -> StandardForm:
        """The form in which no input is a rate of another."""
        if not form.rates or (form.hold is not None and not form.hold.order):
            return form
        own = form.m - len(form.rates)
        others = [index for index in range(own) if index not in form.rates] if form.hold else []
        form = attrs.evolve(form, points=(*form.points, *_continuing(form)))
        added = [f"rate({form.inputs[index]})" for index in others]
        self._wide = wide = Widening(form, inputs=added, promoted=[*form.rates, *others])
        drivers = [*wide.places[form.n + own :], *range(wide.width - 1 - len(others), wide.width - 1)]
        return attrs.evolve(
            wide.form([Piecewise.constant(wide.unit(column)) for column in drivers]),
            hold=form.hold and HeldInputs(form.hold.times, 0),
            singular_times=(0.0,) if others else form.singular_times,
            rates=(),
            previous=None,
        )

    def invert(self, outcome: Outcome) -> Outcome:
        """Those states are inputs again."""
        return self._wide.invert(outcome)


def _continuing(form: StandardForm) -> list[PointRows]:
    """The waypoint u(0) = previous, for the inputs whose rates are used."""
    if form.previous is None:
        return []
    inputs = [index for index in form.rates if index < len(form.previous)]
    matrices, labels = np.zeros((1, len(inputs), form.n)), tuple(form.inputs[index] for index in inputs)
    rest = (-form.previous[inputs], "equal", labels, np.ones(len(inputs)), np.eye(form.m)[inputs])
    return [PointRows(_PREVIOUS, "Waypoint", np.zeros(1), matrices, *rest)]  # type: ignore[arg-type]


class SampledRates(Reduction):
    """Under a hold of order 0, the rate w of u is w[k] = (u[k] - u[k-1]) / (t[k] - t[k-1]).

    Each such input drives an added state, whose change over a period gives its sample there. Links among those
    states then say the above. On the first period w is free, unless the form has the control last applied.
    """

    _form: StandardForm
    _wide: Widening
    _times: Floats
    _summed: list[int]

    def apply(self, form: StandardForm) -> StandardForm:
        """The form in which u and w are inputs like any other."""
        if not form.rates or form.hold is None:
            return form
        own, self._form, self._times = form.m - len(form.rates), form, form.hold.times
        self._summed = summed = sorted({*form.rates, *range(own, form.m)})
        self._wide = wide = Widening(form, [f"integral({form.inputs[index]})" for index in summed])
        simpler = wide.form([Piecewise.constant(wide.unit(wide.n + index)) for index in summed])
        start = at_zero("the sums of the samples", range(form.n, wide.n), wide.n)
        links = [self._step(period) for period in range(form.previous is None, len(self._times) - 1)]
        points = (*map(self._on_samples, simpler.points), start, *links)
        return attrs.evolve(simpler, points=points, rates=(), previous=None)

    def _sample(self, period: int, controls: Floats) -> Floats:
        """``controls @ u`` on one period, as matrices on the states at its two ends; (2, k, n)."""
        matrix = np.zeros((len(controls), self._wide.n))
        matrix[:, self._form.n :] = controls[:, self._summed] / (
            self._times[period + 1] - self._times[period]
        )
        return np.stack([-matrix, matrix])

    def _step(self, period: int) -> PointRows:
        form, times, first = self._form, self._times, max(period - 1, 0)
        rates = [
            (form.m - len(form.rates) + place, index)
            for place, index in enumerate(form.rates)
            if period or index < form.m - len(form.rates)
        ]
        w, u = np.eye(form.m)[np.transpose(rates)]
        matrices = np.zeros((period + 2 - first, len(u), self._wide.n))
        matrices[-2:] = self._sample(period, (times[first + 1] - times[first]) * w - u)
        offset, labels = np.zeros(len(u)), tuple(form.inputs[index] for _, index in rates)
        if period:
            matrices[:2] += self._sample(first, u)
        elif form.previous is not None:
            offset = u[:, : len(form.previous)] @ form.previous
        name = f"the step of the inputs at t={times[period]:.12g}" if period else _PREVIOUS
        own = times[first : period + 2]
        return PointRows(
            name, "Link", own, matrices, offset, "equal", labels, np.ones(len(u)), added=period > 0
        )

    def _on_samples(self, point: PointRows) -> PointRows:
        """A waypoint that names an input means the sample that is applied from its time on, or the last one."""
        if point.controls is None:
            return point
        times, slack = self._times, TIME_RESOLUTION * self._form.horizon
        period = int(np.searchsorted(times[1:-1], point.times[0] + slack))
        matrices, ends = self._sample(period, point.controls), times[period : period + 2]
        if (same := np.abs(ends - point.times[0]) <= slack).any():
            matrices[same.argmax()] += point.matrices[0]
        else:
            matrices, ends = np.concatenate([point.matrices, matrices]), np.append(point.times, ends)
        return attrs.evolve(point, times=ends, matrices=matrices, controls=None)

    def invert(self, outcome: Outcome) -> Outcome:
        """The limits were verified for w, so what w misses of the samples' own steps comes off their margins."""
        form, outcome = self._form, self._wide.invert(outcome)
        assert form.hold is not None
        samples = form.hold.samples(outcome.report.trajectory.curve)[:, form.n :]
        own, lengths = form.m - len(form.rates), np.diff(self._times)[:, None]
        u, w = samples[:, list(form.rates)], samples[:, own:]
        before = u[:1] - lengths[0] * w[:1]
        for place, index in enumerate(form.rates):
            if form.previous is not None and index < own:
                before[0, place] = form.previous[index]
        before, lengths = np.vstack([before, u[:-1]]), np.vstack([lengths[:1], lengths[:-1]])
        rounding = ROUNDING * ((np.abs(u) + np.abs(before)) / lengths + np.abs(w).max(axis=0))
        errors = np.maximum(np.abs((u - before) / lengths - w) - rounding, 0.0).max(axis=0)
        margins, faults = dict(outcome.report.margins), []
        for path in form.paths:
            gains = np.abs(path.rows.coefficients[..., form.n + own : -1]).sum(axis=1).max(axis=0) @ errors
            if (doubt := float(gains.sum() if path.cone else gains.max())) and path.name in margins:
                margin = margins[path.name]
                holds = margin.holds and margin.slack - doubt >= -margin.allowance
                margins[path.name] = attrs.evolve(margin, slack=margin.slack - doubt, holds=holds)
                if margin.holds and not (holds or margin.soft or path.added):
                    faults.append(
                        f"PathConstraint {path.name!r} may be exceeded by {doubt - margin.slack:.3g}"
                    )
        return with_faults(
            attrs.evolve(outcome, report=attrs.evolve(outcome.report, margins=margins)), faults
        )
