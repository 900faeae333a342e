"""What decides ``guaranteed`` and ``consistent`` at each step. It takes nothing from a solver but a proposal."""

import math

import numpy as np
from scipy import sparse
from scipy.linalg.blas import dasum, dtbsv

from lqdsl.arrays import ROUNDING, Floats
from lqdsl.form.record import Conditions, Observer, Places, Policy, Stages
from lqdsl.numerics import chebyshev
from lqdsl.numerics.products import quickest

_UNDERFLOW = 1e-300  # a loop at rest decays to numbers that have no digits left
_PARTS = 32  # of a piece: the hull of their coefficients is a thousand times nearer to the curve
_INTEGRATED = 1e-7  # of a measurement's terms: as much as an integrator of the plant leaves


class Rollout:
    """Plans that obey the dynamics from the start in θ, whatever is proposed: the solutions of T z = E θ + J v.

    T is unit triangular. Substitution solves it stage after stage, so each state is right to its own rounding.

    Attributes:
        band: Of T, as LAPACK keeps it.
        loads: The start and the drift, (z, θ).
    """

    def __init__(self, stages: Stages, places: Places, policy: Policy) -> None:
        (N, n, _), width, self._stages = stages.flows.shape, stages.width, stages
        rows = np.zeros((N + 1, width, 2 * width))  # on the stage before, and on the stage itself
        rows[1:, :n, :width] = -stages.flows[..., :-1]
        rows[:, n:, width : width + n] = -policy.gains[..., :-1]
        stage, row, column = np.nonzero(rows)
        self.band = np.zeros((2 * width, stages.size), order="F")
        self.band[0] = 1.0
        self.band[width + row - column, (stage - 1) * width + column] = rows[stage, row, column]
        known = np.append(np.arange(len(places.start)), np.arange(n)[stages.remembered])
        sources = np.append(places.start, np.arange(len(places.declared))[places.memory])
        kept = (known < len(places.start)) | ~policy.free[known]
        self._known, self._sources = known[kept], stages.size + sources[kept]
        self._chosen = np.arange(stages.size) % width >= n
        self._chosen[:n] = ~np.isin(np.arange(n), self._known)
        drifts = np.pad(stages.flows[..., -1], ((1, 0), (0, width - n))).ravel()
        (driven,) = np.nonzero(drifts)
        entries = (np.append(driven, self._known), np.append(0 * driven, sources[kept]))
        values = np.append(drifts[driven], np.ones(kept.sum()))
        self.loads = sparse.csr_array((values, entries), shape=(stages.size, len(places.declared)))

    def steer(self, E: sparse.csr_array, J: sparse.csr_array) -> None:
        """Take what θ and v add to the decisions. Whatever they would add to the other entries is left out."""
        added, fixed, count = sparse.hstack([E, J], format="csr").tocoo(), self.loads.tocoo(), E.shape[1]
        rows = np.concatenate([added.row, fixed.row, len(self._chosen) + np.arange(count)])
        columns = np.concatenate([added.col, fixed.col, np.arange(count)])
        values = np.concatenate(
            [np.where(self._chosen[added.row], added.data, 0.0), fixed.data, np.ones(count)]
        )
        loads = sparse.csr_array((values, (rows, columns)), shape=(len(self._chosen) + count, added.shape[1]))
        self._product, self._width = quickest(loads), len(self.band) - 1

    def __call__(self, theta: Floats, v: Floats) -> Floats:
        """y = [z; θ]."""
        loads = self._product.dot(np.concatenate((theta, v)))
        y: Floats = dtbsv(self._width, self.band, loads, 1, 0, 1, 0, 1, 1)  # lower, unit diagonal, in place
        return y

    def obeyed(self, y: Floats) -> bool:
        """Whether a y that was changed afterwards still has its start, and follows the dynamics to rounding."""
        flows, z = self._stages.flows, y[: self._stages.size].reshape(-1, self._stages.width)
        before = np.column_stack([z[:-1], np.ones(len(flows))])[..., None]
        allowed = ROUNDING * (
            (np.abs(flows) @ np.abs(before)).max(axis=0)[:, 0] + ROUNDING * dasum(z.ravel())
        )
        missed = np.abs((flows @ before)[..., 0] - z[1:, : flows.shape[1]])
        return bool((missed <= allowed + _UNDERFLOW).all() and (y[self._known] == y[self._sources]).all())


