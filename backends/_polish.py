"""Newton steps on the optimality conditions, which take a near-optimal answer to rounding error."""

import math

import attrs
import numpy as np
from scipy import sparse

from lqdsl.conic import Cones, ConicProgram, Floats

from ._kkt import error

# From a near-optimal point the active set settles in a few steps, or not at all.
_STEPS = 8
# Below this, a step only trades one rounding error for another.
_ROUNDING = 1e-14
# Makes the Newton matrix regular when active rows are dependent. Refinement removes its bias.
_REGULARISATION = 1e-11
_REFINEMENTS = 4
# A row with more entries than this times √size, such as the tangent of a large cone, fills the factors if it
# is a pivot. The weight keeps the pivoting away from it.
_DENSE = 5
_DENSE_WEIGHT = 1e-8
# A cone's curvature is infinite at its apex, and past this it would swamp the objective.
_MAX_CURVATURE = 1e8


@attrs.frozen(eq=False)
class ConeRows:
    """The geometry of all the cones ‖y‖ <= t at once. Its matrices act on the slack of the whole program."""

    rows: int
    linear: int  # the number of rows before the cones
    heads: np.ndarray  # the row of each cone's t
    tails: np.ndarray  # the rows of every y
    owner: np.ndarray  # the cone of each of those

    @classmethod
    def of(cls, cones: Cones) -> "ConeRows":
        sizes = np.array(cones.second_order, dtype=int)
        linear = cones.zero + cones.nonnegative
        heads = linear + np.cumsum(sizes) - sizes
        tails = np.setdiff1d(np.arange(linear, cones.rows), heads)
        return cls(cones.rows, linear, heads, tails, np.repeat(np.arange(sizes.size), sizes - 1))

    def polar(self, s: Floats) -> tuple[Floats, Floats]:
        """Each cone's radius r = ‖y‖, and the directions d = y / r along the tails."""
        radius = np.sqrt(np.bincount(self.owner, s[self.tails] ** 2, self.heads.size))
        return radius, s[self.tails] / np.where(radius > 0, radius, 1.0)[self.owner]

    def select(self, rows: np.ndarray) -> sparse.csr_array:
        """The matrix that picks these rows."""
        return sparse.eye_array(self.rows, format="csr")[rows]

    def tangents(self, direction: Floats, wanted: np.ndarray) -> sparse.csr_array:
        """The rows t − d'y of the wanted cones."""
        across = sparse.csr_array((direction, (self.owner, self.tails)), shape=(self.heads.size, self.rows))
        return (self.select(self.heads) - across)[np.flatnonzero(wanted)]

    def bend(self, direction: Floats, multipliers: Floats, radius: Floats) -> sparse.csr_array:
        """M with ‖Ms‖² = Σ (λ / r) ‖y − d t‖². On the tangents that is the Hessian of Σ λ (‖y‖ − t)."""
        divisor = np.where(radius > 0, radius, 1.0)
        root = np.sqrt(np.minimum(multipliers, _MAX_CURVATURE * divisor) / divisor)[self.owner]
        along = sparse.diags_array(direction) @ self.select(self.heads[self.owner])
        return sparse.csr_array(sparse.diags_array(root) @ (self.select(self.tails) - along))


def polished(program: ConicProgram, x: Floats, z: Floats) -> tuple[Floats, Floats]:
    """The best of an answer and of the Newton steps from it, with ``z`` in the dual cones."""
    if error(program, x, z) == math.inf:
        return x, z
    best = x, program.cones.clip_dual(z)
    least = error(program, *best)
    cones = ConeRows.of(program.cones)
    previous, improved = None, True
    for _ in range(_STEPS):
        if least <= _ROUNDING or not program.variables:
            break
        active, bend = _linearised(program, cones, program.b - program.A @ x - z)
        settled = previous is not None and np.array_equal(active.indices, previous)
        if settled and not (improved and bend.nnz):
            break
        previous = active.indices
        x, z = _newton(program, active, bend, x, z)
        if error(program, x, z) == math.inf:
            break
        point = x, program.cones.clip_dual(z)
        worst = error(program, *point)
        if improved := worst < least:
            best, least = point, worst
    return best


def _linearised(
    program: ConicProgram, cones: ConeRows, v: Floats
) -> tuple[sparse.csr_array, sparse.csr_array]:
    """The active rows and the curvature at v = s − z, which splits into one complementary s and z."""
    radius, direction = cones.polar(v)
    head = v[cones.heads]
    apex, boundary = radius <= -head, radius > np.abs(head)
    tight = v < 0
    tight[: program.cones.zero] = True
    tight[cones.heads], tight[cones.tails] = apex, apex[cones.owner]
    active = sparse.vstack([cones.select(np.flatnonzero(tight)), cones.tangents(direction, boundary)], "csr")
    return active, cones.bend(direction, boundary * (radius - head) / 2, (radius + head) / 2)


def _newton(
    program: ConicProgram, active: sparse.csr_array, bend: sparse.csr_array, x: Floats, z: Floats
) -> tuple[Floats, Floats]:
    """Minimise with the active rows as equalities, staying near (x, z) where the answer is not unique."""
    from scipy.sparse.linalg import splu

    n, rows, bent = program.variables, active @ program.A, bend @ program.A
    matrix = sparse.block_array([[program.P + bent.T @ bent, rows.T], [rows, None]], format="csc")
    shift = _REGULARISATION * np.concatenate([np.ones(n), -np.ones(rows.shape[0])])
    dense = np.diff(matrix.indptr) > _DENSE * math.sqrt(shift.size)
    weights = np.where(dense, _DENSE_WEIGHT, 1.0)
    weighted = sparse.csc_array(sparse.diags_array(weights) @ (matrix + sparse.diags_array(shift)))
    try:
        factors = splu(weighted, relax=1, panel_size=1)  # a dense row would make its supernodes dense
    except RuntimeError:  # singular to working precision
        return x, z
    target = np.concatenate([bent.T @ (bend @ program.b) - program.q, active @ program.b])
    point = np.concatenate([x, active @ z / active.power(2).sum(axis=1)])
    for _ in range(_REFINEMENTS):
        point += factors.solve(weights * (target - matrix @ point))
    x = point[:n]
    return x, active.T @ point[n:] - bend.T @ (bend @ (program.b - program.A @ x))
