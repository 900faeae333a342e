"""HiGHS's pool of threads, which outlives a solve.

While it exists, HiGHS refuses another number of threads, and a forked process waits for ever on threads that
it has not inherited.
"""

import contextlib
import os
import sys
from collections.abc import Iterator


def stop() -> None:
    """End the pool, if there is one. The next solve starts its own."""
    if (highs := getattr(sys.modules.get("highspy"), "Highs", None)) is not None:
        highs.resetGlobalScheduler(True)


@contextlib.contextmanager
def fresh() -> Iterator[None]:
    """Give one solve a pool of its own."""
    stop()
    try:
        yield
    finally:
        stop()


if hasattr(os, "register_at_fork"):  # for the pool of a solve that was not lqdsl's
    os.register_at_fork(before=stop)
