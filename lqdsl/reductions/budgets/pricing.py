"""Sequential quadratic programming on convex budgets h <= 0.

Each step minimises J + λh under the tangent of h at the last trajectory. For any λ >= 0 that is a relaxation,
so its lower bound is one on the true optimum. The price λ follows the budget's multiplier from just below, which
keeps the tangent active. Once the steps have settled, a tangent moved inwards gives a trajectory within the budget.
"""

import contextlib
import functools
import math
import time
from collections.abc import Callable

import attrs
import numpy as np

from lqdsl.arrays import ROUNDING, Floats
from lqdsl.certified.history import Round
from lqdsl.check.gap import measure_gap
from lqdsl.check.safety import Margin
from lqdsl.errors import InfeasibleError, LqdslError, SolverError, UnboundedError
from lqdsl.form.standard import Integral, StandardForm
from lqdsl.reductions.base import Outcome, Solver, without_remedies
from lqdsl.reductions.budgets.terms import tangent, with_price
from lqdsl.reductions.integrals import has_exact_epigraph, margin_of, multiplier_of
from lqdsl.reductions.objectives import without_cost
from lqdsl.results.findings import Duals
from lqdsl.solve.session import log

_MOST_STEPS = 40
_ROUGH = 1e-3  # the gap of the first steps
_BELOW = 0.98  # of the multiplier
_SHARE = 0.25  # of the gap: for each of the two last solves, for the margins, and for idle budgets
_HAZE = 1e-3  # of the price: a smaller multiplier of the tangent is none
_JUMP = 10.0  # of the prices, while the relaxation is unbounded
_MOST_JUMPS = 12
_REMEDY = 5.0  # seconds


def needs_pricing(form: StandardForm) -> bool:
    """Whether it has a budget that is not for the reduction of integrals."""
    return any(_is_priced(form, integral) for integral in form.integrals)


def _is_priced(form: StandardForm, integral: Integral) -> bool:
    """An input above a square leaves the dual function no curvature, and a held one may not fit its term."""
    return any(term.squared or not has_exact_epigraph(form, term) for term in integral.convex)


@attrs.define(eq=False)
class _Budget:
    """One budget, and what the last step has shown of it.

    Attributes:
        cut: The tangent, without a margin.
        slack: -h on the last trajectory.
        multiplier: The last estimate.
        haste: Grows while the price falls and the budget stays unused.
    """

    integral: Integral
    price: float
    cut: Integral
    slack: float = -math.inf
    multiplier: float = 0.0
    haste: float = 1.0

    def update(self, found: Margin, outcome: Outcome, idle: float) -> None:
        """Take the price and the tangent for the next step. The price of slack need not fall below ``idle``."""
        stalled = found.slack < self.slack / 2 < 0 and self.multiplier * -found.slack > idle / 4
        integral, limit, self.slack = self.integral, self.integral.limit, found.slack
        curve, duals = (
            outcome.report.trajectory.curve,
            outcome.duals() if found.slack < found.scale / 100 else None,
        )
        own = None if duals is None else duals.multipliers.get(limit.name)
        extra = 0.0 if own is None else float(own.masses.sum())
        used = margin_of(attrs.evolve(integral, convex=()), curve).slack - found.slack  # by the convex terms
        ratio = np.clip((used + found.slack) / used if used > 0 else math.inf, 1e-12, 1e12)
        self.multiplier = self.price + extra
        if extra > _HAZE * self.price or used + found.slack <= 0:
            self.price, self.haste = _BELOW * max(self.multiplier, 2 * self.price * (extra == 0)), 1.0
        else:  # the root of an energy is in inverse proportion to its price, if the cost is linear
            falling = self.price * max((_BELOW / math.sqrt(ratio)) ** self.haste, 1e-6)
            self.price = (
                min(self.price, max(falling, idle / found.slack))
                if found.slack > 0
                else self.price * max(math.sqrt(1 / ratio), 1.0)
            )
            self.haste = 3 * self.haste if found.slack > 0 else 1.0
        fixed = not (limit.matrices.any() or integral.linear.coefficients.any())
        if stalled:  # a finer tangent helps only if this one would miss much of the excess
            stalled = margin_of(tangent(integral, curve, 1.0, 1), curve).slack > 0.9 * found.slack
        self.cut = tangent(integral, curve, math.sqrt(ratio) if fixed else 1.0, 1 + stalled)


