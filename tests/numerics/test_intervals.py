"""Grids of times, and unions of intervals."""

import numpy as np

from lqdsl.numerics.intervals import add_times, nearest, subdivide, union

GRID = np.array([0.0, 1.0, 4.0])


def test_the_nearest_time_is_found_on_either_side():
    assert nearest(GRID, np.array([-1, 0.4, 0.6, 2.4, 2.6, 9])).tolist() == [0, 0, 1, 1, 2, 2]


def test_times_that_are_a_rounding_apart_count_as_one():
    times = np.array([3, 1 + 1e-13, 2, 2 + 1e-13])
    assert add_times(GRID, times, 1e-12).tolist() == [0, 1, 2, 3, 4]


def test_a_subdivided_grid_keeps_its_times():
    assert subdivide(GRID, np.array([2, 3])).tolist() == [0, 0.5, 1, 2, 3, 4]


def test_intervals_that_touch_or_nest_are_joined():
    starts, ends = np.array([5.0, 0, 1, 3]), np.array([6.0, 3, 2, 4])
    assert union(starts, ends) == ((0, 4), (5, 6))
    assert union(starts, ends, gap=1) == ((0, 6),)
