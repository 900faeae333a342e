"""What one run of the refinement has, and what each round hands on to the next."""

import attrs
import numpy as np

from lqdsl import limits
from lqdsl.arrays import Floats
from lqdsl.certificates.dual import DualPoint
from lqdsl.certified.bracket import Bracket
from lqdsl.certified.history import Round
from lqdsl.check.gap import resolution
from lqdsl.check.presolve import Contradiction
from lqdsl.errors import log
from lqdsl.settings import SETTINGS
from lqdsl.solve.session import Session
from lqdsl.transcription.instance import Instance
from lqdsl.transcription.layout import Scaling

Refutation = DualPoint | Contradiction


@attrs.frozen
class Goal:
    """When to stop.

    Attributes:
        tol: The relative gap to reach; ``None`` to stop at the first safe trajectory.
        enough: Where only a sign matters: stop at a safe cost up to the first, or a lower bound from the second on.
    """

    tol: float | None
    cells: int = limits.MAX_CELLS
    rounds: int = limits.MAX_ROUNDS
    enough: tuple[float, float] = (-np.inf, np.inf)


@attrs.frozen(eq=False)
class State:
    """Where a round starts from.

    Attributes:
        first_knots: Those of the first mesh, which all later ones keep.
        masses: The total multiplier of each limit, and then of each integral, in the last round, if there was one.
        failures: How many of the attempts at recovery are used up.
        aimed: Whether the relaxation keeps the inputs inside their bounds by a margin.
        every_row: Whether it has rows for far limits too, whose multipliers a runaway mode needs.
        estimate: The last round's guess at the optimum.
        wrong: Its guess at what is still wrong, relative: the gap, and the worst excess.
        hopeful: Whether this mesh is expected to be the last.
    """

    first_knots: Floats
    knots: Floats
    scaling: Scaling
    masses: Floats | None = None
    failures: int = 0
    aimed: bool = True
    every_row: bool = False
    estimate: float = np.inf
    wrong: tuple[float, float] = (np.inf, np.inf)
    hopeful: bool = False


@attrs.define(eq=False)
class Run:
    """One refinement: its problem, and all that it has established.

    Attributes:
        proof: Of infeasibility, if it ended in one.
        shortfall: Why it ended short of its goal, if it did.
        difficulty: What last kept a round from giving both bounds.
        searched: Whether it has looked for a certificate.
        last: The state of its last round.
    """

    instance: Instance
    session: Session
    goal: Goal
    bracket: Bracket = attrs.Factory(Bracket)
    history: list[Round] = attrs.Factory(list)
    proof: Refutation | None = None
    shortfall: str | None = None
    difficulty: str | None = None
    searched: bool = False
    last: State | None = None

    @property
    def finished(self) -> bool:
        """Whether the goal is reached, or is as near as rounding allows, or is proven out of reach."""
        if self.proof is not None or self.goal.tol is None:
            return self.proof is not None or self.bracket.safe is not None
        (bound, gap), safe, (low, high) = self.bracket.bounds, self.bracket.safe, self.goal.enough
        if (safe is not None and safe.report.cost <= low) or (bound is not None and bound >= high):
            return True
        return gap is not None and (gap.value <= self.goal.tol or gap.reason is not None)

    def target(self, cost: float, terms: float = 0.0) -> float:
        """The gap, in the cost's units, that meets the goal."""
        tol, least = self.goal.tol or SETTINGS.idle_share, resolution(terms)
        return max(tol * abs(cost), least if abs(cost) < 1e-4 * terms else 0.0)

    def record(self, cells: int) -> None:
        """Add a round to the history and to the log."""
        safe, (bound, gap) = self.bracket.safe, self.bracket.bounds
        cost = None if safe is None else safe.report.cost
        self.history.append(
            Round(cells, bound, cost, None if gap is None else gap.value, self.session.elapsed)
        )
        log.info("round %d: %s", len(self.history), self.history[-1])
