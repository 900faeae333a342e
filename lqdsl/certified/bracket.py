"""The best checked bounds on the optimum. Nothing enters here on a solver's word."""

import attrs
import numpy as np

from lqdsl.certificates.dual import DualPoint, certify
from lqdsl.check.gap import Gap
from lqdsl.check.safety import Report
from lqdsl.form.evidence import Evidence
from lqdsl.transcription.iterate import Iterate


@attrs.frozen(eq=False)
class Safe:
    """A verified trajectory."""

    iterate: Iterate
    report: Report


@attrs.define(eq=False)
class Bracket:
    """The highest dual bound so far, and the cheapest trajectory that the judge has found safe."""

    safe: Safe | None = None
    dual: DualPoint | None = None

    def offer_trajectory(self, iterate: Iterate) -> Report:
        """Verify a trajectory, and keep it if it is safe and the cheapest."""
        report = iterate.verify()
        if report.guaranteed and (self.safe is None or report.cost < self.safe.report.cost):
            self.safe = Safe(iterate, report)
        return report

    def offer_multipliers(self, iterate: Iterate, enough: float = np.inf) -> DualPoint | None:
        """Make a certificate of a relaxation's multipliers, and keep it if its bound is the highest."""
        dual = certify(iterate, enough)
        if dual is not None and (self.dual is None or dual.value > self.dual.value):
            self.dual = dual
        return dual

    @property
    def bounds(self) -> tuple[float | None, Gap | None]:
        """The judge's lower bound, and its gap once there are both bounds."""
        bound = None if self.dual is None else self.dual.bound
        if self.safe is None:
            return None if bound is None else bound.value, None
        return self.safe.iterate.program.instance.judge.bracket(self.safe.report, bound)

    def evidence(self, iterate: Iterate) -> Evidence:
        """That trajectory, with the best certificate."""
        certificate = None if self.dual is None else self.dual.certificate
        return Evidence(iterate.trajectory, iterate.program.layout.mesh.knots, certificate)
