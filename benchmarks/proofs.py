"""How long a proof takes: at 60 states, and as the cells grow in number. Run ``python benchmarks/proofs.py``."""

import tempfile
import time
from pathlib import Path

import numpy as np
from timing import verdict

import lqdsl as lq


def chain(masses=30, forces=3):
    """Damped unit masses and springs between two walls, with bounded forces on the first few."""
    unit = np.eye(masses)
    springs = np.eye(masses, k=1) + np.eye(masses, k=-1) - 2 * unit
    system = lq.System(
        np.block([[0 * unit, unit], [springs, -0.1 * unit]]), np.eye(2 * masses, forces, -masses)
    )
    start, limit = lq.Waypoint(0, np.eye(2 * masses)[0]), abs(system.u) <= 0.1
    return lq.Problem(system, horizon=20, cost=lq.Cost(Q=1, R=1), waypoints=[start], constraints=[limit])


def shuttle(turns):
    """A cart follows a square wave under limits on its speed and its force, so the cells grow with the turns."""
    cart = lq.System([[0, 1], [0, 0]], [0, 1])
    goal = lq.table(4.0 * np.arange(turns + 1), np.arange(turns + 1) % 2, "hold")
    cost = lq.Cost.integral((cart.x[0] - goal) ** 2) + lq.Cost(R=0.01)
    limits = [abs(cart.x[1]) <= 0.6, abs(cart.u) <= 1]
    return lq.Problem(
        cart, horizon=4 * turns, cost=cost, waypoints=[lq.Waypoint(0, [0, 0])], constraints=limits
    )


def measure(name, problem, folder):
    """Seconds of this process for the proof, the better of two; and the cells."""
    began, solution, times = time.process_time(), problem.solve(), []
    solving, path = time.process_time() - began, Path(folder, "certificate.json")
    for _ in range(2):
        began = time.process_time()
        proof = solution.prove(path)
        times.append(time.process_time() - began)
    assert proof.holds, proof.unproved
    cells = len(solution.knots) - 1
    print(
        f"| {name} | {cells} | {solving:.2f} | {min(times):.2f} | {path.stat().st_size / 1e6:.1f} |",
        flush=True,
    )
    return min(times), cells


def main():
    print("| Problem | Cells | Solve, s | Proof, s | File, MB |\n|---|--:|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as folder:
        large = measure("A chain of 60 states", chain(), folder)[0]
        few, _, many = (measure(f"A cart, {turns} turns", shuttle(turns), folder) for turns in (5, 20, 80))
    verdict("\nSeconds for a proof at 60 states", large, 5, at_least=False)
    verdict(
        "Time for each cell, most against fewest cells",
        many[0] / many[1] * few[1] / few[0],
        1.5,
        at_least=False,
    )


if __name__ == "__main__":
    main()
