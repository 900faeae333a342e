"""Closed loops against closed forms, the Riccati regulator and a separate integration."""

import json
import math
import pickle

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import integrate, linalg

import lqdsl as lq

CART = lq.System(A=[[0]], B=[[1]], states=["place"], inputs=["push"])
MASS = lq.System(A=[[0, 1], [0, 0]], B=[[0], [1]], states=["position", "speed"], inputs=["force"])
(PLACE,), (PUSH,) = CART.x, CART.u


def cart(*constraints, cost=None, start=1.0, horizon=1.0):
    return lq.Problem(
        CART,
        horizon=horizon,
        cost=cost or lq.Cost(Q=1, R=1),
        waypoints=[lq.Waypoint(0, lq.Parameter("start", [start]))],
        constraints=constraints,
    )


def drifting(t, x, u):
    return u + 3.0


@pytest.mark.parametrize("plant", [None, lambda t, x, u: u], ids=["exact", "integrated"])
def test_each_step_follows_the_closed_form(plant):
    loop = lq.receding_horizon(cart(), plant, step=0.3, duration=1.0, initial_state=[2.0])
    assert loop.times == pytest.approx([0, 0.3, 0.6, 0.9, 1.0])
    assert len(loop.solutions) == 4
    t = np.linspace(0, 1, 41)
    steps = np.floor(t / 0.3 + 1e-9)
    starts, left = 2 * (math.cosh(0.7) / math.cosh(1)) ** steps, 1 - (t - 0.3 * steps)
    assert loop.x(t)[:, 0] == pytest.approx(starts * np.cosh(left) / math.cosh(1), rel=1e-7)
    assert loop.u(t)[:, 0] == pytest.approx(-starts * np.sinh(left) / math.cosh(1), rel=1e-7)
    assert loop.x(0.5).shape == loop.u(1.0).shape == (1,)
    assert loop.guaranteed == (plant is None)


def test_an_infinite_horizon_gives_the_regulator():
    problem = lq.Problem(
        MASS, horizon=math.inf, cost=lq.Cost(Q=1, R=1), waypoints=[lq.Waypoint(0, lq.Parameter("x0", [1, 0]))]
    )
    loop = lq.receding_horizon(problem, lambda t, x, u: [x[1], u[0]], step=2.0, duration=4.0, start="x0")
    closed = np.array([[0, 1], [-1, -math.sqrt(3)]])
    assert loop.x(3.3) == pytest.approx(linalg.expm(3.3 * closed)[:, 0], abs=1e-7)


def test_a_nonlinear_plant_moves_as_a_separate_integration_says():
    def pendulum(t, x, u):
        return [x[1], u[0] - 0.5 * math.sin(x[0]) + 0.3 * (t > 0.7)]

    problem = lq.Problem(
        MASS,
        horizon=3.0,
        cost=lq.Cost(Q=1, R=0.1),
        waypoints=[lq.Waypoint(0, lq.Parameter("start", [2, 0]))],
        constraints=[lq.PathConstraint(abs(MASS.u[0]) <= 1, name="force")],
    )
    loop = lq.receding_horizon(problem, pendulum, step=0.5, duration=2.0)
    t = np.linspace(0, 2, 9)
    again = integrate.solve_ivp(
        lambda t, x: pendulum(t, x, loop.u(t)), (0, 2), [2, 0], t_eval=t, rtol=1e-10, atol=1e-10
    )
    assert loop.x(t) == pytest.approx(again.y.T, abs=1e-6)
    assert loop.excess["force"].amount == 0
    assert not loop.guaranteed
    assert "nothing is guaranteed" in repr(loop)


def test_a_plant_at_rest_can_be_kicked():
    loop = lq.receding_horizon(cart(start=0.0), lambda t, x, u: u + (t > 0.7), step=0.5, duration=1.0)
    assert loop.x(1.0) == pytest.approx([0.3], abs=1e-8)


