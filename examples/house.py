"""Heat a house for a week at the least cost, from a CSV file of hourly prices and weather.

The heat pump warms the floor when power is cheap, and the floor warms the rooms. The data are made up, and
the clocks go forward on their fourth day. Units are hours, °C, kW and euros. It needs pandas.
"""

from pathlib import Path

import numpy as np
import pandas as pd

import lqdsl as lq

ROOMS, FLOOR = 3.0, 12.0  # kWh/K, their heat capacities
LOSS, TRANSFER = 0.2, 1.0  # kW/K, from the rooms to the outside and from the floor to the rooms
WINDOWS = 0.005  # kW for each W/m² of sun
COP = 3.5  # heat for each unit of electric power

data = pd.read_csv(Path(__file__).with_name("house.csv"), index_col="time")
data.index = pd.to_datetime(data.index, utc=True).tz_convert("Europe/Berlin")
data["comfort"] = np.where((data.index.hour >= 7) & (data.index.hour < 23), 20.5, 18.0)

weather = lq.table(data[["outside", "sun"]], unit="h")
price = lq.table(data["price"], "hold", unit="h")  # €/kWh
comfort = lq.table(data["comfort"], "hold", unit="h")

house = lq.System(
    A=[[-(LOSS + TRANSFER) / ROOMS, TRANSFER / ROOMS], [TRANSFER / FLOOR, -TRANSFER / FLOOR]],
    B=[0, COP / FLOOR],
    drift=[(LOSS * weather["outside"] + WINDOWS * weather["sun"]) / ROOMS, 0],
    states=["rooms", "floor"],
    inputs=["power"],
)
rooms, floor = house.x
(power,) = house.u

problem = lq.Problem(
    house,
    calendar=lq.Calendar(data.index[0], unit="h"),
    horizon="7d",
    cost=lq.Cost.integral(price * power),
    waypoints=[lq.Waypoint(0, {"rooms": 20, "floor": 23}), lq.Waypoint(lq.END, floor >= 23)],
    constraints=[
        lq.PathConstraint((rooms >= comfort) & (rooms <= 24), name="comfort"),
        lq.PathConstraint((power >= 0) & (power <= 2.5), name="heat pump"),
    ],
)

if __name__ == "__main__":
    import matplotlib.pyplot as plt

    solution = problem.solve()
    print(solution)
    print(f"The week's bill is {solution.cost:.2f} euros.")
    solution.plot(
        {
            "rooms (°C)": rooms,
            "°C": [floor, weather["outside"]],
            "power (kW)": power,
            "price (€/kWh)": price,
        }
    )
    plt.show()
