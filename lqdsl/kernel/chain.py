"""The kernel at the knots of a mesh, as the covariance of a Gauss-Markov chain."""

import attrs
import numpy as np

from lqdsl.arrays import Floats, Indices
from lqdsl.form.standard import Tail
from lqdsl.kernel.mesh import Mesh


def riccati(E: Floats, G: Floats, W: Floats, terminal: Floats) -> Floats:
    """P at every knot, where P_k = W_k + E_k' P_k+1 (I + G_k P_k+1)⁻¹ E_k; shape (cells + 1, n, n).

    Adjacent cells compose into one, as in the doubling algorithm, so each level is one batched step.
    """
    identity = np.eye(len(terminal))

    def back(cells: slice, ahead: Floats) -> Floats:
        value = W[cells] + E[cells].mT @ ahead @ np.linalg.solve(identity + G[cells] @ ahead, E[cells])
        return np.asarray((value + value.mT) / 2)

    values = np.empty((len(E) + 1, *terminal.shape))
    values[-1] = terminal
    paired = len(E) - len(E) % 2
    if paired < len(E):
        values[-2:-1] = back(slice(-1, None), terminal)
    if paired:
        first, second = slice(0, paired, 2), slice(1, paired, 2)
        through = E[second] @ np.linalg.inv(identity + G[first] @ W[second])
        spread = through @ G[first] @ E[second].mT + G[second]
        values[: paired + 1 : 2] = riccati(through @ E[first], spread, back(first, W[second]), values[paired])
        values[second] = back(second, values[2 : paired + 1 : 2])
    return values


def _elements(mesh: Mesh, size: int) -> tuple[Floats, Floats, Floats]:
    """Each cell's (E, LL', W), on x alone if ``size`` is n and on [x; 1] if it is n + 1."""
    step = mesh.models.step
    n = step.shape[1]
    E, G = np.tile(np.eye(size), (len(step), 1, 1)), np.zeros((len(step), size, size))
    E[:, :n], G[:, :n, :n] = step[..., :size], step[..., n + 1 :] @ step[..., n + 1 :].mT
    return E[mesh.kinds], G[mesh.kinds], mesh.models.value[mesh.kinds, :size, :size]


class MarkovKernel:
    """The kernel of the norm |x(0)|² / start_variance + running cost.

    Attributes:
        future: The Riccati solution P at each knot, (knots, n, n).
        past: The covariance that each knot would have if the horizon ended there.
        blend: (I + future @ past)⁻¹.
        variance: K(t, t) = past @ blend.
        closed_loop: The transition over each cell.
    """

    def __init__(self, mesh: Mesh, start_variance: float, tail: Tail | None) -> None:
        n = mesh.models.step.shape[1]
        E, G, W = _elements(mesh, n)
        self.knots = mesh.knots
        self.future = riccati(E, G, W, np.zeros((n, n)) if tail is None else tail.value)
        self.past = riccati(E.mT[::-1], W[::-1], G[::-1], start_variance * np.eye(n))[::-1]
        self.blend: Floats = np.linalg.inv(np.eye(n) + self.future @ self.past).astype(float, copy=False)
        variance = self.past @ self.blend
        self.variance: Floats = (variance + variance.mT) / 2
        self.closed_loop: Floats = np.linalg.solve(np.eye(n) + G @ self.future[1:], E).astype(
            float, copy=False
        )

    def carry(self, values: Floats, earlier: Indices, later: Indices, *, adjoint: bool = False) -> Floats:
        """Φ(later, earlier) @ values for each pair of knots, or its transpose @ values; (pairs, n, any)."""
        values, steps, table = values.copy(), later - earlier, self.closed_loop
        place, stride = (later if adjoint else earlier).copy(), 1
        while stride <= steps.max(initial=0):  # table[k] is the transition over `stride` cells from knot k
            (moving,) = np.nonzero(steps & stride)
            if adjoint:
                place[moving] -= stride
                values[moving] = table[place[moving]].mT @ values[moving]
            else:
                values[moving] = table[place[moving]] @ values[moving]
                place[moving] += stride
            table = table[stride:] @ table[:-stride]
            stride *= 2
        return values


@attrs.frozen(eq=False)
class Offset:
    """The least-cost trajectory from x(0) = 0. It is zero without a drift, a reference or a linear running cost.

    Attributes:
        coordinates: Its [x; 1; w] at each knot, (cells + 1, columns).
        costates: The gradient of its cost to go at the end of each cell, (cells, n).
    """

    coordinates: Floats
    costates: Floats


def find_offset(mesh: Mesh) -> Offset:
    """The offset on this mesh, by the Riccati recursion on [x; 1]."""
    step, value = mesh.models.step, mesh.models.value
    n = step.shape[1]
    coordinates, pull = np.zeros((mesh.cells + 1, step.shape[2])), np.zeros((mesh.cells, n, 1))
    coordinates[:, n] = 1.0
    if step[..., n].any() or value[:, n, :n].any():
        E, G, W = _elements(mesh, n + 1)
        ahead = riccati(E, G, W, np.zeros((n + 1, n + 1)))[1:]
        for cell, transition in enumerate(np.linalg.solve(np.eye(n + 1) + G @ ahead, E)):
            coordinates[cell + 1, :n] = transition[:n] @ coordinates[cell, : n + 1]
        pull = (ahead @ coordinates[1:, : n + 1, None])[:, :n]
        coordinates[:-1, n + 1 :] = -(step[mesh.kinds, :, n + 1 :].mT @ pull)[..., 0]
    return Offset(coordinates, 2 * pull[..., 0])
