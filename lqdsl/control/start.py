"""The parameter that is a problem's initial state."""

from typing import Any

import numpy as np

from lqdsl.arrays import ROUNDING, Indices
from lqdsl.errors import ModelError
from lqdsl.model.data.checks import brief, checked_name
from lqdsl.model.expressions.expression import Parameter
from lqdsl.problem import Problem


def require_problem(problem: object) -> None:
    """Refuse anything but a ``Problem``."""
    if not isinstance(problem, Problem):
        raise ModelError(f"the problem must be an lq.Problem, but is {brief(problem)}")


def start_parameter(problem: Problem, start: Any) -> Parameter:
    """The parameter of this name, once it is known to have the size of the state."""
    known, n = problem.parameters, len(problem.system.x)
    if checked_name(start, "start") not in known:
        listed = f"its parameters are {', '.join(map(repr, known))}" if known else "it has none"
        raise ModelError(f"the problem has no parameter {start!r} ({listed}). {advice(start)}")
    if (size := np.size(known[start].value)) != n:
        raise ModelError(f"Parameter {start!r} has size {size}, but the state has size {n}. {advice(start)}")
    return known[start]


def state_places(problem: Problem, start: Any) -> Indices:
    """Where the state goes in θ, once the waypoints at 0 are known to make that parameter the initial state."""
    n, template = np.size(start_parameter(problem, start).value), problem._template
    names, scatter = [slot.name for slot in template.slots], np.random.default_rng(0).uniform
    if start not in names:
        raise ModelError(f"Parameter {start!r} is not the initial state. {advice(start)}")
    slot = template.slots[index := names.index(start)]
    order = np.array([slot.labels.index(name) for name in slot.order] or range(n))
    # Values with no coincidences among them.
    values = [each.value.ravel() for each in template.slots]
    values = [value + scatter(0.01, 0.02, value.size) * (1.0 + np.abs(value)) for value in values]
    form, state = template.with_values(values), values[index][order]
    points = [point for point in form.points if point.sense == "equal" and not point.times.any()]
    rows = np.vstack([np.zeros((0, n)), *(point.matrices.sum(axis=0)[:, :n] for point in points)])
    offsets = np.concatenate([[], *(point.offset for point in points)])
    met = np.abs(rows @ state + offsets) <= ROUNDING * (np.abs(rows) @ np.abs(state))
    if not met.any() or np.linalg.matrix_rank(rows[met]) < n:
        raise ModelError(f"Parameter {start!r} is not the initial state. {advice(start)}")
    return np.asarray(1 + sum(map(len, values[:index])) + order)


def advice(start: str) -> str:
    """How to declare it."""
    return f"Declare the initial state as lq.Waypoint(0, lq.Parameter({start!r}, x0))"
