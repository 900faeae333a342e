"""General convex costs, by a sequence of conic programs: Newton's method with a line search."""

import itertools

import attrs
import numpy as np

from lqdsl.arrays import Floats, Indices
from lqdsl.conic import ConicResult, Status
from lqdsl.errors import ModelError
from lqdsl.form.standard import PointCost, SmoothCost
from lqdsl.numerics.intervals import nearest
from lqdsl.solve.session import Session, Unsolved
from lqdsl.transcription.iterate import Iterate
from lqdsl.transcription.layout import Layout
from lqdsl.transcription.program import Program, Recipe

_MAX_STEPS = 80
_DIFFERENCE = 1e-5  # the step of the central differences that give the Hessian, in the states' units
_CONVERGED = 1e-9  # on the step in the states' units, and on the gradient's error in the cost's
_CONVEXITY_SLACK = 1e-7  # of the terms compared, for the rounding of the user's function
_HALVINGS = 40


def tangent(cost: SmoothCost, state: Floats) -> PointCost:
    """The tangent plane at this state, which lies below the function if that is convex."""
    slope = cost.gradient(state)
    linear = np.append(slope, cost.function(state) - slope @ state)
    return PointCost(cost.time, np.zeros((0, len(linear))), np.zeros((0, 0)), linear)


def smooth_states(iterate: Iterate) -> Floats:
    """The state at the time of each smooth cost; (costs, n)."""
    return iterate.z[_places(iterate.program.layout)]


def _places(layout: Layout) -> Indices:
    times = np.array([cost.time for cost in layout.instance.form.smooth_costs])
    return np.asarray(layout.states[nearest(layout.mesh.knots, times)])


class _Probe:
    """Evaluates one smooth cost, and holds every evaluation against every tangent seen so far."""

    def __init__(self, cost: SmoothCost) -> None:
        self.cost = cost
        self._seen: list[tuple[Floats, float, Floats]] = []

    def __call__(self, state: Floats) -> tuple[float, Floats] | None:
        """The value and the gradient, or ``None`` outside the function's domain."""
        with np.errstate(all="ignore"):
            value, slope = self.cost.function(state), self.cost.gradient(state)
        if not (np.isfinite(value) and np.isfinite(slope).all()):
            return None
        for other, other_value, other_slope in self._seen[-_MAX_STEPS:]:
            step, rise = state - other, value - other_value
            size = abs(value) + abs(other_value) + (np.abs(slope) + np.abs(other_slope)) @ np.abs(step)
            if max(other_slope @ step - rise, rise - slope @ step) > _CONVEXITY_SLACK * size:
                raise self.refusal(f"between x = {other} and x = {state} it passes below its own tangent")
        self._seen.append((state, value, slope))
        return value, slope

    def refusal(self, evidence: str) -> ModelError:
        return ModelError(
            f"Cost.smooth at t = {self.cost.time:g} is not convex, or its gradient is wrong: {evidence}"
        )

    def model(self, state: Floats, spread: Floats, cost_unit: float, damping: float) -> PointCost:
        """The second-order expansion at this state."""
        n, slope = len(state), self.cost.gradient(state)
        hessian = np.zeros((n, n))  # in the states' units
        with np.errstate(all="ignore"):
            for index, step in enumerate(np.diag(_DIFFERENCE * spread)):
                change = self.cost.gradient(state + step) - self.cost.gradient(state - step)
                hessian[index] = np.nan_to_num(change * spread / (2 * _DIFFERENCE), posinf=0.0, neginf=0.0)
        curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
        if curvatures[0] < -1e-4 * (curvatures[-1] + np.abs(slope) @ spread + 1e-3 * cost_unit):
            raise self.refusal(f"at x = {state} it curves downwards")
        rows = axes.T / spread
        weight = np.diag(np.maximum(curvatures, 0.0) / 2 + damping * cost_unit)
        return PointCost(
            self.cost.time, np.column_stack([rows, -rows @ state]), weight, np.append(slope, 0.0)
        )


