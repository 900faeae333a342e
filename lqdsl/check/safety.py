"""Whether a trajectory keeps its dynamics, its waypoints and, at every instant, its constraints."""

import attrs
import numpy as np

from lqdsl.arrays import Floats, Indices, Mask
from lqdsl.check.allowance import Allowances
from lqdsl.check.equations import Samples, dynamics_faults, integral_margin, point_misses
from lqdsl.check.faults import Fault, Margin
from lqdsl.check.instants import Instants
from lqdsl.check.metrics import Metrics
from lqdsl.check.tables import Tables
from lqdsl.form.constraints import ConstraintRows
from lqdsl.form.trajectory import Trajectory
from lqdsl.numerics import enclosure

_SLACK_ACCURACY = 1e-10  # of a limit's range, unless the verdict needs more
_SCALE_PER_ALLOWANCE = 1e9


@attrs.frozen(eq=False)
class Report:
    """The outcome of verification.

    Attributes:
        trajectory: The one that was checked.
        metrics: Its measurements.
        cost: Its declared cost, with the penalties of soft constraints.
        terms: The sum of the magnitudes of that cost's terms.
        faults: Why it is not guaranteed. Empty if it is.
        margins: Of the user's path and integral constraints, by name.
        peaks: What each peak adds to the cost, by term.
        misses: The worst miss in each cell, as a multiple of its allowance.
        exact: Whether the dynamics and the waypoints are met.
    """

    trajectory: Trajectory
    metrics: Metrics
    cost: float
    terms: float
    faults: tuple[Fault, ...]
    margins: dict[str, Margin]
    peaks: dict[str, float]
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


def verify(tables: Tables, trajectory: Trajectory, metrics: Metrics, knots: Floats) -> Report:
    """Check a measured trajectory, whose pieces straddle no event and whose peaks' states are constant."""
    form, constraints = tables.form, tables.constraints
    allowances, measured = (
        Allowances(metrics, knots, constraints, tables.fastest),
        {peak.name for peak in form.epigraphs},
    )
    faults, misses = dynamics_faults(metrics, knots, allowances, tables.fastest)
    samples = None if form.hold is None else Samples(metrics, form.hold, allowances)
    faults += [] if samples is None else samples.faults
    excess: dict[str, float] = {}  # of each peak over its state, which is no fault: the cost pays for it
    for point, missed, allowed in point_misses(metrics, allowances, samples):
        if point.added and point.name in measured:
            excess[point.name] = float(missed.max())
        elif not (missed <= allowed).all():
            row = np.argmin(missed <= allowed)
            faults.append(Fault(point.kind, point.name, missed[row], point.times[0], allowed[row]))
    exact, margins, penalties = not faults, {}, np.zeros(len(form.integrals) + 1)

    if constraints.count:
        binding = np.array([p.penalty is None and not (p.added and p.name in measured) for p in form.paths])
        found, worst, areas = _enclose(metrics, constraints, allowances.limits, binding)
        misses = np.maximum(misses, np.maximum.reduceat(worst, allowances.first_pieces))
        np.add.at(penalties, constraints.budgets, areas)
        if tables.instants is not None:
            found.append(_at_instants(trajectory, constraints, tables.instants, allowances))
        for path, margin, binds in zip(form.paths, _margins(metrics, found), binding, strict=True):
            if binds and not margin.holds:
                faults.append(
                    Fault("PathConstraint", path.name, -margin.slack, margin.time, margin.allowance)
                )
            if not path.added:
                margins[path.name] = margin
            elif path.name in measured:
                excess[path.name] = -margin.slack
    for integral, paid in zip(form.integrals, penalties.tolist(), strict=False):
        margins[integral.limit.name] = margin = integral_margin(integral, metrics, paid)
        if not margin.holds:
            faults.append(Fault("IntegralConstraint", integral.limit.name, -margin.slack, margin.time))

    penalty, start = float(penalties[-1]), metrics.values[0, 0].tolist()
    cost = metrics.cost + penalty + sum(peak.weight * excess[peak.name] for peak in form.epigraphs)
    peaks = {peak.term: peak.weight * (start[peak.state] + excess[peak.name]) for peak in form.epigraphs}
    faults += [] if np.isfinite(cost) else [Fault("cost")]
    return Report(
        trajectory, metrics, cost, metrics.terms + penalty, tuple(faults), margins, peaks, misses, exact
    )


