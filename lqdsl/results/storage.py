"""Loading a solution from the format that docs/format.md describes."""

import math
import os
import stat
from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np

from lqdsl.arrays import Floats
from lqdsl.certified.history import Round
from lqdsl.check.faults import Margin
from lqdsl.check.judge import assumed
from lqdsl.errors import ModelError, StorageError
from lqdsl.form.dates import Calendar
from lqdsl.form.deviation import column_sets
from lqdsl.form.standard import HeldInputs, PathRows, PointRows, Region, Tail
from lqdsl.form.trajectory import Trajectory
from lqdsl.numerics.piecewise import Piecewise
from lqdsl.numerics.reach import Deviation
from lqdsl.results.archive import MAX_BYTES, Archive, Unreadable
from lqdsl.results.files import FilePath, checked_path
from lqdsl.results.findings import Duals, Multiplier, Representer, Statistics
from lqdsl.results.header import Node
from lqdsl.results.record import Deferred, Internals
from lqdsl.results.saving import FORMAT, SENSES, VERSION
from lqdsl.results.solution import Solution
from lqdsl.results.tubes import Approach, TubeRecord

_MAX_DEGREE = 255  # far above any that lqdsl writes; integrating a series takes its square in memory
_FIRST_ALLOWANCE = 1e-9  # of a constraint's scale, in every file of version 1
_TIME_SLACK = 1e-9  # of the last knot: by this much, rounding may put a stored time outside the mesh


def load_solution(path: FilePath) -> Solution:
    """Read what ``Solution.save`` wrote. It needs neither the problem nor a solver, and runs no stored code.

    Raises:
        StorageError: If the file is missing, truncated, damaged, too large, not a solution, or written in
            a newer version of the format.

    Examples:
        >>> problem.solve().save("cart.npz")
        >>> lq.load_solution("cart.npz").guaranteed
        True
    """
    name = checked_path(path)
    try:
        if not stat.S_ISREG(os.stat(name).st_mode):
            raise Unreadable("it is not a file")
        with open(name, "rb") as stream:
            archive = Archive(stream)
            return _Reader(archive, _version(archive)).solution()
    except Unreadable as error:
        raise StorageError(f"cannot load {name!r}: {error}") from None
    except OSError as error:
        raise StorageError(f"cannot load {name!r}: {error.strerror or error}") from error


def _version(archive: Archive) -> int:
    if "format" not in archive or "version" not in archive or archive.text("format") != FORMAT:
        raise Unreadable("it is a zip or .npz file, but not an lqdsl solution")
    version = archive.integer("version")
    if version > VERSION:
        raise Unreadable(
            f"its format, version {version}, is newer than version {VERSION}, which this lqdsl reads; "
            "upgrade lqdsl"
        )
    _require(version >= 1, f"there is no version {version} of the format")
    return version


def _require(condition: object, trouble: str) -> None:
    if not condition:
        raise Unreadable(f"it is inconsistent: {trouble}")


def _increasing(times: Floats) -> bool:
    return bool((times[1:] > times[:-1]).all())