class Check:
    """Whether a plan meets some conditions."""

    def __init__(self, conditions: Conditions) -> None:
        self.conditions = conditions
        self._rows, self._doubts = quickest(conditions.rows), quickest(conditions.doubts)
        self._plain = len(conditions.sizes) == conditions.rows.shape[0] > 0 and not conditions.equal.any()
        self._largest_doubt = float(conditions.doubts.data.max(initial=0.0))

    def excess(self, y: Floats) -> Floats:
        """By how much the plan may miss each condition, beyond its allowance."""
        doubts: Floats = self._doubts.dot(np.abs(y)).take(self.conditions.groups)
        return self.conditions.excess(self._rows.dot(y)) + doubts - _UNDERFLOW

    def passes(self, y: Floats) -> bool:
        """Whether it misses none."""
        if not math.isfinite(size := dasum(y)):
            return False
        if self._plain:  # one product is enough for a plan that has room for the largest doubt
            g = self._rows.dot(y)
            if g.item(g.argmax()) + self._largest_doubt * size <= 0:
                return True
        return bool((self.excess(y) <= 0).all())

    def passes_in_parts(self, y: Floats) -> bool:
        """Whether the limits hold all the same, by their coefficients on parts of each piece that misses."""
        own, g, doubts = self.conditions, self._rows.dot(y), self._doubts.dot(np.abs(y))
        for group in np.unique(own.groups[~(self.excess(y) <= 0)]).tolist():
            (chosen,) = np.nonzero(own.groups == group)
            rows, degree = g[own.heads[chosen, None] + np.arange(own.sizes[chosen[0]])], len(chosen) - 1
            parts = chebyshev.to_bernstein_parts(degree, _PARTS) @ chebyshev.from_bernstein(degree) @ rows
            excess = (
                parts[:, 0] + np.linalg.norm(parts[:, 1:], axis=1) + 2**degree * ROUNDING * np.abs(rows).max()
            )
            if own.equal[chosen[0]] or not (excess + doubts[group] <= 0).all():
                return False
        return True


class Estimator:
    """An observer as it runs. A measurement changes only ``consistent``, until its step is taken.

    Attributes:
        consistent: Whether every surprise so far was within its bound.
        fade: For the step to come.
        before: The estimate and the remembered controls of the last step, if it has ``started``.
        sizes: The largest of those and of the control so far, for the allowance of rounding.
    """

    def __init__(self, observer: Observer, stages: Stages, start: Floats) -> None:
        own = [*range(stages.remembered.stop), *range(stages.n, stages.n + stages.controls), stages.width]
        self._observer, self._start, self._flow = observer, start, stages.flows[0, : stages.states][:, own]
        self._exact = observer.direct and not observer.errors.any()
        self.sizes, self.before = np.zeros(len(own)), np.zeros(stages.remembered.stop)
        self.started, self.consistent, self.fade = False, True, 1.0

    @property
    def trusted(self) -> bool:
        """Whether the bound on the estimate's error stands. No surprise says which declared bound has failed."""
        return self.consistent or self._exact

    def estimate(self, y: Floats, memory: Floats, applied: list[float]) -> Floats:
        """x, given the remembered controls and the control that followed the last step."""
        observer, stage = self._observer, np.concatenate((self.before, applied, (1.0,)))
        np.maximum(self.sizes, np.abs(stage), out=self.sizes)
        prior = self._flow.dot(stage) if self.started else self._start
        known = np.concatenate((prior, memory, (1.0,)))
        surprise = y - observer.rows.dot(known)
        beyond = np.abs(surprise) - observer.surprises.dot((1.0, self.fade))
        if beyond.item(beyond.argmax()) > 0 and (self.started or not observer.direct):
            self.consistent &= bool((beyond <= _INTEGRATED * self._terms(known)[1]).all())
        if not observer.direct:
            return np.asarray(prior + observer.gain.dot(surprise))
        known[: len(prior)] = 0.0
        return np.asarray(observer.gain.dot(y - observer.rows.dot(known)))

    def _terms(self, known: Floats) -> tuple[Floats, Floats]:
        """How large the terms of the state and of the measurement have been."""
        terms = np.abs(known)
        terms[: len(self._flow)] += np.abs(self._flow) @ self.sizes
        return terms[: len(self._flow)], np.abs(self._observer.rows) @ terms

    def advance(self, x: Floats, memory: Floats) -> None:
        """The step from this estimate was taken."""
        self.before, self.started = np.concatenate((x, memory)), True
        self.fade *= self._observer.decay

    def error(self) -> Floats:
        """A bound on each entry of the error of the last step's estimate."""
        observer, (state, measured) = self._observer, self._terms(np.append(self.before, 1.0))
        rounding = ROUNDING * (state + np.abs(observer.gain) @ measured)
        return np.where(self.trusted, observer.errors @ [1.0, self.fade / observer.decay] + rounding, np.inf)
