"""Whatever a reduction adds, the user sees only their own states and inputs."""

import json
import pickle

import numpy as np
import pytest
from matplotlib import pyplot
from posing import EFFORT, W, f, p, shift, v

import lqdsl as lq

top = lq.Variable("top")
COST = EFFORT + lq.Cost.integral(abs(f)) + lq.Cost.peak(v) + lq.Cost.at(0, top) + lq.Cost.at(1, abs(p - 0.6))
LIMITS = [
    lq.PathConstraint(abs(f) <= top, name="motor"),
    lq.PathConstraint(abs(lq.rate(f)) <= 6, name="slew"),
    lq.IntegralConstraint(abs(f), upper=1.9, name="fuel"),
]
POSED = {
    "all": lambda: shift(COST, *LIMITS, also=[W(0, f == 0)]),
    "held": lambda: shift(COST, *LIMITS, hold=0.25),
    "free": lambda: shift(lq.Cost.time(), abs(f) <= 1, horizon=lq.Free(1, 5)),
}


@pytest.fixture(scope="module", params=POSED)
def solution(request):
    return POSED[request.param]().solve()


def test_values_exports_and_plots(solution, tmp_path):
    assert (solution.states, solution.inputs) == (("p", "v"), ("f",))
    assert solution.x(0.3).shape == solution.costate(0.3).shape == (2,)
    assert set(solution.margins) == set(solution.multipliers) <= {"motor", "slew", "fuel", "abs(f) <= 1"}
    assert sum(solution.costs.values()) == pytest.approx(solution.cost)
    solution.to_csv(tmp_path / "a.csv")
    solution.to_json(tmp_path / "a.json")
    assert (tmp_path / "a.csv").read_text().splitlines()[0] == "t,p,v,f"
    assert np.shape(json.loads((tmp_path / "a.json").read_text())["x"])[1] == 2
    assert [axes.get_ylabel() for axes in solution.plot()] in (
        ["p", "v", "f"],
        ["p", "v", "f", "rate(f)"],
    )
    pyplot.close("all")


def test_it_is_stored_and_pickled_whole(solution, tmp_path):
    solution.save(tmp_path / "a.npz")
    for copy in (lq.load_solution(tmp_path / "a.npz"), pickle.loads(pickle.dumps(solution))):
        assert str(copy) == str(solution)
        assert repr(copy.multipliers) == repr(solution.multipliers)
        assert (copy.value(lq.rate(f), [0.1, 1.1]) == solution.value(lq.rate(f), [0.1, 1.1])).all()
