"""Installed as a user would, in a fresh environment outside the checkout, lqdsl solves the pendulum."""

import json
import os
import shutil
import subprocess
import sys
import venv
import zipfile
from importlib import metadata
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[1]
OPTIMUM = -295.91941
EXTRAS = ["control", "dask", "flint", "highspy", "mosek", "pandas", "pyomo"]
INSPECT = f"""
import importlib.util, json, lqdsl, lqdsl_backends
print(json.dumps({{
    "files": [lqdsl.__file__, lqdsl_backends.__file__],
    "extras": [name for name in {EXTRAS} if importlib.util.find_spec(name)],
}}))
"""


def run(*command, cwd):
    """The command's standard output. Nothing leads its Python back to the checkout."""
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    done = subprocess.run(
        command,
        cwd=cwd,
        env=environment,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def required_by(name):
    """The installed distributions that this one needs without extras, directly or not."""
    found, pending = {}, [name]
    while pending:
        for requirement in map(Requirement, metadata.requires(pending.pop()) or ()):
            key = canonicalize_name(requirement.name)
            if key not in found and (not requirement.marker or requirement.marker.evaluate({"extra": ""})):
                found[key] = metadata.distribution(key)
                pending.append(key)
    return found.values()


@pytest.fixture
def environment(tmp_path):
    """A venv with lqdsl's required dependencies and nothing else.

    They are linked from the running environment, since unpacking SciPy again would take most of the time.
    """
    home = tmp_path / "venv"
    venv.create(home, symlinks=True)
    where = "import sysconfig; print(sysconfig.get_path('purelib'))"
    packages = Path(run(home / "bin" / "python", "-c", where, cwd=tmp_path).strip())
    for distribution in required_by("lqdsl"):
        for top in {file.parts[0] for file in distribution.files} - {"..", "__pycache__"}:
            if not (packages / top).exists():
                (packages / top).symlink_to(distribution.locate_file(top))
    return home


def install_and_solve(requirement, home):
    python, folder = home / "bin" / "python", home.parent
    run(sys.executable, "-m", "pip", "--python", python, "install", requirement, cwd=folder)

    seen = json.loads(run(python, "-c", INSPECT, cwd=folder))
    assert all(Path(file).resolve().is_relative_to(home.resolve()) for file in seen["files"])
    assert seen["extras"] == []

    script = shutil.copy(ROOT / "examples" / "pendulum.py", folder)
    solution = json.loads(
        run(home / "bin" / "lqdsl", "solve", script, "--json", "--plot", "p.png", cwd=folder)
    )
    assert solution["guaranteed"]
    assert solution["cost"] == pytest.approx(OPTIMUM, rel=2e-6)
    assert (folder / "p.png").stat().st_size > 0


def test_from_a_wheel(environment, tmp_path):
    source = tmp_path / "source"  # a copy, because building writes into its folder
    for package in ("lqdsl", "backends"):
        shutil.copytree(ROOT / package, source / package, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    run(sys.executable, "-m", "pip", "wheel", "--no-deps", source, cwd=tmp_path)
    (wheel,) = tmp_path.glob("lqdsl-*.whl")

    # pyproject.toml lists the packages one by one, so a new one is easily left out.
    expected = {
        (installed / file.relative_to(source / folder)).as_posix()
        for folder, installed in (("lqdsl", Path("lqdsl")), ("backends", Path("lqdsl_backends")))
        for pattern in ("*.py", "*.c", "*.h", "py.typed")
        for file in (source / folder).rglob(pattern)
    }
    with zipfile.ZipFile(wheel) as archive:
        assert {name for name in archive.namelist() if ".dist-info/" not in name} == expected

    install_and_solve(wheel, environment)


@pytest.mark.skipif(not (ROOT / ".git").exists() or not shutil.which("git"), reason="needs a git checkout")
def test_from_a_git_url(environment):
    """This installs the last commit, not the working tree."""
    install_and_solve(f"git+{ROOT.as_uri()}", environment)
