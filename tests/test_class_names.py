"""A class name means one thing in the whole package."""

import ast
import collections
from pathlib import Path

import lqdsl


def test_no_two_modules_define_a_class_of_the_same_name():
    modules = collections.defaultdict(list)
    for path in Path(lqdsl.__file__).parent.rglob("*.py"):
        for node in ast.parse(path.read_text(encoding="utf-8")).body:
            if isinstance(node, ast.ClassDef):
                modules[node.name].append(path.name)
    assert len(modules) > 100
    assert {name: paths for name, paths in modules.items() if paths[1:]} == {}
