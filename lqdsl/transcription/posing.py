"""What a backend gets: a program's core, with slacks for its soft conditions and a cone for each budget."""

import attrs
import numpy as np
from scipy import sparse

from lqdsl.arrays import Floats, Indices
from lqdsl.conic import ConicProgram


def with_slacks(core: ConicProgram, soft: Indices, prices: Floats, charges: sparse.csr_array) -> ConicProgram:
    """With a slack s >= 0 for each of the ``soft`` rows. It costs its price, and adds ``charges @ s`` to the rows.

    The slacks follow the variables, and their rows follow the equalities.
    """
    zero, count = core.cones.zero, len(soft)
    relief = sparse.csr_array((-np.ones(count), (soft, np.arange(count))), shape=(core.rows, count))
    A = sparse.hstack([core.A, relief + charges], format="csr")
    signs = -sparse.eye_array(count, core.variables + count, k=core.variables, format="csr")
    return ConicProgram(
        sparse.block_diag([core.P, sparse.csr_array((count, count))], format="csr"),
        np.concatenate([core.q, prices]),
        sparse.vstack([A[:zero], signs, A[zero:]], format="csr"),
        np.insert(core.b, zero, np.zeros(count)),
        attrs.evolve(core.cones, nonnegative=core.cones.nonnegative + count),
    )


def with_squares(
    program: ConicProgram, roots: sparse.csr_array, offsets: Floats, rows: Indices
) -> ConicProgram:
    """With ``Σ (roots @ x + offsets)²`` added to some rows; ``rows`` has that of each root, in increasing order.

    Each such row gains a variable t, and the cone ‖(t - 1, 2 roots)‖ <= t + 1. Both come last.
    """
    budgets, which, counts = np.unique(rows, return_inverse=True, return_counts=True)
    count, first, entries = len(budgets), np.cumsum(counts + 2) - counts - 2, roots.tocoo()
    own, places = program.variables + np.arange(count), np.arange(len(rows)) + 2 * (which + 1)
    b = np.zeros(len(rows) + 2 * count)
    b[first], b[first + 1], b[places] = 1.0, -1.0, 2 * offsets
    values = np.append(-np.ones(2 * count), -2 * entries.data)
    where = (np.concatenate([first, first + 1, places[entries.row]]), np.concatenate([own, own, entries.col]))
    sums = sparse.csr_array((np.ones(count), (budgets, np.arange(count))), (program.rows, count))
    cones = sparse.csr_array((values, where), (len(b), program.variables + count))
    return ConicProgram(
        sparse.block_diag([program.P, sparse.csr_array((count, count))], format="csr"),
        np.append(program.q, np.zeros(count)),
        sparse.vstack([sparse.hstack([program.A, sums]), cones], format="csr"),
        np.append(program.b, b),
        attrs.evolve(program.cones, second_order=[*program.cones.second_order, *(counts + 2).tolist()]),
    )
