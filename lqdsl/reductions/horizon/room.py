"""A safe trajectory on a horizon that is only just feasible.

There the feasible set is a sliver, in which solvers stumble. The problem of keeping as far inside one limit as
possible has a wide one, and its optimum is safe if that distance is not negative.
"""

import attrs
import numpy as np

from lqdsl.form.standard import PointCost, StandardForm
from lqdsl.numerics.piecewise import Piecewise
from lqdsl.reductions.base import Outcome, Reduction
from lqdsl.reductions.widening import Widening, shifted, with_faults, without

_OUTER = 1e-2  # units beyond the limit, where a copy of it keeps the inputs in a box


class Room(Reduction):
    """Tightens one hard limit by s units, and minimises 1 - s.

    Args:
        name: Of the limit.
        unit: In the limit's own units.
    """

    _wide: Widening
    _state: int

    def __init__(self, name: str, unit: float) -> None:
        self._name, self._unit = name, unit

    @classmethod
    def best(cls, form: StandardForm, miss: Outcome) -> "Room | None":
        """For the limit on inputs that a least miss owes most to. One on states may be held at zero by a waypoint."""
        inputs = [form.n + index for index in range(form.m) if index not in form.rates]
        if (duals := miss.duals()) is None:
            return None
        prices = {
            path.name: -duals.multipliers[path.name].sensitivity
            for path in form.paths
            if path.penalty is None and path.rows.coefficients[..., inputs].any()
        }
        name = max(prices, key=lambda name: prices[name] * miss.report.margins[name].scale, default=None)
        worth = 0.0 if name is None else prices[name] * miss.report.margins[name].scale
        return cls(name, 1 / prices[name]) if name is not None and worth > _OUTER else None

    def apply(self, form: StandardForm) -> StandardForm:
        """The form, which has no cost, with s as a constant state."""
        self._wide, self._state = Widening(form, ["the room"]), form.n
        wide = self._wide.form([Piecewise.constant(np.zeros(self._wide.width))])
        (path,) = [path for path in wide.paths if path.name == self._name]
        outer = attrs.evolve(shifted(path, -1, -_OUTER * self._unit), name=f"beyond {self._name}", added=True)
        paths = [shifted(path, form.n, self._unit) if other is path else other for other in wide.paths]
        linear = np.append(-np.eye(1, wide.n, form.n), 1.0)
        cost = PointCost(0.0, np.zeros((0, wide.n + 1)), np.zeros((0, 0)), linear)
        return attrs.evolve(wide, paths=(*paths, outer), point_costs=(cost,))

    def invert(self, outcome: Outcome) -> Outcome:
        """The limit has that much more slack than its tightening. The cost is still 1 - s."""
        report, margin = outcome.report, outcome.report.margins[self._name]
        series = report.trajectory.curve.coefficients[..., self._state]
        room = self._unit * float((series[:, 0] - np.abs(series[:, 1:]).sum(axis=1)).min())
        margin = attrs.evolve(margin, slack=margin.slack + room, holds=margin.holds and room >= 0)
        report = attrs.evolve(report, margins={**report.margins, self._name: margin})
        outcome = without(self._wide.invert(attrs.evolve(outcome, report=report)), {f"beyond {self._name}"})
        return with_faults(
            outcome, [f"PathConstraint {self._name!r} may be exceeded by {-room:.3g}"] * (room < 0)
        )
