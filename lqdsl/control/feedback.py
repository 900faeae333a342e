"""Plans as departures v from a policy's feedback.

Along a stabilising feedback, a long unstable horizon keeps its digits. Along the optimal one, v = 0 is the
optimum without limits, and any other plan costs |v|² / 2 more.
"""

import functools
from typing import Self

import numpy as np
from scipy import linalg, sparse

from lqdsl.arrays import Floats
from lqdsl.check.controller.step import Rollout
from lqdsl.form.record import Places, Policy, Stages

_DRAWS = 8  # random v, by whose plans the units of the variables and of the rows are set
_TABULATED = 500_000  # entries of a map from θ to z, beyond which a sweep at each step is quicker


class Feedback:
    """The system T z = E θ + J v, whose solution is the plan.

    Attributes:
        draws: The responses of z to some random v, (z, draws).
        tabulated: Whether E includes the optimal feedforward. If not, each plan finds that by a backward sweep.
    """

    def __init__(self, stages: Stages, places: Places, policy: Policy) -> None:
        self.stages, self.policy, self.optimal = stages, policy, policy.optimal
        self.rollout = Rollout(stages, places, policy)
        (self._free,) = np.nonzero(policy.free)
        self._inputs, count = stages.columns(np.arange(len(stages.times)))[:, stages.n :], len(self._free)
        (row, column), (stage, entry, part) = np.nonzero(policy.start_root), np.nonzero(policy.roots)
        numbers = count - 1 + np.cumsum(policy.roots.any(axis=1)).reshape(self._inputs.shape)
        entries = (
            np.append(self._free[row], self._inputs[stage, entry]),
            np.append(column, numbers[stage, part]),
        )
        values = np.append(policy.start_root[row, column], policy.roots[stage, entry, part])
        self.J = sparse.csr_array((values, entries), shape=(stages.size, numbers.max() + 1))
        self.draws = self.solve(self.J @ np.random.default_rng(0).normal(size=(self.J.shape[1], _DRAWS)))
        self.tabulated = stages.size * len(places.declared) <= _TABULATED
        self._no_departure = np.zeros(self.J.shape[1])

    def ready(self) -> Self:
        """Find E, which only whole plans need."""
        policy, loads = self.policy, self.rollout.loads
        steering = np.zeros(loads.shape) if self.tabulated else sparse.lil_array(loads.shape)
        if len(self._free):
            steering[self._free] = policy.start_gain @ loads[: self.stages.n]
        steering[self._inputs.ravel(), 0] = policy.gains[..., -1].ravel()
        if self.tabulated:
            steering -= self.J @ self.gains(policy.pulls.toarray().T).T
        steering = sparse.csr_array(steering)
        self.rollout.steer(steering, self.J)
        self.E = loads + steering
        return self

    def plan(self, theta: Floats, v: Floats | None) -> Floats:
        """y = [z; θ], where ``None`` stands for v = 0."""
        v = self._no_departure if v is None else v
        if not self.tabulated:
            v = v - self.gains((self.policy.pulls @ theta)[None])[0]
        return self.rollout(theta, v)

    def solve(self, loads: Floats, *, transposed: bool = False) -> Floats:
        """T⁻¹ times each column."""
        if not loads.size:  # SciPy's wrapper corrupts memory on an empty one
            return loads
        trans = "T" if transposed else "N"
        return np.asarray(linalg.lapack.dtbtrs(self.rollout.band, loads, uplo="L", trans=trans, diag="U")[0])

    def gains(self, rows: Floats) -> Floats:
        """Rows on z as rows on v."""
        return np.asarray(self.solve(rows.T, transposed=True).T @ self.J)

    @property
    def T(self) -> sparse.csr_array:
        """The system's matrix."""
        size, band = self.stages.size, self.rollout.band
        matrix = sparse.dia_array((band, -np.arange(len(band))), shape=(size, size)).tocsr()
        matrix.eliminate_zeros()
        return matrix

    @functools.cached_property
    def sizes(self) -> Floats:
        """How far v typically moves each entry of a stage's [s; u]."""
        return np.asarray(
            np.sqrt(np.mean(self.draws.reshape(-1, self.stages.width, _DRAWS) ** 2, axis=(0, 2)))
        )
