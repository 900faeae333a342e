"""Running a trial on many seeds, and counting how each ended.

A trial is a function of a seed and a ``watch``. It solves inside ``with watch(kind, description)``, and returns
its verdict and the reason. Each runs in a process of its own, so that a crash or a hang ends that trial only.
"""

import argparse
import collections
import contextlib
import logging
import multiprocessing
import sys
import time
import traceback
import warnings
from multiprocessing import connection
from unittest import mock

import attrs

import lqdsl as lq

TIME_LIMIT = 10.0
PASSED, FALSE_CLAIM = "passed", "FALSE CLAIM"
_PATIENCE = 12 * TIME_LIMIT


@attrs.define
class Report:
    seed: int
    kind: str = "unknown"
    description: str = ""
    verdict: str = "crashed"
    reason: str = "its process died"
    seconds: float = 0.0
    attempts: collections.Counter = attrs.field(factory=collections.Counter)
    warned: list = attrs.field(factory=list)

    def __str__(self):
        return f"seed {self.seed} ({self.kind}: {self.description}), {self.seconds:.2f} s"


class _Attempts(logging.Handler):
    def __init__(self, counts):
        super().__init__()
        self._counts = counts

    def emit(self, record):
        if hasattr(record, "attempt"):
            self._counts[record.attempt] += 1


def run(trial, seed, announce=lambda report: None):
    """One trial's report. ``announce`` gets it early, as soon as the problem is known."""
    report = Report(seed)

    @contextlib.contextmanager
    def watch(kind, description):
        report.kind, report.description = kind, description
        announce(report)
        logger, handler = logging.getLogger("lqdsl"), _Attempts(report.attempts)
        level, began = logger.level, time.process_time()
        logger.addHandler(handler)
        logger.setLevel(logging.DEBUG)
        clock = mock.patch("time.perf_counter", time.process_time)  # so that a loaded machine changes nothing
        with warnings.catch_warnings(record=True) as caught, clock:
            warnings.simplefilter("always")
            try:
                yield
            finally:
                report.seconds = time.process_time() - began
                report.warned = [
                    f"{w.category.__name__} at {w.filename}:{w.lineno}: {w.message}" for w in caught
                ]
                logger.removeHandler(handler)
                logger.setLevel(level)

    try:
        report.verdict, report.reason = trial(seed, watch)
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        report.reason = f"{type(error).__name__} at {place.filename}:{place.lineno}: {error}"
    if report.verdict == PASSED and report.warned:
        report.verdict, report.reason = "warned", report.warned[0]
    if report.verdict == PASSED and report.seconds > TIME_LIMIT:
        report.verdict, report.reason = "late", "it overran the time limit"
    return report


def _work(trial, seed, pipe):
    pipe.send(run(trial, seed, pipe.send))


def reports(trial, seeds, processes):
    """The report of each seed, as it ends."""
    context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    waiting, running, latest = collections.deque(seeds), {}, {}
    while waiting or running:
        while waiting and len(running) < processes:
            seed, (pipe, theirs) = waiting.popleft(), context.Pipe(duplex=False)
            process = context.Process(target=_work, args=(trial, seed, theirs), daemon=True)
            process.start()
            theirs.close()
            running[pipe], latest[pipe] = (process, time.monotonic()), Report(seed)
        ready = connection.wait(list(running), timeout=1.0)
        for pipe, (process, began) in list(running.items()):
            if pipe in ready:
                with contextlib.suppress(EOFError):
                    latest[pipe] = pipe.recv()
                    continue
            elif (waited := time.monotonic() - began) > _PATIENCE:
                process.kill()
                latest[pipe] = attrs.evolve(
                    latest[pipe], verdict="hung", reason="it was stopped", seconds=waited
                )
            else:
                continue
            process.join()
            pipe.close()
            del running[pipe]
            yield latest.pop(pipe)


def summary(ended):
    """The slowest seeds, the verdicts by kind and the recovery attempts, as lines."""
    yield "\nSlowest:"
    yield from (f"  {report}" for report in sorted(ended, key=lambda report: -report.seconds)[:10])
    verdicts = sorted(
        {report.verdict for report in ended} | {PASSED, FALSE_CLAIM}, key=lambda v: (v != PASSED, v)
    )
    yield f"\n{'kind':16}" + "".join(f"{heading:>13}" for heading in (*verdicts, "median s", "most s"))
    kinds = {kind: [r for r in ended if r.kind == kind] for kind in sorted({report.kind for report in ended})}
    for kind, group in {**kinds, "all": ended}.items():
        counts, seconds = collections.Counter(r.verdict for r in group), sorted(r.seconds for r in group)
        cells = [f"{counts[verdict]:13}" for verdict in verdicts]
        yield f"{kind:16}{''.join(cells)}{seconds[len(seconds) // 2]:13.2f}{seconds[-1]:13.2f}"
    yield f"\nPassed: {sum(report.verdict == PASSED for report in ended) / len(ended):.2%} of {len(ended)}"
    attempts = sum((report.attempts for report in ended), collections.Counter())
    yield "Recovery attempts:" if attempts else "No recovery attempt was logged."
    for name, count in attempts.most_common():
        needed = [report for report in ended if name in report.attempts]
        passed, some = (
            sum(report.verdict == PASSED for report in needed),
            [report.seed for report in needed[:5]],
        )
        yield f"  {name}: {count} times on {len(needed)} seeds, of which {passed} passed; among them {some}"


def _warm_up():
    """Load what a first solve loads, so that no trial is timed with it."""
    system = lq.System([[0, 1], [0, 0]], [0, 1])
    for limit in (system.x[1] <= 1.4, lq.norm(system.x) <= 1.5):
        stops = [lq.Waypoint(0, [0, 0]), lq.Waypoint(1, [1, 0])]
        lq.Problem(
            system, horizon=1, cost=lq.Cost(R=1), waypoints=stops, constraints=[lq.PathConstraint(limit)]
        ).solve()


def main(trial, description):
    """The command. It exits with 1 if any claim was false."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("count", type=int, help="how many problems")
    parser.add_argument("first", type=int, nargs="?", default=0, help="the first seed (default 0)")
    parser.add_argument("processes", type=int, nargs="?", default=1, help="how many run at once (default 1)")
    given = parser.parse_args()
    if min(given.count, given.processes) < 1 or given.first < 0:
        parser.error("count and processes must be positive, and the first seed cannot be negative")
    with contextlib.suppress(lq.LqdslError):  # the trials report on an engine that is broken
        _warm_up()
    ended = []
    for report in reports(trial, range(given.first, given.first + given.count), given.processes):
        ended.append(report)
        if report.verdict != PASSED:
            print(f"{report.verdict}: {report}: {' '.join(report.reason.split())}", flush=True)
    print(*summary(ended), sep="\n")
    sys.exit(any(report.verdict == FALSE_CLAIM for report in ended))
