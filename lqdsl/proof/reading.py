"""The format, and its reader. Every key, type, shape and size is checked, and no key may be left over.

Rows act on y = [x; u; 1]. In a shape, n, m and y count the states, the inputs and the entries of y; * is any
count, which k then repeats. A key with ? may be null. docs/certificates.md says what each field means.
"""

import itertools
import json
import math
from types import SimpleNamespace
from typing import Any, TypeAlias

from flint import arb

from .balls import Series

Record: TypeAlias = Any  # has the keys of a table below as its attributes
FORMAT, VERSION, PARTS = "lqdsl certificate", 1, ("problem", "claims", "evidence")
MOST_BYTES, MOST_DEGREE, MOST_ROWS, MOST_ENTRIES, MOST_CHARACTERS = 2**27, 64, 1_000, 200_000, 1_000

_FLAG, _TIMED = (False, True), {"time": "time", "rows": "matrix k y"}
_ROWS = {"rows": "matrix * y", "cone": _FLAG}
_PATH = {**_ROWS, "name": "name", "window": "window"}
_SQUARE = {"name": "text", "rows": "matrix * y", "weight": "symmetric k"}
_PENALTY = {**_PATH, "penalty": "positive"}
_INTEGRAND = {"window": "window", "linear": "vector y", "squares": [_SQUARE], "penalties": [_PENALTY]}
_CONDITION = {"signs": "numbers *", "name": "name", "terms": [_TIMED], "sense": ("equal", "below", "cone")}
PROBLEM = {
    **{"states": "names n", "inputs": "names m", "horizon": "horizon", "infinite": _FLAG, "hold?": "hold"},
    "dynamics": "matrix n y",
    "running_cost": _INTEGRAND,
    "instant_costs": [{"time": "time", **_SQUARE, "linear": "vector y"}],
    "limits": [{**_PATH, "instants": [_TIMED], "nominal": _FLAG}],
    "conditions": [{**_CONDITION, "integral?": _INTEGRAND, "nominal": _FLAG}],
    "keep_outs": [{"name": "text", "window": "window", "faces": [_ROWS]}],
    "disturbances": [{"name": "text", "rows": "matrix * n", "ball": _FLAG}],
    **{"feedback?": "matrix m n", "notes": ["text"], "other_costs": ["text"], "other_features": ["text"]},
}
CLAIMS = {"infeasible": _FLAG, "cost?": "number", "lower_bound?": "number", "up_to?": "positive"}
_LAGRANGIAN = {
    **{"curve": "curve", "anchors": ["numbers n"], "costate": "vector n"},
    **{"densities": {"by name": "vector k"}, "conditions": {"by name": "numbers k"}},
    "masses": {"by name": [{"time": "time", "side": (-1.0, 0.0, 1.0), "value": "numbers k"}]},
}
_ARGUMENT = {
    "lagrangian": _LAGRANGIAN,
    "storage?": {"matrix": "symmetric n", "growth": "vector 1", "shifts": "numbers m"},
    "caps": [{"column": "index y", "sign": (-1.0, 1.0), "multipliers": {"by name": "numbers k"}}],
    "fences": [{"state": "index n", **_LAGRANGIAN}],
}
EVIDENCE = {
    **{"trajectory?": "curve", "instants": [{"time": "time", "inputs": "numbers m"}]},
    **{"planes": [["vector *"]], "bound?": _ARGUMENT, "ray?": _ARGUMENT},
    "regulator?": {"gain": "matrix m n", "upper": "symmetric n", "lower": "symmetric n"},
}


class UnreadableError(Exception):
    """The file is no certificate, or is beyond the limits."""


class MisfitError(UnreadableError):
    """A part is well formed, but does not fit the problem."""


