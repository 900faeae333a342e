"""Sorted times and unions of intervals."""

import numpy as np

from lqdsl.arrays import Floats, Indices


def nearest(grid: Floats, times: Floats) -> Indices:
    """The index of the entry of the sorted ``grid`` that is closest to each time."""
    return np.searchsorted((grid[:-1] + grid[1:]) / 2, times)


def add_times(grid: Floats, times: Floats, resolution: float) -> Floats:
    """The sorted ``grid``, with those of ``times`` that lie farther than ``resolution`` from all others."""
    times = np.sort(times[np.abs(grid[nearest(grid, times)] - times) > resolution])
    if not len(times):
        return grid
    apart = np.concatenate([[True], times[1:] - times[:-1] > resolution])
    return np.sort(np.concatenate([grid, times[apart]]))


def ragged(counts: Indices) -> tuple[Indices, Indices]:
    """For groups of these sizes laid end to end: each entry's group, and its place in the group."""
    group = np.repeat(np.arange(len(counts)), counts)
    return group, np.arange(len(group)) - (np.cumsum(counts) - counts)[group]


def subdivide(grid: Floats, parts: Indices) -> Floats:
    """The grid with each interval cut into its number of equal parts."""
    interval, place = ragged(parts)
    return np.append(grid[interval] + (grid[1:] - grid[:-1])[interval] * (place / parts[interval]), grid[-1])


def union(starts: Floats, ends: Floats, gap: float = 0.0) -> tuple[tuple[float, float], ...]:
    """The intervals, joined where they overlap or lie within ``gap`` of each other."""
    joined: list[tuple[float, float]] = []
    for start, end in sorted(zip(starts.tolist(), ends.tolist(), strict=True)):
        if joined and start <= joined[-1][1] + gap:
            joined[-1] = (joined[-1][0], max(end, joined[-1][1]))
        else:
            joined.append((start, end))
    return tuple(joined)
