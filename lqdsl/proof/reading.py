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
FORMAT, VERSION = "lqdsl certificate", 1
MOST_BYTES, MOST_DEGREE, MOST_ROWS, MOST_ENTRIES, MOST_CHARACTERS = 2**27, 64, 1_000, 200_000, 1_000

_PATH = {"rows": "matrix * y", "name": "name", "window": "window", "cone": (False, True)}
_SQUARE = {"name": "text", "rows": "matrix * y", "weight": "symmetric k"}
_INTEGRAND = {"window": "window", "linear": "vector y", "squares": [_SQUARE]}
_INTEGRAND["penalties"] = [{**_PATH, "penalty": "positive"}]
_CONDITION = {"signs": "numbers *", "name": "name", "terms": [{"time": "time", "rows": "matrix k y"}]}
PROBLEM = {
    "states": "names n",
    "inputs": "names m",
    "horizon": "horizon",
    "infinite": (False, True),
    "hold?": {"times": "times", "order": (0.0, 1.0)},
    "dynamics": "matrix n y",
    "running_cost": _INTEGRAND,
    "instant_costs": [{"time": "time", **_SQUARE, "linear": "vector y"}],
    "limits": [{**_PATH, "instants": [{"time": "time", "rows": "matrix k y"}]}],
    "conditions": [{**_CONDITION, "sense": ("equal", "below", "cone"), "integral?": _INTEGRAND}],
    "keep_outs": [
        {"name": "text", "window": "window", "faces": [{"rows": "matrix * y", "cone": (False, True)}]}
    ],
    "disturbances": [{"name": "text", "rows": "matrix * n", "ball": (False, True)}],
    "feedback?": "matrix m n",
    **{key: ["text"] for key in ("notes", "other_costs", "other_features")},
}
CLAIMS = {"infeasible": (False, True), "cost?": "number", "lower_bound?": "number", "up_to?": "positive"}
_LAGRANGIAN = {
    "curve": "curve",
    "anchors": ["numbers n"],
    "costate": "vector n",
    "densities": {"by name": "vector k"},
    "masses": {"by name": [{"time": "time", "side": (-1.0, 0.0, 1.0), "value": "numbers k"}]},
    "conditions": {"by name": "numbers k"},
}
_ARGUMENT = {
    "lagrangian": _LAGRANGIAN,
    "storage?": {"matrix": "symmetric n", "growth": "vector 1", "shifts": "numbers m"},
    "caps": [{"column": "index y", "sign": (-1.0, 1.0), "multipliers": {"by name": "numbers k"}}],
    "fences": [{"state": "index n", **_LAGRANGIAN}],
}
EVIDENCE = {
    "trajectory?": "curve",
    "instants": [{"time": "time", "inputs": "numbers m"}],
    "regulator?": {"gain": "matrix m n", "upper": "symmetric n", "lower": "symmetric n"},
    "bound?": _ARGUMENT,
    "ray?": _ARGUMENT,
}


class UnreadableError(Exception):
    """The file is no certificate, or is beyond the limits."""


class MisfitError(UnreadableError):
    """A part is well formed, but does not fit the problem."""


def _require(holds: bool, place: str, what: str, error: type[Exception] = UnreadableError) -> None:
    if not holds:
        raise error(f"{place} must {what}")


def parse(content: bytes) -> Any:
    """The file as plain JSON, in which every number is a float."""

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        _require(len(found := dict(pairs)) == len(pairs), "an object", "have each key once")
        return found

    _require(len(content) <= MOST_BYTES, "the file", f"have at most {MOST_BYTES} bytes")
    try:
        file = json.loads(content, parse_int=float, object_pairs_hook=unique)
    except (ValueError, RecursionError) as error:
        raise UnreadableError(f"it is damaged, is nested too deeply, or is not JSON ({error})") from None
    _require(
        type(file) is dict and file.get("format") == FORMAT, "the file", "be one that prove(path) writes"
    )
    parts = dict.fromkeys(("format", "problem", "claims", "evidence"), "anything")
    Reader().read((float(VERSION),), file.get("version"), "its version")
    return Reader().read({"version": "anything", **parts}, file, "the file")


