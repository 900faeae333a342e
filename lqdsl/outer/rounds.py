"""Solves under one set of choices, and the loop that improves those of the tube and of an infinite horizon."""

import time

import attrs
import numpy as np
from scipy import linalg

from lqdsl.check.forever import slacks_ever_after
from lqdsl.check.judge import Judge, Verdict
from lqdsl.check.outer import OuterJudge
from lqdsl.check.tube import ROUGH, Tube
from lqdsl.conic import Backend
from lqdsl.errors import ModelError, fall_back
from lqdsl.form.evidence import Choices, Evidence
from lqdsl.form.standard import StandardForm
from lqdsl.form.trajectory import Trajectory
from lqdsl.formulations.base import Answer
from lqdsl.formulations.certified import Certified
from lqdsl.formulations.conclusion import attempt
from lqdsl.numerics.intervals import subdivide, union
from lqdsl.numerics.piecewise import Piecewise

_PASSES = 14  # each at least doubles a horizon that is too short
_GUIDED_ROUNDS = 8
_NEAR = 30 * ROUGH  # of a retreat: where a plan has less slack, its bounds are made tight
_SURPLUS = 0.01  # what each pass makes of the width of those bounds, beyond what the gap has called for
_SETTLED = 0.9  # of a lasting limit's slack at rest: the regulator takes over where it keeps so much


@attrs.frozen(eq=False)
class Finding:
    """One solve, with its judge. ``verdict`` is that of ``evidence``, or ``None`` if it has no trajectory."""

    judge: OuterJudge
    answer: Answer
    verdict: Verdict | None
    evidence: Evidence


class OuterSolver:
    """The solves of one problem, which share its time limit."""

    def __init__(self, certified: Certified, backend: Backend | None, *, thorough: bool) -> None:
        self.certified, self.backend, self.thorough = certified, backend, thorough
        self.backend_seconds, self._began = 0.0, time.perf_counter()

    @property
    def left(self) -> float:
        """The seconds until the limit."""
        return self.certified.time_limit - (time.perf_counter() - self._began)

    def plain(
        self, judge: Judge, tol: float, guide: Piecewise | None = None, *, thorough: bool = False
    ) -> Answer:
        """Solve a problem that needs no choices. With a ``guide`` near the answer, a few rounds have to do."""
        rounds = min(
            self.certified.max_rounds, self.certified.max_rounds if guide is None else _GUIDED_ROUNDS
        )
        certified = attrs.evolve(self.certified, tol=tol, max_rounds=rounds, time_limit=max(self.left, 1e-3))
        answer = attempt(judge, certified._plan(judge, guide=guide), self.backend, thorough=thorough)
        self.backend_seconds += answer.statistics.solve_seconds
        if answer.shortfall is not None and self.left <= 0:  # it speaks of its own share of the time
            shortfall = f"Certified reached the limit of {self.certified.time_limit:g} seconds."
            return attrs.evolve(answer, shortfall=shortfall)
        return answer

    def once(
        self,
        form: StandardForm,
        choices: Choices,
        tol: float,
        guide: Piecewise | None = None,
        *,
        thorough: bool = False,
    ) -> Finding:
        """Solve under these choices."""
        judge = OuterJudge(form, choices)
        answer = self.plain(judge.safe, tol, guide, thorough=thorough)
        # With keep-outs, the solve's own certificate bounds only the problem behind these planes.
        evidence = attrs.evolve(
            answer.evidence, choices=choices, bound=None if form.regions else answer.evidence.bound
        )
        return Finding(
            judge, answer, None if evidence.trajectory is None else judge.verdict(evidence), evidence
        )

    def converged(
        self, form: StandardForm, choices: Choices, tol: float, guide: Piecewise | None = None
    ) -> Finding:
        """Solve again while a longer horizon, or tighter bounds on the tube, can mend the result."""
        for _ in range(_PASSES):
            found = self.once(
                form, choices, tol * (0.9 if choices.tube else 1.0), guide, thorough=self.thorough
            )
            better = _longer(found) or _tighter(found, tol)
            if better is None or self.left <= 0:
                break
            choices, guide = better, guide if better.horizon == choices.horizon else None
        return found


