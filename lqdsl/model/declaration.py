"""A whole problem, as declared and checked."""

import copy
import functools
import html
from collections.abc import Mapping, Sequence
from typing import Any, Self

import attrs

from lqdsl.arrays import assign
from lqdsl.errors import ModelError, printable, within_memory
from lqdsl.form.dates import Calendar, speaking
from lqdsl.form.standard import StandardForm
from lqdsl.limits import MAX_INTEGRALS
from lqdsl.model.data.axes import split_labels
from lqdsl.model.data.checks import as_tuple, brief, naming, real_number
from lqdsl.model.data.foreign import is_pandas
from lqdsl.model.data.horizon import END, Free, length
from lqdsl.model.data.settling import Settler
from lqdsl.model.declarations.constraints import Link, PathConstraint, Waypoint, taken_apart
from lqdsl.model.declarations.cost import Cost
from lqdsl.model.declarations.hold import Hold
from lqdsl.model.declarations.integrals import IntegralConstraint
from lqdsl.model.declarations.regions import KeepOut
from lqdsl.model.declarations.system import System
from lqdsl.model.declarations.uncertainty import Disturbance, Sensor, checked_uncertainty
from lqdsl.model.expressions.expression import Parameter, parameter_of
from lqdsl.model.expressions.relations import Conjunction, Relation, parts_of
from lqdsl.model.lowering.binding import Template
from lqdsl.model.lowering.discrete import hold_of
from lqdsl.model.lowering.free import Horizons
from lqdsl.model.lowering.templates import reduce
from lqdsl.model.lowering.unweighted import require_bounded

# Outside these, squares of times and of rates leave the range of floating point.
_SHORTEST_HORIZON, _LONGEST_HORIZON = 1e-100, 1e100