class Reader:
    """Reads the problem first, and keeps the sizes and the names that the evidence must fit."""

    def __init__(self) -> None:
        self.sizes, self.rows, self.end, self.hold = {"1": 1}, dict[str, int](), 0.0, None

    def read(self, spec: Any, value: Any, place: str) -> Record:
        if isinstance(spec, str):
            kind, *shape = spec.split()
            return value if kind == "anything" else getattr(self, f"_{kind}")(value, place, *shape)
        if isinstance(spec, tuple):
            _require(type(value) is type(spec[0]) and value in spec, place, f"be one of {json.dumps(spec)}")
            return value
        if isinstance(spec, list):
            _require(type(value) is list and len(value) <= MOST_ENTRIES, place, "be a list, and not too long")
            return [self.read(spec[0], each, f"{place}[{index}]") for index, each in enumerate(value)]
        _require(type(value) is dict, place, "be an object")
        found = {}
        if "by name" in spec:
            for key, each in value.items():
                name = self._text(key, f"a key of {place}")
                _require(name in self.rows, f"{place}[{name!r}]", "name a constraint", MisfitError)
                self.sizes["k"] = self.rows[name]
                found[name] = self.read(spec["by name"], each, f"{place}[{name!r}]")
            return found
        keys = [key.rstrip("?") for key in spec]
        _require(set(value) == set(keys), place, f"have exactly the keys {', '.join(keys)}")
        for key, (marked, inner) in zip(keys, spec.items(), strict=True):
            absent = marked != key and value[key] is None
            found[key] = None if absent else self.read(inner, value[key], f"{place}.{key}")
        self.hold = found.get("hold", self.hold)
        return SimpleNamespace(**found)

    def _count(self, count: int, place: str, size: str) -> None:
        if size == "*":
            _require(1 <= count <= MOST_ROWS, place, f"have 1 to {MOST_ROWS} entries")
            self.sizes["k"] = count
        else:
            _require(count == self.sizes[size], place, f"have {self.sizes[size]} entries", MisfitError)

    def _text(self, value: Any, place: str) -> str:
        _require(type(value) is str and len(value) <= MOST_CHARACTERS, place, "be a short text")
        return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in value)  # so it cannot forge a line

    def _name(self, value: Any, place: str) -> str:
        _require((name := self._text(value, place)) not in self.rows, place, "be unique")
        self.rows[name] = self.sizes["k"]
        return name

    def _names(self, value: Any, place: str, size: str) -> Record:
        self._count(len(names := self.read(["text"], value, place)), place, "*")
        self.sizes[size], self.sizes["y"] = len(names), self.sizes.get("y", 1) + len(names)
        return names

    def _numbers(self, value: Any, place: str, size: str | None = None) -> list[float]:
        good = type(value) is list and set(map(type, value)) <= {float} and all(map(math.isfinite, value))
        _require(good, place, "consist of finite numbers")
        if size is not None:
            self._count(len(value), place, size)
        return list(value)

    def _number(self, value: Any, place: str) -> float:
        return self._numbers([value], place)[0]

    def _positive(self, value: Any, place: str) -> float:
        _require(self._number(value, place) > 0, place, "be positive")
        return float(value)

    def _index(self, value: Any, place: str, size: str) -> int:
        _require(self._number(value, place) in range(self.sizes[size]), place, "be an index", MisfitError)
        return int(value)

    def _horizon(self, value: Any, place: str) -> float:
        self.end = self._positive(value, place)
        return self.end

    def _time(self, value: Any, place: str) -> float:
        _require(0 <= self._number(value, place) <= self.end, place, "lie in the horizon", MisfitError)
        return float(value)

    def _breaks(self, value: Any, place: str) -> list[float]:
        _require(
            2 <= len(self._numbers(value, place)) <= MOST_ENTRIES, place, f"have 2 to {MOST_ENTRIES} times"
        )
        _require(all(a < b for a, b in itertools.pairwise(value)), place, "increase")
        return list(value)

    def _times(self, value: Any, place: str) -> list[float]:
        _require(self._breaks(value, place)[0] == 0 and value[-1] == self.end, place, "span the horizon")
        return list(value)

    def _window(self, value: Any, place: str) -> list[float]:
        _require(len(self._breaks(value, place)) == 2, place, "have two times")
        return [self._time(t, place) for t in value]

    def _vector(self, value: Any, place: str, width: str) -> Series:
        return self._matrix(value, place, None, width)

    def _matrix(self, value: Any, place: str, rows: str | None, width: str) -> Series:
        """An array if it is constant, and else its breaks and the arrays of its coefficients on each piece."""
        breaks, pieces = [], [[value]]
        if type(value) is dict:
            both = self.read({"breaks": "breaks", "coefficients": [["anything"]]}, value, place)
            breaks, pieces = both.breaks, both.coefficients
            _require(len(pieces) == len(breaks) - 1, place, "have one more break than pieces")
            _require(
                all(0 < len(p) <= MOST_DEGREE + 1 for p in pieces), place, f"have degree 0 to {MOST_DEGREE}"
            )
        flat: list[list[list[float]]] = [[] for _ in pieces]
        for piece, terms in zip(flat, pieces, strict=True):
            for term in terms:
                if rows is not None:
                    _require(type(term) is list, place, "consist of matrices")
                    self._count(len(term), place, rows)
                    rows = rows.replace("*", "k")
                piece.append(
                    [x for row in (term if rows else [term]) for x in self._numbers(row, place, width)]
                )
        return Series(breaks, flat, self.sizes[width])

    def _symmetric(self, value: Any, place: str, size: str) -> Series:
        matrix, k = self._matrix(value, place, size, size), self.sizes[size]
        terms = (term for piece in matrix.pieces for term in piece)
        _require(all(t[i * k : i * k + k] == t[i::k] for t in terms for i in range(k)), place, "be symmetric")
        return matrix

    def _curve(self, value: Any, place: str) -> Record:
        """Under a hold the inputs are made here, from their samples."""
        hold: Record = self.hold
        curve = self.read(
            {"states": "vector n", "inputs?": "vector m", "samples": ["numbers m"]}, value, place
        )
        count = len(hold.times) - 1 + hold.order if hold else 0
        fits = len(curve.samples) == count and (curve.inputs is None) == bool(hold)
        _require(fits, place, "have samples for a hold, and inputs without one", MisfitError)
        if hold:
            lines = (
                [[(arb(b) + sign * a) / 2 for a, b in zip(*pair, strict=True)] for sign in (1, -1)]
                for pair in itertools.pairwise(curve.samples)
            )
            pieces = list(lines) if hold.order else [[each] for each in curve.samples]
            curve.inputs = Series(hold.times, pieces, self.sizes["m"])
        return curve
