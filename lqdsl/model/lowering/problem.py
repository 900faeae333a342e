"""From the declarations of one problem to its standard form."""

import math
from collections.abc import Sequence

import attrs
import numpy as np

from lqdsl.errors import ModelError
from lqdsl.form.standard import TIME_RESOLUTION, HeldInputs, PointRows, StandardForm
from lqdsl.model.data.checks import naming
from lqdsl.model.data.signals import Signal
from lqdsl.model.data.tabulated import doubt_tables
from lqdsl.model.declarations.constraints import Link, PathConstraint, Waypoint
from lqdsl.model.declarations.cost import Cost
from lqdsl.model.declarations.integrals import IntegralConstraint
from lqdsl.model.declarations.regions import KeepOut
from lqdsl.model.declarations.system import System
from lqdsl.model.declarations.terms import Written
from lqdsl.model.declarations.uncertainty import Uncertainty
from lqdsl.model.expressions.layout import Slot
from lqdsl.model.lowering import infinite
from lqdsl.model.lowering.binding import Template
from lqdsl.model.lowering.columns import Columns
from lqdsl.model.lowering.constraints import default_name, path_rows, point_rows, same_point
from lqdsl.model.lowering.context import Context
from lqdsl.model.lowering.costs import ReducedCost
from lqdsl.model.lowering.integrals import integral_rows
from lqdsl.model.lowering.regions import region_rows
from lqdsl.model.lowering.uncertainty import (
    disturbance_sets,
    feedback_gain,
    refuse_disturbed_rates,
    sensor_rows,
)
from lqdsl.numerics.piecewise import Piecewise

_SLIVER = 1e-9  # of the horizon


def _unique_names(
    items: Sequence[PathConstraint | IntegralConstraint | KeepOut | Waypoint | Link],
    taken: set[str],
    system: System,
) -> list[str]:
    """The name of each item. Default names avoid those in ``taken``, and are added to it."""
    names = []
    counts: dict[str, int] = {}
    for position, item in enumerate(items):
        name = item.name
        if name is None:
            name = base = default_name(item, position, system)
            while name in taken:
                counts[base] = counts.get(base, 1) + 1
                name = f"{base} #{counts[base]}"
            taken.add(name)
        names.append(name)
    return names


def _duplicate(name: str) -> ModelError:
    return ModelError(f"Problem: duplicate name {name!r}; each constraint and waypoint needs its own")


def lowered(
    system: System,
    horizon: float,
    cost: Cost,
    waypoints: Sequence[Waypoint | Link],
    constraints: Sequence[PathConstraint | IntegralConstraint | KeepOut],
    hold: HeldInputs | None,
    uncertainty: Uncertainty,
    *,
    cut: bool,
    quiet: bool,
) -> tuple[Template, tuple[str, ...]]:
    """Check and fit everything. Also give the name of each path constraint, open ones included.

    With ``cut``, the window of a path constraint may reach past the horizon, and counts as far as that. With
    ``quiet``, the tables have been doubted already.
    """
    taken = {item.name for item in (*constraints, *waypoints) if item.name is not None}
    path_names = _unique_names(constraints, taken, system)
    point_names = _unique_names(waypoints, taken, system)
    seen = set(point_names)
    for name in path_names:
        if name in seen:
            raise _duplicate(name)
        seen.add(name)

    cost = cost._on(system._space)
    endless = math.isinf(horizon)
    if endless:
        _require_constant(system, cost)
        horizon = infinite.last_event(cost, waypoints, constraints, path_names)
    samples = None if system.dt is None or hold is None else hold.times
    context = Context(system, horizon, (cost, waypoints, constraints), samples)
    _require_supported(context.names, hold, endless=endless)
    with naming("System"):
        dynamics = context.fit(context.names.dynamics(), "System")
    terms = ReducedCost(cost, context, held=hold is not None)
    if endless and terms.singular_times:
        raise ModelError("Problem: on an infinite horizon, the total R of the cost must be positive definite")
    tail = infinite.regulator(dynamics, terms.squares, terms.linear) if endless else None
    named = list(zip(constraints, path_names, strict=True))
    if tail is not None:
        starts = infinite.lasting(
            [(item, name) for item, name in named if isinstance(item, PathConstraint)], system
        )
        if max(starts.values(), default=0.0) >= horizon * (1 - _SLIVER):
            context.horizon = horizon + infinite.time_constant(tail)
        tail = attrs.evolve(tail, lasting=tuple(starts))
        named = [
            (attrs.evolve(item, during=(starts[name], context.horizon)) if name in starts else item, name)
            for item, name in named
        ]
    points = _points(waypoints, point_names, context)
    limits = [
        (_until(item, horizon) if cut else item, name)
        for item, name in named
        if isinstance(item, PathConstraint | KeepOut)
    ]
    paths = [path_rows(item, name, context) for item, name in limits if isinstance(item, PathConstraint)]
    regions = [region_rows(item, name, context) for item, name in limits if isinstance(item, KeepOut)]
    integrals = [
        integral_rows(item, name, context) for item, name in named if isinstance(item, IntegralConstraint)
    ]
    disturbances = disturbance_sets(uncertainty.disturbances, context, endless=endless)
    refuse_disturbed_rates([*named, *zip(waypoints, point_names, strict=True)], disturbances, dynamics)
    form = StandardForm(
        states=context.names.states,
        inputs=context.names.inputs,
        horizon=context.horizon,
        dynamics=dynamics if samples is None else Piecewise.constant(np.zeros(dynamics.shape)),
        jumps=None if samples is None else dynamics,
        squares=tuple(terms.squares),
        linear=terms.linear,
        point_costs=tuple(terms.point_costs),
        smooth_costs=tuple(terms.smooth_costs),
        points=points,
        paths=tuple(path for path, _ in paths if path is not None),
        tail=tail,
        sampled=context.sampled,
        linear_terms=terms.linear_terms,
        outputs=system._output_rows(),
        fuels=terms.fuels,
        peaks=tuple(terms.peaks),
        integrals=tuple(integrals),
        variables=context.n - len(context.space.states),
        rates=context.names.rates,
        singular_times=terms.singular_times,
        hold=hold,
        regions=tuple(region for region, _ in regions),
        disturbances=disturbances,
        feedback=feedback_gain(uncertainty.feedback, context),
        sensor=sensor_rows(uncertainty.sensor, context),
    )
    if not quiet:
        doubt_tables(context.sampler, context.horizon)
    slots = tuple(extra for extra in context.layout.extras if isinstance(extra, Slot))
    opposed = [pairs for _, pairs in paths if pairs is not None] + [
        pairs for _, own in regions for pairs in own
    ]
    return Template(form, slots, tuple(opposed)), tuple(path_names)


