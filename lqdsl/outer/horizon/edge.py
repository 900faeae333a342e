"""Where the feasible horizons begin or end: Newton's method on the least miss.

Inside them the miss is zero and has no slope, so each step aims a little short of the edge.
"""

import math

import attrs
import numpy as np

from lqdsl.certificates.infeasibility import energy_form
from lqdsl.check.judge import Judge
from lqdsl.errors import UnboundedError, fall_back, log, or_else
from lqdsl.form.evidence import Evidence
from lqdsl.form.feasibility import hard_part
from lqdsl.form.horizons import is_time_alone, time_weight
from lqdsl.form.lifting import lift
from lqdsl.form.standard import StandardForm
from lqdsl.numerics.piecewise import Piecewise
from lqdsl.outer.horizon.miss import Miss, widest_slack
from lqdsl.outer.horizon.trials import Start, Trial, Trials

_MOST_STEPS = 80
_ROUNDS = 10  # of one miss
_COARSE = 1e-3  # of the horizon: the accuracy of a miss far from the edge
_OUTSIDE = 0.15  # of the last bracket; the rest leaves the safe trajectory some room
_ACCURACY = 0.6  # of that bracket, for the miss that places it
_OFFSET = 30.0  # such brackets from the edge, for that miss
_SHORT = 0.05  # of a Newton step, until the steps show how the miss bends
_GROWTH = 10.0  # of that caution after an overshoot, and of the last bracket after a failure
_FAINT = 2e-10  # of the motion: solvers do not resolve a smaller miss
_ANY = 0.9  # the gap where any safe trajectory will do


@attrs.frozen(eq=False)
class Missed:
    """A horizon whose end cannot be reached.

    Attributes:
        trial: The solve of the miss, with its ray as the evidence. Its slope is that of the ray's value.
        edge: The horizon at which that value's tangent is zero; NaN if there is none.
        faint: Whether a smaller miss would be lost in rounding, as where the target is only grazed.
    """

    trial: Trial
    edge: float = math.nan
    faint: bool = False

    def distance(self, horizon: float, side: int) -> float:
        """From a horizon to the edge, as a share of it; infinite unless the edge lies on this side."""
        if not side * (self.edge - self.trial.horizon) > 0:
            return math.inf
        return max(side * (self.edge / horizon - 1), 0.0)


