"""Where the feasible horizons begin or end.

Outside them the least miss falls to zero about linearly, so a few misses locate the edge where bisection would
take twenty solves. Inside them it is zero and says nothing, so each step aims a little short.
"""

import math

import numpy as np

from lqdsl.reductions.horizon.miss import Miss
from lqdsl.reductions.horizon.trials import ROUGH, Missed, Trial, Trials

_MOST_STEPS = 60
_MOST_FAILURES = 3  # of the miss, after which it is bisection
_COARSE = 1e-4  # the accuracy of a miss far from the edge
_ACCURACY = 3e-3  # of a nearer miss, against its own size
_CLOSE = 1e-4  # of the horizon: within that, one mesh serves
_FIRST_STEP = 0.05  # of the bracket, for the first slope
_GROWTH = 4.0
_UNRESOLVED = 1e-9  # of the motion
_SHORT = 0.03  # of an extrapolation from two points
# Of the final bracket, this share lies outside. The rest leaves the safe trajectory some room.
_OUTSIDE = 0.3


class Edge:
    """Narrows the bracket between a safe horizon and one without a safe trajectory.

    Attributes:
        misses: The positive ones, each nearer to the edge than the one before.
    """

    def __init__(self, trials: Trials, safe: Trial, outside: float, tol: float) -> None:
        self._tol = tol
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

    def _estimate(self) -> tuple[float, float]:
        """How far the edge is from the outer end of the bracket, and the doubt about that."""
        if (slope := self.slope) is None:
            return math.inf, 0.0
        last = self.misses[-1]
        linear = self._beyond(last.horizon) + last.value / slope
        values = [missed.value for missed in self.misses[-3:]]
        if len(values) < 3 or values[0] <= values[1]:
            return linear, _SHORT * abs(linear)
        places = [self._beyond(missed.horizon) for missed in self.misses[-3:]]
        weights = [np.prod([other / (other - own) for other in values if other != own]) for own in values]
        curved = float(np.dot(weights, places))  # inverse quadratic interpolation
        return curved, min(abs(curved - linear) + last.spread / slope, abs(curved) / 2)

    @property
    def blurred(self) -> bool:
        """Whether the miss has fallen to rounding well before the edge, as where the target is only grazed."""
        far = 3 * self._tol * self._outside < self._estimate()[0] < math.inf
        return far and self.misses[-1].value < _UNRESOLVED

    def narrow(self) -> None:
        """Until the bracket is within the tolerance, or as near to that as the solves allow."""
        self._measure(self._outside, _COARSE)
        stride, caution = 1.0, 1.0  # they grow with each solve that is undecided, and with each overshoot
        for _ in range(_MOST_STEPS):
            width, (distance, doubt) = 0.99 * self._tol * self._outside, self._estimate()
            stride = max(stride, _GROWTH**2 * distance / width) if self.blurred else stride
            if self._beyond(self._safe.horizon) <= 1.005 * stride * width:
                return
            room = self._beyond(self._inside)
            if stride > 1 or room <= width or -width < distance <= 2 * _OUTSIDE * width:
                trial = self._settle(self._outside + self._side * stride * width)
                if trial.outcome is None:
                    stride = 1.0 if trial.infeasible and not self.blurred else _GROWTH * stride
                continue
            doubt, reach = caution * max(doubt, _OUTSIDE * width), min(distance, room)
            if not 0 < distance < room + doubt or (step := reach - doubt) < reach / 4:
                step = doubt = room * (_FIRST_STEP if len(self.misses) == 1 and caution == 1 else 0.5)
            horizon = self._outside + self._side * step
            accuracy = min(max(_ACCURACY * doubt / horizon, _OUTSIDE * self._tol / 2), _COARSE)
            if self._failures >= _MOST_FAILURES or not self._measure(horizon, accuracy):
                self._settle(horizon)
            caution = 1.0 if self._outside == horizon else _GROWTH * caution

    def _measure(self, horizon: float, accuracy: float) -> bool:
        """Move one end of the bracket by the miss, if that can be found."""
        unit = (self.slope or 1 / horizon) * horizon
        missed = self._trials.miss(horizon, Miss(self._motion, unit), accuracy)
        if missed is None:
            self._failures += 1
        elif missed.value:
            self._outside = horizon
            self.misses.append(missed)
        elif horizon != self._outside:
            self._inside = horizon
        return missed is not None

    def _settle(self, horizon: float) -> Trial:
        """Move one end by the problem itself."""
        if self.misses and abs(self.misses[-1].horizon - horizon) <= _CLOSE * horizon:
            trial = self._trials.squeeze(horizon, self._tol / 2, self.misses[-1].outcome)
        else:
            trial = self._trials.solve(horizon, ROUGH)
        if trial.outcome is not None:
            self._safe, self._inside = trial, horizon
        else:
            self._outside = horizon
            self._inside = self._inside if self._beyond(self._inside) > 0 else self._safe.horizon
        return trial
