"""The convergence study on Bryson-Denham, whose optimum is known in closed form."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from reference import bryson_denham

import lqdsl as lq


@pytest.fixture(scope="module")
def study():
    return lq.convergence_study(bryson_denham(1 / 9).declare(), [129, 2, 513])


def test_the_costs_close_in_on_the_optimum_from_both_sides(study):
    assert [(row.formulation, row.points) for row in study] == [
        (name, points) for name in ("SOC", "Discretized") for points in (2, 129, 513)
    ]
    above, below = [row.cost for row in study[1:3]], [row.cost for row in study[3:]]
    assert below[0] < below[1] <= below[2] + 1e-7 <= 4 + 2e-7 < above[1] < above[0]
    assert study.optimum.cost == pytest.approx(4, rel=1e-6)
    assert study[3].cost_error == pytest.approx(2 - 4, rel=1e-5)
    assert [row.guaranteed for row in study[:4]] == [False, True, True, False]


def test_distances_match_the_closed_forms(study):
    t = np.linspace(0, 0.5, 5001)
    left = np.maximum(1 - 3 * t, 0)
    optimal, free = np.array([(1 - left**3) / 9, left**2]), np.array([t - t**2, 1 - 2 * t])
    assert study[3].distance == pytest.approx(np.linalg.norm(free - optimal, axis=0).max(), abs=1e-3)
    assert study[2].distance < study[1].distance


def test_an_infeasible_grid_is_a_row(study):
    assert (study[0].status, study[0].cost, study[0].solution) == ("infeasible", None, None)
    assert "too coarse" in study[0].message
    assert "SOC, 2 points" in repr(study)


def test_the_plot_shows_the_table(study):
    axes = study.plot(ax=Figure().subplots(1, 3))
    lines = {line.get_label(): line for line in axes[0].lines}
    assert list(lines["Discretized"].get_ydata()) == [row.cost for row in study[3:]]
    assert list(lines["SOC: no solution"].get_xdata()) == [2]
    with pytest.raises(lq.ModelError, match="three"):
        study.plot(ax=axes[0])


def test_an_infeasible_problem_raises():
    with pytest.raises(lq.InfeasibleError):
        lq.convergence_study(bryson_denham(-1.0).declare(), [10])


@pytest.mark.parametrize("bad", [{"points": []}, {"points": 100}, {"points": [2.5]}, {"norm_weight": 0}])
def test_bad_arguments_are_named(bad):
    with pytest.raises(lq.ModelError, match=next(iter(bad))):
        lq.convergence_study(bryson_denham(0.2).declare(), **bad)
