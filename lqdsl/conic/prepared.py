"""Solving one program many times, for other vectors."""

from typing import Protocol, runtime_checkable

import attrs

from lqdsl.arrays import Floats
from lqdsl.conic.backend import Backend
from lqdsl.conic.program import ConicProgram
from lqdsl.conic.result import ConicResult


class Prepared(Protocol):
    """A solver that has been set up for one program's P, A and cones."""

    def solve(self, q: Floats | None, b: Floats) -> ConicResult:
        """Solve for these vectors; a q of ``None`` is that of the last call, or else the program's.

        The status may be the solver's unchecked word, and the result may lack duals and certificates.
        """


@runtime_checkable
class Preparing(Protocol):
    """The optional ability of a backend to set up once, and then only update vectors."""

    def prepare(self, program: ConicProgram) -> Prepared:
        """Set up for this program's matrices."""


def prepare(backend: Backend, program: ConicProgram) -> Prepared:
    """The backend's own prepared solver or, if it has none, one that starts afresh each time."""
    return backend.prepare(program) if isinstance(backend, Preparing) else _Afresh(backend, program)


@attrs.define
class _Afresh:
    backend: Backend
    program: ConicProgram

    def solve(self, q: Floats | None, b: Floats) -> ConicResult:
        self.program = attrs.evolve(self.program, q=self.program.q if q is None else q, b=b)
        return self.backend.solve(self.program)
