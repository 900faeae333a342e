"""How far a controller's limits retreat from the disturbances and from the errors of its estimate.

Each step moves the estimate by δ from what the last plan foresaw. The last plan, plus the answer of the feedback K
to δ, is then a plan again if a row g on [s; u] retreats at stage k by

    what the disturbance adds within that period + g (estimate's error) + Σ_(j<k) (g_s - g_u K) loop^j δ

with each term at its largest (Chisci, Rossiter and Zappa, 2001). All sets are enclosed from outside.
"""

import numpy as np

from lqdsl.arrays import ROUNDING, Floats, Indices, Mask
from lqdsl.form.periods import closure, sensor_rows
from lqdsl.form.record import Conditions, Observer, Places, Stages, UnsuitedError
from lqdsl.form.standard import StandardForm
from lqdsl.numerics import bernstein, chebyshev
from lqdsl.numerics.zonoids import Zonoid, beyond, settling

_STRICT = 1 + 1e-7  # on each enclosure: it covers their rounding, and leaves the next plan some room
_MOST_TERMS = 256  # of the set of surprises, beyond which the small ones are boxed


class Pulses:
    """exp(At) E over a period. Any norm of a polynomial is below the one with the norms of its coefficients."""

    def __init__(self, form: StandardForm, stages: Stages) -> None:
        self._periods, self._lengths, n = stages.periods, np.diff(stages.breaks), form.n
        self._series, parts = [], []  # each (pieces, terms, n, count, size)
        for each in form.disturbances:
            if form.jumps is not None:  # it acts at the next sample, and not before
                E = _STRICT * each.matrix.coefficients[0, 0]
                parts.append(E[:, None] if each.ball else E[..., None])
                continue
            series = _STRICT * stages.shapes[:, :, :n, :n] @ each.matrix.coefficients[0, 0]
            self._series.append(series[..., None, :] if each.ball else series[..., None])
            halves = chebyshev.to_bernstein_parts(series.shape[1] - 1, 2)
            (own,) = np.nonzero(stages.periods == 0)
            terms = np.einsum(
                "p,jt,pticq->ipjcq", self._lengths[own] / len(halves), halves, self._series[-1][own]
            )
            parts.append(terms.reshape(n, -1, terms.shape[-1]))
        self.period = Zonoid.of(parts)  # all that the disturbances can add to the state in one
        self._box = self.period.support(np.eye(n))

    def margins(self, pieces: Indices, data: Floats, degree: int) -> Floats:
        """Bernstein coefficients above what they add to one limit since the sample; (pieces, degree + 1).

        ``data`` is the series of its rows, of which any but the first are those of a norm.
        """
        total = np.zeros((len(pieces), degree + 1, data.shape[2]))
        for pulses in self._series:
            rows, full = data[:, 0, :, : pulses.shape[2]], pulses.shape[1] - 1
            for back in range(
                np.bincount(self._periods).max()
            ):  # this piece, and those before it in its period
                own = np.maximum(pieces - back, 0)
                lengths = (
                    self._lengths[own] * (self._periods[own] == self._periods[pieces]) * (pieces >= back)
                )
                series, kept = np.einsum("pki,pticq->ptkcq", rows, pulses[own]), full if back else degree
                sizes = np.linalg.norm(bernstein.coefficients(series, kept), axis=4).sum(axis=3)
                sizes += np.linalg.norm(series[:, kept + 1 :], axis=4).sum(axis=(1, 3))[:, None]
                if back or not degree:
                    total += lengths[:, None, None] * sizes.mean(axis=1, keepdims=True)
                else:  # the larger of each two neighbours gives a bound of one degree less, to integrate
                    total[:, 1:] += (
                        lengths[:, None, None] / degree * np.maximum(sizes[:, :-1], sizes[:, 1:]).cumsum(1)
                    )
        varying = np.abs(data[:, 1:, :, : len(self._box)]).sum(axis=1)
        total += (varying @ self._box)[:, None]
        return np.asarray(total[..., 0] + np.linalg.norm(total[..., 1:], axis=2))


