"""A step with new prices, weights or dynamics is that of a controller which was built for those numbers."""

import numpy as np
import pandas as pd
import pytest
from sampled import CART, force, position, regulator, speed

import lqdsl as lq
from lqdsl.control import condensed

TIMES = 0.13 * np.arange(15)  # between the samples
PRICES = np.sin(np.arange(15.0))
X = np.array([-1.0, 0.3])


def priced(price, *, weight=0.1, interpolation="hold", **options):
    cost = lq.Cost.integral(2 * lq.table(TIMES, price, interpolation) * (force + speed) + position**2)
    return regulator(abs(force) <= 1, speed <= 0.6, cost=cost + lq.Cost(R=weight), **options)


@pytest.mark.parametrize(
    "options", [{}, {"weight": 0}, {"interpolation": "linear", "hold": lq.Hold(0.1, order=1)}]
)
def test_prices_change_no_table(options):
    controller = lq.Controller(priced(lq.Parameter("price", np.zeros(15)), **options))
    record = controller._record
    for prices in (PRICES, np.zeros(15), -3 * PRICES):
        fixed, controller.applied = lq.Controller(priced(prices, **options)), None
        assert controller.step(X, price=prices) == pytest.approx(fixed.step(X), abs=1e-4)
        assert controller.plan().cost == pytest.approx(fixed.plan().cost, rel=1e-4)
        assert controller.guaranteed
    assert controller._record is record


def test_prices_go_together_with_other_factors_and_with_a_tube():
    controller = lq.Controller(priced(lq.Parameter("price", -PRICES), weight=lq.Parameter("R", 1.0)))
    assert controller.step(X, price=PRICES, R=2.0) == pytest.approx(
        lq.Controller(priced(PRICES, weight=2)).step(X)
    )
    robust, fixed = (
        lq.Controller(priced(p), terminal_set=True) for p in (lq.Parameter("price", -PRICES), PRICES)
    )
    assert robust.step(X, price=PRICES) == pytest.approx(fixed.step(X), abs=1e-6)
    with pytest.raises(lq.ModelError, match="Parameter 'R'"):
        lq.Controller(priced(PRICES, weight=lq.Parameter("R", 1.0)), terminal_set=True).step(X, R=2.0)


def test_a_price_that_is_not_affine_is_not_taken_for_one():
    def capped(price):
        return lq.Controller(
            regulator(cost=lq.Cost(Q=1, R=1) + lq.Cost.integral(np.minimum(price, 50) * force))
        )

    assert capped(lq.Parameter("price", 1.0)).step(X, price=70.0) == pytest.approx(capped(50.0).step(X))


def test_a_forecast_may_be_a_series():
    controller = lq.Controller(priced(lq.Parameter("price", np.zeros(15))))
    series = pd.Series(PRICES, pd.date_range("2026-01-05", periods=15, freq="15min"))
    assert controller.step(X, price=series) == pytest.approx(controller.step(X, price=PRICES))


def test_models_weights_and_normals_change():
    def steering(A, Q, normal):
        system = lq.System(A, [0, 1])
        limits = normal @ system.x <= 0.6, abs(system.u) <= 2
        return lq.Controller(regulator(*limits, system=system, cost=lq.Cost(Q=Q, R=0.1)))

    controller = steering(
        lq.Parameter("A", CART.A), lq.Parameter("Q", np.eye(2)), lq.Parameter("normal", [0, 1])
    )
    for k in (1, 7, 0):
        values = {
            "A": [[0, 1], [-0.05 * k, -0.02 * k]],
            "Q": np.diag([1 + k, 0.5]),
            "normal": np.array([0.01 * k, 1]),
        }
        assert controller.step(X, **values) == pytest.approx(steering(**values).step(X), abs=1e-6)
        assert controller.guaranteed


def relinearised(A, drift, scale=1.0, dt=None):
    """Each of 20 periods has a model of its own, unless it is discrete."""
    models = A if dt else lq.table(0.1 * np.arange(20), A, "hold")
    system = lq.System(models, [0, 1], drift=drift, dt=dt)
    (p, v), (u,) = system.x, system.u
    return lq.Problem(
        system,
        horizon=2,
        hold=0.1,
        cost=lq.Cost(Q=1, R=0.1, Qf=3, x_ref=[0.2 * scale, 0], xf_ref=0)
        + lq.Cost.integral(0.1 * scale * lq.t * u),
        waypoints=[lq.Waypoint(0, lq.Parameter("start", scale * X))],
        constraints=[
            v <= 0.5 * scale,
            abs(u) <= 3 * scale,
            lq.PathConstraint(p <= -0.7 * scale, during=(0.5, 1)),
        ],
    )


@pytest.mark.parametrize(("scale", "dt"), [(1.0, None), (1e-6, None), (1e6, None), (1.0, 0.1)])
def test_values_for_one_step_need_no_record_until_they_come_again(scale, dt):
    def model(k):
        if dt:
            return np.array([[1, 0.1], [0.01 * k, -0.5]])
        return np.array([[[0, 1], [-0.3 * np.cos(k + j), -0.1 * k]] for j in range(20)])

    drift, x = np.array([0, 0.1 * scale]), scale * X
    controller = lq.Controller(relinearised(lq.Parameter("A", model(0)), drift, scale, dt))
    record = controller._record
    for k in (1, 2):
        u, best = controller.step(x, A=model(k)), relinearised(model(k), drift, scale, dt).solve()
        assert controller.guaranteed
        assert best.lower_bound <= controller.plan().cost <= best.cost * (1 + 2e-3)
        assert controller._record is record
    assert controller.step(x, A=model(2)) == pytest.approx(u, rel=1e-2)
    assert controller._record is not record


def test_a_condensed_plan_that_is_unsafe_is_not_followed(monkeypatch):
    monkeypatch.setattr(condensed, "_rows", lambda form, times, powers: np.zeros((len(times), 1, 4)))
    controller = lq.Controller(regulator(abs(force) <= 1, lq.Parameter("k", 1.0) * speed <= 0.6))
    record = controller._record
    assert abs(controller.step(X, k=1.1)[0]) <= 1
    assert controller.guaranteed
    assert controller._record is not record


def test_new_values_that_leave_no_plan_are_refused_as_usual():
    controller = lq.Controller(regulator(abs(force) <= 1, lq.Parameter("k", 1.0) * speed <= 0.6))
    with pytest.raises(lq.InfeasibleError):
        controller.step(X, k=3.0)
    assert not controller.guaranteed
    controller.step(X, k=1.5)
    assert controller.guaranteed
