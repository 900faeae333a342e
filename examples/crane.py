"""Carry a load 12 m with an overhead crane, whose swing stays within 3° in any wind up to a bound.

The drive follows the plan with a feedback that lqdsl chooses, four times a second. Units are metres, seconds
and radians.
"""

import numpy as np

import lqdsl as lq

GRAVITY, ROPE = 9.81, 6.0
WIND = 0.07  # m/s²: the most that a gust accelerates the load

crane = lq.System(
    A=[[0, 1, 0, 0], [0, 0, 0, 0], [0, 0, 0, 1], [0, 0, -GRAVITY / ROPE, 0]],
    B=[0, 1, 0, -1 / ROPE],
    states=["trolley", "speed", "swing", "swing_rate"],
    inputs=["drive"],
)

problem = lq.Problem(
    crane,
    horizon=15.0,
    hold=0.25,
    cost=lq.Cost(R=1.0),
    waypoints=[lq.Waypoint(0, [0, 0, 0, 0], name="start"), lq.Waypoint(15, [12, 0, 0, 0], name="end")],
    constraints=[
        lq.PathConstraint(abs(crane.x["swing"]) <= np.radians(3), name="swing"),
        lq.PathConstraint(abs(crane.x["speed"]) <= 1.2, name="speed"),
        lq.PathConstraint(abs(crane.u) <= 0.7, name="drive"),
    ],
    disturbances=[lq.Disturbance([0, 0, 0, 1 / ROPE], WIND, name="wind")],
)

if __name__ == "__main__":
    import matplotlib.pyplot as plt

    solution = problem.solve()
    print(solution)
    solution.plot(
        {"speed (m/s)": "speed", "swing (°)": 180 / np.pi * crane.x["swing"], "drive (m/s²)": "drive"}
    )
    plt.show()
