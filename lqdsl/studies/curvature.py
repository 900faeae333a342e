"""The paper's hypothesis (H-L): whether the cost curves upwards along every change of trajectory."""

import numpy as np

from lqdsl.arrays import Floats
from lqdsl.kernel.chain import MarkovKernel
from lqdsl.numerics.intervals import nearest
from lqdsl.transcription.instance import Instance

_FLAT = 1e-12  # of the largest curvature, or of that of a control of unit energy: zero to rounding


def least_control_weight(instance: Instance) -> float:
    """The least eigenvalue of R; over sampled times, if R varies."""
    inputs = slice(instance.form.n, -1)
    return float(np.linalg.eigvalsh(instance.space.sampled_weights[:, inputs, inputs]).min())


def flat_direction(instance: Instance) -> Floats | None:
    """A change of the start, of shape (n,), that the equality waypoints allow and no quadratic cost feels.

    With R definite, the running cost is strongly convex among trajectories with one start. What is left is
    the least-cost trajectory from each start, of cost x(0)'P(0)x(0): a question in n dimensions.
    """
    form, n = instance.form, instance.form.n
    units = instance.space.units[:n]
    chain = MarkovKernel(instance.representers().mesh(instance.events), 1.0, form.tail)

    def felt(matrices: Floats, times: Floats) -> Floats:
        """The rows sum of matrices[j] @ x(times[j]), as rows on x(0), each against the size of its terms."""
        knots = nearest(chain.knots, times)
        flows = chain.carry(np.tile(np.diag(units), (len(times), 1, 1)), np.zeros_like(knots), knots)
        terms = (np.abs(matrices) @ np.abs(flows)).sum(axis=0).max(axis=1, keepdims=True)
        return np.asarray((matrices @ flows).sum(axis=0) / np.where(terms > 0, terms, 1.0))

    value = chain.future[0] * units * units[:, None]
    sizes = np.sqrt(np.maximum(value.diagonal(), 1.0))
    rows = [felt(point.matrices, point.times) for point in form.points if point.sense == "equal"]
    rows += [felt((cost.weight @ cost.rows[:, :n])[None], np.array([cost.time])) for cost in form.point_costs]
    stacked = np.vstack([np.zeros((0, n)), *rows]) / sizes
    stacked *= np.abs(stacked * sizes).max(axis=1, keepdims=True) / (
        np.abs(stacked).max(axis=1, keepdims=True) + np.finfo(float).tiny
    )
    curvatures, axes = np.linalg.eigh(value / sizes / sizes[:, None] + stacked.T @ stacked)
    if curvatures[0] > _FLAT * max(curvatures[-1], 1.0):
        return None
    direction = np.where(np.abs(axes[:, 0]) > np.sqrt(_FLAT), axes[:, 0], 0.0) * units / sizes
    return np.asarray(direction / direction[np.abs(direction).argmax()] + 0.0)
