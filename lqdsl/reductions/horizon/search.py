"""The best horizon in a range, and what can be claimed about all the others."""

import bisect
import contextlib
import math

import attrs
import numpy as np

from lqdsl.errors import InfeasibleError, SolverError
from lqdsl.form.standard import StandardForm
from lqdsl.numerics.piecewise import Piecewise
from lqdsl.reductions.base import Chain, Outcome, without_remedies
from lqdsl.reductions.horizon.edge import Edge
from lqdsl.reductions.horizon.miss import Miss, is_final
from lqdsl.reductions.horizon.trials import ROUGH, OutOfTime, Trial, Trials
from lqdsl.reductions.horizon.valley import next_horizon
from lqdsl.reductions.horizon.waiting import can_wait
from lqdsl.reductions.integrals import Integrals
from lqdsl.reductions.objectives import is_time_alone, time_weight, with_effort, without_cost
from lqdsl.reductions.rates import ContinuousRates
from lqdsl.results.findings import Duals

_SPACING, _FEWEST = 1.5, 8  # of the first look: the largest ratio of neighbours, and the fewest intervals
_SPACING_IF_WAITING = 3.0  # no feasible horizon can then hide between two others
_MOST_STEPS, _MOST_HUNTS = 80, 25
_BISECTIONS = 3  # towards an infeasible neighbour, before the edge itself is looked for
_SLIVER = (
    1e-8  # of the horizon: a window this short stands for the one instant that the horizon reaches of it
)


def _unheld(form: StandardForm) -> StandardForm:
    """A relaxation. Under a hold of order 0 a rate is no derivative, so that hold has to stay."""
    stays = form.hold is None or (form.rates and not form.hold.order)
    return form if stays else attrs.evolve(form, hold=None)