@attrs.frozen(eq=False, repr=False)
class Declaration:
    """Minimise a cost over the trajectories of a system on [0, horizon].

    Everything is checked, and every function of t is approximated, when the problem is built.

    Attributes:
        system: The dynamics.
        horizon: A positive number, ``math.inf``, or ``Free(least, most)``.
        cost: Its total ``[[Q, N], [N', R]]`` must be semidefinite. An input without weight in R needs limits.
        waypoints: Waypoints and links. Whatever they leave open is free, the initial state included.
        constraints: Path constraints, integral constraints, keep-outs, or bare relations, which hold at all times.
        hold: A ``Hold``, or its period or times. Without one, the inputs may be any functions of time.
        disturbances: ``Disturbance`` objects. The limits hold for all that they allow.
        feedback: The K of ``u = plan - K (x - plan)``, shape (m, n). 0 is open loop, and ``None`` lets lqdsl choose.
        sensor: What a ``Controller`` measures. Without one, it is given the exact state.
        calendar: The date of t = 0 and the unit of time. With it, dates and durations stand for times.
    """

    system: System
    horizon: Any = attrs.field(kw_only=True)
    cost: Cost = attrs.field(kw_only=True)
    waypoints: Sequence[Waypoint | Link] = attrs.field(default=(), kw_only=True)
    constraints: Sequence[Any] = attrs.field(default=(), kw_only=True)
    hold: Any = attrs.field(default=None, kw_only=True)
    disturbances: Sequence[Disturbance] = attrs.field(default=(), kw_only=True)
    feedback: Any = attrs.field(default=None, kw_only=True)
    sensor: Sensor | None = attrs.field(default=None, kw_only=True)
    calendar: Calendar | None = attrs.field(default=None, kw_only=True)
    _template: Template = attrs.field(init=False, repr=False, eq=False)
    _default: StandardForm = attrs.field(init=False, repr=False, eq=False)
    _constraint_names: tuple[str, ...] = attrs.field(init=False, repr=False, eq=False)
    _horizons: Horizons | None = attrs.field(init=False, repr=False, eq=False)

    @within_memory(lambda: "the problem's data")
    def __attrs_post_init__(self) -> None:
        with naming("Problem"):
            if not isinstance(self.system, System):
                raise ModelError(
                    f"the system must be a System, but is {brief(self.system)}; "
                    "System.from_model converts a model of python-control or scipy.signal"
                )
            if not isinstance(self.cost, Cost):
                raise ModelError(
                    f"the cost must be a Cost, but is {brief(self.cost)}; "
                    "wrap an expression in Cost.integral or Cost.at"
                )
            if not isinstance(self.calendar, Calendar | None):
                raise ModelError(
                    f"the calendar must be lq.Calendar(start, unit), but is {brief(self.calendar)}"
                )
            place = Settler(self.calendar)
            horizon = _checked_horizon(self.horizon, place)
            waypoints = _items(self.waypoints, "waypoints", (Waypoint, Link))
            constraints = _items(
                self.constraints, "constraints", (PathConstraint, IntegralConstraint, KeepOut)
            )
            if (count := sum(isinstance(item, IntegralConstraint) for item in constraints)) > MAX_INTEGRALS:
                raise ModelError(f"it has {count} integral constraints, above the limit of {MAX_INTEGRALS}")
            hold = self.hold if self.hold is None or isinstance(self.hold, Hold) else Hold(self.hold)
            hold = hold and attrs.evolve(place(hold))
            if self.system.dt is not None:
                hold = hold_of(length(place(self.system.dt), "dt"), hold, horizon, constraints)
            held = None if hold is None or isinstance(horizon, Free) else hold._on(horizon)
            uncertainty = checked_uncertainty(self.disturbances, self.feedback, self.sensor)
            declared = (self.system, self.cost, waypoints, constraints, uncertainty)
            system, cost, waypoints, constraints, uncertainty = place(declared) if self.calendar else declared
        if isinstance(horizon, Free):
            horizons = Horizons(
                horizon, system, cost, waypoints, constraints, hold, uncertainty, self.calendar
            )
            template, names = horizons.checked()
        else:
            horizons = None
            template, names = reduce(
                system, horizon, cost, waypoints, constraints, held, uncertainty, calendar=self.calendar
            )
        assign(
            self, horizon=horizon, waypoints=waypoints, constraints=constraints, hold=hold, _horizons=horizons
        )
        assign(self, disturbances=uncertainty.disturbances, feedback=copy.deepcopy(self.feedback))
        assign(self, system=system, cost=cost, _template=template, _constraint_names=names)
        with speaking(self.calendar):
            assign(self, _default=template.bind({}))
            require_bounded(self._default)

    @property
    def parameters(self) -> dict[str, Parameter]:
        """The parameters, by name."""
        return {name: parameter_of(slot) for name, slot in self._template.parameters.items()}

    def standard_form(self, /, **parameter_values: object) -> StandardForm:
        """The problem as numbers. A parameter that is not given keeps its default."""
        if self._horizons is not None:
            raise ModelError(
                f"this needs a problem with a fixed horizon, but its horizon is {self.horizon!r}"
            )
        return self._template.bind(parameter_values) if parameter_values else self._default

    def tightened(self, eps: float | Mapping[str, float]) -> Self:
        """The same problem with its path constraints shrunk at all times.

        Args:
            eps: The margin, 0 or more, in the units of each constraint: one number, or a dict by constraint
                name that leaves the others as they are. Both sides of a two-sided constraint move.
        """
        declared = list(zip(self.constraints, self._constraint_names, strict=True))
        names = [name for constraint, name in declared if isinstance(constraint, PathConstraint)]
        with naming("Problem.tightened"):
            if is_pandas(eps):
                margins, axes = split_labels(eps, "eps")
                eps = dict(zip(axes[0].names, margins, strict=False)) if axes else margins
            if isinstance(eps, Mapping):
                for name in eps:
                    if name not in names:
                        listed = ", ".join(map(repr, names)) or "none"
                        raise ModelError(f"unknown constraint {name!r}; the path constraints are: {listed}")
                margins = [_margin(eps.get(name, 0.0), f"eps of {name!r}") for _, name in declared]
            else:
                margins = [_margin(eps, "eps")] * len(declared)
        constraints = [
            attrs.evolve(constraint, _margin=constraint._margin + margin)
            if isinstance(constraint, PathConstraint)
            else constraint
            for constraint, margin in zip(self.constraints, margins, strict=True)
        ]
        return attrs.evolve(self, constraints=constraints)

    @property
    def _horizon_text(self) -> str:
        return repr(self.horizon) if isinstance(self.horizon, Free) else f"{self.horizon:g}"

    def __repr__(self) -> str:
        lists = f"waypoints={list(self.waypoints)}, constraints={list(self.constraints)}"
        lists += "" if self.hold is None else f", hold={self.hold!r}"
        lists += f", disturbances={list(self.disturbances)}" if self.disturbances else ""
        lists += "" if self.feedback is None else f", feedback={brief(self.feedback)}"
        lists += "" if self.sensor is None else f", sensor={self.sensor!r}"
        lists += "" if self.calendar is None else f", calendar={self.calendar!r}"
        return printable(
            f"Problem({self.system!r}, horizon={self._horizon_text}, cost={self.cost!r}, {lists})"
        )

    def _repr_html_(self) -> str:
        sections: dict[str, Sequence[object]] = {
            "System": [self.system],
            "Horizon": [f"[0, {self._horizon_text}]"],
            "Cost": [self.cost],
            "Waypoints": self.waypoints,
            "Constraints": self.constraints,
            "Hold": [] if self.hold is None else [self.hold],
            "Disturbances": self.disturbances,
            "Feedback": [] if self.feedback is None else [self.feedback],
            "Sensor": [] if self.sensor is None else [self.sensor],
            "Calendar": [] if self.calendar is None else [self.calendar],
            "Parameters": list(self.parameters.values()),
        }
        rows = "".join(
            f'<tr><th style="text-align: left">{heading}</th><td style="text-align: left">'
            + "<br>".join(f"<code>{html.escape(printable(str(item)))}</code>" for item in items)
            + "</td></tr>"
            for heading, items in sections.items()
            if items
        )
        return f"<table><caption>Problem</caption>{rows}</table>"


