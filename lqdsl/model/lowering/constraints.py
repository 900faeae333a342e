"""Path constraints, waypoints and links as rows of numbers."""

import functools
import math
from collections.abc import Sequence

import attrs
import numpy as np

from lqdsl.arrays import Floats, Indices, Mask, frozen
from lqdsl.errors import ModelError
from lqdsl.form.standard import TIME_RESOLUTION, PathRows, PointRows
from lqdsl.model.data.axes import Axis
from lqdsl.model.data.checks import all_finite, brief, naming
from lqdsl.model.data.signals import BadValue, Signal, combine
from lqdsl.model.declarations.constraints import (
    Link,
    PathConstraint,
    Target,
    Waypoint,
    input_at_instant,
    title,
)
from lqdsl.model.declarations.integrals import IntegralConstraint
from lqdsl.model.declarations.labels import label_cone, label_rows, steady_entries
from lqdsl.model.declarations.matrices import Matrices
from lqdsl.model.declarations.regions import KeepOut
from lqdsl.model.declarations.system import System
from lqdsl.model.expressions.affine import as_rows, stacked
from lqdsl.model.expressions.cones import tightened
from lqdsl.model.expressions.relations import Relation, checked_relation
from lqdsl.model.lowering.binding import ExactRows, Opposed
from lqdsl.model.lowering.context import Context, finite
from lqdsl.numerics.piecewise import Piecewise
from lqdsl.numerics.sampling import scan_times

_LONGEST_DEFAULT_NAME = 40


def default_name(
    item: PathConstraint | IntegralConstraint | KeepOut | Waypoint | Link, position: int, system: System
) -> str:
    """The text of a declaration if that is short, and else its kind and its place in the list."""
    if isinstance(item, Waypoint):
        if isinstance(item._condition, Target):
            return f"x({item.t:g})"
        text, fallback = f"{item._condition!r} at t={item.t:g}", f"waypoint at t={item.t:g}"
    elif isinstance(item, KeepOut):
        text, fallback = f"outside {item._text}", f"keep-out {position}"
    elif isinstance(item, IntegralConstraint):
        text, fallback = item._text, f"constraint {position}"
    else:
        relation = item.relation
        text = relation.in_names(system) or "" if isinstance(relation, Matrices) else repr(relation)
        fallback = f"{'link' if isinstance(item, Link) else 'constraint'} {position}"
    return text if 0 < len(text) <= _LONGEST_DEFAULT_NAME else fallback


def _open_rows(rows: Floats, one: int, cone: bool) -> Mask:
    """Which rows have an infinite bound that leaves them free; shape (times, k)."""
    bounds = rows[..., one]
    if (bounds == np.inf).any():
        index = int(np.argwhere(bounds == np.inf)[0, 0])
        raise BadValue("a lower bound is +inf or an upper bound is -inf, which nothing can meet", index)
    is_open = bounds == -np.inf
    return np.asarray(np.broadcast_to(is_open[:, :1], is_open.shape) if cone else is_open)


def _prepare(one: int, cone: bool, expected: Mask, margin: float, data: Floats) -> Floats:
    """Rows over time, tightened by the margin, with zeros for the open ones."""
    rows = as_rows(data)
    if rows.shape[1] != len(expected):
        raise BadValue(f"its data change shape, from {len(expected)} rows to {rows.shape[1]}")
    changed = (_open_rows(rows, one, cone) != expected).any(axis=1)
    if changed.any():
        raise BadValue(
            "a bound changes between finite and infinite, which it may do only if all the bounds are finite on "
            "one and the same interval. Declare a constraint for each, with during=(start, end)",
            int(changed.argmax()),
        )
    rows = np.where(expected[:, None], 0.0, rows)
    rows[:, : 1 if cone else None, one] += margin
    return rows


def _finite_window(
    data: Signal, window: tuple[float, float], cone: bool, context: Context
) -> tuple[float, float]:
    """The window without the stretches at its ends on which every bound is infinite."""

    def binds(times: Floats) -> Mask:
        rows = as_rows(context.sampler(data, times))
        is_open = rows[..., context.n + context.m] == -np.inf
        return np.asarray(~is_open[:, : 1 if cone else None].all(axis=1))

    def edge(inside: float, outside: float) -> float:
        while (middle := 0.5 * (inside + outside)) not in (inside, outside):
            inside, outside = (middle, outside) if binds(np.array([middle]))[0] else (inside, middle)
        return inside

    if binds(np.array(window)).all():
        return window
    start, end = window
    times = scan_times(window, np.array([start, *sorted(b for b in data.breaks if start < b < end), end]))
    finite_at = np.flatnonzero(binds(times))
    if not finite_at.size:
        return window
    first, last = finite_at[0], finite_at[-1]
    start = edge(float(times[first]), float(times[max(first - 1, 0)]))
    end = edge(float(times[last]), float(times[min(last + 1, len(times) - 1)]))
    return (start, end) if end - start > TIME_RESOLUTION * context.horizon else window


