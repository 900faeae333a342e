"""The space of trajectories: its data on intervals, its time scales and its natural units."""

import functools
import warnings

import numpy as np
from scipy import linalg

from lqdsl.arrays import Floats, Indices, Mask
from lqdsl.errors import fall_back
from lqdsl.form.standard import TIME_RESOLUTION, StandardForm, breaks_of
from lqdsl.model.data.weights import least_eigenvalues
from lqdsl.numerics import chebyshev
from lqdsl.numerics.piecewise import sample

# A mode with less damping than this rings for more periods than one cell's panels can follow.
_LIGHT_DAMPING = 0.2
_SPECTRUM_SAMPLES = 64
_SINGULAR = 1e-14  # an eigenvalue of a matrix with a unit diagonal


class Space:
    """The dynamics and the running cost, which together define the kernel.

    Nothing here that comes from samples or from a Gramian may support a claim. It chooses cells and units.

    Attributes:
        breaks: The ends of the horizon and the breaks of the data.
        constant: Whether nothing varies with time.
        modes: The eigenvalues of A at some times, flat.
        fastest: The largest modulus among them.
        growth: The largest real part among them, or 0.
        input_weights: The diagonal of R, on average.
        largest_weights: The diagonal of the running cost on [x; u; 1], at its largest.
        largest_dynamics: Likewise, the magnitudes of [A, B, drift].
        reaches: How far the inputs move the states, for the cases that the scaling has asked about.
        factors: Of the collocation matrices of constant adjoint equations.
    """

    def __init__(self, form: StandardForm) -> None:
        self.form, self.n, self.m, self.horizon = form, form.n, form.m, form.horizon
        self.resolution = TIME_RESOLUTION * form.horizon
        varying = [part for part in form.running_data if not part.is_constant]
        self.constant = not varying
        self.reaches: dict[bytes, Floats] = {}
        self.factors: dict[tuple[bytes, int, int], tuple[Floats, Indices]] = {}
        self.breaks = breaks_of(varying, form.horizon)

        starts, lengths = self.breaks[:-1], np.diff(self.breaks)
        if self.constant:
            samples = np.array([0.5])
        else:
            samples = chebyshev.lobatto(max(2, min(12, _SPECTRUM_SAMPLES // len(starts))))[0]
        n, size = self.n, self.n + self.m + 1
        self.plant = form.dynamics.columns(slice(-1))  # [A, B]
        self.sampled_dynamics = form.dynamics.on(starts, lengths, samples).reshape(-1, n, size)
        self.sampled_weights = self.weights(starts, lengths, samples).reshape(-1, size, size)
        A = self.sampled_dynamics[: 1 if self.plant.is_constant else None, :, :n]
        self.modes = np.linalg.eigvals(A).ravel()
        self.fastest = float(np.abs(self.modes).max())
        self.growth = max(0.0, float(self.modes.real.max()))
        diagonals = self.sampled_weights.diagonal(axis1=1, axis2=2)
        self.input_weights: Floats = diagonals[:, n:-1].sum(axis=0) / len(diagonals)
        self.largest_weights: Floats = np.abs(diagonals).max(axis=0)
        self.largest_dynamics: Floats = np.abs(self.sampled_dynamics).max(axis=0)

    def weights(self, starts: Floats, lengths: Floats, s: Floats) -> Floats:
        """M of the running cost y'My at ``starts + s * lengths``; shape (intervals, len(s), d, d)."""
        size = self.n + self.m + 1
        total = np.zeros((1, 1, size, size) if self.constant else (len(starts), len(s), size, size))
        for term in self.form.squares:
            rows = sample(term.rows, starts, lengths, s)
            total += rows.mT @ sample(term.weight, starts, lengths, s) @ rows
        linear = sample(self.form.linear, starts, lengths, s) / 2
        total[..., -1, :] += linear
        total[..., :, -1] += linear
        return total

    @functools.cached_property
    def degree(self) -> int:
        """By about how much the data raise the degree of a curve, in the gradient of the Hamiltonian."""
        parts = [(term.rows.columns(slice(-1)), term.weight) for term in self.form.squares]
        weights = max((2 * rows.degree + weight.degree for rows, weight in parts), default=0)
        others = [
            self.form.linear.degree,
            *(term.rows.degree + term.weight.degree for term in self.form.squares),
        ]
        return max(min(self.plant.degree, 4), weights, max(others) - 12)

    @functools.cached_property
    def definite(self) -> bool:
        """Whether R is definite. Without that there is no kernel, and none of what needs the Hamiltonian."""
        if self.form.singular_times:
            return False
        return bool(least_eigenvalues(self.sampled_weights[:, self.n : -1, self.n : -1]).min() > _SINGULAR)

    @functools.cached_property
    def balance(self) -> Floats:
        """Units of the states in which A is balanced, (n,). Linear solves pivot well in them."""
        A = self.largest_dynamics[:, : self.n]
        return np.asarray(linalg.lapack.dgebal(A + np.eye(self.n) / self.horizon, scale=1)[3])

    @functools.cached_property
    def steerable(self) -> Mask:
        """Whether any chain of couplings leads from an input to each state, (n,)."""
        coupled, reached = (
            self.largest_dynamics[:, : self.n] > 0,
            self.largest_dynamics[:, self.n : -1].any(1),
        )
        while (wider := reached | (coupled @ reached)).sum() > reached.sum():
            reached = wider
        return np.asarray(reached)

    @functools.cached_property
    def _hamiltonian(self) -> Floats:
        steady = self.plant.is_constant and not np.ptp(self.sampled_weights[:, :-1, :-1], axis=0).any()
        samples = slice(1 if steady else None)
        return hamiltonian_matrix(self.sampled_dynamics[samples], self.sampled_weights[samples])

    @functools.cached_property
    def _optimal_modes(self) -> np.ndarray:
        return np.linalg.eigvals(self._hamiltonian).ravel()

    @property
    def rate(self) -> float:
        """The largest modulus among the eigenvalues of the Hamiltonian matrix."""
        return float(np.abs(self._optimal_modes).max())

    @property
    def ringing(self) -> float:
        """The same among the lightly damped ones."""
        return ringing(self._optimal_modes)

    @property
    def costs_states(self) -> bool:
        """Whether Q, less the part that N accounts for, is other than zero."""
        return bool(self._hamiltonian[:, self.n :, : self.n].any())

    @functools.cached_property
    def units(self) -> Floats:
        """About how far a control of unit energy moves each state and input, (n + m,)."""
        n, slowest = self.n, float(np.abs(self._optimal_modes.real).min())
        picked = self._hamiltonian[:: max(1, len(self._hamiltonian) // 4)]
        growth = max(0.0, float(np.linalg.eigvals(picked[:, :n, :n]).real.max()))
        discount = max(1.0 / self.horizon, 2.0 * growth, slowest)
        variances = [variance(part[:n, :n], -part[:n, n:], discount, self.rate) for part in picked]
        states = np.sqrt(2 * np.max(variances, axis=0)) * self.steerable
        # A state that no input moves gets the size at which it moves the others by one of their units.
        coupling = self.largest_dynamics[:, :n]
        coupling = coupling / np.maximum(discount, np.diag(coupling))[:, None]
        while (known := states > 0).any() and not known.all():
            influence = np.where(known, 0.0, (coupling[known] / states[known, None]).max(axis=0))
            if not influence.any():
                break
            states[influence > 0] = 1.0 / influence[influence > 0]
        return np.concatenate([np.where(states > 0, states, 1.0), np.sqrt(discount / self.input_weights)])

    @functools.cached_property
    def feedback(self) -> Floats:
        """A gain, (m, n), under which the dynamics are as stable as the optimal ones; else zero.

        Writing u = v - gain @ x changes no result. It keeps long panels well conditioned.
        """
        n = self.n
        if len(self._hamiltonian) == 1 and self.costs_states:
            units = np.append(self.balance, 1 / np.sqrt(self.input_weights))
            dynamics = self.sampled_dynamics[0, :, :-1] * units / units[:n, None]
            weights = self.sampled_weights[0, :-1, :-1] * units * units[:, None]
            weights = (weights + weights.T) / 2
            A, B = dynamics[:, :n] - np.eye(n) / self.horizon, dynamics[:, n:]
            Q, N, R = weights[:n, :n], weights[:n, n:], weights[n:, n:]
            try:
                with warnings.catch_warnings(action="ignore", category=linalg.LinAlgWarning):
                    gain = np.linalg.solve(R, B.T @ linalg.solve_continuous_are(A, B, Q, R, s=N) + N.T)
            except (np.linalg.LinAlgError, ValueError) as error:  # it is not stabilisable
                fall_back("short cells without feedback", error)
            else:
                return np.asarray(gain * units[n:, None] / units[:n])
        return np.zeros((self.m, n))


def ringing(modes: np.ndarray) -> float:
    """The largest modulus among the lightly damped modes."""
    speeds = np.abs(modes)
    return float(speeds[np.abs(modes.real) < _LIGHT_DAMPING * speeds].max(initial=0.0))


def hamiltonian_matrix(dynamics: Floats, weights: Floats) -> Floats:
    """[[A, -S], [-Q, -A']] with S = B R⁻¹ B', once the square in u has absorbed the cross term."""
    n = dynamics.shape[-2]
    B, N, R = dynamics[..., n:-1], weights[..., :n, n:-1], weights[..., n:-1, n:-1]
    inverse = np.linalg.inv(R)
    A = dynamics[..., :n] - B @ inverse @ N.mT
    matrix = np.empty((*A.shape[:-2], 2 * n, 2 * n))
    matrix[..., :n, :n], matrix[..., :n, n:] = A, -B @ inverse @ B.mT
    matrix[..., n:, :n], matrix[..., n:, n:] = N @ inverse @ N.mT - weights[..., :n, :n], -A.mT
    return matrix


def variance(A: Floats, source: Floats, discount: float, fastest: float) -> Floats:
    """The diagonal of the Gramian ∫ exp(-2 discount t) exp(At) source exp(A't) dt, by Smith's doubling.

    It only multiplies and adds, so a small entry is as accurate as a large one, whatever the units.
    """
    ratio = 1.0 + fastest / discount
    shift, identity = discount * ratio**0.5, np.eye(len(A))
    resolvent = np.linalg.inv((shift + discount) * identity - A)
    step, total = 2 * shift * resolvent - identity, 2 * shift * resolvent @ source @ resolvent.T
    for _ in range(int(np.log2(ratio) / 2) + 4):
        total = total + step @ total @ step.T
        step = step @ step
    return np.asarray(np.abs(total.diagonal()))
