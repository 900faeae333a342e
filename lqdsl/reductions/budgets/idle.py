"""Fuel budgets that are not used up.

The input above such a budget's term is then tied to nothing, and its slope spoils the lower bound. So a budget
enters the problem only once a solution without it has exceeded it.
"""

from collections.abc import Callable

import attrs

from lqdsl.errors import LqdslError
from lqdsl.form.standard import Integral, StandardForm
from lqdsl.reductions.base import Outcome
from lqdsl.reductions.integrals import margin_of, multiplier_of
from lqdsl.results.findings import Duals

_ROUGH = 1e-3  # the gap of a first look


def may_idle(form: StandardForm) -> list[Integral]:
    """The budgets in question. A hold makes the problem finite, and a Variable in a bound is there to be met."""
    if form.hold is not None:
        return []
    return [integral for integral in form.integrals if integral.convex and not integral.limit.matrices.any()]


def solve_lazily(form: StandardForm, tol: float, run: Callable[[StandardForm, float], Outcome]) -> Outcome:
    """Solve a declared form with as few of those budgets as will do."""
    idle, gap = may_idle(form), max(tol, _ROUGH)
    while idle:
        try:
            outcome = run(
                attrs.evolve(form, integrals=tuple(i for i in form.integrals if i not in idle)), gap
            )
        except LqdslError:  # it is for the problem itself to say why
            break
        kept = [budget for budget in idle if margin_of(budget, outcome.report.trajectory.curve).holds]
        if kept == idle and gap == tol:
            return _with_idle(outcome, idle, form.horizon)
        idle, gap = kept, tol
    return run(form, tol)


def _with_idle(outcome: Outcome, idle: list[Integral], horizon: float) -> Outcome:
    report = outcome.report
    margins = {budget.limit.name: margin_of(budget, report.trajectory.curve) for budget in idle}

    def duals() -> Duals | None:
        nothing = {budget.limit.name: multiplier_of(budget, 0.0, horizon, active=False) for budget in idle}
        own = outcome.duals()
        return own and Duals(own.costate, own.multipliers | nothing)

    return attrs.evolve(outcome, report=attrs.evolve(report, margins=report.margins | margins), duals=duals)
