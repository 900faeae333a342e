"""A lower bound that takes nothing from the solver on trust: the dual function at its multipliers.

Any multipliers in their cones give a bound. The Lagrangian is then an LQ problem with equalities only,
which one linear solve minimises. Its value comes from a quadrature along that minimiser.
"""

import attrs
import numpy as np

from lqdsl.arrays import Floats
from lqdsl.compiler.functionals import PathGroup
from lqdsl.compiler.lagrangian import minimise
from lqdsl.compiler.program import Program
from lqdsl.compiler.smooth import smooth_states, tangent
from lqdsl.compiler.solving import Iterate
from lqdsl.verification.survey import Survey

_ROUNDING = 2 * np.finfo(float).eps
_CELL_ERROR = 1e-13  # of a cell's quadratures, whose error is the square of its shapes' tails plus rounding


@attrs.frozen(eq=False)
class DualBound:
    """A lower bound on the optimum, and what was taken off it for errors, and the Lagrangian's minimiser."""

    value: float
    allowance: float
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
    found = minimise(program, iterate.x[: core.variables], iterate.duals)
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
    return (
        DualBound(float(value - allowance), float(allowance), minimiser)
        if np.isfinite(value - allowance)
        else None
    )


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
