"""Problems that take several solves by ``Certified``: budgets, capped sizes, and each trial of a horizon."""

import time

import attrs

from lqdsl.conic import Backend
from lqdsl.form.standard import StandardForm
from lqdsl.formulations.base import solve_reduced
from lqdsl.formulations.certified import Certified
from lqdsl.reductions.base import Outcome
from lqdsl.reductions.budgets.idle import solve_lazily
from lqdsl.reductions.budgets.pricing import Pricing, needs_pricing
from lqdsl.reductions.caps import solve_capped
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
        deadline = time.perf_counter() + seconds

        def run(reduced: StandardForm, gap: float, most: int | None, *, explained: bool = False) -> Outcome:
            left, allowed = max(deadline - time.perf_counter(), _MOMENT), self._certified.max_rounds
            plan = attrs.evolve(
                self._certified, tol=gap, max_rounds=min(most or allowed, allowed), time_limit=left
            )._plan(reduced)
            self._sessions.append(session := plan.session(self._backend))
            return solve_reduced(plan, reduced, session, thorough=explained)

        def solve(part: StandardForm, gap: float) -> Outcome:
            reductions = all_reductions()
            reduced = reductions.apply(part)
            found = solve_capped(reduced, gap, run)
            return reductions.invert(found or run(reduced, gap, rounds, explained=thorough and part is form))

        return solve_lazily(form, tol, solve)

    def timed(self, outcome: Outcome) -> Outcome:
        """The outcome with the backends' time over all steps."""
        seconds = sum(session.backend_seconds for session in self._sessions)
        return attrs.evolve(outcome, statistics=attrs.evolve(outcome.statistics, solve_seconds=seconds))
