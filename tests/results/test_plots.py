"""What the plots draw, read back from their artists."""

import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from solved import AWKWARD, bounce, cart, force, position, solved, speed, wall

import lqdsl as lq
from lqdsl.results.plotting import draw
from lqdsl.results.traces import Trace


@pytest.fixture(autouse=True)
def headless():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def drawn(ax, kind):
    return [line.get_xydata() for line in ax.lines if line.get_gid() == kind]


def forbidden(ax, time, value):
    return any(shade.get_paths()[0].contains_point((time, value)) for shade in ax.collections)


def labels(axes):
    return [ax.get_ylabel().replace("\n", " ") for ax in axes]


def test_panels_waypoints_and_the_forbidden_side():
    axes = solved("wall").plot()
    assert labels(axes) == ["position", "speed", "force"]
    assert np.vstack(drawn(axes[1], "waypoint")).tolist() == [[0, 1], [1, -1]]
    assert forbidden(axes[0], 0.5, 0.21)
    assert not forbidden(axes[0], 0.5, 0.19)
    assert not axes[1].collections
    assert not drawn(axes[0], "violation")


def test_violations_are_marked_where_they_are():
    solution = solved("unsafe")
    ax = solution.plot()[0]
    (halo,), (worst,) = drawn(ax, "violation"), drawn(ax, "worst")
    assert np.nanmin(halo[:, 1]) > 0.2
    assert worst[0] == pytest.approx([0.5, 0.2 - solution.margins["wall"].slack], abs=1e-4)


def test_soft_limits_are_hatched():
    assert solved("soft").plot()[0].collections[0].get_hatch()
    assert not solved("wall").plot()[0].collections[0].get_hatch()


def test_windows_scaled_rows_moving_bounds_and_combinations():
    solution = bounce(
        lq.PathConstraint(-2 * position >= -0.6 - lq.t, during=(0.2, 0.6)),
        lq.PathConstraint(abs(speed + force) <= 4),
        lq.PathConstraint(speed <= 1e6),
    ).solve()
    axes = solution.plot()
    assert labels(axes) == ["position", "speed", "force", "speed + force"]
    assert [forbidden(axes[0], t, 0.5) for t in (0.1, 0.3, 0.5, 0.7)] == [False, True, False, False]
    assert [forbidden(axes[3], 0.5, value) for value in (-4.1, 0, 4.1)] == [True, False, True]
    t, values = drawn(axes[3], "trajectory")[0].T
    assert values == pytest.approx(-1 - 2 * t, abs=1e-6)
    assert axes[1].get_ylim()[1] < 2


def test_norms_get_a_panel_and_names_stay_text():
    axes = solved("planar").plot(label="_$a_$")
    assert drawn(axes[-1], "trajectory")[0][:, 1].max() == pytest.approx(5, rel=1e-2)
    assert labels(axes)[:5] == ["=1+1", "<b>", r"\$x_\$", "[red]", r"a\x1b[31m\nb"]
    axes[0].figure.canvas.draw()
    ax = solved("planar").plot([AWKWARD], ax=plt.subplots()[1])
    assert len(ax.get_legend().get_texts()) == len(AWKWARD)
    ax.figure.canvas.draw()


def test_a_jump_is_vertical_and_a_tail_is_followed():
    axes = solved("regulated").plot()
    steps = np.abs(np.diff(drawn(axes[2], "trajectory")[0], axis=0))
    width, height = steps[steps[:, 1].argmax()]
    assert width < 1e-12 < 1 < height
    assert abs(drawn(axes[0], "trajectory")[0][-1, 1]) < 0.05


def test_fast_features_of_a_long_horizon_show():
    ends = [lq.Waypoint(0, [1.0])]
    problem = lq.Problem(lq.System([[-1]], [[1]]), horizon=1e4, cost=lq.Cost(Q=1, R=1), waypoints=ends)
    t, x = drawn(problem.solve().plot()[0], "trajectory")[0].T
    early = np.linspace(0, 5, 100)
    assert np.interp(early, t, x) == pytest.approx(np.exp(-np.sqrt(2) * early), abs=0.01)


def test_fifty_sampled_states_share_a_panel():
    plant = lq.System(-np.eye(50), np.ones((50, 1)))
    limit = lq.PathConstraint(plant.x <= 40, name="top")
    paths = lq.Problem(plant, horizon=1, cost=lq.Cost(R=1), constraints=[limit]).standard_form().paths
    times = np.linspace(0, 1, 11)
    trace = Trace(times, np.outer(times, np.arange(51)))
    axes = draw([trace], states=plant.states, inputs=plant.inputs, paths=paths)
    assert labels(axes) == ["50 states", "u0", "slack of top"]
    assert (len(drawn(axes[0], "trajectory")), len(drawn(axes[0], "violation"))) == (50, 9)
    assert drawn(axes[2], "trajectory")[0][:, 1] == pytest.approx(40 - 49 * times)


