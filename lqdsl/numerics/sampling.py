"""The samples of a function of time, and single polynomial pieces checked against them."""

import math
from collections.abc import Callable, Sequence

import attrs
import numpy as np

from lqdsl.arrays import BATCH, Floats, Mask
from lqdsl.errors import ModelError
from lqdsl.numerics import chebyshev

DEGREE = 12
EPSILON = float(np.finfo(float).eps)
_TINY = float(np.finfo(float).tiny)

# The error of a fit, as a share of each entry's size: a few hundred roundings.
_TOLERANCE = 1e-13
# Measured noise may raise that to this share, which is still below the guarantee of a solution.
_NOISE_LIMIT = 1e-10
# The same for values computed in single precision: some tens of its roundings, as in sin(50 t).
_SINGLE_NOISE_LIMIT = 1e-5
# Noise within this share of the largest entry is rounding left over from the other entries.
_NEIGHBOUR_NOISE = 256 * EPSILON
# The largest of thousands of noisy samples against the largest of the few that measure the noise.
_NOISE_FACTOR = 8.0
# Noise is measured on stretches so short that any signal is smooth there, placed off the dyadic points.
_PROBE_SHARE, _PROBE_PLACES = 2.0**-12, (0.381966, 0.854102)
# Single precision is a staircase, and a stretch must hold several of its steps.
_SINGLE_PROBE_SHARE = 2.0**-5
# Values that differ by no more than this share are one value, rounded.
_ROUNDING = 8 * EPSILON
# A smooth function's coefficients fall at least this much from degree 12 to degree 24, once nearly resolved.
_SMOOTH_DECAY = 1e-3
_SCAN_INTERVALS = 2048
_OUTLIERS = 4


def scan_times(window: tuple[float, float], edges: Floats) -> Floats:
    """Evenly spread times, with uneven ones against aliasing, and one between each pair of edges."""
    start, end = window
    uneven = start + (end - start) * chebyshev.lobatto(2 * DEGREE)[0][1:-1]
    even = np.linspace(start, end, _SCAN_INTERVALS + 1)
    return np.unique(np.concatenate([even, uneven, 0.5 * (edges[:-1] + edges[1:])]))


def trim(coefficients: Floats, negligible: Floats) -> Floats:
    """Zero each entry's trailing negligible coefficients; the shape is (..., degree + 1, entries)."""
    needed = np.abs(coefficients) > negligible
    needed[..., 0, :] = True
    return np.where(np.logical_or.accumulate(needed[..., ::-1, :], axis=-2)[..., ::-1, :], coefficients, 0.0)


@attrs.frozen(eq=False)
class Piece:
    """A polynomial on [start, stop) for the entries that vary.

    Attributes:
        first: It was checked from this time...
        last: ...to this one.
        coefficients: Shape (DEGREE + 1, entries).
        error: The largest seen, by entry.
        tolerance: The largest allowed, by entry.
        rough: Whether a higher degree would not mend a piece that does not fit.
    """

    start: float
    stop: float
    first: float
    last: float
    coefficients: Floats
    error: Floats
    tolerance: Floats
    rough: bool = False

    @property
    def fits(self) -> bool:
        """Whether every sample is met."""
        return bool((self.error <= self.tolerance).all())

    def __call__(self, times: Floats) -> Floats:
        """The values at times inside the piece; shape (times, entries)."""
        return chebyshev.basis((times - self.start) / (self.stop - self.start), DEGREE) @ self.coefficients

    def beyond(self, times: Floats) -> Floats:
        """The values extrapolated to times after the piece; shape (times, entries)."""
        angle = np.arccosh(np.maximum(1.0, 2.0 * (times - self.start) / (self.stop - self.start) - 1.0))
        return np.asarray(np.cosh(angle[:, None] * np.arange(DEGREE + 1)) @ self.coefficients)

    def growth(self, time: float) -> float:
        """By how much the first neglected term grows when the piece is extrapolated to a time."""
        neglected = int(np.flatnonzero(self.coefficients.any(axis=1)).max(initial=0)) + 1
        return math.cosh(neglected * math.acosh(2.0 * (time - self.start) / (self.stop - self.start) - 1.0))

    def ending(self, stop: float) -> "Piece":
        """The same piece, with its end moved by a rounding error."""
        return attrs.evolve(self, stop=stop)


