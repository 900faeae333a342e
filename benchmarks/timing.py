"""Timing that the benchmarks share."""

import math
import time


def best_time(job, *, seconds=1.0, most=15):
    """The shortest of several runs after a warm-up, and the job's result. A slow job is run only once more."""
    job()
    times, began = [], time.perf_counter()
    while not times or (len(times) < most and time.perf_counter() - began < seconds):
        started = time.perf_counter()
        result = job()
        times.append(time.perf_counter() - started)
    return min(times), result


def geometric_mean(values):
    return math.exp(sum(map(math.log, values)) / len(values))


def verdict(what, ratio, target, *, at_least):
    met = ratio >= target if at_least else ratio <= target
    print(
        f"{what}: {ratio:.3g} (target {'>=' if at_least else '<='} {target:g}: {'met' if met else 'MISSED'})\n",
        flush=True,
    )
