"""Fly a drone smoothly through three gates and back, within limits on its speed, tilt and height.

A quadrotor can follow any smooth enough path, so the model is a point whose jerk is the input.
Units are metres and seconds.
"""

import numpy as np

import lqdsl as lq

GRAVITY = 9.81  # m/s²
TILT = np.radians(17)
HOME = [0, 0, 1]
GATES = {3.0: [8, 0, 2.4], 5.5: [10, 8, 2.4], 8.5: [0, 9, 2.4]}  # time: position

drone = lq.System(
    A=np.eye(9, k=3),
    B=np.eye(9, 3, k=-6),
    states=["x", "y", "z", "vx", "vy", "vz", "ax", "ay", "az"],
    inputs=["jx", "jy", "jz"],
)
position, velocity, acceleration = drone.x[:3], drone.x[3:6], drone.x[6:]
hovering = [*HOME, *np.zeros(6)]

problem = lq.Problem(
    drone,
    horizon=12.0,
    cost=lq.Cost(R=1.0),
    waypoints=[
        lq.Waypoint(0.0, hovering, name="start"),
        *(lq.Waypoint(time, position == gate, name=f"gate at {time} s") for time, gate in GATES.items()),
        lq.Waypoint(12.0, hovering, name="end"),
    ],
    constraints=[
        lq.PathConstraint(lq.norm(velocity) <= 4.2, name="speed"),
        # The thrust points along the acceleration plus gravity.
        lq.PathConstraint(
            lq.norm(acceleration[:2]) <= np.tan(TILT) * (acceleration[2] + GRAVITY), name="tilt"
        ),
        lq.PathConstraint(position[2] <= 2.5, name="ceiling"),
    ],
)

if __name__ == "__main__":
    import matplotlib.pyplot as plt

    solution = problem.solve()
    print(solution)
    solution.plot(
        {
            "m": position[:2],
            "height (m)": "z",
            "speed (m/s)": lq.norm(velocity),
            "tilt (m/s²)": lq.norm(acceleration[:2]),
        }
    )
    (above,) = solution.plot("y", against="x")
    above.set(aspect="equal", title="The flight from above")
    plt.show()
