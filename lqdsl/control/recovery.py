"""A plan for a state from which no plan meets every condition. It supports no claim."""

import functools

import numpy as np
from scipy import sparse

from lqdsl.arrays import Floats, Mask
from lqdsl.check.controller.step import Check
from lqdsl.conic import Cones, ConicProgram
from lqdsl.conic.discovery import candidates
from lqdsl.conic.prepared import prepare
from lqdsl.control.planner import WIDER, Planner
from lqdsl.control.programs import StepProgram
from lqdsl.errors import SolverError, fall_back, or_else
from lqdsl.form.standard import StandardForm

_INPUTS_FIRST = 1e3  # the price of an input's excess against a state's, where both must yield
_EARLY = 3  # periods, within which a loop that noise has pushed over a limit is back inside
_FAR = 1e6  # times the worst excess: a row with more slack stays idle if it is brought so near
_PROJECTIONS = 50  # sweeps over the inputs' limits; a box needs one


class Elastic:
    """The least violation of some conditions: the integral of each limit's excess, against its reach."""

    def __init__(self, planner: Planner, weights: Floats) -> None:
        """``weights`` has that of each of the record's conditions, and is 0 for those that must hold."""
        self._planner, rows, backend = planner, planner.rows, planner.backend
        own, self.kept = weights[rows.chosen], planner.checking((weights == 0) & rows.imposed)
        self._yielding = (own > 0) & np.isinf(rows.conditions.penalties)
        shares = rows.conditions.shares * rows.units / rows.reaches
        prices = np.where(own > 0, own * shares / shares.max(initial=0.0), np.inf)
        prices[np.isfinite(rows.conditions.penalties)] = 0.0
        backend = None if backend is not None and backend.capabilities.dense else backend
        declared = planner.record.places.declared
        self._program = StepProgram(planner.feedback, declared, rows, prices, backend, cost=False)

    def plan(self, theta: Floats) -> Floats | None:
        """The cheapest of the plans that miss them least, if one is found."""
        planner, rows, own = self._planner, self._planner.rows, self._planner.rows.conditions
        for aim in (WIDER[1], WIDER[2], 0.0):
            if (y := planner.plan(theta, aim, program=self._program)) is None:
                continue
            g, relief = own.rows @ y, np.zeros(rows.cones.rows)
            room = rows.slacks(planner.feedback, theta, 0.0) - rows.slacks(planner.feedback, theta, aim)
            beyond = np.maximum(own.excess(g) / rows.units + room[own.heads], 0.0)
            relief[own.heads] = self._yielding * np.where(own.equal, g[own.heads] / rows.units, beyond)
            if zero := rows.cones.zero:
                y = planner.on_equalities(y, relief[:zero])
            if y is not None and self.kept.passes(y):
                cheapest = planner.plan(theta, 1.0, relief)
                return cheapest if cheapest is not None and self.kept.passes(cheapest) else y
        return None


class Early:
    """The least violation over the first periods alone: a small linear program, for the usual small excess.

    No plan misses the limits by less. So one that misses them by no more, and later not at all, is the answer.
    """

    def __init__(self, planner: Planner, yielding: Mask) -> None:
        self._planner, rows, own = planner, planner.rows, planner.rows.conditions
        early = (own.stages >= 0) & (
            own.stages
            < own.stages.min(where=own.stages >= 0, initial=len(planner.record.stages.flows)) + _EARLY
        )
        (chosen,) = np.nonzero(early & np.isinf(own.penalties) & (own.sizes == 1) & ~own.equal)
        self._rows, self._soft = own.heads[chosen], yielding[rows.chosen[chosen]]
        gains = planner.feedback.gains(rows.matrix[self._rows].toarray())
        self._gains, slacks = (
            gains[:, gains.any(axis=0)],
            sparse.eye_array(len(chosen), format="csc")[:, self._soft],
        )
        count, prices = self._gains.shape[1], (own.shares * rows.units / rows.reaches)[chosen][self._soft]
        A = sparse.block_array(
            [[sparse.csr_array(self._gains), -slacks], [None, -sparse.eye_array(len(prices))]]
        )
        q, self._solver = np.append(np.zeros(count), prices / prices.max(initial=0.0)), None
        if len(prices) and planner.backend is None:
            program = ConicProgram(
                sparse.csr_array((len(q), len(q))), q, A, np.ones(A.shape[0]), Cones(0, A.shape[0], ())
            )
            self._solver = prepare(next(candidates(program, None)), program)

    def plan(self, theta: Floats) -> Floats | None:
        """The cheapest plan with that excess, if there is one."""
        planner, rows = self._planner, self._planner.rows
        b = rows.slacks(planner.feedback, theta, WIDER[1])[self._rows]
        if self._solver is None or (scale := -b.min()) <= 0:
            return None
        near = np.minimum(b / scale, _FAR) - WIDER[1] * rows.ramp[self._rows]
        result = self._solver.solve(None, np.append(near, np.zeros(self._soft.sum())))
        if result.x is None or not result.solved:
            return None
        relief, excess = np.zeros(rows.cones.rows), self._gains @ result.x[: self._gains.shape[1]] - near
        relief[self._rows] = self._soft * scale * np.maximum(excess, 0.0)
        return planner.plan(theta, 1.0, relief) if relief.any() else None


