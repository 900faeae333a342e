"""The command line. Each command only checks its arguments, and returns the job to run."""

import functools
from collections.abc import Callable
from typing import Annotated, Any, TypeAlias

import typer

from lqdsl.cli import commands
from lqdsl.cli.checking import check
from lqdsl.cli.choices import Kind, formulations
from lqdsl.cli.commands import CommandOutput
from lqdsl.cli.exports import Exports
from lqdsl.cli.failures import Exit, Failure
from lqdsl.cli.streams import logged
from lqdsl.studies.comparison import DEFAULT_POINTS

Job: TypeAlias = Callable[[], CommandOutput]

# Typer does not export the base of its usage errors, and where that lives depends on Typer's version.
_UsageError: Any = next(base for base in typer.BadParameter.__mro__ if base.__name__ == "UsageError")

_app = typer.Typer(
    add_completion=False, rich_markup_mode=None, context_settings={"help_option_names": ["-h", "--help"]}
)

Script = Annotated[str, typer.Argument(metavar="SCRIPT", help="A Python file that defines `problem`.")]
Points = Annotated[
    int | None,
    typer.Option(
        metavar="N", help=f"Grid points of soc, discretized and epsilon; by default {DEFAULT_POINTS}."
    ),
]
Eps = Annotated[str | None, typer.Option(metavar="MARGIN", help="The margin of epsilon; by default 'auto'.")]
Tol = Annotated[float | None, typer.Option(metavar="GAP", help="The gap of certified; by default 1e-6.")]
NormWeight = Annotated[
    float | None, typer.Option(metavar="WEIGHT", help="The norm weight of soc and epsilon; by default 1.")
]
TimeLimit = Annotated[
    float | None, typer.Option(metavar="SECONDS", help="The time limit of certified; by default 600.")
]
Plots = Annotated[
    list[str] | None,
    typer.Option("--plot", metavar="FILE", help="Write a plot: .png, .pdf or .svg. May be repeated."),
]
Outputs = Annotated[
    list[str] | None,
    typer.Option(
        "--output", "-o", metavar="FILE", help="Write the solution: .npz, .csv or .json. May be repeated."
    ),
]
Step = Annotated[
    str | None,
    typer.Option(
        metavar="TIME", help="The spacing of the rows in .csv and .json; with a calendar also as in 15min."
    ),
]
Verbose = Annotated[bool, typer.Option("--verbose", "-v", help="Log each step to standard error.")]
Json = Annotated[bool, typer.Option("--json", help="Write JSON, and nothing else, to standard output.")]


@_app.callback(invoke_without_command=True)
def _root(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Show the version.")] = False,
    as_json: Json = False,
) -> Job | None:
    """Linear-quadratic optimal control with path constraints that hold at every instant."""
    if context.invoked_subcommand is None and not version:
        context.fail("Missing command: solve, show, compare, check, export or backends.")
    if context.invoked_subcommand is not None and version:
        context.fail("--version takes no command.")
    return commands.version if version else None


@_app.command("solve")
def _solve(
    script: Script,
    formulation: Annotated[
        Kind,
        typer.Option("--formulation", "-f", case_sensitive=False, help="How to make the problem finite."),
    ] = Kind.CERTIFIED,
    points: Points = None,
    eps: Eps = None,
    tol: Tol = None,
    norm_weight: NormWeight = None,
    backend: Annotated[
        str | None, typer.Option("--backend", "-b", metavar="NAME", help="By default the best available.")
    ] = None,
    time_limit: TimeLimit = None,
    plot: Plots = None,
    output: Outputs = None,
    step: Step = None,
    as_json: Json = False,
    verbose: Verbose = False,
) -> Job:
    """Solve the script's problem, and verify the trajectory."""
    settings = {
        "points": points,
        "eps": eps,
        "tol": tol,
        "norm_weight": norm_weight,
        "time_limit": time_limit,
    }
    (chosen,) = formulations([formulation], settings)
    job = functools.partial(commands.solve, script, chosen, backend, Exports.of(plot, output, step))
    return logged()(job) if verbose else job


