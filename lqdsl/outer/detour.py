"""The search for a way round the regions: branch on the side, and settle each choice by convex programs.

Only the cells on which a path has met a region get its planes, so the rest of the path is free to find the next
region. The cost of a branch only rises as regions are added, so the cheapest open one is followed first.
"""

from collections.abc import Callable

import attrs
import numpy as np

from lqdsl.arrays import Floats, Indices, Mask
from lqdsl.errors import log
from lqdsl.outer.planes import Obstacles, Planes

_WORTH = 0.01  # of the cost: a smaller gain is no reason for one more program on a branch
_SETTLED = 1e-6  # likewise for the way that has won
_STEPS = 30  # programs on one branch
_PROGRAMS = 24  # for each region that was met, after which any way will do
_PATIENCE = 6  # times as many, after which the search gives up

# The problem without its regions, and with rows on [x; 1] that are at least 0 at the nodes of some cells: its cost
# and the states at all nodes, or ``None``.
Sketcher = Callable[[Indices, Floats], tuple[float, Floats] | None]


@attrs.frozen(eq=False)
class Way:
    """A path with its planes, and the cells on which it is kept in front of each region's."""

    cost: float
    states: Floats
    planes: Planes
    guarded: Mask

    @property
    def inside(self) -> Mask:
        """Where it enters a region that has no rows there."""
        return np.asarray((self.planes.slack < -self.planes.rounding) & ~self.guarded)


class Detour:
    """One search."""

    def __init__(self, obstacles: Obstacles, sketch: Sketcher) -> None:
        self._obstacles, self._sketch, self._programs = obstacles, sketch, 0
        self._met: set[int] = set()

    @property
    def met(self) -> str:
        """The names of the regions that were in the way, for a message."""
        return ", ".join(repr(self._obstacles.regions[index].name) for index in sorted(self._met))

    def start(self, cost: float, states: Floats) -> Way:
        """The path that ignores the regions."""
        return Way(cost, states, self._obstacles.planes(states), np.zeros_like(self._obstacles.active))

    def best(self, start: Way, gain: float = _SETTLED) -> Way | None:
        """The cheapest way that is found, with its planes turned until a step gains less than this share."""
        if (found := self._explore(start)) is None or found is start:
            return found
        settled = self.settle(found, gain)
        if settled is not None and settled.inside.any():  # it has slid into another region
            settled = self._explore(settled)
        return min(found, settled or found, key=lambda way: (way.cost, way is found))

    def _explore(self, start: Way) -> Way | None:
        """The cheapest branch first, until one is clear. Once that has taken long, the deepest first."""
        # Each open branch: whether it is to pass before or after its region, its depth, and its way so far.
        branches, first = [(False, 0, start)], self._programs
        while (
            branches and (spent := (self._programs - first) / (_PROGRAMS * len(self._met) or 1)) <= _PATIENCE
        ):
            branches.sort(key=lambda each: (each[0], -each[1] * (spent > 1), each[2].cost))
            timed, depth, way = branches.pop(0)
            if not way.inside.any():
                return way
            depths = np.where(way.inside, way.planes.slack, 0.0)
            region, cell = map(int, np.unravel_index(depths.argmin(), depths.shape))
            self._met.add(region)
            sides = self._obstacles.ways_round(way.states, region, _run(way.inside[region], cell))[timed]
            found = (self._branch(way, region, *side) for side in sides)
            branches += [(False, depth + 1, branch) for branch in found if branch is not None]
            branches += [] if timed else [(True, depth, way)]
        log.info("the search for a way round ends after %d programs", self._programs)
        return None

    def _branch(self, way: Way, region: int, cells: slice, forced: Floats) -> Way | None:
        guarded, rows = way.guarded.copy(), way.planes.rows.copy()
        guarded[region, cells], rows[region, cells] = True, forced
        first = self._step(guarded, rows)
        return None if first is None else self.settle(first, _WORTH)

    def settle(self, way: Way, gain: float) -> Way | None:
        """Turn the planes to the path, add rows where a contact has spread, and solve, until little is gained."""
        for _ in range(_STEPS):
            guarded = _spread(way.guarded, way.inside) & self._obstacles.active
            # A region that the path has gone round must not be cut through again, so its planes come in as needed.
            clear = way.guarded.any(axis=1, keepdims=True) & ~way.inside
            while (better := self._step(guarded, way.planes.rows)) is not None and (
                cut := better.inside & clear
            ).any():
                guarded = guarded | cut
            if better is None:
                return None
            way, change = better, abs(better.cost - way.cost)
            beside = _spread(way.guarded, way.inside) & way.inside
            if change <= gain * abs(way.cost) and not beside.any():
                break
        return way

    def _step(self, guarded: Mask, rows: Floats) -> Way | None:
        self._programs += 1
        if (found := self._sketch(np.nonzero(guarded)[1], rows[guarded])) is None:
            return None
        return Way(*found, self._obstacles.planes(found[1]), guarded)


def _run(inside: Mask, cell: int) -> slice:
    """The run of true entries around a cell."""
    (outside,) = np.nonzero(~inside)
    return slice(
        int(outside[outside < cell].max(initial=-1)) + 1,
        int(outside[outside > cell].min(initial=len(inside))),
    )


def _spread(guarded: Mask, inside: Mask) -> Mask:
    """With the runs of cells inside a region that adjoin a guarded one."""
    while True:
        beside = np.zeros_like(guarded)
        beside[:, 1:] |= guarded[:, :-1]
        beside[:, :-1] |= guarded[:, 1:]
        if not (new := beside & inside & ~guarded).any():
            return guarded
        guarded = guarded | new