class Reader:
    """Reads the problem first, and keeps the sizes and the names that the evidence must fit."""

    def __init__(self) -> None:
        self.sizes, self.rows, self.end, self.place = {"1": 1}, dict[str, int](), 0.0, "the file"
        self.hold: Record = None
        self.degree = 0

    def _require(self, holds: bool, what: str, error: type[Exception] = UnreadableError) -> None:
        if not holds:
            raise error(f"{self.place} must {what}")

    def parse(self, content: bytes) -> Record:
        """The file's parts as plain JSON, in which every number is a float."""

        def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
            self._require(len(found := dict(pairs)) == len(pairs), "have each key once")
            return found

        self._require(len(content) <= MOST_BYTES, f"have at most {MOST_BYTES} bytes")
        try:
            file = json.loads(content, parse_int=float, object_pairs_hook=unique)
        except (ValueError, RecursionError) as error:
            raise UnreadableError(f"it is damaged, too deeply nested, or not JSON ({error})") from None
        self._require(type(file) is dict and file.get("format") == FORMAT, "be one that prove(path) writes")
        self.read((float(VERSION),), file.get("version"), "its version")
        return self.read(dict.fromkeys(["format", "version", *PARTS], "any"), file, "the file")

    def read(self, spec: Any, value: Any, place: str) -> Record:
        self.place, found = place, {}
        if isinstance(spec, str):
            kind, *shape = spec.split()
            return value if kind == "any" else getattr(self, f"_{kind}")(value, *shape)
        if isinstance(spec, tuple):
            self._require(type(value) is type(spec[0]) and value in spec, f"be one of {json.dumps(spec)}")
            return value
        if isinstance(spec, list):
            self._require(type(value) is list and len(value) <= MOST_ENTRIES, "be a list, and not too long")
            return [self.read(spec[0], each, f"{place}[{index}]") for index, each in enumerate(value)]
        self._require(type(value) is dict, "be an object")
        if "by name" in spec:
            for key, each in value.items():
                self.place = f"{place}[{(name := self._text(key))!r}]"
                self._require(name in self.rows, "belong to a constraint of the problem", MisfitError)
                self.sizes["k"] = self.rows[name]
                found[name] = self.read(spec["by name"], each, self.place)
            return found
        keys = {key.rstrip("?"): key for key in spec}
        self._require(value.keys() == keys.keys(), f"have exactly the keys {', '.join(keys)}")
        for key, marked in keys.items():
            absent = marked != key and value[key] is None
            found[key] = None if absent else self.read(spec[marked], value[key], f"{place}.{key}")
        self.place = place
        return SimpleNamespace(**found)

    def _count(self, count: int, size: str) -> None:
        if size == "*":
            self._require(1 <= count <= MOST_ROWS, f"have 1 to {MOST_ROWS} entries")
            self.sizes["k"], size = count, "k"
        self._require(count == self.sizes[size], f"have {self.sizes[size]} entries", MisfitError)

    def _text(self, value: Any) -> str:
        self._require(type(value) is str and len(value) <= MOST_CHARACTERS, "be a short text")
        return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in value)  # so it cannot forge a line

    def _name(self, value: Any) -> str:
        self._require((name := self._text(value)) not in self.rows, "be unique")
        self.rows[name] = self.sizes["k"]
        return name

    def _names(self, value: Any, size: str) -> Record:
        self._count(len(names := self.read(["text"], value, self.place)), "*")
        self.sizes[size], self.sizes["y"] = len(names), self.sizes.get("y", 1) + len(names)
        return names

    def _numbers(self, value: Any, size: str | None = None) -> list[float]:
        good = type(value) is list and set(map(type, value)) <= {float} and all(map(math.isfinite, value))
        self._require(good, "consist of finite numbers")
        if size:
            self._count(len(value), size)
        return list(value)

    def _number(self, value: Any) -> float:
        return self._numbers([value])[0]

    def _positive(self, value: Any) -> float:
        self._require(self._number(value) > 0, "be positive")
        return float(value)

    def _index(self, value: Any, size: str) -> int:
        self._require(self._number(value) in range(self.sizes[size]), "be an index", MisfitError)
        return int(value)

    def _horizon(self, value: Any) -> float:
        self.end = self._positive(value)
        return self.end

    def _time(self, value: Any) -> float:
        self._require(0 <= self._number(value) <= self.end, "lie in the horizon", MisfitError)
        return float(value)

    def _breaks(self, value: Any) -> list[float]:
        self._require(2 <= len(self._numbers(value)) <= MOST_ENTRIES, f"have 2 to {MOST_ENTRIES} times")
        self._require(all(a < b for a, b in itertools.pairwise(value)), "increase")
        return list(value)

    def _window(self, value: Any) -> list[float]:
        self._require(len(self._breaks(value)) == 2, "have two times")
        return list(map(self._time, value))

    def _hold(self, value: Any) -> Record:
        self.hold = hold = self.read({"times": "breaks", "order": (0.0, 1.0)}, value, self.place)
        self._require((hold.times[0], hold.times[-1]) == (0, self.end), "span the horizon")
        hold.jumps = set() if hold.order else set(hold.times)
        return hold

    def _vector(self, value: Any, width: str) -> Series:
        return self._matrix(value, "", width)

    def _matrix(self, value: Any, rows: str, width: str) -> Series:
        """An array if it is constant, and else its breaks and the arrays of its coefficients on each piece."""
        given = SimpleNamespace(breaks=[], coefficients=[[value]])
        if type(value) is dict:
            given = self.read({"breaks": "breaks", "coefficients": [["any"]]}, value, self.place)
            self._require(len(given.coefficients) == len(given.breaks) - 1, "have one more break than pieces")
        pieces: list[list[list[float]]] = [[] for _ in given.coefficients]
        for piece, terms in zip(pieces, given.coefficients, strict=True):
            self._require(0 < len(terms) <= MOST_DEGREE + 1, f"have a degree from 0 to {MOST_DEGREE}")
            self.degree = max(self.degree, len(terms) - 1)
            for term in terms if rows else ([each] for each in terms):
                self._require(type(term) is list, "consist of matrices")
                self._count(len(term), rows or "1")
                piece.append([x for row in term for x in self._numbers(row, width)])
                rows, width = rows.replace("*", "k"), width.replace("*", "k")
        return Series(given.breaks, pieces, self.sizes[width])

    def _symmetric(self, value: Any, size: str) -> Series:
        matrix, k = self._matrix(value, size, size), self.sizes[size]
        terms = (term for piece in matrix.pieces for term in piece)
        self._require(all(t[i * k : i * k + k] == t[i::k] for t in terms for i in range(k)), "be symmetric")
        return matrix

    def _curve(self, value: Any) -> Record:
        """Under a hold the inputs are made here, from their samples."""
        spec = {"states": "vector n", "inputs?": "vector m", "samples": ["numbers m"]}
        curve, hold = self.read(spec, value, self.place), self.hold
        count = len(hold.times) - 1 + hold.order if hold else 0
        fits = len(curve.samples) == count and (curve.inputs is None) == bool(hold)
        self._require(fits, "have samples for a hold, and inputs without one", MisfitError)
        if hold:
            ends = itertools.pairwise(curve.samples)
            lines = ([a, [arb(q) - p for p, q in zip(a, b, strict=True)]] for a, b in ends)
            pieces = list(lines) if hold.order else [[each] for each in curve.samples]
            curve.inputs = Series(hold.times, pieces, self.sizes["m"], chebyshev=False)
        curve.breaks = curve.states.breaks + curve.inputs.breaks
        return curve
