"""The files that a command writes."""

import contextlib
import os
from collections.abc import Sequence
from typing import Any, Self

import attrs

from lqdsl.cli.failures import Exit, Failure
from lqdsl.errors import ModelError
from lqdsl.form.dates import Calendar
from lqdsl.model.data.horizon import length
from lqdsl.model.data.times import checked_length
from lqdsl.results.files import replacing
from lqdsl.results.solution import Solution
from lqdsl.studies.comparison import Comparison

_DOTS_PER_INCH = 110


def _suffix(path: str) -> str:
    return os.path.splitext(path)[1].lower()


def _destination(name: str, flag: str, suffixes: Sequence[str]) -> str:
    path = os.path.join(os.getcwd(), os.path.expanduser(name))
    if _suffix(name) not in suffixes:
        raise Failure(Exit.USAGE, f"{flag} {name!r} must end in {' or '.join(suffixes)}")
    if not os.path.isdir(os.path.dirname(path)):
        raise Failure(Exit.STORAGE, f"cannot write {name!r}: there is no folder {os.path.dirname(name)!r}")
    return path


@attrs.frozen
class Exports:
    """What the flags ask for. The paths are absolute, because the script may change the working folder."""

    plots: list[str]
    data: list[str]
    step: float | None

    @classmethod
    def of(
        cls,
        plots: Sequence[str] | None,
        outputs: Sequence[str] | None,
        step: Any = None,
        *,
        formats: Sequence[str] = (".npz", ".csv", ".json"),
    ) -> Self:
        """Checked before any time goes into solving."""
        pictures = [_destination(name, "--plot", (".png", ".pdf", ".svg")) for name in plots or ()]
        data = [_destination(name, "--output", formats) for name in outputs or ()]
        if step is not None:
            if all(_suffix(path) == ".npz" for path in data):
                raise Failure(
                    Exit.USAGE, "--step spaces the rows of an export, so it needs -o FILE.csv or .json"
                )
            with contextlib.suppress(ValueError):
                step = float(step)
            try:
                step = length(step, "--step")
            except ModelError as error:
                raise Failure(Exit.USAGE, str(error)) from None
        return cls(pictures, data, step)

    def check(self, calendar: Calendar | None) -> None:
        """Refuse a step that is a duration, for a problem without a calendar."""
        if self.step is not None:
            checked_length(self.step, "--step", calendar)

    def write(self, result: Solution | Comparison) -> None:
        """The data go last, so that a run that fails has not replaced them."""
        if self.plots:
            from matplotlib import pyplot

            pyplot.switch_backend("agg")
            figure = result.plot()[0].figure
            for path in self.plots:
                with replacing(path) as stream:
                    figure.savefig(stream, format=_suffix(path)[1:], dpi=_DOTS_PER_INCH)
            pyplot.close(figure)
        options: dict[str, Any] = {} if self.step is None else {"step": self.step}
        for path in self.data:
            if isinstance(result, Solution) and _suffix(path) == ".npz":
                result.save(path)
            else:
                (result.to_csv if _suffix(path) == ".csv" else result.to_json)(path, **options)
