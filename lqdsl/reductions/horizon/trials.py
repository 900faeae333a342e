"""Solves on single horizons, and the record of what each has shown."""

import math
import time
from collections.abc import Callable, Mapping
from typing import Protocol

import attrs
import numpy as np

from lqdsl.arrays import Floats
from lqdsl.certified.history import Round
from lqdsl.errors import InfeasibleError, SolverError
from lqdsl.model.free import Horizons
from lqdsl.model.standard import StandardForm
from lqdsl.reductions.base import Chain, Outcome
from lqdsl.reductions.horizon.miss import Miss, without_cost
from lqdsl.solve.session import log

_SHARE = 0.25  # of the time that is left, for one trial
_PROVEN = 1e-11  # above the 1 in the cost of a miss, a lower bound is more than its rounding


class Solver(Protocol):
    """Solves a reduced form to a gap, within some seconds."""

    def __call__(self, form: StandardForm, tol: float, seconds: float, *, thorough: bool) -> Outcome: ...


@attrs.frozen(eq=False)
class Trial:
    """What is known of one horizon.

    Attributes:
        tol: The gap that was asked for.
        outcome: With a safe trajectory, if one was found.
        motion: The range of each state of the reduced form along that trajectory.
        infeasible: Whether it is proven that there is none.
        difficulty: Why the matter is open, if it is.
    """

    horizon: float
    tol: float
    outcome: Outcome | None = None
    motion: Floats | None = None
    infeasible: bool = False
    difficulty: str | None = None

    @property
    def cost(self) -> float:
        """Infinite without a safe trajectory."""
        return math.inf if self.outcome is None else self.outcome.report.cost


@attrs.frozen(eq=False)
class Missed:
    """The least miss on one horizon. ``outcome`` has the cost 1 + value / unit."""

    horizon: float
    value: float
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
        reductions: Callable[[], Chain],
        solver: Solver,
        seconds: float,
    ) -> None:
        self.horizons, self.reductions, self.seconds = horizons, reductions, seconds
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

    def run(self, reduced: StandardForm, tol: float, *, thorough: bool = False) -> Outcome:
        """Solve a reduced form, in its share of the time."""
        if (left := self.seconds - self.elapsed) <= 0:
            raise OutOfTime
        return self._solver(reduced, tol, _SHARE * left, thorough=thorough)

    def solve(self, horizon: float, tol: float) -> Trial:
        """Solve the problem itself. A safe trajectory found earlier on this horizon is never lost."""
        reductions, trial = self.reductions(), Trial(horizon, tol)
        try:
            inner = self.run(reductions.apply(self.form(horizon)), tol)
        except InfeasibleError:
            trial = attrs.evolve(trial, infeasible=True)
        except SolverError as error:
            trial = attrs.evolve(trial, difficulty=str(error))
        else:
            outcome, trajectory = reductions.invert(inner), inner.report.trajectory
            trial = attrs.evolve(trial, difficulty=outcome.shortfall)
            if outcome.report.guaranteed:
                states = trajectory.curve(np.union1d(inner.knots, np.linspace(0, horizon, 65)))
                trial = attrs.evolve(trial, outcome=outcome, motion=np.ptp(states, axis=0)[: trajectory.n])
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

    def miss(self, horizon: float, motion: Floats | None, unit: float, accuracy: float) -> Missed | None:
        """The least miss, to ``accuracy`` units; ``None`` if it was not found. A positive one is a proof."""
        reductions = Chain(self.reductions(), Miss(motion, unit))
        try:
            outcome = reductions.invert(
                self.run(reductions.apply(without_cost(self.form(horizon))), accuracy)
            )
        except InfeasibleError:
            self.found.setdefault(horizon, Trial(horizon, accuracy, infeasible=True))
            return None
        except SolverError:
            return None
        if (bound := outcome.lower_bound) is None:
            return None
        value = unit * ((outcome.report.cost + bound) / 2 - 1) if bound > 1 + _PROVEN else 0.0
        if value and self.found.get(horizon, Trial(horizon, accuracy)).outcome is None:
            self.found[horizon] = Trial(horizon, accuracy, infeasible=True)
        log.info("horizon %.12g: the end is missed by %.6g", horizon, value)
        return Missed(horizon, value, unit, outcome)
