"""The table base, and the writing of files."""

import csv
import json
import math
import os
import stat
import sys

import numpy as np
import pytest
from solved import AWKWARD

import lqdsl as lq
from lqdsl.results.files import replacing
from lqdsl.results.tables import Column, Table


class Grid(Table):
    def __init__(self, keys, rows, notes=()):
        super().__init__(rows)
        self.keys, self.notes = keys, notes

    def _columns(self):
        return [Column(key, lambda row, index=index: row[index]) for index, key in enumerate(self.keys)]

    def _notes(self):
        return self.notes


def test_a_table_is_a_sequence_that_prints():
    rows = [("a", -1.5, True, None), ("日本", 20.0, False, None)]
    table = Grid(["name", "value", "safe", "nothing"], rows, ["A note."])
    assert (len(table), list(table), table[-1]) == (2, rows, rows[1])
    assert str(table).splitlines() == [
        "name  value  safe",
        "-----------------",
        "a      -1.5  yes",
        "日本     20  no",
        "",
        "A note.",
    ]


def test_an_empty_table_keeps_its_headings():
    assert str(Grid(["name", "value"], [])).split()[:2] == ["name", "value"]


@pytest.mark.parametrize("width", [30, 80, 200])
def test_a_wide_table_loses_nothing(width, monkeypatch):
    monkeypatch.setenv("COLUMNS", str(width))
    numbers = [1000.5 + index for index in range(40)]
    text = str(Grid(["name", *(f"column{k}" for k in range(40))], [("Z" * 300, *numbers)], ["word " * 90]))
    assert max(map(len, text.splitlines())) <= width
    assert all(str(number) in text for number in numbers)
    assert text.count("Z") == 300 * text.count("name")


def test_names_stay_text(tmp_path):
    table = Grid(["=key", "value"], [(name, -1.5) for name in (*AWKWARD, " @x", "-x", "\t=1")], ["<hr>\x1b"])
    assert all(name in str(table) for name in (*AWKWARD[:4], r"a\x1b[31m\nb"))
    assert "\x1b" not in str(table) + table._repr_html_()
    assert "&lt;b&gt;" in table._repr_html_()
    assert not any(markup in table._repr_html_() for markup in ("<b>", "<hr>", "$x_$"))
    table.to_csv(tmp_path / "t.csv")
    with open(tmp_path / "t.csv", newline="", encoding="utf-8") as stream:
        names, values = zip(*csv.reader(stream), strict=True)
    assert names == ("'=key", "'=1+1", *AWKWARD[1:4], r"a\x1b[31m\nb", "_hidden", "' @x", "'-x", r"\t=1")
    assert set(values[1:]) == {"-1.5"}


def test_json_is_strict_and_keeps_repeated_keys_apart(tmp_path):
    row = (math.nan, -math.inf, np.array([1.0, math.inf]), np.int64(3), AWKWARD[4])
    Grid(["a", "a", "b", "c", "d"], [row]).to_json(tmp_path / "t.json")
    found = json.loads((tmp_path / "t.json").read_text(), parse_constant=pytest.fail)
    assert found == [{"a": None, "a_": None, "b": [1.0, None], "c": 3, "d": AWKWARD[4]}]


def test_data_frames():
    pytest.importorskip("pandas")
    frame = Grid(["name", "value"], [("=1+1", -1.5)]).to_dataframe()
    assert frame.to_dict("records") == [{"name": "=1+1", "value": -1.5}]


def test_a_missing_pandas_is_explained(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas") as caught:
        Grid(["name"], []).to_dataframe()
    assert isinstance(caught.value, lq.LqdslError)


@pytest.mark.parametrize(
    ("trouble", "raised"),
    [(OSError(28, "disk full"), lq.StorageError), (KeyboardInterrupt(), KeyboardInterrupt)],
)
def test_a_failed_write_leaves_the_old_file(trouble, raised, tmp_path):
    def write():
        with replacing(tmp_path / "old") as stream:
            stream.write(b"half")
            raise trouble

    (tmp_path / "old").write_text("whole")
    with pytest.raises(raised):
        write()
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"old": "whole"}


@pytest.mark.parametrize("name", ["absent/t.csv", ".", "absent/"])
def test_unwritable_paths_are_named(name, tmp_path):
    with pytest.raises(lq.StorageError, match=f"cannot write .*{tmp_path.name}"):
        Grid(["name"], []).to_csv(os.path.join(tmp_path, name))
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(os.name != "posix", reason="needs links and modes")
def test_a_link_is_followed_and_the_mode_is_kept(tmp_path):
    (tmp_path / "real").touch(0o600)
    (tmp_path / "link").symlink_to("real")
    Grid(["name"], []).to_csv(tmp_path / "link")
    assert (tmp_path / "link").is_symlink()
    assert (tmp_path / "real").read_text() == "name\n"
    assert stat.S_IMODE((tmp_path / "real").stat().st_mode) == 0o600
