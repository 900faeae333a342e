"""A solution in words, and as plain data."""

from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from lqdsl.arrays import Floats
from lqdsl.model.standard import PathRows
from lqdsl.results.layout import Stack, as_html, as_text, paragraph
from lqdsl.results.quantities import slack
from lqdsl.verification.verdict import Margin

if TYPE_CHECKING:
    from lqdsl.results.solution import Solution

_MOST_INTERVALS = 4  # named for one soft limit
_LABEL_WIDTH = 13


def _facts(solution: "Solution") -> list[tuple[str, str]]:
    statistics = solution.statistics
    facts = [("cost", f"{solution.cost:.9g}")]
    if solution.lower_bound is not None:
        facts.append(("lower bound", f"{solution.lower_bound:.9g}"))
    if solution.gap is not None:
        facts.append(("gap", f"{solution.gap:.2g}"))
    soft = {name: margin for name, margin in solution.margins.items() if margin.soft}
    if solution.guaranteed:
        facts.append(("guaranteed", f"yes: every {'hard ' if soft else ''}constraint holds at every instant"))
    else:
        facts.append(("guaranteed", "no"))
    facts += [("fault", fault) for fault in solution.faults]
    facts += [("assumes", assumption) for assumption in solution.assumptions]
    facts += [
        ("soft limit", _exceeded(solution, path, soft[path.name]))
        for path in solution._internals.paths
        if path.name in soft and not soft[path.name].holds
    ]
    rounds = f", after {_counted(len(solution.history), 'round')}" if solution.history else ""
    size = f"{_counted(len(solution.knots) - 1, 'cell')}, {_counted(statistics.variables, 'variable')}"
    return [
        *facts,
        ("program", f"{size}, {_counted(statistics.rows, 'row')}{rounds}"),
        ("time", f"{statistics.compile_seconds:.3f} s to compile, {statistics.solve_seconds:.3f} s to solve"),
    ]


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def _exceeded(solution: "Solution", path: PathRows, margin: Margin) -> str:
    text = f"{path.name!r} is exceeded by up to {-margin.slack:.3g}, at t = {margin.time:.6g}"
    trace = solution._trace()
    spans = _spans(trace.times, slack(path, trace.times, trace.values) < -margin.allowance)
    named = [f"[{start:.3g}, {end:.3g}]" for start, end in spans[:_MOST_INTERVALS]]
    more = f" and {len(spans) - _MOST_INTERVALS} more" if len(spans) > _MOST_INTERVALS else ""
    return f"{text}; in all during about {', '.join(named)}{more}" if named else text


def _spans(times: Floats, inside: Any) -> list[tuple[float, float]]:
    """The first and last time of each run of true samples."""
    edges = np.flatnonzero(np.diff(inside, prepend=False, append=False))
    return list(zip(times[edges[::2]].tolist(), times[edges[1::2] - 1].tolist(), strict=True))


def _margins(solution: "Solution") -> list[Stack]:
    margins = list(solution.margins.values())
    states = [("holds" if m.holds else "exceeded") + (" (soft)" if m.soft else "") for m in margins]
    return [
        Stack("constraint", list(solution.margins), numeric=False),
        Stack("least slack", [f"{margin.slack:z.4g}" for margin in margins], numeric=True),
        Stack("at time", [f"{margin.time:.6g}" for margin in margins], numeric=True),
        Stack("allowance", [f"{margin.allowance:.2g}" for margin in margins], numeric=True),
        Stack("verdict", states, numeric=False),
    ]


def _title(solution: "Solution") -> str:
    return f"Solution of {solution.formulation} by {solution.backend}"


def text_summary(solution: "Solution") -> str:
    """What ``print`` shows."""
    lines = [paragraph(_title(solution))]
    for label, text in _facts(solution):
        lines.append(paragraph(f"  {label:<{_LABEL_WIDTH}}{text}", " " * (2 + _LABEL_WIDTH)))
    return "\n".join([*lines, "", as_text(_margins(solution))] if solution.margins else lines)


def html_summary(solution: "Solution") -> str:
    """What a notebook shows."""
    labels, texts = zip(*_facts(solution), strict=True)
    facts = as_html([Stack("", labels, numeric=False), Stack(_title(solution), texts, numeric=False)])
    return facts + (f"\n{as_html(_margins(solution))}" if solution.margins else "")


def plain_summary(solution: "Solution") -> dict[str, Any]:
    """The figures of a solution, under the names that its JSON gives them."""
    statistics = solution.statistics
    return {
        "formulation": solution.formulation,
        "backend": solution.backend,
        "cost": solution.cost,
        "lower_bound": solution.lower_bound,
        "gap": solution.gap,
        "guaranteed": solution.guaranteed,
        "faults": solution.faults,
        "sampled": solution.sampled,
        "assumptions": solution.assumptions,
        "margins": {name: attrs.asdict(margin) for name, margin in solution.margins.items()},
        "horizon": solution.horizon,
        "states": solution.states,
        "inputs": solution.inputs,
        "cells": len(solution.knots) - 1,
        "variables": statistics.variables,
        "rows": statistics.rows,
        "compile_seconds": statistics.compile_seconds,
        "solve_seconds": statistics.solve_seconds,
    }
