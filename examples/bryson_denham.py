"""Bryson and Denham: a mass enters at 1 m/s, and must leave at -1 m/s a second later without passing a wall.

For a wall at l <= 1/6 m the mass rests against it for a while, and the least cost is 4 / (9 l).
"""

import lqdsl as lq

mass = lq.System(A=[[0, 1], [0, 0]], B=[[0], [1]], states=["position", "speed"], inputs=["acceleration"])
position, speed = mass.x
wall = lq.Parameter("wall", 1 / 9)  # m

problem = lq.Problem(
    mass,
    horizon=1.0,
    cost=lq.Cost(R=0.5),
    waypoints=[lq.Waypoint(0.0, [0, 1], name="entry"), lq.Waypoint(1.0, [0, -1], name="exit")],
    constraints=[lq.PathConstraint(position <= wall, name="wall")],
)

if __name__ == "__main__":
    import matplotlib.pyplot as plt

    solution = problem.solve()
    print(solution)
    print(lq.sweep(problem, {"wall": [0.3, 0.2, 1 / 6, 1 / 9, 0.05, -0.1]}))
    solution.plot()
    plt.show()
