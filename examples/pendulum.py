"""The pendulum of Aubin-Frankowski (2021): swing as fast as possible at t = 1, within limits on rate and torque.

Run it with ``lqdsl compare examples/pendulum.py``.
"""

import lqdsl as lq

plant = lq.System(
    A=[[0, 1, 0], [-10, 0, 1], [0, 0, 0]],
    B=[[0], [0], [1]],
    states=["angle", "rate", "torque"],
    inputs=["slew"],
)
angle, rate, torque = plant.x

# These weights give the paper's figure, which its printed ones do not: see docs/paper.md.
problem = lq.Problem(
    plant,
    horizon=1.0,
    cost=lq.Cost(R=1e-4) + lq.Cost.at(1.0, -100 * rate),
    waypoints=[
        lq.Waypoint(0.0, [0.5, 0, 0]),
        lq.Waypoint(1 / 3, angle == 0.5),
        lq.Waypoint(1.0, angle == 0),
    ],
    constraints=[
        lq.PathConstraint(rate >= -3, name="rate"),
        lq.PathConstraint(abs(torque) <= 10, name="torque"),
    ],
)

formulations = [
    lq.Certified(),
    lq.SOC(200, norm_weight=100),
    lq.SOC(400, norm_weight=100),
    lq.SOC(800, norm_weight=100),
    lq.SOC(200, norm_weight=100, eta={"torque": 0.1}),
    lq.SOC(200, norm_weight=100, eta={"torque": 0.01}),
    lq.Discretized(200),
    lq.EpsilonTightened(200, eps=0.5),
]

if __name__ == "__main__":
    import matplotlib.pyplot as plt

    table = lq.compare(problem, formulations)
    print(table)
    table.plot()
    plt.show()
