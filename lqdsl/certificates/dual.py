"""The search for a certificate that the judge accepts, from the multipliers of a relaxation."""

from collections.abc import Iterator

import attrs
import numpy as np

from lqdsl.arrays import Floats
from lqdsl.certificates import absorbing, adjoint
from lqdsl.certificates.drafts import Draft, densities, draft_of
from lqdsl.certificates.stationarity import polished, with_exact_costates
from lqdsl.certificates.tank import with_discrete_costates
from lqdsl.check import dual as check
from lqdsl.check.dual import DualBound
from lqdsl.check.lagrangian import Lagrangian
from lqdsl.errors import fall_back
from lqdsl.form.evidence import Certificate
from lqdsl.form.standard import PointCost
from lqdsl.settings import SETTINGS
from lqdsl.solve.smooth import smooth_states, tangent
from lqdsl.transcription.iterate import Iterate
from lqdsl.transcription.program import Program

_PRICE_STEPS = 3


@attrs.frozen(eq=False)
class DualPoint:
    """A certificate, with the judge's bound and the point of the program that it was made from.

    Attributes:
        losses: What other controls could gain on each cell.
    """

    certificate: Certificate
    bound: DualBound
    point: Iterate
    losses: Floats

    @property
    def value(self) -> float:
        """Of the dual function."""
        return self.bound.value


def certify(iterate: Iterate, enough: float = np.inf, *, weight: float = 1.0) -> DualPoint | None:
    """The best certificate from a solution of a relaxation, or ``None`` if its multipliers give none.

    Args:
        iterate: Its program may have no path rows but "knots", "instants", "moments", "mixed" and "inputs".
        enough: A value that makes it needless to improve the multipliers.
        weight: Of the cost; 0 for a Farkas ray.
    """
    if iterate.y is None:
        return None
    form, tangents, best = iterate.program.instance.form, None, None
    if form.smooth_costs:
        tangents = smooth_states(iterate)
        iterate = _with_costs(iterate, *map(tangent, form.smooth_costs, tangents))
    for candidate in _candidates(_without_idle_instants(iterate) if weight else iterate, weight):
        found = _judged(candidate, weight, tangents)
        if found is not None and (best is None or found.value > best.value):
            best = found
        if best is not None and best.value >= enough:
            break
    return best


def estimated_losses(iterate: Iterate, farthest: Floats, weight: float = 1.0) -> Floats:
    """About what other controls could gain on each cell, if no input changes by more than ``farthest``."""
    instance, mesh = iterate.program.instance, iterate.program.layout.mesh
    if instance.form.hold is not None and weight:  # the program has every control that there is
        return np.zeros(mesh.cells)
    if instance.form.hold is None and not (instance.form.integrals or absorbing.is_needed(instance)):
        r, D = (
            adjoint.costate(iterate, densities(iterate), weight)[1],
            weight * instance.tables.curvature(mesh.breaks),
        )
        return mesh.sum_by_cell(check.pointwise_losses(instance.tables, iterate.curve, r, D, 0 * D, farthest))
    tangents = smooth_states(iterate) if iterate.program.instance.form.smooth_costs else None
    _, lagrangian, absorbed = _absorbing(draft_of(iterate, weight, tangents), iterate)
    return _by_cell(iterate, lagrangian, check.losses(lagrangian, farthest), absorbed is not None)


def _with_costs(iterate: Iterate, *costs: PointCost) -> Iterate:
    program = iterate.program
    return attrs.evolve(iterate, program=Program(program.recipe, costs, program.expansion))


def _by_cell(point: Iterate, lagrangian: Lagrangian, losses: Floats, absorbed: bool) -> Floats:
    """What a limit has absorbed is lost by its slack instead."""
    return point.program.layout.mesh.sum_by_cell(losses + absorbed * lagrangian.slackness)


def _absorbing(draft: Draft, point: Iterate) -> tuple[Draft, Lagrangian, absorbing.Absorbed | None]:
    lagrangian = draft.lagrangian()
    if not absorbing.is_needed(draft.instance):
        return draft, lagrangian, None
    for last in (False, True):  # the first change moves the costate a little, if an equality involves states
        if (balanced := absorbing.with_equalities(draft, lagrangian)) is None:
            break
        draft = balanced if last else balanced.with_costate(point)
        lagrangian = draft.lagrangian()
    if (absorbed := absorbing.absorbed(draft, lagrangian)) is None:
        return draft, lagrangian, None
    return absorbed.draft, absorbed.lagrangian, absorbed


