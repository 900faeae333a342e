"""Limits that hold for all time on an infinite horizon.

Imposing them up to any finite time is a relaxation, so its lower bound and its infeasibility carry over. Its
trajectory is safe for ever if the regulator that follows keeps them too.
"""

import attrs
import numpy as np
from scipy import linalg

from lqdsl.arrays import Floats
from lqdsl.check.tube import Tube
from lqdsl.form.standard import StandardForm
from lqdsl.form.trajectory import Trajectory
from lqdsl.numerics import gramian


def extended(form: StandardForm, horizon: float) -> StandardForm:
    """The form in which the regulator takes over no sooner than this."""
    if form.tail is None or not form.tail.lasting or horizon <= form.horizon:
        return form
    paths = [
        attrs.evolve(path, window=(path.window[0], horizon)) if path.name in form.tail.lasting else path
        for path in form.paths
    ]
    return attrs.evolve(form, horizon=horizon, paths=tuple(paths))


def slacks_ever_after(form: StandardForm, plan: Trajectory | Floats, tube: Tube | None) -> dict[str, float]:
    """For each lasting limit, a bound on its slack under the regulator that follows a plan, or a state."""
    if (tail := form.tail) is None:
        return {}
    slacks, state = {}, plan(np.array(form.horizon))[: form.n] if isinstance(plan, Trajectory) else plan
    for path in (path for path in form.paths if path.name in tail.lasting):
        rows, offsets = path.rows.coefficients[0, 0, :, :-1], path.rows.coefficients[0, 0, :, -1]
        swings = gramian.largest_values(
            tail.closed_loop, state, rows @ np.vstack([np.eye(form.n), -tail.gain])
        )
        if tube is not None and path.name in tube.paths:
            F, E = tube.deviation.F.coefficients[0, 0], tube.deviation.E.coefficients[0, 0]
            swings += tube.paths[path.name](np.array(form.horizon))[1]
            swings += gramian.areas(F, linalg.expm(F * form.horizon) @ E, rows @ tube.deviation.C)
        g = offsets + swings
        slack = -(g[0] + np.linalg.norm(np.abs(offsets[1:]) + swings[1:])) if path.cone else -g.max()
        slacks[path.name] = float(np.nan_to_num(slack, nan=-np.inf, neginf=-np.inf))
    return slacks