class ObserverErrors:
    """Those of an observer with the gain L, on the ``tracked`` states and on all that those and the sensor need.

    The prior's error obeys e⁺ = A (I - LC) e + ω - ALv, for the disturbance ω and the noise v. Its part from the
    start is bounded by ``decay`` to the power of the step.

    Attributes:
        estimate: The estimate's error: the lasting part, and the one that fades; two sets of x.
        moves: Likewise for δ.
    """

    def __init__(
        self, form: StandardForm, stages: Stages, period: Zonoid, L: Floats, tracked: Mask, decay: float
    ):
        n, rows, sensor = form.n, sensor_rows(form, stages), form.sensor
        C, A, eye = rows[:, :n], stages.flows[0, :n, :n], np.eye(n)
        self.tracked = tracked = closure(tracked | C.any(axis=0), A)
        L, A = L * tracked[:, None], A * tracked[:, None]
        direct = bool((np.abs(eye - L @ C) <= 4 * ROUNDING * np.abs(L) @ np.abs(C)).all())
        left = (eye - L @ C) * tracked * (not direct)
        noise, start = (
            (np.zeros(n),) * 2 if sensor is None else (sensor.noise, sensor.start_error * (not direct))
        )
        powers, scaled = settling(A @ left), settling(A @ left / decay)
        if powers is None or scaled is None or not 0 < decay <= 1:
            raise UnsuitedError("the error of its estimate does not settle")
        noises = Zonoid.box(_STRICT * noise)
        prior = (period.under(eye * tracked) + noises.under(A @ L)).under(powers[:-1])
        prior += beyond(powers, prior.support(eye))
        late = beyond(scaled, (np.abs(scaled) @ start).max(axis=0))
        fading = [
            _STRICT * np.maximum((np.abs(M @ scaled) @ start).max(0), late.support(M)) for M in (left, C)
        ]
        surprises = (prior.under(C) + noises).enclosed(_MOST_TERMS)
        self.estimate = (prior.under(left) + noises.under(L), Zonoid.box(fading[0]))
        self.moves = (surprises.under(L), Zonoid.box(fading[1]).under(L))
        errors = np.where(
            tracked[:, None], np.transpose([part.support(eye) for part in self.estimate]), [np.inf, 0]
        )
        bounds = np.column_stack([surprises.support(np.eye(len(C))), fading[1]])
        self.observer = Observer(rows, L, direct, errors, bounds, decay)


class SampledTube:
    """The margins under a feedback K on the ``core`` of s, which is widened to all that drives it."""

    def __init__(self, stages: Stages, errors: ObserverErrors, K: Floats, core: Mask) -> None:
        n, flow = stages.n, stages.flows[0]
        self.stages, self.errors, self.core = stages, errors, closure(core, flow[:, :n])
        self.feedback = K * self.core
        self.lift = np.vstack(
            [np.diag(self.core * 1.0), -self.feedback]
        )  # from a deviation of s to that of [s; u]
        self.loop = flow[:, :-1] @ self.lift * self.core[:, None]
        if (powers := settling(self.loop)) is None:
            raise UnsuitedError("its error grows without bound, or hardly settles, under its feedback")
        self.powers = powers

    def margins(self, normals: Floats, periods: int) -> Floats:
        """For rows on [s; u]: the lasting and the fading margin at each stage, (stages, rows, 2).

        There are more stages than ``periods``, and the last bounds all later ones.
        """
        x, errors, powers = self.stages.states, self.errors, self.powers
        involved = np.asarray(normals[:, : self.stages.n].any(axis=0))
        if (involved & ~self.core).any() or (involved[:x] & ~errors.tracked).any():
            raise UnsuitedError("its tube leaves out a limited state")
        rows = normals @ self.lift @ powers
        while len(rows) <= periods:
            rows = np.concatenate([rows, rows[-1] @ powers[1:]])
        table, decay = np.zeros((len(rows) + 1, len(normals), 2)), errors.observer.decay
        for part, (error, moves) in enumerate(zip(errors.estimate, errors.moves, strict=True)):
            added, rate = moves.support(rows[:-1, :, :x]), decay if part else 1.0
            table[0, :, part] = error.support(normals[:, :x])
            for k, each in enumerate(added):
                table[k + 1, :, part] = rate * (table[k, :, part] + each)
            early = moves.support(powers[:-1, :, :x]).sum(axis=0)
            whole = Zonoid.box(early) + beyond(powers, early)
            table[-1, :, part] = table[-2, :, part] + whole.support(rows[-1])
        return table

    def tightened(self, conditions: Conditions, places: Places) -> Conditions:
        """With the margins in the user's hard inequalities."""
        limited = np.isinf(conditions.penalties) & ~conditions.added & ~conditions.equal
        own = conditions.only(np.flatnonzero(limited))
        if (own.stages < 0).any():
            raise UnsuitedError(f"{own.names[own.stages.argmin()]!r} involves several periods")
        normals, which = np.unique(own.tables(self.stages)[0], axis=0, return_inverse=True)
        table = self.margins(normals, len(self.stages.times))
        retreats = np.zeros_like(conditions.retreats)
        retreats[limited] = own.retreats + own.excess(table[np.repeat(own.stages, own.sizes), which.ravel()])
        return conditions.retreated(retreats, places)
