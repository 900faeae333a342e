"""One step's plan, from the prepared program or, where that gives no safe one, from what there is to fall back on."""

import functools
import math
from collections.abc import Callable
from typing import TypeAlias

import attrs
import numpy as np

from lqdsl.arrays import ROUNDING, Floats
from lqdsl.conic import Backend
from lqdsl.control.build import has_whole_problem
from lqdsl.control.family import form_at, refuse_crossed_bounds, with_rates
from lqdsl.control.planner import Planner
from lqdsl.control.plans import solution_of
from lqdsl.control.recovery import Recovery
from lqdsl.errors import InfeasibleError, SolverError, fall_back, or_else
from lqdsl.form.record import ControllerRecord, Places
from lqdsl.form.standard import StandardForm
from lqdsl.model.data.checks import naming
from lqdsl.model.lowering.binding import Template
from lqdsl.results.findings import Statistics
from lqdsl.results.solution import Solution

_UNSAFE = "the prepared program gave no safe plan"
_SLIGHT = 1e-7  # of a limit's range: a state this little outside is a matter of rounding, and gets a control

# Solves a bound form in full. Its flag says whether to spend time on the remedies of an infeasibility.
FullSolve: TypeAlias = Callable[[StandardForm, bool], Solution]


@attrs.frozen(eq=False, kw_only=True)
class StepOptions:
    """What a controller's steps share. ``robust`` ones have a tube or a terminal set, which a full solve lacks."""

    places: Places
    backend: Backend | None
    recover: bool
    robust: bool
    solve: FullSolve


class Stepper:
    """Plans for one template, and either for steps that know the control before them or for those that do not.

    Attributes:
        planner: ``None`` if the problem fits no record.
    """

    def __init__(
        self, template: Template, record: ControllerRecord | None, options: StepOptions, *, continuing: bool
    ) -> None:
        self._template, self._options, self._continuing, form = template, options, continuing, template.form
        self.planner: Planner | None = None
        if record is not None:
            self.planner = Planner(
                record, record.policy if continuing else record.first_policy, options.backend
            )
            self._recovery = Recovery(self.planner, form)
            if options.recover:
                self._recovery.prepare()
        self.in_full = record is None or not has_whole_problem(form)
        self._soft = any(path.penalty is not None for path in form.paths)

    def __call__(self, theta: Floats, last: Floats | None) -> tuple[Solution | Floats, bool]:
        """The plan, as y or verified in full, and whether it passed its check. ``last`` is the y of the step before."""
        y, passed, failure = None, False, None
        try:
            if self.planner is not None and not self.in_full:
                y, passed = self.planner.cheapest(theta)
        except SolverError as error:
            failure = error
        if not passed or self._soft:  # no plan keeps hard bounds that cross
            with naming("Controller.step"):
                refuse_crossed_bounds(self._template, theta)
        if y is not None and passed:
            return y, True
        with np.errstate(all="ignore"):
            if (
                self.planner
                and last is not None
                and (shifted := self.planner.shifted(theta, last)) is not None
            ):
                fall_back("the last plan, moved on", _UNSAFE)
                return shifted, True
            if failure is not None and not self._options.recover:
                raise failure
            found = self._recovered(theta, y, failure) if self._options.recover else self._with_care(theta, y)
            if isinstance(found, Solution):
                return found, found.guaranteed
            assert self.planner is not None
            return found, not self._options.robust and self.planner.safe(found)

    def solution(self, y: Floats, seconds: float) -> Solution:
        """A plan of the prepared program, verified in full."""
        assert self.planner is not None
        stages, program = self.planner.record.stages, self.planner.program
        statistics = Statistics(
            program.conic.variables, program.conic.rows, 0.0, min(program.seconds, seconds)
        )
        form, curve = self._form(y[stages.size :]), stages.curve(y[: stages.size])
        return solution_of(
            form, with_rates(form, curve), stages.times, program.backend.name, statistics, seconds
        )

    def _form(self, theta: Floats) -> StandardForm:
        return form_at(self._template, self._options.places, theta, continuing=self._continuing)

    def _verified(self, y: Floats | None) -> Solution | None:
        """The conditions ask for more than the limits do, so a plan may be safe though it misses some of them."""
        assert self.planner is not None
        if y is None or self._options.robust or self.planner.miss(y)[1] > ROUNDING:
            return None
        plan = self.solution(y, self.planner.program.seconds)
        return plan if plan.guaranteed else None

    def _recovered(self, theta: Floats, y: Floats | None, failure: SolverError | None) -> Solution | Floats:
        """Always a plan, and no full solve but for a problem that the record has only in part."""
        if self.in_full:
            with or_else("the least violation", InfeasibleError, SolverError):
                return self._solved(theta)
        with or_else("a last resort", SolverError):
            if failure is not None:
                raise failure
            if (found := self._recovery.nearest(theta, y)) is not None:
                return found
        return self._recovery.last_resort(theta)

    def _with_care(self, theta: Floats, y: Floats | None) -> Solution | Floats:
        """A plan that is verified in full, or a y that misses by rounding and is not guaranteed."""
        if (planner := self.planner) is None:
            return self._solved(theta, thorough=True)

        @functools.cache
        def slight() -> Floats | None:
            found = self._recovery.nearest(theta, y)
            return found if (math.inf if found is None else planner.miss(found)[0]) <= _SLIGHT else None

        if y is not None and not self._options.robust and planner.safe(y):
            return y
        if (plan := self._verified(y)) is not None:
            return plan
        outside = planner.starts_outside(theta)
        if (outside or self._options.robust) and (found := slight()) is not None:
            return found
        if self._options.robust:
            raise self._refusal(planner, theta)
        fall_back("a full solve", _UNSAFE)
        try:
            return self._solved(theta)
        except (InfeasibleError, SolverError) as error:
            if (found := slight()) is not None:
                return found
            if outside or isinstance(error, SolverError):
                raise
        return self._solved(theta, thorough=True)  # the step is lost, so there is time to say why

    def _refusal(self, planner: Planner, theta: Floats) -> Exception:
        """Why a robust step has no plan. If the model itself has none, the full solve says so, with the conflict."""
        with or_else("the prepared program's own reason", SolverError):
            self._solved(theta)
        record, nearest = planner.record, self._recovery.nearest(theta, None)
        wanted = [] if record.observer is None else ["keeps the tube's margins"]
        wanted += [] if record.terminal is None else ["ends in the terminal set"]
        text = " and ".join(wanted)
        if (
            nearest is not None
            and (missed := planner.check.conditions.names[planner.check.excess(nearest) > 0]).size
        ):
            text += f"; the nearest misses that for {', '.join(map(repr, list(dict.fromkeys(missed))[:3]))}"
        text += ". Try a longer horizon, or recover=True"
        if planner.refuted(theta):
            return InfeasibleError(f"no plan {text}")
        return SolverError(f"no plan was found that {text}")

    def _solved(self, theta: Floats, *, thorough: bool = False) -> Solution:
        try:
            return self._options.solve(self._form(theta), thorough)
        except SolverError as error:
            if not isinstance(error.solution, Solution):
                raise
            return error.solution  # safe, though short of the tolerance
