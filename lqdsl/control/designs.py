"""The feedback of a tube and the gain of an observer. Each is the best of some candidates, by the margins it needs."""

import contextlib
import itertools
from collections.abc import Iterator

import numpy as np
from scipy import linalg

from lqdsl.arrays import Floats, Mask
from lqdsl.check.controller.tube import ObserverErrors, Pulses, SampledTube
from lqdsl.control.feedback import Feedback
from lqdsl.errors import ModelError
from lqdsl.form.periods import closure, sensor_rows
from lqdsl.form.record import Conditions, ControllerRecord, UnsuitedError
from lqdsl.form.standard import StandardForm
from lqdsl.numerics.zonoids import MAX_SETTLING

_LIMIT_WEIGHTS = (1.0, 0.1, 10.0, 100.0)  # of the states' limits against the inputs', in the regulator's cost
_SIZE_WEIGHTS = (1e-3, 1e-2, 1e-1, 1.0, 10.0)  # of all states, against their typical sizes
_TRUSTS = (1.0, 0.1, 10.0, 1e3)  # of the measurements against the model, in the Kalman filter
_LONG = 1000.0  # periods to settle, which count as much as a tube that fills a limit
_MARGINAL = 1 - 1e-7  # a mode of this size or more does not settle by itself


def regulator(A: Floats, B: Floats, weight: Floats, sizes: Floats) -> Floats | None:
    """The K of u = -Kx for a weight on [x; u], solved in units of ``sizes``; ``None`` if there is none."""
    n, scaled = len(A), weight * sizes * sizes[:, None]
    A, B, scaled = A * sizes[:n] / sizes[:n, None], B * sizes[n:] / sizes[:n, None], (scaled + scaled.T) / 2
    try:
        P = linalg.solve_discrete_are(A, B, scaled[:n, :n], scaled[n:, n:], s=scaled[:n, n:])
        K = np.linalg.solve(scaled[n:, n:] + B.T @ P @ B, scaled[n:, :n] + B.T @ P @ A)
    except (np.linalg.LinAlgError, ValueError):
        return None
    return np.asarray(K * sizes[n:, None] / sizes[:n]) if radius(A - B @ K) < _MARGINAL else None


def radius(matrix: Floats) -> float:
    """The largest modulus of an eigenvalue."""
    return float(np.abs(np.linalg.eigvals(matrix)).max(initial=0.0))


