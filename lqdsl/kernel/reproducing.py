"""The reproducing kernel K(s, t) as an object that users call."""

from typing import Any, Protocol

import attrs
import numpy as np

from lqdsl import limits
from lqdsl.arrays import Floats, Indices
from lqdsl.errors import ModelError
from lqdsl.form.constraints import ConstraintRows
from lqdsl.form.standard import StandardForm
from lqdsl.kernel.chain import MarkovKernel, find_offset
from lqdsl.kernel.increments import Variation, largest_deviation, variation
from lqdsl.kernel.mesh import CellLibrary
from lqdsl.kernel.representers import RepresenterBasis
from lqdsl.kernel.space import Space
from lqdsl.model.data.times import checked_times
from lqdsl.numerics import chebyshev
from lqdsl.numerics.intervals import add_times, nearest, subdivide
from lqdsl.numerics.piecewise import Piecewise

_SETTLED = 20.0  # closed-loop time constants, after which K(t, t) is within e^-40 of its limit
_SAME_TIME = 1e-15  # of the horizon
_RANK = 1e-10  # of the strongest direction: what the controllability test tells from rounding
_MOST_NUMBERS = 200_000_000  # in the answer to one call


class Path(Protocol):
    """What ``Kernel.norm`` needs of a solution."""

    @property
    def knots(self) -> Floats: ...
    def x(self, t: Any) -> Floats: ...
    def u(self, t: Any) -> Floats: ...


def _library(form: StandardForm, until: float = 0.0) -> CellLibrary:
    """The cells of this form. An infinite horizon can be cut anywhere, so it is cut no sooner than ``until``."""
    form = attrs.evolve(form, horizon=max(form.horizon, until), paths=())
    return CellLibrary(RepresenterBasis(Space(form), ConstraintRows(form)))


def uniform_bound(form: StandardForm, start_variance: float) -> float:
    """A bound on sup |x(t)| over the trajectories with |x(0)|² / start_variance + running cost <= 1."""
    settled = 0.0 if form.tail is None else -_SETTLED / np.linalg.eigvals(form.tail.closed_loop).real.max()
    return largest_deviation(_library(form, settled), start_variance)


