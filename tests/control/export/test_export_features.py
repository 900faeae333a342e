"""The exported C gives the Python controller's controls, for each thing that it covers."""

import attrs
import numpy as np
import pytest
from carts import BOX, TRACK, f, p, posed, robust, v
from scipy import linalg

import lqdsl as lq

AHEAD, HOURS = np.linspace(0, 2, 21), np.arange(25.0)


@attrs.frozen
class Case:
    """``values`` gives the parameters at a step. The plant is the model, with an input that is off by ``bias``."""

    problem: lq.Problem
    values: object = lambda step: {}
    options: dict = attrs.field(factory=dict)
    bias: float = 0.0


def battery(weight):
    store = lq.System(-0.002, 1)
    (charge,), (power,), price = (
        store.x,
        store.u,
        lq.table(HOURS, lq.Parameter("price", np.zeros(25)), "hold"),
    )
    limits = charge >= 0.5, charge <= 8, abs(power) <= 2
    cost = lq.Cost.integral(price * power + weight * power**2)
    problem = posed(*limits, system=store, start=[2], cost=cost, horizon=24, hold=1)
    return Case(problem, lambda step: {"price": 0.3 + 0.2 * np.sin((step + HOURS) / 3)})


def in_units(x, u):
    system = lq.System([[0, 1], [0, 0]], [0, x / u])
    cost = lq.Cost(Q=np.diag([1, 0]) / x**2, R=0.1 / u**2)
    return Case(posed(abs(system.x[1]) <= x, abs(system.u) <= u, system=system, start=[-3 * x, 0], cost=cost))


def scalar(system, start, low, high, cost, **options):
    return posed(
        system.x >= low,
        system.x <= high,
        abs(system.u) <= 2,
        system=system,
        start=[start],
        cost=cost,
        **options,
    )


def discrete(**options):
    system = lq.System([[1, 0.1], [0, -0.5]], [0, 1], dt=0.1)
    limits = abs(system.x[1]) <= 1, abs(system.u) <= 2
    return Case(posed(*limits, system=system, cost=lq.Cost(Q=1, R=0.1), hold=None, **options))


def with_variable():
    level = lq.Variable("level")
    return Case(posed(*BOX, v <= level, cost=TRACK + lq.Cost.at(2, 20 * level**2)))


def varying():
    system = lq.System([[0, 1], [0, -0.2 * lq.t]], [0, 1])
    return Case(posed(abs(system.x[1]) <= 1, abs(system.u) <= 1, system=system, cost=lq.Cost(Q=1, R=0.1)))


