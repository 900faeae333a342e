"""The space of trajectories: its data on intervals, its time scales and its natural units."""

import functools

import numpy as np
from scipy import linalg

from lqdsl.arrays import Floats, Mask
from lqdsl.model.standard import TIME_RESOLUTION, StandardForm
from lqdsl.numerics import chebyshev
from lqdsl.numerics.intervals import add_times
from lqdsl.numerics.piecewise import Piecewise

# A mode with less damping than this rings for more periods than one cell's panels can follow.
_LIGHT_DAMPING = 0.2
_SPECTRUM_SAMPLES = 64


class Space:
    """The dynamics and the running cost, which together define the kernel.

    Attributes:
        breaks: The ends of the horizon and the breaks of the data.
        constant: Whether nothing varies with time.
        rate: The largest modulus among the eigenvalues of the Hamiltonian matrix.
        ringing: The same among the lightly damped ones.
        growth: The largest real part among the eigenvalues of the dynamics, or 0.
        costs_states: Whether Q, less the part that N accounts for, is other than zero.
        units: Shape (n + m,): about how far a control of unit energy moves each state and input.
        memory: The time over which it does so: the horizon, or the slowest mode's time constant.
        steerable: Shape (n,): whether any chain of couplings leads from an input to the state.
        largest_weights: The diagonal of the running cost on [x; u; 1], at its largest.
        largest_dynamics: Likewise, the magnitudes of [A, B, drift].
        influence: About how far a unit of each entry of [x; u; 1] moves each state directly.
    """

    def __init__(self, form: StandardForm) -> None:
        self.form, self.n, self.m, self.horizon = form, form.n, form.m, form.horizon
        self.resolution = TIME_RESOLUTION * form.horizon
        data = [
            form.dynamics,
            form.linear,
            *(part for term in form.squares for part in (term.rows, term.weight)),
        ]
        varying = [part for part in data if not part.is_constant]
        self.constant = not varying
        self.breaks = breaks_of(varying, form.horizon)

        starts, lengths = self.breaks[:-1], np.diff(self.breaks)
        if self.constant:
            samples = np.array([0.5])
        else:
            samples = chebyshev.lobatto(max(2, min(12, _SPECTRUM_SAMPLES // len(starts))))[0]
        n, size = self.n, self.n + self.m + 1
        self.sampled_dynamics = form.dynamics.on(starts, lengths, samples).reshape(-1, n, size)
        self.sampled_weights = self.weights(starts, lengths, samples).reshape(-1, size, size)
        hamiltonian = hamiltonian_matrix(self.sampled_dynamics, self.sampled_weights)
        modes = np.linalg.eigvals(hamiltonian).ravel()
        speeds = np.abs(modes)
        self.costs_states = bool(hamiltonian[:, n:, :n].any())
        self.rate = float(speeds.max())
        self.ringing = float(speeds[np.abs(modes.real) < _LIGHT_DAMPING * speeds].max(initial=0.0))
        growths = np.linalg.eigvals(hamiltonian[:, :n, :n]).real.max(axis=1)
        self.growth = max(0.0, float(growths.max()))

        discount = max(1.0 / self.horizon, 2.0 * self.growth, float(np.abs(modes.real).min()))
        self.memory = 1.0 / discount
        picked = hamiltonian[:: max(1, len(hamiltonian) // 4)]
        states, self.steerable = _state_units(picked[:, :n, :n], -picked[:, :n, n:], discount)
        self.input_weights: Floats = np.einsum("tii->i", self.sampled_weights[:, n:-1, n:-1]) / len(
            hamiltonian
        )
        self.units: Floats = np.concatenate([states, np.sqrt(discount / self.input_weights)])
        self.largest_weights: Floats = np.abs(np.einsum("tii->ti", self.sampled_weights)).max(axis=0)
        self.largest_dynamics: Floats = np.abs(self.sampled_dynamics).max(axis=0)
        self.influence: Floats = (
            self.largest_dynamics / np.maximum(discount, np.diag(self.largest_dynamics))[:, None]
        )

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
    def feedback(self) -> Floats:
        """A gain, (m, n), under which the dynamics are as stable as the optimal ones; else zero.

        Writing u = v - gain @ x changes no result. It keeps long panels well conditioned.
        """
        n = self.n
        fixed = (
            self.form.dynamics.columns(slice(-1)).is_constant
            and not np.ptp(self.sampled_weights[:, :-1, :-1], axis=0).any()
        )
        if fixed and self.costs_states:
            dynamics = self.sampled_dynamics[0, :, :-1] * self.units / self.units[:n, None]
            weights = self.sampled_weights[0, :-1, :-1] * self.units * self.units[:, None]
            weights = (weights + weights.T) / 2
            A, B = dynamics[:, :n] - np.eye(n) / self.horizon, dynamics[:, n:]
            Q, N, R = weights[:n, :n], weights[:n, n:], weights[n:, n:]
            try:
                gain = np.linalg.solve(R, B.T @ linalg.solve_continuous_are(A, B, Q, R, s=N) + N.T)
            except (np.linalg.LinAlgError, ValueError):
                pass  # not stabilisable: the cells are then kept short instead
            else:
                return np.asarray(gain * self.units[n:, None] / self.units[:n])
        return np.zeros((self.m, n))


def sample(data: Piecewise, starts: Floats, lengths: Floats, s: Floats) -> Floats:
    """``data.on(...)``, except that a constant keeps the leading shape (1, 1), which broadcasts."""
    return data.coefficients if data.is_constant else data.on(starts, lengths, s)


def breaks_of(data: list[Piecewise], horizon: float) -> Floats:
    """The ends of the horizon, and every break of the data between them."""
    ends = np.array([0.0, horizon])
    if not data:
        return ends
    inner = np.concatenate([part.breaks for part in data])
    return add_times(ends, inner[(inner > 0) & (inner < horizon)], TIME_RESOLUTION * horizon)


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


def _state_units(A: Floats, S: Floats, discount: float) -> tuple[Floats, Mask]:
    """The root of the diagonal of a discounted Gramian. It changes with the user's units as the states do."""
    n = A.shape[-1]
    coupling = np.abs(A).max(axis=0) / discount
    # The strongest shortest chain of couplings from an input gives first units, in which the Gramian is accurate.
    units = np.sqrt(np.einsum("tii->ti", S).max(axis=0) / discount)
    hop = coupling / np.maximum(1.0, np.diag(coupling))[:, None]
    while (reached := np.where(units > 0, 0.0, (hop * units).max(axis=1))).any():
        units += reached
    steerable = units > 0
    rough = np.where(steerable, units, 1.0)
    variance = np.zeros(n)
    for dynamics, source in zip(A, S, strict=True):
        shifted = dynamics * rough / rough[:, None] * steerable
        shifted -= max(discount, 1e-13 * np.abs(shifted).max()) * np.eye(
            n
        )  # so that it is stable to rounding
        gramian = linalg.solve_continuous_lyapunov(shifted, -source / rough / rough[:, None])
        variance = np.fmax(variance, np.diag(gramian))
    units = units * np.where(variance > np.finfo(float).eps * variance.max(), np.sqrt(2 * variance), 1.0)
    # A state that no input moves gets the size at which it moves the others by one of their units.
    while (known := units > 0).any() and not known.all():
        influence = np.where(known, 0.0, (hop[known] / units[known, None]).max(axis=0))
        if not influence.any():
            break
        units[influence > 0] = 1.0 / influence[influence > 0]
    return np.where(units > 0, units, 1.0), steerable