def _checked_horizon(given: object, place: Settler) -> float | Free:
    if given is END or (isinstance(given, tuple | list) and len(given) == 2):
        raise ModelError(
            f"the horizon is {given!r}; for one that the solver chooses, write lq.Free(least, most)"
        )
    checked = functools.partial(length, what="the horizon", dates=True, infinite=True)
    horizon = attrs.evolve(place(given)) if isinstance(given, Free) else checked(place(checked(given)))
    for end in (horizon.least, horizon.most) if isinstance(horizon, Free) else (horizon,):
        if end < _SHORTEST_HORIZON or _LONGEST_HORIZON < end < float("inf"):
            raise ModelError(
                f"the horizon {end:g} is beyond the limits {_SHORTEST_HORIZON:g} and {_LONGEST_HORIZON:g}"
            )
    return horizon


def _items(given: object, what: str, kinds: tuple[type, ...]) -> tuple[Any, ...]:
    if given is None:
        return ()
    single = isinstance(
        given, Waypoint | Link | PathConstraint | IntegralConstraint | KeepOut | Relation | Conjunction
    )
    items: list[Any] = []
    for position, item in enumerate((given,) if single else as_tuple(given, what)):
        if isinstance(item, Relation | Conjunction):
            if PathConstraint in kinds:
                item = PathConstraint(item)
            elif all(part.g.layout.pins for part in parts_of(item)):
                item = Link(item)
        if not isinstance(item, kinds):
            expected = " or ".join(f"a {kind.__name__}" for kind in kinds).replace("a I", "an I")
            raise ModelError(f"{what}[{position}] must be {expected}, but is {brief(item)}")
        items += taken_apart(item) if isinstance(item, PathConstraint | Waypoint | Link) else [item]
    return tuple(items)


def _margin(value: object, what: str) -> float:
    margin = real_number(value, what)
    if margin < 0:
        raise ModelError(f"{what} must not be negative, but is {margin:g}")
    return margin
