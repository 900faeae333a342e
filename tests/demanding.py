"""Two ordinary problems that are hard on a mesh, for the tests and the benchmarks."""

import numpy as np
from scipy import linalg

import lqdsl as lq


def minimum_snap_square():
    """Round a square of 10 m, under norm limits whose directions turn while they are active."""
    drone = lq.System(np.eye(8, k=2), np.eye(8)[:, 6:])
    corners = {6.5: [10, 0], 12.2: [10, 10], 17.9: [0, 10]}
    return lq.Problem(
        drone,
        horizon=24.4,
        cost=lq.Cost(R=1),
        waypoints=[
            *(lq.Waypoint(t, np.zeros(8)) for t in (0, 24.4)),
            *(lq.Waypoint(t, drone.x[:2] == corner) for t, corner in corners.items()),
        ],
        constraints=[lq.PathConstraint(lq.norm(vector) <= 2) for vector in (drone.x[2:4], drone.x[4:6])],
    )


def quadrotor_start():
    """In mid-flight, at its speed limit on three axes. The states are position, attitude, speed and body rate."""
    A, B = np.eye(12, k=6), np.zeros((12, 4))
    A[6, 4], A[7, 3] = 9.81, -9.81
    B[8:] = [[2, 2, 2, 2], [0, 70, 0, -70], [-70, 0, 70, 0], [6, -6, 6, -6]]
    drone, Q = lq.System(A, B), np.diag(np.repeat([10, 1, 1, 0.1], 3))
    start = [
        *(-2.8191920469774696, 1.8192543727261732, -0.6740656792894696),
        *(8.062869255250148e-11, 2.5520791438296595e-11, 0.01995376270684517),
        *(0.9999999999997462, -0.9999999999988316, 0.9999999999949389),
        *(-1.0536373358270635e-07, -8.163359189596952e-08, -0.09060451329521362),
    ]
    box = [10, 10, 10, 0.2, 0.2, 1, 1, 1, 1, 2, 2, 2]
    return lq.Problem(
        drone,
        horizon=1.25,
        cost=lq.Cost(Q=Q, R=1, Qf=linalg.solve_continuous_are(A, B, Q, np.eye(4))),
        waypoints=[lq.Waypoint(0, start)],
        constraints=[lq.PathConstraint(abs(drone.x) <= box), lq.PathConstraint(abs(drone.u) <= 0.5)],
    )
