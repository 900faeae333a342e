"""A largest value as a constant state that bounds it."""

import attrs
import numpy as np

from lqdsl.check.safety import point_excess
from lqdsl.form.standard import PathRows, PointCost, PointRows, StandardForm
from lqdsl.numerics.piecewise import Piecewise
from lqdsl.reductions.base import Outcome, Reduction
from lqdsl.reductions.widening import Widening, shifted, without


class Peaks(Reduction):
    """Minimises a state p with p' = 0, a free start and g <= p. An abs or a norm at an instant is a peak too."""

    _form: StandardForm
    _wide: Widening

    def apply(self, form: StandardForm) -> StandardForm:
        """The form with a state for each peak."""
        if not form.peaks:
            return form
        self._form, self._wide = form, Widening(form, [peak.term for peak in form.peaks])
        wide = self._wide.form([Piecewise.constant(np.zeros((len(form.peaks), self._wide.width)))])
        limits = [_below(peak.excess, form.n + index) for index, peak in enumerate(wide.peaks)]
        weights = np.concatenate([np.zeros(form.n), [peak.weight for peak in form.peaks], [0.0]])
        return attrs.evolve(
            wide,
            paths=(*wide.paths, *(limit for limit in limits if isinstance(limit, PathRows))),
            points=(*wide.points, *(limit for limit in limits if isinstance(limit, PointRows))),
            point_costs=(
                *wide.point_costs,
                PointCost(0.0, np.zeros((0, wide.n + 1)), np.zeros((0, 0)), weights),
            ),
            peaks=(),
        )

    def invert(self, outcome: Outcome) -> Outcome:
        """The cost counts the peak that the trajectory reaches, not its bound p."""
        report, n, peaks = outcome.report, self._form.n, self._form.peaks
        curve, cost, terms = report.trajectory.curve, report.cost, dict(outcome.terms)
        for index, peak in enumerate(peaks):
            if isinstance(peak.excess, PathRows):
                margin = report.margins[peak.excess.name]
                reached = float(curve(np.array(margin.time))[n + index]) - margin.slack
            else:
                reached = float(point_excess(peak.excess, curve(peak.excess.times)[:, :n]).max())
            terms[peak.term] = peak.weight * reached
            cost += peak.weight * (reached - float(curve(np.array(0.0))[n + index]))
        bound, gap = None if outcome.lower_bound is None else min(outcome.lower_bound, cost), outcome.gap
        if gap and bound is not None and cost:
            gap = min(gap, (cost - bound) / abs(cost))
        report = attrs.evolve(report, cost=cost)
        outcome = attrs.evolve(outcome, report=report, lower_bound=bound, gap=gap, terms=terms)
        return without(self._wide.invert(outcome), {peak.excess.name for peak in peaks})


def _below(excess: PathRows | PointRows, state: int) -> PathRows | PointRows:
    """The limit ``g - x[state] <= 0``."""
    if isinstance(excess, PointRows):
        matrices = excess.matrices.copy()
        matrices[0, : 1 if excess.sense == "cone" else None, state] = -1.0
        return attrs.evolve(excess, matrices=matrices)
    return shifted(excess, state, -1.0)
