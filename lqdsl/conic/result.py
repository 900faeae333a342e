"""What a backend returns."""

import enum

import attrs

from lqdsl.arrays import Floats


class Status(enum.Enum):
    """How a backend's solve ended."""

    OPTIMAL = "optimal"
    INACCURATE = "inaccurate"  # near the optimum, but short of the tolerance
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    LIMIT = "limit"  # of time or of iterations
    FAILED = "failed"


@attrs.frozen(eq=False)
class ConicResult:
    """The outcome of one solve.

    Attributes:
        status: How it ended.
        x: The solution if ``OPTIMAL`` or ``INACCURATE``. If ``UNBOUNDED``, a ray where the solver gives
            one: ``Px = 0``, ``q'x < 0`` and ``-Ax`` in the cones. Otherwise ``None``.
        z: The duals that go with a solution, or ``None`` if the solver has none. If ``INFEASIBLE``, a
            certificate where the solver gives one: ``A'z = 0``, ``b'z < 0`` and ``z`` in the dual cones.
        iterations: The solver's own count.
        message: The solver's own words.
    """

    status: Status
    x: Floats | None = None
    z: Floats | None = None
    iterations: int = 0
    message: str = ""

    @property
    def solved(self) -> bool:
        """Whether ``x`` is a solution, if perhaps an inaccurate one."""
        return self.status in (Status.OPTIMAL, Status.INACCURATE)
