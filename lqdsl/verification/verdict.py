"""Whether a trajectory keeps its dynamics, its waypoints and, at every instant, its constraints."""

import attrs
import numpy as np

from lqdsl.arrays import Floats
from lqdsl.kernel.outputs import Outputs
from lqdsl.kernel.trajectory import Trajectory
from lqdsl.model.standard import PointRows
from lqdsl.numerics import chebyshev, enclosure
from lqdsl.verification.defects import accumulated
from lqdsl.verification.instants import find_instants, settle_controls
from lqdsl.verification.survey import Survey

# What "guaranteed" allows: an excess against its constraint's scale, an error against its state's size.
ALLOWANCE = 1e-9
# The share of the allowance left to the enclosure's own width.
_ENCLOSURE_SHARE = 0.02
# A state counts as at least this share of what the control could have moved it by. The allowance on that
# is 1e-14 of the control's reach: the rounding with which the other states leak into it.
_LEAST_SIZE = 1e-5
# Likewise, it counts as at least this share of the terms that drive it, where those cancel.
_LEAST_DRIVE = 1e-4
_LEAST_SCALE = 1e-6  # the same for a constraint, whose allowance is then a few roundings of those terms
_VANISHED = 1e-5  # a constraint's value below this share of its terms is their rounding
# A bound counts for at most this many times the constraint's own size. Users write 1e12 for "no bound",
# and that must not excuse an excess at the times when there is one.
_FAR_BOUND = 100.0


@attrs.frozen
class Margin:
    """How close a path constraint came to its bound, in its own units.

    Attributes:
        slack: The least distance to the bound over the window; negative where the bound is exceeded.
        time: When that happens.
        scale: The size against which an excess is judged.
        holds: Whether the enclosure showed an excess of at most the allowance at every instant.
        soft: Whether the constraint has a penalty, and so is left out of the guarantee.
        allowance: The excess that the check allowed.
    """

    slack: float
    time: float
    scale: float
    holds: bool
    soft: bool = False
    allowance: float = 0.0


@attrs.frozen(eq=False)
class Verdict:
    """The outcome of verification.

    Attributes:
        trajectory: The one that was checked.
        cost: Its declared cost, with the penalties of soft constraints.
        faults: Why it is not guaranteed, in words. Empty if it is.
        margins: By constraint name.
        excess: A bound on each limit's excess, (limits,).
        scales: Each limit's scale.
        peak_times: When each limit is closest to its bound.
        errors: The defect of the dynamics on each piece, as a share of the allowance, in its worst state.
        exact: Whether the dynamics and the waypoints are met.
    """

    trajectory: Trajectory
    cost: float
    faults: tuple[str, ...]
    margins: dict[str, Margin]
    excess: Floats
    scales: Floats
    peak_times: Floats
    errors: Floats
    exact: bool

    @property
    def guaranteed(self) -> bool:
        """Whether every check passed."""
        return not self.faults


def judged_sizes(survey: Survey) -> Floats:
    """The size against which each state and input is judged: its own, unless it all but vanishes."""
    floors = np.maximum(_LEAST_SIZE * survey.push * survey.space.units, _LEAST_DRIVE * survey.drive)
    return np.maximum(survey.sizes, floors)


def constraint_scales(survey: Survey, outputs: Outputs) -> Floats:
    """For each limit, the larger of sup |c'x + e'u| and sup |d|; from the sizes of x and u if both vanish.

    The suprema are sampled, which can only make the scale smaller and the check stricter.
    """
    inside = outputs.inside(survey.curve.breaks)[:, None, outputs.limit_of]
    nodes = np.concatenate([[0.0], chebyshev.gauss(survey.values.shape[1] - 2)[0], [1.0]])
    if outputs.coefficients.is_constant:
        values = survey.values.reshape(-1, survey.values.shape[-1])
        left = np.abs(outputs.coefficients.coefficients[0, 0] @ values.T).max(axis=1)
    else:
        rows = outputs.coefficients.on(survey.starts, survey.lengths, nodes)
        left = np.abs((rows @ survey.values[..., None])[..., 0] * inside).max(axis=(0, 1))
    if outputs.offsets.is_constant:
        right = np.abs(outputs.offsets.coefficients[0, 0])
    else:
        right = np.abs(outputs.offsets.on(survey.starts, survey.lengths, nodes) * inside).max(axis=(0, 1))
    left, right = outputs.by_limit(left), outputs.by_limit(right)
    fallback = outputs.by_limit(outputs.magnitudes @ judged_sizes(survey))
    least = _LEAST_SCALE * outputs.by_limit(outputs.magnitudes @ survey.drive)
    own = np.where(left <= _VANISHED * fallback, fallback, np.maximum(left, least))
    given = np.maximum(np.maximum(left, right), least)
    return np.asarray(np.where(right == 0, own, np.minimum(given, _FAR_BOUND * own)))


