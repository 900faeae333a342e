"""The record of a refinement, and its progress on a terminal."""

import sys
from typing import TYPE_CHECKING, Self

import attrs

if TYPE_CHECKING:
    from rich.status import Status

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


class Progress:
    """One line on standard error, if that is a terminal, which disappears when the solve ends."""

    def __init__(self, wanted: bool) -> None:
        self._wanted = wanted
        self._status: Status | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._status is not None:
            self._status.stop()

    def show(self, history: list[Round]) -> None:
        """Show the last round, once the solve has run for a while."""
        last = history[-1]
        if not self._wanted or last.seconds < _QUIET_SECONDS or sys.stderr is None or not sys.stderr.isatty():
            return
        gap = "no safe trajectory yet" if last.gap is None else f"gap {last.gap:.1e}"
        text = f"lqdsl: round {len(history)}, {last.cells} cells, {gap}"
        if self._status is None:
            from rich.console import Console

            self._status = Console(stderr=True).status(text)
            self._status.start()
        self._status.update(text)
