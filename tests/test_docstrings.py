"""The examples in the docstrings run, on the cart that docs/api.md declares."""

import doctest
import importlib
import pkgutil
from pathlib import Path

import pytest
from test_docs import script_of

import lqdsl as lq

MODULES = [info.name for info in pkgutil.walk_packages(lq.__path__, "lqdsl.") if "__main__" not in info.name]
EXAMPLES = [
    test
    for name in MODULES
    for test in doctest.DocTestFinder().find(importlib.import_module(name), globs={})
    if test.examples
]


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name)
def test_it_gives_what_it_shows(example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(script_of(Path(__file__).parents[1] / "docs" / "api.md"), example.globs)
    report = []
    outcome = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example, out=report.append)
    assert not outcome.failed, "".join(report)
