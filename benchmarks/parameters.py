"""A controller's step with new prices, and with a new model: ``python benchmarks/parameters.py``.

The contenders take each step in turns, from the same state. Times are medians of the processor's time.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import time
from functools import partial

import attrs
import numpy as np
from controller_peers import PLANTS, dense_daqp
from timing import verdict

import lqdsl as lq


def timed(job, repeats=1):
    began = time.process_time()
    for _ in range(repeats):
        result = job()
    return (time.process_time() - began) / repeats, result


def battery(price):
    store = lq.System(-0.002, 1)
    (charge,), (power,) = store.x, store.u
    return lq.Problem(
        store,
        horizon=24,
        hold=0.25,
        cost=lq.Cost.integral(lq.table(np.arange(96) / 4, price, "hold") * power + 0.02 * power**2),
        waypoints=[lq.Waypoint(0, lq.Parameter("start", [2]))],
        constraints=[charge >= 0.5, charge <= 8, abs(power) <= 2],
    )


def prices():
    """A battery over 96 periods. The plain controller has the same prices written in."""
    x, times = np.array([2.0]), []
    priced = lq.Controller(battery(lq.Parameter("price", np.zeros(96))))
    for shift in range(20):
        price = 0.2 + 0.1 * np.sin((np.arange(96) + shift) / 8)
        plain = lq.Controller(battery(price))
        steps = (partial(priced.step, x, price=price), partial(plain.step, x))
        assert np.allclose(*(step() for step in steps), atol=1e-6)
        times += [[timed(step, 20)[0] for step in steps] for _ in range(10)]
    ours, plain = np.median(times, axis=0)
    print(f"with prices {1e6 * ours:.0f} µs, plain {1e6 * plain:.0f} µs")
    verdict("a step with prices, against a plain one", ours / plain, 1.5, at_least=False)


def models():
    """The quadrotor, whose drag and thrust change at each of 60 steps."""
    plant = PLANTS["quadrotor"]
    system = lq.System(lq.Parameter("A", plant.A), lq.Parameter("B", plant.B))
    problem = lq.Problem(
        system,
        horizon=plant.periods * plant.period,
        hold=plant.period,
        cost=lq.Cost(Q=plant.Q, R=plant.R, Qf=plant.to_go),
        waypoints=[lq.Waypoint(0, lq.Parameter("start", plant.start))],
        constraints=[abs(system.x) <= plant.highest, abs(system.u) <= plant.strongest],
    )
    controller, x, times, apart = lq.Controller(problem), plant.start, [], []

    def by_hand(x, A, B, safe):
        changed = attrs.evolve(plant, A=A, B=B)
        vars(changed)["to_go"] = plant.to_go
        return dense_daqp(changed, safe=safe)(x)

    for k in range(1, 61):
        A, B = plant.A - 0.005 * k * np.diag(np.isin(range(12), [6, 7, 8])), plant.B * (1 - 0.002 * k)
        jobs = [partial(controller.step, x, A=A, B=B), *(partial(by_hand, x, A, B, s) for s in (True, False))]
        seconds, (u, safe, _) = zip(*map(timed, jobs), strict=True)
        assert controller.guaranteed
        times.append(seconds)
        apart.append(np.abs(u - safe).max())
        x = attrs.evolve(plant, A=A, B=B).flow @ np.append(x, u)
    ours, safe, plain = np.median(times, axis=0)
    print(f"lqdsl {1e3 * ours:.1f} ms, safe rows {1e3 * safe:.1f} ms, samples only {1e3 * plain:.1f} ms")
    print(f"the controls differ from those of the safe rows by a median of {np.median(apart):.1e}")
    verdict("against condensing by hand, with safe rows", ours / safe, 3, at_least=False)
    verdict("against condensing by hand, at the samples only", ours / plain, 3, at_least=False)


if __name__ == "__main__":
    prices()
    models()
