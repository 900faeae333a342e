"""The record of a refinement, and its progress on a terminal."""

import contextlib
import contextvars
import sys
import threading
from collections.abc import Iterator

import attrs

_QUIET_SECONDS = 1.5  # a solve shorter than this shows nothing


@attrs.frozen
class Round:
    """One round of ``Certified``. Bounds are the best so far, and ``None`` until one has been checked.

    Attributes:
        cells: The size of the mesh.
        lower_bound: On the optimum.
        cost: Of the best safe trajectory.
        gap: Between the two, relative.
        seconds: Since the solve began.
    """

    cells: int
    lower_bound: float | None
    cost: float | None
    gap: float | None
    seconds: float


class _Line:
    """One line on standard error, which appears after a while, counts the seconds, and disappears at the end."""

    def __init__(self, delay: float) -> None:
        from rich import console, progress

        columns = (progress.SpinnerColumn(), progress.TimeElapsedColumn(), "{task.description}")
        self._bar = progress.Progress(
            *columns, console=console.Console(stderr=True), transient=True, redirect_stdout=False
        )
        self._task = self._bar.add_task("lqdsl: solving")
        self._timer = threading.Timer(delay, self._bar.start)
        self._timer.start()
        if not delay:
            self._timer.join()

    def show(self, text: str) -> None:
        self._bar.update(self._task, description=text)

    def close(self) -> None:
        self._timer.cancel()
        self._timer.join()
        if self._bar.live.is_started:
            self._bar.stop()


_LINE = contextvars.ContextVar[_Line | None]("line", default=None)


@contextlib.contextmanager
def ticking(*, at_once: bool = False) -> Iterator[None]:
    """If standard error is a terminal, show on one line that the block is at work, and its latest round."""
    if _LINE.get() is not None or sys.stderr is None or not sys.stderr.isatty():
        yield
        return
    token = _LINE.set(line := _Line(0.0 if at_once else _QUIET_SECONDS))
    try:
        yield
    finally:
        _LINE.reset(token)
        line.close()


class Progress(contextlib.ExitStack):
    """Reports rounds to the line that is ticking. If it is ``wanted``, a long solve starts one of its own."""

    def __init__(self, wanted: bool) -> None:
        super().__init__()
        self._wanted = wanted

    def show(self, history: list[Round]) -> None:
        """Show the last round."""
        last = history[-1]
        if self._wanted and last.seconds >= _QUIET_SECONDS:
            self._wanted = False
            self.enter_context(ticking(at_once=True))
        if (line := _LINE.get()) is not None:
            gap = "no safe trajectory yet" if last.gap is None else f"gap {last.gap:.1e}"
            line.show(f"lqdsl: round {len(history)}, {last.cells} cells, {gap}")
