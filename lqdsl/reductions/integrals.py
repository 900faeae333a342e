"""An affine integral as a state, so that the kernel has its representer."""

import attrs
import numpy as np

from lqdsl.form.evidence import Certificate, Evidence
from lqdsl.form.rewriting import Widening, at_zero
from lqdsl.form.standard import TIME_RESOLUTION, StandardForm, breaks_of
from lqdsl.numerics.intervals import add_times
from lqdsl.numerics.piecewise import Piecewise
from lqdsl.reductions.base import Reduction


class IntegralStates(Reduction):
    """Adds the state I with I' = e in the window. The limit becomes a link of the same name and multipliers."""

    def __init__(self, form: StandardForm) -> None:
        self.form, self._n = form, form.n
        if not form.integrals:
            return
        widening = Widening(form, [f"the integral in {each.limit.name}" for each in form.integrals])
        self._columns, slopes, points = widening.places, [], []
        for state, integral in enumerate(form.integrals, form.n):
            slopes.append(_within(widening.series(integral.linear), integral.window, form.horizon))
            limit = widening.point(integral.limit)
            limit.matrices[:, :, state] = [-limit.signs, limit.signs]
            points.append(limit)
        wide, start = widening.form(slopes), at_zero("the integrals", range(form.n, widening.n), widening.n)
        self.form = attrs.evolve(wide, points=(*wide.points, start, *points), integrals=())

    def invert(self, evidence: Evidence) -> Evidence:
        """Without those states. The costate of each is the price that its link has."""
        if self.form.n == self._n:
            return evidence
        trajectory = evidence.trajectory and attrs.evolve(
            evidence.trajectory, curve=self._narrow(evidence.trajectory.curve), n=self._n
        )
        return Evidence(
            trajectory, evidence.knots, self._certificate(evidence.bound), self._certificate(evidence.ray)
        )

    def _narrow(self, curve: Piecewise) -> Piecewise:
        return Piecewise(curve.breaks, curve.coefficients[..., self._columns])

    def _certificate(self, wide: Certificate | None) -> Certificate | None:
        if wide is None:
            return None
        n, costate = self._n, wide.costate
        return attrs.evolve(
            wide,
            curve=self._narrow(wide.curve),
            states=wide.states[:, :n],
            costate=Piecewise(costate.breaks, costate.coefficients[..., :n]),
            tangents=None if wide.tangents is None else wide.tangents[:, :n],
            origin=None if wide.origin is None else wide.origin[:n],
        )


def _within(data: Piecewise, window: tuple[float, float], horizon: float) -> Piecewise:
    """The data inside a window, and zero outside."""
    if window == (0.0, horizon):
        return data
    breaks = add_times(breaks_of([data], horizon), np.array(window), TIME_RESOLUTION * horizon)
    middles, series = (breaks[:-1] + breaks[1:]) / 2, data.series(breaks[:-1], np.diff(breaks), data.degree)
    series[(middles < window[0]) | (window[1] < middles)] = 0.0
    return Piecewise(breaks, series)
