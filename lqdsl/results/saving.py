"""Writing a solution in the format that docs/format.md describes."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from lqdsl.check.faults import Margin
from lqdsl.errors import StorageError
from lqdsl.form.standard import PathRows, PointRows, Region
from lqdsl.numerics.piecewise import Piecewise
from lqdsl.results.archive import MAX_BYTES, write_arrays
from lqdsl.results.dates import plain_calendar
from lqdsl.results.files import FilePath, checked_path, replacing
from lqdsl.results.findings import Multiplier
from lqdsl.results.header import encode
from lqdsl.results.record import SolutionRecord
from lqdsl.results.tubes import TubeRecord

FORMAT = "lqdsl-solution"
VERSION = 3
SENSES = {"equal": "==", "below": "<=", "cone": "cone"}

_NPY_HEADER_BYTES = 128


def save_solution(solution: SolutionRecord, path: FilePath) -> None:
    """Write the solution to exactly this path."""
    name, writer = checked_path(path), _Writer(solution)
    header = writer.header()
    if not all(np.isfinite(array).all() for array in writer.arrays.values()):
        raise StorageError(f"cannot write {name!r}: the solution holds numbers that are not finite")
    arrays: dict[str, NDArray[Any]] = {
        "format": np.array(FORMAT.encode()),
        "version": np.array(VERSION, dtype="<i8"),
        "header": np.array(encode(header)),
        **writer.arrays,
    }
    size = sum(array.nbytes + _NPY_HEADER_BYTES for array in arrays.values())
    if size > MAX_BYTES:
        raise StorageError(f"cannot write {name!r}: it takes {size} bytes, above the limit of {MAX_BYTES}")
    with replacing(name) as stream:
        write_arrays(stream, arrays)


class _Writer:
    """Each method returns a part of the header, and adds the arrays that belong to that part."""

    def __init__(self, solution: SolutionRecord) -> None:
        self._solution = solution
        self.arrays: dict[str, NDArray[Any]] = {}

    def _add(self, prefix: str, **arrays: Any) -> None:
        for name, array in arrays.items():
            self.arrays[f"{prefix}.{name}"] = np.ascontiguousarray(array, dtype="<f8")

    def _series(self, prefix: str, series: Piecewise) -> None:
        breaks = series.breaks if np.isfinite(series.breaks).all() else self._solution.knots[[0, -1]]
        self._add(prefix, breaks=breaks, coefficients=series.coefficients)

    def header(self) -> dict[str, Any]:
        solution, internals = self._solution, self._solution._internals
        trajectory, duals, statistics = internals.trajectory, internals.duals(), solution.statistics
        self._series("trajectory", trajectory.curve)
        controls = trajectory.instant_controls.reshape(len(trajectory.instants), len(solution.inputs))
        self._add("instants", times=trajectory.instants, controls=controls)
        if trajectory.final is not None:
            self._add("final", state=trajectory.final)
        self._add("mesh", knots=solution.knots)
        if (tail := trajectory.tail) is not None:
            self._add("tail", value=tail.value, gain=tail.gain, closed_loop=tail.closed_loop)
        if (hold := internals.hold) is not None and (samples := solution.samples) is not None:
            self._add("samples", times=hold.times, values=samples[1])
        if duals is not None:
            self._series("costate", duals.costate)
        if (representer := solution.representer) is not None:
            self._add("representer", times=representer.times, coefficients=representer.coefficients)
        outputs, parameters, costs = internals.outputs, internals.parameters, internals.costs()
        for index, row in enumerate((outputs or {}).values()):
            self._add(f"output.{index}", row=row)
        for index, value in enumerate((parameters or {}).values()):
            self._add(f"parameter.{index}", value=value)
        multipliers = {} if duals is None else duals.multipliers
        paths = {each.name for each in internals.paths} | {each.name for each in internals.regions}
        integrals = [name for name in solution.margins if name not in paths]
        return {
            "states": solution.states,
            "inputs": solution.inputs,
            "formulation": solution.formulation,
            "backend": solution.backend,
            "cost": solution.cost,
            "lower_bound": solution.lower_bound,
            "gap": solution.gap,
            "distance_bound": solution.distance_bound,
            "faults": solution.faults,
            "sampled": solution.sampled,
            "assumptions": solution.assumptions,
            "outputs": None if outputs is None else list(outputs),
            "parameters": None if parameters is None else list(parameters),
            "costs": None if costs is None else list(costs.items()),
            "hold": None if hold is None else {"order": hold.order},
            "design_variables": list(internals.variables.items()),
            "first_rates": list(internals.first_rates.items()),
            "free_horizon": internals.free,
            "calendar": plain_calendar(internals.calendar),
            "tube": None if internals.tube is None else self._tube(internals.tube),
            "has_tail": tail is not None,
            "discrete": trajectory.final is not None,
            "has_duals": duals is not None,
            "representer": None if representer is None else {"norm_weight": representer.norm_weight},
            "statistics": {
                "variables": statistics.variables,
                "rows": statistics.rows,
                "compile_seconds": statistics.compile_seconds,
                "solve_seconds": statistics.solve_seconds,
            },
            "history": [
                {
                    "cells": r.cells,
                    "lower_bound": r.lower_bound,
                    "cost": r.cost,
                    "gap": r.gap,
                    "seconds": r.seconds,
                }
                for r in solution.history
            ],
            "constraints": [
                self._constraint(index, path, solution.margins[path.name], multipliers.get(path.name))
                for index, path in enumerate(internals.paths)
            ],
            "integrals": [
                {"name": name, **self._findings(index, solution.margins[name], multipliers.get(name))}
                for index, name in enumerate(integrals, start=len(internals.paths))
            ],
            "regions": [
                self._region(index, region, solution.margins[region.name], multipliers.get(region.name))
                for index, region in enumerate(internals.regions, start=len(internals.paths) + len(integrals))
            ],
            "waypoints": [self._waypoint(index, point) for index, point in enumerate(internals.points)],
        }

    def _tube(self, tube: TubeRecord) -> dict[str, Any]:
        deviation, size = tube.deviation, tube.deviation.C.shape[1]
        for name, series in (("F", deviation.F), ("E", deviation.E), ("bounds", tube.bounds)):
            self._series(f"tube.{name}", series)
        jumps = np.reshape([matrix for _, matrix in deviation.jumps], (-1, size, size))
        self._add(
            "tube", feedback=tube.feedback, C=deviation.C, jumps=jumps, times=[t for t, _ in deviation.jumps]
        )
        for index, approach in enumerate(tube.approaches.values()):
            self._add(f"tube.limit.{index}", times=approach.times, rows=approach.rows)
        return {
            "disturbances": tube.names,
            "columns": tube.columns,
            "sets": np.count_nonzero(deviation.sets >= 0, axis=1).tolist(),
            "limits": [
                {"name": name, "retreat": a.retreat, "room": a.room} for name, a in tube.approaches.items()
            ],
        }

    def _constraint(
        self, index: int, path: PathRows, margin: Margin, multiplier: Multiplier | None
    ) -> dict[str, Any]:
        return {**self._limit(f"constraint.{index}", path), **self._findings(index, margin, multiplier)}

    def _limit(self, prefix: str, path: PathRows) -> dict[str, Any]:
        self._series(prefix, path.rows)
        return {
            "name": path.name,
            "window": path.window,
            "sense": SENSES["cone" if path.cone else "below"],
            "penalty": path.penalty,
            "squared": None if path.squared == np.inf else path.squared,
            "labels": path.labels,
            "signs": path.signs.tolist(),
        }

    def _region(
        self, index: int, region: Region, margin: Margin, multiplier: Multiplier | None
    ) -> dict[str, Any]:
        parts = [self._limit(f"region.{index}.{number}", part) for number, part in enumerate(region.parts)]
        return {"name": region.name, "parts": parts, **self._findings(index, margin, multiplier)}

    def _findings(self, index: int, margin: Margin, multiplier: Multiplier | None) -> dict[str, Any]:
        return {
            "margin": {
                "slack": margin.slack,
                "time": margin.time,
                "scale": margin.scale,
                "holds": margin.holds,
                "allowance": margin.allowance,
            },
            "multiplier": None if multiplier is None else self._multiplier(index, multiplier),
        }

    def _multiplier(self, index: int, multiplier: Multiplier) -> dict[str, Any]:
        self._series(f"multiplier.{index}", multiplier._density)
        self._add(f"multiplier.{index}", times=multiplier.times, masses=multiplier.masses)
        return {"sides": multiplier.sides, "active": multiplier.active}

    def _waypoint(self, index: int, point: PointRows) -> dict[str, Any]:
        self._add(f"waypoint.{index}", matrices=point.matrices, offset=point.offset)
        return {
            "name": point.name,
            "kind": point.kind,
            "times": point.times.tolist(),
            "sense": SENSES[point.sense],
            "labels": point.labels,
            "signs": point.signs.tolist(),
        }
