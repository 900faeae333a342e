"""Feedbacks to try when the user gives none: regulators of rising gain, ranked by how much of the limits they take."""

import itertools

import numpy as np
from scipy import linalg

from lqdsl.arrays import Floats
from lqdsl.check.tube import limited_rates
from lqdsl.errors import SolverError, or_else
from lqdsl.form.deviation import deviation_of, point_rows
from lqdsl.form.standard import StandardForm
from lqdsl.form.trajectory import Trajectory
from lqdsl.numerics import enclosure
from lqdsl.numerics.reach import reach_at
from lqdsl.numerics.transition import growth_rate

_TIMES = 129  # at which the plan and the data are sampled
# Without a hold, the regulators are designed for so many periods on the horizon, which caps their bandwidth.
_PERIODS = 128
_INPUT_WEIGHTS, _STATE_WEIGHTS = 10.0 ** np.arange(2, -5, -1), (1.0, 1e-3)  # against the limits'
_IDLE = 0.03  # what a retreat counts for where the plan has room for it, against one that it must give way to


def feedbacks(form: StandardForm, plan: Trajectory) -> list[Floats]:
    """Best first, given the optimum without a disturbance."""
    n, m = form.n, form.m
    barred = {*limited_rates(form), *_in_equalities(form)}
    used = [index for index in range(m - len(form.rates)) if index not in barred]
    gains = [np.zeros((m, n))]
    if not used or (form.hold is not None and form.hold.order):
        return gains
    rows, slack, room = _limits(form, plan)
    A, B, E, periods = _sampled(form)
    B = B[:, used]

    # Each limit weighs as one over its room squared, and each variable by how far it moves or is pushed.
    sizes = np.ptp(plan(np.linspace(0.0, form.horizon, _TIMES)), axis=0)
    states = sizes[:n] + sum(np.abs(np.linalg.matrix_power(A, k) @ E).sum(axis=1) for k in range(8))
    states = np.where(states > 0, states, states.max() or 1.0)
    inputs = sizes[n:][used] + 1 / (np.abs(B / states[:, None]).max(axis=0) * periods + 1e-150)
    limited = (rows / room[:, None]).T @ (rows / room[:, None])
    R = np.diag(limited.diagonal()[n:][used] + inputs**-2.0)
    for weight, others in itertools.product(_INPUT_WEIGHTS, _STATE_WEIGHTS):
        Q, K = limited[:n, :n] + others * np.diag(states**-2.0), np.zeros((m, n))
        with or_else("another feedback", np.linalg.LinAlgError):
            K[used] = _regulator(A, B, Q, weight * R, periods * (1 if form.tail is None else 1e3))
            K[:, n - form.variables :] = 0.0
            gains += [K] if np.isfinite(K).all() else []
    if form.tail is not None:
        F, G = np.split(form.dynamics.coefficients[0, 0, :, :-1], [n], axis=1)
        gains = [K for K in (form.tail.gain, *gains) if np.linalg.eigvals(F - G @ K).real.max() < 0]

    rows, slack = np.vstack([rows, np.eye(n, n + m)]), np.append(slack, np.full(n, np.inf))
    scores, room = np.full(len(gains), np.inf), np.append(room, n * states)
    # Unless the loop is constant, the work on its tube grows with the square of its rate.
    affordable = _PERIODS + 2 * growth_rate(form.dynamics.columns(slice(n))) * form.horizon
    for index, K in enumerate(gains):
        with or_else("another feedback", SolverError, np.linalg.LinAlgError):
            deviation = deviation_of(form, K)
            if (
                K.any()
                and not deviation.is_convolution
                and growth_rate(deviation.F) * form.horizon > affordable
            ):
                continue
            r = reach_at(deviation, np.array([form.horizon]), rows[None], 0.1)[1]
            scores[index] = ((np.maximum(r - slack, 0.0) + _IDLE * r) / room).sum()
    return [gains[index] for index in np.argsort(scores) if np.isfinite(scores[index])] or gains[:1]


def _in_equalities(form: StandardForm) -> list[int]:
    """The inputs that a hard equality involves, which leaves no room for a correction."""
    found = np.zeros(form.m, bool)
    for path in (path for path in form.paths if path.penalty is None and not path.cone):
        rows = path.rows(np.array(np.mean(path.window)))
        found |= rows[(rows[:, None] == -rows).all(axis=2).any(axis=1), form.n : -1].any(axis=0)
    return list(np.flatnonzero(found).tolist())


def _sampled(form: StandardForm) -> tuple[Floats, Floats, Floats, float]:
    """A, B and about E over one period, for the system's mean in time; and the number of periods."""
    n, times = form.n, np.linspace(0.0, form.horizon, _TIMES)
    plant = (form.jumps or form.dynamics)(times).mean(axis=0)[:, :-1]
    E = np.abs(np.concatenate([item.matrix(times) for item in form.disturbances], axis=2)).max(axis=0)
    if form.hold is not None:
        step = float(np.median(np.diff(form.hold.times)))
    else:  # an unstable mode has to be caught well within its time constant
        step = 1 / max(_PERIODS / form.horizon, 8 * float(np.linalg.eigvals(plant[:, :n]).real.max()))
    if form.jumps is None:
        plant, E = linalg.expm(step * np.pad(plant, ((0, form.m), (0, 0))))[:n], step * E
    return plant[:, :n], plant[:, n:], E, form.horizon / step


def _limits(form: StandardForm, plan: Trajectory) -> tuple[Floats, Floats, Floats]:
    """Each row on [x; u] where the plan comes closest to it; its slack there; and its largest slack, or its size."""
    found = [(np.zeros((0, form.n + form.m)), np.zeros(0), np.zeros(0))]
    parts = [part for region in form.regions for part in region.parts]
    for path in (*form.paths, *parts):
        times = np.linspace(*path.window, _TIMES)
        rows = path.rows(times)
        g = (rows[..., :-1] @ plan(times)[..., None])[..., 0] + rows[..., -1]
        slack, room = -g, np.abs(g).max(axis=0)
        if path.cone:
            slack[:], room[:] = -enclosure.excess(g)[:, None], room.max()
        closest, own = slack.argmin(axis=0), np.arange(g.shape[1])
        found.append((rows[closest, own, :-1], slack[closest, own] * (path not in parts), room))
    moves = np.ptp(plan(np.linspace(0.0, form.horizon, _TIMES)), axis=0)
    for point in (point for point in form.points if point.sense != "equal"):
        rows = point_rows(point, form.m)
        g = point.offset + np.einsum("jkv,jv->k", rows, plan(point.times))
        found.append((rows[-1], np.abs(g) * (point.sense == "below"), np.abs(rows[-1]) @ moves + np.abs(g)))
    rows, slack, room = map(np.concatenate, zip(*found, strict=True))
    return rows[room > 0], slack[room > 0].clip(0.0), room[room > 0]


def _regulator(A: Floats, B: Floats, Q: Floats, R: Floats, periods: float) -> Floats:
    """The first gain of the regulator over about so many periods, by doubling. It exists for any A and B."""
    F, G, P = A, B @ np.linalg.solve(R, B.T), Q
    for _ in range(int(np.log2(max(periods, 1.0))) + 1):
        shrunk, spread = np.split(np.linalg.solve(np.eye(len(A)) + G @ P, np.hstack([F, G])), 2, axis=1)
        F, G, P = F @ shrunk, G + F @ spread @ F.T, P + F.T @ P @ shrunk
    return np.asarray(np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A))
