"""How a cost depends on the horizon, and the costs that stand in for it where only feasibility is asked."""

import attrs
import numpy as np

from lqdsl.arrays import Floats
from lqdsl.form.standard import TIME_RESOLUTION, Squares, StandardForm, breaks_of
from lqdsl.numerics.intervals import add_times
from lqdsl.numerics.piecewise import Piecewise


def time_weight(form: StandardForm) -> float | None:
    """The w of a cost that is w T and terms that cannot be negative, as far as their kinds show."""
    linear = form.linear.coefficients.ravel()
    if not form.linear.is_constant or linear[:-1].any():
        return None
    rest = attrs.evolve(form, linear=Piecewise.constant(0 * linear))
    return float(linear[-1]) if rest.never_negative else None


def is_time_alone(form: StandardForm) -> bool:
    """Whether the cost is w T with w > 0, whatever the trajectory."""
    soft = any(path.penalty is not None for path in form.paths)
    weighted = any(term.weight.coefficients.any() for term in form.squares)
    return (time_weight(form) or 0.0) > 0 and not (soft or weighted or form.fuels or form.point_costs)


def without_cost(form: StandardForm) -> StandardForm:
    """The hard constraints alone."""
    return attrs.evolve(
        form,
        squares=(),
        linear=Piecewise.constant(np.zeros(form.n + form.m + 1)),
        point_costs=(),
        smooth_costs=(),
        paths=tuple(path for path in form.paths if path.penalty is None),
        fuels={},
        peaks=(),
        singular_times=(0.0,),
    )


def with_effort(form: StandardForm) -> StandardForm:
    """The same with the inputs' energy as the cost, which singles out one trajectory among the feasible."""
    rows = Piecewise.constant(np.eye(form.m, form.n + form.m + 1, form.n))
    effort = Squares(rows, Piecewise.constant(np.eye(form.m)))
    return attrs.evolve(without_cost(form), squares=(effort,), singular_times=())


def with_knots(form: StandardForm, knots: Floats) -> StandardForm:
    """The same problem, whose first mesh has these knots: they become breaks of its linear cost."""
    linear, inner = form.linear, knots[1:-1]
    breaks = add_times(
        breaks_of([linear], form.horizon), inner[inner < form.horizon], TIME_RESOLUTION * form.horizon
    )
    return attrs.evolve(
        form, linear=Piecewise(breaks, linear.series(breaks[:-1], np.diff(breaks), linear.degree))
    )