class Recovery:
    """The states' limits yield first. If the inputs' own cannot be kept either, only those on their rates are."""

    def __init__(self, planner: Planner, form: StandardForm) -> None:
        self._planner, conditions, stages = planner, planner.record.conditions, planner.record.stages
        ending = (conditions.stages == len(stages.flows)) & ~conditions.exact
        self._on_state: Mask = (np.isin(conditions.names, _state_limits(form)) | ending) & ~conditions.added
        rated = [
            path.name
            for path in form.paths
            if path.rows.coefficients[..., form.n + stages.controls : form.n + form.m].any()
        ]
        self._on_rates: Mask = np.isin(conditions.names, rated) | conditions.added
        self._remembers = bool(stages.memory)

    @functools.cached_property
    def _early(self) -> Early:
        return Early(self._planner, self._on_state)

    @functools.cached_property
    def _of_states(self) -> Elastic:
        return Elastic(self._planner, self._on_state.astype(float))

    @functools.cached_property
    def _of_inputs(self) -> Elastic:
        return Elastic(self._planner, np.where(self._on_state, 1.0, ~self._on_rates * _INPUTS_FIRST))

    def prepare(self) -> None:
        """Set up now, and not in the step that needs it."""
        _ = self._early, self._of_states, self._remembers and self._of_inputs

    def nearest(self, theta: Floats, cheapest: Floats | None) -> Floats | None:
        """The cheapest of the plans that keep the inputs' limits and miss the states' least, if one is found."""
        if (
            cheapest is not None
            and self._planner.imposed.passes(cheapest)
            and self._equalities.passes(cheapest)
        ):
            return cheapest
        early = self._early.plan(theta)
        return (
            early if early is not None and self._of_states.kept.passes(early) else self._of_states.plan(theta)
        )

    @functools.cached_property
    def _equalities(self) -> Check:
        return self._planner.checking(~self._on_state & self._planner.record.conditions.equal)

    def last_resort(self, theta: Floats) -> Floats:
        """Where ``nearest`` finds none, as from an actuator beyond its limit or after a solver's failure."""
        with or_else("a clipped feedback", SolverError):
            if self._remembers:
                fall_back("the limits on rates alone", "no plan keeps the inputs' limits")
                if (y := self._of_inputs.plan(theta)) is not None:
                    return self._clipped(y)
            fall_back("a clipped feedback", "no program of the least violation was solved")
        return self._clipped(self._planner.feedback.plan(theta, None))

    def _clipped(self, y: Floats) -> Floats:
        """The plan with its first control projected on the inputs' limits, the rates' last."""
        planner, stages, conditions = (
            self._planner,
            self._planner.record.stages,
            self._planner.record.conditions,
        )
        own = ~self._on_state & ~conditions.added & np.isinf(conditions.penalties) & planner.rows.imposed
        own &= conditions.stages >= 0
        first = conditions.stages[own].min(initial=len(stages.flows))  # where that control acts
        (chosen,) = np.nonzero(own & (conditions.stages == first))
        limits = conditions.only(chosen[np.argsort(self._on_rates[chosen], kind="stable")])
        # Rows on the control itself, and not on its change, keep their digits however large it was.
        pushes, u = planner.pushes(), y[planner.control].copy()
        y[: stages.size] -= pushes @ u
        gains, g = limits.rows[:, : stages.size] @ pushes, limits.rows @ y
        for _ in range(_PROJECTIONS):
            for rows, equal in zip(
                map(slice, limits.heads, limits.heads + limits.sizes), limits.equal, strict=True
            ):
                values = g[rows] + gains[rows] @ u
                length = np.linalg.norm(values[1:])
                normal, excess = (
                    np.append(1.0, values[1:] / (length or 1.0)) @ gains[rows],
                    values[0] + length,
                )
                if (excess > 0 or equal) and normal.any():
                    u -= excess * normal / (normal @ normal)
        y[: stages.size] += pushes @ u
        return y


def _state_limits(form: StandardForm) -> list[str]:
    """The names of the user's constraints and waypoints that involve the system's state."""
    n = form.n - form.variables
    paths = [path.name for path in form.paths if path.rows.coefficients[..., :n].any()]
    points = [point.name for point in form.points if point.matrices[..., :n].any()]
    integrals = [
        integral.limit.name
        for integral in form.integrals
        if any(
            rows.coefficients[..., :n].any() for rows in (integral.linear, *(t.rows for t in integral.convex))
        )
    ]
    return paths + points + integrals
