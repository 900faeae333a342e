"""The best checked bounds on the optimum. Nothing enters here on a solver's word."""

import attrs
import numpy as np

from lqdsl.certified.marking import masses
from lqdsl.certified.programs import Relaxation
from lqdsl.compiler.dual import DualBound, dual_bound
from lqdsl.compiler.functionals import PathGroup
from lqdsl.compiler.solving import Iterate
from lqdsl.verification.gap import Floor
from lqdsl.verification.verdict import Verdict, verify

_KEPT = 2  # runners-up, since a higher dual bound can change which trajectory is best


@attrs.frozen(eq=False)
class Safe:
    """A verified trajectory, the floor under its cost, and its program's rows if that was a restriction."""

    iterate: Iterate
    verdict: Verdict
    floor: Floor
    restriction: PathGroup | None


@attrs.frozen(eq=False)
class Lower:
    """A checked lower bound, and the relaxation whose multipliers gave it."""

    dual: DualBound
    relaxation: Relaxation


@attrs.define(eq=False)
class Bracket:
    """The highest dual bound so far, and the verified trajectory with the smallest gap to it.

    Attributes:
        lower_bound: That bound, less what the safe trajectory may gain from its allowance.
        gap: Relative; ``None`` until there are both.
    """

    safe: Safe | None = None
    lower: Lower | None = None
    lower_bound: float | None = None
    gap: float | None = None
    _verified: list[Safe] = attrs.field(factory=list)

    def offer_trajectory(
        self, iterate: Iterate, zero: float = 0.0, restriction: PathGroup | None = None
    ) -> Verdict:
        """Verify a trajectory, and keep it if it is safe. ``zero`` raises its zero level."""
        verdict = verify(iterate.survey, iterate.program.workspace.outputs)
        if verdict.guaranteed:
            self._verified = [
                Safe(iterate, verdict, Floor.of(iterate.survey, zero), restriction),
                *self._verified[:_KEPT],
            ]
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
            self._verified.sort(key=lambda safe: safe.verdict.cost)
        else:
            dual, bounds = self.lower.dual, {safe: _bound_for(safe, self.lower) for safe in self._verified}
            gaps = {
                safe: safe.floor.gap(safe.verdict.cost, bound, dual.value - bound + dual.allowance)
                for safe, bound in bounds.items()
            }
            self._verified.sort(key=gaps.__getitem__)
            self.lower_bound = bounds[self._verified[0]] if bounds else dual.value
            self.gap = min(gaps.values(), default=None)
        self.safe = next(iter(self._verified), None)


def _bound_for(safe: Safe, lower: Lower) -> float:
    """The dual bound, less what this trajectory may have gained from its allowance."""
    minimiser, verdict = lower.dual.minimiser, safe.verdict
    outputs = minimiser.program.workspace.outputs
    excess = np.where(outputs.hard, np.maximum(verdict.excess, 0.0), 0.0)
    costates = np.abs(minimiser.multipliers[0]).reshape(-1, minimiser.program.layout.n).max(axis=0)
    gained = masses(
        outputs, lower.relaxation, minimiser
    ) @ excess + costates @ safe.iterate.survey.defects.sum(axis=0)
    # A cost below the dual bound was bought with the allowance, and is wrong by at least the difference.
    return float(min(lower.dual.value, 2 * verdict.cost - lower.dual.value) - gained)
