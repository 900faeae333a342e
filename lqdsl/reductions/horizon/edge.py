"""Where the feasible horizons begin or end.

Outside them the least miss falls to zero about linearly, so a few misses locate the edge where bisection would
take twenty solves. Inside them it is zero and says nothing, so each step aims a little short.
"""

import math

import numpy as np

from lqdsl.reductions.horizon.trials import Missed, Trial, Trials

_MOST_STEPS = 60
_MOST_FAILURES = 3  # of the miss, after which it is bisection
_COARSE = 1e-4  # the accuracy of a miss far from the edge
_FIRST_STEP = 0.05  # of the bracket, for the first slope
_SHORT = 0.1  # of an extrapolation from two points
# Of the final bracket, this share lies outside. The rest leaves the safe trajectory some room.
_OUTSIDE = 0.3


class Edge:
    """Narrows the bracket between a safe horizon and one without a safe trajectory.

    Attributes:
        misses: The positive ones, each nearer to the edge than the one before.
    """

    def __init__(self, trials: Trials, safe: Trial, outside: float) -> None:
        self._trials, self._safe, self._outside, self._motion = trials, safe, outside, safe.motion
        self._side = math.copysign(1.0, safe.horizon - outside)
        self._inside, self._failures = safe.horizon, 0  # as far as the misses can tell
        self.misses: list[Missed] = []

    @property
    def slope(self) -> float | None:
        """How fast the miss falls as the horizon nears the edge."""
        if len(self.misses) < 2:
            return None
        before, last = self.misses[-2:]
        slope = (before.value - last.value) / abs(before.horizon - last.horizon)
        return slope if slope > 0 else None

    def _beyond(self, horizon: float) -> float:
        return self._side * (horizon - self._outside)

    def _estimate(self) -> tuple[float, float] | None:
        """How far the edge is from the outer end of the bracket, and the doubt about that."""
        if (slope := self.slope) is None:
            return None
        last = self.misses[-1]
        linear = self._beyond(last.horizon) + last.value / slope
        values = [missed.value for missed in self.misses[-3:]]
        if len(values) < 3 or values[0] <= values[1]:
            return linear, _SHORT * abs(linear)
        places = [self._beyond(missed.horizon) for missed in self.misses[-3:]]
        weights = [np.prod([other / (other - own) for other in values if other != own]) for own in values]
        curved = float(np.dot(weights, places))  # inverse quadratic interpolation
        return curved, min(abs(curved - linear), abs(curved) / 2)

    def narrow(self, tol: float, gap: float) -> None:
        """Until the bracket is at most ``tol`` of the horizon. Solves inside it go to this ``gap``."""
        self._measure(self._outside, _COARSE)
        stride = 1.0
        for _ in range(_MOST_STEPS):
            width = 0.99 * tol * self._outside
            if self._beyond(self._safe.horizon) <= 1.005 * stride * width:
                return
            room, estimate = self._beyond(self._inside), self._estimate()
            if room <= stride * width or (
                estimate is not None and -width < estimate[0] <= 2 * _OUTSIDE * width
            ):
                trial = self._settle(self._outside + self._side * stride * width, gap)
                stride *= 4.0 if trial.outcome is None and not trial.infeasible else 1.0
                continue
            step = doubt = room * (_FIRST_STEP if len(self.misses) == 1 and not self._failures else 0.5)
            if (
                estimate is not None
                and 0 < (short := estimate[0] - max(estimate[1], _OUTSIDE * width)) < room
            ):
                step, doubt = short, estimate[1]
            horizon = self._outside + self._side * step
            accuracy = min(max(0.1 * (doubt / horizon) ** 2, _OUTSIDE * tol / 2), _COARSE)
            if self._failures >= _MOST_FAILURES or not self._measure(horizon, accuracy):
                self._settle(horizon, gap)

    def _measure(self, horizon: float, accuracy: float) -> bool:
        """Move one end of the bracket by the miss, if that can be found."""
        missed = self._trials.miss(horizon, self._motion, (self.slope or 1 / horizon) * horizon, accuracy)
        if missed is None:
            self._failures += 1
        elif missed.value:
            self._outside = horizon
            self.misses.append(missed)
        elif horizon != self._outside:
            self._inside = horizon
        return missed is not None

    def _settle(self, horizon: float, gap: float) -> Trial:
        """Move one end by the problem itself."""
        trial = self._trials.solve(horizon, gap)
        if trial.outcome is not None:
            self._safe, self._inside = trial, horizon
        else:
            self._outside = horizon
            self._inside = self._inside if self._beyond(self._inside) > 0 else self._safe.horizon
        return trial
