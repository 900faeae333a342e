"""Held solutions, judged by the exact flow of their samples."""

import json

import attrs
import numpy as np
import pytest
from matplotlib import pyplot
from sampled import CART, force, position, replayed, speed
from scipy import integrate, optimize

import lqdsl as lq

EFFORT = lq.Cost(R=0.5)
HOLDS = [lq.Hold(1 / 7), lq.Hold(1 / 7, order=1), lq.Hold(0.15), lq.Hold([0.1, 0.25, 0.5, 0.8], order=1)]


def bounce(hold, *limits):
    ends = [lq.Waypoint(0, [0, 1]), lq.Waypoint(1, [0, -1])]
    wall = lq.PathConstraint(position <= 1 / 9, name="wall")
    return lq.Problem(CART, horizon=1, cost=EFFORT, waypoints=ends, constraints=[wall, *limits], hold=hold)


def by_slsqp(solution, points, strongest=np.inf):
    """The least cost of ``bounce`` over the samples, with its limits at this many times of each period."""
    times, values = solution.samples

    def paths(start, samples):
        return replayed(CART, start, type("Samples", (), {"samples": (times, samples[:, None])}), points)[1]

    free = paths([0, 1], np.zeros(len(values)))
    gains = np.stack([paths([0, 0], unit) for unit in np.eye(len(values))], axis=-1)
    first, last = gains[:, 0, 2], gains[:, -1, 2]
    cross = first.T * np.diff(times) @ last
    weight = (first.T * np.diff(times) @ first + last.T * np.diff(times) @ last + (cross + cross.T) / 2) / 6
    miss = [0, -1] - free[-1, -1, :2]
    return optimize.minimize(
        lambda u: (u @ weight @ u, 2 * weight @ u),
        np.zeros(len(values)),
        jac=True,
        method="SLSQP",
        bounds=optimize.Bounds(-strongest, strongest),
        constraints=[
            optimize.LinearConstraint(gains[-1, -1, :2], miss, miss),
            optimize.LinearConstraint(np.vstack(gains[:, 1:, 0]), ub=1 / 9 - free[:, 1:, 0].ravel()),
        ],
        options={"ftol": 1e-12},
    ).fun


@pytest.mark.parametrize("hold", HOLDS, ids=repr)
def test_the_samples_alone_give_the_safe_optimum(hold):
    solution = bounce(hold).solve()
    times, paths = replayed(CART, [0, 1], solution, 201)
    assert solution.guaranteed
    assert solution.samples[1].shape == (len(times) + hold.order, 1)
    assert paths[..., 0].max() <= 1 / 9 + 1e-12
    assert paths[-1, -1, :2] == pytest.approx([0, -1], abs=1e-11)
    assert solution.x(times.ravel()) == pytest.approx(np.vstack(paths)[:, :2], abs=1e-11)
    relaxed = by_slsqp(solution, 201)
    assert relaxed - 1e-8 <= solution.cost <= relaxed * (1 + 1e-5)


@pytest.mark.parametrize("hold", HOLDS, ids=repr)
def test_discretized_at_the_samples_is_textbook_mpc(hold):
    ours, textbook = lq.compare(bounce(hold, abs(force) <= 5.4))
    excess = replayed(CART, [0, 1], textbook.solution, 401)[1][..., 0].max() - 1 / 9
    assert (ours.guaranteed, ours.excess, textbook.guaranteed) == (True, 0, False)
    assert textbook.cost == pytest.approx(by_slsqp(textbook.solution, 2, 5.4), rel=1e-7)
    assert textbook.lower_bound <= ours.cost
    assert textbook.excess == pytest.approx(excess, rel=1e-3)


def test_a_margin_at_the_samples_is_kept_there():
    solution = bounce(1 / 7).solve(lq.EpsilonTightened(8, eps=0.01))
    assert replayed(CART, [0, 1], solution)[1][:, -1, 0].max() == pytest.approx(1 / 9 - 0.01)
    assert solution.guaranteed


@pytest.mark.parametrize("formulation", [lq.SOC(50), lq.EpsilonTightened(50, eps="auto")], ids=repr)
def test_the_kernels_margins_say_why_they_take_no_hold(formulation):
    with pytest.raises(lq.ModelError, match=r"cannot take a problem with a hold.*Use Certified"):
        bounce(1 / 7).solve(formulation)


