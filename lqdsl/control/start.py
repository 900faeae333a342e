"""The parameter that is a problem's initial state."""

from typing import Any

import numpy as np

from lqdsl.errors import ModelError
from lqdsl.model.checks import brief, checked_name
from lqdsl.model.expressions import Parameter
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


def advice(start: str) -> str:
    """How to declare it."""
    return f"Declare the initial state as lq.Waypoint(0, lq.Parameter({start!r}, x0))"
