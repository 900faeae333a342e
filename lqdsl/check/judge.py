"""The one place where claims are made: from the form that the user declared, and from evidence."""

import functools
from collections.abc import Sequence

import attrs
import numpy as np

from lqdsl.arrays import Floats, frozen
from lqdsl.check.dual import SUMMED, DualBound, dual_bound
from lqdsl.check.faults import Fault, Margin
from lqdsl.check.flatness import has_flat_start
from lqdsl.check.gap import Gap, measure_gap
from lqdsl.check.lagrangian import Lagrangian
from lqdsl.check.metrics import Metrics
from lqdsl.check.safety import Report, verify
from lqdsl.check.tables import Tables
from lqdsl.errors import SolverError, or_else
from lqdsl.form.discrete import sample_time, samples_of
from lqdsl.form.evidence import Certificate, Evidence
from lqdsl.form.feasibility import Elimination, hard_part
from lqdsl.form.lifting import lift
from lqdsl.form.rewriting import Shift
from lqdsl.form.standard import StandardForm
from lqdsl.form.trajectory import Trajectory
from lqdsl.numerics.piecewise import Piecewise

_FLAT = (
    "the start, a Variable or a peak is free along a direction in which the cost has no curvature; "
    "the lower bound takes the slope there, which is zero to rounding, as zero"
)


def assumed(sampled: Sequence[str]) -> tuple[str, ...]:
    """In words, what has to be taken on trust of each entry of ``Solution.sampled``, which starts with its class."""
    return tuple(
        f"{name} is convex, and its gradient is right"
        if name.startswith("Cost.smooth")
        else f"{name} is known through sampled functions, which hide nothing between their samples"
        for name in sampled
    )


@attrs.frozen(eq=False)
class Verdict:
    """Every claim about one answer. The fields mean what those of ``Solution`` do.

    Attributes:
        trajectory: In the declared form's columns.
        peaks: What each peak adds to the cost, by term.
        resolved: Whether it is rounding, and not the solve, that keeps the bounds apart.
    """

    trajectory: Trajectory
    cost: float
    faults: tuple[Fault, ...]
    margins: dict[str, Margin]
    peaks: dict[str, float]
    sampled: tuple[str, ...]
    assumptions: tuple[str, ...]
    lower_bound: float | None = None
    gap: float | None = None
    resolved: bool = False

    @property
    def guaranteed(self) -> bool:
        """Whether every check passed."""
        return not self.faults

    def meets(self, tol: float) -> bool:
        """Whether it is safe, and within this gap or as near as rounding allows."""
        return self.gap is not None and (self.gap <= tol or self.resolved)


