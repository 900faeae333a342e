"""Robust controllers against a hostile plant: ``python tests/campaigns/hostile.py COUNT [FIRST SEED]``.

Each plant is random, in random units, and may be unstable or ring. Its disturbance switches within the periods, and
pushes towards the nearest limit, which the noise hides. Its goal jumps, and is often out of reach. The motion comes
from the matrix exponential alone.
"""

import collections
import logging
import sys

import attrs
import numpy as np
from scipy import linalg

import lqdsl as lq

PARTS = 12  # of a period: the disturbance may switch at each, and the limits are looked at there
KINDS = ("stable", "unstable", "ringing", "integrating")
SENSORS = ("none", "whole", "partial")


@attrs.define(kw_only=True)
class Loop:
    """x' = Ax + Bu + Ew with |limits @ x| <= 1, |u| <= strongest, and y = Cx within the noise."""

    A: np.ndarray
    B: np.ndarray
    E: np.ndarray
    limits: np.ndarray
    strongest: np.ndarray
    start: np.ndarray
    period: float
    periods: int = 10
    C: np.ndarray | None = None
    noise: np.ndarray | float = 0.0
    start_error: np.ndarray | float = 0.0
    ball: bool = False
    late: int = 0  # the delay, in parts of a period
    order: int = 0
    fastest: np.ndarray | None = None  # the limit on the inputs' rates

    def problem(self):
        system, goal = lq.System(self.A, self.B), lq.Parameter("goal", np.zeros(len(self.limits)))
        outputs = self.limits @ system.x
        limits = [abs(outputs) <= 1, abs(system.u) <= self.strongest]
        limits += [] if self.fastest is None else [abs(lq.rate(system.u)) <= self.fastest]
        sensor = (
            None if self.C is None else lq.Sensor(self.C @ system.x, self.noise, start_error=self.start_error)
        )
        return lq.Problem(
            system,
            horizon=self.periods * self.period,
            cost=lq.Cost.integral(
                lq.sum_squares(outputs - goal) + 0.01 * lq.sum_squares(system.u / self.strongest)
            ),
            waypoints=[lq.Waypoint(0, lq.Parameter("start", self.start))],
            constraints=limits,
            hold=lq.Hold(self.period, order=self.order, delay=self.late * self.period / PARTS),
            disturbances=[lq.Disturbance(self.E, 1, ball=self.ball)],
            sensor=sensor,
        )

    def calmed(self, share):
        return attrs.evolve(
            self, E=share * self.E, noise=share * self.noise, start_error=share * self.start_error
        )


def draw(rng, kind, sensor):
    n, m, period = rng.integers(2 if kind == "ringing" else 1, 6), rng.integers(1, 3), 0.1
    A = rng.normal(size=(n, n)) * rng.choice([0.5, 2])
    A -= (np.linalg.eigvals(A).real.max() + (-rng.uniform(0.2, 2) if kind == "unstable" else 0.3)) * np.eye(n)
    if kind == "ringing":  # up to nearly a whole swing in a period
        A[:2], A[:, :2] = 0.0, 0.0
        A[0, 1] = rng.choice([rng.uniform(3, 25), rng.uniform(38, 56)])
        A[1, :2] = -A[0, 1], -rng.choice([0, 0.2])
    if kind == "integrating":
        A = np.triu(rng.normal(size=(n, n)), 1) + np.eye(n, k=1) * 2
    limits = np.vstack([np.eye(n)[rng.random(n) < 0.7], rng.normal(size=(1, n))]) * rng.uniform(0.3, 1)
    C = {"none": None, "whole": np.eye(n), "partial": rng.normal(size=(rng.integers(1, max(n, 2)), n))}[
        sensor
    ]
    late = rng.choice([0, rng.integers(1, PARTS), rng.integers(PARTS, 3 * PARTS + 1)], p=[0.5, 0.25, 0.25])
    x, u, time = 10 ** rng.uniform(-3, 3, n), 10 ** rng.uniform(-3, 3, m), 10 ** rng.uniform(-2, 2)
    return Loop(
        A=x[:, None] * A / x / time,
        B=x[:, None] * rng.normal(size=(n, m)) * 3 / u / time,
        E=x[:, None] * rng.normal(size=(n, rng.integers(1, 4))) * 0.1 / time,
        limits=limits / x,
        strongest=u,
        start=x * rng.uniform(-0.5, 0.5, n),
        period=period * time,
        periods=int(rng.integers(4, 16)),
        C=None if C is None else C / x,
        noise=0.0 if C is None else rng.choice([0, 0.003, 0.01]) * np.ones(len(C)),
        start_error=x * rng.choice([0, 0.03]) * (sensor == "partial"),
        ball=bool(rng.random() < 0.3),
        late=int(late),
        order=int(not late and rng.random() < 0.2),
        fastest=u * 5 / time if rng.random() < 0.2 else None,
    )