class Edge:
    """Moves from an infeasible horizon towards a longer one (``side`` 1) or a shorter one, until one is safe.

    Attributes:
        last: The nearest miss.
    """

    def __init__(self, trials: Trials, side: int, width: float) -> None:
        """``width`` is that of the last bracket, against the horizon."""
        self._trials, self._side, self._width, self._unit = trials, side, width, 1.0
        self._unseen = 0.0  # the most that the last miss which did not show can be
        self.last: Missed | None = None

    def measure(
        self, form: StandardForm, accuracy: float = _COARSE, *, warm: bool = False, sign: bool = False
    ) -> Missed | None:
        """The miss, to about this share of the horizon or only for its ``sign``; ``None`` if none shows."""
        trials, judge, horizon, least = self._trials, Judge(form), form.horizon, _COARSE * accuracy
        miss = Miss(hard_part(judge.form), self._unit)
        start = self._start(horizon, added=1) if warm else Start()
        rounds, above = (_ROUNDS // 2, 1 + 2 * least) if sign else (_ROUNDS, math.inf)
        trial = trials.run(miss.form, accuracy, start, rounds=rounds, enough=(-math.inf, above))
        bound, value = trial.answer.evidence.bound, trial.floor - 1
        if trial.infeasible or bound is None or value <= least:
            self._unseen = min(max(trial.cost - 1, 0.0), accuracy)
            if trial.cost - 1 <= _GROWTH * max(accuracy, _COARSE):
                log.info("horizon %.12g: no miss shows; it is at most %.3g", horizon, trial.cost - 1)
                return None
            fall_back(
                "a solve of the problem itself", f"the miss on the horizon {horizon:.12g} is not settled"
            )
            return Missed(own) if (own := trials.run(effort(form), _ANY, rounds=_ROUNDS)).infeasible else None
        evidence = Evidence(knots=trial.answer.evidence.knots, ray=(ray := miss.ray(bound)))
        slope, proof = trials.slope(horizon, ray, 0.0), judge.bound(ray, 0.0)
        floor = math.inf if proof is not None and proof.value > 0 else -math.inf
        log.info("horizon %.12g: the end is missed by %.6g, with the slope %s", horizon, value, slope)
        faint = proof is not None and (value * self._unit < _FAINT or proof.value < 2 * proof.rounding)
        self._unit *= max(abs(slope or 0.0) * horizon, value)  # so that the next is a share of the horizon
        trial = Trial(
            horizon, accuracy, attrs.evolve(trial.answer, evidence=evidence), math.inf, floor, slope
        )
        return Missed(trial, horizon - value / slope if slope else math.nan, faint)

    def narrow(self, outer: float, end: float, spacing: float = math.inf) -> None:
        """From ``outer`` to the first safe horizon up to ``end``, in steps of at most the ratio ``spacing``."""
        side, width, short = self._side, 0.99 * self._width, _SHORT
        safe_end = end if self._is_safe(end) else None
        inner = safe_end  # the nearest horizon that shows no miss
        if not self._advance(outer, _COARSE) and self._settle(outer).safe:
            return
        for _ in range(_MOST_STEPS):
            room, last = side * ((inner or end) / outer - 1), self.last
            distance = math.inf if last is None else last.distance(outer, side)
            if outer == end or (room <= 1.005 * width and self._is_safe(inner)):
                break
            ample = inner or (min(outer * (1 + _SHORT), end) if distance < _SHORT else None)
            if ample and ample not in self._trials.found and not self._trials.best and self._trials.is_late():
                self._settle(ample)  # so that the time limit leaves something safe
            if room <= width or distance <= 2 * _OUTSIDE * width:
                trial = self._settle(end if side * (end / outer - 1) <= width else outer * (1 + side * width))
                if trial.safe:
                    break
                if trial.infeasible or width > _COARSE:  # a failure is no wall
                    outer, width, self.last = trial.horizon, 0.99 * self._width, None
                    inner = inner if inner and side * (inner - outer) > 0 else safe_end
                else:
                    width *= _GROWTH
                continue
            # One accurate miss places the bracket. It is taken well outside, where the solve still has multipliers.
            placed = last is not None and last.trial.tol <= width
            doubt = max(short * distance, _OUTSIDE * width if placed else min(_OFFSET * width, distance / 2))
            if not (step := distance - doubt) < room or short > 0.5:
                step = doubt = room if inner is None else abs(math.sqrt(inner / outer) - 1)
            step = min(step, abs(spacing**side - 1))
            horizon = end if step == room else outer * (1 + side * step)
            sign = placed and doubt <= _OUTSIDE * width
            accuracy = _ACCURACY * width if doubt <= _OFFSET * width else min(doubt / 10, step / 10, _COARSE)
            accuracy = _OUTSIDE * width if sign else accuracy
            # While the steps shrink slowly, the switches move, and an old mesh is fine in the wrong places.
            missed = self._advance(horizon, accuracy, warm=short < _SHORT or sign, sign=sign)
            if missed is None:
                farthest = (
                    side * horizon * (1 + side * 2 * self._unseen)
                )  # a rough solve may hide a slight miss
                inner, short = side * min(farthest, side * (inner or end)), max(_GROWTH * short, _SHORT)
            elif sign and missed.trial.slope:
                outer, self.last = horizon, last
            elif distance + (back := missed.distance(horizon, -side)) < step:
                inner, self.last = horizon * (1 - side * back), last  # the tangents leave a gap between them
            else:  # Newton's error falls with the square of the step
                left = missed.distance(horizon, side)
                error = abs(step + left - distance) / distance if max(left, distance) < 2 * step else math.inf
                outer, short = horizon, min(2 * error * left / distance, _SHORT) if error < 1 else _SHORT
                if missed.faint and left < _COARSE:  # slow steps fall short of the edge, too
                    width = max(width, left * (3 * _GROWTH if short == _SHORT else 1 / _OUTSIDE / 2))
        if outer in self._trials.found and not self._trials.found[outer].infeasible and self._trials.best:
            self._settle(outer)  # the judge has not confirmed the ray of the miss

    def _is_safe(self, horizon: float | None) -> bool:
        return any(trial.safe and trial.horizon == horizon for trial in self._trials.found.values())

    def _start(self, horizon: float, added: int = 0) -> Start:
        """From the last miss, if that is near, for a form with so many ``added`` states."""
        found = Evidence() if self.last is None else self.last.trial.answer.evidence
        if (ray := found.ray) is None or ray.pivots or ray.origin is not None:
            return Start()
        old, new = (self._trials.tables(end).events for end in (float(ray.curve.breaks[-1]), horizon))
        if len(old) != len(new) or abs(old[-1] / horizon - 1) > _SHORT / 2:
            return Start()
        knots, breaks = (np.interp(times, old, new) for times in (found.knots, ray.curve.breaks))
        series = np.insert(ray.curve.coefficients, [ray.states.shape[1]] * added, 0.0, axis=2)
        return Start(knots, Piecewise(breaks, series))

    def _advance(self, horizon: float, accuracy: float, **options: bool) -> Missed | None:
        if (missed := self.measure(self._trials.free.at(horizon), accuracy, **options)) is not None:
            self.last = missed
            self._trials.record(missed.trial)
        return missed

    def _settle(self, horizon: float) -> Trial:
        """Solve the problem itself. For the time alone, any safe trajectory will do."""
        trials, form, start = self._trials, self._trials.free.at(horizon), self._start(horizon)
        if not is_time_alone(form):
            return trials.solve(horizon, trials.certified.tol / 2, Start(start.knots))
        trial, rounds = None, _ROUNDS
        if start.knots is not None:
            rounds //= 3
            with or_else("a solve of the problem itself", UnboundedError):
                trial = self._with_room(form)
        if (trial := trial or trials.run(effort(form), _ANY, start, rounds=rounds)).safe:
            weight = time_weight(form) or 0.0
            trial = Trial(horizon, 0.0, trial.answer, weight * horizon, weight * horizon, weight)
        return trials.record(trial)

    def _with_room(self, form: StandardForm) -> Trial | None:
        """A safe trajectory from the widest slack of the limit that the last miss owes most to, if that gives one."""
        last, judge = self.last, Judge(form)
        if last is None or not last.trial.slope or (duals := last.trial.answer.duals()) is None:
            return None
        worth = abs(last.trial.slope) * form.horizon
        prices = {name: -own.sensitivity / worth for name, own in duals.multipliers.items()}
        if (room := widest_slack(hard := hard_part(judge.form), prices)) is None:
            return None
        # Beyond the first bracket, the slack is known to be slight. The margins are a share of the gap.
        first = abs(form.horizon / last.edge - 1) < 2 * self._width
        tol = _OUTSIDE * self._width * (1.0 if first else _COARSE)
        start = self._start(form.horizon, added=1)
        trial = self._trials.run(room, tol, start, rounds=_ROUNDS // 2, enough=(1.0, math.inf))
        if (wide := trial.answer.evidence.trajectory) is None:
            return None
        curve = Piecewise(wide.curve.breaks, np.delete(wide.curve.coefficients, hard.n, axis=2))
        evidence = Evidence(attrs.evolve(wide, curve=curve, n=hard.n), trial.answer.evidence.knots)
        if not judge.verdict(evidence, bounded=False).guaranteed:
            log.info("horizon %.12g: the widest slack is %.3g", form.horizon, 1 - trial.cost)
            return None
        return attrs.evolve(trial, answer=attrs.evolve(trial.answer, evidence=evidence))


def effort(form: StandardForm) -> StandardForm:
    """The hard constraints, with the inputs' energy to single out one trajectory."""
    return energy_form(lifted := lift(form)[0], np.ones(lifted.m))
