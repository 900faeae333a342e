"""The paper's hypothesis (H-sol): an interior start, and a uniform margin that some trajectory keeps."""

import math
import time

import attrs
import numpy as np

from lqdsl.arrays import Floats, Mask
from lqdsl.certificates.infeasibility import energy_form
from lqdsl.certified.bracket import Safe
from lqdsl.certified.conflicts import loosened, with_members
from lqdsl.certified.loop import refine
from lqdsl.certified.state import Goal
from lqdsl.check.judge import Judge
from lqdsl.conic import Backend
from lqdsl.form.standard import PathRows, StandardForm
from lqdsl.kernel.space import Space
from lqdsl.numerics.piecewise import Piecewise
from lqdsl.solve.session import Session
from lqdsl.transcription.instance import Instance

# The margins that are tried, as multiples of the constraints' scales.
_SMALLEST, _LARGEST = 1e-6, 1e3
_STRIDE = 8.0  # the factor between trials, until the margin is bracketed
_MOST_TRIALS = 60
_TRIAL = Goal(None, cells=4000, rounds=30)


@attrs.frozen(eq=False)
class Coverage:
    """A problem's path constraints, split by whether the paper covers them.

    Attributes:
        covered: The hard, affine rows on the state alone.
        others: The other hard rows.
        reasons: Why each constraint with rows that are not covered is outside the paper, by name.
    """

    covered: tuple[PathRows, ...]
    others: tuple[PathRows, ...]
    reasons: dict[str, str]


def split_scope(form: StandardForm) -> Coverage:
    """Sort the rows of the path constraints."""
    covered, others, reasons = [], [], {}
    for path in form.paths:
        controlled = np.asarray(path.rows.coefficients[..., form.n : -1].any(axis=(0, 1, 3)))
        if path.penalty is not None:
            reasons[path.name] = "it is soft"
        elif path.cone or controlled.all():
            reasons[path.name] = "it bounds a norm" if path.cone else "it involves the control"
            others.append(path)
        elif controlled.any():
            reasons[path.name] = "some of its rows involve the control"
            covered.append(_rows_of(path, ~controlled))
            others.append(attrs.evolve(_rows_of(path, controlled), name=f"{path.name} (control)"))
        else:
            covered.append(path)
    return Coverage(tuple(covered), tuple(others), reasons)


def _rows_of(path: PathRows, kept: Mask) -> PathRows:
    return attrs.evolve(
        path,
        rows=Piecewise(path.rows.breaks, path.rows.coefficients[:, :, kept]),
        exact=lambda times: path.exact(times)[:, kept],
        labels=tuple(label for label, keep in zip(path.labels, kept, strict=True) if keep),
        signs=path.signs[kept],
    )


@attrs.frozen
class Pinned:
    """The slack that the waypoints at one time leave a constraint, whatever the control does."""

    slack: float
    time: float
    name: str


