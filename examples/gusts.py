"""A quadrotor flies up to a wall and climbs along it, as near as it may, in gusts of up to 1 m/s².

Textbook MPC plans for calm air, and the gusts push it through the clearance. Declare the gusts and the sensor's
noise, and lq.Controller keeps the clearance at every instant, whatever the gusts do.
The model is planar, and linear about hover. Units are metres, seconds, radians and newtons.
"""

import attrs
import numpy as np

import lqdsl as lq

PERIOD, GUST = 0.1, 1.0

A, B = np.eye(6, k=3), np.zeros((6, 2))
A[3, 2] = 9.81  # a tilt accelerates it sideways
B[4:] = [[2, 2], [35, -35]]
pose = ["east", "up", "pitch"]
quadrotor = lq.System(A, B, states=[*pose, *(f"{name}_rate" for name in pose)], inputs=["left", "right"])
east, up, pitch, _, climb, _ = quadrotor.x
sideways = np.eye(6)[3]

others = [abs(pitch) <= 0.4, abs(climb) <= 0.5, abs(quadrotor.u) <= 1]
calm = lq.Problem(
    quadrotor,
    horizon=1.5,
    hold=PERIOD,
    cost=lq.Cost(Q=np.diag([100, 1, 1, 1, 1, 0.1]), R=1, x_ref=[0, 5, 0, 0, 0, 0]),
    waypoints=[lq.Waypoint(0, lq.Parameter("start", [-0.6, 0, 0, 0, 0, 0]))],
    constraints=[lq.PathConstraint(east <= 0, name="clearance"), *others],
)
problem = attrs.evolve(
    calm, disturbances=[lq.Disturbance(sideways, GUST, name="gusts")], sensor=lq.Sensor(quadrotor.x, 1e-3)
)


def gust(t):
    return GUST * np.tanh(3 * np.sin(2.6 * t - 1) + 2 * np.sin(6.1 * t))


if __name__ == "__main__":
    import matplotlib.pyplot as plt

    ours = lq.receding_horizon(problem, duration=6, disturbance=gust)
    # With a hard limit it would stop at the first gust, for want of a plan, so it gets the usual steep penalty.
    soft = [lq.PathConstraint(east <= 0, name="clearance", penalty=1e4), others[2]]
    soft += [lq.PathConstraint(limit, penalty=1e4) for limit in others[:2]]
    textbook = lq.receding_horizon(
        attrs.evolve(calm, constraints=soft),
        lambda t, x, u: A @ x + B @ u + sideways * gust(t),
        duration=6,
    )
    print(f"lq.Controller: {ours}\n\nTextbook MPC: {textbook}")

    times = np.linspace(0, 6, 1201)
    figure, (top, bottom) = plt.subplots(
        2, sharex=True, height_ratios=[3, 1], figsize=(8, 4), layout="constrained"
    )
    top.axhspan(0, 20, color="0.88")
    top.axhline(0, color="0.3", linewidth=1)
    top.text(2.4, 7, "too near the wall", color="0.3")
    top.plot(times, 100 * textbook.x(times)[:, 0], color="tab:red", label="textbook MPC")
    top.plot(times, 100 * ours.x(times)[:, 0], color="tab:blue", label="lq.Controller")
    top.set(ylabel="position, cm", ylim=(-25, 12), title="A quadrotor climbs along a wall in gusts")
    top.legend(loc="lower right")
    bottom.fill_between(times, gust(times), color="0.6")
    bottom.set(xlabel="time, s", ylabel="gust, m/s²", xlim=(0, 6))
    plt.show()
