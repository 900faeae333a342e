"""The paper's hypothesis (H-sol): an interior start, and a uniform margin that some trajectory keeps."""

import math
import time

import attrs
import numpy as np

from lqdsl.arrays import Floats, Mask
from lqdsl.certified.bracket import Safe
from lqdsl.certified.conflicts import loosened, with_members
from lqdsl.certified.feasibility import Certificate, energy_form, search
from lqdsl.certified.pins import Breach, Pins
from lqdsl.certified.refinement import Stalled
from lqdsl.compiler.workspace import Workspace
from lqdsl.conic import Backend
from lqdsl.errors import SolverError
from lqdsl.model.standard import PathRows, StandardForm
from lqdsl.numerics.piecewise import Piecewise

# The margins that are tried, as multiples of the constraints' scales.
_SMALLEST, _LARGEST = 1e-6, 1e3
_STRIDE = 8.0  # the factor between trials, until the margin is bracketed
_MOST_TRIALS = 60

_ROUNDING = 1e-9  # a slack below this share of the terms that make it up counts as none


@attrs.frozen(eq=False)
class Scope:
    """A problem's path constraints, split by whether the paper covers them.

    Attributes:
        covered: The hard, affine rows on the state alone.
        others: The other hard rows.
        reasons: Why each constraint with rows that are not covered is outside the paper, by name.
    """

    covered: tuple[PathRows, ...]
    others: tuple[PathRows, ...]
    reasons: dict[str, str]


def split_scope(form: StandardForm) -> Scope:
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
    return Scope(tuple(covered), tuple(others), reasons)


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

    def __init__(self, form: StandardForm, scope: Scope, backend: Backend | None, seconds: float) -> None:
        self._scope, self._deadline = scope, time.perf_counter() + seconds
        self._form = energy_form(Workspace(form, backend))
        self._workspace = Workspace(self._tightened(0.0), backend)
        outputs = self._workspace.outputs
        self._limits = outputs.owners < len(scope.covered)
        self.feasible: bool | None = None
        self.kept, self.bound, self.trouble = 0.0, math.inf, ""
        self._undecided: list[float] = []

        rows, offsets = self._workspace.fixed_at(0.0)
        self.first_state: Floats = np.asarray(np.linalg.lstsq(rows, -offsets)[0], dtype=float)
        pins = Pins(self._workspace)
        fixed = np.isfinite(pins.excess) & self._limits
        found = []
        for index, limit in np.argwhere(fixed):
            when, row = pins.times[index], outputs.heads[limit]
            terms = np.abs(outputs.coefficients(when)[row, : form.n]) @ np.abs(pins.states[index])
            slack = -float(pins.excess[index, limit])
            name = scope.covered[outputs.owners[limit]].name
            found.append(Pinned(slack if abs(slack) > _ROUNDING * terms else 0.0, float(when), name))
        at_start = [pin for pin in found if pin.time <= self._workspace.space.resolution]
        self.pinned, self.start = (
            min(group, key=lambda pin: pin.slack, default=None) for group in (found, at_start)
        )
        applies = self._limits & (outputs.windows[:, 0] <= self._workspace.space.resolution)
        self.start_is_pinned = len(at_start) == applies.sum()

    def _tightened(self, margin: float) -> StandardForm:
        covered = [loosened(path, -margin) for path in self._scope.covered]
        return with_members(self._form, [*covered, *self._scope.others, *self._form.points])

    def _try(self, margin: float) -> Safe | None:
        """Look for a trajectory with this margin, and narrow the bracket by what is found."""
        workspace = Workspace(self._tightened(margin), self._workspace.backend, self._workspace)
        try:
            found = search(workspace, max(self._deadline - time.perf_counter(), 0.0) / 4)
        except SolverError as error:
            found = Stalled(str(error))
        if isinstance(found, Safe):
            if self._limits.any():
                # The enclosure bounds the excess, so this holds even where the allowance was used.
                kept = margin - float(found.verdict.excess[self._limits].max())
                margins = [found.verdict.margins[path.name] for path in self._scope.covered]
                if kept > min(each.allowance for each in margins):
                    self.kept = max(self.kept, kept)
            return found
        if isinstance(found, Certificate | Breach):
            self.bound = min(self.bound, margin)
        else:
            self._undecided.append(margin)
            self.trouble = f"the search at a margin of {margin:.4g} stalled: {found}"
        return None

    def run(self, tol: float) -> None:
        """Narrow the bracket until ``bound - kept <= tol * bound``, or say in ``trouble`` why not."""
        safe = self._try(0.0)
        self.feasible = True if safe is not None else False if self.bound == 0 else None
        if self.pinned is not None:
            self.bound = min(self.bound, max(self.pinned.slack, 0.0))
        if safe is None:
            return
        self.first_state = safe.verdict.trajectory(np.array(0.0))[: self._form.n]
        if not self._limits.any():
            self.kept = math.inf
            return
        scales = safe.verdict.scales[self._limits]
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
