"""A solution in words, and as samples."""

import json
import re
import subprocess
import sys

import attrs
import numpy as np
import pytest
from solved import AWKWARD, solved

import lqdsl as lq


def words(solution):
    return " ".join(str(solution).split())


def test_the_summary_gives_the_bounds_and_the_guarantee():
    text = words(solved("wall"))
    assert float(re.search(r"cost (\S+)", text)[1]) == pytest.approx(2.24, rel=1e-6)
    assert float(re.search(r"lower bound (\S+)", text)[1]) == pytest.approx(2.24, rel=1e-6)
    assert "guaranteed yes: every constraint holds" in text
    assert re.search(r"wall \S+ 0\.[45]\d* \S+e-\d+ holds", text)
    assert "assumes" not in text


def test_the_summary_gives_faults_and_assumptions():
    assert "guaranteed no fault PathConstraint 'wall' is exceeded by" in words(solved("unsafe"))
    assert "assumes PathConstraint 'wall' is known through sampled functions" in words(solved("sampled"))


def test_the_summary_says_how_far_and_when_a_soft_limit_is_exceeded():
    solution = solved("soft")
    pattern = r"every hard constraint.*'wall' is exceeded by up to (\S+), at t = (\S+);.*\[(\S+), (\S+)\]"
    excess, time, start, end = map(float, re.search(pattern, words(solution)).groups())
    assert (excess, time) == pytest.approx((solution.x(0.5)[0] - 0.2, 0.5), rel=1e-2)
    assert solution.x([start, end])[:, 0] == pytest.approx(0.2, abs=1e-3)


def test_names_stay_text_in_the_summary():
    assert r"<i>$thrust_$\x07" in str(solved("planar"))
    page = solved("planar")._repr_html_()
    assert "&lt;i&gt;" in page
    assert not any(markup in page for markup in ("<i>", "$thrust_$", "\x07"))


def test_csv_holds_the_closed_form(tmp_path):
    solved("free").to_csv(tmp_path / "s.csv")
    assert (tmp_path / "s.csv").read_text().splitlines()[0] == "t,position,speed,force"
    t, *columns = np.loadtxt(tmp_path / "s.csv", delimiter=",", skiprows=1).T
    assert (t[0], t[-1]) == (0, 1)
    assert (np.diff(t) > 0).all()
    assert np.array(columns) == pytest.approx(np.array([t - t**2, 1 - 2 * t, 0 * t - 2]), abs=1e-7)


def test_json_keeps_names_and_digits(tmp_path):
    solution = solved("planar")
    solution.to_json(tmp_path / "s.json", t=[0, 0.3])
    found = json.loads((tmp_path / "s.json").read_text())
    assert (*found["states"], *found["inputs"]) == AWKWARD
    assert (found["t"], found["cost"]) == ([0, 0.3], solution.cost)
    assert (found["x"], found["u"]) == (solution.x([0, 0.3]).tolist(), solution.u([0, 0.3]).tolist())


def test_an_infinite_horizon_is_exported_until_it_settles(tmp_path):
    solved("regulated").to_json(tmp_path / "s.json")
    found = json.loads((tmp_path / "s.json").read_text(), parse_constant=pytest.fail)
    assert found["horizon"] is None
    assert np.abs(found["x"][-1]).max() < 0.05


def test_a_state_called_t_keeps_its_name():
    pytest.importorskip("pandas")
    frame = attrs.evolve(solved("free"), states=("t", "speed")).to_dataframe([0.5])
    assert frame.to_dict("records") == [
        pytest.approx({"t_": 0.5, "t": 0.25, "speed": 0, "force": -2}, abs=1e-7)
    ]


@pytest.mark.parametrize(
    ("t", "message"), [([0, 2], "t = 2 is outside"), ([[0, 1], [0, 1]], r"shape \(2, 2\)")]
)
def test_wrong_times_write_nothing(t, message, tmp_path):
    with pytest.raises(lq.ModelError, match=f"to_csv: .*{message}"):
        solved("free").to_csv(tmp_path / "s.csv", t)
    assert not list(tmp_path.iterdir())


def test_importing_lqdsl_loads_no_presentation_library():
    code = "import sys, lqdsl; print(*{'matplotlib', 'rich', 'typer', 'pandas'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == []
