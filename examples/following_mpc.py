"""Follow a car by receding-horizon control. It has just cut in too close, and later it brakes.

The plans assume that the leader keeps its speed and that the road is flat; the plant knows better.
Units are metres and seconds.
"""

import numpy as np

import lqdsl as lq

LAG = 0.4  # s, of the drivetrain
STANDSTILL, HEADWAY = 4.0, 1.0  # the least gap is 4 m plus one second of travel

car = lq.System(
    A=[[0, -1, 0, 1], [0, 0, 1, 0], [0, 0, -1 / LAG, 0], [0, 0, 0, 0]],
    B=[[0], [0], [1 / LAG], [0]],
    states=["gap", "speed", "traction", "leader_speed"],
    inputs=["command"],
)
gap, speed, traction, leader_speed = car.x
(command,) = car.u
spare = gap - (STANDSTILL + HEADWAY * speed)

problem = lq.Problem(
    car,
    horizon=6.0,
    cost=lq.Cost.integral(0.1 * (spare - 3) ** 2 + 0.5 * (leader_speed - speed) ** 2 + command**2),
    waypoints=[lq.Waypoint(0.0, lq.Parameter("start", [20, 25, 0, 24]))],
    constraints=[
        lq.PathConstraint(spare >= 0, penalty=10.0, name="least gap"),  # soft, since the start breaks it
        lq.PathConstraint(command >= -3.5, name="brakes"),
        lq.PathConstraint(command <= 2, name="engine"),
    ],
)


def plant(t, x, u):
    """The true motion: with air drag, a rolling road, and a leader who brakes from 12 s to 16 s."""
    _, speed, traction, leader_speed = x
    resistance = 3e-4 * speed**2 + 0.2 * np.sin(t / 3)
    return [leader_speed - speed, traction - resistance, (u[0] - traction) / LAG, -2.5 * (12 <= t < 16)]


if __name__ == "__main__":
    import matplotlib.pyplot as plt

    loop = lq.receding_horizon(problem, plant, step=0.5, duration=30.0)
    print(loop)
    loop.plot([["speed", "leader_speed"], "gap", "least gap", "command"])
    plt.show()
