"""The plans of one step: the cheapest that meets the conditions, or else the one that misses them least."""

import functools
import math

import numpy as np
from scipy.linalg.blas import dasum

from lqdsl.arrays import ROUNDING, Floats, Indices
from lqdsl.conic import Backend
from lqdsl.control.check import Check
from lqdsl.control.conditions import conditions_of
from lqdsl.control.family import Family, Probes
from lqdsl.control.feedback import Feedback
from lqdsl.control.programs import FIXED, Program, Rows
from lqdsl.control.stages import Stages
from lqdsl.form.standard import StandardForm

# Multiples of the margins. Wider ones are for a solver that misses its rows, and narrower ones for a plan
# that has no room left. The narrowing is gradual, so that a step leaves some room to the next.
_WIDER, _NARROWER = (1.0, 1e2, 1e4), (1 / 4, 1 / 16, 1 / 64)
_FAR_ORIGIN = 1e-4  # of a limit's terms: the least that counts as its range


class Planner:
    """All that is set up once. A plan is a vector y = [z; θ].

    Attributes:
        control: The places in y of what a step returns.
        check: Of every hard condition.
        program: That of the cheapest plan.

    Raises:
        UnsuitedError: If the problem does not fit one program.
    """

    def __init__(self, family: Family, backend: Backend | None) -> None:
        with np.errstate(all="ignore"):
            self.stages = stages = Stages(Probes.of(family))
            start, conditions = conditions_of(stages)
            self._feedback = feedback = Feedback(stages, start, _input_units(stages.probes.generic))
            self._rows = rows = Rows.of(stages, feedback, conditions)
        self.family, self._backend = family, backend
        self.control: Indices = stages.places(family.inputs, family.hold.times[family.hold.order])
        self._on_state, hard = _state_limits(family.form(family.generic)), np.isinf(conditions.penalties)

        def check(chosen: np.ndarray) -> Check:
            return Check(conditions.only(np.flatnonzero(chosen & hard)))

        self.check, self._imposed = check(hard), check(rows.imposed & ~conditions.equal)
        self._on_inputs = check(~np.isin(conditions.names, self._on_state))
        self._at_start = check(conditions.exact & (conditions.times == 0) & ~rows.imposed)
        prices = rows.conditions.penalties * rows.conditions.shares * rows.units
        self.program = Program(stages, feedback, rows, prices, backend, cost=True)
        # b with its margins, on [θ; |θ|].
        self._aimed = np.asfortranarray(np.hstack([rows.free, -rows.ramp[:, None] * np.abs(rows.free)]))
        self._zero = rows.cones.zero
        self._linear = rows.cones.rows == rows.cones.nonnegative > 0

    def cheapest(self, theta: Floats) -> tuple[Floats | None, bool]:
        """The best plan that was found, and whether it passed the check."""
        best = None
        for aim in _WIDER:
            if (y := self._plan(theta, aim)) is None:
                break
            if self.check.passes(y):
                return y, True
            if self._imposed.passes(y):  # what fails is fixed by the start, so no margin can help
                return y, False
            best = y if best is None and np.isfinite(y).all() else best
        if best is not None or (bare := self._plan(theta, 0.0)) is None:
            return best, False
        y = next((plan for aim in _NARROWER if (plan := self._plan(theta, aim)) is not None), bare)
        return (y, self.check.passes(y)) if np.isfinite(y).all() else (None, False)

    def starts_outside(self, theta: Floats) -> bool:
        """Whether the initial state itself breaks a limit."""
        return not self._at_start.passes(self._feedback.plan(theta, None))

    def _plan(
        self, theta: Floats, aim: float, relief: Floats | None = None, program: Program | None = None
    ) -> Floats | None:
        """The solution of a program. ``relief`` moves its bounds outwards."""
        sizes, v = abs(theta), None
        b = self._aimed.dot(np.concatenate((theta, sizes if aim == 1.0 else aim * sizes)))
        if relief is not None:
            b += relief
        violation = -b.item(b.argmin()) if self._linear else self._rows.cones.violation(b)
        if violation > 0 or not self._feedback.optimal:
            v = (program or self.program).solve(theta, b, violation, aim)
            if v is None:
                return None
        y = self._feedback.plan(theta, v)
        if self._zero and program is None:
            return self._on_equalities(y, 0.0 if relief is None else relief[: self._zero])
        return y

    @functools.cached_property
    def _equalities(self) -> tuple[Floats, Floats, Indices]:
        """Their scaled rows on y; from their residuals to the least change of z; and the places that one fixes."""
        feedback, zero, size = self._feedback, self._rows.cones.zero, self.stages.size
        rows = self._rows.conditions.rows[:zero].toarray() / self._rows.units[:zero, None]
        correction = feedback.solve(feedback.J @ np.linalg.pinv(feedback.gains(rows[:, :size]), FIXED))
        alone = np.count_nonzero(rows[:, :size], axis=1) == 1
        return rows, correction, np.nonzero(rows[alone, :size])[1]

    def _on_equalities(self, y: Floats, residuals: Floats | float) -> Floats | None:
        """The plan with these residuals, to rounding. Adding to z keeps digits that a new substitution would lose.

        ``None`` if that cancels most of the plan, since the rest would not obey the dynamics to its own rounding.
        """
        (rows, correction, fixed), z = self._equalities, y[: self.stages.size]
        if not math.isfinite(before := dasum(z)):
            return None
        for _ in range(2):
            z -= correction.dot(rows.dot(y) - residuals)
        # An entry that has to be zero has no allowance. What is left of it is the rounding of a rounding.
        y[fixed[np.abs(y[fixed]) <= ROUNDING**2 * before]] = 0.0
        return y if before <= 2 * dasum(z) else None

    @functools.cached_property
    def elastic(self) -> Program:
        """The program of the least violation: the integral of each state limit's excess, against its reach."""
        rows, backend = self._rows, self._backend
        own = rows.conditions
        weights = own.shares * rows.units / rows.reaches
        prices = np.where(np.isin(own.names, self._on_state), weights / weights.max(initial=0.0), np.inf)
        prices[np.isfinite(own.penalties)] = 0.0
        backend = None if backend is not None and backend.capabilities.dense else backend
        return Program(self.stages, self._feedback, rows, prices, backend, cost=False)

    def least_violation(self, theta: Floats, cheapest: Floats | None) -> Floats | None:
        """The cheapest of the plans that keep the inputs' limits and miss the states' least, if one is found."""
        if cheapest is not None and self._imposed.passes(cheapest) and self._on_inputs.passes(cheapest):
            return cheapest
        rows, own = self._rows, self._rows.conditions
        yielding = np.isin(own.names, self._on_state) & np.isinf(own.penalties)
        for aim in (_WIDER[1], _WIDER[2], 0.0):
            if (y := self._plan(theta, aim, program=self.elastic)) is None:
                continue
            g, relief = own.rows @ y, np.zeros(rows.cones.rows)
            room = aim * (rows.ramp * (np.abs(rows.free) @ np.abs(theta)))[own.heads]
            beyond = np.maximum(own.excess(g) / rows.units + room, 0.0)
            relief[own.heads] = yielding * np.where(own.equal, g[own.heads] / rows.units, beyond)
            if zero := rows.cones.zero:
                y = self._on_equalities(y, relief[:zero])
            if y is not None and self._on_inputs.passes(y):
                cheapest = self._plan(theta, 1.0, relief)
                return cheapest if cheapest is not None and self._on_inputs.passes(cheapest) else y
        return None

    def miss(self, y: Floats) -> tuple[float, float]:
        """A plan's worst excess over the conditions, and over the exact ones. It supports no claim.

        Each is a share of the range of its limit. A plan at rest has no range, so those without limits count
        too, from this θ and from the declared one.
        """
        own, size = self.check.conditions, self.stages.size
        free = (self._feedback.plan(theta, None) for theta in (y[size:], self.family.declared))
        plans = np.column_stack([y, *free])
        values = own.largest(np.abs(own.rows @ plans).max(axis=1)[own.heads])
        terms = own.largest((abs(own.rows[:, :size]) @ np.abs(plans[:size]).max(axis=1))[own.heads])
        ranges = np.clip(values, _FAR_ORIGIN * terms, terms)
        shares = self.check.excess(y) / (ranges + 1e-300)
        return float(shares.max(initial=0.0)), float(shares.max(where=own.exact, initial=0.0))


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


def _input_units(form: StandardForm) -> Floats:
    """How large each input may be by the hard limits on the inputs alone, or 1 if they do not say."""
    units = np.full(form.m, np.inf)
    for path in form.paths:
        rows = np.abs(path.rows.coefficients).max(axis=(0, 1))
        if path.penalty is None and not rows[:, : form.n].any():
            gains = rows[:, form.n : -1].max(axis=0)
            sizes = rows[:, -1].max() / gains
            units = np.where((gains > 0) & (sizes > 0), np.minimum(units, sizes), units)
    return np.where(np.isfinite(units), units, 1.0)
