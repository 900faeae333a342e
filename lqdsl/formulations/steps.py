"""Problems that take several solves by ``Certified``: priced budgets, capped sizes, and each trial of a horizon."""

import time

import attrs

from lqdsl.conic import Backend
from lqdsl.formulations.base import solve_reduced
from lqdsl.formulations.certified import Certified
from lqdsl.model.standard import StandardForm
from lqdsl.reductions.base import Outcome
from lqdsl.reductions.budgets.pricing import Pricing, needs_pricing
from lqdsl.reductions.caps import sized_limits, solve_capped
from lqdsl.reductions.chain import all_reductions
from lqdsl.solve.session import Session

_MOMENT = 1e-3  # seconds for a solve that starts after the time limit


class Steps:
    """A ``Solver`` for any declared form."""

    def __init__(self, certified: Certified, backend: Backend | None) -> None:
        self._certified, self._backend = certified, backend
        self._sessions: list[Session] = []

    def __call__(
        self, form: StandardForm, tol: float, seconds: float, *, thorough: bool, rounds: int | None = None
    ) -> Outcome:
        if needs_pricing(form):
            return Pricing(form, self).solve(tol, seconds)
        reductions, deadline = all_reductions(), time.perf_counter() + seconds

        def run(reduced: StandardForm, gap: float, rounds: int | None) -> Outcome:
            most, left = self._certified.max_rounds, max(deadline - time.perf_counter(), _MOMENT)
            own = attrs.evolve(
                self._certified, tol=gap, max_rounds=min(rounds or most, most), time_limit=left
            )
            plan = own._plan(reduced)
            self._sessions.append(session := plan.session(self._backend))
            return solve_reduced(plan, reduced, session, thorough=thorough and reduced is simplest)

        simplest = reductions.apply(form)
        found = solve_capped(simplest, tol, run) if sized_limits(simplest) else run(simplest, tol, rounds)
        return reductions.invert(found)

    def timed(self, outcome: Outcome) -> Outcome:
        """The outcome with the backends' time over all steps."""
        seconds = sum(session.backend_seconds for session in self._sessions)
        return attrs.evolve(outcome, statistics=attrs.evolve(outcome.statistics, solve_seconds=seconds))
