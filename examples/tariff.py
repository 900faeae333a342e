"""Schedule a home battery for a week in which the clocks go forward, buying dear and selling cheap.

The made-up prices and sunshine are those of the house. The battery's warranty caps what it may deliver each
day, also on the day that has 23 hours. Units are hours, kW, kWh and euros. It needs pandas.
"""

import itertools
from pathlib import Path

import pandas as pd

import lqdsl as lq

CAPACITY, POWER, EFFICIENCY = 10.0, 3.0, 0.95  # kWh, kW, and each way
DAILY_CAP = 6.0  # kWh
FEED_IN = 0.08  # €/kWh
LOAD, PANELS = 0.8, 0.008  # kW, and kW for each W/m² of sun

data = pd.read_csv(Path(__file__).with_name("house.csv"), index_col="time")
price = lq.table(data["price"], "hold", unit="h")
demand = LOAD - PANELS * lq.table(data["sun"], "hold", unit="h")
days = pd.date_range("2026-03-26", periods=8, freq="D")  # midnights, in the calendar's zone

battery = lq.System(0, [[EFFICIENCY, -1 / EFFICIENCY]], states=["charge"], inputs=["stored", "delivered"])
(charge,), (stored, delivered) = battery.x, battery.u
grid = demand + stored - delivered

problem = lq.Problem(
    battery,
    calendar=lq.Calendar(days[0], unit="h", zone="Europe/Berlin"),
    horizon=days[-1],
    hold="1h",
    cost=lq.Cost.integral(FEED_IN * grid + (price - FEED_IN) * lq.pos(grid)),
    waypoints=[lq.Waypoint(0, [5]), lq.Waypoint(lq.END, charge >= 5)],
    constraints=[
        lq.PathConstraint((battery.u >= 0) & (battery.u <= POWER), name="inverter"),
        lq.PathConstraint((charge >= 0) & (charge <= CAPACITY), name="capacity"),
        *(
            lq.IntegralConstraint(delivered, upper=DAILY_CAP, during=day, name=f"cap on {day[0]:%A}")
            for day in itertools.pairwise(days)
        ),
    ],
)

if __name__ == "__main__":
    import matplotlib.pyplot as plt

    solution = problem.solve()
    print(solution)
    print(solution.to_dataframe()["delivered"].resample("D").sum().round(2).iloc[:7])
    solution.plot({"charge (kWh)": charge, "from the grid (kW)": grid, "price (€/kWh)": price})
    plt.show()