def _longer(found: Finding) -> Choices | None:
    """A horizon by which the regulator has settled well inside the lasting limits, if this one is short of that."""
    form, tube = found.judge.declared, found.judge.tube
    if found.verdict is None or (tail := form.tail) is None or not tail.lasting:
        return None
    at_rest = slacks_ever_after(form, np.zeros(form.n), None)
    state = found.verdict.trajectory(np.array(form.horizon))[: form.n]
    slacks = slacks_ever_after(form, state, tube)
    reached = {
        name: 0.0
        if tube is None or name not in tube.paths
        else float(tube.paths[name](np.array(form.horizon))[0].max())
        for name in slacks
    }
    if all(slacks[name] >= _SETTLED * (at_rest[name] - reached[name]) > 0 for name in slacks):
        return None
    if (
        full := next((name for name in slacks if reached[name] >= at_rest[name]), None)
    ) and form.horizon > _settling(tube):
        raise ModelError(
            f"PathConstraint {full!r}: on an infinite horizon the plan settles at 0, and from there the tube of "
            f"Disturbance {', '.join(repr(item.name) for item in form.disturbances)} passes its bound. At most "
            f"{100 * at_rest[full] / reached[full]:.3g}% of that would fit. Shift the state away from the limit"
        )
    more = form.horizon
    for _ in range(_PASSES):
        later = slacks_ever_after(form, linalg.expm(tail.closed_loop * more) @ state, None)
        if all(later[name] >= (1 + _SETTLED) / 2 * at_rest[name] for name in later):
            break
        more *= 1.5
    fall_back("a longer horizon", f"the regulator cannot take over at t = {form.horizon:.6g}")
    return attrs.evolve(found.judge.choices, horizon=form.horizon + more)


def _settling(tube: Tube | None) -> float:
    """The time by which a tube has all but its final width."""
    return (
        0.0 if tube is None else -8 / float(np.linalg.eigvals(tube.deviation.F.coefficients[0, 0]).real.max())
    )


def _tighter(found: Finding, tol: float) -> Choices | None:
    """Tighter bounds on the tube, if it is their width that leaves the result short."""
    judge, answer, verdict = found.judge, found.answer, found.verdict
    if judge.tube is None or judge.declared.regions:
        return None
    tube = judge.tube.choice
    if verdict is None:
        if answer.explain is None or judge.refutes(answer.evidence) or tube.focus is None:
            return None
        better = attrs.evolve(tube, focus=None)
    elif verdict.meets(tol) or not verdict.guaranteed or answer.shortfall or tube.accuracy < 1e-5 * tol:
        return None
    else:
        focus = None if tube.focus is None else (*tube.focus, *_near_limits(judge, verdict.trajectory))
        # Each kink that is followed costs cells, so the first focus is only as tight as the gap calls for.
        first = tube.focus == () and focus and verdict.gap
        accuracy = _SURPLUS * (ROUGH * tol / (verdict.gap or 1.0) if first else tube.accuracy)
        better = attrs.evolve(tube, focus=focus, accuracy=accuracy)
    fall_back("tighter bounds on the tube", "its rough bounds leave the result in doubt")
    return attrs.evolve(judge.choices, tube=better)


def _near_limits(judge: OuterJudge, plan: Trajectory) -> list[tuple[str, int, float, float]]:
    """Each row, with the intervals on which the tube comes near it or passes it."""
    assert judge.tube is not None
    breaks, found = plan.curve.breaks, []
    grid = subdivide(breaks, np.full(len(breaks) - 1, 8))
    times = (grid[:-1] + grid[1:]) / 2
    values = np.column_stack([plan(times), np.ones(len(times))])
    for path in judge.declared.paths:
        if path.name in judge.tube.paths and not path.cone:
            retreat = judge.tube.paths[path.name](times)[:, 1]
            g = (path.rows(times) @ values[..., None])[..., 0] + retreat
            inside = (times > path.window[0]) & (times < path.window[1])
            steps = np.abs(np.gradient(g, axis=0))  # a touch may lie between two samples
            for row, near in enumerate((g + steps > -_NEAR * retreat).T & inside):
                found += [(path.name, row, *span) for span in union(grid[:-1][near], grid[1:][near])]
    return found


def require_room_at_rest(form: StandardForm) -> None:
    """Refuse a lasting limit that the regulator's end point does not keep with room to spare."""
    for name, slack in slacks_ever_after(form, np.zeros(form.n), None).items():
        if not slack > 0:
            raise ModelError(
                f"PathConstraint {name!r}: on an infinite horizon the state and the inputs settle at 0, which is "
                f"{'on its bound' if not slack else 'outside it'}. A limit for all time needs 0 strictly inside; "
                "shift the state, or give it a window, during=(start, end)"
            )
