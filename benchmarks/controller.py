"""``lq.Controller`` beside MPC written by hand: ``python benchmarks/controller.py [PLANT ...]``.

Each loop runs on its own model, by the exact flow. A step's time is the least over the repeats of the loop, which
the contenders take in turns. The excess and the cost are computed here, from the applied controls alone.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import sys
import time
import tracemalloc

import numpy as np
from controller_peers import PLANTS, dense_daqp, sparse_osqp
from scipy import linalg
from timing import verdict

import lqdsl as lq

REPEATS, LONG_RUN = 9, 100_000


def problem_of(plant):
    system = lq.System(plant.A, plant.B)
    return lq.Problem(
        system,
        horizon=plant.periods * plant.period,
        cost=lq.Cost(Q=plant.Q, R=plant.R, Qf=plant.to_go),
        waypoints=[lq.Waypoint(0, lq.Parameter("start", np.zeros(plant.n)))],
        constraints=[system.x >= plant.lowest, system.x <= plant.highest, abs(system.u) <= plant.strongest],
        hold=plant.period,
    )


CONTENDERS = {
    "lq.Controller": lambda plant: lq.Controller(problem_of(plant)).step,
    "DAQP, safe rows": lambda plant: dense_daqp(plant, safe=True),
    "DAQP, samples only": lambda plant: dense_daqp(plant, safe=False),
    "OSQP 1e-3, samples only": sparse_osqp,
}


def fly(plant, build):
    """The seconds of the set-up and of each step, and [x; u] at the start of each period."""
    began = time.perf_counter()
    step = build(plant)
    seconds, stages, x = [time.perf_counter() - began], [], plant.start
    for _ in range(plant.steps):
        began = time.perf_counter()
        u = step(x)
        seconds.append(time.perf_counter() - began)
        stages.append(np.append(x, u))
        x = plant.flow @ stages[-1]
    return seconds, np.array(stages)


def excess_and_cost(plant, stages):
    """The worst excess at 400 times of each period, as a share of that state's larger bound; and the cost."""
    flows = [linalg.expm(s * plant.generator)[: plant.n] for s in np.linspace(0, plant.period, 400)]
    x = stages @ np.transpose(flows, (0, 2, 1))
    beyond = np.maximum(x - plant.highest, plant.lowest - x) / np.maximum(plant.highest, -plant.lowest)
    return max(beyond.max(), 0.0), np.sum(stages @ plant.weight * stages) + x[-1, -1] @ plant.to_go @ x[
        -1, -1
    ]


def compare(name):
    plant, figures = PLANTS[name], {}
    runs = [{who: fly(plant, build) for who, build in CONTENDERS.items()} for _ in range(REPEATS)]
    print(f"{name:26}{'set-up ms':>10}{'median ms':>11}{'slowest ms':>12}{'excess':>10}{'cost':>14}")
    for who in CONTENDERS:
        setup, *steps = 1e3 * np.min([run[who][0] for run in runs], axis=0)
        figures[who] = (np.median(steps), max(steps), *excess_and_cost(plant, runs[0][who][1]))
        print("  {:24}{:10.1f}{:11.4f}{:12.4f}{:10.1e}{:14.6f}".format(who, setup, *figures[who]))
    ours, safe, _, osqp = figures.values()
    verdict("median against safe DAQP", ours[0] / safe[0], 3, at_least=False)
    verdict("slowest step against safe DAQP", ours[1] / safe[1], 3, at_least=False)
    verdict("median against OSQP", ours[0] / osqp[0], 1, at_least=False)
    verdict("excess", ours[2], 1e-9, at_least=False)
    verdict("cost above safe DAQP's, %", 100 * (ours[3] / safe[3] - 1), 0.1, at_least=False)


def resident_bytes():
    with open("/proc/self/statm", encoding="ascii") as stream:
        return int(stream.read().split()[1]) * os.sysconf("SC_PAGE_SIZE")


def memory(name):
    """The growth over a long run, in which the loop starts again whenever it has ended."""
    plant, sizes = PLANTS[name], []
    controller = lq.Controller(problem_of(plant))
    if sys.platform != "linux":  # then only what Python allocates is seen
        tracemalloc.start()
    for step in range(LONG_RUN + 1000):
        if step % plant.steps == 0:
            x = plant.start
        x = plant.flow @ np.append(x, controller.step(x))
        if step % 1000 == 999:
            sizes.append(tracemalloc.get_traced_memory()[0] if tracemalloc.is_tracing() else resident_bytes())
    verdict(f"{name}: MB gained in {LONG_RUN} steps", (sizes[-1] - sizes[0]) / 1e6, 1, at_least=False)


if __name__ == "__main__":
    for chosen in sys.argv[1:] or PLANTS:
        compare(chosen)
        memory(chosen)