def test_a_sample_meets_the_bound_of_its_own_period():
    """At its jump the function gives the earlier bound, which the next sample need not keep."""
    limit = force <= lq.Varying(lambda t: 1.0 if t <= 0.5 else 2.0, jumps=[0.5])
    cost, start = lq.Cost(R=1, u_ref=3), [lq.Waypoint(0, [0, 0])]
    problem = lq.Problem(CART, horizon=1, cost=cost, waypoints=start, constraints=limit, hold=0.5)
    assert problem.solve(lq.Discretized([0, 0.5])).samples[1].ravel() == pytest.approx([1, 2])


@pytest.mark.parametrize("order", [0, 1])
def test_varying_data_and_events_inside_a_period(order):
    swing = lq.System(lambda t: [[0, 1], [-1 - np.sin(3 * t), 0]], [0, 1], drift=lambda t: [0, 0.3 * t])
    x = swing.x
    problem = lq.Problem(
        swing,
        horizon=3,
        cost=lq.Cost(Q=1, R=0.01),
        waypoints=[lq.Waypoint(0, [1, 0]), lq.Waypoint(2.13, x[0] == 0.4)],
        constraints=[lq.PathConstraint(x[1] >= -0.3, during=(0.31, 1.07)), lq.norm(x) <= 1.05],
        hold=lq.Hold(0.4, order=order),
    )
    (times, values), t = problem.solve().samples, np.linspace(0, 3, 301)

    def slope(now, state):
        u = np.interp(now, times, values[:, 0]) if order else values[times[1:-1].searchsorted(now), 0]
        return [state[1], u - (1 + np.sin(3 * now)) * state[0] + 0.3 * now]

    flown = integrate.solve_ivp(slope, (0, 3), [1, 0], t_eval=t, rtol=1e-10, atol=1e-11, max_step=0.1).y
    assert flown[0, 213] == pytest.approx(0.4, abs=1e-7)
    assert flown[1, 31:108].min() == pytest.approx(-0.3, abs=1e-4)
    assert flown[1, 31:108].min() > -0.3 - 1e-7
    assert np.hypot(*flown).max() < 1.05 + 1e-7


def test_the_samples_are_exported_drawn_and_stored(tmp_path):
    solution = bounce(lq.Hold(0.15)).solve()
    times, values = solution.samples
    solution.to_json(tmp_path / "plan.json")
    solution.to_csv(tmp_path / "plan.csv")
    solution.save(tmp_path / "plan.npz")
    exported = json.loads((tmp_path / "plan.json").read_text())["samples"]
    assert exported == {"order": 0, "times": times.tolist(), "values": values.tolist()}
    assert np.loadtxt(tmp_path / "plan.csv", delimiter=",", skiprows=1)[:-1, 3] == pytest.approx(values[:, 0])
    assert np.array_equal(lq.load_solution(tmp_path / "plan.npz").samples[1], values)
    (dots,) = [line for line in np.ravel(solution.plot("force"))[0].lines if line.get_gid() == "samples"]
    assert dots.get_ydata() == pytest.approx(values[:, 0])
    assert bounce(None).solve().samples is None
    pyplot.close("all")


def test_an_infeasibility_blames_the_hold_only_if_it_is_to_blame():
    ends = [lq.Waypoint(0, lq.Parameter("start", [0, 0])), lq.Waypoint(1, [1, 0])]
    # Without a hold the move takes a force of 4, and in three periods one of 4.5.
    problem = lq.Problem(
        CART, horizon=1, cost=EFFORT, waypoints=ends, constraints=abs(force) <= 4.2, hold=1 / 3
    )
    for solve in (problem.solve, lambda: lq.Controller(problem).step([0, 0])):
        with pytest.raises(lq.InfeasibleError, match="It is the hold"):
            solve()
    with pytest.raises(lq.InfeasibleError) as caught:
        attrs.evolve(problem, constraints=speed <= 0.9).solve()
    assert "It is the hold" not in str(caught.value)


@pytest.mark.parametrize(
    ("hold", "cause"),
    [
        (0, "must be positive"),
        (-0.1, "must be positive"),
        (np.nan, "NaN"),
        ([0.5, 0.2], "must increase"),
        ([0.5, 2], "after the horizon"),
        (1e-9, "periods on the horizon 1, above the limit"),
    ],
)
def test_a_bad_hold_is_refused(hold, cause):
    with pytest.raises(lq.ModelError, match=f"Hold.*{cause}"):
        bounce(hold)
