"""The README and the manual: their code runs, and what they state agrees with the source."""

import importlib
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import lqdsl as lq
from lqdsl import limits

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
README = ROOT / "README.md"
PAGES = sorted(DOCS.glob("*.md"))


def read(path):
    return path.read_text(encoding="utf-8")


def script_of(page):
    """The page with all but its ```python blocks blanked, so that a traceback gives the page's own lines."""
    lines, inside = [], False
    for line in read(page).splitlines():
        if line.startswith("```"):
            inside = line == "```python"
        lines.append(line if inside and line != "```python" else "")
    return "\n".join(lines)


@pytest.mark.parametrize(
    "page", [page for page in [README, *PAGES] if script_of(page).strip()], ids=lambda page: page.name
)
def test_the_code_of_a_page_runs(page, tmp_path):
    script = tmp_path / f"page_{page.stem}.py"
    script.write_text(script_of(page), encoding="utf-8")
    run = subprocess.run(
        [sys.executable, "-W", "error::RuntimeWarning", script],
        cwd=tmp_path,
        env={**os.environ, "MPLBACKEND": "Agg", "PYTHONUTF8": "1"},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        encoding="utf-8",
        timeout=300,
    )
    assert run.returncode == 0, run.stderr


def limit_rows():
    """The cells of each table row of the limits page."""
    lines = read(DOCS / "errors-and-limits.md").splitlines()
    return [[cell.strip() for cell in line.strip("|").split("|")] for line in lines if line.startswith("|")]


def test_the_limits_page_states_each_constant_of_the_limits_module():
    stated = {row[2].strip("`"): row[1] for row in limit_rows() if row[2:] and row[2].startswith("`MAX_")}
    assert stated == {name: f"{value:,.0f}" for name, value in vars(limits).items() if name.isupper()}


@pytest.mark.parametrize(
    ("row", "module", "constant"),
    [
        ("Rows that a sum", "lqdsl.model.expressions.quadratic", "MAX_BRANCHES"),
        ("Entries of a sparse", "lqdsl.model.data.checks", "_MAX_SPARSE_ENTRIES"),
        ("Numbers in its result", "lqdsl.kernel.reproducing", "_MOST_NUMBERS"),
        ("Solves for", "lqdsl.formulations.epsilon", "_MOST_RAISES"),
        ("Programs for", "lqdsl.solve.smooth", "_MAX_STEPS"),
        ("Variables for", "lqdsl_backends.scipy", "_MAX_VARIABLES"),
        ("Iterations of PIQP", "lqdsl_backends.piqp", "_ITERATIONS"),
        ("QPs for", "lqdsl_backends._cuts", "_MAX_QPS"),
        ("Rows of an export", "lqdsl.results.traces", "_MOST_ROWS"),
        ("Cases of", "lqdsl.studies.sweeps", "_MOST_CASES"),
        ("Steps of", "lqdsl.studies.mpc", "_MOST_STEPS"),
        ("Calls of", "lqdsl.studies.legs", "_MOST_CALLS"),
        ("The degree", "lqdsl.results.storage", "_MAX_DEGREE"),
    ],
)
def test_the_limits_page_states_the_limits_of_other_modules(row, module, constant):
    (stated,) = [cells[1] for cells in limit_rows() if cells[0].startswith(row)]
    assert stated.split(", ")[0] == f"{getattr(importlib.import_module(module), constant):,}"


def test_the_api_page_has_every_exported_name():
    assert set(re.findall(r"^::: lqdsl\.(\w+)$", read(DOCS / "api.md"), re.MULTILINE)) == set(lq.__all__)


def test_the_readme_links_to_every_page_and_to_nothing_missing():
    targets = {ROOT / target for target in re.findall(r'(?:\]\(|src=")(docs/[^)"#]+)', read(README))}
    assert [target for target in targets if not target.exists()] == []
    assert set(PAGES) - targets <= {DOCS / "index.md"}


def test_the_gallery_shows_every_example():
    shown = set(re.findall(r"\(images/gallery/(\w+)\.png\)", read(DOCS / "examples.md")))
    assert shown == {path.stem for path in (ROOT / "examples").glob("*.py")}
    assert shown == {path.stem for path in (DOCS / "images" / "gallery").glob("*.png")}


def test_ci_runs_the_readmes_test_command():
    (command,) = [line for line in read(README).splitlines() if "bin/pytest" in line]
    assert command in read(ROOT / ".ci" / "run")
