"""What the check of a trajectory finds, as records."""

from typing import Literal

import attrs

from lqdsl.form.dates import when


@attrs.frozen
class Fault:
    """One reason why a trajectory is not guaranteed.

    Attributes:
        kind: The class of the constraint, or what else is not met.
        name: Of the constraint, the state or the input.
        amount: By how much.
        time: From when.
        allowed: How much would have passed.
    """

    kind: Literal[
        "PathConstraint", "IntegralConstraint", "Waypoint", "Link", "dynamics", "hold", "rate", "cost"
    ]
    name: str = ""
    amount: float = 0.0
    time: float = 0.0
    allowed: float = 0.0

    def __str__(self) -> str:
        kind, name, by, time = self.kind, repr(self.name), f"by {self.amount:.3g}", when(self.time)
        missed = f"{kind} {name} is missed {by}, where {self.allowed:.2g} is allowed"
        return {
            "PathConstraint": f"{kind} {name} is exceeded {by} at {time}",
            "IntegralConstraint": f"{kind} {name} is exceeded {by}",
            "dynamics": f"state {name} departs from its dynamics {by} after {time}",
            "hold": f"input {name} departs from its hold {by} after {time}",
            "rate": f"{name} departs from the step of the samples {by} at {time}",
            "cost": "the cost is not finite",
        }.get(kind, missed)


@attrs.frozen
class Margin:
    """How close a path constraint came to its bound, in its own units.

    Attributes:
        slack: The least distance to the bound over the window; negative where the bound is exceeded.
        time: When that happens.
        scale: How far that distance varies over the window; at least 1e9 allowances.
        holds: Whether the enclosure showed an excess of at most the allowance at every instant.
        soft: Whether the constraint has a penalty, and so is left out of the guarantee.
        allowance: The excess that the check allowed at that time.
    """

    slack: float
    time: float
    scale: float
    holds: bool
    soft: bool = False
    allowance: float = 0.0