def _until(constraint: PathConstraint | KeepOut, horizon: float) -> PathConstraint | KeepOut | None:
    """The constraint up to the horizon. A window that opens just then is kept, as a sliver."""
    if constraint.during is None or constraint.during[1] <= horizon:
        return constraint
    if (start := constraint.during[0]) > horizon * (1 + TIME_RESOLUTION):
        return None
    return attrs.evolve(constraint, during=(min(start, horizon * (1 - _SLIVER)), horizon))


def _require_supported(names: Columns, hold: HeldInputs | None, *, endless: bool) -> None:
    if endless and not names.plain:
        raise ModelError("Problem: a Variable or the rate of an input needs a finite horizon")
    first = len(names.inputs) - len(names.rates)
    if hold is not None and hold.order and max(names.rates, default=0) >= first:
        raise ModelError(
            f"Problem: {names.inputs[-1]} does not exist under a hold of order 1, whose slope jumps at each sample"
        )


def _require_constant(system: System, cost: Cost) -> None:
    data: list[tuple[str, object]] = [(name, getattr(system, name)) for name in ("A", "B", "drift")]
    for term in cost._terms():
        if isinstance(term, Cost):
            data += [(name, getattr(term, name)) for name in ("Q", "R", "N", "x_ref", "u_ref")]
        elif isinstance(term, Written) and term.time is None:
            parts = [part for s in term.expression.squares for part in (s.form.data, s.weight)]
            rest = term.expression.rest
            data += [(repr(term), part) for part in (*parts, rest.data if rest else None)]
    for name, part in data:
        if isinstance(part, Signal):
            raise ModelError(
                "Problem: an infinite horizon needs a constant system and running cost, "
                f"but {name} varies with time"
            )


def _points(
    waypoints: Sequence[Waypoint | Link], names: Sequence[str], context: Context
) -> tuple[PointRows, ...]:
    """The rows of the waypoints. One that repeats a name must repeat the waypoint, and is then left out."""
    points: dict[str, PointRows | None] = {}
    seen = set()
    for item, name in zip(waypoints, names, strict=True):
        if id(item) in seen:
            continue
        seen.add(id(item))
        point = point_rows(item, name, context)
        earlier = points.setdefault(name, point)
        if earlier is not point and not (earlier and point and same_point(earlier, point, context.horizon)):
            raise _duplicate(name)
    return tuple(point for point in points.values() if point is not None)
