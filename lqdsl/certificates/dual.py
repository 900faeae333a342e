"""A lower bound that takes nothing from the solver on trust: the dual function at its multipliers.

For any multipliers in their cones, the least value of the Lagrangian over all trajectories is below the optimum.
It is the Lagrangian's value at the solver's trajectory, by quadrature, less what other controls could gain.
Without the cost, a positive value proves that no trajectory is feasible.
"""

from collections.abc import Iterator

import attrs
import numpy as np

from lqdsl.arrays import ROUNDING, Floats
from lqdsl.certificates import pointwise
from lqdsl.certificates.stationarity import polished, slope, with_exact_costates
from lqdsl.check.metrics import Metrics, point_terms
from lqdsl.kernel.mesh import apply_each
from lqdsl.numerics.intervals import nearest
from lqdsl.settings import SETTINGS
from lqdsl.solve.smooth import smooth_states, tangent
from lqdsl.transcription.iterate import Iterate
from lqdsl.transcription.program import Program

_SUMMED = ROUNDING / 64  # the error of a sum, against the magnitudes of its terms


@attrs.frozen(eq=False)
class DualBound:
    """A checked value of the dual function.

    Attributes:
        rounding: What was taken off it for rounding, and for the defect of the dynamics.
        losses: What was taken off it on each cell for other controls.
        point: The multipliers, with the trajectory at which the Lagrangian was expanded.
    """

    value: float
    rounding: float
    losses: Floats
    point: Iterate


def dual_bound(iterate: Iterate, enough: float = np.inf, *, weight: float = 1.0) -> DualBound | None:
    """The bound from a solution of a relaxation, or ``None`` if its multipliers give none.

    Args:
        iterate: Its program may have no path rows but "knots", "instants", "moments" and "inputs".
        enough: A value that makes it needless to improve the multipliers.
        weight: Of the cost; 0 for a certificate of infeasibility.
    """
    if iterate.y is None:
        return None
    form = iterate.program.instance.form
    if form.smooth_costs:  # each lies above its tangent
        tangents = tuple(map(tangent, form.smooth_costs, smooth_states(iterate)))
        iterate = attrs.evolve(iterate, program=Program(iterate.program.recipe, tangents))
        form = attrs.evolve(form, point_costs=form.point_costs + tangents, smooth_costs=())
    if weight:
        iterate = _without_idle_instants(iterate)
    best = None
    for candidate in _candidates(iterate, weight):
        if (point := with_exact_costates(candidate, weight)) is None:
            continue
        metrics = candidate.metrics if form is iterate.program.instance.form else Metrics(form, point.curve)
        found = _evaluate(point, metrics, weight)
        if np.isfinite(found.value) and (best is None or found.value > best.value):
            best = found
        if best is not None and best.value >= enough:
            break
    return best


def _candidates(iterate: Iterate, weight: float) -> Iterator[Iterate]:
    """Multipliers to try: the solver's; those after Newton steps; the same with none on the limits that are slack."""
    program, y = iterate.program, iterate.duals
    yield iterate
    boxed = np.isfinite(program.instance.box.extent).all(axis=0)
    if weight and not program.instance.space.definite and boxed.any():  # their bounds absorb a slope
        yield polished(iterate, weight, program.layout.deviations().reshape(-1, len(boxed))[:, boxed].ravel())
    yield polished(iterate, weight)
    if weight:
        slack = -program.values(iterate.z) / program.scales
        idle = y * program.scales / program.cost_unit < SETTINGS.noise * slack
        idle[: program.core.cones.zero] = idle[program.core.cones.zero + program.core.cones.nonnegative :] = (
            False
        )
        yield polished(attrs.evolve(iterate, y=np.where(idle, 0.0, y)), weight)


def _without_idle_instants(iterate: Iterate) -> Iterate:
    """Limits on nothing but the control at one instant cannot raise the optimum, so their multipliers go."""
    program, y = iterate.program, iterate.duals
    if not program.layout.controls.size:
        return iterate
    rows, variables = program.blocks["instants"], program.instance.controls.variables
    variables, y = variables[rows.conditions[0]], y.copy()
    coupled = variables[rows.values[:, : program.layout.n].any(axis=1)]
    y[program.places["instants"][~np.isin(variables, coupled)]] = 0.0
    return attrs.evolve(iterate, y=y)


def _evaluate(point: Iterate, metrics: Metrics, weight: float) -> DualBound:
    program, layout, y = point.program, point.program.layout, point.duals.copy()
    if program.instance.form.hold is None:
        y[program.places.get("inputs", [])] = 0.0  # the pointwise minimum keeps those limits itself
    lost = losses(point, weight)
    value = weight * metrics.cost + y @ program.values(point.z) - lost.sum()
    # The Lagrangian has its final costs at the last knot's state, which the solver's curve misses by a little.
    for cost in metrics.form.point_costs if weight else ():
        if nearest(layout.mesh.knots, np.array(cost.time)) == layout.mesh.cells:
            knot, end = point.z[layout.states[-1]], metrics.states_at(np.array([cost.time]))[0]
            value += weight * np.subtract(point_terms(cost, knot), point_terms(cost, end)).sum()

    # To first order, what rounding and the defect of the dynamics can be worth.
    sizes = np.abs(point.z)
    if not weight:  # data that contradict each other only by the user's rounding prove nothing
        sizes[layout.states] += np.abs(program.instance.form.origin)
    terms = slope(program, point.z, y, 0.0, magnitudes=True) @ sizes
    costates = np.abs(point.costates)
    costates[1:] = np.maximum(costates[1:], costates[:-1])
    defects = metrics.defects(program.instance.space.fastest, jumps=False)
    rounding = (costates[layout.mesh.piece_cells] * defects).sum()
    rounding += _SUMMED * (terms + weight * metrics.sensitivity) if weight else ROUNDING * terms
    return DualBound(float(value - rounding), float(rounding), lost, point)


def losses(point: Iterate, weight: float = 1.0, farthest: Floats | float = np.inf) -> Floats:
    """What other controls could gain on each cell, if the Lagrangian has no slope in the states."""
    program, mesh, n = point.program, point.program.layout.mesh, point.program.layout.n
    if mesh.basis.terms:
        return pointwise.losses(point, weight, farthest)
    # In the representer basis a deviation costs its square, so it gains a quarter of its slope's square.
    inner = program.layout.local[:-1, n + 1 :]
    slopes = slope(program, point.z, point.duals, weight)[inner] * (inner < program.layout.one)
    loads = np.hstack([point.costates, point.spread("moments", mesh.basis.moments).reshape(mesh.cells, -1)])
    outside = apply_each(mesh.models.remainder.mT, mesh.kinds, loads)
    return np.asarray(((slopes**2).sum(axis=1) + (outside**2).sum(axis=1)) / (4 * weight))
