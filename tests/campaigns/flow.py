"""The exact trajectory of a plant under a piecewise linear control and forecast."""

import numpy as np

STEPS = 2000  # every break of the control and of the forecast is on this grid


class Flow:
    """It has a solution's ``x``, ``u`` and ``knots``, so that the audit can read it.

    Within a step, z = [x - origin, u, d, u', d'] obeys z' = M z. Its Taylor series is summed to rounding.
    """

    def __init__(self, plant, control, forecast, start):
        """``control`` and ``forecast`` are tables. ``start`` is x(0) - origin."""
        n, m = plant.B.shape
        self.u, self.knots = control, np.union1d(control.times, forecast.times)
        self._origin, self._n, self._grid = plant.origin, n, grid(plant)
        self._M = np.zeros((n + 2 * (m + 1),) * 2)
        self._M[:n, : n + m + 1] = np.column_stack([plant.A, plant.B, plant.load])
        self._M[n : n + m + 1, n + m + 1 :] = np.eye(m + 1)
        step = plant.T / STEPS
        reach = step * np.abs(np.linalg.eigvals(plant.A)).max()
        assert reach < 4, "the series would lose digits"
        self._terms = int(10 + 14 * np.sqrt(reach))

        left, middle = (
            np.column_stack([control(t), forecast(t)]) for t in (self._grid[:-1], self._grid[:-1] + step / 2)
        )
        self._z = np.hstack([np.zeros((STEPS, n)), left, (middle - left) * 2 / step])
        transition = self._advanced(np.eye(len(self._M)), step)[:, :n]
        self._z[0, :n] = start
        for index in range(1, STEPS):
            self._z[index, :n] = self._z[index - 1] @ transition

    def _advanced(self, z, elapsed):
        total = z
        for order in range(self._terms, 0, -1):
            total = z + total @ self._M.T * (elapsed / order)
        return total

    def x(self, t):
        index = np.clip(np.searchsorted(self._grid, t, side="right") - 1, 0, STEPS - 1)
        return (
            self._origin + self._advanced(self._z[index], (t - self._grid[index])[..., None])[..., : self._n]
        )


def grid(plant):
    return np.linspace(0, plant.T, STEPS + 1)
