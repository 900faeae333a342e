"""Change lane while braking from 30 to 12 m/s, with a model that follows the speed.

The car's sideways dynamics depend on its speed, so each step gives the controller the speed for every period
ahead. The plant is the same single-track model at the true speed. That speed also varies within a period, so the
plant passes the limit on its grip by a little. Units are metres, seconds and radians.
"""

import numpy as np

import lqdsl as lq

MASS, INERTIA, FRONT, REAR = 1500.0, 2500.0, 1.2, 1.5  # kg, kg m², and m from the centre to each axle
TYRES = 80_000.0  # N/rad, on each axle
LANE, GRIP, STEERING = 3.5, 3.0, 0.06  # m, m/s² sideways, and rad
PERIOD, PERIODS = 0.1, 20


def speed_at(t):
    return np.clip(30 - 4 * t, 12, 30)


def model(speed):
    """A, for a speed that is a number or a forecast."""
    side, turn = TYRES / MASS / speed, TYRES / INERTIA / speed
    return [
        [0, speed, 1, 0],
        [0, 0, 0, 1],
        [0, 0, -2 * side, (REAR - FRONT) * side - speed],
        [0, 0, (REAR - FRONT) * turn, -(FRONT**2 + REAR**2) * turn],
    ]


B = [0, 0, TYRES / MASS, FRONT * TYRES / INERTIA]
names = {"states": ["offset", "heading", "slip", "yaw_rate"], "inputs": ["steering"]}
ahead = PERIOD * np.arange(PERIODS)
speed = lq.table(ahead, lq.Parameter("speed", speed_at(ahead)), "hold")
car = lq.System(model(speed), B, **names)
(offset, heading, slip, yaw_rate), (steering,) = car.x, car.u
sideways = TYRES / MASS * (steering - (2 * slip - (REAR - FRONT) * yaw_rate) / speed)
lane = lq.Parameter("lane", 0.0)

problem = lq.Problem(
    car,
    horizon=PERIOD * PERIODS,
    hold=PERIOD,
    cost=lq.Cost.integral((offset - lane) ** 2 + 100 * heading**2 + 100 * steering**2),
    waypoints=[lq.Waypoint(0, lq.Parameter("start", np.zeros(4)))],
    constraints=[
        lq.PathConstraint(abs(sideways) <= GRIP, name="grip"),
        lq.PathConstraint(abs(steering) <= STEERING, name="steering"),
        lq.PathConstraint((offset >= -0.3) & (offset <= LANE + 0.3), name="road"),
    ],
)


def schedule(t, x):
    """Out to the next lane at speed, and back again when slow."""
    return {"speed": speed_at(t + ahead + PERIOD / 2), "lane": LANE * (0.5 <= t < 4.5)}


if __name__ == "__main__":
    import matplotlib.pyplot as plt

    plant = lq.System(lambda t: model(speed_at(t)), B, **names)
    loop = lq.receding_horizon(problem, plant, duration=8, parameters=schedule)
    print(loop)

    figure, axes = plt.subplots(3, sharex=True, figsize=(8, 6), layout="constrained")
    loop.plot({"offset (m)": offset, "steering (rad)": steering}, ax=axes[1:])
    axes[0].plot(loop.times, speed_at(loop.times))
    axes[0].set_ylabel("speed (m/s)")
    plt.show()
