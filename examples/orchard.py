"""Fly a drone through an orchard, round a barn and past a tractor, without touching any of them in any gust.

The model is a point in the plane whose acceleration is the input. Units are metres and seconds.
"""

import numpy as np

import lqdsl as lq

TREES = [
    (4, 0.5, 1.2),
    (7, -2.4, 1.3),
    (7.5, 2.6, 1.1),
    (10, -0.2, 1.0),
    (13, 2.2, 1.2),
    (13, -3, 1.0),
]  # x, y, radius

drone = lq.System(np.eye(4, k=2), np.eye(4, 2, k=-2), states=["x", "y", "vx", "vy"], inputs=["ax", "ay"])
position, (x, y) = drone.x[:2], drone.x[:2]
tractor = lq.table([0, 12], [[23, -4], [23, 1.5]])

problem = lq.Problem(
    drone,
    horizon=12.0,
    cost=lq.Cost(R=1.0),
    waypoints=[lq.Waypoint(0, [0, 0, 0, 0], name="start"), lq.Waypoint(12, [27, 0, 0, 0], name="end")],
    constraints=[
        *(lq.KeepOut(lq.norm(position - [a, b]) <= r, name=f"tree at ({a}, {b})") for a, b, r in TREES),
        lq.KeepOut(abs(x - 17.5) <= 1.5, abs(y + 1.5) <= 2, name="barn"),
        lq.KeepOut(lq.norm(position - tractor) <= 1, name="tractor"),
        lq.PathConstraint(abs(y) <= 3.8, name="hedges"),
        lq.PathConstraint(abs(drone.u) <= 3, name="acceleration"),
    ],
    disturbances=[lq.Disturbance(drone.B, 0.6, ball=True, name="gusts")],
    feedback=np.kron([3, 3], np.eye(2)),
)

if __name__ == "__main__":
    import matplotlib.pyplot as plt

    solution = problem.solve()
    print(solution)
    _, above = plt.subplots(figsize=(10, 3.6), layout="constrained")
    solution.plot(y, against=x, ax=above)
    above.set(aspect="equal", ylim=(-4.4, 4.4), title="The flight from above, with its tube")
    plt.show()
