"""Plans as a feedback and departures v from it: u_k = K_k x_k + F_k θ + L_k v_k.

Along a stabilising feedback, a long unstable horizon keeps its digits. Along the optimal one, v = 0 is the
optimum without limits, and any other plan costs |v|² / 2 more.
"""

import attrs
import numpy as np
from scipy import linalg, sparse
from scipy.linalg.blas import dtbsv

from lqdsl.arrays import Floats, Mask
from lqdsl.control.stages import Stages

_SINGULAR = 1e-10  # an eigenvalue of a curvature whose diagonal is 1
_MOST_GROWTH = 1e3  # of a plan's response to v, beyond what it reaches in its first half
_STATE_WEIGHT = 1e-2  # of a feedback that only has to stabilise, against the inputs' weight
_DRAWS = 8  # random v, by whose plans the units of the variables and of the rows are set
_DENSE = 60_000  # entries up to which a dense product beats a sparse one


def quickest(matrix: sparse.csr_array) -> Floats:
    """The matrix in the form that multiplies a vector fastest. Use only its ``dot``."""
    small = matrix.shape[0] * matrix.shape[1] <= max(_DENSE, 3 * matrix.nnz)
    return matrix.toarray(order="F") if small else matrix  # type: ignore[no-any-return]


@attrs.frozen(eq=False)
class Start:
    """The initial state: ``values @ θ``, but for its ``free`` entries."""

    values: Floats
    free: Mask


