"""Position a DC motor from its encoder alone, under a limit on its current, an unknown load and a delay.

Neither the speed nor the current is measured. The controller's observer estimates them, the limit allows for the
estimate's error, and the load leaves no offset. Units are radians, seconds, amperes, volts and newton metres.
"""

import numpy as np

import lqdsl as lq

INERTIA, FRICTION, TORQUE, RESISTANCE, INDUCTANCE = 2e-4, 1e-4, 0.05, 1.2, 4e-3
PERIOD, DELAY, COUNT, LOAD = 0.005, 0.007, 2 * np.pi / 4096, 0.01

motor = lq.System(
    A=[
        [0, 1, 0],
        [0, -FRICTION / INERTIA, TORQUE / INERTIA],
        [0, -TORQUE / INDUCTANCE, -RESISTANCE / INDUCTANCE],
    ],
    B=[0, 0, 1 / INDUCTANCE],
    states=["angle", "speed", "current"],
    inputs=["voltage"],
)
angle, speed, current = motor.x
(voltage,) = motor.u
goal = lq.Parameter("goal", 0.0)

problem = lq.Problem(
    motor,
    horizon=30 * PERIOD,
    hold=lq.Hold(PERIOD, delay=DELAY),
    cost=lq.Cost.integral((angle - goal) ** 2 + 1e-4 * speed**2 + 1e-3 * voltage**2),
    waypoints=[lq.Waypoint(0, lq.Parameter("start", [0, 0, 0]))],
    constraints=[lq.PathConstraint(abs(current) <= 2, name="current limit"), abs(voltage) <= 12],
    disturbances=[lq.Disturbance([0, -1 / INERTIA, 0], LOAD, name="load")],
    sensor=lq.Sensor(angle, noise=COUNT / 2),
)


class Encoder:
    """Rounds the angle to whole counts, and keeps what the controller makes of it."""

    def __init__(self, controller):
        self.controller, self.estimates, self.errors = controller, [], []

    def step(self, y, **values):
        u = self.controller.step(COUNT * np.round(y / COUNT), **values)
        assert self.controller.guaranteed
        self.estimates.append(self.controller.estimate)
        self.errors.append(self.controller.estimate_error)
        return u


if __name__ == "__main__":
    import matplotlib.pyplot as plt

    encoder = Encoder(lq.Controller(problem, offset_free=True))
    loop = lq.receding_horizon(
        problem,
        duration=0.36,
        controller=encoder,
        parameters=lambda t, x: {"goal": 2 * np.pi},
        disturbance=lambda t: LOAD * (t >= 0.1),
    )
    print(f"{loop}\nIt stops {(loop.x(0.36)[0] - 2 * np.pi) / COUNT:.1f} counts from its goal.")

    axes = loop.plot(["angle", "speed", "current", "voltage"])
    estimates, errors = np.array(encoder.estimates), np.array(encoder.errors)
    axes[1].errorbar(
        loop.times[:-1:4], estimates[::4, 1], errors[::4, 1], fmt="none", ecolor="k", label="estimate"
    )
    axes[1].legend()
    plt.show()
