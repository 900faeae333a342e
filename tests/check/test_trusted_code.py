"""The manual lists all the code that a claim rests on, and that code stays small."""

import re
from pathlib import Path

import grimp

import lqdsl

PACKAGE, MANUAL = Path(lqdsl.__file__).parent, Path(__file__).parents[2] / "docs" / "guarantees.md"


def test_the_manual_names_every_module_that_the_checks_import():
    graph = grimp.build_graph("lqdsl", cache_dir=None)
    graph.remove_import(importer="lqdsl.errors", imported="lqdsl.proof")  # for an annotation
    own = graph.find_descendants("lqdsl.check")
    table = MANUAL.read_text(encoding="utf-8").split("## The code that a claim rests on")[1]
    listed = set()
    for row in re.findall(r"^\| (`.*?) \|", table, re.MULTILINE):
        names = re.findall(r"`([\w/]+)`", row)
        folder = names[0].replace("/", ".") if names[0].endswith("/") else ""
        listed |= {f"lqdsl.{folder}{name}" for name in names} | {f"lqdsl.{folder}".rstrip(".")}
    needed = own | graph.find_upstream_modules("lqdsl.check", as_package=True)
    assert {name for name in needed - listed if not name.startswith("lqdsl.form.")} == set()


def test_the_checks_have_at_most_3500_lines():
    files = (PACKAGE / "check").rglob("*.py")
    assert sum(len(file.read_text(encoding="utf-8").splitlines()) for file in files) <= 3500
