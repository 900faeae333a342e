"""What only a problem with disturbances needs: a feedback if it has none, and the reasons if its tube does not fit."""

import math

import attrs
import numpy as np
from scipy import linalg

from lqdsl.arrays import Floats
from lqdsl.check.judge import Judge, Verdict
from lqdsl.check.tube import Tube
from lqdsl.errors import InfeasibleError, ModelError, SolverError, fall_back, or_else
from lqdsl.form.delay import undelayed
from lqdsl.form.deviation import deviation_of
from lqdsl.form.evidence import Choices
from lqdsl.form.standard import StandardForm
from lqdsl.form.uncertainty import TubeChoice
from lqdsl.outer.feedback import feedbacks
from lqdsl.outer.rounds import Finding, OuterSolver

_COMPARED, _TRIED = (
    3,
    8,
)  # feedbacks whose costs are compared; and that are tried, if none of those has a plan
_ROUGHLY = 1e-3  # the gap of those solves, and how much cheaper a later feedback has to be
_CHEAP = 1e-2  # of the cost without a disturbance: a tube that adds no more is taken at once
_TRIALS, _SECONDS = 16, 10.0  # in the search for the share of a disturbance that fits


def chosen_feedback(solver: OuterSolver, form: StandardForm, nominal: Verdict) -> Floats:
    """The candidate with the cheapest robust plan, given the optimum without a disturbance."""
    candidates, free = feedbacks(form, nominal.trajectory), attrs.evolve(form, regions=())
    best, least = candidates[0], math.inf
    for count, K in enumerate(candidates[:_TRIED] if len(candidates) > 1 else ()):
        # The costs say nothing of the keep-outs, which the ranking has weighed.
        enough = count >= _COMPARED or form.regions or least - nominal.cost <= _CHEAP * abs(nominal.cost)
        if solver.left <= 0 or (least < math.inf and enough):
            break
        with or_else("another feedback", SolverError):
            verdict = solver.once(free, Choices(TubeChoice(K, _ROUGHLY, ())), _ROUGHLY).verdict
            if verdict is None:
                fall_back("another feedback", "the tube of this one leaves no plan")
            elif verdict.cost + 2 * _ROUGHLY * abs(verdict.cost) < least:
                best, least = K, verdict.cost
    return best


def require_settling(form: StandardForm, K: Floats, *, strictly: bool) -> None:
    """Refuse a feedback under which the error of a constant system grows or, if ``strictly``, does not die out."""
    deviation = deviation_of(form, K)
    if not deviation.F.is_constant:
        return
    F, flow, now = deviation.F.coefficients[0, 0], np.eye(deviation.C.shape[1]), 0.0
    growth = float(np.linalg.eigvals(F).real.max()) * form.horizon
    if deviation.jumps:
        growth = 0.0
        for time, matrix in deviation.jumps:
            flow, now = matrix @ linalg.expm(F * (time - now)) @ flow, time
            growth, flow = growth + math.log(size := np.abs(flow).max() + 1e-300), flow / size
        growth += math.log(np.abs(np.linalg.eigvals(flow)).max() + 1e-300)
    if growth > (-1e-9 if strictly else 1e-3):
        how = "the given feedback" if form.feedback is not None else "each feedback that was tried"
        raise ModelError(
            f"Problem: under {how}, the error that {_disturbances(form)} causes grows without bound. "
            "The control is u = plan - K (x - plan), so A - BK has to be stable"
        )


def _disturbances(form: StandardForm) -> str:
    return " and ".join(f"Disturbance {item.name!r}" for item in form.disturbances)


def too_wide(solver: OuterSolver, found: Finding) -> InfeasibleError:
    """The error for a tube that is proven not to fit, though the problem without it has a plan."""
    tube, form = found.judge.tube, found.judge.declared
    assert tube is not None and found.answer.explain is not None  # noqa: PT018
    conflicts = found.answer.explain().conflicts
    limits = [c for c in conflicts if c.name in tube.paths or tube.points.get(c.name, np.zeros(1)).any()]
    names = " with ".join(f"{c.kind} {c.name!r}" for c in limits or conflicts)
    others = ", ".join(f"{c.kind} {c.name!r}" for c in conflicts if limits and c not in limits)
    text = f"under {'the chosen' if form.feedback is None else 'the given'} feedback, the tube of "
    text += f"{_disturbances(form)} is wider than {names} allows{others and ', given '}{others}. "
    if solver.thorough and (share := _share_that_fits(solver, tube)):
        text += f"{100 * share:.3g}% of {'its bound' if len(form.disturbances) == 1 else 'their bounds'} would fit. "
    elif solver.thorough:
        text += "No share of it was found to fit. "
    notes = "".join(f"\nNote that {note}." for note in tube.assumptions[1:])
    return InfeasibleError(f"{text}Another feedback may fit more{notes}", conflicts)


def _share_that_fits(solver: OuterSolver, tube: Tube) -> float:
    """Nearly the largest for which a safe plan is found, to two digits; 0 if none is."""
    fits, fails, until = 0.0, 1.0, max(solver.left - _SECONDS, 0.0)
    for _ in range(_TRIALS):
        share = float(f"{(fits + fails) / 2 if fits else fails / 4:.2g}")
        if not fits < share < fails or solver.left <= until:
            break
        form = tube.tightened(safe=True, share=share)
        judge = Judge(undelayed(attrs.evolve(form, tail=form.tail and attrs.evolve(form.tail, lasting=()))))
        try:
            evidence = solver.plain(judge, 1.0).evidence
            safe = evidence.trajectory is not None and judge.verdict(evidence, bounded=False).guaranteed
        except SolverError as error:
            fall_back("a smaller share of the disturbance", error)
            safe = False
        fits, fails = (share, fails) if safe else (fits, share)
    return fits
