"""The best checked bounds on the optimum. Nothing enters here on a solver's word."""

import attrs
import numpy as np

from lqdsl.arrays import ROUNDING
from lqdsl.certificates.dual import DualBound, dual_bound
from lqdsl.check.gap import Gap, measure_gap
from lqdsl.check.safety import Report
from lqdsl.transcription.iterate import Iterate


@attrs.frozen(eq=False)
class Safe:
    """A verified trajectory."""

    iterate: Iterate
    report: Report


@attrs.define(eq=False)
class Bracket:
    """The highest dual bound so far, and the cheapest verified trajectory.

    Attributes:
        size: The cost of the optimum without limits, against which an optimum of zero is judged.
        unit: The largest unit of any program's cost. It serves instead for a cost whose every term is exactly 0.
    """

    size: float = 0.0
    unit: float = 0.0
    safe: Safe | None = None
    dual: DualBound | None = None

    def offer_trajectory(self, iterate: Iterate) -> Report:
        """Verify a trajectory, and keep it if it is safe and the cheapest."""
        report, self.unit = iterate.verify(), max(self.unit, iterate.program.cost_unit)
        if report.guaranteed and (self.safe is None or report.cost < self.safe.report.cost):
            self.safe = Safe(iterate, report)
        return report

    def offer_multipliers(self, iterate: Iterate, enough: float = np.inf) -> DualBound | None:
        """Evaluate the dual function at a relaxation's multipliers, and keep it if it is the highest."""
        dual = dual_bound(iterate, enough)
        if dual is not None and (self.dual is None or dual.value > self.dual.value):
            self.dual = dual
        return dual

    @property
    def lower_bound(self) -> float | None:
        """The dual bound, or 0 if that is more and the cost is a sum of squares."""
        bounds = [] if self.dual is None else [self.dual.value]
        if self.safe is None:
            return max(bounds, default=None)
        if max(bounds, default=-1.0) < 0 and self.safe.iterate.program.instance.form.never_negative:
            bounds = [0.0]
        # A cost below the bound was bought with the allowance, and is wrong by at least the difference.
        return min(bounds[0], 2 * self.safe.report.cost - bounds[0]) if bounds else None

    @property
    def gap(self) -> Gap | None:
        """``None`` until there are both bounds."""
        if self.safe is None or (bound := self.lower_bound) is None:
            return None
        report, rounding = self.safe.report, 0.0 if self.dual is None else self.dual.rounding
        size = self.size if report.terms else max(self.size, self.unit)
        return measure_gap(report.cost, bound, report.terms, rounding, ROUNDING * size)