def _balanced(
    candidate: Iterate, weight: float, tangents: Floats | None
) -> tuple[Iterate, Draft, Lagrangian, bool] | None:
    """With exact costates, and with what the limits can absorb; and whether they have absorbed anything.

    The heads that absorb a gradient pull on a size that is chosen, such as a peak, by other than its price. The
    multipliers for another price make up for most of that, and leave a little for the heads to be topped up by.
    """
    n, costs, change = candidate.program.layout.n, candidate.program.extra_costs, np.zeros(1)
    for steps in range(_PRICE_STEPS, -1, -1):
        if (point := with_exact_costates(candidate, weight)) is None:
            return None
        draft, lagrangian, absorbed = _absorbing(draft_of(point, weight, tangents), point)
        if absorbed is None or point.program.instance.start_is_fixed:
            return point, draft, lagrangian, absorbed is not None
        pull = absorbed.pull()
        worth = np.abs(pull) @ point.program.layout.scaling.sizes[:n]
        if not (weight and steps) or (pull.min() >= 0 and worth <= SETTINGS.spring * point.program.cost_unit):
            break
        change = change + pull - (SETTINGS.idle_share if steps > 1 else 0.5) * np.abs(pull)
        price = PointCost(0.0, np.zeros((0, n + 1)), np.zeros((0, 0)), np.append(change, 0.0))
        candidate = polished(_with_costs(point, *costs, price), weight)
    assert point is not None and absorbed is not None  # noqa: PT018
    return point, (draft := absorbed.topped_up()), draft.lagrangian(), True


def _judged(candidate: Iterate, weight: float, tangents: Floats | None) -> DualPoint | None:
    instance, judge = candidate.program.instance, candidate.program.instance.judge
    if (found := _balanced(candidate, weight, tangents)) is None:
        return None
    point, draft, lagrangian, absorbed = found
    first, bound = lagrangian, judge.bound(lagrangian.certificate, weight)
    for _ in range(2 * (judge.declared.jumps is not None)):  # the second takes out the rounding of the first
        if bound is None:
            first = lagrangian = (draft := with_discrete_costates(draft, lagrangian)).lagrangian()
            bound = judge.bound(lagrangian.certificate, weight)
    for _ in range(2):  # the second takes out what the first has added of a higher degree
        if bound is not None or absorbed:
            break
        if (weight and instance.space.definite) or check.costate_defects(lagrangian) is None:
            fall_back("a corrected costate", "the costate has a gradient left")
            lagrangian = (draft := draft.corrected(lagrangian, point)).lagrangian()
            bound = judge.bound(lagrangian.certificate, weight)
    if bound is None:
        return None
    # A correction moves the losses into the value, where they no longer point at any cell.
    losses = bound.losses if lagrangian is first else check.losses(first, point.program.layout.scaling.inputs)
    return DualPoint(lagrangian.certificate, bound, point, _by_cell(point, first, losses, absorbed))


def _candidates(iterate: Iterate, weight: float) -> Iterator[Iterate]:
    """Multipliers to try: the solver's; those after Newton steps; the same with none on the limits that are slack."""
    program, y, cause = iterate.program, iterate.duals, "the multipliers give too low a bound"
    yield iterate
    boxed = np.isfinite(program.instance.box.extent).all(axis=0)
    if weight and not program.instance.space.definite and boxed.any():  # their bounds absorb a gradient
        fall_back("Newton steps that spare the bounded inputs", cause)
        yield polished(iterate, weight, program.layout.deviations().reshape(-1, len(boxed))[:, boxed].ravel())
    fall_back("Newton steps", cause)
    yield polished(iterate, weight)
    if weight:
        fall_back("no multipliers on slack limits", cause)
        idle = y * program.scales / program.cost_unit < SETTINGS.noise * program.slack(iterate.z)
        cones = program.core.cones
        idle[: cones.zero] = idle[cones.zero + cones.nonnegative :] = False
        yield polished(attrs.evolve(iterate, y=np.where(idle, 0.0, y)), weight)


def _without_idle_instants(iterate: Iterate) -> Iterate:
    """Limits on nothing but the control at one instant cannot raise the optimum, so their multipliers go."""
    program, y = iterate.program, iterate.duals
    if not program.layout.controls.size:
        return iterate
    rows, variables = program.blocks["instants"], program.instance.controls.variables
    variables, y = variables[rows.conditions[0]], y.copy()
    coupled = np.append(variables[rows.values[:, : program.layout.n].any(axis=1)], -1)
    y[program.places["instants"][~np.isin(variables, coupled)]] = 0.0
    return attrs.evolve(iterate, y=y)
