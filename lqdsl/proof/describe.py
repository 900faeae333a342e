"""The problem in words, for the reader who must agree that it is the right one."""

from .balls import Series
from .reading import Record

_MOST = 12  # rows of a matrix, and terms of a row, that are shown


def _sum(terms: list[str]) -> str:
    terms = [term for term in terms if term != "0"]
    return " + ".join(terms[:_MOST] + ["..."] * (len(terms) > _MOST)).replace("+ -", "- ") or "0"


def _rows(series: Series, names: list[str], when: str = "") -> list[str]:
    """Each row as a sum. An entry that varies shows as about its range."""
    terms, width = [], series.width
    for place in range(min(series.size, _MOST * width)):
        spans = [(p[0][place], sum(abs(term[place]) for term in p[1:])) for p in series.pieces]
        low, high = min(c - r for c, r in spans), max(c + r for c, r in spans)
        factor = repr(low).removesuffix(".0") if low == high else f"[{low:.4g} to {high:.4g}]"
        if place % width < len(names):
            factor = {"1": "", "-1": "-"}.get(factor, f"{factor} ") + names[place % width] + when
        terms.append(factor if low or high else "0")
    return [_sum(terms[k : k + width]) for k in range(0, len(terms), width)] + ["..."] * (
        place + 1 < series.size
    )


def _excess(rows: list[str], cone: bool) -> str:
    return f"{rows[0]} + norm({', '.join(rows[1:])})" if cone else ", ".join(rows)


def _square(square: Record, y: list[str]) -> str:
    weight = _rows(square.weight, [f"e{k}" for k in range(square.weight.width)])
    return f"{square.name!r}: e'We with e = ({', '.join(_rows(square.rows, y))}), We = ({', '.join(weight)})"


def _integral(part: Record, y: list[str]) -> list[str]:
    terms = _rows(part.linear, y) + [_square(each, y) for each in part.squares]
    for p in part.penalties:
        terms.append(f"{p.name!r}: {p.penalty!r} pos({_excess(_rows(p.rows, y), p.cone)}) on {p.window}")
    return [f"  the integral over {part.window} of {term}" for term in terms if term != "0"]


def describe(problem: Record) -> str:
    x, y, hold = problem.states, problem.states + problem.inputs, problem.hold
    lines = [f"states {', '.join(x)}; inputs {', '.join(problem.inputs)}; t from 0 to {problem.horizon!r}"]
    lines += ["and on for ever, free of limits, with states that tend to 0"] * problem.infinite
    lines += [f"a hold of order {hold.order:g}, with {len(hold.times) - 1} periods"] if hold else []
    lines += [f"{name}' = {row}" for name, row in zip(x, _rows(problem.dynamics, y), strict=False)]
    for d in problem.disturbances:
        lines.append(f"{d.name!r} adds w in the unit {'ball' if d.ball else 'box'} along {_rows(d.rows, x)}")
    lines += [f"u = plan - K (x - plan), with Kx = {_rows(problem.feedback, x)}"] if problem.feedback else []
    lines += ["minimise the sum of", *_integral(problem.running_cost, y)]
    lines += [
        f"  at t = {c.time!r}, {_rows(c.linear, y)[0]} + {_square(c, y)}" for c in problem.instant_costs
    ]
    lines += [*(f"  {text}" for text in problem.other_costs), "subject to"]
    for c in problem.conditions:
        parts = [_rows(term.rows, y, f"({term.time:.12g})") for term in c.terms]
        parts.append([f"{sign:g} I" if c.integral else "0" for sign in c.signs])
        left = _excess([_sum(list(row)) for row in zip(*parts, strict=False)], c.sense == "cone")
        lines.append(f"  {c.name!r}: {left} {'==' if c.sense == 'equal' else '<='} 0")
        lines += (
            ["    where I sums", *(f"    {line}" for line in _integral(c.integral, y))] if c.integral else []
        )
    for c in problem.limits:
        own = f", with rows of its own at {len(c.instants)} instants" * bool(c.instants)
        lines.append(f"  {c.name!r}: {_excess(_rows(c.rows, y), c.cone)} <= 0 on {c.window}{own}")
    for c in problem.keep_outs:
        faces = ", ".join(_excess(_rows(face.rows, y), face.cone) for face in c.faces)
        lines.append(f"  {c.name!r}: never all of {faces} < 0 on {c.window}")
    lines += [f"  {text}" for text in problem.other_features] + [f"note: {text}" for text in problem.notes]
    return "\n".join(f"  {line}" for line in lines)