class Pricing:
    """One solve of a form with such budgets, by a solver of forms without them."""

    def __init__(self, form: StandardForm, solver: Solver) -> None:
        self._solver = solver
        priced = [integral for integral in form.integrals if _is_priced(form, integral)]
        self._form = attrs.evolve(form, integrals=tuple(i for i in form.integrals if i not in priced))
        self._budgets = [_Budget(i, 1 / (i.budget or 1.0), attrs.evolve(i, convex=())) for i in priced]
        self._bound, self._assumptions = 0.0 if form.never_negative else -math.inf, tuple[str, ...]()
        self._duals: Callable[[], Duals | None] = lambda: None
        self._best: Outcome | None = None
        self._history: list[Round] = []

    def solve(self, tol: float, seconds: float) -> Outcome:
        """The best safe outcome. It has a shortfall unless its gap is at most ``tol``."""
        began, accuracy, jumps = time.perf_counter(), max(_ROUGH, _SHARE * tol), 0
        margins, reason = np.zeros(len(self._budgets)), f"it reached the limit of {_MOST_STEPS} steps"
        for _ in range(_MOST_STEPS):
            if (left := seconds - (time.perf_counter() - began)) <= 0:
                reason = f"it reached the limit of {seconds:g} seconds"
                break
            try:
                outcome = self._solver(self.relaxation(margins), accuracy, left, thorough=False)
            except InfeasibleError as error:
                if not margins.any():
                    raise self._explained(error) from None
                margins = 0 * margins
                continue
            except UnboundedError:  # the price is too high for a Variable, or too low for an input
                if (jumps := jumps + 1) > _MOST_JUMPS:
                    reason = (
                        "the cost falls without limit at every price of the budgets, so it may be unbounded"
                    )
                    break
                for budget in self._budgets:
                    known = budget.multiplier
                    budget.price = (
                        math.sqrt(known * budget.price)
                        if known
                        else budget.price * _JUMP ** (jumps * (-1) ** jumps)
                    )
                continue
            except SolverError as error:
                reason = str(error)
                break
            size = self._take(outcome, tol, relaxed=not margins.any())
            self._record(len(outcome.knots) - 1, time.perf_counter() - began)
            if (gap := self._history[-1].gap) is not None and gap <= tol:
                return self._result(None)
            excess = np.array([max(-budget.slack, 0.0) for budget in self._budgets])
            wrong = sum(budget.multiplier * abs(budget.slack) for budget in self._budgets) / (size or 1.0)
            settled = accuracy <= _SHARE * tol and wrong <= _SHARE * tol / 2 and not margins.any()
            margins = settled * (2 * excess + [1e3 * ROUNDING * b.integral.budget for b in self._budgets])
            accuracy = _SHARE * tol if wrong < 10 * _ROUGH else accuracy
        names = ", ".join(repr(budget.integral.limit.name) for budget in self._budgets)
        shortfall = f"Certified stopped short of tol = {tol:g} on the IntegralConstraint {names}: {reason.rstrip('.')}."
        if self._best is None:
            raise SolverError(shortfall)
        return self._result(shortfall)

    def _explained(self, error: InfeasibleError) -> InfeasibleError:
        """The error with remedies for the budgets alone, which are searched for when they are read."""
        error, own = without_remedies(error), {b.integral.limit.name: b.integral for b in self._budgets}
        conflicts = [
            attrs.evolve(c, relaxation=functools.cache(functools.partial(self._least_excess, own[c.name])))
            if c.name in own
            else c
            for c in error.conflicts
        ]
        return InfeasibleError(str(error), conflicts)

    def _least_excess(self, budget: Integral) -> float | None:
        """By how much a safe trajectory that uses as little of it as it can exceeds this budget, rounded up."""
        others = [other.integral for other in self._budgets if other.integral is not budget]
        form = attrs.evolve(without_cost(self._form), integrals=(*self._form.integrals, *others))
        with np.errstate(all="ignore"), contextlib.suppress(LqdslError):
            report = self._solver(with_price(form, budget, 1.0), _ROUGH, _REMEDY, thorough=False).report
            if report.guaranteed and (excess := -margin_of(budget, report.trajectory.curve).slack) > 0:
                return float(f"{1.01 * excess:.3g}")
        return None

    def relaxation(self, margins: Floats | float = 0.0) -> StandardForm:
        """The form of the next step. With margins on its tangents it is no longer a relaxation."""
        form, cuts = self._form, []
        for budget, margin in zip(self._budgets, np.broadcast_to(margins, len(self._budgets)), strict=True):
            form, cut = with_price(form, budget.integral, budget.price), budget.cut
            if cut.linear.coefficients.any() or cut.limit.matrices.any() or cut.limit.offset[0] > 0:
                cuts.append(
                    attrs.evolve(cut, limit=attrs.evolve(cut.limit, offset=cut.limit.offset + margin))
                )
        return attrs.evolve(form, integrals=(*form.integrals, *cuts))

    def _take(self, outcome: Outcome, tol: float, *, relaxed: bool) -> float:
        """Keep a step's bound and its trajectory if they are the best, and move on. Give the size of the cost."""
        report, budgets = outcome.report, self._budgets
        found = {b.integral.limit.name: margin_of(b.integral, report.trajectory.curve) for b in budgets}
        cost = report.cost + sum(b.price * m.slack for b, m in zip(budgets, found.values(), strict=True))
        for budget, margin in zip(budgets, found.values(), strict=True):
            log.info(
                "%s at the price %.9g: slack %.6g", budget.integral.limit.name, budget.price, margin.slack
            )
            budget.update(margin, outcome, _SHARE * tol * abs(cost) / len(budgets))
        prices, horizon = [budget.multiplier for budget in budgets], self._form.horizon

        def duals() -> Duals | None:
            if (own := outcome.duals()) is None:
                return None
            multipliers = dict(own.multipliers)
            for budget, price, (name, margin) in zip(budgets, prices, found.items(), strict=True):
                active = price * margin.scale > 10 * tol * abs(cost)
                multipliers[name] = multiplier_of(budget.integral, price * active, horizon, active=active)
            return Duals(own.costate, multipliers)

        if relaxed and outcome.lower_bound is not None and outcome.lower_bound > self._bound:
            self._bound, self._assumptions, self._duals = outcome.lower_bound, outcome.assumptions, duals
        safe = report.guaranteed and all(margin.holds for margin in found.values())
        if safe and (self._best is None or cost < self._best.report.cost):
            report = attrs.evolve(report, cost=cost, margins={**report.margins, **found})
            self._best = attrs.evolve(outcome, report=report, distance_bound=lambda: None)
        return abs(cost)

    def _record(self, cells: int, seconds: float) -> None:
        bound = self._bound if self._bound > -math.inf else None
        if self._best is None or bound is None:
            cost = None if self._best is None else self._best.report.cost
            self._history.append(Round(cells, bound, cost, None, seconds))
            return
        cost, terms = self._best.report.cost, self._best.report.terms
        bound = min(bound, cost)
        self._history.append(Round(cells, bound, cost, measure_gap(cost, bound, terms, 0.0).value, seconds))

    def _result(self, shortfall: str | None) -> Outcome:
        assert self._best is not None
        last = self._history[-1]
        return attrs.evolve(
            self._best,
            lower_bound=last.lower_bound,
            gap=last.gap,
            assumptions=self._assumptions,
            duals=self._duals,
            history=self._history,
            shortfall=shortfall,
        )