def _enclose(
    metrics: Metrics, constraints: ConstraintRows, allowed: Floats, binding: Mask
) -> tuple[list[_Peaks], Floats, Floats]:
    """Each limit's peak; each piece's worst excess over a ``binding`` path, in allowances; each path's penalty."""
    g, breaks = constraints.along(metrics.curve), metrics.curve.breaks
    owners = constraints.owners[constraints.intervals(breaks)]
    found, worst, penalties = [], np.zeros(len(g)), np.zeros(len(binding))
    for size in set(constraints.sizes.tolist()):
        pieces, limits = np.nonzero((owners >= 0) & (constraints.sizes == size))
        members = g[pieces[:, None], :, constraints.heads[limits, None] + np.arange(size)].mT
        paths, own = owners[pieces, limits], allowed[pieces, limits]
        if (soft := ~constraints.hard[limits]).any():
            weights = (constraints.penalties[limits] * metrics.lengths[pieces])[soft]
            np.add.at(penalties, paths[soft], weights * enclosure.positive_areas(members[soft]))
        members[:, 0, 0] -= own
        keys, groups = np.unique(paths * constraints.count + limits, return_inverse=True)
        peaks, ranges = enclosure.signed_peaks(members, groups, len(keys), _SLACK_ACCURACY)
        piece = pieces[peaks.member]
        times = metrics.starts[piece] + metrics.lengths[piece] * peaks.position
        excess = peaks.value + own[peaks.member]
        found.append(_Peaks(keys // constraints.count, excess, times, own[peaks.member], peaks.bound, ranges))
        if (failing := (peaks.bound > 0)[groups] & binding[paths]).any():
            beyond = enclosure.sampled_maxima(members[failing])
            np.maximum.at(
                worst, pieces[failing], np.where(beyond > 0, 1 + beyond / (own[failing] + 1e-300), 0.0)
            )
            np.maximum.at(worst, piece[failing[peaks.member]], 2.0)
    return found, worst, penalties


def _at_instants(
    trajectory: Trajectory, constraints: ConstraintRows, instants: Instants, allowances: Allowances
) -> _Peaks:
    """The excess over the user's own rows, at the instants where the limits on the pieces may not imply them."""
    values = instants.worst_values(constraints, trajectory)
    excess, allowed = instants.excess(constraints, values), allowances.instants(constraints, instants, values)
    return _Peaks(instants.paths, excess, instants.times, allowed, excess - allowed, np.zeros(len(allowed)))


def _margins(metrics: Metrics, found: list[_Peaks]) -> list[Margin]:
    """Each constraint's worst peak: its highest among those that fail, or else its highest."""
    peaks = _Peaks(
        *map(np.concatenate, zip(*(attrs.astuple(part, recurse=False) for part in found), strict=True))
    )
    failing = ~(peaks.beyond <= 0)
    order = np.lexsort((-peaks.excess, ~failing, peaks.paths))
    first = np.flatnonzero(np.diff(peaks.paths[order], prepend=-1))
    ranges = np.maximum.reduceat(peaks.ranges[order], first).tolist()
    return [
        Margin(
            slack=0.0 - path.declared(float(peaks.excess[worst])),
            time=float(peaks.times[worst]),
            scale=max(spread, _SCALE_PER_ALLOWANCE * float(peaks.allowed[worst])),
            holds=not failing[worst],
            soft=path.penalty is not None,
            allowance=float(peaks.allowed[worst]),
        )
        for path, worst, spread in zip(metrics.form.paths, order[first].tolist(), ranges, strict=True)
    ]
