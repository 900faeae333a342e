"""A problem with a free final time, as one problem for each horizon in its range."""

import functools
import math
from collections.abc import Mapping, Sequence

import attrs

from lqdsl.arrays import Floats
from lqdsl.errors import ModelError
from lqdsl.form.dates import Calendar
from lqdsl.form.horizons import FreeForm
from lqdsl.form.standard import StandardForm
from lqdsl.model.data.horizon import END, Free
from lqdsl.model.data.signals import is_steady
from lqdsl.model.declarations.constraints import Link, PathConstraint, Waypoint
from lqdsl.model.declarations.cost import Cost
from lqdsl.model.declarations.hold import Hold
from lqdsl.model.declarations.integrals import IntegralConstraint
from lqdsl.model.declarations.regions import KeepOut
from lqdsl.model.declarations.system import System
from lqdsl.model.declarations.terms import Smooth, Written
from lqdsl.model.declarations.uncertainty import Uncertainty
from lqdsl.model.lowering.binding import Template
from lqdsl.model.lowering.columns import forms_in
from lqdsl.model.lowering.templates import reduce

_OPEN = 1e-6  # of its start: the shortest window of an integral that runs until END
_KEPT_FORMS = 16  # a search comes back to the horizons near its best


@attrs.frozen(eq=False)
class Horizons:
    """The declarations, ready to be reduced on any horizon from ``least`` to ``most``."""

    free: Free
    system: System
    cost: Cost
    waypoints: Sequence[Waypoint | Link]
    constraints: Sequence[PathConstraint | IntegralConstraint | KeepOut]
    hold: Hold | None
    uncertainty: Uncertainty
    calendar: Calendar | None

    @property
    def least(self) -> float:
        """The declared one, or the last time that a waypoint, a cost or an integral gives as a number."""
        times = [self.free.least, *(time for _, time in self._budget_times())]
        times += [term.time or 0.0 for term in self.cost._terms() if isinstance(term, Written | Smooth)]
        for item in self.waypoints:
            times += [item.t] if isinstance(item, Waypoint) else item._times
        return float(max(time for time in times if math.isfinite(time)))

    def _budget_times(self) -> list[tuple[IntegralConstraint, float]]:
        """The shortest horizon that holds each integral's window."""
        return [
            (item, item.during[1] if math.isfinite(item.during[1]) else item.during[0] * (1 + _OPEN))
            for item in self.constraints
            if isinstance(item, IntegralConstraint) and item.during is not None
        ]

    @property
    def most(self) -> float:
        """The longest horizon."""
        return float(self.free.most)

    @property
    def moving_target(self) -> bool:
        """Whether what a waypoint asks at END depends on when that is."""
        last = [item for item in self.waypoints if isinstance(item, Waypoint) and item.t is END]
        return any(not is_steady(form.data) for form in forms_in(last))

    def reduced(self, horizon: float) -> tuple[Template, tuple[str, ...]]:
        """What ``reduce`` gives on one horizon. Later samples and later parts of windows are left out."""
        hold = self.hold
        if hold is not None and not isinstance(times := hold.period_or_times, float):
            hold = attrs.evolve(hold, period_or_times=[*times[times < horizon], horizon])
        held = None if hold is None else hold._on(horizon)
        return reduce(
            self.system,
            horizon,
            self.cost,
            self.waypoints,
            self.constraints,
            held,
            self.uncertainty,
            cut=True,
            calendar=self.calendar,
        )

    def checked(self) -> tuple[Template, tuple[str, ...]]:
        """The same on the longest horizon, which has all the data."""
        longest = self.reduced(self.most)
        if self.least >= self.most:
            raise ModelError(
                f"Problem: the range of horizons is empty: {self.free!r} ends at {self.most:g}, and that time is "
                "given as a number. Write lq.END for the final time"
            )
        return longest

    def form(self, horizon: float, values: Mapping[str, object]) -> StandardForm:
        """The standard form on one horizon. A parameter of a window that comes later is passed over."""
        template = self.reduced(horizon)[0]
        return template.bind({name: values[name] for name in template.parameters if name in values})

    def bound(self, values: Mapping[str, object], parameters: Mapping[str, Floats]) -> FreeForm:
        """The forms on all horizons, for these values. ``parameters`` has them all, for reports."""
        least, most = self.least, self.most

        @functools.lru_cache(_KEPT_FORMS)
        def at(horizon: float) -> StandardForm:
            return attrs.evolve(self.form(horizon, values), parameters=parameters, free=(least, most))

        budgets = [item for item in self.constraints if isinstance(item, IntegralConstraint)]
        names = {item: each.limit.name for item, each in zip(budgets, at(most).integrals, strict=True)}
        notes = tuple(
            f"the horizon is at least {least:g}, and not {self.free.least:g}, so that it holds the window of "
            f"IntegralConstraint {names[item]!r}"
            for item, time in self._budget_times()
            if time == least > self.free.least
        )
        return FreeForm(least, most, at, self.moving_target, notes[:1])
