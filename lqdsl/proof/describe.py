"""The problem in words, for the reader who must agree that it is the right one."""

from .balls import Series
from .reading import Record

_MOST = 12  # rows of a matrix, and terms of a row, that are shown


def _rows(series: Series, names: list[str], when: str = "") -> list[str]:
    """Each row as a sum. An entry that varies shows as about its range."""
    found, width = [], series.width
    for first in range(0, min(series.size, _MOST * width), width):
        terms = []
        for place, name in enumerate([*names, *[""] * width][:width], first):
            spans = [
                (piece[0][place], sum(abs(term[place]) for term in piece[1:])) for piece in series.pieces
            ]
            low, high = min(c - r for c, r in spans), max(c + r for c, r in spans)
            factor = repr(low).removesuffix(".0") if low == high else f"[{low:.4g} to {high:.4g}]"
            factor = {"1": "", "-1": "-"}.get(factor, f"{factor} ") if name else factor
            terms += [factor + (name and name + when)] if low or high else []
        found.append(" + ".join(terms[:_MOST] + ["..."] * (len(terms) > _MOST)).replace("+ -", "- ") or "0")
    return found + ["..."] * (series.size > _MOST * width)


def _excess(rows: list[str], cone: bool) -> str:
    return f"{rows[0]} + norm({', '.join(rows[1:])})" if cone else ", ".join(rows)


def _square(square: Record, y: list[str]) -> str:
    weight = _rows(square.weight, [f"e{k}" for k in range(square.weight.width)])
    return f"{square.name!r}: e'We with e = ({', '.join(_rows(square.rows, y))}), We = ({', '.join(weight)})"


def _integral(part: Record, y: list[str]) -> list[str]:
    terms = [
        *(row for row in _rows(part.linear, y) if row != "0"),
        *(_square(each, y) for each in part.squares),
    ]
    for soft in part.penalties:
        terms.append(
            f"{soft.name!r}: {soft.penalty!r} pos({_excess(_rows(soft.rows, y), soft.cone)}) on {soft.window}"
        )
    return [f"  the integral over {part.window} of {term}" for term in terms]


def describe(problem: Record) -> str:
    x, y, hold = problem.states, problem.states + problem.inputs, problem.hold
    lines = [f"states {', '.join(x)}; inputs {', '.join(problem.inputs)}; t from 0 to {problem.horizon!r}"]
    lines += ["and on for ever, free of limits, with states that tend to 0"] * problem.infinite
    lines += (
        [f"the inputs are held with order {hold.order:g} over {len(hold.times) - 1} periods"] if hold else []
    )
    lines += [
        row if row == "..." else f"{name}' = {row}"
        for name, row in zip(x, _rows(problem.dynamics, y), strict=False)
    ]
    for each in problem.disturbances:
        lines.append(
            f"{each.name!r} adds w in the unit {'ball' if each.ball else 'box'} along {_rows(each.rows, x)}"
        )
    lines += [f"u = plan - K (x - plan), with Kx = {_rows(problem.feedback, x)}"] if problem.feedback else []
    lines += [
        "minimise the sum of",
        *_integral(problem.running_cost, y),
        *(f"  {t}" for t in problem.other_costs),
    ]
    lines += [
        f"  at t = {c.time!r}, {_square(c, y)}, and {_rows(c.linear, y)[0]}" for c in problem.instant_costs
    ]
    lines.append("subject to")
    for each in problem.conditions:
        parts = [_rows(term.rows, y, f"({term.time:.12g})") for term in each.terms]
        parts += [[f"{sign:g} I" for sign in each.signs]] if each.integral else []
        rows = [
            " + ".join(p for p in row if p != "0").replace("+ -", "- ") or "0"
            for row in zip(*parts, strict=False)
        ]
        relation = (
            f"{_excess(rows or ['0'], each.sense == 'cone')} {'==' if each.sense == 'equal' else '<='} 0"
        )
        lines.append(f"  {each.name!r}: {relation}{', where I is the sum of' * bool(each.integral)}")
        lines += [f"  {line}" for line in _integral(each.integral, y)] if each.integral else []
    for limit in problem.limits:
        own = f", with rows of its own at {len(limit.instants)} instants" * bool(limit.instants)
        lines.append(
            f"  {limit.name!r}: {_excess(_rows(limit.rows, y), limit.cone)} <= 0 on {limit.window}{own}"
        )
    for region in problem.keep_outs:
        faces = ", ".join(_excess(_rows(face.rows, y), face.cone) for face in region.faces)
        lines.append(f"  {region.name!r}: never all of {faces} < 0 on {region.window}")
    lines += [f"  {text}" for text in problem.other_features] + [f"note: {text}" for text in problem.notes]
    return "\n".join(f"  {line}" for line in lines)
