"""What each command does."""

import importlib.metadata
import os
from collections.abc import Sequence
from typing import Any, Self

import attrs

from lqdsl.cli.failures import Exit, Failure
from lqdsl.cli.scripts import running
from lqdsl.conic.discovery import BackendInfo, list_backends
from lqdsl.errors import SolverError
from lqdsl.formulations import Formulation
from lqdsl.results.files import replacing
from lqdsl.results.solution import Solution
from lqdsl.results.summary import plain_summary
from lqdsl.results.tables import Column, Table
from lqdsl.studies import comparison

_DOTS_PER_INCH = 110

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


@attrs.frozen
class Destination:
    """A file to write. Its path is absolute, because the script may change the working folder."""

    path: str
    suffix: str

    @classmethod
    def of(cls, name: str | None, flag: str, suffixes: Sequence[str]) -> Self | None:
        """The file that a flag names, checked before any time goes into solving."""
        if name is None:
            return None
        path, suffix = os.path.join(os.getcwd(), os.path.expanduser(name)), os.path.splitext(name)[1].lower()
        if suffix not in suffixes:
            raise Failure(Exit.USAGE, f"{flag} {name!r} must end in {' or '.join(suffixes)}")
        if not os.path.isdir(os.path.dirname(path)):
            raise Failure(
                Exit.STORAGE, f"cannot write {name!r}: there is no folder {os.path.dirname(name)!r}"
            )
        return cls(path, suffix)


def _write(
    result: Solution | comparison.Comparison, plot: Destination | None, output: Destination | None
) -> None:
    """The data go last, so that a run that fails has not replaced them."""
    if plot is not None:
        from matplotlib import pyplot

        pyplot.switch_backend("agg")
        figure = result.plot()[0].figure
        with replacing(plot.path) as stream:
            figure.savefig(stream, format=plot.suffix[1:], dpi=_DOTS_PER_INCH)
        pyplot.close(figure)
    if output is None:
        return
    if isinstance(result, Solution) and output.suffix == ".npz":
        result.save(output.path)
    elif output.suffix == ".csv":
        result.to_csv(output.path)
    else:
        result.to_json(output.path)


def solve(
    name: str,
    formulation: Formulation,
    backend: str | None,
    plot: Destination | None,
    output: Destination | None,
) -> CommandOutput:
    """``lqdsl solve``."""
    with running(name) as script:
        try:
            solution = script.problem.solve(formulation, backend=backend)
        except SolverError as error:
            # The advice to read an attribute is for programs.
            message = str(error).partition(" The best safe solution")[0]
            raise SolverError(message, error.solution) from error
        _write(solution, plot, output)
    return CommandOutput(str(solution), plain_summary(solution))


def compare(
    name: str,
    formulations: Sequence[Formulation] | None,
    backends: Sequence[str] | None,
    plot: Destination | None,
    output: Destination | None,
) -> CommandOutput:
    """``lqdsl compare``. It fails, after showing the table, only if no row is solved."""
    with running(name) as script:
        chosen: Any = script.formulations if formulations is None else formulations
        table = comparison.compare(script.problem, chosen, backends=backends)
        statuses, failure = {row.status: row for row in reversed(table)}, None
        if "solved" in statuses:
            _write(table, plot, output)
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
