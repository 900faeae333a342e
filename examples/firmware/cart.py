"""A cart in gusts, with only an encoder, that must never touch the ends of its track. ``make`` turns it into C."""

import lqdsl as lq

cart = lq.System([[0, 1], [0, 0]], [0, 1], states=["position", "speed"], inputs=["force"])
(position, speed), (force,) = cart.x, cart.u
goal = lq.Parameter("goal", 0.0)

problem = lq.Problem(
    cart,
    horizon=2,
    hold=0.1,
    cost=lq.Cost.integral((position - goal) ** 2 + 0.1 * force**2) + lq.Cost.at(2, (position - goal) ** 2),
    waypoints=[lq.Waypoint(0, lq.Parameter("start", [0, 0]))],
    constraints=[
        lq.PathConstraint(abs(position) <= 3, name="track"),
        lq.PathConstraint(abs(speed) <= 1, name="speed"),
        lq.PathConstraint(abs(force) <= 1, name="motor"),
    ],
    disturbances=[lq.Disturbance([0, 1], 0.05, name="gusts")],
    sensor=lq.Sensor(position, 1e-3),
)
controller = lq.Controller(problem)
