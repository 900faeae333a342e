"""The command: its reports, its exit codes, and the scripts that it runs."""

import importlib.metadata
import io
import json
import os
import subprocess
import sys

import pytest

import lqdsl as lq
from lqdsl.cli import main

# Bryson and Denham's problem, on nine lines. It costs 2.24.
BOUNCE = """\
import lqdsl as lq
cart = lq.System([[0, 1], [0, 0]], [[0], [1]], states=["position", "vélocité"], inputs=["force"])
problem = lq.Problem(
    cart,
    horizon=1,
    cost=lq.Cost(R=0.5),
    waypoints=[lq.Waypoint(0, [0, 1]), lq.Waypoint(1, [0, -1])],
    constraints=[lq.PathConstraint(cart.x[0] <= 0.2, name="wall")],
)
"""
INFEASIBLE = BOUNCE.replace("<= 0.2", "<= -1")
UNBOUNDED = BOUNCE + "problem = lq.Problem(cart, horizon=1, cost=lq.Cost(R=1) + lq.Cost.at(1, cart.x[0]))"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "p.py").write_text(BOUNCE, encoding="utf-8")
    return tmp_path


@pytest.fixture
def run(folder, capfd):
    """Run a command line with --json, and give its exit code and its output."""

    def run(line, script=None):
        if script is not None:
            (folder / "p.py").write_bytes(script if isinstance(script, bytes) else script.encode())
        code = main([*(line.split() if isinstance(line, str) else line), "--json"])
        return code, json.loads(capfd.readouterr().out, parse_constant=pytest.fail)

    return run


def launch(*arguments, **environment):
    command = [sys.executable, "-m", "lqdsl", *arguments]
    return subprocess.run(command, capture_output=True, text=True, env=os.environ | environment, timeout=120)


@pytest.mark.parametrize("command", ["solve p.py", "compare p.py -f discretized"])
def test_verbose_shows_the_log_on_standard_error(command, folder, capfd):
    script = BOUNCE + "import logging\nlogging.getLogger('lqdsl.part').debug('a detail')"
    (folder / "p.py").write_text(script, encoding="utf-8")
    for flags, count in [(["--verbose"], 1), ([], 0)]:
        assert main([*command.split(), *flags]) == 0
        shown = capfd.readouterr()
        assert (shown.err.count("a detail"), shown.out.count("a detail")) == (count, 0)


def test_solve_is_certified_even_if_the_script_has_formulations(run):
    code, report = run("solve p.py", BOUNCE + "formulations = [lq.Discretized(2)]")
    assert (code, report["formulation"], report["guaranteed"]) == (0, "Certified()", True)
    assert report["cost"] == pytest.approx(2.24, rel=1e-6)


@pytest.mark.parametrize(
    ("flags", "formulation"),
    [
        ("--tol 1e-3", "Certified(tol=0.001)"),
        ("-f SOC --points 50 --norm-weight 2", "SOC(50, norm_weight=2)"),
        ("--formulation discretized", "Discretized(200)"),
        ("-f epsilon --points 9 --eps 0.01", "EpsilonTightened(9, eps=0.01)"),
    ],
)
def test_flags_choose_the_formulation_and_the_backend(flags, formulation, run):
    code, report = run(f"solve p.py -b clarabel {flags}", BOUNCE.replace("0.2", "0.4"))
    assert (code, report["formulation"], report["backend"]) == (0, formulation, "clarabel")


def test_compare_takes_the_scripts_formulations_unless_flags_replace_them(run):
    script = BOUNCE + "formulations = [lq.Discretized(2), lq.EpsilonTightened(3, eps=9)]"
    code, report = run("compare p.py", script)
    assert (code, [row["status"] for row in report["rows"]]) == (0, ["solved", "infeasible"])
    _, report = run("compare p.py -f discretized --points 3 -b clarabel -b scipy")
    rows = [(row["formulation"], row["backend"]) for row in report["rows"]]
    assert rows == [("Discretized(3)", "clarabel"), ("Discretized(3)", "scipy")]


def test_compare_fails_if_no_row_is_solved(run):
    code, report = run("compare p.py --points 5 --plot p.png", INFEASIBLE)
    assert (code, len(report["rows"]), report["error"]["kind"]) == (5, 4, "infeasible")


def test_files_are_written_by_suffix_where_the_command_started(run, folder):
    (folder / "elsewhere").mkdir()
    script = BOUNCE + f"import os; os.chdir({str(folder / 'elsewhere')!r})"
    for line in (
        "solve p.py -o s.npz --plot s.png",
        "solve p.py -o s.CSV",
        "compare p.py -f certified -o t.json",
    ):
        os.chdir(folder)
        assert run(line, script)[0] == 0
    assert lq.load_solution(folder / "s.npz").cost == pytest.approx(2.24, rel=1e-6)
    assert (folder / "s.png").read_bytes().startswith(b"\x89PNG")
    assert (folder / "s.CSV").read_text(encoding="utf-8").startswith("t,position,vélocité,force")
    assert json.loads((folder / "t.json").read_text())[0]["status"] == "solved"