class MarginSearch:
    """Brackets the largest margin that a trajectory can keep from the covered rows, within the other ones.

    Attributes:
        feasible: Whether the problem has a trajectory at all; ``None`` if that was not settled.
        kept: A margin that a verified trajectory keeps.
        bound: One that no trajectory exceeds; infinite if none was found.
        pinned: The least slack that the waypoints fix, if they fix any.
        start: The same at time 0.
        start_is_pinned: Whether the waypoints at 0 fix every covered row that applies then.
        first_state: The initial state of a safe trajectory, or else one that meets the waypoints at 0.
        trouble: Why the bracket is not as narrow as was asked for, if it is not.
    """

    def __init__(self, form: StandardForm, scope: Coverage, backend: Backend | None, seconds: float) -> None:
        self._scope, self._deadline = scope, time.perf_counter() + seconds
        self._form, self._backend = energy_form(form, Space(form).input_weights), backend
        self._instance = instance = Instance(Judge(self._tightened(0.0), shared=False))
        self.feasible: bool | None = None
        self.kept, self.bound, self.trouble = 0.0, math.inf, ""
        self._undecided: list[float] = []

        self.first_state: Floats = instance.known_start
        presolve, found = instance.presolve, []
        covered = (presolve.paths >= 0) & (presolve.paths < len(scope.covered))
        for where in map(tuple, np.argwhere(np.isfinite(presolve.excess) & covered)):
            slack = -float(presolve.excess[where] * (abs(presolve.excess[where]) > presolve.rounding[where]))
            found.append(
                Pinned(
                    slack + 0.0, float(presolve.times[where[0]]), scope.covered[presolve.paths[where]].name
                )
            )
        at_start = [pin for pin in found if pin.time == 0]
        self.pinned, self.start = (
            min(group, key=lambda pin: pin.slack, default=None) for group in (found, at_start)
        )
        self.start_is_pinned = len(at_start) == covered[0].sum()

    def _tightened(self, margin: float) -> StandardForm:
        covered = [loosened(path, -margin) for path in self._scope.covered]
        return with_members(self._form, [*covered, *self._scope.others, *self._form.points])

    def _try(self, margin: float) -> Safe | None:
        """Look for a trajectory with this margin, and narrow the bracket by what is found."""
        session = Session(self._backend, max(self._deadline - time.perf_counter(), 0.0) / 4)
        with np.errstate(all="ignore"):
            run = refine(Instance(self._tightened(margin), self._instance), session, _TRIAL)
        if (safe := run.bracket.safe) is not None:
            margins = [safe.report.margins[path.name] for path in self._scope.covered]
            # A slack is enclosed to a tenth of 1e-9 of its scale, and may have used its allowance.
            self.kept = max(self.kept, min((margin + m.slack - 1e-9 * m.scale for m in margins), default=0.0))
        elif run.proof is not None:
            self.bound = min(self.bound, margin)
        else:
            self._undecided.append(margin)
            self.trouble = f"the search at a margin of {margin:.4g} stalled: {run.shortfall}"
        return safe

    def run(self, tol: float) -> None:
        """Narrow the bracket until ``bound - kept <= tol * bound``, or say in ``trouble`` why not."""
        safe = self._try(0.0)
        self.feasible = True if safe is not None else False if self.bound == 0 else None
        if self.pinned is not None:
            self.bound = min(self.bound, max(self.pinned.slack, 0.0))
        if safe is None:
            return
        self.first_state = safe.report.trajectory(np.array(0.0))[: self._form.n]
        if not self._scope.covered:
            self.kept = math.inf
            return
        margins = [safe.report.margins[path.name] for path in self._scope.covered]
        scales = np.array([max(each.scale, each.slack) for each in margins])
        scales = scales[scales > 0] if scales.any() else np.ones(1)
        for _ in range(_MOST_TRIALS):
            margin = self._next(tol, float(scales.min()), float(scales.max()))
            if margin is None:
                break
            if time.perf_counter() > self._deadline:
                self.trouble = "it reached its time limit"
                break
            if self._try(margin) is not None and self.kept < margin * (1 - tol / 2):
                self._undecided.append(margin)  # it was met within the allowance only
        self.kept = min(self.kept, self.bound)
        if self.kept >= (1 - tol) * self.bound:
            self.trouble = ""

    def _next(self, tol: float, least_scale: float, largest_scale: float) -> float | None:
        """The next margin to try. Where trials were undecided, it closes in on them from both sides."""
        undecided = [margin for margin in self._undecided if self.kept < margin < self.bound]
        below = (self.kept, min(undecided, default=self.bound))
        for low, high in [below, (max(undecided), self.bound)] if undecided else [below]:
            if low >= (1 - tol) * high or high <= _SMALLEST * least_scale:
                continue
            if math.isinf(high):
                if low < _LARGEST * largest_scale:
                    return _STRIDE * low or least_scale
            elif self.pinned is not None and high == self.pinned.slack:
                return high * (1 - tol / 2)  # a waypoint is often all that limits the margin
            else:
                return math.sqrt(low * high) if low > 0 else high / _STRIDE
        return None
