"""Sizes above which lqdsl refuses at once, before it allocates anything."""

import math
import os
import sys

MAX_STATES = 200
MAX_INPUTS = 200
MAX_POINTS = 1_000_000  # grid points of one constraint
MAX_PERIODS = 20_000  # of a hold; each takes a cell or more
MAX_INTEGRALS = 2_000  # integral constraints: over five years of daily caps
MAX_FORECAST = 4_000  # values of one table of parameters; their lowering grows with the square, to 2 GB
MAX_PIECES = 5_000  # polynomial pieces that approximate one function of t, beyond the breaks of its tables
MAX_BREAKS = 100_000  # of the tables in one datum
MAX_CELL_NUMBERS = 400_000_000  # floats in the cell models of one mesh: 3.2 GB

# The defaults of Certified, which its arguments override.
MAX_CELLS = 20_000
MAX_ROUNDS = 60
MAX_SECONDS = 600.0


def memory() -> float:
    """The bytes that this process could have at most, as far as the system tells."""
    if sys.platform == "win32":
        return math.inf
    import resource

    physical, allowed = (
        os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"),
        resource.getrlimit(resource.RLIMIT_AS)[0],
    )
    return physical if allowed == resource.RLIM_INFINITY else min(physical, allowed)
