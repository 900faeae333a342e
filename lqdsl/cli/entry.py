"""The entry point: parse, run, and report."""

import sys
import traceback
from collections.abc import Sequence

from lqdsl.cli.arguments import parse
from lqdsl.cli.commands import CommandOutput
from lqdsl.cli.failures import Exit, Failure, explain
from lqdsl.cli.streams import flush_stdout, reserved_stdout, say
from lqdsl.results.files import strict_json


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, by default those of the process, and return its exit code."""
    arguments, errors = list(sys.argv[1:] if argv is None else argv), sys.stderr
    # Read before parsing, so that a usage error is JSON too.
    as_json = "--json" in (arguments[: arguments.index("--")] if "--" in arguments else arguments)
    try:
        with reserved_stdout(exclusive=as_json, restore=argv is not None) as output:
            report = _run(arguments)
            flush_stdout()
            failure = report.failure
            if as_json:
                say(output, strict_json({**report.data, **({"error": failure.plain()} if failure else {})}))
            elif report.text:
                say(output, report.text)
    except OSError as error:
        failure = Failure(Exit.STORAGE, f"cannot write to standard output: {error.strerror}")
    if failure is not None:
        say(errors, str(failure))
    return int(Exit.OK if failure is None else failure.code)


def _run(arguments: list[str]) -> CommandOutput:
    try:
        job = parse(arguments)
        return CommandOutput() if job is None else job()
    except (Exception, KeyboardInterrupt) as error:
        failure = explain(error, Exit.INTERNAL)
        if failure.code is Exit.INTERNAL:
            traceback.print_exc()
        return CommandOutput(failure=failure)