class Kernel:
    """The kernel of the trajectories under the norm |x(0)|² + norm_weight·∫(x'Qx + u'Ru + 2x'Nu).

    Times may be arrays, which broadcast against each other: ``K(s[:, None], t)`` has the shape
    (len(s), len(t), n, n). With a drift or a reference, the kernel belongs to x less its ``offset``.
    """

    def __init__(self, form: StandardForm, norm_weight: float) -> None:
        self._form, self._weight, self._cells = form, norm_weight, _library(form)
        self._horizon = form.horizon if form.tail is None else np.inf

    def __repr__(self) -> str:
        return f"Kernel({self._form.n} states, horizon={self._horizon:g}, norm_weight={self._weight:g})"

    def _reaching(self, times: Floats) -> CellLibrary:
        last = float(times.max(initial=0.0))
        return self._cells if last <= self._form.horizon else _library(self._form, last)

    def _chain(
        self, s: Any, t: Any, start_variance: float
    ) -> tuple[MarkovKernel, Indices, Indices, tuple[int, ...]]:
        """A chain with knots at these times, the knot of each, and their common shape."""
        first, second = checked_times(s, self._horizon, "Kernel"), checked_times(t, self._horizon, "Kernel")
        try:
            shape = np.broadcast_shapes(first.shape, second.shape)
        except ValueError:
            raise ModelError(
                f"Kernel: times of the shapes {first.shape} and {second.shape} do not broadcast; for all pairs, "
                "pass s[:, None] and t"
            ) from None
        if (numbers := np.prod(shape, dtype=float) * self._form.n**2) > _MOST_NUMBERS or max(
            first.size, second.size
        ) > limits.MAX_POINTS:
            raise ModelError(
                f"Kernel: {numbers:.0f} numbers in one call are above the limit of {_MOST_NUMBERS}, or the times "
                f"are above the limit of {limits.MAX_POINTS}"
            )
        times = np.append(first, second)
        cells = self._reaching(times)
        mesh = cells.mesh(add_times(cells.space.breaks, times, _SAME_TIME * cells.space.horizon))
        knots = [np.broadcast_to(nearest(mesh.knots, part), shape).ravel() for part in (first, second)]
        return MarkovKernel(mesh, start_variance, self._form.tail), knots[0], knots[1], shape

    def _values(self, chain: MarkovKernel, s: Indices, t: Indices) -> Floats:
        earlier, later = np.minimum(s, t), np.maximum(s, t)
        values = chain.carry(chain.variance[earlier], earlier, later) / self._weight
        return np.where((s < t)[:, None, None], values.mT, values)

    def _covariance(self, s: Any, t: Any, start_variance: float) -> Floats:
        chain, first, second, shape = self._chain(s, t, start_variance)
        return self._values(chain, first, second).reshape(*shape, self._form.n, self._form.n)

    def __call__(self, s: Any, t: Any) -> Floats:
        """K(s, t), of shape (n, n) for two numbers."""
        return self._covariance(s, t, self._weight)

    def K1(self, s: Any, t: Any) -> Floats:
        """The kernel of the trajectories that start at zero."""
        return self._covariance(s, t, 0.0)

    def K0(self, s: Any, t: Any) -> Floats:
        """K - K1: the kernel of the least-cost trajectories from each start."""
        chain, first, second, shape = self._chain(s, t, self._weight)
        identity = np.tile(np.eye(self._form.n), (len(first), 1, 1))
        flows = [chain.carry(identity, np.zeros_like(knots), knots) for knots in (first, second)]
        return np.asarray(flows[0] @ chain.variance[0] @ flows[1].mT / self._weight).reshape(
            *shape, *identity.shape[1:]
        )

    def control(self, s: Any, t: Any) -> Floats:
        """U_t(s), of shape (m, n): the control at time s of the trajectory K(·, t)."""
        chain, first, second, shape = self._chain(s, t, self._weight)
        n, section = self._form.n, self._values(chain, first, second)
        identity = np.tile(np.eye(n), (len(first), 1, 1))
        pull = (
            chain.carry(identity, np.minimum(first, second), second, adjoint=True)
            * (first <= second)[:, None, None]
        )
        times, here = chain.knots[first], (np.zeros(len(first)), np.zeros(1))
        weights, B = self._cells.space.weights(times, *here)[:, 0], self._form.dynamics(times)[..., n:-1]
        gradient = weights[:, n:-1, :n] @ section + B.mT @ (
            chain.future[first] @ section - pull / self._weight
        )
        return np.asarray(-np.linalg.solve(weights[:, n:-1, n:-1], gradient)).reshape(*shape, self._form.m, n)

    def gram(self, times: Any) -> Floats:
        """The matrix of blocks K(times[i], times[j]); shape (len(times) n, len(times) n)."""
        points = checked_times(times, self._horizon, "Kernel.gram").ravel()
        return self(points[:, None], points).swapaxes(1, 2).reshape(len(points) * self._form.n, -1)

    def gramian(self) -> Floats:
        """K1(T, T). For Q = 0 it is the controllability Gramian, with R⁻¹ between B and B'."""
        if self._form.tail is not None:
            raise ModelError("Kernel.gramian: the horizon is infinite; use K1(t, t) at a finite time")
        return self.K1(self._horizon, self._horizon)

    def is_controllable(self) -> bool:
        """Whether the Gramian is invertible, so that any state can be reached at the end of the horizon.

        The test follows the reachable subspace itself, because the Gramian's condition hides its rank.
        """
        space, n = self._cells.space, self._form.n
        if not space.steerable.all():
            return False
        units = space.units[:n, None]
        if self._form.dynamics.columns(slice(-1)).is_constant:  # the staircase of B, AB, A²B, ...
            dynamics = space.sampled_dynamics[0, :, :-1] * space.units / units
            A, basis, fresh = dynamics[:, :n], np.zeros((n, 0)), dynamics[:, n:]
            size = np.linalg.norm(fresh, 2)
            while basis.shape[1] < n:
                for _ in range(2):
                    fresh = fresh - basis @ (basis.T @ fresh)
                if not (found := _range(fresh, float(size))).shape[1]:
                    return False
                basis, fresh, size = np.hstack([basis, found]), A @ found, np.linalg.norm(A, 2)
            return True
        mesh = self._cells.mesh(subdivide(space.breaks, np.full(len(space.breaks) - 1, 4)))
        root = np.zeros((n, 0))
        for step in mesh.models.step[mesh.kinds] / units:
            root = np.linalg.qr(np.hstack([step[:, :n] @ (units * root), step[:, n + 1 :]]).T).R.T
        root /= np.linalg.norm(root, axis=1, keepdims=True) + 1e-300
        return len(_range(root, 1.0).T) == n

    def gamma(self) -> float:
        """γ_K, from above: sup |x(t)| <= γ_K ‖x‖_K for every trajectory."""
        return uniform_bound(self._form, self._weight) / float(np.sqrt(self._weight))

    def _offset(self) -> Piecewise:
        mesh = self._cells.mesh(self._cells.space.breaks)
        return mesh.curve(find_offset(mesh).coordinates[:-1])

    def offset(self, t: Any) -> Floats:
        """The least-cost trajectory from x(0) = 0: zero without a drift, a reference or a linear running cost."""
        return self._offset()(checked_times(t, self._horizon, "Kernel.offset"))[..., : self._form.n]

    def norm(self, solution: Path) -> float:
        """The K-norm of a solution of this problem, less the offset; by quadrature."""
        form, space, offset = self._form, self._cells.space, self._offset()
        if (
            len(solution.x(0.0)) != form.n
            or len(solution.u(0.0)) != form.m
            or solution.knots[-1] != form.horizon
        ):
            raise ModelError(
                "Kernel.norm: the solution has other sizes, or another horizon, than this problem"
            )
        # The solution's cells have the same panels as this library's cells between the same knots, or finer.
        grid = self._cells.mesh(add_times(offset.breaks, solution.knots, space.resolution)).breaks
        (nodes, quadrature), lengths = chebyshev.gauss(32), np.diff(grid)
        times = grid[:-1, None] + lengths[:, None] * nodes
        z = np.concatenate([solution.x(times), solution.u(times)], axis=2) - offset(times)
        weights = space.weights(grid[:-1], lengths, nodes)[..., :-1, :-1]
        running = lengths @ (z[..., None, :] @ weights @ z[..., None])[..., 0, 0] @ quadrature
        start, end = solution.x(0.0), solution.x(form.horizon)
        if form.tail is not None:
            running += end @ form.tail.value @ end
        return float(np.sqrt(start @ start + self._weight * running))

    def eta(self, constraint: str, t: Any, radius: Any) -> Floats:
        """η(δ, t), from above, for each row of the named path constraint; shape (*t.shape, rows).

        The supremum runs over the times within ``radius`` of t that lie in the constraint's window.
        """
        return self._variation(constraint, t, radius).eta

    def omega(self, constraint: str, t: Any, radius: Any) -> Floats:
        """ω(δ, t), from above: how far each row's bound, less its value on the offset, moves around t."""
        return self._variation(constraint, t, radius).omega

    def _variation(self, name: str, t: Any, radius: Any) -> Variation:
        named = [path for path in self._form.paths if path.name == name]
        if not named:
            raise ModelError(
                f"Kernel: no PathConstraint is called {name!r}; there are {[p.name for p in self._form.paths]}"
            )
        constraints, (start, end) = (
            ConstraintRows(attrs.evolve(self._form, paths=tuple(named))),
            named[0].window,
        )
        if not constraints.on_state.all():
            raise ModelError(f"Kernel: PathConstraint {name!r} involves the control, so it has no η or ω")
        times, radii = (
            checked_times(t, self._horizon, "Kernel"),
            checked_times(radius, np.inf, "Kernel: radius"),
        )
        if ((times < start) | (times > end)).any() or radii.shape not in ((), times.shape):
            raise ModelError(
                f"Kernel: the times must lie in the window [{start:g}, {end:g}] of {name!r}, "
                "with one radius or one each"
            )
        covers = np.clip(np.stack([times - radii, times + radii], axis=-1), start, end).reshape(-1, 2)
        found = variation(
            self._cells, constraints, np.arange(constraints.rows), times.ravel(), covers, self._weight
        )
        return Variation(
            *(part.reshape(*times.shape, constraints.rows) for part in attrs.astuple(found, recurse=False))
        )


def _range(matrix: Floats, size: float) -> Floats:
    left, strengths, _ = np.linalg.svd(matrix, full_matrices=False)
    return np.asarray(left[:, strengths > _RANK * size])
