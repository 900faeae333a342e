"""What a solution knows beyond its trajectory: multipliers, costates and representers."""

from typing import Any

import attrs
import numpy as np

from lqdsl.arrays import Floats
from lqdsl.form.dates import Calendar
from lqdsl.model.data.times import checked_times
from lqdsl.numerics import chebyshev
from lqdsl.numerics.piecewise import Piecewise

NO_DUALS = (
    "the horizon is at a kink of the cost or an edge of the feasible horizons, and moves with the limits; so the "
    "sensitivities on a fixed horizon are not the optimum's"
)


@attrs.frozen
class Statistics:
    """The size of the last conic program, and where the time went.

    Attributes:
        variables: Its number of variables.
        rows: Its number of rows.
        compile_seconds: Time outside the backend: the kernel, the compiler and verification.
        solve_seconds: Time inside the backend, over all programs.
    """

    variables: int
    rows: int
    compile_seconds: float
    solve_seconds: float


@attrs.frozen(eq=False, repr=False)
class Multiplier:
    """A path constraint's multiplier: a measure over time, for each of its k sides.

    It is the multiplier of the relaxation behind the lower bound. How it splits into a density and point
    masses follows the mesh; the cumulative function is what converges, about like the root of the gap.

    Attributes:
        sides: A description of each side, such as ``"torque (upper)"``.
        times: The times of the point masses, (masses,).
        masses: Shape (masses, k), in cost per unit of the constraint.
        active: The intervals ``(start, end)`` on which the constraint is active; a touch has start == end
            to within a cell.
    """

    sides: tuple[str, ...]
    times: Floats
    masses: Floats
    _density: Piecewise
    active: tuple[tuple[float, float], ...]
    _calendar: Calendar | None = None

    def density(self, t: Any) -> Floats:
        """The density; shape (k,) for one time, (len(t), k) for an array."""
        times = checked_times(t, np.inf, "density(t)", self._calendar)
        return np.where((times <= self._density.breaks[-1])[..., None], self._density(times), 0.0)

    def cumulative(self, t: Any) -> Floats:
        """The measure of [0, t]; shape (k,) for one time, (len(t), k) for an array."""
        times, density = checked_times(t, np.inf, "cumulative(t)", self._calendar), self._density
        series = np.diff(density.breaks)[:, None, None] * (
            chebyshev.antiderivative(density.degree) @ density.coefficients
        )
        totals = series.sum(axis=1)
        series[:, 0] += np.cumsum(totals, axis=0) - totals
        steps = np.vstack([np.zeros(len(self.sides)), np.cumsum(self.masses, axis=0)])
        return np.asarray(
            Piecewise(density.breaks, series)(times) + steps[np.searchsorted(self.times, times, "right")]
        )

    @property
    def sensitivity(self) -> float:
        """The rate at which the optimal cost changes as the constraint's bounds are loosened; at most 0."""
        return -float(self.cumulative(self._density.breaks[-1]).sum())

    def __repr__(self) -> str:
        active = ", ".join(f"[{start:.6g}, {end:.6g}]" for start, end in self.active) or "never"
        return f"Multiplier(sensitivity={self.sensitivity:.6g}, active: {active})"


@attrs.frozen(eq=False)
class Duals:
    """The costate over time, of shape (n,), and each path constraint's multiplier by name."""

    costate: Piecewise
    multipliers: dict[str, Multiplier]


@attrs.frozen(eq=False)
class Representer:
    """The paper's Theorem 1: x(t) = offset(t) + sum over m of K(t, times[m]) @ coefficients[m].

    K and the offset are those of ``problem.kernel(norm_weight=norm_weight)``.

    Attributes:
        times: Shape (m,).
        coefficients: Shape (m, n).
        norm_weight: Of the kernel.
    """

    times: Floats
    coefficients: Floats
    norm_weight: float
