"""The three panels of the pendulum's figure in Aubin-Frankowski (2021).

``python examples/pendulum_figure.py [FILE]`` writes them to FILE, by default pendulum_figure.png.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from pendulum import problem

import lqdsl as lq


def soc(points, eta=None):
    """The paper's tightening. An eta for the torque replaces the one that guarantees its limit."""
    return lq.SOC(points, norm_weight=100, eta=None if eta is None else {"torque": eta})


panels = {
    "SOC against discretized constraints, on 200 points": {
        "SOC": soc(200),
        "discretized": lq.Discretized(200),
    },
    "SOC on finer grids, with the guaranteed η": {
        f"{points} points": soc(points) for points in (200, 400, 800)
    },
    "SOC on 200 points, with a smaller η for the torque": {
        "guaranteed η": soc(200),
        "η = 0.1": soc(200, eta=0.1),
        "η = 0.01": soc(200, eta=0.01),
    },
}


def draw():
    figure = plt.figure(figsize=(12, 10), layout="constrained")
    times = np.linspace(0, 1, 20_001)
    for row, (title, formulations) in zip(figure.subfigures(3), panels.items(), strict=True):
        axes = row.subplots(1, 3)
        for name, formulation in formulations.items():
            solution = problem.solve(formulation)
            _, rate, torque = solution.x(times).T
            label = f"{name}: final rate {rate[-1]:.2f}, most torque {torque.max():.2f}"
            solution.plot(["angle", "rate", "torque"], ax=axes, label=label)
        axes[0].get_legend().remove()
        row.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
        row.suptitle(title, fontweight="bold")
    return figure


if __name__ == "__main__":
    draw().savefig(sys.argv[1] if len(sys.argv) > 1 else "pendulum_figure.png")
