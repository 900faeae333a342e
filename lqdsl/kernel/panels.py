"""Panels: intervals short enough for one polynomial, modelled by Gauss collocation.

On a panel, a trajectory is the least-cost one that leaves x with a free end, plus a whitened deviation v:

    [x(t); u(t)] = shapes(t) @ [x; 1; v]        cost = [x; 1]' value [x; 1] + |v|²
"""

import functools

import attrs
import numpy as np

from lqdsl.arrays import Floats
from lqdsl.kernel.space import Space
from lqdsl.numerics import chebyshev
from lqdsl.numerics.piecewise import sample


@attrs.frozen(eq=False)
class Panels:
    """A batch of panels of degree p.

    Attributes:
        shapes: Chebyshev coefficients, (panels, p + 1, n + m, n + 1 + p m).
        value: Shape (panels, n + 1, n + 1).
    """

    shapes: Floats
    value: Floats


@functools.cache
def collocation(degree: int) -> tuple[Floats, Floats]:
    """From slopes at the Gauss points to the series of their integral, and to its values at those points."""
    integral = chebyshev.antiderivative(degree - 1) @ chebyshev.from_gauss(degree)
    return integral, chebyshev.at_gauss(degree, degree) @ integral


def collocation_matrix(A: Floats, lengths: Floats, p: int) -> Floats:
    """From the slopes of z at p Gauss points to z' - A z there, if z starts at 0; (intervals, p n, p n)."""
    count, n, steps = len(lengths), A.shape[-1], lengths[:, None, None] * collocation(p)[1]
    system = -(steps[:, :, None, :, None] * A[:, :, :, None, :]).reshape(count, p * n, p * n)
    system.reshape(count, -1)[:, :: p * n + 1] += 1.0
    return np.asarray(system)


def integrate(A: Floats, forcing: Floats, lengths: Floats) -> Floats:
    """Solve z' = A z + forcing from z = 0, by collocation at p Gauss points.

    Args:
        A: At those points; broadcasts to (intervals, p, n, n).
        forcing: Shape (intervals, p, n, columns).
        lengths: Shape (intervals,). A negative one runs back in time.

    Returns:
        The series of z, (intervals, p + 1, n, columns).
    """
    count, p, n, columns = forcing.shape
    slopes = np.linalg.solve(collocation_matrix(A, lengths, p), forcing.reshape(count, p * n, columns))
    series = (lengths[:, None, None] * collocation(p)[0]) @ slopes.reshape(count, p, -1)
    return series.reshape(count, p + 1, n, columns)


def whiten(hessian: Floats) -> Floats:
    """The matrix T with T' hessian T = I."""
    # Inverting the upper factor exchanges no rows, so the result does not depend on the inputs' units.
    return np.asarray(np.linalg.inv(np.linalg.cholesky(hessian).mT), dtype=float)


def respond(space: Space, starts: Floats, lengths: Floats, degree: int, gain: Floats | None = None) -> Floats:
    """The series of x from the first state, the drift, and the inputs at the p Gauss points.

    Its shape is (panels, p + 1, n, n + 1 + p m). Under a ``gain``, those inputs are u + gain @ x.
    """
    n, m, p = space.n, space.m, degree
    dynamics = sample(space.form.dynamics, starts, lengths, chebyshev.gauss(p)[0])
    A, B = dynamics[..., :n], dynamics[..., n:-1]
    if gain is not None:
        A = A - B @ gain
    forcing = np.zeros((len(starts), p, n, n + 1 + p * m))
    forcing[..., :n], forcing[..., n] = A, dynamics[..., -1]
    nodes = np.arange(p)[:, None, None]
    forcing[:, nodes, np.arange(n)[:, None], n + 1 + m * nodes + np.arange(m)] = B
    units = space.balance[:, None]
    states = units * integrate(A * units.T / units, forcing / units, lengths)
    states[:, 0, :, :n] += np.eye(n)
    return states


def build_panels(space: Space, starts: Floats, lengths: Floats, degree: int, gain: Floats | None) -> Panels:
    """Model each interval. ``gain`` is a feedback to integrate under, for the sake of conditioning."""
    n, m, p, count = space.n, space.m, degree, len(starts)
    known, columns = n + 1, n + 1 + p * m
    nodes, quadrature = chebyshev.gauss(p)
    states = respond(space, starts, lengths, degree, gain)

    y = np.zeros((count, p, n + m + 1, columns))
    y[:, :, :n] = (chebyshev.at_gauss(p, p) @ states.reshape(count, p + 1, -1)).reshape(count, p, n, columns)
    y[:, :, n:-1, known:] = np.eye(p * m).reshape(p, m, p * m)
    y[:, :, -1, n] = 1.0
    if gain is not None:
        y[:, :, n:-1] -= gain @ y[:, :, :n]

    # Complete the square in the controls, and whiten them.
    weighted = (space.weights(starts, lengths, nodes) @ y) * (lengths[:, None] * quadrature)[:, :, None, None]
    flat, flat_weighted = y.reshape(count, -1, columns), weighted.reshape(count, -1, columns)
    hessian = flat[..., known:].mT @ flat_weighted
    white = whiten(hessian[..., known:])
    change = np.zeros((count, columns, columns))
    change[:, :known, :known] = np.eye(known)
    change[:, known:, :known] = -white @ (white.mT @ hessian[..., :known])
    change[:, known:, known:] = white

    shapes = np.zeros((count, p + 1, n + m, columns))
    shapes[:, :, :n] = states
    shapes[:, :p, n:] = (chebyshev.from_gauss(p) @ y[:, :, n:-1].reshape(count, p, -1)).reshape(
        count, p, m, -1
    )
    shapes = (shapes.reshape(count, -1, columns) @ change).reshape(shapes.shape)
    value = (flat @ change[..., :known]).mT @ (flat_weighted @ change[..., :known])
    return Panels(shapes, (value + value.mT) / 2)
