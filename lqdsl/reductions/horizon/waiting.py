"""Whether arriving early implies arriving later. Only then does one infeasible horizon rule out all shorter ones.

It does if the system can rest where it ends. It does too if it can rest where it starts, and nothing depends on
the clock. The test is sufficient, not necessary.
"""

import numpy as np

from lqdsl.arrays import ROUNDING, Floats, Mask
from lqdsl.form.standard import PathRows, StandardForm

_PROJECTIONS = 200


def can_wait(form: StandardForm, least: float) -> bool:
    """For a form on its longest horizon, with no hold, rates or integrals, and a target that does not move."""
    if _can_rest(form, form.horizon, least):
        return True
    whole = (0.0, form.horizon)
    timeless = (
        form.dynamics.is_constant
        and all(path.rows.is_constant and path.window == whole for path in form.paths)
        and all(np.isin(point.times, whole).all() for point in form.points)
    )
    return timeless and _can_rest(form, 0.0, 0.0)


def _can_rest(form: StandardForm, time: float, earliest: float) -> bool:
    """Whether one input keeps every state that matters still, wherever the waypoints at this time leave them."""
    n, state = form.n, _pinned(form, time)
    free, state = np.isnan(state), np.nan_to_num(state)
    # A constant limit on states alone held when the rest began, and keeps its value.
    paths = [
        path
        for path in form.paths
        if not path.rows.is_constant or path.window[0] > earliest or path.rows.coefficients[..., n:-1].any()
    ]
    slopes = form.dynamics.coefficients[:, :, _mattering(form)].reshape(-1, n + form.m + 1)
    if slopes[:, :n][:, free].any() or any(p.rows.coefficients[..., :n][..., free].any() for p in paths):
        return False
    B = slopes[:, n:-1]
    inverse, y = np.linalg.pinv(B), np.concatenate([state, np.zeros(form.m), [1.0]])
    for _ in range(_PROJECTIONS):  # alternately on to the inputs that balance, and on to the worst limit
        for _ in range(2):
            y[n:-1] -= inverse @ (slopes @ y)
        y[n:-1] *= np.abs(y[n:-1]) > ROUNDING * np.abs(y[n:-1]).max()
        if (np.abs(slopes @ y) > ROUNDING * (np.abs(slopes) @ np.abs(y))).any():
            return False
        broken = [found for path in paths if (found := _excess(path, y))[0] > 0]
        if not broken:
            return True
        excess, gradient = broken[0][0], broken[0][1][n:-1]
        step = gradient - inverse @ (B @ gradient)
        if step @ step <= ROUNDING * (gradient @ gradient):
            return False
        y[n:-1] -= 1.5 * excess * step / (step @ step)
    return False


def _pinned(form: StandardForm, time: float) -> Floats:
    """The states that the equalities at one time fix one after the other; NaN for the rest."""
    own = [point for point in form.points if point.sense == "equal" and (point.times == time).all()]
    rows = [pair for point in own for pair in zip(point.matrices.sum(axis=0), point.offset, strict=True)]
    state = np.full(form.n, np.nan)
    for row, offset in rows * len(rows):
        if len(open_ := np.flatnonzero(np.isnan(state) & (row != 0))) == 1:
            state[open_] = -(offset + row @ np.nan_to_num(state)) / row[open_]
    return state


def _mattering(form: StandardForm) -> Mask:
    """The states that a limit or a later waypoint involves, and those that drive them."""
    n, used = form.n, np.zeros(form.n, bool)
    for path in form.paths:
        used |= path.rows.coefficients[..., :n].any(axis=(0, 1, 2))
    for point in form.points:
        if point.times.any():
            used |= point.matrices.any(axis=(0, 1))
    drives = np.asarray(form.dynamics.coefficients[..., :n].any(axis=(0, 1)))
    for _ in range(n):
        used |= drives[used].any(axis=0)
    return used


def _excess(path: PathRows, y: Floats) -> tuple[float, Floats]:
    """A bound on a limit's excess over its rounding at a constant y, at all times; and about its gradient."""
    rows = path.rows.coefficients
    g = rows @ y
    middle, swing = g[:, 0], np.abs(g[:, 1:]).sum(axis=1)  # no Chebyshev polynomial exceeds 1
    rounding = ROUNDING * (np.abs(rows[:, 0]) @ np.abs(y))
    if not path.cone:
        excess = middle + swing - rounding
        piece, row = np.unravel_index(excess.argmax(), excess.shape)
        return float(excess[piece, row]), rows[piece, 0, row]
    norms = np.linalg.norm((np.abs(middle) + swing)[:, 1:], axis=1)
    excess = (middle + swing)[:, 0] + norms - rounding.max(axis=1)
    worst = int(excess.argmax())
    direction = np.append(1.0, middle[worst, 1:] / (norms[worst] or 1.0))
    return float(excess[worst]), direction @ rows[worst, 0]
