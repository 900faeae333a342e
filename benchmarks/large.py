"""Large problems, each measured in a process of its own so that its peak memory is its own.

``python benchmarks/large.py boxed_chain 60`` solves one, and prints its figures as JSON.
"""

import json
import math
import resource
import subprocess
import sys
import time

import attrs
import numpy as np
from timing import peak_gigabytes

import lqdsl as lq

TIME_LIMIT = 300.0
ADDRESS_SPACE = 6 * 2**30  # so that a solve which needs too much fails, and the machine does not swap


def boxed_chain(states):
    """Damped masses between two walls. Each has its own force, and the forces saturate."""
    unit = np.eye(states // 2)
    springs = np.eye(len(unit), k=1) + np.eye(len(unit), k=-1) - 2 * unit
    chain = lq.System(np.block([[0 * unit, unit], [springs, -0.1 * unit]]), np.vstack([0 * unit, unit]))
    start = np.pad(np.random.default_rng(0).uniform(-1, 1, len(unit)), (0, len(unit)))
    return lq.Problem(
        chain,
        horizon=10,
        cost=lq.Cost(Q=1, R=1),
        waypoints=[lq.Waypoint(0, start)],
        constraints=[lq.PathConstraint(abs(chain.u) <= 0.3), lq.PathConstraint(abs(chain.x) <= 3)],
    )


def _trip(limits, stops=()):
    """A cart goes from rest to rest, 1 m in 2 s. ``limits`` makes constraints of its speed."""
    cart = lq.System([[0, 1], [0, 0]], [0, 1])
    ends = [lq.Waypoint(0, [0, 0]), lq.Waypoint(2, [1, 0])]
    return lq.Problem(
        cart, horizon=2, cost=lq.Cost(R=1), waypoints=[*ends, *stops], constraints=limits(cart.x[1])
    )


def windows(count):
    """Speed zones, each with a random limit."""
    edges, levels = np.linspace(0, 2, count + 1), np.random.default_rng(0).uniform(0.65, 0.7, count)
    return _trip(
        lambda v: [lq.PathConstraint(v <= levels[i], during=(edges[i], edges[i + 1])) for i in range(count)]
    )


def table_breaks(count):
    times = np.linspace(0, 2, count)
    return _trip(lambda v: [lq.PathConstraint(v <= lq.table(times, 0.7 + 0.01 * np.sin(times)))])


def waypoints(count):
    """Positions on the way, along a path whose top speed is just within the limit."""
    times = np.linspace(0, 2, count + 2)[1:-1]
    stops = [lq.Waypoint(t, [(1 - np.cos(np.pi * t / 2)) / 2, None]) for t in times]
    return _trip(lambda v: [lq.PathConstraint(v <= 0.79)], stops)


def heated_room(hours):
    """A room in kelvin, watts and seconds, under hourly weather. It may cool down at night."""
    hour = np.arange(hours + 1)
    seasons, days = np.cos(2 * np.pi * hour / 8760), np.cos(2 * np.pi * hour / 24)
    outdoors = 283 - 9 * seasons - 4 * days + np.random.default_rng(0).normal(size=len(hour))
    room = lq.System([[-100 / 5e6]], [[1 / 5e6]], drift=lq.table(3600 * hour, outdoors[:, None] * 100 / 5e6))
    comfort = lq.table(
        3600 * hour, np.where((hour % 24 >= 7) & (hour % 24 < 22), 293, 289), interpolation="hold"
    )
    return lq.Problem(
        room,
        horizon=3600 * hours,
        cost=lq.Cost(R=1e-9),
        waypoints=[lq.Waypoint(0, [293])],
        constraints=[
            lq.PathConstraint(relation) for relation in (room.x[0] >= comfort, room.u >= 0, room.u <= 5000)
        ],
    )


def daily_caps(days):
    """A battery that trades by the hour, with a cap on each day's discharge."""
    battery, hour = lq.System(-0.001, [[0.95, -1 / 0.95]]), np.arange(24 * days)
    (level,), (charge, discharge) = battery.x, battery.u
    price = lq.table(hour, 0.25 + 0.1 * np.sin(np.pi * hour / 6) + 0.02 * np.sin(hour / 50), "hold")
    caps = [lq.IntegralConstraint(discharge, upper=10, during=(24 * k, 24 * k + 24)) for k in range(days)]
    return lq.Problem(
        battery,
        horizon=24 * days,
        cost=lq.Cost.integral(price * (charge - discharge)),
        waypoints=[lq.Waypoint(0, [5])],
        constraints=[level >= 1, level <= 10, battery.u >= 0, battery.u <= 3, *caps],
        hold=1,
    )


def ramps(periods):
    """A lag that follows a square wave, by a first-order hold under a limit on the input's rate."""
    lag, turns = lq.System(-1, 1), np.arange(0, periods, 50)
    wave = lq.table(np.append(turns, periods) / 10, (-1.0) ** np.arange(len(turns) + 1), "hold")
    return lq.Problem(
        lag,
        horizon=periods / 10,
        cost=lq.Cost.integral((lag.x[0] - wave) ** 2) + lq.Cost(R=0.01),
        waypoints=[lq.Waypoint(0, [0])],
        constraints=[abs(lag.u) <= 2, abs(lq.rate(lag.u)) <= 1.5],
        hold=lq.Hold(0.1, order=1),
    )


_BUILDERS = (boxed_chain, windows, table_breaks, waypoints, heated_room, daily_caps, ramps)
PROBLEMS = {build.__name__: build for build in _BUILDERS}


@attrs.frozen
class Measurement:
    """The seconds and the memory are infinite if the solve failed."""

    seconds: float = math.inf
    gigabytes: float = math.inf
    cells: int = 0
    failure: str = ""

    def __str__(self):
        return self.failure or f"{self.seconds:.3g} s, {self.gigabytes:.2f} GB, {self.cells} cells"


def measure(name, size, python=sys.executable):
    run = subprocess.run([python, __file__, name, str(size)], capture_output=True, text=True, check=False)
    if run.returncode:
        return Measurement(failure=f"failed: {(run.stderr.splitlines() or [f'exit {run.returncode}'])[-1]}")
    return Measurement(**json.loads(run.stdout))


def _measure_here(build, size):
    """The shortest of the runs that start within a second, after a small problem as a warm-up."""
    build(4).solve()
    times = []
    while sum(times) < 1:
        began = time.perf_counter()
        cells = len(build(size).solve(lq.Certified(time_limit=TIME_LIMIT)).knots) - 1
        times.append(time.perf_counter() - began)
    return Measurement(min(times), peak_gigabytes(), cells)


if __name__ == "__main__":
    if sys.platform == "linux" and resource.getrlimit(resource.RLIMIT_AS)[0] == resource.RLIM_INFINITY:
        resource.setrlimit(resource.RLIMIT_AS, (ADDRESS_SPACE, ADDRESS_SPACE))
    print(json.dumps(attrs.asdict(_measure_here(PROBLEMS[sys.argv[1]], int(sys.argv[2])))))
