"""What each command does."""

import importlib.metadata
import os
from collections.abc import Sequence
from typing import Any

import attrs

from lqdsl.certified.history import ticking
from lqdsl.cli.exports import Exports
from lqdsl.cli.failures import Exit, Failure
from lqdsl.cli.scripts import running
from lqdsl.conic.discovery import BackendInfo, list_backends
from lqdsl.control.controller import Controller
from lqdsl.errors import SolverError
from lqdsl.formulations import Formulation
from lqdsl.results.storage import load_solution
from lqdsl.results.summary import plain_summary
from lqdsl.results.tables import Column, Table
from lqdsl.studies import comparison

# When no row is solved, the first of these statuses that occurs says most about the problem.
_ROW_CODES = {
    "infeasible": Exit.INFEASIBLE,
    "unbounded": Exit.UNBOUNDED,
    "failed": Exit.SOLVER,
    "backend unavailable": Exit.BACKEND,
    "refused": Exit.MODEL,
}


@attrs.frozen
class CommandOutput:
    """What a command has to say, as text and as data for JSON, and why it failed if it did."""

    text: str = ""
    data: dict[str, Any] = attrs.field(factory=dict)
    failure: Failure | None = None


def solve(
    name: str,
    formulation: Formulation,
    backend: str | None,
    exports: Exports,
) -> CommandOutput:
    """``lqdsl solve``."""
    with running(name) as script:
        exports.check(script.problem.calendar)
        try:
            with ticking():
                solution = script.problem.solve(formulation, backend=backend)
        except SolverError as error:
            raise SolverError(error._reason, error.solution) from error
        exports.write(solution)
    return CommandOutput(str(solution), plain_summary(solution))


def show(name: str, exports: Exports) -> CommandOutput:
    """``lqdsl show``."""
    solution = load_solution(os.path.expanduser(name))
    exports.check(solution.calendar)
    exports.write(solution)
    return CommandOutput(str(solution), plain_summary(solution))


def export(name: str, folder: str, prefix: str, dtype: str) -> CommandOutput:
    """``lqdsl export``. A script that defines no ``controller`` gets the default one of its problem."""
    with running(name) as script:
        controller = Controller(script.problem) if script.controller is None else script.controller
        if not isinstance(controller, Controller):
            message = f"`controller` must be an lq.Controller, not {type(controller).__name__}"
            raise Failure(Exit.SCRIPT, message, name)
        written = controller.export_c(os.path.expanduser(folder), prefix, dtype)
    data = {key: getattr(written, key) for key in ("flash", "ram", "stack", "max_iterations", "ships_plan")}
    data |= {"operations": written.operations(), "margins": dict(written.margins)}
    return CommandOutput(str(written), {"header": str(written.header), "source": str(written.source), **data})


def compare(
    name: str,
    formulations: Sequence[Formulation] | None,
    backends: Sequence[str] | None,
    exports: Exports,
) -> CommandOutput:
    """``lqdsl compare``. It fails, after showing the table, only if no row is solved."""
    with running(name) as script:
        chosen: Any = script.formulations if formulations is None else formulations
        with ticking():
            table = comparison.compare(script.problem, chosen, backends=backends)
        statuses, failure = {row.status: row for row in reversed(table)}, None
        if "solved" in statuses:
            exports.write(table)
        else:
            row = next(statuses[status] for status in _ROW_CODES if status in statuses)
            failure = Failure(_ROW_CODES[row.status], f"no row is solved. {row.formulation}: {row.message}")
    return CommandOutput(str(table), {"rows": table._records()}, failure)


class _Backends(Table[BackendInfo]):
    def _columns(self) -> Sequence[Column[BackendInfo]]:
        def ability(key: str, heading: str) -> Column[BackendInfo]:
            return Column(key, lambda info: getattr(info.capabilities, key, None), heading=heading)

        return [
            Column("name", heading="backend"),
            Column("available", lambda info: info.availability.available),
            Column("version", lambda info: info.availability.version),
            ability("second_order_cones", "cones"),
            ability("max_variables", "most variables"),
            ability("priority", "priority"),
            Column("reason", lambda info: info.availability.reason, shown=False),
            Column("remedy", lambda info: info.availability.remedy, shown=False),
        ]

    def _notes(self) -> Sequence[str]:
        return [
            f"{info.name}: {info.availability.reason}. Remedy: {info.availability.remedy}"
            for info in self
            if not info.availability.available
        ]


def backends() -> CommandOutput:
    """``lqdsl backends``."""
    table = _Backends(list_backends())
    return CommandOutput(str(table), {"backends": table._records()})


def version() -> CommandOutput:
    """``lqdsl --version``."""
    number = importlib.metadata.version("lqdsl")
    return CommandOutput(f"lqdsl {number}", {"version": number})
