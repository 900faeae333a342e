"""Small problems that between them use every part of a solution, each solved once."""

import functools
import math

import numpy as np

import lqdsl as lq

AWKWARD = ("=1+1", "<b>", "$x_$", "[red]", "a\x1b[31m\nb", "_hidden")

cart = lq.System([[0, 1], [0, 0]], [[0], [1]], states=["position", "speed"], inputs=["force"])
position, speed = cart.x
(force,) = cart.u


def bounce(*constraints):
    """Bryson and Denham's problem. It costs 2 if free, and 2.24 with a wall at 0.2."""
    ends = [lq.Waypoint(0, [0, 1]), lq.Waypoint(1, [0, -1])]
    return lq.Problem(cart, horizon=1, cost=lq.Cost(R=0.5), waypoints=ends, constraints=constraints)


def wall(level=0.2, **options):
    return lq.PathConstraint(position <= level, name="wall", **options)


def regulated():
    """An infinite horizon. The control jumps where its window ends, so it has a value of its own there."""
    return lq.Problem(
        cart,
        horizon=math.inf,
        cost=lq.Cost(Q=1, R=1),
        waypoints=[lq.Waypoint(0, [2, 0]), lq.Waypoint(1, position >= 1)],
        constraints=[lq.PathConstraint(force >= -0.25, during=(0, 0.5), name="gentle")],
    )


def planar():
    """A cone, a link and awkward names."""
    plant = lq.System(np.eye(4, k=2), np.eye(4, 2, k=-2), states=AWKWARD[:4], inputs=AWKWARD[4:])
    return lq.Problem(
        plant,
        horizon=1,
        cost=lq.Cost(R=0.5),
        waypoints=[
            lq.Waypoint(0, [-0.8, -0.6, 0, 0]),
            lq.Waypoint(1, [0, 0, None, None]),
            lq.Link(plant.x[2:].at(1) == plant.x[2:].at(0)),
        ],
        constraints=[lq.PathConstraint(lq.norm(plant.u) <= 5, name="<i>$thrust_$\x07")],
    )


_CASES = {
    "wall": lambda: bounce(wall()).solve(),
    "free": lambda: bounce().solve(),
    "unsafe": lambda: bounce(wall()).solve(lq.Discretized(4)),
    "soc": lambda: bounce(wall(0.4)).solve(lq.SOC(20)),
    "soft": lambda: bounce(wall(penalty=1)).solve(lq.Certified(tol=1e-2)),
    "sampled": lambda: bounce(wall(lambda t: 0.2 + 0.1 * math.cos(3 * t) ** 2)).solve(lq.Certified(tol=1e-3)),
    "regulated": lambda: regulated().solve(),
    "planar": lambda: planar().solve(lq.Certified(tol=1e-3)),
}
NAMES = tuple(_CASES)


@functools.cache
def solved(name):
    return _CASES[name]()


def additions(solution):
    """What version 2 of the stored format added."""
    return solution.assumptions, solution.costs, solution.y(0.5).tolist()


def readings(solution):
    """What a user can read off a solution, as a flat dict of plain values."""
    times = np.linspace(0, min(solution.horizon, 3), 7)
    found = {
        name: getattr(solution, name)
        for name in ("cost", "lower_bound", "gap", "guaranteed", "distance_bound", "formulation", "backend")
    }
    found |= {name: list(getattr(solution, name)) for name in ("states", "inputs", "faults", "sampled")}
    found |= {"x": solution.x(times), "u": solution.u(times), "knots": solution.knots}
    found["variables"] = solution.statistics.variables
    found["cells by round"] = [entry.cells for entry in solution.history]
    for name, margin in solution.margins.items():
        found[f"margin of {name}"] = [margin.slack, margin.time, margin.scale, margin.holds, margin.soft]
    if solution.lower_bound is not None:
        found["costate"] = solution.costate(times)
        for name, multiplier in solution.multipliers.items():
            found[f"sides of {name}"] = list(multiplier.sides)
            found[f"multiplier of {name}"] = multiplier.cumulative(times)
            found[f"activity of {name}"] = np.array(multiplier.active)
    if (representer := solution.representer) is not None:
        found["representer"] = np.column_stack([representer.times, representer.coefficients])
        found["norm weight"] = representer.norm_weight
    return {key: np.ravel(value).tolist() for key, value in found.items()}


def readings_of_version_2(solution):
    """The same with all that version 2 holds beyond version 1."""
    times = np.linspace(0, min(solution.horizon, 3), 7)
    found = {"assumptions": solution.assumptions, "y": solution.y(times), "horizon": solution.horizon}
    found |= {f"term {name}": value for name, value in solution.costs.items()}
    found |= {f"allowance of {name}": margin.allowance for name, margin in solution.margins.items()}
    found |= {f"variable {name}": solution.value(name) for name in solution._internals.variables}
    found |= {f"parameter {name}": value for name, value in solution._internals.parameters.items()}
    found |= {f"first {name}": value for name, value in solution._internals.first_rates.items()}
    found |= {
        "range": solution._internals.free or [],
        "waypoints": [p.name for p in solution._internals.points],
    }
    if solution.samples is not None:
        found |= dict(zip(("sample times", "samples"), solution.samples, strict=True))
    return readings(solution) | {key: np.ravel(value).tolist() for key, value in found.items()}