def test_backends_and_version(run):
    code, report = run("backends")
    clarabel = next(row for row in report["backends"] if row["name"] == "clarabel")
    assert (code, clarabel["available"], clarabel["second_order_cones"]) == (0, True, True)
    assert run("--version") == (0, {"version": importlib.metadata.version("lqdsl")})


def test_text_goes_to_standard_output_and_errors_to_standard_error(capfd):
    assert main(["solve", "p.py"]) == 0
    assert "yes: every constraint holds" in capfd.readouterr().out
    assert main(["solve", "--help"]) == 0
    assert "--norm-weight" in capfd.readouterr().out
    assert main(["solve", "[red]\x1b.py"]) == 3
    output, errors = capfd.readouterr()
    assert output == ""
    assert errors.startswith(r"lqdsl: [red]\x1b.py: cannot read the script")


@pytest.mark.parametrize(
    ("line", "code", "message"),
    [
        ("", 2, "Missing command"),
        ("solve", 2, "SCRIPT"),
        ("solve p.py --fast", 2, "--fast"),
        ("solve p.py -f exact", 2, "'exact' is not one of"),
        ("solve p.py --points 9", 2, "--points needs --formulation soc or discretized or epsilon"),
        ("solve p.py --tol nan", 2, "tol must be a finite number"),
        ("solve p.py -f epsilon --eps wide", 2, "a number or 'auto'"),
        ("solve p.py -f soc --points 1000000000", 2, "limit"),
        ("compare p.py -o t.npz", 2, "must end in .csv or .json"),
        ("solve absent.py", 3, "cannot read the script"),
        ("solve .", 3, "cannot read the script"),
        ("solve p.py -b clarabell", 8, "unknown backend 'clarabell'"),
        ("compare p.py -b clarabell", 8, "unknown backend 'clarabell'"),
        ("solve p.py -o absent/s.npz", 9, "no folder 'absent'"),
    ],
)
def test_wrong_command_lines(line, code, message, run):
    found, report = run(line)
    assert found == report["error"]["exit_code"] == code
    assert message in report["error"]["message"]


