"""Declarations, their checks, and the standard form that they reduce to."""

from lqdsl.model.constraints import Link, PathConstraint, Waypoint
from lqdsl.model.cost import Cost
from lqdsl.model.declaration import Declaration
from lqdsl.model.expressions import Parameter, norm, sum_squares
from lqdsl.model.hold import Hold
from lqdsl.model.schedules import phases, t
from lqdsl.model.signals import Varying
from lqdsl.model.system import System
from lqdsl.model.tables import table

__all__ = [
    "Cost",
    "Declaration",
    "Hold",
    "Link",
    "Parameter",
    "PathConstraint",
    "System",
    "Varying",
    "Waypoint",
    "norm",
    "phases",
    "sum_squares",
    "t",
    "table",
]
