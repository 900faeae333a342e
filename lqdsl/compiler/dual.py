"""A lower bound that takes nothing from the solver on trust: the dual function at its multipliers.

Any multipliers in their cones give a bound. The Lagrangian is then an LQ problem with equalities only,
which one linear solve minimises. Its value comes from a quadrature along that minimiser.
"""

import attrs
import numpy as np
from scipy import sparse

from lqdsl.arrays import Floats
from lqdsl.compiler.functionals import PathGroup
from lqdsl.compiler.program import Program
from lqdsl.compiler.smooth import smooth_states, tangent
from lqdsl.compiler.solving import Iterate
from lqdsl.conic import Cones
from lqdsl.numerics.saddle import SaddleSystem
from lqdsl.verification.survey import Survey

# A direction of the initial state with less scaled curvature than this is treated as having none.
_FLAT = 1e-7
# Along such a direction, a slope below this share of its terms is rounding.
_STATIONARY = 1e-10
_SETTLED = 1e-6  # after a Newton step this short, the linear solve's own error is below rounding
# That slope is charged as if the optimum were this many units away.
_RADIUS = 10.0
_ROUNDING = 2 * np.finfo(float).eps
_CELL_ERROR = 1e-13  # of a cell's quadratures, whose error is the square of its shapes' tails plus rounding


@attrs.frozen(eq=False)
class DualBound:
    """A lower bound on the optimum, and the minimiser of the Lagrangian that attains it."""

    value: float
    minimiser: Iterate


def dual_bound(iterate: Iterate, moments: PathGroup | None = None) -> DualBound | None:
    """The bound from a solution of a relaxation, or ``None`` if its multipliers give none.

    ``moments`` are the program's moment rows, if it has any. They must be its last group.
    """
    if iterate.duals is None:
        return None
    program, form = iterate.program, iterate.program.workspace.form
    if form.smooth_costs:
        tangents = tuple(map(tangent, form.smooth_costs, smooth_states(iterate)))
        program = Program(program.workspace, program.recipe, tangents)
        form = attrs.evolve(form, point_costs=form.point_costs + tangents, smooth_costs=())
    core, unit = program.core, program.layout.scales.cost
    found = _minimise(program, iterate.x[: core.variables], _clip(program, iterate.duals))
    if found is None:
        return None
    x, duals, unfinished = found
    pulls = abs(core.A).T @ np.abs(duals)
    minimiser = Iterate(program, iterate.backend, np.concatenate([x, iterate.x[len(x) :]]), duals)
    survey = (
        Survey(form, program.workspace.space, minimiser.curve)
        if form is not program.workspace.form
        else minimiser.survey
    )
    value = survey.cost + unit * duals @ (core.A @ x - core.b)
    allowance = unit * unfinished + _CELL_ERROR * (survey.terms + unit * pulls @ np.abs(x))
    allowance += (
        _model_error(minimiser, survey) + outside_basis(program, minimiser.multipliers, moments) ** 2 / 4
    )
    return DualBound(float(value - allowance), minimiser) if np.isfinite(value - allowance) else None


def _clip(program: Program, duals: Floats) -> Floats:
    """Into the dual cones, and below the penalties of the soft rows."""
    cones = program.core.cones
    duals = cones.clip_dual(duals)
    if (over := duals > program.caps).any():
        factors = np.ones(len(duals))
        factors[over] = program.caps[over] / duals[over]
        for block in cones.blocks():
            factors[block] = factors[block.start]
        duals *= factors
    return duals