class Observations:
    """Everything that has been seen of one function.

    Attributes:
        shape: Of one value.
        base: One value, flat; it supplies the entries that do not vary.
        varying: The flat indices of those that do.
    """

    def __init__(
        self, function: Callable[[Floats], Floats], times: Floats, *, keep_sign: bool, single: bool
    ) -> None:
        self._function, self._single = function, single
        self._noise_limit = _SINGLE_NOISE_LIMIT if single else _NOISE_LIMIT
        self._probe_share = _SINGLE_PROBE_SHARE if single else _PROBE_SHARE
        middle = function(times[len(times) // 2, None])
        self.shape = middle.shape[1:]
        self.base = middle.flatten()
        self._times, self._values = times, self._scan(times)
        # The ends are left out, since a function may jump there. A pole inflates only the largest samples.
        ranked = np.sort(np.abs(self._values[1:-1]), axis=0)[-_OUTLIERS:]
        self._size, self._typical = ranked[-1], ranked[0]
        self._largest = float(np.abs(self.base).max())
        self._noise = np.zeros_like(self._size)
        self._signed = np.flatnonzero((self._values * np.sign(self._values[0]) > 0).all(axis=0) & keep_sign)
        self._seen: list[tuple[Floats, Floats]] = []
        self._surprises: list[float] = []

    def _flat(self, times: Floats) -> Floats:
        values = self._function(times)
        if values.shape[1:] != self.shape:
            raise ModelError(
                f"its function of t changes shape: {values.shape[1:]} at t = {times[0]:.9g}, "
                f"but {self.shape} elsewhere"
            )
        return values.reshape(len(times), -1)

    def _differs(self, values: Floats) -> Mask:
        return np.asarray(np.abs(values - self.base) > _ROUNDING * np.abs(self.base))

    def _scan(self, times: Floats) -> Floats:
        """Find the entries that vary, and their values, without holding all the others at every time."""
        step = max(1, BATCH // self.base.size)
        batches = []
        for first in range(0, len(times), step):
            values = self._flat(times[first : first + step])
            moving = np.flatnonzero(self._differs(values).any(axis=0))
            batches.append((first, moving, values[:, moving]))
        self.varying = np.unique(np.concatenate([moving for _, moving, _ in batches]))
        scan = np.tile(self.base[self.varying], (len(times), 1))
        for first, moving, values in batches:
            scan[first : first + step, np.searchsorted(self.varying, moving)] = values
        return scan

    def _sample(self, times: Floats) -> Floats:
        """The varying entries at new times, which are remembered for the last check."""
        values = self._flat(times)
        if self.varying.size < self.base.size:
            differs = self._differs(values)
            differs[:, self.varying] = False
            self._surprises += times[differs.any(axis=1)].tolist()
            values = values[:, self.varying]
        self._seen.append((times, values))
        self._size = np.maximum(self._size, np.abs(values).max(axis=0))
        return values

    def _expand(self, start: float, first: float, stop: float) -> tuple[Floats, Floats, Floats]:
        """The interpolant of twice the degree: its basis at the nodes, its values there, its coefficients."""
        last = math.nextafter(stop, start)
        times = np.minimum(first + (last - first) * chebyshev.lobatto(2 * DEGREE)[0], last)
        values = self._sample(times)
        # The basis is taken at the rounded times, which matters on a steep and short piece.
        basis = chebyshev.basis((times - start) / (stop - start), 2 * DEGREE)
        try:
            coefficients = np.linalg.solve(basis, values - values[0])
        except np.linalg.LinAlgError:
            coefficients = chebyshev.lobatto(2 * DEGREE)[1] @ (values - values[0])
        coefficients[0] += values[0]
        return basis[:, : DEGREE + 1], values, coefficients

    def fit(self, start: float, first: float, stop: float, slack: float) -> Piece:
        """The piece on [start, stop), checked from ``first`` on against ``slack`` times the tolerance."""
        expansion = self._expand(start, first, stop)
        piece = self._check(start, first, stop, slack, *expansion)
        if piece.rough:
            largest = max(self._largest, float(self._size.max()))
            limit = np.maximum(self._noise_limit * self._size, _NEIGHBOUR_NOISE * largest)
            suspect = (piece.error > piece.tolerance) & (piece.error <= limit)
            if suspect.any() and (stop - start) * self._probe_share > 1e3 * EPSILON * stop:
                noise = np.minimum(_NOISE_FACTOR * self._measure_noise(start, stop), limit)
                self._noise = np.where(suspect, np.maximum(self._noise, noise), self._noise)
                piece = self._check(start, first, stop, slack, *expansion)
        return piece

    def _check(
        self,
        start: float,
        first: float,
        stop: float,
        slack: float,
        basis: Floats,
        values: Floats,
        full: Floats,
    ) -> Piece:
        tolerance = np.maximum(_TOLERANCE * self._size + _TINY, self._noise)
        if self._signed.size:
            local = self._noise_limit * np.abs(values[:, self._signed]).min(axis=0)
            tolerance[self._signed] = np.minimum(tolerance[self._signed], local)
        coefficients = trim(full[: DEGREE + 1], tolerance / 8)
        if self._single:
            # Meeting the ends keeps the pieces continuous, and a start on a bound exactly on it.
            ends = [0, -1]
            coefficients[:2] += np.linalg.pinv(basis[ends, :2]) @ (values[ends] - basis[ends] @ coefficients)
        tolerance = np.maximum(tolerance, slack * tolerance * self._typical / np.maximum(self._size, _TINY))
        error = np.abs(basis @ coefficients - values).max(axis=0)
        if (error <= tolerance).all():
            scanned = slice(*np.searchsorted(self._times, (first, stop)))
            degree = int(np.flatnonzero(coefficients.any(axis=1)).max(initial=0))
            places = (self._times[scanned] - start) / (stop - start)
            fitted = chebyshev.basis(places, degree) @ coefficients[: degree + 1]
            error = np.maximum(error, np.abs(fitted - self._values[scanned]).max(axis=0, initial=0.0))
            rough = bool((error > 2 * tolerance).any())
        else:
            rough = bool(
                ((error > tolerance) & (np.abs(full[-4:]).max(axis=0) > _SMOOTH_DECAY * error)).any()
            )
        return Piece(start, stop, first, math.nextafter(stop, start), coefficients, error, tolerance, rough)

    def _measure_noise(self, start: float, stop: float) -> Floats:
        noise = np.zeros_like(self._size)
        for place in _PROBE_PLACES:
            left = start + place * (stop - start)
            basis, values, full = self._expand(left, left, left + self._probe_share * (stop - start))
            noise = np.maximum(noise, np.abs(basis @ full[: DEGREE + 1] - values).max(axis=0))
        return np.asarray(noise)

    def level(self, start: float, stop: float) -> Piece:
        """A constant piece, for an interval only a rounding error long."""
        middle = 0.5 * (start + stop)
        coefficients = np.zeros((DEGREE + 1, self.varying.size))
        coefficients[0] = self._sample(np.array([middle]))[0]
        return Piece(start, stop, middle, middle, coefficients, np.zeros_like(self._size), self._size)

    def departure(self, piece: Piece, limit: float) -> tuple[float, bool]:
        """The first float before ``limit`` at which the function leaves the piece, and whether it jumps."""
        allowed = 4 * piece.error + np.maximum(_ROUNDING * self._size, self._noise)
        good, bad, jumps = piece.last, limit, False
        known = self._times[slice(*np.searchsorted(self._times, (piece.stop, limit)))]
        steps = np.arange(1, 8) / 8
        while math.nextafter(good, bad) < bad:
            times = np.unique(np.concatenate([good + (bad - good) * steps, known]))
            times = times[(good < times) & (times < bad)]
            distance = np.abs(self._sample(times) - piece.beyond(times))
            off = np.flatnonzero((distance > allowed).any(axis=1))
            if off.size:
                bad, jumps = float(times[off[0]]), bool((distance[off[0]] > 2 * allowed).any())
            good = float(times[times < bad].max(initial=good))
        return bad, jumps

    def lies_between(self, before: Piece, after: Piece) -> bool:
        """Whether the samples in the gap between two pieces lie between their values, as within a jump."""
        known = self._times[slice(*np.searchsorted(self._times, (after.start, after.first)))]
        values = self._sample(np.append(known, after.start))
        sides = np.concatenate([before(np.array([before.stop])), after(np.array([after.start]))])
        slack = before.tolerance + after.tolerance
        return bool(((sides.min(axis=0) - slack <= values) & (values <= sides.max(axis=0) + slack)).all())

    def contradicting(self, pieces: Sequence[Piece]) -> Floats:
        """The times of the samples, taken for any purpose, that the finished pieces miss."""
        times = np.concatenate([times for times, _ in self._seen])
        order = np.argsort(times)
        times, values = times[order], np.concatenate([values for _, values in self._seen])[order]
        missed = [np.array(self._surprises)]
        for piece in pieces:
            inside = slice(np.searchsorted(times, piece.first), np.searchsorted(times, piece.last, "right"))
            # Between its own samples a piece may err a little more than at them.
            allowed = 4 * np.maximum(piece.tolerance, self._noise)
            missed.append(
                times[inside][(np.abs(piece(times[inside]) - values[inside]) > allowed).any(axis=1)]
            )
        return np.concatenate(missed)

    def assemble(self, pieces: Sequence[Piece]) -> tuple[Floats, Floats]:
        """The breaks, and the coefficients of all entries, of shape (pieces, DEGREE + 1, *shape)."""
        coefficients = np.zeros((len(pieces), DEGREE + 1, self.base.size))
        coefficients[:, 0] = self.base
        only_noise = self._size <= self._noise
        coefficients[:, :, self.varying] = np.where(only_noise, 0.0, [piece.coefficients for piece in pieces])
        breaks = np.array([pieces[0].start, *(piece.stop for piece in pieces)])
        return breaks, coefficients.reshape(len(pieces), DEGREE + 1, *self.shape)