def test_following_the_plans_along_a_bound_stays_feasible():
    problem = lq.Problem(
        MASS,
        horizon=2.0,
        cost=lq.Cost(Q=np.diag([1, 0]), R=0.01, x_ref=[2, 0]),
        waypoints=[lq.Waypoint(0, lq.Parameter("start", [0, 0]))],
        constraints=[lq.PathConstraint(MASS.x[0] <= 1, name="wall"), lq.PathConstraint(MASS.x[1] <= 0.8)],
    )
    loop = lq.receding_horizon(problem, step=0.2, duration=4.0)
    assert loop.guaranteed
    assert np.all(loop.x(np.linspace(0, 4, 2001)).max(axis=0) <= np.array([1, 0.8]) + 1e-8)
    assert loop.x(4.0) == pytest.approx([1, 0], abs=1e-2)


def test_each_plan_reads_time_from_now():
    problem = cart(cost=lq.Cost(R=1, u_ref=lambda t: [t]))
    loop = lq.receding_horizon(problem, step=0.5, duration=1.5, clock="relative")
    assert loop.u([0.2, 0.7, 1.2])[:, 0] == pytest.approx([0.2] * 3)


def test_other_parameters_follow_the_run():
    limit = lq.Parameter("limit", 1.0)
    problem = cart(lq.PathConstraint(limit >= PUSH, name="limit"), cost=lq.Cost(R=1, u_ref=[10]), start=0.0)
    loop = lq.receding_horizon(
        problem, step=0.5, duration=1.5, parameters=lambda t, x: {"limit": 1 + t + x[0]}
    )
    assert loop.u([0.2, 0.7, 1.2])[:, 0] == pytest.approx([1, 2, 3.5], rel=1e-4)
    assert loop.excess["limit"].amount == 0
    axes = loop.plot("push", ax=Figure().subplots())
    (bound,) = (line for line in axes.lines if line.get_gid() == "bound")
    assert np.interp([0.2, 0.7, 1.2], *bound.get_data()) == pytest.approx([1, 2, 3.5], rel=1e-4)


def test_windows_and_moving_bounds_start_again_at_each_step():
    problem = cart(
        lq.PathConstraint((lambda t: 2 + math.sin(t)) >= PUSH, name="moving"),
        lq.PathConstraint(PUSH <= 1, during=(0, 0.25), name="early"),
        lq.PathConstraint(PUSH <= 0, during=(0.75, 1), name="late"),
        cost=lq.Cost(R=1, u_ref=[10]),
    )
    loop = lq.receding_horizon(problem, step=0.5, duration=1.0, clock="relative")
    assert loop.u([0.1, 0.4, 0.6, 0.9])[:, 0] == pytest.approx([1, 2 + math.sin(0.4)] * 2, rel=1e-4)
    assert {name: excess.amount for name, excess in loop.excess.items()} == {"moving": 0, "early": 0}
    (bound,) = (line for line in loop.plot("push", ax=Figure().subplots()).lines if line.get_gid() == "bound")
    assert np.interp(0.9, *bound.get_data()) == pytest.approx(2 + math.sin(0.4), rel=1e-4)


def test_an_infeasible_step_says_when_and_keeps_the_run():
    problem = cart(lq.PathConstraint(PLACE <= 2, name="fence"), cost=lq.Cost(R=1), start=0.0)
    with pytest.raises(lq.InfeasibleError, match=r"step 4 of 8, at t = 0\.75 .*'fence'.* 2\.25") as caught:
        lq.receding_horizon(problem, drifting, step=0.25, duration=2.0)
    assert "fence" in [conflict.name for conflict in caught.value.conflicts]
    loop = caught.value.closed_loop
    assert loop.times[-1] == 0.75
    assert (loop.excess["fence"].amount, loop.excess["fence"].time) == pytest.approx((0.25, 0.75))
    with pytest.raises(lq.InfeasibleError) as caught:
        lq.receding_horizon(problem, step=0.25, duration=2.0, initial_state=3.0)
    assert caught.value.closed_loop is None


