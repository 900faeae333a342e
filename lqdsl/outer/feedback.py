"""Feedbacks to try when the user gives none: regulators of rising gain, ranked by how much of the limits they take."""

import contextlib

import numpy as np
from scipy import linalg

from lqdsl.arrays import Floats
from lqdsl.check.reach import reach_at
from lqdsl.check.tube import limited_rates
from lqdsl.errors import SolverError
from lqdsl.form.deviation import deviation_of, point_rows
from lqdsl.form.standard import StandardForm
from lqdsl.form.trajectory import Trajectory
from lqdsl.numerics.transition import growth_rate

_TIMES = 129  # at which the plan and the data are sampled
_STEPS = (
    128  # of the horizon: without a hold, the regulator is designed for this period, which caps its bandwidth
)
_INPUT_WEIGHTS = 10.0 ** np.arange(2, -5, -1)
_IDLE = 0.03  # what a retreat counts for where the plan has room for it, against one that the plan must give way to


def feedbacks(form: StandardForm, plan: Trajectory) -> list[Floats]:
    """Best first, given the optimum without a disturbance."""
    n, m = form.n, form.m
    used = [index for index in range(m - len(form.rates)) if index not in limited_rates(form)]
    if not used or (form.hold is not None and form.hold.order):
        return [np.zeros((m, n))]
    times = np.linspace(0.0, form.horizon, _TIMES)
    rows, slack, room = _limits(form, plan)
    mean = form.dynamics(times).mean(axis=0)
    A, B = mean[:, :n], mean[:, n:-1][:, used]
    step = form.horizon / _STEPS if form.hold is None else float(np.median(np.diff(form.hold.times)))
    if form.hold is None:
        step = (
            min(step, 1 / (growth_rate(form.dynamics.columns(slice(n))) + 1e-300))
            if _is_unstable(A)
            else step
        )

    # Each limit weighs as one over its room squared, and each variable a little, by how far it moves or is moved.
    sizes = np.ptp(plan(times), axis=0)
    E = np.concatenate([item.matrix(times) for item in form.disturbances], axis=2)
    pushed = linalg.expm(A * min(step * 8, form.horizon)) @ np.abs(E).max(axis=0) * step * 8
    sizes[:n] += np.abs(pushed).sum(axis=1)
    sizes[:n] = np.where(sizes[:n] > 0, sizes[:n], sizes[:n].max() or 1.0)
    sizes[n:][used] += 1 / (np.abs(B / sizes[:n, None]).max(axis=0) * form.horizon + 1e-150)
    limited = (rows / room[:, None]).T @ (rows / room[:, None])
    R = np.diag(limited.diagonal()[n:][used] + sizes[n:][used] ** -2.0)
    gains = [np.zeros((m, n))] + ([] if form.tail is None else [form.tail.gain])
    for others in (1.0, 1e-3):
        Q = limited[:n, :n] + others * np.diag(sizes[:n] ** -2.0)
        for weight in _INPUT_WEIGHTS:
            gains.append(np.zeros((m, n)))
            gains[-1][used] = _regulator(
                A, B, Q, weight * R, step, form.horizon if form.tail is None else 1e3 * form.horizon
            )
            gains[-1][:, n - form.variables :] = 0.0

    rows, slack, room = (
        np.vstack([rows, np.eye(n + m)[:n]]),
        np.append(slack, np.full(n, np.inf)),
        np.append(room, n * sizes[:n]),
    )
    scores = np.full(len(gains), np.inf)
    for index, K in enumerate(gains):
        with contextlib.suppress(SolverError, np.linalg.LinAlgError):
            r = reach_at(deviation_of(form, K), np.array([form.horizon]), rows[None], 0.1)[1]
            lasts = form.tail is None or not _is_unstable(A - mean[:, n:-1] @ K, -1e-9)
            scores[index] = ((np.maximum(r - slack, 0.0) + _IDLE * r) / room).sum() if lasts else np.inf
    return [gains[index] for index in np.argsort(scores) if np.isfinite(scores[index])] or gains[:1]


def _is_unstable(A: Floats, share: float = 1e-6) -> bool:
    rates = np.linalg.eigvals(A)
    return bool(rates.real.max() >= share * np.abs(rates).max() + np.sign(share) * 1e-300)


def _limits(form: StandardForm, plan: Trajectory) -> tuple[Floats, Floats, Floats]:
    """Each row on [x; u] where the plan comes closest to it; its slack there; and its largest slack, or its size."""
    found = [(np.zeros((0, form.n + form.m)), np.zeros(0), np.zeros(0))]
    parts = [part for region in form.regions for part in region.parts]
    for path in (*form.paths, *parts):
        times = np.linspace(*path.window, _TIMES)
        rows = path.rows(times)
        g = (rows[..., :-1] @ plan(times)[..., None])[..., 0] + rows[..., -1]
        slack = (
            np.broadcast_to(-(g[:, :1] + np.linalg.norm(g[:, 1:], axis=1, keepdims=True)), g.shape)
            if path.cone
            else -g
        )
        room = np.abs(g).max() if path.cone else np.abs(g).max(axis=0)
        closest, own = slack.argmin(axis=0), np.arange(g.shape[1])
        found.append(
            (
                rows[closest, own, :-1],
                slack[closest, own] * (path not in parts),
                np.broadcast_to(room, own.shape),
            )
        )
    moves = np.ptp(plan(np.linspace(0.0, form.horizon, _TIMES)), axis=0)
    for point in (point for point in form.points if point.sense != "equal"):
        rows = point_rows(point, form.m)
        g = point.offset + np.einsum("jkv,jv->k", rows, plan(point.times))
        found.append((rows[-1], np.abs(g) * (point.sense == "below"), np.abs(rows[-1]) @ moves + np.abs(g)))
    rows, slack, room = map(np.concatenate, zip(*found, strict=True))
    return rows[room > 0], slack[room > 0].clip(0.0), room[room > 0]


def _regulator(A: Floats, B: Floats, Q: Floats, R: Floats, step: float, span: float) -> Floats:
    """The first gain of the sampled regulator over about this span, by doubling. It exists for any A and B."""
    n, m = B.shape
    flow = linalg.expm(step * np.block([[A, B], [np.zeros((m, n + m))]]))
    A, B = flow[:n, :n], flow[:n, n:]
    F, G, P = A, B @ np.linalg.solve(R, B.T), Q
    for _ in range(int(np.log2(max(span / step, 1.0))) + 1):
        shrunk, spread = np.split(np.linalg.solve(np.eye(n) + G @ P, np.hstack([F, G])), 2, axis=1)
        F, G, P = F @ shrunk, G + F @ spread @ F.T, P + F.T @ P @ shrunk
    return np.asarray(np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A))
