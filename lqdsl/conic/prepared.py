"""Solving one program many times, for other vectors."""

from typing import Protocol, runtime_checkable

import attrs
import numpy as np

from lqdsl.arrays import Floats
from lqdsl.conic.backend import Backend
from lqdsl.conic.program import ConicProgram
from lqdsl.conic.result import ConicResult, Status

_MANY_ROWS = 1000  # inequalities, from which it pays to leave some out
_NEAR = 0.5  # of the worst excess: rows with less slack are taken in along with the broken ones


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


def prepare_lazily(backend: Backend, program: ConicProgram) -> Prepared:
    """As ``prepare``, for a program whose many inequalities are mostly idle."""
    return _Lazy(backend, program) if program.cones.nonnegative > _MANY_ROWS else prepare(backend, program)


class _Lazy:
    """Leaves each inequality out until a solution breaks it, and then sets up anew. Bounds are always in."""

    def __init__(self, backend: Backend, program: ConicProgram) -> None:
        self._backend, self._program, self._q = backend, program, program.q
        linear = slice(program.cones.zero, program.cones.zero + program.cones.nonnegative)
        self._taken = np.ones(program.rows, bool)
        self._taken[linear] = np.diff(program.A.indptr)[linear] == 1
        self._solver = self._set_up()

    def _set_up(self) -> Prepared:
        program, (rows,) = self._program, np.nonzero(self._taken)
        cones = attrs.evolve(program.cones, nonnegative=program.cones.nonnegative + len(rows) - program.rows)
        return prepare(
            self._backend, attrs.evolve(program, A=program.A[rows], b=program.b[rows], cones=cones)
        )

    def solve(self, q: Floats | None, b: Floats) -> ConicResult:
        self._q, excess = self._q if q is None else q, -b  # that of x = 0, for a start
        result = None
        while True:
            if (worst := excess.max(where=~self._taken, initial=0.0)) > 0:
                self._taken |= excess > -_NEAR * worst
                self._solver = self._set_up()
            elif result is not None:
                return attrs.evolve(result, z=None)
            result = self._solver.solve(self._q, b[self._taken])
            if result.x is not None and result.solved:
                excess = self._program.A @ result.x - b
            else:  # without the other rows, it may be unbounded
                excess = np.full(len(b), float(result.status is not Status.INFEASIBLE))


@attrs.define
class _Afresh:
    backend: Backend
    program: ConicProgram

    def solve(self, q: Floats | None, b: Floats) -> ConicResult:
        self.program = attrs.evolve(self.program, q=self.program.q if q is None else q, b=b)
        return self.backend.solve(self.program)
