"""Solves on single horizons, and the record of what each has shown."""

import math
import time

import attrs
import numpy as np

from lqdsl.arrays import Floats
from lqdsl.certified.history import Round
from lqdsl.check.dual import losses
from lqdsl.check.judge import Judge
from lqdsl.check.lagrangian import Lagrangian
from lqdsl.check.tables import Tables
from lqdsl.conic import Backend
from lqdsl.errors import SolverError, log, or_else
from lqdsl.form.evidence import Certificate, Evidence
from lqdsl.form.feasibility import hard_part
from lqdsl.form.horizons import FreeForm
from lqdsl.form.lifting import lift
from lqdsl.form.rewriting import Shift
from lqdsl.form.standard import StandardForm
from lqdsl.formulations.base import Answer
from lqdsl.formulations.certified import Certified
from lqdsl.formulations.conclusion import attempt
from lqdsl.numerics.piecewise import Piecewise

_SHARE = 0.25  # of the time that is left, for a rough solve; a fine one gets three times that
_STEP = 1e-6  # of the horizon, for a difference quotient: its rounding and its truncation are both slight


@attrs.frozen(eq=False)
class Trial:
    """What one solve has shown of its horizon.

    Attributes:
        tol: The gap that was asked for.
        cost: Infinite without a safe trajectory.
        floor: The lower bound; infinite if the horizon is proven infeasible.
        slope: Of the optimum in the horizon, about.
    """

    horizon: float
    tol: float
    answer: Answer
    cost: float = math.inf
    floor: float = -math.inf
    slope: float | None = None

    @property
    def safe(self) -> bool:
        """Whether it has a verified trajectory."""
        return self.cost < math.inf

    @property
    def infeasible(self) -> bool:
        """A trial that is neither this nor safe has failed, and says nothing."""
        return self.floor == math.inf

    @property
    def level(self) -> float:
        """The best guess at its optimum."""
        return self.cost if self.safe else self.floor

    def dearer(self, cost: float) -> bool:
        """Whether it is shown to cost at least that."""
        return self.floor >= cost


@attrs.frozen(eq=False)
class Start:
    """The mesh and the curve of an earlier solve, for one that is alike."""

    knots: Floats | None = None
    guide: Piecewise | None = None


_COLD = Start()


class OutOfTime(Exception):
    """The time limit has ended the search."""


