"""An infinite horizon as a finite one, with the regulator's cost to go at its end."""

import attrs
import numpy as np

from lqdsl.form.standard import PointCost, StandardForm, Tail
from lqdsl.reductions.base import Outcome, Reduction


class InfiniteHorizon(Reduction):
    """Adds x(T)'P x(T) as the last cost at an instant. The form keeps its tail, which the kernel's norm includes."""

    _tail: Tail

    def apply(self, form: StandardForm) -> StandardForm:
        """The form with that cost."""
        if form.tail is None:
            return form
        self._tail = form.tail
        to_go = PointCost(form.horizon, np.eye(form.n, form.n + 1), form.tail.value, np.zeros(form.n + 1))
        return attrs.evolve(form, point_costs=(*form.point_costs, to_go))

    def invert(self, outcome: Outcome) -> Outcome:
        """The regulator takes over after the last knot."""
        trajectory = attrs.evolve(outcome.report.trajectory, tail=self._tail)
        return attrs.evolve(outcome, report=attrs.evolve(outcome.report, trajectory=trajectory))
