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
from lqdsl.form.record import Places, Policy, Stages, spread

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
        (free,), m = np.nonzero(policy.free), policy.roots.shape[1]
        inputs = stages.columns(np.arange(len(stages.times)))[:, stages.n :]
        own = spread(policy.roots.mT, inputs, stages.size).T
        self._to_free = sparse.eye_array(stages.size, format="csc")[:, free]
        self._inputs = inputs.ravel()
        chosen = np.flatnonzero(policy.roots.any(axis=1).reshape(len(inputs) * m))
        self.J = sparse.hstack(
            [self._to_free @ sparse.csr_array(policy.start_root), own[:, chosen]], format="csr"
        )
        self.draws = self.solve(self.J @ np.random.default_rng(0).normal(size=(self.J.shape[1], _DRAWS)))
        self.tabulated = stages.size * len(places.declared) <= _TABULATED
        self._no_departure = np.zeros(self.J.shape[1])

    def ready(self) -> Self:
        """Find E, which only whole plans need."""
        policy, loads = self.policy, self.rollout.loads
        entries = (self._inputs, np.zeros_like(self._inputs))
        steering = sparse.csr_array((policy.gains[..., -1].ravel(), entries), shape=loads.shape)
        steering += self._to_free @ sparse.csr_array(policy.start_gain) @ loads[: self.stages.n]
        if self.tabulated:
            steering -= sparse.csr_array(self.J @ self.gains(policy.pulls.toarray().T).T)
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
