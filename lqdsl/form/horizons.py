"""A problem with a free horizon as a family of standard forms, and what a search over them hands to the checks."""

from collections.abc import Callable, Mapping

import attrs
import numpy as np

from lqdsl.form.evidence import Evidence
from lqdsl.form.feasibility import hard_part
from lqdsl.form.lifting import lift
from lqdsl.form.standard import PointRows, StandardForm
from lqdsl.numerics.piecewise import Piecewise

# Of the horizon: a window that opens just as the horizon ends is kept as one that is shorter than this.
SLIVER = 1e-8


@attrs.frozen(eq=False)
class FreeForm:
    """The declared problem on each horizon from ``least`` to ``most``.

    Attributes:
        at: The form on one horizon. No waypoint, cost or integral has a time after ``least``, but for the end.
        moving_target: Whether what a waypoint asks at the end depends on when that is.
        assumptions: What has narrowed the declared range, where the user may not expect it.
    """

    least: float
    most: float
    at: Callable[[float], StandardForm]
    moving_target: bool = False
    assumptions: tuple[str, ...] = ()

    def opening(self) -> StandardForm:
        """What the first part of the trajectory must meet whatever the horizon: all that leaves out the end."""
        form = lift(self.at(self.least))[0]
        limits = (*form.points, *(integral.limit for integral in form.integrals))
        names = {point.name for point in limits if not is_final(point, self.least)}
        names |= {path.name for path in form.paths if np.ptp(path.window) > SLIVER * self.least}
        return hard_part(form, names)


@attrs.frozen(eq=False)
class HorizonEvidence:
    """What a search has found, by horizon.

    Attributes:
        horizon: Its choice, if it has a trajectory.
        trials: For the declared forms.
        relaxed: Rays for those forms, ``unheld``.
        opening: A ray for ``FreeForm.opening``.
    """

    horizon: float | None
    trials: Mapping[float, Evidence]
    relaxed: Mapping[float, Evidence] = attrs.field(factory=dict)
    opening: Evidence | None = None


def is_final(point: PointRows, horizon: float) -> bool:
    """Whether a waypoint, a link or the bound of an integral involves the end."""
    return bool(point.times.max() == horizon)


def unheld(form: StandardForm) -> StandardForm:
    """A relaxation. Under a hold of order 0 a rate is no derivative, so that hold has to stay."""
    stays = form.hold is None or (form.rates and not form.hold.order) or form.hold.delay or form.jumps
    return form if stays else attrs.evolve(form, hold=None)


def relaxed(form: StandardForm) -> StandardForm:
    """The hard constraints alone, lifted, on inputs that are not held."""
    return hard_part(lift(unheld(form))[0])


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