class Feedback:
    """The unit triangular system T z = E θ + J v, whose solution is the plan.

    Substitution solves it stage after stage, so each plan obeys the dynamics to the rounding of its own states.

    Attributes:
        optimal: Whether v = 0 is the optimum without limits, and the cost |v|² / 2 above it.
        draws: The responses of z to some random v, (z, draws).
    """

    def __init__(self, stages: Stages, start: Start, input_units: Floats) -> None:
        self._stages, self._start = stages, start
        H, C = stages.cost
        self.optimal = self._build(H, C, strict=True) and not self._grows()
        if not self.optimal:
            self._build(self._stabilising(input_units), None, strict=False)

    def plan(self, theta: Floats, v: Floats | None) -> Floats:
        """y = [z; θ], where ``None`` stands for v = 0."""
        loads = self._loads.dot(np.concatenate((theta, self._no_departure if v is None else v)))
        y: Floats = dtbsv(self._width, self._band, loads, 1, 0, 1, 0, 1, 1)  # lower, unit diagonal, in place
        return y

    def solve(self, loads: Floats, *, transposed: bool = False) -> Floats:
        """T⁻¹ times each column."""
        if not loads.size:  # SciPy's wrapper corrupts memory on an empty one
            return loads
        trans = "T" if transposed else "N"
        return np.asarray(linalg.lapack.dtbtrs(self._band, loads, uplo="L", trans=trans, diag="U")[0])

    def gains(self, rows: Floats) -> Floats:
        """Rows on z as rows on v."""
        return np.asarray(self.solve(rows.T, transposed=True).T @ self.J)

    @property
    def T(self) -> sparse.csr_array:
        """The system's matrix."""
        size = self._stages.size
        matrix = sparse.dia_array((self._band, -np.arange(len(self._band))), shape=(size, size)).tocsr()
        matrix.eliminate_zeros()
        return matrix

    def _build(self, H: Floats, C: Floats | None, *, strict: bool) -> bool:
        """Riccati's recursion. Without C there is no feedforward. With ``strict``, a flat direction ends it."""
        stages, start = self._stages, self._start
        n, m, cells, count = stages.n, stages.m, stages.mesh.cells, start.values.shape[1]
        width = n + m
        # The rows of T on the stage before and on the stage itself; those of E; and the blocks of J.
        rows, E = np.zeros((cells + 1, width, 2 * width)), np.zeros((cells + 1, width, count))
        rows[1:, :n, :width], E[1:, :n, 0] = -stages.steps[..., :-1], stages.steps[..., -1]
        E[0, :n], blocks = start.values, [np.zeros((width, 0))] * (cells + 1)
        gradients = np.concatenate([H, np.zeros_like(E) if C is None else C], axis=2)
        value = gradients[-1]  # the gradient of the cost to go, on [x; u; θ]
        for k in range(cells - 1, -1, -1):
            flow = np.vstack([stages.steps[k, :, :-1], np.eye(m, width, n)])
            ahead = np.hstack([value[:, :width] @ flow, value[:, width:]])
            if C is not None:
                ahead[:, width] += value[:, :n] @ stages.steps[k, :, -1]
            value = gradients[k] + flow.T @ ahead
            if not stages.sampled[k]:
                rows[k, n:, n:width] = -np.eye(m)
                continue
            if (root := _inverse_root(value[n:, n:width], strict=strict)) is None:
                return False
            gain = -root @ (root.T @ value[n:])
            rows[k, n:, width : width + n], E[k, n:] = -gain[:, :n], gain[:, width:]
            blocks[k] = np.vstack([np.zeros((n, m)), root])
            value = value + value[:, n:width] @ gain
            value[n:], value[:, n:width] = 0.0, 0.0
            value[:n, :n] = (value[:n, :n] + value[:n, :n].T) / 2
        if (free := np.flatnonzero(start.free)).size:
            if (root := _inverse_root(value[np.ix_(free, free)], strict=strict)) is None:
                return False
            if C is not None:
                E[0, free] = -root @ (root.T @ (value[free, :n] @ start.values + value[free, width:]))
            blocks[0] = np.hstack([np.eye(width)[:, free] @ root, blocks[0]])
        self._assemble(rows, E, blocks)
        return True

    def _assemble(self, rows: Floats, E: Floats, blocks: list[Floats]) -> None:
        width, size = rows.shape[1], self._stages.size
        stage, row, column = np.nonzero(rows)
        self._band = np.zeros((2 * width, size), order="F")
        self._band[0] = 1.0
        self._band[width + row - column, (stage - 1) * width + column] = rows[stage, row, column]
        self._width = 2 * width - 1
        self.E: Floats = np.asfortranarray(E.reshape(size, -1))
        self.J = sparse.csr_array(sparse.block_diag(blocks))
        self.J.eliminate_zeros()
        loads = [[sparse.csr_array(self.E), self.J], [sparse.eye_array(E.shape[2]), None]]
        self._loads, self._no_departure = (
            quickest(sparse.block_array(loads).tocsr()),
            np.zeros(self.J.shape[1]),
        )
        self.draws = self.solve(self.J @ np.random.default_rng(0).normal(size=(self.J.shape[1], _DRAWS)))

    def _grows(self) -> bool:
        """Whether the feedback leaves an unstable mode alone, as it does if the cost cannot see it."""
        sizes = np.abs(self.draws).max(axis=1).reshape(self._stages.mesh.cells + 1, -1)
        early = sizes[: len(sizes) // 2 + 1].max(axis=0)
        return not (sizes.max(axis=0) <= _MOST_GROWTH * early)[early != 0].all()

    def _stabilising(self, input_units: Floats) -> Floats:
        """Weights on the inputs in their units, and on the states in what those can do to them in n cells."""
        stages, n = self._stages, self._stages.n
        covariance = np.zeros((n, n))
        for step in stages.steps[: max(n, 4)]:
            gains = step[:, n:-1] * input_units
            covariance = step[:, :n] @ covariance @ step[:, :n].T + gains @ gains.T
        reach = covariance.diagonal()
        weights = np.divide(_STATE_WEIGHT, reach, out=np.zeros(n), where=reach > 0)
        H = np.tile(np.diag(np.append(weights, input_units**-2.0)), (stages.mesh.cells + 1, 1, 1))
        H[-1, n:] = 0.0
        return H


def _inverse_root(curvature: Floats, *, strict: bool) -> Floats | None:
    """L with L'(curvature)L = I. A flat direction gives ``None`` if ``strict``, and else gets a unit of 1."""
    diagonal = curvature.diagonal()
    if strict and not (np.isfinite(curvature).all() and (diagonal > 0).all()):
        return None
    units = 1.0 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    values, vectors = np.linalg.eigh(curvature * units * units[:, None])
    if strict and values[0] <= _SINGULAR:
        return None
    return np.asarray(units[:, None] * vectors / np.sqrt(np.where(values > _SINGULAR, values, 1.0)))