def fitted(loop, **options):
    """The loop with bounds that its tube has room for, and a start that has a plan; and its controller."""
    for _ in range(12):
        try:
            controller = lq.Controller(loop.problem(), **options)
            controller.applied = np.zeros(len(loop.strongest))
            seen = loop.start if loop.C is None else loop.C @ loop.start
            for side in (-1, 1):
                controller.step(
                    seen
                    + side * (loop.noise + np.abs(loop.C) @ loop.start_error if loop.C is not None else 0)
                )
                controller.reset()
                controller.applied = np.zeros(len(loop.strongest))
        except (lq.InfeasibleError, lq.SolverError):
            loop = attrs.evolve(loop.calmed(0.5), start=loop.start / 3)
        else:
            return loop, controller
    return loop, None


def fly(loop, controller, rng, steps=80):
    """The worst excess of the states, as a share of its limit, and what went wrong."""
    (n, m), h, faults = loop.B.shape, loop.period / PARTS, collections.Counter()
    generator = np.zeros((n + 2 * m + loop.E.shape[1],) * 2)  # of [x; u; its slope; w]
    generator[:n], generator[n : n + m, n + m : n + 2 * m] = (
        np.hstack([loop.A, loop.B, 0 * loop.B, loop.E]),
        np.eye(m),
    )
    flow = linalg.expm(h * generator)[:n]
    x, worst = loop.start + loop.start_error * rng.choice([-1, 1], n), -np.inf
    queue, last, w = [(np.zeros(m), np.zeros(m))] * loop.late, np.zeros(m), np.ones(loop.E.shape[1])
    for step in range(steps):
        if step % 20 == 0:
            goal, sly = rng.uniform(-2, 2, len(loop.limits)), rng.random() < 0.7
            ahead = loop.limits @ linalg.expm(rng.choice([0.1, 1, 3]) * loop.period * loop.A) @ loop.E
        nearest = np.abs(loop.limits @ x).argmax()
        y = x if loop.C is None else loop.C @ x
        if loop.C is not None:
            hiding = -np.sign(loop.limits[nearest] @ x) * np.sign(
                loop.limits[nearest] @ np.linalg.pinv(loop.C)
            )
            y = y + loop.noise * (hiding if sly and rng.random() < 0.8 else rng.choice([-1, 1], len(y)))
        try:
            u = controller.step(y, goal=goal)
        except lq.LqdslError:
            faults["no plan"] += 1
            break
        faults["not guaranteed"] += not (controller.guaranteed and controller.recursively_feasible)
        faults["false alarm"] += not controller.consistent
        faults["estimate"] += bool((np.abs(controller.estimate - x) > controller.estimate_error).any())
        slope = (u - last) / loop.period
        faults["limit passed"] += bool((np.abs(u) > loop.strongest * (1 + 1e-12)).any())
        faults["limit passed"] += loop.fastest is not None and bool(
            (np.abs(slope) > loop.fastest * (1 + 1e-12)).any()
        )
        queue += [(last + k * h * slope, slope) if loop.order else (u, 0 * u) for k in range(PARTS)]
        last = u
        for _ in range(PARTS):
            values = loop.limits @ x
            nearest = np.abs(values).argmax()
            w = (
                np.sign(values[nearest]) * ahead[nearest]
                if sly
                else np.where(rng.random(len(w)) < 0.05, -w, w)
            )
            w = w / (np.linalg.norm(w) or 1.0) if loop.ball else np.sign(w)
            x = flow @ np.concatenate([x, *queue.pop(0), w])
            worst = max(worst, np.abs(loop.limits @ x).max() - 1)
    faults["limit passed"] += bool(worst > 1e-12)
    return worst, +faults


def trial(seed):
    """The loop, its worst excess, and its faults."""
    rng = np.random.default_rng(seed)
    loop, controller = fitted(draw(rng, KINDS[seed % 4], SENSORS[seed % 3]))
    return (
        (loop, -np.inf, {"no controller": 1}) if controller is None else (loop, *fly(loop, controller, rng))
    )


class Attempts(logging.Handler):
    def __init__(self, tally):
        super().__init__()
        self.tally = tally

    def emit(self, record):
        self.tally["steps on the last plan"] += getattr(record, "attempt", "") == "the last plan, moved on"


def main(count, first=0):
    tally, excesses = collections.Counter(), []
    logging.getLogger("lqdsl").addHandler(Attempts(tally))
    logging.getLogger("lqdsl").setLevel(logging.INFO)
    for seed in range(first, first + count):
        try:
            loop, worst, faults = trial(seed)
        except lq.ModelError as error:
            loop, worst, faults = None, -np.inf, {"refused": 1}
            print(f"seed {seed}: {error}")
        if faults:
            print(f"seed {seed}: {dict(faults)}, excess {worst:.1e}", flush=True)
        tally.update({f"plants with: {name}": 1 for name in faults})
        if loop is not None:
            tally.update([KINDS[seed % 4], f"sensor: {SENSORS[seed % 3]}", *["delayed"] * bool(loop.late)])
        excesses.append(worst)
    print(*(f"{number:6} {name}" for name, number in sorted(tally.items())), sep="\n")
    print(
        f"worst excess {max(excesses):.1e}; {np.sum(np.array(excesses) > -0.01)} plants came within 1% of a limit"
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