def path_rows(
    constraint: PathConstraint, name: str, context: Context, owner: str = ""
) -> tuple[PathRows | None, Opposed | None]:
    """A path constraint's rows, unless all are open, and the pairs of them whose bounds must not cross."""
    owner, one, system = owner or title("PathConstraint", name), context.n + context.m, context.system
    with naming(owner):
        window = context.closed_window(constraint.during)
        given = constraint.relation
        relation = given.on(system) if isinstance(given, Matrices) else checked_relation(given)
        margin = constraint._margin
        if relation.square is not None:
            if constraint.penalty is not None:
                raise ModelError(
                    f"{relation.text} bounds a square, which takes no penalty; bound lq.norm(e) or abs(e)"
                )
            relation, margin = tightened(relation, margin) if margin else relation, 0.0
        g, cone = relation.g, relation.sense == "cone"
        if relation.sense == "equal":
            g = stacked([g, g.negated()])
        data = context.columns(g)
        if isinstance(data, Signal):
            window = _finite_window(data, window, cone, context)
        first = np.atleast_2d(context.sampler.at(data, window[0]))
        is_open = np.zeros(len(first), dtype=bool)
        if isinstance(data, Signal) or margin or not all_finite(first):
            is_open = _open_rows(first[None], one, cone)[0]
            data = combine(functools.partial(_prepare, one, cone, is_open, margin), data)
        else:
            data = first
        fitted = context.fit(data, owner, window)
        kept = np.flatnonzero(~is_open)
        if not kept.size:
            return None, None
        rows = (
            fitted
            if kept.size == len(first)
            else Piecewise(fitted.breaks, frozen(fitted.coefficients[:, :, kept]))
        )
        known = {}
        if isinstance(data, Signal):
            times = np.array(window) if rows.is_constant else rows.breaks
            known = dict(zip(times.tolist(), context.values(data, times)[:, kept], strict=True))
    names, steady = context.names.states + context.names.inputs, steady_entries(rows)[:, :one]
    if cone:
        labels, signs = label_cone(steady, names, system, relation.norm_text)
    else:
        labels, signs = label_rows(steady, names, system)
    exact = ExactRows(owner, data, kept, one + 1, known)
    path = PathRows(name, window, rows, exact, cone, constraint.penalty, labels, signs)
    if (square := relation.square) is not None:
        if (level := _level(relation)) != np.inf and cone:
            labels = (square.left, *labels[1:])
        return attrs.evolve(path, squared=level, labels=labels), None
    if cone or relation.two_sided:
        return path, _opposed(owner, path, kept, len(first) // 2, one, margin)
    return path, None


def _opposed(owner: str, path: PathRows, kept: Indices, half: int, one: int, margin: float) -> Opposed | None:
    """The bounds as declared. A margin that makes them cross leaves a valid but infeasible problem."""
    coefficients = path.rows.coefficients
    if path.cone:
        if coefficients[:, :, 0, :one].any():
            return None
        uppers = [0]
        bounds = np.zeros((*coefficients.shape[:2], 2, 1, coefficients.shape[3] - one))
        bounds[:, :, 0, 0] = coefficients[:, :, 0, one:]
        bounds[:, 0, 0, 0, 0] -= margin
    else:
        place = {row: index for index, row in enumerate(kept.tolist())}
        pairs = [
            (i, j) if path.signs[i] > 0 else (j, i)
            for row, i in place.items()
            if (j := place.get(row + half)) is not None
            and (coefficients[:, :, i, :one] == -coefficients[:, :, j, :one]).all()
        ]
        if not pairs:
            return None
        uppers = [upper for upper, _ in pairs]
        bounds = coefficients[..., one:][:, :, np.array(pairs).T]
        bounds[:, 0, :, :, 0] -= margin
    return Opposed(
        owner, path.window, Piecewise(path.rows.breaks, bounds), tuple(path.labels[i] for i in uppers)
    )


def _target_rows(target: Target, time: float, context: Context) -> tuple[Floats, Sequence[int]]:
    """The rows of ``x - target`` in the problem's columns, and the states that they fix."""
    states = context.space.states
    n, names = len(states), context.names.states + context.names.inputs
    if target.size not in (None, n):
        raise ModelError(f"the target must have shape ({n},), but has shape ({target.size},)")
    if target.values is None:
        return np.zeros((0, context.n + context.m + 1)), ()
    for name in target.names:
        if name not in states + tuple(context.names.inputs[index] for index in context.names.rates):
            raise ModelError(
                f"the target names {name!r}, which is no state; the states are {brief(list(states))}"
            )
    form = target.values if target.names else target.values.arranged(Axis(states), "the target")
    values = context.sampler.at(context.columns(form), time)
    rows = 0.0 - np.atleast_2d(values)
    if target.size is None and len(rows) != (len(target.names) or n):
        raise ModelError(f"the target must have shape ({n},), but has shape {values.shape[:-1]}")
    fixed = [names.index(name) for name in target.names] or target.fixed or range(n)
    for row, state in enumerate(fixed):
        rows[row, state] = 1.0
    return rows, fixed


def point_rows(item: Waypoint | Link, name: str, context: Context) -> PointRows | None:
    """The rows of a waypoint or a link, unless it leaves everything free."""
    n, one, states = context.n, context.n + context.m, context.names.states
    given = item._condition if isinstance(item, Waypoint) else item.relation
    condition = given if isinstance(given, Target) else checked_relation(given)
    with naming(title("Waypoint" if isinstance(item, Waypoint) else "Link", name)):
        declared = [item.t] if isinstance(item, Waypoint) else item._times
        times = [context.time(time) for time in declared]
        if isinstance(condition, Target):
            rows, fixed = _target_rows(condition, times[0], context)
        else:
            rows = _relation_rows(condition, times[0], context)
        if not len(frozen(finite(rows))):
            return None
        for index in np.flatnonzero(rows[:, n:one].any(axis=0)):
            if index not in context.names.rates:
                raise input_at_instant(repr(condition), context.names.inputs[index])
    if isinstance(item, Waypoint):
        variables, offset, names = rows[:, :one], rows[:, one:], states + context.names.inputs
    else:
        variables, offset = rows[:, -n * len(times) :].copy(), rows[:, one : -n * len(times)]
        variables[:, :n] += rows[:, :n]  # a Variable is the same at all times
        names = tuple(f"{state}({time:g})" for time in times for state in states)
    if isinstance(condition, Target):
        labels, signs = tuple([names[state] for state in fixed]), frozen(np.ones(len(rows)))
    elif condition.sense == "cone":
        labels, signs = label_cone(variables, names, context.system, condition.norm_text)
    else:
        labels, signs = label_rows(variables, names, context.system, equal=condition.sense == "equal")
    return PointRows(
        name=name,
        kind="Waypoint" if isinstance(item, Waypoint) else "Link",
        times=frozen(np.array(times)),
        matrices=variables[:, : n * len(times)].reshape(len(rows), len(times), n).swapaxes(0, 1),
        offset=offset[:, 0] if offset.shape[1] == 1 else offset,
        sense="equal" if isinstance(condition, Target) else condition.sense,
        labels=labels,
        signs=signs,
        controls=rows[:, n:one] if rows[:, n:one].any() else None,
        squared=None if isinstance(condition, Target) else _level(condition),
    )


def _level(relation: Relation) -> float | None:
    """The field ``squared`` of its rows."""
    if relation.square is None:
        return None
    level = relation.square.level
    return float(level) if isinstance(level, np.ndarray | np.floating) and level > 0 else np.inf


def _relation_rows(relation: Relation, time: float, context: Context) -> Floats:
    """The rows of a relation at one time, without the open ones."""
    rows = np.atleast_2d(context.sampler.at(context.columns(relation.g), time))
    if relation.sense == "equal" or all_finite(rows):
        return rows
    return np.asarray(rows[~_open_rows(rows[None], context.n + context.m, relation.sense == "cone")[0]])


def same_point(first: PointRows, second: PointRows, horizon: float) -> bool:
    """Whether two waypoints are one, up to the rounding of their times."""
    return (
        math.isclose(first.times[0], second.times[0], rel_tol=0, abs_tol=TIME_RESOLUTION * horizon)
        and first.sense == second.sense
        and np.array_equal(first.times[1:], second.times[1:])
        and np.array_equal(first.matrices, second.matrices)
        and np.array_equal(first.offset, second.offset)
        and np.array_equal(np.asarray(first.controls), np.asarray(second.controls))
    )
