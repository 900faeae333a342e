"""Choosing, from a trajectory, the planes that are to keep it out of some regions. Nothing here supports a claim.

A plane is a multiplier μ of a region's rows g, as in ``lqdsl.check.keepout``. The plane nearest to the state would
pin the time at which the path rounds a corner. The one nearest to a stretch of the path's tangent turns with the
velocity, and lets the contact slide, so it is preferred.
"""

from collections.abc import Callable, Sequence

import attrs
import numpy as np
from numpy.polynomial.chebyshev import chebder

from lqdsl.arrays import Floats, Indices, Mask
from lqdsl.form.standard import Region
from lqdsl.numerics import chebyshev
from lqdsl.numerics.piecewise import Piecewise

DEGREE = 4  # of μ on a cell
NODES, _TO_SERIES = chebyshev.lobatto(2 * DEGREE)  # μ is fitted at every other one, and tried at all
_SLOPE = chebyshev.basis(NODES, 2 * DEGREE - 1) @ chebder(_TO_SERIES, scl=2.0)
_FIT = chebyshev.basis(NODES, DEGREE) @ chebyshev.lobatto(DEGREE)[1]
_LOOK = 2.0  # cells ahead and behind: the stretch of the tangent

# How far the disturbances can move rows on x, given those at the nodes of some cells: (..., cells, nodes, n).
Retreat = Callable[[Floats], Floats]


@attrs.frozen(eq=False)
class Planes:
    """A plane for each region on each cell, at the nodes.

    Attributes:
        weights: μ for each region, (cells, nodes, k).
        rows: ``μ'g`` less its retreat, on [x; 1]; (regions, cells, nodes, n + 1). It has to be at least 0.
        slack: The least value of that on each cell, (regions, cells); infinite outside the window.
    """

    weights: Sequence[Floats]
    rows: Floats
    slack: Floats

    @property
    def rounding(self) -> Floats:
        """How far below zero each region's slack may be by rounding alone, (regions, 1)."""
        return np.asarray(1e-13 * np.abs(self.rows[..., -1]).max(axis=(1, 2))[:, None])


class _Kind:
    """Regions with limits of the same sizes, handled at once. ``rows`` is (regions, cells, nodes, k, n + 1)."""

    def __init__(self, sizes: Indices, rows: Floats) -> None:
        self.rows, self.heads = rows, np.cumsum(sizes) - sizes
        self.limit_of = np.repeat(np.arange(len(sizes)), sizes)
        self.members = (self.limit_of[:, None] == np.arange(len(sizes))).astype(float)
        self.is_tail = np.isin(np.arange(sizes.sum()), self.heads, invert=True)
        # Limits are compared as distances in the states' own units.
        gains = np.maximum.reduceat(
            np.linalg.norm(rows[..., :-1], axis=-1).max(axis=(1, 2)), self.heads, axis=1
        )
        self.scales = (gains.max(axis=1, keepdims=True) + 1e-300) / (gains + 1e-9 * gains.max() + 1e-300)

    def tails(self, g: Floats) -> Floats:
        """The norm of each limit's tail."""
        return np.asarray(np.sqrt((g * g * self.is_tail) @ self.members))

    def nearest(self, g: Floats, scales: Floats) -> Floats:
        """The tangent plane of the limit that g exceeds most."""
        norms = self.tails(g)
        chosen = ((g[..., self.heads] + norms) * scales).argmax(axis=-1)[..., None] == self.limit_of
        return np.asarray(
            np.where(self.is_tail, g / (norms[..., self.limit_of] + 1e-300), 1.0)
            * chosen
            * scales[..., self.limit_of]
        )

    def tangential(self, g: Floats, slope: Floats, reach: Floats, scales: Floats) -> Floats:
        """The plane that best separates the segment ``g ± reach * slope``, by cutting planes along it."""
        early, late = (self.nearest(g + side * reach[..., None] * slope, scales) for side in (-1, 1))
        for _ in range(2 if len(self.heads) > 1 else 0):
            turn = np.vecdot(late - early, slope)
            crossing = np.clip(np.vecdot(early - late, g) / np.where(turn > 0, turn, np.inf), -reach, reach)
            middle = self.nearest(g + crossing[..., None] * slope, scales)
            falling = np.vecdot(middle, slope)[..., None] < 0
            early, late = np.where(falling, middle, early), np.where(falling, late, middle)
        down, up = np.minimum(np.vecdot(early, slope), 0.0), np.maximum(np.vecdot(late, slope), 0.0)
        share = np.where(up > down, up / np.where(up > down, up - down, 1.0), 1.0)[..., None]
        mixed = share * early + (1 - share) * late
        norms = self.tails(mixed)
        stretch = mixed[..., self.heads] / np.where(norms > 1e-9 * mixed[..., self.heads], norms, np.inf)
        return self.normalised(mixed * np.where(self.is_tail, stretch[..., self.limit_of], 1.0))

    def normalised(self, weights: Floats) -> Floats:
        """With heads that sum to 1."""
        return np.asarray(weights / (weights[..., self.heads].sum(axis=-1, keepdims=True) + 1e-300))

    def fitted(self, samples: Floats) -> Floats:
        """The interpolant of every other node at all of them, raised into the cones."""
        weights = _FIT @ samples
        outside = (self.tails(weights) - weights[..., self.heads]).max(axis=-2, keepdims=True)
        weights[..., self.heads] += np.maximum(outside, 0.0)
        return weights