class Designs:
    """What the candidates are measured by.

    Attributes:
        limits: One condition for each hard limit: its last, with the disturbance of a whole period.
        normals: Their rows on [s; u].
        rooms: Half the width between two opposite limits; for a lone one, its distance from 0 or from the start.
        bounded: Whether each has an opposite one, or is a norm.
        sizes: Of each entry of [s; u], in plans that just reach the nearest limit.
    """

    def __init__(self, form: StandardForm, record: ControllerRecord) -> None:
        self.form, self.record, stages, conditions = form, record, record.stages, record.conditions
        self._period = Pulses(form, stages).period
        hard = np.isinf(conditions.penalties) & ~conditions.added & ~conditions.equal
        self.limits = conditions.only(np.flatnonzero(hard & (np.diff(conditions.limits, append=-1) != 0)))
        self.normals, offsets = self.limits.tables(stages)
        self.start = np.zeros(stages.width)
        self.start[: stages.states] = record.places.declared[record.places.start]
        self.rooms, self.bounded = _rooms(
            self.limits, self.normals, offsets @ record.places.declared, self.start
        )
        sizes = Feedback(stages, record.places, record.policy).sizes
        moves = self.limits.excess(np.abs(self.normals) @ sizes)
        usable = (moves > 0) & np.isfinite(self.rooms)
        sizes = sizes * ((self.rooms / moves)[usable].min() if usable.any() else 1.0)
        # A state that no input moves gets its size from the start, or from what disturbs it.
        other = np.abs(self.start)
        other[: stages.states] += len(stages.flows) * self._period.support(np.eye(stages.states))
        self.sizes: Floats = np.where(sizes > 0, sizes, np.where(other > 0, other, 1.0))
        self._limited = np.zeros(stages.width, bool)
        used = conditions.only(np.flatnonzero(hard)).rows.indices
        self._limited[used[used < stages.size] % stages.width] = True
        self._limited = self._limited[: stages.n]

    def shares(self, tube: SampledTube) -> Floats:
        """How much of its room each limit loses to the tube, at most."""
        worst = tube.margins(self.normals, 0).sum(axis=2).max(axis=0)
        return np.asarray((self.limits.excess(worst) + self.limits.retreats[:, 0]) / self.rooms)

    def _score(self, tube: SampledTube) -> float:
        """What does not fit comes after all that does, and what is too slow for a terminal set comes last."""
        shares, periods = self.shares(tube), 5 / -np.log(max(radius(tube.loop), 1e-3))
        faults = 10 * (shares.max() > 0.95) + 100 * (periods > MAX_SETTLING / 3)
        return float(shares.max() + shares.mean() + periods / _LONG + faults)

    def best(self) -> tuple[ObserverErrors, SampledTube | None]:
        """The observer and, if there is a limit to keep, the tube."""
        observers = self._observers()
        errors = next(observers)
        if not len(self.rooms):
            return errors, None
        tube = self._best_tube(errors)
        others = (SampledTube(tube.stages, other, tube.feedback, tube.core) for other in observers)
        tube = min(itertools.chain([tube], others), key=self._score)
        return tube.errors, tube

    def _best_tube(self, errors: ObserverErrors) -> SampledTube:
        """It steers the states that the limits need and, if it can, the unstable ones. The others may drift."""
        stages, form, scored = self.record.stages, self.form, list[tuple[float, SampledTube]]()
        A, B, given = stages.flows[0, :, : stages.n], stages.flows[0, :, stages.n : -1], self._given()
        needed = closure(self._limited | given.any(axis=0), A)
        values, vectors = np.linalg.eig(A * self.sizes[: stages.n] / self.sizes[: stages.n, None])
        unstable = (np.abs(vectors[:, np.abs(values) > 1 / _MARGINAL]) > 1e-9).any(axis=1)
        wanted = closure(needed | unstable, A)
        for core in [needed] if (wanted == needed).all() else [wanted, needed]:
            for K, handicap in self._feedbacks(core):
                with contextlib.suppress(UnsuitedError):
                    tube = SampledTube(stages, errors, K, core)
                    scored.append((self._score(tube) + handicap, tube))
            if scored:
                return min(scored, key=lambda pair: pair[0])[1]
        loop, sizes = (A - B @ given) * needed * needed[:, None], self.sizes[: stages.n]
        if form.feedback is not None:
            names = self._lasting(loop, np.eye(stages.n), sizes)
            raise ModelError(
                f"under the given feedback, an error in {names} grows without bound, or hardly settles"
            )
        stuck = unseen(loop.T, B.T[B.any(axis=0)], 1 / sizes) / sizes[:, None]
        raise ModelError(
            f"the inputs cannot steer {self._lasting(loop.T, stuck, 1 / sizes)}, which a limit depends on and which "
            "does not settle by itself. Declare a constant as a drift or as a Disturbance"
        )

    def _given(self) -> Floats:
        """The user's feedback on s, or zeros."""
        K = np.zeros((self.record.stages.controls, self.record.stages.n))
        if self.form.feedback is not None:
            K[:, : self.form.n] = self.form.feedback[: len(K)]
        return K

    def _feedbacks(self, core: Mask) -> Iterator[tuple[Floats, float]]:
        """Candidates, each with a handicap: the limits' own weights give about the largest terminal set."""
        stages, form, n = self.record.stages, self.form, self.record.stages.n
        K = self._given()
        if form.feedback is not None or not core.any():
            yield K, 0.0
            return
        rows = self.normals / np.repeat(self.rooms, self.limits.sizes)[:, None]
        on_state, kept = rows[:, : form.n].any(axis=1), np.append(core, np.ones(stages.controls, bool))
        states, inputs = (rows[own].T @ rows[own] for own in (on_state, ~on_state))
        typical = np.diag(self.sizes**-2.0)
        # An input without a limit of its own is weighted by its typical size.
        unlimited = ~inputs.diagonal()[np.r_[stages.remembered, n : stages.width]].reshape(
            -1, stages.controls
        ).any(axis=0)
        inputs[n:, n:] += typical[n:, n:] * np.where(unlimited, 1.0, 1e-6)
        typical[form.n :] = 0.0
        for limits, sizes in itertools.product(_LIMIT_WEIGHTS, _SIZE_WEIGHTS):
            weight, flow = limits * states + inputs + sizes * typical, stages.flows[0][core]
            found = regulator(
                flow[:, :n][:, core], flow[:, n:-1], weight[np.ix_(kept, kept)], self.sizes[kept]
            )
            if found is not None:
                K = np.zeros_like(K)
                K[:, core] = found
                yield K, 0.02 * abs(np.log10(limits)) + 0.02 * np.log10(sizes / _SIZE_WEIGHTS[0])

    def _observers(self) -> Iterator[ObserverErrors]:
        """They track every state or, if the sensor cannot, those that the limits need."""
        form, stages, n, found = self.form, self.record.stages, self.form.n, False
        A, C = stages.flows[0, :n, :n], sensor_rows(form, stages)[:, :n]
        for tracked in (np.ones(n, bool), closure(self._limited[:n] | C.any(axis=0), A)):
            for L in self._gains(A, C, tracked):
                slowest = max(radius((A - A @ L @ C)[np.ix_(tracked, tracked)]), 0.1)
                fading = form.sensor is not None and form.sensor.start_error.any()
                for decay in slowest ** np.array([0.5, 0.75, 0.25]) if fading and slowest < 1 else [1.0]:
                    with contextlib.suppress(UnsuitedError):
                        errors, found = (
                            ObserverErrors(form, stages, self._period, L, tracked, float(decay)),
                            True,
                        )
                        yield errors
            if found:
                return
        assert form.sensor is not None
        own, sizes = tracked * tracked[:, None], self.sizes[:n]
        if form.sensor.gain is not None:
            names = self._lasting((A - A @ form.sensor.gain @ C) * own, np.eye(n), sizes)
            raise ModelError(f"under the Sensor's gain, the error of the estimate of {names} does not settle")
        names = self._lasting(A * own, sizes[:, None] * unseen(A, C, sizes), sizes)
        raise ModelError(
            f"the Sensor cannot see {names}, which a limit depends on and which does not settle by itself. "
            "Measure it too, or drop that limit"
        )

    def noises(self, C: Floats) -> tuple[Floats, Floats]:
        """Covariances of a period's disturbance and of the noise, with the bounds in place of the deviations."""
        form, stages, sizes = self.form, self.record.stages, self.sizes[: self.form.n]
        terms = 2 * stages.shapes.shape[1] * np.count_nonzero(stages.periods == 0)
        Q = sum(
            (terms * np.einsum("icq,jcq->ij", part, part) for part in self._period.parts),
            np.zeros((form.n,) * 2),
        )
        noise = np.zeros(len(C)) if form.sensor is None else form.sensor.noise**2
        shares = (noise + (C @ Q @ C.T).diagonal()) / (C**2 @ sizes**2)
        Q = Q + 1e-3 * (shares[shares > 0].min() if shares.any() else 1.0) * np.diag(sizes**2)
        return Q, np.diag(noise + 1e-8 * (C @ Q @ C.T).diagonal())

    def _gains(self, A: Floats, C: Floats, tracked: Mask) -> Iterator[Floats]:
        sensor, sizes = self.form.sensor, self.sizes[: self.form.n]
        if sensor is None or sensor.gain is not None:
            yield np.eye(len(A)) if sensor is None or sensor.gain is None else sensor.gain
            return
        Q, R = self.noises(C)
        weights = 1 / np.abs(C * sizes).max(axis=1)
        if np.linalg.matrix_rank(scaled := weights[:, None] * C * sizes, 1e-9) == len(A):
            if len(C) > len(A):  # least squares, which trusts the better measurements more
                trust = 1 / np.maximum(weights * sensor.noise, 1e-4 * (weights * sensor.noise).max() or 1.0)
                weights, scaled = weights * trust, scaled * trust[:, None]
            inverse = np.linalg.inv(scaled) if len(C) == len(A) else np.linalg.pinv(scaled)
            inverse[np.abs(inverse) < 1e-15 * np.abs(inverse).max(axis=1, keepdims=True)] = 0.0
            yield sizes[:, None] * inverse * weights
            return
        for trust in _TRUSTS:
            own = np.ix_(tracked, tracked)
            if (found := kalman(A[own], C[:, tracked], trust * Q[own], R)) is not None:
                L = np.zeros(C.T.shape)
                L[tracked] = found
                yield L

    def _lasting(self, loop: Floats, subspace: Floats, units: Floats) -> str:
        """The states that take part in the slowest modes of the loop within an invariant subspace."""
        n, sizes = self.form.n, units[:, None]
        if not subspace.size:
            subspace = np.eye(len(loop))
        basis = linalg.orth(subspace / sizes)
        values, vectors = np.linalg.eig(basis.T @ (loop * sizes.T / sizes) @ basis)
        modes = np.abs(basis @ vectors[:, np.abs(values) >= min(_MARGINAL, np.abs(values).max())])
        (taking,) = np.nonzero((modes > 1e-3 * modes.max(axis=0)).any(axis=1)[:n])
        return ", ".join(self.form.states[index] for index in taking) or "the inputs"


