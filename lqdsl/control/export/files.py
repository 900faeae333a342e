"""From a controller to its two files, and what they need of a processor."""

import contextlib
import ctypes
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from lqdsl.control.export.coverage import require_covered
from lqdsl.control.export.ctables import LARGEST, CTables
from lqdsl.control.export.loaded import CController, compiled
from lqdsl.control.export.names import checked_prefix, identifiers
from lqdsl.control.export.source import ParameterField, header_of, source_of
from lqdsl.control.export.tables import tables_of
from lqdsl.control.export.workspace import workspace_type
from lqdsl.control.values import StepValues
from lqdsl.errors import ModelError, StorageError
from lqdsl.form.record import ControllerRecord, UnsuitedError
from lqdsl.form.standard import StandardForm
from lqdsl.model.data.checks import brief
from lqdsl.model.lowering.binding import Template
from lqdsl.results.files import FilePath, checked_path, replacing

# Bytes on a Cortex-M4F under GCC's -O2, with room to spare. The benchmark compares them with what it builds.
_CODE, _CODE_PER_ENTRY, _FRAMES = 12_000, 400, 900


@attrs.frozen(eq=False, kw_only=True, repr=False)
class CExport:
    """What ``Controller.export_c`` wrote, and what that needs. Print it for a summary.

    Attributes:
        header: The path of the header.
        source: The path of the source.
        flash: Bytes of constant tables, and an allowance for the code on a Cortex-M4F.
        ram: Bytes of one workspace.
        stack: An allowance in bytes for the stack of a step on that processor.
        max_iterations: The cap that a new workspace has.
        margins: For each hard limit by name, the largest share of it that is given up to rounding.
        ships_plan: Whether there is a plan to fall back on at the first step, from the declared start.
    """

    header: Path
    source: Path
    flash: int
    ram: int
    stack: int
    max_iterations: int
    margins: Mapping[str, float]
    ships_plan: bool
    _work: tuple[int, int]
    _load: Callable[[Sequence[str]], CController]

    def operations(self, max_iterations: int | None = None) -> int:
        """A bound on the multiplications of one step under this cap; by default under the export's own."""
        return self._work[0] + self._work[1] * max(
            self.max_iterations if max_iterations is None else max_iterations, 0
        )

    def load(self, flags: Sequence[str] = ("-O2",)) -> CController:
        """Compile the same C with these flags, and run it from Python.

        Raises:
            BackendUnavailableError: If there is no C compiler, or it fails.
        """
        return self._load(flags.split() if isinstance(flags, str) else flags)

    def __repr__(self) -> str:
        lines = _needs(self.flash, self.ram, self.stack, self._work, self.margins)
        return "\n".join([f"{self.header} and {self.source}", *lines])


def _needs(
    flash: int, ram: int, stack: int, work: tuple[int, int], margins: Mapping[str, float]
) -> list[str]:
    lines = [
        f"Memory: about {flash:,} bytes of flash, {ram:,} of RAM for a workspace, and {stack:,} of stack.",
        f"Time: a step has at most {work[0]:,} + {work[1]:,} * max_iterations multiplications.",
    ]
    if name := max(margins, key=margins.__getitem__, default=""):
        lines.append(
            f"Rounding: its margins take at most {100 * margins[name]:.2g}% of a limit, for '{name}'."
        )
    return lines


def export(
    template: Template,
    record: ControllerRecord | None,
    start: str,
    *,
    recover: bool,
    folder: FilePath,
    name: str,
    dtype: Any,
) -> CExport:
    """Write both files, or neither. ``start`` names the initial state."""
    name, real, path, form = (
        checked_prefix(name),
        _precision(dtype),
        Path(checked_path(folder)),
        template.form,
    )
    record = require_covered(template, record)
    places, slots = record.places, template.parameters
    given = {key: place for key, place in places.parameters.items() if key != start}
    entries = np.concatenate(
        [np.arange(0), *(np.arange(place.start, place.stop) for place in given.values())]
    )
    if entries.size and np.abs(places.declared[entries]).max() >= LARGEST:
        raise ModelError(
            "a Parameter is declared with a value of 1e15 or more, which the C takes for bad input"
        )
    fields = [
        ParameterField(
            key, identifier, places.declared[given[key]].reshape(slots[key].value.shape), slots[key].labels
        )
        for key, identifier in zip(
            given, identifiers(given, [f"{name}_real", f"{name.upper()}_H"]), strict=True
        )
    ]
    try:
        tables, margins = tables_of(form, record, entries, real, recover=recover)
    except UnsuitedError as reason:
        raise ModelError(f"the export cannot serve this problem: {reason}") from None
    workspace, work = workspace_type(tables), _work(tables)
    size, counts, public = np.dtype(real).itemsize, tables.counts, tables.public
    flash = sum(values.nbytes for _, values in tables.arrays.values()) + size * len(entries)
    flash += _CODE + _CODE_PER_ENTRY * min(counts["WIDTH"], 32)
    stack = _FRAMES + size * (
        8 * counts["WIDTH"] + public["OFFSETS"] + 2 * public["MEASUREMENTS"] + counts["CLIP_COUNT"]
    )
    needs = _needs(flash, ctypes.sizeof(workspace), stack, work, margins)
    about = [*_about(name, form, record, recover=recover), "", *needs]
    files = {
        f"{name}.h": header_of(name, tables, fields, about),
        f"{name}.c": source_of(name, tables, fields),
    }
    _write(path, files)
    values = StepValues(template, places, start)
    return CExport(
        header=path / f"{name}.h",
        source=path / f"{name}.c",
        flash=flash,
        ram=ctypes.sizeof(workspace),
        stack=stack,
        max_iterations=int(public["ITERATIONS"]),
        margins=margins,
        ships_plan=bool(counts["SHIPPED"]),
        work=work,
        load=lambda flags: CController(
            compiled(name, files, flags), name, workspace, values, entries, recover=recover
        ),
    )


