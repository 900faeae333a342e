"""Offset-free control: estimate a constant disturbance, and move the cost's target by it.

This changes only what the cost prefers. The limits keep the margins for the whole bound of the disturbance.
"""

import numpy as np
from scipy import linalg

from lqdsl.arrays import Floats
from lqdsl.check.controller.tube import ObserverErrors
from lqdsl.control.designs import Designs, kalman, radius
from lqdsl.errors import ModelError
from lqdsl.form.record import OffsetObserver, Stages
from lqdsl.form.standard import StandardForm
from lqdsl.numerics import chebyshev

_DRIFTS = (
    0.1,
    1.0,
    10.0,
    100.0,
)  # of its bound in a period: how fast the filter expects the constant to change
_QUICK = 0.95  # the slowest mode of a filter that needs no faster drift
_RANK = 1e-9  # of the largest singular value, with all in units of its typical size


def offset_observer(designs: Designs, errors: ObserverErrors) -> OffsetObserver:
    """For the directions in which the declared disturbances act."""
    form, stages, policy = designs.form, designs.record.stages, designs.record.policy
    n, sizes, tracked = form.n, designs.sizes[: form.n], errors.tracked
    if not policy.optimal:
        raise ModelError(
            "offset_free=True needs a strictly convex quadratic cost that sees every unstable mode"
        )
    left, strengths, _ = np.linalg.svd(_steps(form, stages) * (tracked / sizes)[:, None], full_matrices=False)
    E = sizes[:, None] * (left * strengths)[:, strengths > _RANK * strengths[0]]
    count, flow, C = E.shape[1], stages.flows[0, :n], errors.observer.rows[:, :n]
    A = np.block([[flow[:, :n], E], [np.zeros((count, n)), np.eye(count)]])
    (Q, R), kept, found = designs.noises(C), np.append(tracked, np.ones(count, bool)), None
    own, rows = np.ix_(kept, kept), np.pad(C, ((0, 0), (0, count)))[:, kept]
    for drift in _DRIFTS if count <= len(C) else ():
        better = kalman(A[own], rows, linalg.block_diag(Q, drift**2 * np.eye(count))[own], R)
        found = found if better is None else better
        if found is not None and radius(A[own] - A[own] @ found @ rows) <= _QUICK:
            break
    if found is None:
        names = " and ".join(repr(each.name) for each in form.disturbances)
        raise ModelError(
            f"offset_free=True: Disturbance {names} has more offsets than the measurements can tell apart, "
            f"from each other and from the state ({count} for {len(C)}). Declare fewer, or measure more"
        )
    gain = np.zeros((n + count, len(C)))
    gain[kept] = found
    controls = np.hstack([flow[:, stages.remembered], flow[:, stages.n :]])
    shift, K = _shifts(designs, E, tracked), policy.gains[0, :, :-1]
    on_state, on_memory = K[:, :n] * tracked, K[:, stages.remembered] @ np.tile(shift[n:], (stages.memory, 1))
    target = np.hstack([-on_state, on_state, shift[n:] - on_state @ shift[:n] - on_memory])
    return OffsetObserver(np.hstack([A, np.pad(controls, ((0, count), (0, 0)))]), gain, target)


def _steps(form: StandardForm, stages: Stages) -> Floats:
    """What each disturbance adds to the state over a period if it stays at its bound."""
    own, n = stages.periods == 0, form.n
    means = chebyshev.antiderivative(stages.shapes.shape[1] - 1).sum(axis=0)
    integral = np.einsum("p,t,ptij->ij", np.diff(stages.breaks)[own], means, stages.shapes[own][:, :, :n, :n])
    return np.asarray(integral @ np.hstack([each.matrix.coefficients[0, 0] for each in form.disturbances]))


def _shifts(designs: Designs, E: Floats, tracked: np.ndarray) -> Floats:
    """How the steady [x; u] moves with each offset.

    In this order: it stays steady, it moves the setpoints' errors least, then the weighted states, then the inputs.
    """
    form, stages, n = designs.form, designs.record.stages, designs.form.n
    flow, sizes = stages.flows[0, :n], np.append(designs.sizes[:n], designs.sizes[stages.n :])
    B = flow[:, stages.n : -1] + flow[:, stages.remembered].reshape(n, -1, stages.controls).sum(axis=1)
    steady = np.hstack([flow[:, :n] - np.eye(n), B])[tracked] * sizes / sizes[:n][tracked, None]
    shift = np.linalg.pinv(steady, _RANK) @ (-E / sizes[:n, None])[tracked]
    free, time = linalg.null_space(steady, _RANK), np.array(form.horizon / 2)
    terms = [(term.rows(time), term.weight(time), form.n + form.m) for term in form.squares]
    terms += [(cost.rows, cost.weight / form.horizon, n) for cost in form.point_costs]
    weights = np.zeros((3, len(sizes), len(sizes)))
    for rows, weight, constant in terms:
        pure = ~rows[:, n:constant].any(axis=1)
        for level, chosen in enumerate([pure & rows[:, constant:].any(axis=1), pure]):
            weights[level, :n, :n] += rows[chosen, :n].T @ weight[np.ix_(chosen, chosen)] @ rows[chosen, :n]
    weights[2, n:, n:] = np.diag(sizes[n:] ** -2.0)
    for weight in weights * sizes * sizes[:, None]:
        values, vectors = np.linalg.eigh(free.T @ weight @ free)
        settled = values > _RANK**1.5 * np.abs(weight).max()
        moves = free @ vectors[:, settled]
        shift, free = shift - moves / values[settled] @ moves.T @ weight @ shift, free @ vectors[:, ~settled]
    return np.asarray(sizes[:, None] * shift)


class OffsetEstimator:
    """The second estimate as it runs. Nothing changes until a step is taken."""

    def __init__(self, observer: OffsetObserver, rows: Floats, remembered: int) -> None:
        self._observer, self._rows = observer, rows
        self.started, self.before = False, np.zeros(len(observer.flow) + remembered)

    def nudge(self, y: Floats, x: Floats, memory: Floats, applied: list[float]) -> Floats:
        """The change of the first control, for this measurement and the guaranteed estimate x."""
        observer = self._observer
        if self.started:
            q = observer.flow.dot(np.concatenate((self.before, applied, (1.0,))))
            q += observer.gain.dot(y - self._rows.dot(np.concatenate((q[: len(x)], memory, (1.0,)))))
        else:
            q = np.pad(x, (0, len(observer.flow) - len(x)))
        self._pending = np.concatenate((q, memory))
        return np.asarray(observer.target.dot(np.concatenate((x, q))))

    def advance(self) -> None:
        """The step for the last nudge was taken."""
        self.started, self.before = True, self._pending
