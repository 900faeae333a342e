"""The search for a free horizon: a rough look over the range, then a close one around the best."""

import math

import numpy as np

from lqdsl.check.horizon import NEAR, can_wait, rises
from lqdsl.conic import Backend
from lqdsl.form.evidence import Evidence
from lqdsl.form.horizons import FreeForm, HorizonEvidence, is_time_alone, time_weight, unheld
from lqdsl.formulations.certified import Certified
from lqdsl.outer.horizon.edge import Edge, effort
from lqdsl.outer.horizon.trials import OutOfTime, Start, Trial, Trials
from lqdsl.outer.horizon.valley import descent

_ROUGH = 1e-2  # the gap of a first look at a horizon
_SPACING, _FEWEST = 1.5, 4  # of that look: the largest ratio of neighbours, and the fewest intervals
_SPACING_IF_WAITING = 4.0  # no feasible horizon can then hide between two others
_MOST_STEPS, _MOST_FAILURES = 60, 6
_BISECTIONS = 3  # towards an infeasible neighbour, before the edge itself is looked for


class HorizonSearch:
    """One search. It hands on evidence, and what it says beside that is no claim.

    Attributes:
        shortfall: What kept it from its goal, if anything did.
        refuted: The solves behind the evidence that no horizon is feasible, if there is any.
    """

    def __init__(self, free: FreeForm, certified: Certified, backend: Backend | None) -> None:
        self._free, self._tol, self.trials = free, certified.tol, Trials(free, certified, backend)
        longest = free.at(free.most)
        self._weight, self.shortest = time_weight(longest) or 0.0, is_time_alone(longest)
        self._waits = can_wait(free, free.most)
        self.edge = Edge(self.trials, 1, self._tol)
        self._relaxed: dict[float, Evidence] = {}
        self._opening: Evidence | None = None
        self.refuted: tuple[str, Trial] | None = None
        self.shortfall: str | None = None

    def run(self) -> HorizonEvidence:
        """Search until the goal, or the time limit."""
        free, trials = self._free, self.trials
        try:
            if not self.shortest:
                self._scan()
            longest = trials.found.get(free.most)
            if trials.best is None and not (longest and longest.infeasible and self._refute_longest()):
                self.edge.narrow(free.least, free.most, _SPACING_IF_WAITING if self._waits else _SPACING)
            if trials.best is None:
                self._refute()
            elif self.shortest:
                self._clear(trials.best)
            else:
                self._descend()
        except OutOfTime:
            limit = trials.certified.time_limit
            self.shortfall = f"The search for the horizon reached the limit of {limit:g} seconds."
        return self._evidence()

    def _evidence(self) -> HorizonEvidence:
        best, found = self.trials.best, self.trials.found
        evidence = {horizon: trial.answer.evidence for horizon, trial in found.items()}
        return HorizonEvidence(None if best is None else best.horizon, evidence, self._relaxed, self._opening)

    def _scan(self) -> None:
        """From the middle up, until the time alone costs more, and then down. Short horizons are the harder."""
        free, trials = self._free, self.trials
        count = max(math.ceil(math.log(free.most / free.least, _SPACING)), _FEWEST)
        horizons = np.geomspace(free.least, free.most, count + 1).tolist()
        for horizon in horizons[count // 2 :]:
            if trials.best is None or self._weight <= 0 or self._weight * horizon < trials.best.cost:
                self._try(horizon, _ROUGH)
        for horizon in reversed(horizons[: count // 2]):
            if self._waits and any(t.infeasible for t in trials.found.values()) and not free.at(horizon).hold:
                return
            self._try(horizon, _ROUGH)

    def _try(self, horizon: float, tol: float) -> Trial:
        """Solve the problem. Beside an infeasible horizon, the miss may settle the matter with less work."""
        trials = self.trials
        nearest = min(trials.found.values(), key=lambda t: abs(math.log(t.horizon / horizon)), default=None)
        if nearest is not None and nearest.infeasible:
            missed = Edge(trials, 1, self._tol).measure(self._free.at(horizon), _ROUGH, sign=True)
            if missed is not None and missed.trial.infeasible:
                return trials.record(missed.trial)
        again = trials.found.get(horizon)
        if again is not None and again.safe:
            return trials.solve(horizon, tol, Start(again.answer.evidence.knots))
        best = trials.best  # a first look need only tell a horizon from the best
        return trials.solve(horizon, tol, above=best.cost if best and tol == _ROUGH else math.inf)

    def _refute_longest(self) -> bool:
        """Look for a ray that rules out the longest horizon, and with it all others."""
        form = self._free.at(self._free.most)
        if self._waits and self.refuted is None:
            trial = self.trials.run(effort(unheld(form)), _ROUGH, thorough=form.hold is None)
            if trial.infeasible:
                self._relaxed[form.horizon], self.refuted = (
                    trial.answer.evidence,
                    ("Even on the longest", trial),
                )
        return self.refuted is not None

    def _refute(self) -> None:
        """Look for one ray that covers the whole range."""
        if (trial := self.trials.run(effort(self._free.opening()), _ROUGH)).infeasible:
            self._opening = trial.answer.evidence
            self.refuted = f"Up to t = {self._free.least:g} already", trial
        self._refute_longest()

    def _clear(self, best: Trial) -> None:
        """Hand on a ray for just below the shortest horizon. Under a hold there is one only if that costs no time."""
        below = [trial for trial in self._side(best, -1) if trial.infeasible]
        if not below or not can_wait(self._free, horizon := below[0].horizon):
            return
        if (form := self._free.at(horizon)).hold is None:
            self._relaxed[horizon] = below[0].answer.evidence
        elif (missed := self.edge.measure(unheld(form), self._tol / 10)) is not None:
            self._relaxed[horizon] = missed.trial.answer.evidence

    def _side(self, best: Trial, side: int) -> list[Trial]:
        """The decided trials on one side, the nearest first."""
        found = self.trials.found.values()
        own = (t for t in found if side * (t.horizon - best.horizon) > 0 and (t.safe or t.dearer(best.cost)))
        return sorted(own, key=lambda trial: side * trial.horizon)

    def _descend(self) -> None:
        """Close in on the least cost near the best horizon, until both sides are shown to rise."""
        trials, fine, slopes = self.trials, self._tol / 2, True
        bisections, closed = dict.fromkeys((-1, 1), 0), set[float]()
        for _ in range(_MOST_STEPS):
            best = trials.best
            assert best is not None
            failed = [
                t for t in trials.found.values() if t.tol < _ROUGH and not (t.safe or t.dearer(best.cost))
            ]
            if len(failed) > _MOST_FAILURES:
                break
            size = max(abs(best.cost), np.finfo(float).tiny)
            drop, step, near = self._steepest(best, closed, slopes=slopes)
            side, tol = 1 if near.horizon > best.horizon else -1, min(max(drop / size / 30, fine), _ROUGH / 2)
            if drop <= fine * size:
                if best.tol > fine and best.cost - best.floor > fine * size:
                    self._try(best.horizon, fine)
                elif not self._look_beside(best):
                    return
                else:
                    slopes = slopes and trials.best is best
            elif near.infeasible and bisections[side] >= _BISECTIONS:
                Edge(trials, -side, self._tol / 2).narrow(near.horizon, best.horizon)
                closed |= {t.horizon for t in self._side(best, side) if t.infeasible}
            elif near.safe and near.floor < best.cost - drop / 2 and near.tol > fine:
                self._try(near.horizon, max(near.tol / 30, fine))
            else:
                bisections[side] += near.infeasible
                while any(abs(t.horizon - best.horizon - side * step) < step / 20 for t in failed):
                    step *= 0.7  # a failed trial is no wall, but a poor place to try again
                self._try(best.horizon + side * step, tol)
        self.shortfall = "The search for the horizon did not settle."

    def _steepest(self, best: Trial, closed: set[float], *, slopes: bool) -> tuple[float, float, Trial]:
        """The largest fall that either side promises, how far on to try, and the neighbour there."""
        options = [(0.0, 0.0, best)]
        for side, end in ((-1, self._free.least), (1, self._free.most)):
            ahead = self._side(best, side)
            if not ahead and end != best.horizon:  # the scan has failed there, or stopped short
                ahead = [Trial(end, 0.0, best.answer)]
            if ahead and ahead[0].horizon not in closed:
                drop, step = descent(best, ahead, self._side(best, -side), slopes=slopes)
                span, least = abs(ahead[0].horizon - best.horizon), self._tol * best.horizon / 100
                options += [(drop, min(max(step, least), 0.95 * span), ahead[0])] * bool(span > 2 * least)
        return max(options, key=lambda option: option[0])

    def _look_beside(self, best: Trial) -> bool:
        """Solve a horizon close by on a side that is not yet shown to rise. Say whether there was one to solve."""
        free, evidence = self._free, self._evidence()
        for side in (-1, 1):
            horizon = min(max(best.horizon * (1 + side * NEAR / 2), free.least), free.most)
            known = self.trials.found.get(horizon)
            if (known is None or known.tol > self._tol / 2) and not rises(
                free, evidence, best.cost, side, self._tol
            ):
                self.trials.solve(horizon, self._tol / 2, above=best.cost)
                return True
        return False
