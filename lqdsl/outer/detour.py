"""The search for a way round the regions: branch on the side, and settle each choice by convex programs.

Only the cells on which a path has met a region get its planes, so the rest of the path is free to find the next
region. The cost of a branch only rises as regions are added, which lets the best way so far cut off the others.
"""

import logging
from collections.abc import Callable

import attrs
import numpy as np

from lqdsl.arrays import Floats, Indices, Mask
from lqdsl.outer.planes import Obstacles, Planes

log = logging.getLogger("lqdsl")

_WORTH = (
    0.01  # of the cost: a smaller gain is no reason for one more program on a branch, nor for another branch
)
_SETTLED = 1e-6  # likewise for the way that has won
_STEPS, _PROGRAMS = 30, 16  # on one branch; and for each region that the search meets, once it has a way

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
        return np.asarray((self.planes.slack < 0) & ~self.guarded)


class Detour:
    """One search.

    Attributes:
        found: The ways that avoid all regions, best last.
    """

    def __init__(self, obstacles: Obstacles, sketch: Sketcher) -> None:
        self._obstacles, self._sketch, self._programs = obstacles, sketch, 0
        self.found: list[Way] = []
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
        if not start.inside.any():
            return start
        self.explore(start)
        if not self.found:
            return None
        settled = self.settle(self.found[-1], gain)
        if settled is not None and settled.inside.any():  # it has slid into another region
            earlier, self.found, self._programs = self.found[-1], [], 0
            self.explore(settled)
            settled = min([earlier, *self.found], key=lambda way: way.cost)
        return settled or self.found[-1]

    def explore(self, way: Way) -> None:
        """Depth first, with the cheaper side first."""
        if not way.inside.any():
            self.found.append(way)
            return
        depths = np.where(way.inside, way.planes.slack, 0.0)
        region, cell = map(int, np.unravel_index(depths.argmin(), depths.shape))
        self._met.add(region)
        for sides in self._obstacles.ways_round(way.states, region, _run(way.inside[region], cell)):
            branches = [self._branch(way, region, *side) for side in sides]
            for branch in sorted((b for b in branches if b is not None), key=lambda b: b.cost):
                if self._programs > _PROGRAMS * len(self._met) * (1 if self.found else 8):
                    log.info("the search for a way round stops after %d programs", self._programs)
                    return
                if self._promising(branch.cost):
                    self.explore(branch)
            if self.found and any(branches):
                return

    def _promising(self, cost: float) -> bool:
        return not self.found or cost < self.found[-1].cost - 0.1 * _WORTH * abs(cost)

    def _branch(self, way: Way, region: int, cells: slice, forced: Floats) -> Way | None:
        guarded, rows = way.guarded.copy(), way.planes.rows.copy()
        guarded[region, cells], rows[region, cells] = True, forced
        first = self._step(guarded, rows)
        return None if first is None else self.settle(first, _WORTH)

    def settle(self, way: Way, gain: float) -> Way | None:
        """Turn the planes to the path, add rows where a contact has spread, and solve, until little is gained."""
        for _ in range(_STEPS):
            guarded = _spread(way.guarded, way.inside) & self._obstacles.active
            if (better := self._step(guarded, way.planes.rows)) is None:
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
