"""What a simulated loop meets within the declared bounds: disturbances, noise, and an error of the start."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import linalg

from lqdsl.arrays import Floats
from lqdsl.errors import ModelError
from lqdsl.form.standard import StandardForm
from lqdsl.model.data.checks import brief, real_array

_PARTS = 8  # of a step, between which the disturbance may switch
_SWITCH = 0.05  # the chance that a random disturbance changes at each of those, so that it has time to act
_KINDS = ("random", "worst")


class Upsets:
    """They stay at the edge of their bounds. The worst push towards the nearest limit, and the noise hides that."""

    def __init__(self, form: StandardForm, kind: Any, seed: Any) -> None:
        if not (kind is None or callable(kind) or (isinstance(kind, str) and kind in _KINDS)):
            raise ModelError(
                f"disturbance must be 'random', 'worst' or a function of t, but is {brief(kind)}"
            )
        if kind is not None and not form.disturbances and (callable(kind) or form.sensor is None):
            raise ModelError("disturbance= takes its bounds from the problem, which declares no Disturbance")
        try:
            self._rng = np.random.default_rng(seed)
        except (TypeError, ValueError):
            raise ModelError(
                f"seed must be a whole number that is not negative, but is {brief(seed)}"
            ) from None
        self._kind, self.form, self.parts = kind, form, 1 if callable(kind) else _PARTS
        self._draws = [np.zeros(each.matrix.shape[1]) for each in form.disturbances]

    def _signs(self, count: int) -> Floats:
        return np.asarray(self._rng.choice([-1.0, 1.0], count) * (self._kind in _KINDS))

    def start(self, declared: Floats) -> Floats:
        """A true start."""
        sensor, n = self.form.sensor, len(declared)
        return declared if sensor is None else declared + sensor.start_error[:n] * self._signs(n)

    def measured(self, state: Floats, acting: Floats | None, step: float) -> Floats:
        """What the sensor reads, while this input acts."""
        if (sensor := self.form.sensor) is None:
            return state
        C, signs = sensor.rows[:, : len(state)], self._signs(len(sensor.rows))
        if self._kind == "worst" and (normal := self._nearest(0.0, state, step)) is not None:
            hiding = -np.sign(np.linalg.lstsq(C.T, normal[: len(state)])[0])
            signs = np.where(hiding != 0, hiding, signs)
        y = C @ state + sensor.rows[:, -1] + sensor.noise * signs
        return np.asarray(
            y if acting is None else y + sensor.rows[:, self.form.n :][:, : len(acting)] @ acting
        )

    def push(self, began: float, step: float) -> Callable[[float, Floats], Callable[[float], Floats]] | None:
        """From a time of the plan and the state there, to E w(t) until the next such time."""
        if self._kind is None or not self.form.disturbances:
            return None

        def chosen(time: float, state: Floats) -> Callable[[float], Floats]:
            if callable(self._kind):
                return lambda t: self._given(t, began + t)[: len(state)]
            draws = self._draw(time, state, step)
            return lambda t: self._added(t, draws)[: len(state)]

        return chosen

    def _added(self, time: float, draws: Sequence[Floats]) -> Floats:
        pairs = zip(self.form.disturbances, draws, strict=True)
        return np.asarray(sum(each.matrix(np.array(time)) @ v for each, v in pairs))

    def _given(self, time: float, now: float) -> Floats:
        bounds = [each.bound(np.array(time)) for each in self.form.disturbances]
        try:
            given = self._kind(now)
        except Exception as error:
            raise ModelError(f"disturbance(t) raised {error!r} at t = {now:.6g}") from error
        if (w := real_array(given, "disturbance(t)").ravel()).size != (count := sum(map(len, bounds))):
            raise ModelError(f"disturbance(t) must return w of shape ({count},), but has size {w.size}")
        parts = np.split(w, np.cumsum([len(bound) for bound in bounds])[:-1])
        if any((part[bound == 0] != 0).any() for part, bound in zip(parts, bounds, strict=True)):
            raise ModelError(f"disturbance(t) is not 0 at t = {now:.6g}, where its declared bound is")
        return self._added(
            time, [part / np.where(b > 0, b, 1.0) for part, b in zip(parts, bounds, strict=True)]
        )

    def _draw(self, time: float, state: Floats, step: float) -> list[Floats]:
        normal = self._nearest(time, state, step) if self._kind == "worst" else None
        for index, each in enumerate(self.form.disturbances):
            v = self._draws[index]
            changing = (v == 0) | (self._rng.random(1 if each.ball else len(v)) < _SWITCH)
            v = np.where(changing, self._rng.normal(size=len(v)), v)
            if (
                normal is not None
                and (gains := normal @ self._ahead(time, step) @ each.matrix(np.array(time))).any()
            ):
                v = gains if each.ball else np.where(gains != 0, gains, v)
            self._draws[index] = v / np.linalg.norm(v) if each.ball else np.sign(v)
        return list(self._draws)

    def _ahead(self, time: float, step: float) -> Floats:
        """The flow over half a step, by which a push has reached what it drives."""
        return np.asarray(linalg.expm(step / 2 * self.form.dynamics(np.array(time))[:, : self.form.n]))

    def _nearest(self, time: float, state: Floats, step: float) -> Floats | None:
        """The normal of the hard limit on the state that the disturbances need least to reach."""
        form, best, n = self.form, (np.inf, None), self.form.n
        reach = np.hstack([np.zeros((n, 0)), *(each.matrix(np.array(time)) for each in form.disturbances)])
        reach = self._ahead(time, 8 * step) @ reach if reach.any() else np.eye(n)
        for path in form.paths:
            rows = path.rows(np.array(time))
            if (
                path.penalty is not None
                or not path.window[0] <= time <= path.window[1]
                or rows[:, n:-1].any()
            ):
                continue
            g, normals = rows[:, : len(state)] @ state + rows[:, -1], rows[:, :n]
            if path.cone:
                length = np.linalg.norm(g[1:])
                g, normals = g[:1] + length, np.append(1.0, g[1:] / (length or 1.0))[None] @ normals
            for slack, normal in zip(-g, normals, strict=True):
                if (size := np.abs(normal @ reach).sum()) > 0 and slack / size < best[0]:
                    best = (slack / size, normal)
        return best[1]
