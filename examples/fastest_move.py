"""Move a lift 12 metres in the shortest time, under limits on its speed, acceleration and jerk.

The jerk is the rate of the input, so the model needs no state for it. Units are metres and seconds.
"""

import lqdsl as lq

HEIGHT = 12.0
SPEED, ACCELERATION, JERK = 2.5, 1.2, 1.5

lift = lq.System([[0, 1], [0, 0]], [0, 1], states=["height", "speed"], inputs=["acceleration"])
(height, speed), (acceleration,) = lift.x, lift.u
jerk = lq.rate(acceleration)

problem = lq.Problem(
    lift,
    horizon=lq.Free(1, 30),
    cost=lq.Cost.time(),
    waypoints=[
        lq.Waypoint(0, {"height": 0, "speed": 0, "acceleration": 0}),
        lq.Waypoint(lq.END, {"height": HEIGHT, "speed": 0, "acceleration": 0}),
    ],
    constraints=[
        lq.PathConstraint(abs(speed) <= SPEED, name="speed"),
        lq.PathConstraint(abs(acceleration) <= ACCELERATION, name="acceleration"),
        lq.PathConstraint(abs(jerk) <= JERK, name="jerk"),
    ],
)

if __name__ == "__main__":
    import matplotlib.pyplot as plt

    solution = problem.solve()
    print(solution)
    print(f"It takes {solution.horizon:.5f} s, and no ride takes less than {solution.lower_bound:.5f} s.")

    # Rides within the tolerance of that time may chatter at the switches. One more millisecond buys a smooth one.
    gentle = lq.Problem(
        lift,
        horizon=solution.horizon + 1e-3,
        cost=lq.Cost.integral(jerk**2),
        waypoints=problem.waypoints,
        constraints=problem.constraints,
    ).solve()
    gentle.plot(
        {"height (m)": height, "speed (m/s)": speed, "acceleration (m/s²)": acceleration, "jerk (m/s³)": jerk}
    )
    plt.show()