def kalman(A: Floats, C: Floats, Q: Floats, R: Floats) -> Floats | None:
    """The steady gain L of x = prior + L (y - C prior); ``None`` if no gain lets the error settle."""
    units, weights = np.sqrt(Q.diagonal()), 1 / np.sqrt(R.diagonal() + (C @ Q @ C.T).diagonal())
    A, C = A * units / units[:, None], weights[:, None] * C * units
    Q, R = Q / units / units[:, None], R * weights * weights[:, None]
    try:
        P = linalg.solve_discrete_are(A.T, C.T, (Q + Q.T) / 2, R)
        L = np.linalg.solve(R + C @ P @ C.T, C @ P).T
    except (np.linalg.LinAlgError, ValueError):
        return None
    return np.asarray(units[:, None] * L * weights) if radius(A - A @ L @ C) < _MARGINAL else None


def unseen(A: Floats, C: Floats, sizes: Floats) -> Floats:
    """A basis, in units of ``sizes``, of the states that leave no trace in the measurements."""
    A, seen = A * sizes / sizes[:, None], np.zeros((len(A), 0))
    wider = linalg.orth((C * sizes / np.abs(C * sizes).max(axis=1, keepdims=True)).T, 1e-10)
    while wider.shape[1] > seen.shape[1]:
        seen, wider = wider, linalg.orth(np.hstack([wider, A.T @ wider]), 1e-10)
    return np.asarray(linalg.null_space(seen.T))


def _rooms(limits: Conditions, normals: Floats, offsets: Floats, start: Floats) -> tuple[Floats, Mask]:
    heads = limits.heads
    rooms = np.maximum(np.abs(offsets), np.abs(normals @ start + offsets))[heads]
    lengths = np.abs(normals[heads]).max(axis=1, initial=1e-300)
    directions, bounds = normals[heads] / lengths[:, None], offsets[heads] / lengths
    opposite = (np.abs(directions[:, None] + directions) <= 1e-9 * np.abs(directions)).all(axis=2)
    opposite &= (limits.sizes == 1) & (limits.sizes == 1)[:, None] & (limits.stages == limits.stages[:, None])
    widths = -np.where(opposite, bounds + bounds[:, None], -np.inf).max(axis=1, initial=-np.inf) * lengths
    rooms = np.where(np.isfinite(widths), widths / 2, rooms)
    return np.where(rooms > 0, rooms, np.inf), np.isfinite(widths) | (limits.sizes > 1)