def test_expressions_keep_the_limits_of_what_they_are_a_multiple_of():
    solution = bounce(
        wall(), lq.PathConstraint(abs(force) <= 3.5), lq.PathConstraint(speed + force >= -9)
    ).solve()
    axes = solution.plot([speed, -100 * position, abs(force), 2 * (speed + force), (1 + lq.t) * position])
    assert labels(axes)[:3] == ["speed", "-100*position", "abs(force)"]
    assert [forbidden(axes[1], 0.5, value) for value in (-21, -19)] == [True, False]
    assert [forbidden(axes[2], 0.5, value) for value in (3.6, 3.4, -4)] == [True, False, False]
    assert [forbidden(axes[3], 0.5, value) for value in (-19, -17)] == [True, False]
    t, values = drawn(axes[4], "trajectory")[0].T
    assert values == pytest.approx((1 + t) * solution.x(t)[:, 0])
    assert not axes[4].collections


def test_tables_and_vectors_share_a_labelled_panel():
    (ax,) = solved("wall").plot({"all (m)": [cart.x, lq.table([0, 1], [3, 5])]})
    assert labels([ax]) == ["all (m)"]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [
        "position",
        "speed",
        "table(2 times)",
    ]
    t, values = drawn(ax, "trajectory")[2].T
    assert values == pytest.approx(3 + 2 * t)


def test_a_norm_is_drawn_against_a_limit_that_moves_with_the_state():
    solution = bounce(
        lq.PathConstraint(lq.norm([speed, force]) <= 2 + 3 * position + lq.t, name="grip")
    ).solve()
    for ax in (solution.plot()[-1], solution.plot(lq.norm([force, speed]))[0]):
        t, values = drawn(ax, "trajectory")[0].T
        exact = solution._internals.trajectory(t)  # it draws both sides of each jump
        assert values == pytest.approx(np.hypot(exact[:, 1], exact[:, 2]))
        assert drawn(ax, "bound")[0][:, 1] == pytest.approx(2 + 3 * solution.x(t)[:, 0] + t)


def test_one_state_against_another():
    (ax,) = solved("wall").plot(speed, against="position")
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("position", "speed")
    assert drawn(ax, "trajectory")[0][[0, -1]] == pytest.approx(np.array([[0, 1], [0, -1]]), abs=1e-9)
    assert [forbidden(ax, value, 0) for value in (0.19, 0.21)] == [False, True]
    assert labels(solved("wall").plot(against=position)) == ["speed", "force"]
    assert drawn(solved("unsafe").plot("speed", against="position")[0], "violation")
    with pytest.raises(lq.ModelError, match="against must be a scalar"):
        solved("wall").plot(against=cart.x)


@pytest.mark.parametrize("n", [6, 13, 21])
def test_every_state_is_named_and_panels_have_one_size(n):
    plant = lq.System(-np.eye(n), np.ones(n))
    axes = draw([Trace(np.arange(2.0), np.ones((2, n + 1)))], states=plant.states, inputs=plant.inputs)
    legends = [text.get_text() for ax in axes if ax.get_legend() for text in ax.get_legend().get_texts()]
    assert set(plant.states) <= {*labels(axes), *legends}
    axes[0].figure.canvas.draw()
    assert np.ptp([ax.bbox.height for ax in axes]) < 1


def test_signals_choose_and_order_the_panels():
    assert labels(solved("wall").plot(["force", "wall"])) == ["force", "slack of wall"]
    with pytest.raises(lq.ModelError, match=r"no signal 'spead'.*'speed'"):
        solved("wall").plot("spead")


def test_given_axes_are_used_and_returned():
    _, axes = plt.subplots(3)
    for name in ("wall", "unsafe"):
        assert list(solved(name).plot(ax=axes, label=name)) == list(axes)
    assert [text.get_text() for text in axes[0].get_legend().get_texts()] == ["wall", "unsafe"]
    assert len({line.get_color() for line in axes[2].lines}) == 2
    assert len(axes[0].collections) == 1
    _, single = plt.subplots()
    assert solved("wall").plot(ax=single) is single
    assert len(drawn(single, "trajectory")) == 3
    with pytest.raises(lq.ModelError, match="2 axes, but there are 3 panels"):
        solved("wall").plot(ax=axes[:2])
    with pytest.raises(lq.ModelError, match="must be Matplotlib axes"):
        solved("wall").plot(ax=single.figure)


def test_a_comparison_overlays_its_solutions():
    table = lq.compare(bounce(wall()), [lq.Certified(), lq.EpsilonTightened(5, eps=9), lq.Discretized(4)])
    legend = table.plot()[0].figure.legends[0]
    assert [text.get_text() for text in legend.get_texts()] == ["Certified()", "Discretized(4): unsafe"]
    with pytest.raises(lq.ModelError, match="no row"):
        lq.compare(bounce(wall(-1))).plot()


def test_the_papers_figure_reports_its_values(monkeypatch):
    examples = Path(__file__).parents[2] / "examples"
    monkeypatch.syspath_prepend(examples)
    figure = runpy.run_path(str(examples / "pendulum_figure.py"))["draw"]()
    legends = [[text.get_text() for text in row.legends[0].get_texts()] for row in figure.subfigs]
    assert [len(legend) for legend in legends] == [2, 3, 3]
    assert legends[0][0] == "SOC: final rate 1.50, most torque 7.23"
    assert legends[2][2] == "η = 0.01: final rate 2.89, most torque 10.23"
