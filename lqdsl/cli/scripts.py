"""Running a problem script as Python would."""

import codecs
import contextlib
import os
import sys
import types
from collections.abc import Iterator

import attrs

from lqdsl.cli.failures import Exit, Failure, explain, script_line
from lqdsl.control.controller import Controller
from lqdsl.errors import LqdslError
from lqdsl.problem import Problem

_MODULE = "__lqdsl_script__"
# Python does not read these, but Windows PowerShell writes them. UTF-32's mark starts with that of UTF-16.
_WIDE_ENCODINGS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}


@attrs.frozen
class Script:
    """What a script defines. Its ``formulations`` and ``controller`` are unchecked, and ``None`` if missing."""

    problem: Problem
    formulations: object
    controller: object


@contextlib.contextmanager
def running(name: str) -> Iterator[Script]:
    """Run the script. Its surroundings stay in place for the block, since a solve calls its functions.

    Raises:
        Failure: For an error of the script, or one of lqdsl in the block, with the script's line.
    """
    path = os.path.abspath(name)
    code, module = _compile(name, path), types.ModuleType(_MODULE)
    module.__file__ = path
    with _surroundings(name, module):
        try:
            _execute(code, module)
        except BaseException as error:
            raise _located(error, name, path) from None
        script = Script(_problem(module, name), *map(vars(module).get, ("formulations", "controller")))
        try:
            yield script
        except (LqdslError, SystemExit) as error:
            raise _located(error, name, path) from None


def _compile(name: str, path: str) -> types.CodeType:
    try:
        with open(name, "rb") as stream:
            source = stream.read()
    except OSError as error:
        raise Failure(Exit.SCRIPT, f"cannot read the script: {error.strerror}", name) from None
    wide = next((encoding for encoding, marks in _WIDE_ENCODINGS.items() if source.startswith(marks)), None)
    if wide is None and b"\0" in source:
        raise Failure(Exit.SCRIPT, "it holds null bytes, so it is not a Python script in UTF-8", name)
    try:
        # Given bytes, Python itself honours a byte-order mark, a coding line and any line ending.
        return compile(source if wide is None else source.decode(wide), path, "exec", dont_inherit=True)
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        if isinstance(error, SyntaxError) and error.filename is None:  # a wrong encoding, from Python 3.14 on
            error.filename = path
        raise _located(error, name, path) from None


@contextlib.contextmanager
def _surroundings(name: str, module: types.ModuleType) -> Iterator[None]:
    argv, search = sys.argv, sys.path
    sys.argv, sys.path = [name], [os.path.dirname(os.path.realpath(name)), *search]
    sys.modules[_MODULE] = module  # dataclasses and pickle look their module up
    try:
        yield
    finally:
        sys.argv, sys.path = argv, search
        sys.modules.pop(_MODULE, None)


def _execute(code: types.CodeType, module: types.ModuleType) -> None:
    try:
        exec(code, vars(module))
    except SystemExit as stop:
        if stop.code not in (None, 0):
            raise


def _problem(module: types.ModuleType, name: str) -> Problem:
    defined = vars(module)
    if isinstance(problem := defined.get("problem"), Problem):
        return problem
    if "problem" in defined:
        raise Failure(Exit.SCRIPT, f"`problem` must be an lq.Problem, not {type(problem).__name__}", name)
    if isinstance(controller := defined.get("controller"), Controller):
        return controller._problem
    others = [key for key, value in defined.items() if isinstance(value, Problem)]
    advice = (
        f"add `problem = {others[0]}`"
        if others
        else 'add `problem = lq.Problem(...)` at its top level, outside any `if __name__ == "__main__":`'
    )
    raise Failure(Exit.SCRIPT, f"the script defines no `problem`; {advice}", name)


def _located(error: BaseException, name: str, path: str) -> Failure:
    line = script_line(error, path)
    if isinstance(error, SyntaxError) and (error.filename == path or os.path.isfile(error.filename or "")):
        message = f"{type(error).__name__}: {error.msg}"
        if "codec can't decode" in message or "Non-UTF-8 code" in message:
            message += "; save the file as UTF-8, or name its encoding in a first line `# coding: ...`"
        return Failure(
            Exit.SCRIPT, message, name if error.filename == path else error.filename, error.lineno or None
        )
    if isinstance(error, SystemExit):
        return Failure(Exit.SCRIPT, f"the script stopped with sys.exit({error.code!r})", name, line)
    failure = explain(error, Exit.SCRIPT)
    if line is not None or failure.code is Exit.SCRIPT:
        failure.file, failure.line = name, line
    return failure
