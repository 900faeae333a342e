"""The parameter that is a problem's initial state."""

from typing import Any

import numpy as np

from lqdsl.arrays import ROUNDING
from lqdsl.control.family import Family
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


def state_places(problem: Problem, family: Family, start: Any) -> slice | list[int]:
    """Where the state goes in θ, once the waypoints at 0 are known to make that parameter the initial state."""
    n, first = np.size(start_parameter(problem, start).value), family.places[start].start
    (slot,) = (slot for slot in problem._template.slots if slot.name == start)
    places = [first + slot.labels.index(name) for name in slot.order] or list(range(first, first + n))
    form, state = family.form(family.generic), family.generic[places]
    points = [point for point in form.points if point.sense == "equal" and not point.times.any()]
    rows = np.vstack([np.zeros((0, n)), *(point.matrices.sum(axis=0)[:, :n] for point in points)])
    offsets = np.concatenate([[], *(point.offset for point in points)])
    met = np.abs(rows @ state + offsets) <= ROUNDING * (np.abs(rows) @ np.abs(state))
    if not met.any() or np.linalg.matrix_rank(rows[met]) < n:
        raise ModelError(f"Parameter {start!r} is not the initial state. {advice(start)}")
    return slice(first, first + n) if places == sorted(places) else places


def advice(start: str) -> str:
    """How to declare it."""
    return f"Declare the initial state as lq.Waypoint(0, lq.Parameter({start!r}, x0))"
