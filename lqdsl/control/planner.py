"""The plans of one step: the cheapest that meets the conditions, or else the one that misses them least."""

import functools
import math

import numpy as np
from scipy.linalg.blas import dasum

from lqdsl.arrays import ROUNDING, Floats, Indices, Mask
from lqdsl.check.controller.step import Check
from lqdsl.conic import Backend
from lqdsl.control.feedback import Feedback
from lqdsl.control.programs import FIXED, ImposedRows, StepProgram
from lqdsl.form.record import ControllerRecord, Policy

# Multiples of the margins. Wider ones are for a solver that misses its rows, and narrower ones for a plan
# that has no room left. The narrowing is gradual, so that a step leaves some room to the next.
WIDER, _NARROWER = (1.0, 1e2, 1e4), (1 / 4, 1 / 16, 1 / 64)
_FAR_ORIGIN = 1e-4  # of a limit's terms: the least that counts as its range


class Planner:
    """The solver's side of a record under one of its policies. A plan is a vector y = [z; θ].

    Attributes:
        control: The places in y of what a step returns.
        check: Of every hard condition.
        program: That of the cheapest plan.
    """

    def __init__(self, record: ControllerRecord, policy: Policy, backend: Backend | None) -> None:
        self.record, self.backend, stages, conditions = record, backend, record.stages, record.conditions
        self.control = slice(stages.n, stages.n + stages.controls)
        with np.errstate(all="ignore"):
            self.feedback = feedback = Feedback(stages, record.places, policy).ready()
            self.rows = rows = ImposedRows.of(feedback, conditions)
        self.check, self.imposed = self.checking(True), self.checking(rows.imposed & ~conditions.equal)
        self._at_start = self.checking(conditions.exact & (conditions.times == 0) & ~rows.imposed)
        prices = rows.conditions.penalties * rows.conditions.shares * rows.units
        self.program = StepProgram(feedback, record.places.declared, rows, prices, backend, cost=True)
        self._zero, self._idle = rows.cones.zero, False
        self._skips = record.observer is not None and bool(np.isinf(conditions.penalties).all())
        self._linear = rows.cones.rows == rows.cones.nonnegative > 0

    def checking(self, chosen: Mask | bool) -> Check:
        """The check of the hard ones among these conditions."""
        conditions = self.record.conditions
        return Check(conditions.only(np.flatnonzero(chosen & np.isinf(conditions.penalties))))

    def cheapest(self, theta: Floats) -> tuple[Floats | None, bool]:
        """The best plan that was found, and whether it passed the check."""
        # A terminal set has many rows, and its own room. After a step that needed no solver, this one may not.
        if self._idle and self.check.passes(free := self.feedback.plan(theta, None)):
            return free, True
        best = None
        for aim in WIDER:
            if (y := self.plan(theta, aim)) is None:
                break
            if self.check.passes(y):
                return y, True
            if self.imposed.passes(y):  # what fails is fixed by the start, so no margin can help
                return y, False
            best = y if best is None and np.isfinite(y).all() else best
        if best is not None or (bare := self.plan(theta, 0.0)) is None:
            return best, False
        y = next((plan for aim in _NARROWER if (plan := self.plan(theta, aim)) is not None), bare)
        return (y, self.check.passes(y)) if np.isfinite(y).all() else (None, False)

    def pushes(self) -> Floats:
        """How z changes with each entry of the first control, under the feedback."""
        stages = self.record.stages
        return self.feedback.solve(np.eye(stages.size, stages.controls, -stages.n))

    def safe(self, y: Floats) -> bool:
        """Whether a plan that misses some conditions keeps the limits, which ask for less."""
        return self.feedback.rollout.obeyed(y) and self.check.passes_in_parts(y)

    def starts_outside(self, theta: Floats) -> bool:
        """Whether the initial state itself breaks a limit."""
        return not self._at_start.passes(self.feedback.plan(theta, None))

    def plan(
        self, theta: Floats, aim: float, relief: Floats | None = None, program: StepProgram | None = None
    ) -> Floats | None:
        """The solution of a program. ``relief`` moves its bounds outwards."""
        b, v = self.rows.slacks(self.feedback, theta, aim), None
        if relief is not None:
            b += relief
        violation = -b.item(b.argmin()) if self._linear else self.rows.cones.violation(b)
        solving = violation > 0 or not self.feedback.optimal
        self._idle = not solving and self._skips
        if solving:
            v = (program or self.program).solve(theta, b, violation, aim)
            if v is None:
                return None
        y = self.feedback.plan(theta, v)
        if self._zero and program is None:
            return self.on_equalities(y, 0.0 if relief is None else relief[: self._zero])
        return y

    @functools.cached_property
    def _equalities(self) -> tuple[Floats, Floats, Indices]:
        """Their scaled rows on y; from their residuals to the least change of z; and the places that one fixes."""
        feedback, zero, size = self.feedback, self.rows.cones.zero, self.record.stages.size
        rows = self.rows.conditions.rows[:zero].toarray() / self.rows.units[:zero, None]
        correction = feedback.solve(feedback.J @ np.linalg.pinv(feedback.gains(rows[:, :size]), FIXED))
        alone = np.count_nonzero(rows[:, :size], axis=1) == 1
        return rows, correction, np.nonzero(rows[alone, :size])[1]

    def on_equalities(self, y: Floats, residuals: Floats | float) -> Floats | None:
        """The plan with these residuals, to rounding. Adding to z keeps digits that a new substitution would lose.

        ``None`` if that cancels so much of the plan that the rest does not obey the dynamics to its own rounding.
        """
        (rows, correction, fixed), z = self._equalities, y[: self.record.stages.size]
        if not math.isfinite(before := dasum(z)):
            return None
        for _ in range(2):
            z -= correction.dot(rows.dot(y) - residuals)
        # An entry that has to be zero has no allowance. What is left of it is the rounding of a rounding.
        y[fixed[np.abs(y[fixed]) <= ROUNDING**2 * before]] = 0.0
        return y if self.feedback.rollout.obeyed(y) else None

    def shifted(self, theta: Floats, last: Floats) -> Floats | None:
        """The last plan, moved on by a period and corrected by the tube's feedback, if that passes the check."""
        record, stages, n = self.record, self.record.stages, self.record.stages.n
        if record.feedback is None or record.terminal is None:
            return None
        y, before = self.feedback.plan(theta, None), last[: stages.size].reshape(-1, stages.width)
        z = y[: stages.size].reshape(before.shape)
        z[0, stages.remembered.stop : n] = np.abs(before[0, stages.remembered.stop : n])
        # Each decision is u + Ks less K times the new state, and that sum is u_N from the horizon on.
        sums = np.vstack([before[1:-1, n:] + before[1:-1, :n] @ record.feedback.T, before[-1, n:]])
        for k, flow in enumerate(stages.flows):
            z[k, n:] = sums[k] - record.feedback @ z[k, :n]
            z[k + 1, :n] = flow[:, :-1] @ z[k] + flow[:, -1]
        z[-1, n:] = before[-1, n:]
        return y if self.feedback.rollout.obeyed(y) and self.check.passes(y) else None

    def refuted(self, theta: Floats) -> bool:
        """Whether it is certain that no plan meets the conditions."""
        conditions = self.record.conditions
        if not self.checking(~self.rows.imposed & ~conditions.repeated).passes(
            self.feedback.plan(theta, None)
        ):
            return True
        return self.program.refutes(theta, self.rows.slacks(self.feedback, theta, 0.0))

    def miss(self, y: Floats) -> tuple[float, float]:
        """A plan's worst excess over the conditions, and over the exact ones. It supports no claim.

        Each is a share of the range of its limit. A plan at rest has no range, so those without limits count
        too, from this θ and from the declared one.
        """
        own, size = self.check.conditions, self.record.stages.size
        free = (self.feedback.plan(theta, None) for theta in (y[size:], self.record.places.declared))
        plans = np.column_stack([y, *free])
        values = own.largest(np.abs(own.rows @ plans).max(axis=1)[own.heads])
        terms = own.largest((abs(own.rows[:, :size]) @ np.abs(plans[:size]).max(axis=1))[own.heads])
        ranges = np.clip(values, _FAR_ORIGIN * terms, terms)
        shares = self.check.excess(y) / (ranges + 1e-300)
        return float(shares.max(initial=0.0)), float(shares.max(where=own.exact, initial=0.0))
