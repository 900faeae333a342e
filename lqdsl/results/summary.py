"""A solution in words, and as plain data."""

from typing import Any

import attrs
import numpy as np

from lqdsl.arrays import Floats
from lqdsl.check.faults import Margin
from lqdsl.form.dates import during, speaking, when
from lqdsl.form.standard import TIME_RESOLUTION, PathRows
from lqdsl.model.data.checks import show
from lqdsl.results.dates import plain_calendar
from lqdsl.results.display import Stack, as_html, as_list, as_text, paragraph
from lqdsl.results.findings import NO_DUALS
from lqdsl.results.quantities import slack
from lqdsl.results.record import SolutionRecord
from lqdsl.results.tubes import Approach

_MOST_INTERVALS = 4  # named for one soft limit
_MOST_TERMS = 8  # of the cost, listed one by one
_ROUNDING = 1e-9  # in the projection of a unit vector


def _facts(solution: SolutionRecord) -> list[tuple[str, str]]:
    statistics = solution.statistics
    facts = [("cost", f"{solution.cost:.9g}")]
    facts += _terms(solution._internals.costs() or {})
    if solution.lower_bound is not None:
        facts.append(("lower bound", f"{solution.lower_bound:.9g}"))
    if solution.gap is not None:
        facts.append(("gap", f"{solution.gap:.2g}"))
    soft = {name: margin for name, margin in solution.margins.items() if margin.soft}
    moments = "instant" if solution._internals.trajectory.final is None else "sample"
    if solution.guaranteed:
        facts.append(
            ("guaranteed", f"yes: every {'hard ' if soft else ''}constraint holds at every {moments}")
        )
    else:
        facts.append(("guaranteed", "no"))
    facts += [("fault", fault) for fault in solution.faults]
    if (calendar := solution.calendar) is not None:
        end = "on" if np.isinf(solution.horizon) else f"to {calendar._text(solution.horizon)}"
        facts.append(("calendar", f"{calendar._text(0.0)} {end}, in {calendar.unit}"))
    if (span := solution._internals.free) is not None:
        facts.append(("horizon", _chosen(solution.horizon, *span)))
        facts += [("multipliers", f"none: {NO_DUALS}")] * (solution._internals.duals() is None)
    if (hold := solution._internals.hold) is not None:
        facts.append(("hold", f"of order {hold.order}, with {_counted(len(hold.times) - 1, 'period')}"))
    if (tube := solution._internals.tube) is not None:
        facts.append(("feedback", show(tube.feedback) if tube.feedback.any() else "0, an open loop"))
    facts += [("variable", f"{name} = {value:.7g}") for name, value in solution._internals.variables.items()]
    if free := _free_at_start(solution):
        facts.append(("start", f"free, so the solver chose {free}; a Waypoint at 0 fixes it"))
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


def _chosen(horizon: float, least: float, most: float) -> str:
    end = {least: ", the shortest allowed", most: ", the longest allowed"}.get(horizon, "")
    return f"{horizon:.9g}, chosen from {least:g} to {most:g}{end}"


def _terms(costs: dict[str, float]) -> list[tuple[str, str]]:
    shown = sorted(costs, key=lambda name: -abs(costs[name]))[:_MOST_TERMS] if len(costs) > 1 else []
    lines = [f"{value:<11.6g} {name}" for name, value in costs.items() if name in shown]
    if shown and len(costs) > len(shown):
        rest = sum(value for name, value in costs.items() if name not in shown)
        lines.append(f"{rest:<11.6g} {len(costs) - len(shown)} more: see .costs")
    return [("" if index else "of which", line) for index, line in enumerate(lines)]


