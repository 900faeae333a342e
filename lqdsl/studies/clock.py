"""A problem whose times are those of a run, as a plan sees it that is made at a later time."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any

import attrs
import numpy as np

from lqdsl.arrays import Floats, assign
from lqdsl.errors import ModelError
from lqdsl.form.standard import TIME_RESOLUTION
from lqdsl.model.data.horizon import END
from lqdsl.model.data.settling import Settler
from lqdsl.model.data.signals import Sampler, Signal
from lqdsl.model.declarations.constraints import Link, PathConstraint, Waypoint
from lqdsl.model.declarations.regions import KeepOut
from lqdsl.model.declarations.terms import Smooth, Written
from lqdsl.model.expressions.affine import Affine
from lqdsl.model.expressions.factors import is_forecast
from lqdsl.problem import Problem

_ROUNDED = 8 * float(np.finfo(float).eps)  # of a run's time, which is a multiple of a rounded step


@attrs.frozen
class _View:
    """The stretch of the run that one plan covers."""

    now: float
    horizon: float

    @property
    def slack(self) -> float:
        """Times this close are one."""
        return 2 * TIME_RESOLUTION * (self.horizon if self.horizon < math.inf else 0.0) + _ROUNDED * self.now

    def ahead(self, time: float) -> float | None:
        """That time on the plan's clock, or ``None`` if it has passed. The start and ``END`` move along."""
        if time is END or time == 0:
            return time or 0.0
        return time - self.now if time - self.now > self.slack else None


@attrs.frozen(eq=False, repr=False)
class _Later(Signal):
    """Data from ``view.now`` on. No rounding takes a time across a jump, or into one at the horizon's end."""

    data: Signal
    view: _View
    _own: Floats = attrs.field(init=False)
    _moved: Floats = attrs.field(init=False)

    def __attrs_post_init__(self) -> None:
        own, view = np.array([-np.inf, *sorted(self.data.breaks), np.inf]), self.view
        moved = own - view.now
        moved[moved <= view.slack] = -np.inf
        moved[moved >= view.horizon - view.slack] = np.inf
        breaks = frozenset(moved[np.isfinite(moved)].tolist())
        assign(self.data._alike(self), text=self.data.text, degree=self.data.degree, breaks=breaks)
        assign(self, _own=own, _moved=moved, parameters=self.data.parameters, order=self.data.order)

    def _parts(self) -> Sequence[Any]:
        return (self.data,)

    def _settled(self, parts: Sequence[Any], settler: Settler) -> Any:
        """The run's calendar has placed its dates, so only the values of parameters go in."""
        return self if parts[0] is self.data or settler.calendar is not None else _Later(parts[0], self.view)

    def _evaluate(self, times: Floats, operands: Sequence[Floats], sampler: Sampler) -> Floats:
        now, end = self.view.now, self.view.now + self.view.horizon
        after = np.searchsorted(self._moved, times, side="right")
        inside = np.clip(now + times, now * (1 + _ROUNDED), end * (1 - _ROUNDED))
        return sampler(self.data, inside.clip(self._own[after - 1], np.nextafter(self._own[after], -np.inf)))


def _mapped(item: Any, change: Callable[[Signal, object], Signal], owner: object = None) -> Any:
    """A declaration with each of its functions of time changed. Parts that have none are shared."""
    if isinstance(item, Signal):
        return item if item.steady else change(item, owner)
    if isinstance(item, tuple):
        parts = tuple(_mapped(part, change) for part in item)
        return item if all(new is old for new, old in zip(parts, item, strict=True)) else parts
    if not attrs.has(type(item)):
        return item
    fields = {field.name: getattr(item, field.name) for field in attrs.fields(type(item))}
    changed = {name: new for name, old in fields.items() if (new := _mapped(old, change, item)) is not old}
    if changed:
        assign(item := copy.copy(item), **changed)
    return item


def _with(item: Any, **changes: Any) -> Any:
    assign(item := copy.copy(item), **changes)
    return item


def _times(item: Any) -> Sequence[float]:
    if isinstance(item, Waypoint | Written | Smooth):
        return [item.t if isinstance(item, Waypoint) else item.time or 0.0]
    return item._times if isinstance(item, Link) else getattr(item, "during", None) or ()


def timed_part(problem: Problem, *, relative: bool, forecasts: bool = True) -> str | None:
    """Something in the problem that reads the clock, in words.

    Args:
        problem: The one to search.
        relative: Whether plans count from now, so that the number of the horizon stands for their end.
        forecasts: Whether tables of parameters count.
    """
    for item in (*problem.constraints, *problem.waypoints, *problem.cost._terms()):
        end = problem.horizon * (1 - TIME_RESOLUTION) if relative else math.inf
        if any(0 < time < end for time in _times(item)):
            return repr(item)
    found: list[str] = []

    def note(data: Signal, owner: object) -> Signal:
        if forecasts or not is_forecast(data):
            found.append(
                f"the data in {owner.text}" if isinstance(owner, Affine) else f"the data {data.text}"
            )
        return data

    _mapped(
        (problem.system, problem.cost, problem.constraints, problem.waypoints, problem.disturbances), note
    )
    return found[0] if found else None


def require_shiftable(problem: Problem) -> None:
    """Refuse what would need the part of the run that has passed."""
    for item in (*problem.constraints, *problem.waypoints):
        if not isinstance(item, PathConstraint | KeepOut | Waypoint) and any(
            0 < time < END for time in _times(item)
        ):
            raise ModelError(
                f"with clock='absolute', {item!r} would reach into the past. Let it span each plan, from 0 to "
                "lq.END, or carry what it needs in a state"
            )


def seen_from(problem: Problem, now: float) -> Problem:
    """The problem of the plan that is made at this time of the run. What has passed is left out."""
    view = _View(now, problem.horizon)
    declared = (problem.system, problem.cost, problem.constraints, problem.waypoints, problem.disturbances)
    system, cost, limits, points, disturbances = _mapped(declared, lambda data, _: _Later(data, view))
    constraints, waypoints, terms = [], [], []
    for limit, name in zip(limits, problem._constraint_names, strict=True):
        if limit.during is None:
            constraints.append(_with(limit, name=name))
        elif (end := view.ahead(limit.during[1])) is not None:
            constraints.append(_with(limit, name=name, during=(view.ahead(limit.during[0]) or 0.0, end)))
    for point in points:
        if isinstance(point, Link):
            waypoints.append(point)
        elif (time := view.ahead(point.t)) is not None:
            waypoints.append(_with(point, t=time))
    for term in cost._added:
        if not isinstance(term, Written | Smooth) or term.time is None:
            terms.append(term)
        elif (time := view.ahead(term.time)) is not None:
            terms.append(_with(term, time=time))
    cost = cost._with(_added=tuple(terms))
    calendar = problem.calendar and attrs.evolve(problem.calendar, start=problem.calendar.date(now))
    return attrs.evolve(
        problem,
        system=system,
        cost=cost,
        constraints=constraints,
        waypoints=waypoints,
        calendar=calendar,
        disturbances=disturbances,
    )
