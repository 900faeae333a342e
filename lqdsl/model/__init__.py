"""Declarations, their checks, and the standard form that they reduce to."""

from lqdsl.form.dates import Calendar
from lqdsl.model.data.horizon import END, Free
from lqdsl.model.data.schedules import phases, t
from lqdsl.model.data.signals import Varying
from lqdsl.model.declaration import Declaration
from lqdsl.model.declarations.constraints import Link, PathConstraint, Waypoint
from lqdsl.model.declarations.cost import Cost
from lqdsl.model.declarations.hold import Hold
from lqdsl.model.declarations.integrals import IntegralConstraint
from lqdsl.model.declarations.regions import KeepOut
from lqdsl.model.declarations.system import System
from lqdsl.model.declarations.uncertainty import Disturbance, Sensor
from lqdsl.model.expressions.expression import Parameter
from lqdsl.model.expressions.functions import norm, pos, sum_squares
from lqdsl.model.expressions.tables import table
from lqdsl.model.expressions.unknowns import Variable, rate

__all__ = [
    "END",
    "Calendar",
    "Cost",
    "Declaration",
    "Disturbance",
    "Free",
    "Hold",
    "IntegralConstraint",
    "KeepOut",
    "Link",
    "Parameter",
    "PathConstraint",
    "Sensor",
    "System",
    "Variable",
    "Varying",
    "Waypoint",
    "norm",
    "phases",
    "pos",
    "rate",
    "sum_squares",
    "t",
    "table",
]
