"""From a search for the horizon to what the user gets. Every claim is copied from ``check.horizon``."""

import functools

import attrs
import numpy as np

from lqdsl.check.horizon import judge_horizon, rules_out_all
from lqdsl.check.judge import Judge, Verdict
from lqdsl.check.outer import OuterRange
from lqdsl.conic import Backend
from lqdsl.errors import InfeasibleError, SolverError
from lqdsl.form.evidence import Choices
from lqdsl.form.horizons import FreeForm
from lqdsl.form.standard import StandardForm
from lqdsl.form.uncertainty import TubeChoice
from lqdsl.formulations.certified import Certified
from lqdsl.formulations.conclusion import declared_duals, pack
from lqdsl.numerics.piecewise import Piecewise
from lqdsl.outer.feedback import feedbacks
from lqdsl.outer.horizon.search import HorizonSearch
from lqdsl.outer.horizon.trials import Trial
from lqdsl.outer.solve import as_declared, without_choices
from lqdsl.results.findings import Duals
from lqdsl.results.solution import Solution

_LEVEL = 2e-2  # of the cost: a smaller slope times the horizon is that of a valley's floor, within the gap


def solve_free(free: FreeForm, certified: Certified, backend: Backend | None, spent: float) -> Solution:
    """Solve for a free horizon. ``spent`` is the time that compiling took."""
    outer = None if free.at(free.most).is_plain else _with_choices(free, certified, backend)
    declared, free = free, free if outer is None else outer.safe
    search = HorizonSearch(free, certified, backend)
    evidence, trials = search.run(), search.trials
    if (best := trials.best) is None:
        if search.refuted is not None and rules_out_all(free if outer is None else outer.relaxed, evidence):
            raise _infeasible(declared, *search.refuted)
        raise SolverError(search.shortfall or _nothing_found(search))
    form = free.at(best.horizon)
    verdict = (
        judge_horizon(free, evidence, certified.tol)
        if outer is None
        else outer.verdict(evidence, certified.tol)
    )
    if not verdict.guaranteed:
        raise SolverError(f"The search for the horizon gave no safe trajectory: {verdict.faults[0]}")
    *history, last = trials.history
    history.append(attrs.evolve(last, lower_bound=verdict.lower_bound, gap=verdict.gap))
    statistics = attrs.evolve(best.answer.statistics, solve_seconds=trials.backend_seconds)
    answer = attrs.evolve(best.answer, history=history, statistics=statistics)
    duals = functools.partial(_duals, search, best, form, verdict)
    solution = pack(Judge(form), verdict, answer, repr(certified), spent + trials.elapsed, duals)
    if outer is not None:
        solution = as_declared(solution, outer.judge(best.horizon), verdict, answer.evidence)
    if (shortfall := _shortfall(search, best, verdict)) is not None:
        raise SolverError._short(shortfall, solution)
    return solution


def _shortfall(search: HorizonSearch, best: Trial, verdict: Verdict) -> str | None:
    tol = search.trials.certified.tol
    if verdict.gap is None:
        short = best.answer.shortfall and best.cost - best.floor > tol * abs(best.cost)
        return search.shortfall or (f"The search stopped {_stopped(search, best)}" if short else None)
    if verdict.meets(tol):
        return None
    return search.shortfall or (
        f"The search for the horizon stopped with a gap of {verdict.gap:.3g}, short of tol = {tol:g}: "
        "the horizons in between were neither solved nor proven infeasible."
    )


def _stopped(search: HorizonSearch, trial: Trial) -> str:
    certified = search.trials.certified
    return (
        f"short of tol = {certified.tol:g} on the horizon {trial.horizon:.6g}. That solve had its own share of "
        f"time_limit = {certified.time_limit:g} and its own tolerance, and says: {trial.answer.shortfall}"
    )


