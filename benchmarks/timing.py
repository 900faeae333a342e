"""Measurements that the benchmarks share."""

import math
import resource
import sys
import time
from pathlib import Path


def best_time(job, *, seconds=1.0, most=15):
    """The shortest of several runs after a warm-up, and the job's result. A slow job is run only once more."""
    job()
    times, began = [], time.perf_counter()
    while not times or (len(times) < most and time.perf_counter() - began < seconds):
        started = time.perf_counter()
        result = job()
        times.append(time.perf_counter() - started)
    return min(times), result


def peak_gigabytes():
    """The most memory that this process has held."""
    if sys.platform == "linux":  # where getrusage would count the parent's peak too
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def geometric_mean(values):
    return math.exp(sum(map(math.log, values)) / len(values))


def verdict(what, ratio, target, *, at_least):
    met = ratio >= target if at_least else ratio <= target
    print(
        f"{what}: {ratio:.3g} (target {'>=' if at_least else '<='} {target:g}: {'met' if met else 'MISSED'})\n",
        flush=True,
    )