@_app.command("show")
def _show(
    file: Annotated[str, typer.Argument(metavar="FILE", help="A stored solution, as `solve -o` writes it.")],
    plot: Plots = None,
    output: Outputs = None,
    step: Step = None,
    as_json: Json = False,
) -> Job:
    """Print the summary of a stored solution, and plot or export it."""
    return functools.partial(commands.show, file, Exports.of(plot, output, step))


@_app.command("compare")
def _compare(
    script: Script,
    formulation: Annotated[
        list[Kind] | None, typer.Option("--formulation", "-f", case_sensitive=False, help="May be repeated.")
    ] = None,
    points: Points = None,
    eps: Eps = None,
    tol: Tol = None,
    norm_weight: NormWeight = None,
    backend: Annotated[
        list[str] | None,
        typer.Option(
            "--backend", "-b", metavar="NAME", help="May be repeated; by default the best available."
        ),
    ] = None,
    time_limit: TimeLimit = None,
    plot: Plots = None,
    output: Annotated[
        list[str] | None,
        typer.Option(
            "--output", "-o", metavar="FILE", help="Write the table: .csv or .json. May be repeated."
        ),
    ] = None,
    as_json: Json = False,
    verbose: Verbose = False,
) -> Job:
    """Compare formulations and backends on the script's problem.

    It takes the script's `formulations`, or else one of each kind. Any flag about formulations replaces the
    script's list.
    """
    settings = {
        "points": points,
        "eps": eps,
        "tol": tol,
        "norm_weight": norm_weight,
        "time_limit": time_limit,
    }
    flagged = formulation or any(value is not None for value in settings.values())
    chosen = formulations(formulation or list(Kind), settings) if flagged else None
    exports = Exports.of(plot, output, formats=(".csv", ".json"))
    job = functools.partial(commands.compare, script, chosen, backend or None, exports)
    return logged()(job) if verbose else job


@_app.command("check")
def _check(
    file: Annotated[str, typer.Argument(metavar="FILE", help="A certificate, from `prove(path)`.")],
    as_json: Json = False,
) -> Job:
    """Prove a certificate's claims in ball arithmetic."""
    return functools.partial(check, file)


@_app.command("export")
def _export(
    script: Annotated[
        str, typer.Argument(metavar="SCRIPT", help="A Python file that defines `controller` or `problem`.")
    ],
    output: Annotated[
        str, typer.Option("--output", "-o", metavar="FOLDER", help="By default the current folder.")
    ] = ".",
    name: Annotated[
        str, typer.Option("--name", metavar="NAME", help="Of the files, and the start of each identifier.")
    ] = "mpc",
    dtype: Annotated[str, typer.Option("--dtype", metavar="TYPE", help="float32 or float64.")] = "float32",
    as_json: Json = False,
) -> Job:
    """Write the script's controller as two C files."""
    if dtype not in ("float32", "float64"):
        raise Failure(Exit.USAGE, f"--dtype must be float32 or float64, but is {dtype!r}")
    return functools.partial(commands.export, script, output, name, dtype)


@_app.command("backends")
def _backends(as_json: Json = False) -> Job:
    """List the backends, and what the unavailable ones need."""
    return commands.backends


def parse(arguments: list[str]) -> Job | None:
    """The job that the arguments ask for; ``None`` if they asked for help, which has been shown.

    Raises:
        Failure: If they are wrong.
    """
    try:
        result = typer.main.get_command(_app).main(arguments, prog_name="lqdsl", standalone_mode=False)
    except _UsageError as error:
        command = "lqdsl" if error.ctx is None else error.ctx.command_path
        raise Failure(Exit.USAGE, f"{error.format_message()} (see `{command} --help`)") from None
    if result == Exit.INTERRUPTED:
        raise KeyboardInterrupt
    return result if callable(result) else None