def solve(session: Session, recipe: Recipe) -> Iterate | Unsolved:
    """Solve a recipe's program; a sequence of them if there are smooth costs."""
    layout = recipe.layout
    if not layout.instance.form.smooth_costs:
        return session.solve(Program(recipe))
    probes = [_Probe(cost) for cost in layout.instance.form.smooth_costs]
    spread, unit = layout.scaling.sizes[: layout.n], Program(recipe).cost_unit
    centres = layout.centre[_places(layout)]
    states = np.array([_first_state(p, centre, spread) for p, centre in zip(probes, centres, strict=True)])
    current: Iterate | None = None
    damping = 0.0
    for _ in range(_MAX_STEPS):
        models = [p.model(state, spread, unit, damping) for p, state in zip(probes, states, strict=True)]
        found = session.solve(Program(recipe, models))
        if isinstance(found, Unsolved):
            if found.result.status is Status.INFEASIBLE or damping:
                return found
            damping = 1.0  # the function may be flat just here
            continue
        targets = smooth_states(found)
        reached = [probe(state) for probe, state in zip(probes, targets, strict=True)]
        if not damping and _converged(models, targets, reached, spread, unit):
            return found
        damping = 0.0
        if current is not None:
            current = _line_search(probes, current, found)
            states = smooth_states(current)
        elif all(reached):
            current, states = found, targets
        else:  # no feasible point inside the domain yet: move the expansion towards the domain's edge
            states = np.array(
                [_last_inside(p, a, b) for p, a, b in zip(probes, states, targets, strict=True)]
            )
    message = f"the smooth cost did not settle in {_MAX_STEPS} programs; it may have no minimum"
    return Unsolved(found.program, found.backend, ConicResult(Status.FAILED, message=message))


def _converged(
    models: list[PointCost],
    states: Floats,
    reached: list[tuple[float, Floats] | None],
    spread: Floats,
    unit: float,
) -> bool:
    """Whether the models have the functions' own gradients at the solution, which makes it optimal."""
    for model, state, found in zip(models, states, reached, strict=True):
        if found is None:
            return False
        rows = model.rows[:, :-1]
        expected = model.linear[:-1] + 2 * rows.T @ model.weight @ (rows @ state + model.rows[:, -1])
        if np.abs(found[1] - expected) @ spread > _CONVERGED * (unit + np.abs(expected) @ spread):
            return False
    return True


def _first_state(probe: _Probe, start: Floats, spread: Floats) -> Floats:
    directions = np.vstack([np.ones(len(spread)), np.eye(len(spread))]) * spread
    steps = (
        sign * 4.0**power * direction
        for power in range(-2, 8)
        for direction in directions
        for sign in (1, -1)
    )
    for state in itertools.chain([start, 0 * start], (start + step for step in steps)):
        if probe(state):
            return np.asarray(state)
    raise ModelError(
        f"Cost.smooth at t = {probe.cost.time:g} is not finite at the state {start}, nor near it"
    )


def _last_inside(probe: _Probe, inside: Floats, outside: Floats) -> Floats:
    for _ in range(_HALVINGS):
        if probe(outside):
            return outside
        outside = (inside + outside) / 2
    return inside


def _line_search(probes: list[_Probe], current: Iterate, proposal: Iterate) -> Iterate:
    """The first of the halved steps along which the true cost still falls, or the whole step if it lowers it."""

    def cost(iterate: Iterate) -> float:
        inside = all(probe(state) for probe, state in zip(probes, smooth_states(iterate), strict=True))
        return iterate.cost if inside else np.inf

    before = cost(current)
    for _ in range(_HALVINGS):
        if cost(proposal) <= before + _CONVERGED * (proposal.program.cost_unit + abs(before)):
            return proposal
        proposal = attrs.evolve(proposal, z=(current.z + proposal.z) / 2)
    return current
