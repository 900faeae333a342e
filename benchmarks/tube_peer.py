"""Tube MPC without lqdsl, for the plants of ``controller_peers``, and a plant that does its worst to a controller.

The peer tightens each row by what the errors can add under a fixed feedback (Chisci, Rossiter and Zappa, 2001), and
its plans go on under that feedback towards a steady state that they choose. It is one
condensed program for DAQP, started from the last active set. It checks nothing, and its integrals are plain sums.
"""

import time

import daqp
import numpy as np
from scipy import linalg

# Each input is off by up to this share of its limit, and each measured state by up to this much.
ERRORS = {"cart": (0.05, 1e-3), "quadrotor": (0.02, 3e-4), "chain": (0.03, 1e-4)}
SPARE, SAMPLES, PARTS = 1e-3, 400, 20


def period_rows(plant):
    """On a stage: the five Bernstein coefficients of a quartic through each state's motion, and then the inputs.

    Also how far that quartic can be from the motion, by its fifth derivative.
    """
    M, h, n = plant.generator, plant.period, plant.n
    first, last = np.eye(len(M)), linalg.expm(h * M)
    second, fourth = first + h * M / 4, last - h * M @ last / 4
    third = (16 * linalg.expm(h * M / 2) - first - last - 4 * (second + fourth)) / 6
    box = np.append(np.maximum(plant.highest, -plant.lowest), np.full(len(M) - n, plant.strongest))
    error = np.abs(np.linalg.matrix_power(h * M, 5)[:n]) @ linalg.expm(h * np.abs(M)) @ box / (3000 * 20**0.5)
    return np.vstack([*(part[:n] for part in (first, second, third, fourth, last)), first[n:]]), error


def tube_mpc(plant, E, noise):
    """A function from the measured state to the control."""
    (n, m), N, h, F = plant.B.shape, plant.periods, plant.period, plant.flow
    widths = plant.highest - plant.lowest
    Q, R = np.diag(widths**-2.0 + widths.min() ** -2.0 / 10), np.eye(m) / (2 * plant.strongest) ** 2
    P = linalg.solve_discrete_are(F[:, :n], F[:, n:], Q, R)
    K = np.linalg.solve(R + F[:, n:].T @ P @ F[:, n:], F[:, n:].T @ P @ F[:, :n])
    closed, (rows, error) = np.vstack([np.eye(n), -K]), period_rows(plant)

    pulses = np.array([linalg.expm(s * plant.A) @ E for s in h * (np.arange(SAMPLES) + 0.5) / SAMPLES])
    growth = 1.001 * h * np.abs(pulses).sum(axis=2).max(axis=0)
    within = [growth * j / 4 + error * (j > 0) for j in range(5)]
    margins, moved = (
        [np.concatenate([*within, np.zeros(m)]) + np.abs(rows[:, :n]).sum(axis=1) * noise],
        rows @ closed,
    )
    while np.abs(moved).max() > 1e-10:
        pushed = 1.001 * h * np.abs(moved @ pulses).sum(axis=2).mean(axis=0)
        margins.append(margins[-1] + pushed + noise * (np.abs(moved @ F[:, :n]) + np.abs(moved)).sum(axis=1))
        moved = moved @ F @ closed

    # The variables are the measured state, the departures from the feedback, and the steady state.
    steady = linalg.null_space(F - np.eye(n, n + m))
    size = n + N * m + steady.shape[1]
    rest = steady @ np.eye(steady.shape[1], size, n + N * m)
    state, H, blocks, backs = np.eye(n, size), 1e-6 * rest.T @ rest, [rows @ rest], [margins[-1] + SPARE]
    left, k = np.eye(n), 0
    while k <= N or (np.abs(rows @ closed @ left) @ widths).max() >= SPARE:
        stage = closed @ state
        stage[n:] += np.eye(m, size, n + k * m) if k < N else rest[n:] + K @ rest[:n]
        H += 2 * stage.T @ plant.weight @ stage if k < N else 2 * (k == N) * state.T @ plant.to_go @ state
        blocks.append(rows @ stage)
        backs.append(margins[min(k, len(margins) - 1)])
        state, left, k = F @ stage, F @ closed @ left if k >= N else left, k + 1
    A, back = np.vstack(blocks), np.concatenate(backs)
    lowest, highest = (
        np.tile(np.append(np.tile(x, 5), np.full(m, u)), len(blocks))
        for x, u in ((plant.lowest, -plant.strongest), (plant.highest, plant.strongest))
    )
    free = np.abs(A[:, n:]).max(axis=1) > 1e-12
    on_start, lowest, highest, slope = (
        A[free, :n].copy(),
        (lowest + back)[free],
        (highest - back)[free],
        H[n:, :n].copy(),
    )
    model, given = daqp.Model(), (H[n:, n:].copy(), np.zeros(size - n), A[free, n:].copy(), highest, lowest)
    model.setup(*given)
    model.settings = {"primal_tol": 1e-9}

    def step(y, _kept=given):  # DAQP keeps pointers into those arrays
        shift = on_start @ y
        model.update(f=slope @ y, bupper=highest - shift, blower=lowest - shift)
        v, _, flag, _ = model.solve()
        assert flag > 0
        return v[:m] - K @ y

    return step


def fly(plant, E, noise, step, *, seen=slice(None), late=0):
    """The seconds of each step, the worst excess of a state, and the cost.

    The disturbance pushes towards the nearest limit, and may switch 20 times in a period. The noise mostly hides
    that. The controller measures the states ``seen``, and each control acts ``late`` twentieths of a period late.
    """
    (n, m), h, rng = plant.B.shape, plant.period / PARTS, np.random.default_rng(0)
    generator = np.pad(np.hstack([plant.A, plant.B, E]), ((0, m + E.shape[1]), (0, 0)))
    flow, ahead = linalg.expm(h * generator)[:n], linalg.expm(2 * plant.period * generator)[:n, n + m :]
    x, sent, seconds, worst, cost = plant.start, [np.zeros(m)] * late, [], -np.inf, 0.0
    for _ in range(plant.steps):
        outwards = np.sign(2 * x - plant.highest - plant.lowest + 1e-300)
        y = x + noise * (rng.choice([-1, 1], n) if rng.random() < 0.2 else -outwards)
        began = time.process_time()
        u = step(y[seen])
        seconds.append(time.process_time() - began)
        sent += [u] * PARTS
        for _ in range(PARTS):
            beyond = np.maximum(x - plant.highest, plant.lowest - x) / np.maximum(
                plant.highest, -plant.lowest
            )
            nearest, u = beyond.argmax(), sent.pop(0)
            x = flow @ np.concatenate([x, u, np.where(outwards[nearest] * ahead[nearest] < 0, -1.0, 1.0)])
            worst, cost = max(worst, beyond.max()), cost + h * (x @ plant.Q @ x + u @ plant.R @ u)
    return seconds, worst, cost + x @ plant.to_go @ x
