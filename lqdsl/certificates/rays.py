"""Checking a backend's claim that a program is unbounded."""

import numpy as np

from lqdsl.conic import Status
from lqdsl.errors import UnboundedError
from lqdsl.numerics.saddle import SaddleSystem
from lqdsl.solve.session import Unsolved

_ACCURACY = 1e-7


def unbounded(unsolved: Unsolved) -> UnboundedError | None:
    """The error for a change of the start along which the program's cost falls for ever, once that is checked."""
    if unsolved.result.status is not Status.UNBOUNDED or unsolved.result.x is None:
        return None
    program, layout = unsolved.program.conic(), unsolved.program.layout
    # The nearest direction that has no curvature and keeps the equalities exactly.
    pull = np.full(program.variables, _ACCURACY**2)
    try:
        system = SaddleSystem(program.P, pull, program.A, program.cones.zero)
    except np.linalg.LinAlgError:
        return None
    direction = unsolved.result.x
    for _ in range(2):
        direction = system.solve(pull * direction, np.zeros(program.cones.zero))[0]
        direction /= np.abs(direction).max() + 1e-300
    direction[layout.deviations()] = 0.0
    direction[np.abs(direction) < _ACCURACY] = 0.0
    start, sizes = direction[layout.states[0]] * layout.unit[layout.states[0]], np.abs(direction)
    flat = direction @ (program.P @ direction) <= _ACCURACY**2 * sizes @ (abs(program.P) @ sizes)
    allowed = program.cones.violation(-(program.A @ direction)) <= 10 * _ACCURACY
    if not (flat and allowed and start.any() and program.q @ direction < 0):
        return None
    change = (start / np.abs(start).max()).tolist()
    named = {name: value for name, value in zip(layout.instance.form.states, change, strict=True) if value}
    listed = ", ".join(f"{name}: {value:+.4g}" for name, value in named.items())
    return UnboundedError(
        f"the cost falls without limit as the initial state moves along ({listed}). Fix that part of the "
        "start with a Waypoint, bound it with a constraint, or give it a quadratic cost",
        named,
    )
