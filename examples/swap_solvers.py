"""One problem, every solver: changing ``backend=`` changes the solver and nothing else."""

import lqdsl as lq
from lqdsl.conic import list_backends
from lqdsl_backends.clarabel import Clarabel

# A cart must turn round within one second, without passing a wall at 0.2.
cart = lq.System(A=[[0, 1], [0, 0]], B=[[0], [1]], states=["position", "speed"], inputs=["force"])
position, speed = cart.x

problem = lq.Problem(
    cart,
    horizon=1.0,
    cost=lq.Cost(R=0.5),
    waypoints=[lq.Waypoint(0.0, [0, 1]), lq.Waypoint(1.0, [0, -1])],
    constraints=[lq.PathConstraint(position <= 0.2, name="wall")],
)
formulations = [lq.Certified(), lq.SOC(100), lq.Discretized(100)]

if __name__ == "__main__":
    import matplotlib.pyplot as plt

    available = []
    for backend in list_backends():
        if backend.availability.available:
            available.append(backend.name)
        else:
            print(f"{backend.name} is left out. To use it: {backend.availability.remedy}")

    # SOC needs second-order cones, so a backend without them refuses that row.
    print(lq.compare(problem, formulations, backends=available))

    # A backend object carries its options.
    solution = problem.solve(backend=Clarabel(time_limit=10.0))
    print(f"cost with a time limit: {solution.cost:.6f}")

    lq.compare(problem, lq.Certified(), backends=available).plot()
    plt.show()