class Trials:
    """One search's solves.

    Attributes:
        found: What is known of the declared problem, by horizon.
        history: A round for each safe trajectory, with the least cost so far.
    """

    def __init__(self, free: FreeForm, certified: Certified, backend: Backend | None) -> None:
        self.free, self.certified, self._backend = free, certified, backend
        self.found: dict[float, Trial] = {}
        self.history: list[Round] = []
        self.backend_seconds, self._began = 0.0, time.perf_counter()

    @property
    def elapsed(self) -> float:
        """Seconds since the search began."""
        return time.perf_counter() - self._began

    def is_late(self) -> bool:
        """Whether a good part of the time is gone."""
        return self.elapsed > _SHARE * self.certified.time_limit

    @property
    def best(self) -> Trial | None:
        """The cheapest safe one; of equals, the shortest."""
        safe = (trial for trial in self.found.values() if trial.safe)
        return min(safe, key=lambda trial: (trial.cost, trial.horizon), default=None)

    def run(
        self,
        form: StandardForm,
        tol: float,
        start: Start = _COLD,
        *,
        rounds: int = 0,
        enough: tuple[float, float] = (-math.inf, math.inf),
        thorough: bool = False,
    ) -> Trial:
        """Solve any form, in its share of the time."""
        if (left := self.certified.time_limit - self.elapsed) <= 0:
            raise OutOfTime
        most, judge = min(rounds or self.certified.max_rounds, self.certified.max_rounds), Judge(form)
        seconds = _SHARE * left * (1 + 2 * (tol <= self.certified.tol))
        certified = attrs.evolve(self.certified, tol=tol, max_rounds=most, time_limit=seconds)
        try:
            plan = certified._plan(judge, start.knots, enough, start.guide)
            answer = attempt(judge, plan, self._backend, thorough=thorough)
        except SolverError as error:
            answer = Answer(Evidence(), shortfall=str(error))
        self.backend_seconds += answer.statistics.solve_seconds
        evidence, trial = answer.evidence, Trial(form.horizon, tol, answer)
        if evidence.trajectory is not None and (verdict := judge.verdict(evidence)).guaranteed:
            floor = -math.inf if verdict.lower_bound is None else verdict.lower_bound
            return attrs.evolve(trial, cost=verdict.cost, floor=floor)
        if answer.explain is not None and judge.refutes(evidence):
            return attrs.evolve(trial, floor=math.inf)
        dual = None if evidence.bound is None else judge.bound(evidence.bound)
        return trial if dual is None else attrs.evolve(trial, floor=dual.value)

    def solve(self, horizon: float, tol: float, start: Start = _COLD, above: float = math.inf) -> Trial:
        """Solve the declared problem, unless its optimum turns out to be ``above`` some cost."""
        trial = self.run(self.free.at(horizon), tol, start, enough=(-math.inf, above))
        if (trial.safe or trial.dearer(above)) and trial.answer.evidence.bound is not None:
            trial = attrs.evolve(trial, slope=self.slope(horizon, trial.answer.evidence.bound, 1.0))
        return self.record(trial)

    def record(self, trial: Trial) -> Trial:
        """What was decided earlier is never lost to a later failure."""
        earlier = self.found.get(trial.horizon)
        if earlier is not None and (earlier.safe or earlier.infeasible) and not trial.safe:
            trial = attrs.evolve(earlier, tol=trial.tol)
        self.found[trial.horizon] = trial
        if trial.safe and (best := self.best) is not None:
            self.history.append(
                Round(len(trial.answer.evidence.knots) - 1, None, best.cost, None, self.elapsed)
            )
        shown = f"cost {trial.cost:.10g}, slope {trial.slope}" if trial.safe else trial.answer.shortfall
        shown = shown or f"at least {trial.floor:.10g}"
        log.info("horizon %.12g: %s", trial.horizon, "infeasible" if trial.infeasible else shown)
        return trial

    def slope(self, horizon: float, certificate: Certificate, weight: float) -> float | None:
        """The derivative of the optimum in the horizon, which is that of the Lagrangian at fixed multipliers.

        Time is stretched between the events. With constant data, that gives the mean of the Hamiltonian.
        """
        own = self.tables(horizon, certificate.origin, hard=not weight)
        step = min(_STEP * horizon, float(horizon - own.events[-2]) / 16)
        beside = horizon + (step if horizon - step < self.free.least else -step)
        other = self.tables(beside, certificate.origin, hard=not weight)

        def value(tables: Tables) -> float:
            def times(old: Floats) -> Floats:
                return np.asarray(np.interp(old, own.events, tables.events))

            breaks = times(certificate.curve.breaks)
            moved = attrs.evolve(
                certificate,
                curve=Piecewise(breaks, certificate.curve.coefficients),
                costate=Piecewise(breaks, certificate.costate.coefficients),
                paths={name: attrs.evolve(m, times=times(m.times)) for name, m in certificate.paths.items()},
            )
            lagrangian = Lagrangian(tables, moved, weight)
            # A bound on an input has no multiplier, so what it gains by moving shows among the losses.
            moving = (
                tables.form.hold is None
                and tables.constraints.offsets.coefficients[:, 1:] @ tables.box.combinations
            )
            return lagrangian.value - (
                losses(lagrangian, tables.box.extent.sum(axis=0)).sum() if np.any(moving) else 0
            )

        with or_else("no slope", ValueError, IndexError):  # the other horizon has other events
            slope = (value(other) - value(own)) / (beside - horizon)
            return float(slope) if math.isfinite(slope) else None
        return None

    def tables(self, horizon: float, origin: Floats | None = None, *, hard: bool = True) -> Tables:
        """Of the lifted form on one horizon, or of its ``hard`` part, which lacks the breaks of the cost."""
        form = lift(self.free.at(horizon))[0]
        form = hard_part(form) if hard else form
        return Tables(form if origin is None else Shift(origin).form(form))
