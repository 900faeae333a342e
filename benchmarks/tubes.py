"""A robust ``lq.Controller`` beside tube MPC written by hand: ``python benchmarks/tubes.py [PLANT ...]``.

Each loop meets the same hostile plant. A step's time is the least over the repeats of the loop, which the
contenders take in turns. The last two measure the positions alone, and act late by one period, and by one and a
half, which splits each period in two.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import sys
import time

import attrs
import numpy as np
from controller import problem_of
from controller_peers import PLANTS
from timing import verdict
from tube_peer import ERRORS, PARTS, fly, tube_mpc

import lqdsl as lq

REPEATS = 5


def ours(plant, E, noise, seen=slice(None), late=0):
    calm = problem_of(plant)
    problem = attrs.evolve(
        calm,
        waypoints=[lq.Waypoint(0, lq.Parameter("start", plant.start))],
        hold=lq.Hold(plant.period, delay=late * plant.period / PARTS),
        disturbances=[lq.Disturbance(E, 1)],
        sensor=lq.Sensor(calm.system.x[seen], noise),
    )
    return lq.Controller(problem).step


def compare(name):
    plant, (share, noise), figures = PLANTS[name], ERRORS[name], {}
    E = share * plant.strongest * plant.B
    contenders = {
        "lq.Controller": (ours, {}),
        "by hand, DAQP": (tube_mpc, {}),
        "observer, delay of 1": (ours, {"seen": slice(plant.n // 2), "late": PARTS}),
        "observer, delay of 1.5": (ours, {"seen": slice(plant.n // 2), "late": 3 * PARTS // 2}),
    }

    def run(build, options):
        began = time.process_time()
        step = build(plant, E, noise, **options)
        setup, (seconds, excess, cost) = time.process_time() - began, fly(plant, E, noise, step, **options)
        return [setup, *seconds], excess, cost

    runs = [{who: run(*each) for who, each in contenders.items()} for _ in range(REPEATS)]
    print(f"{name:26}{'set-up ms':>10}{'median ms':>11}{'slowest ms':>12}{'excess':>10}{'cost':>12}")
    for who in contenders:
        setup, *steps = 1e3 * np.min([each[who][0] for each in runs], axis=0)
        figures[who] = (setup, np.median(steps), max(steps), *runs[0][who][1:])
        print("  {:24}{:10.0f}{:11.3f}{:12.3f}{:10.1e}{:12.4f}".format(who, *figures[who]))
    own, peer, *observing = figures.values()
    verdict("median against the peer", own[1] / peer[1], 2 if name == "cart" else 0.5, at_least=False)
    verdict("cost above the peer's, %", 100 * (own[4] / peer[4] - 1), 1, at_least=False)
    verdict("set-up, s", own[0] / 1e3, 5, at_least=False)
    verdict("excess", max(each[3] for each in (own, *observing)), 0, at_least=False)
    for who, each in zip(list(contenders)[2:], observing, strict=True):
        verdict(f"median with {who}, against without", each[1] / own[1], 1.5, at_least=False)


if __name__ == "__main__":
    for chosen in sys.argv[1:] or PLANTS:
        compare(chosen)
