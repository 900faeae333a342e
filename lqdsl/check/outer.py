"""Every claim about a problem with disturbances, keep-outs, a delay or limits for all time.

Each becomes two plain problems. A trajectory of the first is safe in the declared one, and the second is a
relaxation of the declared one. What a solve has chosen on the way comes with its evidence, and is not trusted.
"""

import functools

import attrs
import numpy as np

from lqdsl.arrays import Floats
from lqdsl.check.faults import Fault
from lqdsl.check.forever import extended, slacks_ever_after
from lqdsl.check.horizon import judge_horizon
from lqdsl.check.judge import Judge, Verdict
from lqdsl.check.keepout import behind_planes
from lqdsl.check.tube import Tube
from lqdsl.errors import SolverError
from lqdsl.form.delay import undelayed
from lqdsl.form.evidence import Choices, Evidence
from lqdsl.form.horizons import FreeForm, HorizonEvidence
from lqdsl.form.standard import StandardForm

_GLOBAL = 1e-6  # a gap up to this shows that the keep-outs cost nothing


class OuterJudge:
    """Judges the evidence for such a form, under one set of choices.

    Attributes:
        declared: The form, with its lasting limits imposed up to the chosen horizon.
    """

    def __init__(self, declared: StandardForm, choices: Choices, longer: Tube | None = None) -> None:
        self.declared, self.choices = extended(declared, choices.horizon), choices
        self._form, self.tube = behind_planes(self.declared, choices.planes), None
        if declared.disturbances:
            if (tube := choices.tube) is None or not _fits(declared, tube.feedback):
                raise SolverError("the solve gave a feedback that does not fit the problem")
            self.tube = Tube(self._form, tube, longer)

    @functools.cached_property
    def safe(self) -> Judge:
        """The judge of the first problem, which is also the one to solve."""
        return Judge(self.plain(safe=True))

    def plain(self, *, safe: bool) -> StandardForm:
        """The first problem, or the second."""
        form = self._form if self.tube is None else self.tube.tightened(safe=safe)
        kept = len(form.paths) if safe else len(self.declared.paths)  # the planes come last
        tail = form.tail and attrs.evolve(form.tail, lasting=())
        return undelayed(attrs.evolve(form, paths=form.paths[:kept], tail=tail))

    @functools.cached_property
    def relaxed(self) -> Judge:
        """The judge of the second problem."""
        return Judge(self.plain(safe=False)) if self.tube or self.declared.regions else self.safe

    def refutes(self, evidence: Evidence) -> bool:
        """Whether no trajectory meets the hard constraints; with a tube, under this feedback."""
        return self.relaxed.refutes(evidence)

    def verdict(self, evidence: Evidence, *, bounded: bool = True) -> Verdict:
        """The claims that the evidence supports."""
        verdict = self.safe.verdict(evidence, bounded=bounded, relaxation=self.relaxed)
        end, margins, faults = self.declared.horizon, dict(verdict.margins), list(verdict.faults)
        for name, slack in slacks_ever_after(self._form, verdict.trajectory, self.tube).items():
            if slack < margins[name].slack:
                margins[name] = attrs.evolve(
                    margins[name], slack=slack, time=end, holds=margins[name].holds and slack >= 0
                )
            if slack < 0:  # a soft limit too, since the cost has no penalty for that time
                faults.append(Fault("PathConstraint", name, -slack, end))
        notes = () if self.tube is None else self.tube.assumptions
        if bounded and self.declared.regions and (verdict.gap is None or verdict.gap > _GLOBAL):
            notes += (
                "the way round the keep-outs is a local best; the lower bound is that of the problem without them",
            )
        gap = None if faults else verdict.gap
        return attrs.evolve(
            verdict, margins=margins, faults=tuple(faults), gap=gap, assumptions=verdict.assumptions + notes
        )


class OuterRange:
    """The same for a free horizon, without keep-outs. One feedback serves all horizons.

    Attributes:
        safe: The first problem on each horizon.
        relaxed: The second, for which all claims about other horizons are made.
    """

    def __init__(self, free: FreeForm, choices: Choices) -> None:
        longest = OuterJudge(free.at(free.most), choices).tube
        self.judge = functools.lru_cache(8)(lambda end: OuterJudge(free.at(end), choices, longest))
        # A final inequality retreats further the later it comes.
        moving = free.moving_target or (longest is not None and any(r.any() for r in longest.points.values()))
        self.safe = attrs.evolve(free, at=lambda end: self.judge(end).plain(safe=True), moving_target=moving)
        self.relaxed = attrs.evolve(self.safe, at=lambda end: self.judge(end).plain(safe=False))

    def verdict(self, evidence: HorizonEvidence, tol: float) -> Verdict:
        """The trajectory's own claims, with the lower bound and the notes of the second problem."""
        among = judge_horizon(self.relaxed, evidence, tol)
        horizon = evidence.horizon or 0.0
        own = self.judge(horizon).verdict(evidence.trials[horizon], bounded=False)
        own = attrs.evolve(own, assumptions=tuple(dict.fromkeys(own.assumptions + among.assumptions)))
        if among.gap is None or not own.guaranteed:
            return own
        return attrs.evolve(own, lower_bound=among.lower_bound, gap=among.gap, resolved=among.resolved)


def _fits(form: StandardForm, K: Floats) -> bool:
    """Whether it is the user's feedback or, if there is none, one between the system's own states and inputs."""
    if form.feedback is not None:
        return np.array_equal(K, form.feedback)
    return (
        K.shape == (form.m, form.n) and not K[form.m - len(form.rates) :].any() and bool(np.isfinite(K).all())
    )