def _free_at_start(solution: SolutionRecord) -> str:
    """The initial values of the states that no equality of the waypoints and links determines."""
    n, points = len(solution.states), [p for p in solution._internals.points if p.sense == "equal"]
    close = TIME_RESOLUTION * solution.knots[-1]
    linked = {0.0, *(time for p in points if len(p.times) > 1 for time in p.times.tolist() if time > close)}
    times, blocks = np.array(sorted(linked)), [np.zeros((1, len(linked) * n))]
    for point in points:
        block = np.zeros((len(point.offset), len(times), n))
        for time, matrix in zip(point.times, point.matrices, strict=True):
            block[:, np.abs(times - time).argmin()] += matrix
        if np.abs(times - point.times[0]).min() <= close:
            blocks.append(block.reshape(len(block), -1))
    rows = np.vstack(blocks)
    for axis in (1, 0):  # so that the rank does not depend on units
        sizes = np.abs(rows).max(axis=axis, keepdims=True)
        rows = rows / np.where(sizes > 0, sizes, 1.0)
    determined = (np.linalg.pinv(rows)[:n] * rows[:, :n].T).sum(axis=1) > 1 - _ROUNDING
    start = solution.x(0.0)
    values = [f"{solution.states[i]} = {start[i]:z.4g}" for i in np.flatnonzero(~determined)]
    more = f" and {len(values) - _MOST_TERMS} more" if len(values) > _MOST_TERMS else ""
    return ", ".join(values[:_MOST_TERMS]) + more


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def _exceeded(solution: SolutionRecord, path: PathRows, margin: Margin) -> str:
    trace = solution._trace()
    spans = _spans(trace.times, slack(path, trace.times, trace.values) < -margin.allowance)
    with speaking(solution.calendar):
        text = f"{path.name!r} is exceeded by up to {-margin.slack:.3g}, at {when(margin.time)}"
        named = [during(start, end, ".3g") for start, end in spans[:_MOST_INTERVALS]]
    more = f" and {len(spans) - _MOST_INTERVALS} more" if len(spans) > _MOST_INTERVALS else ""
    return f"{text}; in all during about {', '.join(named)}{more}" if named else text


def _spans(times: Floats, inside: Any) -> list[tuple[float, float]]:
    """The first and last time of each run of true samples."""
    edges = np.flatnonzero(np.diff(inside, prepend=False, append=False))
    return list(zip(times[edges[::2]].tolist(), times[edges[1::2] - 1].tolist(), strict=True))


def _taken(approach: Approach | None) -> str:
    if approach is None:
        return ""
    return f"{approach.retreat:z.3g}" + (
        f" ({approach.retreat / approach.room:z.1%})" if approach.room else ""
    )


def _margins(solution: SolutionRecord) -> list[Stack]:
    margins = list(solution.margins.values())
    moment: Any = "{:.6g}".format if solution.calendar is None else solution.calendar._text
    states = [("holds" if m.holds else "exceeded") + (" (soft)" if m.soft else "") for m in margins]
    tube = solution._internals.tube
    taken = [] if tube is None else [_taken(tube.approaches.get(name)) for name in solution.margins]
    return [
        Stack("constraint", list(solution.margins), numeric=False),
        Stack("least slack", [f"{margin.slack:z.4g}" for margin in margins], numeric=True),
        Stack("at time", [moment(margin.time) for margin in margins], numeric=True),
        *([Stack("tube takes", taken, numeric=True)] if taken else []),
        Stack("allowance", [f"{margin.allowance:.2g}" for margin in margins], numeric=True),
        Stack("verdict", states, numeric=False),
    ]


def _title(solution: SolutionRecord) -> str:
    return f"Solution of {solution.formulation} by {solution.backend}"


def text_summary(solution: SolutionRecord) -> str:
    """What ``print`` shows."""
    lines = [paragraph(_title(solution)), as_list(_facts(solution))]
    return "\n".join([*lines, "", as_text(_margins(solution))] if solution.margins else lines)


def html_summary(solution: SolutionRecord) -> str:
    """What a notebook shows."""
    labels, texts = zip(*_facts(solution), strict=True)
    facts = as_html([Stack("", labels, numeric=False), Stack(_title(solution), texts, numeric=False)])
    return facts + (f"\n{as_html(_margins(solution))}" if solution.margins else "")


def plain_summary(solution: SolutionRecord) -> dict[str, Any]:
    """The figures of a solution, under the names that its JSON gives them."""
    statistics, tube = solution.statistics, solution._internals.tube
    robust: dict[str, Any] = {}
    if tube is not None:
        retreats = {name: approach.retreat for name, approach in tube.approaches.items()}
        robust = {"feedback": tube.feedback.tolist(), "retreats": retreats}
    return {
        **robust,
        "formulation": solution.formulation,
        "backend": solution.backend,
        "cost": solution.cost,
        "costs": solution._internals.costs(),
        "lower_bound": solution.lower_bound,
        "gap": solution.gap,
        "guaranteed": solution.guaranteed,
        "faults": solution.faults,
        "sampled": solution.sampled,
        "assumptions": solution.assumptions,
        "margins": {name: attrs.asdict(margin) for name, margin in solution.margins.items()},
        "horizon": solution.horizon,
        **({} if solution.calendar is None else {"calendar": plain_calendar(solution.calendar)}),
        "design_variables": dict(solution._internals.variables),
        "states": solution.states,
        "inputs": solution.inputs,
        "cells": len(solution.knots) - 1,
        "variables": statistics.variables,
        "rows": statistics.rows,
        "compile_seconds": statistics.compile_seconds,
        "solve_seconds": statistics.solve_seconds,
    }
