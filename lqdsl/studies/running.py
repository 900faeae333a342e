"""What the studies that solve many times share: a progress bar, and a word for each failure."""

import contextlib
import functools
import sys
from collections.abc import Callable, Iterator

from lqdsl.errors import InfeasibleError, ModelError, UnboundedError


def status_of(error: Exception) -> str:
    """One word for a table's row that this error ended."""
    kinds = {InfeasibleError: "infeasible", UnboundedError: "unbounded", ModelError: "refused"}
    return next((word for kind, word in kinds.items() if isinstance(error, kind)), "failed")


@contextlib.contextmanager
def progress_bar(title: str, total: int, *, wanted: bool) -> Iterator[Callable[[], None]]:
    """Gives a function to call after each item. The bar shows on a terminal only, and then goes."""
    if not wanted or sys.stderr is None or not sys.stderr.isatty():
        yield lambda: None
        return
    from rich import console, progress

    columns = (title, progress.BarColumn(), progress.MofNCompleteColumn(), progress.TimeRemainingColumn())
    terminal = console.Console(stderr=True)
    with progress.Progress(*columns, console=terminal, transient=True, redirect_stdout=False) as bar:
        yield functools.partial(bar.advance, bar.add_task(title, total=total))
