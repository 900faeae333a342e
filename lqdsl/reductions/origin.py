"""Measuring the states from a point among the data, so that a distant origin costs only the data's own rounding."""

import attrs
import numpy as np

from lqdsl.arrays import ROUNDING
from lqdsl.form.evidence import Evidence
from lqdsl.form.rewriting import Shift
from lqdsl.numerics.piecewise import Piecewise
from lqdsl.reductions.base import Reduction
from lqdsl.settings import SETTINGS
from lqdsl.solve.pilot import Pilot
from lqdsl.transcription.instance import Instance


class Origin(Reduction):
    """Moves the origin of each state that, by the pilot, stays far from zero against its own motion."""

    def __init__(self, instance: Instance, pilot: Pilot) -> None:
        n = instance.form.n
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
        self.form = Shift(self._origin).form(instance.form) if self._origin.any() else instance.form

    def invert(self, evidence: Evidence) -> Evidence:
        """The trajectory in the user's coordinates, which rounds it. A certificate only names its origin."""
        if not self._origin.any():
            return evidence
        if (trajectory := evidence.trajectory) is not None:
            coefficients = trajectory.curve.coefficients.copy()
            coefficients[:, 0, : trajectory.n] += self._origin
            trajectory = attrs.evolve(trajectory, curve=Piecewise(trajectory.curve.breaks, coefficients))
        bound, ray = (
            own and attrs.evolve(own, origin=self._origin) for own in (evidence.bound, evidence.ray)
        )
        return Evidence(trajectory, evidence.knots, bound, ray)