def test_an_excess_between_the_steps_is_seen():
    problem = cart(lq.PathConstraint(PLACE <= 0.5, name="fence"), cost=lq.Cost(R=1), start=0.0)
    loop = lq.receding_horizon(
        problem, lambda t, x, u: u + math.pi * math.cos(math.pi * t), step=1, duration=1
    )
    assert (loop.excess["fence"].amount, loop.excess["fence"].time) == pytest.approx((0.5, 0.5), abs=5e-3)
    assert "exceeded by 0.5" in loop._repr_html_()


def test_a_stiff_plant_takes_another_method():
    loop = lq.receding_horizon(
        cart(cost=lq.Cost(R=1)),
        lambda t, x, u: -1e6 * (x - math.cos(t)),
        step=1.0,
        duration=1.0,
        ivp_options={"method": "Radau", "rtol": 1e-6},
    )
    assert loop.x(1.0) == pytest.approx([math.cos(1)], abs=1e-4)


def test_a_plant_that_blows_up_is_a_failure_with_its_time():
    with pytest.raises(lq.SolverError, match=r"could not be integrated past t = 1\b") as caught:
        lq.receding_horizon(cart(cost=lq.Cost(R=1)), lambda t, x, u: x**2, step=0.6, duration=2.0)
    assert caught.value.closed_loop.x(0.5) == pytest.approx([2.0])


def test_it_exports_and_pickles(tmp_path):
    loop = lq.receding_horizon(cart(cost=lq.Cost(R=1)), drifting, step=0.5, duration=1.0)
    loop.to_csv(tmp_path / "loop.csv", [0, 1])
    loop.to_json(tmp_path / "loop.json")
    assert np.loadtxt(tmp_path / "loop.csv", delimiter=",", skiprows=1) == pytest.approx(
        np.array([[0, 1, 0], [1, 4, 0]]), abs=1e-8
    )
    assert json.loads((tmp_path / "loop.json").read_text())["x"][-1] == pytest.approx([4])
    assert pickle.loads(pickle.dumps(loop)).x(1.0) == pytest.approx([4])
    pytest.importorskip("pandas")
    assert list(loop.to_dataframe()) == ["t", "place", "push"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"step": 2.0}, "step = 2 is longer than the horizon"),
        ({"step": 0}, "step must be positive"),
        ({"step": 1e-9}, "above the limit"),
        ({"duration": math.inf}, "duration"),
        ({"start": "x0"}, "no parameter 'x0'"),
        ({"initial_state": [1, 2]}, "initial_state must have shape"),
        ({"plant": 3}, "plant must be a function"),
        ({"plant": lambda t, x, u: [1, 2]}, r"must return dx/dt of shape \(1,\)"),
        ({"plant": lambda t, x, u: [math.nan]}, "plant.*NaN"),
        ({"plant": lambda t, x: x}, "plant.*raised TypeError"),
        ({"plant": drifting, "ivp_options": {"method": "Euler"}}, "ivp_options"),
        ({"parameters": lambda t, x: 3}, "must return a dict"),
        ({"parameters": lambda t, x: {"start": x}}, "must not set 'start'"),
        ({"parameters": lambda t, x: {"goal": 1}}, "unknown parameter 'goal'"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(lq.ModelError, match=message):
        lq.receding_horizon(cart(), **{"step": 0.5, "duration": 1.0, **arguments})


def test_the_parameter_must_be_the_initial_state():
    waypoints = [lq.Waypoint(0, [0]), lq.Waypoint(1, lq.Parameter("start", [1]))]
    problem = lq.Problem(CART, horizon=1.0, cost=lq.Cost(R=1), waypoints=waypoints)
    with pytest.raises(lq.ModelError, match="'start' is not its initial state"):
        lq.receding_horizon(problem, step=0.5, duration=1.0)
