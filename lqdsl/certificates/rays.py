"""Checking a backend's claim that a program is unbounded."""

import numpy as np

from lqdsl.arrays import Floats
from lqdsl.conic import Status
from lqdsl.errors import UnboundedError, fall_back
from lqdsl.numerics.saddle import SaddleSystem
from lqdsl.solve.session import Unsolved
from lqdsl.transcription.program import Program

_ACCURACY = 1e-7  # of a backend's direction
_CANCELLED = 1e-10  # of its terms: a smaller sum is the error of that direction, once it is on the equalities


def unbounded(unsolved: Unsolved) -> UnboundedError | None:
    """The error for a change of the start along which the program's cost falls for ever, once that is checked."""
    if unsolved.result.status is not Status.UNBOUNDED or unsolved.result.x is None:
        return None
    program, layout = unsolved.program.conic(), unsolved.program.layout
    # The nearest direction that has no curvature and keeps the equalities exactly.
    pull = np.full(program.variables, _ACCURACY**2)
    try:
        system = SaddleSystem(program.P, pull, program.A, program.cones.zero)
    except np.linalg.LinAlgError as error:
        fall_back("no claim that the cost is unbounded", error)
        return None
    direction = unsolved.result.x
    for _ in range(2):
        direction = system.solve(pull * direction, np.zeros(program.cones.zero))[0]
        direction /= np.abs(direction).max() + 1e-300
    direction[np.abs(direction) < _ACCURACY] = 0.0
    ray = np.append(direction[: layout.one], 0.0) * layout.unit
    if not (start := ray[layout.states[0]]).any() or not falls_along(unsolved.program, ray):
        return None
    change = (start / np.abs(start).max()).tolist()
    named = {name: value for name, value in zip(layout.instance.form.states, change, strict=True) if value}
    listed = ", ".join(f"{name}: {value:+.4g}" for name, value in named.items())
    return UnboundedError(
        f"the cost falls without limit as the initial state moves along ({listed}). Fix that part of the "
        "start with a Waypoint, bound it with a constraint, or give it a quadratic cost",
        named,
    )


def falls_along(program: Program, ray: Floats) -> bool:
    """Whether the cost falls for ever as the start moves as in ``ray``, a change of z, and the states follow.

    Each row is judged against its own terms. A mode that has all but died out, or a far bound, still stops a ray.
    """
    layout, core, mesh, ray = program.layout, program.core, program.layout.mesh, ray.copy()
    ray[layout.deviations()] = 0.0
    for cell, flow in enumerate(mesh.models.step[mesh.kinds, :, : layout.n]):
        before = ray[layout.states[cell]]
        after = flow @ before
        ray[layout.states[cell + 1]] = after * (np.abs(after) > _CANCELLED * np.abs(flow) @ np.abs(before))
    direction = ray[:-1] / layout.unit[:-1]
    sizes, slack, soft = np.abs(direction), -(core.A @ direction), np.isfinite(program.caps)
    excess = core.cones.clip_dual(slack) - slack
    excess[: core.cones.zero] = np.abs(slack[: core.cones.zero])
    allowed = (excess <= 10 * _ACCURACY * abs(core.A) @ sizes)[~soft].all()
    flat = direction @ (core.P @ direction) <= _ACCURACY**2 * sizes @ (abs(core.P) @ sizes)
    if program.integrals is not None:  # nor may a budget's convex terms grow
        roots, paid = program.integrals.roots, program.charged
        flat &= (np.abs(roots @ ray) <= 10 * _ACCURACY * abs(roots) @ np.abs(ray)).all()
        allowed &= (excess <= 10 * _ACCURACY * abs(core.A) @ sizes)[paid].all()
    slope = core.q @ direction + program.caps[soft] @ excess[soft]
    return bool(allowed and flat and slope < -_CANCELLED * np.abs(core.q) @ sizes)
