"""Measuring the states from a point among the data, so that a distant origin costs only the data's own rounding."""

import attrs
import numpy as np

from lqdsl.arrays import ROUNDING, Floats
from lqdsl.check.gap import measure_gap
from lqdsl.check.metrics import Metrics
from lqdsl.check.safety import verify
from lqdsl.form.standard import PathRows, PointCost, PointRows, SmoothCost, StandardForm
from lqdsl.numerics.exact import exact_dot
from lqdsl.numerics.piecewise import Piecewise
from lqdsl.reductions.base import Outcome, Reduction
from lqdsl.settings import SETTINGS
from lqdsl.solve.pilot import Pilot
from lqdsl.transcription.instance import Instance


class Origin(Reduction):
    """Moves the origin of each state that, by the pilot, stays far from zero against its own motion."""

    def __init__(self, instance: Instance, pilot: Pilot) -> None:
        self._instance, n = instance, instance.form.n
        centre, spread, start = pilot.scaling.centre[:n], pilot.scaling.sizes[:n], instance.known_start
        if pilot.answer is not None:  # then the motion is known, however small it is
            metrics = pilot.answer.metrics
            spread = (metrics.highest.max(axis=0) - metrics.lowest.min(axis=0))[:n] + ROUNDING * np.abs(
                centre
            )
        if pilot.scaling.reference is None:  # the spread is a guess, and a heavy weight may allow far less
            weights, at_rest = (
                instance.space.sampled_weights[:, :n],
                np.append(start, np.zeros(instance.form.m)),
            )
            slopes = weights[..., :-1] @ at_rest + weights[..., -1]
            held = (SETTINGS.far_origin * np.abs(slopes) < np.abs(weights[..., -1])).any(axis=0)
            centre, spread = np.where(held, start, centre), np.where(held, 0.0, spread)
        # The start is the better point if it is near, since the differences from it are then exact.
        near = np.abs(start - centre) <= 2 * spread
        self._origin = np.where(
            np.abs(centre) > SETTINGS.far_origin * spread, np.where(near, start, centre), 0.0
        )

    def apply(self, form: StandardForm) -> StandardForm:
        """The same problem in x - origin."""
        if not self._origin.any():
            return form
        return attrs.evolve(
            form,
            dynamics=self._dynamics(form.dynamics),
            squares=tuple(attrs.evolve(term, rows=self._series(term.rows)) for term in form.squares),
            linear=self._series(form.linear),
            point_costs=tuple(map(self._point_cost, form.point_costs)),
            smooth_costs=tuple(map(self._smooth_cost, form.smooth_costs)),
            points=tuple(map(self._point, form.points)),
            paths=tuple(map(self._path, form.paths)),
            origin=form.origin + self._origin,
        )

    def _rows(self, rows: Floats) -> Floats:
        """Rows that start with x and end with the constant."""
        constants = exact_dot(rows[..., : len(self._origin)], self._origin, rows[..., -1])
        return np.concatenate([rows[..., :-1], constants[..., None]], axis=-1)

    def _series(self, rows: Piecewise) -> Piecewise:
        return Piecewise(rows.breaks, self._rows(rows.coefficients))

    def _dynamics(self, dynamics: Piecewise) -> Piecewise:
        """A drift that cancels A @ origin to its last bit was meant to."""
        moved = self._rows(dynamics.coefficients)
        terms = np.abs(dynamics.coefficients[..., : len(self._origin)]) @ np.abs(self._origin)
        moved[..., -1] *= np.abs(moved[..., -1]) > np.finfo(float).eps * terms
        return Piecewise(dynamics.breaks, moved)

    def _point_cost(self, cost: PointCost) -> PointCost:
        return attrs.evolve(cost, rows=self._rows(cost.rows), linear=self._rows(cost.linear))

    def _smooth_cost(self, cost: SmoothCost) -> SmoothCost:
        return attrs.evolve(
            cost,
            function=lambda x: cost.function(x + self._origin),
            gradient=lambda x: cost.gradient(x + self._origin),
        )

    def _point(self, point: PointRows) -> PointRows:
        origins = np.tile(self._origin, len(point.times))
        return attrs.evolve(point, offset=exact_dot(np.hstack(list(point.matrices)), origins, point.offset))

    def _path(self, path: PathRows) -> PathRows:
        return attrs.evolve(
            path, rows=self._series(path.rows), exact=lambda times: self._rows(path.exact(times))
        )

    def invert(self, outcome: Outcome) -> Outcome:
        """The trajectory in the user's coordinates. That rounds it, so it is measured and verified again."""
        instance, trajectory = self._instance, outcome.report.trajectory
        coefficients = trajectory.curve.coefficients.copy()
        coefficients[:, 0, : trajectory.n] += self._origin
        curve = Piecewise(trajectory.curve.breaks, coefficients)
        report = verify(
            attrs.evolve(trajectory, curve=curve),
            Metrics(instance.form, curve),
            outcome.knots,
            instance.constraints,
            instance.instants,
            instance.space.fastest,
        )
        if outcome.report.guaranteed > report.guaranteed or not report.exact:
            return attrs.evolve(
                outcome, report=report, gap=None, shortfall=outcome.shortfall or report.faults[0]
            )
        if outcome.gap is None or outcome.lower_bound is None:
            return attrs.evolve(outcome, report=report)
        bound, rounding = min(outcome.lower_bound, report.cost), abs(report.cost - outcome.report.cost)
        if outcome.gap == 0 and bound <= 0:  # the optimum is zero to rounding, as the outcome says
            return attrs.evolve(outcome, report=report, lower_bound=bound)
        gap, assumptions = measure_gap(report.cost, bound, 0.0, 0.0).value, outcome.assumptions
        if rounding > SETTINGS.idle_share * SETTINGS.noise * abs(report.cost):
            assumptions += (
                f"rounding moves the cost by {rounding:.1e}, as the states are far from their origin",
            )
        return attrs.evolve(outcome, report=report, lower_bound=bound, gap=gap, assumptions=assumptions)