def _with_choices(free: FreeForm, certified: Certified, backend: Backend | None) -> OuterRange:
    """For a delay or a disturbance. A feedback that is not given is chosen on the best horizon without the latter."""
    if not (form := free.at(free.most)).disturbances:
        return OuterRange(free, Choices())
    if (K := form.feedback) is None:
        calm = attrs.evolve(free, at=lambda end: without_choices(free.at(end)))
        search = HorizonSearch(calm, attrs.evolve(certified, tol=_LEVEL), backend)
        search.run()
        K = np.zeros((form.m, form.n))
        if (best := search.trials.best) is not None:
            plan = Judge(calm.at(best.horizon)).verdict(best.answer.evidence, bounded=False).trajectory
            K = feedbacks(free.at(best.horizon), plan)[0]
    return OuterRange(free, Choices(TubeChoice(K, 1e-3 * certified.tol)))


def _infeasible(free: FreeForm, opening: str, trial: Trial) -> InfeasibleError:
    assert trial.answer.explain is not None
    error = trial.answer.explain(relaxed=trial.horizon < free.most or free.at(free.most).hold is not None)
    notes = "".join(f"\nNote that {note}." for note in free.assumptions)
    if names := [repr(item.name) for item in free.at(free.most).disturbances]:
        notes += f"\nThat is with the tube of Disturbance {', '.join(names)}. Another feedback may fit it."
    return InfeasibleError(
        f"no horizon from {free.least:g} to {free.most:g} is feasible. {opening}, {error}{notes}",
        error.conflicts,
    )


def _nothing_found(search: HorizonSearch) -> str:
    free, found = search.trials.free, search.trials.found
    reason = f"each of the {len(found)} tried is infeasible, but that proves nothing of those between them"
    for trial in found.values():
        if not trial.infeasible and trial.answer.shortfall:
            reason = f"it stopped {_stopped(search, trial)}"
    return f"no feasible horizon was found from {free.least:g} to {free.most:g}: {reason}"


def _duals(search: HorizonSearch, best: Trial, form: StandardForm, verdict: Verdict) -> Duals | None:
    """Those of one horizon are the optimum's only where a move of the horizon is barred, or changes nothing.

    Time alone is a constant there. Its duals are a multiple of the last miss's, or 0 at the least horizon.
    """
    trials, last = search.trials, search.edge.last
    free, near = trials.free, 10 * trials.certified.tol * best.horizon
    if not search.shortest:
        level = best.slope is not None and abs(best.slope) * best.horizon <= _LEVEL * abs(best.cost)
        walled = any(t.infeasible and abs(t.horizon - best.horizon) <= near for t in trials.found.values())
        sound = (level and not walled) or best.horizon in (free.least, free.most)
        return declared_duals(form, verdict, best.answer) if sound else None
    source, factor = best, 0.0
    if best.horizon > free.least:
        if last is None or not last.trial.slope or not abs(last.edge - best.horizon) <= near:
            return None
        source, factor = last.trial, -best.cost / best.horizon / last.trial.slope
    found = source.answer.evidence
    evidence = attrs.evolve(found, bound=found.ray or found.bound)
    duals = declared_duals(form, verdict, attrs.evolve(source.answer, evidence=evidence))
    return duals and _rescaled(duals, factor, source.horizon, best.horizon)


def _rescaled(duals: Duals, factor: float, old: float, new: float) -> Duals:
    """A multiple of the duals, stretched from one horizon on to another close by."""

    def series(data: Piecewise) -> Piecewise:
        return Piecewise(data.breaks / data.breaks[-1] * new, factor * data.coefficients)

    multipliers = {
        name: attrs.evolve(
            each,
            times=np.minimum(each.times / old * new, new),
            masses=factor * each.masses,
            density=series(each._density),
            active=tuple(
                (start / old * new, min(end / old * new, new)) for start, end in each.active if factor
            ),
        )
        for name, each in duals.multipliers.items()
    }
    return Duals(series(duals.costate), multipliers)
