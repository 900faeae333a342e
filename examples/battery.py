"""Choose the size of a battery, and run it against two days of hourly prices.

The made-up prices are those of the house. Each kWh of capacity has a daily cost, so the battery is as large as
the spread of the prices pays for. Units are hours, kW, kWh and euros.
"""

from pathlib import Path

import numpy as np

import lqdsl as lq

HOURS = 48
POWER = 5.0  # kW, in either direction
EFFICIENCY = 0.95  # each way
RENT = 0.09  # euros a day for each kWh of capacity

prices = np.loadtxt(Path(__file__).with_name("house.csv"), delimiter=",", skiprows=1, usecols=1)[:HOURS]
price = lq.table(np.arange(HOURS), prices, "hold")  # €/kWh

battery = lq.System(0, [[EFFICIENCY, -1 / EFFICIENCY]], states=["charge"], inputs=["bought", "sold"])
(charge,), (bought, sold) = battery.x, battery.u
size = lq.Variable("size")

problem = lq.Problem(
    battery,
    horizon=HOURS,
    cost=lq.Cost.integral(price * (bought - sold)) + lq.Cost.at(0, RENT * HOURS / 24 * size),
    waypoints=[lq.Link(charge.at(lq.END) == charge.at(0), name="ends as it began")],
    constraints=[
        lq.PathConstraint((battery.u >= 0) & (battery.u <= POWER), name="inverter"),
        lq.PathConstraint((charge >= 0.1 * size) & (charge <= size), name="capacity"),
    ],
)

if __name__ == "__main__":
    import matplotlib.pyplot as plt

    solution = problem.solve()
    print(solution)
    print(f"A battery of {solution.value(size):.1f} kWh earns {-solution.cost:.2f} euros after its rent.")
    solution.plot({"charge (kWh)": charge, "from the grid (kW)": bought - sold, "price (€/kWh)": price})
    plt.show()
