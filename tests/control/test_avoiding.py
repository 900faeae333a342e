"""Controllers among keep-outs, on a plant that is followed twenty times in each period."""

import attrs
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.linalg import expm

import lqdsl as lq
from lqdsl.outer.detour import Detour

plane = lq.System(np.eye(4, k=2), np.eye(4, 2, k=-2))
centre = lq.Parameter("centre", [9, 9])
BALL = lq.KeepOut(lq.norm(plane.x[:2] - centre) <= 0.8, name="rock")
BOX = lq.KeepOut(abs(plane.x[:2] - centre) <= 0.8, name="rock")
FLOW = expm(0.01 * np.eye(6, k=2))[:4]


def posed(region=BALL, wind=0, hold=0.2, **options):
    cost = lq.Cost(Q=np.diag([1, 1, 0.3, 0.3]), R=0.1, x_ref=[4, 0, 0, 0])
    options |= {"disturbances": [lq.Disturbance(plane.B, wind)] * bool(wind), "hold": hold}
    start, limits = (
        lq.Waypoint(0, lq.Parameter("start", [0] * 4)),
        [region, abs(plane.u) <= 2, abs(plane.x[2:]) <= 1],
    )
    return lq.Problem(plane, horizon=2, cost=cost, waypoints=[start], constraints=limits, **options)


def flown(controller, where, steps, wind=0, x=(0, 0, 0, 0)):
    """The states, under a wind that blows towards the region."""
    path = [np.array(x, float)]
    for _ in range(steps):
        u = controller.step(path[-1], centre=where)
        assert controller.guaranteed
        for _ in range(20):
            path.append(FLOW @ np.r_[path[-1], u + wind * np.sign(where - path[-1][:2])])
    return np.array(path)


@pytest.mark.parametrize(
    ("region", "order", "where", "wind"),
    [(BOX, np.inf, [2, 0], 0), (BALL, 2, [2, 0], 0.05)],
    ids=["a box dead ahead", "in a wind"],
)
def test_it_grazes_the_region_and_arrives(region, order, where, wind):
    controller = lq.Controller(posed(region, wind))
    path = flown(controller, where, 40, wind)
    assert 0.8 <= np.linalg.norm(path[:, :2] - where, order, axis=1).min() < 0.81
    assert path[-1, :2] == pytest.approx([4, 0], abs=0.05)
    assert not controller.recursively_feasible
    assert controller.plan().margins["rock"].holds


def test_without_new_planes_it_keeps_the_last(monkeypatch):
    controller = lq.Controller(posed())
    x = flown(controller, [2, -0.1], 8)[-1]
    monkeypatch.setattr(Detour, "best", lambda *_: None)
    assert np.linalg.norm(flown(controller, [2, -0.1], 6, x=x)[:, :2] - [2, -0.1], axis=1).min() >= 0.8


def test_planes_that_the_plan_does_not_keep_are_no_guarantee(monkeypatch):
    monkeypatch.setattr(Detour, "best", lambda self, start, *_: start)
    controller = lq.Controller(posed(), recover=True)
    controller.step([1.15, 0, 1, 0], centre=[2, 0])
    assert not controller.guaranteed


def test_from_inside_it_raises_or_recovers():
    with pytest.raises(lq.InfeasibleError, match="inside KeepOut 'rock'"):
        lq.Controller(posed()).step([2, 0.3, 0, 0], centre=[2, 0])
    controller = lq.Controller(posed(), recover=True)
    u = controller.step([2, 0.3, 0, 0], centre=[2, 0])
    assert not controller.guaranteed
    assert not controller.plan().guaranteed
    assert 1.9 < u[1] <= 2


@pytest.mark.parametrize(
    "options",
    [
        {"hold": lq.Hold(0.2, order=1)},
        {"hold": lq.Hold(0.2, delay=0.3)},
        {"wind": 0.02, "sensor": lq.Sensor(plane.x[:2], 1e-3)},
        {
            "region": lq.KeepOut(
                lq.norm(plane.x[:2] - centre - lq.table([0, 0.5, 2], [[0, 0], [0, 0.1], [0, 0]])) <= 0.8,
                name="rock",
            )
        },
        {"region": attrs.evolve(BALL, during=(0.3, 1.9))},
    ],
    ids=["ramps", "a delay", "an observer", "a forecast", "a window"],
)
def test_it_combines_with_other_features(options):
    controller = lq.Controller(posed(**options))
    controller.step([0, 0] if "sensor" in options else [0] * 4, centre=[1.6, 0.1])
    plan = controller.plan()
    assert controller.guaranteed
    assert plan.guaranteed
    assert 0 <= plan.margins["rock"].slack < 0.2


@pytest.mark.parametrize("hold", [0.2, None])
def test_a_loop_reports_and_draws_its_regions(hold):
    rock = lq.KeepOut(lq.norm(plane.x[:2] - [1.2, 0.1]) <= 0.5, name="rock")
    loop = lq.receding_horizon(posed(rock, hold=hold), step=None if hold else 0.5, duration=2)
    assert loop.guaranteed
    assert loop.excess["rock"].amount == 0
    blown = lq.receding_horizon(
        posed(rock), duration=2, recover=True, plant=lambda t, x, u: [*x[2:], u[0], u[1] - 8 * x[1] + 1]
    )
    assert blown.excess["rock"].amount > 0.01
    ax = loop.plot("x1", against="x0", ax=Figure().subplots())
    assert [each.get_gid() for each in ax.collections].count("keep-out") == 1
