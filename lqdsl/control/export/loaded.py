"""An export, compiled and run from Python."""

import ctypes
import os
import shlex
import subprocess
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from lqdsl.arrays import Floats, Indices, frozen
from lqdsl.control.export.ctables import LARGEST
from lqdsl.control.values import StepValues
from lqdsl.errors import BackendUnavailableError, ModelError
from lqdsl.model.data.checks import brief, real_array, show, warn

_STATUSES = ("guaranteed", "fallback", "no_plan", "bad_input")


def compiled(name: str, files: Mapping[str, str], flags: Sequence[str]) -> ctypes.CDLL:
    """These files as a library, by the compiler in the environment's ``CC``, or else by ``cc``."""
    compiler = shlex.split(os.environ.get("CC", "")) or ["cc"]
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        for file, text in files.items():
            Path(folder, file).write_text(text, encoding="ascii")
        library = Path(folder, f"{name}.so")
        command = [
            *compiler,
            *flags,
            "-shared",
            "-fPIC",
            "-o",
            str(library),
            str(Path(folder, f"{name}.c")),
            "-lm",
        ]
        try:
            done = subprocess.run(command, capture_output=True, text=True, errors="replace", check=False)
            if not done.returncode:
                return ctypes.CDLL(str(library))
            reason = done.stderr.strip()[-1000:]
        except OSError as error:
            reason = error.strerror or str(error)
    raise BackendUnavailableError(
        f"CExport.load: {compiler[0]!r} gave no library: {reason}. It takes a C compiler such as GCC or Clang, "
        "which the environment variable CC may name"
    )


class CController:
    """The C of an export, with the ``step`` of a ``Controller``. ``CExport.load`` makes one.

    Attributes:
        status: Of the last step: "guaranteed", "fallback" or "no_plan", as in the header; ``None`` before any.
    """

    def __init__(
        self,
        library: ctypes.CDLL,
        name: str,
        workspace: type[ctypes.Structure],
        values: StepValues,
        parameters: Indices,
        *,
        recover: bool,
    ) -> None:
        self._init, self._step = library[f"{name}_init"], library[f"{name}_step"]
        self._init.argtypes, self._init.restype, self._step.argtypes = (
            [ctypes.c_void_p],
            None,
            [ctypes.c_void_p] * 4,
        )
        self._work: Any = workspace()
        self._values, self._parameters, self._recover = values, parameters, recover
        self._u = np.zeros_like(np.ctypeslib.as_array(self._work.applied))
        self._init(ctypes.byref(self._work))
        self.status: str | None = None

    def reset(self, x: Any = None) -> None:
        """Start again, with the same ``max_iterations``. ``x`` is as for ``Controller.reset``."""
        start = None if x is None else self._sized(x, "the state x", len(self._work.estimate))
        cap, self.status = self.max_iterations, None
        self._init(ctypes.byref(self._work))
        self._work.max_iterations = cap
        if start is not None:
            self._work.estimate[:] = start

    def step(self, x: Any, /, **parameter_values: Any) -> Floats:
        """The control to hold for the next period, from the state or the sensor's measurement.

        As in C, there is one even where no plan passes the check. That gives a warning, unless the controller recovers.

        Raises:
            ModelError: If the state or a value has the wrong shape, or is not finite.
        """
        y, theta = self._values.measurement(x), self._values.vector(parameter_values)
        with np.errstate(over="ignore"):
            given = [part.astype(self._u.dtype) for part in (y, np.append(theta[self._parameters], 0.0))]
        status = _STATUSES[
            self._step(ctypes.byref(self._work), *(part.ctypes.data for part in (*given, self._u)))
        ]
        if status == "bad_input":
            raise ModelError("CController.step: the state or a parameter is above the limit of 1e15")
        if status == "no_plan" and self.status != status and not self._recover:
            cause = f"no plan passed the check, after {self.iterations} of at most {self.max_iterations} iterations"
            cause = cause if self.consistent else "a measurement has contradicted the declared bounds"
            warn(f"CController.step from x = {show(y)}: {cause}, so its control has no guarantee")
        self.status = status
        return self._u.astype(float)

    @property
    def guaranteed(self) -> bool:
        """Whether the last step's control starts a plan that passed the check, a new one or the fallback."""
        return self.status in ("guaranteed", "fallback")

    @property
    def max_iterations(self) -> int:
        """The cap on the solver's iterations in one step. It may be set."""
        return int(self._work.max_iterations)

    @max_iterations.setter
    def max_iterations(self, count: int) -> None:
        if isinstance(count, bool) or not isinstance(count, int | np.integer) or not 0 <= count < 2**31:
            raise ModelError(f"max_iterations must be a whole number from 0 on, but is {brief(count)}")
        self._work.max_iterations = int(count)

    @property
    def iterations(self) -> int:
        """How many the last step took."""
        return int(self._work.iterations)

    @property
    def consistent(self) -> bool:
        """As for ``Controller``."""
        return bool(self._work.consistent)

    @property
    def estimate(self) -> Floats | None:
        """As for ``Controller``."""
        return None if self.status is None else frozen(np.array(self._work.estimate, float))

    @property
    def applied(self) -> Floats | None:
        """As for ``Controller``. It may be set."""
        return frozen(np.array(self._work.applied, float)) if self._work.continuing else None

    @applied.setter
    def applied(self, u: Any) -> None:
        if u is not None:
            self._work.applied[:] = self._sized(u, "CController.applied", len(self._u))
        self._work.continuing = u is not None

    @staticmethod
    def _sized(given: Any, what: str, size: int) -> list[float]:
        if (values := real_array(given, what)).size != size or np.abs(values).max() >= LARGEST:
            raise ModelError(f"{what} must have shape ({size},) and be below 1e15, but is {show(values)}")
        return list(values.ravel().tolist())

    def __repr__(self) -> str:
        return f"CController({self._u.dtype.name}, max_iterations={self.max_iterations})"