class Search:
    """A rough look over the whole range, then a close one around the best."""

    def __init__(self, trials: Trials, tol: float) -> None:
        self._trials, self._tol = trials, tol
        self._least, self._most = trials.horizons.least, trials.horizons.most
        longest = trials.form(self._most)
        self._weight, self._shortest = time_weight(longest), is_time_alone(longest)
        self._held = longest.hold is not None
        unheld = without_cost(_unheld(longest))
        steady = unheld.hold is None and not trials.horizons.moving_target
        self._waits = steady and can_wait(Chain(ContinuousRates(), Integrals()).apply(unheld), self._least)
        self._edge: Edge | None = None

    def _relaxed(self, horizon: float) -> StandardForm:
        """The hard constraints, on inputs that are not held."""
        return with_effort(_unheld(self._trials.form(horizon)))

    def run(self) -> tuple[float, Outcome]:
        """The horizon, and the outcome there with the claims that hold for the whole range."""
        trials, shortfall, cleared = self._trials, None, None
        try:
            self._scan()
            if trials.best.outcome is None:
                self._prove_infeasible()
                self._hunt()
            if trials.best.outcome is not None and self._shortest:
                cleared = self._shorten()
            elif trials.best.outcome is not None:
                shortfall = self._descend()
        except OutOfTime:
            shortfall = f"The search for the horizon reached the limit of {trials.seconds:g} seconds."
        if not trials.found or (outcome := trials.best.outcome) is None:
            raise SolverError(shortfall or self._nothing_found())
        outcome = attrs.evolve(
            outcome, history=trials.history, distance_bound=lambda: None, shortfall=shortfall
        )
        if self._shortest:
            outcome = attrs.evolve(outcome, assumptions=(), duals=self._duals_of_time)
        return trials.best.horizon, self._local(outcome) if cleared is None else self._bounded(
            outcome, cleared
        )

    def _scan(self) -> None:
        trials, sparse = self._trials, self._waits and self._shortest
        count = math.ceil(math.log(self._most / self._least, _SPACING_IF_WAITING if sparse else _SPACING))
        horizons = np.geomspace(self._least, self._most, 1 + max(count, 1 if sparse else _FEWEST)).tolist()
        if sparse:
            bisect.bisect(
                horizons, False, key=lambda horizon: trials.solve(horizon, ROUGH).outcome is not None
            )
            return
        for horizon in horizons:
            trials.solve(horizon, ROUGH)
            if (self._weight or 0.0) > 0 and (self._weight or 0.0) * horizon >= trials.best.cost * (
                1 - ROUGH
            ):
                return  # the time alone costs more from here on

    def _prove_infeasible(self) -> None:
        """Raise ``InfeasibleError`` if one certificate covers the whole range."""
        trials, first = self._trials, with_effort(self._trials.form(self._least))
        # Whatever the horizon, the trajectory's first part meets all that does not involve the end.
        first = attrs.evolve(
            first,
            points=tuple(point for point in first.points if not is_final(point, self._least)),
            integrals=tuple(i for i in first.integrals if not is_final(i.limit, self._least)),
            paths=tuple(path for path in first.paths if np.ptp(path.window) > _SLIVER * self._least),
        )
        proofs = [(first, False, f"Up to t = {self._least:g} already")]
        if self._waits:
            proofs.append((self._relaxed(self._most), not self._held, "Even on the longest"))
        for form, thorough, opening in proofs:
            try:
                trials.run(form, ROUGH, thorough=thorough)
            except InfeasibleError as found:
                error = found if thorough else without_remedies(found)
                message = f"no horizon from {self._least:g} to {self._most:g} is feasible. {opening}, {error}"
                raise InfeasibleError(message, error.conflicts) from None
            except SolverError:
                continue

    def _hunt(self) -> None:
        """Follow the least miss downhill, since the feasible horizons may lie between two that were tried."""
        trials, misses = self._trials, dict[float, float]()
        pending, unit = sorted(trials.found), 1.0
        for _ in range(len(pending) + _MOST_HUNTS):
            known = sorted(misses)
            horizon = pending.pop(0) if pending else next_horizon(known, [misses[h] for h in known], ROUGH)
            if horizon is None:
                return
            missed = trials.miss(horizon, Miss(None, unit), ROUGH)
            misses[horizon] = math.inf if missed is None else missed.value
            if misses[horizon] == 0 and trials.solve(horizon, ROUGH).outcome is not None:
                return
            unit = min((value for value in misses.values() if 0 < value < math.inf), default=1.0)

    def _nothing_found(self) -> str:
        trials = self._trials.ordered
        doubts = [trial for trial in trials if not trial.infeasible]
        verdict = (
            f"on the horizon {doubts[-1].horizon:.6g}, {doubts[-1].difficulty}"
            if doubts
            else f"each of the {len(trials)} tried is infeasible, but that proves nothing of those between them"
        )
        return f"no feasible horizon was found from {self._least:g} to {self._most:g}: {verdict}"

    def _neighbours(self) -> list[Trial]:
        ordered, best = self._trials.ordered, self._trials.best
        place = ordered.index(best)
        return ordered[max(place - 1, 0) : place] + ordered[place + 1 : place + 2]

    def _shorten(self) -> float | None:
        """Find the shortest horizon. Give one below which there is none, if that is proven."""
        trials = self._trials
        if trials.best.horizon == self._least:
            return self._least
        self._edge = Edge(trials, trials.best, self._neighbours()[0].horizon, self._tol)
        self._edge.narrow()
        shorter = [trial.horizon for trial in trials.ordered if trial.infeasible]
        cleared = max((horizon for horizon in shorter if horizon < trials.best.horizon), default=self._least)
        if not self._waits:
            return None
        if not self._held:
            return cleared
        try:
            with contextlib.suppress(SolverError):
                trials.run(self._relaxed(cleared), ROUGH)
        except InfeasibleError:  # the hold costs no time
            return cleared
        return None

    def _descend(self) -> str | None:
        """Close in on the least cost near the best horizon so far. Say what kept it from that, if anything did."""
        trials, tol, bisections = self._trials, self._tol / 2, 0
        edges: set[bool] = set()
        for _ in range(_MOST_STEPS):
            best, neighbours = trials.best, self._neighbours()
            blurred = [t for t in (best, *neighbours) if t.tol > tol and _may_cost_less(t, best.cost, tol)]
            walls = [t for t in neighbours if t.outcome is None and (t.horizon < best.horizon) not in edges]
            if walls and bisections < _BISECTIONS:
                bisections += 1
                trials.solve((walls[0].horizon + best.horizon) / 2, ROUGH)
            elif walls:
                edges.add(walls[0].horizon < best.horizon)
                Edge(trials, best, walls[0].horizon, self._tol).narrow()
            elif blurred:
                trials.solve(blurred[0].horizon, tol)
            elif horizon := next_horizon(sorted(trials.found), [t.cost for t in trials.ordered], tol):
                trials.solve(horizon, tol)
            else:
                close = (
                    best.outcome is not None
                    and best.outcome.gap is not None
                    and best.outcome.gap <= self._tol
                )
                return None if close else best.difficulty
        return f"The search for the horizon reached the limit of {_MOST_STEPS} steps."

    def _bounded(self, outcome: Outcome, cleared: float) -> Outcome:
        cost = outcome.report.cost
        bound = min(cost, (self._weight or 0.0) * cleared)
        gap, shortfall = (cost - bound) / cost, None
        if gap > self._tol and self._edge is not None and self._edge.blurred:
            note = f"rounding keeps the bounds {cost - bound:.1e} apart, as the shorter horizons barely miss the end"
            outcome = attrs.evolve(outcome, assumptions=(note,))
        elif gap > self._tol:
            shortfall = (
                f"The search for the horizon stopped with a gap of {gap:.3g}, short of tol = {self._tol:g}: "
                "the horizons in between were neither solved nor proven infeasible."
            )
        history = [*outcome.history[:-1], attrs.evolve(outcome.history[-1], lower_bound=bound, gap=gap)]
        return attrs.evolve(outcome, lower_bound=bound, gap=gap, history=history, shortfall=shortfall)

    def _local(self, outcome: Outcome) -> Outcome:
        kind = "a local best" if outcome.shortfall is None else "the best one tried"
        note = f"the horizon is {kind}; another from {self._least:g} to {self._most:g} may cost less"
        open_ = [t for t in self._neighbours() if t.outcome is None and not t.infeasible]
        note += "".join(f", and {trial.horizon:.7g} was neither solved nor ruled out" for trial in open_)
        return attrs.evolve(outcome, lower_bound=None, gap=None, assumptions=(note,))

    def _duals_of_time(self) -> Duals | None:
        """Those of the last miss, in units of the cost. On one fixed horizon, time is a constant and has none."""
        edge, outcome, factor = (
            self._edge,
            self._trials.best.outcome,
            0.0,
        )  # at the least horizon, nothing binds
        if edge is not None:
            if edge.slope is None:
                return None
            outcome, factor = (
                edge.misses[-1].outcome,
                (self._weight or 0.0) * edge.misses[-1].unit / edge.slope,
            )
        if outcome is None or (duals := outcome.duals()) is None:
            return None

        return _rescaled(duals, factor, self._trials.best.horizon)


def _rescaled(duals: Duals, factor: float, horizon: float) -> Duals:
    """A multiple of the duals, stretched from a horizon close by on to this one."""
    own = float(duals.costate.breaks[-1])

    def series(data: Piecewise) -> Piecewise:
        return Piecewise(data.breaks / own * horizon, factor * data.coefficients)

    multipliers = {
        name: attrs.evolve(
            each,
            times=each.times / own * horizon,
            masses=factor * each.masses,
            density=series(each._density),
            active=tuple(
                (start / own * horizon, end / own * horizon) for start, end in each.active if factor
            ),
        )
        for name, each in duals.multipliers.items()
    }
    return Duals(series(duals.costate), multipliers)


def _may_cost_less(trial: Trial, cost: float, tol: float) -> bool:
    """Whether a closer solve of a trial with a safe trajectory could bring it below a cost by more than ``tol``."""
    if trial.outcome is None:
        return False
    return trial.outcome.lower_bound is None or trial.outcome.lower_bound < cost - tol * abs(cost)
