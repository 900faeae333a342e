"""Dock with a station in low Earth orbit in 20 minutes, without ever leaving its approach corridor.

The motion relative to the port follows the Clohessy-Wiltshire equations, in metres and seconds.
"""

import numpy as np

import lqdsl as lq

RATE = 0.00113  # rad/s, the station's orbital rate
SLOPE = np.tan(np.radians(10))  # of the corridor's four sides, which meet at the port
THRUST = 7e-4  # m/s², on each axis

A = np.eye(6, k=3)
A[3, 0], A[3, 4], A[4, 3], A[5, 2] = 3 * RATE**2, 2 * RATE, -2 * RATE, -(RATE**2)
chaser = lq.System(
    A,
    B=np.eye(6, 3, k=-3),
    states=["radial", "along", "cross", "radial_speed", "along_speed", "cross_speed"],
    inputs=["radial_thrust", "along_thrust", "cross_thrust"],
)
radial, along, cross = chaser.x[:3]

problem = lq.Problem(
    chaser,
    horizon=1200.0,
    cost=lq.Cost(R=1.0),
    waypoints=[
        lq.Waypoint(0.0, [15, 200, -20, 0.05, 0, -0.05], name="start"),
        lq.Waypoint(1200.0, np.zeros(6), name="port"),
    ],
    constraints=[
        lq.PathConstraint(abs(radial) <= SLOPE * along, name="radial corridor"),
        lq.PathConstraint(abs(cross) <= SLOPE * along, name="cross corridor"),
        lq.PathConstraint(abs(chaser.u) <= THRUST, name="thrust"),
    ],
)

if __name__ == "__main__":
    import matplotlib.pyplot as plt

    solution = problem.solve()
    print(solution)
    solution.plot(["radial_thrust", "along_thrust", "cross_thrust"])
    solution.plot([radial, cross], against=along)
    plt.show()
