"""Inputs without weight whose only limit is a size p that is itself chosen: a ``Variable``, or a peak.

The dual function needs a box for them, which a cap p <= P implies. The capped problem's lower bound then holds
without the cap too, if every trajectory with p = P costs more than a safe one with p < P: the least cost is
convex in p, so it only rises from there.
"""

from collections.abc import Callable

import attrs
import numpy as np

from lqdsl.arrays import Floats, Mask
from lqdsl.errors import InfeasibleError, SolverError
from lqdsl.form.standard import PathRows, PointRows, StandardForm
from lqdsl.numerics.piecewise import Piecewise
from lqdsl.reductions.base import Outcome
from lqdsl.reductions.widening import without

Run = Callable[
    [StandardForm, float, int | None], Outcome
]  # a reduced form, its gap, and a limit on the rounds

_GLANCE = 3  # rounds, for a first safe trajectory
_ROUGH = 1e-3  # the gap at a cap
_ROOM = (1.0, 10.0, 1e3)  # between a size and its cap, in multiples of that size


def sized_limits(form: StandardForm) -> list[PathRows]:
    """Of a reduced form: the hard limits on inputs without a box that constant states, and no others, widen."""
    if not form.singular_times or form.hold is not None:
        return []
    n, moving = form.n, form.dynamics.coefficients.any(axis=(0, 1, 3))
    above, below, sized = np.zeros(form.m, bool), np.zeros(form.m, bool), []
    for path in form.paths:
        rows = path.rows.coefficients
        states, inputs = rows[..., :n], rows[..., n:-1].reshape(-1, form.m)
        if path.penalty is not None or states[..., moving].any():
            continue
        if not states.any():
            above |= inputs.any(axis=0) if path.cone else (inputs > 0).any(axis=0)
            below |= inputs.any(axis=0) if path.cone else (inputs < 0).any(axis=0)
        elif (states <= 0).all() and not states[:, 1:].any() and not (path.cone and states[:, :, 1:].any()):
            sized.append(path)
    return [path for path in sized if path.rows.coefficients[..., n:-1][..., ~(above & below)].any()]


def solve_capped(form: StandardForm, tol: float, run: Run) -> Outcome | None:
    """Solve a form that has such limits. ``None`` if it has none, or if no cap is shown to lose nothing."""
    if not (limits := sized_limits(form)):
        return None
    try:
        if (first := run(form, tol, _GLANCE)).shortfall is None:
            return first
    except (InfeasibleError, SolverError):
        return None
    sizes: Mask = np.any(
        [path.rows.coefficients[..., : form.n].any(axis=(0, 1, 2)) for path in limits], axis=0
    )
    for room in _ROOM:
        start = first.report.trajectory.curve(np.array(0.0))[: form.n]
        caps = sizes * (start + room * np.maximum(np.abs(start), _ROUGH * np.abs(start[sizes]).max() or 1.0))
        boxes = [_implied(path, caps) for path in limits]
        capped = attrs.evolve(form, paths=(*form.paths, *boxes))
        try:
            found = without(run(capped, tol, None), {box.name for box in boxes})
        except (InfeasibleError, SolverError):  # which says nothing of the problem without the cap
            continue
        inside = (found.report.trajectory.curve(np.array(0.0))[: form.n] < caps)[sizes].all()
        if inside and all(
            _costs_more(capped, k, caps[k], found, run) for k in np.flatnonzero(sizes).tolist()
        ):
            return found
    return None


def _implied(path: PathRows, caps: Floats) -> PathRows:
    """The limit with each size at its cap."""

    def capped(rows: Floats) -> Floats:
        rows, n = rows.copy(), len(caps)
        rows[..., -1] += rows[..., :n] @ caps
        rows[..., :n] = 0.0
        return rows

    rows = Piecewise(path.rows.breaks, capped(path.rows.coefficients))
    name = f"the cap on {path.name}"
    return attrs.evolve(path, name=name, rows=rows, exact=lambda times: capped(path.exact(times)), added=True)


def _costs_more(capped: StandardForm, state: int, cap: float, found: Outcome, run: Run) -> bool:
    """Whether it is proven that no trajectory with one size at its cap beats the one that was found."""
    row, one = np.eye(1, capped.n, state)[None], np.ones(1)
    at_cap = PointRows("the cap", "Waypoint", 0 * one, row, -cap * one, "equal", ("",), one, added=True)
    try:
        bound = run(attrs.evolve(capped, points=(*capped.points, at_cap)), _ROUGH, None).lower_bound
    except InfeasibleError:
        return True
    except SolverError:
        return False
    return bound is not None and bound >= found.report.cost
