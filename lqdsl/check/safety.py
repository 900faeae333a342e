"""Whether a trajectory keeps its dynamics, its waypoints and, at every instant, its constraints."""

import attrs
import numpy as np

from lqdsl.arrays import Floats, Indices
from lqdsl.check.allowance import Allowances, point_allowance
from lqdsl.check.instants import Instants
from lqdsl.check.metrics import Metrics
from lqdsl.form.constraints import ConstraintRows
from lqdsl.form.standard import HeldInputs, PointRows
from lqdsl.form.trajectory import Trajectory
from lqdsl.numerics import enclosure

_SLACK_ACCURACY = 1e-10  # of a limit's range, unless the verdict needs more
_SCALE_PER_ALLOWANCE = 1e9


@attrs.frozen
class Margin:
    """How close a path constraint came to its bound, in its own units.

    Attributes:
        slack: The least distance to the bound over the window; negative where the bound is exceeded.
        time: When that happens.
        scale: How far that distance varies over the window; at least 1e9 allowances.
        holds: Whether the enclosure showed an excess of at most the allowance at every instant.
        soft: Whether the constraint has a penalty, and so is left out of the guarantee.
        allowance: The excess that the check allowed at that time.
    """

    slack: float
    time: float
    scale: float
    holds: bool
    soft: bool = False
    allowance: float = 0.0


@attrs.frozen(eq=False)
class Report:
    """The outcome of verification.

    Attributes:
        trajectory: The one that was checked.
        cost: Its declared cost, with the penalties of soft constraints.
        terms: The sum of the magnitudes of that cost's terms.
        faults: Why it is not guaranteed, in words. Empty if it is.
        margins: By constraint name.
        misses: The worst miss in each cell, as a multiple of its allowance.
        exact: Whether the dynamics and the waypoints are met.
    """

    trajectory: Trajectory
    cost: float
    terms: float
    faults: tuple[str, ...]
    margins: dict[str, Margin]
    misses: Floats
    exact: bool

    @property
    def guaranteed(self) -> bool:
        """Whether every check passed."""
        return not self.faults


@attrs.frozen(eq=False)
class _Peaks:
    """Local maxima of the limits' excess: whose, how high, when, what was allowed, and a bound on the rest."""

    paths: Indices
    excess: Floats
    times: Floats
    allowed: Floats
    beyond: Floats
    ranges: Floats


def point_excess(point: PointRows, states: Floats) -> Floats:
    """By how much each row of a waypoint or link, or its cone, is missed, given the states at its times."""
    g = point.offset + np.einsum("jkn,jn->k", point.matrices, states)
    if point.sense == "cone":
        return enclosure.excess(g[None])
    return np.asarray(np.abs(g) if point.sense == "equal" else g)


def verify(
    trajectory: Trajectory,
    metrics: Metrics,
    knots: Floats,
    constraints: ConstraintRows,
    instants: Instants | None,
    fastest: float,
) -> Report:
    """Check a measured trajectory against its problem. ``fastest`` is the rate of the system's fastest mode."""
    form, allowances = metrics.form, Allowances(metrics, knots, constraints)
    defects = np.add.reduceat(metrics.defects(fastest), allowances.first_pieces)
    failed = ~(defects <= allowances.dynamics)
    misses = np.where(failed, defects / (allowances.dynamics + 1e-300), 0.0).max(axis=1)
    faults = [
        f"state {form.states[state]!r} departs from its dynamics by {defects[cell, state]:.3g} "
        f"after t = {knots[cell]:.6g}"
        for state, cell in enumerate(failed.argmax(axis=0))
        if failed[cell, state]
    ]
    faults += _missed_points(metrics, allowances)
    faults += [] if form.hold is None else _unheld_inputs(metrics, form.hold, allowances)
    exact, margins, penalty = not faults, {}, 0.0

    if constraints.count:
        found, worst, penalty = _enclose(metrics, constraints, allowances.limits)
        misses = np.maximum(misses, np.maximum.reduceat(worst, allowances.first_pieces))
        if instants is not None:
            found.append(_at_instants(trajectory, constraints, instants, allowances))
        margins = _margins(metrics, found)
    faults += [
        f"PathConstraint {name!r} is exceeded by {-margin.slack:.3g} at t = {margin.time:.6g}"
        for name, margin in margins.items()
        if not margin.holds and not margin.soft
    ]
    if not np.isfinite(metrics.cost):
        faults.append("the cost is not finite")
    cost, terms = metrics.cost + penalty, metrics.terms + penalty
    return Report(trajectory, cost, terms, tuple(faults), margins, misses, exact)


