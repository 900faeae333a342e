"""Finding and choosing backends, among them those of other packages."""

import re
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

from lqdsl.conic import (
    BackendUnavailableError,
    Cones,
    ConicProgram,
    ModelError,
    SolverError,
    get_backend,
    list_backends,
)
from lqdsl.conic.conformance import check_backend
from lqdsl.conic.discovery import candidates
from lqdsl_backends.scipy import Scipy

PAGE = Path(__file__).parents[2] / "docs" / "adding-a-backend.md"
QP = ConicProgram([[1]], [-2], [[1]], [1], Cones(0, 1))
CONE = ConicProgram([[1]], [-2], [[0], [1]], [1, 0], Cones(0, 0, [2]))


@pytest.fixture
def install(tmp_path):
    """Lay out a package as pip does: its modules, and a dist-info folder with its entry points."""
    names = []

    def install(modules, entry_points):
        names.extend(modules)
        for name, source in modules.items():
            (tmp_path / f"{name}.py").write_text(source, encoding="utf-8")
        info = tmp_path / "stranger-1.0.dist-info"
        info.mkdir()
        (info / "METADATA").write_text("Metadata-Version: 2.1\nName: stranger\nVersion: 1.0\n")
        lines = [f"{name} = {target}" for name, target in entry_points.items()]
        (info / "entry_points.txt").write_text("\n".join(["[lqdsl.backends]", *lines]))
        sys.path.insert(0, str(tmp_path))

    yield install
    sys.path.remove(str(tmp_path))
    for name in names:
        sys.modules.pop(name, None)
    list_backends()  # forgets the package


def chosen(program):
    return [backend.name for backend in candidates(program, None)]


def test_the_shipped_backends_and_their_order():
    priorities = {info.name: info.capabilities.priority for info in list_backends()}
    assert priorities.items() >= {"clarabel": 50, "mosek": 40, "pyomo": 20, "scipy": 10}.items()
    assert (chosen(CONE)[0], chosen(CONE)[-1]) == ("clarabel", "scipy")


def test_an_unknown_name_lists_the_known_ones():
    with pytest.raises(BackendUnavailableError, match=r"unknown backend 'highs'.*clarabel.*pyomo.*scipy"):
        get_backend("highs")


@pytest.mark.parametrize("wrong", [3, Scipy, object()])
def test_what_is_no_backend_is_refused(wrong):
    with pytest.raises(ModelError, match="a name, a backend object or None"):
        get_backend(wrong)


def test_a_chosen_backend_is_never_replaced():
    n = Scipy.capabilities.max_variables + 1
    large = ConicProgram(sparse.eye_array(n), np.ones(n), sparse.csr_array((0, n)), [], Cones())
    assert "scipy" not in chosen(large)
    assert [backend.name for backend in candidates(QP, Scipy())] == ["scipy"]
    refusal = f"{n} variables, above its limit of {n - 1}. Use backend='clarabel'"
    with pytest.raises(SolverError, match=refusal):
        next(candidates(large, Scipy()))
    with pytest.raises(SolverError, match=refusal):
        Scipy().solve(large)


@pytest.mark.parametrize(
    ("name", "module", "remedy"),
    [
        ("clarabel", "clarabel", "pip install clarabel"),
        ("mosek", "mosek", 'pip install "lqdsl[mosek]"'),
        ("pyomo", "pyomo.environ", 'pip install "lqdsl[pyomo]"'),
        ("pyomo", "highspy", 'pip install "lqdsl[pyomo]"'),
        ("pyomo", "highspy_extras", 'pip install "lqdsl[pyomo]"'),
    ],
)
def test_a_missing_package_gives_the_remedy(monkeypatch, name, module, remedy):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(BackendUnavailableError, match=re.escape(remedy)):
        get_backend(name)
    assert name not in chosen(QP)
    assert "scipy" in chosen(QP)


def test_broken_entry_points_leave_the_others_working(install):
    sulky = (
        "from lqdsl_backends.scipy import Scipy\n"
        "class Sulky(Scipy):\n"
        "    name = 'sulky'\n"
        "    def availability(self): raise OSError('no driver')\n"
    )
    install(
        {"raises": "raise RuntimeError('boom')", "exits": "raise SystemExit(3)", "sulky": sulky},
        {
            "raises": "raises:A",
            "exits": "exits:A",
            "gone": "gone:A",
            "alien": "builtins:dict",
            "sulky": "sulky:Sulky",
        },
    )
    reasons = {info.name: info.availability.reason for info in list_backends()}
    expected = {
        "raises": "RuntimeError: boom",
        "exits": "SystemExit",
        "gone": "No module named 'gone'",
        "alien": "Backend protocol",
        "sulky": "no driver",
    }
    for name, words in expected.items():
        assert words in reasons[name]
        with pytest.raises(BackendUnavailableError, match=words):
            get_backend(name)
    assert not set(expected) & set(chosen(QP))
    assert get_backend("clarabel").solve(QP).x == pytest.approx([1])


def test_a_backend_added_as_the_docs_show(install):
    page = PAGE.read_text(encoding="utf-8")
    source = re.search(r"```python\n(.*?)```", page, re.DOTALL)[1]
    project = tomllib.loads(re.search(r"```toml\n(.*?)```", page, re.DOTALL)[1])["project"]
    ((name, target),) = project["entry-points"]["lqdsl.backends"].items()
    install({target.partition(":")[0]: source}, {name: target})

    assert get_backend(name).solve(QP).z == pytest.approx([1])
    verdicts = {outcome.case: outcome.verdict for outcome in check_backend(name)}
    assert verdicts == {case: "unsupported" if "cone" in case else "passed" for case in verdicts}
    assert name in [info.name for info in list_backends()]
    assert name in chosen(QP)
    assert name not in chosen(CONE)


def test_the_default_choice_imports_no_other_solver():
    script = """
import sys
from lqdsl.conic import Cones, ConicProgram
from lqdsl.conic.discovery import candidates
program = ConicProgram([[1]], [-2], [[0], [1]], [1, 0], Cones(0, 0, [2]))
backend = next(candidates(program, None))
watched = {"pyomo", "highspy", "mosek", "scipy.optimize", "lqdsl.conic.conformance"}
print(backend.name, backend.solve(program).status.name, sorted(watched & set(sys.modules)))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert done.stdout == "clarabel OPTIMAL []\n"
