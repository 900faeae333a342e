"""Land on Mars on the least fuel, with a limited thrust and without ever dipping below the glide slope.

The lander is a point of constant mass, and its input is thrust per unit of mass. The fuel is the integral
of its magnitude. Units are metres and seconds.
"""

import numpy as np

import lqdsl as lq

GRAVITY = 3.71  # m/s²
THRUST = 7.0  # m/s², in any direction
GLIDE_SLOPE = np.radians(20)  # above the horizontal, seen from the pad

lander = lq.System(
    A=np.eye(6, k=3),
    B=np.eye(6, 3, k=-3),
    drift=[0, 0, 0, 0, 0, -GRAVITY],
    states=["east", "north", "height", "east_speed", "north_speed", "climb"],
    inputs=["east_thrust", "north_thrust", "lift"],
)
ground, height = lander.x[:2], lander.x[2]

problem = lq.Problem(
    lander,
    horizon=70.0,
    cost=lq.Cost.integral(lq.norm(lander.u)),
    waypoints=[
        lq.Waypoint(0.0, [1500, 400, 1500, 20, 30, -70], name="ignition"),
        lq.Waypoint(70.0, np.zeros(6), name="touchdown"),
    ],
    constraints=[
        lq.PathConstraint(lq.norm(lander.u) <= THRUST, name="thrust"),
        lq.PathConstraint(np.tan(GLIDE_SLOPE) * lq.norm(ground) <= height, name="glide slope"),
    ],
)

if __name__ == "__main__":
    import matplotlib.pyplot as plt

    solution = problem.solve()
    print(solution)
    solution.plot(
        {
            "m": lander.x[:3],
            "m/s": lander.x[3:],
            "thrust (m/s²)": lq.norm(lander.u),
            "height above the slope (m)": "glide slope",
        }
    )
    (descent,) = solution.plot(height, against=lq.norm(ground))
    descent.fill([0, 1900, 1900], [0, 1900 * np.tan(GLIDE_SLOPE), 0], color="0.88")
    descent.set(xlabel="ground distance to the pad (m)", ylabel="height (m)", title="The descent")
    plt.show()