def _precision(dtype: Any) -> type[np.floating]:
    with contextlib.suppress(TypeError, ValueError, SyntaxError):
        if dtype is not None and dtype != "float" and np.dtype(dtype) in (np.float32, np.float64):
            return np.float32 if np.dtype(dtype) == np.float32 else np.float64
    raise ModelError(f"dtype must be 'float32' or 'float64', but is {brief(dtype)}")


def _write(folder: Path, files: Mapping[str, str]) -> None:
    try:
        os.makedirs(folder, exist_ok=True)
    except OSError as error:
        raise StorageError(f"cannot make the folder {str(folder)!r}: {error.strerror or error}") from error
    with contextlib.ExitStack() as stack:
        for file, text in files.items():
            stream = stack.enter_context(replacing(folder / file))
            stream.write(text.encode("ascii"))
            stream.flush()


def _work(tables: CTables) -> tuple[int, int]:
    """The multiplications of a step outside its iterations, and of its longest kind of iteration."""
    counts, public = tables.counts, tables.public
    n, m, width, rank = counts["N"], counts["M"], counts["WIDTH"], public["RANK"]
    runs = tables.arrays["RUNS"][1]
    slots = int(((runs["end"] - runs["first"]) * runs["rows"]).sum())
    sweep = counts["STAGES"] * ((n + m) * width + m * n + n + m) + n * (n + counts["FREE"] + 1)
    scan = (slots * (width + 30) + 10 * len(runs)) * (1 + 3 * (counts["SOFTENED"] or counts["RECOVERS"]))
    margins = 3 * width * public["LIMITS"]
    iteration = 6 * sweep + scan + 3 * rank**2 + 6 * rank * (width + 12) + 4 * public["MOVES"] + margins
    observers = 4 * (public["OFFSETS"] + public["MEASUREMENTS"] + width + 2) ** 2
    rest = 3 * counts["TERM_COUNT"] + counts["PULL_COUNT"] + counts["CLIP_COUNT"] * (70 * m + 3 * width + 60)
    return int(4 * iteration + observers + rest), int(iteration)


def _about(name: str, form: StandardForm, record: ControllerRecord, *, recover: bool) -> list[str]:
    """The header's first comment."""
    assert form.hold is not None
    stages, hold, conditions = record.stages, form.hold, record.conditions
    states = form.states[: len(record.places.start)]
    lines = [
        f"A model predictive controller, written by lqdsl. Compile {name}.c with it, as C99.",
        "",
        f"    static {name}_workspace work;",
        f"    {name}_init(&work);",
        f"    status = {name}_step(&work, y, NULL, u);    once in each period of {stages.times[1]:g}",
        "",
        f"Each plan has {len(stages.flows)} periods"
        + (", and ends where it can go on for ever." if record.terminal is not None else "."),
        ("Ramp the inputs to u over the next period" if hold.order else "Hold u for one period")
        + (f", after a delay of {hold.delay:g}." if hold.delay else "."),
        "",
    ]
    groups = {"y": states if form.sensor is None else form.sensor.labels, "u": form.inputs[: stages.controls]}
    groups |= {} if form.sensor is None else {"work.estimate": states}
    lines += [
        f"    {key}[{index}]  {label}" for key, labels in groups.items() for index, label in enumerate(labels)
    ]
    hard = np.isinf(conditions.penalties)
    users = ~conditions.added
    users[len(users) - (0 if record.terminal is None else len(record.terminal.ahead)) :] = False
    for title, own in {"Hard limits": hard, "Soft limits": ~hard}.items():
        if listed := dict.fromkeys(conditions.names[own & users]):
            lines += ["", f"{title}:", *(f"    {each}" for each in listed)]
    lines += ["", "The guarantee is about the declared model" + (", at its samples." if form.jumps else ".")]
    lines += [f"It allows for the disturbance '{each.name}', within its bound." for each in form.disturbances]
    lines += ["It allows for the sensor's noise and start_error."] * (form.sensor is not None)
    lines += [
        "While all that holds, a step that follows a checked one has a plan, under any max_iterations."
    ] * (record.recursively_feasible and record.terminal is not None)
    return (
        lines
        + ["Where no plan keeps the states' limits, u follows the one that passes them least."] * recover
    )