def _minimise(program: Program, x: Floats, duals: Floats) -> tuple[Floats, Floats, float] | None:
    """The Lagrangian's minimiser under the equalities, the duals, and how much lower it may still go."""
    core, zero = program.core, program.core.cones.zero
    start = np.zeros(0, np.intp) if program.workspace.start_is_fixed else program.layout.states[0]
    # A free start may have directions of zero cost. A spring on it keeps the system regular; the
    # spring's own force is cancelled below, in all directions but those.
    springs = np.zeros(core.variables)
    springs[start] = 1.0
    try:
        system = SaddleSystem(core.P, springs, core.A, zero)
    except np.linalg.LinAlgError:
        return None
    pushes = np.zeros((core.variables + zero, len(start)))
    pushes[start, np.arange(len(start))] = 1.0
    responses = system.solve(pushes) if len(start) else pushes
    compliance, axes = np.linalg.eigh((responses[start] + responses[start].T) / 2)
    responses, flat = responses @ axes, compliance > 1 - _FLAT

    def newton(gradient: Floats, residual: Floats) -> Floats:
        step = system.solve(-np.concatenate([gradient, residual]))
        return np.asarray(
            step + responses[:, ~flat] @ (step[start] @ axes[:, ~flat] / (1 - compliance[~flat]))
        )

    level = responses[: core.variables, flat]
    for _ in range(3):
        duals = _flatten(program, x, duals, level) if flat.any() else duals.copy()
        step = newton(core.P @ x + core.q + core.A.T @ duals, (core.A @ x - core.b)[:zero])
        x = x + step[: core.variables]
        duals[:zero] += step[core.variables :]
        if np.abs(step).max() < _SETTLED:
            break

    # Where there is curvature, what is left of the gradient is worth its Newton decrement. Where there is
    # none, it must be rounding, or the Lagrangian has no minimum.
    gradient = core.P @ x + core.q + core.A.T @ duals
    slopes = np.abs(gradient @ level)
    if flat.any():
        terms = (abs(core.P) @ np.abs(x) + np.abs(core.q) + abs(core.A).T @ np.abs(duals)) @ np.abs(level)
        if not (slopes <= _STATIONARY * (1.0 + terms)).all():
            return None
    decrement = abs(gradient @ newton(gradient, np.zeros(zero))[: core.variables])
    return x, duals, float(decrement + slopes.sum() * (np.abs(x).max() + _RADIUS))


def _arrow(cones: Cones, duals: Floats) -> sparse.csr_array:
    """The matrix that scales a change of the duals by their distance from the boundary of their cones."""
    diagonal = duals.copy()
    diagonal[: cones.zero] = 0.0
    rows, columns = [np.zeros(0, np.intp)], [np.zeros(0, np.intp)]
    for block in cones.blocks():
        diagonal[block] = duals[block.start]
        rows.append(np.arange(block.start + 1, block.stop))
        columns.append(np.full(len(rows[-1]), block.start))
    below = np.concatenate(rows)
    edge = sparse.csr_array((duals[below], (below, np.concatenate(columns))), shape=(len(duals), len(duals)))
    return sparse.diags_array(diagonal) + edge + edge.T


def _flatten(program: Program, x: Floats, duals: Floats, directions: Floats) -> Floats:
    """Correct the multipliers so that the Lagrangian has no slope along these directions of zero cost."""
    core = program.core
    rates = core.A @ directions
    for _ in range(4):
        slopes = directions.T @ (core.P @ x + core.q) + rates.T @ duals
        room = np.where(
            np.isfinite(program.caps), 1 - duals / np.where(program.caps > 0, program.caps, 1.0), 1.0
        )
        scaled = room[:, None] * (_arrow(core.cones, duals) @ rates)
        duals = _clip(program, duals - scaled @ np.linalg.lstsq(rates.T @ scaled, slopes, rcond=1e-14)[0])
    return duals


def _model_error(minimiser: Iterate, survey: Survey) -> float:
    """To first order, what the defect of the dynamics and the rounding of the rows can be worth."""
    program, z = minimiser.program, np.abs(minimiser.z)
    costates = np.abs(minimiser.multipliers[0]).reshape(-1, program.layout.n)
    costates[1:] = np.maximum(costates[1:], costates[:-1])
    rounding = sum(
        np.abs(multipliers) @ np.einsum("rw,rw->r", np.abs(group.values), z[group.columns])
        for group, multipliers in zip(program.groups, minimiser.multipliers, strict=True)
    )
    return float((costates[program.layout.mesh.piece_cells] * survey.defects).sum() + _ROUNDING * rounding)


def outside_basis(program: Program, multipliers: list[Floats], moments: PathGroup | None) -> float:
    """The norm of the Lagrangian's gradient along the weak directions that the cells left out.

    Those deviations cost their square, so the Lagrangian gains exactly a quarter of this squared from them.
    """
    mesh = program.layout.mesh
    remainder = mesh.models.remainder
    if not remainder.shape[-1]:
        return 0.0
    weights = np.zeros((mesh.cells, *mesh.models.moments.shape[1:3]))
    if moments is not None:
        weights[moments.sites, moments.orders, moments.sources] = multipliers[-1]
    weights = np.hstack([multipliers[0].reshape(mesh.cells, -1), weights.reshape(mesh.cells, -1)])
    step = max(1, 2_000_000 // remainder[0].size)
    gradients = (
        weights[k : k + step, None] @ remainder[mesh.kinds[k : k + step]] for k in range(0, mesh.cells, step)
    )
    return float(np.sqrt(sum((gradient**2).sum() for gradient in gradients)))
