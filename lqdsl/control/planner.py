"""The plans of one step: the cheapest that meets the conditions, or else the one that misses them least."""

import functools

import numpy as np

from lqdsl.arrays import Floats
from lqdsl.conic import Backend, ConicResult
from lqdsl.control.check import Check
from lqdsl.control.conditions import conditions_of
from lqdsl.control.family import Family, Probes
from lqdsl.control.feedback import Feedback
from lqdsl.control.programs import Program, Rows
from lqdsl.control.stages import Stages
from lqdsl.model.standard import StandardForm

# Multiples of the margins. Wider ones are for a solver that misses its rows, and narrower ones for a plan
# that has no room left. The narrowing is gradual, so that a step leaves some room to the next.
_WIDER, _NARROWER = (1.0, 1e2, 1e4), (1 / 4, 1 / 16, 1 / 64, 0.0)


class Planner:
    """All that is set up once. A plan is a vector y = [z; θ].

    Attributes:
        check: Of every hard condition.
        keeps_inputs: The check of those that a recovery must keep too.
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
        self._family, self._backend = family, backend
        self._on_state = _state_limits(family.form(family.generic))
        hard = conditions.only(np.flatnonzero(np.isinf(conditions.penalties)))
        self.check = Check(hard)
        self.keeps_inputs = Check(hard.only(np.flatnonzero(~np.isin(hard.names, self._on_state))))
        prices = rows.conditions.penalties * rows.conditions.shares * rows.units
        self.program = Program(stages, feedback, rows, prices, backend, cost=True)
        # b with its margins, on [θ; |θ|].
        self._aimed = np.asfortranarray(np.hstack([rows.free, -rows.ramp[:, None] * np.abs(rows.free)]))
        self._linear = rows.cones.rows == rows.cones.nonnegative > 0

    def cheapest(self, theta: Floats) -> tuple[Floats | None, bool]:
        """The best plan that was found, and whether it passed the check."""
        best = None
        for aim in _WIDER:
            if (y := self._plan(theta, aim)) is None:
                break
            if self.check(y) or self.check(y := self._on_equalities(y)):
                return y, True
            best = y if best is None else best
            if not self._misses_its_rows(y):  # so no margin can help
                return y, False
        for aim in _NARROWER if best is None else ():
            if (y := self._plan(theta, aim)) is not None:
                return (y := self._on_equalities(y)), self.check(y)
        return best, False

    def _right_side(self, theta: Floats, aim: float) -> Floats:
        sizes = np.abs(theta)
        return self._aimed.dot(np.concatenate((theta, sizes if aim == 1.0 else aim * sizes)))  # type: ignore[no-any-return]

    def _plan(
        self, theta: Floats, aim: float, relief: Floats | None = None, program: Program | None = None
    ) -> Floats | None:
        b, v = self._right_side(theta, aim), None
        if relief is not None:
            b += relief
        violation = -float(b[b.argmin()]) if self._linear else self._rows.cones.violation(b)
        if violation > 0 or not self._feedback.optimal:
            if isinstance(found := (program or self.program).solve(theta, b, violation, aim), ConicResult):
                return None
            v = found
        return np.concatenate((self._feedback.plan(theta, v), theta))

    def _misses_its_rows(self, y: Floats) -> bool:
        """Whether an imposed inequality is what fails, and not only a condition that the start has fixed."""
        own = self._rows.conditions
        excess = own.excess(own.rows @ y) + (own.doubts @ np.abs(y))[own.groups]
        return not (excess[~own.equal & np.isinf(own.penalties)] <= 0).all()

    @functools.cached_property
    def _correction(self) -> Floats:
        """From the scaled residuals of the equalities to the least change of z that removes them."""
        feedback, equalities = self._feedback, self._rows.matrix[: self._rows.cones.zero].toarray()
        gains = feedback.J.T @ feedback.solve(equalities.T, transposed=True)
        return feedback.solve(feedback.J @ np.linalg.pinv(gains.T))

    def _on_equalities(self, y: Floats) -> Floats:
        """The plan with its equalities met to rounding. Adding to z keeps the digits that a new substitution loses."""
        if zero := self._rows.cones.zero:
            y, rows = y.copy(), self._rows.conditions.rows[:zero]
            for _ in range(2):
                y[: self.stages.size] -= self._correction @ (rows @ y / self._rows.units[:zero])
        return y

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

    def least_violation(self, theta: Floats) -> Floats | None:
        """The cheapest of the plans that keep the inputs' limits and miss the states' least, if one is found."""
        rows, own = self._rows, self._rows.conditions
        for aim in (_WIDER[1], _WIDER[2], 0.0):
            y = self._plan(theta, aim, program=self.elastic)
            if y is not None and self.keeps_inputs(y):
                break
        else:
            return None
        g, relief = own.rows @ y, np.zeros(rows.cones.rows)
        room = (self._right_side(theta, 0.0) - self._right_side(theta, _WIDER[1]))[own.heads]
        missed = np.where(
            own.equal, g[own.heads] / rows.units, np.maximum(own.excess(g) / rows.units + room, 0.0)
        )
        relief[own.heads] = missed * (np.isin(own.names, self._on_state) & np.isinf(own.penalties))
        cheapest = self._plan(theta, 1.0, relief)
        return cheapest if cheapest is not None and self.keeps_inputs(cheapest) else y

    def miss(self, y: Floats) -> float:
        """A plan's worst excess, as a share of how large the terms of that limit get. It supports no claim."""
        own, size = self.check.conditions, self.stages.size
        sizes = np.abs(y)
        for theta in (y[size:], self._family.declared):  # a plan at rest has no size of its own
            sizes[:size] = np.maximum(sizes[:size], np.abs(self._feedback.plan(theta, None)))
        terms = own.largest((abs(own.rows) @ sizes)[own.heads])
        return float(np.max(self.check.excess(y) / (terms + 1e-300), initial=0.0))


def _state_limits(form: StandardForm) -> list[str]:
    """The names of the user's constraints and waypoints that involve the state."""
    paths = [path.name for path in form.paths if path.rows.coefficients[..., : form.n].any()]
    return paths + [point.name for point in form.points if point.matrices.any()]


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