def point_excess(point: PointRows, states: Floats) -> Floats:
    """By how much each row of a waypoint or link, or its cone, is missed, given the states at its times."""
    g = point.offset + np.einsum("jkn,jn->k", point.matrices, states)
    if point.sense == "cone":
        return enclosure.excess(g[None])
    return np.asarray(np.abs(g) if point.sense == "equal" else g)


def verify(survey: Survey, outputs: Outputs) -> Verdict:
    """Check the surveyed trajectory against its problem."""
    form, n = survey.form, survey.form.n
    sizes = judged_sizes(survey)[:n]
    tolerances, totals = np.maximum(ALLOWANCE * sizes, np.finfo(float).tiny), survey.defects.sum(axis=0)
    if not (totals <= tolerances).all():
        totals = accumulated(survey)
    errors = survey.defects / tolerances
    faults = [
        f"state {form.states[state]!r} departs from its dynamics by {totals[state]:.3g}"
        for state in np.flatnonzero(~(totals <= tolerances))
    ]
    faults += _missed_points(survey, sizes)
    exact = not faults

    scales = constraint_scales(survey, outputs)
    allowed = ALLOWANCE * scales
    highest, bounds, times, penalty = _enclose(survey, outputs, allowed)
    trajectory = Trajectory(survey.curve, n, form.tail)
    if (instants := find_instants(form, outputs)) is not None:
        if (bounds <= allowed)[outputs.hard].all():
            trajectory = settle_controls(trajectory, outputs, instants, allowed)
        pointwise = instants.excess(outputs, trajectory(instants.times))
        pointwise[:, ~outputs.hard] = -np.inf  # an instant adds nothing to a penalty
        times = np.where(pointwise.max(axis=0) > highest, instants.times[pointwise.argmax(axis=0)], times)
        highest, bounds = (
            np.maximum(highest, pointwise.max(axis=0)),
            np.maximum(bounds, pointwise.max(axis=0)),
        )

    margins = {}
    for index, path in enumerate(form.paths):
        (own,) = np.nonzero(outputs.owners == index)
        broken = own[~(bounds[own] <= allowed[own])]
        among = broken if len(broken) else own
        worst = among[highest[among].argmax()]
        soft = path.penalty is not None
        margin = Margin(
            -float(highest[worst]),
            float(times[worst]),
            float(scales[worst]),
            not len(broken),
            soft,
            float(allowed[worst]),
        )
        margins[path.name] = margin
        if not margin.holds and not soft:
            faults.append(
                f"PathConstraint {path.name!r} is exceeded by {-margin.slack:.3g} at t = {margin.time:.6g}"
            )
    if not np.isfinite(survey.cost):
        faults.append("the cost is not finite")
    return Verdict(
        trajectory,
        survey.cost + penalty,
        tuple(faults),
        margins,
        bounds,
        scales,
        times,
        errors.max(axis=1),
        exact,
    )


def _missed_points(survey: Survey, sizes: Floats) -> list[str]:
    points, faults = survey.form.points, []
    if not points:
        return []
    states, first = survey.states_at(np.concatenate([point.times for point in points])), 0
    for point in points:
        missed = point_excess(point, states[first : first + len(point.times)])
        first += len(point.times)
        scales = np.maximum(np.abs(point.matrices).max(axis=0) @ sizes, np.abs(point.offset))
        if not (missed <= ALLOWANCE * (scales.max() if point.sense == "cone" else scales)).all():
            faults.append(f"{point.kind} {point.name!r} is missed by {missed.max():.3g}")
    return faults


def _enclose(survey: Survey, outputs: Outputs, allowed: Floats) -> tuple[Floats, Floats, Floats, float]:
    """Each limit's largest excess, a bound on it, and its time; and the total penalty of the soft ones."""
    curve, starts, lengths = survey.curve, survey.starts, survey.lengths
    degree = max(curve.degree + outputs.coefficients.degree, outputs.offsets.degree)  # so g is exact
    highest, bounds, times = (
        np.full(outputs.count, -np.inf),
        np.full(outputs.count, -np.inf),
        np.zeros(outputs.count),
    )
    if not outputs.count:
        return highest, bounds, times, 0.0
    g = outputs.apply(curve.coefficients[..., None], starts, lengths, degree)[..., 0]
    g += outputs.offset_series(starts, lengths, degree)
    inside, penalty = outputs.inside(curve.breaks), 0.0
    for size in set(outputs.sizes.tolist()):
        pieces, limits = np.nonzero(inside & (outputs.sizes == size))
        if not len(pieces):
            continue
        members = g[pieces[:, None], :, outputs.heads[limits, None] + np.arange(size)].mT
        found = enclosure.peaks(members, limits, _ENCLOSURE_SHARE * allowed)
        own, piece = outputs.sizes == size, pieces[found.member]
        highest[own], bounds[own] = found.value[own], found.bound[own]
        times[own] = (starts[piece] + lengths[piece] * found.position)[own]
        if (soft := ~outputs.hard[limits]).any():
            penalty += enclosure.positive_area(
                members[soft], (outputs.penalties[limits] * lengths[pieces])[soft]
            )
    return highest, bounds, times, penalty