def _unheld_inputs(metrics: Metrics, hold: HeldInputs, allowances: Allowances) -> list[str]:
    """The inputs that are not what a hold makes of their samples."""
    form, times = metrics.form, hold.times
    samples, period = (
        hold.samples(metrics.curve)[:, form.n :],
        times[1:-1].searchsorted(metrics.starts + metrics.lengths / 2),
    )
    shares = ((metrics.times - times[period, None]) / np.diff(times)[period, None])[..., None]
    held = samples[period, None] + shares * (samples[period + hold.order] - samples[period])[:, None]
    misses, allowed = np.abs(metrics.values[..., form.n :] - held).max(axis=1), np.zeros((len(times), form.m))
    np.maximum.at(allowed, period, allowances.inputs)
    failed = ~(misses <= allowed[period] + hold.order * allowed[period + 1])
    return [
        f"input {form.inputs[index]!r} departs from its hold by {misses[piece, index]:.3g} "
        f"after t = {metrics.starts[piece]:.6g}"
        for index, piece in enumerate(failed.argmax(axis=0))
        if failed[piece, index]
    ]


def _missed_points(metrics: Metrics, allowances: Allowances) -> list[str]:
    points, faults, first = metrics.form.points, [], 0
    times = np.concatenate([[], *(point.times for point in points)])
    states, rounding = metrics.states_at(times), allowances.states_at(times)
    for point in points:
        own, first = slice(first, first + len(point.times)), first + len(point.times)
        missed, allowed = point_excess(point, states[own]), point_allowance(point, rounding[own])
        if not (missed <= allowed).all():
            row = np.argmin(missed <= allowed)
            faults.append(
                f"{point.kind} {point.name!r} is missed by {missed[row]:.3g}, where {allowed[row]:.2g} is allowed"
            )
    return faults


def _enclose(
    metrics: Metrics, constraints: ConstraintRows, allowed: Floats
) -> tuple[list[_Peaks], Floats, float]:
    """Each limit's peak; each piece's worst hard excess against its allowance; the soft limits' penalty."""
    g, breaks = constraints.along(metrics.curve), metrics.curve.breaks
    owners = constraints.owners[constraints.intervals(breaks)]
    found, worst, penalty = [], np.zeros(len(g)), 0.0
    for size in set(constraints.sizes.tolist()):
        pieces, limits = np.nonzero((owners >= 0) & (constraints.sizes == size))
        members = g[pieces[:, None], :, constraints.heads[limits, None] + np.arange(size)].mT
        if (soft := ~constraints.hard[limits]).any():
            weights = constraints.penalties[limits] * metrics.lengths[pieces]
            penalty += enclosure.positive_area(members[soft], weights[soft])
        own = allowed[pieces, limits]
        members[:, 0, 0] -= own
        keys, groups = np.unique(owners[pieces, limits] * constraints.count + limits, return_inverse=True)
        peaks, ranges = enclosure.signed_peaks(members, groups, len(keys), _SLACK_ACCURACY)
        piece = pieces[peaks.member]
        times = metrics.starts[piece] + metrics.lengths[piece] * peaks.position
        excess, paths = peaks.value + own[peaks.member], keys // constraints.count
        found.append(_Peaks(paths, excess, times, own[peaks.member], peaks.bound, ranges))
        if (failing := (peaks.bound > 0)[groups] & ~soft).any():
            beyond = enclosure.sampled_maxima(members[failing])
            np.maximum.at(
                worst, pieces[failing], np.where(beyond > 0, 1 + beyond / (own[failing] + 1e-300), 0.0)
            )
            np.maximum.at(worst, piece[(peaks.bound > 0) & ~soft[peaks.member]], 2.0)
    return found, worst, penalty


def _at_instants(
    trajectory: Trajectory, constraints: ConstraintRows, instants: Instants, allowances: Allowances
) -> _Peaks:
    """The excess over the user's own rows, at the instants where the limits on the pieces may not imply them."""
    values = instants.worst_values(constraints, trajectory)
    excess, allowed = instants.excess(constraints, values), allowances.instants(constraints, instants, values)
    return _Peaks(instants.paths, excess, instants.times, allowed, excess - allowed, np.zeros(len(allowed)))


def _margins(metrics: Metrics, found: list[_Peaks]) -> dict[str, Margin]:
    """Each constraint's worst peak: its highest among those that fail, or else its highest."""
    peaks = _Peaks(
        *map(np.concatenate, zip(*(attrs.astuple(part, recurse=False) for part in found), strict=True))
    )
    failing = ~(peaks.beyond <= 0)
    order = np.lexsort((-peaks.excess, ~failing, peaks.paths))
    first = np.flatnonzero(np.diff(peaks.paths[order], prepend=-1))
    ranges, margins = np.maximum.reduceat(peaks.ranges[order], first), {}
    for path, worst, spread in zip(metrics.form.paths, order[first].tolist(), ranges.tolist(), strict=True):
        allowance = float(peaks.allowed[worst])
        margins[path.name] = Margin(
            slack=0.0 - path.declared(float(peaks.excess[worst])),
            time=float(peaks.times[worst]),
            scale=max(spread, _SCALE_PER_ALLOWANCE * allowance),
            holds=not failing[worst],
            soft=path.penalty is not None,
            allowance=allowance,
        )
    return margins