class Judge:
    """Judges evidence for one declared form. The solve may ask as it goes; recent answers are kept.

    Attributes:
        form: The lifted form, which the evidence is about.
        columns: Its column for each entry of the declared [x; u].
    """

    def __init__(self, declared: StandardForm, *, shared: bool = True) -> None:
        if not declared.is_plain:
            raise SolverError("a disturbance, a keep-out, a delay or a limit for all time needs check.outer")
        self.declared, (self.form, self.columns) = declared, lift(declared)
        self.tables = Tables(self.form, shared=shared)
        self.metrics = functools.lru_cache(2)(functools.partial(_measure, self.form))
        self._report = functools.lru_cache(2)(functools.partial(_verify, self.tables, self.metrics))
        self.lagrangian = functools.lru_cache(2)(functools.partial(_expand, self.tables))
        self._bounds: dict[tuple[Certificate, float], DualBound | None] = {}

    def report(self, trajectory: Trajectory, knots: Floats) -> Report:
        """The cost and the safety of a trajectory of the lifted form."""
        return self._report(trajectory, np.asarray(knots, float).tobytes())

    def bound(self, certificate: Certificate, weight: float = 1.0) -> DualBound | None:
        """The lower bound that a certificate gives, if any. With no ``weight`` on the cost, it is a Farkas ray's."""
        if (key := (certificate, weight)) not in self._bounds:
            self._bounds = {**dict(list(self._bounds.items())[-2:]), key: self._dual(certificate, weight)}
        return self._bounds[key]

    def refutes(self, evidence: Evidence) -> bool:
        """Whether no trajectory meets the hard constraints."""
        if evidence.ray is not None:
            return (found := self.bound(evidence.ray, 0.0)) is not None and found.value > 0
        presolve = self.tables.presolve
        return (presolve.contradiction() or presolve.forced_crossing()) is not None

    def _dual(self, certificate: Certificate, weight: float) -> DualBound | None:
        with or_else("no bound from a certificate that does not fit", ValueError, IndexError, TypeError):
            form = self.form if certificate.origin is None else Shift(certificate.origin).form(self.form)
            if not weight:
                form = hard_part(form, {*certificate.paths, *certificate.points})
                for pivot in certificate.pivots:
                    form = Elimination(form, pivot).form()
            own = form is self.form
            return dual_bound(
                self.lagrangian(certificate, weight) if own else _expand(Tables(form), certificate, weight)
            )
        return None

    def bracket(
        self, report: Report, dual: DualBound | None, *, shifted: bool = False
    ) -> tuple[float | None, Gap | None]:
        """The lower bound, and for a safe trajectory the gap. A cost that is a sum of squares is at least 0.

        If the bound was found in ``shifted`` coordinates, its rounding is less than that of the cost.
        """
        bounds = ([] if dual is None else [dual.value]) + [0.0] * self.form.never_negative
        if not bounds or not report.guaranteed:
            return (None if dual is None else min(dual.value, report.cost)), None
        # A cost below the bound was bought with the allowance, and is wrong by at least the difference.
        bound = min(max(bounds), 2 * report.cost - max(bounds))
        rounding = 0.0 if dual is None else dual.rounding
        if (
            shifted or bound < report.cost - abs(report.cost) / 8
        ):  # then the residuals may be nothing but rounding
            first, second = report.metrics.sensitivity
            rounding += shifted * SUMMED / 4 * first + SUMMED**2 * second
        return bound, measure_gap(report.cost, bound, report.terms, rounding)

    def verdict(
        self, evidence: Evidence, *, bounded: bool = True, relaxation: "Judge | None" = None
    ) -> Verdict:
        """The claims that the evidence supports; those about the optimum only if ``bounded``.

        The lower bound is that of the ``relaxation``, which has the same cost, if one is given.
        """
        if evidence.trajectory is None:
            raise SolverError("the solve gave no trajectory")
        form, report = self.declared, self.report(evidence.trajectory, evidence.knots)
        sampled = (*form.sampled, *(f"Cost.smooth at t = {cost.time:g}" for cost in form.smooth_costs))
        assumptions, margins = list(assumed(sampled)), dict(report.margins)
        if form.scheduled:
            assumptions.append(
                f"the plant is the model that was given, by the values of {', '.join(form.scheduled)}"
            )
        if form.jumps is not None:
            assumptions.append(
                "the system is discrete: the limits hold at its samples, and between them nothing is known"
            )
            margins = {name: attrs.evolve(m, time=sample_time(form, m.time)) for name, m in margins.items()}
        bound, gap, certificate = None, None, evidence.bound
        if bounded:
            dual = None if certificate is None else (relaxation or self).bound(certificate)
            shifted = certificate is not None and certificate.origin is not None
            bound, gap = self.bracket(report, dual, shifted=shifted)
            assumptions += [_FLAT] if dual is not None and bound and has_flat_start(self.tables) else []
            assumptions += [] if gap is None or gap.reason is None else [gap.reason]
        return Verdict(
            self._declared(report.trajectory),
            report.cost,
            report.faults,
            margins,
            dict(report.peaks),
            sampled,
            tuple(assumptions),
            bound,
            None if gap is None else gap.value,
            gap is not None and gap.reason is not None,
        )

    def _declared(self, lifted: Trajectory) -> Trajectory:
        if self.declared.jumps is not None:
            return samples_of(self.declared, lifted, self.columns)
        whole = len(self.columns) == lifted.curve.shape[0] and self.declared.n == lifted.n
        return attrs.evolve(
            lifted if whole else lifted.narrowed(self.declared.n, self.columns), tail=self.declared.tail
        )


def _expand(tables: Tables, certificate: Certificate, weight: float) -> Lagrangian:
    """The arrays are made read-only, so that they cannot change under an answer that is kept."""
    arrays = [certificate.curve.coefficients, certificate.states, certificate.costate.coefficients]
    arrays += [part for own in certificate.paths.values() for part in (own.density, own.masses)]
    for array in (*arrays, *certificate.points.values()):
        array.flags.writeable = False
    return Lagrangian(tables, certificate, weight)


def _measure(form: StandardForm, curve: Piecewise) -> Metrics:
    frozen(curve.coefficients)
    return Metrics(form, curve)


def _verify(
    tables: Tables, measure: "functools._lru_cache_wrapper[Metrics]", given: Trajectory, cells: bytes
) -> Report:
    """First the trajectory is cut at every event, and the state of each peak is made constant."""
    form, curve, knots, instants = tables.form, given.curve, np.frombuffer(cells), given.instants
    breaks, series = curve.breaks, curve.coefficients
    fits = series.ndim == 3 and series.shape[::2] == (len(breaks) - 1, form.n + form.m) and curve.degree > 0
    ordered = breaks[0] == 0 and breaks[-1] == form.horizon and (breaks[1:] > breaks[:-1]).all()
    own = not len(instants) or (
        given.instant_controls.shape == (len(instants), form.m) and (np.diff(instants) > 0).all()
    )
    if not (fits and ordered and own and given.n == form.n):
        raise SolverError("the solve gave a trajectory that does not fit the problem")
    if len(missing := tables.missing(breaks)):
        breaks = np.union1d(breaks, missing)
        curve = Piecewise(breaks, curve.series(breaks[:-1], np.diff(breaks), curve.degree))
    if form.epigraphs:
        series, peaks = curve.coefficients.copy(), [peak.state for peak in form.epigraphs]
        series[:, :, peaks], series[:, 0, peaks] = 0.0, curve.coefficients[0, 0, peaks]
        curve = Piecewise(breaks, series)
    if not np.array_equal(knots, breaks):
        knots = np.union1d(breaks[[0, -1]], np.intersect1d(knots, breaks))
    return verify(tables, attrs.evolve(given, curve=curve, tail=None), measure(curve), knots)
