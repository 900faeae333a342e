"""Fly a quadrotor round a square, with thrusts held for 0.25 s and a preview of the next 3 s of the course.

Textbook MPC keeps the tilt within its limit at the samples, and crosses it in between. The controller does not.
The model is linear about hover. Units are metres, seconds, radians and newtons.
"""

import numpy as np

import lqdsl as lq

PERIOD, PERIODS, TILT = 0.25, 12, 0.2

A, B = np.eye(12, k=6), np.zeros((12, 4))
A[6, 4], A[7, 3] = 9.81, -9.81  # a tilt accelerates it sideways
B[8:] = [[2, 2, 2, 2], [0, 70, 0, -70], [-70, 0, 70, 0], [6, -6, 6, -6]]
pose = ["east", "north", "up", "roll", "pitch", "yaw"]
quadrotor = lq.System(A, B, states=[*pose, *(f"{name}_rate" for name in pose)])
east, north, up, roll, pitch, yaw = quadrotor.x[:6]

ahead = PERIOD * np.arange(PERIODS + 1)
to_east, to_north = (lq.table(ahead, lq.Parameter(name, 0 * ahead)) for name in ("to_east", "to_north"))
off_course = lq.sum_squares([east - to_east, north - to_north, up, yaw])

problem = lq.Problem(
    quadrotor,
    horizon=ahead[-1],
    hold=PERIOD,
    cost=lq.Cost.integral(100 * off_course) + lq.Cost(Q=np.diag([0] * 6 + [0.01] * 6), R=0.1),
    waypoints=[lq.Waypoint(0, lq.Parameter("start", np.zeros(12)))],
    constraints=[
        lq.PathConstraint(abs(pitch) <= TILT, name="pitch limit"),
        lq.PathConstraint(abs(roll) <= TILT, name="roll limit"),
        lq.PathConstraint(abs(quadrotor.u) <= 0.5, name="thrusts"),
    ],
)


def preview(t, x):
    """The course from t on: a corner every 1.5 s."""
    corners = [1, 2.5, 4, 5.5, 7]
    return {
        "to_east": np.interp(t + ahead, corners, [0, 2.5, 2.5, 0, 0]),
        "to_north": np.interp(t + ahead, corners, [0, 0, 2.5, 2.5, 0]),
    }


if __name__ == "__main__":
    import matplotlib.pyplot as plt

    ours = lq.receding_horizon(problem, duration=8, parameters=preview)
    textbook = lq.receding_horizon(problem, duration=8, parameters=preview, formulation=lq.Discretized(ahead))
    print(f"lq.Controller: {ours}\n\nTextbook MPC: {textbook}")

    figure, axes = plt.subplot_mosaic("abb;acc", figsize=(11, 5), layout="constrained")
    axes["a"].plot([0, 2.5, 2.5, 0, 0], [0, 0, 2.5, 2.5, 0], ":", color="grey", label="course")
    for loop, label in ((textbook, "textbook MPC"), (ours, "lq.Controller")):
        loop.plot("north", against="east", ax=axes["a"], label=label)
        loop.plot("pitch", ax=axes["b"], label=label)
        loop.plot("pitch", ax=axes["c"], label=label)
    axes["c"].set(
        xlim=(0.4, 1.6), ylim=(0.1, 0.28), xticks=np.arange(0.5, 1.6, PERIOD), title="a closer look"
    )
    plt.show()
