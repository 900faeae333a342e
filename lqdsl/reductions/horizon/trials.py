"""Solves on single horizons, and the record of what each has shown."""

import functools
import math
import time
from collections.abc import Callable, Mapping

import attrs
import numpy as np

from lqdsl.arrays import Floats
from lqdsl.certified.history import Round
from lqdsl.errors import InfeasibleError, SolverError
from lqdsl.form.standard import StandardForm
from lqdsl.model.lowering.free import Horizons
from lqdsl.reductions.base import Outcome, Solver
from lqdsl.reductions.horizon.miss import Miss
from lqdsl.reductions.horizon.room import Room
from lqdsl.reductions.objectives import is_time_alone, time_weight, with_effort, with_knots, without_cost
from lqdsl.solve.session import log

ROUGH = 1e-3  # the gap of a first look at a horizon
_ANY = 0.5  # the gap where any safe trajectory will do
_ROUNDS = 4  # from a mesh that is adapted already; a miss gets twice as many
_SHARE = 0.25  # of the time that is left, for one trial
_PROVEN = 1e-11  # above the 1 in the cost of a miss, a lower bound is more than its rounding


@attrs.frozen(eq=False)
class Trial:
    """What is known of one horizon.

    Attributes:
        tol: The gap that was asked for.
        outcome: With a safe trajectory, if one was found.
        infeasible: Whether it is proven that there is none.
        difficulty: Why the matter is open, if it is.
    """

    horizon: float
    tol: float
    outcome: Outcome | None = None
    infeasible: bool = False
    difficulty: str | None = None

    @property
    def cost(self) -> float:
        """Infinite without a safe trajectory."""
        return math.inf if self.outcome is None else self.outcome.report.cost

    @property
    def motion(self) -> Floats | None:
        """The range of each entry of [x; u] along the safe trajectory."""
        if self.outcome is None:
            return None
        times = np.union1d(self.outcome.knots, np.linspace(0, self.horizon, 65))
        return np.asarray(np.ptp(self.outcome.report.trajectory.curve(times), axis=0))


@attrs.frozen(eq=False)
class Missed:
    """The least miss on one horizon, give or take ``spread``. ``outcome`` has the cost 1 + value / unit."""

    horizon: float
    value: float
    spread: float
    unit: float
    outcome: Outcome


class OutOfTime(Exception):
    """The time limit has ended the search."""


class Trials:
    """One search's solves.

    Attributes:
        found: By horizon.
        history: A round for each safe trajectory, with the least cost so far.
    """

    def __init__(
        self,
        horizons: Horizons,
        values: Mapping[str, object],
        solver: Solver,
        seconds: float,
    ) -> None:
        self.horizons, self.seconds = horizons, seconds
        self._values, self._solver, self._began = values, solver, time.perf_counter()
        self.found: dict[float, Trial] = {}
        self.history: list[Round] = []

    @property
    def elapsed(self) -> float:
        """Seconds since the search began."""
        return time.perf_counter() - self._began

    @property
    def ordered(self) -> list[Trial]:
        """From the shortest horizon to the longest."""
        return [self.found[horizon] for horizon in sorted(self.found)]

    @property
    def best(self) -> Trial:
        """The cheapest; of equals, the shortest."""
        return min(self.ordered, key=lambda trial: trial.cost)

    def form(self, horizon: float) -> StandardForm:
        """As declared."""
        return self.horizons.form(horizon, self._values)

    def run(
        self, form: StandardForm, tol: float, *, thorough: bool = False, rounds: int | None = None
    ) -> Outcome:
        """Solve a form, in its share of the time."""
        if (left := self.seconds - self.elapsed) <= 0:
            raise OutOfTime
        return self._solver(form, tol, _SHARE * left, thorough=thorough, rounds=rounds)

    def solve(self, horizon: float, tol: float) -> Trial:
        """Solve the problem itself."""
        form = self.form(horizon)
        if is_time_alone(form):
            return self._try(form, tol, lambda: self.run(with_effort(form), _ANY))
        return self._try(form, tol, lambda: self.run(form, tol))

    def squeeze(self, horizon: float, tol: float, miss: Outcome) -> Trial:
        """The same where there is barely room, from the mesh of the least miss on a horizon close by."""
        form = self.form(horizon)
        if is_time_alone(form) and (room := Room.best(form, miss)) is not None:
            widest = with_knots(room.apply(without_cost(form)), miss.knots)

            def job(rounds: int) -> Outcome:
                return room.invert(self.run(widest, tol, rounds=rounds))

            for rounds in (1, _ROUNDS):  # its gap is of no interest, and one round is mostly safe
                if (trial := self._try(form, tol, functools.partial(job, rounds))).outcome is not None:
                    return trial
        return self._try(form, tol, lambda: self.run(with_knots(form, miss.knots), tol, rounds=_ROUNDS))

    def _try(self, form: StandardForm, tol: float, job: Callable[[], Outcome]) -> Trial:
        """Record what a solve shows. A safe trajectory that was found earlier is never lost."""
        trial = Trial(horizon := form.horizon, tol)
        try:
            outcome = job()
        except InfeasibleError:
            trial = attrs.evolve(trial, infeasible=True)
        except SolverError as error:
            trial = attrs.evolve(trial, difficulty=str(error))
        else:
            if is_time_alone(form):  # another cost has stood in for it
                cost = (time_weight(form) or 0.0) * horizon
                outcome = attrs.evolve(outcome, report=attrs.evolve(outcome.report, cost=cost))
            safe = outcome if outcome.report.guaranteed else None
            trial = attrs.evolve(trial, outcome=safe, difficulty=outcome.shortfall)
        earlier = self.found.get(horizon)
        if earlier is not None and earlier.outcome is not None and trial.outcome is None:
            trial = attrs.evolve(earlier, tol=tol, difficulty=trial.difficulty)
        self.found[horizon] = trial
        if trial.outcome is not None:
            self.history.append(Round(len(trial.outcome.knots) - 1, None, self.best.cost, None, self.elapsed))
        log.info(
            "horizon %.12g: %s", horizon, "infeasible" if trial.infeasible else trial.difficulty or trial.cost
        )
        return trial

    def miss(self, horizon: float, miss: Miss, accuracy: float) -> Missed | None:
        """The least miss, to ``accuracy`` of its unit; ``None`` if it was not found. A positive one is a proof."""
        form = miss.apply(without_cost(self.form(horizon)))
        try:
            outcome = miss.invert(self.run(form, accuracy, rounds=2 * _ROUNDS))
        except InfeasibleError:
            self.found.setdefault(horizon, Trial(horizon, accuracy, infeasible=True))
            return None
        except SolverError:
            return None
        bound, cost = outcome.lower_bound, outcome.report.cost
        if bound is None or (bound <= 1 + _PROVEN and outcome.shortfall is not None):
            return None
        value = miss.unit * ((cost + bound) / 2 - 1) if bound > 1 + _PROVEN else 0.0
        if value and self.found.get(horizon, Trial(horizon, accuracy)).outcome is None:
            self.found[horizon] = Trial(horizon, accuracy, infeasible=True)
        log.info("horizon %.12g: the end is missed by %.6g", horizon, value)
        return Missed(horizon, value, miss.unit * (cost - bound) / 2, miss.unit, outcome)