class Obstacles:
    """The regions of one problem on one mesh.

    Attributes:
        times: Of the nodes, (cells, nodes).
        active: Whether each region applies on each cell.
    """

    def __init__(
        self, regions: Sequence[Region], n: int, knots: Floats, fixed: Floats, retreat: Retreat | None
    ) -> None:
        """The knots hold the windows' ends, and the times ``fixed`` at which waypoints may leave no room."""
        self.regions, self.knots, self._retreat = regions, knots, retreat
        self.times = knots[:-1, None] + np.diff(knots)[:, None] * NODES
        middles = self.times[:, DEGREE]
        self.active: Mask = np.array([(r.window[0] < middles) & (middles < r.window[1]) for r in regions])
        self._fixed: Mask = np.asarray(
            np.isclose(self.times[:, [0, -1], None], fixed, rtol=0, atol=1e-10 * knots[-1]).any(axis=2)
        )
        inside = self.times + 1e-9 * (middles[:, None] - self.times)  # of a jump at a knot
        members: dict[bytes, list[int]] = {}
        for index, region in enumerate(regions):
            members.setdefault(region.sizes.tobytes(), []).append(index)
        self._kinds = []
        for own in members.values():
            rows = [
                np.concatenate([part.rows(inside)[..., [*range(n), -1]] for part in regions[i].parts], 2)
                for i in own
            ]
            self._kinds.append((own, _Kind(regions[own[0]].sizes, np.array(rows))))

    def planes(self, states: Floats) -> Planes:
        """For the states at the nodes, (cells, nodes, n)."""
        point = np.concatenate([states, np.ones((*states.shape[:2], 1))], axis=2)
        weights: list[Floats] = [states] * len(self.regions)
        rows = np.empty((len(self.regions), *point.shape))
        for own, kind in self._kinds:
            chosen = self._chosen(kind, (kind.rows @ point[..., None])[..., 0])
            rows[own] = (chosen[..., None, :] @ kind.rows)[..., 0, :]
            for index, each in zip(own, chosen, strict=True):
                weights[index] = each
        if self._retreat is not None:
            rows[..., -1] -= self._retreat(rows[..., :-1])
        return Planes(weights, rows, np.where(self.active, np.vecdot(rows, point).min(axis=2), np.inf))

    def series(self, planes: Planes) -> dict[str, Piecewise]:
        """Their weights by the name of the region."""
        to_series = chebyshev.lobatto(DEGREE)[1]
        pairs = zip(self.regions, planes.weights, strict=True)
        # The differences keep a steady plane exactly so.
        return {
            r.name: Piecewise(
                self.knots, to_series @ (w[:, ::2] - w[:, :1]) + np.eye(DEGREE + 1, 1) * w[:, :1]
            )
            for r, w in pairs
        }

    def _chosen(self, kind: _Kind, g: Floats) -> Floats:
        """On each cell the tangential plane, unless another leaves room where that does not."""
        scales, sparse = kind.scales[:, None, None], g[:, :, ::2]
        nearest = kind.normalised(kind.nearest(sparse, scales))
        depth = np.vecdot(nearest, sparse)
        turning = kind.tangential(
            sparse, (_SLOPE @ g)[:, :, ::2], np.where(depth < 0, 8 * _LOOK, _LOOK), scales
        )
        ends = turning[:, :, [0, -1]]
        straight = ends[:, :, :1] + NODES[:, None] * np.diff(ends, axis=2)
        steady = [np.broadcast_to(nearest[:, :, [node]], g.shape) for node in (0, -1)]
        options = np.array([kind.fitted(turning), straight, kind.fitted(nearest), *steady])
        slack = np.vecdot(options, g).min(axis=3)
        best, size = slack.max(axis=0), np.abs(g).max(axis=(1, 2, 3))[:, None]
        enough = slack[:2].max(axis=0) >= 1.1 * np.minimum(best, 0.0) - 1e-6 * size
        choice = np.where(enough, slack[:2].argmax(axis=0), slack.argmax(axis=0))
        # A waypoint on the edge is in front of no plane but the tangent one, which a fit would miss.
        for option, node in ((3, 0), (4, -1)):
            choice[self._fixed[:, node] & (depth[:, :, node] < 1e-5 * size)] = option
        return np.asarray(np.take_along_axis(options, choice[None, ..., None, None], axis=0)[0])

    def ways_round(self, states: Floats, region: int, run: slice) -> list[list[tuple[slice, Floats]]]:
        """For a run of cells on which the states are in a region: ways to pass beside it, and then before or after.

        Each is some cells, and the rows (cells, nodes, n + 1) of one plane that is to hold on them.
        """
        own, kind = next(entry for entry in self._kinds if region in entry[0])
        G, scales = kind.rows[own.index(region)], kind.scales[own.index(region)]
        g = (G[..., :-1] @ states[..., None])[..., 0] + G[..., -1]
        depth = np.vecdot(kind.nearest(g[run], scales), g[run])
        deep = np.argwhere(depth <= depth.min() + 1e-3 * abs(depth.min()))
        cell, node = deep[len(deep) // 2] + [run.start, 0]
        here, slope, reach = g[cell, node], _SLOPE[node] @ g[cell], np.array(2.0 * (run.stop - run.start))
        span, strengths, _ = np.linalg.svd(G[cell, node, :, :-1], full_matrices=False)
        span = span[:, strengths > 1e-9 * strengths[0]]
        # Axes in the space of g: along the motion, towards the nearest way out, and across both.
        outwards = kind.tangential(here, slope, reach, scales)
        axes = (
            span
            @ np.linalg.qr(np.column_stack([span.T @ slope, span.T @ outwards, np.eye(span.shape[1])]))[0]
        )
        steps = np.abs(g[run]).max() * np.geomspace(1e-3, 1e2, 200)[:, None]

        def way(direction: Floats, cells: slice, reach: Floats) -> list[tuple[slice, Floats]]:
            moved = here + steps * direction
            weights = kind.tangential(moved, slope, reach, scales)
            if not (outside := np.vecdot(weights, moved) > 0).any():
                return []
            rows = weights[outside.argmax()] @ G
            if self._retreat is not None:
                rows[..., -1] -= self._retreat(rows[..., :-1])
            return [(cells, rows[cells])]

        beside = [
            w
            for axis in axes.T[1:4]
            for side in (1, -1)
            for w in way(side * axis, slice(cell, cell + 1), reach)
        ]
        window, ahead = (
            np.flatnonzero(self.active[region]),
            axes[:, 0] * (1 if axes[:, 0] @ slope >= 0 else -1),
        )
        after = way(-ahead, slice(run.start, window[-1] + 1), 0 * reach)
        return [beside, after + way(ahead, slice(window[0], run.stop), 0 * reach)]