@pytest.mark.parametrize(
    ("script", "code", "line", "message"),
    [
        ("x = 1\ny = (\n", 3, 2, "SyntaxError"),
        ("def f():\n    return 1 / 0\nf()", 3, 2, "ZeroDivisionError"),
        ("raise BaseException", 3, 1, "BaseException"),
        (BOUNCE.encode("latin-1"), 3, 2, "save the file as UTF-8"),
        (b"# coding: klingon\n", 3, None, "klingon"),
        (b"x = 1\0", 3, None, "null bytes"),
        ("", 3, None, "defines no `problem`"),
        (BOUNCE.replace("problem", "task"), 3, None, "add `problem = task`"),
        ("problem = 3", 3, None, "must be an lq.Problem, not int"),
        (BOUNCE + "import sys; sys.exit('no data')", 3, 10, "sys.exit('no data')"),
        (BOUNCE.replace("R=0.5", "R=-1"), 4, 6, "R"),
        (INFEASIBLE, 5, None, "wall"),
        (INFEASIBLE + "problem.solve()", 5, 10, "wall"),
        (UNBOUNDED, 6, None, "position"),
        (BOUNCE + "problem.solve(lq.Certified(tol=1e-15, max_rounds=1))", 7, 10, "short of tol"),
        (BOUNCE + "raise KeyboardInterrupt", 130, 10, "interrupted"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_failed_runs_explain_themselves_and_keep_the_old_output(script, code, line, message, run, folder):
    (folder / "s.npz").write_text("old")
    found, report = run("solve p.py -o s.npz", script)
    assert (found, report["error"]["line"]) == (code, line)
    assert message in report["error"]["message"]
    assert (folder / "s.npz").read_text() == "old"


def test_conflicts_are_data(run):
    _, report = run("solve p.py", INFEASIBLE)
    assert "wall" in [conflict["name"] for conflict in report["error"]["conflicts"]]


@pytest.mark.parametrize(
    "script",
    [
        BOUNCE.replace("\n", "\r\n").encode("utf-8-sig"),
        ("# coding: latin-1\n" + BOUNCE).encode("latin-1"),
        BOUNCE.encode("utf-16"),
        BOUNCE + "import sys; sys.exit()\nproblem = None",
        BOUNCE + "if __name__ == '__main__':\n    problem = None",
    ],
    ids=["bom and crlf", "coding line", "utf-16", "exit", "main guard"],
)
def test_forms_of_a_script(script, run):
    code, report = run("solve p.py", script)
    assert (code, report["states"]) == (0, ["position", "vélocité"])


def test_a_script_has_its_usual_surroundings(run, folder):
    home = folder / "my models"
    home.mkdir()
    (home / "bounce_neighbour.py").write_text(BOUNCE, encoding="utf-8")
    (home / "the task.py").write_text(
        "from __future__ import annotations\n"
        "import dataclasses, pathlib, pickle, sys\n"
        "from bounce_neighbour import problem\n"
        "@dataclasses.dataclass\n"
        "class Settings:\n"
        "    level: float = 1\n"
        "assert pickle.loads(pickle.dumps(Settings())) == Settings()\n"
        "assert pathlib.Path(__file__).samefile(*sys.argv)\n"
    )
    before = (list(sys.path), list(sys.argv))
    assert run(["solve", "my models/the task.py"])[0] == 0
    assert (sys.path, sys.argv) == before


def test_a_syntax_error_in_a_neighbour_names_that_file(run, folder):
    (folder / "broken_neighbour.py").write_text("\n\nif")
    _, report = run("solve p.py", "import broken_neighbour")
    assert (os.path.basename(report["error"]["file"]), report["error"]["line"]) == ("broken_neighbour.py", 3)


def test_nothing_that_a_script_prints_spoils_the_json(folder):
    noise = (
        "import atexit, os, sys\n"
        "print('one'); os.write(1, b'two'); os.system('echo three'); atexit.register(os.write, 1, b'four')\n"
        "sys.stdout.close()\n"
    )
    (folder / "p.py").write_text(BOUNCE + noise, encoding="utf-8")
    result = launch("solve", "p.py", "--json")
    assert (result.returncode, json.loads(result.stdout)["guaranteed"]) == (0, True)
    assert all(word in result.stderr for word in ("one", "two", "three", "four"))


def test_a_terminal_without_unicode_gets_escapes(folder):
    (folder / "p.py").write_text(BOUNCE.replace("wall", "mür") + "print('first')", encoding="utf-8")
    result = launch("solve", "p.py", PYTHONIOENCODING="ascii")
    assert result.stdout.startswith("first\nSolution")
    assert r"m\xfcr" in result.stdout


def test_ctrl_c_during_a_comparison(folder):
    interrupt = (
        "import signal\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "lq.Problem.compile = lambda *_, **__: signal.raise_signal(signal.SIGINT)\n"
    )
    (folder / "p.py").write_text(BOUNCE + interrupt, encoding="utf-8")
    result = launch("compare", "p.py", "--json")
    assert (result.returncode, result.stderr) == (130, "lqdsl: interrupted\n")
    assert json.loads(result.stdout)["error"]["kind"] == "interrupted"


def test_outputs_and_plots_may_be_repeated_and_a_stored_file_shown(run, folder):
    code, solved = run("solve p.py -o a.npz -o a.csv --plot a.png --plot a.svg --time-limit 30")
    assert (code, solved["formulation"]) == (0, "Certified(time_limit=30)")
    assert run("show a.npz -o b.csv --step 0.25 --plot b.png") == (0, solved)
    assert len((folder / "b.csv").read_text(encoding="utf-8").splitlines()) == 6
    assert {"a.csv", "a.png", "a.svg", "b.png"} <= set(os.listdir(folder))


def test_a_step_may_be_a_duration(run, folder):
    script = BOUNCE.replace("horizon=1,", "horizon=1, calendar=lq.Calendar('2026-01-05'),")
    assert run("solve p.py -o a.csv --step 30min", script)[0] == 0
    assert (
        (folder / "a.csv").read_text(encoding="utf-8").splitlines()[2].startswith("2026-01-05 00:30:00,0.5,")
    )


@pytest.mark.parametrize(
    ("line", "code", "words"),
    [
        ("show missing.npz", 9, "missing.npz"),
        ("show p.py", 9, "p.py"),
        ("solve p.py --step 0.1", 2, "needs -o"),
        ("solve p.py -o a.csv --step -1", 2, "must be positive"),
        ("solve p.py -o a.csv --step soon", 2, "no duration"),
        ("solve p.py -o a.csv --step 15min", 4, "need a calendar"),
        ("solve p.py --time-limit 0", 2, "time_limit"),
        ("solve p.py -f soc --time-limit 1", 2, "--formulation certified"),
    ],
)
def test_the_flags_of_exports_and_limits_are_checked(run, line, code, words):
    found, output = run(line)
    assert found == code
    assert words in output["error"]["message"]


def test_a_terminal_sees_a_long_solve_at_work(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr("lqdsl.certified.history._QUIET_SECONDS", 0.0)
    monkeypatch.setattr("sys.stderr", terminal := Terminal())
    monkeypatch.setenv("TERM", "xterm")
    assert main(["solve", "p.py", "-f", "soc"]) == 0
    assert "lqdsl: solving" in terminal.getvalue()