class _Reader:
    """Builds a solution from any version of the format, and checks that its parts fit together."""

    def __init__(self, archive: Archive, version: int) -> None:
        self._version = version
        self._archive, self._header = archive, Node.parse(archive.text("header"))
        self._states, self._inputs = self._header["states"].texts(), self._header["inputs"].texts()
        self._n, self._m = len(self._states), len(self._inputs)
        _require(self._n and self._m, "it has no states or no inputs")
        _require(len({*self._states, *self._inputs}) == self._n + self._m, "a state or an input is repeated")
        self._knots = knots = archive.floats("mesh.knots", None)
        _require(len(knots) > 1 and knots[0] == 0 and _increasing(knots), "the knots do not increase from 0")
        self._end = float(knots[-1])

    def _inside(self, times: Any) -> bool:
        slack = _TIME_SLACK * self._end
        return bool(np.all((times >= -slack) & (times <= self._end + slack)))

    def _time(self, node: Node) -> float:
        node.require(self._inside(node.number()), f"a time in [0, {self._end:g}]")
        return node.number()

    def _interval(self, node: Node) -> tuple[float, float]:
        start, end = map(self._time, node.entries(2))
        node.require(start <= end, "in order")
        return start, end

    def _times(self, name: str, *, ordered: bool = True) -> Floats:
        times = self._archive.floats(name, None)
        _require(self._inside(times), f"{name!r} has a time outside the horizon")
        _require(not ordered or _increasing(times), f"{name!r} does not increase")
        return times

    def _series(self, prefix: str, *shape: int, whole: bool = True) -> Piecewise:
        breaks = self._times(f"{prefix}.breaks")
        _require(len(breaks) > 1, f"{prefix!r} has no pieces")
        covers = max(breaks[0], self._end - breaks[-1]) <= _TIME_SLACK * self._end
        _require(covers or not whole, f"{prefix!r} does not cover the horizon")
        coefficients = self._archive.floats(f"{prefix}.coefficients", len(breaks) - 1, None, *shape)
        series = Piecewise(breaks, coefficients)
        _require(0 <= series.degree <= _MAX_DEGREE, f"the degree of {prefix!r} is outside 0 to {_MAX_DEGREE}")
        return series

    def _trajectory(self) -> Trajectory:
        archive, n, m, tail = self._archive, self._n, self._m, None
        if self._header["has_tail"].flag():
            tail = Tail(
                archive.floats("tail.value", n, n),
                archive.floats("tail.gain", m, n),
                archive.floats("tail.closed_loop", n, n),
            )
            _require(_is_stable(tail.closed_loop), "the tail is not stable")
        instants = self._times("instants.times")
        controls = archive.floats("instants.controls", len(instants), m)
        discrete = (node := self._optional("discrete", since=3)) is not None and node.flag()
        final = archive.floats("final.state", n) if discrete else None
        return Trajectory(self._series("trajectory", n + m), n, tail, instants, controls, final)

    def _rows(self, node: Node) -> tuple[tuple[str, ...], Floats]:
        labels = node["labels"].texts()
        node["labels"].require(labels, "a list with an entry")
        signs = np.array([entry.number() for entry in node["signs"].entries(len(labels))])
        node["signs"].require((np.abs(signs) == 1).all(), "a list of 1 and -1")
        return labels, signs

    def _path(self, prefix: str, node: Node) -> PathRows:
        labels, signs = self._rows(node)
        rows = self._series(prefix, len(labels), self._n + self._m + 1, whole=False)
        penalty = node["penalty"].optional_number()
        node["penalty"].require(penalty is None or 0 < penalty < math.inf, "null or positive")
        cone = node["sense"].choice(SENSES["below"], SENSES["cone"]) == SENSES["cone"]
        window = self._interval(node["window"])
        squared = node["squared"].optional_number() if self._version > 2 else None
        node.require(
            squared is None or 0 < squared < math.inf, "an object whose 'squared' is null or positive"
        )
        return PathRows(
            node["name"].text(), window, rows, rows, cone, penalty, labels, signs, squared=squared
        )

    def _margin(self, node: Node, *, soft: bool) -> Margin:
        slack, time, scale = node["slack"].number(), self._time(node["time"]), node["scale"].number()
        allowance = node["allowance"].number() if self._version > 1 else _FIRST_ALLOWANCE * scale
        return Margin(slack, time, scale, node["holds"].flag(), soft, allowance)

    def _point(self, index: int, node: Node) -> PointRows:
        labels, signs = self._rows(node)
        times = np.array([self._time(entry) for entry in node["times"].entries()])
        node["times"].require(len(times), "a list with an entry")
        senses: dict[str, Any] = {stored: sense for sense, stored in SENSES.items()}
        return PointRows(
            name=node["name"].text(),
            kind=node["kind"].choice("Waypoint", "Link"),
            times=times,
            matrices=self._archive.floats(f"waypoint.{index}.matrices", len(times), len(labels), self._n),
            offset=self._archive.floats(f"waypoint.{index}.offset", len(labels)),
            sense=senses[node["sense"].choice(*senses)],
            labels=labels,
            signs=signs,
        )

    def _multiplier(self, index: int, node: Node) -> Multiplier:
        sides, times = node["sides"].texts(), self._times(f"multiplier.{index}.times")
        node["sides"].require(sides, "a list with an entry")
        return Multiplier(
            sides=sides,
            times=times,
            masses=self._archive.floats(f"multiplier.{index}.masses", len(times), len(sides)),
            density=self._series(f"multiplier.{index}", len(sides)),
            active=tuple(self._interval(entry) for entry in node["active"].entries()),
        )

    def _duals(self) -> Duals | None:
        if not self._header["has_duals"].flag():
            return None
        multipliers = {
            node["name"].text(): self._multiplier(index, node["multiplier"])
            for index, node in enumerate(self._header["constraints"].entries() + self._others())
        }
        return Duals(self._series("costate", self._n), multipliers)

    def _representer(self) -> Representer | None:
        if (node := self._header["representer"]).is_null:
            return None
        times = self._times("representer.times", ordered=False)
        coefficients = self._archive.floats("representer.coefficients", len(times), self._n)
        return Representer(times, coefficients, node["norm_weight"].number())

    def _optional(self, key: str, since: int = 2) -> Node | None:
        """An entry that earlier versions lack, and that is ``null`` once such a file has been saved again."""
        return None if self._version < since or self._header[key].is_null else self._header[key]

    def _named(self, key: str, array: str, length: int | None) -> dict[str, Floats] | None:
        if (node := self._optional(key)) is None:
            return None
        return {name: self._archive.floats(array.format(i), length) for i, name in enumerate(node.texts())}

    def _listed(self, key: str, since: int) -> list[Node]:
        return [] if (node := self._optional(key, since)) is None else node.entries()

    def _others(self) -> list[Node]:
        """What has a margin beside the path constraints."""
        return self._listed("integrals", 2) + self._listed("regions", 3)

    def _regions(self, first: int) -> Iterator[Region]:
        for index, node in enumerate(self._listed("regions", 3), first + len(self._listed("integrals", 2))):
            listed = enumerate(node["parts"].entries())
            parts = [self._path(f"region.{index}.{number}", part) for number, part in listed]
            node["parts"].require(parts, "a list with an entry")
            steady = tuple(attrs.evolve(part, rows=part.rows.columns(slice(None))) for part in parts)
            yield Region(node["name"].text(), parts[0].window, steady)

    def _numbers(self, key: str) -> dict[str, float] | None:
        if (node := self._optional(key)) is None:
            return None
        return {name.text(): value.number() for name, value in (pair.entries(2) for pair in node.entries())}

    def _free(self) -> tuple[float, float] | None:
        if (node := self._optional("free_horizon")) is None:
            return None
        least, most = node.entries(2)
        return least.number(), most.number()

    def _calendar(self) -> Calendar | None:
        if (node := self._optional("calendar", since=3)) is None:
            return None
        zone = None if node["zone"].is_null else node["zone"].text()
        try:
            return Calendar(node["start"].text(), node["unit"].text(), zone=zone)
        except ModelError as error:
            raise Unreadable(
                f"it is inconsistent, or needs a time zone that is missing here: {error}"
            ) from None

    def _hold(self) -> HeldInputs | None:
        if (node := self._optional("hold")) is None:
            return None
        node["order"].require(node["order"].count() <= 1, "0 or 1")
        times = self._times("samples.times")
        _require(len(times) > 1 and times[0] == 0, "the samples do not start at 0, or have no period")
        return HeldInputs(times, node["order"].count())

    def _tube(self) -> TubeRecord | None:
        if (node := self._optional("tube", since=3)) is None:
            return None
        archive, columns = self._archive, node["columns"].texts()
        node["columns"].require(
            {*self._states, *self._inputs} <= set(columns), "a list with all states and inputs"
        )
        C, sizes = (
            archive.floats("tube.C", len(columns), None),
            [entry.count() for entry in node["sets"].entries()],
        )
        size = C.shape[1]
        _require(size and sizes and min(sizes), "its tube has no state, or a disturbance without an entry")
        _require(len(sizes) * max(sizes) <= MAX_BYTES // 64, "its tube has too many disturbances")
        shapes = {"F": (size, size), "E": (size, sum(sizes)), "bounds": (sum(sizes),)}
        F, E, bounds = (
            self._series(f"tube.{name}", *shape).columns(slice(None)) for name, shape in shapes.items()
        )
        times = self._times("tube.times", ordered=False)
        jumps = tuple(zip(times.tolist(), archive.floats("tube.jumps", len(times), size, size), strict=True))
        approaches = {}
        for index, limit in enumerate(node["limits"].entries()):
            times = self._times(f"tube.limit.{index}.times", ordered=False)
            rows = archive.floats(f"tube.limit.{index}.rows", len(times), len(columns))
            approaches[limit["name"].text()] = Approach(
                times, rows, limit["retreat"].number(), limit["room"].number()
            )
        deviation = Deviation(self._end, F, E, C, column_sets(sizes), jumps)
        feedback = archive.floats("tube.feedback", self._m, self._n)
        return TubeRecord(deviation, feedback, node["disturbances"].texts(), bounds, columns, approaches)

    def solution(self) -> Solution:
        header, constraints = self._header, self._header["constraints"].entries()
        paths = tuple(self._path(f"constraint.{index}", node) for index, node in enumerate(constraints))
        margins = {
            p.name: self._margin(node["margin"], soft=p.penalty is not None)
            for p, node in zip(paths, constraints, strict=True)
        }
        margins |= {node["name"].text(): self._margin(node["margin"], soft=False) for node in self._others()}
        _require(len(margins) == len(paths) + len(self._others()), "two constraints have the same name")
        faults, statistics = header["faults"].texts(), header["statistics"]
        lower_bound, gap = header["lower_bound"].optional_number(), header["gap"].optional_number()
        _require(
            faults or all(margin.holds or margin.soft for margin in margins.values()),
            "it lists no fault, though a hard constraint does not hold",
        )
        _require(
            faults or math.isfinite(header["cost"].number()), "it lists no fault, but has no finite cost"
        )
        _require(
            gap is None or (lower_bound is not None and not faults),
            "it has a gap without a lower bound and a guarantee",
        )
        sampled = header["sampled"].texts()
        internals = Internals(
            self._trajectory(),
            paths,
            tuple(self._point(index, node) for index, node in enumerate(header["waypoints"].entries())),
            Deferred.of(self._duals()),
            Deferred.of(header["distance_bound"].optional_number()),
            Deferred.of(self._representer()),
            Deferred.of(self._numbers("costs")),
            self._named("outputs", "output.{}.row", self._n + self._m + 1),
            self._named("parameters", "parameter.{}.value", None),
            self._hold(),
            variables=self._numbers("design_variables") or {},
            first_rates=self._numbers("first_rates") or {},
            free=self._free(),
            calendar=self._calendar(),
            regions=tuple(self._regions(len(paths))),
            tube=self._tube(),
        )
        return Solution(
            cost=header["cost"].number(),
            lower_bound=lower_bound,
            gap=gap,
            faults=faults,
            margins=margins,
            sampled=sampled,
            assumptions=header["assumptions"].texts() if self._version > 1 else assumed(sampled),
            knots=self._knots,
            states=self._states,
            inputs=self._inputs,
            formulation=header["formulation"].text(),
            backend=header["backend"].text(),
            statistics=Statistics(
                variables=statistics["variables"].count(),
                rows=statistics["rows"].count(),
                compile_seconds=statistics["compile_seconds"].number(),
                solve_seconds=statistics["solve_seconds"].number(),
            ),
            history=tuple(_round(node) for node in header["history"].entries()),
            internals=internals,
        )


def _round(node: Node) -> Round:
    return Round(
        cells=node["cells"].count(),
        lower_bound=node["lower_bound"].optional_number(),
        cost=node["cost"].optional_number(),
        gap=node["gap"].optional_number(),
        seconds=node["seconds"].number(),
    )


def _is_stable(matrix: Floats) -> bool:
    try:
        return bool(np.linalg.eigvals(matrix).real.max() < 0)
    except np.linalg.LinAlgError:
        return False
