"""Declarations, their checks, and the standard form that they reduce to."""

from lqdsl.model.constraints import Link, PathConstraint, Waypoint
from lqdsl.model.cost import Cost
from lqdsl.model.declaration import Declaration
from lqdsl.model.expressions import Parameter, norm, sum_squares
from lqdsl.model.hold import Hold
from lqdsl.model.horizon import END, Free
from lqdsl.model.integrals import IntegralConstraint
from lqdsl.model.schedules import phases, t
from lqdsl.model.signals import Varying
from lqdsl.model.system import System
from lqdsl.model.tables import table
from lqdsl.model.unknowns import Variable, rate

__all__ = [
    "END",
    "Cost",
    "Declaration",
    "Free",
    "Hold",
    "IntegralConstraint",
    "Link",
    "Parameter",
    "PathConstraint",
    "System",
    "Variable",
    "Varying",
    "Waypoint",
    "norm",
    "phases",
    "rate",
    "sum_squares",
    "t",
    "table",
]