top, goal, ceiling = (
    lq.Parameter("top", 1.0),
    lq.Parameter("goal", [0, 0]),
    lq.Parameter("ceiling", np.ones(21)),
)
course = lq.Cost.integral(30 * (p - lq.table(AHEAD, lq.Parameter("course", np.zeros(21)))) ** 2 + 0.1 * f**2)
CASES = {
    "no limit": lambda: Case(posed()),
    "a slanted limit": lambda: Case(posed(v + 0.3 * p + 0.2 * f <= 0.5, abs(f) <= 1)),
    "a far bound": lambda: Case(posed(v <= 1, v >= -1e9, abs(f) <= 1)),
    "a window and a waypoint": lambda: Case(
        posed(*BOX, lq.PathConstraint(v <= 0.7, during=(0.55, 1.23)), waypoints=[lq.Waypoint(2, v <= 0.2)])
    ),
    "a forecast, a bound and a rate": lambda: Case(
        posed(abs(v) <= top, abs(f) <= 2, abs(lq.rate(f)) <= 10, start=[0, 0], cost=course),
        lambda step: {"course": np.sin(step / 10 + AHEAD), "top": 0.8},
    ),
    "a forecast bound": lambda: Case(
        posed(v <= lq.table(AHEAD, ceiling), abs(f) <= 1),
        lambda step: {"ceiling": 0.8 + 0.2 * np.sin(step / 10 + AHEAD)},
    ),
    "a far setpoint": lambda: Case(
        posed(*BOX, cost=lq.Cost(Q=1, R=0.1, x_ref=goal)),
        lambda step: {"goal": [[300, 0], [-2, 0]][step // 20]},
    ),
    "a soft limit": lambda: Case(posed(lq.PathConstraint(abs(v) <= 0.6, penalty=3.0), abs(f) <= 1)),
    "fuel": lambda: Case(posed(*BOX, cost=TRACK + lq.Cost.integral(0.5 * abs(f)))),
    "prices": lambda: battery(0.02),
    "prices that nearly stand alone": lambda: battery(1e-3),
    "ramps": lambda: Case(posed(*BOX, abs(lq.rate(f)) <= 3, hold=lq.Hold(0.1, order=1))),
    "a delay": lambda: Case(posed(*BOX, hold=lq.Hold(0.1, delay=0.25))),
    "uneven periods": lambda: Case(posed(*BOX, hold=lq.Hold([0, 0.1, 0.2, 0.4, 0.8, 1.4, 2]))),
    "a model that varies": varying,
    "a variable": with_variable,
    "a drift, far from the origin": lambda: Case(
        scalar(lq.System(-0.1, 1, drift=[28]), 292.3, 292, 296, lq.Cost(Q=0.01, R=1, x_ref=[290]))
    ),
    "an unstable plant": lambda: Case(scalar(lq.System(8, 8), 0.9, 0.3, 1, lq.Cost(Q=1, R=1), horizon=4)),
    "small states": lambda: in_units(1e-6, 1e6),
    "large states": lambda: in_units(1e6, 1e-6),
    "a discrete system": discrete,
    "a discrete system with a tube": lambda: discrete(disturbances=[lq.Disturbance([0, 1], 0.02)]),
    "a terminal set": lambda: Case(
        posed(abs(p) <= 4, abs(v) <= top, abs(f) <= 1, horizon=0.5),
        lambda step: {"top": 0.9},
        {"terminal_set": True},
    ),
    "a tube that does not end": lambda: Case(robust(), options={"terminal_set": False}, bias=0.05),
    "an observer and a delay": lambda: Case(
        robust(sensor=lq.Sensor(p, 1e-3, start_error=0.02), hold=lq.Hold(0.1, delay=0.15)), bias=-0.05
    ),
    "no offset": lambda: Case(robust(sensor=lq.Sensor(p, 1e-4)), options={"offset_free": True}, bias=0.04),
}


def advance(form, x, controls, bias):
    """The state a period on, under the last of these controls and those before it."""
    n, m, hold, parts = len(x), len(controls[0]), form.hold, 2
    if form.jumps is not None:
        return form.jumps(np.array(0.05)) @ np.concatenate([x, controls[-1], [1]])
    h = hold.times[1] / parts
    for time in h * (np.arange(parts) + 0.5):
        age, rows = int(np.ceil((hold.delay - time) / hold.times[1])), form.dynamics(np.array(time))[:n]
        u = controls[-1 - age] if age < len(controls) else np.zeros(m)
        if hold.order:
            u = u + (1 - time / hold.times[1]) * (controls[-2] - u)
        generator = np.zeros((n + 1, n + 1))
        generator[:n] = np.column_stack([rows[:, :n], rows[:, n : n + m] @ (u + bias) + rows[:, -1]])
        x = linalg.expm(h * generator)[:n] @ np.append(x, 1)
    return x


@pytest.mark.parametrize("name", CASES)
def test_it_gives_the_controls_of_python(name, tmp_path):
    case = CASES[name]()
    problem, python = case.problem, lq.Controller(case.problem, **case.options)
    single, double = (python.export_c(tmp_path, dtype=each).load(["-O0"]) for each in ("float32", "float64"))
    x, form, controls, misses = problem.parameters["start"].value, problem.standard_form(), [], []
    if form.hold.order:
        controls.append(np.zeros(1))
        python.applied = single.applied = double.applied = controls[0]
    for step in range(30):
        y, values = x if form.sensor is None else x[:1], case.values(step)
        found = [each.step(y, **values) for each in (single, double, python)]
        assert (single.status, double.status) == ("guaranteed", "guaranteed"), step
        controls.append(found[0])
        python.applied = double.applied = found[0]
        misses.append(np.abs(found[:2] - found[2])[:, 0])
        x = advance(form, x, controls, case.bias)
    shares = np.max(misses, axis=0) / np.abs(controls).max()
    assert shares[0] < 2e-2
    assert shares[1] < 1e-5
