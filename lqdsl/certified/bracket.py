"""The best checked bounds on the optimum. Nothing enters here on a solver's word."""

import attrs
import numpy as np

from lqdsl.certified.marking import masses
from lqdsl.certified.programs import Relaxation
from lqdsl.compiler.dual import DualBound, dual_bound
from lqdsl.compiler.solving import Iterate
from lqdsl.verification.gap import relative_gap, zero_level
from lqdsl.verification.verdict import Verdict, verify


@attrs.frozen(eq=False)
class Safe:
    """A verified trajectory, and the level below which its cost counts as zero."""

    iterate: Iterate
    verdict: Verdict
    zero: float


@attrs.frozen(eq=False)
class Lower:
    """A checked lower bound, and the relaxation whose multipliers gave it."""

    dual: DualBound
    relaxation: Relaxation


@attrs.define(eq=False)
class Bracket:
    """The cheapest verified trajectory and the highest dual bound so far.

    Attributes:
        lower_bound: That bound, less what the safe trajectory may gain from its allowance.
        gap: Relative; ``None`` until there are both.
    """

    safe: Safe | None = None
    lower: Lower | None = None
    lower_bound: float | None = None
    gap: float | None = None

    def offer_trajectory(self, iterate: Iterate, zero: float = 0.0) -> Verdict:
        """Verify a trajectory, and keep it if it is safe and the cheapest. ``zero`` raises its zero level."""
        verdict = verify(iterate.survey, iterate.program.workspace.outputs)
        if verdict.guaranteed:
            zero = max(zero, zero_level(iterate.survey))
            # Among costs that count as zero, which is the lower is a matter of rounding.
            if (
                self.safe is None
                or verdict.cost < self.safe.verdict.cost
                or abs(verdict.cost) <= zero >= abs(self.safe.verdict.cost)
            ):
                self.safe = Safe(iterate, verdict, zero)
                self._update()
        return verdict

    def offer_multipliers(self, iterate: Iterate, relaxation: Relaxation) -> DualBound | None:
        """Evaluate the dual function at a relaxation's multipliers, and keep it if it is the highest."""
        dual = dual_bound(iterate, relaxation.moments)
        if dual is not None and (self.lower is None or dual.value > self.lower.dual.value):
            self.lower = Lower(dual, relaxation)
            self._update()
        return dual

    def _update(self) -> None:
        if self.lower is None:
            return
        self.lower_bound, minimiser = self.lower.dual.value, self.lower.dual.minimiser
        if self.safe is None:
            return
        program, verdict, survey = minimiser.program, self.safe.verdict, self.safe.iterate.survey
        outputs = program.workspace.outputs
        excess = np.where(outputs.hard, np.maximum(verdict.excess, 0.0), 0.0)
        costates = np.abs(minimiser.multipliers[0]).reshape(-1, program.layout.n).max(axis=0)
        gained = masses(outputs, self.lower.relaxation, minimiser) @ excess + costates @ survey.defects.sum(
            axis=0
        )
        # A cost below the dual bound was bought with the allowance, and is wrong by at least the difference.
        self.lower_bound = float(min(self.lower_bound, 2 * verdict.cost - self.lower_bound) - gained)
        self.gap = relative_gap(verdict.cost, self.lower_bound, self.safe.zero)
