"""The conic program: all that a backend sees of a problem."""

from typing import Any

import attrs
import numpy as np
from scipy import sparse

from lqdsl.arrays import Floats
from lqdsl.errors import ModelError


def _sizes(sizes: Any) -> tuple[int, ...]:
    return tuple(map(int, sizes))


@attrs.frozen
class Cones:
    """A product of cones, in the order of the program's rows.

    Attributes:
        zero: The number of equalities, which come first.
        nonnegative: The number of inequalities, which come next.
        second_order: The size of each cone ``s[0] >= norm(s[1:])``, which come last.
    """

    zero: int = 0
    nonnegative: int = 0
    second_order: tuple[int, ...] = attrs.field(default=(), converter=_sizes)

    def __attrs_post_init__(self) -> None:
        if min(self.zero, self.nonnegative) < 0 or min(self.second_order, default=1) < 1:
            raise ModelError(f"{self}: counts cannot be negative, and a second-order cone needs a row")

    @property
    def rows(self) -> int:
        """The dimension of the product."""
        return self.zero + self.nonnegative + sum(self.second_order)

    def blocks(self) -> list[slice]:
        """The rows of each second-order cone."""
        ends = self.zero + self.nonnegative + np.cumsum(self.second_order, dtype=int)
        return [slice(int(end) - size, int(end)) for end, size in zip(ends, self.second_order, strict=True)]

    def clip_dual(self, z: Floats) -> Floats:
        """A point of the dual cone near ``z``: entries and cone heads that are too low are raised."""
        z = z.copy()
        linear = self.zero + self.nonnegative
        z[self.zero : linear] = np.maximum(z[self.zero : linear], 0.0)
        if self.second_order:
            heads = linear + np.cumsum([0, *self.second_order[:-1]])
            squares = z * z
            squares[heads] = 0.0
            z[heads] = np.maximum(z[heads], np.sqrt(np.add.reduceat(squares, heads)))
        return z

    def violation(self, s: Floats) -> float:
        """How far the slack ``s`` lies outside the cones, in its worst entry."""
        outside = self.clip_dual(s) - s
        outside[: self.zero] = s[: self.zero]
        return float(np.abs(outside).max(initial=0.0))


def _csr(matrix: Any) -> sparse.csr_array:
    if isinstance(matrix, sparse.csr_array) and matrix.dtype == np.float64:
        return matrix
    return sparse.csr_array(matrix, dtype=np.float64)


def _vector(values: Any) -> Floats:
    return np.asarray(values, dtype=np.float64)


@attrs.frozen(eq=False, repr=False)
class ConicProgram:
    """Minimise ``x'Px / 2 + q'x`` subject to ``Ax + s = b`` with ``s`` in ``cones``.

    At an optimum, the duals ``z`` lie in the dual cones and satisfy ``Px + q + A'z = 0``.

    Attributes:
        P: Symmetric and positive semidefinite, with both triangles stored. CSR, (variables, variables).
        q: Shape (variables,).
        A: CSR, (rows, variables).
        b: Shape (rows,), finite.
        cones: The cones of the rows.
    """

    P: sparse.csr_array = attrs.field(converter=_csr)
    q: Floats = attrs.field(converter=_vector)
    A: sparse.csr_array = attrs.field(converter=_csr)
    b: Floats = attrs.field(converter=_vector)
    cones: Cones

    def __attrs_post_init__(self) -> None:
        n, m = self.q.size, self.cones.rows
        for name, given, entries, expected in (
            ("P", self.P.shape, self.P.data, (n, n)),
            ("q", self.q.shape, self.q, (n,)),
            ("A", self.A.shape, self.A.data, (m, n)),
            ("b", self.b.shape, self.b, (m,)),
        ):
            if given != expected:
                raise ModelError(
                    f"ConicProgram: {name} has shape {given}, but {n} variables and {m} rows need {expected}"
                )
            if not np.isfinite(entries).all():
                raise ModelError(f"ConicProgram: {name} has an entry that is not finite")

    @property
    def variables(self) -> int:
        """The number of variables."""
        return self.q.size

    @property
    def rows(self) -> int:
        """The number of rows."""
        return self.b.size

    def objective(self, x: Floats) -> float:
        """The objective at ``x``."""
        return float(x @ (0.5 * (self.P @ x) + self.q))

    def __repr__(self) -> str:
        return (
            f"ConicProgram({self.variables} variables, {self.cones.zero} equalities, "
            f"{self.cones.nonnegative} inequalities, {len(self.cones.second_order)} second-order cones)"
        )
