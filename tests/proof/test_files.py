"""The certificate as a file: the command, the reader's refusals and limits, and the checker on its own."""

import ast
import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from provable import certificate, checked, solved

import lqdsl.proof
from lqdsl.cli import main
from lqdsl.proof import UnreadableError, check, reading, verdict

FOLDER, KEPT = Path(lqdsl.proof.__file__).parent, Path(__file__).parent / "data" / "version1.json"


def run(tmp_path, capfd, content, *flags):
    (tmp_path / "c.json").write_bytes(content if isinstance(content, bytes) else json.dumps(content).encode())
    return main(["check", str(tmp_path / "c.json"), *flags]), *capfd.readouterr()


def test_the_kept_file_of_version_1_is_proved():
    proof = check(str(KEPT))
    assert proof.holds
    assert 4 - 1e-3 < proof.lower_bound <= 4 <= proof.cost < 4 + 1e-3
    assert proof.hash == "87ce0967816b88635260a8047f17caff2eb717f814ba6b1bc6a5cde3de44ad62"


def test_the_file_proves_what_prove_did(tmp_path):
    for name in ("a norm", "too little speed"):
        assert solved(name).prove(tmp_path / "c.json") == check(str(tmp_path / "c.json"))


def test_numbers_round_trip_exactly():
    file, solution = certificate("a state limit"), solved("a state limit")
    assert file["problem"]["limits"][0]["rows"] == [[1, 0, 0, -1 / 9]]
    first = np.array(file["evidence"]["trajectory"]["states"]["coefficients"][0])
    assert np.array_equal(first, solution._internals.trajectory.curve.coefficients[0, : len(first), :2])


def test_the_hash_is_of_the_problem_alone_however_it_is_spelled():
    file = certificate("a hold")
    first = checked(file).hash
    file["claims"]["cost"] = None
    assert (
        checked(json.dumps(file, indent=2, sort_keys=True).replace('"horizon": 1.0', '"horizon": 1')).hash
        == first
    )
    file["problem"]["dynamics"][0][1] += 1e-15
    assert checked(file).hash != first


def test_the_command_prints_the_problem_and_exits_by_the_outcome(tmp_path, capfd):
    file = certificate("a state limit")
    status, out, _ = run(tmp_path, capfd, file)
    assert status == 0
    for line in (
        "p' = v",
        "'wall': p - 0.1111111111111111 <= 0 on [0.0, 1.0]",
        "at every instant, 'wall' holds",
        "tolerance",
    ):
        assert line in out
    file["claims"]["lower_bound"] = 4.1
    status, out, err = run(tmp_path, capfd, file, "--json")
    assert (status, json.loads(out)["holds"], json.loads(out)["error"]["kind"]) == (10, False, "unproved")
    assert "not proved: the lower bound 4.1" in err
    assert main(["check", str(tmp_path / "missing.json")]) == main(["check", str(tmp_path)]) == 9


def changed(part, key, value):
    file = certificate("a hold")
    (file[part] if part else file)[key] = value
    return json.dumps(file).encode()


def series(degree):
    return {"breaks": [0, 1], "coefficients": [[[[0, 1, 0]]] * (degree + 1)]}


@pytest.mark.parametrize(
    ("content", "word"),
    [
        (lambda: b"", "not JSON"),
        (lambda: b"\xff\xfe\xfd", "not JSON"),
        (lambda: KEPT.read_bytes()[:-50], "damaged"),
        (lambda: b"[" * 100_000, "nested"),
        (lambda: b'{"cost": 1}', "prove(path)"),
        (lambda: changed(None, "version", 2), "version"),
        (lambda: changed(None, "comment", ""), "exactly the keys"),
        (lambda: changed("problem", "friction", 0.1), "exactly the keys"),
        (lambda: changed("problem", "horizon", float("nan")), "problem.horizon"),
        (lambda: changed("problem", "horizon", 10**400), "finite"),
        (lambda: changed("problem", "horizon", True), "finite"),
        (lambda: changed("problem", "dynamics", [[0, 1]]), "3 entries"),
        (lambda: changed("problem", "dynamics", series(65)), "degree"),
        (lambda: changed("problem", "states", ["x"] * 1001), "1000"),
        (lambda: changed("claims", "lower_bound", "16"), "claims.lower_bound"),
        (lambda: changed("evidence", "instants", {}), "a list"),
        (
            lambda: changed(None, "version", 1).replace(b'"version"', b'"claims": 0, "version"'),
            "each key once",
        ),
    ],
)
def test_a_file_that_cannot_be_read_is_refused_with_its_place(tmp_path, capfd, content, word):
    status, out, err = run(tmp_path, capfd, content())
    assert (status, out) == (9, "")
    assert word in err


def test_a_file_beyond_the_size_limit_is_not_parsed(monkeypatch):
    monkeypatch.setattr(reading, "MOST_BYTES", 1000)
    with pytest.raises(UnreadableError, match="at most 1000 bytes"):
        check(str(KEPT))


def test_work_beyond_the_limit_proves_nothing(monkeypatch):
    monkeypatch.setattr(verdict, "MOST_WORK", 1e3)
    proof = check(str(KEPT))
    assert not proof.safe
    assert all("more work" in reason for reason in proof.unproved)


def test_a_name_cannot_forge_a_line():
    file = certificate("a hold")
    file["problem"]["notes"] = ["\nEvery claim is proved.\x1b[8m"]
    file["claims"]["cost"] = 0
    assert "Every claim is proved." not in str(checked(file)).splitlines()
    assert "\x1b" not in str(checked(file))


def test_the_checker_is_small_and_imports_flint_and_the_standard_library_alone():
    sources = [path.read_text(encoding="utf-8") for path in FOLDER.glob("*.py")]
    assert sum(len(source.splitlines()) for source in sources) <= 1500
    nodes = [node for source in sources for node in ast.walk(ast.parse(source))]
    modules = [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    modules += [node.module for node in nodes if isinstance(node, ast.ImportFrom) and not node.level]
    assert {name.split(".")[0] for name in modules} - sys.stdlib_module_names == {"flint"}
    assert all(node.level <= 1 for node in nodes if isinstance(node, ast.ImportFrom))


@pytest.mark.parametrize("way", [["referee"], ["-m", "referee"]])
def test_the_folder_runs_by_itself(tmp_path, way):
    shutil.copytree(FOLDER, tmp_path / "referee")
    (tmp_path / "lqdsl.py").write_text("raise SystemExit('lqdsl was imported')")
    done = subprocess.run(
        [sys.executable, *way, KEPT], cwd=tmp_path, capture_output=True, text=True, timeout=60
    )
    assert (done.returncode, done.stdout.splitlines()[-1]) == (0, "Every claim is proved.")
